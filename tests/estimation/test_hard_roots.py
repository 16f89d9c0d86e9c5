"""Outcomes that are mostly at a boundary converge, or the user is told which order does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from orthofe import OrthoLogit, OrthoOLS, OrthoTobit, OrthoWarning

pytestmark = pytest.mark.filterwarnings("ignore:Few clusters")


def mostly_censored(seed, units, periods, share):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(units * periods) // periods})
    data["x"] = rng.normal(size=len(data))
    latent = 3 * data.x + rng.normal(size=units)[data.id] + rng.normal(size=len(data))
    return data.assign(y=(latent - latent.quantile(share)).clip(lower=0))


@pytest.mark.parametrize("order", [0, 3])
def test_a_cell_that_only_censored_rows_identify(order):
    cell = pd.DataFrame({"id": [100] * 9 + [101] * 3, "x": 0.0, "D": [1] + [0] * 8 + [1, 0, 0]})
    cell["y"] = [0, 0, 0, 0, 0.3, 0.5, 0.7, 0.9, 1.1, 2.5, 0, 0]
    data = pd.concat([mostly_censored(0, 100, 6, 0.3).assign(D=0), cell], ignore_index=True)
    model = OrthoTobit.from_formula("y ~ x + D | id", data, order=order)
    assert_allclose(model.fit().params, model.fit([3, 0, 1]).params, rtol=1e-6)


@pytest.mark.parametrize("start", [[30, 0.01], [-5, 100], [0, 1e-3]])
def test_the_mle_is_found_from_far_away(start):
    model = OrthoTobit.from_formula("y ~ x | id", mostly_censored(0, 60, 4, 0.6), order=0)
    assert_allclose(model.fit(start).params, model.fit().params, rtol=1e-6)


def test_the_prior_keeps_the_variance_positive():
    for seed in range(4):
        result = OrthoTobit.from_formula("y ~ x | id", mostly_censored(seed, 150, 2, 0.85)).fit()
        assert result.converged and abs(result.params["x"] - 3) < 3 * result.bse["x"]


@pytest.mark.filterwarnings("ignore:The first step did not settle")
def test_an_order_without_a_root_names_one_with_a_root_and_shows_no_error():
    # With two uncensored pairs for two coefficients, the likelihood grows as the variance falls.
    data = mostly_censored(12, 14, 2, 0.7).assign(z=np.cos(np.arange(28)))
    with pytest.warns(ConvergenceWarning, match="Refit with order=2, which converges"):
        result = OrthoTobit.from_formula("y ~ x + z | id", data, order=0).fit()
    assert result.bse.isna().all()
    assert OrthoTobit.from_formula("y ~ x + z | id", data, order=2).fit().converged


def nearly_absorbing(seed, units=500, periods=10):
    """An outcome that turns on once, but for a few misreports."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame({"id": unit, "year": year, "x": rng.normal(size=len(year))})
    data["y"] = 1 * (year >= rng.exponential(periods / 2, units)[unit] - periods / 4)
    data.loc[rng.choice(len(data), 4, replace=False), "y"] ^= 1
    return data[rng.random(len(data)) < 0.5]


@pytest.mark.filterwarnings("ignore:Standard errors rest on")
def test_a_nearly_absorbing_outcome_converges_without_a_wild_correction():
    data, formula = nearly_absorbing(5), "y ~ x | id + year"
    with pytest.warns(OrthoWarning, match="noise cannot be corrected for"):
        result = OrthoLogit.from_formula(formula, data).fit()
    exact = OrthoLogit.from_formula(formula, data, order="full").fit()
    assert result.converged and abs(result.params["x"] - exact.params["x"]) < exact.bse["x"]
    assert "Corrected for" not in str(result.summary())
    assert np.isfinite(result.get_margeff().bse).all()


@pytest.mark.parametrize(
    "term, why",
    [
        ("age", "a sum of parts for each 'id' and each 'year'"),
        ("I(year**2)", "constant within each level of 'year'"),
    ],
)
def test_an_absorbed_regressor_is_told_what_absorbs_it(term, why):
    data = mostly_censored(0, 60, 4, 0.3).eval("year = index % 4").eval("age = year + id % 7")
    with pytest.warns(OrthoWarning, match=why):
        OrthoOLS.from_formula(f"y ~ x + {term} | id + year", data).fit()
