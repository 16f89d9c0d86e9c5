"""The working values of a linear model with lags, from a normal likelihood with random effects.

They weigh the moments and choose among their roots. The moments hold whatever they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from orthofe.arrays import Array
from orthofe.panel.sequential.panel import SequentialBlock, cut_periods, inverse

# The fewest rows for a variance of their own, and runs for each term of the prior's mean.
_ROWS_FOR_VARIANCE, _RUNS_FOR_TERM = 40, 8
_MOST_TERMS = 40
# The logs of the variances stay this near that of the errors' mean variance.
_BOUNDS, _PRIOR_BOUNDS = (-7.0, 7.0), (-12.0, 25.0)


@dataclass(frozen=True)
class Working:
    """Precisions by period, and a normal prior for the effects.

    Attributes
    ----------
    edges, precisions : ndarray
        The periods that begin the second and later bins, and each bin's precision.
    prior_variance : float
        Infinite for a flat prior. It is in the units of one over the precisions.
    calendar, columns, centres : ndarray
        The terms of the prior's mean are these regressors, the lags first, less their (columns,
        calendar) means.
    coefficients : (terms, 1 + k) ndarray
        Those of the terms, for the outcome and for each regressor.
    pooled : int
        Runs of up to this many rows are taken to have one variance.
    stand_ins : (lags, k) ndarray or None
        The lags' fits on the other regressors. They instrument the lags in runs of two rows, which
        then need no such assumption. None where those runs are most of the sample.
    """

    edges: Array
    precisions: Array
    prior_variance: float = np.inf
    calendar: Any = ()
    columns: Any = ()
    centres: Any = ()
    coefficients: Array | None = None
    pooled: float = 2
    stand_ins: Array | None = None

    def bins(self, block: SequentialBlock) -> Array:
        """Return the bin of each of a block's dates."""
        return np.searchsorted(self.edges, block.panel.calendar, "right")[block.dates]

    def terms(self, block: SequentialBlock) -> Array:
        """Return the (terms, runs) constant, initial outcomes and means of regressors."""
        panel, terms = block.panel, [np.ones(len(block.units))]
        for column, centres in zip(self.columns, self.centres):
            own = np.take(np.interp(panel.calendar, self.calendar, centres), block.dates)
            if column in panel.timing.lags:
                terms.append(panel.exog[block.rows[0], column] - own[0])
            else:
                terms.append(panel.levels[column, block.units] - own.mean(axis=0))
        return np.array(terms)


FLAT = Working(np.empty(0), np.ones(1), pooled=np.inf)


class _Likelihood:
    """Minus twice the log-likelihood in the variances' logs, at the best lags and prior's mean.

    ``sums`` is (bins, series, runs): the totals in each bin of the outcome and its lags, less their
    means in the run, which ``means`` holds. ``squares`` holds their (bins, series, series)
    products. A column may stand for many runs, as ``mass`` says.
    """

    def __init__(
        self, working: Working, blocks: Sequence[SequentialBlock], outcome: Array, lags: Array
    ) -> None:
        size, width = len(working.precisions), 1 + len(lags)
        self.squares, parts = np.zeros((size, width, width)), []
        for block in blocks:
            level = outcome @ block.panel.levels[:, block.units]
            own = (
                block.endog - block.linear(outcome) - block.panel.offset_level[block.units] - level
            )
            series = np.array([own, *map(block.column, lags)]) * np.sqrt(block.weights)
            means, bins = series.mean(axis=1), working.bins(block)
            series -= means[:, None]
            sums = np.zeros((size, width, len(block.units)))
            for number in np.unique(bins):
                inside = bins == number
                own = series[:, inside[:, 0]] if bins.shape[1] == 1 else series * inside
                sums[number], flat = own.sum(axis=1), own.reshape(width, -1)
                self.squares[number] += flat @ flat.T
            terms = working.terms(block) * np.sqrt(block.weights)
            values = np.vstack([sums.reshape(size * width, -1), means, terms])
            counts = (bins[None] == np.arange(size)[:, None, None]).sum(axis=1)
            parts += _compressed(values, counts, block.weights, block.dates[0])
        values, self.counts, self.mass = (np.hstack(own) for own in zip(*parts))
        self.sums = values[: size * width].reshape(size, width, -1)
        self.means, self.terms = np.split(values[size * width :], [width])
        self.rows = self.counts @ self.mass

    def rescale(self, variance: float) -> None:
        """Measure the series in errors of this variance."""
        self.sums, self.means = self.sums / np.sqrt(variance), self.means / np.sqrt(variance)
        self.squares = self.squares / variance

    def starting_logs(self, lags: Array) -> Array:
        """Return rough variances, given the lags' coefficients."""
        signs, lengths = np.r_[1.0, -lags], self.counts.sum(axis=0)
        variances = (self.squares @ signs @ signs) / ((self.counts * (1 - 1 / lengths)) @ self.mass)
        means = signs @ self.means
        means = means - (inverse(self.terms @ self.terms.T) @ (self.terms @ means)) @ self.terms
        spread = (means @ means - variances.mean() * (self.mass / lengths).sum()) / self.mass.sum()
        return np.log(np.r_[np.maximum(variances, 1e-3), max(spread, 0.01 * variances.mean())])

    def __call__(self, logs: Array) -> tuple[float, Array]:
        precisions, prior = np.exp(-logs[:-1]), np.exp(logs[-1])
        totals, tilts = precisions @ self.counts, np.tensordot(precisions, self.sums, 1)
        shrinkage, width = 1 / (1 + prior * totals), len(self.means)
        between = np.vstack([self.means + tilts / totals, self.terms])
        gram = (between * (shrinkage * totals)) @ between.T
        gram[:width, :width] += np.tensordot(precisions, self.squares, 1) - tilts / totals @ tilts.T
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[1:]
        scaled = gram[1:, 1:] * np.outer(scale, scale) + 1e-11 * np.eye(len(scale))
        signs = np.r_[1.0, -scale * np.linalg.solve(scaled, scale * gram[1:, 0])]
        own, effects = signs[:width], signs @ between
        self.lags = -own[1:]
        value = signs @ gram @ signs + self.rows @ logs[:-1] - self.mass @ np.log(shrinkage)
        shift = shrinkage * effects - own @ tilts / totals
        squares = self.squares @ own @ own + 2 * (own @ self.sums) @ shift
        squares += self.counts @ (shift**2 + self.mass * prior * shrinkage)
        weights = shrinkage * totals
        of_prior = prior * (self.mass @ weights - np.square(weights * effects).sum())
        slope = np.r_[self.rows - precisions * squares, of_prior]
        return value / self.mass.sum(), slope / self.mass.sum()


def _compressed(
    values: Array, counts: Array, weights: Array, starts: Array
) -> list[tuple[Array, Array, Array]]:
    """Replace many runs over the same periods by a few with the same cross-product."""
    size, starts = len(values), np.broadcast_to(starts, len(weights))
    counts, common = (
        np.broadcast_to(counts, (len(counts), len(weights))),
        np.bincount(starts) > size,
    )
    rare = ~common[starts]
    parts = [(values[:, rare], counts[:, rare], weights[rare])]
    for start in np.flatnonzero(common):
        alike = starts == start
        own = values if alike.all() else values[:, alike]
        gram = own @ own.T
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        roots, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        root = scale[:, None] * vectors * np.sqrt(np.maximum(roots, 0.0))
        pattern = np.repeat(counts[:, [alike.argmax()]], size, axis=1)
        parts.append((root, pattern, np.full(size, weights[alike].sum() / size)))
    return parts


def fit_working(
    blocks: Sequence[SequentialBlock], outcome: Array, lags: Array
) -> tuple[Working, list[Array]]:
    """Return the working values, and the lags' coefficients at each maximum found, the best first.

    ``outcome`` and ``lags`` take the other regressors out of those, as from `net_of_exogenous`.
    """
    working = _outline(blocks, lags)
    likelihood = _Likelihood(working, blocks, outcome, lags)
    squares = likelihood.squares.sum(axis=0)
    within = inverse(squares[1:, 1:]) @ squares[1:, 0]
    variance = (squares[0, 0] - squares[0, 1:] @ within) / likelihood.rows.sum()
    if not variance > 1e-14 * squares[0, 0] / likelihood.rows.sum():
        return FLAT, [within]
    likelihood.rescale(variance)
    bounds, found = [*[_BOUNDS] * len(working.precisions), _PRIOR_BOUNDS], []
    for share in (0.0, 0.5, 1.0):
        start = within + share * (1 - within.sum()) * (np.arange(len(within)) == 0)
        logs = np.clip(likelihood.starting_logs(start), *np.transpose(bounds))
        options = {"ftol": 1e-13, "gtol": 1e-6}
        best = minimize(
            likelihood, logs, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        found.append((likelihood(best.x)[0], best.x, likelihood.lags))
    found.sort(key=lambda one: one[0])
    logs = found[0][1]
    working = replace(working, precisions=np.exp(-logs[:-1]), prior_variance=np.exp(logs[-1]))
    return _with_mean(working, blocks), [*(one[2] for one in found), within]


def _outline(blocks: Sequence[SequentialBlock], residuals: Array) -> Working:
    """Choose the bins of periods, and the terms of the prior's mean."""
    panel = blocks[0].panel
    counts, runs = np.zeros(len(panel.calendar)), sum(len(block.units) for block in blocks)
    for block in blocks:
        each = len(block.units) // block.dates.shape[1]
        counts += each * np.bincount(block.dates.ravel(), minlength=len(counts))
    # Runs of two rows cannot tell a period's variance from the lag's coefficient.
    pairs = sum(block.rows.size for block in blocks if len(block.rows) > 2) < counts.sum() / 4
    edges = np.empty(0) if pairs else cut_periods(panel.calendar, counts, _ROWS_FOR_VARIANCE)
    lags, most = panel.timing.lags, min(runs // _RUNS_FOR_TERM - 1, _MOST_TERMS)
    choices = np.r_[lags, panel.covariates_in_time()], lags, lags[:1], lags[:0]
    columns = next(own for own in choices if len(own) <= max(most, 0))
    terms = panel.calendar, columns, panel.period_means(columns)
    stand_ins = None if pairs else np.eye(residuals.shape[1])[lags] - residuals
    return Working(edges, np.ones(len(edges) + 1), 0.0, *terms, stand_ins=stand_ins)


def _with_mean(working: Working, blocks: Sequence[SequentialBlock]) -> Working:
    """Regress the runs' weighted means on the prior's terms, so that its mean can follow theta."""
    gram = right = 0.0
    for block in blocks:
        panel, terms = block.panel, working.terms(block)
        precisions = np.broadcast_to(working.precisions[working.bins(block)], block.rows.shape)
        totals, zero = precisions.sum(axis=0), np.zeros(panel.layout.size)
        shares = precisions / totals
        outcomes = (shares * (block.endog - block.linear(zero))).sum(axis=0)
        regressors = block.regressors.by_unit(shares) + panel.levels[:, block.units]
        means = np.vstack([outcomes - panel.offset_level[block.units], regressors])
        weighted = terms * (block.weights / (working.prior_variance + 1 / totals))
        gram, right = gram + weighted @ terms.T, right + weighted @ means.T
    return replace(working, coefficients=inverse(np.asarray(gram)) @ np.asarray(right))
