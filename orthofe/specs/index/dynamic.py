"""The specification of a logit or probit with a lagged outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import as_numbers, column_names
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects, Structure
from orthofe.estimation.target import Target
from orthofe.identify import screen
from orthofe.panel.effects import PanelEffects
from orthofe.panel.likelihoods.dynamic_panel import DynamicPanel
from orthofe.sample.binding import Bound
from orthofe.sample.lags import (
    lag_name,
    previous_in_new_rows,
    previous_rows,
    within_spells,
)
from orthofe.sample.new_data import NewRows, SampleRows, changed_columns
from orthofe.sample.sample import Sample
from orthofe.specs.index.panel import IndexSpecification
from orthofe.specs.index.targets import IndexTargets
from orthofe.targets.functions import FunctionLevel
from orthofe.targets.index_response import Level, Response
from orthofe.targets.lagged import FunctionOfLag, WithLag
from orthofe.targets.partial_effects import PartialEffects, TreatmentEffect


class _DynamicEffects(PanelEffects):
    """A panel whose rows depend on earlier ones, and whose targets may read the lag."""

    panel: DynamicPanel

    def looks_ahead(self, train: Array, rows: Array) -> bool:
        panel, latest = self.panel, np.full(self.panel.n_units, -np.inf)
        np.maximum.at(latest, panel.units[train], panel.periods[train])
        return bool((panel.periods < latest[panel.units])[rows].any())

    def adapt(self, targets: Sequence[Target]) -> Sequence[Target]:
        def marked(target: Target) -> Target:
            if not (isinstance(target, FunctionLevel) and isinstance(target.function, Bound)):
                return target
            columns, name = list(target.function.columns), self.panel.names[-1]
            return FunctionOfLag(target, columns.index(name)) if name in columns else target

        return [marked(target) for target in targets]


class DynamicSpecification(IndexSpecification):
    """A binary model whose last regressor is the lagged outcome, which the sample's design lacks.

    ``clock`` names the data's time column, if it has one.
    """

    def __init__(
        self, sample: Sample, order: Order, family: str, clock: str | None, screened: bool = False
    ) -> None:
        assert sample.time is not None
        self._clock, self.lag_name = clock, lag_name(sample.endog_name)
        self._previous = previous_rows(sample.factors[0].codes, sample.time, 1.0)
        recorded = sample.frame[self.lag_name].to_numpy()[sample.positions]
        self.lag = np.where(self._previous < 0, recorded, sample.endog[self._previous])
        sample = replace(sample, terms={**sample.terms, self.lag_name: [self.lag_name]})
        super().__init__(sample, order, family, screened, {self.lag_name: self.lag})
        if not self.index.kept[-1]:
            raise OrthoError(
                f"{self.lag_name!r} cannot be estimated: within units it does not vary apart from "
                "the regressors. lags=1 adds the lag itself, so take any lag out of the formula."
            )
        self.title, self.likelihood = f"Dynamic {self.title}", "dynamic"
        self.no_full_moment = self.no_full_moment.replace("The", "The dynamic")
        self.notes.append("Partial effects and counterfactuals are for one period, given the lag.")

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "clock": self._clock}

    def _within(self, columns: Sample) -> list[Array]:
        within, spells = super()._within(columns), (self._previous < 0).sum()
        # Above order 0 each run of consecutive rows is projected on its own.
        if self.order == 0 or spells in (len(self.sample.factors[0].labels), len(self.sample)):
            return within
        return [within_spells(columns, screen.informative(self._whole))]

    def structure(self, by_row: bool) -> Structure:
        sample, rows = self.sample, self.rows
        assert sample.time is not None
        return _DynamicEffects(DynamicPanel(rows, sample.factors[0].codes, sample.time), by_row)

    def default_target_order(self) -> int:
        return 2

    def _level(self, targets: IndexTargets, log: bool) -> Target:
        """Return the static mean, or its log, where ``targets`` has put the variables."""
        exog = np.ascontiguousarray(targets.exog[:, targets.collinearity.kept])
        return self.index.at_limit(
            Level(Response(self.family, exog, targets.offset, log), [(1.0, None)])
        )

    def _new_lag(self, data: Any) -> tuple[Any, Array | None]:
        """Take any values for the lag out of the user's changes."""
        if isinstance(data, Mapping):
            if self.lag_name not in data:
                return data, None
            rest = {name: value for name, value in data.items() if name != self.lag_name}
            data = {self.lag_name: data[self.lag_name]}
        elif self.lag_name in getattr(data, "columns", ()):
            rest = data
        else:
            return data, None
        column = changed_columns(self.sample, data, [self.lag_name])[self.lag_name]
        values = as_numbers(column, self.lag_name)
        if not np.isin(values, (0, 1)).all():
            raise OrthoError(f"{self.lag_name!r} can be set only to 0 or 1.")
        return rest, None if rest is data and np.array_equal(values, self.lag) else values

    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        at, lag = self._new_lag(at)
        targets = self.index.targets()
        found = self.index.limited(targets.partial_effects(method, dummy, at, count), method)
        found.targets = {n: WithLag([(1.0, t, lag)], self.lag) for n, t in found.targets.items()}
        level = self._level(targets, log=method.startswith("ey"))
        ones = np.ones(len(self.sample))
        terms = [(1.0, level, ones), (-1.0, level, 0 * ones)]
        found.targets[self.lag_name] = WithLag(terms, self.lag)
        found.discrete.append(self.lag_name)
        return found

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        new_data, lag = self._new_lag(new_data)
        new = (1.0, super().counterfactual(new_data)[0], lag)
        actual = (-1.0, self._level(self.index.targets(), log=False), None)
        return WithLag([new], self.lag), WithLag([new, actual], self.lag)

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        effect = super().treatment_effect(treatment)
        return replace(effect, target=WithLag([(1.0, effect.target, None)], self.lag))

    def lags_in(self, rows: NewRows) -> Array:
        return np.asarray(self._lag_in(rows), dtype=float)[:, None]

    def _lag_in(self, rows: NewRows) -> Array:
        """Return the lag in new rows: their own column, or else their previous outcome."""
        if isinstance(rows, SampleRows):
            return self.lag
        available, outcome = column_names(rows.frame), self.sample.endog_name
        if self.lag_name in available:
            return as_numbers(rows.column(self.lag_name), self.lag_name)
        frame = self.sample.frame
        shared = [name for name in rows.frame.columns if name in frame.columns]
        if shared and rows.frame[shared].equals(frame[shared]):
            return frame[self.lag_name].to_numpy()
        if self._clock is None or not {self._clock, outcome} <= set(available):
            raise OrthoError(
                f"To predict, the new data need the column {self.lag_name!r}, or the outcome and "
                "the time column that the model was given by name."
            )
        previous = previous_in_new_rows(self.sample, self._clock, rows.frame)
        return np.where(previous < 0, np.nan, self._coded(rows.column(outcome))[previous])

    def _coded(self, outcomes: pd.Series) -> Array:
        """Code outcomes as the sample's were."""
        own = self.sample.column(self.sample.endog_name, "the outcome").astype(object)
        coding = {own[np.argmax(self.sample.endog == value)]: float(value) for value in (0, 1)}
        return np.array([coding.get(value, np.nan) for value in outcomes.astype(object)])

    def _draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        index = self.predict(theta, effects, SampleRows(self.sample), "linear")[0]
        rest, uniform = np.nan_to_num(index) - theta[-1] * self.lag, rng.random(len(index))
        drawn, following = np.zeros(len(index)), np.full(len(index), -1)
        following[self._previous[self._previous >= 0]] = np.flatnonzero(self._previous >= 0)
        rows = np.flatnonzero(self._previous < 0)
        lag = self.lag[rows]
        while len(rows):
            drawn[rows] = uniform[rows] < self.family.mean(rest[rows] + theta[-1] * lag)
            rows = rows[following[rows] >= 0]
            rows, lag = following[rows], drawn[rows]
        return drawn
