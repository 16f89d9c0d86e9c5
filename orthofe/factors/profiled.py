"""A panel beside factors with too many levels to carry in theta.

The estimator is that of `FactorEffects`. The panel takes the effects as an offset, they are solved
for through sparse matrices, and scores, Jacobians and averages are reported net of them.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from orthofe.arrays import Array, total_by
from orthofe.crossed.algebra import rank
from orthofe.crossed.algebra.arrow import reciprocal
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Linearization, Order
from orthofe.estimation.first_step import FirstStep
from orthofe.estimation.fitting import Solution, regularity_warnings
from orthofe.estimation.problem import Fold
from orthofe.estimation.solver import solve
from orthofe.estimation.target import Averaging, Offsets, Target, Totals
from orthofe.factors.correction import (
    Correction,
    Sums,
    UnitSums,
    admissible_move,
    moved_sums,
    untrusted,
)
from orthofe.factors.effects import FactorEffects, Treatment
from orthofe.factors.joint import Cells, Joint, JointLinearization
from orthofe.factors.leverage import fitted_rows, left_out, scores_of
from orthofe.factors.noise import LevelMatrix, Noise, drawn_noise, exact_noise
from orthofe.factors.smaller import MOST_SHARES, Factor, SmallerFactors
from orthofe.factors.solvers import LevelSystem
from orthofe.factors.steering import PilotLevels, expected_jacobian
from orthofe.panel import by_row
from orthofe.panel.effects import PanelEffects
from orthofe.panel.reference import References

# Up to so many levels the noise is exact, and so is a Poisson model's leverage; beyond, they are
# drawn.
_EXACT_NOISE, _EXACT_LEVERAGE, _LEVERAGE_DRAWS = 1_200, 4_000, 256
# Without a penalty, this share of each level's information makes the equations regular.
_REGULAR = 1e-7


@dataclass(frozen=True)
class _Solved:
    """What averages need of the levels' equations at their root."""

    result: JointLinearization
    cells: Cells
    residuals: Array


class ProfiledEffects(FactorEffects):
    """The absorbed factors' ``effects`` are in the panel's offset, less each unit's mean of them.

    ``first_guess`` returns a theta and the levels' effects, where the equation reads no prior.
    """

    def __init__(
        self,
        base: PanelEffects,
        treatment: Treatment,
        first_guess: Callable[[], tuple[Array, Array]] | None = None,
    ) -> None:
        super().__init__(base, treatment)
        assert treatment.absorbed is not None
        self.design, self._first_guess = treatment.absorbed.design, first_guess
        self.levels = SmallerFactors(self.factors[len(treatment.spelt) :])
        self.effects: Any = None
        self.start: Array | None = None
        self.steering: Any = None
        self.solved: _Solved | None = None

    def with_ridge(self, ridge: float) -> FactorEffects:
        return ProfiledEffects(self.base, replace(self.treatment, ridge=ridge), self._first_guess)

    def _absorbed_factors(self, panel: Any) -> list[Factor]:
        absorbed: Any = self.absorbed
        return absorbed.factors(panel.layout.size, np.arange(absorbed.design.n_others))

    def _carried_factors(self) -> SmallerFactors:
        return SmallerFactors(self.treatment.spelt)

    @cached_property
    def n_parameters(self) -> int:
        absorbed: Any = self.absorbed
        units = absorbed.design.n_leading
        return rank(absorbed.design) - units + len(self._carried_factors().columns)

    @property
    def has_closed_form(self) -> bool:
        return False

    def ridge(self, information: Array) -> Array:
        """Return each level's ridge, given the rows' rough information."""
        if self.is_penalised(self.panel):
            return np.full(self.levels.n_levels, self.ridge_of(self.panel))
        sizes = self.levels.collect(information)
        return _REGULAR * np.where(sizes > 0, sizes, 1.0)

    def at(self, effects: Array) -> ProfiledEffects:
        """Return the structure at other effects of the levels, under the same working prior."""
        change = effects if self.effects is None else effects - self.effects
        other, shift = copy.copy(self), self.panel.centred(self.levels.expand(change)[None])
        other._references = self._references.moved(shift)
        other.effects, other.panel = effects, other._references.panel
        return other

    def for_order(self, order: Order) -> PanelEffects:
        return self if self.effects is not None else self._started

    @cached_property
    def _started(self) -> ProfiledEffects:
        """The structure where the search for the effects begins."""
        own: Any = copy.copy(super().for_order(self.treatment.order))
        panel, few = own.panel, [one for one in self.levels if one.size <= MOST_SHARES]
        shares = (panel.unit_means(1.0 * (f.codes == v)) for f in few for v in range(f.size))
        own.panel = panel = panel.with_covariates(list(shares))
        own._references = References(panel, None)
        if self._first_guess is not None:
            own.start, effects = self._first_guess()
            own = own.at(effects)
            return own.on(own.panel)
        weights = panel.unit_weights[panel.units]
        pilot = PilotLevels(self.design, self.levels, self.ridge(weights))
        own._references.fit_prior(pilot)
        own.steering = pilot.jacobian
        return own.at(pilot.effects)

    def translate(self, choice: FirstStep, guess: Array | None) -> tuple[FirstStep, Array | None]:
        own = choice if isinstance(choice, str) else [choice[self.design.leader or 0]]
        return self.base.translate(own, guess)

    def n_effects(self, rows: Array, fold: Any) -> int:
        return rank(self.design.subset(rows))

    def _levels(self, theta: Array, units: Array) -> tuple[Array, list[Array]]:
        means = self.panel.unit_means(self.levels.expand(self.effects))
        return units - means[:, None], [self.effects]

    def adapt(self, targets: Sequence[Target]) -> Sequence[Target]:
        targets = self._summed(targets)
        if not all(target.of_index for target in targets):
            raise OrthoError(
                f"With {self.levels.n_levels:,} levels beside the unit's, this model averages only "
                "functions of the summed effects. Write the function in their sum."
            )
        offsets = Offsets.of(self.panel.centred(self.levels.expand(self.effects)[None]))
        return [target.shifted(offsets) for target in targets]

    def sums(self, step: Any, request: Averaging, sums: Sums) -> Totals:
        """Add what passes through the levels' effects to the units' influence and the slope."""
        totals, solved = sums(step, request), self.solved
        assert solved is not None
        moved, slopes = moved_sums(step, request, sums), np.zeros((len(self.effects), request.size))
        for units, shift, contrast in solved.cells.steps(self.panel.index_spread(request.theta)):
            slopes += contrast @ (moved(shift) - totals.contributions)[units]
        transfer = solved.result.system.solve(slopes, transposed=True, tol=1e-6)
        through = -(solved.cells.by_unit(solved.residuals) @ transfer)
        # The ridge leaves these a sum, which is no part of the average.
        counts = self.panel.count(step.usage.rows)
        through -= np.outer(counts / counts.sum(), through.sum(axis=0))
        totals = self.corrected_sums(step, request, sums, totals)
        noise = None
        if not request.sampling:
            noise = -solved.residuals[:, None] * self._net(step, request.theta, transfer)[1]
        return replace(
            totals,
            contributions=totals.contributions + through,
            jacobian=totals.jacobian - transfer.T @ solved.result.jacobian.below,
            noise=noise,
        )

    def with_noise(self, step: Any, request: Averaging, totals: Totals) -> Totals:
        own: Any = super().with_noise(step, request, totals)
        return replace(own, noise=own.noise + totals.noise)

    def _net(self, step: Any, theta: Array, transfer: Array) -> tuple[Array, Array]:
        """Return the rows' plain scores, and (levels, m) effects in the rows net of the units'."""
        panel, effects = self.panel, step.reference.at(theta)
        scores, weights = np.zeros((2, len(panel.units)))
        for block in (whole.weighing() for whole in panel.blocks(step.usage.rows)):
            first, weights[block.rows] = block.row_curvature(theta, effects[:, block.units])
            scores[block.rows] = first * (block.weights * panel.index_scale(theta))
        values = self.levels.indicators @ transfer
        means = total_by(panel.units, values * weights[:, None], panel.n_units)
        means *= reciprocal(total_by(panel.units, weights, panel.n_units))[:, None]
        return scores, values - means[panel.units]

    def net_scores(self, step: Any, theta: Array, scores: Array) -> Array:
        """Return the observations' scores net of the levels' effects, given the units' own."""
        solved = self.solved
        assert solved is not None
        transfer = solved.result.jacobian.transfer
        through = solved.cells.by_unit(solved.residuals) @ transfer
        if not self.by_row:
            return scores - through
        plain, net = self._net(step, theta, transfer)
        rows = by_row.spread(self.panel, through, plain[:, None] * net, step.usage.rows)
        return by_row.scores(step, theta, scores) - rows

    def noise(self, result: JointLinearization, cells: Cells) -> tuple[Noise, LevelSystem]:
        """Return the noise in the effects of all the smaller factors, and their system."""
        system, scores = result.system, cells.by_unit(result.residuals)
        if len(own := self._carried_factors().columns):
            own, whole = self.panel.slots[0, own], result.jacobian
            parts = [whole.corner[np.ix_(own, own)], result.beside[:, own].T], [whole.below[:, own]]
            system = LevelSystem(sparse.bmat([parts[0], [*parts[1], result.levels]], format="csr"))
            scores = sparse.hstack([sparse.csr_array(result.scores[:, own]), scores], format="csr")
        if system.size <= _EXACT_NOISE:
            return exact_noise(self.panel, self.factors, system.inverse, scores), system
        return drawn_noise(
            self.panel, self.factors, partial(system.solve, tol=1e-3), scores
        ), system

    def inverse_information(self, system: LevelSystem, fitted: Array) -> LevelMatrix:
        """Return that of a Poisson model's effects, given the rows' weighted means."""
        factors, panel, table = self.factors, self.panel, self.factors.table
        if system.size <= _EXACT_LEVERAGE:
            return LevelMatrix(factors, -(table @ (table @ system.inverse).T))
        shares = fitted * reciprocal(total_by(panel.units, fitted, panel.n_units))[panel.units]
        rng, root, draws = np.random.default_rng(0), np.sqrt(fitted / _LEVERAGE_DRAWS), []
        for _ in range(_LEVERAGE_DRAWS):
            rows = root * rng.choice([-1.0, 1.0], len(root))
            rows -= shares * total_by(panel.units, rows, panel.n_units)[panel.units]
            draws.append(factors.collect(rows))
        solved = system.solve(table.T @ np.transpose(draws), tol=1e-3)
        return LevelMatrix(factors, given_root=table @ solved)


def solve_profiled(folds: Sequence[Fold], maxiter: int, tol: float, report: Any) -> Solution:
    """Solve for the parameters and the effects together, correct them, and profile the effects."""
    (fold,) = folds
    equation: Any = fold.equation
    structure = fold.step.structure
    panel, effects, k = structure.panel, structure.effects, len(equation.start)
    start = equation.start if structure.start is None or fold.guess is not None else structure.start
    cells, steering = Cells(panel, structure.levels), structure.steering
    rough = panel.unit_weights[panel.units] * (panel.endog if panel.profiled else 1.0)
    centre = 0 * effects if structure.is_penalised(panel) else effects
    joint = Joint(equation.score, cells, effects, structure.ridge(rough), centre, equation.metric)
    if steering is None and not panel.profiled:
        at = equation.blocks, start, fold.step.reference.at(start)
        parts = structure.design, structure.levels, joint.ridge, panel.penalty
        steering = expected_jacobian(*at, *parts)
    shares = structure.levels.collect(np.ones(len(panel.units))) / len(panel.units)
    shares = sparse.diags_array(shares / panel.index_spread(start) ** 2)
    metric = sparse.csr_array(sparse.block_diag([sparse.csr_array(equation.metric), shares]))
    # Newton's next step squares the error, so taking it unchecked meets tol and spares passes.
    root = solve(joint, np.r_[start, effects], metric, maxiter, tol ** (2 / 3), report, steering)
    result: Any = root.linearization
    theta, scores, residuals, correction = root.theta, result.scores, result.residuals, None
    doubts = []
    if root.converged:
        bias = -joint.penalty(theta) * structure.is_penalised(panel)
        if structure.corrected and structure.is_noisy:
            noise, system = structure.noise(result, cells)
            correction = Correction(noise)
            bias += noise.bias(*joint.with_offsets(theta))
            if panel.profiled:
                blocks = joint.score.blocks
                inverse = structure.inverse_information(system, fitted_rows(blocks, residuals))
                residuals = left_out(blocks, residuals, inverse)
                scores = scores_of(blocks, residuals)
        move = root.step + result.jacobian.solve(bias)
        if doubts := untrusted(move, metric, panel):
            move = root.step
        theta = np.r_[admissible_move(panel, theta[:k], move[:k]), theta[k:] + move[k:]]

    final = structure.at(theta[k:])
    final.solved = _Solved(result, cells, residuals)
    fold = replace(fold, problem=replace(fold.problem, structure=final), guess=theta[:k])
    fold.step.correction = correction
    if doubts or not root.converged:
        UnitSums([fold]).withdraw()
    own = Linearization(result.moment[:k], scores, result.jacobian.corner, result.information)
    found = doubts + fold.equation.diagnose(theta[:k], own)
    scores, jacobian = final.net_scores(fold.step, theta[:k], scores), result.jacobian.profiled
    information = -jacobian * panel.moment_scale(theta[:k])
    net = Linearization(result.moment[:k], scores, jacobian, (information + information.T) / 2)
    root = replace(root, theta=theta[:k], step=root.step[:k], linearization=net)
    found += regularity_warnings(root, panel.penalty)
    if panel.weighted:
        # The slope has the weights once, and the variance needs them twice.
        root = replace(root, linearization=replace(net, information=scores.T @ scores))
    return Solution(**vars(root), folds=[fold], warnings=found)
