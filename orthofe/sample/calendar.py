"""Each row's unit and period, by which lags and leads are found in the data and in new data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, is_nested
from orthofe.columns.frame import is_missing, read_column
from orthofe.columns.ids import IdColumns, Ids
from orthofe.columns.time import (
    TIME_NAMES,
    hides_gaps,
    holds_dates,
    in_order,
    is_ordered,
    succession,
)
from orthofe.errors import OrthoError, listed
from orthofe.formula.shifts import Shifts


def rows_back(units: Array, periods: Array, back: int) -> Array:
    """Return the row of the same unit that is ``back`` periods earlier, or later, or else -1."""
    ordered = in_order(units, periods)
    ordered = ordered[units[ordered] >= 0][:: 1 if back > 0 else -1]
    found, units, periods = np.full(len(units), -1), units[ordered], periods[ordered]
    for apart in range(1, abs(back) + 1):
        if not (same := units[apart:] == units[:-apart]).any():
            break
        same &= np.abs(periods[apart:] - periods[:-apart] - back) < 1e-6
        found[ordered[apart:][same]] = ordered[:-apart][same]
    return found


@dataclass(frozen=True)
class Calendar:
    """The place in time of each row of a frame, inside the sample or not.

    Attributes
    ----------
    unit : str
        The name of the factor within which lags are taken.
    clock : str or None
        The name of the time column, if it has one.
    units, periods : ndarray
        Each row's unit, -1 if it has no place, and the count of its period.
    shifts : dict
        The frame's columns that are lags or leads, with the variable and the periods back.
    past_outcomes : list of str
        The formula's variables that hold earlier values of the outcome.
    notes, warnings : list of str
        On how time was read.
    """

    unit: str
    clock: str | None
    units: Array
    periods: Array
    shifts: Shifts = field(default_factory=dict)
    past_outcomes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def back(self, count: int) -> Array:
        """Return the row that is ``count`` periods before each, or -1."""
        return rows_back(self.units, self.periods, count)

    def originals(self, variables: Iterable[str]) -> list[str]:
        """Return the data's own columns that variables are, or are lags and leads of."""
        return list(dict.fromkeys(self.shifts.get(name, (name,))[0] for name in variables))

    def shifted(self, column: pd.Series, count: int) -> pd.Series:
        """Return a column as it was ``count`` periods earlier, in its own type where it can."""
        values = column.convert_dtypes().array if column.dtype.kind in "iub" else column.array
        return pd.Series(values.take(self.back(count), allow_fill=True))

    def of_new_rows(self, ids: Ids, fitted: pd.DataFrame, frame: pd.DataFrame) -> Calendar:
        """Return the calendar of another frame, with the length of a period as in the fit."""
        if self.clock is None or not ids.keys:
            raise OrthoError(
                "To build lags in new data, give the model its id and its time as columns' names."
            )
        old, new = (read_column(data, self.clock, "time") for data in (fitted, frame))
        if is_ordered(old):
            new = new.astype(object).where(new.isin(old.cat.categories)).astype(old.dtype)
        elif old.dtype != new.dtype:
            old, new = old.astype(object), new.astype(object)
        columns = [read_column(frame, key, "groups") for key in ids.keys]
        known = ~np.any([is_missing(column) for column in (new, *columns)], axis=0)
        units, periods = np.full(len(frame), -1), np.zeros(len(frame))
        if known.any():
            new_ids = IdColumns(ids.name, columns, ids.keys).encode(known)
            units[known] = new_ids.codes
            _timed_rows(units, new, known, new_ids.labels)
            own = self.units >= 0
            both = np.r_[units[known] + self.units.max() + 1, self.units[own]]
            times = pd.concat([new[known], old[own]])
            found = succession(times, both, np.arange(len(both)) >= known.sum())
            periods[known] = found.periods[: known.sum()]
        return replace(self, units=units, periods=periods)


def time_among(
    frame: pd.DataFrame, factors: Sequence[IdColumns], declared: Iterable[str]
) -> list[str]:
    """Return the columns of the effects, and of the formula's dummies, that are evidently time."""
    names = dict.fromkeys([*(key for factor in factors for key in factor.keys), *declared])
    return [
        name
        for name in names
        if name.lower() in TIME_NAMES or holds_dates(read_column(frame, name, "time").dropna())
    ]


def read_calendar(
    frame: pd.DataFrame, factors: Sequence[IdColumns], clocks: Sequence[Any], rows: Array
) -> Calendar:
    """Place a frame's rows in time.

    Time is the first of ``clocks`` in which no unit repeats among the masked rows, or with none
    the order of the rows. Other rows have a place unless they share it.
    """
    if not factors:
        raise OrthoError("Lags and leads are taken within a unit. Name it, as in 'y ~ x | id'.")
    for clock in clocks[:-1]:
        try:
            return read_calendar(frame, factors, [clock], rows)
        except OrthoError:
            continue
    clock = clocks[-1] if len(clocks) else None
    times = None if clock is None else read_column(frame, clock, "time")
    columns = [*(c for factor in factors for c in factor.columns), *([times] * (clock is not None))]
    rows = rows & ~np.any([is_missing(column) for column in columns], axis=0)
    if not rows.any():
        raise OrthoError("Every row lacks its id or its time, so nothing is left.")
    ids, columns = _unit_of(factors, times, rows)
    units = ids.codes if rows.all() else ids.locate(columns)
    if times is None:
        times = pd.Series(units).groupby(units).cumcount()
    placed = _timed_rows(units, times, rows, ids.labels)
    if placed.sum() == len(ids.labels):
        raise OrthoError("No unit has two rows, so no row has a lag. Check the id.")
    found, periods = succession(times[placed], units[placed]), np.zeros(len(frame))
    periods[placed] = found.periods
    notes, warnings = [], []
    if clock is None:
        notes.append("Without time=, a unit's neighbouring rows in the data count as consecutive.")
    if found.period:
        notes.append(f"One period of time is {found.period}, the least step within any unit.")
    if hides_gaps(times):
        warnings.append(
            "time is an ordered categorical, so neighbouring categories count as consecutive, but "
            "their labels skip periods. To treat those as gaps, pass time.cat.as_unordered()."
        )
    name = clock if isinstance(clock, str) else None
    return Calendar(ids.name, name, np.where(placed, units, -1), periods, {}, [], notes, warnings)


def _unit_of(
    factors: Sequence[IdColumns], times: pd.Series | None, rows: Array
) -> tuple[Ids, list[pd.Series]]:
    """Return the factor with the most levels among those within which time passes."""
    coded = [(factor.encode(rows), factor.columns) for factor in factors]
    if times is not None and len(coded) > 1:
        periods = pd.factorize(times[rows])[0]
        coded = [one for one in coded if not is_nested(one[0].codes, periods)] or coded
    return max(coded, key=lambda one: len(one[0].labels))


def _timed_rows(units: Array, times: pd.Series, needed: Array, labels: pd.Index) -> Array:
    """Flag the ``needed`` rows, and the others that have a unit and a period to themselves."""
    codes, levels = pd.factorize(times)
    cells = pd.Index(units * (len(levels) + 1) + codes)
    usable = (units >= 0) & ~is_missing(times)
    if cells.is_unique:
        return usable
    if len(repeated := np.unique(units[needed][cells[needed].duplicated()])):
        raise OrthoError(
            f"time repeats within units, such as {listed(labels[repeated[:3]])}, so the lag "
            "is not defined. Give each unit one row for each period."
        )
    return (usable & ~cells.duplicated(keep=False)) | needed
