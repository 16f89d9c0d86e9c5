"""The crossed effects of an index model, and each kind of first step for them."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign, estimable, rank
from orthofe.crossed.algebra.identification import normalize
from orthofe.crossed.connection import splitting_notes
from orthofe.crossed.data import IndexData, fill_rows, relative_weights
from orthofe.crossed.mle import MLE, NoMLEError, fit_mle, infinite_levels, prune, set_aside
from orthofe.crossed.prior import fit_prior
from orthofe.crossed.reference import Held, Modes
from orthofe.engine.memory import check_room
from orthofe.errors import OrthoError
from orthofe.estimation.first_step import FAR_INDEX, Effects, Step, Structure
from orthofe.estimation.usage import Reason, Usage
from orthofe.families import IndexRows


@dataclass
class CrossedStep(Step):
    """A first step of an index model.

    ``known`` masks all rows with a finite index, ``read`` gives the effects at some coefficients,
    and ``mle`` is the joint fit behind them, if there is one.
    """

    data: IndexData
    reference: Modes | Held
    read: Callable[[Array], Effects]
    known: Array
    mle: MLE | None = None

    @cached_property
    def own(self) -> IndexData:
        """The data of the moment's rows."""
        return self.data.subset(self.regular)

    def rows_for(self, order: int) -> Usage:
        """Leave out the rows alone in their level. They stay in `own`, where they add zero."""
        if order and not self.is_mle:
            prune(self.data.design, self.usage)
        self.usage.check_not_empty()
        return self.usage

    def select(self, values: Array) -> Array:
        """Keep the moment's rows."""
        return values if self.own is self.data else values.T.compress(self.regular, axis=-1).T

    def scatter(self, values: Array) -> Array:
        """Undo `select`, with zeros for the other rows."""
        if self.own is self.data:
            return values
        whole = np.zeros((len(self.regular), *values.shape[1:]), order="F")
        fill_rows(whole, self.regular, values)
        return whole

    def effects(self, theta: Array) -> Effects:
        return self.read(theta[: self.data.exog.shape[1]])

    def finite_effects(self, theta: Array) -> Array:
        """Return the effects as one vector, with zeros for levels that have no regular row."""
        return np.nan_to_num(np.concatenate(self.effects(theta)), posinf=0.0, neginf=0.0)

    def fitted(self, theta: Array) -> Array:
        index = np.where(self.known, self.reference.index(theta[: self.data.exog.shape[1]]), np.nan)
        certain = (self.signs != 0) | self.usage.reasons.get(Reason.SEPARATED, False)
        return np.where(certain, self.data.endog, self.data.family.mean(index))

    def with_separated(self, separated: Array, limits: Array) -> Step:
        step: Any = super().with_separated(separated, limits)
        step.data = replace(self.data, offset=self.data.offset + FAR_INDEX * separated)
        step.own, step.reference = step.data.subset(step.regular), copy(self.reference)
        step.reference.base = self.reference.base + FAR_INDEX * separated
        return step


class DesignEffects(Structure):
    """Effects that multiply a design. Each row is an observation.

    ``boundary`` is the sign of the infinite index that would fit each row, or zero.
    """

    def __init__(self, design: EffectDesign, boundary: Array) -> None:
        self.design, self.boundary = design, boundary.astype(np.int8)
        self.usable = np.ones(design.n_rows, bool)

    @cached_property
    def observations(self) -> Array:  # type: ignore[override]
        return np.arange(self.design.n_rows)

    def limits(self, effects: Effects, rows: Array) -> tuple[Array, Array]:
        summed = self.design.expand(np.concatenate(effects, axis=None))
        return np.where(np.isfinite(summed), 0.0, np.sign(summed)), self.boundary

    def unseen(self, train: Array, rows: Array) -> int:
        absent = self.design.indicators.T @ train.astype(float) == 0
        return int((rows & (self.design.indicators @ absent.astype(float) > 0)).sum())


class CrossedEffects(DesignEffects):
    """An index model's effects. ``data`` has standardised controls, and ``design`` the user's."""

    def __init__(self, rows: IndexRows, design: EffectDesign) -> None:
        super().__init__(design, rows.family.boundary(rows.endog))
        self._rows = rows
        if rows.separated is not None:
            self.separated, self.usable = rows.separated, rows.separated == 0

    @cached_property
    def data(self) -> IndexData:
        """The rows, with every regressor dense."""
        rows, design = self._rows, self.design
        length, width = rows.exog.shape
        what = f"Projecting all the effects out of {width:,} regressors on {length:,} rows"
        check_room((4 if rows.family.linear else 8) * length * width, what, "Use fewer regressors.")
        offset = np.zeros(design.n_rows) if rows.offset is None else rows.offset
        arrays = rows.endog, np.asfortranarray(rows.exog), offset, relative_weights(rows.weights)
        return IndexData(rows.family, *arrays, design.standardized[0], rows.names)

    @cached_property
    def _whole_mle(self) -> MLE:
        mle = fit_mle(self.data, self.usable, "the rows used")
        mle.usage.notes += splitting_notes(self.data.design, mle.modes.train)
        return mle

    def within_regressors(self) -> Array:
        """Return the regressors net of the effects, in the rows whose effects are finite."""
        signs = set_aside(self.data, self.usable, Usage(self.usable))
        return self.data.regression(self.usable & (signs == 0)).within

    @cached_property
    def _mle_warnings(self) -> list[str]:
        """Say if the controls help to separate the outcome, which the screen does not look at."""
        try:
            if self.design.controls is not None and not self.data.family.linear:
                _ = self._whole_mle
        except NoMLEError:
            return [
                "With the controls, the regressors predict some outcomes perfectly, so the MLE "
                "does not exist and the estimates lean on the shrunken first step."
            ]
        return []

    def mle(self, rows: Array, guess: Array | None) -> CrossedStep:
        # Each fold gets its own warm start, so that a fit does not depend on earlier ones.
        mle = replace(self._whole_mle, modes=copy(self._whole_mle.modes))
        at = self.data, mle.modes, self._reader(mle), mle.modes.train, mle
        step = CrossedStep(deepcopy(mle.usage), rows, mle.signs, *at, is_mle=True)
        step.regular = mle.modes.train
        return step

    def shrunk(self, train: Array, rows: Array, guess: Array | None) -> CrossedStep:
        usage = Usage(rows, warnings=list(self._mle_warnings))
        modes = fit_prior(self.data, train, self.usable)
        read = partial(self._to_user, modes, rows=self.usable)
        return CrossedStep(usage, train, np.zeros(len(rows)), self.data, modes, read, self.usable)

    def first_part(self, train: Array, rows: Array, guess: Array | None) -> tuple[Step, bool]:
        mle = fit_mle(self.data, train, "the first part of the split")
        pilot, known = mle.modes.pilot, estimable(self.data.design, mle.modes.train)
        usage = Usage(rows, warnings=list(self._mle_warnings))
        usage.drop(Reason.FIRST_PART_NO_EFFECT, ~known)
        if not usage.rows.any():
            raise OrthoError(
                "The first part of the split identifies the effects of none of the other rows, as "
                'when the parts cover different periods. Use split="random".'
            )
        held = Held(self.data, self.data.design.expand(mle.modes.effects(pilot)), mle.modes)
        effects, zeros = self._reader(mle)(pilot), np.zeros(len(rows))
        step = CrossedStep(usage, train, zeros, self.data, held, lambda _: effects, known, mle)
        return step, bool(mle.signs.any() and usage.reasons)

    def held(
        self, effects: Effects, usage: Usage, signs: Array, guess: Array | None
    ) -> CrossedStep:
        effects = [np.ravel(values) for values in effects]
        summed = self.design.expand(np.concatenate(effects))
        usage.drop(Reason.CONSTANT, signs != 0)
        known = np.isfinite(summed)
        held = Held(self.data, np.where(known, summed, 0.0))
        return CrossedStep(
            usage, np.zeros_like(known), signs, self.data, held, lambda _: effects, known
        )

    def n_effects(self, rows: Array, fold: Any) -> int:
        return rank(self.data.design.subset(rows))

    def distances_from_zero(self, step: Any) -> Array:
        return np.abs(self.data.exog.mean(axis=0)) / np.sqrt(step.mle.metric.diagonal())

    def _reader(self, mle: MLE) -> Callable[[Array], Effects]:
        """Return the function that gives the MLE's effects, infinite or NaN where not fitted."""

        def effects(coefficients: Array) -> Effects:
            design, rows = self.design, mle.modes.train
            sets = self._to_user(mle.modes, coefficients, rows)
            if not rows.all():
                fitted = design.indicators.T @ rows.astype(float) > 0
                limits = infinite_levels(design, fitted, mle.signs)
                for position in range(len(design.coded)):
                    own = design.columns(position)
                    sets[position] = np.where(fitted[own], sets[position], limits[own])
            return sets

        return effects

    def _to_user(self, modes: Modes, coefficients: Array, rows: Array) -> Effects:
        design, effects = self.design, modes.effects(coefficients)
        if design.controls is not None:
            _, transform, centre = design.standardized
            levels, controls = np.split(effects, [design.n_coded])
            if design.coded:
                levels[design.columns(0)] -= centre @ controls / len(design.coded[0])
            effects = np.concatenate([levels, transform @ controls])
        return design.split(normalize(design, effects, rows))
