"""The instruments of predetermined regressors: forecasts of their departures from later values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orthofe.arrays import Array, independent, whitener
from orthofe.panel.sequential.panel import SequentialBlock, cut_periods, inverse, net_of_exogenous

# Forecasts that fit their own rows too well carry those rows' errors.
_ROWS_FOR_TERM = 50


def later_rows(length: int) -> Array:
    """Count the rows after each, as a column."""
    return np.arange(length - 1.0, -1, -1)[:, None]


def ahead(values: Array) -> Array:
    """Return the mean of each row's later values, or zero in the last."""
    means = np.zeros(values.shape)
    np.cumsum(values[:0:-1], axis=0, out=means[-2::-1])
    means[:-1] /= later_rows(len(values))[:-1]
    return means


def behind(values: Array) -> Array:
    """Return the mean of each row's earlier values, or zero in the first."""
    return ahead(values[::-1])[::-1]


def row_weights(length: int) -> Array:
    """Return n / (n + 1) for n later rows, which gives the rows' residuals one variance."""
    return later_rows(length) / (later_rows(length) + 1)


@dataclass(frozen=True)
class Forecasts:
    """Regressions, in bins of periods, on what is known at a row's date.

    Attributes
    ----------
    scale : float or None
        A count is read as log(1 + y / scale).
    outcome, residuals : ndarray
        They take the exogenous regressors out of the outcome and of the predetermined ones.
    index : (k,) ndarray
        The part of ``outcome`` that is no period's effect.
    edges : ndarray
        The periods that begin the second and later bins.
    centres, coefficients : ndarray
        The terms' rough means, and their (bins, terms, predetermined) coefficients.
    strength : ndarray
        Each forecast's F statistic, given the others.
    """

    scale: float | None
    outcome: Array
    residuals: Array
    index: Array
    edges: Array
    centres: Array
    coefficients: Array
    strength: Array

    def _bins(self, block: SequentialBlock) -> Array:
        return np.searchsorted(self.edges, block.panel.calendar, "right")[block.dates[:-1]]

    def _series(self, block: SequentialBlock) -> Iterator[Array]:
        """Yield the terms but the constant, and last the regressors' departures."""
        series = [block.column(own) for own in self.residuals]
        yield np.broadcast_to(np.arange(len(block.rows))[:, None] == 0, block.rows.shape)
        yield from series
        if block.panel.timing.history:
            outcome = _outcome(block, self.scale) - block.column(self.outcome)
            # The first row has no past, and the term that marks it takes up any constant.
            outcome -= self.centres[0]
        for values in [*series, *([outcome] if block.panel.timing.history else [])]:
            yield np.concatenate([0 * values[:1], values[:-1]])
            yield behind(values)
        if self.index.any():
            index = block.column(self.index)
            yield from (index, ahead(index), np.broadcast_to(index[-1], index.shape))
        yield from (values - ahead(values) for values in series)

    def terms(self, block: SequentialBlock) -> Array:
        """Return the (terms and departures, rows but the last, units) values, after a constant."""
        series = list(self._series(block))
        terms = np.ones((1 + len(series), len(block.rows) - 1, len(block.units)))
        for out, values, centre in zip(terms[1:], series, self.centres[1:]):
            np.subtract(values[:-1], centre, out=out)
        return terms

    def instruments(self, block: SequentialBlock) -> Array:
        """Return the (predetermined, rows, units) forecasts, with zero in the last row."""
        terms, bins = self.terms(block)[: self.coefficients.shape[1]], self._bins(block)
        found = np.zeros((len(self.residuals), *block.rows.shape))
        for term, coefficients in zip(terms, self.coefficients.transpose(1, 2, 0)):
            found[:, :-1] += coefficients[:, bins] * term
        return found


def _outcome(block: SequentialBlock, scale: float | None) -> Array:
    values = block.endog if scale is None else np.log1p(block.endog / scale)
    offset = block.offset
    return values if offset is None else values - offset - block.panel.offset_level[block.units]


def _scale_of(blocks: Sequence[SequentialBlock]) -> float:
    """Return a small positive outcome: about one for small counts, and free of their unit."""
    sums = np.zeros(3)
    for block in blocks:
        weights = (block.endog > 0) * block.weights
        logs = np.log(np.where(block.endog > 0, block.endog, 1.0))
        sums += weights.sum(), (weights * logs).sum(), (weights * logs**2).sum()
    mean, square = sums[1:] / sums[0]
    return float(np.exp(mean - np.sqrt(max(square - mean**2, 0.0))))


def fit_forecasts(blocks: Sequence[SequentialBlock], gram: Array) -> Forecasts:
    """Fit the forecasts, given the regressors' cross-product within units."""
    panel, first = blocks[0].panel, max(blocks, key=lambda block: block.rows.size)
    scale = None if panel.linear else _scale_of(blocks)
    outcome, residuals = net_of_exogenous(blocks, gram, lambda block: _outcome(block, scale))
    index = outcome * np.isin(np.arange(len(outcome)), panel.covariates_in_time())
    centres = np.zeros(8 + 4 * len(residuals))
    centres[0] = (_outcome(first, scale) - first.column(outcome)).mean()
    found = Forecasts(scale, outcome, residuals, index, np.empty(0), centres, centres, centres)
    means = found.terms(first).mean(axis=(1, 2))
    size = len(means) - len(residuals)
    counts = np.zeros(len(panel.calendar))
    for block in blocks:
        each = len(block.units) // block.dates.shape[1]
        counts += each * np.bincount(block.dates[:-1].ravel(), minlength=len(counts))
    edges = cut_periods(panel.calendar, counts, _ROWS_FOR_TERM * size)
    centres = np.r_[centres[0], means[1:size], np.zeros(len(residuals))]
    found = replace(found, edges=edges, centres=centres)

    grams = np.zeros((len(edges) + 1, len(means), len(means)))
    for block in blocks:
        terms, bins = found.terms(block), found._bins(block)
        terms *= np.sqrt(row_weights(len(block.rows))[:-1] * block.weights)
        for number in np.unique(bins):
            inside = bins == number
            own = terms[:, inside[:, 0] if bins.shape[1] == 1 else inside].reshape(len(terms), -1)
            grams[number] += own @ own.T
    for own in grams:
        # A term that is constant in a bin is left with rounding error alone.
        constant = own.diagonal() - own[0] ** 2 / own[0, 0] < 1e-10 * own.diagonal()
        constant[0] = constant[size:] = False
        own[constant], own[:, constant] = 0.0, 0.0
    coefficients = np.array([inverse(own[:size, :size]) @ own[:size, size:] for own in grams])
    return replace(
        found, coefficients=coefficients, strength=_strength(grams, coefficients, counts)
    )


def _strength(grams: Array, coefficients: Array, counts: Array) -> Array:
    """Return F statistics as Sanderson and Windmeijer (2016) do, for all the bins together."""
    size, count = coefficients.shape[1:]
    fitted = np.einsum("bjp,bjq->pq", coefficients, grams[:, :size, size:])
    left = grams[:, size:, size:].sum(axis=0) - fitted
    rank = independent(whitener(np.moveaxis(grams[:, :size, :size], 0, -1))).sum()
    directions = inverse(fitted)
    explained, unexplained = (np.diag(directions @ own @ directions) for own in (fitted, left))
    ratio = explained / np.maximum(unexplained, 1e-12 * explained + 1e-300)
    return ratio * (counts.sum() - rank) / max(rank - count + 1, 1)
