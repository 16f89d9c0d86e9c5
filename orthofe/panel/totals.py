"""Debiased sums of targets over a panel's blocks, with their total derivatives."""

from typing import Any

import numpy as np

from orthofe.arrays import Array, apply_stacked, whitener
from orthofe.engine import debiasing
from orthofe.estimation.target import Averaging, Target, Totals
from orthofe.panel.blocks import Block
from orthofe.series import Series, as_series, monomials


class Expansion:
    """A block's effects as series in the user's coordinates, with the powers of their error."""

    def __init__(self, block: Block, request: Averaging, effects: Array, tangent: Any) -> None:
        self.block, self.request, theta, order = block, request, request.theta, request.order
        effects, slopes = effects[:, block.units], request.slopes
        tangent = tangent[..., block.units] if slopes else None
        panel, ruler = block.panel, block.ruler(theta, effects)
        frame = whitener(ruler)
        self.errors = np.zeros((0, len(block.units)))
        self.error_slopes = np.zeros((0, len(theta), len(block.units)))
        if order and not slopes:
            self.errors = block.errors(theta, effects, frame, order)
        elif order:
            self.errors, self.error_slopes = block.errors_derivative(
                theta, effects, tangent, frame, order, request.metric
            )
        # One degree more than the order, to differentiate through the reference.
        self.basis = monomials(len(effects), max(order + slopes, 1))
        shifted = debiasing.shifted_effects(self.basis, effects, frame)
        origin, origin_slope = panel.origin(theta, block.units)
        origin, to_user = np.broadcast_to(origin, effects.shape), panel.effect_map()
        self.effects = [
            sum((s * float(factor) for s, factor in zip(shifted, row) if factor), start)
            for row, start in zip(to_user, origin)
        ]
        self._inverse_frame = np.einsum("ijn,iln->jln", frame, ruler)
        if slopes and np.ndim(origin_slope):
            tangent = tangent + np.tensordot(np.linalg.inv(to_user), origin_slope, 1)
        self.tangent = self.coordinates(tangent) if slopes else ()
        self._summed: list[Series] | None = None

    def coordinates(self, change: Array) -> Array:
        """Express a change in the block's effects in the variables of the series."""
        return apply_stacked(self._inverse_frame, change)

    def effects_for(self, target: Target) -> list[Series]:
        """Return the effects in the form that the target reads."""
        if not target.through_index:
            return self.effects
        if self._summed is None:
            self._summed = [self.block.total_effect(self.effects)]
        return self._summed

    def debias(self, series: Any) -> Any:
        """Return the debiased plug-in of a series."""
        series = as_series(series, self.basis)
        return series.value + debiasing.correction(series, self.errors)

    def by_row(self, target: Target, moves: Array) -> tuple[Array, Array]:
        """Return a target's weighted values, and how each row moves its unit's sums.

        That is (groups, rows, units), through the row's (p, rows, units) ``moves`` of the effects.
        """
        rows, request = self.block.rows, self.request
        series = target.expand(request.theta, self.effects_for(target), rows)
        series = as_series(series, self.basis) * request.weights[rows]
        through = np.zeros((request.groups.size, *rows.shape))
        for term, move in zip(series.terms[1:], self.coordinates(moves)):
            if term is not None:
                through += request.groups.by_unit(term, rows)[:, None] * move
        return series.value, through

    def total(self, target: Target) -> tuple[Array, Any]:
        """Return a target's weighted (groups, units) sums, and the derivative of each group's."""
        effects, rows, request = self.effects_for(target), self.block.rows, self.request
        expanded = as_series(target.expand(request.theta, effects, rows), self.basis)
        weights = request.weights[rows]
        by_unit = expanded.map(lambda term: request.groups.by_unit(term * weights, rows))
        if not request.slopes:
            return self.debias(by_unit), 0.0
        slope = request.direct_slope(target, effects, rows, lambda s: weights * self.debias(s))
        for term, error_slope in zip(by_unit.terms[1:], self.error_slopes):
            if term is not None:
                slope = slope + term @ error_slope.T
        nothing = np.zeros((request.groups.size, rows.shape[1]))
        for variable, moves in enumerate(self.tangent):
            slope = slope + (self.debias(by_unit.derivative(variable)) + nothing) @ moves.T
        return self.debias(by_unit), slope


def panel_totals(step: Any, request: Averaging) -> Totals:
    """Sum targets over the blocks of a first step's rows that have finite effects."""
    panel, targets, theta, order = step.panel, request.targets, request.theta, request.order
    debiasing.check_size(panel.n_effects, order, int(panel.lengths.max()))
    blocks, rows = panel.blocks(step.regular), np.zeros_like(step.regular)
    effects = step.reference.at(theta)
    tangent = step.reference.tangent(theta) if request.slopes else None
    sums, jacobian = np.zeros((panel.n_units, request.size)), np.zeros((request.size, len(theta)))
    for whole in blocks:
        if not all(target.through_index for target in targets):
            whole = whole.select(whole.rank(theta, effects[:, whole.units]) == panel.n_effects)
        for block in whole.pieces(order + 1) if len(whole.units) else ():
            rows[block.rows] = True
            expansion = Expansion(block, request, effects, tangent)
            for j, target in enumerate(targets):
                by_unit, slope = expansion.total(target)
                sums[block.units, request.columns(j)] = by_unit.T
                jacobian[request.columns(j)] += slope
    return Totals(sums, jacobian, rows)
