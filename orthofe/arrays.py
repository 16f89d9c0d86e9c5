"""The array type, and linear algebra on stacks of small matrices with units on the last axis."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

type Array = NDArray[Any]

HUGE_ROWS = 8_000_000
_LARGE_MATRIX, _LONG_RUN = 32, 6


def is_huge(n_rows: int) -> bool:
    """Say whether a sample is so long that saving memory comes before saving time."""
    return n_rows >= HUGE_ROWS


def row_number_type(n_rows: int) -> Any:
    """Return the type that numbers a sample's rows: of four bytes if it is huge."""
    return np.int32 if is_huge(n_rows) and n_rows < 2**31 else np.intp


def row_numbers(rows: Array) -> Array:
    """Return the numbers of the masked rows."""
    numbers = np.arange(len(rows), dtype=row_number_type(len(rows)))
    return numbers if rows.all() else numbers[rows]


def runs(n_rows: int, length: int = 8192) -> Iterator[slice]:
    """Cut rows into runs, so that a copy of one stays in the cache."""
    return (slice(first, first + length) for first in range(0, n_rows, length))


def as_slice(numbers: Array) -> Any:
    """Return consecutive numbers as a slice, which indexes without copying, and others as is."""
    if len(numbers) and (np.diff(numbers) == 1).all():
        return slice(int(numbers[0]), int(numbers[-1]) + 1)
    return numbers


def total_by(codes: Array, values: Array, size: int) -> Array:
    """Sum the rows of ``values``, a vector or a matrix, within each of ``size`` codes."""
    if values.ndim == 1 and is_huge(len(values)) and not values.flags.writeable:
        # NumPy would copy all of an array that is read-only.
        parts = runs(len(values), len(values) // 8 + 1)
        return reduce(np.add, (np.bincount(codes[run], values[run], size) for run in parts))
    if values.ndim == 1:
        return np.bincount(codes, values, size)
    return column_totals(codes, values.T, size).T


def column_totals(codes: Array, columns: Any, size: int) -> Array:
    """Sum each of some columns within each of ``size`` codes, as (columns, size)."""
    totals, starts = np.zeros((len(columns), size)), None
    if len(codes) > _LONG_RUN * size and not (codes[1:] < codes[:-1]).any():
        # Sorted rows are summed in runs, several times faster than by counting.
        starts = np.r_[0, np.flatnonzero(codes[1:] != codes[:-1]) + 1]
        owners = as_slice(codes[starts])
    for total, column in zip(totals, columns):
        if starts is None:
            total[:] = np.bincount(codes, column, size)
        else:
            total[owners] = np.add.reduceat(column, starts, dtype=float)
    return totals


def extremes_of(matrix: Any) -> Array:
    """Return each column's least and greatest values, as (2, columns)."""
    return np.array([(column.min(), column.max()) for column in matrix.T]).reshape(-1, 2).T


def cross_product(weights: Any, values: Array) -> Array:
    """Return values' diag(weights) values."""
    if not np.ndim(weights):
        return weights * (values.T @ values)
    total = np.zeros((values.shape[1],) * 2)
    for rows in runs(len(values)):
        total += values[rows].T @ (weights[rows, None] * values[rows])
    return total


def net_within(
    codes: Array, values: Array, loadings: Array | None = None, weights: Array | None = None
) -> Array:
    """Return columns less their fit, within each code, on the loadings or else on a constant."""
    size = codes.max() + 1
    if loadings is None and weights is None:
        means = total_by(codes, values, size) / np.maximum(np.bincount(codes), 1)[:, None]
        return values - means.T.take(codes, axis=1).T
    loadings = np.ones((len(codes), 1)) if loadings is None else loadings
    scale = 1.0 if weights is None else weights[:, None]
    columns = np.asfortranarray(np.hstack([loadings, values]))
    sizes = total_by(codes, scale * loadings**2, size)
    for j in range(loadings.shape[1]):
        products = total_by(codes, columns[:, j:] * (scale * columns[:, j, None]), size)
        pivot = np.where(products[:, 0] > 1e-18 * sizes[:, j], products[:, 0], np.inf)
        columns[:, j + 1 :] -= columns[:, j, None] * (products[:, 1:] / pivot[:, None])[codes]
    return columns[:, loadings.shape[1] :]


def apply_stacked(matrix: Array, vector: Array) -> Array:
    """Multiply a (p, r, n) stack of matrices into an (r, ..., n) stack."""
    if matrix.shape[:2] == (1, 1):
        return matrix[0, 0] * vector
    return np.einsum("ijn,j...n->i...n", matrix, vector)


def quadratic_stacked(matrix: Array, vector: Array) -> Array:
    """Return v'Mv for each unit."""
    return (apply_stacked(matrix, vector) * vector).sum(axis=0)


def whitener(matrix: Array, tolerance: float = 1e-12) -> Array:
    """Return an upper-triangular M with M'AM = I for each A of a (p, p, n) stack.

    A direction whose pivot is under ``tolerance`` times its diagonal entry gets a zero column,
    so MM' is a generalised inverse and the non-zero columns count the rank.
    """
    return _whitener(matrix, tolerance * np.abs(np.einsum("iin->in", matrix)))


def _whitener(matrix: Array, floors: Array) -> Array:
    if len(matrix) > 1 and matrix.shape[2] == 1 and matrix.dtype == float:
        root, failed = lapack.dpotrf(matrix[..., 0])
        if not failed and (root.diagonal() ** 2 > floors[:, 0]).all():
            return lapack.dtrtri(root)[0][..., None]
    size, frame = len(matrix), np.zeros_like(matrix)
    if size > _LARGE_MATRIX and matrix.shape[2] == 1:
        # By halves, nearly all the work is in products of matrices.
        one, two = slice(size // 2), slice(size // 2, None)
        frame[one, one] = first = _whitener(matrix[one, one], floors[one])
        overlap = first[..., 0].T @ matrix[one, two, 0]
        rest = matrix[two, two] - (overlap.T @ overlap)[..., None]
        frame[two, two] = second = _whitener(rest, floors[two])
        frame[one, two, 0] = -first[..., 0] @ overlap @ second[..., 0]
        return frame
    for j in range(size):
        column = frame[: j + 1, j]
        column[j] = 1.0
        pivot = matrix[j, j]
        if j:
            overlap = np.einsum("iln,in->ln", frame[:j, :j], matrix[:j, j])
            column[:j] = -apply_stacked(frame[:j, :j], overlap)
            pivot = pivot - (overlap**2).sum(axis=0)
        regular = pivot > floors[j]
        column *= regular / np.sqrt(np.where(regular, pivot, 1.0))
    return frame


def independent(frame: Array) -> Array:
    """Flag, as (p, n), the directions that `whitener` kept."""
    return np.einsum("iin->in", frame) > 0


def invert_stacked(matrix: Array) -> Array:
    """Return a generalised inverse of each matrix of a positive semi-definite (p, p, n) stack."""
    if len(matrix) == 1:
        return 1 / np.where(matrix > 0, matrix, np.inf)
    frame = whitener(matrix)
    if len(matrix) > _LARGE_MATRIX and matrix.shape[2] == 1:
        return (frame[..., 0] @ frame[..., 0].T)[..., None]
    return np.einsum("iln,jln->ijn", frame, frame)


def solve_scaled(matrix: Array, right: Array) -> Array:
    """Solve one square system after equilibrating it, so that units of measurement cancel."""
    diagonal = np.sqrt(np.abs(np.diag(matrix)))
    scale = 1 / np.where(diagonal > 0, diagonal, 1.0)
    by_row = scale.reshape((-1,) + (1,) * (right.ndim - 1))
    return by_row * np.linalg.solve(matrix * np.outer(scale, scale), by_row * right)


def net_of_penalised(information: Array, penalty: Array | None) -> Array:
    """Return the information about the parameters that a penalty leaves free, net of the others."""
    if penalty is None or not np.isfinite(information).all():
        return information
    held = penalty.diagonal() > 0
    others = (information + penalty)[np.ix_(held, held)]
    through = solve_scaled(others, information[np.ix_(held, ~held)])
    return information[np.ix_(~held, ~held)] - information[np.ix_(~held, held)] @ through


def least_share(part: Array, whole: Array) -> float:
    """Return the least ratio of two quadratic forms, over the directions that ``whole`` spans."""
    frame = whitener(whole[..., None])[..., 0]
    frame = frame[:, np.diag(frame) > 0]
    relative = frame.T @ part @ frame
    usable = relative.size and np.isfinite(relative).all()
    return float(np.linalg.eigvalsh(relative)[0]) if usable else np.nan


def are_alike(first: Array, second: Array) -> bool:
    """Say whether two quadratic forms are within a quarter of each other in every direction."""
    return least_share(first, second) > 0.8 and least_share(second, first) > 0.8


def one_for_each(owners: Array, values: Array, size: int = 0) -> Array:
    """Return, for each code in ``owners``, the value in one of its rows, padded to ``size``."""
    picked = np.zeros(max(size, owners.max() + 1), dtype=values.dtype)
    picked[owners] = values
    return picked


def run_starts(units: Array, periods: Array) -> Array:
    """Flag, among rows ordered by unit and period, those that do not follow the row before."""
    return np.r_[True, (np.diff(units) != 0) | (np.abs(np.diff(periods) - 1) > 1e-6)][: len(units)]


def occurring(codes: Array) -> Array:
    """Flag the codes that occur, up to the largest."""
    seen = np.zeros(int(codes.max()) + 1 if codes.size else 0, dtype=bool)
    seen[codes] = True
    return seen


def n_levels(codes: Array) -> int:
    """Count the codes that occur."""
    return int(np.count_nonzero(occurring(codes)))


def is_nested(inner: Array, outer: Array) -> bool:
    """Say whether the rows of each inner code share one outer code."""
    return bool((one_for_each(inner, outer)[inner] == outer).all())


def some_codes(size: int, share: float) -> Array:
    """Flag a share of the codes below ``size``; a multiplicative hash takes it from any run."""
    return np.arange(size) * 0.6180339887 % 1 < share
