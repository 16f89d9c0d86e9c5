"""The lagged outcome: which row precedes which, the sample left, and regressors that repeat it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from orthofe.arrays import Array, net_within
from orthofe.columns.frame import is_missing, read_column, read_subset
from orthofe.columns.ids import IdColumns, Ids, read_groups
from orthofe.columns.time import hides_gaps, is_ordered, read_time, succession
from orthofe.errors import OrthoError, listed
from orthofe.sample.build import Request
from orthofe.sample.events import without_always_treated
from orthofe.sample.sample import Sample

_LAG_ROWS = 20_000

INITIAL = "initial period, which only supplies the lag"


def lag_name(outcome: str) -> str:
    """Return the name of an outcome's lag."""
    return f"{outcome}.L1"


def previous_rows(units: Array, clock: Array, step: float) -> Array:
    """Return the row of the same unit that is one step earlier, or -1."""
    ordered, previous = np.lexsort((clock, units)), np.full(len(units), -1)
    follows = (np.diff(units[ordered]) == 0) & np.isclose(np.diff(clock[ordered]), step, 1e-6, 0)
    previous[ordered[1:][follows]] = ordered[:-1][follows]
    return previous


def within_spells(sample: Sample, rows: Array) -> Array:
    """Return the masked rows' regressors less their means in each run of consecutive rows."""
    assert sample.time is not None
    units, periods, exog = sample.factors[0].codes[rows], sample.time[rows], sample.exog[rows]
    ordered, spells = np.lexsort((periods, units)), np.empty(len(units), dtype=np.intp)
    spells[ordered] = np.cumsum(previous_rows(units, periods, 1.0)[ordered] < 0) - 1
    return net_within(spells, exog)


def with_lag(sample: Sample, request: Request) -> Sample:
    """Drop the rows that have no lag. Rows outside ``subset`` still supply theirs.

    The lag joins the sample's frame, and ``time`` counts periods, with a jump at every gap.
    """
    frame, arguments, ids = sample.frame, request.arguments, sample.factors[0]
    units = ids.locate(read_groups(frame, arguments.groups)[0].columns)
    units[sample.positions] = ids.codes
    if arguments.time is None:
        times = pd.Series(units).groupby(units).cumcount()
    else:
        times = read_column(frame, arguments.time, "time")
    rows = _timed_rows(units, times, sample.positions, ids.labels)
    if len(rows) == len(ids.labels):
        raise OrthoError("No unit has two rows, so no row has a lagged outcome. Check the id.")
    found = succession(times.iloc[rows], units[rows])
    previous = np.full(len(frame), -1)
    previous[rows] = np.where(found.previous < 0, -1, rows[found.previous])
    previous = previous[sample.positions]

    outside = ~read_subset(frame, arguments.subset)
    outcomes = _outcomes(sample, request, previous[(previous >= 0) & outside[previous]])
    lag = np.full(len(frame), np.nan)
    lag[sample.positions] = np.where(previous < 0, np.nan, outcomes[previous])
    initial = np.isnan(lag[sample.positions])
    if initial.all():
        raise OrthoError(
            "No two rows of a unit are consecutive in time, so no row has a lagged outcome."
        )

    ordered = np.lexsort((read_time(times.iloc[sample.positions]), ids.codes))
    continues = previous[ordered] == np.r_[-2, sample.positions[ordered[:-1]]]
    periods = np.empty(len(sample))
    periods[ordered] = np.cumsum(2 - continues)

    notes, warnings = [*sample.notes], [*sample.warnings]
    if found.period:
        notes.append(f"One period of time is {found.period}, the least step within any unit.")
    if supplied := int((~initial & outside[previous]).sum()):
        notes.append(f"Lags taken from rows outside subset: {supplied:,}.")
    gaps = int((initial[ordered[1:]] & (np.diff(ids.codes[ordered]) == 0)).sum())
    if gaps:
        count = "is 1 gap" if gaps == 1 else f"are {gaps:,} gaps"
        notes.append(f"There {count} in time; the row after a gap is an initial period.")
    if gaps > (~initial).sum():
        warnings.append(
            f"Most steps in time are gaps ({gaps:,}), so most rows have no lag. If the waves are "
            "consecutive but unevenly spaced, pass their numbers as time."
        )
    if hides_gaps(times):
        warnings.append(
            "time is an ordered categorical, so neighbouring categories count as consecutive, but "
            "their labels skip periods. To treat those as gaps, pass time.cat.as_unordered()."
        )
    frame = frame.assign(**{lag_name(sample.endog_name): lag})
    marked = replace(sample, frame=frame, time=periods, notes=notes, warnings=warnings)
    return without_always_treated(marked.without(initial, INITIAL))


def previous_in_new_rows(sample: Sample, time: str, frame: pd.DataFrame) -> Array:
    """Return the row of ``frame`` that precedes each, or -1, with time read as in the fit."""
    ids = sample.factors[0]
    fitted, new = (read_column(data, time, "time") for data in (sample.frame, frame))
    if is_ordered(fitted):
        new = new.astype(object).where(new.isin(fitted.cat.categories)).astype(fitted.dtype)
    elif fitted.dtype != new.dtype:
        fitted, new = fitted.astype(object), new.astype(object)
    own_units = ids.locate(_id_columns(ids, sample.frame).columns)
    own = _timed_rows(own_units, fitted, sample.positions, ids.labels)

    columns, units = _id_columns(ids, frame), np.full(len(frame), -1)
    known = ~np.any([is_missing(column) for column in (new, *columns.columns)], axis=0)
    new_ids = columns.encode(known)
    units[known] = new_ids.codes
    rows = _timed_rows(units, new, np.flatnonzero(known), new_ids.labels)

    times = pd.concat([new.iloc[rows], fitted.iloc[own]]) if len(rows) else fitted.iloc[own]
    both = np.r_[units[rows] + len(ids.labels), own_units[own]]
    found = succession(times, both, np.arange(len(both)) >= len(rows)).previous[: len(rows)]
    previous = np.full(len(frame), -1)
    previous[rows] = np.where(found < 0, -1, rows[found])
    return previous


def _id_columns(ids: Ids, frame: pd.DataFrame) -> IdColumns:
    if not ids.keys:
        raise OrthoError("To build the lag in new data, give the model its id column by name.")
    return IdColumns(ids.name, [read_column(frame, key, "groups") for key in ids.keys], ids.keys)


def _timed_rows(units: Array, times: pd.Series, needed: Array, labels: pd.Index) -> Array:
    """Return the ``needed`` rows, and the others that have a unit and a period to themselves."""
    cells = pd.DataFrame({"unit": units, "time": pd.factorize(times)[0]})
    usable = (units >= 0) & ~is_missing(times)
    if (shared := cells.duplicated(keep=False).to_numpy()).any():
        repeated = np.unique(units[needed][cells.iloc[needed].duplicated().to_numpy()])
        if len(repeated):
            raise OrthoError(
                f"time repeats within units, such as {listed(labels[repeated[:3]])}, so the lag "
                "is not defined. Give each unit one row for each period."
            )
        usable &= ~shared
        usable[needed] = True
    return np.flatnonzero(usable)


def _outcomes(sample: Sample, request: Request, others: Array) -> Array:
    """Return the outcome by row of the frame, in the sample and in ``others``, or NaN.

    A value that the sample never takes, such as a code for a refusal, counts as missing.
    """
    outcomes, design = np.full(len(sample.frame), np.nan), request.outcome
    outcomes[sample.positions] = sample.endog
    if not len(others):
        return outcomes
    columns = {name: read_column(sample.frame, name, "the formula") for name in design.variables}
    for name in design.required:
        others = others[~is_missing(columns[name].iloc[others])]
    rows = np.r_[sample.positions, others]
    columns = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
    codes = pd.factorize(design.evaluate(columns, len(rows)))[0]
    coding = np.full(codes.max() + 2, np.nan)
    coding[codes[: len(sample)]] = sample.endog
    if not np.array_equal(coding[codes[: len(sample)]], sample.endog):
        raise OrthoError(
            f"{sample.endog_name!r} depends on which rows subset keeps, so its lag is not defined. "
            "Make it a column of the data."
        )
    outcomes[others] = coding[codes[len(sample) :]]
    return outcomes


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
    # A factor's dummies look like binary outcomes, and there may be hundreds.
    dummies = {name for names in sample.terms.values() if len(names) > 1 for name in names}
    suspects = {
        name: values
        for name, column in zip(sample.names, sample.exog.T)
        if name not in dummies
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
