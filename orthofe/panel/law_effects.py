"""The first steps of a law with linear indices, where some of a unit's effects may be infinite."""

from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.first_step import FirstStep, Step
from orthofe.estimation.usage import Reason
from orthofe.panel.effects import PanelEffects


class LawEffects(PanelEffects):
    """The effects of a `LawPanel`."""

    panel: Any

    def checked(self, guess: Array | None) -> Array | None:
        """Return the user's theta, if the search can begin there."""
        if guess is not None and not self.panel.admissible(guess):
            raise OrthoError("start_params must give cut points that rise from above zero.")
        return guess

    def translate(self, choice: FirstStep, guess: Array | None) -> tuple[FirstStep, Array | None]:
        return choice, self.checked(guess)

    def first_part(self, train: Array, rows: Array, guess: Array | None) -> tuple[Step, bool]:
        step: Any
        step, selected = super().first_part(train, rows, guess)
        panel, lacking = self.panel, np.zeros(self.panel.n_units, dtype=bool)
        for block in panel.blocks(train):
            lacking[block.units] = panel.law.absent(block.endog).any(axis=0)
        step.usage.drop(Reason.FIRST_PART_NO_EFFECT, lacking[panel.units])
        step.usage.check_not_empty()
        step.regular, step.unknown = step.regular & ~lacking[panel.units], step.unknown | lacking
        return step, selected or bool(lacking.any())
