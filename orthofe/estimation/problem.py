"""A structure of effects with a moment of one order, and its equation on one part of a split."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Equation, Linearization, Order
from orthofe.estimation.first_step import FirstStep, Step, Structure, first_step
from orthofe.estimation.splits import Parts
from orthofe.estimation.subgroups import EVERYONE, Subgroups
from orthofe.estimation.target import Averaging, Target, Totals
from orthofe.estimation.usage import Usage

# Each takes the kind of `Step` that its structure makes.
SumTargets = Callable[[Any, Averaging], Totals]
BoundBias = Callable[[Any, Averaging, Array | None], Array]


@dataclass(frozen=True)
class Problem[AnyStructure: Structure]:
    """What `specs.routes` puts together for one model and order.

    ``totals`` sums debiased targets given a first step: under "finite" at any finite order, and
    under the name of any other order that it offers. ``additive`` says that the observations'
    scores are the terms of the moment, which those of tetrads are not. ``bias`` bounds the errors
    of order "global".
    """

    structure: AnyStructure
    order: Order
    equation: Callable[[Fold], Equation]
    totals: Mapping[str, SumTargets]
    additive: bool = True
    bias: BoundBias | None = None

    @property
    def observations(self) -> Array:
        """The observation that each row belongs to."""
        return self.structure.observations

    @cached_property
    def n_observations(self) -> int:
        """The number of observations."""
        return int(self.observations.max()) + 1

    @property
    def fold_type(self) -> type[Fold]:
        """The class of its folds."""
        return Fold

    def fold(
        self,
        choice: FirstStep,
        parts: Parts | None = None,
        guess: Array | None = None,
        ridge: float | None = None,
    ) -> Fold:
        """Build the equation, with the arguments of `first_step` and the user's ridge."""
        choice, guess = self.structure.translate(choice, guess)
        fold = self.fold_type(self, choice, guess, parts, ridge)
        fold.usage.check_not_empty()
        return fold

    def check_clusters(self) -> None:
        """Raise if the observations' scores cannot be summed within clusters."""
        if not self.additive:
            raise OrthoError(
                'order="full" has no clustered covariance with these effects: its score is not a '
                "sum over rows. The default covariance already allows for the dependence that "
                "conditioning creates. Use it, or cluster with order=2."
            )


@dataclass(frozen=True, eq=False)
class Fold[AnyStructure: Structure, AnyStep: Step]:
    """A first step on some rows, and a moment on the same or others."""

    problem: Problem[AnyStructure]
    choice: FirstStep
    guess: Array | None
    parts: Parts | None
    ridge: float | None = None

    @cached_property
    def step(self) -> AnyStep:
        """The first step, which some equations leave until effects or averages are asked for."""
        problem = self.problem
        step = first_step(problem.structure, problem.order, self.choice, self.parts, self.guess)
        return self._counting_left_out(step)

    @cached_property
    def equation(self) -> Equation:
        """The estimating equation."""
        return self._counting_left_out(self.problem.equation(self))

    def _counting_left_out(self, part: Any) -> Any:
        part.usage.reasons |= self.problem.structure.left_out()
        return part

    @property
    def usage(self) -> Usage:
        """The rows in the equation."""
        return self.equation.usage

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        """Return the linearization at the solution as the covariance needs it."""
        result = self.equation.finish(theta, result)
        return replace(
            result, scores=self.problem.structure.scores_by_observation(self, theta, result)
        )

    def totals(
        self,
        targets: Sequence[Target],
        order: Order,
        theta: Array,
        weights: Array,
        groups: Subgroups = EVERYONE,
        sampling: bool = True,
    ) -> Totals:
        """Sum the targets, debiased to ``order``, over the moment's rows with the given weights.

        Rows that add nothing to the equation, such as those of a constant outcome, still count.
        """
        structure, finite = self.problem.structure, isinstance(order, int)
        asked = Averaging(targets, order, theta, weights, self.equation.metric, groups, self.ridge)
        asked = replace(asked, sampling=sampling)
        if (found := structure.totals_elsewhere(asked)) is not None:
            return found
        step, request = self._adapted(asked)
        totals = structure.sums(
            step, request, self.problem.totals["finite" if finite else str(order)]
        )
        if not sampling:
            totals = structure.with_noise(step, request, totals)
        totals = structure.totals_by_observation(step, request, totals)
        return request.with_limits(totals, step.signs, structure.observations) if finite else totals

    def bias(
        self,
        theta: Array,
        combination: Array,
        targets: Sequence[Target] = (),
        weights: Any = None,
        groups: Subgroups = EVERYONE,
    ) -> Array:
        """Bound the bias of m combinations of the moments, added to any targets' global totals.

        The result holds the (2, m) least and greatest, over every value of each unit's effect.
        """
        assert self.problem.bias is not None
        exact = self.problem.order == "full" or not len(theta)
        if exact and not targets:
            return np.zeros((2, len(combination)))
        asked = Averaging(
            targets, "global", theta, weights, self.equation.metric, groups, self.ridge
        )
        step, request = self._adapted(asked)
        return self.problem.bias(step, request, None if exact else combination)

    def _adapted(self, request: Averaging) -> tuple[Any, Averaging]:
        """Return the step and the request that sums of targets take."""
        structure, step = self.problem.structure, self.step
        if (separated := structure.separated) is not None and request.targets:
            own = separated if self.parts is None else separated * self.parts[1]
            effects: Any = structure.translate(step.effects(request.theta), None)[0]
            limits = structure.limits(effects, structure.usable)[0]
            step = cast(AnyStep, step.with_separated(own, limits))
        return step, replace(request, targets=structure.adapt(request.targets))
