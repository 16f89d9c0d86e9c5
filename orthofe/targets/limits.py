"""Targets at their limits, where an effect's MLE or some coefficients are infinite."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.first_step import FAR_INDEX
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Target, Wrapper
from orthofe.families.density import Density
from orthofe.series import Series

# Where an effect is infinite too, the direction must outweigh it or else be outweighed.
_FARTHER, _FARTHEST = 1e3, 1e7


@dataclass(frozen=True)
class WithLimit(Target):
    """A target that settles as the effect grows, as the mean does once the outcome is certain."""

    target: Target
    density: Density
    columns: Sequence[Array]
    endog: Array
    signs: Array | None = None

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        if self.signs is not None:
            at = [column[rows] for column in self.columns], self.endog[rows], self.signs[rows]
            effects = [effects[0] + self.density.certain_effects(theta, *at)]
        return self.target.expand(theta, effects, rows)

    def saturated(self, signs: Array) -> Target:
        return replace(self, signs=signs)


@dataclass(frozen=True)
class AtLimit(Wrapper):
    """A target of all the regressors, far along ``gamma``; theta has only the ``kept`` ones.

    ``index`` is the direction in each row, and ``shift`` is added to the effects.
    """

    kept: Array
    gamma: Array
    index: Array
    distance: float = FAR_INDEX
    shift: Array | None = None

    def _at(self, theta: Array, effects: Sequence[Series], rows: Array) -> tuple[Any, ...]:
        whole, count = self.distance * self.gamma, self.kept.sum()
        whole[self.kept] += theta[:count]
        moved = effects if self.shift is None else [effects[0] + self.shift[rows]]
        return np.r_[whole, theta[count:]], moved, rows

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        return self.target.expand(*self._at(theta, effects, rows))

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array | None:
        whole, effects, _ = self._at(theta, effects, rows)
        slope = self.target.gradient(whole, effects, rows, debias)
        return None if slope is None else np.delete(slope, np.flatnonzero(~self.kept), axis=1)

    def saturated(self, signs: Array) -> Target:
        # A separated row whose outcome contradicts its infinite effect owes it to the direction.
        shift = np.where(self.index * signs < 0, _FARTHER * self.index, _FARTHEST * signs)
        return replace(self, target=self.target.saturated(signs), distance=_FARTHER, shift=shift)
