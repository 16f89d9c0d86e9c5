"""The penalised likelihood behind `period_prior`, climbed block by block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array, are_alike, solve_scaled
from orthofe.crossed.prior import LOOSE_TOLERANCE, ROUNDS
from orthofe.crossed.reference import EXACT, LONGEST, SAFE
from orthofe.panel.blocks import sketch, total_rows
from orthofe.panel.modes import find_modes

# The Hessian of the coefficients is kept until the index has moved this far; a part's is cheaper.
_STALE, _STALE_IN_PART = 1.0, 0.3


def solve_ridged(hessian: Array, right: Array) -> Array:
    """Solve with a ridge just large enough for directions that hold no information."""
    diagonal = np.abs(hessian.diagonal())
    return solve_scaled(hessian + np.diag(1e-12 * diagonal + (diagonal == 0)), right)


class BlockAscent:
    """Newton's method on the penalised likelihood, in the first ``free`` entries of theta.

    A unit's effect is a combination of ``features`` and a penalised deviation. Its mean index, in
    which blocks work, has ``base`` and the regressors' levels too.
    """

    def __init__(self, blocks: Sequence[Any], features: Array, free: int, base: Array) -> None:
        self.features, panel = features, blocks[0].panel
        self.levels, self.size = panel.levels, panel.layout.size
        self.base, self.centre = base, panel.levels.mean(1)
        self._cover(blocks)
        self._part = sketch(blocks) if isinstance(self._units, slice) else []
        self._hessian, self._moved = np.empty(0), np.inf
        self.free = np.r_[:free, self.size : self.size + len(features)]
        self.coefficients = np.zeros(self.size + len(features))
        self.deviations, self.information = np.zeros((2, panel.n_units))
        if panel.family.multiplicative:
            expected = sum(np.exp(index).sum() for _, index in self._indices())
            self.coefficients[self.size] = np.log(sum(b.endog.sum() for b in blocks) / expected)

    def _cover(self, blocks: Sequence[Any]) -> None:
        """Take these blocks; if they are a part of the sample, products skip the other units."""
        whole = total_rows(blocks) == blocks[0].panel.usable.sum()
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
        self._hessian *= total_rows(blocks) / total_rows(self.blocks)
        self._cover(blocks)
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
        step[self.free] = solve_ridged(
            self._hessian[np.ix_(self.free, self.free)], gradient[self.free]
        )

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
            self._hessian *= total_rows(self.blocks) / total_rows(self._part)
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
