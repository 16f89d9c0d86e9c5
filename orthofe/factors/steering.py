"""Cheap steps in the effects of many levels, from the expected information."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign, LeastSquares
from orthofe.factors.smaller import SmallerFactors
from orthofe.factors.solvers import Bordered
from orthofe.panel.blocks import informations
from orthofe.panel.prior import Pilot

# The accuracy of a solve that only steers, and a step after which the information is stale.
_ROUGH, _FAR = 1e-4, 0.1


def expected_jacobian(
    blocks: Sequence[Any],
    theta: Array,
    effects: Array,
    design: EffectDesign,
    factors: SmallerFactors,
    ridge: Array,
    penalty: Array | None,
) -> Bordered:
    """Return the Jacobian that order 1 expects, in theta and then the levels' effects."""
    panel = blocks[0].panel
    (slots,), scale = panel.slots, panel.moment_scale(theta)
    weights, columns = np.zeros(design.n_rows), np.zeros((len(slots), design.n_rows))
    for whole in blocks:
        block = whole.weighing()
        own = block.row_curvature(theta, effects[:, block.units])[1]
        weights[block.rows] = own = own * (block.weights * panel.index_scale(theta))
        columns[:, block.rows] = block.regressors.net(own).array() * own
    squares = LeastSquares(design, weights, design.join(np.zeros(design.n_leading), ridge))

    def solve(right: Array) -> Array:
        whole = design.join(np.zeros((design.n_leading, *right.shape[1:])), right)
        return -squares.solve(whole, _ROUGH)[design.head]

    below = np.zeros((factors.n_levels, len(theta)))
    for slot, column in zip(slots, columns):
        below[:, slot] = -factors.collect(column)
    corner = -scale[:, None] * informations(blocks, theta, effects)[0]
    return Bordered(corner if penalty is None else corner - penalty, below, solve(below), solve)


class PilotLevels:
    """Moves the levels' effects between the rounds of the working prior's fit."""

    def __init__(self, design: EffectDesign, factors: SmallerFactors, ridge: Array) -> None:
        self.design, self.factors, self.ridge = design, factors, ridge
        self.effects, self._moved = np.zeros(factors.n_levels), np.inf
        self.jacobian: Any = None

    def __call__(self, pilot: Pilot) -> float:
        """Take a step in them, which theta follows, and return its size."""
        panel: Any = pilot.panel
        blocks: Sequence[Any] = pilot.blocks
        theta, factors = pilot.theta, self.factors
        if self._moved > _FAR:
            at = blocks, theta, pilot.effects
            self.jacobian = expected_jacobian(*at, self.design, factors, self.ridge, panel.penalty)
        scores = np.zeros(self.design.n_rows)
        for block in blocks:
            own = block.row_curvature(theta, pilot.effects[:, block.units])[0]
            scores[block.rows] = (own - own.mean(axis=0)) * block.weights
        gradient = factors.collect(scores) * panel.index_scale(theta) - self.ridge * self.effects
        own, step = np.split(-self.jacobian.solve(np.r_[0 * theta, gradient]), [len(theta)])
        spread = panel.index_spread(theta)
        step = np.clip(step, -spread, spread)
        shift = panel.centred(factors.expand(step)[None])
        self._moved = float(np.sqrt(np.mean(shift**2))) / spread
        self.effects = self.effects + step
        pilot.move(theta + own if panel.admissible(theta + own) else theta, shift)
        return self._moved
