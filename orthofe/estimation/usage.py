"""Which rows are in an equation, and why the others are not."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError


class NoRowsError(OrthoError):
    """No row is left in an equation."""


class Reason(Enum):
    """Why a row is left out. The labels are the keys of ``results.dropped``, so they are public."""

    ONE_ROW = "one row"
    SINGLE_ROW = "single row"
    SHORT = "no more rows than effects"
    LONE_SPELL = "fewer than 2 consecutive rows after the initial period"
    SHORT_SPELL = "fewer than 3 consecutive rows after the initial period"
    SHORT_FOR_LAGS = "fewer than lags + 2 consecutive rows after the initial periods"
    CONSTANT = "constant outcome"
    CONSTANT_PERIOD = "constant outcome in a period"
    PREDICTED = "perfectly predicted by the effects"
    SEPARATED = "perfectly predicted by a regressor"
    SPANNED = "the basis spans every outcome"
    NO_EFFECT = "no finite effect"
    NOT_SUPPLIED = "no supplied effect"
    FIRST_PART_SHORT = "too few rows in the first part"
    FIRST_PART_CONSTANT = "constant outcome in the first part"
    FIRST_PART_NO_EFFECT = "no finite effect in the first part"
    FIRST_STEP_ONLY = "in the first step only"
    NO_TIE_IN_UNIT = "no other outcome with the same sufficient statistic"
    NO_TIE = "alone with its sufficient statistic"
    NO_TETRAD = "in no informative tetrad"
    NO_EXACT_MOMENT = "no fully orthogonal moment"
    DISCONNECTED = "outside the largest connected set"
    ONLY_LINK = "only link between two parts ({factor})"
    FITTED = "fitted perfectly"


@dataclass
class Usage:
    """The rows in an equation, a mask of the others by reason, and what the user should be told.

    ``notes`` go in the summary; ``warnings`` go there too, and are also issued. ``selected`` says
    that the first step left rows out for their outcomes, and ``factor`` completes labels.
    """

    rows: Array
    reasons: dict[Reason, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    selected: bool = False
    factor: str = ""

    @property
    def dropped(self) -> dict[str, Array]:
        """The masks of the rows left out, by label."""
        return {why.value.format(factor=self.factor): rows for why, rows in self.reasons.items()}

    def drop(self, reason: Reason, rows: Array) -> None:
        """Take rows out of the equation, counting each under the first reason given."""
        removed = self.rows & rows
        if removed.any():
            self.reasons[reason] = self.reasons.get(reason, False) | removed
            self.rows = self.rows & ~removed

    def describe(self) -> str:
        """Count the rows left out, by reason."""
        return "; ".join(f"{label}: {np.sum(rows):,} rows" for label, rows in self.dropped.items())

    def check_not_empty(self) -> None:
        """Raise, with the reasons, if no row is left."""
        if not self.rows.any():
            raise NoRowsError(
                f"No row is left that says anything about the coefficients ({self.describe()}). "
                "The outcome must vary within the groups: check the outcome, the id columns and "
                "any split."
            )
