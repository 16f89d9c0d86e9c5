"""Errors for the sum of the lags' coefficients, where the equation bends within their reach.

Near a unit root the equation flattens, so its slope at the root overstates what is known. The score
test needs no slope, and keeps its size. So errors are widened until the 95% interval holds the
values around the root that this test accepts.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.fitting import Solution
from orthofe.panel.sequential.equation import SequentialEquation

_CRITICAL = 1.959964
# The multiples of the usual half-width at which the test is taken, until it rejects.
_REACH = (1.0, 1.4, 2.0, 3.0, 4.0)
# Under this error the equation is straight over the interval.
_NARROW = 0.003


@dataclass(frozen=True)
class Widening:
    """The ``factor`` for the error of ``contrast`` times theta, and how theta moves with that."""

    factor: float
    contrast: Array
    direction: Array

    def applied(self, solution: Solution) -> Solution:
        """Return the solution with the influences stretched."""
        own = solution.linearization
        shrunk = (1 - 1 / self.factor) * np.outer(own.jacobian @ self.direction, self.contrast)
        return replace(solution, linearization=replace(own, bread=own.jacobian - shrunk))


def _sums(weights: Array, scores: Array) -> Array:
    """Count the units, and add up a combination of their scores, and its products with each."""
    terms = weights @ scores
    return np.r_[len(terms), terms.sum(), scores @ terms]


def widening(solution: Solution, equation: SequentialEquation) -> Widening:
    """Invert the score test along the line on which the other parameters follow the sum."""
    theta, contrast = solution.theta, np.zeros(len(solution.theta))
    # An equation on partitions does not hold its units' scores.
    sum_over_units = getattr(equation, "summed", lambda add, at: add(equation.unit_scores(at)))
    contrast[equation.panel.timing.lags] = 1.0
    bread, own = solution.solve_bread(np.eye(len(theta))), solution.linearization.scores
    weights = contrast @ bread

    def sums_at(at: Array) -> Array:
        return sum_over_units(partial(_sums, weights), at)

    by_unit = len(own) == equation.panel.n_units
    moves = (_sums(weights, own.T) if by_unit else sums_at(theta))[2:]
    if not (error := float(np.sqrt(weights @ moves))) > _NARROW:
        return Widening(1.0, contrast, 0 * contrast)
    direction, half = bread @ moves / error**2, _CRITICAL * error

    def reach(side: float) -> float:
        before = 0.0, 0.0
        for multiple in _REACH:
            count, total, *cross = sums_at(theta + side * multiple * half * direction)
            statistic = -side * total / np.sqrt(weights @ cross - total**2 / count)
            if not statistic < _CRITICAL:
                found = np.interp(_CRITICAL, [before[0], statistic], [before[1], multiple])
                return float(np.nan_to_num(found, nan=multiple))
            before = statistic, multiple
        return _REACH[-1]

    # Beyond one the equation has roots that are no rivals.
    above = min(reach(1.0), float(1 - contrast @ theta) / half)
    return Widening(max(1.0, reach(-1.0), above), contrast, direction)
