"""A panel whose observations are rows, for clusters that cut across units.

A unit's moment is not a sum over its rows. Each row is given its first-order share, which is the
whole of it for the MLE, and what remains is spread evenly, so units' totals are unchanged.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array, apply_stacked, invert_stacked, total_by
from orthofe.estimation.target import Averaging, Totals
from orthofe.panel.blocks import Block, Panel
from orthofe.panel.totals import Expansion


def _shares(step: Any, theta: Array, rows: Array) -> Iterator[tuple[Block, Array, Array]]:
    """Yield each block, its rows' efficient scores, and their influence on the effects."""
    everyone, size = step.reference.at(theta), step.panel.n_effects
    for block in (whole.weighing() for whole in step.panel.blocks(rows)):
        effects = everyone[:, block.units]
        joint = block.joint_curvature(theta, effects, observed=False)
        plain = block.row_scores(theta, effects)
        influence = apply_stacked(invert_stacked(joint.information), plain[:size])
        yield block, plain[size:] - np.einsum("pkn,ptn->ktn", joint.cross, influence), influence


def spread(panel: Panel, by_unit: Array, by_row: Array, rows: Array) -> Array:
    """Share what the masked rows leave of their units' totals evenly among them."""
    rest = by_unit - total_by(panel.units, by_row, panel.n_units)
    return by_row + (rest / np.maximum(panel.count(rows), 1)[:, None])[panel.units] * rows[:, None]


def scores(step: Any, theta: Array, by_unit: Array) -> Array:
    """Attribute the units' scores to their rows."""
    rows, by_row = step.usage.rows, np.zeros((len(step.signs), len(theta)))
    for block, efficient, _ in _shares(step, theta, rows):
        by_row[block.rows] = np.moveaxis(efficient * block.weights, 0, -1)
    return spread(step.panel, by_unit, by_row * step.panel.moment_scale(theta), rows)


def totals(step: Any, request: Averaging, by_unit: Totals) -> Totals:
    """Attribute the units' sums of targets to their rows."""
    theta, by_row = request.theta, np.zeros((len(step.signs), request.size))
    groups = request.groups
    effects, tangent = step.reference.at(theta), step.reference.tangent(theta)
    for block, _, influence in _shares(step, theta, by_unit.rows & step.regular):
        expansion = Expansion(block, replace(request, order=0), effects, tangent)
        for j, target in enumerate(request.targets):
            values, own = expansion.by_row(target, influence)
            own += [groups.only(g, values, block.rows) for g in range(groups.size)]
            by_row[block.rows, request.columns(j)] = np.moveaxis(own, 0, -1)
    rows = by_unit.rows | (step.signs != 0)
    return replace(by_unit, contributions=spread(step.panel, by_unit.contributions, by_row, rows))
