"""Each decision holds for every structure of effects, whatever else is asked for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_data import make_panel

from orthofe import OrthoLogit, OrthoNLS, OrthoOLS, OrthoWarning

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


def test_the_expected_moment_does_not_depend_on_the_fitted_order():
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(16, 1)
    x = rng.normal(size=len(i))
    data = pd.DataFrame({"i": i, "j": j, "x": x + 1, "y": x + rng.logistic(size=len(x)) > 0})
    result = OrthoLogit.from_formula("y ~ x", data, dyads=("i", "j"), order="full").fit()
    moments = result.expected_moment([0, "full"], [0.5], nsim=2)["moment"]
    assert moments[0] < -0.1 and abs(moments[1]) < 1e-12


def test_the_expected_moment_after_a_fit_with_period_coefficients():
    data = make_panel("logit", 100, [5])
    result = OrthoLogit.from_formula("y ~ x | id + t", data, order=3).fit()
    plain, high = result.expected_moment([0, 3], [0.3], nsim=2)["moment"].abs()
    assert high < 0.01 and high < plain


@pytest.mark.filterwarnings("ignore:The solver did not converge")
@pytest.mark.parametrize("effects", ["id", "id + t"])
def test_a_split_mle_warns_of_selection_and_of_a_distant_zero(effects):
    data = make_panel("logit", 200, [12])
    options = {"split": "random", "cross_fit": False, "first_step": "mle"}
    result = OrthoLogit.from_formula(f"y ~ x | {effects}", data).fit(**options)
    assert "far from zero" not in " ".join(str(result.summary()).split())
    with pytest.warns(OrthoWarning, match="selected sample"):
        result.get_margeff()
    with pytest.warns(OrthoWarning, match="far from zero"):
        OrthoLogit.from_formula(f"y ~ I(x + 6) | {effects}", data).fit(**options)


@pytest.mark.parametrize("options", [{"seed": 0}, {"n_projections": 30}])
def test_options_of_the_projections_do_not_choose_the_estimator(options):
    result = OrthoOLS.from_formula("y ~ x | id", make_panel("ols")).fit()
    assert_allclose(result.variance_components(**options), result.variance_components())


def test_degrees_of_freedom_do_not_depend_on_workers():
    data = make_panel("ols", 20, [12]).assign(firm=lambda d: d.t % 4)
    data["y"] += (data.firm - 1.5) * data.z
    named = {"effects": {"a": "id", "p": "firm"}, "start": {"b": 1}}
    model = OrthoNLS.from_formula("y ~ a + p * z + b * x", data, **named)
    for n_jobs in (None, 2):
        assert model.fit(split="random", n_splits=2, n_jobs=n_jobs).df_resid == 240 - 24 - 1


def test_a_lower_order_is_that_order():
    data = make_panel("logit", 3, [30]).assign(half=lambda d: d.t % 2)
    high, low = (
        OrthoLogit.from_formula("y ~ x | id", data, controls="half", order=order)
        .fit()
        ._fit.estimate.folds[0]
        for order in (4, 3)
    )
    assert_allclose(high[0].equation.at_order(3).moment(low[1]), 0, atol=1e-8)
    assert abs(high[0].equation.moment(low[1])) > 1e-7
