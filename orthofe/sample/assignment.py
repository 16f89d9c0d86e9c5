"""The level at which a treatment is assigned, such as the state, among the model's ids."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from orthofe.arrays import Array, is_nested, one_for_each
from orthofe.columns.frame import plain_numbers
from orthofe.columns.ids import Ids
from orthofe.formula.cohorts import Cohorts
from orthofe.sample.clock import dummy_terms, is_time, parts_of
from orthofe.sample.events import EventTerm, event_terms
from orthofe.sample.sample import Sample

# Fewer levels than this are read as a grouping of units, such as a region, and not as units.
FEWEST_UNITS = 10
_PROBE_ROWS = 2_000


def crossing(first: Array, second: Array) -> Array:
    """Code the combinations of two sets of codes."""
    return pd.factorize(first * (int(second.max()) + 1) + second)[0]


def _modelled(sample: Sample) -> list[Ids]:
    """Return the factors, their parts, and the ids that are spelt as dummies."""
    spelt = [*dummy_terms(sample.design).values(), *dummy_terms(sample.control_design).values()]
    parts = [part for ids in sample.factors for part in parts_of(ids)]
    return list({ids.name: ids for ids in [*spelt, *parts, *sample.factors]}.values())


def timeless_sets(sample: Sample) -> list[Ids]:
    """Return the ids with effects that do not read time."""
    return [ids for ids in _modelled(sample) if not is_time(sample, ids)]


def period_codes(sample: Sample) -> Array | None:
    """Code the rows' periods, by all that the model says of time."""
    plain = (ids for ids in _modelled(sample) if not isinstance(ids.labels, pd.MultiIndex))
    sets = [ids.codes for ids in plain if is_time(sample, ids)]
    given = [term.period for term in event_terms(sample.design) if term.period is not None]
    sets += [pd.factorize(column)[0] for column in given]
    if not sets and sample.time is not None:
        sets = [pd.factorize(sample.time)[0]]
    codes = sets[0] if sets else None
    for more in sets[1:]:
        codes = crossing(codes, more)  # type: ignore[arg-type]
    return codes


class Cells:
    """The combinations of an id and the period."""

    def __init__(self, ids: Ids, periods: Array) -> None:
        self.ids, self.periods, self.codes = ids, periods, crossing(ids.codes, periods)
        self.examples = one_for_each(self.codes, np.arange(len(periods)))
        self._example = self.examples[self.codes]

    def determine(self, values: Array) -> bool:
        """Say whether the rows of each cell share one value."""
        probe = slice(None, None, len(values) // _PROBE_ROWS + 1)
        return all(
            np.array_equal(values[self._example[r]], values[r]) for r in (probe, slice(None))
        )

    def assign(self, values: Array) -> bool:
        """Say whether that is so, and neither by chance nor through the id or the period alone."""
        if not self.determine(values):
            return False
        shared = np.flatnonzero(self._example != np.arange(len(values)))
        return len(shared) > 0 and not any(
            is_nested(codes[shared], values[shared]) for codes in (self.ids.codes, self.periods)
        )


def _treatments(sample: Sample, terms: Sequence[EventTerm], ids: Ids) -> Iterator[Array]:
    """Yield what the regressors are made of, less any slopes or effects for each of the ids."""
    design, skipped = sample.design, {name for term in terms for name in term.switched}
    for name in design.variables if design else ():
        numbers = plain_numbers(design.columns[name])  # type: ignore[union-attr]
        yield pd.factorize(design.columns[name])[0] if numbers is None else numbers.to_numpy()  # type: ignore[union-attr]
    if design and ids.name in design.variables:
        own = set(design.touched(ids.name))
        many = (names for names in sample.terms.values() if len(names) >= len(ids.labels) - 1)
        skipped |= own.intersection(name for names in many for name in names)
    yield from (column for name, column in zip(sample.names, sample.exog.T) if name not in skipped)


def _evidence(sample: Sample, cells: Cells) -> int:
    """Grade what the cells assign: 3 for an event study, 2 for a dummy, 1 for a dose, else 0."""
    if any(is_nested(ids.codes, cells.codes) and is_time(sample, ids) for ids in sample.factors):
        return 0
    terms, position = event_terms(sample.design), {n: j for j, n in enumerate(sample.names)}
    for term in terms:
        if term.event is not None:
            studied = [1 * (term.event >= 0)]
        else:
            studied = [sample.exog[:, position[name]] for name in term.times if name in position]
        if any(map(cells.assign, studied)):
            return 3
    grade = 0
    for values in filter(cells.assign, _treatments(sample, terms, cells.ids)):
        if ((values == values.min()) | (values == values.max())).all():
            return 2
        grade = 1
    return grade


def are_cohorts(sample: Sample, ids: Ids) -> bool:
    """Say whether the ids only name the cohorts of a ``sunab`` term."""
    found = (one for one in getattr(sample.design, "dummies", ()) if isinstance(one, Cohorts))
    sets = (pd.factorize(one.cohort, use_na_sentinel=False)[0] for one in found)
    return any(is_nested(codes, ids.codes) and is_nested(ids.codes, codes) for codes in sets)


def assigning_set(sample: Sample, units: Ids) -> Ids:
    """Return the ids by which, with the period, a regressor is set for several rows at once.

    Failing any, the ``units``. Those also stay where they lie within rival levels, as a pair does
    within its exporter and its importer, or within a few groups.
    """
    spelt = {ids.name for ids in sample.factors for ids in (ids, *parts_of(ids))}
    sets = [
        ids
        for ids in timeless_sets(sample)
        if ids.name != units.name and len(ids.labels) >= (2 if ids.name in spelt else FEWEST_UNITS)
    ]
    if not sets or (periods := period_codes(sample)) is None:
        return units
    grades = {ids.name: _evidence(sample, Cells(ids, periods)) for ids in sets}
    if not (best := max(grades.values())):
        return units
    found = [ids for ids in sets if grades[ids.name] == best]
    if _evidence(sample, own := Cells(units, periods)) > best:
        return units
    # The name breaks a tie, so that the order of the effects does not matter.
    found.sort(key=lambda ids: (len(ids.labels), ids.name))
    wide = [i for i in found if len(i.labels) >= FEWEST_UNITS and not are_cohorts(sample, i)]
    if not wide:
        one_row_each = len(own.examples) == len(sample)
        return units if one_row_each or is_nested(units.codes, found[-1].codes) else found[-1]
    rivals = [ids for ids in wide[1:] if not is_nested(ids.codes, wide[0].codes)]
    within = rivals and all(is_nested(units.codes, ids.codes) for ids in (wide[0], *rivals))
    return units if within else wide[0]
