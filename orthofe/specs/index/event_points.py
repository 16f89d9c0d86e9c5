"""An event study's points: the average change in the index at each time, as weights of theta."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.identify.ties import index_ties
from orthofe.sample.events import EventTerm, event_terms
from orthofe.specs.base import Specification
from orthofe.specs.index.base import IndexBased
from orthofe.specs.index.linear_index import LinearIndex


@dataclass(frozen=True)
class Points:
    """The points of one term, each under its (arm, time) in ``keys``.

    Attributes
    ----------
    sums : (points, 1 + len(names)) ndarray
        Over each point's rows: their weight, then the weighted regressors that ``names`` lists.
        Parts of the data add up.
    lost : list of str
        The dropped columns for which rows were left out.
    anchored : bool
        Whether no point is identified, so that all are measured against those columns too.
    """

    term: EventTerm
    keys: list[tuple[str, Any]]
    names: list[str]
    sums: Array
    lost: list[str]
    anchored: bool


def event_points(spec: Specification) -> list[Points]:
    """Return the points of each ``i`` and ``sunab`` term."""
    if not isinstance(spec, IndexBased):
        return []
    return [_points(spec.index, term) for term in event_terms(spec.sample.design)]


def _points(index: LinearIndex, term: EventTerm) -> Points:
    sample, kept = index.sample, set(index.regressors)
    place = {name: j for j, name in enumerate(sample.names)}

    def column(name: str) -> Array:
        return sample.exog[:, place[name]]

    switched = [name for name in term.switched if name in place]
    names = [name for name in switched if name in kept]
    weights, lost, anchored = _usable(index, term, switched)
    sums = dict(
        _by_arm(term, column, names, weights)
        if term.event is None
        else _by_event(term, column, names, weights)
    )
    table = np.reshape([*sums.values()], (len(sums), 1 + len(names)))
    return Points(term, list(sums), names, table, lost, anchored)


def _usable(
    index: LinearIndex, term: EventTerm, switched: list[str]
) -> tuple[Any, list[str], bool]:
    """Return the rows' weights, zero where the change is infinite or not identified."""
    sample = index.sample
    own, dropped = np.isin(sample.names, switched), ~index.kept[: len(sample.names)]
    if not (dropped if term.primary else dropped & own).any():
        return sample.row_weights, [], False
    ties, values = (
        index_ties(sample, index.estimable, with_main_effects=False)[0],
        sample.exog[:, own],
    )
    moved = ties.moved_in(np.flatnonzero(own), values)
    involved = ties.vectors[:, np.asarray(moved.any(axis=0))].any(axis=1)
    lost, left_out = np.array(sample.names)[dropped & (own | involved)], moved.any(axis=1)
    if anchored := bool((left_out | ~values.any(axis=1)).all()):
        left_out = values[:, dropped[own]].any(axis=1)
    return sample.row_weights * ~left_out, lost.tolist() if moved.any() else [], anchored


def _by_event(
    term: EventTerm, column: Callable[[str], Array], names: list[str], weights: Array
) -> Iterator[tuple[tuple[str, Any], Array]]:
    """Sum over the rows of all cohorts at each event time."""
    assert term.event is not None
    weights = weights * term.in_cell
    for time in sorted(set(term.times.values())):
        rows = np.flatnonzero((term.event == time) & (weights > 0))
        own = weights[rows]
        totals = (own @ column(n)[rows] if term.times.get(n, time) == time else 0.0 for n in names)
        yield ("", time), np.array([own.sum(), *totals])


def _by_arm(
    term: EventTerm, column: Callable[[str], Array], names: list[str], weights: Array
) -> Iterator[tuple[tuple[str, Any], Array]]:
    """Sum over the rows of each of the term's own columns, for one unit of what it holds."""
    moderating = [(j, name) for j, name in enumerate(names, 1) if name not in term.times]
    every_row = not moderating and weights.all()
    for name, time in term.times.items():
        sums = np.array([1.0, *(name == other for other in names)])
        if not every_row:
            rows = np.flatnonzero((own := column(name)) * weights)
            sums *= weights[rows].sum()
            for j, other in moderating:
                sums[j] = weights[rows] @ (column(other)[rows] / own[rows])
        yield (term.arms[name], time), sums * sums[1:].any()
