"""The projections of orders 1 and 2 for a model whose effects enter through an index.

A step of order 2's iteration costs, in each connected set, the levels of the largest factor times
the square of the number of other effects. Each level's own system preconditions it. A level so far
out in a probit's tail that its estimated square would be under 1e-5 takes zero for it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra.arrow import Arrow, ArrowInverse, scale_rows
from orthofe.crossed.algebra.design import EffectDesign
from orthofe.crossed.algebra.least_squares import LeastSquares
from orthofe.crossed.algebra.second_order import Powers, SecondOrder
from orthofe.families import Family
from orthofe.series import Series, as_series, monomials

_EXACT_FIT = 1 - 1e-9
_TIGHT = 1e-9
# With less information, the second-order terms of a row that is fitted exactly are rounding error.
_RARE = 1e-8
# A level this stiff has a square under the inverse of it, and would swamp the others' digits.
_RIGID = 1e5
# Under this information, a level's eigenvalue is rounding error.
_LOST = 1e-13
# Dividing by a smaller eigenvalue would raise rounding error above the solver's tolerance.
_SLACK = 1e-5


@dataclass(frozen=True)
class Curvature:
    """The rows' order-2 terms: c and q of the kernel, and the ratio's quadratic coefficient."""

    cross: Series
    own: Series
    ratio: Series


def _with_slope(value: Any, slope: Any) -> Series:
    return Series(monomials(1, 1), [value, slope])


def curvature(family: Family, endog: Array, index: Array) -> Curvature:
    """Return the rows' order-2 terms, each with its derivative in the index."""
    rows = family.rows(endog, index, 3)
    residual = _with_slope(rows.residual, -rows.variance * rows.slopes[0])
    variance = _with_slope(rows.variance, rows.variance * rows.log_variance_slope)
    first, second = (_with_slope(rows.slopes[j - 1], rows.slope_derivative(j)) for j in (1, 2))
    cross, own, ratio = row_terms(family, endog, residual, variance, first, second)
    return Curvature(cross, own, as_series(ratio, first.basis))


def row_terms(
    family: Family, endog: Array, residual: Any, variance: Any, first: Any, second: Any
) -> tuple[Any, Any, Any]:
    """Return the fields of `Curvature` from the first two slopes, as arrays or as series."""
    own = variance * second * second
    for weight in family.kernel_weights(variance, 2)[1:]:
        own = own + weight * first**4
    ratio = residual * second + family.ratio_weights(endog, residual, variance, 2)[1] * first**2
    return variance * first * second, own, ratio


class FirstOrder:
    """Rows at a reference index, projected on the scores of the effects.

    Attributes
    ----------
    score, information : (rows,) ndarray
        For the index, times the sampling weights.
    score_slope : (rows,) ndarray
        The derivative of ``score`` in the index.
    """

    direct = False

    def __init__(
        self, family: Family, endog: Array, index: Array, weights: Any, design: EffectDesign
    ) -> None:
        rows = family.rows(endog, index, 2)
        self.design = design
        self.score, self.information = weights * rows.score, weights * rows.information
        self._log_slope = rows.log_variance_slope
        self.score_slope = -self.information
        if not family.canonical:
            bend = rows.slope_derivative(1)
            self._log_slope = self._log_slope + 2 * bend / rows.slopes[0]
            self.score_slope = self.score_slope + weights * rows.residual * bend
        self.squares = LeastSquares(design, self.information, direct=self.direct)

    @cached_property
    def step(self) -> Array:
        """The change in each row's index under one scoring step for the effects."""
        return self.squares.spread(self.score)

    @cached_property
    def powers(self) -> Powers:
        """The estimates of each row's index error and of its square."""
        return Powers(self.step, 0.0, 0.0)

    @cached_property
    def error_powers(self) -> list[Any]:
        """The estimates of the powers of each row's index error, as a list by degree."""
        return [self.powers.error, self.powers.square]

    @cached_property
    def leverage(self) -> Array:
        """Each row's leverage on the effects; it needs the direct solver."""
        assert self.squares.inverse is not None
        return self.information * self.design.quadratic(self.squares.inverse.entries())

    @cached_property
    def residual(self) -> Array:
        """Each row's score less its projection: a coefficient's moment is x times this."""
        return self.score - self.information * self.powers.error

    @cached_property
    def _drift(self) -> Array:
        """The derivative of ``residual`` in the row's own index, at fixed powers."""
        return self.score_slope - self.information * self._log_slope * self.powers.error

    def moment_gradient(self, within: Array, tol: float = _TIGHT) -> Array:
        """Differentiate x'residual in every row's index, for each column x orthogonal to Z."""
        return scale_rows(self._drift, within)

    def pull(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Differentiate first'error + second'square in each row's score, and in its index."""
        influence = self.squares.spread(first)
        return influence, influence * self._drift


class _Stiffness:
    """The order-2 system within each level of the leading factor, as if it had no other effects.

    A level has one eigenvalue that is not 1. It is near zero if one binary row holds most of the
    level's information, and huge in a probit whose rows are all far out in a tail. ``rigid`` masks
    the rows of those whose square is taken as zero.
    """

    def __init__(self, design: EffectDesign, information: Array, cross: Any, own: Any) -> None:
        self.rigid, self._shares = np.zeros(design.n_rows, dtype=bool), None
        if design.leader is None:
            return
        self._units = units = design.factors[design.leader]
        total = np.maximum(np.bincount(units, information), _LOST)
        terms = own - cross * (np.bincount(units, cross) / total)[units]
        excess = 2 * (sums := np.bincount(units, terms)) / total**2
        rigid = (excess > _RIGID) | (total == _LOST)
        self.rigid = rigid[units]
        if (odd := (np.abs(excess) > 0.5) & ~rigid).any():
            relief = odd * (1 - 1 / np.maximum(1 + excess, _SLACK))
            self._shares = terms * (relief / np.where(odd, sums, 1.0))[units]

    def relieve(self, square: Array) -> Array:
        """Apply the inverse of the levels' own systems."""
        if self._shares is None:
            return square
        return square - np.bincount(self._units, self._shares * square)[self._units]


class SecondOrderIndex(FirstOrder):
    """Rows at a reference index, projected on the first two orders of generalised scores.

    ``guess`` is the square of the errors at a nearby index.
    """

    direct = True

    def __init__(
        self,
        family: Family,
        endog: Array,
        index: Array,
        design: EffectDesign,
        guess: Array | None = None,
    ) -> None:
        super().__init__(family, endog, index, 1.0, design)
        assert self.squares.inverse is not None
        self.inverse: ArrowInverse = self.squares.inverse
        self.terms, self._guess = curvature(family, endog, index), guess
        cross, own = self.terms.cross.value, self.terms.own.value
        # A binary row that its effects fit exactly has no second basis function. Its equation
        # reads 0 = 0, and is replaced by one that makes the square zero.
        rare, fitted = self.information < _RARE, (self.leverage > _EXACT_FIT) & family.binary
        self.exhausted = fitted & (rare | (family.trials == 1))
        cross = np.where(fitted & rare, 0.0, cross)
        own = np.where(self.exhausted, cross**2 / self.information, own)
        stiff = _Stiffness(design, self.information, cross, own)
        self._live = ~stiff.rigid
        terms = cross * self._live, own * self._live, np.sqrt(self.information)
        self.system = SecondOrder(self.squares.spread, self._smooth, *terms, stiff.relieve)

    def _smooth(self, loading: Array) -> Array:
        return self.design.quadratic(self.inverse.sandwich(self.design.gram(loading)))

    @cached_property
    def forcing(self) -> Array:
        """The rows' coefficients of Q in the second-order scores."""
        cancelling = self.system.cross * self.step - (self.information * self.step) ** 2 / 2
        return np.where(self.exhausted, cancelling, self.terms.ratio.value) * self._live

    @cached_property
    def powers(self) -> Powers:
        return self.system.solve(
            self.step, self.step**2 * self._live, self.forcing, 1e-11, self._guess
        )

    @cached_property
    def residual(self) -> Array:
        powers = self.powers
        return self.score - self.information * powers.error - self.system.cross * powers.square

    @cached_property
    def _drift(self) -> Array:
        linear = self.score_slope - self.information * self._log_slope * self.powers.error
        return linear - self.terms.cross.coefficient(1) * self.powers.square

    @cached_property
    def _loaded(self) -> Arrow:
        return self.design.gram(self.powers.loading)

    def moment_gradient(self, within: Array, tol: float = _TIGHT) -> Array:
        gradient = scale_rows(self._drift, within)
        for j, column in enumerate(within.T):
            gradient[:, j] -= self._adjoint(0.0, self.system.cross * column, tol)[1]
        return gradient

    def pull(self, first: Array, second: Array) -> tuple[Array, Array]:
        return self._adjoint(self.squares.spread(first), second)

    def _adjoint(self, first: Any, second: Array, tol: float = _TIGHT) -> tuple[Array, Array]:
        """Solve the symmetric system for a functional; its derivative needs no further solve."""
        forcing = np.where(self.exhausted, self.system.cross * first, second) * self._live
        dual, powers, terms = self.system.solve(first, 0.0, forcing, tol), self.powers, self.terms
        paired = self.squares.spread(dual.loading * self.step)
        chained = self.inverse.chain(self.design.gram(dual.loading), self._loaded)
        trace = paired * self.step + self.design.quadratic(chained)
        second_order = (
            terms.ratio.coefficient(1)
            - terms.cross.coefficient(1) * powers.error
            - terms.own.coefficient(1) * powers.square
        )
        gradient = dual.error * self._drift + dual.square * second_order
        gradient += paired * self.score_slope - self.information * self._log_slope * trace
        return dual.error + paired, gradient
