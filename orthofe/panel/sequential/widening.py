"""Errors for the sum of the lags' coefficients, where the equation bends within their reach.

Near a unit root the equation flattens, so its slope at the root overstates what is known. The score
test needs no slope, and keeps its size. So errors are widened until the 95% interval holds the
values around the root that this test accepts.
"""

from dataclasses import dataclass, replace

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


def widening(solution: Solution, equation: SequentialEquation) -> Widening:
    """Invert the score test along the line on which the other parameters follow the sum."""
    theta, contrast = solution.theta, np.zeros(len(solution.theta))
    contrast[equation.panel.timing.lags] = 1.0
    bread, own = solution.solve_bread(np.eye(len(theta))), solution.linearization.scores
    scores = own.T if len(own) == equation.panel.n_units else equation.unit_scores(theta)
    weights = contrast @ bread
    influence = weights @ scores
    error = float(np.linalg.norm(influence))
    if not error > _NARROW:
        return Widening(1.0, contrast, 0 * contrast)
    direction, half = bread @ (scores @ influence) / error**2, _CRITICAL * error

    def reach(side: float) -> float:
        before = 0.0, 0.0
        for multiple in _REACH:
            terms = weights @ equation.unit_scores(theta + side * multiple * half * direction)
            statistic = -side * terms.sum() / np.linalg.norm(terms - terms.mean())
            if not statistic < _CRITICAL:
                found = np.interp(_CRITICAL, [before[0], statistic], [before[1], multiple])
                return float(np.nan_to_num(found, nan=multiple))
            before = statistic, multiple
        return _REACH[-1]

    # Beyond one the equation has roots that are no rivals.
    above = min(reach(1.0), float(1 - contrast @ theta) / half)
    return Widening(max(1.0, reach(-1.0), above), contrast, direction)
