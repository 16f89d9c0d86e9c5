"""The one correction for the noise in the smaller factors' effects, in moments and in averages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofe.arrays import Array, solve_scaled, total_by
from orthofe.estimation.equation import Linearization
from orthofe.estimation.fitting import Solution, solve_folds
from orthofe.estimation.problem import Fold
from orthofe.estimation.target import Averaging, Offsets, Totals
from orthofe.factors import leading
from orthofe.factors.leverage import left_out, scores_of
from orthofe.factors.noise import STEP, LevelMatrix, Noise, exact_noise, unit_signs

Sums = Callable[[Any, Averaging], Totals]
_MOST_DIRECTIONS = 64
# In the solver's metric, where one is a typical row's index moving by its spread.
_LONGEST_MOVE = 0.5
# A regressor's value is wild from this many times its median distance from the unit's mean.
_WILD = 20
_UNTRUSTED = (
    "The smaller factors' effects are so poorly determined, as they are when an outcome almost "
    "never turns back, that their noise cannot be corrected for. The estimates leave that "
    'correction out. Compare them with order="full" where it exists, or use coarser factors.'
)
# Where the usual ridge leaves no root, or none that can be corrected, these are tried in turn.
_STIFFER = 0.1, 0.5


@dataclass(frozen=True)
class Correction:
    """The bias that a `Noise` causes. ``leading`` says that its closed form is accurate enough.

    ``influence`` is each unit's on theta through the effects, for targets that read them there.
    """

    noise: Noise
    leading: bool = False
    influence: Callable[[], Array] | None = None

    def of_moment(self, fold: Fold, theta: Array) -> Array:
        """Return the bias of a fold's moments."""
        if self.leading:
            return leading.moment_bias(fold.step, theta, self.noise)
        equation = fold.equation
        value = equation.moment(theta)
        return self.noise.bias(lambda shift: equation.moved(shift).moment(theta), value)

    def of_totals(self, step: Any, request: Averaging, sums: Sums, totals: Totals) -> Array:
        """Return the bias of each unit's contributions to ``totals``, which ``sums`` gave."""
        targets, request = request.targets, replace(request, slopes=False)
        if not all(target.of_index for target in targets):
            return self._through_theta(step, request, sums, totals.contributions)
        if self.leading and all(t.through_index and not t.reads_other_rows for t in targets):
            return leading.totals_bias(step, request, self.noise)
        return self.noise.bias(moved_sums(step, request, sums), totals.contributions)

    def _through_theta(self, step: Any, request: Averaging, sums: Sums, value: Array) -> Array:
        """Move all the units together, along directions that span their influences."""
        assert self.influence is not None
        influence, total = self.influence(), np.zeros(value.shape)
        if self.noise.n_directions <= _MOST_DIRECTIONS:
            weights = np.linalg.svd(influence, full_matrices=False)[0][:, : self.noise.n_directions]
        else:
            weights = unit_signs(len(influence), _MOST_DIRECTIONS)
        for own in weights.T:
            thetas = (request.theta + sign * STEP * (own @ influence) for sign in (1, -1))
            up, down = (sums(step, replace(request, theta=t)).contributions for t in thetas)
            total += own[:, None] * (up - down) / (2 * STEP) + (up + down - 2 * value) / 2 / STEP**2
        return total


def moved_sums(step: Any, request: Averaging, sums: Sums) -> Callable[[Array], Array]:
    """Return the units' contributions as a function of (indices, rows) offsets."""

    def moved(shift: Array) -> Array:
        offsets = Offsets.of(shift)
        targets = [target.shifted(offsets) for target in request.targets]
        own = replace(request, targets=targets, slopes=False)
        return sums(step.moved(shift), own).contributions

    return moved


class UnitSums:
    """What the correction needs of all the units, which the folds hold."""

    def __init__(self, folds: Sequence[Fold]) -> None:
        self.folds, self.structure = folds, folds[0].problem.structure

    def freedom(self) -> int:
        """Count the rows in the equation, less the units' effects."""
        rows = np.any([fold.usage.rows for fold in self.folds], axis=0)
        return rows.sum() - self.structure.n_effects(rows, self.folds[0])

    def bias(
        self, theta: Array, result: Linearization, inverse: Array
    ) -> tuple[Array, Linearization]:
        """Return the moments' bias, and the linearization that errors then rest on."""
        result = set_correction(self.folds, theta, result, inverse, self.structure.has_closed_form)
        each = [fold.step.correction.of_moment(fold, theta) for fold in self.folds]
        return np.sum(each, axis=0), result

    def withdraw(self) -> None:
        """Leave averages uncorrected, and no longer say that anything was."""
        for fold in self.folds:
            fold.step.correction = None
            fold.usage.notes[:] = [one for one in fold.usage.notes if one != self.structure.note()]


def solve_carried(folds: Sequence[Fold], *options: Any) -> Solution:
    """Solve an equation whose theta holds the effects, and take off the bias of their noise."""
    solution, structure = solve_folds(folds, *options), folds[0].problem.structure
    if not structure.corrected:
        return solution
    if not solution.converged:
        UnitSums(folds).withdraw()
        return solution
    theta, result, panel = solution.theta, solution.linearization, structure.panel
    # A fold that stands for partitions has its units elsewhere.
    units = getattr(folds[0], "units", None) or UnitSums(folds)
    if panel.n_variances:
        # In a linear model only the variance has a bias, and that is known exactly.
        counts = units.freedom(), structure.n_parameters
        return counting_effects(solution, panel.variance_at, *counts)
    bias = np.zeros(len(theta)) if panel.penalty is None else -panel.penalty @ theta
    if structure.is_noisy:
        own = _places(structure)
        inverse = solve_scaled(result.jacobian[np.ix_(own, own)], np.eye(len(own)))
        of_noise, result = units.bias(theta, result, inverse)
        bias += of_noise
    move = -solution.solve_bread(bias)
    if found := untrusted(move, folds[0].equation.metric, panel):
        units.withdraw()
        return replace(solution, warnings=[*solution.warnings, *found])
    return replace(solution, theta=admissible_move(panel, theta, move), linearization=result)


def counting_effects(solution: Solution, at: int, freedom: float, count: int) -> Solution:
    """Take ``count`` effects off the degrees of ``freedom`` of the variance ``at`` some place."""
    theta = solution.theta.copy()
    theta[at] *= freedom / max(freedom - count, 1)
    return replace(solution, theta=theta)


def untrusted(move: Array, metric: Any, panel: Any) -> list[str]:
    """Return a warning if a correction is too long for the expansion that it comes from."""

    def is_short(move: Array) -> bool:
        return bool(np.abs(move @ (metric @ move)) <= _LONGEST_MOVE**2)

    if is_short(move):
        return []
    # A regressor's wild values rule the metric, though their rows are fitted whatever the move.
    move, layout = move.copy(), panel.layout
    for j, column in zip(layout.dense_at, layout.dense):
        sizes = np.abs(column - panel.unit_means(column)[panel.units])
        if len(sizes := sizes[sizes > 1e-12 * layout.magnitudes[j]]):
            tamed = np.minimum(sizes, _WILD * np.median(sizes))
            move[panel.slots[:, j]] *= np.linalg.norm(tamed) / np.linalg.norm(sizes)
    return [] if is_short(move) else [_UNTRUSTED]


def solve_stiffening(
    solver: Callable[..., Solution], folds: Sequence[Fold], *options: Any
) -> Solution:
    """Solve, with a stronger ridge if levels with little information need one."""
    first, structure = solver(folds, *options), folds[0].problem.structure
    # A fold that stands for partitions cannot be built again.
    if not structure.is_penalised(structure.panel) or hasattr(folds[0], "units"):
        return first
    best = first
    for ridge in _STIFFER:
        if not (best.lost or _UNTRUSTED in best.warnings):
            break
        problem = replace(folds[0].problem, structure=structure.with_ridge(ridge))
        found = solver([replace(fold, problem=problem) for fold in folds], *options)
        if found.converged and (best.lost or _UNTRUSTED not in found.warnings):
            best, usage = found, found.folds[0].usage
            (usage.notes if ridge == _STIFFER[0] else usage.warnings).append(
                "Some levels of the smaller factors have almost no information, so their effects "
                f"are shrunk, as by a normal prior with a deviation of {ridge**-0.5:.1f}. If that "
                "is too small, it biases the estimates."
            )
    return best


def _places(structure: Any) -> Array:
    return structure.panel.slots[:, structure.factors.columns].ravel()


def effect_scores(structure: Any, result: Linearization) -> Array:
    """Return each unit's scores in the smaller factors' effects."""
    panel, scores = structure.panel, result.scores[:, _places(structure)]
    return total_by(panel.units, scores, panel.n_units) if structure.by_row else scores


def set_correction(
    folds: Sequence[Fold],
    theta: Array,
    result: Linearization,
    inverse: Array,
    closed: bool,
    product: Array | None = None,
) -> Linearization:
    """Give the folds' steps a `Correction`, and return the linearization that errors rest on.

    ``inverse`` and ``product`` are as in `exact_noise`, and ``closed`` picks the closed form.
    """
    structure = folds[0].problem.structure
    panel, scores = structure.panel, effect_scores(structure, result)

    def influence() -> Array:
        whole = np.zeros((len(scores), len(theta)))
        whole[:, _places(structure)] = -scores @ inverse.T
        return whole

    noise = exact_noise(panel, structure.factors, inverse, scores, product)
    for fold in folds:
        fold.step.correction = Correction(noise, closed, influence)
    if panel.profiled and len(folds) == 1:
        return _with_leverage(folds[0], theta, result, inverse)
    return result


def admissible_move(panel: Any, theta: Array, move: Array) -> Array:
    """Add as much of a correction as keeps cut points in order and variances positive."""
    shares = (share for share in 0.5 ** np.arange(10) if panel.admissible(theta + share * move))
    share = next(shares, None)
    return theta if share is None else theta + share * move


def _with_leverage(
    fold: Fold, theta: Array, result: Linearization, inverse: Array
) -> Linearization:
    equation: Any = fold.equation
    structure, score = fold.problem.structure, equation.score
    factors = structure.factors
    information = LevelMatrix(factors, -(factors.table @ (factors.table @ inverse).T))
    residuals = left_out(score.blocks, score.by_rows(theta)[1], information)
    scores = scores_of(score.blocks, residuals)
    scores = structure.scores_by_observation(fold, theta, replace(result, scores=scores))
    return replace(result, scores=scores)
