"""The array form of the constructors, read into a frame so that one route serves both forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from orthofe.columns.frame import align, as_frame, as_numbers, is_single, read_column
from orthofe.errors import OrthoError, listed
from orthofe.formula.terms import check_size


def frame_of_arrays(
    endog: Any, exog: Any, names: Sequence[str] = (), numeric: bool = True
) -> tuple[pd.DataFrame, str, list[str]]:
    """Return one frame with the outcome and the regressors, and the names of each.

    Unnamed columns take ``names`` if there are as many, else x1, x2, ... and "const". Unless
    ``numeric`` is set, columns keep their types, so that they can serve as ids.
    """
    if hasattr(exog, "get_columns") or isinstance(exog, dict):
        exog = as_frame(exog, "exog")
        if isinstance(endog, pd.Series) and len(endog) == len(exog):
            exog = exog.set_axis(endog.index)
    if not np.shape(endog) or not len(endog):
        raise OrthoError(
            "endog must hold one outcome for each row. For a formula, use from_formula."
        )
    if getattr(exog, "ndim", 0) == 2 and numeric:
        check_size(exog.shape[1], len(endog))
    labelled = [v.index for v in (endog, exog) if isinstance(v, pd.Series | pd.DataFrame)]
    frame = pd.DataFrame(index=labelled[0] if labelled else pd.RangeIndex(len(endog)))
    outcome = read_column(frame, endog, "endog")
    table = pd.DataFrame(index=frame.index) if exog is None else _table(exog, frame.index, names)
    columns = [str(name) for name in table.columns]
    if len(set(columns)) < len(columns):
        raise OrthoError(f"exog has repeated column names: {listed(columns)}. Rename them.")
    name = "y" if outcome.name is None else str(outcome.name)
    while name in columns:
        name += "_"
    values = {}
    for label, (_, given) in zip(columns, table.items()):
        column = read_column(frame, given, label) if given.dtype == object else given
        values[label] = (
            as_numbers(column, label) if numeric and not is_single(column) else column.array
        )
    return (
        pd.DataFrame({name: outcome.array, **values}, index=frame.index.copy(deep=True), copy=True),
        name,
        columns,
    )


def _table(exog: Any, index: pd.Index, names: Sequence[str]) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        exog = exog.to_frame(exog.name or (names[0] if len(names) == 1 else "x1"))
    if isinstance(exog, pd.DataFrame):
        return align(index, exog, "exog")
    if np.ndim(exog) not in (1, 2) or len(exog) != len(index):
        raise OrthoError(
            f"exog must be a dense matrix with {len(index):,} rows, as endog has; got shape "
            f"{np.shape(exog)}."
        )
    table = pd.DataFrame(np.asarray(exog), index=index, copy=False)
    if len(names) != table.shape[1]:
        ones = (table == 1).all().to_numpy()
        constant = ones & (np.cumsum(ones) == 1)
        names = ["const" if c else f"x{i}" for c, i in zip(constant, np.cumsum(~constant))]
    return table.set_axis(list(names), axis=1)


def has_labels(*values: Any) -> bool:
    """Say whether any value is a pandas object, in which case results are labelled."""
    return any(isinstance(value, pd.Series | pd.DataFrame) for value in values)


def array_options(frame: pd.DataFrame, labelled: bool, options: dict[str, Any]) -> dict[str, Any]:
    """Apply the array form's default for missing values; without an index, align by position."""
    options = {"missing": "none", **options}
    positional = [
        k for k, v in options.items() if not labelled and has_labels(v) and len(v) == len(frame)
    ]
    if not all(options[name].index.equals(options[positional[0]].index) for name in positional):
        raise OrthoError(
            f"{listed(positional)} have different indexes, and the outcome has none to align them "
            "to. Pass the outcome as a Series, or all of them as arrays in the same order."
        )
    return options | {name: options[name].set_axis(frame.index) for name in positional}
