"""Dummies held by their codes give what their columns give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panel_data import MODELS, assert_same_fit, make_panel

from orthofe.panel import regressors

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.errors.OrthoWarning")


@pytest.mark.parametrize(
    ("kind", "order", "options"),
    [
        ("logit", 0, {}),
        ("logit", 2, {"weights": "z"}),
        ("logit", 4, {}),
        ("logit", "full", {"weights": "z"}),
        ("logit", 2, {"lags": 1, "time": "t"}),
        ("probit", 2, {"fe_formula": "1 + z"}),
        ("poisson", 1, {}),
        ("ols", 2, {"fe_formula": "0 + z", "weights": "z"}),
    ],
)
def test_codes_equal_columns(kind, order, options, monkeypatch):
    data = make_panel(kind, 150, [7, 7, 8]).assign(cell=lambda d: (d.id + d.t // 2) % 5)
    data = data[(data.id % 3 < 2) | (data.index % 11 > 0)]

    def fit():
        formula = "y ~ C(cell) + x + C(t) + d | id"
        return MODELS[kind].from_formula(formula, data, order=order, **options).fit()

    coded = fit()
    assert len(coded._fit.problem.structure.panel.layout.codes) == 2
    monkeypatch.setattr(regressors, "SMALLEST_SET", 99)
    dense = fit()
    assert_same_fit(coded, dense, rtol=1e-6)
    assert_allclose(*(f.get_counterfactual({"d": 1}).bse for f in (coded, dense)), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "order", "weights"),
    [("probit", 2, "z"), *(("ols", q, w) for q in (0, 1, 2) for w in (None, "z"))],
)
def test_the_jacobian_with_many_columns_is_the_moments_slope(kind, order, weights):
    data = make_panel(kind, 80, [9])
    model = MODELS[kind].from_formula("y ~ x + C(t) | id", data, weights=weights, order=order)
    fold, theta = model.fit(first_step="shrink")._fit.estimate.folds[0]
    steps, moment = 1e-5 * np.eye(len(theta)), fold.equation.moment
    slope = np.array([moment(theta + step) - moment(theta - step) for step in steps]).T / 2e-5
    assert_allclose(fold.equation.linearize(theta).jacobian, slope, atol=1e-5)
