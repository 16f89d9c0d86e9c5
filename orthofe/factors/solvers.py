"""Linear systems in the effects of many levels, alone and bordered by the other parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres

from orthofe.arrays import Array, solve_scaled
from orthofe.crossed.algebra.arrow import reciprocal, scale_rows
from orthofe.errors import OrthoError

# Up to this many levels, a dense factor is quicker than iterating.
_DIRECT = 2_500


class LevelSystem:
    """A sparse matrix that is nearly symmetric and definite."""

    def __init__(self, matrix: Any) -> None:
        self.size, self._scale = matrix.shape[0], np.sqrt(reciprocal(np.abs(matrix.diagonal())))
        scale = sparse.diags_array(self._scale)
        self._matrix = sparse.csr_array(scale @ matrix @ scale)

    @cached_property
    def _factor(self) -> Any:
        return linalg.lu_factor(
            self._matrix.toarray(order="F"), overwrite_a=True, check_finite=False
        )

    @cached_property
    def inverse(self) -> Array:
        """The dense inverse."""
        work = int(linalg.lapack.dgetri_lwork(self.size)[0])
        inverse = linalg.lapack.dgetri(*self._factor, lwork=work)[0]
        return np.ascontiguousarray(inverse * self._scale * self._scale[:, None])

    def solve(self, right: Array, transposed: bool = False, tol: float = 1e-9) -> Array:
        """Solve for a vector, or for each column of a matrix."""
        scaled = scale_rows(self._scale, right)
        if not scaled.size or not np.isfinite(scaled).all():
            return scaled
        if self.size <= _DIRECT:
            found = linalg.lu_solve(self._factor, scaled, int(transposed), check_finite=False)
        else:
            found = _iterate(self._matrix.T if transposed else self._matrix, scaled, tol)
        return scale_rows(self._scale, found)


def _iterate(matrix: Any, right: Array, tol: float) -> Array:
    """Solve for all the columns as one long system, so that a step reads the matrix once."""
    norms = np.linalg.norm(right, axis=0)
    flat = (right / np.where(norms > 0, norms, 1.0)).ravel()
    stacked = LinearOperator(
        (len(flat),) * 2, lambda x: (matrix @ x.reshape(right.shape)).ravel(), dtype=float
    )
    # The first is quick, and the second is sure.
    for method, steps in ((bicgstab, 1_000), (lgmres, 300)):
        found, failed = method(stacked, flat, rtol=tol, maxiter=steps)
        if not failed:
            return found.reshape(right.shape) * norms
    raise OrthoError(
        "The solver for the smaller factors' effects did not converge: their levels are too weakly "
        "connected. Keep the largest connected set, or merge rare levels."
    )


@dataclass(frozen=True)
class Bordered:
    """A Jacobian in k parameters and then the levels' effects, which are eliminated.

    Attributes
    ----------
    corner, below : (k, k) and (levels, k) ndarray
        The derivatives of the two kinds of moment in the parameters.
    transfer : (levels, k) ndarray
        The combinations of the levels' moments that free the parameters' of the effects.
    solve_levels : callable
        Solves with the levels' own block.
    """

    corner: Array
    below: Array
    transfer: Array
    solve_levels: Callable[[Array], Array]

    @cached_property
    def profiled(self) -> Array:
        """The Jacobian of the parameters' moments as the effects follow them."""
        return self.corner - self.transfer.T @ self.below

    def solve(self, right: Array) -> Array:
        """Solve the whole system."""
        own, levels = np.split(right, [len(self.corner)])
        first = solve_scaled(self.profiled, own - levels @ self.transfer)
        return np.r_[first, self.solve_levels(levels - self.below @ first)]
