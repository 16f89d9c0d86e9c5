"""Which columns a term must read as they are stored, and which in double precision.

Arithmetic is done in double precision, so that integers do not wrap and float32 loses nothing.
Whatever decides or labels (a comparison, a rounding, a bitwise and, a factor's level) sees the
stored type, and so agrees with pandas. Each part of the term is told apart by evaluating it.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.formula.syntax import name_of, operands, values_in

_PROBE_ROWS = 1_000


def read_as_stored(
    tree: ast.expr, stored: Mapping[str, pd.Series], evaluate: Callable[[ast.expr, Any], Any]
) -> set[str]:
    """Return the names to read in their stored type; ``evaluate`` gives None where it fails.

    Each name stands once in the tree, so that two uses of a column can differ.
    """
    narrow = {name for name, column in stored.items() if is_narrow(column)}
    if not narrow:
        return set()
    # Integers overflow at their extremes.
    ends = [end(stored[name].to_numpy()) for name in narrow for end in (np.argmin, np.argmax)]
    length = len(next(iter(stored.values())))
    rows = np.union1d(np.arange(0, length, 1 + length // _PROBE_ROWS, dtype=np.int64), ends)
    probe = {name: column.iloc[rows] for name, column in stored.items()}
    kept: set[str] = set()
    widened: set[str] = set()

    def both_ways(node: ast.expr, columns: Mapping[str, pd.Series], free: set[str]) -> list[Any]:
        """Evaluate a part with its undecided columns in double precision, and as stored."""
        return [
            evaluate(node, {**columns, **{name: columns[name].astype(float) for name in wide}})
            for wide in (widened | free, widened)
        ]

    def visit(node: ast.expr) -> None:
        for child in operands(node):
            visit(child)
        free = {name for _, name in values_in(node)} & narrow - kept - widened
        if not free or name_of(node) or isinstance(node, ast.Attribute | ast.List | ast.Tuple):
            return
        integers = {name for name in free if stored[name].dtype.kind == "i"}
        double, plain = both_ways(node, probe, free)
        if free - integers and _is_numeric(double) and _is_whole(np.asarray(double)):
            # Perhaps a rounding, whose ties in float32 may lie in any row.
            double, plain = both_ways(node, stored, free)
        if plain is None:
            widened.update(() if double is None else free)
        elif not (_is_numeric(double) and _is_numeric(plain)):
            kept.update(free)
        elif np.shape(double) == np.shape(plain):
            double, plain = np.asarray(double), np.asarray(plain)
            if _rounds_differently(double, plain):
                kept.update(free)
            elif not np.allclose(double, plain, rtol=1e-5, atol=0, equal_nan=True):
                widened.update(integers)

    with np.errstate(all="ignore"):
        visit(tree)
    return kept


def is_narrow(column: pd.Series) -> bool:
    """Say whether a column holds integers or float32."""
    return column.dtype in (np.int64, np.float32)


def _is_numeric(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "O") in "iuf"


def _is_whole(values: Array) -> bool:
    return np.array_equal(values, np.rint(values), equal_nan=True)


def _rounds_differently(double: Array, plain: Array) -> bool:
    """Say whether both are whole numbers that the stored type holds exactly, yet differ."""
    exact = 2.0**24 if plain.dtype == np.float32 else 2.0**63
    return (
        _is_whole(double)
        and _is_whole(plain)
        and not (np.abs(double) >= exact).any()
        and not np.allclose(double, plain, rtol=1e-12, atol=0, equal_nan=True)
    )
