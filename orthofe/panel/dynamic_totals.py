"""Debiased sums of targets in a binary panel with lags, where the effect moves the states' law."""

from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.debiasing import check_size
from orthofe.engine.differences import differentiate
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Averaging, Target, Totals
from orthofe.panel.likelihoods.dynamic_panel import SpellBlock
from orthofe.panel.totals import panel_totals
from orthofe.series import Series, as_series, monomials, variables

_MOST_ENTRIES = 10_000_000
# With more parameters than this, differences are one-sided.
_FEW = 8


class _Expansion:
    """Spells at one theta, with the user's effect as a series of the given degree."""

    def __init__(
        self, block: SpellBlock, request: Averaging, theta: Array, effects: Array, degree: int
    ) -> None:
        self.block, self.theta, self.basis = block, theta, monomials(1, degree)
        self.effects = variables(self.basis, effects + block.panel.origin(theta, block.units)[0])
        self.observed = 1.0 * (block.state == block.panel.states)
        self.corrections = block.corrections(theta, effects, request.order)
        self.weights = request.weights[block.rows]

    def by_state(self, target: Target) -> Series:
        """Return a target in every state."""
        values = target.given(self.theta, self.effects, self.block.rows, self.block.panel.states)
        return as_series(values, self.basis)

    def debias(self, values: Any) -> Array:
        """Return each row's weighted debiased plug-in, from a series by state."""
        pairs = zip(as_series(values, self.basis).terms, [self.observed, *self.corrections])
        total = sum(
            (term * factor for term, factor in pairs if term is not None), 0 * self.observed
        )
        return self.weights * total.sum(axis=0)


def _slopes(at: _Expansion, request: Averaging, effects: Array, tangent: Array) -> tuple[Any, ...]:
    """Return the (totals, units) sums, and their total derivative.

    Where a target has a gradient, only the corrections are left to finite differences.
    """
    block, groups, order = at.block, request.groups, request.order
    rows, debias = block.rows, Debias(at.debias, groups, block.rows, block.panel.states)
    moves = (tangent + block.panel.origin(at.theta, block.units)[1])[0]
    sums = np.empty((len(request.targets), groups.size, len(block.units)))
    jacobian, kept = np.zeros((*sums.shape[:2], len(at.theta))), {}
    for j, target in enumerate(request.targets):
        series = at.by_state(target)
        sums[j] = groups.by_unit(at.debias(series), rows)
        if (direct := target.gradient(at.theta, at.effects, rows, debias)) is not None:
            jacobian[j] = direct + groups.by_unit(at.debias(series.derivative(0)), rows) @ moves.T
            kept[j] = [series.coefficient(i + 1) + 0 * at.observed for i in range(order)]
    terms = np.array([*kept.values()]).reshape(len(kept), *at.corrections.shape)
    spread = groups.spread(at.weights, rows)

    def through(corrections: Array) -> Array:
        by_row = np.einsum("mistn,istn->mtn", terms, corrections).reshape(len(kept), rows.size)
        return (spread @ by_row.T).T

    def totals(step: Array) -> Array:
        moved = _Expansion(block, request, at.theta + step, effects + step @ tangent, order)
        found = np.empty(sums.shape[:2])
        found[[*kept]] = through(moved.corrections)
        for j, target in enumerate(request.targets):
            if j not in kept:
                found[j] = groups.total(moved.debias(moved.by_state(target)), rows)
        return found

    value = sums.sum(axis=2)
    value[[*kept]] = through(at.corrections)
    one_sided = block.panel.large or len(at.theta) > _FEW
    jacobian += differentiate(totals, request.metric, value if one_sided else None)
    return sums.reshape(request.size, -1), jacobian.reshape(request.size, -1)


def dynamic_totals(step: Any, request: Averaging) -> Totals:
    """Sum targets at a finite order."""
    panel, theta, order = step.panel, request.theta, request.order
    if not order:
        return panel_totals(step, request)
    check_size(1, order, int(panel.lengths.max()))
    sums, jacobian = np.zeros((panel.n_units, request.size)), np.zeros((request.size, len(theta)))
    everyone = step.reference.at(theta)
    for whole in panel.spells(step.regular):
        entries = order * (order + len(request.targets)) * len(panel.lags) * len(whole.rows)
        width = max(1, _MOST_ENTRIES // entries)
        for block in whole.cut(width) if width < len(whole.units) else [whole]:
            effects = everyone[:, block.units]
            at = _Expansion(block, request, theta, effects, order + request.slopes)
            if request.slopes:
                tangent = step.reference.tangent(theta)[..., block.units]
                own, slope = _slopes(at, request, effects, tangent)
                jacobian += slope
            else:
                by_row = (at.debias(at.by_state(target)) for target in request.targets)
                own = np.vstack([request.groups.by_unit(one, block.rows) for one in by_row])
            sums[block.units] += own.T
    return Totals(sums, jacobian, step.regular)
