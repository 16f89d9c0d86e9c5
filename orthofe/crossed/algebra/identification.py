"""What an effect design identifies: its components, its rank and its estimable rows."""

from itertools import combinations

import numpy as np
from scipy import sparse

from orthofe.arrays import Array, n_levels
from orthofe.crossed.algebra.arrow import Cholesky, dense, reciprocal
from orthofe.crossed.algebra.design import EffectDesign
from orthofe.crossed.algebra.least_squares import LeastSquares, prefers_dense
from orthofe.crossed.algebra.sets import label_nodes

_DIRECT_RANK = 3000
_EXTRA_COLUMNS = 200


def components(design: EffectDesign) -> Array:
    """Number each row's connected component, from the largest; controls connect nothing."""
    if not design.slots:
        return np.zeros(design.n_rows, dtype=int)
    labels = design.labels[design.slots[0]]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _network_rank(ends: tuple[Array, ...], size: int) -> int:
    """Count the nodes, less one for each component without an odd cycle."""
    first, second = ends
    # In the double cover such a component falls in two, and any other stays whole.
    labels = label_nodes([(first, second + size), (first + size, second)], 2 * size)
    nodes = np.flatnonzero(np.bincount(np.concatenate(ends), minlength=size))
    lower = np.minimum(labels[nodes], labels[nodes + size])
    return len(nodes) - n_levels(lower[labels[nodes] != labels[nodes + size]])


def rank(design: EffectDesign) -> int:
    """Return the rank of Z, or the bound of `measure_rank`."""
    return measure_rank(design)[0]


def measure_rank(design: EffectDesign) -> tuple[int, bool]:
    """Return the rank of Z, and whether it is exact.

    Where several sets are all large it is an upper bound, which allows for the redundancy between
    each factor and the larger one with which it shares the most.
    """
    factors = sorted(design.factors, key=n_levels, reverse=True)
    if design.n_rows == 0:
        return 0, True
    if design.controls is None and design.dyads is not None and not factors:
        return _network_rank(design.dyads, design.sizes[0]), True
    if design.controls is None and design.dyads is None and len(factors) <= 2:
        return sum(map(n_levels, factors)) - (len(factors) - 1) * design.n_sets, True
    design = design.standardized[0]
    if prefers_dense(design):
        return _direct_rank(design), True
    if len(factors) >= 2:
        by_size = np.argsort([-n_levels(codes) for codes in design.factors], kind="stable")
        base = EffectDesign([design.factors[position] for position in by_size[:2]])
        inside = np.concatenate(
            [np.arange(design.n_columns)[design.columns(p)] for p in by_size[:2].tolist()]
        )
        extra = np.delete(np.arange(design.n_columns), inside)
        if len(extra) <= _EXTRA_COLUMNS:
            columns = design.matrix[:, extra]
            own, mixed = dense(columns.T @ columns), dense(base.indicators.T @ columns)
            explained = mixed.T @ LeastSquares(base).solve(mixed, 1e-10)
            # The solves are inexact, so demand more of a pivot than rounding would.
            return rank(base) + Cholesky(own - explained, 100 * own.diagonal()).rank, True
    if design.n_others <= _DIRECT_RANK:
        return _direct_rank(design), True
    bound = _pairwise_rank(factors)
    if design.dyads is not None:
        bound += _network_rank(design.dyads, design.sizes[len(factors)]) - bool(factors)
    return min(bound + design.n_columns - design.n_coded, design.n_rows), False


def _pairwise_rank(factors: list[Array]) -> int:
    shared = [0] * len(factors)
    for first, second in combinations(range(len(factors)), 2):
        pair = EffectDesign([factors[first], factors[second]])
        shared[second] = max(shared[second], pair.n_sets)
    return sum(map(n_levels, factors)) - sum(shared)


def _direct_rank(design: EffectDesign) -> int:
    ones = np.ones(design.n_rows)
    if prefers_dense(design):
        return int(np.count_nonzero(design.collect(ones)[design.shaft])) + len(design.spanning)
    gram = design.sparse_gram(ones)
    means = sparse.diags_array(reciprocal(gram.shaft)) @ gram.wing
    schur = dense(gram.head - gram.wing.T @ means)
    return int(np.count_nonzero(gram.shaft)) + Cholesky(schur, gram.head.diagonal()).rank


def estimable(design: EffectDesign, rows: Array) -> Array:
    """Flag the rows of Z whose summed effect is identified by the masked rows."""
    if rows.all() or not rows.any():
        return rows.copy()
    design = design.standardized[0]
    # A generic vector of the masked rows' null space is orthogonal to no other row.
    probes = np.random.default_rng(0).standard_normal((design.n_columns, 2))
    known = design.subset(rows)
    null = probes - LeastSquares(known).coefficients(known.expand(probes))
    return rows | (np.abs(design.expand(null)).max(axis=1) < 1e-5)


def residualize(design: EffectDesign, values: Array, weights: Array | None = None) -> Array:
    """Project the effects out of a vector, or out of each column of a matrix."""
    if design.coded:
        values = values - values.mean(axis=0)
    return LeastSquares(design.standardized[0], weights).residuals(values)


def normalize(design: EffectDesign, coefficients: Array, rows: Array) -> Array:
    """Move each later set's average over the masked rows, by component, into the first factor."""
    effects = [part.copy() for part in design.split(coefficients)]
    if not design.factors or not rows.any():
        return coefficients
    first, height = design.factors[0][rows], design.sizes[0]
    for position, ends in enumerate(design.coded[1:], 1):
        size, codes = height + design.sizes[position], [end[rows] for end in ends]
        labels = label_nodes([(first, end + height) for end in codes], size)
        totals = np.bincount(labels[first], sum(effects[position][end] for end in codes), size)
        means = totals * reciprocal(np.bincount(labels[first], minlength=size))
        effects[0] += means[labels[:height]]
        effects[position] -= means[labels[height:]] / len(ends)
    return np.concatenate(effects)
