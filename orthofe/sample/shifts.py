"""The columns that lag(), lead() and diff() read, and which of them repeat the outcome."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import is_missing, read_column
from orthofe.columns.ids import IdColumns
from orthofe.errors import NoOrthogonalMomentError, OrthoError, listed
from orthofe.formula.shifts import Shifts
from orthofe.sample.calendar import Calendar, read_calendar

NO_NEIGHBOUR = "no row in the period that a lag or lead reads"
NO_TIME = (
    "lag(), lead() and diff() go by the calendar. Pass time='year', or name a column called year, "
    "t, time, period or date among the effects, as in 'y ~ lag(x) | id + year'."
)


def add_shifts(
    frame: pd.DataFrame,
    shifts: Shifts,
    factors: Sequence[IdColumns],
    clocks: Sequence[Any],
    subset: Array,
) -> Calendar:
    """Add the shifted columns to ``frame``. Rows outside ``subset`` still supply their values."""
    if factors and not len(clocks):
        raise OrthoError(NO_TIME)
    calendar = replace(read_calendar(frame, factors, clocks, subset), shifts=shifts)
    for name, (variable, back) in shifts.items():
        column = calendar.shifted(read_column(frame, variable, name), back)
        if is_missing(column)[subset].all():
            raise OrthoError(
                f"{name!r} has no value in any row: no unit has {variable!r} in two rows that are "
                f"{abs(back)} period{'s' * (abs(back) > 1)} apart."
            )
        frame[name] = column.array
    return calendar


def without_neighbours(calendar: Calendar, required: Iterable[str]) -> Array:
    """Flag the rows that have a place in time, but no row in a period that a variable reads."""
    backs = {calendar.shifts[name][1] for name in required if name in calendar.shifts}
    lacking = np.any([calendar.back(count) < 0 for count in backs], axis=0)
    return lacking & (calendar.units >= 0)


def past_outcomes(
    outcome: Iterable[str], variables: Iterable[str], shifts: Mapping[str, tuple[str, int]]
) -> list[str]:
    """Return the variables that are earlier values of the outcome's, raising for later ones."""
    latest: dict[str, int] = {}
    for variable, back in (shifts.get(name, (name, 0)) for name in outcome):
        latest[variable] = min(back, latest.get(variable, back))
    dated = {name: shifts.get(name, (name, 0)) for name in variables}
    # A regressor is taken as given, also where the outcome reads it, as y / size reads the size.
    given = {v for v, back in dated.values() if len(latest) > 1 and latest.get(v) == back}
    gaps = {n: b - latest[v] for n, (v, b) in dated.items() if v in latest and v not in given}
    if later := [name for name, gap in gaps.items() if gap < 0]:
        raise OrthoError(
            f"{listed(later)} is a later value of the outcome, so it holds the error that the "
            "model is to explain. Take it out of the formula."
        )
    return [name for name, gap in gaps.items() if gap > 0]


def no_feedback(names: Iterable[str], where: str = "") -> NoOrthogonalMomentError:
    """Build the error for variables that the outcome moves, in a model that cannot allow it."""
    return NoOrthogonalMomentError(
        f"Earlier outcomes move {listed(names)}, and no moment here is free of the effects with "
        f"such feedback{where}. OrthoOLS and OrthoPoisson allow it in any regressor, and the "
        "binary classes take plain lags of the outcome, as lag(y) or lags=1. To accept the bias, "
        "as in a long panel, compute the variable as a column."
    )
