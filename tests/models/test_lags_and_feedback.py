"""OrthoOLS with lags, and OrthoOLS and OrthoPoisson with feedback, as users call them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from sequential_data import autoregression, feedback

import orthofe as of
from orthofe import NoOrthogonalMomentError, OrthoError, OrthoOLS, OrthoPoisson, OrthoWarning

KINDS = {
    "lags": (OrthoOLS, autoregression(400, 9, (0.5, 0.2), 1), "x", {"lags": 2}, [1, 0.5, 0.2]),
    "linear": (OrthoOLS, feedback(1000, 6), "x + w", {"predetermined": ["x"]}, [0.5, 0.3]),
    "counts": (OrthoPoisson, feedback(1000, 6, True), "x + w", {"predetermined": "x"}, [0.5, 0.3]),
}


def fit(kind, data=None, effects="| id + year", errors=None, **more):
    model, whole, right, options, _ = KINDS[kind]
    data = whole if data is None else data
    return model.from_formula(f"y ~ {right} {effects}", data, **options, **more).fit(**errors or {})


def with_gaps(kind):
    return KINDS[kind][1].sample(frac=0.93, random_state=0)


def assert_same(found, expected, tolerance=1e-5):
    names = expected.params.index
    assert_allclose(found.params[names], expected.params, tolerance)
    assert_allclose(found.bse[names], expected.bse, 10 * tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_the_bias_goes_on_a_panel_with_gaps(kind):
    truth = KINDS[kind][-1]
    res, static = fit(kind, with_gaps(kind)), fit(kind, with_gaps(kind), order=0)
    size = len(truth)
    assert (np.abs(res.params[:size] - truth) < 2.5 * res.bse[:size]).all()
    assert (np.abs(static.params[:size] - truth) > 3.5 * static.bse[:size]).any()
    assert res.test_serial_correlation().pvalue > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_spellings_and_codings_give_one_answer(kind):
    data = with_gaps(kind)
    expected = fit(kind, data)
    assert_same(fit(kind, data, "| year + id"), expected)
    assert_same(fit(kind, data, "+ C(year) | id"), expected)
    dates = pd.to_datetime(data.year.astype(str))
    assert_same(fit(kind, data.assign(year=dates, id=-data.id, x=data.x + 100)[::-1]), expected)
    moved = data.y * 1000 if kind == "counts" else data.y + 50 + 3 * np.sin(data.year)
    assert_same(fit(kind, data.assign(y=moved)), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_of_two_repeats_the_unit(kind):
    data = KINDS[kind][1]
    twice = pd.concat([data, data[data.state == 0].assign(id=lambda own: -1 - own.id)])
    weighted = fit(kind, weights=1.0 + (data.state == 0))
    repeated = fit(kind, twice.reset_index(drop=True))
    # Only the variance counts the rows, for its degrees of freedom.
    assert_allclose(
        weighted.params.drop("sigma2", errors="ignore"),
        repeated.params[: len(KINDS[kind][-1])],
        1e-5,
    )


def test_mle_maximises_the_adjusted_likelihood():
    df = autoregression(200, 6)
    y = df.y.to_numpy().reshape(200, 6)

    def deviance(rho):
        residuals = y[:, 1:] - rho * y[:, :-1]
        adjustment = sum((5 - t) * rho**t / t for t in range(1, 5)) / 20
        return np.log(residuals.var(axis=1).sum()) / 2 - adjustment

    best = minimize_scalar(deviance, bounds=(0, 0.8), options={"xatol": 1e-9}).x
    res = OrthoOLS(df.y, groups=df.id, time=df.year, lags=1).fit(first_step="mle")
    assert res.params["y.L1"] == pytest.approx(best, abs=1e-6)


def test_low_orders_are_the_within_estimator():
    df = autoregression(100, 6)
    by_hand = df.assign(before=df.groupby("id").y.shift())
    with pytest.warns(OrthoWarning, match="looks like the lagged outcome"):
        expected = OrthoOLS.from_formula("y ~ x + before | id + year", by_hand, order=1).fit()
    res = OrthoOLS.from_formula("y ~ lag(y) + x | id + year", df, order=1).fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_and_effects_survive_saving(kind):
    data = with_gaps(kind)
    res = fit(kind, data)
    restored, new = pickle.loads(pickle.dumps(res)), data.sort_index().assign(state=0)
    assert_allclose(restored.predict(new)[res.fittedvalues.index], res.fittedvalues, 1e-7, 1e-9)
    effect, scale = restored.get_margeff(), data.y.mean() if kind == "counts" else 1.0
    assert effect.params["x"] == pytest.approx(res.params["x"] * scale)
    change = res.get_counterfactual(data.assign(x=data.x + 1)).params.iloc[-1]
    slope = np.expm1(res.params["x"]) if kind == "counts" else res.params["x"]
    assert change == pytest.approx(slope * scale)


def test_a_poisson_counterfactual_rests_on_each_rows_own_outcome():
    data, res = KINDS["counts"][1], fit("counts", effects="| id", time="year")
    values = data.y * np.exp(-res.params["x"] * data.x)
    found = res.get_counterfactual({"x": 0})
    assert found.params.iloc[0] == pytest.approx(values.mean())
    through = res._fit.estimate.influence()[:, 0] * -(values * data.x).mean()
    own = (values - values.mean()).groupby(data.id).sum() / len(data)
    assert found.bse.iloc[0] == pytest.approx(np.linalg.norm(own + through), rel=1e-3)


def test_the_summary_gives_the_long_run():
    df = autoregression(300, 8, (0.4, 0.2))
    res = OrthoOLS.from_formula("y ~ x + lag(x) + lag(y, 2) + lag(y) | id + year", df).fit()
    text, far = str(res.summary()), res.get_margeff(horizon=np.inf)
    total = res.t_test([0, 0, 1, 1, 0])
    assert f"coefficients: {total.effect.item():.4f} ({total.sd.item():.4f})" in text
    assert f"Long-run effects: x {far.params.iloc[0]:.4g} ({far.bse.iloc[0]:.4g})." in text
    with pytest.warns(OrthoWarning, match="unit root"):
        OrthoOLS.from_formula("y ~ x | id + year", autoregression(300, 8, (0.99,)), lags=1).fit()


def test_simulated_outcomes_follow_their_own_lags():
    res = fit("lags", with_gaps("lags"))
    data = with_gaps("lags").assign(
        y=lambda own: res.simulate(seed=1).reindex(own.index).fillna(own.y)
    )
    errors = (data.y - res.predict(data)).dropna()
    assert errors.var() == pytest.approx(res.params["sigma2"], rel=0.08)
    assert abs(errors.corr(data.y.sort_index().shift() - res.model.data.frame["y.L1"])) < 0.06


@pytest.mark.filterwarnings("ignore:Standard errors rest")
@pytest.mark.parametrize("kind", KINDS)
def test_other_covariances_are_near_the_sandwich(kind):
    data = KINDS[kind][1].assign(group=lambda own: own.id % 12, cell=lambda own: own.x.rank() % 99)
    plain = fit(kind, data, errors={"cluster": "group"}).bse
    jackknife = fit(kind, data, errors={"cluster": "group", "cov_type": "jackknife"})
    assert_allclose(jackknife.bse, plain, 0.15)
    assert_allclose(fit(kind, data, errors={"cluster": ["id", "cell"]}).bse, fit(kind).bse, 0.25)


def test_serial_correlation_is_found():
    df = autoregression(500, 9, (0.3, 0.4))
    assert (
        OrthoOLS.from_formula("y ~ x | id + year", df, lags=1)
        .fit()
        .test_serial_correlation()
        .pvalue
        < 0.01
    )


@pytest.mark.filterwarnings("error")
def test_terms_of_the_lagged_outcome_are_predetermined():
    data = KINDS["counts"][1]
    found = OrthoPoisson.from_formula("y ~ w + log1p(lag(y)) | id + year", data).fit()
    by_hand = data.assign(before=np.log1p(data.groupby("id").y.shift()))
    expected = OrthoPoisson.from_formula(
        "y ~ w + before | id + year", by_hand, predetermined="before"
    )
    assert_allclose(found.params, expected.fit().params, 1e-8)
    assert found.first_stage.F["log1p(lag(y))"] > 10


def test_a_regressor_near_a_random_walk_draws_a_warning():
    data = KINDS["linear"][1]
    with pytest.warns(OrthoWarning, match="weak instrument"):
        fit("linear", data.assign(x=data.groupby("id").w.cumsum(), w=data.x))


@pytest.mark.parametrize(
    ("kind", "more", "message"),
    [
        ("lags", {"errors": {"split": "half"}}, "no split"),
        ("lags", {"errors": {"cov_type": "nonrobust"}}, "no model-based"),
        ("lags", {"errors": {"cluster": "year"}}, "whole units"),
        ("lags", {"effects": "| id[year]", "time": "year"}, "no unit slopes"),
        ("lags", {"weights": "year"}, "vary within units"),
        ("linear", {"effects": "+ lead(x) | id + year"}, "holds its error"),
        ("linear", {"errors": {"first_step": "shrink"}}, "no prior"),
    ],
)
def test_what_cannot_be_done_says_why(kind, more, message):
    with pytest.raises(OrthoError, match=message):
        fit(kind, **more)


@pytest.mark.parametrize("model", [of.OrthoLogit, of.OrthoTobit, of.OrthoNegativeBinomial])
def test_other_classes_have_no_moment_for_feedback(model):
    with pytest.raises(NoOrthogonalMomentError, match="OrthoOLS and OrthoPoisson"):
        model.from_formula("y ~ x | id", KINDS["counts"][1], predetermined=["x"])


def test_a_lag_in_an_interaction_has_one_partial_effect():
    data = KINDS["lags"][1]
    res = OrthoOLS.from_formula("y ~ x * lag(y) | id + year", data).fit()
    expected = res.params["lag(y)"] + res.params["x:lag(y)"] * data.x[data.year > 2000].mean()
    assert res.get_margeff().params["lag(y)"] == pytest.approx(expected)


def test_naming_the_outcomes_lags_changes_nothing():
    res = fit("lags", predetermined=["lag(y)", "y.L2"])
    assert_same(res, fit("lags"))
    assert 1 - res.resid.var() / res.model.endog.var() == pytest.approx(res.rsquared, abs=1e-3)


def test_feedback_leaves_poisson_no_average_of_the_effects_themselves():
    with pytest.raises(NoOrthogonalMomentError, match="only of its mean"):
        fit("counts").get_average("a_id**2")


def test_many_levels_leave_the_variance_unbiased():
    data = KINDS["linear"][1].assign(cell=lambda own: own.id % 100)
    many, few = fit("linear", data, "| id + cell^year"), fit("linear")
    assert many.params["sigma2"] == pytest.approx(few.params["sigma2"], rel=0.02)


def test_periods_may_outnumber_the_units():
    data = autoregression(30, 40)
    assert_same(fit("lags", data, "+ C(year) | id"), fit("lags", data))
