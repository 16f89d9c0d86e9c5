"""The ordered, multinomial, negative binomial and Tobit moments against their definitions."""

from itertools import permutations, product

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from outcome_data import CLASSES, UPPER, Definition, flat, model_of, outcome_panel
from scipy import optimize, special
from statsmodels.miscmodels.ordinal_model import OrderedModel

from orthofe import OrthoLogit, OrthoModel, OrthoOLS, OrthoPoisson, OrthoProbit, OrthoTobit
from orthofe.families.laws import NegativeBinomial

pytestmark = pytest.mark.filterwarnings("ignore:.*(clusters|smaller factor|overdispersion)")
THETA = {"mnlogit": [0.3, -0.2, 0.5, 0.1], "negbin": [0.2, -0.3, 0.4]}


def held(kind, order, n=6):
    """Return a small model's fold at given effects, its theta, and its units for the oracle."""
    data = outcome_panel(kind, 40, 2 if kind in ("negbin", "tobit") else 3, 1)
    size = 1 + (kind == "mnlogit")
    effects = pd.DataFrame(0.3 * np.random.default_rng(2).normal(size=(40, size)))
    fold = model_of(kind, data, order=order)._spec.problem(False).fold([effects.to_numpy()])
    theta = np.array(THETA.get(kind, [0.5, -0.3, 1.2]))
    return fold, theta, oracle.units_of(data[data.id < n], effects)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize("kind", CLASSES)
def test_the_moment_is_the_projected_score(kind, order):
    fold, theta, units = held(kind, order, 3)
    ours = fold.equation.linearize(theta).scores[:3] / fold.step.panel.moment_scale(theta)
    assert_allclose(ours, oracle.moments(Definition(kind), theta, units, order), atol=1e-8, rtol=0)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("kind", CLASSES)
def test_a_contrast_is_the_projected_target(kind, order):
    fold, theta, units = held(kind, order, 2)
    law, spec = (
        Definition(kind),
        model_of(kind, outcome_panel(kind, 40, len(units[0][1]["y"]), 1))._spec,
    )

    def level(theta, effects, unit):
        if kind == "negbin":
            return np.exp(law.indices(theta, effects, unit)).sum()
        if kind == "tobit":
            index, sigma = law.indices(theta, effects, unit), np.sqrt(theta[-1])
            z = np.array([index, index - UPPER]) / sigma
            excess = z * special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            return sigma * (excess[0] - excess[1]).sum()
        return law.probabilities(theta, effects, unit)[1].sum()

    def contrast(theta, effects, unit):
        one, zero = (level(theta, effects, unit | {"d": 0 * unit["d"] + d}) for d in (1, 0))
        return one - zero

    targets = spec.completed(spec.partial_effects("dydx", True, {}).targets)
    target = targets.get("d (1)") or targets["d"]
    ours = fold.totals([target], order, theta, np.ones(len(spec.sample))).contributions[:2, 0]
    assert_allclose(ours, oracle.totals(law, contrast, theta, units, order), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("kind", "order", "weights", "effects"),
    [
        *product(["oprobit", "mnlogit", "negbin", "tobit"], [3], [None], ["id"]),
        *product(["mnlogit", "tobit"], [2], ["unit"], ["id + year"]),
        *product(["ologit", "mnlogit"], ["full"], ["row"], ["id"]),
        ("ologit", "full", None, "id + year"),
        ("ologit", 2, "row", "id"),
        ("tobit", 0, None, "id"),
    ],
)
def test_derivatives_follow_the_first_step(kind, order, weights, effects):
    data = outcome_panel(kind, 60, 3, categories=4 - (kind == "mnlogit"))
    data = data.assign(unit=1 + data.id % 3, row=np.exp(data.x / 3))
    fit = model_of(kind, data, f"y ~ x + d | {effects}", order=order, weights=weights).fit()._fit
    (fold, theta), spec = fit.estimate.folds[0], fit.spec
    # The slope of the smaller factors' correction is of a lower order, and is left out.
    fold.step.correction = None
    theta, method = theta + 0.03, "eydx" if order == 3 else "dydx"
    slope = oracle.jacobian(fold.equation.moment, theta, 1e-4)
    assert_allclose(fold.equation.linearize(theta).jacobian, slope, atol=2e-5, rtol=1e-6)
    targets = [*spec.completed(spec.partial_effects(method, True, {}).targets).values()][-2:]

    def totals(theta):
        return fold.totals(targets, 2 if order == "full" else order, theta, spec.sample.row_weights)

    direction = np.cos(np.arange(len(theta)))
    moved = oracle.jacobian(
        lambda s: totals(theta + s * direction).contributions.sum(axis=0), np.zeros(1), 1e-4
    )
    assert_allclose(totals(theta).jacobian @ direction, moved[:, 0], atol=2e-5, rtol=1e-6)


def with_dummies(data, first=0):
    dummies = [pd.get_dummies(data.id).iloc[:, first:], pd.get_dummies(data.year).iloc[:, 1:]]
    return np.hstack([data[["x", "d"]], *dummies]).astype(float)


@pytest.mark.parametrize("kind", CLASSES)
def test_order_zero_is_the_mle_with_dummies(kind):
    data = outcome_panel(kind, 30 if kind in ("mnlogit", "negbin") else 10, 6, 3)
    kept = data.groupby("id").y.transform("nunique") >= (3 if kind == "mnlogit" else 2)
    data = data[kept]
    ours = model_of(kind, data, "y ~ x + d | id + year", order=0).fit(cov_type="nonrobust")
    exog, quiet = with_dummies(data), {"method": "newton", "disp": 0, "maxiter": 200}
    if kind == "mnlogit":
        theirs = sm.MNLogit(data.y.to_numpy(), exog).fit(**quiet)
        assert_allclose(ours.bse, theirs.bse[:2], rtol=1e-6)
        assert_allclose(ours.predict(), theirs.predict(), atol=1e-7)
        expected = theirs.params[:2]
    elif kind == "negbin":
        family = sm.families.NegativeBinomial(alpha=ours.params["alpha"])
        start = np.r_[sm.GLM(data.y.to_numpy(), exog, family).fit().params, 1.1 * family.alpha]
        expected = (
            sm.NegativeBinomial(data.y.to_numpy(), exog).fit(start, **quiet).params[[0, 1, -1]]
        )
    elif kind == "tobit":

        def loss(values):
            unit = {"x": 0 * data.y, "d": exog @ values[:-1]}
            theta = np.array([0, 1, np.exp(values[-1])])
            return -Definition(kind).log_density(data.y.to_numpy(), theta, np.zeros(1), unit)

        found = optimize.minimize(loss, np.zeros(exog.shape[1] + 1), jac="cs", tol=1e-9).x
        expected = [*found[:2], np.exp(found[-1])]
    else:
        model = OrderedModel(data.y.to_numpy(), with_dummies(data, 1), distr=kind[1:])
        found = model.fit(**quiet).params
        expected = [*found[:2], np.exp(found[-1])]
    assert_allclose(ours.params, expected, atol=2e-6)


def test_the_multinomial_mle_allows_categories_that_a_unit_never_chooses():
    data = outcome_panel("mnlogit", 30, 4, 1, categories=4)
    ours = model_of("mnlogit", data, order=0).fit()
    exog = np.hstack([data[["x", "d"]], pd.get_dummies(data.id)]).astype(float)
    allowed, chosen = pd.crosstab(data.id, data.y).to_numpy()[data.id] > 0, np.eye(4)[data.y]

    def probabilities(values):
        index = np.c_[np.zeros(len(data)), exog @ values.reshape(-1, 3)]
        return special.softmax(np.where(allowed, index, -np.inf), axis=1)

    def loss(values):
        shares = probabilities(values)
        return -np.log(shares[chosen > 0]).sum(), (exog.T @ (shares - chosen)[:, 1:]).ravel()

    found = optimize.minimize(loss, np.zeros(3 * exog.shape[1]), jac=True, tol=1e-10).x
    assert_allclose(ours.params, found.reshape(-1, 3)[:2], atol=1e-5)
    assert_allclose(ours.predict(data), probabilities(found), atol=1e-5)
    assert (np.isfinite(ours.fixed_effects) == (allowed[::4, 1:] & allowed[::4, :1])).all(axis=None)
    assert_allclose(
        model_of("mnlogit", data, order=1).fit().get_margeff().margeff,
        ours.get_margeff().margeff,
        atol=1e-7,
    )


@pytest.mark.parametrize(
    ("kind", "order", "options"),
    [
        *product(["oprobit", "mnlogit"], [0, 4], [{}]),
        *product(["ologit"], [None, 4, "full"], [{}]),
        *product(["oprobit", "mnlogit"], [1, 2], [{"weights": "w"}]),
        *product(["ologit", "mnlogit"], ["full"], [{"weights": "w"}]),
        ("oprobit", 2, {"offset": "w"}),
    ],
)
def test_two_categories_give_the_binary_classes(kind, order, options):
    data = outcome_panel(kind, 120, categories=2).iloc[7:].assign(w=lambda d: np.exp(d.x / 3))
    data = data[(data.id % 5 > 0) | (data.year > 0)]
    binary = OrthoProbit if kind == "oprobit" else OrthoLogit
    theirs = binary.from_formula("y ~ x + d | id", data, order=order, **options).fit()
    ours = model_of(kind, data, order=order, **options).fit()
    assert ours.nobs == theirs.nobs
    assert_allclose(flat(ours.params), theirs.params, atol=1e-7)
    assert_allclose(flat(ours.bse), theirs.bse, atol=1e-7)
    assert_allclose(ours.predict()[1], theirs.predict(), atol=1e-6)
    if not (order == 1 and options):
        effects, expected = ours.get_margeff(), theirs.get_margeff()
        assert_allclose(effects.margeff, np.r_[-expected.margeff, expected.margeff], atol=1e-7)
        assert_allclose(effects.margeff_se[2:], expected.margeff_se, atol=1e-7)


@pytest.mark.parametrize("lower", [None, -40])
@pytest.mark.parametrize("order", [0, 2, 3])
def test_a_tobit_without_censoring_is_least_squares(order, lower):
    data = outcome_panel("tobit").assign(y=lambda d: d.y + np.cos(d.index))
    ours = OrthoTobit.from_formula("y ~ x + d | id", data, order=order, lower=lower).fit()
    theirs = OrthoOLS.from_formula("y ~ x + d | id", data, order=order).fit()
    assert_allclose(ours.params, theirs.params, atol=1e-8)
    assert_allclose(ours.bse, theirs.bse, atol=1e-7)
    assert_allclose(ours.get_margeff().margeff, theirs.params[:2], atol=1e-8)


def test_a_tobit_written_with_mass_points_is_the_class():
    data = outcome_panel("tobit", 25, 3)
    z = "(y - a - b * x - c * d) / sqrt(v)"
    inside = f"-(({z})**2 + log(2 * np.pi * v)) / 2"
    text = f"where(y == 0, log_ndtr({z}), where(y == {UPPER}, log_ndtr(-{z}), {inside}))"
    written = OrthoModel.from_formula(
        f"y ~ {text} | id",
        data,
        effects="a",
        start={"b": 0.5, "c": 0, "v": 1},
        outcome="continuous",
        mass_points=[0, UPPER],
        location="a + b * x + c * d",
        scale="sqrt(v)",
    )
    effects = data.groupby("id").y.mean()
    ours, theirs = (m.fit(first_step=effects) for m in (written, model_of("tobit", data, order=2)))
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert_allclose(ours.bse, theirs.bse, atol=1e-6)


def test_counts_without_overdispersion_give_the_poisson():
    data = outcome_panel("negbin")
    data["y"] = np.random.default_rng(0).binomial(6, special.expit(data.x / 2))
    with pytest.warns(UserWarning, match="no overdispersion"):
        ours = model_of("negbin", data).fit()
    assert ours.params["alpha"] == 0
    assert_allclose(ours.params[:2], OrthoPoisson.from_formula("y ~ x + d | id", data).fit().params)


@pytest.mark.parametrize("alpha", [0.0, 1e-5, 0.0199, 0.0201, 0.7, 6.0])
@pytest.mark.parametrize("mean", [0.05, 4.0, 300.0])
def test_alphas_score_has_mean_zero_and_the_stated_information(alpha, mean):
    law, counts = NegativeBinomial(mean), np.arange(200 + 60 * mean * (1 + alpha))[:, None]
    index, extras = np.full((1, *counts.shape), np.log(mean)), np.array([alpha])
    mass = special.softmax(law.loglike(counts, index, extras) - special.gammaln(counts + 1))
    score = law.terms(counts, index, extras, 1).score[1]
    variance = (mass * score**2).sum()
    assert abs((mass * score).sum()) < 1e-7 * np.sqrt(variance)
    assert law.extra_information(index[:, :1], extras, 1.0) == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize("kind", ["ologit", "mnlogit"])
def test_full_moments_have_mean_zero_at_any_effects(kind):
    patterns = np.array(list(product(range(4), repeat=3)))
    one = {"x": np.array([0.3, -1.0, 0.8]), "d": np.array([0, 1, 1]), "w": np.array([1, 2, 4.0])}
    data = pd.DataFrame({name: np.tile(v, len(patterns)) for name, v in one.items()})
    data = data.assign(y=patterns.ravel(), id=data.index // 3)
    size = 3 if kind == "mnlogit" else 1
    theta = np.array([0.5, -0.3, 0.7, 1.9, -0.4, 0.2][: 2 * size + 2])
    for weights in (None, "w"):
        fold = (
            model_of(kind, data, order="full", weights=weights)._spec.problem(False).fold("shrink")
        )
        scores = fold.equation.linearize(theta).scores
        for effects in np.random.default_rng(0).normal(0, 2, (3, size)):
            mass = np.exp(Definition(kind).log_density(patterns, theta, effects, one))
            assert_allclose(mass @ scores, 0, atol=1e-12)


def test_the_ordered_logits_full_coefficients_sum_the_dichotomies():
    data = outcome_panel("ologit", 60, 20, categories=11)
    copies = pd.concat([data.assign(y=data.y > j, copy=10 * data.id + j) for j in range(10)])
    theirs = OrthoLogit.from_formula("y ~ x + d | copy", copies, order="full").fit(cluster="id")
    ours = model_of("ologit", data, order="full").fit()
    assert_allclose(ours.params[:2], theirs.params, atol=1e-8)
    assert_allclose(ours.bse[:2], theirs.bse, rtol=1e-6)
    assert np.abs((ours.params[2:] - np.linspace(0, 1.5, 10)[1:]) / ours.bse[2:]).max() < 3


def test_the_multinomials_full_maximises_chamberlains_likelihood():
    data = outcome_panel("mnlogit", 50, 4, categories=4)
    x, y = data[["x", "d"]].to_numpy().reshape(50, 4, 2), data.y.to_numpy().reshape(50, 4)

    def loglike(theta):
        beta = np.vstack([np.zeros(2), theta.reshape(3, 2)])
        totals = [(x * beta[y[:, order]]).sum(axis=(1, 2)) for order in permutations(range(4))]
        return (totals[0] - special.logsumexp(totals, axis=0)).sum()

    ours = model_of("mnlogit", data, order="full").fit(cov_type="nonrobust")
    theta = flat(ours.params)
    hessian = oracle.jacobian(lambda t: oracle.jacobian(loglike, t), theta)
    assert_allclose(oracle.jacobian(loglike, theta), 0, atol=1e-7)
    assert_allclose(ours.cov_params(), np.linalg.inv(-hessian), atol=1e-6)
    assert_allclose(model_of("mnlogit", data, order=4).fit().params, ours.params, atol=1e-7)
