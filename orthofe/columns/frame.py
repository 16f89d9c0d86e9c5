"""Reading frames and column arguments, by name or aligned by index."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from orthofe.arrays import Array
from orthofe.engine.memory import check_room
from orthofe.errors import OrthoError, listed, unknown

_NUMBER_AS_TEXT = r"\s*[-+(−]?\s*[$€£]?\s*[.,]?\d[\d.,'\s ]*([eE][-+]?\d+)?\s*[-−%$€£)]?\s*"
_MOST_LABELLED_NUMBERS = 100


BULKY_ROWS, _BULKY_COLUMNS = 100_000, 50
# The memory of fewer is not worth any time.
MANY_CELLS = 8_000_000


def is_dask(data: Any) -> bool:
    """Say whether an object is one of Dask's collections, without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


def is_polars(value: Any) -> bool:
    """Say whether a value is a polars object, without importing polars."""
    return type(value).__module__.split(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    # Built from NumPy and lists, because polars' own conversion needs pyarrow.
    kind = type(column.dtype).__name__
    if column.dtype.is_nested():
        raise OrthoError(f"{column.name!r} is a polars {kind}. Pass one value for each row.")
    if kind in ("Int128", "UInt128"):
        values = column.to_list()
    elif kind == "Enum":
        values = pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    elif column.dtype.is_integer() and column.null_count():
        values = pd.array(column.to_list())
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name)


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later changes to the user's data cannot reach."""
    if is_polars(data) and hasattr(data, "get_columns"):
        data = {c.name: _from_polars(c) for c in data.get_columns() if not c.dtype.is_nested()}
    if isinstance(data, dict):
        try:
            data = pd.DataFrame(data, copy=False)
        except ValueError as error:
            raise OrthoError(f"{argument} cannot be read as a frame: {error}.") from error
    if is_dask(data):
        raise OrthoError(
            f"{argument} is a Dask frame, which only a model's from_formula takes. Gather it with "
            ".compute()."
        )
    if not isinstance(data, pd.DataFrame):
        raise OrthoError(f"{argument} must be a pandas or polars frame; got {type(data).__name__}.")
    if not len(data):
        raise OrthoError(f"{argument} has no rows. Check how it was read or filtered.")
    remedy = "Pass only the columns that the model reads, or a Dask frame."
    if data.size > MANY_CELLS:
        # Pandas merges the copied columns, unless they are copied one by one.
        copies = 1 if is_bulky(data) else 2
        check_room(copies * data.memory_usage().sum() / 8, f"A private copy of {argument}", remedy)
    # Copy-on-write does not see writes through NumPy, and a subclass might not be there to load.
    data = pd.DataFrame(data, copy=False)
    index = data.index.copy(deep=True)
    if is_bulky(data):
        columns = [column.array.copy() for _, column in data.items()]
        return frame_of(columns, data.columns.copy(), index)
    frame = data.copy()
    frame.index = index
    return frame


def is_bulky(frame: pd.DataFrame) -> bool:
    """Say whether a frame is best held column by column; pandas is slow with many that way."""
    return len(frame) >= BULKY_ROWS and frame.shape[1] <= _BULKY_COLUMNS


def frame_of(columns: Sequence[Any], names: pd.Index, index: pd.Index) -> pd.DataFrame:
    """Make a frame of arrays as they are. Each keeps its own memory, so it can be freed alone."""
    series = {j: pd.Series(own, dtype=_dtype_of(own), copy=False) for j, own in enumerate(columns)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(index)), copy=False)
    frame.columns, frame.index = names, index
    return frame


def _dtype_of(values: Any) -> Any:
    # Naming the type keeps pandas from reading objects as text or dates.
    return (
        values.dtype.numpy_dtype if type(values) is pd.arrays.NumpyExtensionArray else values.dtype
    )


def column_names(frame: pd.DataFrame) -> list[Any]:
    """List the frame's columns and named index levels."""
    return [*frame.columns.tolist(), *(name for name in frame.index.names if name is not None)]


def read_column(frame: pd.DataFrame, value: Any, argument: str) -> pd.Series:
    """Return a column argument, given by name or as values, in the frame's row order."""
    column = _given_column(frame, value, argument)
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith(("mixed", "unknown")):
        coded = np.array([isinstance(entry, StataMissingValue) for entry in column.to_numpy()])
        if coded.any():
            return pd.Series(np.where(coded, np.nan, column), name=column.name).infer_objects()
    return column


def source_of(frame: pd.DataFrame, column: pd.Series) -> str | None:
    """Return the name of the data's column that was passed by value, so new data can supply it."""
    name = column.name
    known = isinstance(name, str) and name in column_names(frame)
    return name if known and column.equals(read_column(frame, name, name)) else None


def _given_column(frame: pd.DataFrame, value: Any, argument: str) -> pd.Series:
    if isinstance(value, str):
        return _named_column(frame, value, argument)
    if is_polars(value):
        value = _from_polars(value).set_axis(frame.index) if len(value) == len(frame) else [*value]
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series):
        return align(frame.index, value, argument).reset_index(drop=True)
    if isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] == 1:
        value = value[:, 0]
    if np.shape(value) != (len(frame),):
        raise OrthoError(
            f"{argument} must be a column name or one value for each of the {len(frame):,} rows; "
            f"got {type(value).__name__} of shape {np.shape(value)}."
        )
    return pd.Series(value, copy=True)


def _named_column(frame: pd.DataFrame, name: str, argument: str) -> pd.Series:
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise OrthoError(f"The data have several columns named {name!r}. Rename all but one.")
        return column.reset_index(drop=True)
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), name=name)
    raise unknown(f"column for {argument}", name, column_names(frame))


def align(index: pd.Index, values: Any, argument: str) -> Any:
    """Put a Series or frame in the order of ``index``, raising where labels do not settle it."""
    if values.index.equals(index):
        return values.copy()
    if not (index.is_unique and values.index.is_unique):
        raise OrthoError(
            f"{argument} is indexed differently from the data, and duplicate labels make the match "
            "ambiguous. Pass a column name, or an array in the order of the rows."
        )
    absent = index[~index.isin(values.index)] if index.nlevels == values.index.nlevels else index
    if len(absent):
        raise OrthoError(
            f"{argument} has no value for the index labels {listed(absent, 5)}. Give it the data's "
            "index, or pass an array in the order of the rows."
        )
    return values.reindex(index)


def read_subset(frame: pd.DataFrame, subset: Any) -> Array:
    """Return the mask of rows that ``subset`` keeps: booleans, their column, or index labels."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if is_polars(subset):
        subset = subset.to_list()
    if isinstance(subset, str) or pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        column = read_column(frame, subset, "subset")
        if not column.dropna().isin([0, 1]).all():
            raise OrthoError(f"The subset column {subset!r} must be true or false in each row.")
        return column.astype("boolean").fillna(False).to_numpy(dtype=bool)
    labels = pd.Index(subset)
    if len(labels) == len(frame) > 2 and labels.isin([0, 1]).all():
        raise OrthoError("subset holds zeros and ones, which are read as labels. Pass booleans.")
    if len(absent := labels[~labels.isin(frame.index)]):
        raise OrthoError(f"subset names rows that the data's index lacks: {listed(absent, 5)}.")
    return np.asarray(frame.index.isin(labels))


def is_text(column: pd.Series) -> bool:
    """Say whether a column holds strings or other objects, rather than numbers or categories."""
    return (
        column.dtype == object
        or isinstance(column.dtype, pd.StringDtype)
        or (column.dtype.kind in "OU" and pd.api.types.is_string_dtype(column.dtype))
    )


def is_single(column: pd.Series) -> bool:
    """Say whether a column holds float32, in NumPy's, pandas' or Arrow's type."""
    return getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32


def singles(columns: Mapping[str, pd.Series]) -> frozenset[str]:
    """Return the names of the columns that hold float32."""
    return frozenset(name for name, column in columns.items() if is_single(column))


def is_missing(column: pd.Series) -> Array:
    """Flag NaN, None, NA, blank text and Stata's missing codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.append(is_missing(pd.Series(column.cat.categories)), True)[column.cat.codes]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        whole = column.dtype.kind != "f"
        return np.zeros(len(column), dtype=bool) if whole else np.isnan(column.to_numpy())
    if not is_text(column):
        return np.array(pd.isna(column.array), dtype=bool)
    try:
        codes, labels = pd.factorize(column)
    except TypeError as error:
        raise OrthoError(f"{column.name!r} must hold one number or label in each row.") from error
    blank = [
        not v.strip() if isinstance(v, str) else isinstance(v, StataMissingValue)
        for v in labels.tolist()
    ]
    return np.array([*blank, True])[codes]


def check_not_numbers_as_text(column: pd.Series, name: str) -> None:
    """Raise if a text column is mostly numbers, as a decimal comma or a "." makes it."""
    values = pd.Series(column.dropna().unique()).astype(str)
    labelled = isinstance(column.dtype, pd.CategoricalDtype)
    if labelled and (
        len(values) <= _MOST_LABELLED_NUMBERS or column.cat.categories.dtype.kind in "iuf"
    ):
        return
    numeric = values.str.fullmatch(_NUMBER_AS_TEXT)
    if numeric.mean() >= 0.5:
        offending = values[pd.to_numeric(values, errors="coerce").isna()]
        example = (offending if len(offending) else values).iloc[0]
        raise OrthoError(
            f"Column {name!r} looks numeric but is stored as text, for example {example!r}. Read "
            "it as numbers (see decimal, thousands and na_values in pandas.read_csv), or write "
            f"C({name}) in a formula if it is a factor."
        )


def plain_numbers(column: pd.Series) -> pd.Series | None:
    """Return a column of numbers or booleans in a NumPy type, or None if it holds anything else."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if column.dtype in (np.float64, np.int64):
        return column
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean" and not column.hasnans:
        return column.astype(bool)
    if kind == "integer" and not column.hasnans and (column.empty or int(column.max()) < 2**63):
        return column.astype(np.int64)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    return None


def as_plain(column: pd.Series) -> pd.Series:
    """Return a column as plain numbers, or as it is if it holds anything else."""
    return column if (numbers := plain_numbers(column)) is None else numbers


def as_numbers(column: pd.Series, name: str) -> Array:
    """Return a column as floats, or raise saying what it holds instead."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    numbers = plain_numbers(column)
    if numbers is None and column.notna().any():
        if is_text(column):
            check_not_numbers_as_text(column, name)
        example = column.dropna().iloc[0]
        raise OrthoError(f"{name!r} must be numeric, but holds values such as {example!r}.")
    return np.full(len(column), np.nan) if numbers is None else numbers.to_numpy(dtype=float)


def check_finite(values: Array, name: str) -> None:
    """Raise if any value is infinite, naming the term and counting the rows."""
    if count := int(np.isinf(values).sum()):
        raise OrthoError(
            f"{name!r} is infinite in {count:,} row{'s' * (count > 1)}, as the log of zero is. "
            "Drop those rows or change the term."
        )
