"""The working prior of crossed effects, fitted in a panel's blocks.

An estimate of order 2 depends a little on the prior, which a large sample shows. This is the prior
of `crossed.prior`, so that the choice of route moves no estimate; only the period effects, which
have many rows each, are left unshrunk.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign
from orthofe.crossed.period_ascent import BlockAscent, solve_ridged
from orthofe.crossed.prior import LOOSE_TOLERANCE, ROUNDS, tolerance_for, update_variances
from orthofe.crossed.reference import SAFE
from orthofe.panel.blocks import sketch
from orthofe.panel.prior import Prior, orthonormal
from orthofe.panel.reference import References


class PeriodReferences(References):
    """The modes of an index panel whose theta has ``k`` entries before the period effects."""

    def __init__(self, panel: Any, k: int) -> None:
        super().__init__(panel, None)
        self.k = k

    @cached_property
    def prior(self) -> Prior:
        """The prior, with one variance fitted by Laplace EM."""
        panel: Any = self.panel
        blocks = panel.blocks(panel.usable)
        part = sketch(blocks) or blocks
        pooled = BlockAscent(part, np.ones((1, panel.n_units)), self.k, panel.offset_level)
        pooled.climb(0.0, LOOSE_TOLERANCE)
        if part is not blocks:
            # The part's noise in the rows' weights would show in the estimates.
            pooled.extend(blocks, 0.0)
            pooled.climb(0.0, SAFE)
        features, transfer, base = _features(blocks, pooled, self.k)
        del pooled
        ascent = BlockAscent(part if panel.huge else blocks, features, panel.layout.size, base)
        variance = _fit_variance(ascent, 1.0, tolerance := tolerance_for(panel.usable.sum()), 3)
        if panel.huge:
            # Only the last rounds need the whole sample.
            ascent.extend(blocks, variance)
            variance = _fit_variance(ascent, variance, tolerance, 1)
        mean, slope = ascent.mean(), ascent.slope(transfer, variance)
        modes, precision = mean + ascent.deviations, np.full((1, 1), 1 / variance)
        return Prior(ascent.theta, modes[None], mean[None], slope, precision)


def _fit_variance(ascent: BlockAscent, start: float, tolerance: float, fewest: int) -> float:
    """Alternate Newton steps and updates of the variance; return that of the last step."""
    units, variance = EffectDesign([np.zeros(0)], sizes=[len(ascent.deviations)]), np.array([start])
    for count in range(ROUNDS):
        size = ascent.advance(fitted_at := variance[0])
        if size > 1:
            continue
        variance = update_variances(units, ascent.deviations, ascent.information, variance)[0]
        if count >= fewest and not size >= tolerance:
            break
    return fitted_at


def _features(blocks: Sequence[Any], pooled: BlockAscent, k: int) -> tuple[Array, Array, Array]:
    """Return a basis for the prior's mean, the regressors' part in each unit's effect, and a start.

    Rows count by their information in the pooled fit. The basis spans the units' means of the
    regressors and the offset, and what the period effects' fit to those columns adds to the means.
    """
    panel, mean = blocks[0].panel, pooled.mean()
    size, levels = panel.layout.size, np.vstack([panel.levels, panel.offset_level])
    gram, total = np.zeros((size + 1, size + 1)), np.zeros(panel.n_units)
    for block in blocks:
        index = block.linear(pooled.theta) + mean[block.units]
        weights = block.family(pooled.theta).rows(block.endog, index, 1).information
        weights += 1e-8 * weights.mean()
        total[block.units] = sums = weights.sum(axis=0)
        means = block.regressors.by_unit(weights / sums)
        net = block.regressors.plus(-means[None])
        levels[:size, block.units] += means
        gram[:size, :size] += net.gram(weights)
        if block.offset is not None:
            levels[size, block.units] += (weights * block.offset).sum(axis=0) / sums
            gram[:size, size] += net.total(weights * block.offset)
    own = np.r_[:k, size : size + (panel.offset is not None)]
    sizes = np.r_[panel.layout.magnitudes, np.abs(levels[size]).max()][own]
    candidates, base = levels[np.tile(own, 2)], panel.offset_level - levels[size]
    fits = solve_ridged(gram[k:size, k:size], gram[k:size, own]).T
    np.matmul(fits, levels[k:size], out=candidates[len(own) :])
    del levels
    transfer = candidates[:k] - candidates[len(own) : len(own) + k]
    return orthonormal(candidates, np.tile(sizes, 2), total / total.sum()), transfer, base
