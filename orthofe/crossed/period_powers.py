"""The order-2 projection on unit and period effects, in the limit of many units in each period.

In the system of `algebra.second_order`, two units meet through the period effects alone. Once a few
numbers for each period are known, what is left is one equation for each unit. The periods' own
noise enters by its first-order term (Fernandez-Val and Weidner 2016).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array, solve_scaled
from orthofe.crossed.algebra.index_projection import row_terms
from orthofe.crossed.periods import Periods
from orthofe.panel.reference import Modes
from orthofe.panel.regressors import Columns, Regressors

# With fewer periods than this for each informative row in one, their noise moves an estimate by
# under 0.01 standard errors.
_NEGLIGIBLE = 1e-3
_EXHAUSTED = 1e-9


@dataclass(frozen=True)
class RowPowers:
    """A block's rows at the crossed first step, whose index is ``shift`` from the panel's.

    ``error`` and ``square`` estimate the powers of that index's error, and the regressors times
    ``residual`` are the moment.
    """

    shift: Array
    error: Array
    square: Array
    residual: Array


class PeriodPowers:
    """The projection at a theta whose last entries, the period effects, nearly solve its equations.

    The crossed first step does not expand at those, but at the period effects' joint mode with the
    units'. One Newton step finds it, and another the period part of the scoring step from there.
    """

    def __init__(self, periods: Periods, reference: Modes, theta: Array) -> None:
        self.theta, self.effects, self._prior = theta, reference.at(theta), reference.prior
        self._codes, size = periods.dummies.codes, periods.size
        self.blocks: Sequence[Any] = reference.blocks
        self._layout = Columns([], periods.dummies)
        shrunk, net, sums = np.zeros((size, size)), np.zeros((size, size)), np.zeros((2, size))
        squares = expected = 0.0
        block: Any
        for block in reference.blocks:
            rows, dummies = self._rows(block, 0.0, 1), self._dummies(block)
            score, weights = rows.score, rows.information
            total, own, gram = weights.sum(axis=0), dummies.by_unit(weights), dummies.gram(weights)
            shrunk += gram + own @ self._response(block, own, total).T
            net += gram - (own / total) @ own.T
            within = score - weights * (score.sum(axis=0) / total)
            sums += dummies.total(score), dummies.total(within)
            if not block.family(theta).has_law:
                squares += np.square(within).sum()
                expected += (weights * (1 - weights / total)).sum()
        inverse = np.linalg.pinv(net, hermitian=True)
        self._to_mode = solve_scaled(shrunk, sums[0])
        self._step = inverse @ sums[1] - self._to_mode
        self._covariance = None
        if size >= _NEGLIGIBLE * periods.fewest:
            # Shares are less noisy than their information says.
            self._covariance = np.pad(inverse, (0, 1)) * (squares / expected if expected else 1.0)

    def _rows(self, block: Any, shift: Any, order: int) -> Any:
        index = block.index(self.theta, self.effects[:, block.units]) + shift
        return block.family(self.theta).rows(block.endog, index, order)

    def _dummies(self, block: Any) -> Regressors:
        levels = np.zeros((self._layout.size, len(block.units)))
        return self._layout.take(block.read, levels, None, np.ones(1))

    def _response(self, block: Any, own: Array, total: Array) -> Array:
        """Differentiate the units' modes in the period effects, given the information of both."""
        precision, last = self._prior.precision.item(), slice(-len(own), None)
        pull = self._prior.slope[..., block.units][0, last] - block.panel.levels[last, block.units]
        return (precision * pull - own) / (total + precision)

    def variance(self, block: Any, weights: Array) -> Any:
        """Return the variance that the periods' noise gives the index, given the information."""
        if (covariance := self._covariance) is None:
            return 0.0
        # Each unit's effect absorbs its information-weighted mean of the period effects.
        means = self._dummies(block).by_unit(weights / weights.sum(axis=0))
        absorbed = covariance[:, :-1] @ means
        codes = [one[block.rows].astype(np.intp) for one in self._codes]
        return (means * absorbed[:-1]).sum(axis=0) + sum(
            sum(covariance[one, other] for other in codes)
            - 2 * np.take_along_axis(absorbed, one, axis=0)
            for one in codes
        )

    def of(self, block: Any) -> RowPowers:
        """Solve each of a block's units."""
        weights, dummies = self._rows(block, 0.0, 1).information, self._dummies(block)
        response = self._response(block, dummies.by_unit(weights), weights.sum(axis=0))
        to_mode = dummies.times(self._to_mode)
        rows = self._rows(block, shift := to_mode + self._to_mode @ response, 2)
        score, weights, total = rows.score, rows.information, rows.information.sum(axis=0)
        family = block.family(self.theta)
        cross, own, forcing = row_terms(
            family, block.endog, rows.residual, rows.variance, *rows.slopes
        )

        def completed(periods: Array, scores: Array) -> Array:
            return periods + (scores - weights * periods).sum(axis=0) / total

        square = completed(dummies.times(self._step), score) ** 2 - self.variance(block, weights)
        error, bend = completed(-to_mode, score - cross * square), cross.sum(axis=0) / total
        pivot = total**2 / 2 + own.sum(axis=0) - total * bend**2
        # A binary row that its unit's effect fits exactly has no second basis function.
        live = pivot > _EXHAUSTED * total**2
        rest = (forcing - cross * error - own * square).sum(axis=0) / np.where(live, pivot, 1.0)
        rest = np.where(live, rest, -(weights * square).sum(axis=0) / total)
        error, square = error - bend * rest, square + rest
        return RowPowers(shift, error, square, score - weights * error - cross * square)
