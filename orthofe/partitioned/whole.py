"""The fit of all the partitions: a pilot fit in memory, then the one solver on their sums."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.fitting import Solution, find_root
from orthofe.inference.fit import Fit
from orthofe.inference.solving import show_step
from orthofe.panel.prior import PriorRule
from orthofe.partitioned import sums
from orthofe.partitioned.part import Part, Plan, signature, visit
from orthofe.partitioned.pilot import ranks
from orthofe.partitioned.source import Pilot, Source, dask_module, each, folded, quietly
from orthofe.results.record import tally_of


@dataclass(frozen=True)
class Partitions:
    """The partitions, their anchor and the plan, ready to be read at any theta."""

    frame: Any
    anchor: Any
    plan: Plan

    @classmethod
    def of(cls, source: Source, pilot: Pilot, plan: Plan, extra: Sequence[str]) -> "Partitions":
        """Choose an anchor that has all the pilot's columns, and check the terms against it."""
        rows, unit = pilot.rows.compute(), plan.recipe.unit
        with quietly():
            small = pilot.anchor.compute()
            try:
                spec = plan.specify(small).spec
            except OrthoError:
                spec = None
            larger = plan.specify(rows).spec
        anchor = pilot.anchor
        if spec is None or plan.differences(spec):
            anchor, small, spec = pilot.rows, rows, larger
        plan = replace(plan, anchor=signature(spec.sample, np.ones(len(spec.sample), dtype=bool)))
        plan.check(larger, np.isin(ranks(rows[unit]), ranks(small[unit]))[larger.sample.positions])
        return cls(source.partitions(extra, len(plan.columns)), anchor, plan)

    def tasks(
        self, read: Callable[[Part], Any], theta: Array, linearized: bool = True
    ) -> list[Any]:
        """Return the task of reading the anchor alone, and then those of the partitions."""
        task = partial(visit, read=read, plan=self.plan, theta=theta, linearized=linearized)
        alone = dask_module().delayed(task)(None, self.anchor)
        return [alone, *each(task, self.frame, self.anchor)]

    def total(self, read: Callable[[Part], sums.Sums], theta: Array, progress: str) -> sums.Sums:
        """Add up what is read, with the anchor counted once."""
        alone, *others = self.tasks(read, theta)
        delayed = dask_module().delayed
        return folded(sums.add, [delayed(_times)(alone, 1 - len(others)), *others], progress)


def _times(part: sums.Sums, factor: int) -> sums.Sums:
    return {key: value * factor for key, value in part.items()}


def plan_of(source: Source, rows: Any, written: Fit) -> tuple[Plan, Fit]:
    """Fit the pilot sample as a panel, and fix what the partitions take from that fit."""
    recipe, clusters = source.recipe, list(written.options.clusters)
    fit = recipe.as_panel(rows, written.options, clusters) if recipe.periods else written
    ((fold, _),), spec = fit.estimate.folds, fit.spec
    prior = None
    if fit.options.first_step == "shrink" or spec.n_variances:
        references = fold.step.references
        prior = PriorRule.of(references.prior, references.panel)
    options = replace(fit.options, clusters={})
    return Plan(recipe, options, clusters, spec.sample.names, spec.names, prior), fit


def _equation_sums(part: Part) -> sums.Sums:
    result, sample, rows = part.result, part.fit.spec.sample, part.fit.estimate.usage.rows
    return {
        "moment": result.moment,
        "jacobian": result.jacobian,
        "information": result.information,
        "bread": result.jacobian if result.bread is None else result.bread,
        "effects": part.fit.estimate.n_effects,
        "weighted columns": (sample.row_weights * rows) @ sample.exog,
        "columns": sample.exog.sum(axis=0),
        "rows": len(sample),
        **{("tally", key): count for key, count in tally_of(part.fit).items()},
        **part.spread([result.scores], rows),
    }


class _Summed(Equation):
    """The sum of the partitions' equations. A pass costs so much that it returns everything."""

    def __init__(self, partitions: Partitions, pilot: Fit, progress: bool) -> None:
        self.partitions, self.progress = partitions, progress
        self.start = pilot.estimate.theta
        self.metric = pilot.estimate.folds[0][0].equation.metric
        self._passes: dict[bytes, sums.Sums] = {}
        self._count = 0

    def sums(self, theta: Array) -> sums.Sums:
        """Pass over the data, unless one of the last two passes was at this theta."""
        if (key := theta.tobytes()) not in self._passes:
            self._count += 1
            heading = f"Pass {self._count} over the data" * self.progress
            found = self.partitions.total(_equation_sums, theta, heading)
            self._passes = dict([*[*self._passes.items()][-1:], (key, found)])
        return self._passes[key]

    def moment(self, theta: Array) -> Array:
        return self.sums(theta)["moment"]

    def linearize(self, theta: Array) -> Linearization:
        found, no_scores = self.sums(theta), np.zeros((0, len(theta)))
        matrices = (found[name] for name in ("jacobian", "information", "bread"))
        return Linearization(found["moment"], no_scores, *matrices)


def solve(
    partitions: Partitions, pilot: Fit, shown: Mapping[str, bool]
) -> tuple[Solution, sums.Sums]:
    """Solve the whole equation from the pilot's estimates, and return the sums at the root."""
    equation, options = _Summed(partitions, pilot, shown["progress"]), pilot.options
    report = show_step if shown["disp"] else None
    # Newton's next step squares the error, so taking it unchecked meets tol and spares a pass.
    near = options.tol ** (2 / 3)
    root = find_root([equation], pilot.spec.order, options.maxiter, near, report)[0]
    theta = root.theta + root.step if root.converged else root.theta
    return Solution(**vars(replace(root, theta=theta))), equation.sums(root.theta)
