"""Regressors that a model cannot use: collinear ones, separating ones, and the lagged outcome."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

from orthofe.arrays import Array, independent, whitener
from orthofe.errors import listed
from orthofe.sample.sample import Sample

_ABSORBED, _COLLINEAR = 1e-10, 1e-6
_PAIRS_PER_ROUND = 200
_LAG_ROWS = 20_000


@dataclass(frozen=True)
class Collinearity:
    """Which columns to keep; within units, all columns equal the kept ones times ``relation``."""

    kept: Array
    absorbed: Array
    relation: Array


def find_collinear(within: Sequence[Array], raw_norms: Array) -> Collinearity:
    """Keep each column that the effects and the kept columns before it do not explain.

    ``within`` holds the columns with the effects projected out, in runs of rows. Every test is
    relative to the column's own size, so units of measurement do not matter.
    """
    gram = np.sum([part.T @ part for part in within], axis=0)
    norms = np.sqrt(np.diag(gram))
    absorbed = norms <= _ABSORBED * raw_norms
    if not absorbed.any() and independent(whitener(gram[..., None], 1e-6)).all():
        return Collinearity(~absorbed, absorbed, np.eye(len(gram)))
    # The Gram matrix squares the rounding error, so close calls are settled on a QR factor.
    factor = np.asarray(np.linalg.qr(np.vstack(within), mode="r")) * ~absorbed
    kept, basis = np.zeros(len(gram), dtype=bool), np.empty((len(factor), 0))
    for j, column in enumerate(factor.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        kept[j] = np.linalg.norm(column) > max(
            _COLLINEAR * norms[j], _ABSORBED / 100 * raw_norms[j]
        )
        if kept[j]:
            basis = np.column_stack([basis, column / np.linalg.norm(column)])
    relation = np.linalg.solve(basis.T @ factor[:, kept], basis.T @ factor)
    return Collinearity(kept, absorbed, relation)


def separating_columns(exog: Array, boundary: Array, units: Array) -> Array:
    """Flag the columns of a combination that, with an intercept by unit, predicts perfectly.

    A combination separates if no row that may fall (a zero) ever outranks, within its unit, a row
    that may rise (a one); a positive count may do neither, so it plays both parts. By Stiemke's
    lemma none exists if the pairs' differences can balance their own positive sum. Non-negative
    least squares tests that on a few pairs; if it fails, its residual is the next candidate, and
    the pairs that contradict the candidate are added.
    """
    high, low, count = boundary >= 0, boundary <= 0, units.max() + 1
    highs, lows = np.bincount(units, high, count), np.bincount(units, low, count)
    mixed = ((highs > 0) & (lows > 0))[units]
    high, low = high & mixed, low & mixed
    contrast = (1 / np.maximum(highs, 1))[units] * high
    contrast -= (1 / np.maximum(lows, 1))[units] * low
    scale = np.sqrt(np.einsum("nk,nk->k", exog, exog) / len(exog))
    target = contrast @ exog / scale
    if not np.linalg.norm(target) > 1e-9:
        return np.zeros(len(scale), dtype=bool)
    target /= np.linalg.norm(target)

    def pairs(upper: Array, lower: Array) -> Array:
        return (exog[upper] - exog[lower]) / scale

    some_high, some_low = np.full(count, -1), np.full(count, -1)
    some_high[units[high]], some_low[units[low]] = np.flatnonzero(high), np.flatnonzero(low)
    spread = np.flatnonzero(some_high >= 0)
    spread = spread[:: max(1, len(spread) // (_PAIRS_PER_ROUND + 4 * len(scale)))]
    working = pairs(some_high[spread], some_low[spread])
    for _ in range(20 + 2 * len(scale)):
        try:
            direction = (
                target + optimize.nnls(working.T, -target, maxiter=30 * len(working))[0] @ working
            )
        except RuntimeError:
            break
        if np.linalg.norm(direction) < 1e-9:
            break
        direction /= np.linalg.norm(direction)
        index = exog @ (direction / scale)
        upper, lower = _lowest(index, high, units), _lowest(-index, low, units)
        margin = index[upper] - index[lower]
        if margin.min() > -1e-7:
            return np.abs(direction) > 1e-5
        worst = np.argsort(margin)[: min(_PAIRS_PER_ROUND, (margin < 0).sum())]
        working = np.vstack([working, pairs(upper[worst], lower[worst])])
    return np.zeros(len(scale), dtype=bool)


def _lowest(values: Array, rows: Array, units: Array) -> Array:
    """Return, for each unit with a masked row, the masked row of least value."""
    candidates = pd.Series(values[rows], index=np.flatnonzero(rows))
    return candidates.groupby(units[rows]).idxmin().to_numpy()


def lag_warnings(sample: Sample) -> list[str]:
    """Return a warning if some regressor repeats the unit's previous outcome."""
    if not (names := _lagged_outcomes(sample)):
        return []
    return [
        f"{listed(names)} looks like the lagged outcome. The static model does not hold with one, "
        "and no order removes that bias. For a logit or probit, drop it and pass lags=1 with time; "
        "otherwise use a dynamic panel estimator such as Arellano-Bond."
    ]


def _lagged_outcomes(sample: Sample) -> list[str]:
    if not sample.factors:
        return []
    units = sample.factors[0].codes
    rows = np.flatnonzero(units <= units.max() * _LAG_ROWS / len(units))
    units, endog = units[rows], sample.endog[rows]
    outcomes = np.unique(endog)
    suspects = {
        name: values
        for name, column in zip(sample.names, sample.exog.T)
        if np.isin((values := column[rows])[:200], outcomes).mean() > 0.4
        or np.isin(np.expm1(np.minimum(values[:200], 30)).round(6), outcomes).mean() > 0.9
    }
    if not suspects:
        return []
    found = []
    for time in _orderings(sample, rows, units):
        ordered = np.lexsort((time, units))
        now, before = ordered[1:], ordered[:-1]
        # Only a change of outcome tells a lag from a persistent regressor.
        changes = (units[now] == units[before]) & (endog[now] != endog[before])
        now, lag = now[changes], endog[before[changes]]
        for name, values in suspects.items():
            same = np.isclose(values[now], lag) | np.isclose(values[now], np.log1p(np.abs(lag)))
            if len(now) >= 10 and same.mean() > 0.9:
                found.append(name)
    return list(dict.fromkeys(found))


def _orderings(sample: Sample, rows: Array, units: Array) -> list[Array]:
    """Return ``time``; without it, the row order and the data's columns that could be a period."""
    if sample.time is not None:
        return [sample.time[rows]]
    orderings = [rows]
    for _, column in sample.frame.iloc[sample.positions[rows], :50].items():
        if column.dtype.kind in "iuM" and not column.hasnans and len(orderings) < 5:
            codes = pd.factorize(column, sort=True)[0]
            if len(np.unique(units * (codes.max() + 1) + codes)) == len(rows):
                orderings.append(codes)
    return orderings
