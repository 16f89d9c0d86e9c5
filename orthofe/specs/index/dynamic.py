"""The specification of a binary model with lagged outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError, listed
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects
from orthofe.estimation.target import Target
from orthofe.identify import screen
from orthofe.panel.effects import PanelEffects
from orthofe.panel.likelihoods.dynamic_panel import DynamicPanel, lags_of_states, states_of
from orthofe.panel.regressors import Dummies
from orthofe.sample.binding import Bound
from orthofe.sample.lags import lag_names, lagged_outcomes, lags_in, previous_rows
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.specs.index.feedthrough import held_lags
from orthofe.specs.index.panel import IndexSpecification
from orthofe.targets.functions import FunctionLevel
from orthofe.targets.lagged import FunctionOfLags, Held, WithLags
from orthofe.targets.partial_effects import PartialEffects, TreatmentEffect


class _DynamicEffects(PanelEffects):
    """A panel whose rows depend on earlier ones, and whose targets may read the lags."""

    panel: DynamicPanel

    def looks_ahead(self, train: Array, rows: Array) -> bool:
        panel, latest = self.panel, np.full(self.panel.n_units, -np.inf)
        np.maximum.at(latest, panel.units[train], panel.periods[train])
        return bool((panel.periods < latest[panel.units])[rows].any())

    def adapt(self, targets: Sequence[Target]) -> Sequence[Target]:
        def marked(target: Target) -> Target:
            if not (isinstance(target, FunctionLevel) and isinstance(target.function, Bound)):
                return target
            panel, columns = self.panel, list(target.function.columns)
            lags = enumerate(panel.names[-panel.n_lags :])
            positions = {columns.index(name): digit for digit, name in lags if name in columns}
            return FunctionOfLags(target, panel.state, positions) if positions else target

        return [marked(target) for target in targets]


class DynamicSpecification(IndexSpecification):
    """A binary model whose last regressors are the outcome's lags, which the sample's design lacks.

    ``clock`` names the data's time column, if it has one.
    """

    def __init__(
        self,
        sample: Sample,
        order: Order,
        family: str,
        clock: str | None,
        screened: bool = False,
        lags: int = 1,
    ) -> None:
        assert sample.time is not None
        self._clock, self.n_lags = clock, lags
        self._previous = previous_rows(sample.unit.codes, sample.time)
        names, values = lag_names(sample.endog_name, lags), lagged_outcomes(sample, lags)
        self._state = states_of(values)
        sample = replace(sample, terms=sample.terms | {name: [name] for name in names})
        super().__init__(sample, order, family, screened, dict(zip(names, values.T)))
        if lost := [name for name, kept in zip(names, self.index.kept[-lags:]) if not kept]:
            raise OrthoError(
                f"{listed(lost)} cannot be estimated: within units it does not vary apart from the "
                f"regressors. lags={lags} adds the lag itself, so take any lag out of the formula."
            )
        self.title, self.likelihood = f"Dynamic {self.title}", "dynamic"
        self.no_full_moment = self.no_full_moment.replace("The", "The dynamic")
        self.notes.append(
            "Partial effects and counterfactuals are for one period, unless given horizon= or "
            "carry=True."
        )

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "clock": self._clock, "lags": self.n_lags}

    def _within(self, columns: Sample) -> list[Array]:
        # Above order 0 each run of consecutive rows is projected on its own.
        if self.order == 0 or (self._previous < 0).sum() in (
            len(columns.unit.labels),
            len(columns),
        ):
            return super()._within(columns)
        boundary, usable = self.family.boundary(columns.endog), self._whole.usable
        return [screen.within_spells(columns, screen.finite_rows(columns, boundary, usable))]

    def unit_effects(self, dummies: Dummies, by_row: bool) -> PanelEffects:
        sample, rows = self.sample, self.rows
        assert sample.time is not None
        panel = DynamicPanel(rows, sample.unit.codes, sample.time, self.n_lags, dummies)
        return _DynamicEffects(panel, by_row)

    def working_values(self, fold: Any) -> dict[str, Any]:
        panel = fold.step.references.panel
        centres = panel.levels[panel.lag_slots, :1].copy()
        return super().working_values(fold) | {"centres of the lags": centres}

    def hold_working_values(self, fold: Any, values: Mapping[str, Any]) -> None:
        panel = fold.step.references.panel
        panel.levels[panel.lag_slots] = values["centres of the lags"]
        super().hold_working_values(fold, values)

    def default_target_order(self) -> int:
        return 2

    def _with_lags(self, *terms: tuple[float, Target, Held]) -> Target:
        return WithLags(terms, self._state, self.n_lags)

    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        (at, held), targets = held_lags(self.index, at), self.index.targets()
        found = self.index.limited(targets.partial_effects(method, dummy, at, count), method)
        found.targets = {name: self._with_lags((1.0, t, held)) for name, t in found.targets.items()}
        level = self.index.at_limit(targets.mean_at({}, log=method.startswith("ey")))
        zero, one = (np.broadcast_to(value, len(self.sample)) for value in (0, 1))
        for digit, name in enumerate(self.index.lags):
            found.targets[name] = self._with_lags(
                (1.0, level, {**held, digit: one}), (-1.0, level, {**held, digit: zero})
            )
            found.discrete.append(name)
        return found

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        new_data, held = held_lags(self.index, new_data)
        new = (1.0, super().counterfactual(new_data)[0], held)
        actual = self.index.at_limit(self.index.targets().mean_at({}, log=False))
        return self._with_lags(new), self._with_lags(new, (-1.0, actual, {}))

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        effect = super().treatment_effect(treatment)
        return replace(effect, target=self._with_lags((1.0, effect.target, {})))

    def lags_in(self, rows: NewRows) -> Array:
        return lags_in(rows, self.n_lags, self._clock)

    def _draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        index = self.predict(theta, effects, SampleRows(self.sample), "linear")[0]
        shifts = lags_of_states(self.n_lags) @ np.asarray(theta)[-self.n_lags :]
        rest, uniform = np.nan_to_num(index) - shifts[self._state], rng.random(len(index))
        drawn, following = np.zeros(len(index), dtype=int), np.full(len(index), -1)
        following[self._previous[self._previous >= 0]] = np.flatnonzero(self._previous >= 0)
        rows = np.flatnonzero(self._previous < 0)
        state = self._state[rows]
        while len(rows):
            drawn[rows] = uniform[rows] < self.family.mean(rest[rows] + shifts[state])
            state, rows = (2 * state + drawn[rows]) % len(shifts), following[rows]
            state, rows = state[rows >= 0], rows[rows >= 0]
        return 1.0 * drawn
