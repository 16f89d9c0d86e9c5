"""What 0/1 outcomes share, and the logit and the probit."""

from math import pi, sqrt
from typing import Any

import numpy as np
from scipy import special

from orthofe.arrays import Array
from orthofe.families.base import Family, Rows
from orthofe.series.functions import logistic_slopes


class Binary(Family):
    """A 0/1 outcome with any link."""

    binary = True

    def ratio_weights(self, endog: Array, residual: Any, variance: Any, order: int) -> list[Any]:
        return _log1p_weights(residual, order)

    def kernel_weights(self, variance: Any, order: int) -> list[Any]:
        return _log1p_weights(variance, order)

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return (rng.random(mean.shape) < mean).astype(float)

    def boundary(self, endog: Array) -> Array:
        return 2 * endog - 1


def _log1p_weights(base: Any, order: int) -> list[Any]:
    """Return the coefficients of g, g**2, ... in log(1 + base * g)."""
    weights = [base]
    for j in range(2, order + 1):
        weights.append(weights[-1] * base * (-(j - 1) / j))
    return weights


def residual(endog: Array, mean: Array, complement: Array) -> Array:
    """Return the outcome less the mean, without rounding to zero in the upper tail."""
    return endog * complement - (1 - endog) * mean


class Logit(Binary):
    """The logistic link."""

    name, title, conditioning = "logit", "Logit", "bernoulli"

    def mean(self, index: Any) -> Any:
        return special.expit(index)

    def log_mean(self, index: Any) -> Any:
        return special.log_expit(index)

    def loglike(self, endog: Array, index: Array) -> Array:
        # Several times faster than log_expit.
        return np.minimum((2 * endog - 1) * index, 0.0) - np.log1p(np.exp(-np.abs(index)))

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Return the probabilities of 1 and of 0, each accurate in both tails and never zero."""
        odds = np.exp(np.clip(index, -200.0, 200.0))
        complement = 1 / (1 + odds)
        return odds * complement, complement

    def rows(self, endog: Array, index: Array, degree: int) -> Rows:
        mean, complement = self.probabilities(index)
        slopes = logistic_slopes(mean, complement, max(degree, 1))
        return Rows(residual(endog, mean, complement), mean * complement, slopes, complement - mean)

    def curvature(self, endog: Array, index: Array) -> tuple[Any, Any]:
        mean, complement = self.probabilities(index)
        return residual(endog, mean, complement), mean * complement


class Probit(Binary):
    """The normal link."""

    name, title = "probit", "Probit"
    canonical, exponential_tail, reach = False, False, 6.0

    def mean(self, index: Any) -> Any:
        return special.ndtr(index)

    def log_mean(self, index: Any) -> Any:
        return special.log_ndtr(index)

    def loglike(self, endog: Array, index: Array) -> Array:
        return special.log_ndtr((2 * endog - 1) * index)

    def rows(self, endog: Array, index: Array, degree: int) -> Rows:
        # Beyond the clip the variance is under 1e-88, and its powers would underflow.
        index = np.clip(index, -20.0, 20.0)
        tail = special.ndtr(-np.abs(index))
        upper, gap = index > 0, 1 - 2 * tail
        mean, complement = tail + upper * gap, tail + ~upper * gap
        variance = mean * complement
        slopes = [np.exp(-0.5 * index * index) / (sqrt(2 * pi) * variance)]
        # The density's derivatives follow Hermite's recursion.
        for j in range(1, degree):
            earlier = slopes[j - 2] * ((j - 1) / j) if j > 1 else 0.0
            slopes.append(-(index * slopes[j - 1] + earlier) / (j + 1))
        own = residual(endog, mean, complement)
        return Rows(own, variance, slopes, (complement - mean) * slopes[0])
