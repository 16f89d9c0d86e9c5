"""The negative binomial with mean exp(index) and variance mean + alpha * mean**2.

Every series has a closed form, so the work does not grow with the counts. Each holds at alpha = 0,
the Poisson. Below that the law stays the Poisson and alpha's score goes on in a straight line, so
counts without overdispersion still give the equation a root.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from orthofe.arrays import Array
from orthofe.families.laws.base import Law, Terms
from orthofe.series import monomials, variables
from orthofe.series.series import exponential

# Under this, differences of gamma functions lose more digits than Stirling's series does.
_SMALL_ALPHA, _LARGEST_INDEX, _GRID = 0.02, 200.0, 400


@cache
def _powers(order: int) -> Array:
    """Return the coefficients of a, a**2, ... in each power of exp(a) - 1, one power a row."""
    step = exponential(variables(monomials(1, order), [0.0])[0]).increment()
    return np.array(
        [[(step**j).coefficient(i + 1) for i in range(order)] for j in 1 + np.r_[:order]]
    )


def _bend(z: Array) -> Array:
    """Return (z - log(1 + z)) / z**2."""
    small = np.abs(z) < 1e-3
    safe = np.where(small, 1.0, np.maximum(z, -1 + 1e-16))
    near = 1 / 2 - z * (1 / 3 - z * (1 / 4 - z * (1 / 5 - z / 6)))
    return np.where(small, near, (safe - np.log1p(safe)) / safe**2)


def _digamma_rest(endog: Array, alpha: float) -> Array:
    """Return r**2 (digamma(y + r) - digamma(r) - log(1 + y / r)), where r = 1 / alpha."""
    if alpha > _SMALL_ALPHA:
        size = 1 / alpha
        rest = special.digamma(endog + size) - special.digamma(size) - np.log1p(alpha * endog)
        return size**2 * rest
    inverse = 1 / (1 + alpha * endog)
    square = inverse * inverse
    higher = (1 - square * square) / 120 - alpha**2 * (1 - square * square * square) / 252
    return endog * inverse / 2 + (1 - square) / 12 - alpha**2 * higher


def _mean(index: Array) -> Array:
    return np.exp(np.clip(index[0], -_LARGEST_INDEX, _LARGEST_INDEX))


class NegativeBinomial(Law):
    """Overdispersed counts. ``typical`` is a typical count, which says what a small alpha is."""

    title = "Negative Binomial"

    def __init__(self, typical: float) -> None:
        self.extra_names, self.typical = ["alpha"], typical

    @property
    def _poisson(self) -> float:
        return 1 / max(self.typical, 1.0)

    def start(self, endog: Array, means: Array) -> Array:
        some = means > 0
        excess = ((endog - means) ** 2 - means)[some] / (1 + means[some]) ** 2
        alpha = excess.sum() / ((means[some] / (1 + means[some])) ** 2).sum()
        return np.array([max(alpha, 0.1 * self._poisson)])

    def starting_effects(self, endog: Array, linear: Array, extras: Array) -> Array:
        return np.log(np.maximum(endog.sum(axis=0), 0.5)) - special.logsumexp(linear, axis=1)

    def _alpha_score(self, endog: Array, mean: Array, alpha: float) -> Array:
        score = (endog - mean) / (1 + alpha * mean)
        return score**2 * _bend(alpha * score) - _digamma_rest(endog, alpha)

    def loglike(self, endog: Array, index: Array, extras: Array) -> Array:
        mean, alpha = _mean(index), extras[0]
        if alpha < 1e-6 * self._poisson:
            beyond = alpha * self._alpha_score(endog, mean, 0.0) - (alpha * mean) ** 2 / 4
            return endog * index[0] - mean + beyond
        some = np.maximum(endog, 1.0)
        rising = (special.gammaln(some) - special.betaln(some, 1 / alpha)) * (endog > 0)
        rest = (endog + 1 / alpha) * np.log1p(alpha * mean)
        return endog * (index[0] + np.log(alpha)) + rising - rest

    def curvature(self, endog: Array, index: Array, extras: Array) -> tuple[Array, Array]:
        mean, alpha = _mean(index), max(extras[0], 0.0)
        inverse = 1 / (1 + alpha * mean)
        information = mean * inverse**2 * (1 + alpha * endog)
        return ((endog - mean) * inverse)[None], information[None, None]

    def terms(self, endog: Array, index: Array, extras: Array, order: int) -> Terms:
        mean, alpha, powers = _mean(index), max(extras[0], 0.0), _powers(order)
        information, degree = mean / (1 + alpha * mean), np.arange(1.0, order + 1)
        # With e = exp(a) - 1, each series is a sum over j of these times e**j / j.
        rising = np.cumprod([information, *[alpha * information] * (order - 1)], axis=0)
        signed = (powers * ((-1) ** degree / degree)[:, None]).T
        ratio = np.tensordot(signed, rising, 1) * (1 + alpha * endog)
        ratio[0] = (endog - mean) / (1 + alpha * mean)
        kernel = np.tensordot(np.einsum("ja,jb->abj", powers / degree[:, None], powers), rising, 1)
        score = self._alpha_score(endog, mean, alpha) + (alpha - extras[0]) * mean**2 / 2
        drift = np.tensordot(signed[:, 1:], rising[:-1], 1) * information
        sums = np.concatenate([ratio, kernel.reshape(-1, *endog.shape)])
        return Terms(np.stack([ratio[0], score]), np.stack([kernel[0], drift]), sums)

    def extra_information(self, index: Array, extras: Array, weights: Array) -> Array:
        # Fisher's series as an integral, on a grid of means, since it depends on nothing else.
        alpha, logs = max(extras[0], 0.0), np.log(_mean(index))
        grid = np.linspace(logs.min(), logs.max() + 1e-9, _GRID)
        information = 1 / (np.exp(-grid) + alpha)
        nodes = np.exp(np.arange(-14.0, 3.7, 0.3))[:, None]
        rise = nodes * special.exprel(-alpha * nodes)
        integrand = np.exp(-nodes) * nodes * rise * _bend(-(alpha**2) * information * rise)
        table = np.log(0.3 * integrand.sum(axis=0) * information**2)
        return np.full((1, 1), (np.exp(np.interp(logs, grid, table)) * weights).sum())

    def responses(self, index: Sequence[Any], extras: Array, quantity: str) -> list[Any]:
        return [np.exp(index[0])]

    def draw(self, index: Array, extras: Array, rng: np.random.Generator) -> Array:
        mean, alpha = _mean(index), extras[0]
        rate = mean * rng.gamma(1 / alpha, alpha, mean.shape) if alpha > 0 else mean
        return rng.poisson(rate).astype(float)

    def boundary(self, endog: Array) -> Array:
        return -1.0 * (endog == 0)

    def extra_spreads(self, extras: Array) -> Array:
        return np.maximum(extras, 0.0) + self._poisson

    def scale(self, extras: Array) -> Array:
        # A large count's log has about this variance.
        variance = self.extra_spreads(extras)[0]
        return np.array([variance, variance**2])

    def reported(self, extras: Array) -> tuple[Array, list[str]]:
        if extras[0] > 0:
            return extras, []
        return np.zeros(1), [
            "Given the effects, the counts show no overdispersion, so alpha is at its bound of "
            "zero and the model is the Poisson. Use OrthoPoisson. At orders 0 and 1 the effects "
            "absorb part of any overdispersion."
        ]
