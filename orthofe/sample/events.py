"""The terms of an event study: what their columns stand for, and which rows they cannot use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, is_nested
from orthofe.columns.frame import is_missing, plain_numbers
from orthofe.errors import OrthoError, listed
from orthofe.formula.cohorts import Cohorts
from orthofe.formula.design import Design
from orthofe.formula.dummies import Dummies
from orthofe.formula.factor import Factor
from orthofe.formula.syntax import first_argument, name_of, parse_code
from orthofe.sample.clock import dummy_terms, is_time, names_time
from orthofe.sample.sample import Sample
from orthofe.sample.timeline import level_number

ALWAYS_TREATED = "treated throughout"
NO_CONTROL = "no untreated row in the period"


@dataclass(frozen=True)
class EventTerm:
    """An i() or sunab() term, with the terms that moderate it.

    Attributes
    ----------
    name : str
        Its key in the design's terms; for sunab(), the call.
    axis : str
        The first variable of i(), or "event time" for sunab().
    times : dict
        Each column's level, or its event time, which is 0 in the first treated period.
    references : list
        The levels, or the event times, that have no column.
    switched : list of str
        Its columns and those of its interactions, all zero without treatment.
    levels, ordered
        For i(), all its levels, and whether their variable declares that order.
    arms : dict
        For i(), what each column's dummy is multiplied by, such as ``arm::b``.
    primary : bool
        False for the dummies of periods, a term that moderates another, and i() beside sunab().
    cohort, period, event, in_cell
        For sunab(), their values in the sample's rows, as `Cohorts` has them.
    """

    name: str
    axis: str
    times: dict[str, Any]
    references: list[Any]
    switched: list[str]
    levels: Sequence[Any] = ()
    ordered: bool = False
    arms: dict[str, str] = field(default_factory=dict)
    primary: bool = True
    cohort: pd.Series | None = None
    period: pd.Series | None = None
    event: Array | None = None
    in_cell: Array | None = None


def event_terms(design: Design | None) -> list[EventTerm]:
    """Return one term for each treatment of sunab(), and for each other term with an i()."""
    if design is None or not design.dummies:
        return []
    calls: dict[tuple[str, str], list[Cohorts]] = {}
    for one in design.dummies:
        if isinstance(one, Cohorts):
            calls.setdefault(one.variables, []).append(one)
    found = [_of_cohorts(design, own) for own in calls.values()]
    staggered = bool(found)
    clocks = {
        name: next(one for one in own if isinstance(one, Dummies))
        for name, own in design.factors.items()
        if any(isinstance(one, Dummies) for one in own)
        and not any(isinstance(one, Cohorts) for one in own)
    }
    parts = {name: set(map(_identity, design.factors[name])) for name in clocks}
    # Alone, i(year) holds the periods' effects, which its interactions do not moderate.
    alone = {n for n, clock in clocks.items() if len(parts[n]) == 1 and not _is_relative(clock)}
    for name, clock in clocks.items():
        calendar = name in alone and names_time(clock.label, pd.Index(clock.levels))
        above = [other for other in clocks if parts[other] > parts[name] and not calendar]
        moderates = any(parts[other] < parts[name] for other in clocks.keys() - alone)
        numbers = design.numbers(name, clock)
        found.append(
            EventTerm(
                name,
                clock.label,
                {column: clock.shown[j] for column, j in numbers.items()},
                clock.references,
                [column for term in (name, *above) for column in design.terms[term]],
                clock.levels or (),
                clock.ordered,
                {column: without_part(column, clock.labels[j]) for column, j in numbers.items()},
                not (calendar or staggered or moderates),
            )
        )
    return found


def _of_cohorts(design: Design, calls: list[Cohorts]) -> EventTerm:
    """Join the calls of sunab() on one cohort and period, and any dummy of the same treatment."""
    first, factors = calls[0], design.factors
    times = {
        column: cells.shown[j][1]
        for cells in calls
        for name in factors
        if cells in factors[name]
        for column, j in design.numbers(name, cells).items()
    }
    treated = first.event >= 0
    twins = {
        name
        for name, column in design.columns.items()
        if column.dtype.kind in "iuf" and np.array_equal(column.to_numpy(), treated)
    }
    spelt = (name for name, own in factors.items() if twins.intersection(map(_identity, own)))
    switched = list(dict.fromkeys([*times, *(c for name in spelt for c in design.terms[name])]))
    rows: dict[str, Any] = {name: getattr(first, name) for name in ("cohort", "period", "event")}
    rows["in_cell"] = np.any([cells.in_cell for cells in calls], axis=0)
    return EventTerm(first.code, "event time", times, first.references, switched, **rows)


def _identity(factor: Factor) -> str:
    """Name a factor so that the second variable of i() is the same as that variable alone."""
    return factor.code.removeprefix("i(var=").removesuffix(")")


def _is_relative(clock: Dummies) -> bool:
    return any(level_number(level) < 0 for level in clock.levels or ())


def without_part(column: str, part: str) -> str:
    """Return the name of an interaction's column without one factor's part of it."""
    return f":{column}:".replace(f":{part}:", ":", 1).strip(":")


def cohort_columns(design: Design | None) -> list[str]:
    """Name the columns that sunab() reads as cohorts, in which missing means never treated."""
    sources = (one for one in (design.sources.values() if design else ()) if "_sunab" in one)
    cohorts = (first_argument(parse_code(source), "_sunab") for source in sources)
    return [name for node in cohorts if node and (name := name_of(node))]


def never_treated_warnings(design: Design | None, required: Mapping[str, pd.Series]) -> list[str]:
    """Return a warning if another term needs the cohort, and so drops the never treated."""
    return [
        f"Dropped the never treated, whose {name!r} is missing, since a term besides sunab() reads "
        "it. To keep them as controls, give them a cohort after the last period."
        for name in cohort_columns(design)
        if name in required and is_missing(required[name]).any()
    ]


def without_always_treated(sample: Sample) -> Sample:
    """Drop the units, and the periods with an effect, in which sunab() treats every row.

    Nothing tells their effects from the treatment's, which would be measured against another
    cohort's.
    """
    dropped, warnings = dict(sample.dropped), list(sample.warnings)
    keep = np.ones(len(sample), dtype=bool)
    for cells in sample.design.dummies if sample.design else ():
        if not isinstance(cells, Cohorts):
            continue
        always, alone, cautions = _without_comparison(sample, cells)
        warnings += [message for message in cautions if message not in warnings]
        for reason, rows in ((ALWAYS_TREATED, always), (NO_CONTROL, alone)):
            if count := int((keep & rows).sum()):
                dropped[reason], keep = dropped.get(reason, 0) + count, keep & ~rows
    sample = replace(sample, dropped=dropped, warnings=warnings)
    return sample if keep.all() else sample.take(np.flatnonzero(keep)).evaluated()


def _without_comparison(sample: Sample, cells: Cohorts) -> tuple[Array, Array, list[str]]:
    """Flag the rows with no untreated one in their unit, and in their period; and give warnings."""
    treated, periods = cells.event >= 0, pd.factorize(cells.period)[0]
    cohorts = np.where(np.isnan(cells.event), 0, 1 + pd.factorize(cells.cohort)[0])
    sets = [ids.codes for ids in (*sample.factors, *dummy_terms(sample.design).values())]
    _check_calendar(cells, periods, sets)
    units = [codes for codes in sets if is_nested(codes, cohorts)]
    always = _all_treated([cohorts, *units], treated)
    alone = _all_treated([codes for codes in sets if is_nested(codes, periods)], treated) & ~always
    if (always | alone)[treated].all():
        raise OrthoError(
            f"In {cells.code}, no treated row has an untreated one both in its unit and in its "
            "period, so nothing shows the treatment's effect. The cohort must be a unit's first "
            "treated period, and some units must be treated later or never."
        )
    warnings = []
    for name, column in sample.design.columns.items() if sample.design else ():
        if any(levels for _, levels in sample.design.categories(name)) and column.nunique() == 2:  # type: ignore[union-attr]
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            if is_nested(codes, treated):
                warnings.append(
                    f"{name!r} repeats the treatment of {cells.code} as a category, so effects "
                    "and event studies hold its terms still. Store it as the numbers 0 and 1."
                )
    if alone.any():
        warnings.append(
            f"Dropped {alone.sum():,} rows in which no untreated row is left to compare with, in "
            f"the periods {listed(sorted(cells.period[alone].unique()), 5)}."
        )
    if not units and (names := [ids.name for ids in sample.factors if not is_time(sample, ids)]):
        warnings.append(
            f"In {cells.code}, the cohort varies within {listed(names)}, so no effect absorbs the "
            "cohorts' differences. Give all of a unit's rows its first treated period."
        )
    return always, alone, warnings


def _check_calendar(cells: Cohorts, periods: Array, sets: list[Array]) -> None:
    """Raise if the period counts from the cohort, so that their sum is the calendar."""
    timed = np.flatnonzero(np.isfinite(cells.event))
    cohort, period = (plain_numbers(column.iloc[timed]) for column in (cells.cohort, cells.period))
    if cohort is None or period is None:
        return
    total = (cohort + period).to_numpy()
    starts = period.groupby(cohort).min()
    shifted = len(starts) > 1 and starts.min() < 0 and np.ptp(starts.to_numpy() + starts.index) == 0
    if shifted or any(
        is_nested(codes[timed], total) and not is_nested(codes, periods) and np.ptp(total) > 0
        for codes in sets
    ):
        raise OrthoError(
            f"In {cells.code}, the period is not the calendar: it counts from each unit's cohort. "
            f"{cells.relative_remedy}"
        )


def _all_treated(groupings: list[Array], treated: Array) -> Array:
    """Flag the rows of any group that has no untreated row."""
    rows = np.zeros(len(treated), dtype=bool)
    for codes in groupings:
        rows |= (np.bincount(codes, ~treated) == 0)[codes]
    return rows
