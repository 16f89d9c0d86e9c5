"""Averages of a Poisson mean under feedback, where a row's own outcome stands for its effect.

A unit's earlier outcomes move its later regressors, so an effect estimated from all its rows is
correlated with them. But y / m has the mean exp(effect) given the row's past.
"""

from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import NoOrthogonalMomentError
from orthofe.estimation.target import Averaging, Totals
from orthofe.panel.sequential.panel import SequentialBlock
from orthofe.panel.totals import panel_totals
from orthofe.series import as_series, monomials, variables

_ONLY_MEANS = (
    "With feedback, a Poisson model has debiased averages only of its mean, as get_margeff, "
    "get_counterfactual and get_att give. Pass order=0 for the plug-in."
)


def own_row_totals(step: Any, request: Averaging) -> Totals:
    """Sum targets that are proportional to the mean, or free of the effect."""
    if request.order == 0:
        return panel_totals(step, request)
    if request.order > 1 or not all(target.through_index for target in request.targets):
        raise NoOrthogonalMomentError(_ONLY_MEANS)
    panel, theta, everyone = step.panel, request.theta, step.reference.at(request.theta)
    sums, jacobian = np.zeros((panel.n_units, request.size)), np.zeros((request.size, len(theta)))
    for block in panel.blocks(step.regular):
        sums[block.units], slope = _of_block(block, request, everyone[:, block.units])
        jacobian += slope
    return Totals(sums, jacobian, step.regular.copy())


def _of_block(block: SequentialBlock, request: Averaging, effects: Array) -> tuple[Array, Array]:
    theta, rows, groups, basis = request.theta, block.rows, request.groups, monomials(1, 2)
    ratios, weights = block.endog / block.mean(theta, effects), request.weights[rows]
    index = variables(basis, effects + block.panel.origin(theta, block.units)[0])
    levels = block.panel.levels[:, block.units]

    def debias(values: Any) -> Array:
        series = as_series(values, basis)
        return weights * (series.value + series.coefficient(1) * (ratios - 1))

    sums, slopes = [], []
    for target in request.targets:
        series = as_series(target.expand(theta, index, rows), basis)
        value, first, second = (series.coefficient(degree) for degree in range(3))
        if np.any(np.abs(first - 2 * second) > 1e-7 * (np.abs(value) + np.abs(first)).max()):
            raise NoOrthogonalMomentError(_ONLY_MEANS)
        sums.append(groups.by_unit(debias(series), rows))
        moves = weights * series.coefficient(1) * ratios
        own = (groups.only(group, moves, rows) for group in range(groups.size))
        through = [block.regressors.total(one) + levels @ one.sum(axis=0) for one in own]
        slopes.append(request.direct_slope(target, index, rows, debias) - through)
    return np.vstack(sums).T, np.vstack(slopes)
