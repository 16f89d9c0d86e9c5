"""The multinomial logit, with one index for each category but the first."""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product
from math import comb, factorial, prod
from typing import Any

import numpy as np
from scipy import sparse, special

from orthofe.arrays import Array, one_for_each
from orthofe.families.laws.base import Law, Terms, draw_category, of_category
from orthofe.series import Series, monomials

# An MLE of minus infinity is held at minus this; a probability so small then counts as zero.
_NEVER, _NEGLIGIBLE = 200.0, 1e-40


@cache
def _maps(size: int, order: int) -> tuple[Any, Any, Any]:
    """Return the matrices from the monomials of a row's probabilities to its three series.

    All come from A(a) = log(1 + sum of p_j (exp(a_j) - 1)): the log ratio is a'y - A(a), the log
    kernel is A(a + b) - A(a) - A(b), and the probabilities after a shift are A's gradient.
    """
    wide, basis = monomials(size, 2 * order), monomials(size, order).exponents[1:]
    cumulants = sparse.lil_array((len(wide), len(wide)))
    for row, alpha in enumerate(wide.exponents[1:], 1):
        for beta in product(*(range(min(power, 1), power + 1) for power in alpha)):
            ways = prod(_stirling(a, b) / factorial(a) for a, b in zip(alpha, beta))
            cumulants[row, wide.position[beta]] = ways * _log_weight(sum(beta))
    matrix = sparse.csr_array(cumulants)[:, 1:]

    def mixed(left: Sequence[tuple[int, ...]]) -> Any:
        wholes = [(tuple(map(sum, zip(a, b))), a) for a in left for b in basis]
        ways = [float(prod(map(comb, whole, part))) for whole, part in wholes]
        return sparse.csr_array(sparse.diags(ways) @ matrix[[wide.position[w] for w, _ in wholes]])

    return matrix[1 : len(basis) + 1], mixed(basis), mixed(basis[:size])


def _log_weight(degree: int) -> int:
    return (-1) ** (degree - 1) * factorial(degree - 1)


_stirling = cache(special.stirling2)


def _fill_powers(powers: Array, size: int, degree: int) -> None:
    """Extend the first ``size`` entries to all their monomials, in the order of `monomials`."""
    end = size
    for lower in range(1, degree):
        last = end
        for j in range(size):
            # The monomials of one degree less that lack every earlier variable come last.
            count = comb(size - j + lower - 1, lower)
            np.multiply(powers[j], powers[last - count : last], out=powers[end : end + count])
            end += count


def _probabilities(index: Array) -> Array:
    odds = np.concatenate([np.zeros_like(index[:1]), index])
    odds = np.exp(odds - odds.max(axis=0))
    return odds * (odds > _NEGLIGIBLE) / odds.sum(axis=0)


def _apply(matrix: Any, values: Array) -> Array:
    flat = values.reshape(len(values), prod(values.shape[1:]))
    return (matrix @ flat).reshape(matrix.shape[0], *values.shape[1:])


class Multinomial(Law):
    """Categories in no order. A unit's count of each is sufficient for its effects."""

    labels: Sequence[Any]
    title, quantities, sufficient, unordered = "Multinomial Logit", ("prob",), True, True

    def __init__(self, labels: Sequence[Any]) -> None:
        self.labels, self.n_indices, self.extra_names = labels, len(labels) - 1, []

    def chosen(self, endog: Array) -> Array:
        """Return the (categories, ...) indicators of the outcome."""
        return np.equal.outer(np.arange(len(self.labels)), endog)

    def start(self, endog: Array, means: Array) -> Array:
        return np.zeros(0)

    def starting_effects(self, endog: Array, linear: Array, extras: Array) -> Array:
        return np.zeros((self.n_indices, endog.shape[-1]))

    def loglike(self, endog: Array, index: Array, extras: Array) -> Array:
        odds = np.concatenate([np.zeros_like(index[:1]), index])
        own = np.take_along_axis(odds, endog.astype(int)[None], axis=0)[0]
        return own - special.logsumexp(odds, axis=0)

    def curvature(self, endog: Array, index: Array, extras: Array) -> tuple[Array, Array]:
        shares = _probabilities(index)
        return self.chosen(endog)[1:] - shares[1:], self.variance(shares)

    def variance(self, shares: Array) -> Array:
        """Return the (p, p, ...) variance of the indicators, given every category's probability."""
        variance = -shares[1:, None] * shares[1:]
        # A sum over the rivals, not p (1 - p), so that a singular matrix is exactly singular.
        diagonal = np.einsum("ii...->i...", variance)
        diagonal[...] = 0.0
        diagonal[...] = shares[1:] * shares[0] - variance.sum(axis=1)
        return variance

    def terms(self, endog: Array, index: Array, extras: Array, order: int) -> Terms:
        size = self.n_indices
        sums = np.empty((size + comb(size + 2 * order, size) - 1, *endog.shape))
        score, powers = sums[:size], sums[size:]
        powers[:size] = _probabilities(index)[1:]
        np.subtract(self.chosen(endog)[1:], powers[:size], out=score)
        _fill_powers(powers, size, 2 * order)
        drift = _apply(_maps(size, order)[2], powers)
        return Terms(score, drift.reshape(size, -1, *endog.shape), sums)

    def unit_series(self, sums: Array, order: int) -> tuple[Array, Array]:
        size = self.n_indices
        ratio, kernel = (_apply(matrix, sums[size:]) for matrix in _maps(size, order)[:2])
        ratio = np.concatenate([sums[:size], -ratio[size:]])
        return ratio, kernel.reshape(len(ratio), *ratio.shape)

    def free(self, index: Array) -> Array:
        """Flag the (p, units) effects that move a probability, less one if the base has none."""
        possible = _probabilities(index).any(axis=1)
        return (possible & (np.cumsum(possible, axis=0) > 1))[1:]

    def exhausting_order(self, lengths: Array) -> Array:
        return lengths

    def distinct(self, index: Array, classes: Any, order: int) -> Array | None:
        # The basis holds the polynomials in the counts, and those of the rows' number span all.
        exponents = np.array(monomials(self.n_indices, order).exponents[1:])
        return (exponents @ ~self.free(index) == 0) & (exponents.sum(1) <= index.shape[1])[:, None]

    def responses(self, index: Sequence[Any], extras: Array, quantity: str) -> list[Any]:
        top = reduce(np.maximum, (i.value if isinstance(i, Series) else i for i in index), 0.0)
        odds = [np.exp(-top), *(np.exp(own - top) for own in index)]
        inverse = 1.0 / reduce(np.add, odds)
        return [own * inverse for own in odds]

    def draw(self, index: Array, extras: Array, rng: np.random.Generator) -> Array:
        return draw_category(list(_probabilities(index)), rng)

    def boundary(self, endog: Array) -> Array:
        return np.where(endog == 0, -1.0, 1.0)

    def far_index(self, endog: Array, signs: Array) -> Array:
        return np.abs(signs) * (2.0 * self.chosen(endog)[1:] - 1)

    def joint_boundary(self, endog: Array, units: Array) -> Array:
        if self.n_indices == 1:
            return self.boundary(endog)
        moves = np.bincount(units, endog != one_for_each(units, endog)[units])
        return -1.0 * (moves == 0)[units]

    def absent(self, endog: Array) -> Array:
        never = self.chosen(endog).sum(axis=1) == 0
        return _NEVER * (1.0 * never[0] - never[1:])

    def coefficient_names(self, regressors: Sequence[str]) -> list[str]:
        return [of_category(name, label) for label in self.labels[1:] for name in regressors]
