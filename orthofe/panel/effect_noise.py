"""The noise that a panel's estimated effects put in sums of targets, when its units are fixed.

A debiased sum misses the truth by its distance from the value at the posterior mode, and by that
mode's own error. Under the working prior the two are uncorrelated, and the first holds all that
the higher orders add. Without a prior there is only the second, which is the delta method's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array, apply_stacked, whitener
from orthofe.estimation.target import Averaging, Totals
from orthofe.panel.blocks import Block
from orthofe.panel.totals import Expansion


def _moves(block: Block, theta: Array, effects: Array, precision: Any) -> Array:
    """Return (p, rows, units) errors of the effects, whose squares add up to their variance.

    They come from how a unit's rows differ, so they need no variance from the model.
    """
    information = block.joint_curvature(theta, effects, observed=False).information
    scores, length = block.row_scores(theta, effects)[: len(effects)], len(block.rows)
    # What the rows share is the first step's error. Lone rows have nothing else.
    if (spare := length - len(effects)) > 0:
        scores = (scores - scores.mean(axis=1, keepdims=True)) * np.sqrt(length / spare)
    standard = apply_stacked(whitener(information).swapaxes(0, 1), scores)
    return apply_stacked(whitener(information + precision), standard)


def with_noise(step: Any, request: Averaging, totals: Totals) -> Totals:
    """Give the units' sums of targets their ``noise``."""
    theta, groups, rows = request.theta, request.groups, totals.rows & step.regular
    effects, plain = step.reference.at(theta), replace(request, order=0, slopes=False)
    # A profiled sum is linear in the outcomes, and after a split the prior is not these rows'.
    shrunk = not (step.is_mle or step.structure.profiled) and step.train[rows].any()
    shrunk = shrunk and totals.noise is None
    precision = step.reference.prior.precision[..., None] if shrunk else 0.0
    noise = np.zeros((len(rows), request.size))
    for block in (whole.weighing() for whole in step.panel.blocks(rows)):
        expansion = Expansion(block, plain, effects, None)
        moves = _moves(block, theta, effects[:, block.units], precision)
        for j, target in enumerate(request.targets):
            values, own = expansion.by_row(target, moves)
            if shrunk:
                sums = totals.contributions[block.units, request.columns(j)].T
                gaps = sums - groups.by_unit(values, block.rows)
                own += gaps[:, None] / np.sqrt(len(block.rows))
            noise[block.rows, request.columns(j)] = np.moveaxis(own, 0, -1)
    return replace(totals, noise=noise)
