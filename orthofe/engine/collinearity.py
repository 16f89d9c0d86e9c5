"""Which columns the effects and the earlier columns explain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array, whitener
from orthofe.engine.mixed import squares

_ABSORBED, _COLLINEAR = 1e-10, 1e-6
# The largest relative error of rounding to single precision.
_SINGLE, _LOOKED_AT = 2.0**-24, 1_000


@dataclass(frozen=True)
class Collinearity:
    """Which columns to keep; within units, all columns equal the kept ones times ``relation``."""

    kept: Array
    absorbed: Array
    relation: Array


def is_single(values: Array) -> bool:
    """Say whether numbers were rounded to single precision, whatever type now holds them."""
    if values.dtype.kind != "f":
        return False
    some = values[:: len(values) // _LOOKED_AT + 1]
    some = some[np.isfinite(some)]
    with np.errstate(over="ignore"):
        single = some.astype(np.float32)
    if (single != some).any():
        return False
    # Whole numbers and short fractions are exact, and leave the last bits unused.
    rounded = (single.view(np.int32) & 0xF != 0) & ((some % 1 != 0) | (np.abs(some) > 2**24))
    return bool(rounded.any())


def find_collinear(within: Sequence[Array], exog: Array, single: Any = False) -> Collinearity:
    """Keep each column that the effects and the kept columns before it do not explain.

    ``within`` holds ``exog`` with the effects projected out, in runs of rows, and ``single`` flags
    the columns made from numbers of single precision. Every test is relative to the column's own
    size, so units of measurement do not matter.
    """
    gram = np.sum([part.T @ part for part in within], axis=0)
    norms = np.sqrt(np.diag(gram))
    raw_norms = np.sqrt(squares(exog) * sum(map(len, within)) / len(exog))
    noise = _SINGLE * raw_norms * single
    absorbed = norms <= np.maximum(_ABSORBED * raw_norms, noise)
    frame = whitener(gram[..., None], 1e-6)[..., 0]
    if not absorbed.any() and frame.diagonal().all() and (noise @ np.abs(frame) < 1).all():
        return Collinearity(~absorbed, absorbed, np.eye(len(gram)))
    # The Gram matrix squares the rounding error, so close calls are settled on a QR factor.
    factor = np.asarray(np.linalg.qr(np.vstack(within), mode="r")) * ~absorbed
    kept = np.zeros(len(gram), dtype=bool)
    # An orthonormal basis of the kept columns, and each of its vectors in terms of the columns.
    basis, recipes = np.zeros(factor.shape), np.zeros(gram.shape)
    for j, column in enumerate(factor.T):
        recipe = 1.0 * (np.arange(len(gram)) == j)
        for _ in range(2):
            overlap = column @ basis[:, :j]
            column, recipe = column - basis[:, :j] @ overlap, recipe - recipes[:, :j] @ overlap
        floor = max(_COLLINEAR * norms[j], _ABSORBED / 100 * raw_norms[j], noise @ np.abs(recipe))
        kept[j] = (size := np.linalg.norm(column)) > floor
        if kept[j]:
            basis[:, j], recipes[:, j] = column / size, recipe / size
    return Collinearity(kept, absorbed, (recipes @ (basis.T @ factor))[kept])
