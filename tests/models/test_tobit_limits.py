"""A Tobit's limits: by row, and as the data store them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from orthofe import OrthoError, OrthoTobit, OrthoWarning


def panel(units=120, periods=4):
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame({"id": unit, "year": year, "x": rng.normal(size=len(unit))})
    data["latent"] = 0.8 * data.x + rng.normal(size=units)[unit] + rng.normal(size=len(unit))
    data["floor"] = rng.normal(-0.7, 0.4, len(unit))
    data["cap"] = data.floor + 2
    return data.assign(y=data.latent.clip(data.floor, data.cap), w=rng.uniform(1, 2, len(unit)))


def by_row(data, formula="y ~ x | id", **options):
    return OrthoTobit.from_formula(formula, data, lower="floor", upper="cap", **options)


def shifted(data, formula="y ~ x | id", **options):
    """The same model, with the outcome measured from its floor."""
    moved = data.assign(y=(data.latent - data.floor).clip(0, 2), shift=-data.floor)
    return OrthoTobit.from_formula(formula, moved, lower=0, upper=2, offset="shift", **options)


def test_order_0_is_the_mle_with_some_rows_that_have_no_limit():
    data = panel(20, 6)
    data.loc[data.year < 2, "cap"] = np.inf
    data.loc[data.year > 3, "floor"] = -np.inf
    data["y"] = data.latent.clip(data.floor, data.cap)
    low, high = data.y == data.floor, data.y == data.cap

    def loss(p):
        z = (data.y - p[0] * data.x - p[2:][data.id]) / np.exp(p[1] / 2)
        inside = stats.norm.logpdf(z) - p[1] / 2
        return -np.select([low, high], [stats.norm.logcdf(z), stats.norm.logsf(z)], inside).sum()

    found = optimize.minimize(loss, np.zeros(22), method="BFGS").x
    result = by_row(data, order=0).fit(cov_type="nonrobust")
    assert_allclose(result.params, [found[0], np.exp(found[1])], rtol=1e-4)
    index, sigma = result.predict(which="latent"), np.sqrt(result.params["sigma2"])
    draws = index.to_numpy() + sigma * stats.norm.ppf(np.arange(0.5, 2000) / 2000)[:, None]
    expected = draws.clip(data.floor.to_numpy(), data.cap.to_numpy()).mean(axis=0)
    assert_allclose(result.predict(data), expected, atol=2e-3)
    inside = stats.norm.cdf(data.cap, index, sigma) - stats.norm.cdf(data.floor, index, sigma)
    assert_allclose(result.get_margeff().params, inside.mean() * result.params["x"], rtol=1e-6)


@pytest.mark.parametrize(
    "order, formula, options",
    [
        (0, "y ~ x | id", {}),
        (1, "y ~ x | id + year", {}),
        (2, "y ~ x | id", {"weights": "w"}),
        (3, "y ~ x | id", {}),
    ],
)
def test_limits_by_row_equal_fixed_limits_with_an_offset(order, formula, options):
    data = panel().sample(frac=0.9, random_state=0)
    # The working prior reads an offset, so only the MLE's effects are the same in both.
    own, other = (
        build(data, formula, order=order, **options).fit(first_step="mle")
        for build in (by_row, shifted)
    )
    assert_allclose(own.params, other.params, rtol=1e-6)
    assert_allclose(own.bse, other.bse, rtol=1e-4)
    assert_allclose(own.fittedvalues, other.fittedvalues + data.floor, atol=1e-6)
    assert_allclose(own.predict(data), own.fittedvalues, atol=1e-8)
    for which in ("mean", "censored"):
        first, second = (one.get_margeff(which=which) for one in (own, other))
        assert_allclose([first.params, first.bse], [second.params, second.bse], rtol=1e-4)


def test_limits_follow_their_rows_through_resampling_and_saving():
    data = panel(16)
    data.loc[5, "cap"] = np.nan
    own = by_row(data, order=1).fit(cov_type="jackknife")
    other = shifted(data.drop(5), order=1).fit(cov_type="jackknife")
    assert own.dropped["missing values"] == 1
    assert_allclose(own.bse, other.bse, rtol=1e-4)
    own, other = (build(data.drop(5), order=1).fit() for build in (by_row, shifted))
    for method in ("units", "parametric"):
        first, second = (one.bootstrap(2, method=method, seed=1) for one in (own, other))
        assert_allclose(first.draws, second.draws, rtol=1e-5)
    assert_allclose(own.simulate(seed=0), other.simulate(seed=0) + data.floor.drop(5), atol=1e-6)
    opened = pickle.loads(pickle.dumps(own))
    assert_allclose(opened.predict(data), own.predict(data))
    assert_allclose(opened.get_margeff().bse, own.get_margeff().bse)


def test_new_rows_bring_their_limits():
    data = panel()
    result = by_row(data).fit()
    free = result.predict(data.assign(floor=-np.inf), upper=np.inf)
    assert_allclose(free, result.predict(data[["x", "id"]], which="latent"), atol=1e-9)
    with pytest.raises(OrthoError, match="lack the column 'floor'"):
        result.predict(data[["x", "id"]])
    with pytest.raises(OrthoError, match="lower must be under upper"):
        result.predict(data, upper=-9)
    arrays = OrthoTobit(data.y, data[["x"]], data.id, lower=data.floor.values, upper=data.cap).fit()
    found = arrays.predict(data[:9], groups=data.id[:9], lower=data.floor[:9], upper=data.cap[:9])
    assert_allclose(found, result.fittedvalues[:9])
    with pytest.raises(OrthoError, match="passes its upper limit"):
        by_row(data.assign(cap=data.cap - 0.1))


@pytest.mark.parametrize("single", [["y"], ["cap", "floor"], ["y", "cap"]])
def test_float32_hides_no_censoring(single):
    data = panel().eval("y = y + 10").eval("cap = cap + 10").eval("floor = floor + 10")
    expected = by_row(data).fit().params
    stored = data.astype(dict.fromkeys(single, "float32"))
    assert_allclose(by_row(stored).fit().params, expected, rtol=1e-5)


@pytest.mark.parametrize("limit", [np.log(25_000), np.log(25_001)], ids=["down", "up"])
def test_a_limit_is_found_as_the_outcome_rounds_it(limit):
    def fit(data, outcome="y"):
        return OrthoTobit.from_formula(f"{outcome} ~ x | id", data, lower=None, upper=limit).fit()

    data = panel().assign(y=lambda d: (10 + d.latent).clip(upper=limit))
    expected, rounded = fit(data).params, fit(data.round({"y": 4}))
    assert_allclose(rounded.params, expected, rtol=1e-3)
    assert "count as censored" in str(rounded.summary())
    assert_allclose(fit(data.astype("float32")).params, expected, rtol=1e-5)
    data["pay"] = (1.1 * np.exp(data.y)).astype("float32")
    assert_allclose(fit(data, "log(pay / 1.1)").params, expected, rtol=1e-5)


def test_a_heap_short_of_its_limit_is_named():
    data = panel().assign(top=lambda d: d.latent.clip(upper=1.23456))
    with pytest.warns(OrthoWarning, match=r"heaped at values such as 1\.23456, .* upper=1\.235"):
        OrthoTobit.from_formula("top ~ x | id", data, lower=None, upper=1.235).fit()
    with pytest.warns(OrthoWarning, match="heaped .* upper="):
        by_row(data.assign(cap=data.cap + 1e-4)).fit()
