"""The equations of the linear model with crossed effects, which need no projection solver."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from orthofe.arrays import Array, cross_product, solve_scaled
from orthofe.crossed.algebra import LeastSquares
from orthofe.crossed.algebra.arrow import scale_rows
from orthofe.crossed.algebra.identification import measure_rank
from orthofe.crossed.data import check_identified, regress
from orthofe.crossed.effects import CrossedEffects, CrossedStep
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.problem import Fold

_PROBES = 50


class LinearEquation(Equation):
    """Least squares for the coefficients, followed by the moment of the error variance.

    Every residual is affine in the coefficients, so all the regressions are run once.
    """

    def __init__(self, fold: Fold[CrossedEffects, CrossedStep]) -> None:
        step: CrossedStep = fold.step
        self.step, self.order = step, (order := int(fold.problem.order))
        self.usage, self.own, self.k = step.rows_for(order), step.own, step.data.exog.shape[1]
        own, reference, pilot = self.own, step.reference, step.reference.pilot
        self._used = step.select(self.usage.rows)
        self._weights = own.row_weights * self._used
        # The residuals at the pilot and their slope: at the reference, then net of the effects.
        residual = own.endog - step.select(reference.index(pilot))
        if step.is_mle:
            self._plain = self._net = residual, step.select(reference.exog)
        else:
            self._plain = residual, step.select(reference.slope(pilot))
            net = regress(self._squares, np.column_stack([residual, self._plain[1]]))[0]
            self._net = net[:, 0], net[:, 1:]
            if order:
                check_identified(own.exog, self._net[1], "the rows used")
        plug_in = not order and not step.is_mle
        self._exog = step.select(reference.exog) if plug_in else self._net[1]
        self._for_coefficients = self._plain if plug_in else self._net
        self._for_variance = self._net if order == 2 else self._plain
        self._rows = int(self._used.sum())
        count, exact = measure_rank(own.design)
        self._rank = count - (len(own.endog) - self._rows)
        if not exact:
            self.usage.notes.append(
                f"The effects are counted as {self._rank:,}, an upper bound, so sigma2 and the "
                "standard errors may be slightly too large."
            )
        self._spare = self._rows - self._rank - self.k
        if self._spare < 1 and not plug_in:
            raise OrthoError(
                f"The {self._rows:,} rows used leave no degree of freedom beside {self._rank:,} "
                f"effects and {self.k:,} coefficients. Use more rows or fewer effects."
            )
        self._freedom = self._weights.sum() - (self._absorbed_weight() if order == 2 else 0.0)

        equal = not own.weighted and self._rows == len(own.endog)
        self._weighted = self._exog if equal else scale_rows(self._weights, self._exog)
        self._slope = self._weighted.T @ self._for_coefficients[1]
        solution = pilot + solve_scaled(self._slope, self._for_coefficients[0] @ self._weighted)
        variance = self._weights @ self._at(self._for_variance, solution) ** 2 / self._freedom
        if variance == 0:
            raise OrthoError(
                "The effects and regressors fit the outcome exactly, as they do a constant one, so "
                "there is no error variance to estimate. Check the outcome."
            )
        self.start = np.r_[solution, variance] if fold.guess is None else fold.guess
        unit = max(variance, 1e-12 * float(np.mean(own.endog**2)))
        spread = self._weighted.T @ self._exog if plug_in else self._slope
        self.metric = block_diag(spread / self._weights.sum() / unit, unit**-2.0)

    @cached_property
    def _squares(self) -> LeastSquares:
        return self.own.least_squares()

    def _absorbed_weight(self) -> float:
        """Return the weighted sum of the used rows' leverages, which is the rank if unweighted."""
        if not self.own.weighted:
            return self._rank
        design, weights, squares = self.own.design, self.own.weights, self._squares
        if squares.inverse is not None:
            return float(self._weights @ (weights * design.quadratic(squares.inverse.entries())))
        self.usage.notes.append(
            f"The weighted degrees of freedom of sigma2 are estimated from {_PROBES} random probes."
        )
        rng, root, excess = np.random.default_rng(0), np.sqrt(weights), 0.0
        for _ in range(_PROBES):
            probe = rng.choice([-1.0, 1.0], len(weights)) * self._used
            fitted = root * design.expand(squares.coefficients(probe / root, 1e-5))
            excess += (self._weights - self._used) @ fitted**2 / _PROBES
        return self._rank + excess

    def _at(self, affine: tuple[Array, Array], coefficients: Array) -> Array:
        return affine[0] - affine[1] @ (coefficients - self.step.reference.pilot)

    def _residuals(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return the residuals for the coefficients, those for the variance, and the net ones."""
        net = self._at(self._net, coefficients)
        plain = net if self._plain is self._net else self._at(self._plain, coefficients)
        first, second = (
            net if a is self._net else plain for a in (self._for_coefficients, self._for_variance)
        )
        return first, second, net

    def _moment(self, errors: Array, residual: Array, variance: float) -> Array:
        return np.r_[
            errors @ self._weighted, self._weights @ residual**2 - self._freedom * variance
        ]

    def moment(self, theta: Array) -> Array:
        return self._moment(*self._residuals(theta[:-1])[:2], theta[-1])

    def linearize(self, theta: Array) -> Linearization:
        coefficients, variance, weights = theta[:-1], theta[-1], self._weights
        errors, residual, net = self._residuals(coefficients)
        moment = self._moment(errors, residual, variance)
        jacobian = block_diag(-self._slope, -self._freedom)
        jacobian[-1, :-1] = -2 * (weights * residual) @ self._for_variance[1]
        scores = np.empty((len(self.usage.rows), self.k + 1), order="F")
        scores[:, -1] = self.step.scatter(
            weights * (residual**2 - variance * self._freedom / weights.sum())
        )
        influence, errors = self.step.scatter(self._weighted), self.step.scatter(errors)
        if self._for_coefficients is not self._net:
            reference, data = self.step.reference, self.step.data
            noise = reference.influence(coefficients, -influence)
            influence = influence + scale_rows(data.row_weights, noise)
            errors = np.where(self.step.known, data.endog - reference.index(coefficients), 0.0)
        np.multiply(errors[:, None], influence, out=scores[:, :-1])
        unbiased = variance
        if self._spare > 0:
            mean_square = weights @ net**2 / weights.sum()
            unbiased = mean_square * self._rows / self._spare
        of_variance = 2 * variance**2 * self._freedom * (weights @ weights) / weights.sum()
        return Linearization(
            moment,
            scores,
            jacobian,
            block_diag(unbiased * cross_product(1.0, influence), of_variance),
            # With the sandwich's own n / (n - 1), this is the usual factor n / (n - parameters).
            inflation=np.sqrt((self._rows - 1) / self._spare) if self.order == 2 else None,
        )
