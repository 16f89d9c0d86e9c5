"""Debiased sums of targets in an index model with crossed effects."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra.higher import Carried, HigherOrder
from orthofe.crossed.algebra.index_projection import FirstOrder
from orthofe.crossed.data import check_order
from orthofe.crossed.effects import CrossedStep
from orthofe.crossed.factor_totals import factor_total
from orthofe.engine.differences import differentiate
from orthofe.errors import OrthoError
from orthofe.estimation.target import Averaging, Target, Totals
from orthofe.series import Series, as_series, monomials, variables

_LEAST_SPARE = 0.25


def gather_totals(step: Any, request: Averaging, parts: Iterable[Sequence[Array]]) -> Totals:
    """Assemble each total's weighted values, every row's noise, and the total's derivative."""
    sums, slopes = np.zeros((len(step.regular), request.size), order="F"), []
    noises = None if request.sampling else np.zeros_like(sums)
    for j, (values, noise, slope) in enumerate(parts):
        weights = request.groups.only(j % request.groups.size, request.weights * step.regular)
        sums[step.regular, j] = values
        sums[:, j] += noise - weights * (noise.sum() / (weights.sum() or 1.0))
        slopes.append(slope)
        if noises is not None:
            noises[:, j] = noise
    if noises is not None:
        # Residuals net of the effects are too small by their share of the rows.
        noises /= np.sqrt(max(1 - step.data.design.n_columns / len(noises), _LEAST_SPARE))
    return Totals(sums, np.array(slopes), step.regular, noises)


def index_totals(step: CrossedStep, request: Averaging) -> Totals:
    """Sum the debiased targets over the rows with a finite index."""
    parts = map(_Expansion(step, request).totals, request.targets)
    return gather_totals(step, request, chain.from_iterable(parts))


class _Expansion:
    """The rows' summed effects as a series, and the projections that debias functions of it."""

    def __init__(self, step: CrossedStep, request: Averaging) -> None:
        data, order, theta, weights = step.data, request.order, request.theta, request.weights
        self.data, self.step, self.order, self.theta, self.request = (
            data,
            step,
            order,
            theta,
            request,
        )
        self.k, self.own = data.exog.shape[1], step.own
        self.rows, self.basis = np.flatnonzero(step.regular), monomials(1, order + 1)
        self.weights, self.coefficients = weights[self.rows], theta[: self.k]
        index = step.reference.index(self.coefficients)
        self.slope = step.reference.slope(self.coefficients)[self.rows]
        summed = index[self.rows] - self.own.offset - self.own.exog @ self.coefficients
        self.summed = variables(self.basis, [summed])
        self.scores = data.weights * data.family.curvature(data.endog, index * step.known)[0]
        self._projections: dict[int, FirstOrder] = {}
        self._carried = Carried()

    def _project(self, theta: Array, order: int) -> FirstOrder:
        index = self.step.reference.index(theta[: self.k])[self.rows]
        return self.own.project(theta, index, order, self._carried)

    def _projection(self, order: int) -> FirstOrder:
        """Return the projection at theta; order 0 still needs the first order's residuals."""
        if (order := max(order, 1)) not in self._projections:
            check_order(order, self.own.design, self.own.weighted)
            self._projections[order] = self._project(self.theta, order)
        return self._projections[order]

    def _needed_order(self, series: Series) -> int:
        """A linear model's errors of each degree do not depend on the order."""
        if not self.data.family.linear:
            return self.order
        degrees = (d for j, d in enumerate(series.basis.degrees) if np.any(series.coefficient(j)))
        return min(self.order, max(degrees, default=0))

    @cached_property
    def _separate(self) -> list[Any]:
        """Each row's effects, one for each set; nodes and controls have none to offer."""
        sets, factors = self.step.effects(self.theta), self.data.design.factors
        values = [own[codes[self.rows]] for own, codes in zip(sets, factors)]
        return values + [np.nan] * (len(sets) - len(values))

    def totals(self, target: Target) -> Iterator[Sequence[Array]]:
        """Give each subgroup's weighted values, every row's noise, and the total's derivative."""
        if target.through_index:
            return self._through_index(target, self.summed)
        values = self._separate
        basis = monomials(len(values), min(self.order + 1, 3))
        probe = as_series(target.expand(self.theta, variables(basis, values), self.rows), basis)
        slopes = [probe.coefficient(1 + j) for j in range(len(values))]
        size = max(np.abs(slope).max() for slope in slopes)
        constant = all(term is None for term in probe.terms[1:])
        of_sum = size > 0 and all(np.abs(s - slopes[0]).max() <= 1e-9 * size for s in slopes)
        if constant or (of_sum and len(values) == len(self.data.design.factors)):
            fixed = [as_series(value, self.basis) for value in values[1:]]
            return self._through_index(target, [*variables(self.basis, values[:1]), *fixed])
        order = self._needed_order(probe)
        if order > 2:
            raise OrthoError(
                "Averages of the separate crossed effects are available up to order 2. Pass "
                "order=2."
            )
        self._projection(order)

        def expand(theta: Array) -> tuple[Array, FirstOrder]:
            at_fit = np.array_equal(theta, self.theta)
            projection = self._projection(order) if at_fit else self._project(theta, order)
            return self.step.finite_effects(theta), projection

        requests = map(self.request.one_group, range(self.request.groups.size))
        parts = (factor_total(target, expand, order, one, self.rows) for one in requests)
        return ((own, self.step.scatter(noise), slope) for own, noise, slope in parts)

    def _through_index(self, target: Target, effects: list[Series]) -> Iterator[Sequence[Array]]:
        theta, weights, groups = self.theta, self.weights, self.request.groups
        series = as_series(target.expand(theta, effects, self.rows), self.basis)
        order = self._needed_order(series)
        projection = self._projection(order)

        def debias(value: Any, projection: FirstOrder = projection) -> Array:
            value = as_series(value, self.basis)
            powers = enumerate(projection.error_powers[:order], 1)
            return weights * sum((value.coefficient(j) * p for j, p in powers), value.value)

        slopes = self.request.direct_slope(target, effects, self.rows, debias)
        if isinstance(projection, HigherOrder):
            moved = lambda d: debias(series, self._project(theta + d, order))  # noqa: E731
            slopes += differentiate(
                lambda d: groups.total(moved(d), self.rows), self.request.metric
            )
        first = weights * series.coefficient(1)
        second = weights * (series.coefficient(2) if order > 1 else 0.0)
        by_row = debias(series), debias(series.derivative(0)), first, second
        for group, slope in enumerate(slopes):
            values, *derivatives = (groups.only(group, part, self.rows) for part in by_row)
            noise, indirect = self._through_effects(order, *derivatives)
            yield values, noise, slope + indirect

    def _through_effects(
        self, order: int, direct: Array, first: Array, second: Array
    ) -> tuple[Array, Array]:
        """Return the noise that the effects put in a total, and its slope in theta through them.

        The total's derivatives are in each row's summed effect, its error and that error's square.
        """
        theta, projection, slope = self.theta, self._projection(order), np.zeros(len(self.theta))
        through, influence = np.zeros((2, len(direct)))
        if isinstance(projection, HigherOrder):
            influence = projection.squares.spread(first)
        elif order:
            influence, through = projection.pull(first, second)
            if self.data.family.linear and order == 2:
                error, square = projection.error_powers
                slope[-1] += second @ (square - error**2) / theta[-1]
        slope[: self.k] += (direct + through) @ self.slope - direct @ self.own.exog

        gradient, scores = np.zeros(len(self.scores)), self.scores.copy()
        gradient[self.rows] = direct - influence * projection.information if order > 2 else direct
        gradient[self.rows] += through
        scores[self.rows] = projection.residual * (theta[-1] if self.data.family.linear else 1.0)
        noise = self.step.reference.influence(self.coefficients, gradient) * scores
        noise[self.rows] += influence * projection.residual
        return noise, slope
