"""Which units make a pilot sample: a share chosen by their ids, and some for every rare cell.

The choice depends on the rows alone, and not on their order or partitions.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.formula.terms import MAX_COLUMNS

# So many units stand for each cell of a term, with each kind of outcome.
_WITNESSES = 20
_MOST_CELLS = 10_000
_RANK = "_rank"
# Each column's levels, or None where they are too many for a factor.
Levels = dict[str, pd.Index | None]


def ranks(ids: pd.Series) -> Array:
    """Give each id a fixed number between 0 and 1, whatever type stores it."""
    values = np.asarray(ids)
    if values.dtype.kind in "biuf":
        values = values.astype(float)
    return pd.util.hash_array(values) / 2.0**64


def census(rows: pd.DataFrame, factors: Sequence[str]) -> tuple[int, Levels]:
    """Count some rows, and list the levels of the columns that may be factors."""
    return len(rows), {name: _few(np.asarray(rows[name].dropna().unique())) for name in factors}


def join_censuses(*parts: tuple[int, Levels]) -> tuple[int, Levels]:
    """Combine the results of `census`."""
    levels: Levels = {}
    for name in parts[0][1]:
        own = [one for _, found in parts if (one := found[name]) is not None]
        levels[name] = _few(np.concatenate(own)) if len(own) == len(parts) else None
    return sum(count for count, _ in parts), levels


def _few(values: Array) -> pd.Index | None:
    distinct = pd.Index(values).unique()
    return distinct if len(distinct) <= MAX_COLUMNS + 1 else None


def cells_of(terms: Sequence[Sequence[str]], levels: Levels) -> list[list[str]]:
    """Return the terms, with any that has too many cells taken apart."""
    cells: list[list[str]] = []
    for term in terms:
        size = prod(2 if (own := levels.get(name)) is None else len(own) for name in term)
        cells += [[*term]] if size <= _MOST_CELLS else [[name] for name in term]
    return cells


def witnesses(
    rows: pd.DataFrame, unit: str, cells: Sequence[Sequence[str]], levels: Levels
) -> list[pd.DataFrame]:
    """For each list of columns, find the lowest ranks of the units in each of its cells.

    A column counts by its levels if it has few, and else by whether it is zero.
    """
    rank, found = ranks(rows[unit]), []
    codes = {name: _codes(rows[name], levels.get(name)) for cell in cells for name in cell}
    for columns in cells:
        cell = np.zeros(len(rows), dtype=np.int64)
        for name in columns:
            cell = cell * (MAX_COLUMNS + 2) % 2**50 + codes[name]
        table = pd.DataFrame({"cell": cell, _RANK: rank})
        # Common cells are filled from a few of the rows, which spares sorting them all.
        low = rank < 0.02
        sizes = table[low].drop_duplicates()["cell"].value_counts()
        found.append(_lowest(table[low | ~np.isin(cell, sizes.index[sizes >= _WITNESSES])]))
    return found


def join_witnesses(*parts: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Combine the results of `witnesses`."""
    return [_lowest(pd.concat(tables)) for tables in zip(*parts)]


def witness_ranks(tables: Sequence[pd.DataFrame]) -> Array:
    """Return the ranks of all the witnesses."""
    return np.unique(np.concatenate([[], *(table[_RANK] for table in tables)]))


def _codes(column: pd.Series, levels: pd.Index | None) -> Array:
    if levels is not None:
        return levels.get_indexer(np.asarray(column)) + 1
    known = column.notna().to_numpy()
    return known + (known & (column != 0).to_numpy(dtype=bool, na_value=False)).astype(int)


def _lowest(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop_duplicates().sort_values(_RANK).groupby("cell").head(_WITNESSES)


def chosen(rows: pd.DataFrame, unit: str, share: float, also: Array) -> pd.DataFrame:
    """Return the rows of the units whose rank is under ``share``, or is listed."""
    rank = ranks(rows[unit])
    return rows[(rank <= share) | np.isin(rank, also)]
