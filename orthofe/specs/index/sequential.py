"""The specification of a linear or Poisson model with lags of the outcome, or with feedback."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array, is_nested
from orthofe.errors import OrthoError, listed
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.problem import Fold, Problem
from orthofe.estimation.target import Target
from orthofe.factors.correction import counting_effects
from orthofe.factors.effects import FactorEffects
from orthofe.identify import screen
from orthofe.panel.effects import PanelEffects
from orthofe.panel.regressors import Dummies
from orthofe.panel.sequential.equation import SequentialFold, SequentialProblem
from orthofe.panel.sequential.panel import SequentialPanel, Timing
from orthofe.panel.sequential.widening import widening
from orthofe.sample.lags import (
    lag_names,
    lag_warnings,
    lagged_outcomes,
    lags_in,
    previous_rows,
    spells_of,
)
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.specs.index.linear_index import LinearIndex
from orthofe.specs.index.long_run import describe_lags
from orthofe.specs.index.panel import IndexSpecification
from orthofe.specs.routes import route
from orthofe.targets.partial_effects import PartialEffects, TreatmentEffect

_WEAK = 10
# Errors that need widening by more than this draw a warning.
_BENT = 1.5


class SequentialSpecification(IndexSpecification):
    """A model whose last regressors are ``lags`` of the outcome, or that has feedback.

    ``predetermined`` names the columns that earlier outcomes move. The lags are among them in
    effect, but with no others they have moments of their own.
    """

    def __init__(
        self,
        sample: Sample,
        order: Order,
        family: str,
        lags: int,
        predetermined: Sequence[str],
        screened: bool = False,
    ) -> None:
        names = lag_names(sample.endog_name, lags)
        values = dict(zip(names, lagged_outcomes(sample, lags).T))
        sample = replace(sample, terms=sample.terms | {name: [name] for name in names})
        self.n_lags, self.predetermined = lags, list(predetermined)
        if len(sample) == len(sample.unit.labels):
            raise OrthoError(
                f"No unit of {sample.unit.name!r} has two rows beside those that only supply lags, "
                "so nothing can be told from its effect. Use fewer lags, or more periods."
            )
        super().__init__(sample, order, family, screened, values)
        if lost := [name for name in names if name not in self.regressors]:
            raise OrthoError(
                f"{listed(lost)} cannot be estimated: within units it does not vary apart from the "
                f"regressors. lags={lags} adds the lag itself, so take any lag out of the formula."
            )
        if not lags and self.warnings:
            # A lagged outcome is no surprise among the predetermined columns.
            general = lag_warnings(sample)
            self.warnings = [text for text in self.warnings if text not in general]
            self.warnings += lag_warnings(sample, predetermined)
        self._static, self.likelihood = self.likelihood, "autoregression"
        if predetermined:
            self.likelihood = "linear feedback" if self.family.linear else "poisson feedback"
        self.title = f"Dynamic {self.title}" if lags else f"{self.title} with Feedback"

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"lags": self.n_lags, "predetermined": self.predetermined}

    @property
    def _moved(self) -> list[str]:
        """The regressors that earlier outcomes move."""
        return [n for n in self.regressors if n in self.predetermined or n in self.index.lags]

    @property
    def is_static(self) -> bool:
        """Whether the order is one that takes all the regressors as given."""
        return self.order in (0, 1)[: 1 + self.family.linear]

    def _within(self, columns: Sample) -> list[Array]:
        if self.predetermined or self.is_static:
            return super()._within(columns)
        # Each run of consecutive rows is projected on its own.
        if spells_of(columns).max() + 1 in (len(columns.unit.labels), len(columns)):
            return super()._within(columns)
        return [screen.within_spells(columns, np.ones(len(columns), dtype=bool))]

    def unit_effects(self, dummies: Dummies, by_row: bool) -> PanelEffects:
        sample, rows = self.sample, self.rows
        if self.is_static or not self._moved:
            return super().unit_effects(dummies, by_row)
        assert sample.time is not None
        assert sample.calendar is not None
        if self.n_variances:
            exog = np.zeros((len(sample), len(self.names)), order="F")
            exog[:, :-1] = rows.exog
            rows = replace(rows, exog=exog)
        dated = sample.outcome_design.variables if sample.outcome_design else ()
        known = all(sample.calendar.shifts.get(name, (name, 0))[1] >= -1 for name in dated)
        moved = np.flatnonzero(np.isin(self.regressors, self._moved))
        timing = Timing(sample.time, moved[len(moved) - self.n_lags :], moved, known)
        return PanelEffects(SequentialPanel(rows, sample.unit.codes, timing, dummies), by_row)

    def problem(self, by_row: bool, options: Any = None) -> Problem:
        if self.is_static or not self._moved:
            static = copy.copy(self)
            static.likelihood = self._static
            return IndexSpecification.problem(static, by_row, options)
        structure = self.structure_for(
            by_row if options is None else self._by_row(options), options
        )
        # Where a moment exists it is exact, so all the orders from there on are one.
        return SequentialProblem(**vars(route(self.likelihood, structure, 2, False)))

    def _by_row(self, options: Any) -> bool:
        """Refuse the options that these moments lack, and say if a cluster cuts across units."""
        supplied = not isinstance(options.first_step, str)
        if options.splitting.rule is not None or supplied:
            raise OrthoError(
                "With lags or feedback these moments are exact and estimate no effects, so they "
                "take no split and no supplied first step. Leave it out."
            )
        if self.likelihood == "linear feedback" and options.first_step == "shrink":
            raise OrthoError(
                "With predetermined regressors the moments use no prior, and the effects are least "
                "squares. Leave first_step out."
            )
        if options.cov_type == "nonrobust":
            raise OrthoError(
                "With lags or feedback the model says nothing of the errors' variances, so it has "
                "no model-based covariance. Leave cov_type out."
            )
        whole = [is_nested(self.sample.unit.codes, codes) for codes in options.clusters.values()]
        if whole and not any(whole):
            raise OrthoError(
                "With lags or feedback a unit's moment ties its rows together, so one dimension of "
                f"the clusters must hold whole units. Add {self.sample.unit.name!r} to cluster."
            )
        return not all(whole)

    def default_first_step(self, split: bool) -> str:
        if self.likelihood == "autoregression" and not self.is_static:
            return "shrink"
        return "mle" if self.order and not self.is_static else super().default_first_step(split)

    def working_values(self, fold: Fold) -> dict[str, Any]:
        if not isinstance(fold, SequentialFold):
            return super().working_values(fold)
        prior = {} if self.family.linear else super().working_values(fold)
        return prior | {"moments": fold.equation.working}  # type: ignore[attr-defined]

    def hold_working_values(self, fold: Fold, values: Mapping[str, Any]) -> None:
        super().hold_working_values(fold, values)
        vars(fold)["given"] = values.get("moments")

    def solve(self, folds: Sequence[Fold], options: Any, report: Any) -> Solution:
        solution, equation = super().solve(folds, options, report), folds[0].equation
        if self.is_static or not (self._moved and self.family.linear):
            return solution
        if self.likelihood == "autoregression":
            solution = self._widened(solution, equation, options)
        return _with_freedom(solution) if solution.converged else solution

    def _widened(self, solution: Solution, equation: Any, options: Any) -> Solution:
        """Allow for an equation that bends, or say why it has no root."""
        flat = options.first_step == "mle"
        if not solution.converged:
            if solution.iterations < options.maxiter or options.maxiter >= 100:
                solution.warnings.append(_NO_FLAT_ROOT if flat else _NO_ROOT)
            return solution
        found = widening(solution, equation)
        if found.factor > _BENT:
            remedy = "They are too small: leave first_step out" if flat else "They have been"
            solution.warnings.append(
                "The lags are weakly identified, as they are when the outcome is persistent and "
                "the panel small, or when a few units hold most of its variation. To hold the "
                "values that a score test accepts, the usual errors of their sum must be widened "
                f"{found.factor:.1f} times. {remedy}."
            )
        return solution if flat else found.applied(solution)

    def _strength(self, estimate: Estimate) -> dict[str, float]:
        working = getattr(estimate.folds[0][0].equation, "working", None)
        return dict(zip(self._moved, map(float, getattr(working, "strength", ()))))

    def statistics(self, estimate: Estimate) -> tuple[dict[str, Any], list[tuple[str, str]]]:
        strength = self._strength(estimate)
        label = "First-stage F" if len(strength) == 1 else "First-stage F ({})"
        facts = [(label.format(name), f"{value:,.1f}") for name, value in strength.items()]
        return {"forecasts": strength} if strength else {}, facts

    def remarks(self, estimate: Estimate, covariance: Array) -> tuple[list[str], list[str]]:
        notes, warnings, size = list[str](), list[str](), len(self.regressors)
        if self.n_lags and estimate.converged:
            lags, own = np.arange(size - self.n_lags, size), covariance[:size, :size]
            notes, warnings = describe_lags(
                self.sample, self.regressors, lags, estimate.theta[:size], own
            )
        if self.is_static:
            notes.append(
                f"Order {self.order} takes {listed(self._moved, 5)} as given, which biases it by "
                f"the order of one over a unit's rows. Order {1 + self.family.linear} does not."
            )
        elif strength := self._strength(estimate):
            notes.append(
                f"Predetermined: {listed(strength, 8)}. Each is instrumented by its forecast from "
                "the past, which needs errors without serial correlation."
            )
            if weak := [name for name, value in strength.items() if not value >= _WEAK]:
                least = min(strength[name] for name in weak)
                warnings.append(
                    f"The past is a weak instrument for {listed(weak, 5)}: the first-stage F is "
                    f"{least:.1f}, under {_WEAK}, as it is for a regressor near a random walk. The "
                    "estimates lean towards the static ones, and their intervals are unreliable."
                )
        return notes, warnings

    def default_target_order(self) -> int:
        return 1 + self.family.linear

    def exact_order(self, log: bool) -> int | None:
        return super().exact_order(log) if self.is_static or self.family.linear else 1

    def _with_lags(self) -> LinearIndex:
        """Return the index with the lags as ordinary variables, for the effects of one period."""
        index = copy.copy(self.index)
        if index.lags:
            assert self.sample.design is not None
            design = self.sample.design.extended(index.lags)
            index.sample, index.lags = replace(index.columns, design=design), {}
        return index

    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        return self._with_lags().partial_effects(method, dummy, at, count)

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        return self._with_lags().counterfactual(new_data)

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        return self._with_lags().treatment_effect(treatment)

    def lags_in(self, rows: NewRows) -> Array | None:
        return lags_in(rows, self.n_lags) if self.n_lags else None

    def _draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        if self.predetermined:
            raise OrthoError(
                f"The model does not say how the outcome moves {listed(self.predetermined, 5)}, so "
                "it cannot be simulated. Resample units instead, with bootstrap()."
            )
        assert self.sample.time is not None
        size, index = len(self.regressors), self.linear(theta, effects, SampleRows(self.sample))[0]
        # What differs from the sample's outcomes passes on through the lags.
        drawn = index + np.sqrt(theta[size]) * rng.standard_normal(len(index))
        previous = previous_rows(self.sample.unit.codes, self.sample.time)
        following = np.full(len(index), -1)
        following[previous[previous >= 0]] = np.flatnonzero(previous >= 0)
        rows = np.flatnonzero(previous < 0)
        gaps = np.zeros((len(rows), self.n_lags))
        while len(rows):
            drawn[rows] += gaps @ theta[size - self.n_lags : size]
            gaps = np.c_[drawn[rows] - self.sample.endog[rows], gaps[:, :-1]]
            rows, gaps = following[rows][following[rows] >= 0], gaps[following[rows] >= 0]
        return drawn


def _with_freedom(solution: Solution) -> Solution:
    """Count any smaller factors' effects against the variance, the one estimate that they bias."""
    structure = solution.folds[0].problem.structure
    if not isinstance(structure, FactorEffects):
        return solution
    panel, at = structure.panel, structure.panel.variance_at
    weight = np.average(panel.unit_weights, weights=panel.lengths)
    freedom = -solution.linearization.jacobian[at, at] / weight
    return counting_effects(solution, at, freedom, structure.n_parameters)


_NO_FLAT_ROOT = (
    'The adjusted likelihood of first_step="mle" has no maximum in about a tenth of samples of a '
    "persistent outcome, and more often if the variance changes over time. Leave first_step out."
)
_NO_ROOT = (
    "The lags' equation can lack a root when the outcome is near a unit root, or its errors are "
    "serially correlated. Add a lag or period effects, or model the change, as diff(y)."
)
