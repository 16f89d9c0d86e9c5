"""Row-weighted variances and covariances of crossed effects, debiased to order 2."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.components.frame import component_frame, pair_names, pairs_of, rows_are_independent
from orthofe.crossed.algebra.by_factor import Cells, Errors
from orthofe.crossed.algebra.index_projection import SecondOrderIndex
from orthofe.crossed.data import check_order
from orthofe.crossed.effects import CrossedStep, DesignEffects
from orthofe.crossed.factor_totals import check_separable, effect_errors
from orthofe.crossed.nls.effects import NLSStep
from orthofe.engine.differences import differentiate
from orthofe.engine.threads import one_blas_thread
from orthofe.errors import OrthoError
from orthofe.factors.effects import FactorEffects


@one_blas_thread
def crossed_components(fit: Any, order: Any) -> pd.DataFrame:
    """Debias the variances and covariances of a nonlinear model's sets of effects to order 2."""
    if order not in (None, 2):
        raise OrthoError(
            "With crossed effects, this model's variance components have order 2, and the column "
            f"'plugin' is order 0; got order={order!r}."
        )
    folds, structure = fit.estimate.folds, fit.problem.structure
    if isinstance(structure, FactorEffects) and (exact := structure.exact) is not None:
        # The separate effects need the crossed projection, at the same coefficients.
        folds, structure = [(exact, folds[0][1][: structure.k])], exact.problem.structure
    if not (fit.problem.additive and isinstance(structure, DesignEffects)):
        raise OrthoError(_why_not(fit))
    found = [debiased_components(fold.step, theta, fold.equation.metric) for fold, theta in folds]
    plugin, estimate, variance, jacobian = (np.mean(part, axis=0) for part in zip(*found))
    # The folds of one split use different rows; repeated splits use the same ones again.
    variance = variance / len(fit.estimate.solutions[0].folds)
    size = jacobian.shape[1]
    variance = variance + np.diag(jacobian @ fit.covariance().matrix[:size, :size] @ jacobian.T)
    cautions = []
    if not fit.estimate.converged:
        cautions.append("The fit did not converge, so these components should not be used.")
    if isinstance(folds[0][0].step, CrossedStep) and fit.options.first_step == "mle":
        cautions.append(
            "Expanded at the MLE of the effects, these components are reliable only with many "
            'rows for each level. Fit with first_step="shrink".'
        )
    notes = [
        "Moments are weighted by rows. The plug-in uses the first step's effects.",
        "Standard errors hold the effects fixed, and rest on the model's distribution.",
    ]
    ids = [one.ids.name for one in fit.spec.effect_sets]
    names = ids if len(set(ids)) == len(ids) else [one.name for one in fit.spec.effect_sets]
    nobs = int(np.any([fold.step.regular for fold, _ in folds], axis=0).sum())
    table, cautions = [plugin, estimate, np.sqrt(variance)], cautions + rows_are_independent(fit)
    return component_frame(pair_names(names), table, notes, cautions, order=2, nobs=nobs)


def _why_not(fit: Any) -> str:
    """Say what keeps a fit from the projection on all its effects."""
    spec = fit.spec
    needs = "With crossed effects, variance components need the projection on all of them, which"
    if spec.likelihood not in ("index", "nls"):
        return (
            f"{needs} exists only for a static model with one index and no further parameter. For "
            "the variance of the unit's effects, write the other factors as C(name)."
        )
    if spec.sample.weights is not None:
        return f"{needs} takes no weights. Fit the model without them."
    return f"{needs} has orders up to 2. Fit the model again with order=2."


def debiased_components(step: Any, theta: Array, metric: Array) -> tuple[Array, ...]:
    """Return the plug-ins, the estimates, their variances at a known theta, and their Jacobian.

    The variances are model-based and given the effects. The estimates are uncorrelated with
    theta's, whose noise enters through the Jacobian.
    """
    expand = partial(_index_errors if isinstance(step, CrossedStep) else _nls_errors, step)
    effects, errors = expand(theta)
    cells = Cells(step.own.design)
    pairs = pairs_of(len(cells.local))
    shares = cells.shares()
    where = tuple(zip(*pairs))

    def covariance(first: Array, second: Array) -> Array:
        left, right = (cells.gather(v) - (shares @ v)[:, None] for v in (first, second))
        return left @ right.T / cells.design.n_rows

    def estimate(effects: Array, errors: Errors) -> Array:
        linear = covariance(effects, errors.shift)
        of_means = shares @ np.transpose([errors.apply(cells, share) for share in shares])
        quadratic = errors.square(cells).mean(axis=-1) - of_means
        return (covariance(effects, effects) + linear + linear.T + quadratic)[where]

    variance = [_variance(cells, errors, effects + errors.shift, shares, *pair) for pair in pairs]
    jacobian = np.zeros((len(pairs), 0))
    if len(theta):
        jacobian = differentiate(lambda move: estimate(*expand(theta + move)), metric)
    return (
        covariance(effects, effects)[where],
        estimate(effects, errors),
        np.array(variance),
        jacobian,
    )


def _variance(cells: Cells, errors: Errors, effects: Array, shares: Array, i: int, j: int) -> float:
    """Estimate the variance of a quadratic form A in unbiased effects of covariance V.

    It is 4 a'AVAa + 2 tr(AVAV), and the first term at estimated effects is 4 tr(AVAV) too large.
    """
    size, n = len(shares), cells.design.n_rows
    pattern = np.zeros((size, size, n))
    pattern[i, j] += 0.5 / n
    pattern[j, i] += 0.5 / n
    form, first, second = cells.gram(pattern), shares[i], shares[j]
    uncentred = cells.multiply(form, effects)
    gradient = 2 * uncentred - first * (second @ effects) - second * (first @ effects)
    left, right, solved = (cells.solve(errors.inverse, v) for v in (first, second, gradient))
    trace = (
        (pattern * cells.entries(errors.inverse.sandwich(form))).sum()
        - 2 * left @ cells.multiply(form, right)
        + ((first @ right) ** 2 + (first @ left) * (second @ right)) / 2
    )
    return float(max(gradient @ solved - 4 * trace, 0.0) + 2 * trace)


def _index_errors(step: CrossedStep, theta: Array) -> tuple[Array, Errors]:
    own = step.own
    if step.signs.any():
        raise OrthoError(
            "Variance components need every effect, but the MLE of an effect is infinite where "
            'the outcome never varies. Fit with first_step="shrink".'
        )
    check_separable(own.design, "Variance components of this model")
    check_order(2, own.design, own.weighted)
    index = step.select(step.reference.index(theta[: own.exog.shape[1]]))
    rows = SecondOrderIndex(own.family_at(theta), own.endog, index, own.design)
    return step.finite_effects(theta), effect_errors(rows)


def _nls_errors(step: NLSStep, theta: Array) -> tuple[Array, Errors]:
    step.own.check_order(2)
    effects, _, projection = step.expanded(theta)
    if projection.undetermined:
        raise OrthoError(
            "The variances of the effects are not identified, as happens when the groups fall "
            "into disconnected sets. Fit the largest connected set alone."
        )
    return effects, projection.second_order[0]
