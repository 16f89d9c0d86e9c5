"""A large matrix of regressors whose mostly zero columns, such as dummies, are held sparse.

It stands in for an array. Rows, single columns, products and sums come out dense and cost little.
Anything else that NumPy does with it makes the whole array first.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from orthofe.arrays import Array
from orthofe.engine.memory import check_room

# Fewer cells than this are quicker as an array.
LEAST_CELLS = 25_000_000
_FEW_DUMMIES = 4


class MixedMatrix(NDArrayOperatorsMixin):
    """The ``dense`` columns and the ``thin`` ones, a CSC matrix, in the order of ``is_thin``."""

    ndim, dtype = 2, np.dtype(float)

    def __init__(self, dense: Array, thin: Any, is_thin: Array) -> None:
        self.dense, self.thin, self.is_thin = dense, thin, is_thin
        self.shape = len(dense), len(is_thin)
        self._place = np.where(is_thin, np.cumsum(is_thin), np.cumsum(~is_thin)) - 1

    @classmethod
    def of_columns(cls, columns: Iterable[Array], length: int, is_thin: Array) -> MixedMatrix:
        """Take the columns one at a time; each may overwrite the last."""
        dense = np.empty((length, np.count_nonzero(~is_thin)), order="F")
        outputs, rows, values = iter(dense.T), list[Array](), []
        kind = np.int32 if length * len(is_thin) < 2**31 else np.int64
        for column, own in zip(columns, is_thin):
            if own:
                rows.append(np.flatnonzero(column != 0).astype(kind))
                values.append(column[rows[-1]])
            else:
                next(outputs)[:] = column
        starts = np.cumsum([0, *map(len, rows)], dtype=kind)
        entries = np.concatenate(values), np.concatenate(rows), starts
        return cls(dense, sparse.csc_array(entries, shape=(length, len(rows))), is_thin)

    def state(self) -> tuple[Array, ...]:
        """Return plain data for saving."""
        return self.dense, self.is_thin, self.thin.data, self.thin.indices, self.thin.indptr

    @classmethod
    def restore(cls, dense: Array, is_thin: Array, *entries: Array) -> MixedMatrix:
        """Undo `state`."""
        return cls(dense, sparse.csc_array(entries, shape=(len(dense), is_thin.sum())), is_thin)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> ColumnsOf:
        """The columns, each made when it is read."""
        return ColumnsOf(self)

    @cached_property
    def _by_row(self) -> Any:
        return self.thin.tocsr()

    def column(self, j: int) -> Array:
        """Return one column."""
        if not self.is_thin[j]:
            return self.dense[:, self._place[j]]
        own, column = slice(*self.thin.indptr[self._place[j] :][:2]), np.zeros(len(self))
        column[self.thin.indices[own]] = self.thin.data[own]
        return column

    def of_rows(self, rows: Array) -> MixedMatrix:
        """Return the matrix of some rows."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return MixedMatrix(rows_of(self.dense, rows), self.thin[rows], self.is_thin)

    def _rows(self, rows: Any) -> Array:
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self)))
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else np.asarray(rows)
        whole = _zeros(rows.size, self.shape[1], "C")
        whole[:, ~self.is_thin] = self.dense[rows.ravel()]
        own = self._by_row[rows.ravel()].tocoo()
        whole[own.row, np.flatnonzero(self.is_thin)[own.col]] = own.data
        return whole.reshape(*rows.shape, self.shape[1])

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return self._rows(key)
        rows, columns = key
        if not (isinstance(rows, slice) and rows == slice(None)):
            # Several columns are taken in all the given rows, as by np.ix_.
            if not np.ndim(columns):
                return self.column(columns)[rows]
            return np.asarray(self.of_rows(np.ravel(rows))[:, np.ravel(columns)])
        if not np.ndim(columns := np.arange(self.shape[1])[columns]):
            return self.column(int(columns))
        place, is_thin = self._place[columns], self.is_thin[columns]
        every = np.array_equal(place[~is_thin], np.arange(self.dense.shape[1]))
        dense = self.dense if every else self.dense[:, place[~is_thin]]
        return MixedMatrix(dense, self.thin[:, place[is_thin]], is_thin) if is_thin.any() else dense

    def __matmul__(self, other: Array) -> Array:
        return self.dense @ other[~self.is_thin] + self.thin @ other[self.is_thin]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = _zeros(*self.shape, "F")
        for output, column in zip(whole.T, self.T):
            output[:] = column
        return whole.astype(dtype or float, copy=False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.absolute and method == "__call__" and not options:
            return MixedMatrix(abs(self.dense), abs(self.thin), self.is_thin)
        if method == "reduce" and options.get("axis") == 0 and not options.get("keepdims"):
            return np.array([ufunc.reduce(column, **options) for column in self.T])
        arrays = (np.asarray(one) if isinstance(one, MixedMatrix) else one for one in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def max(self, axis: int | None = None, **options: Any) -> Any:
        """Return the greatest entries."""
        return np.maximum.reduce(self, axis=axis, **options)

    def any(self, axis: int | None = None) -> Any:
        """Flag the rows, or columns, that are not all zero."""
        return abs(self).sum(axis) != 0

    def sum(self, axis: int | None = None, **options: Any) -> Any:
        """Return the sums."""
        if axis == 1:
            return self @ np.ones(self.shape[1])
        return np.add.reduce(self, axis=axis, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


class ColumnsOf(Sequence[Array]):
    """The columns of some matrices in turn, without holding them."""

    def __init__(self, *matrices: Any) -> None:
        self._places = [(matrix, j) for matrix in matrices for j in range(matrix.shape[1])]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, position: Any) -> Any:
        matrix, j = self._places[position]
        return matrix[:, j]

    def __iter__(self) -> Iterator[Array]:
        return (matrix[:, j] for matrix, j in self._places)

    def __matmul__(self, other: Array) -> Array:
        return np.array([column @ other for column in self])


def _zeros(rows: int, columns: int, order: Any) -> Array:
    what = f"Holding {columns:,} columns of regressors on {rows:,} rows, as this step does,"
    check_room(4 * rows * columns, what, "Use fewer dummies, or absorb them after the bar.")
    return np.zeros((rows, columns), order=order)


def dummies_of(codes: Sequence[Array], size: int) -> Any:
    """Return ``size`` columns that count where any of the codes is each one's number."""
    length = len(codes[0])
    if size > _FEW_DUMMIES and size * length >= LEAST_CELLS:
        columns = (np.sum([own == j for own in codes], axis=0, dtype=float) for j in range(size))
        return MixedMatrix.of_columns(columns, length, np.ones(size, dtype=bool))
    return np.sum([own == np.arange(size)[:, None] for own in codes], axis=0, dtype=float).T


def in_order(matrix: Any, order: Any) -> Any:
    """Return an array contiguous in that order, or a mixed matrix as it is."""
    return matrix if isinstance(matrix, MixedMatrix) else np.asarray(matrix, order=order)


def rows_of(matrix: Any, rows: Array) -> Any:
    """Return some of a matrix's rows, in its own form."""
    if isinstance(matrix, MixedMatrix):
        return matrix.of_rows(rows)
    # Regressors are held, and so are quickest to take, column by column.
    return matrix.T.take(np.flatnonzero(rows) if rows.dtype == bool else rows, axis=1).T


def beside(*matrices: Any) -> Any:
    """Stack matrices side by side, in the mixed form if one has it."""
    mixed = [one for one in matrices if isinstance(one, MixedMatrix)]
    parts = [one.dense if isinstance(one, MixedMatrix) else one for one in matrices]
    dense = np.vstack([part.T for part in parts]).T
    if not mixed:
        return dense
    flags = [getattr(one, "is_thin", np.zeros(one.shape[1], bool)) for one in matrices]
    thin = sparse.csc_array(sparse.hstack([one.thin for one in mixed], format="csc"))
    return MixedMatrix(dense, thin, np.concatenate(flags))


def squares(matrix: Any) -> Array:
    """Return each column's sum of squares."""
    if isinstance(matrix, MixedMatrix):
        return np.array([column @ column for column in matrix.T])
    return np.einsum("nk,nk->k", matrix, matrix)
