"""The noise in the smaller factors' effects, and the bias that it puts into any sum over units.

Let d be the error in the effects, and d_i the part of it that unit i's own moments cause. A sum of
functions q_i has the bias sum_i [q_i' d_i + E(d' q_i'' d) / 2]. A unit sees the effects only as
offsets of its own rows, so every unit can be moved in its own directions in one pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import fft, linalg

from orthofe.arrays import Array, runs
from orthofe.crossed.algebra.arrow import dense
from orthofe.engine.pulse import beat
from orthofe.factors.smaller import SmallerFactors

# The share of a standard deviation by which differences step.
STEP = 0.005
# Units with more directions than this share them out, unless the rows times directions are few.
_MOST_PROBES, _FEW_ROWS = 12, 300_000
_ENTRIES = 2_000_000
# The error, in standard errors, that random signs may leave in a correction.
_DRAWN = 0.02


@dataclass(frozen=True)
class LevelMatrix:
    """A square matrix over each index's levels, held whole or as ``given_root`` times itself."""

    factors: SmallerFactors
    whole: Array | None = None
    given_root: Array | None = None

    @cached_property
    def root(self) -> Array:
        """A root as (indices, levels, directions); a whole matrix's is symmetric."""
        root = self.given_root
        if root is None:
            root = symmetric_root(self.whole)
        return root.reshape(-1, self.factors.n_levels, root.shape[-1])

    def among(self, rows: Array) -> Array:
        """Return its (units, indices x rows, indices x rows) entries for a block's offsets."""
        if self.whole is None:
            own: Any = sum(self.root[:, levels] for levels in self.factors.levels(rows.T))
            own = np.moveaxis(own, 1, 0).reshape(rows.shape[1], -1, self.root.shape[-1])
            return own @ own.swapaxes(1, 2)
        starts = np.arange(0, len(self.whole), self.factors.n_levels)[:, None]
        places = [(v[:, None] + starts).reshape(len(v), -1) for v in self.factors.levels(rows.T)]
        pairs = product(places, repeat=2)
        first, *others = (self.whole[left[:, :, None], right[:, None]] for left, right in pairs)
        return sum(others, first)

    def runs(self, rows: Array) -> Any:
        """Cut a block's units so that what `among` forms stays small."""
        width = max(len(rows), 0 if self.whole is not None else self.root.shape[-1])
        return runs(rows.shape[1], max(1, _ENTRIES // (len(rows) * width)))


def symmetric_root(matrix: Any) -> Array:
    """Return the root of a covariance that does not depend on the order of its entries."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


@dataclass(frozen=True)
class Noise:
    """The effects' ``covariance``, and the (indices, rows) offsets that units cause in their own.

    ``panel`` holds the units, and ``n_directions`` bounds the covariance's rank.
    """

    panel: Any
    covariance: LevelMatrix
    own: Array
    n_directions: int

    @cached_property
    def _probes(self) -> Array:
        """The (directions, indices, rows) offsets whose products add up to each unit's covariance.

        A unit with too many takes some from a common pool, so that the units' errors cancel.
        """
        panel, size = self.panel, len(self.own)
        free = panel.has_intercept
        needed = size * (int(panel.lengths.max()) - free)
        most = max(_MOST_PROBES, _FEW_ROWS // len(panel.units))
        count = min(needed, self.n_directions, most)
        probes = np.zeros((count, *self.own.shape))
        for block in panel.blocks(panel.usable):
            length, rows = len(block.rows), block.rows
            if size * (length - free) > count:
                probes[:, :, rows] = self._pooled(block, count)
            elif length > free:
                # The unit's effect absorbs a common offset, which spares a direction.
                basis = np.kron(np.eye(size), linalg.helmert(length) if free else np.eye(length))
                for run in self.covariance.runs(rows):
                    root = basis.T @ _roots(basis @ self.covariance.among(rows[:, run]) @ basis.T)
                    own = root.T.reshape(len(basis), size, length, -1)
                    probes[: len(basis), :, rows[:, run]] = own
        return probes

    @cached_property
    def _pool(self) -> Array:
        root = self.covariance.root
        if root.shape[-1] > self.n_directions:
            vectors, values, _ = np.linalg.svd(root.reshape(-1, root.shape[-1]), False)
            root = (vectors * values)[:, : self.n_directions].reshape(*root.shape[:2], -1)
        # After this rotation every direction moves all the levels about equally.
        return fft.dct(root, norm="ortho")

    def _pooled(self, block: Any, count: int) -> Array:
        pool, levels = self._pool, self.covariance.factors.levels(block.rows)
        size = pool.shape[-1]
        chosen = (block.units * count + np.arange(count)[:, None, None]) % size
        offsets = sum(pool[:, own, chosen] for own in levels) * np.sqrt(size / count)
        return np.swapaxes(offsets, 0, 1)

    def bias(self, function: Callable[[Array], Array], value: Array) -> Array:
        """Return the bias of a sum over units, given as a function of the rows' offsets.

        ``value`` is the function at zero.
        """
        total, count = np.zeros(np.shape(value)), len(self._probes)
        own = self.panel.centred(self.own) * (STEP**2 / max(count, 1))
        for number, probe in enumerate(self._probes):
            beat(f"correcting for the smaller factors, direction {number + 1} of {count}")
            step = STEP * self.panel.centred(probe)
            total += (function(own + step) - value) + (function(own - step) - value)
        return total / (2 * STEP**2)


def _roots(matrices: Array) -> Array:
    """Return a root of each of some covariances, which may be singular."""
    sizes = np.einsum("nii->n", matrices)
    floor = 1e-9 * np.abs(sizes) + 1e-12 * np.abs(sizes).max() + 1e-300
    try:
        return np.linalg.cholesky(matrices + floor[:, None, None] * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return vectors * np.sqrt(np.maximum(values, 0.0))[:, None]


def exact_noise(
    panel: Any, factors: SmallerFactors, inverse: Array, scores: Any, product: Array | None = None
) -> Noise:
    """Return the noise, given the effects' inverse Jacobian and the units' scores in them.

    Where the panel holds only some of the units, ``product`` is that of all the scores.
    """
    product = dense(scores.T @ scores) if product is None else product
    response = level_response(panel, factors, inverse)
    covariance = LevelMatrix(factors, response @ product @ response.T)
    return Noise(panel, covariance, own_offsets(panel, factors, response, scores), len(inverse))


def level_response(panel: Any, factors: SmallerFactors, inverse: Array) -> Array:
    """Return the matrix that takes a unit's scores to its influence on every level's effect."""
    by_index = inverse.reshape(len(panel.slots), len(factors.columns), -1)
    return -np.vstack([factors.table @ own for own in by_index])


def own_offsets(panel: Any, factors: SmallerFactors, response: Array, scores: Any) -> Array:
    """Return the (indices, rows) error that each unit's scores cause in its own offsets."""
    own, response = np.zeros((len(panel.slots), len(panel.units))), response.T.copy()
    for block in panel.blocks(panel.usable):
        for run in runs(len(block.units), max(1, _ENTRIES // response.shape[1])):
            rows, influence = block.rows[:, run], scores[block.units[run]] @ response
            influence, each = (
                influence.reshape(len(influence), len(own), -1),
                np.arange(len(rows.T)),
            )
            own[:, rows] = sum(influence.swapaxes(0, 1)[:, each, v] for v in factors.levels(rows))
    return own


def drawn_noise(
    panel: Any, factors: SmallerFactors, solve: Callable[[Array], Array], scores: Any
) -> Noise:
    """Estimate the noise of one index's effects from random signs on the units' scores."""
    count = int(np.clip(2 * factors.n_levels / len(panel.units) / _DRAWN**2, 16, 256))
    signs = unit_signs(panel.n_units, count)
    root = -(factors.table @ solve(scores.T @ signs))
    own = np.zeros((1, len(panel.units)))
    for run in runs(len(panel.units), _ENTRIES // count):
        offsets = sum(root[levels] for levels in factors.levels(run))
        own[0, run] = np.einsum("nd,nd->n", offsets, signs[panel.units[run]])
    return Noise(panel, LevelMatrix(factors, given_root=root), own, count)


def unit_signs(n_units: int, count: int) -> Array:
    """Return random signs over the root of their count. Units are coded in their ids' order."""
    signs = np.random.default_rng(0).integers(0, 2, (n_units, count), dtype=np.int8)
    return (2 * signs - 1) / np.sqrt(count)
