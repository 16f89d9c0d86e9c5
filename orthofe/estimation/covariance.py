"""The sandwich, from each observation's influence on the estimates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orthofe.arrays import Array, total_by


@dataclass(frozen=True)
class Sandwich:
    """A covariance, the number of clusters in each dimension, and whether it was repaired."""

    matrix: Array
    counts: tuple[int, ...]
    repaired: bool = False


def sandwich(
    influence: Array, used: Array, clusters: Sequence[Array] = (), correction: bool = True
) -> Sandwich:
    """Sum the outer products of the used observations' influences, within any clusters.

    Two dimensions combine as in Cameron, Gelbach and Miller (2011), each term with its own factor
    G/(G-1). Negative eigenvalues of the result, scaled to unit diagonal, are set to zero.
    """
    influence = influence if used.all() else influence[used]

    def term(codes: Array | None) -> tuple[Array, int]:
        totals = influence
        if codes is not None:
            labels, codes = np.unique(codes, return_inverse=True)
            totals = total_by(codes, influence, len(labels))
        count = len(totals)
        factor = np.nan if count < 2 else count / (count - 1) if correction else 1.0
        return factor * (totals.T @ totals), count

    if len(clusters) < 2:
        matrix, count = term(clusters[0][used] if clusters else None)
        return Sandwich(matrix, (count,))
    first, second = (codes[used].astype(np.int64) for codes in clusters)
    (a, count_a), (b, count_b) = term(first), term(second)
    matrix, counts = a + b - term(first * (second.max() + 1) + second)[0], (count_a, count_b)
    if not np.isfinite(matrix).all():
        return Sandwich(matrix, counts)
    scale = np.sqrt(np.diag(a + b))
    scale = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    values, vectors = np.linalg.eigh(matrix / scale)
    if values[0] >= -1e-10:
        return Sandwich(matrix, counts)
    return Sandwich((vectors * np.maximum(values, 0)) @ vectors.T * scale, counts, repaired=True)
