"""The equation and the averages of a nonlinear regression with crossed effects."""

import numpy as np
from scipy.linalg import block_diag

from orthofe.arrays import Array, cross_product
from orthofe.crossed.algebra.arrow import reciprocal, scale_rows
from orthofe.crossed.algebra.by_factor import MeanProjection
from orthofe.crossed.data import check_identified
from orthofe.crossed.factor_totals import debiased_rows
from orthofe.crossed.mle import prune
from orthofe.crossed.nls.effects import NLSEffects, NLSStep
from orthofe.crossed.totals import gather_totals
from orthofe.engine.differences import differentiate
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.problem import Fold
from orthofe.estimation.target import Averaging, Totals, group_by_group
from orthofe.series import Series, as_series, monomials, variables


class NLSEquation(Equation):
    """The projected scores of the mean's parameters and of the variances."""

    def __init__(self, fold: Fold[NLSEffects, NLSStep]) -> None:
        self.order = order = int(fold.problem.order)
        fold.problem.structure.data.check_order(order)
        step: NLSStep = fold.step
        self.step, self.usage, self.own, self.k = step, step.usage, step.own, step.k
        if order or step.is_mle:
            prune(step.data.design, self.usage)
        self.usage.check_not_empty()
        self._weights = self.own.weights * self.usage.rows[step.regular]
        self._plug_in = not order and not step.is_mle

        pilot, own = step.modes.pilot, self.own
        local = own.expand(pilot.beta, pilot.effects)
        projection = own.project(local, pilot.variances, step.constraints)
        within = local.exog if self._plug_in else projection.within(local.exog)
        if not self._plug_in:
            check_identified(local.exog, within, "the rows used")
        counts = own.by_level(self._weights * self._room(projection))
        if np.any(counts < 1e-6):
            raise OrthoError(
                "The effects fit exactly all the rows that have one of the variances, so it "
                "cannot be estimated. Use more rows, or fewer variances."
            )
        residual = projection.net_residual(int(order == 2))
        variances = own.by_level(self._weights * residual**2) / counts
        variances = np.maximum(variances, 1e-3 * pilot.variances)
        self.start = np.r_[pilot.beta, variances]
        spread = cross_product(own.precision(variances), within) / self._weights.sum()
        self.metric = block_diag(spread, np.diag(variances**-2.0))

    def _room(self, projection: MeanProjection) -> Array:
        """Return the share of each row's variance that the variance's moment counts on."""
        return 1 - projection.leverage if self.order == 2 else np.ones(len(self._weights))

    def moment(self, theta: Array) -> Array:
        if (expanded := self.step.expand(theta)) is None:
            return np.full(len(theta), np.nan)
        (_, local, projection), own = expanded, self.own
        excess = local.residual**2 - theta[self.k :][own.levels]
        if self.order == 2:
            excess -= projection.quadratic(projection.second_order[0].square(own.cells))
        scores = projection.precision * projection.net_residual(self.order)
        return np.r_[scores @ local.exog, own.by_level(self._weights * excess)]

    def linearize(self, theta: Array) -> Linearization:
        size, own, data, regular = len(theta), self.own, self.step.data, self.step.regular
        scores, moment = np.zeros((len(data.endog), size)), self.moment(theta)
        jacobian = differentiate(lambda step: self.moment(theta + step), self.metric)
        if (expanded := self.step.expand(theta)) is None:
            return Linearization(moment, scores, jacobian, jacobian)
        (effects, local, projection), variances = expanded, theta[self.k :]
        room, residual = self._room(projection), projection.net_residual(self.order)
        influence = np.zeros((len(data.endog), self.k))
        influence[regular] = local.exog if self._plug_in else projection.within(local.exog)
        errors = np.where(self.step.known, data.residual(theta[: self.k], effects), 0.0)
        errors[regular] = residual
        for j in range(self.k if self._plug_in and self.step.train.any() else 0):
            gradient = own.cells.collect(local.gradient * projection.precision * local.exog[:, j])
            influence[self.step.train, j] -= self.step.modes.influence(gradient)
        precision = data.precision(variances)
        scores[:, : self.k] = scale_rows(precision * errors, influence)
        excess = (residual if self.order == 2 else local.residual) ** 2 - variances[
            own.levels
        ] * room
        scores[own.rows, self.k + own.levels] = self._weights * excess

        information = cross_product(data.weights * precision, influence)
        if self.step.is_mle or self.order == 2:
            # Least-squares convention: the residual variance loses a degree for every parameter.
            spare = (self._weights > 0) @ (1 - projection.leverage) - self.k
            information *= (self._weights > 0) @ room / max(spare, 1.0)
        of_variances = np.diag(2 * variances**2 * own.by_level(self._weights**2 * room))
        bread = inflation = None
        if self.order == 2:
            inflation = np.zeros(len(data.endog))
            inflation[regular] = np.sqrt(reciprocal(room * (room > 1e-9)))
        elif self.step.is_mle:
            counts = np.diag(own.by_level(self._weights))
            bread = -block_diag(cross_product(precision, influence), counts)
        information = block_diag(information, of_variances)
        return Linearization(moment, scores, jacobian, information, bread, inflation)


@group_by_group
def nls_totals(step: NLSStep, request: Averaging) -> Totals:
    """Sum the debiased targets over the moment's rows."""
    own, cells, theta, order = step.own, step.own.cells, request.theta, request.order
    own.check_order(order)
    weights, basis = request.weights[own.rows], monomials(len(cells.local), 2)

    def debiased(theta: Array) -> tuple[Array, list[Series], MeanProjection]:
        (effects, _, projection), shift, square = step.expanded(theta), None, None
        if order == 1:
            shift = cells.gather(projection.step)
        elif order == 2:
            errors = projection.second_order[0]
            shift, square = cells.gather(errors.shift), errors.square(cells)
        seeds = variables(basis, cells.gather(effects))
        series = [as_series(t.expand(theta, seeds, own.rows), basis) for t in request.targets]
        values = [weights * debiased_rows(one, shift, square) for one in series]
        return np.array(values), series, projection

    jacobian = differentiate(lambda move: debiased(theta + move)[0].sum(axis=1), request.metric)
    values, series, projection = debiased(theta)
    residual = step.data.residual(theta[: step.k], step.modes.at(theta))
    residual[own.rows] = projection.net_residual(max(order, 1))
    scores = step.data.precision(theta[step.k :]) * residual

    def noise_in(expanded: Series) -> Array:
        slopes = [weights * expanded.coefficient(1 + i) for i in range(len(cells.local))]
        gradient, noise = cells.collect(np.array(slopes)), np.zeros(len(scores))
        solved = cells.solve(projection.inverse, gradient)
        missed = np.abs(cells.multiply(projection.gram, solved) - gradient).max()
        if projection.undetermined and missed > 1e-6 * np.abs(gradient).max():
            raise OrthoError(
                "This average depends on effects that the model does not identify, as happens "
                "when the groups fall into disconnected sets. Fit the largest set alone."
            )
        if order:
            noise[own.rows] = projection.image(solved) * scores[own.rows]
        elif step.train.any():
            noise[step.train] = step.modes.influence(gradient) * scores[step.train]
        return noise

    return gather_totals(step, request, zip(values, map(noise_in, series), jacobian))
