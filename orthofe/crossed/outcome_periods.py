"""Period effects in a law with linear indices: one set of them for each index."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign
from orthofe.crossed.periods import (
    FEWEST_ROWS,
    MOST_ENTRIES,
    MOST_PERIODS,
    PeriodEffects,
    Periods,
    PeriodStep,
)
from orthofe.errors import OrthoError
from orthofe.estimation.first_step import Effects, FirstStep
from orthofe.estimation.target import Target
from orthofe.panel.effects import PanelStep
from orthofe.panel.law_effects import LawEffects


def read_periods(design: EffectDesign, n_indices: int, boundary: Array, rows: Array) -> Periods:
    """Return the small factors' effects, if there are few enough to be coefficients."""
    count = design.n_others * n_indices
    if count > MOST_PERIODS or count * design.n_leading > MOST_ENTRIES:
        raise OrthoError(
            f"Beside its largest factor this model takes at most {MOST_PERIODS} effects, and "
            f"{MOST_ENTRIES:,} for their number times the units; there are {count:,}. For two "
            "large factors use OrthoLogit, OrthoProbit, OrthoPoisson or OrthoOLS."
        )
    return Periods(design, boundary, rows)


class _Step(PeriodStep):
    def __post_init__(self) -> None:
        super().__post_init__()
        periods = self.structure.periods
        if (rows := periods.design.n_rows / sorted(periods.design.sizes)[-2]) < FEWEST_ROWS:
            self.usage.warnings.append(
                f"A level of a smaller factor has only {rows:.1f} rows on average. The noise in "
                "those effects is not corrected for, so some of its bias is left."
            )

    def effects(self, theta: Array) -> Effects:
        units, periods = PanelStep.effects(self, theta)[0].T, self.structure.periods
        coefficients = theta[self.structure.k :].reshape(len(units), periods.size)
        whole = np.column_stack([periods.joined(*own) for own in zip(units, coefficients)])
        return periods.design.split(whole if len(units) > 1 else whole[:, 0])


class OutcomePeriods(LawEffects, PeriodEffects):
    """The effects of a `LawPanel` whose theta ends with each index's period effects."""

    step_type = _Step

    def __init__(self, periods: Periods, panel: Any, by_row: bool) -> None:
        super().__init__(periods, panel, by_row)
        self.k = panel.extras.stop

    def translate(self, choice: FirstStep, guess: Array | None) -> tuple[FirstStep, Array | None]:
        theta, size = self.panel.starting_theta.copy(), self.panel.n_effects
        if guess is not None:
            theta[: self.k] = guess[: self.k]
        if isinstance(choice, str):
            return choice, None if guess is None else self.checked(theta)
        by_index = zip(*(np.reshape(values, (-1, size)).T for values in choice))
        units, periods = zip(*(self.periods.rebase(list(own)) for own in by_index))
        theta[self.k :] = np.concatenate(periods)
        return [np.column_stack(units)], self.checked(theta)

    def adapt(self, targets: Sequence[Target]) -> Sequence[Target]:
        # A law's responses add the period effects themselves.
        if all(target.through_index for target in targets):
            return targets
        if self.panel.n_effects > 1:
            raise OrthoError(
                "In this model, averages of the effects themselves need one id. Write the smaller "
                "factors in the formula, as in C(year)."
            )
        return super().adapt(targets)
