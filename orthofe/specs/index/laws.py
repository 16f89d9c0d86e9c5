"""The specification of an ordered, multinomial, negative binomial or Tobit model."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError, listed
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.target import Target
from orthofe.estimation.two_stage import RowInformation
from orthofe.families import FAMILIES, Gaussian
from orthofe.families.laws import Law, Multinomial, NegativeBinomial, Ordered, Tobit, of_category
from orthofe.identify import screen
from orthofe.identify.category_screen import check_choices, check_cuts
from orthofe.panel.effects import PanelEffects
from orthofe.panel.likelihoods.law_panel import LawPanel, LawRows
from orthofe.panel.regressors import Dummies
from orthofe.sample.censoring import both_limits, check_limits, check_order
from orthofe.sample.effects import EffectSet
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.outcome import check_categories
from orthofe.sample.sample import Sample
from orthofe.specs.index.base import IndexBased
from orthofe.specs.index.instruments import ControlFunction
from orthofe.specs.index.linear_index import LinearIndex
from orthofe.targets.law_response import Translator


def _read_law(sample: Sample, law: str, **options: Any) -> Law:
    """Return a law by its saved name and options, if the outcome is one that it can have."""
    endog, name = sample.endog, sample.endog_name
    if law == "negative binomial":
        return NegativeBinomial(float(endog.mean()))
    if law == "tobit":
        limits = both_limits(options, sample.limits, sample.limit_sources)
        check_limits(endog, **limits, name=name)
        return Tobit(**limits)
    check_categories(endog, options["labels"], name)
    return Multinomial(**options) if law == "multinomial" else Ordered(FAMILIES[law](), **options)


class LawSpecification(IndexBased):
    """A law with linear indices, which share their regressors.

    ``quantity`` is what its averages are of, and ``law`` holds the arguments of `_read_law`.
    """

    def __init__(self, sample: Sample, order: Order, screened: bool = False, **law: Any) -> None:
        roles = {name: law.pop(name) for name in ("endogenous", "derived") if name in law}
        self._law, self.law = law, _read_law(sample, **law)
        if roles and self.law.unordered:
            raise OrthoError(
                "The control function carries the first stage's noise through one index, and a "
                "multinomial logit has one for each category. Instrument an OrthoLogit of one "
                "category against another, or an ordered model."
            )
        super().__init__(sample, order, ControlFunction(sample, **roles) if roles else None)
        self.quantity = self.law.quantities[0]
        self.likelihood, self.n_variances = "outcome", self.law.n_variances
        if not self.law.sufficient:
            self.no_full_moment = (
                f"The {self.law.title} has no sufficient statistic for its effects"
            )
        self.units = sample.unit.codes
        boundary = self.law.joint_boundary(sample.endog, self.units)
        within, reach = partial(screen.within_by_boundary, boundary), self.law.reach(sample.endog)
        # Targets are of the index itself, until `completed` turns them into the law's.
        index = LinearIndex(self.sample, boundary, within, Gaussian(), screened, reach=reach)
        index.check_not_empty()
        self._hold(index, self.law.title)
        self.names = [*self.law.coefficient_names(self.regressors), *self.law.extra_names]
        if clash := set(self.regressors) & set(self.law.extra_names):
            raise OrthoError(f"A regressor is named {listed(clash)}, as a parameter is. Rename it.")
        self.usable = (
            np.ones(len(sample), bool) if index.separated is None else index.separated == 0
        )

    def settings(self) -> dict[str, Any]:
        return self._law | super().settings()

    def working_values(self, fold: Any) -> dict[str, Any]:
        return super().working_values(fold) | {"typical": self.law.typical}

    def hold_working_values(self, fold: Any, values: Mapping[str, Any]) -> None:
        self.law.typical = values["typical"]
        super().hold_working_values(fold, values)

    def showing(self, quantity: str) -> LawSpecification:
        """Return the same model with averages of another quantity."""
        other = copy.copy(self)
        other.quantity = quantity
        return other

    def _rows(self, dummies: Dummies) -> LawRows:
        sample = self.sample
        arrays = sample.endog, self.exog, sample.offset, sample.weights, self.index.separated
        return LawRows(self.law, *arrays, dummies)

    def unit_effects(self, dummies: Dummies, by_row: bool) -> PanelEffects:
        return PanelEffects(LawPanel(self._rows(dummies), self.units), by_row)

    def check_estimable(self) -> None:
        super().check_estimable()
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
            return super().effect_sets
        columns = list(self.law.labels or ())[1:]
        return [replace(one, columns=columns) for one in super().effect_sets]

    @property
    def effect_symbols(self) -> dict[str, int]:
        if self.law.n_indices == 1:
            return super().effect_symbols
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
            found.append(self.linear(beta, own, rows))
        return np.array([index for index, _ in found]), found[0][1]

    def _law_in(self, rows: NewRows) -> Law:
        """Return the law of new rows, which may have limits of their own."""
        if (by_row := rows.limits()) is None:
            return self.law
        limits = both_limits(self._law, by_row, self.sample.limit_sources)
        check_order(**limits, length=len(by_row))
        return Tobit(**limits)

    def _finite(self, theta: Array, index: Array, law: Law | None = None) -> tuple[Array, Array]:
        """Return the law's arguments, with a far index for an infinite one."""
        extras = np.asarray(theta)[len(self.names) - len(self.law.extra_names) : len(self.names)]
        return (law or self.law).finite(index, extras), extras

    def predict(
        self, theta: Array, effects: Effects, rows: NewRows, which: str
    ) -> tuple[Array, Array]:
        """Return (rows,) predictions, or (rows, categories) ones for "prob" and several indices."""
        index, unknown = self.indices(theta, effects, rows)
        if which not in ("linear", "latent"):
            finite, extras = self._finite(theta, index, law := self._law_in(rows))
            if which == "mean":
                return law.mean(finite, extras), unknown
            index = np.array(law.responses(list(finite), extras, which))
        return index[0] if len(index) == 1 else index.T, unknown

    def row_information(self, theta: Array, effects: Effects) -> RowInformation:
        sample, index = self.sample, self.indices(theta, effects, SampleRows(self.sample))[0]
        weights = sample.row_weights * np.isfinite(index[0])
        index, extras = self._finite(theta, np.where(np.isnan(index), 0.0, index))
        # The sample as one row of many units.
        law, index = self.law.take(np.arange(len(sample))[None]), index[:, None]
        own = law.terms(sample.endog[None], index, extras, 1).drift[:, 0, 0] * weights
        return RowInformation(own[0], own[1:].T, law.extra_information(index, extras, weights))

    def completed(self, targets: Mapping[str, Target]) -> Mapping[str, Target]:
        translate, labels = Translator(self._rows(Dummies()), self.quantity), self.law.labels
        if labels is None:
            return {name: translate(target, 0) for name, target in targets.items()}
        return {
            of_category(name, label): translate(target, output)
            for output, label in enumerate(labels)
            for name, target in targets.items()
        }

    def _draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        with np.errstate(all="ignore"):
            index = self.indices(theta, effects, SampleRows(self.sample))[0]
            return self.law.draw(*self._finite(theta, np.where(np.isnan(index), 0.0, index)), rng)
