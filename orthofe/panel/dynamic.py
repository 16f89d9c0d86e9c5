"""The equation and the averages of a binary panel with lagged outcomes."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.debiasing import check_size
from orthofe.errors import NoOrthogonalMomentError
from orthofe.estimation.target import Averaging, Target, Totals, unit_totals
from orthofe.estimation.usage import Reason
from orthofe.panel.equation import PanelEquation
from orthofe.panel.projected_score import ProjectedScore
from orthofe.panel.totals import panel_totals
from orthofe.series import Series, as_series, monomials, variables

_SHORTER_THAN = {2: Reason.LONE_SPELL, 3: Reason.SHORT_SPELL}


class LaggedTarget(Target):
    """A target that also depends on the row's state, which is random given the effect."""

    observed: Array

    @abstractmethod
    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        """Return the values in states that broadcast against the rows."""

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        return self.given(theta, effects, rows, self.observed[rows])


def in_state(
    target: Target, theta: Array, block: Any, effect: Series, rows: Array, state: Array
) -> Any:
    """Return any target's values in the given states, from an effect in a block's coordinates."""
    effects = [effect + block.panel.origin(theta, block.units)[0][0]]
    return target.given(theta, effects, rows, state)


class DynamicEquation(PanelEquation):
    """The equation of a panel whose spells are projected one by one."""

    def _drop_uninformative(self) -> None:
        panel, usage, exact = self.panel, self.usage, self.order == "full"
        shortest = panel.n_lags + 2 if exact else 2
        if exact and (most := max(map(len, panel.spell_rows(usage.rows)), default=0)) < shortest:
            raise NoOrthogonalMomentError(
                f"With lags={panel.n_lags} the logit has fully orthogonal moments only in units "
                f"with {('four', 'six', 'eight')[panel.n_lags - 1]} consecutive outcomes, the "
                f"initial ones included; the most here is {most + panel.n_lags}. Use order=2, the "
                "default."
            )
        super()._drop_uninformative()
        short = np.zeros(len(usage.rows), dtype=bool)
        for rows in panel.spell_rows(usage.rows) if self.order else ():
            short[rows] = len(rows) < shortest
        usage.drop(_SHORTER_THAN.get(shortest, Reason.SHORT_FOR_LAGS), short)
        usage.check_not_empty()

    def at_order(self, order: int) -> ProjectedScore:
        score = super().at_order(order)
        return replace(score, blocks=self.panel.spells(self.usage.rows)) if order else score


def dynamic_totals(step: Any, request: Averaging) -> Totals:
    """Sum targets at a finite order, allowing for the way the effect moves the lag's law."""
    panel, theta, order, targets = step.panel, request.theta, request.order, request.targets
    if not order:
        return panel_totals(step, request)
    check_size(1, order, int(panel.lengths.max()))
    effects = step.reference.at(theta)
    tangent = step.reference.tangent(theta) if request.slopes else None
    blocks = [piece for block in panel.spells(step.regular) for piece in block.pieces(order)]

    def by_unit(move: Array) -> Array:
        sums, at, basis = np.zeros((request.size, panel.n_units)), theta + move, monomials(1, order)
        for block in blocks:
            own = effects[:, block.units]
            own = own if tangent is None else own + move @ tangent[..., block.units]
            factors = [block.state == panel.states, *block.corrections(at, own, order)]
            factors = [factor * request.weights[block.rows] for factor in factors]
            for j, target in enumerate(targets):
                values = in_state(
                    target, at, block, variables(basis, own)[0], block.rows, panel.states
                )
                for term, factor in zip(as_series(values, basis).terms, factors):
                    if term is not None:
                        by_group = request.groups.by_unit((term * factor).sum(axis=0), block.rows)
                        sums[request.columns(j), block.units] += by_group
        return sums

    return unit_totals(by_unit, request, step.regular)
