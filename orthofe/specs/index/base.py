"""What the specifications that hold a `LinearIndex` share."""

import copy
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects, Structure
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.problem import Problem
from orthofe.estimation.target import Target
from orthofe.estimation.two_stage import RowInformation
from orthofe.families import Family
from orthofe.panel.effects import PanelEffects
from orthofe.panel.regressors import Dummies
from orthofe.sample.effects import EffectSet
from orthofe.sample.lags import lag_warnings
from orthofe.sample.new_data import NewRows
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification
from orthofe.specs.index.factors import structure_of
from orthofe.specs.index.instruments import Stage
from orthofe.specs.index.linear_index import LinearIndex
from orthofe.specs.routes import has_few_periods
from orthofe.targets.partial_effects import PartialEffects, TreatmentEffect


class IndexBased(Specification):
    """A likelihood of a linear ``index``, after a first ``stage`` if there are instruments."""

    index: LinearIndex
    # The family of a model that has an exact projection on crossed effects.
    crossed_family: Family | None = None

    def __init__(self, sample: Sample, order: Order, stage: Stage | None = None) -> None:
        super().__init__(sample if stage is None else stage.sample, order)
        self.stage = stage

    def _hold(self, index: LinearIndex, title: str) -> None:
        """Take the index, and what it and the first stage have to tell the user."""
        self.index, self.exog, self.regressors = index, index.exog, index.regressors
        self.title = title
        self.notes += index.notes
        self.warnings += index.warnings + ([] if index.lags else lag_warnings(self.sample))
        if (stage := self.stage) is not None:
            stage.check_kept(index.regressors)
            self.title = f"IV {title}"
            self.notes += stage.notes
            self.warnings += stage.warnings

    def settings(self) -> dict[str, Any]:
        screened = {"screened": True} if self.index.separation else {}
        return screened | ({} if self.stage is None else self.stage.roles)

    def screened(self) -> Specification:
        """Return the model without any regressors, and rows, that are perfectly separated."""
        if not self.index.needs_screening:
            return self
        settings: dict[str, Any] = self.settings() | {"screened": True}
        return type(self)(self.sample, self.order, **settings)

    def not_a_sum(self) -> str:
        if self.stage is not None:
            return "instruments need a first stage that is fitted to all the rows at once"
        return super().not_a_sum()

    def check_estimable(self) -> None:
        self.index.check_estimable(by_likelihood=self.order in (0, 1))

    @abstractmethod
    def unit_effects(self, dummies: Dummies, by_row: bool) -> PanelEffects:
        """Return the unit's effects, in a panel whose theta ends with those of the dummies."""

    def structure(self, by_row: bool) -> Structure:
        return self.structure_for(by_row, None)

    def structure_for(self, by_row: bool, options: Any) -> Structure:
        return structure_of(self, by_row, options)

    @property
    def has_panel_form(self) -> bool:
        return self.sample.is_panel or has_few_periods(self.sample.effect_design())

    def problem(self, by_row: bool, options: Any = None) -> Problem:
        problem = super().problem(by_row, options)
        if self.stage is not None:
            self.stage.check_problem(problem)
        return problem

    def estimate(
        self, solutions: Sequence[Solution], observations: Array, options: Any
    ) -> Estimate:
        if self.stage is None:
            return super().estimate(solutions, observations, options)
        return self.stage.estimate(self, solutions, observations, options)

    @abstractmethod
    def row_information(self, theta: Array, effects: Effects) -> RowInformation:
        """Return what each row of the sample tells of its index and of any further parameters."""

    @property
    def effect_sets(self) -> list[EffectSet]:
        sample = self.sample
        if sample.loadings is not None:
            return [EffectSet(sample.factors[0].name, sample.factors[0], sample.loading_names)]
        sets = [EffectSet(ids.name, ids, [ids.name]) for ids in sample.id_sets]
        if sample.controls is not None:
            names = sample.control_names or [f"control{i}" for i in range(sample.controls.shape[1])]
            sets.append(EffectSet("controls", None, names))
        return sets

    @property
    def effect_symbols(self) -> dict[str, int]:
        sample = self.sample
        if not sample.is_panel:
            return {f"a_{ids.name}": i for i, ids in enumerate(sample.factors)}
        symbols = {f"a_{name}": i for i, name in enumerate(sample.loading_names)}
        if "Intercept" in sample.loading_names or len(symbols) == 1:
            symbols |= {"a": 0, f"a_{sample.factors[0].name}": 0}
        return symbols

    def lags_in(self, rows: NewRows) -> Array | None:
        """Return the (rows, lags) values of the index's lags in new rows, if it has any."""
        return None

    def linear(self, theta: Array, effects: Effects, rows: NewRows) -> tuple[Array, Array]:
        """Return the index in new rows, and flag those whose effects are not known."""
        lags = self.lags_in(rows)
        rows = rows if self.stage is None else self.stage.completed(rows)
        return self.index.predict(theta, effects, rows, self.choices(), lags)

    def reporting(self, variables: Collection[str]) -> IndexBased:
        """Return the same model, which builds no partial effect of other variables."""
        other = copy.copy(self)
        other.index = copy.copy(self.index)
        other.index.asked = variables
        return other

    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        return self.index.partial_effects(method, dummy, at, count)

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        return self.index.counterfactual(new_data)

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        return self.index.treatment_effect(treatment)

    def draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        if self.stage is not None:
            raise self.stage.no_simulation()
        return self._draw(theta, effects, fitted, rng)

    @abstractmethod
    def _draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the outcomes given the regressors, which are exogenous."""

    def with_outcome(self, endog: Array) -> Specification:
        if self.stage is not None:
            raise self.stage.no_simulation()
        return super().with_outcome(endog)


def stage_of(spec: Specification) -> Stage | None:
    """Return a model's first stage, if it has instruments."""
    return spec.stage if isinstance(spec, IndexBased) else None
