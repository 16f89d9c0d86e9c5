"""Effects some periods on, and effects carried through the lags, against brute force."""

import pickle

import numpy as np
import pytest
from chain_data import LINKS, chain_panel, law_of, means_along, paths_from, projected
from general_data import fold_of
from numpy.testing import assert_allclose

from orthofe import (
    OrthoCLogLog,
    OrthoError,
    OrthoLogit,
    OrthoOLS,
    OrthoOrderedLogit,
    OrthoPoisson,
    OrthoProbit,
)
from orthofe.specs.index.feedthrough import Carrying, lasting_effects

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


def fitted(data, formula="y ~ x + d | id", model=OrthoLogit, fit=None, **options):
    return model.from_formula(formula, data, time="t", **options).fit(**(fit or {}))


def stationary(link, index, gamma):
    """Solve for the law of the last outcomes, oldest first, and return the mean of one."""
    states = paths_from([0.0], len(gamma))[0]
    chances, moves = link(index + states[:, ::-1] @ gamma), -np.eye(len(states), dtype=complex)
    for state, chance in enumerate(chances):
        moves[2 * state % len(states) + np.arange(2), state] += 1 - chance, chance
    moves[0] = 1.0
    return np.linalg.solve(moves, np.eye(len(states))[0]) @ chances


@pytest.mark.parametrize(("model", "lags"), [(OrthoLogit, 1), (OrthoProbit, 2), (OrthoCLogLog, 3)])
def test_debiased_later_and_carried_effects_equal_enumeration(model, lags):
    data, link = chain_panel(150, lags + 4, lags, model), LINKS[model]
    effects = data.groupby("id").truth.first()
    results = fitted(data, model=model, lags=lags, fit={"first_step": effects})
    (fold, theta), spec = fold_of(results), results._results._fit.spec
    found = lasting_effects(spec, theta, [2, np.inf], "dydx", True, {}, False, None)[0].targets
    targets = [found["d at 2"], found["d at inf"], Carrying(spec).treatment_effect("d").target]
    totals, gamma = fold.totals(targets, 2, theta, np.ones(600)).contributions, theta[2:]
    for unit, rows in data[data.id < 2].groupby("id"):
        (initial, seen), a = np.split(rows.y.to_numpy(), [lags]), effects[unit]
        bare, treated = (rows[["x", "d"]][lags:] * theta[:2]).to_numpy().T
        paths, past = paths_from(initial, 4)

        def law(a, initial=initial, index=bare + treated):
            return law_of(link, initial, index + a, gamma)

        def later(a, bare=bare, past=past):
            states, places = np.unique(past.reshape(-1, lags), return_inverse=True, axis=0)
            table = [
                [
                    means_along(link, s[::-1], np.full(3, i + a + d), gamma)[-1]
                    for d in (0, theta[1])
                ]
                for s in states
                for i in bare
            ]
            changes = np.diff(table).reshape(len(states), 4)
            return changes[places.reshape(-1, 4), np.arange(4)].sum(axis=1)

        def long_run(a, bare=bare):
            ends = [[stationary(link, i + a + d, gamma) for d in (0, theta[1])] for i in bare]
            return np.full(16, np.diff(ends).sum())

        def carried(a, initial=initial, ends=(bare, bare + treated)):
            means = [means_along(link, initial, index + a, gamma).sum() for index in ends]
            return np.full(16, means[1] - means[0])

        for total, plain in zip(totals[unit], (later, long_run, carried)):
            wanted = projected(law, plain(a).real, a, 2, lambda a, f=law, g=plain: f(a) @ g(a))
            assert_allclose(total, wanted[(paths == seen).all(axis=1)], 0, 1e-8)


@pytest.mark.parametrize("method", ["dydx", "eydx"])
def test_a_variable_s_own_lags_follow_it_in_their_turn(method):
    data, link = (
        chain_panel(40, 7, 2).assign(d=lambda d: 1.0 * (d.x.shift(9) > 0)),
        LINKS[OrthoLogit],
    )
    effects = data.groupby("id").truth.first()
    formula, scale = "y ~ x + lag(x, 2) + d * lag(d) - lag(d) | id", np.log if "ey" in method else 1
    results = fitted(data, formula, lags=2, order=0, fit={"first_step": effects})
    b, gamma = results.params, results.params.to_numpy()[-2:]
    found = results.get_margeff(method=method, horizon=[0, 1, 3]).params

    def ahead(rows, t, horizon, moved=0.0, level=None):
        x, d, y = (rows[name].to_numpy() for name in "xdy")
        steps = np.arange(horizon + 1)
        now = d[t] if level is None else level
        before = np.where((steps == 0) | (level is None), d[t - 1], now)
        index = b.x * (x[t] + moved) + b["lag(x, 2)"] * (x[t - 2] + moved * (steps >= 2))
        index = index + now * (b.d + b["d:lag(d)"] * before) + rows.truth.iloc[0]
        mean = means_along(link, y[t - 2 : t], index, gamma)[-1]
        return mean if scale == 1 else scale(mean)

    assert len(found) == 6
    for h in (0, 1, 3):
        at = [(rows, t, h) for _, rows in data.groupby("id") for t in range(2, 7)]
        slope = np.mean([ahead(*one, moved=1e-30j).imag * 1e30 for one in at])
        change = np.mean([ahead(*one, level=1) - ahead(*one, level=0) for one in at])
        assert_allclose(found[[f"x[horizon={h}]", f"d[horizon={h}]"]], [slope, change], 1e-7)


@pytest.mark.parametrize("order", [0, 2, "full", "global"])
def test_horizons_run_from_today_s_effect_to_the_long_run(order):
    data = chain_panel(100, 7, 2).assign(g=lambda d: d.id % 2)
    results = fitted(data, lags=2, order=order)
    curve = results.get_margeff(horizon=[np.inf, 0, 60], by="g").tidy()
    columns, at = ["estimate", "std_error"], curve.groupby("horizon").get_group
    assert_allclose(at(0)[columns], results.get_margeff(by="g").tidy()[columns][:4], 1e-5)
    assert_allclose(at(60)[columns], at(np.inf)[columns], 1e-4)
    assert list(at(60).index[:2]) == ["x[horizon=60, g=0]", "x[horizon=60, g=1]"]


@pytest.mark.parametrize(
    ("order", "fit"), [(0, {}), (2, {}), (2, {"split": 2, "cross_fit": False}), ("global", {})]
)
def test_carried_effects_start_anew_after_a_gap_in_any_order_of_rows(order, fit):
    data = chain_panel(50, 13, 1).query("t != 5 or id > 40").assign(w=lambda d: 1.0 + d.id % 3)
    results, shuffled = (
        fitted(one, lags=1, order=order, weights="w", fit=fit)
        for one in (data, data.sample(frac=1, random_state=0))
    )
    same = [one.get_att("d", carry=True).summary_frame() for one in (results, shuffled)]
    assert_allclose(*same, 1e-5)
    # Nothing before a gap reaches the rows after it, nor does anything reach an earlier row.
    changes = {"x": data.x + (data.t == 3)}
    by_time = results.get_counterfactual(changes, carry=True, by="t", subset=data.id <= 40).tidy()
    moved = by_time[by_time.term == "difference"].set_index("t").estimate
    assert_allclose(moved.drop([3, 4]), 0, atol=1e-12)
    assert 0 < abs(moved[4]) < moved[3]


@pytest.mark.parametrize("formula", ["y ~ x + lag(x) + d | id", "y ~ x + lag(x) + d | t + id"])
def test_a_linear_model_s_effects_follow_its_recursion(formula):
    data = chain_panel(100, 9, 2).query("t != 4 or id > 20").sample(frac=1, random_state=0)
    results = fitted(data, formula, OrthoOLS, lags=2)
    used = data.loc[results.fittedvalues.index].sort_values(["id", "t"])

    def effects(theta):
        slope, later, treated, first, second = theta[:5]
        path, carried = [0.0, 0.0], {}
        for step in range(3):
            path.append(slope + later * (step > 0) + first * path[-1] + second * path[-2])
        for unit, t, d in zip(used.id, used.t, used.d):
            earlier = (carried.get((unit, t - j), 0.0) for j in (1, 2))
            carried[unit, t] = treated * d + np.dot([first, second], [*earlier])
        whole = np.array([*carried.values()])
        long_run = (slope + later) / (1 - first - second)
        return np.array([path[-1], long_run, whole[used.d == 1].mean(), whole.mean()])

    theta = results.params.to_numpy()
    slopes = np.array([effects(theta + s).imag * 1e30 for s in 1e-30j * np.eye(len(theta))]).T
    errors = np.sqrt(np.diag(slopes @ results.cov_params() @ slopes.T))
    later = results.get_margeff(horizon=[2, np.inf], variables="x")
    treated = results.get_att("d", carry=True, sampling=False)
    assert_allclose([*later.params, *treated.params], effects(theta)[:3], 1e-9)
    assert_allclose([*later.bse, *treated.bse], errors[:3], 1e-5)
    level, difference = results.get_counterfactual({"d": 0}, carry=True).params
    assert_allclose([difference, level - difference], [-effects(theta)[3], used.y.mean()], 1e-3)


def test_earlier_rows_keep_their_period_effects_in_either_spelling():
    data, tables = chain_panel(120, 7, 2), []
    for formula in ("y ~ x + d | id + t", "y ~ x + d + C(t) | id"):
        results = fitted(data, formula, lags=2)
        found = results.get_margeff(horizon=3, variables="d"), results.get_att("d", carry=True)
        tables.append([one.summary_frame() for one in (*found, results.get_margeff(variables="d"))])
    assert_allclose(*tables, rtol=1e-4)


def test_without_a_lagged_outcome_a_horizon_adds_up_the_variable_s_lags():
    data = chain_panel(60, 6, 1)
    results = fitted(data, "y ~ x + lag(x) | id", OrthoPoisson)
    today = results.get_margeff().margeff
    found = results.get_margeff(horizon=[0, 1, np.inf]).margeff
    assert_allclose(found, [today[0], today.sum(), today.sum()])


def test_a_curve_is_drawn_and_saved():
    pytest.importorskip("matplotlib").use("agg")
    curve = fitted(chain_panel(60, 5, 1), lags=1).get_margeff(horizon=[0, 1, 2, np.inf])
    (panel,) = pickle.loads(pickle.dumps(curve)).plot("d").axes
    assert panel.get_xlabel() == "horizon"
    assert_allclose(panel.lines[0].get_ydata()[:3], curve.margeff[4:7])


def test_what_has_no_future_is_refused():
    data = chain_panel(60, 5, 1)
    static, dynamic = fitted(data), fitted(data, lags=1)
    for horizon in (-1, 1.5, "long", [], [1, None], np.nan, True, 1001):
        with pytest.raises(OrthoError, match="horizon must be"):
            dynamic.get_margeff(horizon=horizon)
    counts = fitted(data, "y ~ x + log1p(lag(y)) | id", OrthoPoisson)
    feedback = fitted(data, model=OrthoOLS, lags=1, predetermined=["x"])
    linear = fitted(data, model=OrthoOLS, lags=1)
    ordered = fitted(data, "I(y + d) ~ x | id", OrthoOrderedLogit)
    for call, message in [
        (lambda: static.get_margeff(horizon=1), "has no lags"),
        (lambda: static.get_att("d", carry=True), "the model has none"),
        (lambda: counts.get_margeff(horizon=1), "moves later values"),
        (lambda: feedback.get_att("d", carry=True), "moves later values of 'x'"),
        (lambda: linear.get_margeff(horizon=1, method="eydx"), "log of a linear"),
        (lambda: ordered.get_margeff(horizon=1), "with lags="),
        (lambda: dynamic.get_counterfactual({"y.L1": 1}, carry=True), "cannot be set"),
    ]:
        with pytest.raises(OrthoError, match=message):
            call()
