"""The test that a unit's outcomes are independent over time, given its effect."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from orthofe.arrays import Array, total_by
from orthofe.columns.frame import column_names, is_missing, read_column
from orthofe.columns.time import TIME_NAMES, read_time
from orthofe.engine.threads import one_blas_thread
from orthofe.errors import NoOrthogonalMomentError, OrthoError
from orthofe.exact.ridge.serial import excess_products
from orthofe.inference.fit import Fit
from orthofe.results.checks import departures
from orthofe.sample.clock import is_time
from orthofe.sample.sample import Sample
from orthofe.specs.index.sequential import SequentialSpecification

_LEVEL = 0.05
_NO_TIME = "the data, since the model has no time="
_STATIC = (
    "The coefficients of every order are biased, and bounds() does not allow for that. Under "
    "positive correlation they are too large, while their signs hold and the partial "
    "effects change little: report those. If the past outcome may matter, try lags=1; "
    "otherwise add the persistent variable that is missing, or use periods further apart."
)
_DYNAMIC = (
    "The lags do not account for the persistence, so the coefficients of every order are biased, "
    "theirs above all, and bounds() does not allow for that. Try one more lag, add the persistent "
    "variable that is missing, or use periods further apart."
)
_ROWS = [
    "three rows or more",
    *(f"{n} rows or more after the initial period" for n in ("three", "four", "five")),
]


@dataclass(frozen=True, repr=False)
class SerialCorrelationTest:
    """The result of `test_serial_correlation`. It unpacks as ``statistic, pvalue``.

    Attributes
    ----------
    statistic : float
        A z ratio, positive where neighbouring outcomes are more alike than the model allows.
    pvalue : float
        Two-sided.
    nobs : int
        The number of pairs of rows.
    message : str
        What the result means, and what to do.
    """

    statistic: float
    pvalue: float
    nobs: int
    message: str

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def __repr__(self) -> str:
        head = f"Test of serial correlation: z = {self.statistic:.3f}, p = {self.pvalue:.3f}"
        return f"{head}\n{textwrap.fill(self.message, 78)}"


def clock_of(sample: Sample, units: Array, rows: Array) -> tuple[Array, str] | None:
    """Return any time of the given rows, as numbers that order them, and what it is."""
    if sample.time is not None:
        return sample.time[rows], "time"
    for ids in sample.factors:
        if is_time(sample, ids) and not isinstance(ids.labels, pd.MultiIndex):
            return read_time(pd.Series(ids.labels))[ids.codes[rows]], repr(ids.name)
    for name in column_names(sample.frame):
        if str(name).lower() in TIME_NAMES:
            column = read_column(sample.frame, name, "time").iloc[sample.positions[rows]]
            codes, levels = pd.factorize(column)
            if (
                pd.Index(units[rows] * len(levels) + codes).is_unique
                and not is_missing(column).any()
            ):
                return read_time(pd.Series(levels))[codes], repr(name)
    return None


def _previous(units: Array, clock: Array, rows: Array, distance: int) -> Array:
    """Return the masked row of the same unit that comes ``distance`` earlier, or -1."""
    ordered, previous = np.lexsort((clock, units)), np.full(len(units), -1)
    ordered = ordered[rows[ordered]]
    earlier, later = ordered[:-distance], ordered[distance:]
    previous[later] = np.where(units[earlier] == units[later], earlier, -1)
    return previous


def _variance(fit: Fit, units: Array, own: Array, through: Array) -> float:
    """Return the variance of a sum of the units' terms and the observations' terms."""
    if len(own) == len(through):
        return fit.sandwich((own + through)[:, None], fit.problem.structure.usable).matrix.item()
    # The statistic is about dependence within units, so clusters that cut across them are no use.
    return float(np.square(own + total_by(units, through, len(own))).sum())


@one_blas_thread
def test_serial_correlation(self: Any) -> SerialCorrelationTest:
    """Test that a unit's outcomes are independent over time, given its effect and the regressors.

    The statistic sums each outcome times the one before, less what the model explains, at
    ``order="global"`` whatever the fit's order. So it holds for any law of the effects, and it
    allows for the estimated coefficients and for clusters of units. With ``lags=p`` it pairs
    outcomes p + 1 periods apart. In a linear or Poisson model with lags or feedback, it pairs a
    row's departure from the later rows with the last row's from the earlier ones.

    Rows are ordered by ``time``, or else by an effect or a column that is named as time, or else
    as they stand in the data.

    Returns
    -------
    SerialCorrelationTest
        With ``statistic``, ``pvalue`` and ``message``.
    """
    if sequential := isinstance(self._fit.spec, SequentialSpecification):
        fit = departures.at_exact_order(self._fit)
    else:
        try:
            fit = self._fit.at_global()
        except NoOrthogonalMomentError as error:
            raise NoOrthogonalMomentError(
                f'The test of serial correlation rests on order="global". {error}'
            ) from None
    (solution,) = fit.estimate.solutions
    if not solution.converged:
        order = "order=2" if sequential else 'order="global"'
        raise OrthoError(f"The fit at {order}, on which the test rests, did not converge.")
    (fold,) = solution.folds
    panel = fold.problem.structure.panel
    units, n_lags = panel.units, getattr(panel, "n_lags", 0)
    rows = np.arange(len(units))
    clock, source = clock_of(fit.spec.sample, units, rows) or (rows, _NO_TIME)
    if sequential:
        own, slope, count = departures.excess_departures(fit)
    else:
        with np.errstate(all="ignore"):
            previous = _previous(units, clock, fold.problem.structure.usable, 1 + n_lags)
            own, slope, paired = excess_products(fold, solution.theta, previous)
        if not (count := int(paired.sum())):
            raise OrthoError(f"The test of serial correlation needs units with {_ROWS[n_lags]}.")
    # The error of an instrument's first stage cancels in the index, so it is left out.
    through = solution.influence(fit.estimate.clustered) @ slope
    statistic = float(own.sum() / np.sqrt(_variance(fit, units, own, through)))
    law = (
        stats.t(fit.degrees_of_freedom(fit.sandwich(through[:, None], fold.usage.rows)))
        if fit.options.use_t
        else stats.norm
    )
    pvalue = float(2 * law.sf(abs(statistic)))
    verdict = "There is no sign of serial correlation at the 5% level."
    if pvalue < _LEVEL:
        sign = "more" if statistic > 0 else "less"
        verdict = f"Nearby outcomes are {sign} alike than the model allows. "
        verdict += departures.ADVICE if sequential else _DYNAMIC if n_lags else _STATIC
    message = f"{verdict} Rows were taken in the order of {source}."
    return SerialCorrelationTest(statistic, pvalue, count, message)
