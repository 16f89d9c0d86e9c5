"""The equations of the logit, the probit and the Poisson model with crossed effects."""

from copy import copy
from dataclasses import replace

import numpy as np

from orthofe.arrays import Array, cross_product
from orthofe.crossed.algebra.arrow import reciprocal, scale_rows
from orthofe.crossed.algebra.higher import Carried
from orthofe.crossed.algebra.index_projection import FirstOrder
from orthofe.crossed.data import check_identified, check_order, regress
from orthofe.crossed.effects import CrossedEffects, CrossedStep
from orthofe.crossed.reference import Held
from orthofe.engine.differences import differentiate
from orthofe.errors import no_information
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.problem import Fold
from orthofe.estimation.solver import solve

_NO_INFORMATION, _NEAR = 1e-7, 0.5
# The rows above which an exact Jacobian is costly, a mean leverage that counts as low, and the
# accuracy of a Jacobian that only steers the solver.
_LARGE, _LOW, _ROUGH = 5_000, 0.05, 1e-2


class GLMEquation(Equation):
    """The projected score of the coefficients, at a finite order."""

    def __init__(self, fold: Fold[CrossedEffects, CrossedStep]) -> None:
        data, order, start = fold.problem.structure.data, int(fold.problem.order), fold.guess
        check_order(order, data.design, data.weighted)
        step: CrossedStep = fold.step
        self.step, self.order, self.usage, self.own = step, order, step.rows_for(order), step.own
        self.usage.warnings += data.family.cautions(data.endog, order)
        self.k, self._carried = data.exog.shape[1], Carried()
        self.start = step.reference.pilot if start is None else start
        self._exog = step.select(step.reference.exog)
        # At the MLE of the effects their scores are zero, so orders 0 and 1 are one equation.
        self._profiled = step.is_mle and order < 2
        if step.mle is not None and self._profiled and start is None:
            self.spent = step.mle.steps
        self.metric = step.mle.metric if step.mle and step.is_mle else self._measure()
        if order >= 2 and self.k and (start is not None or isinstance(step.reference, Held)):
            self._approach()

    def _measure(self) -> Array:
        """Return the metric; a projected moment needs only the regressors net of the effects."""
        own = self.own
        if self.order:
            self._exog = regress(own.least_squares(), self._exog)[0]
            check_identified(own.exog, self._exog, "the rows used")
        return cross_product(own.weights, self._exog) / own.row_weights.sum()

    def _approach(self) -> None:
        """Move a start that may be far off to the root of the concave order-0 equation.

        Higher orders have spurious roots far from that one.
        """
        root = solve(self._at_order(0), self.start, self.metric, tol=1e-2)
        target = root.theta if root.converged else self.step.reference.pilot
        if (target - self.start) @ self.metric @ (target - self.start) > _NEAR**2:
            self.start = target

    def at_order(self, order: int) -> Equation | None:
        return None if self.order < 2 else self._at_order(order)

    def _at_order(self, order: int) -> GLMEquation:
        lower = copy(self)
        lower.order, lower._profiled = order, self.step.is_mle and order < 2
        lower._exog = self.step.select(self.step.reference.exog)
        return lower

    def _project(self, index: Array) -> FirstOrder:
        projection = self.own.project(self.start, index, self.order, self._carried)
        if self.order == 2:
            self._carried.square = projection.powers.square
        return projection

    def moment(self, theta: Array) -> Array:
        own, index = self.own, self.step.select(self.step.reference.index(theta))
        if not np.isfinite(index).all():
            return np.full(self.k, np.nan)
        if self._profiled or not self.order:
            return (own.weights * own.family.curvature(own.endog, index)[0]) @ self._exog
        return self._project(index).residual @ self._exog

    def linearize(self, theta: Array) -> Linearization:
        reference, whole = self.step.reference, self.step.reference.index(theta)
        index = self.step.select(whole)
        if not self.k or not np.isfinite(index).all():
            square = np.full((self.k, self.k), np.nan)
            return Linearization(square.diagonal(), np.zeros((len(whole), self.k)), square, square)
        if not self.order and not self._profiled:
            return self._plug_in(theta, whole)
        projection = self._project(index)
        within = projection.squares.residuals(self._exog, floor=1e-11)
        residual = projection.score if self._profiled else projection.residual
        scores = self.step.scatter(scale_rows(residual, within))
        expected = cross_product(projection.information, within)
        information = expected
        if self.own.weighted:
            information = cross_product(self.own.weights * projection.information, within)
        if self._profiled and self.own.family.canonical:
            return Linearization(residual @ within, scores, -expected, information)
        if self.order > 2:
            jacobian = differentiate(lambda step: self.moment(theta + step), self.metric)
        else:
            jacobian = projection.moment_gradient(within).T @ self.step.select(
                reference.slope(theta)
            )
        result = Linearization(residual @ within, scores, jacobian, information)
        if self._profiled:
            return replace(result, bread=-expected)
        if self.order < 2:
            return result
        if np.all(np.abs(jacobian.diagonal()) < _NO_INFORMATION * expected.diagonal()) and (
            np.abs(residual).max() < _NO_INFORMATION
        ):
            raise no_information(self.order)
        # A projected score's variance is minus its expected slope. The information at the
        # reference is not debiased, and overstates it.
        result = replace(result, information=-(jacobian + jacobian.T) / 2)
        room = 1 - projection.leverage
        return replace(
            result, inflation=self.step.scatter(np.sqrt(reciprocal(room * (room > 1e-9))))
        )

    def rough_jacobian(self, theta: Array) -> Array | None:
        if self.order != 2 or not self.k or self.own.design.n_rows <= _LARGE:
            return None
        index = self.step.select(self.step.reference.index(theta))
        if not np.isfinite(index).all():
            return None
        projection = self._project(index)
        within = projection.squares.residuals(self._exog)
        if projection.leverage.mean() < _LOW:
            return -cross_product(projection.information, within)
        slope = self.step.select(self.step.reference.slope(theta))
        return projection.moment_gradient(within, _ROUGH).T @ slope

    def _plug_in(self, theta: Array, index: Array) -> Linearization:
        """Linearize the plain score, which feels the noise in the first step's rows."""
        data, reference = self.step.data, self.step.reference
        exog, index = self.step.scatter(self._exog), np.where(self.step.known, index, 0.0)
        score, curvature = (
            data.weights * part for part in data.family.curvature(data.endog, index)
        )
        gradient = scale_rows(-curvature, exog)
        influence = exog + reference.influence(theta, gradient)
        variance = data.weights**2 * data.family.rows(data.endog, index, 1).information
        return Linearization(
            score @ exog,
            scale_rows(score, influence),
            gradient.T @ reference.slope(theta),
            cross_product(variance, influence),
        )
