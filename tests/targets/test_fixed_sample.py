"""Averages that hold the sample fixed, and those of chosen variables."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panel_data import KINDS, build, make_panel

from orthofe import OrthoError, OrthoOLS, OrthoPoisson

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


def test_a_linear_model_keeps_only_the_noise_in_its_coefficients():
    data = make_panel("ols", 60, [5])
    result = OrthoOLS.from_formula("y ~ x + x:z | id + t", data).fit(cluster="region")
    slopes = np.array([1, data.z.mean(), 0])
    fixed = result.get_margeff(variables="x", sampling=False)
    assert fixed.bse["x"] == pytest.approx(np.sqrt(slopes @ result.cov_params() @ slopes))
    assert fixed.params["x"] == pytest.approx(result.get_margeff().params["x"], rel=1e-14)


@pytest.mark.parametrize("right", ["+ C(t) | id", "| id + t"])
def test_the_noise_in_the_effects_is_that_of_margins_with_dummies(right):
    data = make_panel("poisson", 40, [30]).assign(y=lambda d: d.y + (d.t == 0))
    result = OrthoPoisson.from_formula(f"y ~ x {right}", data).fit(cov_type="nonrobust")
    dummies = smf.poisson("y ~ x + C(t) + C(id)", data).fit(disp=0, cov_type="HC0")
    # At the actual covariates, all the noise in the mean outcome comes through the effects.
    slopes = dummies.predict() @ dummies.model.exog / len(data)
    found = result.get_counterfactual({}, sampling=False).bse["counterfactual"]
    assert found == pytest.approx(np.sqrt(slopes @ dummies.cov_params() @ slopes), rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_groups_grids_and_variables_agree_with_the_whole(kind):
    data = make_panel(kind, 60, [5])
    result = build(kind, data).fit()
    whole = result.get_margeff(sampling=False)
    groups = result.get_margeff(variables=["x"], by=data.id % 2, sampling=False)
    assert len(groups.params) == 2 and groups.params.mean() == pytest.approx(whole.params["x"])
    assert groups.cov_params().mean(axis=None) == pytest.approx(whole.bse["x"] ** 2)
    grid = result.get_counterfactual({"d": [0, 1]}, sampling=False).as_results()
    gap = "counterfactual[d=1] = counterfactual[d=0]"
    assert_allclose(grid.t_test(gap).sd, whole.bse["d"], rtol=1e-5)
    assert grid.f_test(gap).fvalue == pytest.approx(whole.tvalues["d"] ** 2, rel=1e-4)
    with pytest.raises(OrthoError, match="Unknown variable 'xx'"):
        result.get_margeff(variables=["xx"])


def test_a_logged_variable_says_that_its_effect_is_per_unit():
    result = OrthoOLS.from_formula("y ~ log(z) + C(t) | id", make_panel("ols", 40, [4])).fit()
    assert "pass method='dyex'" in str(result.get_margeff(variables="z"))
    per_point = result.get_margeff(variables="z", method="dyex")
    assert per_point.params["z"] == pytest.approx(result.params["log(z)"])
    assert "per unit" not in str(per_point) and len(result.get_margeff(variables="t").params) == 3
