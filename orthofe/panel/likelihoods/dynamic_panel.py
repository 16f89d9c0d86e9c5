"""Blocks of a binary model whose last p regressors are the outcome's lags.

A row's state is the number whose binary digit j is lag j + 1. Given a spell's initial state, its
rows form a Markov chain, so its kernel follows from a recursion over the 2^p states. The spells of
one unit are projected separately: a later spell's initial state depends on the earlier ones, so the
unit's rows have no joint law given both.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from orthofe.arrays import Array
from orthofe.engine import debiasing
from orthofe.families import IndexRows, Rows
from orthofe.panel.blocks import Block
from orthofe.panel.likelihoods.index_block import IndexBlock
from orthofe.panel.likelihoods.index_panel import IndexPanel
from orthofe.panel.regressors import Dummies

_SPELL_CELLS, _PIECE_ENTRIES = 40_000, 2_000_000


@cache
def lags_of_states(n_lags: int) -> Array:
    """Return the (states, lags) outcomes that each state stands for."""
    return 1.0 * (np.arange(2**n_lags)[:, None] >> np.arange(n_lags) & 1)


def states_of(lags: Array) -> Array:
    """Return the states of (rows, lags) outcomes."""
    return (lags @ 2.0 ** np.arange(lags.shape[1])).astype(np.int8)


def moved_on(by_outcome: Array, axis: int = 0, out: Array | None = None) -> Array:
    """Sum values by state, on ``axis``, and by outcome, on the next, into the next state."""
    shape = by_outcome.shape
    by_oldest = by_outcome.reshape(*shape[:axis], 2, shape[axis], *shape[axis + 2 :])
    zero, one = np.moveaxis(by_oldest, axis, 0)
    return np.add(zero, one, out=out)


def _scale(series: Array, slopes: Any) -> None:
    """Multiply a series, degree first, in place by one plus the terms ``slopes``."""
    for degree in range(len(series) - 1, 0, -1):
        for slope, lower in zip(slopes, series[degree - 1 :: -1]):
            series[degree] += slope * lower


class _Chain(NamedTuple):
    """Spells at their effects. Arrays by state are (..., states, rows, units).

    ``errors`` are the powers of the effect's error. ``laws`` is the states' law, and ``moves`` is
    that times the change in the row's mean, from degree 1, as series in a shift of the effect.
    """

    observed: Rows
    by_state: Rows
    errors: Array
    laws: Array
    moves: Array


class SpellBlock(IndexBlock):
    """Runs of consecutive rows, in order of time, at most one for each unit."""

    by_unit = (*IndexBlock.by_unit, "state")
    panel: DynamicPanel
    score_derivative = Block.score_derivative
    errors_derivative = Block.errors_derivative
    moment = Block.moment

    def __init__(self, panel: DynamicPanel, units: Array, rows: Array) -> None:
        super().__init__(panel, units, rows)
        self.state = panel.state[rows].astype(np.intp)

    def pieces(self, order: int) -> Iterator[Any]:
        cells = len(self.panel.lags) * len(self.rows)
        width = max(1, _PIECE_ENTRIES // (max(order, 1) ** 2 * cells))
        return iter([self]) if width >= len(self.units) else self.cut(width)

    def in_states(self, theta: Array, index: Array, states: Array) -> Array:
        """Return the rows' index as it would be in other states."""
        shifts = self.panel.lags @ theta[self.panel.lag_slots]
        return (index - shifts.take(self.state)) + shifts.take(states)

    def _chain(self, theta: Array, effects: Array, order: int) -> _Chain:
        panel, index = self.panel, self.index(theta, effects)
        observed = panel.family.rows(self.endog, index, order)
        rows = panel.family.rows(np.ones(1), self.in_states(theta, index, panel.states), order)
        kernel = self._kernel(rows, order)
        # The likelihood ratio is a martingale, so its Gram matrix adds up the rows' steps.
        terms = [rows.variance * slope for slope in rows.slopes[:order]]
        moves = terms[0] * kernel
        for degree, term in enumerate(terms[1:], 1):
            moves[degree:] += term * kernel[:-degree]
        gram = np.zeros((order, order, len(self.units)))
        for degree, slope in enumerate(rows.slopes[:order]):
            part, slope = moves[:, : order - degree], np.broadcast_to(slope, moves.shape[2:])
            gram[:, degree:] += np.einsum("ijstn,stn->ijn", part, slope)

        ratio = np.zeros((order + 1, len(self.units)))
        ratio[0] = 1.0
        for slopes in zip(*(observed.residual * slope for slope in observed.slopes[:order])):
            _scale(ratio, slopes)
        size = panel.n_functions(len(self.rows))
        keep = None if order <= size else np.arange(order)[:, None] < size
        gram = debiasing.steadied(gram, panel.family.gram_ridge)
        errors = debiasing.solve_gram(gram, ratio[1:], keep)
        return _Chain(observed, rows, errors, kernel[:, 0], moves[:, 0])

    def _kernel(self, rows: Rows, order: int) -> Array:
        """Return the mean, on each state, of two likelihood ratios of the rows before each row.

        It is a series in their two shifts, as (degree, degree, states, rows, units), to a degree
        under ``order``.
        """
        zero = rows.residual
        chances = np.stack([zero, rows.variance / zero], axis=1)
        residuals = np.stack([-chances[:, 1], zero], axis=1)
        slopes = [residuals * (s[:, None] if np.ndim(s) else s) for s in rows.slopes[: order - 1]]
        kernel = np.empty((order, order, *zero.shape))
        kernel[..., 0, :] = 0.0
        kernel[0, 0, :, 0] = self.panel.states[:, 0] == self.state[0]
        for t in range(len(self.rows) - 1):
            by_outcome = kernel[:, :, :, None, t] * chances[:, :, t]
            for series in (by_outcome, by_outcome.swapaxes(0, 1)):
                _scale(series, [slope[:, :, t] for slope in slopes])
            moved_on(by_outcome, 2, out=kernel[:, :, :, t + 1])
        return kernel

    def errors(self, theta: Array, effects: Array, frame: Array, order: int) -> Array:
        degrees = np.arange(1, order + 1)[:, None]
        return self._chain(theta, effects, order).errors / frame[0] ** degrees

    def corrections(self, theta: Array, effects: Array, order: int) -> Array:
        """Return (order, states, rows, units) weights that debias a function of state and effect.

        They multiply its Taylor coefficients in the effect, in each state.
        """
        _, _, errors, laws, _ = self._chain(theta, effects, order)
        return np.array(
            [np.einsum("jn,jstn->stn", errors[i:], laws[: order - i]) for i in range(order)]
        )

    def _projected(self, theta: Array, effects: Array, order: int) -> tuple[Array, Array]:
        """Return the rows' plain scores, and by state what the projection takes off."""
        observed, rows, errors, laws, moves = self._chain(theta, effects, order)
        plain, drift = observed.score, np.einsum("jn,jstn->stn", errors, moves) * rows.slopes[0]
        if self.row_weights is None:
            return plain, drift
        # The instrument is centred under the states' laws, since the lags are outcomes.
        information = laws[0] * rows.information
        fit = self.effects_fit(plain - drift.sum(axis=0), information.sum(axis=0))
        return self.row_weights * plain, self.row_weights * (drift + information * fit)

    def score_by_rows(self, theta: Array, effects: Array, order: int) -> tuple[Array, Array]:
        """Return the units' scores and the `residuals`, from one pass."""
        if not order:
            residuals = super().residuals(theta, effects, order)
            return self.regressors.by_unit(residuals), residuals
        (plain, drift), lags = self._projected(theta, effects, order), self.panel.lags
        total = drift.sum(axis=0)
        scores = self.regressors.by_unit(residuals := plain - total)
        # In each state the lags are that state's, and not the observed ones.
        seen = np.einsum("jtn,tn->jn", lags.T.take(self.state, axis=1), total)
        scores[self.panel.lag_slots] += seen - lags.T @ drift.sum(axis=1)
        return scores, residuals

    def residuals(self, theta: Array, effects: Array, order: int) -> Array:
        """Return each row's projected score in its own offset.

        Their product with X is the score in every coefficient but those of the lags. A row's
        depends on the offsets of the whole spell, through the law of its state.
        """
        return self.score_by_rows(theta, effects, order)[1]

    def score(self, theta: Array, effects: Array, order: int) -> Array:
        return self.score_by_rows(theta, effects, order)[0]


class DynamicPanel(IndexPanel):
    """A dynamic binary panel; ``periods`` of consecutive rows differ by one.

    Its ordinary blocks serve the first step, whose likelihood has the static form. ``state`` is
    each row's, ``states`` lists them all ahead of a block's two axes, and ``lags`` spells them out.
    The lags' coefficients are at ``lag_slots``, before those of any ``dummies``.
    """

    # The usual slope weighs rows by their lags, which would let outcomes into the prior's mean.
    prior_moves = False

    def __init__(
        self,
        data: IndexRows,
        units: Array,
        periods: Array,
        n_lags: int = 1,
        dummies: Dummies | None = None,
    ) -> None:
        super().__init__(data, units, dummies)
        self.lag_slots = slice(data.exog.shape[1] - n_lags, data.exog.shape[1])
        self.periods, self.keeps_information = periods, False
        self.n_lags, self.lags = n_lags, lags_of_states(n_lags)
        self.state = states_of(data.exog[:, -n_lags:])
        self.states = np.arange(2**n_lags)[:, None, None]
        self._in_time = np.lexsort((periods, units))
        # Centring the lags within units would let the outcomes into the effect's definition.
        self.levels = self.levels.copy()
        self.levels[self.lag_slots] = np.average(data.exog[:, -n_lags:], 0, data.weights)[:, None]

    def n_functions(self, length: int) -> int:
        """Return the dimension of the span of a spell's likelihood ratios, less the constant."""
        if self.family.canonical and length > self.n_lags:
            return (length + 1 - self.n_lags) * len(self.lags) - 1
        return 2 ** min(length, 30) - 1

    def covariate_means(self) -> tuple[Array, Array]:
        # The initial outcomes take the place of the lags' means.
        means, sizes = super().covariate_means()
        means, first = means.copy(), self._in_time[np.cumsum(self.lengths) - self.lengths]
        means[self.lag_slots] = self.lags[self.state[first]].T
        return means, sizes

    def exhausted(self, order: int) -> Array:
        return np.zeros(self.n_units, dtype=bool)

    def spanned(self, order: int, rows: Array) -> Array:
        left = np.zeros(self.n_units, dtype=bool)
        # Below order 3 only a lone row is spanned, and the fold drops it as such.
        if order < 3:
            return left
        for spells in self.spell_rows(rows):
            left[self.units[spells[0]]] |= (
                min(order, self.n_functions(len(spells))) < 2 ** len(spells) - 1
            )
        return ~left & (self.count(rows) > 0)

    def spell_rows(self, rows: Array) -> list[Array]:
        """Return the masked rows as (length, spells) arrays, each with one spell a unit at most."""
        ordered = self._in_time[rows[self._in_time]]
        units = self.units[ordered]
        new_unit = np.diff(units, prepend=-1) != 0
        first = np.flatnonzero(new_unit | (np.diff(self.periods[ordered], prepend=np.nan) != 1))
        lengths, count = np.diff(first, append=len(ordered)), np.arange(len(first))
        number = count - np.maximum.accumulate(count * new_unit[first])
        kinds = lengths * len(first) + number
        by_kind = np.argsort(kinds, kind="stable")
        return [
            ordered[first[alike] + np.arange(lengths[alike[0]])[:, None]]
            for alike in np.split(by_kind, np.flatnonzero(np.diff(kinds[by_kind])) + 1)
            if len(alike)
        ]

    def spells(self, rows: Array) -> list[Any]:
        """Cut the masked rows into blocks of spells."""
        most = _SPELL_CELLS // len(self.lags)
        return [
            SpellBlock(self, self.units[part[0]], part)
            for alike in self.spell_rows(rows)
            for part in np.array_split(alike, min(alike.shape[1], -(-alike.size // most)), 1)
        ]
