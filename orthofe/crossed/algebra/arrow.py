"""Symmetric matrices whose leading block is diagonal, and their generalised inverses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from orthofe.arrays import Array
from orthofe.crossed.algebra.blocks import BlockDiagonal
from orthofe.engine.threads import blas_limit

# A column is collinear when the others leave under this share of its sum of squares.
COLLINEAR = 1e-11
_SAFE_PIVOT = 1e-3
# Up to this width, many blocks are factored faster together than one by one.
_NARROW = 16
# From this width, products are long enough to gain from BLAS threads and not to wait on them.
_WIDE = 1000


@dataclass(frozen=True)
class Arrow:
    """The matrix [[diag(shaft), wing], [wing', head]], or those entries of a full matrix.

    The leading factor's levels make the shaft. The wing and head are dense, sparse, or
    block-diagonal with one block for each connected set.
    """

    shaft: Array
    wing: Any
    head: Any

    def plus(self, other: Arrow, times: float = 1.0) -> Arrow:
        """Add a multiple of another arrow."""
        return Arrow(
            self.shaft + times * other.shaft,
            self.wing + times * other.wing,
            self.head + times * other.head,
        )

    def ridged(self, shaft: Array, head: Array) -> Arrow:
        """Add to the diagonal."""
        if isinstance(self.head, BlockDiagonal):
            diagonal: Any = self.head.with_diagonal(head)
        else:
            diagonal = sparse.diags_array(head) if sparse.issparse(self.head) else np.diag(head)
        return Arrow(self.shaft + shaft, self.wing, self.head + diagonal)


def dense(matrix: Any) -> Array:
    """Return a matrix as a plain array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def scale_rows(scale: Array, matrix: Any) -> Any:
    """Multiply each row of a vector, an array, a CSR or a block-diagonal matrix by a number."""
    if isinstance(matrix, BlockDiagonal):
        return matrix.scale_rows(scale)
    if sparse.issparse(matrix):
        data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
        return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    return matrix * (scale if matrix.ndim == 1 else scale[:, None])


def reciprocal(values: Array) -> Array:
    """Return 1 / values, with zero where a value is not positive."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def row_dots(left: Any, right: Any) -> Array:
    """Return the inner product of each pair of rows."""
    if isinstance(left, BlockDiagonal):
        return left.row_dots(right)
    return np.einsum("ij,ij->i", left, right)


class Cholesky:
    """A factor of a positive semi-definite matrix, which drops collinear columns.

    Pivots are judged against ``reference``, the columns' sums of squares before any projection.
    ``spanning`` lists columns known to span the others. It spares the pivoted factorisation, which
    only SciPy has: NumPy's and SciPy's pools of threads slow each other when calls alternate.
    """

    def __init__(self, matrix: Array, reference: Array, spanning: Array | None = None) -> None:
        scale = np.sqrt(reciprocal(reference))
        scaled = matrix * scale * scale[:, None]
        found = None if spanning is None else _plain_factor(scaled, spanning)
        self.kept, upper = found or _pivoted_factor(scaled)
        self.size, self.rank = len(matrix), len(self.kept)
        self._upper, self._scale = upper, scale[self.kept]

    @cached_property
    def _whitener(self) -> Array:
        return scale_rows(self._scale, _invert_upper(self._upper))

    def solve(self, right: Array) -> Array:
        """Solve a consistent system, with zeros for the dropped columns."""
        solution = np.zeros(right.shape)
        solution[self.kept] = self._whitener @ (self._whitener.T @ right[self.kept])
        return solution

    def root(self) -> Array:
        """Return F, with as many columns as the rank, such that FF' is `inverse`."""
        root = np.zeros((self.size, self.rank))
        root[self.kept] = self._whitener
        return root

    def inverse(self) -> Array:
        """Return the generalised inverse that `solve` applies."""
        root = self.root()
        return root @ root.T


class BlockCholesky:
    """A Cholesky factor of a block-diagonal matrix, without its collinear columns."""

    def __init__(self, matrix: BlockDiagonal, reference: Array) -> None:
        roots = list(map(_stacked_roots, matrix.stacks, matrix.rows.cut(reference)))
        self._root = replace(matrix, stacks=roots)
        self._transposed = self._root.T
        self.kept = np.flatnonzero(self._root.row_dots(self._root))
        self.rank = len(self.kept)

    def solve(self, right: Array) -> Array:
        """Solve a consistent system, with zeros for the dropped columns."""
        return self._root @ (self._transposed @ right)

    def inverse(self) -> BlockDiagonal:
        """Return the generalised inverse that `solve` applies."""
        return self._root @ self._transposed


def _stacked_roots(stack: Array, reference: Array) -> Array:
    """Return `Cholesky.root` of each matrix, padded with columns of zeros."""
    (count, width), roots = reference.shape, np.zeros(stack.shape)
    if width > min(_NARROW, count):
        for root, matrix, own in zip(roots, stack, reference):
            factor = Cholesky(matrix, own)
            root[:, : factor.rank] = factor.root()
        return roots
    # The same pivoted elimination, in all the matrices at once.
    scale, each = np.sqrt(reciprocal(reference.T)), np.arange(count)
    rest = np.ascontiguousarray(stack.T) * scale * scale[:, None]
    frame = np.eye(width)[..., None] * scale
    for step in range(width):
        chosen = rest.diagonal().argmax(axis=1)
        pivot = rest[chosen, chosen, each]
        unit = np.sqrt(reciprocal(pivot * (pivot > COLLINEAR)))
        column, direction = rest[:, chosen, each] * unit, frame[:, chosen, each] * unit
        roots[:, :, step] = direction.T
        rest -= column[:, None] * column
        frame -= direction[:, None] * column
    return roots


def _plain_factor(matrix: Array, columns: Array) -> tuple[Array, Array] | None:
    try:
        lower = np.linalg.cholesky(matrix[columns][:, columns])
    except np.linalg.LinAlgError:
        return None
    return (columns, lower.T) if np.all(lower.diagonal() > _SAFE_PIVOT) else None


def _pivoted_factor(matrix: Array) -> tuple[Array, Array]:
    # LAPACK accepts the first pivot however small it is.
    if not matrix.diagonal().max(initial=0.0) > COLLINEAR:
        return np.zeros(0, dtype=int), np.zeros((0, 0))
    factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix.T, COLLINEAR, overwrite_a=1)
    return pivots[:rank] - 1, np.triu(factor[:rank, :rank])


def _invert_upper(upper: Array) -> Array:
    if len(upper) <= 48:
        return np.linalg.inv(upper)
    half, inverse = len(upper) // 2, np.zeros(upper.shape)
    inverse[:half, :half] = first = _invert_upper(upper[:half, :half])
    inverse[half:, half:] = second = _invert_upper(upper[half:, half:])
    inverse[:half, half:] = -(first @ upper[:half, half:]) @ second
    return inverse


class ArrowInverse:
    """A generalised inverse of an arrow H of dense blocks, as a diagonal plus a low-rank matrix.

    The products return only the entries on the arrow's pattern, which are all that a row of the
    design meets. Each row of ``constraints`` is a combination of the head's coefficients that
    solutions hold at zero; they need one block. ``spanning`` is passed to `Cholesky`.
    """

    def __init__(
        self, matrix: Arrow, constraints: Array | None = None, spanning: Array | None = None
    ) -> None:
        self.pivots = reciprocal(matrix.shaft)
        self.means = scale_rows(self.pivots, matrix.wing)
        penalised = matrix.head - matrix.wing.T @ self.means
        reference = matrix.head.diagonal()
        self._constraints = constraints
        stacks = penalised.stacks if isinstance(penalised, BlockDiagonal) else [penalised]
        self._one_thread = max(stack.shape[-1] for stack in stacks) < _WIDE
        if constraints is not None:
            # The penalty makes the factor regular and has no effect where the constraints hold.
            lengths = np.sqrt(constraints**2 @ reciprocal(reference))
            unit = scale_rows(reciprocal(lengths), constraints)
            penalised = penalised + unit.T @ unit
        self.factor: Cholesky | BlockCholesky = (
            BlockCholesky(penalised, reference)
            if isinstance(penalised, BlockDiagonal)
            else Cholesky(penalised, reference, spanning)
        )

    @cached_property
    def core(self) -> Any:
        """The head of the inverse."""
        core: Any = self.factor.inverse()
        if self._constraints is None:
            return core
        spread = self._constraints @ core
        overlap = spread @ self._constraints.T
        return core - spread.T @ Cholesky(overlap, overlap.diagonal()).solve(spread)

    def solve(self, shaft: Array, head: Array) -> tuple[Array, Array]:
        """Solve for a right-hand side given, and returned, in its two parts."""
        reduced = head - self.means.T @ shaft
        rest = self.factor.solve(reduced) if self._constraints is None else self.core @ reduced
        return scale_rows(self.pivots, shaft) - self.means @ rest, rest

    def entries(self) -> Arrow:
        """Return the inverse."""
        return self._restore(self.pivots, 0.0, self.core)

    def sandwich(self, middle: Arrow) -> Arrow:
        """Return inv(H) middle inv(H)."""
        with blas_limit(self._one_thread):
            wing, head = self._eliminate(middle)
            wing = scale_rows(self.pivots, wing @ self.core)
            return self._restore(middle.shaft * self.pivots**2, wing, self.core @ head @ self.core)

    def chain(self, left: Arrow, right: Arrow) -> Arrow:
        """Return the symmetric part of inv(H) left inv(H) right inv(H)."""
        with blas_limit(self._one_thread):
            (wing_l, head_l), (wing_r, head_r) = self._eliminate(left), self._eliminate(right)
            core, pivots = self.core, self.pivots
            far_l, far_r = wing_l @ core, wing_r @ core
            shaft = (left.shaft * right.shaft * pivots + row_dots(far_l, wing_r)) * pivots**2
            wing = scale_rows(left.shaft * pivots, far_r) + scale_rows(right.shaft * pivots, far_l)
            near_l, near_r = head_l @ core, head_r @ core
            wing += far_l @ near_r + far_r @ near_l
            head = far_l.T @ scale_rows(pivots, far_r) + near_l.T @ core @ near_r
            return self._restore(shaft, scale_rows(pivots / 2, wing), 0.5 * (head + head.T))

    def _eliminate(self, matrix: Arrow) -> tuple[Array, Array]:
        """Change to columns from which the leading factor is projected out."""
        wing = matrix.wing - scale_rows(matrix.shaft, self.means)
        return wing, matrix.head - matrix.wing.T @ self.means - self.means.T @ wing

    def _restore(self, shaft: Array, wing: Any, head: Array) -> Arrow:
        """Change a matrix of coefficients back to the design's own columns."""
        restored = wing - self.means @ head
        return Arrow(shaft - row_dots(wing + restored, self.means), restored, head)
