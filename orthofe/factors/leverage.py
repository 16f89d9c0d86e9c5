"""Poisson residuals that allow for the leverage of the smaller factors' effects.

A unit with information H, whose offsets have the block P of the inverse information, pulls its
residuals e towards zero: left out of the fit, it would have (I - HP)^-1 e. The product of the two
is unbiased for their variance. Half of that factor on each side gives the same mean, and a sum of
squares that serves averages and coarser clusters too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra.arrow import reciprocal
from orthofe.factors.noise import LevelMatrix

# A direction that one unit alone determines has no residual to scale up.
_LEAST_ROOM = 0.02
# In a longer unit a row's leverage on the others is negligible.
_LONG = 40


def fitted_rows(blocks: Sequence[Any], residuals: Array) -> Array:
    """Return the rows' weighted means, which are their information."""
    fitted = np.zeros(len(residuals))
    for block in blocks:
        weights = block.weights * (1.0 if block.row_weights is None else block.row_weights)
        fitted[block.rows] = np.maximum(weights * block.endog - residuals[block.rows], 0.0)
    return fitted


def left_out(blocks: Sequence[Any], residuals: Array, inverse: LevelMatrix) -> Array:
    """Scale up the rows' weighted residuals, given the effects' inverse information."""
    scaled, fitted = np.zeros(len(residuals)), fitted_rows(blocks, residuals)
    for block in blocks:
        for run in inverse.runs(block.rows):
            rows = block.rows[:, run]
            means, own = fitted[rows.T], inverse.among(rows)
            shares, root = means * reciprocal(means.sum(axis=1))[:, None], np.sqrt(means)
            own -= own @ shares[..., None]
            own -= shares[:, None] @ own
            own *= root[..., None] * root[:, None]
            standard = residuals[rows.T] * reciprocal(root)
            if len(rows) > _LONG:
                standard *= _factors(np.einsum("nii->ni", own))
            else:
                leverages, vectors = np.linalg.eigh(own)
                standard = np.einsum("nti,nt->ni", vectors, standard) * _factors(leverages)
                standard = np.einsum("nti,ni->nt", vectors, standard)
            values = standard * root
            scaled[rows.T] = values - shares * values.sum(axis=1, keepdims=True)
    return scaled


def scores_of(blocks: Sequence[Any], residuals: Array) -> Array:
    """Return the (units, k) scores that the rows' residuals give."""
    panel = blocks[0].panel
    scores = np.zeros((panel.n_units, panel.layout.size))
    for block in blocks:
        scores[block.units] = block.regressors.by_unit(residuals[block.rows]).T
    return scores


def _factors(leverages: Array) -> Array:
    return np.maximum(1 - leverages, _LEAST_ROOM) ** -0.5
