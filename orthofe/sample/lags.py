"""The lagged outcome: which row precedes which, and the sample left after initial periods."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.errors import OrthoError, listed
from orthofe.sample.frame import read_column
from orthofe.sample.ids import read_groups, read_time
from orthofe.sample.sample import Sample

INITIAL = "initial period, which only supplies the lag"


def lag_name(outcome: str) -> str:
    """Return the name of an outcome's lag."""
    return f"{outcome}.L1"


def read_clock(column: pd.Series) -> Array:
    """Return time as numbers that keep its gaps; dates count months where they all allow it."""
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime"):
        column = pd.to_datetime(column)
    if column.dtype.kind != "M":
        return read_time(column)
    dates = column.dt.tz_localize(None).dt
    if (dates.day.nunique() == 1 or dates.is_month_end.all()) and dates.time.nunique() == 1:
        return (12 * dates.year + dates.month).to_numpy(dtype=float)
    return (dates.tz_localize(None) - pd.Timestamp(0)).dt.total_seconds().to_numpy()


def previous_rows(units: Array, clock: Array, step: float) -> Array:
    """Return the row of the same unit that is one step earlier, or -1."""
    ordered, previous = np.lexsort((clock, units)), np.full(len(units), -1)
    follows = (np.diff(units[ordered]) == 0) & np.isclose(np.diff(clock[ordered]), step, 1e-6, 0)
    previous[ordered[1:][follows]] = ordered[:-1][follows]
    return previous


def with_lag(sample: Sample, groups: Any, time: Any) -> tuple[Sample, float]:
    """Drop the rows that have no lag, and return the sample and the length of a period.

    The lag joins the sample's frame, and ``time`` counts periods, with a jump at every gap.
    """
    units, name = sample.factors[0].codes, lag_name(sample.endog_name)
    if time is None:
        # Counted before any row was dropped, so that a dropped row leaves a gap.
        keys = read_groups(sample.frame, groups)[0].columns
        clock = keys[0].groupby(keys, observed=True).cumcount().to_numpy(float)[sample.positions]
    else:
        clock = read_clock(read_column(sample.frame, time, "time").iloc[sample.positions])
    ordered = np.lexsort((clock, units))
    same = np.diff(units[ordered]) == 0
    steps = np.diff(clock[ordered])[same]
    if (steps == 0).any():
        repeated = sample.factors[0].labels[np.unique(units[ordered][1:][same][steps == 0])]
        raise OrthoError(
            f"time repeats within units, such as {listed(repeated[:3])}, so the lag is not "
            "defined. Give each unit one row for each period."
        )
    if not len(steps):
        raise OrthoError("No unit has two rows, so no row has a lagged outcome. Check the id.")
    step = 1.0 if time is None else float(steps.min())
    previous = previous_rows(units, clock, step)
    initial = previous < 0
    if initial.all():
        raise OrthoError("No two rows of a unit are consecutive, so no row has a lagged outcome.")

    lag, periods = np.full(len(sample.frame), np.nan), np.empty(len(sample))
    lag[sample.positions[~initial]] = sample.endog[previous[~initial]]
    periods[ordered] = np.arange(len(sample))
    notes = []
    if gaps := int(initial.sum()) - len(sample.factors[0].labels):
        notes.append(f"There are {gaps:,} gaps in time; the row after each is an initial period.")
    if step != 1 and read_column(sample.frame, time, "time").dtype.kind in "iuf":
        notes.append(f"One period is a step of {step:g} in time, the least within any unit.")
    frame = sample.frame.assign(**{name: lag})
    marked = replace(sample, frame=frame, time=periods, notes=[*sample.notes, *notes])
    return marked.without(initial, INITIAL), step
