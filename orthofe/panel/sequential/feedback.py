"""The moments of a linear or Poisson model in which earlier outcomes move the regressors.

A row is compared with its unit's later rows alone, so that what is known at its date is a valid
instrument. With m the mean without the effect, and "ahead" the mean over those rows, its residual
is y - m - ahead(y - m) in the linear model, and y - m ahead(y / m) in Poisson.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.equation import Linearization
from orthofe.estimation.solver import solve
from orthofe.estimation.usage import Reason
from orthofe.panel.blocks import sketch
from orthofe.panel.likelihoods.index_panel import within_gram
from orthofe.panel.projected_score import ConditionalPoisson
from orthofe.panel.sequential.equation import (
    SequentialEquation,
    variance_scores,
    variance_slope,
)
from orthofe.panel.sequential.forecasts import ahead, fit_forecasts, later_rows, row_weights
from orthofe.panel.sequential.panel import SequentialBlock, demeaned, inverse


def _spread_later(values: Array) -> Array:
    """Apply the transpose of `ahead`: share each row's value among the later rows."""
    spread = np.zeros(values.shape)
    np.cumsum(values[:-1] / later_rows(len(values))[:-1], axis=0, out=spread[1:])
    return spread


class Departures:
    """A block's weighted ``residuals`` at theta. ``effects`` has each row's own estimate."""

    def __init__(self, block: SequentialBlock, theta: Array) -> None:
        self.block, self.weights, index = block, row_weights(len(block.rows)), block.linear(theta)
        self.means = None if block.panel.linear else np.exp(index)
        self.effects = block.endog - index if self.means is None else block.endog / self.means
        self.later = ahead(self.effects)
        self.scale = self.weights if self.means is None else self.weights * self.means
        self.residuals = (self.effects - self.later) * self.scale

    def slope(self, instrument: Array) -> Array:
        """Differentiate the weighted sum of an instrument times the residuals."""
        own = instrument * self.scale * self.block.weights
        if self.means is None:
            return self.block.regressors.total(_spread_later(own) - own)
        return self.block.regressors.total(_spread_later(own) * self.effects - own * self.later)


class FeedbackEquation(SequentialEquation):
    """An exogenous regressor's instrument is x - ahead(x), and another's is a forecast of that."""

    def __init__(self, fold: Any) -> None:
        super().__init__(fold)
        panel, usage = self.panel, self.usage
        usage.drop(Reason.CONSTANT, panel.saturated(usage.rows) != 0)
        usage.check_not_empty()
        self.blocks, self.columns = panel.blocks(usage.rows), panel.timing.predetermined
        self._gram = within_gram(self.blocks)
        self.working = fold.given or fit_forecasts(self.blocks, self._gram)
        self._instruments = [self.working.instruments(block) for block in self.blocks]
        start = np.zeros(panel.layout.size)
        if panel.linear:
            outcomes = (demeaned(b.endog - b.linear(start)) * b.weights for b in self.blocks)
            right = np.sum(
                [b.regressors.total(own) for b, own in zip(self.blocks, outcomes)], axis=0
            )
            start = self._with_variance(inverse(self._gram) @ right)
        self._measure(self._gram, start)
        if not panel.linear and self.guess is None:
            static = ConditionalPoisson(sketch(self.blocks) or self.blocks, panel.n_units)
            if (rough := solve(static, start, self.metric, 15, 1e-2)).converged:
                self.start = rough.theta

    def other_starts(self) -> list[Array]:
        return [] if self.panel.linear else [0 * self.start]

    def _each(self, theta: Array) -> Iterator[tuple[Departures, Array]]:
        return zip((Departures(block, theta) for block in self.blocks), self._instruments)

    def _scores(self, theta: Array, rows: Departures, instruments: Array) -> Array:
        block = rows.block
        scores = block.regressors.by_unit(rows.residuals - _spread_later(rows.residuals))
        scores[self.columns] = np.einsum("jtn,tn->jn", instruments, rows.residuals)
        if self.panel.linear:
            scores[self.panel.variance_at] = variance_scores(block, theta, demeaned(rows.effects))
        return scores * block.weights

    def unit_scores(self, theta: Array) -> Array:
        scores = np.zeros((len(theta), self.panel.n_units))
        for rows, instruments in self._each(theta):
            scores[:, rows.block.units] = self._scores(theta, rows, instruments)
        return scores

    def row_scores(self, theta: Array) -> Iterator[tuple[SequentialBlock, Array]]:
        for rows, instruments in self._each(theta):
            scores = np.array([x - ahead(x) for x in rows.block.exog])
            scores[self.columns] = instruments
            scores *= rows.residuals
            if self.panel.linear:
                at, within = self.panel.variance_at, demeaned(rows.effects)
                scores[at] = within**2 - (1 - 1 / len(within)) * theta[at]
            yield rows.block, scores

    def linearize(self, theta: Array) -> Linearization:
        panel, size = self.panel, len(theta)
        exogenous = np.delete(np.arange(size), self.columns)
        scores, jacobian = np.zeros((size, panel.n_units)), np.zeros((size, size))
        if panel.linear:
            # Their moments are those of the within estimator.
            jacobian[exogenous] = -self._gram[exogenous]
        for rows, instruments in self._each(theta):
            block = rows.block
            scores[:, block.units] = self._scores(theta, rows, instruments)
            jacobian[self.columns] += [rows.slope(own) for own in instruments]
            if panel.linear:
                jacobian[panel.variance_at] += variance_slope(block, demeaned(rows.effects))
            for j in () if panel.linear else exogenous:
                column = block.regressors.times(1.0 * (np.arange(size) == j))
                jacobian[j] += rows.slope(column - ahead(column))
        # Roughly the variance of the moments.
        information = self._gram * (
            theta[panel.variance_at] if panel.linear else panel.endog.mean()
        )
        if panel.linear:
            at = panel.variance_at
            information[at, at] = -2 * theta[at] ** 2 * jacobian[at, at]
        return Linearization(scores.sum(axis=1), scores.T, jacobian, information)
