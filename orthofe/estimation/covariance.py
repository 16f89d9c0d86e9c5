"""The sandwich, from each observation's influence on the estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np

from orthofe.arrays import Array, runs, total_by

# The observations' influences, or a function that gives those of a run of them.
type Influence = Array | Callable[[slice], Array]
_RUN = 100_000


@dataclass(frozen=True)
class Sandwich:
    """A covariance, the number of clusters in each dimension, and whether it was repaired.

    ``df`` holds each estimate's own degrees of freedom, where they differ. ``vanished`` numbers
    the estimates to which the clusters give no error.
    """

    matrix: Array
    counts: tuple[int, ...]
    repaired: bool = False
    df: Array | None = None
    vanished: Sequence[int] = ()

    def without(self, flags: Array) -> Sandwich:
        """Return the covariance with NaN for the flagged estimates."""
        if not flags.any():
            return self
        matrix = np.where(flags | flags[:, None], np.nan, self.matrix)
        return replace(self, matrix=matrix, vanished=np.flatnonzero(flags).tolist())


def sandwich(
    influence: Influence, used: Array, clusters: Sequence[Array] = (), correction: bool = True
) -> Sandwich:
    """Sum the outer products of the used observations' influences, within any clusters."""
    dimensions = [codes[used].astype(np.int64, copy=False) for codes in clusters]

    def among(run: slice) -> Array:
        part = influence(run) if callable(influence) else influence[run]
        return part if used[run].all() else part[used[run]]

    def term(chosen: tuple[int, ...]) -> tuple[Array, int]:
        if chosen:
            codes = reduce(_intersect, (dimensions[i] for i in chosen))
            if (sizes := np.bincount(codes)).max(initial=0) > 1:
                totals = total_by(codes, among(slice(None)), len(sizes))
                return totals.T @ totals, int(np.count_nonzero(sizes))
        products = (part.T @ part for part in map(among, runs(len(used), _RUN)))
        return reduce(np.add, products), int(used.sum())

    return combined(term, len(dimensions), correction)


def combined(
    term: Callable[[tuple[int, ...]], tuple[Array, int]], n_dimensions: int, correction: bool
) -> Sandwich:
    """Combine dimensions as in Cameron, Gelbach and Miller (2011), each term with its own G/(G-1).

    ``term`` gives the cross-product of the totals within the intersection of some dimensions, or of
    the observations if there are none, and their number.
    """

    def corrected(*chosen: int) -> tuple[Array, int]:
        product, count = term(chosen)
        return product * (np.nan if count < 2 else count / (count - 1) if correction else 1), count

    one_way, counts = zip(*([corrected(i) for i in range(n_dimensions)] or [corrected()]))
    matrix = np.sum(one_way, axis=0)
    for size in range(2, n_dimensions + 1):
        for chosen in combinations(range(n_dimensions), size):
            matrix -= (-1) ** size * corrected(*chosen)[0]
    if n_dimensions < 2 or not np.isfinite(matrix).all():
        return Sandwich(matrix, counts)
    repaired = _repair(matrix, np.array([np.diag(part) for part in one_way]))
    return Sandwich(matrix if repaired is None else repaired, counts, repaired is not None)


def _intersect(first: Array, second: Array) -> Array:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _repair(matrix: Array, one_way: Array) -> Array | None:
    """Make a multiway covariance positive semi-definite, or return None if it is.

    Negative eigenvalues are set to zero. That can leave nothing of a variance that was not
    positive, so such a one is raised to the largest of its ``one_way`` variances.
    """
    total = one_way.sum(axis=0)
    scale = np.outer(*[np.sqrt(np.where(total > 0, total, 1.0))] * 2)
    values, vectors = np.linalg.eigh(matrix / scale)
    lost = (np.diag(matrix) <= 1e-10 * total) & (total > 0)
    if values[0] >= -1e-10 and not lost.any():
        return None
    clipped = (vectors * np.maximum(values, 0)) @ vectors.T * scale
    return clipped + np.diag(lost * np.maximum(one_way.max(axis=0) - np.diag(clipped), 0))
