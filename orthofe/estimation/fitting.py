"""From a problem to estimates: adding folds, solving, and combining repeated splits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from orthofe.arrays import Array, independent, net_of_penalised, solve_scaled, whitener
from orthofe.engine.threads import one_blas_thread
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Equation, Linearization, Order, UnidentifiedError
from orthofe.estimation.first_step import Effects
from orthofe.estimation.problem import Fold
from orthofe.estimation.solver import Root, solve
from orthofe.estimation.subgroups import EVERYONE, Subgroups
from orthofe.estimation.target import Target
from orthofe.estimation.usage import Reason, Usage

# The weight in the solver's metric of a parameter that only the penalty holds.
_PENALISED = 1e-8


class _Added(Equation):
    """The sum of the folds' equations, less any penalty times theta."""

    def __init__(self, equations: Sequence[Equation], penalty: Array | None) -> None:
        self.equations, self.penalty = equations, penalty
        self.free_jacobian = all(equation.free_jacobian for equation in equations)
        self.parts: list[Linearization] = []

    def moment(self, theta: Array) -> Array:
        total = np.sum([equation.moment(theta) for equation in self.equations], axis=0)
        return total if self.penalty is None else total - self.penalty @ theta

    def linearize(self, theta: Array) -> Linearization:
        self.parts = [equation.linearize(theta) for equation in self.equations]
        return _penalised(_add(self.parts), self.penalty, theta)


def _penalised(result: Linearization, penalty: Array | None, theta: Array) -> Linearization:
    if penalty is None:
        return result
    return replace(
        result, moment=result.moment - penalty @ theta, jacobian=result.jacobian - penalty
    )


def _add(parts: Sequence[Linearization]) -> Linearization:
    if len(parts) == 1:
        return parts[0]
    names = ("moment", "scores", "jacobian", "information")
    total = Linearization(*(np.sum([getattr(p, name) for p in parts], axis=0) for name in names))
    if all(part.inflation is None for part in parts):
        return total
    # A row is in the moment of one fold, whose factor it takes.
    own = [np.where(part.scores.any(axis=1), _inflation(part), 0.0) for part in parts]
    return replace(total, inflation=np.max(own, axis=0))


def _inflation(linearization: Linearization) -> Array:
    factor = 1.0 if linearization.inflation is None else linearization.inflation
    return np.broadcast_to(factor, len(linearization.scores))


@dataclass(frozen=True)
class Solution(Root):
    """The root of one split's equation, with its folds and what the user should be told."""

    folds: Sequence[Fold] = ()
    warnings: list[str] = field(default_factory=list)

    def solve_bread(self, right: Array) -> Array:
        """Apply minus the inverse Jacobian; NaN if it is singular, or if there is no root."""
        if self.lost:
            return np.full(right.shape, np.nan)
        bread = self.linearization.bread
        try:
            with np.errstate(all="ignore"):
                return -solve_scaled(self.linearization.jacobian if bread is None else bread, right)
        except np.linalg.LinAlgError:
            return np.full(right.shape, np.nan)

    def influence(
        self, clustered: bool, contrasts: Array | None = None, among: slice = slice(None)
    ) -> Array:
        """Return each observation's first-order effect on the estimates, or on contrasts."""
        bread = self.solve_bread(np.eye(len(self.theta)))
        bread = bread if contrasts is None else contrasts @ bread
        # In this order the columns stay contiguous, for the sums by cluster.
        influence = (bread @ self.linearization.scores[among].T).T
        if clustered or self.linearization.inflation is None:
            return influence
        return influence * _inflation(self.linearization)[among, None]


def solve_folds(folds: Sequence[Fold], maxiter: int, tol: float, report: Any) -> Solution:
    """Solve the sum of the folds' equations, with the options of `find_root` after the order."""
    problem, equations = folds[0].problem, [fold.equation for fold in folds]
    penalty = problem.structure.penalty
    root, parts = find_root(equations, problem.order, maxiter, tol, report, penalty=penalty)
    with np.errstate(all="ignore"):
        found = [w for f, p in zip(folds, parts) for w in f.equation.diagnose(root.theta, p)]
        found += regularity_warnings(root, penalty)
        finished = _add([fold.finish(root.theta, part) for fold, part in zip(folds, parts)])
    finished = _penalised(finished, penalty, root.theta)
    return Solution(**vars(replace(root, linearization=finished)), folds=folds, warnings=found)


def regularity_warnings(root: Root, penalty: Array | None) -> list[str]:
    """Return the warning that a root is probably spurious, if it is."""
    if not root.converged or _is_regular(root, penalty):
        return []
    return [
        "The equation slopes the wrong way at this root, so the root is probably spurious. "
        "Try other starting values or a lower order."
    ]


def find_root(
    equations: Sequence[Equation],
    order: Order,
    maxiter: int = 100,
    tol: float = 1e-9,
    report: Callable[[int, float], None] | None = None,
    where: str = "the rows used",
    penalty: Array | None = None,
) -> tuple[Root, list[Linearization]]:
    """Solve a sum of equations, walking up from lower orders where that helps.

    A root counts as regular if the equation slopes down through it, as a score does. Failing one,
    the solver tries the lower orders in turn and then the other starting points.
    """
    metric = np.mean([one.metric for one in equations], axis=0)
    if penalty is not None:
        metric = metric + _PENALISED * penalty / penalty.diagonal().max()
    identified = independent(whitener(metric[..., None], 1e-13))[:, 0]
    if not identified.all():
        raise UnidentifiedError(np.flatnonzero(~identified).tolist(), where)
    start, added = np.mean([one.start for one in equations], axis=0), _Added(equations, penalty)
    first, spent = equations[0], equations[0].spent
    if spent > maxiter:
        # That start took more steps than the user allows.
        start, spent = 0 * start, 0

    def climb(start: Array, orders: Sequence[int], direct: bool) -> Root:
        theta, guess = start, None
        # In a large sample, a rough Jacobian is cheaper than a lower order's root.
        if direct and len(equations) == 1:
            guess = first.rough_jacobian(start)
            guess = guess if guess is None or penalty is None else guess - penalty
        costly = guess is not None
        for q in () if costly else orders:
            lower = [found for one in equations if (found := one.at_order(q)) is not None]
            if (step := solve(_Added(lower, penalty), theta, metric, maxiter, 1e-3)).converged:
                theta, guess = step.theta, step.linearization.jacobian if q >= 2 else None
        return solve(added, theta, metric, maxiter, tol, report, guess, costly)

    top = order if isinstance(order, int) and first.at_order(0) is not None else 0
    root = climb(start, [2] if top > 2 else [], direct=top <= 3)
    parts = added.parts
    if root.lost or (root.converged and not _is_regular(root, penalty)):
        retries = [(start, range(top))] if top else []
        retries += [(other, range(0)) for other in first.other_starts()]
        for theta, orders in retries:
            if _is_regular(retry := climb(theta, orders, direct=not orders), penalty):
                root, parts = retry, added.parts
                break
    return replace(root, iterations=root.iterations + spent), parts


def _is_regular(root: Root, penalty: Array | None) -> bool:
    """Say whether the root is one at which the information is positive definite."""
    information = net_of_penalised(root.linearization.information, penalty)
    return root.converged and bool(independent(whitener(information[..., None], 0.0)).all())


@dataclass(frozen=True)
class Average:
    """Averages of targets in subgroups, and each observation's influence on them.

    ``rows`` were summed over, whatever their weights. ``shares`` holds each observation's part of
    each group's weight, and ``groups`` the group of each average. Where the sample is held fixed,
    the influences pass through theta alone, and ``noise`` holds that of `Totals`.
    """

    values: Array
    own_influence: Array
    jacobian: Array
    influence: Array
    rows: Array
    shares: Array
    groups: Array
    noise: Array | None = None

    def take(self, which: Array) -> Average:
        """Return some of the averages, by mask or by number."""
        return replace(
            self,
            values=self.values[which],
            own_influence=self.own_influence[:, which],
            jacobian=self.jacobian[which],
            influence=self.influence[:, which],
            groups=self.groups[which],
            noise=None if self.noise is None else self.noise[:, which],
        )

    @staticmethod
    def joined(parts: Sequence[Average]) -> Average:
        """Put averages over the same rows and groups one after another."""
        noises = [part.noise for part in parts if part.noise is not None]
        return replace(
            parts[0],
            values=np.concatenate([part.values for part in parts]),
            own_influence=np.hstack([part.own_influence for part in parts]),
            jacobian=np.vstack([part.jacobian for part in parts]),
            influence=np.hstack([part.influence for part in parts]),
            groups=np.concatenate([part.groups for part in parts]),
            noise=np.hstack(noises) if noises else None,
        )


@dataclass(frozen=True)
class Estimate:
    """The mean of the solutions of one or more splits; so are its influences and averages."""

    solutions: Sequence[Solution]
    observations: Array
    clustered: bool = False

    @cached_property
    def theta(self) -> Array:
        """The estimates."""
        return np.mean([solution.theta for solution in self.solutions], axis=0)

    @property
    def converged(self) -> bool:
        """Whether every split's equation was solved."""
        return all(solution.converged for solution in self.solutions)

    @property
    def folds(self) -> list[tuple[Fold, Array]]:
        """Every fold, with the theta that solves its split."""
        return [(fold, solution.theta) for solution in self.solutions for fold in solution.folds]

    def influence(self, among: slice = slice(None)) -> Array:
        """Return each observation's first-order effect on the estimates."""
        each = [solution.influence(self.clustered, among=among) for solution in self.solutions]
        return each[0] if len(each) == 1 else np.mean(each, axis=0)

    def model_covariance(self) -> Array:
        """Return the model-based covariance; for repeated splits, the mean, an upper bound."""
        halves = ((s, s.solve_bread(s.linearization.information)) for s in self.solutions)
        covariance = np.mean([solution.solve_bread(half.T) for solution, half in halves], axis=0)
        return (covariance + covariance.T) / 2

    @cached_property
    def usage(self) -> Usage:
        """The rows in any equation, and the others under the first reason that a fold gave."""
        usages = [fold.usage for fold, _ in self.folds]
        used = np.any([usage.rows for usage in usages], axis=0)
        merged = Usage(np.ones_like(used), selected=any(usage.selected for usage in usages))
        for usage in usages:
            for reason, rows in usage.reasons.items():
                merged.drop(reason, rows & ~used)
        merged.drop(Reason.FIRST_STEP_ONLY, ~used)
        merged.notes = list(dict.fromkeys(note for usage in usages for note in usage.notes))
        first_found = [solution.warnings for solution in self.solutions if solution.warnings][:1]
        messages = [*(usage.warnings for usage in usages), *first_found]
        merged.warnings = list(dict.fromkeys(text for texts in messages for text in texts))
        return merged

    @property
    def rows(self) -> Array:
        """The rows that move the estimates."""
        return self.usage.rows

    def modelled(self, average: Average) -> Array:
        """Return the model-based covariance that averages get from the noise in theta."""
        return average.jacobian @ self.model_covariance() @ average.jacobian.T

    @property
    def n_effects(self) -> int:
        """The number of effects that the rows in the equation identify."""
        fold = self.folds[-1][0]
        return fold.problem.structure.n_effects(self.usage.rows, fold)

    def fitted(self) -> Array:
        """Return each row's mean at the effects of a fit with one fold."""
        ((fold, theta),) = self.folds
        return fold.step.fitted(theta)

    def effects(self) -> Effects:
        """Return the first step's effects, averaged over the folds that have them."""
        by_fold = [fold.step.effects(theta) for fold, theta in self.folds]
        return [_mean_of_known(np.array(sets)) for sets in zip(*by_fold)]

    @one_blas_thread
    def average(
        self,
        targets: Sequence[Target],
        order: Order,
        weights: Array,
        groups: Subgroups = EVERYONE,
        sampling: bool = True,
    ) -> Average:
        """Average debiased targets with the given weights; a group without rows gets NaN."""
        request = targets, order, weights, groups, sampling
        parts = [self._average(one, *request) for one in self.solutions]
        if len(parts) == 1:
            return parts[0]
        names = [name for name, value in vars(parts[0]).items() if value is not None]
        means = {name: np.mean([vars(part)[name] for part in parts], axis=0) for name in names}
        return Average(**{**means, "rows": means["rows"] > 0, "groups": parts[0].groups})

    def _average(
        self,
        solution: Solution,
        targets: Sequence[Target],
        order: Order,
        weights: Array,
        groups: Subgroups,
        sampling: bool,
    ) -> Average:
        request = targets, order, solution.theta, weights, groups, sampling
        totals = [fold.totals(*request) for fold in solution.folds]
        own = reduce(np.add, (part.contributions for part in totals))
        times = np.sum([part.rows for part in totals], axis=0)
        if not times.any():
            raise OrthoError(
                "No unit has enough rows to identify its effects, so there is nothing to average."
            )
        shares = groups.by_owner(weights * times, slice(None), self.observations, len(own))
        counts = shares.sum(axis=0)
        counts[counts == 0] = np.nan
        shares /= counts
        group_of = np.tile(np.arange(groups.size), len(targets))
        counts = counts[group_of]
        own /= counts
        values = own.sum(axis=0)
        for j, group in enumerate(group_of):
            own[:, j] -= shares[:, group] * values[j]
        noises = [part.noise for part in totals if part.noise is not None]
        noise = None if sampling else reduce(np.add, noises) / counts
        own *= sampling
        jacobian = np.sum([part.jacobian for part in totals], axis=0) / counts[:, None]
        influence = solution.influence(self.clustered, jacobian)
        influence += own
        return Average(values, own, jacobian, influence, times > 0, shares, group_of, noise)


def _mean_of_known(values: Array) -> Array:
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0.0).sum(axis=0) / known.sum(axis=0)
