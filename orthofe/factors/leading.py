"""The bias of `Noise` in closed form, where a unit has so many rows that it acts as in the MLE.

It serves a model with one index and one intercept for each unit. Its relative error is of the order
of one over the unit's rows, and it costs one pass.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra.arrow import reciprocal
from orthofe.estimation.target import Averaging
from orthofe.factors.noise import Noise
from orthofe.series import as_series, monomials, variables


class _Rows(NamedTuple):
    """A block's rows: the bias in their scores, and the variance of their net offsets."""

    block: Any
    effects: Array
    information: Array
    bias: Array
    variance: Array


def _net_variance(noise: Noise, block: Any, shares: Array) -> Array:
    """Return the variance of each row's offset less the mean of its unit's under ``shares``."""
    factors, covariance = noise.covariance.factors, noise.covariance.whole
    assert covariance is not None
    levels, width = factors.levels(block.rows), len(block.units)
    if all((own == own[:, :1]).all() for own in levels):
        among = noise.covariance.among(block.rows[:, :1])[0]
        own, with_mean = among.diagonal()[:, None], among @ shares
    else:
        cells = [own * width + np.arange(width) for own in levels]
        means = sum(np.bincount(c.ravel(), shares.ravel(), len(covariance) * width) for c in cells)
        by_level = (covariance @ np.reshape(means, (-1, width))).ravel()
        own = sum(covariance[left, right] for left in levels for right in levels)
        with_mean = sum(by_level[own] for own in cells)
    return own - 2 * with_mean + (shares * with_mean).sum(axis=0)


def _each_block(step: Any, theta: Array, noise: Noise) -> Iterator[_Rows]:
    everyone = step.reference.at(theta)
    for block in step.panel.blocks(step.regular):
        effects = everyone[:, block.units]
        rows = block.family(theta).rows(block.endog, block.index(theta, effects), 2)
        shares = rows.information * reciprocal(rows.information.sum(axis=0))
        variance, slope = _net_variance(noise, block, shares), rows.slopes[0]
        third = -rows.information * rows.log_variance_slope
        own, observed = block.read(noise.own[0]), rows.information
        if not block.row_family.canonical:
            tilt = rows.slope_derivative(1)
            third, observed = (
                third - 3 * rows.variance * slope * tilt,
                observed - rows.residual * tilt,
            )
        bias = third * variance / 2 - observed * (own - (shares * own).sum(axis=0))
        yield _Rows(block, effects, rows.information, bias, variance)


def moment_bias(step: Any, theta: Array, noise: Noise) -> Array:
    """Return the bias of the moments."""
    total = np.zeros(len(theta))
    for block, _, information, bias, _ in _each_block(step, theta, noise):
        if block.row_weights is not None:
            information, bias = information * block.row_weights, bias * block.row_weights
        net = bias - information * (bias.sum(axis=0) * reciprocal(information.sum(axis=0)))
        total += block.regressors.total(net * block.weights)
    return total


def totals_bias(step: Any, request: Averaging, noise: Noise) -> Array:
    """Return that of each unit's (units, totals) sums of targets of the index."""
    theta, basis = request.theta, monomials(1, 2)
    sums = np.zeros((step.panel.n_units, request.size))
    for block, effects, information, bias, variance in _each_block(step, theta, noise):
        error = bias.sum(axis=0) * reciprocal(information.sum(axis=0))
        index = variables(basis, effects + step.panel.origin(theta, block.units)[0])
        for j, target in enumerate(request.targets):
            series = as_series(target.expand(theta, index, block.rows), basis)
            values = series.coefficient(1) * error + series.coefficient(2) * variance
            by_group = request.groups.by_unit(values * request.weights[block.rows], block.rows)
            sums[block.units, request.columns(j)] = by_group.T
    return sums
