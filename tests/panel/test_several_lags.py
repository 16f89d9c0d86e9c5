"""Two and three lags of a binary outcome, against enumeration."""

import pickle

import numpy as np
import pandas as pd
import pytest
from chain_data import GAMMA, LINKS, chain_panel, law_of, paths_from, projected
from general_data import fold_of
from numpy.testing import assert_allclose

from orthofe import NoOrthogonalMomentError, OrthoCLogLog, OrthoError, OrthoLogit, OrthoProbit

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning", "ignore:The solver did not")


def dynamic(data, lags, formula="y ~ x | id", model=OrthoLogit, **options):
    return model.from_formula(formula, data, time="t", lags=lags, **options)


def with_lags(data, lags):
    columns = {f"lag{j}": data.groupby("id").y.shift(j) for j in range(1, lags + 1)}
    return data.assign(**columns).dropna()


@pytest.mark.parametrize(
    ("model", "lags", "order"),
    [
        (OrthoLogit, 2, 2),
        (OrthoLogit, 3, 4),
        (OrthoProbit, 2, 3),
        (OrthoProbit, 3, 1),
        (OrthoCLogLog, 1, 3),
        (OrthoCLogLog, 2, 2),
    ],
)
def test_scores_and_effects_of_the_lags_equal_enumeration(model, lags, order):
    data, link = chain_panel(150, lags + 5, lags, model), LINKS[model]
    effects = data.groupby("id").truth.first()
    results = dynamic(data, lags, model=model, order=order).fit(first_step=effects)
    fold, theta = fold_of(results)
    scores = fold.equation.linearize(theta).scores
    targets = results._results._fit.spec.partial_effects("dydx", True, {}).targets
    totals = fold.totals([targets[f"y.L{lags}"]], order, theta, np.ones(750)).contributions
    for unit, rows in data[data.id < 4].groupby("id"):
        x, (initial, seen) = rows.x.to_numpy()[lags:], np.split(rows.y.to_numpy(), [lags])
        paths, past = paths_from(initial, 5)
        seen, a = (paths == seen).all(axis=1), effects[unit]

        def law(a, theta=theta, x=x, initial=initial):
            return law_of(link, initial, theta[0] * x + a, theta[1:])

        def change(a, x=x, past=past):
            index = theta[0] * x + a + past[..., :-1] @ theta[1:-1]
            return (link(index + theta[-1]) - link(index)).sum(axis=1)

        for j, step in enumerate(1e-30j * np.eye(len(theta))):
            plain = law(a, theta + step).imag * 1e30 / law(a)
            assert_allclose(scores[unit, j], projected(law, plain, a, order)[seen], 0, 1e-8)
        wanted = projected(law, change(a), a, order, lambda a, f=law, g=change: f(a) @ g(a))
        assert_allclose(totals[unit], wanted[seen], 0, 1e-8)


def test_a_row_s_residual_is_the_score_in_its_own_offset():
    data = chain_panel(60, 7, 2).assign(w=lambda d: 1.0 + d.t % 3)
    fold, theta = fold_of(dynamic(data, 2, "y ~ x + d | id", weights="w").fit())
    (block,), effects = fold.equation.score.blocks, fold.step.reference.at(theta)
    through = block.regressors.by_unit(block.residuals(theta, effects, 2))
    assert_allclose(through[:2], block.score(theta, effects, 2)[:2], atol=1e-12)


def test_order_zero_is_the_mle_and_lags_may_be_written_as_terms():
    data = chain_panel(150, 8, 2).drop(index=[11, 20, 21])
    ours = OrthoProbit.from_formula(
        "y ~ lag(y, 2) + x + lag(y) | id", data, time="t", order=0
    ).fit()
    whole = with_lags(chain_panel(150, 8, 2).assign(y=data.y), 2)
    theirs = OrthoProbit.from_formula("y ~ x + lag1 + lag2 | id", whole, order=0).fit()
    assert list(ours.params.index) == ["x", "y.L1", "y.L2"]
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-8)
    assert_allclose(*(one.get_margeff().summary_frame() for one in (ours, theirs)), atol=1e-7)


def with_every_path(data, initial, x):
    """Put first one unit for each path that follows the initial outcomes."""
    paths, size = paths_from(initial, len(x))[0], len(initial) + len(x)
    unit, time = np.divmod(np.arange(len(paths) * size), size)
    y = np.c_[np.tile(initial, (len(paths), 1)), paths].ravel()
    listed = {"id": unit - len(paths), "t": time, "y": y, "x": np.r_[0 * initial, x][time]}
    return pd.concat([pd.DataFrame(listed), data], ignore_index=True), len(paths)


@pytest.mark.parametrize(("lags", "length", "count"), [(2, 4, 4), (2, 5, 16), (3, 5, 8)])
@pytest.mark.parametrize("tied", [False, True])
def test_the_logit_s_exact_moments_have_mean_zero_at_every_effect(lags, length, count, tied):
    initial, theta = np.array([1.0, 0.0, 1.0][:lags]), np.r_[0.7, GAMMA[:lags]]
    x = np.arange(length) // 3 if tied else 2 * np.random.default_rng(5).normal(size=length)
    data, size = with_every_path(chain_panel(100, lags + length, lags), initial, x)
    results = dynamic(data, lags, order="full").fit(maxiter=1)
    assert results.n_exact_moments == {length: count}
    scores = fold_of(results)[0].equation.score.scores(theta)[:size]
    laws = [law_of(LINKS[OrthoLogit], initial, 0.7 * x + a, theta[1:]) for a in range(-8, 9)]
    assert np.abs(scores).max() > 0.1
    assert_allclose(laws @ scores, 0, atol=1e-8)


@pytest.mark.parametrize(("model", "lags"), [(OrthoProbit, 2), (OrthoLogit, 3)])
def test_global_moments_and_averages_are_nearly_unbiased_at_every_effect(model, lags):
    initial, x, link = (
        np.array([0.0, 1.0, 1.0][:lags]),
        np.array([1, -1, 0, 0.5, -0.5]),
        LINKS[model],
    )
    data, size = with_every_path(chain_panel(60, lags + 5, lags, model), initial, x)
    results = dynamic(data, lags, model=model, order="global").fit(ridge=1e-6, maxiter=1)
    fold, theta = fold_of(results)[0], np.r_[0.5, GAMMA[:lags]]
    scores = fold.equation.linearize(theta).scores[:size]
    target = results._results._fit.spec.counterfactual({"x": 1.0})[0]
    totals = fold.totals([target], "global", theta, np.ones(5 * (size + 60))).contributions[:size]
    for a in (-2.0, 0.0, 1.0):
        law, past = law_of(link, initial, 0.5 * x + a, theta[1:]), paths_from(initial, 5)[1]
        assert_allclose(law @ scores, 0, atol=2e-3)
        assert_allclose(law @ totals, law @ link(0.5 + a + past @ theta[1:]).sum(axis=1), atol=2e-2)


def test_prediction_saving_simulation_and_averages_of_the_lags():
    data = chain_panel(100, 7, 2)
    results = pickle.loads(pickle.dumps(dynamic(data, 2).fit()))
    own = with_lags(data, 2).rename(columns={"lag1": "y.L1", "lag2": "y.L2"})
    for new in (data[data.id < 9].iloc[::-1], own):
        assert_allclose(results.predict(new), results.fittedvalues.reindex(new.index), atol=1e-10)
    gamma, draws = results.params.to_numpy()[1:], results.simulate(100, seed=0).to_numpy()
    rest = (results.predict(which="linear") - own[["y.L1", "y.L2"]] @ gamma).to_numpy()
    draws, rest = draws.reshape(100, 5, 100), rest.reshape(100, 5, 1)
    lags = np.stack([draws[:, 1:-1], draws[:, :-2]], axis=-1)
    errors = draws[:, 2:] - LINKS[OrthoLogit](rest[:, 2:] + lags @ gamma)
    assert np.abs((errors[..., None] * (2 * lags - 1)).mean(axis=(0, 1, 2))).max() < 0.009

    written = results.get_average("expit(a + b_x * x + Q('b_y.L1') + Q('b_y.L2') * Q('y.L2'))")
    moved = results.get_counterfactual({"y.L1": 1})
    assert_allclose(written.summary_frame().iloc[0], moved.summary_frame().iloc[0], atol=1e-7)
    with pytest.raises(OrthoError, match="by the outcome 'y.L2'"):
        results.get_margeff(by="y.L2")


def test_the_serial_test_tells_one_lag_from_two():
    data = chain_panel(1200, 7, 2, OrthoProbit, seed=1)
    one, two = (dynamic(data, p, model=OrthoProbit).fit().test_serial_correlation() for p in (1, 2))
    assert one.statistic > 3 and "one more lag" in one.message
    assert two.pvalue > 0.05 and two.nobs == 2 * 1200


def test_too_many_lags_or_too_few_rows_are_refused():
    with pytest.raises(OrthoError, match="lags up to 3"):
        dynamic(chain_panel(30, 9, 2), 4)
    with pytest.raises(NoOrthogonalMomentError, match="six consecutive"):
        dynamic(chain_panel(60, 5, 2), 2, order="full").fit()
