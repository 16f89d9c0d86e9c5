"""The Tobit: a normal outcome with mean index and variance sigma2, censored at known limits."""

from collections.abc import Sequence
from math import pi, sqrt
from typing import Any

import numpy as np
from scipy import special

from orthofe.arrays import Array
from orthofe.families.laws.base import Law, Terms, logarithms
from orthofe.series import Series

# Beyond this many deviations a tail is under 1e-88, and its powers would underflow.
_FARTHEST = 20.0


def _density(z: Any) -> Any:
    return np.exp(z * z * -0.5) / sqrt(2 * pi)


def _mills(z: Array) -> Array:
    """Return the normal density over its distribution function."""
    return sqrt(2 / pi) / special.erfcx(-z / sqrt(2))


def _hermite(z: Array, degree: int) -> Array:
    """Return the coefficients of 1, d, d**2, ... in the ratio of the densities at z - d and z."""
    terms = [np.ones_like(z), z]
    for j in range(2, degree + 1):
        terms.append((z * terms[-1] - terms[-2]) / j)
    return np.array(terms[: degree + 1])


class Tobit(Law):
    """A limit is a number, None, or an array by row that is infinite where a row has none."""

    title, quantities, longest_step = "Tobit", ("mean", "latent", "censored"), np.inf

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper, self.extra_names = lower, upper, ["sigma2"]
        self._sides = [(s, at) for s, at in ((-1.0, lower), (1.0, upper)) if at is not None]
        ends = [at for _, at in self._sides] or [0.0]
        self.limits, self.n_variances = (ends[0], ends[-1]), 1

    def take(self, rows: Array) -> Tobit:
        return Tobit(*(at[rows] if np.ndim(at) else at for at in (self.lower, self.upper)))

    def start(self, endog: Array, means: Array) -> Array:
        inside = self.boundary(endog) == 0
        return np.array([((endog - means) ** 2).sum() / max(inside.sum(), 1) or 1.0])

    def starting_effects(self, endog: Array, linear: Array, extras: Array) -> Array:
        return (endog - linear).mean(axis=1)

    def loglike(self, endog: Array, index: Array, extras: Array) -> Array:
        z, side = (endog - index[0]) / np.sqrt(extras[0]), self.boundary(endog)
        values = -0.5 * (z * z + np.log(extras[0]))
        values[side != 0] = special.log_ndtr((-side * z)[side != 0])
        return values

    def curvature(self, endog: Array, index: Array, extras: Array) -> tuple[Array, Array]:
        sigma, side = self.spread(extras), self.boundary(endog)
        score, information, censored = (endog - index[0]) / sigma, np.ones(side.shape), side != 0
        z = np.minimum((-side * score)[censored], _FARTHEST)
        mills = _mills(z)
        score[censored], information[censored] = side[censored] * mills, mills * (mills + z)
        return score[None] / sigma, information[None, None] / sigma**2

    def _series(self, endog: Any, index: Array, sigma: float, order: int) -> tuple[Array, Array]:
        """Return the rows' likelihood ratio and kernel, in a shift of the index."""
        degree = np.arange(1.0, order + 1).reshape(-1, 1, 1)
        ratio = _hermite((endog - index[0]) / sigma, order)[1:]
        # Entry (i, j) is the integral, between the limits, of Hermite terms i and j.
        inside, edges = np.zeros((2, order + 1, order + 1, *index.shape[1:]))
        kernel, tails = 0.0, []
        for side, limit in self._sides:
            z = np.clip((limit - index[0]) / sigma, -_FARTHEST, _FARTHEST)
            hermite, density = _hermite(z, order), _density(z)
            small = special.ndtr(-np.abs(z))
            tails.append((side * z < 0, small))
            moves = (side * density) * hermite[:-1] / degree
            at_limit = moves / np.where(side * z < 0, 1 - small, small)
            kernel = kernel + moves[:, None] * at_limit
            ratio = np.where(endog == limit, at_limit, ratio)
            edges[1:] -= moves[:, None] * hermite
        inside[0, 0] = 1.0 - sum(beyond for beyond, _ in tails)
        for beyond, small in tails:
            inside[0, 0] += np.where(beyond, small, -small)
        inside[0, 1:] = inside[1:, 0] = edges[1:, 0]
        for i in range(1, order + 1):
            inside[i, 1:] = edges[i, 1:] + inside[i - 1, :-1] / i
        units = sigma**-degree
        return ratio * units, (kernel + inside[1:, 1:]) * (units[:, None] * units)

    def terms(self, endog: Array, index: Array, extras: Array, order: int) -> Terms:
        # By the heat equation, sigma2's score is the ratio's second term.
        ratio, kernel = self._series(endog, index, self.spread(extras), max(order, 2))
        sums = logarithms(ratio[:order], kernel[:order, :order])
        return Terms(ratio[:2], kernel[:2, :order], sums)

    def extra_information(self, index: Array, extras: Array, weights: Array) -> Array:
        kernel = self._series(index[0], index, self.spread(extras), 2)[1]
        return np.full((1, 1), (kernel[1, 1] * weights).sum())

    def responses(self, index: Sequence[Any], extras: Array, quantity: str) -> list[Any]:
        latent, sigma = index[0], self.spread(extras)
        if quantity == "latent":
            return [latent]
        # A row without a limit gets one that it never reaches, since a series must be finite.
        centre, far = getattr(latent, "value", latent), 2 * _FARTHEST * sigma
        sides = [
            (side, np.where(np.isinf(at), centre + side * far, at) if np.ndim(at) else at)
            for side, at in self._sides
        ]
        beyond = [(side, (latent - limit) * (side / sigma)) for side, limit in sides]
        if quantity == "censored":
            return [sum((special.ndtr(z) for _, z in beyond), 0.0 * latent)]
        if not beyond:
            return [latent]

        def excess(z: Any) -> Any:
            return (z * special.ndtr(z) + _density(z)) * sigma

        # Measured from a limit, the mean keeps its digits where nearly every draw is censored.
        (side, z), *others = beyond
        return [sides[0][1] - side * excess(-z) - sum(excess(z) for _, z in others)]

    def response_slopes(
        self, index: Series, extras: Array, quantity: str
    ) -> list[dict[int, Series]]:
        return [{0: self.responses([index], extras, quantity)[0].derivative(0).derivative(0) / 2}]

    def draw(self, index: Array, extras: Array, rng: np.random.Generator) -> Array:
        latent = index[0] + self.spread(extras) * rng.standard_normal(index[0].shape)
        return np.clip(latent, self.lower, self.upper) if self._sides else latent

    def boundary(self, endog: Array) -> Array:
        return sum((side * (endog == at) for side, at in self._sides), np.zeros(endog.shape))

    def kinds(self, endog: Array) -> Array:
        return self.boundary(endog)

    def admissible(self, extras: Array) -> bool:
        return bool(extras[0] > 0)

    def spread(self, extras: Array) -> float:
        return np.sqrt(extras[0])

    def reach(self, endog: Array) -> float:
        return float(np.ptp(endog))

    def extra_spreads(self, extras: Array) -> Array:
        return extras

    def scale(self, extras: Array) -> Array:
        return np.array([extras[0], 2 * extras[0] ** 2])

    def facts(self, endog: Array) -> list[tuple[str, str]]:
        return [
            (
                f"Censored {'above' if side > 0 else 'below'}",
                f"{np.sum(endog == at):,} " + ("by row" if np.ndim(at) else f"at {at:g}"),
            )
            for side, at in self._sides
        ]
