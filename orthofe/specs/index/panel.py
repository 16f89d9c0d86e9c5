"""The specification of a logit, probit, Poisson or linear model with one panel id."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.effects import CrossedEffects
from orthofe.engine.collinearity import Collinearity
from orthofe.errors import OrthoError, listed, separation
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects, Structure
from orthofe.estimation.fitting import Solution
from orthofe.estimation.problem import Fold
from orthofe.estimation.target import Target
from orthofe.families import FAMILIES, Gaussian, IndexRows, for_outcomes
from orthofe.identify import screen
from orthofe.identify.limits import far_sample, omit_infinite, with_limits
from orthofe.identify.separation import Separation
from orthofe.panel.effects import PanelEffects
from orthofe.panel.likelihoods.index_panel import IndexPanel
from orthofe.panel.likelihoods.linear_panel import LinearPanel
from orthofe.sample.effects import EffectSet
from orthofe.sample.lags import lag_warnings
from orthofe.sample.new_data import NewRows
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification
from orthofe.specs.index import shares
from orthofe.specs.index.prediction import predict_index
from orthofe.specs.index.targets import IndexTargets
from orthofe.targets.limits import AtLimit
from orthofe.targets.partial_effects import PartialEffects, TreatmentEffect


def effects_of(sample: Sample, rows: IndexRows) -> IndexPanel | CrossedEffects:
    """Return the rows as a panel, or with the sample's crossed effects."""
    if not sample.is_panel:
        return CrossedEffects(rows, screen.effect_design(sample))
    screen.check_loadings(sample)
    return (LinearPanel if rows.family.linear else IndexPanel)(rows, sample.factors[0].codes)


class IndexSpecification(Specification):
    """An index model. ``exog`` holds the regressors left once collinear ones are dropped."""

    # Variables that stand for effects, and so have no partial effect to report.
    unreported: tuple[str, ...] = ()

    def __init__(self, sample: Sample, order: Order, family: str, screened: bool = False) -> None:
        super().__init__(sample, order)
        self._family = family
        self.family = for_outcomes(FAMILIES[family](), sample.endog, sample.trials)
        self.title, self.linear_in_effects = self.family.title, self.family.linear
        self.likelihood = "linear" if self.family.linear else "index"
        self.n_variances = int(self.family.linear)
        if not (self.family.linear or self.family.conditioning):
            self.no_full_moment = (
                f"The {self.family.name} has no sufficient statistic for its effects"
            )
        self.separation: Separation | None = None
        self._keep_estimable()
        # The targets and predictions read the separating columns too.
        self.identified = self.collinearity
        screen.report_dropped(self, self.collinearity)
        self.warnings += lag_warnings(sample)
        if screened:
            self._drop_separated()

    def _keep_estimable(self) -> None:
        sample = self.sample
        self._whole: Any = effects_of(sample, self._rows(sample.exog, sample.names))
        self.collinearity = screen.collinear(sample, self._within())
        kept = self.collinearity.kept
        self.exog = sample.exog if kept.all() else np.asfortranarray(sample.exog[:, kept])
        self.regressors = [name for name, keep in zip(sample.names, kept) if keep]
        self.names = self.regressors + ["sigma2"] * self.n_variances

    def settings(self) -> dict[str, Any]:
        return {"family": self._family} | ({"screened": True} if self.separation else {})

    @cached_property
    def _separating(self) -> Separation | None:
        return screen.separated(self.sample, self.family, self.sample.exog, self.identified.kept)

    def screened(self) -> Specification:
        """Return the model without any regressors, and rows, that are perfectly separated."""
        if self.separation is not None or self._separating is None:
            return self
        return type(self)(self.sample, self.order, **self.settings(), screened=True)

    def _drop_separated(self) -> None:
        if (found := self._separating) is None:
            return
        names, self.separation = np.array(self.sample.names), found
        try:
            if found.level is None and self.sample.loadings is not None:
                raise OrthoError("The direction is not one of the regressors alone.")
            self._keep_estimable()
        except OrthoError:
            raise OrthoError(separation(names[found.gamma != 0])) from None
        lost = listed(names[self.identified.kept & ~self.collinearity.kept])
        self.warnings.append(
            f"Perfect prediction (separation): {listed(names[found.gamma != 0], 8)} can predict "
            f"the outcome of {np.count_nonzero(found.index):,} rows exactly, so no finite estimate "
            f"exists. Dropped those rows and {lost}; averages keep the rows, at their limit."
        )

    def at_limit(self, target: Target) -> Target:
        """Return a target of the regressors as one of theta, which lacks any separating ones."""
        if (found := self.separation) is None:
            return target
        read = self.identified.kept
        return AtLimit(target, self.collinearity.kept[read], found.gamma[read], found.index)

    def _rows(self, exog: Array, names: list[str]) -> IndexRows:
        sample = self.sample
        arrays = sample.endog, exog, sample.offset, sample.weights, sample.loadings
        signs = None if self.separation is None else np.sign(self.separation.index)
        return IndexRows(self.family, *arrays, names, signs)

    def _within(self) -> list[Array]:
        """Return the regressors net of the effects, in the rows that inform the coefficients."""
        return screen.within_regressors(self.sample, self._whole)

    def _kept(self) -> Any:
        """Return the panel, or the crossed effects, with the regressors that were kept."""
        if self.collinearity.kept.all():
            return self._whole
        return effects_of(self.sample, self._rows(self.exog, self.regressors))

    def structure(self, by_row: bool) -> Structure:
        return PanelEffects(self._kept(), by_row)

    def solve(self, folds: Sequence[Fold], options: Any, report: Any) -> Solution:
        shares.check_covariance(self.family, options.cov_type)
        solution = super().solve(folds, options, report)
        if solution.converged and self.order not in (0, 1):
            at = folds[0], solution.theta
            solution.warnings.extend(shares.dispersion_warnings(self.sample, self.family, *at))
        return solution

    def default_first_step(self, split: bool) -> str:
        # A linear model's estimates need no first step, and its users expect least-squares effects.
        return "mle" if self.linear_in_effects and not split else super().default_first_step(split)

    def check_estimable(self) -> None:
        if self.separation is None and (found := self._separating) is not None:
            raise OrthoError(separation(np.array(self.sample.names)[found.gamma != 0]))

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

    def exact_order(self, log: bool) -> int | None:
        if self.linear_in_effects:
            return None if log else 1
        return 1 if self.sample.is_panel and self._whole.profiled else None

    def row_effects(self, effects: Effects, rows: NewRows) -> Array:
        """Return the effects' part of the index in new rows, with NaN where it is not known."""
        sample, codes = self.sample, rows.codes(self.sample.factors[0])
        own = np.where(codes[:, None] < 0, np.nan, effects[0].reshape(len(effects[0]), -1)[codes])
        if sample.loading_design is None:
            return own[:, 0]
        loadings = rows.matrix(sample.loading_design)
        return np.where(loadings == 0, 0.0, own * loadings).sum(axis=1)

    def predict(
        self, theta: Array, effects: Effects, rows: NewRows, which: str
    ) -> tuple[Array, Array]:
        own = partial(self.row_effects, effects, rows)
        index, unknown = predict_index(
            rows, self._padded(theta), self.identified, self.choices(), own
        )
        index = self._with_limits(index, rows)
        return index if which == "linear" else self.family.mean(index), unknown

    def _padded(self, theta: Array) -> Array:
        """Return the coefficients with zeros for the separating columns."""
        padded = np.zeros(len(self.identified.kept))
        padded[self.collinearity.kept] = np.asarray(theta)[: len(self.regressors)]
        return padded[self.identified.kept]

    def _with_limits(self, index: Array, rows: NewRows, among: Array | None = None) -> Array:
        """Make the index infinite in the rows that lie along the separating direction."""
        found = self.separation
        return index if found is None else with_limits(index, found, rows, self.row_effects, among)

    def _targets(self, collinearity: Collinearity | None = None) -> IndexTargets:
        """Return the builder of targets, each of which must then go through `at_limit`."""
        sample = far_sample(self.sample, self.separation) if self.separation else self.sample
        targets = IndexTargets(sample, self.family, collinearity or self.identified)
        targets.variables = [name for name in targets.variables if name not in self.unreported]
        return targets

    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        return self._limited(self._targets().partial_effects(method, dummy, at, count), method)

    def _limited(self, found: PartialEffects, method: str) -> PartialEffects:
        """Leave out the effects that separation makes infinite, and take the others' limits."""
        if self.separation is not None:
            omit_infinite(found, self.sample, self.separation, method)
        return replace(found, targets={n: self.at_limit(t) for n, t in found.targets.items()})

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        level, difference = self._targets().counterfactual(new_data)
        return self.at_limit(level), self.at_limit(difference)

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        effect = self._targets().treatment_effect(treatment)
        return replace(effect, target=self.at_limit(effect.target))

    def draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        if sets := self.choices().sets:
            return sets.draw(fitted, rng)
        return (Gaussian(theta[-1]) if self.linear_in_effects else self.family).draw(fitted, rng)
