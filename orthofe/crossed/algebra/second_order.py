"""The order-2 projection as a linear system with one unknown for each row.

Under a shift a of the effects, let row t's index move by z'a, and let a'Q a be the quadratic part
of what the row sees (Q = zz' in an index model). Up to degree 2 in a and in b the log kernel is

    sum over rows of  w (z'a)(z'b) + c [(z'a)(b'Qb) + (a'Qa)(z'b)] + q (a'Qa)(b'Qb).

The Gram system pairs a vector s, which estimates the error of the effects, with a matrix M, which
estimates its square. With H = Z'WZ, d = Zs and m = tr(QM) row by row, it reads

    H s + Z'(c m) = b1,        sum of (c d + q m) Q + H M H / 2 = B2.

Both s and M follow from m, so the matrix of about d^4 / 4 entries is never formed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from orthofe.arrays import Array
from orthofe.crossed.algebra.sets import Layout
from orthofe.engine.pulse import beat
from orthofe.errors import OrthoError

MOST_COLUMNS, MOST_CELLS, MOST_IN_ALL = 4_000, 25_000_000, 100_000_000
_KRYLOV_CELLS, _MOST_STEPS = 100_000_000, 1_000


def is_within_limits(layout: Layout) -> bool:
    """Say whether `check_size` allows an arrow."""
    try:
        check_size(layout, "", "")
    except OrthoError:
        return False
    return True


def check_size(layout: Layout, what: str, remedy: str) -> None:
    """Refuse an arrow that would be too large, in one connected set or in all together."""
    heights, widths = layout.heights, layout.widths
    excess = np.maximum(widths / MOST_COLUMNS, heights * widths / MOST_CELLS)
    if excess[largest := excess.argmax()] > 1:
        subject = "This model" if len(widths) == 1 else "The largest connected set"
        raise OrthoError(
            f"{what} allows {MOST_COLUMNS:,} effects outside the largest factor, and "
            f"{MOST_CELLS:,} for their number times that factor's levels. {subject} has "
            f"{widths[largest]:,} such effects and {heights[largest]:,} levels. {remedy}"
        )
    if (total := layout.wing_size + layout.head_size) > MOST_IN_ALL:
        raise OrthoError(
            f"{what} allows {MOST_IN_ALL:,} for the effects outside the largest factor times all "
            f"the effects, summed over the connected sets. This model has {total:,}. {remedy}"
        )


@dataclass(frozen=True)
class Powers:
    """Each row's d and m, and the p for which M = M0 + inv(H) (sum of pQ) inv(H)."""

    error: Any
    square: Any
    loading: Any


@dataclass(frozen=True)
class SecondOrder:
    """The system for one reference value of the effects.

    ``spread`` applies Z inv(H) Z'. ``smooth`` takes p to tr(Q inv(H) (sum of pQ) inv(H)).
    ``cross`` and ``own`` are c and q. ``scale`` makes the rows' values of m comparable, and
    ``precondition`` roughly inverts the system.
    """

    spread: Callable[[Array], Array]
    smooth: Callable[[Array], Array]
    cross: Any
    own: Any
    scale: Array
    precondition: Callable[[Array], Array] = np.asarray

    def solve(
        self, first: Any, base: Any, forcing: Any, tol: float, guess: Array | None = None
    ) -> Powers:
        """Solve for B2 = H M0 H / 2 + sum of forcing Q, given Z inv(H) b1 and tr(Q M0).

        The result is NaN if the iteration fails.
        """
        cross, own, scale, size = self.cross, self.own, self.scale, len(self.scale)

        def multiply(scaled: Array) -> Array:
            beat("projecting on all the effects")
            square = scaled / scale
            inner = own * square - cross * self.spread(cross * square)
            return scale * self.precondition(square + 2 * self.smooth(inner))

        right = scale * self.precondition(base + 2 * self.smooth(forcing - cross * first))

        def solves(scaled: Array, within: float) -> bool:
            return bool(np.linalg.norm(multiply(scaled) - right) <= within * np.linalg.norm(right))

        scaled = np.full(size, np.nan)
        if np.isfinite(right).all():
            restart = int(np.clip(_KRYLOV_CELLS // size, 20, 200))
            operator = LinearOperator((size, size), multiply, dtype=float)
            start = None if guess is None or not np.isfinite(guess).all() else guess * scale
            steps = _MOST_STEPS // restart
            found, failed = gmres(operator, right, start, rtol=tol, restart=restart, maxiter=steps)
            if not failed or solves(found, 1e-6):
                scaled = found
        square = scaled / scale
        error = first - self.spread(cross * square)
        return Powers(error, square, 2 * (forcing - cross * error - own * square))
