"""The crossed effects of a nonlinear regression, and each kind of first step for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import estimable
from orthofe.crossed.algebra.by_factor import MeanProjection
from orthofe.crossed.algebra.second_order import check_size
from orthofe.crossed.algebra.sets import Layout
from orthofe.crossed.effects import DesignEffects
from orthofe.crossed.nls.data import Local, NLSData
from orthofe.crossed.nls.modes import NLSModes, fit_held, fit_mle, fit_prior
from orthofe.errors import OrthoError
from orthofe.estimation.first_step import Effects, Step
from orthofe.estimation.usage import Reason, Usage


@dataclass
class NLSStep(Step):
    """A first step. ``known`` masks the rows with effects, and ``own`` holds the moment's."""

    data: NLSData
    modes: NLSModes
    known: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        self.usage.check_not_empty()
        self.own, self.k = self.data.subset(self.regular), len(self.modes.pilot.beta)
        self.constraints = self.own.averages(self.modes.pilot.normalised)

    def expand(self, theta: Array) -> tuple[Array, Local, MeanProjection] | None:
        """Return the effects, the mean's expansion and the projection; None if there are none."""
        if not np.all(theta[self.k :] > 0):
            return None
        effects = self.modes.at(theta)
        local = self.own.expand(theta[: self.k], effects)
        if not all(np.isfinite(part).all() for part in vars(local).values()):
            return None
        return effects, local, self.own.project(local, theta[self.k :], self.constraints)

    def expanded(self, theta: Array) -> tuple[Array, Local, MeanProjection]:
        """Return what `expand` does, raising where it has nothing."""
        if (expanded := self.expand(theta)) is None:
            raise OrthoError("The first step did not settle at the estimates. Change start.")
        return expanded

    def effects(self, theta: Array) -> Effects:
        design = self.data.design
        seen = design.collect(self.known.astype(float)) > 0
        return design.split(np.where(seen, self.modes.at(theta), np.nan))

    def fitted(self, theta: Array) -> Array:
        residual = self.data.residual(theta[: self.k], self.modes.at(theta))
        return np.where(self.known, self.data.endog - residual, np.nan)


class NLSEffects(DesignEffects):
    """The effects in y = mean(beta, effects) + normal error; theta is beta, then the variances.

    Where the mean does not determine the average of a set of effects, as in a + p or
    a + p + b a p, the set with the most levels is left free and the other's row-weighted average
    is held at its starting value. ``start`` holds those for beta, then for each set.
    """

    def __init__(self, data: NLSData, start: tuple[Array, Array]) -> None:
        # The normalisation averages over all the rows, which ties the connected sets together.
        layout = Layout.whole(data.design.n_leading, data.design.n_others)
        check_size(layout, "A nonlinear mean with crossed effects", "Use fewer effects.")
        super().__init__(data.design, np.zeros(len(data.endog)))
        self.data, self._start = data, start

    def _beta(self, guess: Array | None) -> Array:
        return self._start[0] if guess is None else guess[: len(self._start[0])]

    def _step(self, train: Array, rows: Array, guess: Array | None, mle_on: str = "") -> NLSStep:
        own, usage, is_mle = self.data.subset(train), Usage(rows), mle_on == "the rows used"
        pilot, known = fit_prior(own, self._beta(guess), self._start[1]), self.usable
        if mle_on:
            pilot, known = fit_mle(own, pilot, mle_on), estimable(self.design, train)
            usage.drop(Reason.FIRST_PART_NO_EFFECT, ~known)
        modes = NLSModes(own, pilot, held=bool(mle_on) and not is_mle)
        return NLSStep(usage, train, self.boundary, self.data, modes, known, is_mle=is_mle)

    def mle(self, rows: Array, guess: Array | None) -> NLSStep:
        return self._step(rows, rows, guess, "the rows used")

    def shrunk(self, train: Array, rows: Array, guess: Array | None) -> NLSStep:
        return self._step(train, rows, guess)

    def first_part(self, train: Array, rows: Array, guess: Array | None) -> tuple[Step, bool]:
        return self._step(train, rows, guess, "the first part of the split"), False

    def held(self, effects: Effects, usage: Usage, signs: Array, guess: Array | None) -> NLSStep:
        state = fit_held(self.data, self._beta(guess), np.concatenate(effects, axis=None))
        modes = NLSModes(self.data, state, held=True)
        return NLSStep(usage, ~self.usable, signs, self.data, modes, self.usable)

    def n_effects(self, rows: Array, fold: Any) -> int:
        own, pilot = self.data.subset(rows), fold.step.modes.pilot
        projection = own.project(own.expand(pilot.beta, pilot.effects), pilot.variances, None)
        return round(projection.leverage.sum())
