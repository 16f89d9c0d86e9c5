"""The change that a treatment makes in the index itself: log points, or log odds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Target
from orthofe.series import Series
from orthofe.targets.index_response import Change


@dataclass(frozen=True)
class IndexChange(Target):
    """The index's ``change``, which holds differences; its coefficients begin at ``start``."""

    change: Change
    start: int = 0

    @property
    def through_index(self) -> bool:  # type: ignore[override]
        return self.change.loadings is None

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        change = self.change
        total = change.at(rows) @ theta[self.start + change.columns]
        total = total if change.offset is None else total + change.offset[rows]
        for effect, loading in zip(effects, () if change.loadings is None else change.loadings.T):
            total = effect * loading[rows] + total
        return total

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array:
        total, spread = np.zeros((debias.groups.size, len(theta))), debias(np.ones(rows.shape))
        total[:, self.start + self.change.columns] = self.change.weigh(debias.spread(spread), rows)
        return total

    def saturated(self, signs: Array) -> Target:
        if self.through_index:
            return self
        raise OrthoError(
            "The change in the index is infinite where the MLE of a unit's slope is. Fit with "
            'first_step="shrink".'
        )
