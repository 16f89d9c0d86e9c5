"""The equation of a binary panel with lagged outcomes, and targets that read its states."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import NoOrthogonalMomentError
from orthofe.estimation.target import Target
from orthofe.estimation.usage import Reason
from orthofe.panel.equation import PanelEquation
from orthofe.panel.projected_score import ProjectedScore
from orthofe.series import Series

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
