"""The outcome's lags: reading them, the sample that they leave, and regressors that repeat one."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, run_starts
from orthofe.columns.frame import (
    as_numbers,
    as_plain,
    column_names,
    is_missing,
    plain_numbers,
    read_column,
    read_subset,
)
from orthofe.columns.ids import read_groups
from orthofe.columns.time import in_order
from orthofe.errors import OrthoError, check_count, listed
from orthofe.formula.design import Design, plain_design
from orthofe.formula.factor import as_column, undeclared
from orthofe.sample.build import Request
from orthofe.sample.calendar import Calendar, read_calendar, rows_back
from orthofe.sample.events import without_always_treated
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.sample.shifts import NO_TIME, past_outcomes

_LAG_ROWS = 20_000

INITIAL = "initial period, which only supplies the lag"


def lag_name(outcome: str, back: int = 1) -> str:
    """Return the name of an outcome's lag."""
    return f"{outcome}.L{back}"


def lag_names(outcome: str, count: int) -> list[str]:
    """Return the names of an outcome's first lags."""
    return [lag_name(outcome, back + 1) for back in range(count)]


def lags_among(sample: Sample) -> list[str]:
    """Return the names of the outcome's lags that a model has added to the sample's terms."""
    names = lag_names(sample.endog_name, len(sample.terms))
    return [name for name in names if name in sample.terms and name in sample.frame]


def read_lags(request: Request, lags: Any) -> tuple[Request, int]:
    """Count the lags that ``lags=`` and terms such as lag(y) ask for, and take those terms out.

    Beside other terms that read past outcomes they stay, so that all share their variables.
    """
    count = given = 0 if lags is None else check_count("lags", lags, 0)
    if not isinstance(design := request.regressors, Design):
        return request, count
    plain = design.lags_of(request.outcome)
    while count + 1 in plain.values():
        count += 1
    if codes := [code for code, back in plain.items() if back <= count]:
        if not (lags or request.clocks):
            raise OrthoError(NO_TIME)
        design = Design.read(" - ".join([design.right, *codes]), request.frame, request.namespace)
        shifts = design.shifts | request.outcome.shifts
        others = past_outcomes(request.outcome.variables, design.variables, shifts)
        if others and request.feedback and not given:
            return request, 0
    own = lag_names(request.outcome_name, min(count, len(request.frame)))
    if twice := [name for name in own if name in design.variables]:
        raise OrthoError(
            f"lags={count} adds {listed(twice)} itself, so take it out of the formula."
        )
    return replace(request, regressors=design), count


def previous_rows(units: Array, clock: Array, step: float = 1.0) -> Array:
    """Return the row of the same unit that is one step earlier, or -1."""
    return rows_back(units, clock / step, 1)


def spells_of(sample: Sample, rows: Any = slice(None)) -> Array:
    """Number the runs of consecutive rows, by unit and time, among some of the sample's rows."""
    assert sample.time is not None
    units, periods = sample.unit.codes[rows], sample.time[rows]
    ordered, spells = in_order(units, periods), np.empty(len(units), dtype=np.intp)
    spells[ordered] = np.cumsum(run_starts(units[ordered], periods[ordered])) - 1
    return spells


def with_calendar(sample: Sample, request: Request) -> Sample:
    """Return the sample with a calendar, and with ``time`` as the count of each row's period."""
    frame, calendar = sample.frame, sample.calendar
    if calendar is None:
        rows = np.zeros(len(frame), dtype=bool)
        rows[sample.positions] = True
        factors = read_groups(frame, request.arguments.groups)
        # A panel's dummies may be for something coarser than its time.
        coarse = request.arguments.time is None and len(factors) == 1
        calendar = read_calendar(frame, factors, [*request.clocks, *[None] * coarse], rows)
        notes, warnings = sample.notes + calendar.notes, sample.warnings + calendar.warnings
        sample = replace(sample, notes=notes, warnings=warnings)
    if (unplaced := calendar.units[sample.positions] < 0).any():
        sample = sample.without(unplaced, "missing values")
    columns = {name: sample.column(name, name) for name in request.outcome.variables}
    design, time = request.outcome.fit(columns, False), calendar.periods[sample.positions]
    return replace(sample, calendar=calendar, time=time, outcome_design=design)


def with_lags(sample: Sample, request: Request, count: int) -> Sample:
    """Drop the rows that lack one of the first lags. Rows outside ``subset`` still supply theirs.

    The lags join the sample's frame, and ``time`` counts periods.
    """
    sample = with_calendar(sample, request)
    frame, calendar, positions = sample.frame, sample.calendar, sample.positions
    assert calendar is not None
    if count >= (longest := np.bincount(calendar.units[calendar.units >= 0]).max()):
        raise OrthoError(f"No row has {count:,} lags: the longest unit has {longest:,} rows.")
    outside = ~read_subset(frame, request.arguments.subset)
    supplies = np.any([outside, *(is_missing(frame[name]) for name in calendar.shifts)], axis=0)
    supplies[positions] = False
    sources = _earlier_rows(calendar, count)[positions]
    outcomes = np.full(len(frame) + 1, np.nan)
    outcomes[positions] = sample.endog
    if len(others := np.unique(sources[(sources >= 0) & supplies[sources]])):
        columns = {v: read_column(frame, v, v).iloc[others] for v in request.outcome.variables}
        outcomes[others] = _as_outcomes(sample, columns)
    lags = np.full((len(frame), count), np.nan)
    lags[positions] = outcomes[sources]
    initial = np.isnan(lags[positions]).any(axis=1)
    if initial.all():
        rows = "two rows" if count == 1 else f"{count + 1} rows"
        raise OrthoError(
            f"No {rows} of a unit are consecutive in time, so no row has a lagged outcome."
        )

    notes, warnings = [*sample.notes], [*sample.warnings]
    if supplied := int(outside[sources[~initial]].any(axis=1).sum()):
        notes.append(f"Lags taken from rows outside subset: {supplied:,}.")
    ordered = in_order(sample.unit.codes, calendar.periods[positions])
    breaks = np.isnan(lags[positions, 0])
    if gaps := int((breaks[ordered[1:]] & (np.diff(sample.unit.codes[ordered]) == 0)).sum()):
        number = "is 1 gap" if gaps == 1 else f"are {gaps:,} gaps"
        after = (
            "row after a gap is an initial period" if count == 1 else "lags start anew after one"
        )
        notes.append(f"There {number} in time; the {after}.")
    if gaps > (~breaks).sum():
        warnings.append(
            f"Most steps in time are gaps ({gaps:,}), so most rows have no lag. If the waves are "
            "consecutive but unevenly spaced, pass their numbers as time."
        )
    frame = frame.assign(**dict(zip(lag_names(sample.endog_name, count), lags.T)))
    marked = replace(sample, frame=frame, notes=notes, warnings=warnings)
    return without_always_treated(marked.without(initial, INITIAL) if initial.any() else marked)


def _earlier_rows(calendar: Calendar, count: int) -> Array:
    """Return each row's (rows, count) predecessors, with -1 from the first gap on."""
    previous = np.r_[calendar.back(1), -1]
    rows = [previous[:-1]]
    for _ in range(count - 1):
        rows.append(previous[rows[-1]])
    return np.column_stack(rows)


def lagged_outcomes(sample: Sample, count: int) -> Array:
    """Return the (rows, count) lags: the frame's where a run starts, then the run's outcomes."""
    assert sample.time is not None
    previous = previous_rows(sample.unit.codes, sample.time)
    lags, later = np.empty((len(sample), count), order="F"), sample.endog
    for lag, name in zip(lags.T, lag_names(sample.endog_name, count)):
        recorded = sample.frame[name].to_numpy()[sample.positions]
        lag[:] = later = np.where(previous < 0, recorded, later[previous])
    return lags


def lags_in(rows: NewRows, count: int, clock: str | None = None) -> Array:
    """Return the (rows, count) lags in new rows: their own columns, or their earlier outcomes.

    ``clock`` names the time column for a sample that was saved without a calendar.
    """
    sample, names = rows.sample, lag_names(rows.sample.endog_name, count)
    if isinstance(rows, SampleRows):
        return lagged_outcomes(sample, count)
    if set(names) <= set(available := column_names(rows.frame)):
        return np.column_stack([as_numbers(rows.column(name), name) for name in names])
    if rows.are_fitted:
        return sample.frame[names].to_numpy()
    rows = _timed(rows, clock)
    variables, timed = _outcome_design(sample).variables, rows.sample.calendar
    if timed is None or not {timed.clock, *timed.originals(variables)} <= set(available):
        raise OrthoError(
            f"To predict, the new data need the column{'s' * (count > 1)} {listed(names)}, or the "
            "outcome and the time column that the model was given by name."
        )
    outcomes = _as_outcomes(sample, {name: rows.column(name) for name in variables})
    return np.r_[outcomes, np.nan][_earlier_rows(rows.calendar, count)]


def _timed(rows: NewRows, clock: str | None) -> NewRows:
    sample = rows.sample
    if sample.calendar is not None or clock is None or not sample.unit.keys:
        return rows
    fitted = np.isin(np.arange(len(sample.frame)), sample.positions)
    factors = read_groups(sample.frame, sample.unit.name)
    calendar = read_calendar(sample.frame, factors, [clock], fitted)
    return NewRows(replace(sample, calendar=calendar), rows.frame, rows.beside)


def _outcome_design(sample: Sample) -> Design:
    return sample.outcome_design or plain_design([sample.endog_name])


def _as_outcomes(sample: Sample, columns: Mapping[str, pd.Series]) -> Array:
    """Return the outcome in other rows, coded as the sample's is, or NaN.

    A label that the sample never takes, such as a code for a refusal, counts as missing.
    """
    design, size = _outcome_design(sample), len(sample)
    known = ~np.any([is_missing(columns[name]) for name in design.required], axis=0)
    known = np.broadcast_to(known, len(next(iter(columns.values()))))
    both = {name: _joined(sample.column(name, name), new[known]) for name, new in columns.items()}
    values = as_column(undeclared(design.evaluate(both, size + int(known.sum()))))
    if np.isin(sample.endog, (0, 1)).all() or (numbers := plain_numbers(values)) is None:
        codes = pd.factorize(values)[0]
        coding = np.full(codes.max() + 2, np.nan)
        coding[codes[:size]] = sample.endog
        coded = coding[codes]
    else:
        coded = numbers.to_numpy(dtype=float)
    if not np.allclose(coded[:size], sample.endog, 1e-12, 0):
        raise OrthoError(
            f"{sample.endog_name!r} depends on which rows subset keeps, so its lag is not defined. "
            "Make it a column of the data."
        )
    outcomes = np.full(len(known), np.nan)
    outcomes[known] = coded[size:]
    return np.where(np.isfinite(outcomes), outcomes, np.nan)


def _joined(own: pd.Series, new: pd.Series) -> pd.Series:
    if own.dtype != new.dtype:
        own, new = (as_plain(column.astype(object)) for column in (own, new))
        if own.dtype.kind in "biuf" and new.dtype.kind in "biuf":
            own, new = own.astype(float), new.astype(float)
    return pd.concat([own, new], ignore_index=True) if len(new) else own


def lag_warnings(sample: Sample, allowed: Collection[str] = ()) -> list[str]:
    """Return a warning if some other regressor repeats the unit's previous outcome."""
    if not (names := [name for name in _lagged_outcomes(sample) if name not in allowed]):
        return []
    return [
        f"{listed(names)} looks like the lagged outcome. The static model does not hold with one, "
        "and no order removes that bias. Drop it, and write lag(y) or pass lags=1, with time, in "
        "OrthoOLS, OrthoLogit or OrthoProbit; OrthoPoisson takes log1p(lag(y))."
    ]


def _lagged_outcomes(sample: Sample) -> list[str]:
    if not sample.factors or (sample.calendar and sample.calendar.past_outcomes):
        return []
    units = sample.unit.codes
    rows = np.flatnonzero(units <= units.max() * _LAG_ROWS // len(units))
    units, endog = units[rows], sample.endog[rows]
    outcomes = np.sort(endog)

    def among_outcomes(values: Array) -> float:
        nearest = outcomes.take(outcomes.searchsorted(values), mode="clip")
        return np.count_nonzero(nearest == values) / len(values)

    # A factor's dummies look like binary outcomes, and there may be hundreds.
    dummies = {name for names in sample.terms.values() if len(names) > 1 for name in names}
    suspects = {
        name: column[rows]
        for name, column in zip(sample.names, sample.exog.T)
        if name not in dummies
        if among_outcomes(values := column[rows[:200]]) > 0.4
        or among_outcomes(np.expm1(np.minimum(values, 30)).round(6)) > 0.9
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
            if len(pd.unique(units * (codes.max() + 1) + codes)) == len(rows):
                orderings.append(codes)
    return orderings
