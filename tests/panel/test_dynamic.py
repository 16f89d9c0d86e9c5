"""The dynamic logit and probit, against enumeration of the paper's definitions."""

import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from general_data import (
    all_outcomes,
    chain_law,
    derivatives,
    dynamic_panel,
    exact_expit,
    fold_of,
    orthogonal,
)
from numpy.testing import assert_allclose
from scipy.special import expit

from orthofe import (
    NoOrthogonalMomentError,
    OrthoCLogLog,
    OrthoError,
    OrthoLogit,
    OrthoProbit,
    OrthoWarning,
)


def dynamic(data, formula="y ~ x | id", model=OrthoLogit, **options):
    return model.from_formula(formula, data, **({"time": "t", "lags": 1} | options))


def lagged(data):
    return data.assign(lag=data.groupby("id").y.shift()).dropna()


@pytest.mark.parametrize("model", [OrthoLogit, OrthoProbit])
def test_order_zero_is_the_mle_with_the_lag_as_a_regressor(model):
    data = dynamic_panel(150, 6)
    ours = dynamic(data, "y ~ x + C(t) | id", model, order=0).fit()
    with pytest.warns(OrthoWarning, match="pass lags=1"):
        theirs = model.from_formula("y ~ x + C(t) + lag | id", lagged(data), order=0).fit()
    assert list(ours.params.index) == [*theirs.params.index[:-1], "y.L1"]
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-8)
    assert_allclose(
        ours.get_margeff().summary_frame(), theirs.get_margeff().summary_frame(), atol=1e-7
    )
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "link", "order"),
    [
        (OrthoLogit, exact_expit, 3),
        (OrthoProbit, mpmath.ncdf, 2),
        (OrthoCLogLog, lambda u: -mpmath.expm1(-mpmath.exp(u)), 2),
    ],
)
def test_scores_and_partial_effects_follow_the_papers_definitions(model, link, order):
    data, paths = dynamic_panel(200, 4), all_outcomes([0, 1], 3)
    effects = data.groupby("id").truth.first()
    results = dynamic(data, model=model, order=order).fit(first_step=effects)
    fold, theta = fold_of(results)
    scores = fold.equation.linearize(theta).scores
    spec = results._results._fit.spec
    targets = [
        spec.counterfactual({"x": 0.5})[0],
        spec.partial_effects("dydx", True, {}).targets["y.L1"],
    ]
    totals = fold.totals(targets, order, theta, np.ones(600)).contributions
    for unit, rows in data[data.id < 4].groupby("id"):
        x, (initial, *seen), a = rows.x.to_numpy()[1:], rows.y, effects[unit]
        seen, lags = (paths == seen).all(axis=1), np.c_[np.full(8, initial), paths[:, :-1]]

        def law(a, theta=theta, x=x, initial=initial):
            return chain_law(paths, initial, x, theta, a, link)

        def level(a, lags=lags):
            return np.array([sum(link(a + theta[0] / 2 + theta[1] * v) for v in r) for r in lags])

        def change(a, x=x):
            index = [a + theta[0] * value for value in x]
            return np.full(8, sum(link(i + theta[1]) - link(i) for i in index))

        for j, function in enumerate([level, change]):
            assert_allclose(
                totals[unit, j], orthogonal(law, function, a, order)[seen][0], atol=1e-7
            )
        for j in range(2):
            mass, slope = derivatives(lambda s, a=a, j=j: law(a, theta + s * np.eye(2)[j]), 0, 1)
            basis = derivatives(law, a, order)[1:] / mass
            fit = np.linalg.solve((basis * mass) @ basis.T, basis @ slope) @ basis
            assert_allclose(scores[unit, j], (slope / mass - fit)[seen][0], atol=1e-7)


@pytest.mark.parametrize(("length", "count"), [(3, 2), (4, 8), (5, 22)])
@pytest.mark.parametrize("initial", [0, 1])
def test_the_logit_has_its_known_number_of_exact_moments(length, count, initial):
    paths, x = all_outcomes([0, 1], length), np.random.default_rng(5).normal(size=length)
    listed = pd.DataFrame(
        {
            "id": np.repeat(np.arange(-len(paths), 0), length + 1),
            "t": np.tile(np.arange(length + 1), len(paths)),
            "y": np.c_[np.full(len(paths), initial), paths].ravel(),
            "x": np.tile(np.r_[0, x], len(paths)),
        }
    )
    results = dynamic(pd.concat([listed, dynamic_panel(200, length + 1)]), order="full").fit()
    assert results.n_exact_moments == {length: count} and count == 2**length - 2 * length

    fold, theta = fold_of(results)[0], np.array([0.7, 1.2])
    laws = np.array([chain_law(paths, initial, x, theta, a) for a in np.linspace(-8, 8, 41)])
    assert len(paths) - np.linalg.matrix_rank(laws, 1e-12) == count
    assert_allclose(laws @ fold.equation.linearize(theta).scores[: len(paths)], 0, atol=1e-12)
    # The residuals of all functions are the whole null space, for a unit with this design.
    projector = next(fold.equation.score.at(theta)).projector
    residuals = projector.residual(np.eye(len(paths))[..., None] + 0 * projector.root)[..., 0]
    assert np.linalg.matrix_rank(residuals, 1e-6) == count
    assert_allclose(laws @ residuals.T, 0, atol=1e-9)


def test_without_covariates_full_is_chamberlains_conditional_estimator():
    data = dynamic_panel(1500, 4, slope=0.0)
    results = dynamic(data, "y ~ 1 | id", order="full").fit()
    y = data.y.to_numpy().reshape(-1, 4)
    switch = (y[:, 1] != y[:, 2]) & (y[:, 0] != y[:, 3])
    share = (y[switch, 1] == y[switch, 0]).mean()
    assert_allclose(results.params, np.log(share / (1 - share)), atol=1e-7)
    assert_allclose(results.bse, (switch.sum() * share * (1 - share)) ** -0.5, rtol=2e-3)


def test_the_effect_of_the_lag_is_exact_without_covariates():
    data = dynamic_panel(3000, 5, slope=0.0)
    effects = dynamic(data, "y ~ 1 | id", order="full").fit().get_margeff()
    assert effects.order == "full"
    truth = (expit(data.truth + 1) - expit(data.truth)).mean()
    assert abs(effects.margeff[0] - truth) < 3 * effects.margeff_se[0] < 0.07
    assert dynamic(data[:1500], order="full").fit().get_margeff().order == 2


@pytest.mark.parametrize("order", [2, "full"])
def test_estimates_are_near_the_truth_with_gaps(order):
    data = dynamic_panel(2500, 9).query("t != 4").sample(frac=1, random_state=0)
    results = dynamic(data, order=order).fit()
    assert (np.abs(results.params - 1) < 3 * results.bse).all() and results.bse.max() < 0.11
    assert results.dropped["initial period, which only supplies the lag"] == 5000


@pytest.mark.parametrize("order", [2, "full"])
def test_spells_are_projected_apart_and_share_an_effect(order):
    data = dynamic_panel(150, 9).query("t != 4")
    apart = data.assign(id=2 * data.id + (data.t > 4), unit=data.id)
    effects = [d.groupby("id").truth.first() for d in (data, apart)]
    joint = dynamic(data, order=order).fit(first_step=effects[0])
    separate = dynamic(apart, order=order).fit(
        first_step=effects[1], cov_type="cluster", cov_kwds={"groups": "unit"}
    )
    # The two working laws differ, which changes only the weights of exact moments.
    assert_allclose(
        [joint.params, joint.bse], [separate.params, separate.bse], 1e-7 if order == 2 else 0.15
    )


@pytest.mark.parametrize("order", [2, "full"])
def test_coding_of_time_outcome_and_regressors_does_not_matter(order):
    data = dynamic_panel(150, 6).drop(index=[8, 15, 16, 40])
    expected = dynamic(data, order=order).fit()
    months = pd.to_datetime({"year": 2000 + data.t // 4, "month": 1 + 3 * (data.t % 4), "day": 1})
    blanks = dynamic_panel(150, 6).assign(x=data.x)
    for same, options in [
        (data.assign(t=1980 + 2 * data.t).sample(frac=1, random_state=1), {}),
        (data.assign(t=months, y=data.y.map({0: "no", 1: "yes"})), {}),
        (blanks, {"time": None}),
    ]:
        assert_allclose(dynamic(same, order=order, **options).fit().params, expected.params, 1e-7)
    flipped = dynamic(data.assign(y=1 - data.y, x=1e3 * data.x + 5e4), order=order).fit()
    assert_allclose(flipped.params * [-1e3, 1], expected.params, 1e-6)
    assert_allclose(
        flipped.get_margeff().margeff_se * [1e3, 1], expected.get_margeff().margeff_se, 1e-5
    )


def test_averages_treat_the_lag_as_random():
    results = dynamic(dynamic_panel(150, 5)).fit()
    written = results.get_average("expit(a + b_x * (x + 1) + Q('b_y.L1') * Q('y.L1'))")
    moved = results.get_counterfactual({"x": dynamic_panel(150, 5).x + 1})
    assert_allclose(written.summary_frame().iloc[0], moved.summary_frame().iloc[0], atol=1e-7)
    levels = [results.get_counterfactual({"y.L1": value}).params.iloc[0] for value in (0, 1)]
    assert_allclose(levels[1] - levels[0], results.get_margeff().margeff[1], atol=1e-10)


def test_prediction_saving_and_simulation():
    data = dynamic_panel(100, 5)
    results = pickle.loads(pickle.dumps(dynamic(data, "y ~ x + C(t) | id").fit()))
    fitted = results.fittedvalues
    for new in (data, data[data.id < 9].iloc[::-1], lagged(data).rename(columns={"lag": "y.L1"})):
        assert_allclose(results.predict(new), fitted.reindex(new.index), atol=1e-10)
    with pytest.raises(OrthoError, match="need the column 'y.L1'"):
        results.predict(data[["id", "t", "x"]][:20])

    draws = results.simulate(100, seed=0).to_numpy().reshape(100, 4, 100)
    rest = results.predict(which="linear") - results.params["y.L1"] * lagged(data).lag
    chance = expit(
        rest.to_numpy().reshape(100, 4, 1)[:, 1:] + results.params["y.L1"] * draws[:, :-1]
    )
    assert abs(((draws[:, 1:] - chance) * (2 * draws[:, :-1] - 1)).mean()) < 0.008
    for method in ("units", "parametric"):
        assert results.bootstrap(3, method=method).draws["y.L1"].between(-1, 3).all()


def test_splits_and_clusters():
    data = dynamic_panel(1200, 9).assign(cell=lambda d: np.arange(len(d)) % 101)
    forward = dynamic(data).fit(split=3, cross_fit=False)
    assert forward.nobs == 1200 * 5 and (np.abs(forward.params - 1) < 3 * forward.bse).all()
    model = dynamic(data[:2700])
    with pytest.warns(OrthoWarning, match="later rows"):
        model.fit(split="half")
    two_way, plain = model.fit(cov_type="cluster", cov_kwds={"groups": ["id", "cell"]}), model.fit()
    assert_allclose(two_way.bse, plain.bse, rtol=0.25)
    assert_allclose(two_way.get_margeff().margeff_se, plain.get_margeff().margeff_se, rtol=0.25)


def test_what_cannot_be_done_is_refused():
    data = dynamic_panel(60, 5)
    with pytest.raises(NoOrthogonalMomentError, match="dynamic probit"):
        dynamic(data, model=OrthoProbit, order="full").fit()
    with pytest.raises(NoOrthogonalMomentError, match="four consecutive"):
        dynamic(data[data.t < 3], order="full").fit()
    for model in (OrthoLogit, OrthoProbit):
        with pytest.raises(NoOrthogonalMomentError, match="spans every outcome"):
            dynamic(data[data.t < 3], model=model, order=3).fit()
    with pytest.raises(OrthoError, match=r"2\^29 of them"):
        dynamic(dynamic_panel(30, 30), order="full").fit()
    for bad, formula, options, message in [
        (data, "y ~ x | id", {"lags": 4}, "takes lags up to"),
        (data, "y ~ x | id", {"fe_formula": "1 + t"}, "one intercept"),
        (data.assign(t=data.t // 2), "y ~ x | id", {}, "time repeats"),
        (lagged(data), "y ~ x + lag | id", {}, "adds the lag itself"),
    ]:
        with pytest.raises(OrthoError, match=message):
            dynamic(bad, formula, **options)
