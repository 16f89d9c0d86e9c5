"""The specification of a logit, probit, Poisson or linear model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects
from orthofe.estimation.fitting import Solution
from orthofe.estimation.problem import Fold
from orthofe.estimation.two_stage import RowInformation
from orthofe.factors.correction import UnitSums, counting_effects
from orthofe.factors.smaller import LARGE_BIAS, boundary_counts, forecast_from
from orthofe.families import FAMILIES, Family, Gaussian, IndexRows, for_outcomes
from orthofe.identify import screen
from orthofe.identify.spells import single_spell_warnings
from orthofe.panel.effects import PanelEffects
from orthofe.panel.likelihoods.index_panel import IndexPanel
from orthofe.panel.likelihoods.linear_panel import LinearPanel
from orthofe.panel.regressors import Dummies
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification
from orthofe.specs.index import shares
from orthofe.specs.index.base import IndexBased
from orthofe.specs.index.factors import spelt_factors
from orthofe.specs.index.instruments import ControlFunction, TwoStage
from orthofe.specs.index.linear_index import LinearIndex


class IndexSpecification(IndexBased):
    """A `Family` of a linear index. ``roles`` are those of `read_roles`, if there are instruments.

    ``lags`` are passed on to the index.
    """

    def __init__(
        self,
        sample: Sample,
        order: Order,
        family: str,
        screened: bool = False,
        lags: Mapping[str, Array] | None = None,
        **roles: list[str],
    ) -> None:
        self._family = family
        self.family = for_outcomes(FAMILIES[family](), sample.endog, sample.trials)
        self.linear_in_effects, self.n_variances = self.family.linear, int(self.family.linear)
        self.likelihood = "linear" if self.family.linear else "index"
        if not (self.family.linear or self.family.conditioning):
            self.no_full_moment = (
                f"The {self.family.name} has no sufficient statistic for its effects"
            )
        method = TwoStage if self.family.linear else ControlFunction
        super().__init__(sample, order, method(sample, **roles) if roles else None)
        boundary = self.family.boundary(sample.endog)
        index = LinearIndex(self.sample, boundary, self._screen, self.family, screened, lags)
        self._hold(index, self.family.title)
        self._spells = []
        if self.family.binary and not self.family.fractional:
            # A logit reads one success in every group as a choice, and has its own cautions.
            found = single_spell_warnings(sample)
            self._spells = [] if found and self.choices().sets else found
        self.warnings += self._spells
        if not self.n_variances:
            index.check_not_empty()
        elif "sigma2" in self.regressors:
            raise OrthoError(
                "A regressor is named 'sigma2', which is the variance's name. Rename it."
            )
        self.names = self.regressors + ["sigma2"] * self.n_variances
        if isinstance(self.stage, TwoStage):
            self.exog = self.stage.with_fitted(self.exog, self.regressors)

    def settings(self) -> dict[str, Any]:
        return {"family": self._family} | super().settings()

    def screened(self) -> Specification:
        try:
            return super().screened()
        except OrthoError as error:
            # In single spells, whatever rises with time separates the outcome.
            raise type(error)(" ".join([str(error), *self._spells])) from None

    def _rows(self, exog: Array, names: list[str], separated: Array | None) -> IndexRows:
        sample = self.sample
        arrays = sample.endog, exog, sample.offset, sample.weights, sample.loadings
        rows = IndexRows(self.family, *arrays, names, separated)
        return self.stage.second_stage(rows) if isinstance(self.stage, TwoStage) else rows

    @property
    def rows(self) -> IndexRows:
        """The rows, with the regressors that were kept."""
        return self._rows(self.exog, self.regressors, self.index.separated)

    def _screen(self, columns: Sample, separated: Array | None) -> list[Array]:
        # Unless a column is dropped, the fit uses these effects too.
        rows = self._rows(columns.exog, columns.names, separated)
        self._whole: Any = screen.effects_of(columns, rows)
        return self._within(columns)

    def _within(self, columns: Sample) -> list[Array]:
        """Return the regressors net of the effects, in the rows that inform the coefficients."""
        return screen.within_regressors(columns, self._whole)

    def _kept(self) -> Any:
        """Return the panel, or the crossed effects, with the regressors that were kept."""
        return self._whole if self.index.kept.all() else screen.effects_of(self.sample, self.rows)

    @property
    def crossed_family(self) -> Family | None:  # type: ignore[override]
        return self.family if self.likelihood in ("index", "linear") else None

    def crossed_effects(self) -> Any:
        """Return the effects of a sample that is no panel, for the projection on all of them."""
        return self._kept()

    def unit_effects(self, dummies: Dummies, by_row: bool) -> PanelEffects:
        if self.sample.is_panel:
            return PanelEffects(self._kept(), by_row)
        kind = LinearPanel if self.family.linear else IndexPanel
        return PanelEffects(kind(self.rows, self.sample.unit.codes, dummies), by_row)

    def advice(self) -> list[str]:
        sample = self.sample
        is_mle = self.likelihood == "index" and self.order in (0, 1)
        if is_mle and self.family.multiplicative and len(sample.factors) > 2:
            others = sum(len(ids.labels) for ids in sample.factors) - len(sample.unit.labels)
            if forecast_from(others, boundary_counts(self.index.boundary)) > LARGE_BIAS:
                return [
                    "With three sets of effects the MLE can have a bias, and its errors are too "
                    "small. order=2 corrects both, for flows of any variance."
                ]
        return super().advice()

    def default_target_order(self) -> int:
        few = self.has_panel_form and self.order not in (0, 1, 2)
        crossed = self.structure(False) if few and not self.sample.is_panel else None
        return 3 if self.sample.is_panel or isinstance(crossed, PanelEffects) else 2

    def solve(self, folds: Sequence[Fold], options: Any, report: Any) -> Solution:
        shares.check_covariance(self.family, options.cov_type)
        solution = super().solve(folds, options, report)
        crossed = not isinstance(folds[0].problem.structure, PanelEffects)
        if self.n_variances and crossed and options.corrects and self.order not in (0, 1):
            solution = self._counting_dummies(solution)
        if solution.converged and self.order not in (0, 1):
            at = folds[0], solution.theta
            solution.warnings.extend(shares.dispersion_warnings(self.sample, self.family, *at))
        return solution

    def _counting_dummies(self, solution: Solution) -> Solution:
        """Take the effects that are spelt as dummies off the variance's degrees of freedom."""
        spelt = spelt_factors(self.sample, self.regressors, self.exog)
        if not (count := sum(len(factor.columns) for factor in spelt)):
            return solution
        return counting_effects(solution, -1, UnitSums(solution.folds).freedom(), count)

    def default_first_step(self, split: bool) -> str:
        # A linear model's estimates need no first step, and its users expect least-squares effects.
        return "mle" if self.linear_in_effects and not split else super().default_first_step(split)

    def exact_order(self, log: bool) -> int | None:
        if self.linear_in_effects:
            return None if log else 1
        return 1 if self.sample.is_panel and self._whole.profiled else None

    def predict(
        self, theta: Array, effects: Effects, rows: NewRows, which: str
    ) -> tuple[Array, Array]:
        index, unknown = self.linear(theta, effects, rows)
        return index if which == "linear" else self.family.mean(index), unknown

    def row_information(self, theta: Array, effects: Effects) -> RowInformation:
        index = self.linear(theta, effects, SampleRows(self.sample))[0]
        found = self.family.rows(self.sample.endog, index, 1).information
        return RowInformation.of_index(np.nan_to_num(found) * self.sample.row_weights)

    def _draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        if sets := self.choices().sets:
            return sets.draw(fitted, rng)
        return (Gaussian(theta[-1]) if self.linear_in_effects else self.family).draw(fitted, rng)
