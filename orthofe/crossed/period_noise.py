"""Order 2 in all the effects, where each period has many units, at the cost of a panel.

The unit effects are projected out as in any panel, and the period effects are estimated with the
coefficients. That equation and its averages are then moved to those of `PeriodPowers`, so that the
choice between this route and the exact projection moves no estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofe.arrays import Array, solve_scaled, total_by
from orthofe.crossed.period_powers import PeriodPowers
from orthofe.crossed.period_prior import PeriodReferences
from orthofe.crossed.periods import PeriodEffects, Periods, PeriodStep
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.first_step import Step
from orthofe.estimation.problem import Fold, Problem
from orthofe.estimation.solver import solve
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Averaging, Target, Totals
from orthofe.estimation.usage import Reason
from orthofe.panel.blocks import Panel
from orthofe.panel.equation import PanelEquation
from orthofe.panel.totals import Expansion, panel_totals
from orthofe.series import Series, as_series

# With fewer informative rows in a period, or fewer rows in all, the limit is too rough.
FEWEST_UNITS, SMALLEST_SAMPLE = 200, 5_000
# With this many, a period effect's noise is a twentieth of that in a unit's.
_UNSHRUNK = 10_000
# The equation is moved where a step would change a typical index by less than this.
_NEAR = 1e-2


class _NoisyStep(PeriodStep):
    """A first step that also knows the projection on the period effects."""

    _powers: PeriodPowers | None = None

    def reported(self, theta: Array) -> tuple[Step, Array]:
        """Shrink the period effects too, unless they are so precise that it would not show."""
        structure = self.structure
        if structure.periods.fewest >= _UNSHRUNK:
            return self, theta
        return structure.crossed.step, theta[: structure.k]

    def powers(self, theta: Array) -> PeriodPowers:
        """Return the projection on all the effects; the last one is kept."""
        if self._powers is None or not np.array_equal(self._powers.theta, theta):
            self._powers = PeriodPowers(self.structure.periods, self.reference, theta)
        return self._powers


class NoisyPeriods(PeriodEffects):
    """Period effects whose moments and averages match those of the ``crossed`` problem."""

    step_type = _NoisyStep

    def __init__(self, periods: Periods, panel: Panel, by_row: bool, crossed: Problem) -> None:
        super().__init__(periods, panel, by_row)
        self.crossed = Fold(crossed, "shrink", None, None)
        self._references = PeriodReferences(panel, self.k)
        self.note = (
            f"{periods.size:,} effects of the smaller factors have many rows each, so they are "
            "estimated with the coefficients, net of their first-order bias."
        )

    def adapt(self, targets: Sequence[Target]) -> Sequence[Target]:
        # `period_totals` chooses how.
        return targets

    def totals_by_observation(self, step: Any, request: Averaging, totals: Totals) -> Totals:
        return totals

    def scores_by_observation(self, fold: Any, theta: Array, result: Linearization) -> Array:
        return result.scores


class _Steered(Equation):
    """An equation with one Jacobian for every theta, which is enough to approach its root."""

    def __init__(self, equation: Equation, jacobian: Array) -> None:
        self.equation, self.jacobian = equation, jacobian
        self._last = np.empty(0), np.empty(0)

    def moment(self, theta: Array) -> Array:
        if not np.array_equal(theta, self._last[0]):
            self._last = theta, self.equation.moment(theta)
        return self._last[1]

    def linearize(self, theta: Array) -> Linearization:
        return Linearization(self.moment(theta), np.empty(0), self.jacobian, -self.jacobian)


class PeriodEquation(PanelEquation):
    """The panel's equation plus its ``gap`` to the crossed one, on the rows that it would keep."""

    def __init__(self, fold: Fold) -> None:
        super().__init__(fold)
        reference = self.step.reference
        pilot, score = reference.prior.theta, self.score
        jacobian = score.rough_jacobian(pilot)
        self._jacobian = score.linearize(pilot).jacobian if jacobian is None else jacobian
        root = solve(_Steered(score, self._jacobian), pilot, self.metric, tol=_NEAR)
        if not root.converged:
            root = solve(score, pilot, self.metric, tol=_NEAR)
            self._jacobian = root.linearization.jacobian
        powers = self.step.powers(root.theta)
        moment = np.sum([b.regressors.total(powers.of(b).residual) for b in reference.blocks], 0)
        self.gap = moment - root.linearization.moment
        if self.guess is None and root.converged:
            self.start = root.theta - solve_scaled(self._jacobian, moment)

    def _drop_uninformative(self) -> None:
        alone = self.panel.count(self.usage.rows) == 1
        if alone.any():
            self.usage.drop(Reason.SINGLE_ROW, alone[self.panel.units])

    def moment(self, theta: Array) -> Array:
        return super().moment(theta) + self.gap

    def linearize(self, theta: Array) -> Linearization:
        result = super().linearize(theta)
        return replace(result, moment=result.moment + self.gap)

    def rough_jacobian(self, theta: Array) -> Array | None:
        return self._jacobian if self.guess is None else super().rough_jacobian(theta)

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        """Give each row its own projected score, which is too small by its leverage."""
        if not self.step.structure.by_row:
            return result
        scores, room = np.zeros((len(theta), len(self.step.signs))), np.ones(len(self.step.signs))
        everyone, powers = self.step.reference.at(theta), self.step.powers(theta)
        for block in self.blocks:
            effects = everyone[:, block.units]
            information = (
                block.family(theta).rows(block.endog, block.index(theta, effects), 1).information
            )
            residuals = block.residuals(theta, effects, int(self.order))
            scores[:, block.rows] = block.regressors.net(information).array() * residuals
            variance = 1 / information.sum(axis=0) + powers.variance(block, information)
            room[block.rows] -= information * variance
        return replace(
            result, scores=scores.T, inflation=np.where(room > 1e-9, room, np.inf) ** -0.5
        )


def period_totals(step: _NoisyStep, request: Averaging) -> Totals:
    """Sum targets of the index as a panel does, and leave the others to the crossed projection."""
    structure, theta = step.structure, request.theta
    # Below order 2 an average depends on the effects, so it takes those that users see.
    plug_in = request.order < 2 and structure.periods.fewest < _UNSHRUNK
    if plug_in or not all(target.through_index for target in request.targets):
        totals = structure.crossed.totals(
            request.targets, request.order, theta[: structure.k], request.weights, request.groups
        )
        contributions = totals.contributions
        if not structure.by_row:
            contributions = total_by(step.panel.units, contributions, step.panel.n_units)
        jacobian = np.pad(totals.jacobian, ((0, 0), (0, structure.periods.size)))
        return Totals(contributions, jacobian, totals.rows)
    if request.order < 2:
        targets = structure.shifted(request.targets)
    else:
        shift, *gaps = _gaps(step, theta, request.order)
        shifted = structure.shifted(request.targets, shift)
        targets = [_Moved(target, *gaps) for target in shifted]
    totals = panel_totals(step, request := replace(request, targets=targets))
    return replace(totals, contributions=_by_row(step, request)) if structure.by_row else totals


def _by_row(step: _NoisyStep, request: Averaging) -> Array:
    """Return each row's debiased value, plus its projected score's influence on its unit's sum."""
    theta, groups, sums = request.theta, request.groups, np.zeros((len(step.signs), request.size))
    everyone, tangent = step.reference.at(theta), step.reference.tangent(theta)
    for block in step.panel.blocks(step.regular):
        rows, effects = block.rows, everyone[:, block.units]
        expansion, weights = Expansion(block, request, everyone, tangent), request.weights[rows]
        information = block.effects_information(theta, effects)[0, 0]
        influence = block.residuals(theta, effects, max(request.order, 1)) / information
        for j, target in enumerate(request.targets):
            series = target.expand(theta, expansion.effects_for(target), rows)
            series = as_series(series, expansion.basis)
            values, slopes = weights * expansion.debias(series), weights * series.coefficient(1)
            own = np.array([groups.only(g, values, rows) for g in range(groups.size)])
            own += groups.by_unit(slopes, rows)[:, None] * influence
            sums[rows, request.columns(j)] = np.moveaxis(own, 0, -1)
    return sums


def _gaps(step: _NoisyStep, theta: Array, order: int) -> Array:
    """Return what each row adds to the panel's index, and to the two powers of its error.

    Above order 2 there is no crossed projection to follow, so only the periods' noise counts.
    """
    powers, gaps = step.powers(theta), np.zeros((3, len(step.signs)))
    for block in powers.blocks:
        effects = powers.effects[:, block.units]
        if order == 2:
            own, (error, square) = powers.of(block), block.errors(theta, effects, block.spread, 2)
            gaps[:, block.rows] = own.shift, own.error - error, own.square - square
        else:
            rows = block.family(theta).rows(block.endog, block.index(theta, effects), 2)
            gaps[2, block.rows] = -(variance := powers.variance(block, rows.information))
            bend = rows.variance * rows.slopes[0] * rows.slopes[1] * variance
            gaps[1, block.rows] = bend.sum(axis=0) / rows.information.sum(axis=0)
    return gaps


@dataclass(frozen=True)
class _Moved(Target):
    """A target of the index, debiased as if the powers of the error were larger by these."""

    target: Target
    error: Array
    square: Array
    through_index = True

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Series:
        series = as_series(self.target.expand(theta, effects, rows), effects[0].basis)
        return series + (
            series.coefficient(1) * self.error[rows] + series.coefficient(2) * self.square[rows]
        )

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array | None:
        return self.target.gradient(theta, effects, rows, debias)
