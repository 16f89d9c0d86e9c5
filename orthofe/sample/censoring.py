"""A censored outcome's limits, each a number or a column, and the rows that are at them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import as_numbers
from orthofe.columns.stored import is_same
from orthofe.errors import OrthoError, listed

SIDES = {"lower": -1.0, "upper": 1.0}
# A term of float32 columns, such as log(wage), is off by less than this share of its spread.
_COMPUTED = 1e-5
# Rounding is taken to explain a gap only if its step is under this share of the spread.
_FINE = 0.05
_MOST_DECIMALS, _LEAST_HEAP = 12, 5


def is_by_row(limit: Any) -> bool:
    """Say whether a limit is a column, by name or by value."""
    return isinstance(limit, str) or np.ndim(limit) > 0


def read_limit(name: str, value: Any) -> Any:
    """Return a limit as a float, as None if there is none, or as the column that it is."""
    if is_by_row(value):
        return value
    if value is None or (isinstance(value, Real) and value == SIDES[name] * np.inf):
        return None
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise OrthoError(
            f"{name} must be a number, a column with each row's limit, or None for no limit; got "
            f"{value!r:.60}."
        )
    return float(value)


def limits_by_row(columns: Mapping[str, pd.Series]) -> Array | None:
    """Stack the (rows, 2) limits, if either is among the columns; the other is infinite."""
    if not (given := {name: as_numbers(columns[name], name) for name in SIDES if name in columns}):
        return None
    ends = (given.get(name, side * np.inf) for name, side in SIDES.items())
    return np.column_stack(np.broadcast_arrays(*ends))


def both_limits(numbers: Mapping[str, Any], by_row: Array | None, sources: Any) -> dict[str, Any]:
    """Return each limit as the number that was given, as its column of ``by_row``, or as None."""
    return {
        name: by_row[:, j] if by_row is not None and name in sources else numbers[name]
        for j, name in enumerate(SIDES)
    }


def censored(
    endog: Array, limits: Mapping[str, Any], name: str, from_singles: bool
) -> tuple[Array, list[str], list[str]]:
    """Return the outcome with the rows at a limit exactly there, and any notes and warnings.

    ``from_singles`` says that the outcome was computed from columns of float32.
    """
    stored, notes, warnings = endog, list[str](), list[str]()
    for option, limit in limits.items() if not np.isnan(endog).all() else ():
        if limit is None:
            continue
        at, gaps = is_same(stored, limit), np.abs(stored - limit)
        if from_singles:
            at |= gaps <= _COMPUTED * np.nanstd(stored)
        if (rounded := ~at & _is_rounded(stored, gaps)).any():
            notes.append(
                f"{rounded.sum():,} rows hold {option} rounded to the outcome's decimals, as "
                f"{stored[rounded][0]:.7g} does, and count as censored."
            )
        endog = np.where(at | rounded, limit, endog)
        warnings += _heap_warnings(endog, option, limit, name)
    if any(np.ndim(limit) for limit in limits.values()):
        notes.append("The limits differ by row. Averages hold each row's limits as they are.")
    return endog, notes, warnings


def _is_rounded(endog: Array, gaps: Array) -> Array:
    """Flag the rows that are as near a limit as the outcome's decimals can come."""
    some = endog[np.isfinite(endog)]
    spread, some = some.std(), some[:: len(some) // 1_000 + 1]
    for decimals in range(_MOST_DECIMALS):
        if is_same(some, some.round(decimals)).all():
            step = 10.0**-decimals
            return (gaps <= 0.501 * step) & (step < _FINE * spread)
    return np.zeros(len(endog), dtype=bool)


def _heap_warnings(endog: Array, option: str, limit: Any, name: str) -> list[str]:
    """Return a warning if rows whose limit is never reached pile up short of it."""
    rows = pd.DataFrame({"limit": limit, "gap": SIDES[option] * (limit - endog)})
    if not np.ndim(limit) and (rows.gap <= 0).any():
        return []
    rows = rows[np.isfinite(rows.gap)]
    least = rows.groupby("limit").gap.transform("min")
    rows, least = rows[least > 0], least[least > 0]
    outermost = (rows.gap == least).groupby(rows.limit).transform("sum")
    # In an outcome of few values, the next one is as common.
    inner = rows.gap.where(rows.gap > least)
    after = (inner == inner.groupby(rows.limit).transform("min")).groupby(rows.limit)
    heap = (rows.gap == least) & (outermost >= _LEAST_HEAP)
    heap &= outermost > 3 * after.transform("sum")
    if rows.limit.nunique() > len(rows) / _LEAST_HEAP:
        heap |= rows.gap < _FINE**2 * np.nanstd(endog)
    if heap.sum() < max(_LEAST_HEAP, 0.01 * len(rows)):
        return []
    first = heap.idxmax()
    return [
        f"The outcome {name!r} has {heap.sum():,} rows heaped at values such as "
        f"{endog[first]:.10g}, but does not reach {option}={rows.limit[first]:.10g}, so they are "
        f"not treated as censored. If they are, set {option} to the value at which they lie."
    ]


def check_order(lower: Any, upper: Any, length: int) -> tuple[Any, Any]:
    """Return the limits, infinite for None, and raise unless the lower is under the upper."""
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if (crossed := np.broadcast_to(low >= high, length)).any():
        raise OrthoError(
            f"lower must be under upper, but is not in {crossed.sum():,} rows. With no lower "
            "limit, pass lower=None; its default is 0."
        )
    return low, high


def check_limits(endog: Array, lower: Any, upper: Any, name: str) -> None:
    """Raise unless a censored outcome stays within its limits, and is sometimes inside them."""
    low, high = check_order(lower, upper, len(endog))
    for option, limit, beyond in (("lower", lower, endog < low), ("upper", upper, endog > high)):
        if beyond.any():
            shown = f"its {option} limit" if np.ndim(limit) else f"{option}={limit!r}"
            raise OrthoError(
                f"The outcome {name!r} passes {shown} in {beyond.sum():,} rows, with values such "
                f"as {listed(np.unique(endog[beyond])[:3])}. Set {option} to the value at which "
                "it is censored, or to None; to censor it there, clip it first. For an outcome "
                "that is not censored use OrthoOLS."
            )
    if not ((low < endog) & (endog < high)).any():
        raise OrthoError(
            f"The outcome {name!r} is at a limit in every row, so its variance has no estimate. "
            "For an outcome with two values use OrthoProbit."
        )
