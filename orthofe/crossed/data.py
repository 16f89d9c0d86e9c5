"""The arrays of a crossed index model, their regressions on the effects, and the orders allowed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign, LeastSquares, higher, rank
from orthofe.crossed.algebra.index_projection import FirstOrder, SecondOrderIndex
from orthofe.crossed.algebra.second_order import check_size
from orthofe.engine.collinearity import find_collinear
from orthofe.engine.debiasing import MAX_BASIS
from orthofe.errors import OrthoError
from orthofe.estimation.equation import UnidentifiedError
from orthofe.families import Family, Gaussian


def relative_weights(weights: Array | None) -> Any:
    """Scale positive sampling weights to average one; equal weights become the number 1.0."""
    return 1.0 if weights is None or np.ptp(weights) == 0 else weights / weights.mean()


@dataclass(frozen=True)
class IndexData:
    """Rows whose index is offset + exog theta + Z effects.

    ``weights`` average one; they are the number 1.0 where all are equal.
    """

    family: Family
    endog: Array
    exog: Array
    offset: Array
    weights: Any
    design: EffectDesign
    names: Sequence[str] = ()
    _last: list[Any] = field(default_factory=list, init=False, repr=False)

    @property
    def weighted(self) -> bool:
        """Whether the weights differ between rows."""
        return np.ndim(self.weights) > 0

    @property
    def row_weights(self) -> Array:
        """The weights, one for each row."""
        return self.weights if self.weighted else np.ones(len(self.endog))

    @cached_property
    def typical(self) -> float:
        """The median of some of the positive outcomes."""
        positive = self.endog[self.endog > 0]
        return float(np.median(positive[:: len(positive) // 50_000 + 1])) if len(positive) else 1.0

    def family_at(self, theta: Array) -> Family:
        """Return the family, with the error variance of ``theta`` if it has one."""
        return Gaussian(theta[-1]) if self.family.linear else self.family

    def project(
        self, theta: Array, index: Array, order: int, carried: higher.Carried
    ) -> FirstOrder:
        """Return the projection at an index."""
        family = self.family_at(theta)
        if order < 2:
            return FirstOrder(family, self.endog, index, self.weights, self.design)
        if order > 2:
            return higher.HigherOrder(family, self.endog, index, self.design, order, carried)
        return SecondOrderIndex(family, self.endog, index, self.design, carried.square)

    def least_squares(self) -> LeastSquares:
        """Return the solver for regressions on the effects, under the sampling weights."""
        return LeastSquares(self.design, self.weights if self.weighted else None)

    def regression(self, rows: Array) -> Regression:
        """Regress the masked rows' regressors on the effects; the last answer is kept."""
        if (found := self._regression_of(rows)) is None:
            own = self.subset(rows)
            squares = own.least_squares()
            found = Regression(own, squares, *regress(squares, own.exog))
            self._last[:] = [(rows, found)]
        return found

    def _regression_of(self, rows: Array) -> Regression | None:
        return next((found for mask, found in self._last if np.array_equal(mask, rows)), None)

    def subset(self, rows: Array) -> IndexData:
        """Keep the masked rows."""
        if rows.all():
            return self
        if (known := self._regression_of(rows)) is not None:
            return known.data
        return replace(
            self,
            family=self.family.take(rows),
            endog=self.endog[rows],
            exog=self.exog.T.compress(rows, axis=1).T,
            offset=self.offset[rows],
            weights=self.weights[rows] if self.weighted else 1.0,
            design=self.design.subset(rows),
        )


@dataclass(frozen=True)
class Regression:
    """Some rows, their solver, and the regressors' residuals and coefficients on the effects."""

    data: IndexData
    squares: LeastSquares
    within: Array
    transfer: Array


def regress(squares: LeastSquares, values: Array) -> tuple[Array, Array]:
    """Return the residuals and coefficients of columns on the effects, whatever their means."""
    design = squares.design
    centre = values.mean(axis=0) if design.coded else np.zeros(values.shape[1:])
    centred = values - centre
    coefficients = squares.coefficients(centred)
    design.subtract(centred, coefficients)
    if design.coded:
        coefficients[design.columns(0)] += centre / len(design.coded[0])
    return centred, coefficients


def fill_rows(whole: Array, rows: Array, values: Array) -> None:
    """Set the masked rows of a vector or a matrix, by columns, which is faster in Fortran order."""
    for column, given in zip(np.atleast_2d(whole.T), np.atleast_2d(values.T)):
        column[rows] = given


def check_identified(exog: Array, within: Array, where: str) -> None:
    """Raise if the effects leave nothing of some regressor, or of a combination."""
    if (lost := ~find_collinear([within], exog).kept).any():
        raise UnidentifiedError(np.flatnonzero(lost).tolist(), where)


def has_small_basis(design: EffectDesign, order: int) -> bool:
    """Say whether the whole basis of an order above 2 can be formed."""
    # The rank costs a factorisation, and is at least the levels of any one factor.
    return higher.fits(design.n_leading, order, 0) and higher.fits(
        rank(design), order, design.n_rows
    )


def check_order(order: int, design: EffectDesign, weighted: bool) -> None:
    """Raise, before anything is allocated, unless the projection can serve this design."""
    if order < 2:
        return
    if weighted:
        raise OrthoError(
            f"Order {order} with crossed effects cannot use weights that differ between rows: its "
            "moment is not a sum over rows. Keep one factor as the panel id and write the others "
            "in the formula, as in 'y ~ x + C(year) | id', or drop the weights."
        )
    if order == 2:
        remedy = "Merge levels of the smaller factors, or fit parts of the sample apart."
        check_size(design.layout, "Order 2 with crossed effects", remedy)
    elif not has_small_basis(design, order):
        count = rank(design)
        raise OrthoError(
            f"Order {order} with {count:,} crossed effects needs a basis of "
            f"{higher.basis_size(count, order):,} functions. The limits are {MAX_BASIS} functions "
            f"and {higher.MOST_ENTRIES:,} for rows times functions. Use order=2. A model fitted "
            "at a higher order also works with one large factor beside a few periods."
        )
