"""Averages: the pilot sample says which there are, and the partitions add them up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from orthofe.errors import OrthoError, listed
from orthofe.estimation.fitting import Solution
from orthofe.inference.fit import Fit
from orthofe.partitioned import sums
from orthofe.partitioned.part import Part
from orthofe.partitioned.whole import Partitions
from orthofe.results.averaging.request import NOT_CONVERGED, Averaged, Measured, count_rows, measure

IN_PILOT = "In the pilot sample: "


@dataclass(frozen=True)
class Request:
    """A method of the results that averages, with its arguments."""

    method: Callable[..., Any]
    arguments: Mapping[str, Any]

    def run(self, fit: Fit, effects: Sequence[str], measure: Callable[..., Measured]) -> Any:
        """Call the method on a fit, with another way of measuring what it has averaged."""
        column = SimpleNamespace(effects=effects)
        return self.method(
            SimpleNamespace(_fit=fit, _column=column, _measure=measure), **self.arguments
        )


def _average_sums(part: Part, request: Request, names: list[str]) -> sums.Sums:
    """Return a partition's totals of the named averages, before they are divided by any weight."""
    found: sums.Sums = {}

    def keep(fit: Fit, averaged: Averaged) -> Measured:
        if absent := [name for name in names if name not in averaged.names]:
            raise OrthoError(f"{listed(absent, 5)} is not identified in every partition.")
        selection, own = averaged.selection, averaged.names
        if len({str(keys) for keys in averaged.keys}) > len(
            {str(averaged.keys[own.index(name)]) for name in names}
        ):
            raise OrthoError(
                "A partition has a group that the pilot sample lacks. Make the groups one "
                "categorical column, and pass that as by=."
            )
        average = averaged.average.take(np.array([own.index(name) for name in names]))
        weights = selection.masked(fit.spec.sample.row_weights) * average.rows
        weights = selection.groups.by_owner(
            weights, slice(None), fit.estimate.observations, len(average.shares)
        )[:, average.groups]
        total = weights.sum(axis=0)
        contributions = average.own_influence * total + weights * average.values
        rows = average.rows | fit.estimate.usage.rows
        found.update(
            part.spread([contributions, weights, part.result.scores], rows),
            total=contributions.sum(axis=0),
            weight=total,
            jacobian=average.jacobian * total[:, None],
            rows=np.array(count_rows(fit, averaged)),
        )
        return measure(fit, averaged)

    request.run(part.fit, (), keep)
    return found


def measure_whole(
    partitions: Partitions,
    solution: Solution,
    request: Request,
    progress: bool,
    fit: Fit,
    averaged: Averaged,
) -> Measured:
    """Replace the pilot's averages by those of all the partitions."""
    plan = partitions.plan
    request = replace(request, arguments={**request.arguments, "order": averaged.label})
    read = partial(_average_sums, request=request, names=averaged.names)
    found = partitions.total(read, solution.theta, "Averaging" * progress)
    weight = found["weight"]
    values, bread = found["total"] / weight, solution.solve_bread(np.eye(len(solution.theta)))
    influence = np.hstack([np.eye(len(values)), -np.diag(values), found["jacobian"] @ bread])
    covariance = sums.covariance(
        found, influence / weight[:, None], plan.clusters, plan.options.correction
    )
    counted = averaged.selection.notes
    cautions = [IN_PILOT + text for text in averaged.cautions]
    if not solution.converged:
        cautions.append(NOT_CONVERGED)
    averaged = replace(
        averaged,
        average=replace(averaged.average, values=values),
        notes=[IN_PILOT * (note in counted) + note for note in averaged.notes],
        cautions=cautions,
    )
    return Measured(averaged, covariance, tuple(map(int, found["rows"])))
