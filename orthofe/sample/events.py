"""The terms of an event study: what their columns stand for, and which rows they cannot use."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, is_nested
from orthofe.errors import OrthoError, listed
from orthofe.formula.cohorts import Cohorts
from orthofe.formula.design import Design
from orthofe.formula.dummies import Dummies
from orthofe.sample.clock import dummy_terms, is_time
from orthofe.sample.sample import Sample

ALWAYS_TREATED = "treated throughout"
NO_CONTROL = "no untreated row in the period"


@dataclass(frozen=True)
class EventTerm:
    """An i() or sunab() term.

    Attributes
    ----------
    name : str
        Its key in the design's terms.
    axis : str
        The first variable of i(), or "event" for sunab().
    times : dict
        Each column's level, or its event time, which is 0 in the first treated period.
    references : list
        The levels, or the event times, that have no column.
    cohort, period, event
        For sunab(), their values in the sample's rows; ``event`` is NaN where never treated.
    switched : list of str
        For sunab(), its columns and those of its interactions, all zero without treatment.
    """

    name: str
    axis: str
    times: dict[str, Any]
    references: list[Any]
    cohort: pd.Series | None = None
    period: pd.Series | None = None
    event: Array | None = None
    switched: list[str] = field(default_factory=list)


def event_terms(design: Design | None) -> list[EventTerm]:
    """Return the sunab() terms that stand alone, and the i() terms with one partner at most."""
    if design is None or not design.dummies:
        return []
    found, factors = [], design.factors
    for name, (first, *others) in factors.items():
        if not isinstance(first, Dummies) or len(others) > (not isinstance(first, Cohorts)):
            continue
        levels = {column: first.shown[j] for column, j in design.numbers(name, first).items()}
        if not isinstance(first, Cohorts):
            if not any(isinstance(other, Cohorts) for other in others):
                found.append(EventTerm(name, first.label, levels, first.references))
            continue
        times = {column: event for column, (_, event) in levels.items()}
        switched = [c for term, own in design.terms.items() if first in factors[term] for c in own]
        rows = first.cohort, first.period, first.event
        found.append(EventTerm(name, "event", times, first.references, *rows, switched))
    return found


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


def _all_treated(groupings: list[Array], treated: Array) -> Array:
    """Flag the rows of any group that has no untreated row."""
    rows = np.zeros(len(treated), dtype=bool)
    for codes in groupings:
        rows |= (np.bincount(codes, ~treated) == 0)[codes]
    return rows
