"""The specification of an ordered, multinomial, negative binomial or Tobit model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.outcome_periods import OutcomePeriods, read_periods
from orthofe.errors import OrthoError, listed
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects, Structure
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.target import Target
from orthofe.families import FAMILIES
from orthofe.families.laws import Law, Multinomial, NegativeBinomial, Ordered, Tobit, of_category
from orthofe.identify import screen
from orthofe.identify.category_screen import check_choices, check_cuts
from orthofe.panel.law_effects import LawEffects
from orthofe.panel.likelihoods.law_panel import LawPanel, LawRows
from orthofe.panel.regressors import Dummies
from orthofe.sample.effects import EffectSet
from orthofe.sample.lags import lag_warnings
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.outcome import check_categories, check_limits
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification
from orthofe.specs.index.crossed import CrossedSpecification
from orthofe.specs.index.panel import IndexSpecification
from orthofe.targets.law_response import Translator
from orthofe.targets.partial_effects import PartialEffects


def _read_law(sample: Sample, law: str, **options: Any) -> Law:
    """Return a law by its saved name and options, if the outcome is one that it can have."""
    endog, name = sample.endog, sample.endog_name
    if law == "negative binomial":
        return NegativeBinomial(float(endog.mean()))
    if law == "tobit":
        check_limits(endog, options["lower"], options["upper"], name)
        return Tobit(**options)
    check_categories(endog, options["labels"], name)
    return Multinomial(**options) if law == "multinomial" else Ordered(FAMILIES[law](), **options)


class LawSpecification(Specification):
    """A law with linear indices. ``quantity`` is what its averages are of.

    All that concerns the index alone is left to ``index``, a binary model of the same regressors
    whose outcome is 0 or 1 where an infinite index would fit the row, and a half elsewhere. It
    drops regressors, says which effects are identified, and predicts an index.
    """

    def __init__(self, sample: Sample, order: Order, screened: bool = False, **law: Any) -> None:
        super().__init__(sample, order)
        self._law, self.law = law, _read_law(sample, **law)
        self.title, self.quantity = self.law.title, self.law.quantities[0]
        self.likelihood, self.n_variances = "outcome", self.law.n_variances
        if not self.law.sufficient:
            self.no_full_moment = f"The {self.title} has no sufficient statistic for its effects"
        self.units = max(sample.factors, key=lambda ids: len(ids.labels)).codes
        self.boundary = self.law.joint_boundary(sample.endog, self.units)
        kind = IndexSpecification if sample.is_panel else CrossedSpecification
        self.index = kind(replace(sample, endog=(self.boundary + 1) / 2), order, "probit", screened)
        self.notes = self.index.notes
        self.warnings = list(dict.fromkeys([*self.index.warnings, *lag_warnings(sample)]))
        self.exog, self.regressors = self.index.exog, self.index.regressors
        self.names = [*self.law.coefficient_names(self.regressors), *self.law.extra_names]
        if clash := set(self.regressors) & set(self.law.extra_names):
            raise OrthoError(f"A regressor is named {listed(clash)}, as a parameter is. Rename it.")
        found = self.index.separation
        self.separated = None if found is None else np.sign(found.index)
        self.usable = np.ones(len(sample), dtype=bool) if found is None else found.index == 0
        self.periods = None
        if not sample.is_panel:
            design = screen.effect_design(sample)
            self.periods = read_periods(design, self.law.n_indices, self.boundary, self.usable)

    def settings(self) -> dict[str, Any]:
        return self._law | ({"screened": True} if self.index.separation else {})

    def screened(self) -> Specification:
        """Return the model without any regressors, and rows, that are perfectly separated."""
        if self.index.screened() is self.index:
            return self
        return type(self)(self.sample, self.order, **self._law, screened=True)

    def showing(self, quantity: str) -> LawSpecification:
        """Return the same model with averages of another quantity."""
        other = copy.copy(self)
        other.quantity = quantity
        return other

    @property
    def _rows(self) -> LawRows:
        sample, periods = self.sample, self.periods
        dummies = Dummies() if periods is None else periods.dummies
        arrays = sample.endog, self.exog, sample.offset, sample.weights, self.separated
        return LawRows(self.law, *arrays, dummies)

    def structure(self, by_row: bool) -> Structure:
        panel = LawPanel(self._rows, self.units)
        if self.periods is None:
            return LawEffects(panel, by_row)
        return OutcomePeriods(self.periods, panel, by_row)

    def check_estimable(self) -> None:
        self.index.check_estimable()
        if len(self.law.labels or ()) > 2:
            (check_choices if self.law.n_indices > 1 else check_cuts)(self)

    def solve(self, folds: Sequence[Any], options: Any, report: Any) -> Solution:
        solution, extras = super().solve(folds, options, report), folds[0].step.panel.extras
        theta = solution.theta.copy()
        theta[extras], found = self.law.reported(theta[extras])
        if self.order == "full" and self.law.extra_names and options.cov_type == "nonrobust":
            folds[0].usage.notes.append(
                "The dichotomies' likelihoods overlap, so 'nonrobust' is the sandwich over units "
                "without the factor G/(G-1)."
            )
        return replace(solution, theta=theta, warnings=[*solution.warnings, *found])

    def statistics(self, estimate: Estimate) -> tuple[dict[str, Any], list[tuple[str, str]]]:
        data, facts = super().statistics(estimate)
        if self.law.labels is not None:
            data["categories"] = list(self.law.labels)
        if self.law.unordered:
            data["regressors"] = list(self.regressors)
        data["quantities"] = self.law.quantities
        return data, [*facts, *self.law.facts(self.sample.endog)]

    def information_by_row(self, estimate: Estimate, contrasts: Array) -> Array:
        """Return each row's (rows, contrasts) information about contrasts of theta.

        What only the extra parameters enter rests on all the rows alike.
        """
        amounts, directions = np.zeros((len(contrasts), len(self.sample))), contrasts.copy()
        (fold, theta), weights = estimate.folds[0], self.sample.row_weights
        panel, effects = fold.step.panel, fold.step.reference.at(theta)
        directions[:, panel.extras] = 0.0
        alike, directions = ~directions.any(axis=1), directions @ estimate.model_covariance()
        for block in panel.blocks(estimate.usage.rows):
            own = effects[:, block.units]
            amounts[:, block.rows] = block.information_along(theta, own, directions)
        amounts[alike] = weights * estimate.usage.rows
        return amounts.T

    @property
    def effect_sets(self) -> list[EffectSet]:
        if self.law.n_indices == 1:
            return self.index.effect_sets
        columns = list(self.law.labels or ())[1:]
        return [replace(one, columns=columns) for one in self.index.effect_sets]

    @property
    def effect_symbols(self) -> dict[str, int]:
        if self.law.n_indices == 1:
            return self.index.effect_symbols
        return {f"a_{label}": i for i, label in enumerate(list(self.law.labels or ())[1:])}

    def default_target_order(self) -> int:
        # With many effects, order 3's basis is large.
        return 3 if self.law.n_indices <= 3 else 2

    def indices(self, theta: Array, effects: Effects, rows: NewRows) -> tuple[Array, Array]:
        """Return the rows' (p, rows) indices, and flag those whose effects are not known."""
        size, found = self.law.n_indices, []
        if size > 1:
            # Several effects are finite even where their MLE is not.
            rows.certain = None
        for j, beta in enumerate(
            np.asarray(theta)[: size * len(self.regressors)].reshape(size, -1)
        ):
            own = effects if size == 1 else [values[:, j] for values in effects]
            found.append(self.index.predict(beta, own, rows, "linear"))
        return np.array([index for index, _ in found]), found[0][1]

    def _finite(self, theta: Array, index: Array) -> tuple[Array, Array]:
        """Return the law's arguments, with a far index for an infinite one."""
        extras = np.asarray(theta)[len(self.names) - len(self.law.extra_names) : len(self.names)]
        return self.law.finite(index, extras), extras

    def predict(
        self, theta: Array, effects: Effects, rows: NewRows, which: str
    ) -> tuple[Array, Array]:
        """Return (rows,) predictions, or (rows, categories) ones for "prob" and several indices."""
        index, unknown = self.indices(theta, effects, rows)
        if which == "mean":
            return self.law.mean(*self._finite(theta, index)), unknown
        if which not in ("linear", "latent"):
            finite, extras = self._finite(theta, index)
            index = np.array(self.law.responses(list(finite), extras, which))
        return index[0] if len(index) == 1 else index.T, unknown

    @cached_property
    def _targets(self) -> IndexSpecification:
        """The index, with any separating direction long enough for this law's index."""
        index, found = copy.copy(self.index), self.index.separation
        if found is not None:
            reach = self.law.reach(self.sample.endog)
            index.separation = replace(found, index=reach * found.index, gamma=reach * found.gamma)
        return index

    def partial_effects(self, *args: Any, **options: Any) -> PartialEffects:
        return self._targets.partial_effects(*args, **options)

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        return self._targets.counterfactual(new_data)

    def treatment_effect(self, treatment: str | None) -> Any:
        return self._targets.treatment_effect(treatment)

    def completed(self, targets: Mapping[str, Target]) -> Mapping[str, Target]:
        translate, labels = Translator(self._rows, self.quantity), self.law.labels
        if labels is None:
            return {name: translate(target, 0) for name, target in targets.items()}
        return {
            of_category(name, label): translate(target, output)
            for output, label in enumerate(labels)
            for name, target in targets.items()
        }

    def draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        with np.errstate(all="ignore"):
            index = self.indices(theta, effects, SampleRows(self.sample))[0]
            return self.law.draw(*self._finite(theta, np.where(np.isnan(index), 0.0, index)), rng)
