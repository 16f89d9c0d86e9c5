"""The complementary log-log link: the chance of an event when the hazard is exp(index)."""

from math import factorial, log
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.families.base import Rows
from orthofe.families.binary import Binary, residual

# Beyond these the variance is under 1e-86, and its powers would underflow.
_LOWEST, _HIGHEST = -200.0, log(200.0)
# Under this index the log of the mean is the index, to 13 digits.
_RARE = -30.0


def _hazard(index: Array, highest: float = _HIGHEST) -> Array:
    return np.exp(np.clip(index, _LOWEST, highest))


class CLogLog(Binary):
    """P(y = 1) = 1 - exp(-exp(index)). The lower tail is a logit's, and the upper far thinner."""

    name, title = "cloglog", "CLogLog"
    canonical, reach, gram_ridge = False, 6.0, 1e-13

    def mean(self, index: Any) -> Any:
        return -np.expm1(-np.exp(np.minimum(index, _HIGHEST)))

    def log_mean(self, index: Any) -> Any:
        hazard = np.exp(np.minimum(np.maximum(index, _RARE), _HIGHEST))
        likely = np.greater(hazard, log(2))
        logs = np.where(likely, np.log1p(-np.exp(-hazard)), np.log(-np.expm1(-hazard)))
        return logs + np.minimum(0.0, index - _RARE)

    def loglike(self, endog: Array, index: Array) -> Array:
        return np.where(endog == 1, self.log_mean(index), -_hazard(index, -_LOWEST))

    def rows(self, endog: Array, index: Array, degree: int) -> Rows:
        hazard = _hazard(index)
        mean, survival = -np.expm1(-hazard), np.exp(-hazard)
        slopes = [hazard / mean]
        # Under a shift a, survival S has S' = -hazard exp(a) S. Compare coefficients.
        for j in range(1, degree):
            earlier = sum(slope / factorial(j - 1 - i) for i, slope in enumerate(slopes))
            slopes.append((slopes[0] / factorial(j) - hazard * earlier) / (j + 1))
        own = residual(endog, mean, survival)
        return Rows(own, mean * survival, slopes, (survival - mean) * slopes[0])

    def curvature(self, endog: Array, index: Array) -> tuple[Any, Any]:
        # A failure's log-likelihood is minus the hazard, which must not be cut off.
        hazard, failure = _hazard(index), (1 - endog) * _hazard(index, -_LOWEST)
        score = hazard / np.expm1(hazard)
        bend = np.where(hazard < 1e-4, hazard * (1 / 2 + hazard / 12), hazard + score - 1)
        return endog * score - failure, endog * score * bend + failure
