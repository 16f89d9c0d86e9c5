"""The factors beside the unit, however they are spelt: each row's levels, and their effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from orthofe.arrays import Array
from orthofe.crossed.algebra.assembly import indicator_matrix

# A tenth of the information in one row of a logit. It gives a level with none a finite effect.
RIDGE = 0.02
# A unit's shares of a factor's levels predict its effect in the working prior, if they are few.
MOST_SHARES = 32
# From this many standard errors, the summary mentions a bias that an order leaves.
LARGE_BIAS = 0.25


@dataclass(frozen=True)
class Factor:
    """One factor. Row l of the sparse ``table`` times the coefficients is level l's effect.

    Those are the coefficients at ``columns``, among one index's regressors.
    """

    name: str
    codes: Array
    table: Any
    columns: Array

    @property
    def size(self) -> int:
        """The number of levels."""
        return int(self.table.shape[0])


class SmallerFactors(Sequence[Factor]):
    """Several factors, with their levels numbered in one run."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self._factors = list(factors)
        self.starts = np.cumsum([0, *(factor.size for factor in factors)])
        self.n_levels = int(self.starts[-1])

    def __getitem__(self, position: Any) -> Any:
        return self._factors[position]

    def __len__(self) -> int:
        return len(self._factors)

    @cached_property
    def columns(self) -> Array:
        """The regressors whose coefficients are the effects."""
        return np.concatenate([np.zeros(0, dtype=int), *(factor.columns for factor in self)])

    @cached_property
    def table(self) -> Any:
        """The sparse matrix that takes those coefficients to the levels' effects."""
        return sparse.csr_array(sparse.block_diag([factor.table for factor in self]))

    @property
    def without_shares(self) -> Array:
        """The columns whose unit means the working prior ignores."""
        return SmallerFactors([one for one in self if one.size > MOST_SHARES]).columns

    def levels(self, rows: Any = slice(None)) -> list[Array]:
        """Return each factor's levels in the rows."""
        return [one.codes[rows] + start for one, start in zip(self, self.starts)]

    @cached_property
    def indicators(self) -> Any:
        """The sparse (rows, levels) dummies."""
        return indicator_matrix(self.levels(), len(self[0].codes), self.n_levels)

    def expand(self, effects: Array, rows: Any = slice(None)) -> Array:
        """Add up the rows' (..., levels) effects."""
        parts = zip(self, np.split(effects, self.starts[1:-1], axis=-1))
        first, *others = (own.take(factor.codes[rows], axis=-1) for factor, own in parts)
        return sum(others, first)

    def collect(self, values: Array) -> Array:
        """Sum the rows' values within each level."""
        return np.concatenate([np.bincount(one.codes, values, one.size) for one in self])

    def penalty(self, slots: Array, size: int) -> Array:
        """Return the sum of the effects' squares as a form in theta, whatever the reference levels.

        ``slots`` holds the (indices, regressors) places in theta. Several indices are differences
        from a base category, which must not matter either.
        """
        whole, count = np.zeros((size, size)), len(slots)
        between = np.eye(count) - (count > 1) / (count + 1)
        for factor in self:
            mean = factor.table.sum(axis=0) / np.sqrt(factor.size)
            squares = (factor.table.T @ factor.table).toarray() - np.outer(mean, mean)
            own = slots[:, factor.columns].ravel()
            whole[np.ix_(own, own)] = np.kron(between, squares)
        return whole


def boundary_counts(boundary: Array, trials: Array | None = None) -> Array:
    """Count all the rows, or their trials, and those at either end of the outcome's range.

    ``boundary`` is the sign of the infinite index that would fit each row, or its trials' mean.
    """
    if trials is None:
        return np.array([len(boundary), (boundary >= 1).sum(), (boundary <= -1).sum()])
    return np.array([trials.sum(), trials @ (1 + boundary) / 2, trials @ (1 - boundary) / 2])


def forecast_from(n_effects: int, counts: Array) -> float:
    """Forecast, in standard errors, the bias that the noise in so many effects leaves.

    ``counts`` are those of `boundary_counts`. A rare outcome counts for fewer rows.
    """
    n_rows = min(counts[0], 2 * (counts[0] - counts[1:].max()))
    # One effect's noise is no worse than any coefficient's.
    return 0.7 * n_effects * (n_effects > 1) / np.sqrt(max(n_rows, 1))
