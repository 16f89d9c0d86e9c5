"""Dummies held by their codes give what their columns give, and both routes one answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_data import MODELS, allow_small_panels, assert_same_fit, make_panel

from orthofe import OrthoLogit
from orthofe.crossed.period_noise import NoisyPeriods
from orthofe.panel import regressors
from orthofe.specs.index import crossed as crossed_index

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
    monkeypatch.setattr(regressors, "_SMALLEST_SET", 99)
    dense = fit()
    assert_same_fit(coded, dense, rtol=1e-6)
    assert_allclose(*(f.get_counterfactual({"d": 1}).bse for f in (coded, dense)), rtol=1e-5)


def test_the_jacobian_with_many_columns_is_the_moments_slope():
    data = make_panel("probit", 80, [9])
    fit = MODELS["probit"].from_formula("y ~ x + C(t) | id", data, weights="z").fit()._fit
    fold, theta = fit.estimate.folds[0]
    steps, moment = 1e-5 * np.eye(len(theta)), fold.equation.moment
    slope = np.array([moment(theta + step) - moment(theta - step) for step in steps]).T / 2e-5
    assert_allclose(fold.equation.linearize(theta).jacobian, slope, atol=1e-5)


def by_both_routes(monkeypatch, run):
    allow_small_panels(monkeypatch)
    panel = run()
    monkeypatch.setattr(crossed_index, "FEWEST_UNITS", 10**9)
    return panel, run()


def assert_close(left, right, errors=0.03):
    assert np.all(np.abs(left.params - right.params) < 0.03 * right.bse)
    assert_allclose(left.bse, right.bse, rtol=errors)


@pytest.mark.parametrize(
    ("kind", "lengths", "formula"),
    [
        ("logit", [40], "y ~ x + d | id + t"),
        ("probit", [1, 5, 6, 6], "y ~ x + offset(z) | t + id"),
        ("poisson", [4], "y ~ x + d | id + t"),
        ("logit", [8], "y ~ x | id + t + d"),
    ],
)
def test_many_units_a_period_give_the_crossed_fit(kind, lengths, formula, monkeypatch):
    data = make_panel(kind, 130 if lengths == [40] else 400, lengths)
    model = MODELS[kind].from_formula(formula, data, order=2)
    panel, crossed = by_both_routes(monkeypatch, model.fit)
    assert isinstance(panel._fit.problem.structure, NoisyPeriods)
    assert_close(panel, crossed)
    assert_close(panel.get_margeff(), crossed.get_margeff())
    assert_close(panel.get_average("a_t**2"), crossed.get_average("a_t**2"))
    assert (panel.nobs, panel.df_resid) == (crossed.nobs, crossed.df_resid)
    assert panel.dropped == crossed.dropped
    assert_allclose(panel.predict(data), panel.fittedvalues, rtol=1e-8)
    assert_allclose(panel.fittedvalues, crossed.fittedvalues, rtol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "robust"},
        {"cov_type": "nonrobust"},
        {"cluster": "t"},
        {"cluster": "region"},
        {"first_step": "mle"},
        {"split": "random", "seed": 0},
    ],
)
def test_the_route_changes_no_option(options, monkeypatch):
    model = OrthoLogit.from_formula("y ~ x + d | id + t", make_panel("logit", 300, [8]))
    panel, crossed = by_both_routes(monkeypatch, lambda: model.fit(**options))
    assert_close(panel, crossed)
    assert_close(panel.get_margeff(), crossed.get_margeff(), errors=0.06)


@pytest.mark.parametrize(("kind", "scale"), [("logit", 2.0), ("probit", 1.2)])
def test_a_large_sample_with_strong_period_effects_gives_the_crossed_fit(kind, scale, monkeypatch):
    # Here the panel's own equation of order 2 is up to 0.3 standard errors from the crossed one.
    rng = np.random.default_rng(0)
    ids, years = np.divmod(np.arange(60_000), 4)
    effect = rng.normal(size=15_000)[ids] + np.array([0.6, -0.4, 0.5, -0.7])[years]
    data = pd.DataFrame({"id": ids, "t": years, "x": rng.normal(size=len(ids)) + effect / 2})
    noise = (rng.logistic if kind == "logit" else rng.normal)(size=len(ids))
    data["y"] = scale * (data.x + effect / 2) + noise > 0
    panel, crossed = by_both_routes(
        monkeypatch, MODELS[kind].from_formula("y ~ x | id + t", data).fit
    )
    for left, right in [(panel, crossed), (panel.get_margeff(), crossed.get_margeff())]:
        assert np.all(np.abs(left.params - right.params) < 0.05 * right.bse)


def test_the_crossed_probit_is_not_moved_by_units_far_out_in_a_tail(monkeypatch):
    data = make_panel("probit", 1000, [1, 2, 3, 3])
    far = data.id.isin(range(0, 400, 7))
    data.loc[far, "x"] += 2 + data.id[far] / 10
    data.loc[far, "y"] = 1
    model = MODELS["probit"].from_formula("y ~ x + d | id + t", data)
    panel, crossed = by_both_routes(monkeypatch, model.fit)
    assert crossed.converged and isinstance(panel._fit.problem.structure, NoisyPeriods)
    for left, right in [(panel, crossed), (panel.get_margeff(), crossed.get_margeff())]:
        assert np.all(np.abs(left.params - right.params) < 0.05 * right.bse)


def test_averages_above_order_2_allow_for_the_periods_noise():
    data = make_panel("logit", 260, [40])
    result = OrthoLogit.from_formula("y ~ x + d | id + t", data).fit()
    assert isinstance(result._fit.problem.structure, NoisyPeriods)
    second, third = (result.get_margeff(order=order) for order in (2, 3))
    assert np.all(np.abs(third.params - second.params) < 0.01 * second.bse)


def test_variance_components_by_both_routes(monkeypatch):
    model = OrthoLogit.from_formula("y ~ x | id + t", make_panel("logit", 300, [6, 8]))
    panel, crossed = by_both_routes(monkeypatch, lambda: model.fit().variance_components())
    assert np.all(np.abs(panel.estimate - crossed.estimate) < 0.03 * crossed.se)
    assert_allclose(panel.se, crossed.se, rtol=0.03)


def test_the_jackknife_refits_by_the_same_route(monkeypatch):
    allow_small_panels(monkeypatch)
    data = make_panel("logit", 240, [6]).assign(group=lambda d: d.id % 3)
    result = OrthoLogit.from_formula("y ~ x | id + t", data).fit(
        cov_type="jackknife", cluster="group"
    )
    refits = [
        OrthoLogit.from_formula("y ~ x | id + t", data[data.group != g]).fit().params["x"]
        for g in range(3)
    ]
    moves = result._fit._jackknife.moves[:, 0]
    assert_allclose(np.abs(moves), np.abs(result.params["x"] - refits), atol=1e-6)
