"""The specification of a nonlinear regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign
from orthofe.crossed.nls.data import NLSData
from orthofe.crossed.nls.effects import NLSEffects
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects, Structure
from orthofe.families import Gaussian
from orthofe.formula.expression import Expression
from orthofe.identify.crossed_prediction import identified
from orthofe.panel.effects import PanelEffects
from orthofe.panel.likelihoods.nls_panel import NLSPanel, is_linear_in_effects
from orthofe.sample.binding import Bound
from orthofe.sample.lags import lag_warnings
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.series import monomials, variables
from orthofe.specs.expression import ExpressionSpecification

MAX_VARIANCES = 100


@dataclass(frozen=True)
class _WithOffset:
    """A mean plus an offset, which comes as the last column."""

    bound: Bound

    def __call__(self, theta: Any, effects: Any, columns: Any) -> Any:
        return self.bound(theta, effects, columns) + columns[-1]


class NLSSpecification(ExpressionSpecification):
    """A Gaussian model with any smooth mean, and one variance or one for each level."""

    title, likelihood = "Nonlinear Regression", "nls"

    def __init__(
        self,
        sample: Sample,
        order: Order,
        expression: Expression,
        effects: dict[str, int],
        start: dict[str, float],
    ) -> None:
        super().__init__(sample, order, effects, start)
        self.expression = expression
        self._bound = self.mean = Bound(
            expression, self.parameters, self.effect_symbols, sample.names
        )
        if sample.offset is not None:
            self.mean, self.columns = _WithOffset(self._bound), [*self.columns, sample.offset]
        levels = sample.variance_levels
        self.levels = None if levels is None else levels.codes
        variances = (
            ["sigma2"] if levels is None else [f"sigma2[{label}]" for label in levels.labels]
        )
        if len(variances) > MAX_VARIANCES:
            raise OrthoError(
                f"variance_by has {len(variances):,} levels; the limit is {MAX_VARIANCES}. Use "
                "coarser groups."
            )
        if "sigma2" in start or "sigma2" in effects:
            raise OrthoError(
                "'sigma2' names the errors' variance, which needs no starting value. Rename the "
                "parameter."
            )
        self.names, self.n_variances = self.names + variances, len(variances)
        self.warnings += lag_warnings(sample)

    def settings(self) -> dict[str, Any]:
        return {"expression": self.expression, "effects": self.effects, "start": self.start}

    def not_a_sum(self) -> str:
        if not self.sample.is_panel:
            return "the effects of several ids meet in this mean"
        return super().not_a_sum()

    def check_start(self) -> None:
        """Raise if the mean cannot be evaluated and differentiated at the starting values."""
        size, params = len(self.effects), self.starting_params
        self._bound.check_row_by_row(params, size, self.columns)
        basis = monomials(size, 1, len(params))
        with np.errstate(all="ignore"):
            mean = self.mean(
                variables(basis, params, size),
                variables(basis, self.starting_effects),
                self.columns,
            )
        self.check_finite_at_start("mean", mean)

    @cached_property
    def linear_in_effects(self) -> bool:  # type: ignore[override]
        return is_linear_in_effects(
            self.mean, self.starting_params, self.starting_effects, self.columns
        )

    def exact_order(self, log: bool) -> int | None:
        return 1 if self.linear_in_effects and not log else None

    @property
    def no_full_moment(self) -> str:  # type: ignore[override]
        return "" if self.linear_in_effects else "The mean is not linear in the effects"

    def structure(self, by_row: bool) -> Structure:
        sample, start = self.sample, (self.starting_params, self.starting_effects)
        if sample.is_panel:
            rows = sample.endog, sample.factors[0].codes, sample.weights
            return PanelEffects(
                NLSPanel(self.mean, self.columns, self.levels, start, *rows), by_row
            )
        design = EffectDesign(
            [sample.factors[position].codes for position in self.effects.values()]
        )
        data = NLSData.of(self._mean_in_rows, sample.endog, design, sample.weights, self.levels)
        return NLSEffects(data, start)

    def _mean_in_rows(self, beta: Sequence[Any], effects: Sequence[Any], rows: Array) -> Any:
        return self.mean(beta, effects, [column[rows] for column in self.columns])

    def row_effects(self, effects: Effects, rows: NewRows) -> Array:
        """Return the effects in new rows, with NaN where the ids are not connected."""
        values, factors = super().row_effects(effects, rows), self.sample.factors
        known = ~np.isnan(values.sum(axis=0))
        if factors[1:] and not isinstance(rows, SampleRows) and known.any():
            codes = np.array([rows.codes(ids)[known] for ids in factors])
            known[known] = identified(EffectDesign([ids.codes for ids in factors]), codes)
        return np.where(known, values, np.nan)

    def row_columns(self, rows: NewRows) -> list[Array]:
        offset = rows.offset()
        return super().row_columns(rows) + ([] if offset is None else [offset])

    def draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        variances = theta[-self.n_variances :]
        return Gaussian(variances[0 if self.levels is None else self.levels]).draw(fitted, rng)
