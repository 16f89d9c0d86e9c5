"""The moments of a linear model with lags of the outcome, which hold for any effects and variances.

In a run of consecutive rows let r be the residuals with the effect left in, w the working
precisions, W their sum and M = I - 1w'/W. A regressor's moment is x'(w Mr). Lag j's adds g's, where
g = C'w, C takes the errors to that lag's values, and s = k u Mr + (I - kM) vw/W. Here u is the
effect's estimate less the prior's mean, k is the prior's share in it, and v estimates each row's
variance without bias.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.signal import lfilter

from orthofe.arrays import Array, solve_scaled, total_by
from orthofe.estimation.equation import Linearization
from orthofe.estimation.usage import Reason
from orthofe.panel.likelihoods.index_panel import within_gram
from orthofe.panel.sequential.equation import (
    SequentialEquation,
    variance_scores,
    variance_slope,
)
from orthofe.panel.sequential.panel import SequentialBlock, demeaned, inverse, net_of_exogenous
from orthofe.panel.sequential.working import FLAT, Working, fit_working

# The weight of comparisons across gaps, which settle only those effects that no run identifies.
_ACROSS_GAPS = 1e-7


def _accumulated(values: Array, lags: Array) -> Array:
    """Return h with h[t] = values[t] + sum_j lags[j] h[t + 1 + j]."""
    return lfilter([1.0], np.r_[1.0, -lags], values[::-1], axis=0)[::-1]


def _later(values: Array, steps: int) -> Array:
    """Return each row's value some rows on, or zero."""
    moved = np.zeros_like(values)
    moved[:-steps] = values[steps:]
    return moved


def _dot(left: Array, right: Array) -> Array:
    """Sum products over the rows; ``left`` may have one column for all the units."""
    return left[:, 0] @ right if left.shape[1] == 1 else np.einsum("tn,tn->n", left, right)


class Runs:
    """A block of runs with its working values."""

    def __init__(self, block: SequentialBlock, working: Working) -> None:
        self.block, self.working = block, working
        self.precisions = working.precisions[working.bins(block)]
        self.shares = self.precisions / (totals := self.precisions.sum(axis=0))
        self.shrinkage = 1 / (1 + working.prior_variance * totals)
        self.terms = None if working.coefficients is None else working.terms(block)

    def settled(self, by_column: Array) -> Array:
        """Replace the lags' moments, or their slopes, if these runs are too short for them."""
        if len(self.block.rows) == 2 and (stand_ins := self.working.stand_ins) is not None:
            by_column[self.block.panel.timing.lags] = np.tensordot(stand_ins, by_column, 1)
        return by_column

    def by_row(self, squares: Array) -> Array:
        """Turn squared demeaned residuals into each row's variance. The map is symmetric."""
        length, total = len(squares), squares.sum(axis=0)
        if length <= self.working.pooled:
            return np.broadcast_to(total / (length - 1), squares.shape)
        return (squares - total / (length * (length - 1))) * (length / (length - 2))

    @cached_property
    def gram(self) -> Array:
        """Minus the slope of the regressors' moments."""
        precisions = np.broadcast_to(self.precisions, self.block.rows.shape)
        return self.block.regressors.net(precisions).gram(precisions * self.block.weights)


class Moments:
    """The moments of a block of runs at theta."""

    def __init__(self, runs: Runs, theta: Array) -> None:
        block, coefficients, shrinkage = runs.block, runs.working.coefficients, runs.shrinkage
        self.runs, self.block, self.theta = runs, block, theta
        self.columns, residuals = block.panel.timing.lags, block.endog - block.linear(theta)
        mean = _dot(runs.shares, residuals)
        self.net, self.within = residuals - mean, demeaned(residuals)
        self.effects = np.zeros(len(mean))
        if coefficients is not None:
            self.effects = mean + block.panel.origin(theta, block.units)[0][0]
            self.effects -= coefficients @ np.r_[1.0, -theta] @ runs.terms
        noise = runs.by_row(self.within**2) * runs.shares
        self.added = self.net * (shrinkage * self.effects) + (1 - shrinkage) * noise
        self.added += shrinkage * _dot(runs.shares, noise)
        self.carried = _accumulated(runs.precisions, theta[self.columns])

    def scores(self) -> Array:
        """Return each run's (k, runs) moments."""
        scores = self.block.regressors.by_unit(self.runs.precisions * self.net)
        for back, column in enumerate(self.columns, 1):
            scores[column] += _dot(_later(self.carried, back), self.added)
        scores[self.block.panel.variance_at] = variance_scores(self.block, self.theta, self.within)
        return self.runs.settled(scores)

    def row_scores(self) -> Array:
        """Return them as (k, rows, runs) shares."""
        at, length = self.block.panel.variance_at, len(self.net)
        precisions = np.broadcast_to(self.runs.precisions, self.net.shape)
        scores = self.block.regressors.net(precisions).array() * (precisions * self.net)
        for back, column in enumerate(self.columns, 1):
            scores[column] += _later(self.carried, back) * self.added
        scores[at] = self.within**2 - (1 - 1 / length) * self.theta[at]
        return self.runs.settled(scores)

    def jacobian(self) -> Array:
        """Differentiate their weighted sum."""
        runs, block, lags = self.runs, self.block, self.theta[self.columns]
        shares, shrinkage, weights = runs.shares, runs.shrinkage, block.weights
        jacobian, twice = -runs.gram, _accumulated(self.carried, lags)
        for back, column in enumerate(self.columns, 1):
            reach = _later(self.carried, back)
            net, of_effects = reach - shares * reach.sum(axis=0), shrinkage * _dot(reach, self.net)
            of_residuals = 2 * demeaned(
                runs.by_row(shares * (reach - shrinkage * net)) * self.within
            )
            of_residuals += net * (shrinkage * self.effects) + shares * of_effects
            jacobian[column] -= block.regressors.total(of_residuals * weights)
            if (coefficients := runs.working.coefficients) is not None:
                jacobian[column] += runs.terms @ (of_effects * weights) @ coefficients[:, 1:]
                jacobian[column] -= block.panel.levels[:, block.units] @ (of_effects * weights)
            for more, other in enumerate(self.columns, 1):
                jacobian[column, other] += _dot(_later(twice, back + more), self.added) @ weights
        jacobian[block.panel.variance_at] = variance_slope(block, self.within)
        return runs.settled(jacobian)


class AutoregressionEquation(SequentialEquation):
    """The sum of those moments. A first step of "mle" has equal precisions and a flat prior."""

    def __init__(self, fold: Any) -> None:
        super().__init__(fold)
        panel, usage = self.panel, self.usage
        runs, self._owners = panel.of_runs()
        self._absorbed, self._whole = np.arange(panel.variance_at + 1, panel.layout.size), []
        if runs is not panel and len(self._absorbed):
            self._whole = panel.blocks(usage.rows)
        usage.drop(Reason.LONE_SPELL, (runs.count(usage.rows) == 1)[runs.units])
        usage.check_not_empty()
        self.blocks = runs.blocks(usage.rows)
        self._across = np.zeros((panel.layout.size,) * 2)
        if self._whole:
            self._across[self._absorbed] = _ACROSS_GAPS * within_gram(self._whole)[self._absorbed]
        gram = within_gram(self.blocks)
        gram[:, self._absorbed] += self._across[:, self._absorbed]
        self._outcome, self._lags = net_of_exogenous(self.blocks, gram)
        self.is_flat = isinstance(fold.choice, str) and fold.choice == "mle"
        if self.is_flat or fold.given is not None:
            self.working, self._guesses = fold.given or FLAT, [self._within_estimate(gram)]
        else:
            self.working, self._guesses = fit_working(self.blocks, self._outcome, self._lags)
        self._runs = [Runs(block, self.working) for block in self.blocks]
        self._measure(gram, self._theta(self._guesses[0]))
        self._describe()

    def _within_estimate(self, gram: Array) -> Array:
        residuals = (demeaned(b.endog - b.linear(self._outcome)) * b.weights for b in self.blocks)
        right = np.sum([b.regressors.total(own) for b, own in zip(self.blocks, residuals)], axis=0)
        return inverse(self._lags @ gram @ self._lags.T) @ (self._lags @ right)

    def _theta(self, lags: Array) -> Array:
        """Return the least-squares parameters, given the lags' coefficients."""
        return self._with_variance(self._outcome + lags @ self._lags)

    def _describe(self) -> None:
        if self.is_flat:
            self.usage.notes.append(
                'first_step="mle" is the adjusted likelihood of Lancaster (2002). It needs a '
                "unit's errors to have one variance over time, which the default does not."
            )
        elif self.working.stand_ins is None:
            self.usage.notes.append(
                "Most runs have only two rows after the initial period, so their two errors are "
                "taken to have one variance."
            )

    def other_starts(self) -> list[Array]:
        first = self._guesses[0]
        unit_root = first + (1 - first.sum()) * (np.arange(len(first)) == 0)
        # The adjusted likelihood's other roots are minima, or maxima far from the data.
        return [] if self.is_flat else [self._theta(one) for one in [*self._guesses[1:], unit_root]]

    def _summed(self, theta: Array, each: list[Array]) -> Array:
        scores = np.zeros((len(theta), len(self._owners)))
        for block, own in zip(self.blocks, each):
            scores[:, block.units] = own * block.weights
        if len(self._owners) > self.panel.n_units:
            scores = total_by(self._owners, scores.T, self.panel.n_units).T
        for block in self._whole:
            own = block.regressors.by_unit(demeaned(block.endog - block.linear(theta)))
            scores[np.ix_(self._absorbed, block.units)] += (
                own[self._absorbed] * block.weights * _ACROSS_GAPS
            )
        return scores

    def unit_scores(self, theta: Array) -> Array:
        return self._summed(theta, [Moments(runs, theta).scores() for runs in self._runs])

    def row_scores(self, theta: Array) -> Iterator[tuple[SequentialBlock, Array]]:
        return ((runs.block, Moments(runs, theta).row_scores()) for runs in self._runs)

    def linearize(self, theta: Array) -> Linearization:
        each, jacobian, lags = [], -self._across, self.panel.timing.lags
        for moments in (Moments(runs, theta) for runs in self._runs):
            each.append(moments.scores())
            jacobian += moments.jacobian()
        scores, at = self._summed(theta, each), self.panel.variance_at
        # Roughly the variance of the moments. Its sign tells the solver which way a root slopes.
        information = abs(theta[at]) * (sum(runs.gram for runs in self._runs) + self._across)
        information[at, at] = -2 * theta[at] ** 2 * jacobian[at, at]
        try:
            profiled = solve_scaled(-jacobian, np.eye(len(theta))[:, lags])[lags]
            sign = 1.0 if np.linalg.det(profiled) > 0 else -1.0
        except np.linalg.LinAlgError:
            sign = -1.0
        return Linearization(scores.sum(axis=1), scores.T, jacobian, sign * information)
