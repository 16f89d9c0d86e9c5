"""The effects of several factors, normalised over all the rows as they are in memory.

A piece knows each row's sum of effects, but shares it out by its own rows. So the smaller factors'
effects are settled once, and a unit's is what they leave.
"""

from functools import partial

import numpy as np

from orthofe.arrays import Array, total_by
from orthofe.crossed.algebra.arrow import reciprocal
from orthofe.crossed.algebra.sets import label_nodes
from orthofe.estimation.first_step import Effects
from orthofe.inference.fit import Fit
from orthofe.partitioned import sums
from orthofe.partitioned.part import Part
from orthofe.partitioned.whole import Partitions


def _means(codes: Array, values: Array, size: int) -> Array:
    """Average the finite rows of (rows, indices) values by code; without any, give zero."""
    known = np.isfinite(values).all(axis=1)
    counts = np.bincount(codes[known], minlength=size)
    return total_by(codes[known], values[known], size) * reciprocal(counts * 1.0)[:, None]


def beside(fit: Fit, smaller: Effects) -> Effects:
    """Return a fit's effects with the given ones for every factor but the unit."""
    sample, found = fit.spec.sample, fit.estimate.effects()
    own = [values.reshape(len(values), -1) for values in found]
    others = [j for j, ids in enumerate(sample.factors) if ids is not sample.unit]
    (unit,) = set(range(len(own))) - set(others)
    gaps = sum((own[j] - smaller[j].reshape(own[j].shape))[sample.factors[j].codes] for j in others)
    moved = own[unit] + _means(sample.unit.codes, np.asarray(gaps), len(own[unit]))
    return [moved.reshape(found[j].shape) if j == unit else smaller[j] for j in range(len(own))]


def _keys(fit: Fit) -> dict[int, int]:
    """Pair each later factor with a smaller one, whose level tells a row's connected set."""
    factors = fit.spec.sample.factors
    return {j: 0 if factors[j] is fit.spec.sample.unit else j for j in range(1, len(factors))}


def _level_sums(smaller: Effects, part: Part) -> sums.Sums:
    """Count a piece's rows, and add up each later factor's effects, by the level of its key."""
    factors, effects = part.fit.spec.sample.factors, beside(part.fit, smaller)
    by_row = [own.reshape(len(own), -1)[ids.codes] for own, ids in zip(effects, factors)]
    rows, found = part.own & np.isfinite(np.sum(by_row, axis=0)).all(axis=1), {}
    for j, key in _keys(part.fit).items():
        values = np.column_stack([np.ones(len(rows)), by_row[j]])[rows]
        found["levels", j] = total_by(factors[key].codes[rows], values, len(factors[key].labels))
    return found


def smaller_effects(partitions: Partitions, theta: Array, progress: bool) -> Effects:
    """Return the smaller factors' effects, with nothing in the unit's place.

    Each later factor has a mean of zero over the rows of each connected set.
    """
    pilot = partitions.pilot_part(theta, linearized=False).fit
    sample, found = pilot.spec.sample, pilot.estimate.effects()
    factors = sample.factors
    smaller = [own[:0] if ids is sample.unit else own for own, ids in zip(found, factors)]
    read = partial(_level_sums, smaller)
    totals = partitions.total(read, theta, "Normalising the effects" * progress, linearized=False)
    rows = np.isfinite(sum(own.reshape(len(own), -1)[i.codes, 0] for own, i in zip(found, factors)))
    smaller, height = list(smaller), len(factors[0].labels)
    for j, key in _keys(pilot).items():
        size = height + len(factors[j].labels)
        labels = label_nodes([(factors[0].codes[rows], factors[j].codes[rows] + height)], size)
        sets = {0: labels[:height], j: labels[height:]}
        by_set = total_by(sets[key], totals["levels", j], size)
        means = by_set[:, 1:] * reciprocal(by_set[:, :1])
        for k, sign in ((0, 1), (j, -1)):
            if factors[k] is not sample.unit:
                smaller[k] = smaller[k] + sign * means[sets[k]].reshape(smaller[k].shape)
    return smaller
