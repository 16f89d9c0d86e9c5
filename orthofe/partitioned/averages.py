"""Averages: the pilot sample says which there are, and the partitions add them up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from orthofe.errors import listed
from orthofe.inference.fit import Fit
from orthofe.partitioned import sums
from orthofe.partitioned.part import Disagreement, Part, check_agreement
from orthofe.partitioned.recipe import unsupported
from orthofe.partitioned.whole import Partitions
from orthofe.partitioned.whole_fit import Whole, WholeFit, marked
from orthofe.results.averaging.request import Averaged, Measured, count_rows, measure
from orthofe.results.record import Record
from orthofe.results.source import Call


@dataclass(frozen=True)
class Request:
    """A call on results of a class, to be made on any part of their rows."""

    kind: type
    record: Record
    call: Call

    def results(self, model: Any, fit: Fit) -> Any:
        """Return the class's results, with the whole's record and the rows of a fit."""
        return self.kind(model, fit.options, self.record, fit)

    def on(self, model: Any, fit: Fit, measure: Callable[..., Measured] = measure) -> Any:
        """Make the call on a fit, perhaps with another way of measuring what it has averaged."""
        results = self.results(model, fit)
        results._measure = measure
        return self.call.on(results)


class _Found(Exception):
    """Carries a piece's sums out of the method that averages, which has no more to do."""


def _decisions(averaged: Averaged) -> dict[str, list[str]]:
    return {
        "whether {} is identified": list(dict.fromkeys(averaged.terms)),
        "whether these averages have order {}": [str(averaged.label)],
    }


def _read(request: Request, number: int, pilot: Any, part: Part) -> sums.Sums:
    """Return a piece's totals of the averages that a call measures, the ``number``-th time."""
    calls = count()

    def stop(fit: Fit, averaged: Averaged) -> Measured:
        if next(calls) < number:
            return measure(fit, averaged)
        raise _Found(_totals(part, fit, averaged, *pilot))

    try:
        return request.on(part.model, part.fit, stop)
    except _Found as found:
        return found.args[0]


def _totals(
    part: Part, fit: Fit, averaged: Averaged, names: list[str], decisions: dict[str, list[str]]
) -> sums.Sums:
    """Return the totals of the named averages, before they are divided by any weight."""
    check_agreement(_decisions(averaged), decisions)
    place = {name: j for j, name in enumerate(names)}
    if unseen := [name for name in averaged.names if name not in place]:
        raise Disagreement(f"whether there is an average {listed(unseen, 1)}")
    average, selection, estimate = averaged.average, averaged.selection, fit.estimate

    def widened(values: Any) -> Any:
        """Give zeros to the groups that this piece lacks."""
        wide = np.zeros((*values.shape[:-1], len(names)))
        wide[..., [place[name] for name in averaged.names]] = values
        return wide

    weights = averaged.weights * average.rows
    weights = selection.groups.by_owner(
        weights, slice(None), estimate.observations, len(average.shares)
    )[:, average.groups]
    total = weights.sum(axis=0)
    found = {
        "total": widened(average.values * total),
        "weight": widened(total),
        "jacobian": widened(average.jacobian.T * total).T,
        "rows": np.array(count_rows(fit, averaged)),
        **part.said([*averaged.notes, *averaged.cautions]),
    }
    if average.noise is None:
        contributions = widened(average.own_influence * total + weights * average.values)
        found |= part.probes(contributions, estimate.observations)
    else:
        contributions, noise = widened(0 * weights), widened(average.noise * total)
        found |= part.probes(noise, np.arange(len(noise)))
        found["noise"] = noise[part.own].T @ noise[part.own]
    values = part.result.scores, contributions, widened(weights)
    return found | part.spread(values, average.rows | estimate.usage.rows)


def average_whole(partitions: Partitions, whole: Whole, request: Request, progress: bool) -> Any:
    """Make a call on the pilot sample, with each of its averages replaced by the whole's."""
    theta, calls = whole.solution.theta, count()
    pilot = partitions.pilot_part(theta)

    def summed(fit: Fit, averaged: Averaged) -> Measured:
        if not isinstance(fit, WholeFit):
            raise unsupported(
                "An average that needs another first step", 'Fit with first_step="shrink"'
            )
        read = partial(_read, request, next(calls), (averaged.names, _decisions(averaged)))
        found = partitions.total(read, theta, "Averaging" * progress)
        fit.totals = found | {"groups": averaged.average.groups}
        average = replace(averaged.average, values=found["total"] / found["weight"], noise=None)
        averaged = replace(
            averaged,
            average=average,
            notes=marked(averaged.notes, found),
            cautions=marked(averaged.cautions, found),
        )
        return Measured(averaged, fit.average_covariance(average), tuple(map(int, found["rows"])))

    solution = replace(pilot.fit.estimate.solutions[0], converged=whole.solution.converged)
    return request.on(pilot.model, WholeFit(pilot.fit, whole, solution, {}), summed)
