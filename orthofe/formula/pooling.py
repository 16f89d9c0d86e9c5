"""Terms that read other rows, as x - x.mean() does, found by evaluating them on a few rows."""

import ast
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import as_plain, read_column, singles
from orthofe.errors import OrthoError, ignoring
from orthofe.formula.factor import Columns, Computation, as_column
from orthofe.formula.scope import add_columns, is_patsys
from orthofe.formula.syntax import name_of, names_in, operands, parse_code, reads_any, substitute

_PROBE_ROWS = 200


def pooled_source(
    code: str,
    source: str,
    variables: Collection[str],
    frame: pd.DataFrame,
    rows: Array,
    environment: Any,
) -> str | None:
    """Make columns of a factor's parts that read other rows; return its new code, if it has any."""
    tree, found = parse_code(source), {}
    for node in _parts(tree, variables, environment):
        part = ast.unparse(node)
        read = {v: read_column(frame, v, code) for v in names_in(part)[0] if v in variables}
        complete = rows & np.all([column.notna() for column in read.values()], axis=0)
        # Some functions fail on missing values, or spread them to every row.
        for used in (rows, complete) if complete.any() else ():
            columns = {name: as_plain(c if used.all() else c[used]) for name, c in read.items()}
            compute = Computation(code, part, columns, singles(read), environment)
            values = _evaluate(compute, columns, slice(None))
            if values is not None and not np.asarray(pd.isna(values)).all():
                if _reads_other_rows(compute, columns, values):
                    spread = _take(values, np.cumsum(used, dtype=np.int64) - 1)
                    found[id(node)] = add_columns(frame, part, spread)
                break
    return ast.unparse(substitute(tree, lambda node: found.get(id(node)))) if found else None


def _parts(node: ast.expr, variables: Collection[str], environment: Any) -> Iterator[ast.expr]:
    """Yield the largest parts of a factor that compute something from columns without patsy."""
    if is_patsys(node, environment):
        for child in operands(node):
            yield from _parts(child, variables, environment)
    elif name_of(node) is None and reads_any(node, variables):
        yield node


def _evaluate(compute: Computation, columns: Columns, rows: Array | slice) -> Any:
    """Return a part's values on some rows alone, or None if it gives no value for each."""
    part = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
    with suppress(OrthoError), ignoring(Warning), np.errstate(all="ignore"):
        values = compute(part)
        if getattr(values, "shape", ())[:1] == next(iter(part.values())).shape:
            return values
    return None


def _reads_other_rows(compute: Computation, columns: Columns, values: Any) -> bool:
    """Say whether values depend on the other rows, raising if they depend on their order."""

    def agrees(rows: Array) -> bool:
        return same_values(_evaluate(compute, columns, rows), _take(values, rows))

    spread = probe_rows(len(values))
    if all(map(agrees, (spread, spread[:1], spread[-1:]))):
        return False
    if not agrees(np.random.default_rng(0).permutation(len(values))):
        raise OrthoError(
            f"The term {compute.code!r} reads other rows in their order, which dropping or "
            "splitting rows would change. Write lag(x) or diff(x), or compute it as a column."
        )
    return True


def probe_rows(length: int) -> Array:
    """Return some rows from all over a sample, never all of them, and out of order."""
    return np.arange(length - 1, -1, -2 - length // _PROBE_ROWS, dtype=np.int64)


def _take(values: Any, rows: Array) -> Any:
    return as_column(values).iloc[rows] if np.ndim(values) == 1 else np.asarray(values)[rows]


def same_values(found: Any, expected: Any) -> bool:
    """Say whether two evaluations of a term agree, to rounding and in what is missing."""
    if found is None or np.shape(found) != np.shape(expected):
        return False
    found, expected = np.asarray(found), np.asarray(expected)
    if found.dtype.kind not in "iuf" or expected.dtype.kind not in "iuf":
        known = ~pd.isna(found)
        return (known != pd.isna(expected)).all() and (found[known] == expected[known]).all()
    if np.array_equal(found, expected):
        return True
    sizes = np.abs(expected[np.isfinite(expected)])
    rounding = 1e-12 * sizes.mean() if len(sizes) else 0
    return np.allclose(found, expected, rtol=1e-9, atol=rounding, equal_nan=True)
