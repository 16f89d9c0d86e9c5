"""The fit of all the partitions: a pilot fit in memory, then the one solver on their sums."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.problem import Fold
from orthofe.factors.correction import UnitSums, effect_scores
from orthofe.factors.effects import FactorEffects
from orthofe.factors.smaller import forecast_from
from orthofe.factors.sparseness import bias_left, sparse_warnings
from orthofe.inference.fit import Fit
from orthofe.inference.solving import show_step
from orthofe.partitioned import source as sources
from orthofe.partitioned import sums
from orthofe.partitioned.part import (
    OBJECTION,
    Job,
    Part,
    Plan,
    decisions_of,
    summable,
)
from orthofe.partitioned.pilot import Choice
from orthofe.partitioned.process import borrowed_process
from orthofe.partitioned.recipe import Recipe
from orthofe.partitioned.source import Source
from orthofe.partitioned.tasks import computed, dask_module, folded, shared, task
from orthofe.partitioned.whole_fit import IN_PILOT, WholeFit, freedom_of, record_sums, whole_of

_ROUNDS = 6


class _Objections(Exception):
    """Some pieces disagree with the pilot sample: on what, and because of which units."""

    def __init__(self, found: Mapping[str, sums.Units]) -> None:
        self.found = found


def until_agreed[Result](choice: Choice, attempt: Callable[[Choice], Result]) -> Result:
    """Attempt something on a pilot sample, adding the units that change any of its decisions."""
    for _ in range(_ROUNDS):
        try:
            return attempt(choice)
        except _Objections as objections:
            found = objections.found
        odd = np.union1d(
            choice.odd, np.array([r for own in found.values() for r in own], np.uint64)
        )
        if len(odd) == len(choice.odd):
            break
        choice = replace(choice, odd=odd)
    raise OrthoError(
        f"The partitions and a pilot sample keep disagreeing on {min(found)}. If a term makes rare "
        "levels or groups, compute it as a categorical column; if it nearly predicts the outcome, "
        "coarsen it."
    )


@dataclass
class Partitions:
    """The partitions, a pilot sample and the plan, ready to be read at any theta."""

    source: Source
    choice: Choice
    plan: Plan

    def pilot_part(self, theta: Array, linearized: bool = True) -> Part:
        """Return the fit of the pilot sample alone, at any theta."""
        rows = computed(self.source.samples(self.choice)[0])
        with borrowed_process():
            return Part(self.plan, rows, None).at(theta, linearized)

    def total(
        self,
        read: Callable[[Part], sums.Sums],
        theta: Array,
        progress: str,
        linearized: bool = True,
    ) -> sums.Sums:
        """Add up what is read, with each unit counted once."""
        job = shared(Job(self.plan, theta, read, linearized))
        while True:
            anchor = self.source.samples(self.choice)[1]
            alone = task(Job.alone, job, anchor)
            visits = [task(Job.visit, job, own, anchor, alone) for own in self.source.partitions()]
            found = folded(sums.add, [task(summable, alone), *visits], progress)
            if OBJECTION not in found:
                break
            if self.choice.scale == 1:
                raise found[OBJECTION]
            self.choice = self.choice.with_larger_anchor()
        if objections := {key[1]: units for key, units in found.items() if key[0] == OBJECTION}:
            raise _Objections(objections)
        return found

    def frame(self, read: Callable[[Part], Any], theta: Array) -> Any:
        """Return a Dask frame of what is read from each piece."""
        job, anchor = Job(self.plan, theta, read, False), self.source.samples(self.choice)[1]
        rows = computed(anchor)
        empty = job.frames(rows.iloc[:0], rows)
        sent = shared(job)
        tasks = [task(Job.frames, sent, own, anchor) for own in self.source.partitions()]
        return dask_module("dask.dataframe").from_delayed(tasks, empty, verify_meta=False)


def plan_of(recipe: Recipe, pilot: Fit, clusters: list[str] | None) -> Plan:
    """Fix what the partitions take from the pilot fit."""
    ((fold, theta),), spec = pilot.estimate.folds, pilot.spec
    width = len(spec.sample.names) + len(theta) * pilot.problem.n_observations / len(spec.sample)
    rows = min(sources.ROWS, int(sources.MOST_ENTRIES / max(width, 1)))
    bare, working = replace(pilot.options, clusters={}, start=None), spec.working_values(fold)
    return Plan(recipe, bare, clusters, decisions_of(pilot), type(fold), working, rows)


def _equation_sums(part: Part) -> sums.Sums:
    result, estimate = part.result, part.fit.estimate
    own = np.zeros(len(result.scores), dtype=bool)
    own[estimate.observations[part.own]] = True
    return {
        "moment": result.scores[own].sum(axis=0),
        "jacobian": result.jacobian,
        "information": result.information,
        **({} if result.bread is None else {"bread": result.bread}),
        **_noise_sums(part),
        **part.spread([result.scores], estimate.usage.rows),
        **record_sums(part),
    }


def _noise_sums(part: Part) -> sums.Sums:
    """Return what the correction for any smaller factors needs, or once it is set their bias."""
    ((fold, theta),), structure = part.fit.estimate.folds, part.fit.problem.structure
    if not isinstance(structure, FactorEffects):
        return {}
    found = {"boundary": structure.treatment.counts}
    if structure.treatment.links is not None:
        found["links"] = structure.treatment.links()
    if part.plan.noise is not None:
        found["bias"] = fold.step.correction.of_moment(fold, theta)
    elif structure.corrected and not structure.panel.n_variances:
        scores = effect_scores(structure, part.result)
        found["effects' scores"] = scores.T @ scores
    return found


def _of_unit_scores(add: Callable[[Array], Array], part: Part) -> sums.Sums:
    ((fold, theta),) = part.fit.estimate.folds
    return {"sum": add(fold.equation.unit_scores(theta))}  # type: ignore[attr-defined]


class _Summed(Equation):
    """The sum of the partitions' equations. A pass costs so much that it returns everything."""

    free_jacobian = True

    def __init__(self, partitions: Partitions, pilot: Fit, progress: bool) -> None:
        self.partitions, self.progress = partitions, progress
        (self._pilot,), self.start = pilot.estimate.solutions, pilot.estimate.theta
        own: Any = self._pilot.folds[0].equation
        self.metric, self.usage = own.metric, own.usage
        # What summaries read from an equation is the pilot's.
        self.panel, self.score = own.panel, getattr(own, "score", None)
        self.working = getattr(own, "working", None)
        # Newton's step squares the error, so this near a pass the line through it meets tol.
        self._near = pilot.options.tol ** (2 / 3)
        self._passes: list[tuple[Array, sums.Sums]] = []
        self._count = 0

    def nearest(self, theta: Array) -> tuple[Array, sums.Sums]:
        """Return a pass over the data with its theta: one of the last two, if it was near."""
        for at, found in self._passes[::-1]:
            if (theta - at) @ self.metric @ (theta - at) <= self._near**2:
                return at, found
        self._count += 1
        heading = f"Pass {self._count} over the data" * self.progress
        found = self.partitions.total(_equation_sums, theta, heading)
        self._passes = [*self._passes[-1:], (theta.copy(), found)]
        return self._passes[-1]

    def moment(self, theta: Array) -> Array:
        if not self.panel.admissible(theta):
            return np.full(len(theta), np.nan)
        return self.linearize(theta).moment

    def linearize(self, theta: Array) -> Linearization:
        at, found = self.nearest(theta)
        moment = found["moment"] + found["jacobian"] @ (theta - at)
        matrices = found["jacobian"], found["information"], found.get("bread")
        return Linearization(moment, np.zeros((0, len(theta))), *matrices)

    def diagnose(self, theta: Array, result: Linearization) -> list[str]:
        self.totals, pilot = self.nearest(theta)[1], self._pilot
        self.partitions.plan = replace(self.partitions.plan, root=theta)
        if "boundary" in self.totals:
            self._forecast(pilot.folds[0].problem.structure)
        own = pilot.folds[0].equation
        found = own.diagnose(pilot.theta, own.linearize(pilot.theta)) if pilot.warnings else []
        return [IN_PILOT + text for text in found]

    def _forecast(self, structure: FactorEffects) -> None:
        """Let the whole's rows say whether the smaller factors are noisy, or sparse."""
        before, count = structure.note(), structure.n_parameters // len(structure.panel.slots)
        structure.forecast = forecast_from(count, self.totals["boundary"])
        self.usage.notes[:] = [text for text in self.usage.notes if text != before]
        self.usage.notes += filter(None, [structure.note()])
        if "links" in self.totals:
            self.usage.warnings += sparse_warnings(bias_left(self.totals["links"]))

    def summed(self, add: Callable[[Array], Array], theta: Array) -> Array:
        """Return a sum over the units' scores, which ``add`` takes for each piece."""
        heading = "Testing the root" * self.progress
        read = partial(_of_unit_scores, add)
        return self.partitions.total(read, theta, heading, linearized=False)["sum"]


class _SummedUnits(UnitSums):
    """Takes what the correction for smaller factors needs from the partitions."""

    @property
    def _equation(self) -> Any:
        return self.folds[0].equation

    def freedom(self) -> int:
        return freedom_of(self._equation.totals)

    def bias(
        self, theta: Array, result: Linearization, inverse: Array
    ) -> tuple[Array, Linearization]:
        equation, partitions = self._equation, self._equation.partitions
        noise = inverse, self.structure.has_closed_form, equation.totals["effects' scores"]
        partitions.plan = replace(partitions.plan, noise=noise)
        heading = "Correcting for the smaller factors" * equation.progress
        equation.totals = partitions.total(_equation_sums, theta, heading)
        return equation.totals["bias"], result

    def withdraw(self) -> None:
        partitions = self._equation.partitions
        partitions.plan = replace(partitions.plan, noise=None)
        super().withdraw()


class _WholeFold(Fold):
    """The pilot's first step, with the equation of all the partitions."""

    @property
    def units(self) -> UnitSums:
        """Where `solve_carried` finds its sums."""
        return _SummedUnits([self])

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        return result


def solve(partitions: Partitions, pilot: Fit, shown: Mapping[str, bool]) -> WholeFit:
    """Solve the whole equation from the pilot's estimates."""
    equation, own = _Summed(partitions, pilot, shown["progress"]), pilot.estimate.folds[0][0]
    fold = _WholeFold(own.problem, own.choice, own.guess, None)
    vars(fold).update(step=own.step, equation=equation)
    with np.errstate(all="ignore"):
        solution = pilot.spec.solve([fold], pilot.options, show_step if shown["disp"] else None)
    return WholeFit(pilot, whole_of(pilot, solution, equation.totals), solution, equation.totals)
