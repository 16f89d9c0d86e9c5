"""The complementary log-log model, against statsmodels, enumeration and exact arithmetic."""

import mpmath
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from orthofe import OrthoCLogLog, OrthoError, OrthoLogit, OrthoWarning
from orthofe.families import FAMILIES
from orthofe.series import monomials, variables


def chance(index):
    return 1 - np.exp(-np.exp(index))


def density(index):
    return np.exp(index - np.exp(index))


def hazard_panel(units, length, scale=0.6, seed=0):
    rng = np.random.default_rng(seed)
    ids, t = np.divmod(np.arange(units * length), length)
    effect = scale * rng.normal(size=units)[ids] - 0.5
    x = rng.normal(size=len(ids)) + effect / 2
    index = scale * x + effect
    y, k = (rng.binomial(n, chance(index)) for n in (1, 3))
    return pd.DataFrame({"id": ids, "t": t, "x": x, "y": y, "k": k, "a": effect, "linear": index})


@pytest.mark.parametrize("index", [-150.0, -31.0, -12.0, -1.0, 0.0, 2.0, 5.0])
def test_both_tails_keep_their_digits(index):
    family, at = FAMILIES["cloglog"](), np.array([index])
    with mpmath.workdps(250):
        survival = mpmath.taylor(lambda u: mpmath.exp(-mpmath.exp(u)), index, 4)
        logs = mpmath.taylor(lambda u: mpmath.log(1 - mpmath.exp(-mpmath.exp(u))), index, 2)
        mean, variance = 1 - survival[0], survival[0] * (1 - survival[0])
        slopes = [float(-term / variance) for term in survival[1:]]
    rows, logs = family.rows(np.ones(1), at, 4), np.array(logs, float)
    assert_allclose(np.ravel(rows.slopes), slopes, rtol=1e-11, atol=1e-15)
    assert_allclose(rows.residual, float(survival[0]), rtol=1e-12)
    assert_allclose(family.mean(at), float(mean), rtol=1e-12)
    assert_allclose(family.loglike(np.ones(1), at), logs[0], rtol=1e-12)
    assert_allclose(np.ravel(family.curvature(1.0, at)), [logs[1], -2 * logs[2]], rtol=1e-10)
    series = family.log_mean(variables(monomials(1, 2), [at])[0])
    assert_allclose(np.ravel(series.terms), logs, rtol=1e-10, atol=1e-12)


def test_infinite_indices_give_their_limits():
    family, far = FAMILIES["cloglog"](), np.array([-np.inf, -1e7, 1e7, np.inf])
    with np.errstate(all="raise", under="ignore"):
        assert_allclose(family.mean(far), [0, 0, 1, 1])
        assert_allclose(family.log_mean(far), [-np.inf, -1e7, 0, 0], atol=1e-80)
        for y in (0.0, 1.0):
            assert np.isfinite([*family.curvature(y, far), *family.rows(y, far, 8).slopes]).all()


@pytest.mark.parametrize("effects", ["id", "id + t"])
@pytest.mark.parametrize(("outcome", "trials"), [("y", 1), ("k", 3)])
def test_order_zero_is_statsmodels_with_dummies(outcome, trials, effects):
    data = hazard_panel(40, 8).assign(n=trials, share=lambda d: d[outcome] / trials)
    data = data[data.groupby("id").share.transform("mean").between(0, 1, "neither")]
    model = OrthoCLogLog.from_formula(f"{outcome} ~ x | {effects}", data, order=0, trials="n")
    ours = model.fit(cov_type="nonrobust")
    theirs = sm.GLM.from_formula(
        "share ~ x + " + " + ".join(f"C({name})" for name in effects.split(" + ")),
        data,
        family=sm.families.Binomial(sm.families.links.CLogLog()),
        var_weights=data.n,
    ).fit(tol=1e-14)
    assert_allclose(ours.params["x"], theirs.params["x"], rtol=1e-8)
    assert_allclose(ours.bse["x"], theirs.bse["x"], rtol=1e-6)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-8)
    assert "hazard ratio" in str(ours.summary(eform=True))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_order_equals_enumeration(order):
    data = hazard_panel(40, 4)
    effects = data.groupby("id").a.first() / 2
    model = OrthoCLogLog.from_formula("y ~ x | id", data, order=order)
    result = model.fit(first_step=effects, cov_kwds={"use_correction": False}, tol=1e-11)
    theta, units = result.params.to_numpy(), oracle.units_of(data, effects)
    law = oracle.Likelihood(lambda t, a, unit: chance(t[0] * unit["x"] + a[0]), "binary")
    distance, influence = oracle.newton_correction(law, theta, units, order)
    assert_allclose(distance, 0, atol=1e-8)
    assert_allclose(result.bse, np.linalg.norm(influence), rtol=1e-5)

    def slope(t, a, unit):
        return t[0] * density(t[0] * unit["x"] + a[0]).sum()

    expected = oracle.average(law, slope, theta, units, order)
    assert_allclose(result.get_margeff().margeff, expected, atol=1e-8)


@pytest.mark.parametrize(("order", "error"), [(2, 0.01), (3, 0.1)])
def test_units_whose_information_is_all_in_one_row_do_no_harm(order, error):
    data = hazard_panel(4_000, 4, scale=2.0, seed=1)
    result = OrthoCLogLog.from_formula("y ~ x | id", data, order=order).fit()
    effect = result.get_margeff()
    assert_allclose(result.params, 2, atol=0.15)
    assert_allclose(effect.margeff, 2 * density(data.linear).mean(), atol=3 * effect.margeff_se[0])
    assert 0.04 < result.bse["x"] < 0.1 and 0.002 < effect.margeff_se[0] < error


def test_an_elasticity_has_a_limit_in_units_without_events():
    data = hazard_panel(60, 4)
    result = OrthoCLogLog.from_formula("y ~ x | id", data, order=0).fit()
    hazard = np.exp(np.clip(result.predict(which="linear"), -50, 5))
    expected = result.params["x"] * np.mean(hazard / np.expm1(hazard))
    assert_allclose(result.get_margeff(method="eydx").margeff, expected, rtol=1e-7)


@pytest.mark.parametrize("model", [OrthoCLogLog, OrthoLogit])
def test_effects_by_person_on_single_spells_warn(model):
    data = hazard_panel(300, 5)
    spells = data[data.groupby("id").y.cumsum() == data.y].assign(cell=lambda d: d.id % 20)
    with pytest.warns(OrthoWarning, match="end at its first success"):
        model.from_formula("y ~ x | id", spells.sample(frac=1, random_state=0), time="t").fit()
    with pytest.raises(OrthoError, match=r"separation.*single spells"):
        model.from_formula("y ~ x + t | id", spells).fit()
    assert "single spells" not in str(model.from_formula("y ~ x | t^cell", spells).fit().summary())
