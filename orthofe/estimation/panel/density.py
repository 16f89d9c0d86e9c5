"""A panel of any likelihood as a problem to fit, by its score or by the user's own moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array, independent, least_share, whitener
from orthofe.errors import NoOrthogonalMomentError, OrthoError
from orthofe.estimation.panel.by_row import RowFold
from orthofe.estimation.panel.first_step import FirstSteps
from orthofe.estimation.panel.functional import EXACT, FunctionalFold
from orthofe.estimation.panel.reference import Reference
from orthofe.estimation.problem import FirstStep, Target
from orthofe.families.support import Finite
from orthofe.projection.blocks.density import DensityBlock, DensityPanel, Moment
from orthofe.projection.differences import differentiate
from orthofe.projection.equation import Linearization, Order
from orthofe.projection.functional.equation import FunctionalEquation, means, plain_moments
from orthofe.projection.functional.outcomes import Enumerated, EnumeratedRows, check_enumerable
from orthofe.projection.functional.span import find_spans, in_pieces
from orthofe.series import Series, as_series, monomials, variables

_NO_INFORMATION, _MASS_ERROR, _FLAT = 1e-9, 1e-6, 1e-9
_FINITE_ORDERS = "Every finite order works: use order=2, the default, or order=3."


class DensityFold(FunctionalFold):
    """One equation from the score of a log-density."""

    panel: DensityPanel
    blocks: list[Any]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if not (self.panel.moments or self._split or self._is_mle or self.order in (0, "full")):
            self._drop_exhausted(int(self.order))

    def _drop_exhausted(self, order: int) -> None:
        """Drop the units of constant outcome where this order already makes their score zero."""
        constant = self.panel.saturated(self.usage.rows) != 0
        effects, idle = self.reference.at(self.start), np.zeros(len(constant), dtype=bool)
        for block in (p for whole in self.panel.blocks(constant) for p in whole.pieces(order)):
            at = self.start, effects[:, block.units]
            plain = np.abs(block.row_scores(*at)[1:]).sum(axis=1)
            idle[block.rows] = (np.abs(block.score(*at, order)) <= 1e-9 * plain).all(axis=0)
        # The basis ends for all units of a length, or some are merely uninformative by chance.
        lengths = self.panel.count(self.usage.rows)[self.panel.units]
        if (idle := idle & ~np.isin(lengths, lengths[constant & ~idle])).any():
            self.usage.drop("constant outcome", idle)
            self.usage.check_not_empty()
            vars(self).pop("blocks", None)
            self.equation = self.at_order(order)

    @property
    def moments(self) -> Sequence[Moment]:
        """The plain moments."""
        return self.panel.moments or range(len(self.start))

    @property
    def fixed_reference(self) -> Array | None:
        return self.panel.reference

    def enumerated(self, rows: Array) -> list[Enumerated]:
        panel, support = self.panel, self.panel.density.support
        if not isinstance(support, Finite):
            panel.conditional(rows, [])
        check_enumerable(len(support.values), panel.count(rows))
        return [EnumeratedRows(block, support.values, self.moments) for block in panel.blocks(rows)]

    def by_cell(self, target: Target, theta: Array, effects: list[Series], listed: Any) -> Any:
        return target.expand(theta, effects, listed.block.rows[:, None, None])

    def _exact_equation(self) -> Any:
        if self.order != "full":
            return None
        blocks = self.enumerated(self.usage.rows)
        theta = self.source.prior.theta
        spans = [s for s in find_spans(blocks, theta, self.working)[0] if s.counts.any()]
        equation = FunctionalEquation(spans, self.working, self.panel.n_units, False, np.empty(0))
        self._keep_spanned(equation)
        scores, neyman = equation.scores(theta), np.zeros((len(theta), len(theta)))
        for span in spans:
            block = span.listed.block
            plain = block.row_scores(theta, self.source.prior.modes[:, block.units])[-len(theta) :]
            neyman += np.einsum("itn,jtn->ij", plain * block.weights**2, plain)
        if not least_share(scores.T @ scores, neyman) > _NO_INFORMATION:
            raise NoOrthogonalMomentError(
                "No fully orthogonal moment of this model says anything about some parameter: "
                "they can come from rows that are alike, which is all that a probit offers, or "
                f"leave a parameter out. {_FINITE_ORDERS}"
            )
        return equation

    def _keep_spanned(self, equation: FunctionalEquation) -> None:
        """Drop the units that are in none of the equation's spans."""
        spanned = np.zeros(len(self.signs), dtype=bool)
        for span in equation.spans:
            spanned[span.listed.block.rows] = True
        if not spanned.any():
            raise NoOrthogonalMomentError(
                "The model has no fully orthogonal moment: its likelihoods span every function of "
                "a unit's outcomes, or leave only some whose means are small but not zero, as a "
                f"probit's do. {_FINITE_ORDERS}"
            )
        self.usage.drop("no fully orthogonal moment", ~spanned)
        vars(self).pop("blocks", None)

    def diagnose(self, theta: Array, information: Array) -> list[str]:
        effects, rows = self.reference.at(theta), self.usage.rows
        panel, units = self.panel, self.panel.units[rows]
        mass = panel.density.mass(theta, effects[:, units], [c[rows] for c in panel.columns])
        if not (wrong := np.abs(mass - 1)).max() < _MASS_ERROR:
            raise OrthoError(
                f"At the estimates, the density sums to {mass[np.argmax(wrong)]:.8g} in some rows, "
                "not to one. Check its constant terms, that the parameters lie in their domain, "
                "and that any location and scale follow the distribution."
            )
        found = super().diagnose(theta, information)
        if self._is_mle and (flat := int(self._flat(theta).sum())):
            found.append(
                f"The likelihood of {flat:,} units is flat at the MLE of their effects, which is "
                "probably infinite, so do not use those effects or their averages. Fit with "
                'first_step="shrink".'
            )
        if isinstance(self.equation, FunctionalEquation):
            bias = max(one.bias(one.everywhere()).max() for one in self.equation.at(theta))
            if not bias < 1e3 * EXACT:
                found.append(
                    "At the estimates the moments are not exactly orthogonal: their mean reaches "
                    f"{bias:.1e} of their size. Choose a reference nearer the effects, or none."
                )
        return found

    def _flat(self, theta: Array) -> Array:
        """Flag the units whose information about some effect has all but vanished."""
        effects, size = self.reference.at(theta), self.panel.n_effects
        information = np.concatenate(
            [block.ruler(theta, effects[:, block.units]) for block in self.blocks], axis=-1
        )
        typical = np.nanmedian(information, axis=-1)[..., None] * np.eye(size)[..., None]
        return independent(whitener(information - _FLAT * typical, 0.0)).sum(axis=0) < size


class DensityRowFold(RowFold, DensityFold):
    """The same fold with its moments attributed to rows."""


@dataclass(frozen=True)
class MomentEquation:
    """The user's moments at the reference effects; there may be more than parameters."""

    blocks: Sequence[DensityBlock]
    moments: Sequence[Moment]
    reference: Reference
    order: int
    metric: Array

    def _scores(self, theta: Array, effects: Array) -> Array:
        scores = np.zeros((len(self.moments), effects.shape[1]))
        for block in (piece for whole in self.blocks for piece in whole.pieces(self.order)):
            own = block.moments(theta, effects[:, block.units], self.order, self.moments)
            scores[:, block.units] = own * block.weights
        return scores.T

    def moment(self, theta: Array) -> Array:
        return self._scores(theta, self.reference.at(theta)).sum(axis=0)

    def linearize(self, theta: Array) -> Linearization:
        effects, tangent = self.reference.at(theta), self.reference.tangent(theta)
        scores = self._scores(theta, effects)
        jacobian = differentiate(
            lambda step: self._scores(theta + step, effects + step @ tangent).sum(axis=0),
            self.metric,
        )
        return Linearization(scores.sum(axis=0), scores, jacobian, scores.T @ scores)


class MomentFold(DensityFold):
    """The user's own moments, which `solve_gmm` weighs.

    Their mean need be zero only over the population, so no unit is left out for its outcomes.
    """

    def __init__(
        self,
        steps: FirstSteps,
        order: Order,
        first_step: FirstStep,
        parts: tuple[Array, Array] | None,
        start: Array | None,
    ) -> None:
        super().__init__(steps, order, first_step, parts, start)
        if start is not None:
            self.start = np.where(self.panel.idle, start, self.start)
        if order != "full":
            at = self.blocks, self.moments, self.reference, order, self.metric
            self.equation = MomentEquation(*at)
            if self.signs.any() or self._unknown.any():
                self._check_left_out()

    def _drop_uninformative(self) -> None:
        if self.order != "full":
            self.usage.drop("constant outcome", self.signs != 0)
        self.usage.check_not_empty()

    def _check_left_out(self) -> None:
        """Raise if leaving out the units without a finite MLE would change the moments' mean."""
        theta = self.start
        for block in self.blocks:
            effects = self.reference.at(theta)[:, block.units]
            mean, size = block.mean_moments(theta, effects, self.moments)
            if (np.abs(mean) > 1e-6 * size.max(axis=1, keepdims=True)).any():
                raise OrthoError(
                    "These moments have a mean of zero only over all units, but the MLE of the "
                    "effects does not exist for some, such as those with a constant outcome. "
                    'Leaving them out would bias the estimates. Fit with first_step="shrink".'
                )

    def _exact_equation(self) -> Any:
        if self.order != "full":
            return None
        blocks = self.enumerated(self.usage.rows)
        theta, working = self.source.prior.theta, self.working
        spans, unclear = find_spans(blocks, theta, working)
        equation = FunctionalEquation(spans, working, self.panel.n_units, True, np.empty(0))
        exact = all((one.bias(one.everywhere()) < EXACT).all() for one in equation.at(theta))
        for listed in (piece for whole in unclear for piece in in_pieces(whole, 10)):
            points = working.around(working.centre(theta)[:, listed.block.units])
            mean, size, _ = means(listed, theta, points, plain_moments)
            exact = exact and bool((np.abs(mean) <= EXACT * size).all())
        if not exact:
            raise NoOrthogonalMomentError(
                "Some moment has no fully orthogonal version: no function of a unit's outcomes has "
                f"the same mean at every value of the effects. {_FINITE_ORDERS}"
            )
        self._keep_spanned(equation)
        return equation

    def plain_squares(self, theta: Array) -> Array:
        """Return each plain moment's weighted sum of squares over rows."""
        effects = self.reference.at(theta)
        parts = (
            (b.row_moments(theta, effects[:, b.units], self.moments) * b.weights) ** 2
            for b in self.blocks
        )
        return np.sum([part.sum(axis=(1, 2)) for part in parts], axis=0)

    def _metric(self) -> Array:
        metric, panel, rows = super()._metric(), self.panel, self.usage.rows
        basis, effects = monomials(0, 0, len(self.start)), self.reference.at(self.start)
        at = effects[:, panel.units[rows]], [c[rows] for c in (*panel.columns, panel.endog)]
        # A parameter that the likelihood ignores is measured by its relative effect on a moment.
        sensitivity = np.zeros(len(self.start))
        for moment in (m for m in self.moments if not isinstance(m, int)):
            series = as_series(moment(variables(basis, self.start), *at), basis)
            size, *slopes = (np.mean(np.square(series.coefficient(i))) for i in range(len(basis)))
            sensitivity = np.fmax(sensitivity, np.array(slopes) / (size or 1.0))
        return np.where(np.diag(panel.idle), np.diag(sensitivity), metric)

    def information_share(self, theta: Array, information: Array) -> float:
        return np.nan
