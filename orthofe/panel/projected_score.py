"""A panel's scores, summed over blocks: projected to an order, or given each unit's total."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np

from orthofe.arrays import Array, least_share, net_of_penalised, solve_scaled, whitener
from orthofe.estimation.equation import Equation, Linearization
from orthofe.panel.blocks import Block, Panel, informations, moved_blocks, sketch, total_weight
from orthofe.panel.reference import Modes


@dataclass
class ProjectedScore(Equation):
    """The projected score at the reference effects."""

    panel: Panel
    blocks: Sequence[Block]
    reference: Modes
    order: int
    metric: Array

    def _pieces(self, theta: Array, in_step: bool) -> Iterator[tuple[Block, Array]]:
        """Yield the pieces with the effects, which may be found ``in_step`` to save a pass."""
        pairs: Iterator[tuple[Block, Array]]
        if not self.panel.reads_effects(self.order):
            pairs = zip(self.blocks, repeat(self.reference.prior.modes))
        elif in_step and self.blocks is self.reference.blocks:
            pairs = self.reference.walk(theta)
        else:
            pairs = zip(self.blocks, repeat(self.reference.at(theta)))
        return ((piece, effects) for block, effects in pairs for piece in block.pieces(self.order))

    def moment(self, theta: Array) -> Array:
        if not self.panel.admissible(theta):
            return np.full(len(theta), np.nan)
        pieces = self._pieces(theta, in_step=True)
        parts = [b.moment(theta, effects[:, b.places], self.order) for b, effects in pieces]
        return np.sum(parts, axis=0)

    def moved(self, shift: Array | None, units: Array | None = None) -> ProjectedScore:
        """Return the score with any offsets added, perhaps only in the blocks of some units."""
        reference = self.reference.moved(shift, units)
        shared = self.blocks is self.reference.blocks
        blocks = reference.blocks if shared else moved_blocks(self.blocks, shift, units)
        return replace(self, blocks=blocks, reference=reference)

    def by_rows(self, theta: Array) -> tuple[Array, Array]:
        """Return the (units, k) scores, and each row's in its own offset, with their weights."""
        scores, residuals = (
            np.zeros((len(theta), self.panel.n_units)),
            np.zeros(len(self.panel.units)),
        )
        for block, effects in self._pieces(theta, in_step=True):
            own, rows = block.score_by_rows(theta, effects[:, block.units], self.order)
            scores[:, block.units] += own * block.weights
            residuals[block.rows] = rows * block.weights
        return scores.T, residuals

    def linearize(self, theta: Array) -> Linearization:
        scores, jacobians = np.zeros((len(theta), self.panel.n_units)), np.zeros((1, 1, 1))
        moves = self.panel.reads_effects(self.order)
        for block, effects in self._pieces(theta, in_step=self.panel.huge):
            units = block.places
            tangent: Any = self.reference.tangent_of(theta, block, effects) if moves else None
            own, part = block.score_derivative(
                theta, effects[:, units], tangent, self.order, self.metric
            )
            scores[:, units] += own * block.weights if self.panel.weighted else own
            jacobians = jacobians + part
        # A projected score keeps the information equality: its variance is minus its slope.
        information = -jacobians[-1] * self.panel.moment_scale(theta)
        if self.panel.row_weights is not None:
            # The slope has the weights within units once, and the variance needs them twice. The
            # difference is that of order 1, scaled by the share of information that this one keeps.
            effects = self.reference.at(theta)
            once, twice = (informations(self.blocks, theta, effects, 2, j)[0] for j in (1, 2))
            kept = np.sqrt(np.abs(information.diagonal() / once.diagonal()))
            information = information + (twice - once) * np.outer(kept, kept)
        return Linearization(
            scores.sum(axis=1), scores.T, jacobians[0], (information + information.T) / 2
        )

    def expected_information(self, theta: Array, power: int = 1) -> Array:
        """Return the information of order 1, with the weights raised to ``power``."""
        return informations(self.blocks, theta, self.reference.at(theta), power)[0]

    def identified_information(self, theta: Array) -> Array:
        """Return `expected_information`, with zeros where only rounding error is left."""
        profiled, whole = informations(self.blocks, theta, self.reference.at(theta))
        inverse_pivots = np.diag(whitener(profiled[..., None])[..., 0]) ** 2
        dead = (inverse_pivots == 0) | (inverse_pivots * np.diag(whole) > 1e13)
        return profiled * np.outer(~dead, ~dead)

    def share_kept(self, theta: Array, information: Array) -> float:
        """Return the least share of order 1's information that any combination of theta keeps."""
        scale = self.panel.moment_scale(theta)
        neyman = self.expected_information(theta, power=2) * np.outer(scale, scale)
        return least_share(
            *(net_of_penalised(m, self.panel.penalty) for m in (information, neyman))
        )

    def precision_share(self, theta: Array, other: Linearization) -> float:
        """Return the least share of this equation's inverse sandwich that another's keeps."""
        results = other, self.linearize(theta)
        return least_share(*(_precision(one, self.panel.penalty) for one in results))

    def rough_jacobian(self, theta: Array) -> Array | None:
        """Scale up the Jacobian of a small part of a large sample."""
        if not (parts := sketch(self.blocks)):
            return None
        scale = total_weight(self.blocks) / total_weight(parts)
        return replace(self, blocks=parts).linearize(theta).jacobian * scale


def _precision(result: Linearization, penalty: Array | None) -> Array:
    """Return the inverse sandwich of the parameters that any penalty leaves free."""
    scores, jacobian = result.scores, result.jacobian
    if penalty is not None:
        held = penalty.diagonal() > 0
        others = (jacobian - penalty)[np.ix_(held, held)]
        scores = scores[:, ~held] - scores[:, held] @ solve_scaled(
            others.T, jacobian[~held][:, held].T
        )
        jacobian = -net_of_penalised(-jacobian, penalty)
    half = whitener((scores.T @ scores)[..., None])[..., 0].T @ jacobian
    return half.T @ half


class Conditional(Equation):
    """A conditional score over index blocks."""

    takes_row_weights = True

    def __init__(self, blocks: Sequence[Any], n_units: int) -> None:
        self.blocks, self.n_units = blocks, n_units

    @abstractmethod
    def _evaluate(self, number: int, theta: Array, weights: Array | None) -> tuple[Array, Any]:
        """Return a block's residuals and, given ``weights``, a matrix for each row of them.

        The first is minus the score's slope, and the last is its variance.
        """

    def thinned(self) -> Conditional | None:
        """Return the equation on a part of a large sample, whose root is a cheap starting point."""
        parts = sketch(self.blocks)
        return type(self)(parts, self.n_units) if parts else None

    def moved(self, shift: Array | None, units: Array | None = None) -> Conditional:
        """Return the score with any offsets added, in all its blocks."""
        other = copy.copy(self)
        other.blocks = moved_blocks(self.blocks, shift, None)
        return other

    def by_rows(self, theta: Array) -> tuple[Array, Array]:
        """Return the (units, k) scores, and each row's in its own offset, with their weights."""
        scores, residuals = (
            np.zeros((self.n_units, len(theta))),
            np.zeros(len(self.blocks[0].panel.units)),
        )
        for number, block in enumerate(self.blocks):
            residuals[block.rows] = own = self._evaluate(number, theta, None)[0] * block.weights
            scores[block.units] = block.regressors.by_unit(own).T
        return scores, residuals

    def moment(self, theta: Array) -> Array:
        total = np.zeros(len(theta))
        for number, block in enumerate(self.blocks):
            residual = self._evaluate(number, theta, None)[0] * block.weights
            total += block.regressors.total(residual)
        return total

    def linearize(self, theta: Array) -> Linearization:
        scores, information = np.zeros((len(theta), self.n_units)), np.zeros((1, 1, 1))
        for number, block in enumerate(self.blocks):
            residual, part = self._evaluate(number, theta, block.weight_powers())
            scores[:, block.places] = block.regressors.by_unit(residual * block.weights)
            information = information + part
        return Linearization(scores.sum(axis=1), scores.T, -information[0], information[-1])


class ConditionalPoisson(Conditional):
    """Given a unit's total, its counts are multinomial."""

    def _evaluate(self, number: int, theta: Array, weights: Array | None) -> tuple[Array, Any]:
        block = self.blocks[number]
        linear, own = block.linear(theta), 1.0 if block.row_weights is None else block.row_weights
        share, counts = own * np.exp(linear - linear.max(axis=0)), own * block.endog
        mean = share * (counts.sum(axis=0) / share.sum(axis=0))
        if weights is None:
            return counts - mean, None
        net = block.regressors.net(share)
        return counts - mean, np.stack([net.gram(mean * w * own**j) for j, w in enumerate(weights)])
