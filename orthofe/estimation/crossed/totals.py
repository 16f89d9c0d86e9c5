"""Debiased sums of targets in an index model with crossed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.crossed.data import IndexData
from orthofe.estimation.crossed.first_step import Step
from orthofe.estimation.panel.totals import direct_slope, saturated_total
from orthofe.estimation.problem import Target, Totals
from orthofe.families import Family, Gaussian
from orthofe.projection.crossed import EffectDesign
from orthofe.projection.crossed.index import FirstOrder, SecondOrderIndex
from orthofe.projection.crossed.second_order import check_size
from orthofe.series import Series, as_series, monomials, variables


def check_order(order: Any) -> None:
    """Raise for an order that the crossed projections do not have."""
    if order not in (0, 1, 2):
        raise OrthoError(
            f"With these crossed effects the orders 0, 1 and 2 are available; got {order!r}."
        )


def check_second_order(design: EffectDesign, weighted: bool) -> None:
    """Raise unless the exact order-2 projection can serve this design."""
    if weighted:
        raise OrthoError(
            "Order 2 with crossed effects cannot use weights that differ between rows: its moment "
            "is not a sum over rows. Use order=1, or drop the weights."
        )
    check_size(design, "Order 2 with crossed effects", "Use order=1, or fewer effects.")


def family_at(data: IndexData, theta: Array) -> Family:
    """Return the family, with the error variance of ``theta`` if it has one."""
    return Gaussian(theta[-1]) if data.linear else data.family


def centred(noise: Array, weights: Array) -> Array:
    """Make the rows' noise add up to zero."""
    return noise - weights * (noise.sum() / weights.sum())


def index_totals(
    data: IndexData,
    step: Step,
    targets: Sequence[Target],
    order: int,
    theta: Array,
    weights: Array,
    metric: Array,
) -> Totals:
    """Sum the debiased targets over the rows with a finite or a saturated index."""
    if not (data.linear and order > 2):
        check_order(order)
    expansion = _Expansion(data, step, order, theta, weights, metric)
    contributions = np.zeros((len(weights), len(targets)))
    jacobian, saturated = np.zeros((len(targets), len(theta))), step.signs != 0
    for j, target in enumerate(targets):
        if saturated.any():
            limits = saturated_total(target, theta, step.signs, weights, metric)
            contributions[saturated, j], jacobian[j] = limits
        values, slope = expansion.total(target)
        contributions[:, j] += values
        jacobian[j] += slope
    return Totals(contributions, jacobian, step.regular | saturated)


class _Expansion:
    """The rows' summed effects as a series, and the projections that debias functions of it."""

    def __init__(
        self, data: IndexData, step: Step, order: int, theta: Array, weights: Array, metric: Array
    ) -> None:
        self.data, self.step, self.order, self.theta, self.metric = data, step, order, theta, metric
        self.coefficients, self.own = theta[: data.exog.shape[1]], data.subset(step.regular)
        self.rows, self.all_weights = np.flatnonzero(step.regular), weights
        self.weights, self.basis = weights[self.rows], monomials(1, order + 1)
        self.family, index = family_at(data, theta), step.reference.index(self.coefficients)
        self.index, self.slope = (
            index[self.rows],
            step.reference.slope(self.coefficients)[self.rows],
        )
        self.summed = self.index - self.own.offset - self.own.exog @ self.coefficients
        self.scores = data.weights * data.family.curvature(data.endog, index * step.known)[0]
        self.dispersion = theta[-1] if data.linear else 1.0
        self._projections: dict[bool, FirstOrder] = {}

    def _projection(self, curved: bool) -> FirstOrder:
        own, family = self.own, self.family
        if curved not in self._projections:
            if curved:
                check_second_order(own.design, own.weighted)
                self._projections[True] = SecondOrderIndex(
                    family, own.endog, self.index, own.design
                )
            else:
                first = FirstOrder(family, own.endog, self.index, own.weights, own.design)
                self._projections[False] = first
        return self._projections[curved]

    def _effects_for(self, target: Target) -> list[Series]:
        """Return the summed effect, or separate ones if the target reads only their sum."""
        if target.through_index:
            return variables(self.basis, [self.summed])
        design = self.data.design
        sets = self.step.effects(self.coefficients)
        values = [own[codes[self.rows]] for own, codes in zip(sets, design.factors)]
        # A target that reads the nodes or the controls has no series for them.
        others = [np.nan] * (len(sets) - len(values))
        basis = monomials(len(sets), 1)
        probe = as_series(
            target.expand(self.theta, variables(basis, values + others), self.rows), basis
        )
        slopes = [probe.coefficient(position) for position in range(1, len(basis))]
        size = max(np.abs(slope).max() for slope in slopes)
        unequal = any(not np.abs(slope - slopes[0]).max() <= 1e-9 * size for slope in slopes)
        if unequal or (others and any(term is not None for term in probe.terms[1:])):
            raise OrthoError(
                "Crossed effects are identified only through their sum in the index, and this "
                "expression depends on them separately. Average a function of the sum of all the "
                "factors' effects, or use variance_components()."
            )
        fixed = [as_series(value, self.basis) for value in values + others]
        return [*variables(self.basis, [fixed[0].value]), *fixed[1:]]

    def total(self, target: Target) -> tuple[Array, Array]:
        """Return every row's contribution to a target's total, and the total's derivative."""
        effects, weights, linear = self._effects_for(target), self.weights, self.data.linear
        series = as_series(target.expand(self.theta, effects, self.rows), self.basis)
        bent = [term is not None and np.any(term) for term in series.terms[2:]]
        if self.order > 2 and any(bent[1:]):
            check_order(self.order)
        projection = self._projection(self.order >= 2 and (any(bent) or not linear))
        powers = [projection.powers.error, projection.powers.square][: self.order]

        def debias(value: Any) -> Array:
            value = as_series(value, self.basis)
            terms = (value.coefficient(j) * power for j, power in enumerate(powers, 1))
            return weights * sum(terms, value.value)

        # The total's derivative in each row's summed effect, then in its index and its score.
        direct, (through, influence) = debias(series.derivative(0)), np.zeros((2, len(weights)))
        slope = direct_slope(target, self.theta, effects, self.rows, debias, self.metric).copy()
        if self.order:
            second = weights * series.coefficient(2)
            influence, through = projection.pull(weights * series.coefficient(1), second)
            if linear and isinstance(projection, SecondOrderIndex):
                slope[-1] += second @ (powers[1] - powers[0] ** 2) / self.theta[-1]
        slope[: len(self.coefficients)] += (direct + through) @ self.slope - direct @ self.own.exog

        gradient, contributions = np.zeros((2, len(self.all_weights)))
        gradient[self.rows], contributions[self.rows] = direct + through, debias(series)
        scores = self.scores.copy()
        scores[self.rows] = projection.residual * self.dispersion
        noise = self.step.reference.influence(self.coefficients, gradient) * scores
        noise[self.rows] += influence * projection.residual
        return contributions + centred(noise, self.all_weights * self.step.regular), slope
