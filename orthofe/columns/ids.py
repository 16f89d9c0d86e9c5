"""Id columns as integer codes."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, occurring, one_for_each
from orthofe.columns.frame import (
    column_names,
    is_missing,
    is_single,
    is_text,
    read_column,
    source_of,
)
from orthofe.columns.labels import check_labels
from orthofe.columns.stored import locate, snapped
from orthofe.errors import OrthoError, listed


@dataclass(frozen=True)
class Ids:
    """A set of effects: each row's code, the codes' labels, and the columns that they came from.

    ``codes`` has two columns for the nodes of a network. ``keys`` is empty if arrays were passed.
    """

    name: str
    codes: Array
    labels: pd.Index
    keys: tuple[str, ...] = ()

    def take(self, rows: Array) -> Ids:
        """Keep some rows, and the labels that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes.ravel(), minlength=len(self.labels)) > 0
        codes = (np.cumsum(used, dtype=np.int64) - 1)[codes]
        return replace(self, codes=codes, labels=self.labels[used])

    def locate(self, columns: Sequence[pd.Series]) -> Array:
        """Return the codes of other rows' ids, or -1 for those not seen."""
        plain = [_without_categories(column) for column in columns]
        if self.codes.ndim == 2:
            return np.column_stack([locate(column, self.labels) for column in plain])
        if not plain[1:]:
            return locate(plain[0], self.labels)
        for j, (column, known) in enumerate(zip(plain, getattr(self.labels, "levels", ()))):
            if column.dtype.kind == known.dtype.kind == "f":
                plain[j] = pd.Series(snapped(column, known))
        return self.labels.get_indexer(pd.MultiIndex.from_arrays(plain))


@dataclass(frozen=True)
class IdColumns:
    """The columns of one factor, before rows are dropped; several make an interaction."""

    name: str
    columns: list[pd.Series]
    keys: tuple[str, ...]

    def missing(self, allowed: Collection[str] = ()) -> Array:
        """Flag the rows without an id. In the ``allowed`` columns, to be missing is a level."""
        keys = self.keys or [None] * len(self.columns)
        flags = (
            is_missing(column) for key, column in zip(keys, self.columns) if key not in allowed
        )
        return reduce(np.logical_or, flags, np.zeros(len(self.columns[0]), dtype=bool))

    def encode(self, rows: Array) -> Ids:
        """Code the masked rows."""
        coded = [
            factorize(column if rows.all() else column[rows], self.name) for column in self.columns
        ]
        if len(coded) == 1:
            return Ids(self.name, coded[0][0], coded[0][1].rename(self.name), self.keys)
        codes = coded[0][0]
        for more, labels in coded[1:]:
            codes = pd.factorize(codes * len(labels) + more, sort=True)[0].astype(np.int64)
        example = one_for_each(codes, np.arange(len(codes), dtype=np.int64))
        parts = [labels[own[example]] for own, labels in coded]
        return Ids(self.name, codes, pd.MultiIndex.from_arrays(parts, names=self.keys), self.keys)


def _without_categories(column: pd.Series) -> pd.Series:
    return column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column


def factorize(column: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Code a column in sorted order, refusing ids that reading the file has evidently mangled."""
    if column.dtype == np.int64 and len(column):
        values = column.to_numpy()
        if int(values.max()) - (least := int(values.min())) < len(values):
            # Marking is several times faster than hashing.
            seen = occurring(values := values - least)
            codes = values if seen.all() else (np.cumsum(seen, dtype=np.int64) - 1)[values]
            return codes, pd.Index(np.flatnonzero(seen) + least, dtype=np.int64)
    codes, labels = pd.factorize(column, sort=True)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    exact = 2**24 if is_single(labels) else 2**53
    if labels.dtype.kind == "f" and len(labels) and np.abs(labels).max() >= exact:
        raise OrthoError(
            f"The ids in {name!r} are floats too large to be exact, so different ids may have "
            "merged. Read the column as text or as nullable integers (dtype='Int64')."
        )
    if is_text(pd.Series(labels[:1])):
        check_labels(labels, name, "id")
    if len(codes) and codes.min() < 0:
        codes, labels = codes % (len(labels) + 1), labels.insert(len(labels), np.nan)
    return codes.astype(np.int64, copy=False), labels


def read_groups(frame: pd.DataFrame, groups: Any, argument: str = "groups") -> list[IdColumns]:
    """Read one id or several: names, interactions ``a:b`` or ``a^b``, arrays, or a frame."""
    if groups is None:
        return []
    if hasattr(groups, "get_columns"):
        groups = groups.get_columns()
    if isinstance(groups, pd.DataFrame):
        groups = [groups.iloc[:, i] for i in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = list(groups.T)
    elif not isinstance(groups, list | tuple) or _is_one_column(frame, groups):
        groups = [groups]
    factors = []
    for number, group in enumerate(groups, 1):
        if isinstance(group, str):
            split = group not in column_names(frame)
            keys = tuple(key.strip() for key in re.split("[:^]", group)) if split else (group,)
            columns = [read_column(frame, key, argument) for key in keys]
            factors.append(IdColumns(":".join(keys), columns, keys))
        else:
            column = read_column(frame, group, argument)
            name = column.name if isinstance(column.name, str) else None
            name = name or ("group" if len(groups) == 1 else f"group{number}")
            factors.append(IdColumns(name, [column], (name,) if source_of(frame, column) else ()))
    names = [factor.name for factor in factors]
    if len(set(names)) < len(names):
        raise OrthoError(f"{argument} names a factor twice: {listed(names)}. Give each once.")
    return factors


def _is_one_column(frame: pd.DataFrame, values: Sequence[Any]) -> bool:
    """Tell a list of each row's id from a list of id columns."""
    if len(values) != len(frame) or np.ndim(values[0]):
        return False
    return not all(isinstance(value, str) and value in column_names(frame) for value in values)


def encode_dyads(ends: Sequence[IdColumns], rows: Array) -> Ids:
    """Code both ends of each pair in one set of nodes."""
    stacked = pd.concat([_without_categories(end.columns[0][rows]) for end in ends])
    codes, labels = factorize(stacked.infer_objects(), "dyads")
    codes = codes.reshape(2, -1).T
    if (loops := codes[:, 0] == codes[:, 1]).any():
        raise OrthoError(
            f"{loops.sum():,} rows link a node to itself ({listed(labels[codes[loops, 0]], 5)}). "
            "A network model has no self-links: drop those rows."
        )
    keys = ends[0].keys + ends[1].keys
    return Ids("node", codes, labels.rename("node"), keys if len(keys) == 2 else ())


def repeated_pairs(dyads: Ids, columns: Sequence[Array], factors: Sequence[Ids]) -> Array:
    """Flag later listings of a pair at the same factor levels, raising if they conflict."""
    pair = dyads.codes.min(axis=1) * len(dyads.labels) + dyads.codes.max(axis=1)
    for factor in factors:
        pair = pd.factorize(pair)[0].astype(np.int64) * len(factor.labels) + factor.codes
    _, first, inverse = np.unique(pair, return_index=True, return_inverse=True)
    original = first[inverse]
    repeated = original != np.arange(len(pair), dtype=np.int64)
    for column in columns if repeated.any() else ():
        differs = ~np.isclose(column, column[original], rtol=1e-12, atol=0)
        if differs.any():
            example = listed(dyads.labels[dyads.codes[np.argmax(differs)]])
            raise OrthoError(
                f"The pair ({example}) is listed more than once with conflicting values, as are "
                f"{differs.sum() - 1:,} other rows. An undirected network has one row for each "
                "pair; for a directed one, pass the two columns as groups."
            )
    return repeated
