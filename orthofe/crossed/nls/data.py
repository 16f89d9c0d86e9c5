"""The arrays of a nonlinear regression with crossed effects, and the expansion of its mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign
from orthofe.crossed.algebra.by_factor import Cells, MeanProjection
from orthofe.crossed.data import check_order, relative_weights
from orthofe.errors import OrthoError
from orthofe.series import as_series, monomials, variables

# Takes the mean's parameters, the rows' effects (each a sequence) and the row numbers.
Mean = Callable[[Sequence[Any], Sequence[Any], Array], Any]


@dataclass(frozen=True)
class Local:
    """The residuals, and the mean's derivatives.

    ``gradient`` (p, rows) and ``bend`` (p, p, rows; half the Hessian) are in the row's effects,
    and ``exog`` (rows, k) in the parameters.
    """

    residual: Array
    gradient: Array
    bend: Array
    exog: Array


@dataclass(frozen=True)
class NLSData:
    """Some ``rows`` of the model. ``levels`` says which of the variances each row has."""

    mean: Mean
    endog: Array
    weights: Array
    levels: Array
    design: EffectDesign
    rows: Array
    n_variances: int

    @classmethod
    def of(
        cls, mean: Mean, endog: Array, design: EffectDesign, weights: Any, levels: Any
    ) -> NLSData:
        """Return all the rows; the last two arguments may be None."""
        levels = np.zeros(len(endog), dtype=int) if levels is None else levels
        weights, rows = relative_weights(weights) * np.ones(len(endog)), np.arange(len(endog))
        return cls(mean, endog, weights, levels, design, rows, int(levels.max()) + 1)

    @cached_property
    def cells(self) -> Cells:
        """The map between effects and rows."""
        return Cells(self.design)

    def subset(self, rows: Array) -> NLSData:
        """Keep the masked rows."""
        if rows.all():
            return self
        kept = {name: getattr(self, name)[rows] for name in ("endog", "weights", "levels", "rows")}
        return replace(self, design=self.design.subset(rows), **kept)

    def check_order(self, order: int) -> None:
        """Raise unless the projection of this order can serve these rows."""
        if order > 2:
            raise OrthoError(
                f"A nonlinear mean with crossed effects has the orders 0, 1 and 2; got {order}. "
                "Use order=2."
            )
        check_order(order, self.design, bool(np.ptp(self.weights)))

    def by_level(self, values: Array) -> Array:
        """Sum over the rows of each variance."""
        return np.bincount(self.levels, values, self.n_variances)

    def precision(self, variances: Array) -> Array:
        """Return each row's weight over its variance."""
        return self.weights / variances[self.levels]

    def residual(self, beta: Array, effects: Array) -> Array:
        """Return the outcome less the mean."""
        with np.errstate(all="ignore"):
            return self.endog - self.mean(list(beta), list(self.cells.gather(effects)), self.rows)

    def expand(self, beta: Array, effects: Array) -> Local:
        """Expand the mean to degree 2 in the effects and degree 1 in its parameters."""
        size, n = len(self.design.sizes), len(self.endog)
        basis = monomials(size, 2, len(beta))
        seeds = variables(basis, beta, size), variables(basis, self.cells.gather(effects))
        with np.errstate(all="ignore"):
            mean = as_series(self.mean(*seeds, self.rows), basis)
        slopes, bend = np.empty((size + len(beta), n)), np.empty((size, size, n))
        for i, slope in enumerate(slopes):
            slope[:] = mean.coefficient(basis.of(i))
        for i, j in np.ndindex(size, size):
            bend[i, j] = mean.coefficient(basis.of(i, j)) / (1 if i == j else 2)
        return Local(self.endog - mean.value, slopes[:size], bend, slopes[size:].T)

    def project(self, local: Local, variances: Array, constraints: Array | None) -> MeanProjection:
        """Set up the projection at an expansion."""
        precision = self.precision(variances)
        return MeanProjection(
            self.cells, local.residual, precision, local.gradient, local.bend, constraints
        )

    def averages(self, sets: Sequence[int]) -> Array | None:
        """Return the constraints that hold the given sets' row-weighted averages still."""
        design, shares = self.design, self.design.collect(self.weights) / self.weights.sum()
        owner = np.repeat(np.arange(len(design.sizes)), design.sizes)
        return np.array([(shares * (owner == j))[design.head] for j in sets]) if sets else None

    def normalised_sets(self, local: Local, variances: Array) -> list[int]:
        """Find the sets of effects whose average the model leaves undetermined."""
        chosen: list[int] = []
        missing = self.project(local, variances, None).undetermined
        for j in reversed(range(len(self.design.sizes))):
            if missing and j != self.design.leader:
                left = self.project(local, variances, self.averages([*chosen, j])).undetermined
                chosen, missing = ([*chosen, j], left) if left < missing else (chosen, missing)
        return chosen
