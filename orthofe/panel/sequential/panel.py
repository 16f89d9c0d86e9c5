"""A panel whose blocks hold each unit's rows in the order of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array, invert_stacked, run_starts, total_by
from orthofe.families import IndexRows
from orthofe.panel.likelihoods.index_block import IndexBlock
from orthofe.panel.likelihoods.index_panel import IndexPanel
from orthofe.panel.likelihoods.linear_panel import GaussianBlock
from orthofe.panel.regressors import Dummies

_MOST_BINS = 16


@dataclass(frozen=True)
class Timing:
    """What makes a panel sequential.

    Attributes
    ----------
    periods : (rows,) ndarray
        Consecutive rows of a unit are one apart.
    lags, predetermined : ndarray of int
        The columns that are the outcome's first lags, and all those that earlier outcomes move.
    history : bool
        Whether the outcomes of a row's predecessors are known at its date.
    """

    periods: Array
    lags: Array
    predetermined: Array
    history: bool = True


class SequentialBlock(IndexBlock):
    """A block whose first axis is time."""

    @cached_property
    def dates(self) -> Array:
        """The rows' places among the panel's periods; one column if the units share them."""
        dates = self.read(self.panel.dates)
        return np.array(dates[:, :1] if (dates == dates[:, :1]).all() else dates)

    def select(self, which: Any) -> Any:
        part = super().select(which)
        vars(part).pop("dates", None)
        return part

    def column(self, coefficients: Array) -> Array:
        """Return a combination of the regressors as they are in the data, not centred."""
        return self.regressors.times(coefficients) + coefficients @ self.panel.levels[:, self.units]


class LinearSequentialBlock(SequentialBlock, GaussianBlock):
    """A block of the linear model."""


class SequentialPanel(IndexPanel):
    """A linear or Poisson panel with one intercept for each unit.

    A linear one's ``data`` ends with a column of zeros, whose coefficient is the variance.
    ``calendar`` lists the periods, and ``dates`` holds each row's place in it.
    """

    def __init__(
        self, data: IndexRows, units: Array, timing: Timing, dummies: Dummies | None = None
    ) -> None:
        super().__init__(data, units, dummies)
        self.timing, self.dummies, self.linear = timing, dummies, data.family.linear
        self.block_type = LinearSequentialBlock if self.linear else SequentialBlock
        self.variance_at = data.exog.shape[1] - 1
        if self.linear:
            self.starting_theta[self.variance_at] = np.var(data.endog) or 1.0
        periods, steps = timing.periods, np.diff(units)
        if not ((steps > 0) | ((steps == 0) & (np.diff(periods) > 0))).all():
            self._by_unit = np.lexsort((periods, units))
        self.calendar = np.unique(periods)
        self.dates = np.searchsorted(self.calendar, periods)

    def of_runs(self) -> tuple[SequentialPanel, Array]:
        """Return the panel whose units are the runs of consecutive rows, and each run's unit."""
        ordered = np.arange(len(self.units)) if self._by_unit is None else self._by_unit
        starts = run_starts(units := self.units[ordered], self.timing.periods[ordered])
        if starts.sum() == self.n_units:
            return self, np.arange(self.n_units)
        runs = np.empty(len(units), dtype=np.intp)
        runs[ordered] = np.cumsum(starts) - 1
        weights = self.unit_weights[self.units] if self.weighted else None
        data = IndexRows(self.family, self.endog, self.exog, self.offset, weights)
        return SequentialPanel(data, runs, self.timing, self.dummies), units[starts]

    def period_means(self, columns: Array) -> Array:
        """Return the (columns, periods) weighted means of some regressors."""
        size, weights = len(self.calendar), self.unit_weights[self.units] if self.weighted else None
        values = (self.exog[:, j] * (1.0 if weights is None else weights) for j in columns)
        totals = np.reshape([total_by(self.dates, own, size) for own in values], (-1, size))
        return totals / np.bincount(self.dates, weights, size)

    def covariates_in_time(self) -> Array:
        """Return the exogenous columns that are neither dummies of a set nor functions of time."""
        dense = np.setdiff1d(self.layout.dense_at, self.timing.predetermined)
        example = np.empty(len(self.calendar), dtype=np.intp)
        example[self.dates] = np.arange(len(self.dates))
        varies = [(self.exog[example, j][self.dates] != self.exog[:, j]).any() for j in dense]
        return dense[np.array(varies, dtype=bool)]


def cut_periods(calendar: Array, counts: Array, fewest: float) -> Array:
    """Return the periods that begin the second and later bins, each of at least so many rows."""
    fewest, edges, held = max(fewest, counts.sum() / _MOST_BINS / 1.5), [], 0
    for period, count, left in zip(calendar, counts, counts[::-1].cumsum()[::-1]):
        if held >= fewest and left >= fewest:
            edges.append(period)
            held = 0
        held += count
    return np.array(edges)


def inverse(matrix: Array) -> Array:
    """Return a generalised inverse of a cross-product, whatever its columns' units."""
    return invert_stacked(matrix[..., None])[..., 0]


def demeaned(values: Array) -> Array:
    """Take each unit's mean out of (..., rows, units) values."""
    return values - values.mean(axis=-2, keepdims=True)


def net_of_exogenous(
    blocks: Sequence[SequentialBlock], gram: Array, outcome: Any = None
) -> tuple[Array, Array]:
    """Regress the outcome and the predetermined columns on the others, within units.

    ``gram`` is the columns' cross-product there. Return the outcome's (k,) coefficients, and the
    (predetermined, k) combinations that are the other residuals.
    """
    given = blocks[0].panel.timing.predetermined
    others, right = np.delete(np.arange(len(gram)), given), np.zeros(len(gram))
    for block in blocks:
        values = outcome(block) if outcome else block.endog - block.linear(0 * right)
        right += block.regressors.total(demeaned(values) * block.weights)
    solved = np.zeros((len(gram), 1 + len(given)))
    solved[others] = inverse(gram[np.ix_(others, others)]) @ np.c_[right, gram[:, given]][others]
    residuals = -solved[:, 1:].T
    residuals[np.arange(len(given)), given] = 1.0
    return solved[:, 0], residuals
