"""Blocks of models whose mean is a function of x'theta + offset + z'effects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from orthofe.arrays import Array, apply_stacked, invert_stacked, whitener
from orthofe.engine import debiasing
from orthofe.families import Family, Rows
from orthofe.panel.blocks import Block, Curvature
from orthofe.panel.holding import gathered
from orthofe.panel.likelihoods import straight
from orthofe.panel.likelihoods.degeneracy import distinct_functions
from orthofe.panel.regressors import (
    Regressors,
    effects_fit,
    gather,
    spread_over_rows,
    times_loadings,
)
from orthofe.series import Series, monomials

_COMPLEX_STEP = 1e-30
_LONGEST_STEP = 4.0


class IndexBlock(Block):
    """A block of an index model. ``loadings`` is None where the one effect is an intercept."""

    by_unit = (*Block.by_unit, "offset", "loadings", "spread")
    panel: Any
    # Whether `within_gram` costs nothing.
    knows_gram = False

    def __init__(self, panel: Any, units: Array, rows: Array) -> None:
        super().__init__(panel, units, rows)
        self.row_family: Family = panel.family.take(rows)
        self.offset = None
        if panel.offset is not None:
            self.offset = panel.offset[rows] - panel.offset_level[units]
        self.loadings: Any = None
        self.spread = np.ones((1, 1, len(units)))
        if panel.whitened is not None:
            self.loadings = panel.whitened.T[:, rows]
            self.spread = np.einsum("itn,jtn->ijn", self.loadings, self.loadings) / len(rows)

    @gathered
    def regressors(self) -> Regressors:
        """The regressors, less the units' levels."""
        panel = self.panel
        levels = panel.levels[:, self.places]
        return panel.layout.take(self.read, levels, self.loadings, panel.constant)

    @property
    def exog(self) -> Array:
        """The regressors as a (k, rows, units) array, which is built anew if any have codes."""
        return self.regressors.array()

    def select(self, which: Any) -> Any:
        part = super().select(which)
        part.regressors = self.regressors.select(which)
        part.row_family = self.row_family.take((..., which))
        return part

    def family(self, theta: Array) -> Family:
        """Return the likelihood at these parameters."""
        return self.row_family

    def linear(self, theta: Array) -> Array:
        """Return the index without the effects."""
        index = self.regressors.times(theta)
        return index if self.offset is None else index + self.offset

    def spread_over_rows(self, effects: Array) -> Array:
        """Return z'effects, with a row axis before the last, for any (p, ..., units) array."""
        return spread_over_rows(self.loadings, effects)

    def gather(self, values: Array) -> Array:
        """Return Z'values, as (p, ..., units), for any (..., rows, units) array."""
        return gather(self.loadings, values)

    def within(self, values: Array) -> Array:
        """Take the least-squares fit on the loadings out of a (..., rows, units) array."""
        inverse = invert_stacked(self.spread * len(self.rows))
        return values - self.spread_over_rows(apply_stacked(inverse, self.gather(values)))

    def net_regressors(self, weights: Array | None = None) -> Regressors:
        """Return the regressors less their fit on the loadings, under any weights of the rows."""
        if weights is None and self.loadings is None and self.panel.is_centred_on(self):
            return self.regressors
        return self.regressors.net(np.ones(self.rows.shape) if weights is None else weights)

    def within_gram(self) -> Array:
        """Return the regressors' cross-product net of the effects, with the units' weights."""
        weights = np.broadcast_to(self.weights, self.rows.shape) if self.panel.weighted else None
        return self.net_regressors().gram(weights)

    def effects_fit(self, scores: Array, information: Array) -> Array:
        """Return the change in the index from a row-weighted scoring step in the effects."""
        return effects_fit(self.loadings, self.row_weights * scores, self.row_weights * information)

    def instrumented(self, scores: Array, information: Array) -> Array:
        """Weigh rows' scores so that, in X' times them, X is net of the effects' weighted fit."""
        if self.row_weights is None:
            return scores
        return self.row_weights * (scores - information * self.effects_fit(scores, information))

    def index(self, theta: Array, effects: Array) -> Array:
        """Return each row's index."""
        return self.linear(theta) + self.spread_over_rows(effects)

    def mean(self, theta: Array, effects: Array) -> Array:
        return self.family(theta).mean(self.index(theta, effects))

    def loglike(self, theta: Array, effects: Array) -> Array:
        terms = self.family(theta).loglike(self.endog, self.index(theta, effects))
        return self.weigh(terms).sum(axis=0)

    def effects_curvature(self, first: Array, second: Array) -> Curvature:
        """Sum rows' derivatives in the index into derivatives in the effects."""
        return Curvature(self.gather(first), self.gather(times_loadings(self.loadings, second)))

    def row_curvature(
        self, theta: Array, effects: Array, observed: bool = False
    ) -> tuple[Array, Array]:
        """Return the rows' scores in the index, and their observed or expected information."""
        family, index = self.family(theta), self.index(theta, effects)
        if observed or family.canonical:
            first, second = family.curvature(self.endog, index)
        else:
            rows = family.rows(self.endog, index, 1)
            first, second = rows.score, rows.information
        return self.weigh(first), self.weigh(second)

    def curvature(self, theta: Array, effects: Array) -> Curvature:
        return self.effects_curvature(*self.row_curvature(theta, effects, observed=True))

    def _with_cross(self, theta: Array, joint: Curvature, observed: bool) -> Curvature:
        """Complete ``cross`` for any parameters that are not coefficients."""
        return joint

    def cross_curvature(self, theta: Array, effects: Array, observed: bool = True) -> Curvature:
        first, second = self.row_curvature(theta, effects, observed)
        joint = self.effects_curvature(first, second)
        joint.cross = self.regressors.by_unit(times_loadings(self.loadings, second))
        return self._with_cross(theta, joint, observed)

    def joint_curvature(self, theta: Array, effects: Array, observed: bool) -> Curvature:
        first, second = self.row_curvature(theta, effects, observed)
        joint, regressors = self.effects_curvature(first, second), self.regressors
        if self.panel.weighted:
            joint.cross = regressors.by_unit(times_loadings(self.loadings, second))
            joint.theta_information = regressors.gram(second * self.weights)
            first = first * self.weights
        else:
            joint.cross, joint.theta_information = regressors.sums_and_gram(second)
        joint.theta_score = regressors.total(first)
        return self._with_cross(theta, joint, observed)

    def row_scores(self, theta: Array, effects: Array) -> Array:
        score = self.row_curvature(theta, effects, observed=True)[0]
        return np.concatenate([times_loadings(self.loadings, score), self.exog * score])

    def ruler(self, theta: Array, effects: Array, information: Array | None = None) -> Array:
        return self.spread

    def shorten(self, step: Array, size: Array) -> Array:
        return step * (_LONGEST_STEP / np.maximum(size, _LONGEST_STEP))

    def starting_effects(self, theta: Array) -> Array:
        level = np.zeros(len(self.units))
        if self.panel.family.multiplicative:
            linear, total = self.linear(theta), self.endog.sum(axis=0)
            top = linear.max(axis=0)
            total = np.where(total > 0, total, self.panel.smallest_total / 2)
            level = np.log(total / np.exp(linear - top).sum(axis=0)) - top
        return self.panel.constant[:, None] * level

    def total_effect(self, effects: Sequence[Series]) -> Series:
        if self.panel.loadings is None:
            return effects[0]
        terms = (effect * z[self.rows] for effect, z in zip(effects, self.panel.loadings.T))
        return reduce(np.add, terms)

    def gram(self, rows: Rows, order: int) -> Array:
        """Return the Gram matrix of each unit's basis."""
        shift, _, log_kernel = self._terms(self.row_family, rows, whitener(self.spread), order)
        return debiasing.gram_matrix(log_kernel, shift.basis)

    def _terms(
        self,
        family: Family,
        rows: Rows,
        frame: Array,
        order: int,
        total: debiasing.RowSum = debiasing.sum_rows,
    ) -> tuple[Series, Series, Array]:
        """Return the rows' relative mean shift, the log likelihood ratio and the log kernel."""
        if self._is_straightened(order):
            rows = straight.straighten(rows, order)
        moves = [1.0] if self.loadings is None else list(self.spread_over_rows(frame))
        shift = Series(monomials(len(frame), order), [None, *moves]).compose([None, *rows.slopes])
        return shift, *debiasing.log_ratio_and_kernel(
            shift,
            family.ratio_weights(self.endog, rows.residual, rows.variance, order),
            family.kernel_weights(rows.variance, order),
            total,
        )

    def _is_straightened(self, order: int) -> bool:
        natural = self.panel.family.conditioning is not None and self.loadings is None
        return natural and order >= straight.LOWEST_ORDER

    def _in_frame(self, rows: Rows, errors: Array) -> Array:
        return straight.in_shift(rows, errors) if self._is_straightened(len(errors)) else errors

    def _solve(self, log_ratio: Series, gram: Array, order: int) -> Array:
        keep = distinct_functions(self, order) if self.panel.family.binary else None
        gram = debiasing.steadied(gram, self.panel.family.gram_ridge)
        return debiasing.error_powers(log_ratio, gram, keep)

    def _project(self, theta: Array, rows: Rows, frame: Array, order: int) -> tuple[Series, Array]:
        shift, log_ratio, log_kernel = self._terms(self.family(theta), rows, frame, order)
        return shift, self._solve(log_ratio, debiasing.gram_matrix(log_kernel, shift.basis), order)

    def errors(self, theta: Array, effects: Array, frame: Array, order: int) -> Array:
        rows = self.family(theta).rows(self.endog, self.index(theta, effects), order)
        return self._in_frame(rows, self._project(theta, rows, frame, order)[1])

    def residuals(self, theta: Array, effects: Array, order: int) -> Array:
        """Return the rows' projected scores in the index, whose product with X is the moment."""
        rows = self.family(theta).rows(self.endog, self.index(theta, effects), order)
        if not order:
            return rows.score if self.row_weights is None else rows.score * self.row_weights
        scores = _row_scores(rows, *self._project(theta, rows, whitener(self.spread), order))
        return scores if self.row_weights is None else self.instrumented(scores, rows.information)

    def score(self, theta: Array, effects: Array, order: int) -> Array:
        return self.regressors.by_unit(self.residuals(theta, effects, order))

    def score_by_rows(self, theta: Array, effects: Array, order: int) -> tuple[Array, Array]:
        residuals = self.residuals(theta, effects, order)
        return self.regressors.by_unit(residuals), residuals

    def moment(self, theta: Array, effects: Array, order: int) -> Array:
        residuals = self.residuals(theta, effects, order)
        return self.regressors.total(residuals * self.weights if self.panel.weighted else residuals)

    def _stepped_rows(self, theta: Array, effects: Array, order: int) -> Rows:
        """Evaluate the rows with every index stepped by an imaginary amount.

        A row's terms depend on its own index alone, so one pass serves any number of regressors.
        """
        real = self.family(theta).rows(self.endog, self.index(theta, effects), order + 2)
        rows = Rows(
            _complex(real.residual, -real.variance * real.slopes[0]),
            _complex(real.variance, real.variance * real.log_variance_slope),
            [_stepped(real, j) for j in range(1, max(order, 1) + 1)],
            real.log_variance_slope,
        )
        if self._is_straightened(order) and self.panel.family.binary:
            tilt = _complex(real.log_variance_slope, -2 * real.variance / self.row_family.trials)
            rows = replace(rows, log_variance_slope=tilt)
        return rows

    def _differentiate(
        self,
        theta: Array,
        rows: Rows,
        moves: Regressors,
        frame: Array,
        order: int,
        weights: Array | None = None,
    ) -> tuple[Series, Array, Array]:
        """Return the rows' shift, the errors' powers, and their (functions, k, units) slopes.

        The errors depend on the rows through a few sums for each unit. The algebra from the sums
        to the errors is repeated for each sum, or for each parameter if those are fewer.
        """
        shift, ratio, kernel = self._terms(self.family(theta), rows, frame, order, lambda x: x)
        size, k = len(kernel), len(theta)
        upper, places = _triangle(size)
        terms = [np.broadcast_to(ratio.coefficient(j + 1), self.rows.shape) for j in range(size)]
        terms += [kernel[pair] for pair in upper]
        if weights is not None:
            terms = [term * weights for term in terms]
        rates = np.array([term.imag for term in terms])
        if by_sum := k > len(terms):
            steps = np.abs(rates).sum(axis=1)
            seeds = np.eye(len(terms))[..., None] * steps
        else:
            # Without parameters, one slot still has to carry the real part.
            seeds = moves.by_unit(rates) if k else np.zeros((len(terms), 1, len(self.units)))
        sums = np.empty(seeds.shape, complex)
        sums.real, sums.imag = np.array([term.real.sum(axis=0) for term in terms])[:, None], seeds
        gram = debiasing.gram_matrix(sums[places], shift.basis)
        errors = self._solve(Series(shift.basis, [None, *sums[:size]]), gram, order)
        slopes = errors.imag / _COMPLEX_STEP
        if by_sum:
            rates /= np.where(steps > 0, steps, 1.0)[:, None]
            slopes = moves.by_unit(np.einsum("jmn,mtn->jtn", slopes, rates))
        return shift, errors[:, 0].real, slopes[:, :k]

    def errors_derivative(
        self, theta: Array, effects: Array, tangent: Array, frame: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        rows, moves = self._stepped_rows(theta, effects, order), self.regressors.plus(tangent)
        at = theta, rows, moves, frame
        errors, slopes = (self._in_frame(rows, v) for v in self._differentiate(*at, order)[1:])
        exact = order == 1 or self.panel.profiled or self.panel.family.linear
        if exact and self.likelihood_weights is not None:
            # Both first-order errors have one mean, and the weighted one gives the MLE's averages.
            for sign, weights in ((1, self.likelihood_weights), (-1, None)):
                _, first, slope = self._differentiate(*at, 1, weights)
                errors[: len(first)] += sign * first
                slopes[: len(first)] += sign * slope
        return errors, slopes

    def score_derivative(
        self, theta: Array, effects: Array, tangent: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        """Differentiate X'r: r has a diagonal slope in the index, and one of low rank by unit."""
        rows, moves = self._stepped_rows(theta, effects, order), self.regressors.plus(tangent)
        left, own, by_row, low_rank = self.regressors, self.row_weights, rows.score, []
        if order:
            frame = whitener(self.spread)
            shift, errors, slopes = self._differentiate(theta, rows, moves, frame, order)
            by_row = _row_scores(rows, shift, errors)
            mean_slope = np.real(rows.variance) * np.real(rows.slopes[0])
            if own is not None:
                information, mean_slope = rows.information, mean_slope * own
                left = left.net(own * information.real)
                by_row = by_row - information * self.effects_fit(by_row.real, information.real)
            terms = zip(shift.terms[1:], slopes)
            low_rank = [
                (left.by_unit(mean_slope * np.real(t)), s) for t, s in terms if t is not None
            ]
        by_row = by_row if own is None else by_row * own
        diagonal, jacobians = by_row.imag / _COMPLEX_STEP, []
        for weights in self.weight_powers():
            through_errors = sum((loading * weights) @ slope.T for loading, slope in low_rank)
            jacobians.append(left.cross(moves, diagonal * weights) - through_errors)
        return self.regressors.by_unit(by_row.real.copy()), np.stack(jacobians)


@cache
def _triangle(size: int) -> tuple[list[tuple[int, int]], Array]:
    """List a symmetric matrix's distinct entries, and place them after a vector of its size."""
    pairs, places = list(combinations_with_replacement(range(size), 2)), np.empty((size, size), int)
    for place, (i, j) in enumerate(pairs, size):
        places[i, j] = places[j, i] = place
    return pairs, places


def _complex(value: Array, slope: Any) -> Array:
    stepped = np.empty(value.shape, complex)
    stepped.real = value
    np.multiply(slope, _COMPLEX_STEP, out=stepped.imag)
    return stepped


def _stepped(rows: Rows, j: int) -> Any:
    if np.ndim(rows.slopes[j - 1]) == 0:
        return rows.slopes[j - 1]
    return _complex(rows.slopes[j - 1], rows.slope_derivative(j))


def _row_scores(rows: Rows, shift: Series, errors: Array) -> Array:
    """Return (y - D[mean]) times the mean's slope over the variance."""
    residual = rows.residual - rows.variance * debiasing.correction(shift, errors)
    return Rows(residual, None, rows.slopes, None).score
