"""When each unit takes up a treatment: each row's period, cohort and time since adoption."""

import numpy as np
import pandas as pd

from orthofe.arrays import is_nested
from orthofe.columns.frame import as_numbers, column_names, is_missing, read_column
from orthofe.columns.time import TIME_NAMES, distinct_values, read_time
from orthofe.errors import OrthoError, listed
from orthofe.formula.cohorts import on_one_clock
from orthofe.formula.design import Design
from orthofe.sample.assignment import Cells, timeless_sets
from orthofe.sample.clock import dummy_terms, is_time, parts_of
from orthofe.sample.events import EventTerm, event_terms
from orthofe.sample.sample import Sample

_OWN_COLUMN = "or pass by= a column of your own"


def sunab_term(design: Design | None) -> EventTerm:
    """Return the one ``sunab`` term, which says who is treated when."""
    if len(found := [term for term in event_terms(design) if term.event is not None]) != 1:
        raise OrthoError(
            "get_att needs the name of a 0/1 column of the model, as in get_att('D'), or else one "
            f"sunab(cohort, year) term in the formula, which has {len(found) or 'none'}."
        )
    return found[0]


def period_name(sample: Sample, clock: str | None) -> str:
    """Name the period: the column of ``time=``, or time among the effects, or one named so.

    A dynamic model keeps the name of its ``clock``, since its sample's time only orders the rows.
    """
    if clock is not None:
        return clock
    names = [name for name in column_names(sample.frame) if isinstance(name, str)]
    parts = [part for ids in sample.factors for part in parts_of(ids)]
    modelled = [*parts, *dummy_terms(sample.design).values()]
    in_model = [ids.name for ids in modelled if is_time(sample, ids) and ids.name in names]
    named = [name for name in names if name.lower() in TIME_NAMES]
    if sample.time is not None and (order := pd.factorize(sample.time)[0]).max() < len(sample) - 1:
        for name in [*in_model, *named, *names]:
            codes = pd.factorize(sample.column(name, name), use_na_sentinel=False)[0]
            if is_nested(codes, order) and is_nested(order, codes):
                return name
    if len(found := list(dict.fromkeys(in_model or named))) != 1:
        doubt = f"Any of {listed(found)} could be the period" if found else "No column is time"
        raise OrthoError(f"{doubt}. Name the period with time= in the model, {_OWN_COLUMN}.")
    return found[0]


def _adopters(sample: Sample, treatment: str, time: str) -> tuple[str, ...]:
    """Name the columns of the coarsest ids that set the treatment, or else of the finest."""
    available = set(column_names(sample.frame))
    named = {(ids.keys or (ids.name,)): ids for ids in timeless_sets(sample)}
    sets = sorted(
        (keys for keys in named if available.issuperset(keys) and keys != (time,)),
        key=lambda keys: (len(named[keys].labels), keys),
    )
    if not sets:
        raise OrthoError(
            f"Cohorts need the units' column among the effects. Name it, {_OWN_COLUMN}."
        )
    periods, status = (pd.factorize(sample.column(name, name))[0] for name in (time, treatment))
    return next((k for k in sets[:-1] if Cells(named[k], periods + 1).assign(status)), sets[-1])


def adoption(sample: Sample, treatment: str, time: str) -> pd.DataFrame:
    """Return the ``cohort`` and ``event`` time of the sample's rows, missing where not known.

    All the data's rows are read, so that one dropped from the fit does not move its unit's cohort.
    """
    frame, keys = sample.frame, _adopters(sample, treatment, time)
    period, status, *ids = (read_column(frame, name, name) for name in (time, treatment, *keys))
    known = ~np.any([is_missing(column) for column in (period, status, *ids)], axis=0)
    period, ids = period[known], [column[known] for column in ids]
    rank = pd.Series(read_time(period).astype(int), period.index)
    treated = as_numbers(status[known], treatment) == 1
    first = rank.where(treated).groupby(ids, observed=True).transform("min")
    if (lapsed := (rank >= first) & ~treated).any():
        raise OrthoError(
            f"{treatment!r} is 0 in {lapsed.sum():,} rows from the period in which their "
            f"{listed(keys)} is first treated, so there are no cohorts. Use by='period', "
            f"{_OWN_COLUMN}."
        )
    # A unit that is treated when first seen may have started at any earlier time.
    first = first[first > rank.groupby(ids, observed=True).transform("min")].astype(int)
    labels = period.groupby(rank).first()
    distinct = distinct_values(labels)[1]
    clock = on_one_clock(distinct[:0], distinct, sample.column(time, time).dropna())
    assert clock is not None
    cohort, ticks = labels.loc[first].set_axis(first.index), clock[1]
    event = pd.Series(ticks[rank[first.index]] - ticks[first], first.index, dtype=float)
    found = pd.DataFrame({"cohort": cohort, "event": event}).reindex(sample.positions)
    return found.reset_index(drop=True)
