"""The event studies of a fit's terms, as a record keeps them so that they need no data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError, listed
from orthofe.inference.leverage import FEW_EFFECTIVE, effective_number
from orthofe.results.event_study import EventStudy, Series
from orthofe.sample.events import EventTerm, without_part
from orthofe.sample.sample import Sample
from orthofe.sample.timeline import in_order
from orthofe.specs.base import Specification, of_index
from orthofe.specs.index.event_points import Points, event_points


def event_sums(spec: Specification) -> dict[str, Array]:
    """Return the sums over rows behind each study, which add up over parts of the data."""
    return {points.term.name: points.sums for points in event_points(spec)}


def studies_of_terms(
    spec: Specification, clusters: Array | None = None, sums: Mapping[str, Array] | None = None
) -> dict[str, dict[str, Any]]:
    """Return each term's `EventStudy` as plain data; a multinomial has one for each category.

    ``clusters`` codes the rows, and ``sums`` stands in for the model's own `event_sums`.
    """
    studies = {}
    for points in event_points(spec):
        term = points.term
        study = _study(points if sums is None else replace(points, sums=sums[term.name]))
        if clusters is not None and term.event is not None:
            study = replace(study, thin=_thin_times(spec.sample, term, clusters))
        for label in spec.index_labels:
            studies[of_index(term.name, label)] = vars(_of_index(study, label))
    return studies


def _study(points: Points) -> EventStudy:
    term, series = points.term, dict[str, Series]()
    for (arm, time), (weight, *totals) in zip(points.keys, points.sums.tolist()):
        if weight > 0:
            shares = {name: total / weight for name, total in zip(points.names, totals) if total}
            series.setdefault(arm, {})[time] = shares
    cautions = []
    if points.anchored and points.lost:
        cautions.append(
            f"The event study is not identified: {listed(points.lost, 5)} is collinear with it and "
            "was dropped, so the points take it as zero. Name a further ref, or add untreated "
            "units."
        )
    elif points.lost:
        cautions.append(
            f"The plot lacks {listed(points.lost, 5)}, dropped from the fit as collinear or "
            "perfectly predicted. get_att(by='event') keeps a perfectly predicted cell."
        )
    levels = in_order(term.levels or [*{*term.times.values(), *term.references}], term.ordered)
    return EventStudy(term.axis, series, levels, term.references, cautions, primary=term.primary)


def _thin_times(sample: Sample, term: EventTerm, clusters: Array) -> dict[Any, float]:
    counts = {}
    for time in set(term.times.values()):
        rows = np.flatnonzero((term.event == time) & term.in_cell)
        amounts = np.bincount(clusters[rows], sample.row_weights[rows])
        counts[time] = float(effective_number(amounts[:, None] / amounts.sum())[0])
    return {time: count for time, count in counts.items() if count < FEW_EFFECTIVE - 1e-9}


def _of_index(study: EventStudy, label: Any) -> EventStudy:
    series = {
        arm: {t: {of_index(n, label): w for n, w in own.items()} for t, own in points.items()}
        for arm, points in study.series.items()
    }
    return replace(study, series=series)


def recorded_study(results: Any, term: str | None) -> EventStudy:
    """Return the study that a fit's results mean by ``term``."""
    record = results._record
    stored = record.layout.get("studies", {})
    if not all("series" in study for study in stored.values()) or not stored:
        if results.model.endog is not None:
            stored = studies_of_terms(results.model._specification)
        else:
            stored = {name: _from_format_2(name, old, record) for name, old in stored.items()}
    if not stored:
        raise OrthoError(
            "The formula has no event study. Write one as i(year, treat, ref=2002), i(rel, "
            "ref=-1) or sunab(cohort, year), or use get_att(treatment, by='event')."
        )
    return EventStudy.chosen({name: EventStudy(**own) for name, own in stored.items()}, term)


def _from_format_2(name: str, old: Mapping[str, Any], record: Any) -> dict[str, Any]:
    """Read a study that pooled its arms and knew nothing of moderators, and whose data are gone."""
    axis, series, cautions = old["axis"], dict[str, Series](), []
    for time, weights in old["weights"].items():
        if axis == "event time":
            series.setdefault("", {})[time] = weights
        for column in weights if axis != "event time" else ():
            series.setdefault(without_part(column, f"{axis}::{time}"), {})[time] = {column: 1.0}
    if moderated := [term for term in record.terms if term != name and name in term]:
        cautions.append(
            f"This file has neither the data nor the means of the moderators in {listed(moderated)}"
            ", so the points are those at a moderator of zero. Fit the model again."
        )
    if old["lost"]:
        cautions.append(f"The plot lacks {listed(old['lost'], 5)}, dropped from the fit.")
    levels = in_order(list(dict.fromkeys([*old["weights"], *old["references"]])), False)
    primary = record.terms.get(name, [""])[0] not in record.layout["dummies"]
    return vars(EventStudy(axis, series, levels, old["references"], cautions, primary=primary))
