"""A panel's effects, and each kind of first step for them."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Linearization, Order
from orthofe.estimation.first_step import FAR_INDEX, Effects, FirstStep, Step, Structure
from orthofe.estimation.fitting import find_root
from orthofe.estimation.problem import Problem
from orthofe.estimation.target import Averaging, Totals
from orthofe.estimation.usage import Reason, Usage
from orthofe.panel import by_row, effect_noise
from orthofe.panel.blocks import Panel
from orthofe.panel.equation import PanelEquation
from orthofe.panel.likelihoods.index_panel import CentredPanel
from orthofe.panel.reference import Modes, References, flat_prior


@dataclass
class PanelStep(Step):
    """A first step on a panel.

    ``held`` has the user's coordinates, ``unknown`` flags the units without an effect, and
    ``pilot`` is the theta that was fitted with the held effects. ``correction`` is for the noise
    in any smaller factors, once the equation is solved.
    """

    structure: Any
    references: References
    unknown: Array
    held: Array | None = None
    pilot: Array | None = None
    correction: Any = None

    @cached_property
    def panel(self) -> Panel:
        """The panel, in the coordinates that this step needs."""
        panel = self.references.panel
        return panel if self.held is None else panel.uncentred()

    @cached_property
    def reference(self) -> Modes:
        """The effects at each theta; conditional equations need them only for averages."""
        if self.held is not None:
            theta, finite = (
                self.panel.starting_theta,
                np.where(np.isfinite(self.held), self.held, 0),
            )
            return Modes([], flat_prior(theta, self.panel.from_user(theta, finite)))
        if self.is_mle:
            return self.references.mle(self.regular)
        return self.references.shrunk(self.train)

    def moved(self, shift: Array) -> PanelStep:
        """Return the step with (indices, rows) offsets added to the panel's."""
        step = copy.copy(self)
        step.references, step.panel = self.references.moved(shift), self.panel.moved(shift)
        step.reference = self.reference.moved(shift)
        return step

    def drop_unsettled(self, theta: Array) -> Array:
        """Give up on the units whose MLE does not settle, and return their rows."""
        self.reference.at(theta)
        self.unknown = self.reference.unsettled.copy()
        if self.unknown.any():
            self.regular = self.regular & ~self.unknown[self.panel.units]
            self.reference = self.references.mle(self.regular)
        return self.unknown[self.panel.units]

    def effects(self, theta: Array) -> Effects:
        panel = self.panel
        effects = self.held
        if effects is None:
            effects = panel.to_user(theta, self.reference.at(theta))
        unknown = self.unknown
        if self.is_mle:
            unknown = (
                unknown | self.reference.unsettled | (panel.ranks(self.regular) < panel.full_rank)
            )
        effects = np.where(unknown, np.nan, effects)
        if self.is_mle and self.signs.any():
            lost = np.flatnonzero((self.signs != 0) & unknown[panel.units])
            effects[:, panel.units[lost]] = panel.infinite_effects(lost, self.signs[lost])
        return self.structure.with_other_effects(theta, effects.T)

    def fitted(self, theta: Array) -> Array:
        effects, fitted = self.reference.at(theta), np.empty(len(self.signs))
        for block in self.panel.blocks(np.ones_like(self.regular)):
            fitted[block.rows] = block.mean(theta, effects[:, block.units])
        fitted[self.unknown[self.panel.units] | ~self.structure.usable] = np.nan
        return np.where((self.signs != 0) | ~self.panel.usable, self.panel.endog, fitted)

    def with_separated(self, separated: Array, limits: Array) -> Step:
        step: Any = super().with_separated(separated, limits)
        step.reference, step.panel = self.reference, step.panel.shifted(FAR_INDEX * separated)
        return step


class PanelEffects(Structure):
    """One block of effects for each unit. With ``by_row``, the observations are rows."""

    def __init__(self, panel: Panel, by_row: bool) -> None:
        self.panel, self.by_row, self.profiled = panel, by_row, panel.profiled
        self.observations = np.arange(len(panel.units)) if by_row else panel.units
        self.usable, self.separated = panel.usable, panel.separated
        self._references, self.penalty = References(panel, None), panel.penalty

    def for_order(self, order: Order) -> PanelEffects:
        return self if (panel := self.panel.for_order(order)) is self.panel else self.on(panel)

    def on(self, panel: Panel) -> Any:
        """Return the same structure on a variant of its panel."""
        other = copy.copy(self)
        other.panel, other._references = panel, References(panel, None)
        return other

    def with_other_effects(self, theta: Array, units: Array) -> Effects:
        """Return all the model's effects, given the units' (units, p)."""
        return [units]

    def translate(self, choice: FirstStep, guess: Array | None) -> tuple[FirstStep, Array | None]:
        # The variances have been checked already.
        if guess is not None and not self.panel.admissible(guess):
            raise OrthoError("start_params must give cut points that rise from above zero.")
        return choice, guess

    def _step(
        self, usage: Usage, train: Array, guess: Array | None, signs: Any = None, **more: Any
    ) -> PanelStep:
        # The folds share one prior, and a concave model's does not depend on the guess.
        if not self.panel.concave and guess is not self._references.start:
            self._references = References(self.panel, guess)
        signs = np.zeros(len(train)) if signs is None else signs
        more.setdefault("unknown", np.zeros(self.panel.n_units, dtype=bool))
        return PanelStep(usage, train, signs, self, self._references, **more)

    def mle(self, rows: Array, guess: Array | None) -> PanelStep:
        return self._step(Usage(rows), rows, guess, self.panel.saturated(rows), is_mle=True)

    def shrunk(self, train: Array, rows: Array, guess: Array | None) -> PanelStep:
        return self._step(Usage(rows), train, guess)

    def first_part(self, train: Array, rows: Array, guess: Array | None) -> tuple[Step, bool]:
        panel, usage = self.panel, Usage(rows)
        constant = panel.count(panel.saturated(train) != 0) > 0
        short = panel.ranks(train) < panel.ranks(panel.usable)
        usage.drop(Reason.FIRST_PART_SHORT, short[panel.units])
        usage.drop(Reason.FIRST_PART_CONSTANT, constant[panel.units])
        usage.check_not_empty()
        part = PanelEffects(panel, False)
        part.usable, part._references = train, self._step(usage, train, guess).references
        first = Problem(part, 0, PanelEquation, {}).fold("mle", None, guess)
        root = find_root([first.equation], 0, where="the first part of the split")[0]
        if not root.converged:
            raise panel.failure(
                "The MLE on the first part of the split did not converge. Give that part more "
                'rows, or use first_step="shrink".'
            )
        effects = first.step.effects(root.theta)[0].T
        lacking = panel.lacking(train)
        unknown = constant | short | lacking | ~np.isfinite(effects).all(axis=0)
        usage.drop(Reason.FIRST_PART_NO_EFFECT, unknown[panel.units])
        usage.check_not_empty()
        step = self._step(usage, train, guess, unknown=unknown, held=effects, pilot=root.theta)
        return step, Reason.FIRST_PART_CONSTANT in usage.reasons or bool(lacking.any())

    def held(self, effects: Effects, usage: Usage, signs: Array, guess: Array | None) -> PanelStep:
        held = effects[0].reshape(self.panel.n_units, -1).T
        return self._step(usage, np.zeros_like(self.usable), guess, signs, held=held)

    def limits(self, effects: Effects, rows: Array) -> tuple[Array, Array]:
        panel, values = self.panel, effects[0].reshape(self.panel.n_units, -1)
        signs = np.sign(np.where(np.isinf(values), values, 0.0))
        limits = np.where(signs.min(axis=1) < 0, -1.0, signs.max(axis=1))
        limits = np.where(np.isnan(values).any(axis=1), np.nan, limits)[panel.units]
        # Several effects have no one direction in which the index grows.
        single = panel.n_effects == 1 and limits.any()
        return limits, panel.saturated(rows) if single else 0 * limits

    def n_effects(self, rows: Array, fold: Any) -> int:
        return int(self.panel.ranks(rows).sum())

    def distances_from_zero(self, step: Any) -> Array:
        panel, sizes = self.panel, []
        for x, level in zip(panel.exog.T, panel.levels) if isinstance(panel, CentredPanel) else ():
            sizes.append(abs(x.mean()) / np.std(x - level[panel.units]))
        return np.array(sizes)

    def scores_by_observation(self, fold: Any, theta: Array, result: Linearization) -> Array:
        return by_row.scores(fold.step, theta, result.scores) if self.by_row else result.scores

    def totals_by_observation(self, step: Any, request: Averaging, totals: Totals) -> Totals:
        return by_row.totals(step, request, totals) if self.by_row else totals

    def with_noise(self, step: Any, request: Averaging, totals: Totals) -> Totals:
        return effect_noise.with_noise(step, request, totals)
