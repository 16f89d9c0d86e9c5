"""The first pass over a frame: its size, its columns' few levels, and one type for each column.

Partitions may disagree on types, as when one file has nullable ids or lacks a category.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import is_text
from orthofe.errors import OrthoError, listed
from orthofe.formula.terms import MAX_COLUMNS

MOST_LEVELS = MAX_COLUMNS + 1
_HEAD = 2_000
Keys = tuple[str, ...]


def hashed(rows: pd.DataFrame, keys: Iterable[str]) -> Array:
    """Give each combination of values a fixed 64-bit number, whatever types store them."""
    total = np.zeros(len(rows), dtype=np.uint64)
    for key in keys:
        total = pd.util.hash_array(total + _bits(rows[key]))
    return total


def _bits(column: pd.Series) -> Array:
    missing = np.array(np.nan).view(np.int64)
    if column.dtype.kind in "biu":
        bits = np.where(column.isna(), missing, column.to_numpy(np.int64, na_value=0))
    elif column.dtype.kind == "f":
        values = column.to_numpy(float, na_value=np.nan)
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        bits = np.where(whole == values, whole, values.view(np.int64))
        bits[np.isnan(values)] = missing
    else:
        codes, found = pd.factorize(column)
        labels = pd.Series(np.asarray(found))
        if labels.dtype.kind in "biuf":
            own = _bits(labels)
        else:
            # Ids that differ only in spaces must meet in one partition, to be refused there.
            text = np.array([str(label).strip() for label in labels.tolist()], dtype=object)
            own = pd.util.hash_array(text, categorize=False)
        bits = np.append(own.view(np.int64), missing)[codes]
    return bits.view(np.uint64)


@dataclass(frozen=True)
class Census:
    """What some partitions hold.

    ``types`` lists each column's, with None where it is empty. ``levels`` holds the hashes of
    columns or their combinations, or None where they are too many for a factor.
    """

    n_rows: int
    types: dict[str, list[Any]]
    levels: dict[Keys, Array | None]
    head: pd.DataFrame

    @classmethod
    def of(cls, rows: pd.DataFrame, factors: Sequence[Keys]) -> Census:
        """Describe one partition."""
        types = {name: [_type(column)] if len(rows) else [] for name, column in rows.items()}
        levels = {keys: _few(hashed(rows, keys)) for keys in factors}
        return cls(len(rows), types, levels, rows.iloc[:_HEAD].copy())

    def join(self, *others: Census) -> Census:
        """Combine the descriptions of successive partitions."""
        parts, levels = [self, *others], dict.fromkeys(self.levels)
        for keys in levels:
            if len(own := [v for p in parts if (v := p.levels[keys]) is not None]) == len(parts):
                levels[keys] = _few(np.concatenate(own))
        types = {n: _distinct([t for part in parts for t in part.types[n]]) for n in self.types}
        head = max((part.head for part in parts), key=len)
        return Census(sum(part.n_rows for part in parts), types, levels, head)

    @property
    def sizes(self) -> dict[Keys, int]:
        """The number of levels, where they are few."""
        return {keys: len(own) for keys, own in self.levels.items() if own is not None}

    @property
    def dtypes(self) -> dict[str, Any]:
        """The type that holds each column's values in all the partitions."""
        return {name: _common(name, types) for name, types in self.types.items()}


def _few(values: Array) -> Array | None:
    many = len(pd.unique(values[: 10 * MOST_LEVELS])) > MOST_LEVELS
    return None if many or len(distinct := pd.unique(values)) > MOST_LEVELS else distinct


def _type(column: pd.Series) -> Any:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.ordered or len(dtype.categories) <= MOST_LEVELS:
            return dtype if len(dtype.categories) else None
        dtype = dtype.categories.dtype
        return np.dtype(float) if dtype.kind in "iu" and column.hasnans else dtype
    return None if column.iloc[:1].hasnans and column.isna().all() else dtype


def _distinct(types: Sequence[Any]) -> list[Any]:
    # Unordered categoricals compare equal whatever the order of their categories.
    spelt = {(str(one), *getattr(one, "categories", ())): one for one in types}
    return list(spelt.values())


def _common(name: str, found: Sequence[Any]) -> Any:
    types = [one for one in found if one is not None]
    if types and all(isinstance(one, pd.CategoricalDtype) for one in types):
        return _united(name, types)
    holes = len(types) < len(found) or any(isinstance(t, pd.CategoricalDtype) for t in types)
    types = _distinct([getattr(one, "categories", pd.Series(dtype=one)).dtype for one in types])
    if len(types) == 1 and not (holes and types[0].kind in "biu"):
        return types[0]
    numbers = [getattr(one, "numpy_dtype", one) for one in types if one.kind in "biuf"]
    if len(numbers) == len(types):
        common = np.result_type(*numbers or [float])
        nullable = holes or not all(isinstance(one, np.dtype) for one in types)
        return pd.array(np.empty(0, common)).dtype if nullable and common.kind != "f" else common
    if all(isinstance(one, np.dtype) and one.kind == "M" for one in types):
        return np.result_type(*types)
    if all(is_text(pd.Series(dtype=one)) for one in types):
        return np.dtype(object)
    raise OrthoError(
        f"Column {name!r} has the types {listed(map(str, types))} in different partitions. Give it "
        "one, as with dtype= when reading the files."
    )


def _united(name: str, types: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Unite categories, in the order that every partition's own agree with."""
    each, ordered = [one.categories for one in types], any(one.ordered for one in types)
    longest = max(each, key=len)
    if all([*longest[longest.isin(own)]] == [*own] for own in each):
        return pd.CategoricalDtype(longest, ordered)
    union = each[0].append(each[1:]).unique()
    if ordered and not all(one.categories.dtype.kind in "iufM" for one in types):
        raise OrthoError(
            f"The ordered categories of {name!r} differ between partitions, so their order is not "
            f"known: {listed(union, 8)}. Set it with .cat.set_categories([lowest, ..., highest])."
        )
    if all(own.is_monotonic_increasing for own in each):
        union = union.sort_values()
    return pd.CategoricalDtype(union, ordered)


def conformed(rows: pd.DataFrame, dtypes: Mapping[str, Any]) -> pd.DataFrame:
    """Return a partition's columns in the given types."""
    return pd.DataFrame({n: _cast(rows[n], dtype).array for n, dtype in dtypes.items()}, rows.index)


def _cast(column: pd.Series, dtype: Any) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        if isinstance(dtype, pd.CategoricalDtype):
            return column.cat.set_categories(dtype.categories, ordered=dtype.ordered)
        column = pd.Series(np.asarray(column))
    return column if column.dtype == dtype else column.astype(dtype)
