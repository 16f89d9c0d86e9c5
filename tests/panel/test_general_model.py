"""OrthoModel at finite orders: against the built-in classes, and the paper's definitions."""

import pickle

import mpmath
import numpy as np
import pytest
from general_data import (
    INDEX,
    LOGIT,
    ORDERED,
    PROBIT,
    START,
    all_outcomes,
    derivatives,
    exact_expit,
    fold_of,
    orthogonal,
    static_panel,
)
from numpy.testing import assert_allclose
from scipy import special, stats

from orthofe import (
    NoOrthogonalMomentError,
    OrthoError,
    OrthoLogit,
    OrthoModel,
    OrthoOLS,
    OrthoPoisson,
    OrthoProbit,
    OrthoResults,
)

WRITTEN = {
    "logit": (OrthoLogit, LOGIT, {"outcome": [0, 1]}),
    "probit": (OrthoProbit, PROBIT, {"outcome": [0, 1]}),
    "poisson": (OrthoPoisson, f"y * {INDEX} - exp({INDEX}) - lgamma(y + 1)", {"outcome": "counts"}),
    "gaussian": (
        OrthoOLS,
        f"-(y - {INDEX})**2 / (2 * v) - log(2 * np.pi * v) / 2",
        {"outcome": "continuous", "location": INDEX, "scale": "sqrt(v)", "start": START | {"v": 1}},
    ),
}
WEIBULL = f"log(k / y) + k * (log(y) - {INDEX}) - exp(k * (log(y) - {INDEX}))"
DURATION = {"outcome": "positive", "location": INDEX, "scale": "1 / k", "start": START | {"k": 1}}


def written(kind, data, **options):
    _, text, settings = WRITTEN[kind]
    settings = {"effects": "a", "start": START} | settings | options
    return OrthoModel.from_formula(f"y ~ {text} | id", data, **settings)


def assert_same(ours, theirs):
    assert_allclose(ours.params, theirs.params, atol=1e-7, rtol=0)
    assert_allclose(ours.bse, theirs.bse, atol=1e-7, rtol=0)
    effects, expected = ours.get_margeff(), theirs.get_margeff()
    assert_allclose(effects.margeff, expected.margeff, atol=1e-7, rtol=0)
    assert_allclose(effects.margeff_se, expected.margeff_se, atol=1e-7, rtol=0)


@pytest.mark.parametrize("kind", WRITTEN)
@pytest.mark.parametrize(
    ("order", "options"),
    [(0, {}), (1, {"split": 2, "first_step": "shrink"}), (2, {}), (3, {"first_step": "mle"})],
)
def test_written_models_equal_the_built_in_classes(kind, order, options):
    data = static_panel(kind, 80, 5).drop(index=[0, 1, 7, 20, 21, 22, 23])
    if kind == "gaussian" and order == 1:
        # The built-in prior corrects its pilot variance for degrees of freedom; order 1 feels it.
        options = options | {"first_step": "mle"}
    theirs = WRITTEN[kind][0].from_formula("y ~ x + z | id", data, order=order, time="t")
    assert_same(written(kind, data, order=order, time="t").fit(**options), theirs.fit(**options))


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "nonrobust"},
        {"cov_type": "cluster", "cov_kwds": {"groups": ["id", "cell"]}},
        {"split": "random", "n_splits": 2},
    ],
)
def test_weights_covariances_and_an_exhausted_basis_equal_the_logits(options):
    data = static_panel("logit").assign(w=lambda d: 1 + d.id % 3, cell=np.arange(480) % 37)
    order = 2 if "split" in options else 5
    theirs = OrthoLogit.from_formula("y ~ x + z | id", data, order=order, weights="w")
    assert_same(
        written("logit", data, order=order, weights="w").fit(**options), theirs.fit(**options)
    )


def test_two_effects_equal_a_logit_with_unit_slopes():
    data = static_panel("logit", periods=7)
    index = "(a + s * t + b * x)"
    ours = OrthoModel.from_formula(
        f"y ~ y * {index} - log1p(exp({index})) | id",
        data,
        effects=["a", "s"],
        start={"b": 0},
        outcome=[0, 1],
    ).fit()
    theirs = OrthoLogit.from_formula("y ~ x | id", data, fe_formula="1 + t").fit()
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-6)
    assert_allclose(ours.get_average("a * s").params, theirs.get_average("a * a_t").params, 1e-5)


def ordered_law(paths, x, b, c, a):
    def row(y, value):
        above = [1, exact_expit(a + b * value), exact_expit(a + b * value - c), 0]
        return above[int(y)] - above[int(y) + 1]

    return np.array([mpmath.fprod(map(row, path, x)) for path in paths])


def test_ordered_logit_follows_the_papers_definitions_by_enumeration():
    data, paths = static_panel("ordered", 60, 3), all_outcomes([0, 1, 2], 3)
    effects = data.groupby("id").truth.first()
    results = OrthoModel.from_formula(
        f"y ~ {ORDERED} | id",
        data,
        effects="a",
        start={"b": 0, "c": 1},
        outcome=[0, 1, 2],
        order=3,
    ).fit(first_step=effects)
    fold, (b, c) = fold_of(results)
    scores = fold.equation.linearize(np.array([b, c])).scores
    for unit, rows in data[data.id < 3].groupby("id"):
        x, a = rows.x.to_numpy(), effects[unit]
        seen = (paths == rows.y.to_numpy()).all(axis=1)
        law, slope = derivatives(lambda s, x=x, a=a: ordered_law(paths, x, b, s, a), c, 1)
        basis = derivatives(lambda s, x=x: ordered_law(paths, x, b, c, s), a, 3)[1:] / law
        fit = np.linalg.solve((basis * law) @ basis.T, basis @ slope) @ basis
        assert_allclose(scores[unit, 1], (slope / law - fit)[seen][0], atol=1e-7)


def test_a_moment_with_effects_and_a_mean_follows_the_papers_theorem():
    data, paths = static_panel("ordered", 60, 3), all_outcomes([0, 1, 2], 3)
    effects = data.groupby("id").truth.first()
    results = OrthoModel.from_formula(
        f"y ~ {ORDERED} | id",
        data,
        effects="a",
        start={"b": 0, "c": 1, "m": 0},
        outcome=[0, 1, 2],
        moments=["score", "y * x * exp(a) - m"],
    ).fit(first_step=effects)
    fold, theta = fold_of(results)
    scores = fold.equation.linearize(theta).scores
    for unit, rows in data[data.id < 3].groupby("id"):
        x = rows.x.to_numpy()
        expected = orthogonal(
            lambda a, x=x: ordered_law(paths, x, *theta[:2], a),
            lambda a, x=x: (paths @ x) * mpmath.exp(a) - 3 * theta[2],
            effects[unit],
            2,
        )
        seen = (paths == rows.y.to_numpy()).all(axis=1)
        assert_allclose(scores[unit, 2], expected[seen][0], atol=1e-7)


def test_weibull_order_two_follows_its_closed_form():
    """Given the shape, S = sum (y / scale)^k is gamma, and the basis is its polynomials."""
    data = static_panel("weibull", 80)
    model = OrthoModel.from_formula(f"y ~ {WEIBULL} | id", data, effects="a", **DURATION)
    results = model.fit(first_step=data.groupby("id").truth.first() / 2)
    fold, (b, h, k) = fold_of(results)
    spent = (data.y * np.exp(-data.truth / 2 - b * data.x - h * data.z)) ** k
    centred = data.x - data.groupby("id").x.transform("mean")
    expected = (k * centred * spent).groupby(data.id).sum()
    assert_allclose(fold.equation.linearize(np.array([b, h, k])).scores[:, 0], expected, atol=1e-9)
    mean = np.exp(data.truth / 2 + b * data.x + h * data.z) * special.gamma(1 + 1 / k)
    assert_allclose(results.fittedvalues, mean, rtol=1e-10)
    scaled = (
        results.simulate(5, seed=1).to_numpy()
        / (mean / special.gamma(1 + 1 / k)).to_numpy()[:, None]
    )
    assert stats.kstest(scaled.ravel(), stats.weibull_min(k).cdf).pvalue > 0.01


def test_heavy_tails_are_integrated():
    data = static_panel("gaussian", 32, 3)
    results = OrthoModel.from_formula(
        f"y ~ -log(np.pi * exp(s)) - log1p(((y - {INDEX}) / exp(s))**2) | id",
        data,
        effects="a",
        start=START | {"s": 0},
        outcome="continuous",
        location=INDEX,
        scale="exp(s)",
        order=1,
    ).fit(first_step=data.groupby("id").truth.first())
    fold, (b, h, s) = fold_of(results)
    error = (data.y - data.truth - b * data.x - h * data.z) / np.exp(s)
    centred = data.x - data.groupby("id").x.transform("mean")
    expected = (centred * 2 * error / (1 + error**2)).groupby(data.id).sum() / np.exp(s)
    assert_allclose(fold.equation.linearize(np.array([b, h, s])).scores[:, 0], expected, atol=1e-9)


def test_function_form_targets_simulation_and_saving(tmp_path):
    def logpdf(y, x, z, a, b, h):
        index = a + b * x + h * z
        return y * index - np.exp(index) - special.gammaln(y + 1)

    data = static_panel("poisson", 60)
    options = {"effects": "a", "start": START, "outcome": "counts"}
    ours = OrthoModel(data.y, data, logpdf, groups="id", **options).fit()
    theirs = OrthoPoisson.from_formula("y ~ x + z | id", data, order=2).fit()
    arrays = OrthoModel(
        data.y.values, data[["x", "z"]].values, logpdf, groups=data.id.values, **options
    )
    assert_allclose(arrays.fit().params, theirs.params, atol=1e-8)
    ours.save(tmp_path / "saved.pickle")
    for results in (ours, OrthoResults.load(tmp_path / "saved.pickle")):
        assert_allclose(results.predict(data.iloc[::7]), theirs.predict(data.iloc[::7]), 1e-6)
        for ask in (lambda r: r.get_counterfactual({"z": 1}), lambda r: r.get_average("a**2")):
            assert_allclose(ask(results).summary_frame(), ask(theirs).summary_frame(), atol=1e-6)
    assert_allclose(ours.variance_components(), theirs.variance_components(), atol=1e-6)
    draws = ours.simulate(40, seed=0).to_numpy() - ours.fittedvalues.to_numpy()[:, None]
    standard = draws / np.sqrt(ours.fittedvalues.to_numpy()[:, None])
    assert abs(standard.mean()) < 0.04 and abs(standard.var() - 1) < 0.06


def test_resampling_and_paths_match_the_logits():
    data = static_panel("logit", 60)
    ours, theirs = written("logit", data), OrthoLogit.from_formula("y ~ x + z | id", data)
    draws = [model.fit().bootstrap(2, seed=1).draws.iloc[:, :2] for model in (ours, theirs)]
    assert_allclose(*draws, atol=1e-6)
    paths = [pickle.loads(pickle.dumps(m)).fit_path([1, 2, "full"]).params for m in (ours, theirs)]
    assert_allclose(*paths, atol=1e-6)


def test_units_of_measurement_do_not_matter():
    data = static_panel("logit")
    moved = written("logit", data.assign(x=1e4 * data.x + 3e5)).fit()
    assert_allclose(moved.params * [1e4, 1], written("logit", data).fit().params, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"y * {INDEX} - exp({INDEX})", {"outcome": "counts"}, "does not sum to one"),
        (f"y * {INDEX} - 1 - lgamma(y + 1)", {"outcome": "counts"}, "moves with 'a', 'b'"),
        (LOGIT, {"outcome": [0, 1, 2]}, "does not sum to one"),
        (LOGIT, {"outcome": [0, 2]}, "must be one of 0.0, 2.0, but holds 1.0"),
        (LOGIT, {}, "outcome must say"),
        (LOGIT, {"outcome": "count"}, "Did you mean 'counts'"),
        (LOGIT, {"outcome": "continuous"}, "location and scale are both needed"),
        (LOGIT, {"outcome": [0, 1], "scale": 1}, "apply to no other"),
        (LOGIT, {"outcome": "positive", "location": 0, "scale": 1}, "must be positive"),
        (LOGIT, {"outcome": [0, 1], "reference": 0}, "only with order"),
        (LOGIT, {"outcome": [0, 1], "offset": "x"}, "no linear index"),
        (LOGIT, {"outcome": [0, 1], "start": START | {"c": 0}}, "'c' is named in start"),
        (INDEX, {"outcome": [0, 1]}, "must depend on the outcome"),
        (f"y * log({INDEX})", {"outcome": [0, 1]}, "not finite at the start"),
    ],
)
def test_bad_models_are_refused(text, options, message):
    with pytest.raises(OrthoError, match=message):
        options = {"effects": "a", "start": START} | options
        OrthoModel.from_formula(f"y ~ {text} | id", static_panel("logit", 20), **options)


@pytest.mark.parametrize("order", [0, 2, "full"])
def test_a_parameter_that_the_effects_absorb_is_named(order):
    data = static_panel("logit").eval("z = id % 7 + 0.3 * x")
    with pytest.raises(OrthoError, match="'h' cannot be estimated"):
        written("logit", data, order=order).fit()


@pytest.mark.parametrize("regressor", ["x", "z * (id % 2)"])
def test_an_order_that_spans_every_outcome_is_refused(regressor):
    data = static_panel("probit", 200, 2).eval(f"x = {regressor}")
    options = {"effects": "a", "start": {"b": 0}, "outcome": [0, 1], "order": 3}
    model = OrthoModel.from_formula("y ~ log_ndtr((2 * y - 1) * (a + b * x)) | id", data, **options)
    with pytest.raises(NoOrthogonalMomentError, match="spans every outcome"):
        model.fit()


def test_short_units_that_are_spanned_leave_as_in_the_probit():
    data = static_panel("probit").query("t < 2 or id % 2 == 0")
    theirs = OrthoProbit.from_formula("y ~ x + z | id", data, order=3).fit()
    assert_same(written("probit", data, order=3).fit(), theirs)


def test_an_effect_with_a_bounded_domain_is_explained():
    text = "y ~ log(where(y == 1, a * exp(b * x), 1 - a) / (1 - a + a * exp(b * x))) | id"
    options = {"effects": "a", "start": {"b": 0, "a": 0.5}, "outcome": [0, 1]}
    with pytest.raises(OrthoError, match="may be any real number"):
        OrthoModel.from_formula(text, static_panel("logit", 300, 6), **options).fit()


def test_a_density_that_fails_only_away_from_the_start_is_refused():
    model = OrthoModel.from_formula(
        f"y ~ {LOGIT} + 1e-4 * b**2 | id",
        static_panel("logit"),
        effects="a",
        start=START,
        outcome=[0, 1],
    )
    with pytest.raises(OrthoError, match="At the estimates, the density sums to 1.000"):
        model.fit()
