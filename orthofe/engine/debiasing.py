"""From a block's likelihood ratio and kernel to the debiased plug-in.

The coefficients of the ratio are the Bhattacharyya basis W and those of the kernel are its Gram
matrix G. Entry alpha of c = G^-1 W estimates the effects' error to the power alpha. The arithmetic
never conjugates or compares, so a complex step through it gives exact derivatives.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from math import comb
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.memory import check_room
from orthofe.errors import OrthoError
from orthofe.series import Basis, Series
from orthofe.series.series import dot, exponential

MAX_ORDER = 16
MAX_BASIS = 500
_MAX_ENTRIES = 200_000_000
_LARGEST_ELIMINATION, _SMALL_BASIS = 8, 2
# Keeps G invertible, smoothly in theta, where a row's variance vanishes beside the others'.
_RIDGE = 4e-16

RowSum = Callable[[Array], Array]


def check_size(n_effects: int, order: int, length: int) -> None:
    """Refuse a basis too large to hold for a block of ``length`` rows, before building it."""
    size = comb(n_effects + order, order) - 1
    if size > MAX_BASIS or size**2 * length > _MAX_ENTRIES:
        raise OrthoError(
            f"Order {order} with {n_effects} effects in a block needs a basis of {size:,} "
            f"functions, on up to {length:,} rows. The limits are {MAX_BASIS} functions and "
            f"{_MAX_ENTRIES:,} for rows times functions squared. Lower the order, or use fewer "
            "effects."
        )
    # A block holds at least one whole unit, with several copies of its rows' kernels.
    held = length * (40 + size**2 * (13 if n_effects == 1 else 7))
    remedy = "Use order=2, since long units leave little bias." if order > 2 else "Use fewer rows."
    check_room(held, f"Order {order} on a unit of {length:,} rows", remedy)


def sum_rows(values: Array) -> Array:
    """Sum over a block's rows, the last axis but one."""
    return values.sum(axis=-2)


def log_ratio_and_kernel(
    shift: Series,
    ratio_weights: Sequence[Any],
    kernel_weights: Sequence[Any],
    total: RowSum = sum_rows,
) -> tuple[Series, Array]:
    """Sum a family's log ratio and log kernel over rows, given each row's relative mean shift."""
    basis = shift.basis
    powers = [shift]
    for _ in range(1, max(len(ratio_weights), len(kernel_weights))):
        powers.append(powers[-1] * shift)
    shape, dtype = np.shape(ratio_weights[0]), np.result_type(ratio_weights[0])
    ratio = [
        dot((weight, power.terms[i]) for weight, power in zip(ratio_weights, powers))
        for i in range(1, len(basis))
    ]
    summed = [None if r is None else total(np.broadcast_to(r, shape)) for r in ratio]
    by_entry = len(basis) - 1 <= _SMALL_BASIS
    kernel = (_kernel_by_entry if by_entry else _kernel)(
        powers, kernel_weights, shape, dtype, total
    )
    return Series(basis, [None, *summed]), kernel


def _kernel_by_entry(
    powers: Sequence[Series], weights: Sequence[Any], shape: Any, dtype: Any, total: RowSum
) -> Array:
    """Form a small log kernel one entry at a time, which skips its zeros and ones."""
    size, entries = len(powers[0].basis) - 1, {}
    for i in range(size):
        left = [dot([(weight, power.terms[i + 1])]) for weight, power in zip(weights, powers)]
        for j in range(i, size):
            entry = dot(zip(left, (power.terms[j + 1] for power in powers)))
            entry = np.broadcast_to(0.0 if entry is None else entry, shape)
            entries[i, j] = entries[j, i] = total(entry)
    return np.array([[entries[i, j] for j in range(size)] for i in range(size)], dtype)


def _kernel(
    powers: Sequence[Series], weights: Sequence[Any], shape: Any, dtype: Any, total: RowSum
) -> Array:
    basis, kernel = powers[0].basis, np.empty(0)
    for j, (weight, power) in enumerate(zip(weights, powers), 1):
        first = basis.degrees.index(j)
        stacked = np.empty((len(basis) - first, *shape), dtype)
        for i in range(first, len(basis)):
            stacked[i - first] = power.coefficient(i)
        if total is sum_rows:
            part = np.einsum("itn,jtn->ijn", stacked * weight, stacked)
        else:
            part = (stacked * weight)[:, None] * stacked
        if j == 1:
            kernel = part
        else:
            kernel[first - 1 :, first - 1 :] += part
    return kernel if total is sum_rows else total(kernel)


@cache
def product_table(basis: Basis) -> tuple[list[Array], list[Array]]:
    """Index the products of non-constant monomials, by result and by left factor."""
    by_result = []
    by_left: list[dict[int, int]] = [{} for _ in basis.exponents[1:]]
    for result, factors in enumerate(basis.factors[1:]):
        pairs = [(i - 1, j - 1) for i, j in factors if i and j]
        by_result.append(np.array(pairs, dtype=int).reshape(-1, 2).T)
        for i, j in pairs:
            by_left[i][j] = result
    return by_result, [np.array([row[j] for j in range(len(row))]) for row in by_left if row]


def gram_matrix(log_kernel: Array, basis: Basis) -> Array:
    """Exponentiate a series in two shifts whose terms all involve both, in place of its array."""
    by_result, by_left = product_table(basis)
    degrees = np.array(basis.degrees[1:]).reshape(-1, *[1] * (log_kernel.ndim - 1))
    lower = len(by_left)
    rate, gram = log_kernel[:lower, :lower] * degrees[:lower], log_kernel
    for row, (left, right) in enumerate(by_result):
        if len(left):
            first, second = rate[left] / degrees[row], gram[right, :lower]
            for column, results in enumerate(by_left):
                part = second[:, : len(results)]
                gram[row, results] += np.einsum("p...,pb...->b...", first[:, column], part)
    return gram


def steadied(gram: Array, ridge: float) -> Array:
    """Add a share of their own and the score's variance to the higher functions', in place."""
    if ridge:
        diagonal = np.einsum("ii...->i...", gram)
        diagonal[1:] += ridge * (diagonal[1:] + diagonal[0])
    return gram


def error_powers(log_ratio: Series, gram: Array, keep: Array | None = None) -> Array:
    """Solve G c = W for each unit, on the functions that ``keep`` flags and that are not zero."""
    ratio = exponential(log_ratio, 1.0)
    terms = (ratio.coefficient(i + 1) for i in range(len(gram)))
    return solve_gram(gram, terms, keep)


def solve_gram(gram: Array, sides: Iterable[Any], keep: Array | None = None) -> Array:
    """Solve each unit's system; one factor serves all the right sides that broadcast against it."""
    size = len(gram)
    diagonal = np.einsum("ii...->i...", gram).real
    live = diagonal > 0
    if keep is not None:
        live = live & keep.reshape(size, *[1] * (diagonal.ndim - 2), -1)
    scale = live / np.sqrt(np.where(live, diagonal, 1.0))
    right = np.stack([side * factor for side, factor in zip(sides, scale)])
    matrix = gram * scale * scale[:, None]
    np.einsum("ii...->i...", matrix)[...] += _RIDGE * size + ~live
    if size > _LARGEST_ELIMINATION:
        if matrix.ndim == 4 and matrix.shape[2] == 1:
            solved = np.linalg.solve(np.moveaxis(matrix[:, :, 0], -1, 0), np.moveaxis(right, -1, 0))
            return scale * np.moveaxis(solved, 0, -1)
        stacked = np.moveaxis(matrix, (0, 1), (-2, -1)), np.moveaxis(right, 0, -1)[..., None]
        return scale * np.moveaxis(np.linalg.solve(*stacked)[..., 0], -1, 0)
    for i in range(size - 1):
        multipliers = matrix[i + 1 :, i] / matrix[i, i]
        matrix[i + 1 :, i + 1 :] -= multipliers[:, None] * matrix[i, i + 1 :]
        right[i + 1 :] -= multipliers * right[i]
    for i in reversed(range(size)):
        right[i] /= matrix[i, i]
        right[:i] -= matrix[:i, i] * right[i]
    return scale * right


def correction(series: Series, errors: Array) -> Any:
    """Return what the debiased plug-in adds to the plain one."""
    total = dot(zip(series.terms[1:], errors))
    return 0.0 if total is None else total


def shifted_effects(basis: Basis, effects: Array, frame: Array) -> list[Series]:
    """Return the effects plus a shift, whose coordinates are the columns of a triangular frame."""
    size = len(effects)
    return [
        Series(basis, [effects[i], *[None] * i, *(frame[i, j] for j in range(i, size))])
        for i in range(size)
    ]


def error_slopes(
    log_ratio: Series, gram: Array, errors: Array, moves: tuple[Array, Array], keep: Array | None
) -> Array:
    """Return the (functions, directions, units) derivative of the ``errors`` c.

    ``moves`` holds the derivatives of the log ratio and of the log kernel, with the directions on
    the last axis but one. Both W and G are exponentials, so each moves by itself times those.
    """
    (ratio_moves, kernel_moves), factors = moves, log_ratio.basis.factors[1:]
    ratio = exponential(log_ratio, 1.0)
    splits = [[(i - 1, j - 1) for i, j in pairs if i and j] for pairs in factors]
    # Entry (j, b) weighs column b of the log kernel's move, in a product with monomial j.
    carried = np.zeros((1 + max((j for own in splits for _, j in own), default=-1), *errors.shape))
    for error, own in zip(errors, splits):
        for column, rest in own:
            carried[:, column] += gram[: len(carried), rest] * error
    sides = ratio_moves - np.einsum("abkn,bn->akn", kernel_moves, errors)
    for side, own in zip(sides, splits):
        for i, j in own:
            side += ratio.coefficient(j + 1) * ratio_moves[i]
            side -= np.einsum(
                "bkn,bn->kn", kernel_moves[i, : len(carried)], carried[j, : len(carried)]
            )
    return solve_gram(gram[:, :, None], sides, keep)
