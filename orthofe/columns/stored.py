"""Whether a stored number is a given one, such as a limit, a cohort, a period or a level.

Stata keeps 1.9 as 1.89999998, and a text file may keep fewer digits than a double has. Two numbers
are the same if they differ by no more than the coarser of their two columns rounds.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.engine.collinearity import is_single

# R and spreadsheets write 15 digits of a double.
_DOUBLE = 1e-14
_LOOKED_AT = 100


def _floats(values: Any) -> Array:
    """Return numbers as an array, in their own type if it is a float."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = pd.Series(values).astype(values.dtype.categories.dtype, errors="ignore")
    if isinstance(values, pd.Series | pd.Index):
        kind = getattr(values.dtype, "numpy_dtype", values.dtype)
        return values.to_numpy(kind if kind.kind == "f" else float, na_value=np.nan)
    values = np.asarray(values)
    return values if values.dtype.kind == "f" else values.astype(float)


def _were_single(values: Array) -> bool:
    """Say whether the fractions among doubles were cast from float32, or read from its text."""
    some = values[values % 1 > 0]
    if is_single(some := some[:: len(some) // _LOOKED_AT + 1]):
        return True
    # A number or two, or short ones, may have been typed.
    return len({value for value in some if float(f"{value:.6g}") != value}) > 2 and all(
        value in map(float, (str(single), f"{single:.8g}", f"{single:.9g}"))
        for value, single in zip(some.tolist(), some.astype(np.float32))
    )


def rounding(values: Any) -> Array:
    """Return how far each number may lie from the one that it stands for.

    Doubles that came from float32, by a cast or through a text file, count as float32.
    """
    values = _floats(values)
    with np.errstate(all="ignore"):
        if values.itemsize == 8 and _were_single(values.ravel()):
            values = values.astype(np.float32)
        size, whole = np.abs(values), values % 1 == 0
        if values.itemsize >= 8:
            return np.where(np.isfinite(size) & ~whole, _DOUBLE * size, 0.0)
        step = np.spacing(size).astype(float)
    # Neighbouring whole numbers are not one number, wherever the type tells them apart.
    return np.where(np.isfinite(step) & ~(whole & (step == 1)), step, 0.0)


def is_same(first: Any, second: Any) -> Array:
    """Flag where two columns or numbers are equal, as far as their storage tells."""
    return _within(first, second, np.maximum(rounding(first), rounding(second)))


def _within(first: Any, second: Any, tolerance: Array) -> Array:
    first, second = _floats(first).astype(float), _floats(second).astype(float)
    with np.errstate(invalid="ignore"):
        return (first == second) | (np.abs(first - second) <= tolerance)


def positions(values: Any, among: Any) -> Array:
    """Return the position in ``among`` of the nearest number that is the same, or else -1."""
    own, known = (np.atleast_1d(_floats(part)).astype(float) for part in (values, among))
    order = np.argsort(known)[: np.count_nonzero(~np.isnan(known))]
    if not len(order):
        return np.full(len(own), -1)
    with np.errstate(invalid="ignore"):
        nearest = order[np.searchsorted(known[order[:-1]] / 2 + known[order[1:]] / 2, own)]
    tolerance = np.maximum(rounding(values), np.atleast_1d(rounding(among))[nearest])
    return np.where(_within(own, known[nearest], tolerance), nearest, -1)


def snapped(values: Any, among: Any) -> Array:
    """Return doubles in which each number that is one of ``among`` equals it exactly."""
    found = positions(values, among)
    known = np.append(_floats(among).astype(float), np.nan)
    return np.where(found < 0, _floats(values).astype(float), known[found])


def locate(labels: Any, among: Sequence[Any] | pd.Index) -> Array:
    """Return the position of each label of any type among distinct ones, or else -1."""
    labels, known = (pd.Index(part, tupleize_cols=False) for part in (labels, among))
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(object)
    found = known.get_indexer(labels)
    if (lost := found < 0).any():
        rest, known = labels[lost].infer_objects(), known.infer_objects()
        if "f" in (kinds := {rest.dtype.kind, known.dtype.kind}) and kinds <= set("iuf"):
            found[lost] = positions(rest, known)
    return found
