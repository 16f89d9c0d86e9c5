"""A grid of values of a unit's effect, and the functions whose bias on that grid is penalised."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from orthofe.arrays import Array

SMALLEST_RIDGE, LARGEST_RIDGE = 1e-12, 1.0
_NODES, _DEVIATIONS = 31, 2.6
# Beyond this many rows a likelihood is narrower than the grid's step, so nodes are added.
_RESOLVED_ROWS = 30
_PROBES_PER_NODE = 2.2
# Under this ridge the normal equations lose too many digits, and their solution is refined.
_REFINED = 1e-7


@dataclass(frozen=True)
class Grid:
    """Even ``nodes`` with normal ``masses``, and the finer, wider ``probes`` for the worst bias."""

    nodes: Array
    masses: Array
    probes: Array


@cache
def grid_of(reach: float, farthest: float, length: int) -> Grid:
    """Return the grid for units of ``length`` rows."""
    half = int(np.ceil(_NODES // 2 * np.sqrt(max(length / _RESOLVED_ROWS, 1.0))))
    steps = np.linspace(-1, 1, 2 * half + 1)
    masses = np.exp(-0.5 * (_DEVIATIONS * steps) ** 2)
    wide = np.linspace(-1, 1, 2 * int(_PROBES_PER_NODE * half) + 1) * np.arcsinh(farthest / reach)
    return Grid(reach * steps, masses / masses.sum(), reach * np.sinh(wide))


def extremes(curves: Array) -> Array:
    """Return the least and the greatest of (..., probes, units) smooth curves, stacked."""

    def greatest(values: Array) -> Array:
        place = values.argmax(axis=-2)[..., None, :]
        inner = np.clip(place, 1, values.shape[-2] - 2)
        left, middle, right = (np.take_along_axis(values, inner + j, -2) for j in (-1, 0, 1))
        # A peak between probes is that of the parabola through the nearest three.
        bend = np.where(
            (place == inner) & (2 * middle > left + right), 2 * middle - left - right, np.inf
        )
        return values.max(axis=-2) + ((right - left) ** 2 / (8 * bend))[..., 0, :]

    return np.stack([-greatest(-curves), greatest(curves)])


class Penalised:
    """Least squares with a penalty, for each unit, given (outcomes, nodes, units) laws P.

    With π the masses and p = Pπ, it finds the function z of the outcome that minimises
    E_p[(z - s)²] + Σ_k π_k (E_k[z] - g_k)² / ridge. The solution is z = s + P(πc) / p, where the
    multipliers c are the means' shortfalls over the ridge. ``floor`` is added to p.
    """

    def __init__(self, laws: Array, masses: Array, ridge: float, floor: float) -> None:
        self.ridge, self.mixture = ridge, np.einsum("ykn,k->yn", laws, masses)
        self._root, self._scale = np.sqrt(self.mixture + floor), np.sqrt(masses)[:, None]
        self._basis = basis = laws.transpose(2, 0, 1).copy()
        basis *= self._scale.T
        basis *= 1 / self._root.T[..., None]
        self._by_outcome = len(laws) < len(masses)
        self._gram = basis @ _turned(basis) if self._by_outcome else _turned(basis) @ basis
        diagonal = np.arange(self._gram.shape[1])
        self._gram[:, diagonal, diagonal] += ridge

    def solve(self, weighted: Array | None, means: Array | None) -> tuple[Array, Array]:
        """Return z and c, given s times p as (m, outcomes, units) and g as (m, nodes, units).

        Either may be None for zero.
        """
        basis, size = self._basis, len(means if weighted is None else weighted)  # type: ignore[arg-type]
        plain, wanted = (np.zeros((len(basis), count, size)) for count in basis.shape[1:])
        if weighted is not None:
            plain[...] = (weighted / self._root).T
        if means is not None:
            wanted[...] = (means * self._scale).T
        values, multipliers = self._step(plain, wanted)
        for _ in range(2 * (self.ridge < _REFINED)):
            more = self._step(
                plain - values + basis @ multipliers,
                wanted - _turned(basis) @ values - self.ridge * multipliers,
            )
            values, multipliers = values + more[0], multipliers + more[1]
        return np.divide(values.T, self._root, order="C"), np.divide(
            multipliers.T, self._scale, order="C"
        )

    def _step(self, plain: Array, wanted: Array) -> tuple[Array, Array]:
        basis = self._basis
        if self._by_outcome:
            values = np.linalg.solve(self._gram, self.ridge * plain + basis @ wanted)
            return values, (wanted - _turned(basis) @ values) / self.ridge
        multipliers = np.linalg.solve(self._gram, wanted - _turned(basis) @ plain)
        return plain + basis @ multipliers, multipliers


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)
