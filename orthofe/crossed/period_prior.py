"""The working prior of crossed effects, fitted in a panel's blocks.

An estimate of order 2 depends a little on the prior, which a large sample shows. This is the prior
of `crossed.prior`, so that the choice of route moves no estimate; only the period effects, which
have many rows each, are left unshrunk.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array, are_alike, solve_scaled
from orthofe.crossed.algebra import EffectDesign
from orthofe.crossed.prior import LOOSE_TOLERANCE, ROUNDS, tolerance_for, update_variances
from orthofe.crossed.reference import EXACT, LONGEST, SAFE
from orthofe.panel.blocks import sketch
from orthofe.panel.modes import find_modes
from orthofe.panel.prior import Prior, orthonormal
from orthofe.panel.reference import References

# The Hessian of the coefficients is kept until the index has moved this far; a part's is cheaper.
_STALE, _STALE_IN_PART = 1.0, 0.3


class PeriodReferences(References):
    """The modes of an index panel whose theta has ``k`` entries before the period effects."""

    def __init__(self, panel: Any, k: int) -> None:
        super().__init__(panel, None)
        self.k = k

    @cached_property
    def prior(self) -> Prior:
        """The prior, with one variance fitted by Laplace EM."""
        panel: Any = self.panel
        blocks = panel.blocks(panel.usable)
        part = sketch(blocks) or blocks
        pooled = _Ascent(part, np.ones((1, panel.n_units)), self.k, panel.offset_level)
        pooled.climb(0.0, LOOSE_TOLERANCE)
        if part is not blocks:
            # The part's noise in the rows' weights would show in the estimates.
            pooled.extend(blocks, 0.0)
            pooled.climb(0.0, SAFE)
        features, transfer, base = _features(blocks, pooled, self.k)
        del pooled
        ascent = _Ascent(part if panel.huge else blocks, features, panel.layout.size, base)
        variance = _fit_variance(ascent, 1.0, tolerance := tolerance_for(panel.usable.sum()), 3)
        if panel.huge:
            # Only the last rounds need the whole sample.
            ascent.extend(blocks, variance)
            variance = _fit_variance(ascent, variance, tolerance, 1)
        mean, slope = ascent.mean(), ascent.slope(transfer, variance)
        modes, precision = mean + ascent.deviations, np.full((1, 1), 1 / variance)
        return Prior(ascent.theta, modes[None], mean[None], slope, precision)


def _fit_variance(ascent: _Ascent, start: float, tolerance: float, fewest: int) -> float:
    """Alternate Newton steps and updates of the variance; return that of the last step."""
    units, variance = EffectDesign([np.zeros(0)], sizes=[len(ascent.deviations)]), np.array([start])
    for count in range(ROUNDS):
        size = ascent.advance(fitted_at := variance[0])
        if size > 1:
            continue
        variance = update_variances(units, ascent.deviations, ascent.information, variance)[0]
        if count >= fewest and not size >= tolerance:
            break
    return fitted_at


def _features(blocks: Sequence[Any], pooled: _Ascent, k: int) -> tuple[Array, Array, Array]:
    """Return a basis for the prior's mean, the regressors' part in each unit's effect, and a start.

    Rows count by their information in the pooled fit. The basis spans the units' means of the
    regressors and the offset, and what the period effects' fit to those columns adds to the means.
    """
    panel, mean = blocks[0].panel, pooled.mean()
    size, levels = panel.layout.size, np.vstack([panel.levels, panel.offset_level])
    gram, total = np.zeros((size + 1, size + 1)), np.zeros(panel.n_units)
    for block in blocks:
        index = block.linear(pooled.theta) + mean[block.units]
        weights = block.family(pooled.theta).rows(block.endog, index, 1).information
        weights += 1e-8 * weights.mean()
        total[block.units] = sums = weights.sum(axis=0)
        means = block.regressors.by_unit(weights / sums)
        net = block.regressors.plus(-means[None])
        levels[:size, block.units] += means
        gram[:size, :size] += net.gram(weights)
        if block.offset is not None:
            levels[size, block.units] += (weights * block.offset).sum(axis=0) / sums
            gram[:size, size] += net.total(weights * block.offset)
    own = np.r_[:k, size : size + (panel.offset is not None)]
    sizes = np.r_[panel.layout.magnitudes, np.abs(levels[size]).max()][own]
    candidates, base = levels[np.tile(own, 2)], panel.offset_level - levels[size]
    fits = _solve(gram[k:size, k:size], gram[k:size, own]).T
    np.matmul(fits, levels[k:size], out=candidates[len(own) :])
    del levels
    transfer = candidates[:k] - candidates[len(own) : len(own) + k]
    return orthonormal(candidates, np.tile(sizes, 2), total / total.sum()), transfer, base


def _size(blocks: Sequence[Any]) -> int:
    return sum(block.rows.size for block in blocks)


def _solve(hessian: Array, right: Array) -> Array:
    diagonal = np.abs(hessian.diagonal())
    return solve_scaled(hessian + np.diag(1e-12 * diagonal + (diagonal == 0)), right)


class _Ascent:
    """Newton's method on the penalised likelihood, in the first ``free`` entries of theta.

    A unit's effect is a combination of ``features`` and a penalised deviation. Its mean index, in
    which blocks work, has ``base`` and the regressors' levels too.
    """

    def __init__(self, blocks: Sequence[Any], features: Array, free: int, base: Array) -> None:
        self.features, panel = features, blocks[0].panel
        self.levels, self.size = panel.levels, panel.layout.size
        self.base, self.centre = base, panel.levels.mean(1)
        self._cover(blocks)
        self._hessian, self._moved = np.empty(0), np.inf
        self.free = np.r_[:free, self.size : self.size + len(features)]
        self.coefficients = np.zeros(self.size + len(features))
        self.deviations, self.information = np.zeros((2, panel.n_units))
        if panel.family.multiplicative:
            expected = sum(np.exp(index).sum() for _, index in self._indices())
            self.coefficients[self.size] = np.log(sum(b.endog.sum() for b in blocks) / expected)

    def _cover(self, blocks: Sequence[Any]) -> None:
        """Take these blocks; if they are a part of the sample, products skip the other units."""
        whole = _size(blocks) == blocks[0].panel.usable.sum()
        self._part = sketch(blocks) if whole else []
        self._kept: list[Array] = []
        self.blocks, units = blocks, np.concatenate([block.units for block in blocks])
        self._units: Any = slice(None) if whole else units
        self._loadings = self.levels[:, self._units], self.features[:, self._units]

    @property
    def theta(self) -> Array:
        return self.coefficients[: self.size]

    def _through_units(self, coefficients: Array) -> Array:
        (theta, rest), (levels, features) = np.split(coefficients, [self.size]), self._loadings
        moves = np.zeros(len(self.base))
        moves[self._units] = theta @ levels - theta @ self.centre + rest @ features
        return moves

    def mean(self) -> Array:
        """Return each unit's mean index without its deviation."""
        return self.base + self._through_units(self.coefficients)

    def _indices(self, blocks: Sequence[Any] = ()) -> Iterator[tuple[Any, Array]]:
        """Yield the blocks, or some others, with their rows' indices."""
        if self._kept and not blocks:
            return zip(self.blocks, self._kept)
        effects = (self.mean() + self.deviations)[None]
        return ((b, b.index(self.theta, effects[:, b.units])) for b in blocks or self.blocks)

    def extend(self, blocks: Sequence[Any], variance: float) -> None:
        """Go on from a part to all the blocks, with its Hessian scaled up and at their modes."""
        self._hessian *= _size(blocks) / _size(self.blocks)
        self._cover(blocks)
        self._part = []
        mean = self.mean()[None]
        for block in blocks if variance else ():
            centre, precision = mean[:, block.units], np.full((1, 1), 1 / variance)
            modes = find_modes(block, self.theta, centre, centre, precision, LOOSE_TOLERANCE)[0]
            self.deviations[block.units] = (modes - centre)[0]

    def climb(self, variance: float, tolerance: float) -> None:
        """Step until a step moves no index by more than the tolerance."""
        for _ in range(ROUNDS):
            if not self.advance(variance) > tolerance:
                break

    def advance(self, variance: float) -> float:
        """Take a step, and return the most that a whole one would move a row's index."""
        size = self.size
        if not (self._kept or self.blocks[0].panel.huge):
            self._kept = [index for _, index in self._indices()]
        if self._moved > (_STALE_IN_PART if self._part else _STALE):
            self._renew(variance)
        gradient, pulls, parts = np.zeros(len(self.coefficients)), np.zeros(len(self.base)), []
        for block, index in self._indices():
            score, curvature = block.family(self.theta).curvature(block.endog, index)
            self.information[block.units] = information = curvature.sum(axis=0)
            shrink, total = 1 / (1 + variance * information), score.sum(axis=0)
            own = (variance * total - self.deviations[block.units]) * shrink
            gradient[:size] += block.regressors.total(score - curvature * own)
            pulls[block.units] = total - information * own
            parts.append((curvature, own, variance * shrink, np.abs(score) > EXACT))
        gradient += np.concatenate([one @ pulls[self._units] for one in self._loadings])
        gradient[:size] -= self.centre * pulls.sum()
        step = np.zeros(len(gradient))
        step[self.free] = _solve(self._hessian[np.ix_(self.free, self.free)], gradient[self.free])

        common, change, moves, length = self._through_units(step), 0 * pulls, [], 0.0
        first = float(gradient @ step)
        for block in self.blocks:
            curvature, own, spread, inexact = parts.pop(0)
            first += own @ (own / spread) if variance else 0.0
            move = block.regressors.times(step[:size]) + common[block.units]
            change[block.units] = own = own - spread * np.einsum("tn,tn->n", curvature, move)
            moves.append(np.add(move, own, out=move))
            length = max(length, (np.abs(move) * inexact).max())
        share = 1.0 if length < SAFE else self._search(moves, change, variance, length, first)
        for index, move in zip(self._kept, moves):
            index += move if share == 1 else share * move
        self.coefficients += share * step
        self.deviations += share * change
        self._moved += share * length
        return length

    def _renew(self, variance: float) -> None:
        """Take the Hessian anew: from a part of a large sample, if that was like the whole's."""
        first, self._moved = not self._hessian.size, 0.0
        if self._part:
            self._hessian = self._hessian_of(self._part, variance)
            self._hessian *= _size(self.blocks) / _size(self._part)
        if first or not self._part:
            rough, self._hessian = self._hessian, self._hessian_of((), variance)
            free = np.ix_(self.free, self.free)
            if self._part and not are_alike(rough[free], self._hessian[free]):
                self._part = []

    def _hessian_of(self, blocks: Sequence[Any], variance: float) -> Array:
        """Return the coefficients' Hessian in the blocks or others, net of the deviations."""
        size, hessian = self.size, np.zeros((len(self.coefficients),) * 2)
        for block, index in self._indices(blocks):
            curvature = block.family(self.theta).curvature(block.endog, index)[1]
            units, information = block.units, curvature.sum(axis=0)
            loadings = np.vstack(
                [self.levels[:, units] - self.centre[:, None], self.features[:, units]]
            )
            own, both = block.regressors.by_unit(curvature), loadings * information
            both[:size] += own
            hessian += (loadings - both * (variance / (1 + variance * information))) @ both.T
            hessian[:size] += own @ loadings.T
            hessian[:size, :size] += block.regressors.gram(curvature)
        return hessian

    def _search(
        self, moves: list[Array], change: Array, variance: float, length: float, first: float
    ) -> float:
        """Return a share of the step that does not lower the objective; ``first`` is its slope."""

        def rate(share: float) -> float:
            total = -(self.deviations + share * change) @ change / (variance or 1.0)
            for (block, index), move in zip(self._indices(), moves):
                score = block.family(self.theta).curvature(block.endog, index + share * move)[0]
                total += np.vdot(score, move)
            return total

        # The trapezoid rule spares the logarithms.
        share = min(1.0, LONGEST / length)
        while share * length > SAFE and not first + rate(share) >= 0:
            share /= 2
        return share

    def slope(self, transfer: Array, variance: float) -> _Slope:
        """Return the mean's derivative in theta, given the regressors' part in the effects.

        It holds the rest of each effect still, but for a common move that keeps the deviations'
        sum at zero, as the period effects would.
        """
        push, shrink = np.zeros(self.size), 1 / (1 + variance * self.information)
        for block, index in self._indices():
            curvature = block.family(self.theta).curvature(block.endog, index)[1]
            push += block.regressors.total(curvature * shrink[block.units])
        shares = self.information * shrink
        push += self.levels @ shares
        push[: len(transfer)] -= transfer @ shares
        return _Slope(self.levels, transfer, push / shares.sum())


@dataclass(frozen=True)
class _Slope:
    """The (1, k, units) array of ``levels`` less ``transfer`` in its first rows, and ``common``.

    It is held in those parts, since the whole is as large as the data.
    """

    levels: Array
    transfer: Array
    common: Array
    __array_ufunc__ = None

    def __getitem__(self, key: tuple[Any, Array]) -> Array:
        own = self.levels.take(key[1], axis=1) - self.common[:, None]
        own[: len(self.transfer)] -= self.transfer.take(key[1], axis=1)
        return own[None]

    def __rmatmul__(self, step: Array) -> Array:
        moved = step @ self.levels - step[: len(self.transfer)] @ self.transfer
        return (moved - step @ self.common)[None]
