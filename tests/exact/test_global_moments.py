"""The global moments against direct solutions of the penalised problem, and their derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ridge_data import CDFS, PDFS, drawn, every_outcome, fitted
from scipy import stats

from orthofe import OrthoModel, OrthoOrderedLogit
from orthofe.exact.ridge.counts import Counted, count_laws
from orthofe.exact.ridge.cutting import pieces_of
from orthofe.exact.ridge.penalised import extremes
from orthofe.exact.ridge.piece import Local
from orthofe.exact.ridge.serial import excess_products

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")
RIDGE = 1e-4
GENERAL = "y ~ log_ndtr((2 * y - 1) * (a + b * x + c * z))"


def grid(link):
    reach = {"logit": 10, "probit": 6}[link]
    nodes = np.linspace(-reach, reach, 31)
    masses = stats.norm.pdf(nodes, scale=reach / 2.6)
    return nodes, masses / masses.sum()


def likelihoods(link, index, outcomes):
    """Take an (outcomes or 1, rows, nodes) index to (outcomes, nodes) probabilities."""
    return CDFS[link]((2 * outcomes[..., None] - 1) * index).prod(axis=1)


def nearest(laws, masses, plain, wanted, ridge):
    """Minimise the distance to ``plain`` plus the squared bias over the ridge, by least squares."""
    root, penalty = np.sqrt(laws @ masses)[:, None], np.sqrt(masses / ridge)[:, None]
    design = np.vstack([np.eye(len(laws)), penalty * (laws / root).T])
    return (
        np.linalg.lstsq(design, np.vstack([root * plain, penalty * wanted]), rcond=None)[0] / root
    )


def with_mean(laws, masses, wanted, ridge):
    return nearest(laws, masses, (laws * masses) @ wanted / (laws @ masses)[:, None], wanted, ridge)


def scored(laws_at, theta, masses, ridge):
    steps = 1e-30j * np.eye(len(theta))
    score = np.array([np.log(laws_at(theta + step) @ masses).imag / 1e-30 for step in steps]).T
    return nearest(laws_at(theta), masses, score, np.zeros((len(masses), len(theta))), ridge)


def direct(link, unit, theta):
    """Return a unit's moment, and its sum of the partial effects of x."""
    (nodes, masses), y = grid(link), unit.y.to_numpy()
    x, offset = (v - v.mean(axis=0) for v in (unit[["x", "z"]].to_numpy(), unit.o.to_numpy()))
    outcomes, index = every_outcome(len(y)), (x @ theta + offset)[:, None] + nodes
    laws, seen = likelihoods(link, index, outcomes), y @ 2 ** np.arange(len(y))
    if len(y) > 8:
        laws, seen = np.eye(len(y) + 1)[outcomes.sum(axis=1)].T @ laws, y.sum()
        moment = y @ x - with_mean(laws, masses, CDFS[link](index).T @ x, RIDGE)[seen]
    else:
        moment = scored(
            lambda at: likelihoods(link, (x @ at + offset)[:, None] + nodes, outcomes),
            theta,
            masses,
            RIDGE,
        )[seen]
    effect = theta[0] * PDFS[link](index).sum(axis=0)[:, None]
    return moment, with_mean(laws, masses, effect, RIDGE)[seen, 0]


def equation_of(result):
    fold, theta = result._fit.estimate.folds[0]
    return fold, fold.equation, theta


@pytest.mark.parametrize("link", CDFS)
def test_the_moments_solve_the_penalised_problem(link):
    data = drawn(link, [1, 2, 3, 4, 5, 6, 9, 11] * 4 + [8])
    result = fitted(link, data, offset="o", weights="w", fit={"ridge": RIDGE})
    _, equation, theta = equation_of(result)
    moments, effects = map(np.array, zip(*(direct(link, u, theta) for _, u in data.groupby("id"))))
    weights, lengths = data.groupby("id").w.first().to_numpy(), data.groupby("id").size()
    average = effects @ weights / (lengths @ weights)
    assert_allclose(result.get_margeff().margeff[0], average, atol=1e-9)
    if link == "probit":
        scores = equation.linearize(theta).scores / equation.panel.unit_weights[:, None]
        assert_allclose(scores, moments, atol=1e-8)
        assert_allclose(weights @ moments, 0, atol=1e-6)


def chain_laws(link, unit, level, effects):
    """Return the laws of a unit's later outcomes as a function of theta, and the observed one."""
    y, x = unit.y.to_numpy(), unit[["x", "z"]].to_numpy()[1:]
    outcomes = every_outcome(len(x))
    lags = np.c_[np.full(len(outcomes), y[0]), outcomes[:, :-1]] - level

    def index(theta):
        return ((x - x.mean(axis=0)) @ theta[:2] + theta[2] * lags)[..., None] + effects

    return lambda at: likelihoods(link, index(at), outcomes), index, y[1:] @ 2 ** np.arange(len(x))


@pytest.mark.parametrize("link", CDFS)
def test_the_dynamic_moments_solve_it_too(link):
    data, (nodes, masses) = drawn(link, [4, 5, 6] * 15), grid(link)
    result = fitted(link, data, lags=1, time="t", fit={"ridge": RIDGE})
    _, equation, theta = equation_of(result)
    level, total = data.groupby("id").y.shift().mean(), 0.0
    for (_, unit), found in zip(data.groupby("id"), equation.linearize(theta).scores):
        laws_at, index, seen = chain_laws(link, unit, level, nodes)
        assert_allclose(found, scored(laws_at, theta, masses, RIDGE)[seen], atol=1e-8)
        effect = theta[0] * (laws_at(theta) * PDFS[link](index(theta)).sum(axis=1)).sum(axis=0)
        total += with_mean(laws_at(theta), masses, effect[:, None], RIDGE)[seen, 0]
    assert_allclose(result.get_margeff().margeff[0], total / (len(data) - 45), atol=1e-9)


def test_as_the_ridge_vanishes_the_dynamic_logit_has_mean_zero_at_every_effect():
    data = drawn("logit", [5] * 60)
    _, equation, theta = equation_of(fitted("logit", data, lags=1, time="t"))
    (piece,), level = equation.pieces, data.groupby("id").y.shift().mean()
    # The package lists outcomes with the first row as the leading digit.
    listed, effects = every_outcome(4) @ 2 ** np.arange(4)[::-1], np.linspace(-15, 15, 100)
    laws = [chain_laws("logit", u, level, effects)[0](theta) for _, u in data.groupby("id")]
    worst = []
    for ridge in (1e-4, 1e-8, 1e-12):
        moments = piece.combined(Local(piece, theta, ridge), np.eye(3))[:, listed]
        worst.append(np.abs(np.einsum("myn,nyk->mkn", moments, laws)).max())
    assert worst[0] > 10 * worst[1] > 100 * worst[2]
    assert worst[2] < 1e-5 < 0.1 < np.abs(moments).max()


def general(data, formula=GENERAL, **options):
    start, settings = {"b": 0, "c": 0}, {"groups": "id", "effects": "a", "outcome": [0, 1]}
    return OrthoModel.from_formula(
        formula, data, start=start, order="global", **settings | options
    ).fit()


FITS = {
    "short": lambda: fitted(
        "probit", drawn("probit", [3, 4] * 20), "y ~ x + z | id + t", weights="w"
    ),
    "long": lambda: fitted("probit", drawn("probit", [10, 70] * 5), offset="o", weights="w"),
    "very long": lambda: fitted("probit", drawn("probit", [155, 4, 4])),
    "logit": lambda: fitted("logit", drawn("logit", [1, 4, 12] * 15 + [400]), offset="o"),
    "dynamic": lambda: fitted("probit", drawn("probit", [4] * 50 + [12]), lags=1, time="t"),
    "general": lambda: general(drawn("probit", [3, 4] * 15), weights="w"),
}


@pytest.mark.parametrize("name", FITS)
def test_the_derivatives_are_those_of_the_moments(name):
    result = FITS[name]()
    (fold, equation, theta), spec = equation_of(result), result._fit.spec
    # The slope of the smaller factors' correction is of a lower order, and is left out.
    fold.step.correction = None
    targets = list(spec.partial_effects("dydx", True, {}).targets.values())
    previous = (
        np.where(np.diff(spec.sample.factors[0].codes, prepend=-1), 0, np.arange(len(spec.sample)))
        - 1
    )

    def everything(at):
        own, totals = (
            equation.linearize(at),
            fold.totals(targets, "global", at, spec.sample.row_weights),
        )
        products, slope, _ = excess_products(fold, at, previous)
        values = np.r_[own.moment, totals.contributions.sum(axis=0), products.sum()]
        return values, np.vstack([own.jacobian, totals.jacobian, slope])

    step = 1e-5 * np.random.default_rng(0).normal(size=len(theta))
    change = (everything(theta + step)[0] - everything(theta - step)[0]) / 2
    assert result.converged
    assert_allclose(everything(theta)[1] @ step, change, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("link", CDFS)
def test_the_law_of_a_long_units_count(link):
    fold, _, theta = equation_of(fitted(link, drawn(link, [200, 5, 5])))
    piece = pieces_of(fold.step.references, fold.usage.rows, 2)[-1]
    nodes = np.array([-12.0, -3.0, 0.0, 0.1, 5.0])
    chances = CDFS[link](piece.block.linear(theta)[:, None] + nodes[:, None])
    expected = np.ones(1)
    for chance in chances[:, 1, 0]:
        expected = np.convolve(expected, [1 - chance, chance])
    assert_allclose(count_laws(chances)[:, 1, 0], expected, atol=1e-14)
    for laws in (piece.laws(theta, nodes), Counted.laws(piece, theta, nodes)):
        assert_allclose(laws, count_laws(chances), atol=1e-12)


@pytest.mark.parametrize("length", [3, 9])
def test_a_moment_is_linear_in_each_outcome_so_it_takes_shares(length):
    fold, _, theta = equation_of(fitted("probit", drawn("probit", [length] * 40)))
    found = []
    for value in (0.0, 1.0, 0.3):
        (piece,) = pieces_of(fold.step.references, fold.usage.rows, 2)
        piece.block.endog = np.vstack([np.full(40, value), piece.block.endog[1:]])
        found.append(piece.score(Local(piece, theta, RIDGE)))
    assert_allclose(found[2], 0.7 * found[0] + 0.3 * found[1], atol=1e-9)


def test_extremes_between_probes_are_found():
    probes = np.linspace(0, 6, 16)[:, None]
    found = extremes(np.hstack([np.sin(probes), probes, 0 * probes]))
    assert_allclose(found, [[-1, 0, 0], [1, 6, 0]], atol=1e-3)


def test_a_written_probit_is_near_the_built_in_one_wherever_a_regressors_zero_is():
    data = drawn("probit", [3] * 120)
    written, built = general(data), fitted("probit", data)
    assert (np.abs(written.params.to_numpy() - built.params) < 0.25 * built.bse).all()
    own, other = written.get_margeff(), built.get_margeff()
    assert (np.abs(own.params - other.params) < 0.25 * other.bse).all()
    moved = general(data.assign(x=data.x + 20))
    assert_allclose(moved.params, written.params, rtol=1e-3)
    assert_allclose(moved.get_margeff().bounds(), own.bounds(), rtol=2e-3)


@pytest.mark.parametrize("length", [3, 9])
def test_weights_that_vary_within_units_keep_the_mean_near_zero(length):
    data = drawn("probit", [length] * 20).eval("v = exp(0.5 * x)")
    _, equation, theta = equation_of(fitted("probit", data, weights="v", fit={"ridge": 1e-5}))
    (piece,), effects = equation.pieces, np.linspace(-3, 3, 7)
    values = piece.combined(Local(piece, theta, 1e-5), np.eye(2))
    means = np.einsum("myn,ykn->mkn", values, piece.laws(theta, effects))
    means += piece.plain_means(theta, effects, np.eye(2))
    assert np.abs(means).mean() < 0.02 * np.abs(equation.linearize(theta).scores).mean()
    assert not np.allclose(theta, fitted("probit", data, fit={"ridge": 1e-5}).params, rtol=0.01)


def test_an_ordered_logit_is_near_the_same_model_written_out():
    data = drawn("logit", [3] * 100).eval("k = y + 1 * (y * (z + 3 * o) > 0)")
    low, high = "expit(a + b * x)", "expit(a + b * x - c)"
    cuts = f"where(k == 0, expit(-a - b * x), where(k == 2, {high}, {low} - {high}))"
    settings = {"groups": "id", "effects": "a", "outcome": [0, 1, 2], "order": "global"}
    written = OrthoModel.from_formula(
        f"k ~ log({cuts})", data, start={"b": 0, "c": 1}, **settings
    ).fit()
    built = OrthoOrderedLogit.from_formula("k ~ x | id", data, order="global").fit()
    assert_allclose(built.bounds(), written.bounds(), atol=0.01)
