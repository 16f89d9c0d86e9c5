"""Weighted least squares on an effect design, by the route that its structure allows."""

from typing import Any

import numpy as np
from scipy import sparse

from orthofe.arrays import Array
from orthofe.crossed.algebra.arrow import (
    COLLINEAR,
    Arrow,
    ArrowInverse,
    Cholesky,
    dense,
    reciprocal,
    scale_rows,
)
from orthofe.crossed.algebra.design import EffectDesign
from orthofe.errors import OrthoError

_DIRECT_COLUMNS, _CHEAP_WORK = 1000, 5e7
_ROUNDING, _SHIFT = 2e-15, 1e-13


def prefers_dense(design: EffectDesign) -> bool:
    """Say whether Z'WZ is best held as dense blocks, one for each connected set."""
    layout, n = design.layout, design.n_rows
    width = layout.widths.max()
    mostly_dense = isinstance(design.controls, np.ndarray) and 2 * design.sizes[-1] >= width
    filled = layout.wing_size <= 8 * n + 100_000 and layout.head_size <= 4 * n + _DIRECT_COLUMNS**2
    return mostly_dense or (width <= _DIRECT_COLUMNS and filled)


def weighted_norms(weights: Array, values: Array) -> Any:
    """Return the weighted norm of a vector, or of each column of a matrix."""
    return np.sqrt(np.abs(np.einsum("i,i...,i...->...", weights, values, values)))


class LeastSquares:
    """The normal equations (Z'WZ + diag(ridge)) b = r, factored once for many right-hand sides.

    The leading factor is eliminated exactly. What remains is solved by a pivoted Cholesky factor
    if it is small, and by preconditioned conjugate gradients otherwise. A singular system gets
    one of its solutions; Zb is the same for all.

    Parameters
    ----------
    design : EffectDesign
    weights : (rows,) ndarray, optional
    ridge : (columns,) ndarray, optional
    direct : bool
        Factor a dense arrow whatever the size, so that ``inverse`` is available.
    """

    def __init__(
        self,
        design: EffectDesign,
        weights: Array | None = None,
        ridge: Array | None = None,
        direct: bool = False,
    ) -> None:
        self.design, self._weights = design, weights
        filled = direct or prefers_dense(design)
        gram = design.gram(self.weights) if filled else design.sparse_gram(self.weights)
        # A large, well-filled table is well conditioned: iterating beats its Schur complement.
        cheap = (
            float(design.layout.heights @ design.layout.widths**2.0)
            <= 100 * design.n_rows + _CHEAP_WORK
        )
        direct = direct or (filled and (cheap or design.controls is not None))
        if ridge is not None:
            gram = gram.ridged(ridge[design.shaft], ridge[design.head])
        self.inverse = None
        if direct:
            spanning = design.spanning if ridge is None else np.arange(design.n_others)
            self.inverse = ArrowInverse(gram, spanning=spanning)
        self._iterative = None if direct else _Iterative(gram)

    @property
    def weights(self) -> Array:
        """The weights, one for each row."""
        return np.ones(self.design.n_rows) if self._weights is None else self._weights

    def solve(self, right: Array, tol: float = 1e-12, floor: Any = 0.0) -> Array:
        """Solve for a vector or a matrix of right-hand sides.

        Iterations stop at a relative residual of ``tol``, or at a residual of ``floor``, which is
        in the units of the weighted norm of the data behind each right-hand side.
        """
        parts = right[self.design.shaft], right[self.design.head]
        if self._iterative is not None:
            return self.design.join(*self._iterative.solve(*parts, tol, floor))
        assert self.inverse is not None
        return self.design.join(*self.inverse.solve(*parts))

    def coefficients(self, values: Array, tol: float = 1e-12, floor: float = _ROUNDING) -> Array:
        """Regress a vector, or each column of a matrix, on the design.

        Iterations also stop at a residual of ``floor`` times the norm of the values.
        """
        if self._iterative is not None:
            floor = floor * weighted_norms(self.weights, values)
        return self.solve(self.design.collect(values, self._weights), tol, floor)

    def residuals(self, values: Array, tol: float = 1e-12, floor: float = _ROUNDING) -> Array:
        """Return what the regression on the design leaves."""
        coefficients = self.coefficients(values, tol, floor)
        return self.design.subtract(np.array(values, dtype=float, order="F"), coefficients)

    def spread(self, scores: Array) -> Array:
        """Return Z inv(Z'WZ) Z' times a vector or a matrix."""
        scale: Any = 0.0
        if self._iterative is not None:
            scale = np.sqrt(reciprocal(self.weights) @ scores**2)
        return self.design.expand(self.solve(self.design.collect(scores), floor=_ROUNDING * scale))


class _Iterative:
    """Solves with an arrow that is too large to invert, whether its parts are sparse or dense.

    Rounding error leaves a singular Schur complement slightly indefinite, which derails conjugate
    gradients. They therefore run on a shifted matrix, and refinement undoes the shift.
    """

    def __init__(self, gram: Arrow) -> None:
        self.pivots = reciprocal(gram.shaft)
        self.wing, self.head = gram.wing, gram.head
        self.factor = self.schur = None
        reference = gram.head.diagonal()
        diagonal = reference - (gram.wing * gram.wing).T @ self.pivots
        free = diagonal > COLLINEAR * reference
        self.preconditioner = reciprocal((diagonal + 1e-8 * reference) * free)[:, None]
        self.shift = _SHIFT * reference[:, None]
        if not sparse.issparse(gram.wing):
            return
        counts = np.diff(gram.wing.indptr).astype(float)
        # Forming the Schur complement pays where each level meets few other columns.
        if counts @ counts <= 4 * gram.wing.nnz + 2_000_000:
            explained = gram.wing.T @ scale_rows(self.pivots, gram.wing)
            self.schur = sparse.csr_array(gram.head - explained)
            if len(reference) <= _DIRECT_COLUMNS:
                self.factor = Cholesky(dense(self.schur), reference)

    def _multiply(self, vectors: Array) -> Array:
        if self.schur is not None:
            return self.schur @ vectors
        return self.head @ vectors - self.wing.T @ scale_rows(self.pivots, self.wing @ vectors)

    def solve(self, shaft: Array, head: Array, tol: float, floor: Any) -> tuple[Array, Array]:
        reduced = head - self.wing.T @ scale_rows(self.pivots, shaft)
        if self.factor is not None:
            rest = self.factor.solve(reduced)
        else:
            floor = np.maximum(floor, _ROUNDING * np.sqrt(self.pivots @ shaft**2))
            columns = reduced if reduced.ndim == 2 else reduced[:, None]
            rest = self._refine(columns, tol, floor).reshape(reduced.shape)
        return scale_rows(self.pivots, shaft - self.wing @ rest), rest

    def _sizes(self, residual: Array) -> Array:
        return np.einsum("ij,ij->j", residual, self.preconditioner * residual)

    def _refine(self, right: Array, tol: float, floor: Any) -> Array:
        solution, residual, size = np.zeros(right.shape), right, self._sizes(right)
        if not np.isfinite(size).all():
            return solution + np.nan
        goal = np.maximum(tol**2 * size, floor**2)
        while True:
            correction = self._conjugate_gradients(residual, goal)
            solution += correction
            residual = self.shift * correction
            previous, size = size, self._sizes(residual)
            # What a round does not shrink is rounding error in the null space.
            residual[:, size > previous / 100] = 0.0
            if np.all((size <= goal) | (size > previous / 100)):
                return solution

    def _conjugate_gradients(self, right: Array, goal: Array) -> Array:
        """Solve for all columns at once, each leaving the iteration when it has converged."""
        solution, active = np.zeros(right.shape), np.arange(right.shape[1])
        current, residual = np.zeros(right.shape), right.copy()
        direction, size = self.preconditioner * residual, self._sizes(residual)
        for _ in range(20 * len(right) + 1000):
            if not (going := size > goal).all() or not len(active):
                solution[:, active] = current
                if not going.any():
                    return solution
                active, size, goal = active[going], size[going], goal[going]
                current, residual, direction = (
                    np.ascontiguousarray(m[:, going]) for m in (current, residual, direction)
                )
            image = self._multiply(direction) + self.shift * direction
            length = size / np.einsum("ij,ij->j", direction, image)
            current += length * direction
            residual -= length * image
            scaled = self.preconditioner * residual
            previous, size = size, np.einsum("ij,ij->j", residual, scaled)
            direction *= size / previous
            direction += scaled
        raise OrthoError(
            "The least-squares solver for the effects did not converge: the groups are too weakly "
            "connected, or the weights too unequal. Keep the largest connected set, or merge rare "
            "levels."
        )
