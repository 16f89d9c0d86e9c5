"""The specification of an index model with crossed effects, a network or many controls."""

from typing import Any

from orthofe.arrays import Array
from orthofe.crossed.data import has_small_basis
from orthofe.crossed.effects import CrossedEffects
from orthofe.crossed.period_noise import FEWEST_UNITS, SMALLEST_SAMPLE, NoisyPeriods
from orthofe.crossed.periods import PeriodEffects, PeriodForm, has_periods
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Structure
from orthofe.estimation.problem import Problem
from orthofe.exact.crossed_conditional import uses_tetrads
from orthofe.identify import screen
from orthofe.sample.sample import Sample
from orthofe.specs.index.panel import IndexSpecification
from orthofe.specs.routes import route

# Periods carried as coefficients keep some bias, so tetrads are preferred unless units are many.
_UNITS_PER_PERIOD = 5


def by_periods(crossed: CrossedEffects, order: Order) -> bool:
    """Say whether to carry an index model's small factors as coefficients of a panel."""
    design, family = crossed.design, crossed.data.family
    if order == "global":
        return family.binary and has_periods(design)
    if family.linear or order in (0, 1) or not has_periods(design):
        return False
    if crossed.data.weighted or order == 2:
        # The projection on all the effects takes no weights.
        return crossed.data.weighted
    if order != "full":
        return not has_small_basis(design, order)
    return not (
        design.n_leading < _UNITS_PER_PERIOD * design.n_others and uses_tetrads(family, design)
    )


class CrossedSpecification(IndexSpecification):
    """An index model whose effects do not split into one block for each unit."""

    def _within(self, columns: Sample) -> list[Array]:
        self._form = form = PeriodForm(self._whole)
        if by_periods(self._whole, self.order) or self._has_many_units(form):
            rows, size = form.periods.informative, len(columns.names)
            if (factor := screen.clear_factor(form.panel, rows, size)) is not None:
                return [factor]
        return super()._within(columns)

    def _kept_form(self) -> PeriodForm:
        return self._form if self.index.kept.all() else PeriodForm(self._kept())

    def _has_many_units(self, form: PeriodForm) -> bool:
        """Say whether order 2 in the period effects comes down to their first-order bias."""
        design, data = form.crossed.design, form.crossed.data
        return (
            self.order == 2
            and not (data.family.linear or data.weighted)
            and has_periods(design)
            and design.n_rows >= max(FEWEST_UNITS * sorted(design.sizes)[-2], SMALLEST_SAMPLE)
            and form.periods.fewest >= FEWEST_UNITS
            and bool((form.periods.usable == form.crossed.usable).all())
        )

    def structure(self, by_row: bool) -> Structure:
        form = self._kept_form()
        if not by_periods(form.crossed, self.order):
            return form.crossed
        return PeriodEffects(form.periods, form.panel, by_row)

    def problem_for(self, options: Any, by_row: bool) -> Problem:
        # Other first steps hold the period effects, which only the crossed projection can do.
        shrunk = isinstance(options.first_step, str) and options.first_step == "shrink"
        if not (shrunk and options.splitting.rule is None and self._has_many_units(self._form)):
            return self.problem(by_row)
        # With crossed effects, the sandwich without clusters is over rows.
        form, by_row = self._kept_form(), by_row or not options.clusters
        crossed = route(self.likelihood, form.crossed, 2, False)
        if by_row and not form.periods.fits_by_row:
            return crossed
        structure = NoisyPeriods(form.periods, form.panel, by_row, crossed)
        return route(self.likelihood, structure, 2, False)

    @property
    def has_panel_form(self) -> bool:
        return by_periods(self._whole, "global")

    def default_target_order(self) -> int:
        return 3 if by_periods(self._whole, self.order) else 2
