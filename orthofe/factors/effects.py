"""A panel beside smaller factors, whose effects are carried in theta."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array, total_by
from orthofe.crossed.factor_totals import check_separable
from orthofe.errors import OrthoError, listed
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects, FirstStep, Step
from orthofe.estimation.problem import Fold
from orthofe.estimation.target import Averaging, Target, Totals
from orthofe.estimation.usage import Usage
from orthofe.factors.absorbed import Absorbed
from orthofe.factors.correction import Sums
from orthofe.factors.smaller import LARGE_BIAS, RIDGE, Factor, SmallerFactors, forecast_from
from orthofe.factors.targets import Carried, OfIndex, OfSeparateEffects, OfSum, is_of_sum
from orthofe.panel.effects import PanelEffects, PanelStep

# In standard errors: a bias not worth correcting, and the error allowed to the closed form.
_NEGLIGIBLE, _ROUGH = 0.01, 0.03


@dataclass(frozen=True)
class Treatment:
    """What a fit does about its smaller factors.

    Attributes
    ----------
    spelt, absorbed
        Those among the regressors, and those after the formula's bar.
    counts : (3,) ndarray
        The usable rows' `boundary_counts`.
    corrected, penalised : bool
        Whether the bias of their noise is taken off, and whether a ridge may hold them.
    exact : callable, optional
        Returns the exact crossed projection, for functions of the separate effects.
    links : callable, optional
        Returns a partition's share of `links_of`, where the whole design may be sparse.
    """

    spelt: Sequence[Factor]
    absorbed: Absorbed | None
    counts: Array
    order: Order
    corrected: bool
    penalised: bool
    warnings: Sequence[str] = ()
    exact: Callable[[], Fold] | None = None
    links: Callable[[], Array] | None = None
    ridge: float = RIDGE


class FactorEffects(PanelEffects):
    """The effects of ``base`` and the smaller factors.

    The panel has one column for each kept level of the absorbed factors, so theta ends with their
    effects, index by index, after its first ``k`` entries.
    """

    panel: Any

    def __init__(self, base: PanelEffects, treatment: Treatment) -> None:
        panel: Any = base.panel
        self.treatment, self.absorbed = treatment, treatment.absorbed
        self.corrected, self.k = treatment.corrected, len(panel.starting_theta)
        self.factors = SmallerFactors([*treatment.spelt, *self._absorbed_factors(panel)])
        carried = self._carried_factors()
        penalty = None
        if self.is_penalised(panel) and carried:
            penalty = self.ridge_of(panel) * carried.penalty(panel.slots, len(panel.starting_theta))
        self.base = base.on(panel.with_factors(penalty, carried.without_shares))
        super().__init__(self.base.panel, base.by_row)
        self.usable = self.usable if self.absorbed is None else self.absorbed.usable
        self.forecast = forecast_from(self.n_parameters // len(panel.slots), treatment.counts)

    def with_ridge(self, ridge: float) -> FactorEffects:
        """Return the same effects under another ridge."""
        return FactorEffects(self.base, replace(self.treatment, ridge=ridge))

    def _absorbed_factors(self, panel: Any) -> list[Factor]:
        if self.absorbed is None:
            return []
        kept = self.absorbed.kept
        self.n_carried = len(kept) * len(panel.slots)
        self.k -= self.n_carried
        return self.absorbed.factors(panel.layout.size - len(kept), kept)

    def _carried_factors(self) -> SmallerFactors:
        return self.factors

    def is_penalised(self, panel: Any) -> bool:
        """Say whether a ridge holds the effects. Those of the MLE's equation need none."""
        return self.treatment.penalised and not (panel.profiled or panel.n_variances)

    def ridge_of(self, panel: Any) -> float:
        """Return the ridge on the scale of the panel's moments."""
        return self.treatment.ridge * float(panel.lengths @ panel.unit_weights) / len(panel.units)

    @property
    def n_parameters(self) -> int:
        """The number of the smaller factors' effects that are free."""
        return len(self.factors.columns) * len(self.panel.slots)

    @property
    def is_noisy(self) -> bool:
        """Whether their noise is worth correcting for."""
        return self.forecast >= _NEGLIGIBLE

    @property
    def has_closed_form(self) -> bool:
        """Whether `leading` is accurate enough."""
        panel: Any = self.panel
        error = 2 * self.forecast * panel.n_units / max(self.treatment.counts[0], 1)
        plain = getattr(panel, "family", None) is not None and panel.loadings is None
        # The global moment of a probit is on a scale of its own.
        scored = self.treatment.order != "global" or panel.keeps_information
        return plain and scored and error < _ROUGH

    @cached_property
    def exact(self) -> Fold | None:
        """The exact projection on all the effects, if the model has one and it is affordable."""
        return None if self.treatment.exact is None else self.treatment.exact()

    def note(self) -> str:
        """Say what was done about the smaller factors, if it matters."""
        effects = f"{self.n_parameters:,} effects of {listed(one.name for one in self.factors)}"
        if self.panel.n_variances:
            return ""
        if self.corrected and self.is_noisy:
            return f"Corrected for the noise in the {effects}, as well as in the units' effects."
        if self.treatment.order == "full" and self.forecast > LARGE_BIAS:
            return (
                f"The noise in the {effects} may bias these estimates by {self.forecast:.1f} "
                "standard errors. order=2 corrects for it."
            )
        if self.absorbed is None:
            return ""
        small = ", and their noise is too small to matter" if self.corrected else ""
        return f"The {effects} are estimated with the coefficients{small}."

    def _step(
        self, usage: Usage, train: Array, guess: Array | None, signs: Any = None, **more: Any
    ) -> PanelStep:
        limits = None if self.absorbed is None else self.absorbed.limits
        if limits is not None and np.array_equal(train, usage.rows):
            signs = limits if signs is None else signs + limits
        return self._adopted(super()._step(usage, train, guess, signs, **more))

    def _adopted(self, step: Any) -> Any:
        step.structure = self
        step.usage.notes += filter(None, [self.note()])
        step.usage.warnings += self.treatment.warnings
        return step

    def first_part(self, train: Array, rows: Array, guess: Array | None) -> tuple[Step, bool]:
        step, selected = self.base.first_part(train, rows, guess)
        return self._adopted(step), selected

    def looks_ahead(self, train: Array, rows: Array) -> bool:
        return self.base.looks_ahead(train, rows)

    def translate(self, choice: FirstStep, guess: Array | None) -> tuple[FirstStep, Array | None]:
        panel: Any = self.panel
        if self.absorbed is None or (guess is None and isinstance(choice, str)):
            return self.base.translate(choice, guess)
        theta, size = panel.starting_theta.copy(), len(panel.slots)
        if guess is not None:
            theta[: self.k] = guess[: self.k]
        if not isinstance(choice, str):
            by_index = zip(*(v.reshape(len(v), -1).T for v in choice)) if size > 1 else [choice]
            units, levels = zip(*(self.absorbed.rebase(list(own)) for own in by_index))
            choice, theta[self.k :] = [np.column_stack(units)], np.concatenate(levels)
        return self.base.translate(choice, theta)

    def _levels(self, theta: Array, units: Array) -> tuple[Array, list[Array]]:
        """Return the units' (units, p) effects, and each index's effects of all the levels."""
        assert self.absorbed is not None
        by_index = np.reshape(theta[self.k :], (len(self.panel.slots), -1))
        return units, [self.absorbed.spread_out(own) for own in by_index]

    def with_other_effects(self, theta: Array, units: Array) -> Effects:
        if (absorbed := self.absorbed) is None:
            return [units]
        units, levels = self._levels(theta, units)
        whole = np.column_stack([absorbed.joined(*own) for own in zip(units.T, levels)])
        return absorbed.design.split(whole if len(levels) > 1 else whole[:, 0])

    def _check_separate(self) -> None:
        absorbed: Any = self.absorbed
        if self.panel.n_effects > 1:
            raise OrthoError(
                "In this model, averages of the effects themselves need one id. Write the smaller "
                "factors in the formula, as in C(year)."
            )
        check_separable(absorbed.design.subset(self.usable), "Averages of the separate effects")
        if absorbed.leader:
            raise OrthoError(
                "In this model, averages of the separate effects need the largest factor first in "
                "groups. Reorder them."
            )

    def _summed(self, targets: Sequence[Target]) -> Sequence[Target]:
        """Put targets in the base's terms, with functions of the effects' sum as of the index."""
        targets = self.base.adapt(targets)
        if self.absorbed is None or self.panel.n_effects > 1:
            return targets
        at = (
            self.panel.starting_theta[: self.k],
            len(self.absorbed.design.factors),
            len(self.usable),
        )
        return [OfSum(t, at[1]) if not t.of_index and is_of_sum(t, *at) else t for t in targets]

    def adapt(self, targets: Sequence[Target]) -> Sequence[Target]:
        targets = self._summed(targets)
        if self.absorbed is None:
            return targets
        if not all(target.of_index for target in targets):
            self._check_separate()
        carried = Carried(self.absorbed, self.k, len(self.panel.slots))
        return [(OfIndex if t.of_index else OfSeparateEffects)(t, carried) for t in targets]

    def totals_elsewhere(self, request: Averaging) -> Totals | None:
        if self.treatment.exact is None or request.order not in (0, 1, 2):
            return None
        if all(target.of_index for target in self._summed(request.targets)):
            return None
        assert self.exact is not None
        parts = request.weights, request.groups, request.sampling
        totals = self.exact.totals(request.targets, request.order, request.theta[: self.k], *parts)
        if not self.by_row:
            by_unit = total_by(self.panel.units, totals.contributions, self.panel.n_units)
            totals = replace(totals, contributions=by_unit)
        padding = (0, 0), (0, len(request.theta) - self.k)
        return replace(totals, jacobian=np.pad(totals.jacobian, padding))

    def sums(self, step: Any, request: Averaging, sums: Sums) -> Totals:
        return self.corrected_sums(step, request, sums, sums(step, request))

    def corrected_sums(self, step: Any, request: Averaging, sums: Sums, totals: Totals) -> Totals:
        """Take the bias of the smaller factors' noise off the totals that ``sums`` gave."""
        # A profiled model's averages are the same from order 1 on.
        if step.correction is None or request.order in (0, 1)[: 2 - self.profiled]:
            return totals
        bias = step.correction.of_totals(step, request, sums, totals)
        return replace(totals, contributions=totals.contributions - bias)
