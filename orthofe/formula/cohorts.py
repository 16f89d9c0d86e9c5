"""sunab(): a dummy for each cohort and period of a staggered treatment."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import as_plain, is_missing
from orthofe.columns.stored import snapped
from orthofe.columns.time import counts_periods, distinct_values, is_ordered, read_time
from orthofe.errors import OrthoError, listed
from orthofe.formula.dummies import Dummies
from orthofe.formula.factor import as_column
from orthofe.formula.terms import check_size


@dataclass(frozen=True)
class Adoption:
    """The arguments of sunab(), and its two variables' names.

    ``zero_is_period`` is read from all the data, since period 0 may be outside the sample.
    """

    cohort: Any
    period: Any
    names: tuple[str, str]
    zero_is_period: bool
    pre: Any = False


class Cohorts(Dummies):
    """Dummies whose levels are (cohort, event time), and None for the rows that have no column.

    ``cohort``, ``period`` and ``event`` describe the sample's rows; ``event`` is NaN where a row is
    never treated. ``in_cell`` flags the rows that have a column, and ``variables`` names the two
    arguments.
    """

    def _choose(self, values: Any) -> None:
        if not isinstance(values.pre, bool | np.bool_):
            raise OrthoError(f"In {self.code}, pre must be True or False; got {values.pre!r}.")
        self.variables, self._pre, self._absent = values.names, values.pre, []
        self.cohort, self.period = as_column(values.cohort), as_column(values.period)
        self._periods = self.period.dropna().drop_duplicates()
        codes, cohorts, self.event = self._timing(values)
        rows, cells = _cells(codes, cohorts, self.event)
        last_untreated = {cohort: event for cohort, event in cells if event < 0}
        self._untreated = set(last_untreated.items())
        self.references = sorted(set(last_untreated.values()))
        self.shown = [cell for cell in cells if not self._has_no_column(cell)]
        self.in_cell = np.array([*(not self._has_no_column(cell) for cell in cells), False])[rows]
        if not any(event >= 0 for _, event in self.shown):
            raise OrthoError(
                f"{self.code} has no treated row. {self.variables[0]!r} must hold each unit's "
                f"first treated period, on the scale of {self.variables[1]!r}, and be missing for "
                f"a unit that is never treated. {self.relative_remedy}"
            )
        check_size(len(self.shown), len(codes))
        self.levels = (*self.shown, None)

    @property
    def relative_remedy(self) -> str:
        """What to do if the period is really the time since treatment."""
        return (
            f"If {self.variables[1]!r} is the time since treatment, pass the calendar period "
            f"instead, or write i({self.variables[1]}, ref=-1)."
        )

    def _has_no_column(self, cell: tuple[Any, int]) -> bool:
        return cell[1] < 0 and (not self._pre or cell in self._untreated)

    def _timing(self, values: Adoption) -> tuple[Array, list[Any], Array]:
        """Return each row's number among the cohorts, those in order, and its event time."""
        cohort, period = as_column(values.cohort), as_column(values.period)
        codes, cohorts = distinct_values(cohort)
        used = ~is_missing(pd.Series(cohorts))
        if not values.zero_is_period:
            used &= ~np.isin(cohorts.astype(str), ("0", "0.0"))
        period_codes, periods = distinct_values(period)
        starts, times, last = self._clock(cohorts[used], periods)
        start = np.full(len(cohorts) + 1, np.nan)
        start[:-1][used] = np.where(starts > last, np.nan, starts)
        order = np.argsort(start, kind="stable")
        labels = [*map(_whole, cohorts.tolist()), None]
        event = np.append(times, np.nan)[period_codes] - start[codes]
        return np.argsort(order)[codes], [labels[k] for k in order], event

    def _clock(self, cohorts: pd.Index, periods: pd.Index) -> tuple[Array, Array, float]:
        if (found := on_one_clock(cohorts, periods, self._periods)) is None:
            raise OrthoError(
                f"In {self.code}, the cohorts ({listed(cohorts, 3)}) and the periods "
                f"({listed(periods, 3)}) are not on one scale of time. Make both whole numbers, or "
                "both dates, with the cohort missing for a unit that is never treated."
            )
        return found

    def _coded(self, values: Any, length: int) -> Array:
        rows, cells = _cells(*self._timing(values))
        known = {cell: position for position, cell in enumerate(self.shown)}
        # A cell that the fit never saw has no value, like a unit that it never saw.
        positions = [known.get(c, self.width if self._has_no_column(c) else -1) for c in cells]
        coded = np.array([*positions, self.width], dtype=np.int64)[rows]
        return np.where(as_column(values.period).isna(), -1, coded)

    def _name(self, level: Any) -> str:
        return f"{self.variables[1]}::{level[1]}:{self.variables[0]}::{level[0]}"

    @property
    def categories(self) -> tuple[Any, ...]:
        # The cells group both variables' values, so they are levels of neither.
        return ()


def on_one_clock(
    cohorts: pd.Index, periods: pd.Index, fitted: pd.Series
) -> tuple[Array, Array, float] | None:
    """Put cohorts, periods and the last ``fitted`` period on one scale of whole numbers, if any.

    It is the period itself if that is a plain count, and else its rank among those fitted.
    """
    parts, ordered = (cohorts, periods, distinct_values(fitted)[1]), is_ordered(fitted)
    both = as_plain(pd.Series(pd.Index([value for part in parts for value in part.tolist()])))
    # Categories that are numbers in their own order also place a cohort that is none of them.
    if numeric := both.dtype.kind in "iuf" and (not ordered or _ascends(fitted)):
        values = both.to_numpy(dtype=float)
    else:
        both = both.astype(object).astype(fitted.dtype) if ordered else both
        try:
            if both.hasnans:
                return None
            values = read_time(both)
        except OrthoError:
            return None
    starts, times, known = np.split(values, np.cumsum([len(cohorts), len(periods)]))
    if numeric:
        starts, times = snapped(starts, known), snapped(times, known)
        if counts_periods(known):
            return np.ceil(starts), times, known.max()
    known = np.sort(known)
    return np.searchsorted(known, starts), np.searchsorted(known, times), len(known) - 1


def _cells(codes: Array, cohorts: list[Any], event: Array) -> tuple[Array, list[tuple[Any, int]]]:
    """Return each row's number among the (cohort, event time) pairs, or -1, and those in order."""
    timed, rows = np.isfinite(event), np.full(len(event), -1)
    times, events = pd.factorize(event[timed], sort=True)
    rows[timed], keys = pd.factorize(codes[timed] * len(events) + times, sort=True)
    pairs = (divmod(key, len(events)) for key in keys)
    return rows, [(cohorts[cohort], _whole(float(events[time]))) for cohort, time in pairs]


def _ascends(column: pd.Series) -> bool:
    return bool(column.cat.categories.is_monotonic_increasing)


def _whole(label: Any) -> Any:
    """Undo what a missing value does to a column of whole numbers."""
    return int(label) if isinstance(label, float) and label.is_integer() else label
