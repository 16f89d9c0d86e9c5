"""A binary family whose outcome is a share, with or without a known number of trials."""

from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.families.base import Family, Rows


class Shares(Family):
    """Outcomes in [0, 1] of which only the mean is modelled, by that of a 0/1 ``link``.

    The binary likelihood ratio is linear in each outcome, so a binary moment has the same mean for
    any independent outcomes with the same means. The shares go into its formulas as they are.
    """

    binary = fractional = True
    has_law = False

    def __init__(self, link: Family) -> None:
        self.link, self.name, self.title = link, link.name, link.title
        self.canonical, self.conditioning = link.canonical, link.conditioning
        self.exponential_tail, self.reach = link.exponential_tail, link.reach
        self.gram_ridge = link.gram_ridge

    def mean(self, index: Any) -> Any:
        return self.link.mean(index)

    def log_mean(self, index: Any) -> Any:
        return self.link.log_mean(index)

    def rows(self, endog: Array, index: Array, degree: int) -> Rows:
        return self.link.rows(endog, index, degree)

    def curvature(self, endog: Array, index: Array) -> tuple[Any, Any]:
        return self.link.curvature(endog, index)

    def ratio_weights(self, endog: Array, residual: Any, variance: Any, order: int) -> list[Any]:
        return self.link.ratio_weights(endog, residual, variance, order)

    def kernel_weights(self, variance: Any, order: int) -> list[Any]:
        return self.link.kernel_weights(variance, order)

    def loglike(self, endog: Array, index: Array) -> Array:
        success, failure = (self.link.loglike(np.array(y), index) for y in (1.0, 0.0))
        return endog * success + (1 - endog) * failure

    def boundary(self, endog: Array) -> Array:
        return 1.0 * (endog == 1) - (endog == 0)

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        raise OrthoError(
            "The model gives only the mean of a share, so there is nothing to draw outcomes from. "
            "If the shares are counts of independent trials, fit the counts with trials=. To "
            'resample units instead, use bootstrap(method="units").'
        )


class Binomial(Shares):
    """The share of successes in each row's ``trials``, which count as that many 0/1 rows."""

    has_law = True

    def __init__(self, link: Family, trials: Array) -> None:
        super().__init__(link)
        self.trials = trials

    def take(self, rows: Any) -> Family:
        return Binomial(self.link, self.trials[rows])

    @property
    def single(self) -> Family:
        return Shares(self.link)

    def rows(self, endog: Array, index: Array, degree: int) -> Rows:
        one = super().rows(endog, index, degree)
        return replace(
            one, residual=self.trials * one.residual, variance=self.trials * one.variance
        )

    def curvature(self, endog: Array, index: Array) -> tuple[Any, Any]:
        first, second = super().curvature(endog, index)
        return self.trials * first, self.trials * second

    def ratio_weights(self, endog: Array, residual: Any, variance: Any, order: int) -> list[Any]:
        # A success has the residual q and a failure -p. Each is exact where it is the only one.
        gap = residual * (1 / self.trials)
        success, failure = gap + (1 - endog), gap - endog
        weights = [residual]
        up, down = success * (self.trials * endog), failure * (self.trials * (1 - endog))
        for j in range(2, order + 1):
            up, down = up * success, down * failure
            weights.append((up + down) * ((-1) ** (j - 1) / j))
        return weights

    def kernel_weights(self, variance: Any, order: int) -> list[Any]:
        one = super().kernel_weights(variance * (1 / self.trials), order)
        return [variance, *(weight * self.trials for weight in one[1:])]

    def loglike(self, endog: Array, index: Array) -> Array:
        return self.trials * super().loglike(endog, index)

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(self.trials.astype(np.int64), mean) / self.trials


def is_share(endog: Array, trials: Array | None) -> bool:
    """Say whether a binary model's outcomes are anything but single 0/1 draws."""
    return bool(((endog > 0) & (endog < 1)).any() or (trials is not None and (trials > 1).any()))


def for_outcomes(family: Family, endog: Array, trials: Array | None) -> Family:
    """Return the family, or its form for shares if it is a 0/1 one and the outcomes are not."""
    if not (family.binary and is_share(endog, trials)):
        return family
    return Shares(family) if trials is None else Binomial(family, trials)
