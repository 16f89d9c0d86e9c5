"""Removal, repeated until stable, of the rows that their own effects fit exactly."""

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.problem import Usage
from orthofe.projection.crossed import EffectDesign


def prune(
    design: EffectDesign, usage: Usage, boundary: Array | None = None, singletons: bool = True
) -> None:
    """Drop from ``usage`` the levels with one row and those whose effect has no finite MLE.

    ``boundary`` is the family's: a level goes as a "constant outcome" when all its rows have the
    same non-zero value. Each removal can expose more, so passes repeat until none does.
    """
    rows = np.flatnonzero(usage.rows)
    slots = [slot[rows] for slot in design.slots]
    signs = None if boundary is None or not boundary.any() else boundary[rows]
    single, constant = np.zeros((2, design.n_rows), dtype=bool)

    def totals(values: Array | None) -> Array:
        return sum((np.bincount(s, values, design.n_coded) for s in slots), np.zeros(1))

    def touching(levels: Array) -> Array:
        if not levels.any():
            return np.zeros(len(rows), dtype=bool)
        return np.logical_or.reduce([levels[slot] for slot in slots])

    while slots:
        counts = totals(None)
        alone = touching((counts == 1) & singletons)
        leaving = alone
        if signs is not None:
            leaving = alone | touching((np.abs(totals(signs)) == counts) & (counts > 0))
        if not leaving.any():
            break
        single[rows[alone]], constant[rows[leaving & ~alone]] = True, True
        rows, slots = rows[~leaving], [slot[~leaving] for slot in slots]
        signs = None if signs is None else signs[~leaving]
    usage.drop("single row", single)
    usage.drop("constant outcome", constant)
