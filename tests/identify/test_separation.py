"""Rows that regressors predict perfectly leave the equation, and stay in averages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panel_data import MODELS, assert_same_fit, make_panel
from scipy import optimize

from orthofe import OrthoError, OrthoLogit, OrthoOLS, OrthoPoisson, OrthoWarning

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")
REASON = "perfectly predicted by a regressor"


def banned(kind, units=150):
    data = make_panel(kind, units, [6])
    data["ban"] = 1 * ((data.id % 4 == 0) & (data.t >= 4))
    return data.assign(y=data.y * (1 - data.ban))


def by_linear_program(matrix, signs):
    """Flag every row that some direction moves towards its boundary, and no row away from it."""
    n, k = matrix.shape
    bounds = [(None, None)] * k + [(0, abs(sign)) for sign in signs]
    lower = np.hstack([-matrix * signs[:, None], np.eye(n)])
    pinned = np.hstack([matrix, np.zeros((n, n))]) * (signs == 0)[:, None]
    zeros, cost = np.zeros(n), np.r_[np.zeros(k), -np.ones(n)]
    return optimize.linprog(cost, lower, zeros, pinned, zeros, bounds).x[k:] > 0.5


@pytest.mark.parametrize("effects", ["id", "id + t"])
@pytest.mark.parametrize("kind", ["poisson", "logit"])
def test_the_rows_are_those_of_a_linear_program(kind, effects):
    found = 0
    for seed in range(25):
        rng, data = np.random.default_rng(seed), make_panel(kind, 14, [5], seed)
        for name in "pqr":
            data[name] = (rng.random(len(data)) < 0.07) * rng.integers(1, 3, len(data))
        data["r"] += data.p * (seed % 2) + (data.id % 3) * (seed % 3)
        try:
            result = (
                MODELS[kind].from_formula(f"y ~ x + p + q + r | {effects}", data, order=0).fit()
            )
        except OrthoError:
            continue
        dummies = [pd.get_dummies(data[name]) for name in effects.split(" + ")]
        matrix = np.hstack([data[["x", "p", "q", "r"]], *dummies]).astype(float)
        signs = 2.0 * data.y - 1 if kind == "logit" else -1.0 * (data.y == 0)
        assert_array_equal(result.fittedvalues == data.y, by_linear_program(matrix, signs.values))
        assert result.converged and result.params.abs().max() < 15
        found += REASON in result.dropped
    assert found >= 3


@pytest.mark.parametrize("effects", ["id", "id + t"])
@pytest.mark.parametrize(
    "kind, order",
    [("poisson", 1), ("poisson", 2), ("probit", 2), *(("logit", q) for q in (0, 2, 3, "full"))],
)
def test_the_fit_is_that_without_the_rows(kind, order, effects):
    data = banned(kind)
    with pytest.warns(OrthoWarning, match="'ban' can predict the outcome of 76 rows"):
        result = MODELS[kind].from_formula(f"y ~ x + ban + d | {effects}", data, order=order).fit()
    rest = MODELS[kind].from_formula(f"y ~ x + d | {effects}", data[data.ban == 0], order=order)
    expected = rest.fit()
    assert_same_fit(result, expected, rtol=1e-6)
    assert result.dropped[REASON] == 76 and result.df_resid == expected.df_resid
    # The slope is zero in those rows.
    share = 1 - data.ban.mean()
    slopes = result.get_margeff().params["x"], expected.get_margeff().params["x"]
    assert_allclose(slopes[0], share * slopes[1], rtol=1e-5)


@pytest.mark.parametrize("effects", ["id", "id + t"])
@pytest.mark.parametrize("kind, order", [("poisson", 1), ("logit", 0), ("logit", 2), ("probit", 2)])
def test_lifting_the_ban_gives_the_rows_their_mean_back(kind, order, effects):
    data = banned(kind)
    result = MODELS[kind].from_formula(f"y ~ x + ban | {effects}", data, order=order).fit()
    lifted, plug_in = data.assign(ban=0), result.get_counterfactual({"ban": 0}, order=0).params
    assert (result.predict(data)[data.ban == 1] == 0).all()
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)
    assert_allclose(plug_in["counterfactual"], result.predict(lifted).mean(), rtol=1e-7)
    assert_allclose(plug_in["difference"], (result.predict(lifted) * data.ban).mean(), rtol=1e-7)
    debiased = result.get_counterfactual({"ban": 0})
    assert abs(debiased.params - plug_in)["difference"] < 3 * debiased.bse["difference"] < 0.05
    if order:
        assert abs(result.get_counterfactual({"ban": 1}).params["counterfactual"]) < 1e-9
    loaded = pickle.loads(pickle.dumps(result))
    assert_allclose(loaded.get_counterfactual({"ban": 0}).bse, debiased.bse)


def test_a_reference_cell_of_zeros_separates_with_the_effects():
    data = make_panel("poisson", 120, [3]).assign(treat=lambda d: d.id % 2)
    data.loc[(data.treat == 1) & (data.t == 0), "y"] = 0
    data["one"], data["two"] = (data.treat * (data.t == t) for t in (1, 2))
    result = OrthoPoisson.from_formula("y ~ x + one + two | id + t", data).fit()
    rest = data[(data.treat == 0) | (data.t > 0)]
    assert_same_fit(result, OrthoPoisson.from_formula("y ~ x + one | id + t", rest).fit(), 1e-6)
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)


def test_a_dynamic_model_and_unit_trends_drop_them_too():
    data = banned("logit", 200)
    for options in ({"lags": 1, "time": "t"}, {"fe_formula": "1 + t"}):
        result = OrthoLogit.from_formula("y ~ x + ban | id", data, **options).fit()
        assert result.converged and "ban" not in result.params and result.dropped[REASON] == 100
        assert -0.7 < result.get_margeff().params["ban"] < -0.3
        assert (result.predict(data)[data.ban == 1] == 0).all()


def test_a_rare_regressor_is_found_in_a_large_sample():
    data = make_panel("logit", 6000, [4]).assign(rare=0)
    data.loc[data.index[data.y == 1][500::900], "rare"] = 1
    result = OrthoLogit.from_formula("y ~ x + rare | id", data).fit()
    assert list(result.params.index) == ["x"] and result.dropped[REASON] == data.rare.sum()


def test_complete_separation_leaves_nothing():
    data = make_panel("logit").assign(sure=lambda d: d.y + d.z / 9)
    with pytest.raises(OrthoError, match="separation.*'sure'"):
        OrthoLogit.from_formula("y ~ sure | id", data).fit()


@pytest.mark.parametrize("effects", ["id", "id + t"])
@pytest.mark.parametrize("order", [0, 1, 2, 3, "full"])
@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_a_model_needs_no_regressor(kind, order, effects):
    data = make_panel(kind, 100, [5])
    result = MODELS[kind].from_formula(f"y ~ 1 | {effects}", data, order=order).fit()
    assert result.converged and result.params.empty and "Observations" in str(result.summary())
    if effects == "id" and order == 0:
        assert_allclose(result.predict(data), data.groupby("id").y.transform("mean"), atol=1e-9)
    if order in (2, 3):
        effect = "a_id" if effects == "id" else "a_id + a_t"
        mean = result.get_average(f"{'expit' if kind == 'logit' else 'exp'}({effect})")
        assert_allclose(mean.params, data.y.mean(), rtol=1e-6)


def test_a_linear_model_without_regressors_estimates_the_variance():
    data = make_panel("ols", 100, [5])
    result = OrthoOLS.from_formula("y ~ 1 | id", data).fit()
    assert result.params["sigma2"] == pytest.approx(data.groupby("id").y.var().mean())
