"""Blocks of a law with p linear indices and m extra parameters.

A row depends on theta through those p + m numbers alone. Rows are differentiated in them, and the
regressors enter only through products, so a further coefficient costs no pass over the law.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import comb
from typing import Any

import numpy as np

from orthofe.arrays import Array, apply_stacked, invert_stacked, runs
from orthofe.engine import debiasing
from orthofe.engine.debiasing import error_slopes
from orthofe.engine.differences import differentiate
from orthofe.families.laws import Terms
from orthofe.panel.blocks import Block, Curvature
from orthofe.panel.holding import gathered
from orthofe.panel.likelihoods.degeneracy import row_classes
from orthofe.panel.regressors import Regressors
from orthofe.series import Series, monomials

_PIECE_ENTRIES = 1_500_000


@dataclass(frozen=True)
class _Projection:
    """A block's rows at an index, and each unit's solution c of G c = W."""

    terms: Terms
    log_ratio: Series
    gram: Array
    keep: Array | None
    errors: Array

    def residuals(self, terms: Terms) -> Array:
        """Return the rows' scores less their debiased means, at this c."""
        return terms.score - np.einsum("vbtn,bn->vtn", terms.drift, self.errors)


class LawBlock(Block):
    """Units of a `LawPanel`. An effect is a unit's mean index, or what is added to X theta."""

    by_unit = (*Block.by_unit, "offset")
    panel: Any

    def __init__(self, panel: Any, units: Array, rows: Array) -> None:
        super().__init__(panel, units, rows)
        self.offset = None
        if panel.offset is not None:
            self.offset = panel.offset[..., rows] - panel.offset_level[units]

    @gathered
    def law(self) -> Any:
        """The law of the block's rows."""
        return self.panel.law.take(self.rows)

    @gathered
    def regressors(self) -> Regressors:
        """The regressors, less the units' levels."""
        return self.panel.layout.take(self.read, self.panel.levels[:, self.units], None, np.ones(1))

    def select(self, which: Any) -> Any:
        part = super().select(which)
        part.regressors, part.law = self.regressors.select(which), self.panel.law.take(part.rows)
        return part

    def _cut(self, entries: int) -> Iterator[tuple[Any, slice]]:
        """Cut the block so that an array with this many entries for each unit stays small."""
        for which in runs(len(self.units), max(1, _PIECE_ENTRIES // entries)):
            yield self.select(which), which

    def pieces(self, order: int) -> Iterator[Any]:
        # These hold the series of every category, which are slow on few rows.
        size = comb(self.panel.n_effects + order, order) * max(self.panel.n_outcomes, 1)
        return (part for part, _ in self._cut(size * len(self.rows) // 5 + 1))

    def _parts(self, order: int) -> Iterator[tuple[Any, slice]]:
        """Cut a piece further, to hold a Gram matrix for each direction of a derivative."""
        panel = self.panel
        directions = panel.n_effects + len(self.law.extra_names)
        size = comb(panel.n_effects + order, order) ** 2 + directions
        return self._cut(size * max(len(self.rows) * directions, len(panel.starting_theta)))

    @property
    def exog(self) -> Array:
        """The (columns, rows, units) regressors."""
        return self.regressors.array()

    def linear(self, theta: Array) -> Array:
        """Return the (p, rows, units) indices without the effects."""
        index = np.stack([self.regressors.times(theta[slots]) for slots in self.panel.slots])
        return index if self.offset is None else index + self.offset

    def at(self, theta: Array, effects: Array) -> tuple[Array, Array, Array]:
        """Return the law's arguments: the outcomes, the indices and the extra parameters."""
        return self.endog, self.linear(theta) + effects[:, None], theta[self.panel.extras]

    def in_theta(self, values: Array) -> Array:
        """Chain (p + m, ..., rows, units) derivatives through X, to each unit's (..., k, units)."""
        panel = self.panel
        total = np.empty((*values.shape[1:-2], len(panel.starting_theta), len(self.units)))
        for slots, own in zip(panel.slots, values):
            total[..., slots, :] = self.regressors.by_unit(own)
        total[..., panel.extras, :] = np.moveaxis(values[panel.n_effects :].sum(axis=-2), 0, -2)
        return total

    def _grams(self, values: Array) -> Array:
        """Chain (p, p, rows, units) values through X on both sides, into a (k, k) matrix."""
        slots, total = self.panel.slots, np.zeros((len(self.panel.starting_theta),) * 2)
        for i, j in np.ndindex(values.shape[:2]):
            total[np.ix_(slots[i], slots[j])] = self.regressors.gram(values[i, j])
        return total

    def mean(self, theta: Array, effects: Array) -> Array:
        return self.law.mean(*self.at(theta, effects)[1:])

    def loglike(self, theta: Array, effects: Array) -> Array:
        return self.weigh(self.law.loglike(*self.at(theta, effects))).sum(axis=0)

    def curvature(self, theta: Array, effects: Array) -> Curvature:
        parts = self.law.curvature(*self.at(theta, effects))
        return Curvature(*(self.weigh(part).sum(axis=-2) for part in parts))

    def _with_cross(self, score: Array, information: Array) -> Curvature:
        """Sum rows' scores, and their (p + m, p, rows, units) information."""
        size = self.panel.n_effects
        own = score[:size].sum(axis=1), information[:size].sum(axis=2)
        return Curvature(*own, cross=self.in_theta(information))

    def cross_curvature(self, theta: Array, effects: Array, observed: bool = True) -> Curvature:
        if not observed:
            terms = self.law.terms(*self.at(theta, effects), 1)
            return self._with_cross(self.weigh(terms.score), self.weigh(terms.drift))
        (endog, index, extras), law = self.at(theta, effects), self.law
        score, own = law.curvature(endog, index, extras)
        slopes = differentiate(
            lambda step: law.curvature(endog, index, extras + step)[0],
            np.diag(law.extra_spreads(extras) ** -2.0),
            score if self.panel.large else None,
        )
        information = np.concatenate([own, -np.moveaxis(slopes, -1, 0)])
        return self._with_cross(self.weigh(score), self.weigh(information))

    def joint_curvature(self, theta: Array, effects: Array, observed: bool) -> Curvature:
        if observed:
            return self.cross_curvature(theta, effects)
        at, size, extras = self.at(theta, effects), len(effects), self.panel.extras
        terms = self.law.terms(*at, 1)
        score, information = self.weigh(terms.score), self.weigh(terms.drift)
        joint, weighted = self._with_cross(score, information), information * self.weights
        joint.theta_score = self.in_theta(score) @ self.weights
        joint.theta_information = whole = self._grams(weighted[:size])
        for slots, mixed in zip(self.panel.slots, weighted[size:].swapaxes(0, 1)):
            whole[extras, slots] = self.regressors.by_unit(mixed).sum(axis=-1)
        whole[:, extras] = whole[extras].T
        whole[extras, extras] = self.law.extra_information(*at[1:], self.weigh(self.weights))
        return joint

    def information_along(self, theta: Array, effects: Array, directions: Array) -> Array:
        """Return the rows' (directions, rows, units) information about moves of theta."""
        size, block = len(effects), self.weighing()
        information = block.weigh(self.law.terms(*self.at(theta, effects), 1).drift[:size])
        inverse, amounts = invert_stacked(information.sum(axis=2)), []
        for direction in directions:
            moves = np.stack([self.regressors.times(direction[own]) for own in self.panel.slots])
            moves -= apply_stacked(inverse, np.einsum("ijtn,jtn->in", information, moves))[:, None]
            amounts.append(np.einsum("itn,ijtn,jtn->tn", moves, information, moves))
        return np.array(amounts) * self.weights

    def row_scores(self, theta: Array, effects: Array) -> Array:
        return self._by_row(self.weigh(self.law.terms(*self.at(theta, effects), 1).score))

    def _by_row(self, score: Array) -> Array:
        """Turn (p + m, ..., rows, units) scores into those in the effects, then in theta."""
        panel, exog, size = self.panel, self.exog, self.panel.n_effects
        whole = np.empty((size + len(panel.starting_theta), *score.shape[1:]))
        whole[:size], whole[size:][panel.extras] = score[:size], score[size:]
        for slots, own in zip(panel.slots, score):
            whole[size + slots] = np.einsum("ktn,...tn->k...tn", exog, own)
        return whole

    def ruler(self, theta: Array, effects: Array, information: Array | None = None) -> Array:
        unit = np.eye(len(effects)) / self.law.spread(theta[self.panel.extras]) ** 2
        return np.repeat(unit[..., None], len(self.units), axis=-1)

    def shorten(self, step: Array, size: Array) -> Array:
        return step / np.maximum(size / self.law.longest_step, 1.0)

    def starting_effects(self, theta: Array) -> Array:
        return self.law.starting_effects(self.endog, self.linear(theta), theta[self.panel.extras])

    def starting_mle(self, theta: Array) -> Array:
        return self.starting_effects(theta) + self.law.absent(self.endog)

    def rank(self, theta: Array, effects: Array) -> Array:
        return self.law.free(self.at(theta, effects)[1]).sum(axis=0)

    def total_effect(self, effects: Sequence[Series]) -> Any:
        """Return the one effect, or a tuple with that of each index."""
        return effects[0] if len(effects) == 1 else tuple(effects)

    def _project(self, at: tuple[Array, Array, Array], order: int) -> _Projection:
        law, basis = self.law, monomials(self.panel.n_effects, order)
        terms = law.terms(*at, order)
        ratio, kernel = law.unit_series(terms.sums.sum(axis=1), order)
        log_ratio, gram = Series(basis, [None, *ratio]), debiasing.gram_matrix(kernel, basis)
        keep = law.distinct(at[1], partial(row_classes, self), order)
        errors = debiasing.error_powers(log_ratio, gram, keep)
        return _Projection(terms, log_ratio, gram, keep, errors)

    def _in_frame(self, frame: Array, order: int) -> Array:
        """Return the factors that take the errors' powers to a frame, a multiple of the unit."""
        return frame[0, 0] ** -np.array(monomials(len(frame), order).degrees[1:], float)[:, None]

    def errors(self, theta: Array, effects: Array, frame: Array, order: int) -> Array:
        parts = (b._project(b.at(theta, effects[:, s]), order) for b, s in self._parts(order))
        return np.hstack([own.errors for own in parts]) * self._in_frame(frame, order)

    def instrumented(self, residuals: Array, information: Any) -> Array:
        """Weigh the rows' residuals, whose products with the regressors are then the moments.

        With weights that vary within units, the instruments are centred under the weights times
        the (p + m, p, rows, units) information, so that no regressor's zero matters.
        """
        if self.row_weights is None:
            return residuals
        weighted, information = residuals * self.row_weights, information * self.row_weights
        size = self.panel.n_effects
        inverse = invert_stacked(information[:size].sum(axis=2))
        shift = apply_stacked(inverse, weighted[:size].sum(axis=1))
        return weighted - np.einsum("vptn,pn->vtn", information, shift)

    def score(self, theta: Array, effects: Array, order: int) -> Array:
        return self.score_by_rows(theta, effects, order)[0]

    def score_by_rows(self, theta: Array, effects: Array, order: int) -> tuple[Array, Array]:
        parts = [
            (b, b._residuals(b.at(theta, effects[:, s]), order)) for b, s in self._parts(order)
        ]
        scores = np.hstack([part.in_theta(own) for part, own in parts])
        residuals = np.hstack([own[0] for _, own in parts]) * self.panel.index_scale(theta)
        return scores * self.panel.moment_scale(theta)[:, None], residuals

    def _residuals(self, at: tuple[Array, Array, Array], order: int) -> Array:
        if not order:
            return self.weighing().weigh(self.law.terms(*at, 1).score)
        own = self._project(at, order)
        return self.instrumented(own.residuals(own.terms), own.terms.drift[:, : len(at[1])])

    def row_curvature(self, theta: Array, effects: Array) -> tuple[Array, Array]:
        """Return the rows' scores in one index, and their expected information."""
        terms = self.law.terms(*self.at(theta, effects), 1)
        return self.weigh(terms.score[0]), self.weigh(terms.drift[0, 0])

    def _row_slopes(self, function: Any, at: tuple[Array, Array, Array], value: Array) -> Array:
        """Differentiate a function of the law's arguments in each index and extra parameter."""
        (endog, index, extras), size = at, self.panel.n_effects
        spreads = np.r_[np.full(size, self.law.spread(extras)), self.law.extra_spreads(extras)]
        slopes = differentiate(
            lambda step: function(endog, index + step[:size, None, None], extras + step[size:]),
            np.diag(spreads**-2.0),
            value if self.panel.large else None,
        )
        return np.ascontiguousarray(np.moveaxis(slopes, -1, 0))

    def _sums(self, order: int, *at: Array) -> Array:
        return self.law.terms(*at, order).sums

    def _along(self, slopes: Array, tangent: Array) -> Array:
        """Return the (..., k, units) total derivative of sums over rows, given the rows' slopes."""
        through = np.einsum("pxn,pkn->xkn", slopes[: len(tangent)].sum(axis=2), tangent)
        return self.in_theta(slopes) + through

    def _error_slopes(self, own: _Projection, slopes: Array, tangent: Array) -> Array:
        moves = self.law.unit_series(self._along(slopes, tangent), own.log_ratio.basis.degree)
        return error_slopes(own.log_ratio, own.gram, own.errors, moves, own.keep)

    def errors_derivative(
        self, theta: Array, effects: Array, tangent: Array, frame: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        errors, slopes, factors = [], [], self._in_frame(frame, order)
        for part, which in self._parts(order):
            own = part._project(at := part.at(theta, effects[:, which]), order)
            rows = part._row_slopes(partial(part._sums, order), at, own.terms.sums)
            errors.append(own.errors)
            slopes.append(part._error_slopes(own, rows, tangent[..., which]))
        return np.hstack(errors) * factors, np.concatenate(slopes, axis=-1) * factors[:, None]

    def score_derivative(
        self, theta: Array, effects: Array, tangent: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        if self.row_weights is not None:
            return super().score_derivative(theta, effects, tangent, order, metric)
        parts = [
            part._score_derivative(part.at(theta, effects[:, which]), tangent[..., which], order)
            for part, which in self._parts(order)
        ]
        return np.hstack([scores for scores, _ in parts]), np.sum([j for _, j in parts], axis=0)

    def _score_derivative(
        self, at: tuple[Array, Array, Array], tangent: Array, order: int
    ) -> tuple[Array, Array]:
        law, panel, size = self.law, self.panel, len(tangent)
        own, scale = self._project(at, order) if order else None, law.scale(at[2])

        def stacked(terms: Terms, extras: Array) -> Array:
            factors = law.scale(extras)[:, None, None]
            if own is None:
                return terms.score * factors
            return np.concatenate([own.residuals(terms) * factors, terms.sums])

        value = stacked(law.terms(*at, 1) if own is None else own.terms, at[2])
        slopes = self._row_slopes(lambda *a: stacked(law.terms(*a, order or 1), a[2]), at, value)
        direct, weights = slopes[:, : len(scale)], self.weight_powers()
        # Each unit's moments move with these numbers of its own: extras, effects and c.
        loadings = self.in_theta(direct.swapaxes(0, 1))
        pairs = list(zip(loadings, tangent))
        if own is not None:
            drift = self.in_theta(own.terms.drift * -scale[:, None, None, None])
            pairs += zip(drift, self._error_slopes(own, slopes[:, len(scale) :], tangent))
        of_extras = self.in_theta(direct[:, size:])
        jacobians = np.stack(
            [self._grams(direct[:size, :size].swapaxes(0, 1) * w) for w in weights]
        )
        for jacobian, w in zip(jacobians, weights):
            jacobian[panel.extras] = of_extras @ w
            jacobian[:, panel.extras] = (loadings[size:] @ w).T
            jacobian += sum((left * w) @ right.T for left, right in pairs)
        return self.in_theta(value[: len(scale)]), jacobians

    def _on_grid(self, theta: Array, effects: Array) -> tuple[Array, Array]:
        """Return the (1, points * rows, units) index at (1, points, units) effects, and extras."""
        index = self.linear(theta) + effects[0][:, None]
        return index.reshape(1, -1, len(self.units)), theta[self.panel.extras]

    def outcome_probabilities(self, theta: Array, effects: Array) -> Array:
        """Return every category's (rows, categories, points, units) probability."""
        index, extras = self._on_grid(theta, effects)
        table = np.array(self.law.responses(list(index), extras, "prob"))
        return table.reshape(len(table), -1, *self.rows.shape).transpose(2, 0, 1, 3)

    def outcome_scores(self, theta: Array, effects: Array) -> Array:
        """Return the derivatives of their logs, in the effect and then in theta."""
        scores = self.law.category_scores(*self._on_grid(theta, effects))
        scores = self._by_row(scores.reshape(*scores.shape[:2], -1, *self.rows.shape))
        return scores.transpose(0, 3, 1, 2, 4)
