"""The summary's line on serial correlation in a static binary or ordered panel."""

from typing import Any

import numpy as np
from scipy import special

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.exact.persistence import Persistence, persistence
from orthofe.families.laws import Ordered
from orthofe.results.checks.serial import clock_of
from orthofe.sample.clock import is_time

_MOST_ROWS = 20_000
# The summary speaks only of correlation that is clear, and that biases coefficients by 3% or more.
# Negative correlation hardly moves them.
_CLEAR, _LARGE = 3.0, 0.4


def _threshold(spec: Any) -> int | None:
    """Return the category above which an outcome is a success, or None in other models."""
    sample, family = spec.sample, getattr(spec, "family", None)
    if spec.likelihood == "dynamic" or sample.loadings is not None or sample.dyads is not None:
        return None
    if isinstance(getattr(spec, "law", None), Ordered):
        shares = np.bincount(sample.endog.astype(int)).cumsum()[:-1] / len(sample)
        return int(np.abs(shares - 0.5).argmin())
    plain = family is not None and family.binary and not family.fractional
    return 0 if plain and sample.trials is None else None


def _some_rows(units: Array, outcomes: Array) -> Array:
    """Return the rows of evenly spaced units among those whose outcome varies."""
    lengths, totals = np.bincount(units), np.bincount(units, outcomes)
    varying = np.flatnonzero((totals > 0) & (totals < lengths))
    chosen = np.zeros(len(lengths), dtype=bool)
    chosen[varying[:: 1 + lengths[varying].sum() // _MOST_ROWS]] = True
    return np.flatnonzero(chosen[units])


def _log_odds(results: Any, rows: Array, threshold: int) -> Array:
    """Return the fitted log odds of a success, up to each unit's effect."""
    spec = results._fit.spec
    sample = spec.sample
    if isinstance(spec.order, str) and sample.is_panel:
        # These orders have not estimated any effect, and need none.
        index = spec.exog[rows] @ results.params[: spec.exog.shape[1]]
        index = index if sample.offset is None else index + sample.offset[rows]
        return np.where(results._fit.estimate.usage.rows[rows], index, np.nan)
    if (law := getattr(spec, "law", None)) is None:
        return special.logit(results.fittedvalues[rows])
    cuts = law.cuts(results.params[spec.exog.shape[1] :])
    return special.logit(law.link.mean(results._on_sample("linear")[rows] - cuts[threshold]))


def measured(results: Any) -> Persistence | None:
    """Return the persistence that a fit leaves, or None if it is no such panel or has no time."""
    spec = results._fit.spec
    sample, threshold = spec.sample, _threshold(spec)
    if threshold is None or not results.converged:
        return None
    others = [ids for ids in sample.factors if sample.is_panel or not is_time(sample, ids)]
    if not others:
        return None
    units, outcomes = max(others, key=lambda ids: len(ids.labels)).codes, sample.endog > threshold
    rows = _some_rows(units, outcomes)
    try:
        found = clock_of(sample, units, rows) if len(rows) else None
    except OrthoError:
        # A column that is only named like time need not be readable.
        return None
    if found is None:
        return None
    order = np.lexsort((found[0], units[rows]))[: 2 * _MOST_ROWS]
    rows, times = rows[order], found[0][order]
    if ((np.diff(units[rows]) == 0) & (np.diff(times) == 0)).any():
        return None
    log_odds = _log_odds(results, rows, threshold)
    known = np.isfinite(log_odds)
    return persistence(units[rows[known]], outcomes[rows[known]], log_odds[known])


def serial_notes(results: Any) -> list[str]:
    """Return the line that says that the rows are serially correlated, if they are."""
    with np.errstate(all="ignore"):
        found = measured(results)
    if found is None or found.statistic < _CLEAR or found.log_odds < _LARGE:
        return []
    remedy = "Add any persistent variable that is missing, or use periods further apart."
    if hasattr(results._fit.spec, "family"):
        remedy = "If the past outcome may matter, try lags=1."
    return [
        f"A unit's rows are serially correlated (z = {found.statistic:.1f}), which makes the "
        "coefficients too large. Partial effects and effects on the treated hold up under "
        f"correlated errors, so report those. {remedy}"
    ]
