"""The first step: what a structure of effects must offer, and the rules that all of them follow."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Linearization, Order
from orthofe.estimation.splits import Parts
from orthofe.estimation.target import Averaging, Target, Totals
from orthofe.estimation.usage import Reason, Usage

# One array for each set of effects, by level: a unit's effects, the factors, then the controls.
type Effects = list[Array]
type FirstStep = Literal["mle", "shrink"] | Effects

# An index this far out puts a mean at its limit, and leaves the row no information.
FAR_INDEX = 45.0
# A regressor is far from zero when its mean is this many of its deviations net of the effects.
_FAR = 5.0
# The share of the moment's rows with a level new to it, above which a split draws a warning.
_UNSEEN = 0.25


@dataclass
class Step(ABC):
    """A first step on the ``train`` rows, and what it leaves to the moment.

    Attributes
    ----------
    signs : (rows,) ndarray
        The sign of the index where it is infinite, else zero.
    regular : (rows,) ndarray of bool
        The moment's rows that have finite effects. They and the infinite ones count in averages,
        whether or not they inform the equation.
    is_mle : bool
        Whether the effects are the MLE on the moment's own rows.
    """

    usage: Usage
    train: Array
    signs: Array
    regular: Array = field(init=False)
    is_mle: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self.regular = self.usage.rows & (self.signs == 0)

    @abstractmethod
    def effects(self, theta: Array) -> Effects:
        """Return the effects: infinite where the MLE is, NaN where there is none."""

    @abstractmethod
    def fitted(self, theta: Array) -> Array:
        """Return every row's mean at the effects, NaN where there are none."""

    def with_separated(self, separated: Array, limits: Array) -> Step:
        """Return the step with separated rows among those averaged, far out in their direction.

        ``limits`` is the sign of each row's effects where they are infinite, or NaN if unknown.
        """
        step = copy.copy(self)
        step.regular = self.regular | ((separated != 0) & (limits == 0))
        step.signs = np.where(separated != 0, np.nan_to_num(limits), self.signs)
        return step


class Structure(ABC):
    """A model's effects, as arrays. Each kind of first step takes the user's ``guess`` at theta.

    Attributes
    ----------
    observations : (rows,) ndarray of int
        The observation that each row belongs to: its unit, or itself where effects are crossed.
    usable : (rows,) ndarray of bool
        The rows that any part of a split may have.
    separated : (rows,) ndarray or None
        The sign of the index in those that regressors predict perfectly, which are not usable.
    profiled : bool
        Whether every order from 1 up gives one equation, which reads no first step.
    penalty : (k, k) ndarray or None
        Its product with theta is taken off the moments.
    n_carried : int
        The number of effects at the end of theta, after the model's own parameters.
    """

    observations: Array
    usable: Array
    separated: Array | None = None
    profiled = False
    penalty: Array | None = None
    n_carried = 0

    @abstractmethod
    def mle(self, rows: Array, guess: Array | None) -> Step:
        """Return the effects' MLE on the masked rows, as a function of theta."""

    @abstractmethod
    def shrunk(self, train: Array, rows: Array, guess: Array | None) -> Step:
        """Return the effects' mode under a prior given ``train``, as a function of theta."""

    @abstractmethod
    def first_part(self, train: Array, rows: Array, guess: Array | None) -> tuple[Step, bool]:
        """Hold the effects at the joint MLE on ``train``, and say whether any of it is infinite."""

    @abstractmethod
    def held(self, effects: Effects, usage: Usage, signs: Array, guess: Array | None) -> Step:
        """Hold the effects at the user's values."""

    @abstractmethod
    def limits(self, effects: Effects, rows: Array) -> tuple[Array, Array]:
        """Return each row's sign of infinity under these effects, and the one its outcome allows.

        The first is zero for a finite index, and NaN for an undefined one.
        """

    @abstractmethod
    def n_effects(self, rows: Array, fold: Any) -> int:
        """Count the effects that the masked rows identify, for the residual degrees of freedom."""

    def for_order(self, order: Order) -> Structure:
        """Return the structure whose first steps suit a moment of this order."""
        return self

    def left_out(self) -> dict[Reason, Array]:
        """Return the rows that are not usable, by reason."""
        separated = np.zeros_like(self.usable) if self.separated is None else self.separated != 0
        masks = {Reason.SEPARATED: separated, Reason.CONSTANT_PERIOD: ~self.usable & ~separated}
        return {reason: rows for reason, rows in masks.items() if rows.any()}

    def translate(self, choice: FirstStep, guess: Array | None) -> tuple[FirstStep, Array | None]:
        """Put the user's effects and theta in this structure's terms."""
        return choice, guess

    def adapt(self, targets: Sequence[Target]) -> Sequence[Target]:
        """Put targets in this structure's terms."""
        return targets

    def distances_from_zero(self, step: Any) -> Array:
        """Return each regressor's mean over its deviation net of the effects."""
        return np.zeros(0)

    def unseen(self, train: Array, rows: Array) -> int:
        """Count the masked rows with a level that a split should have put in ``train`` too."""
        return 0

    def looks_ahead(self, train: Array, rows: Array) -> bool:
        """Say whether some of ``train`` depends on the outcomes of the masked rows."""
        return False

    def scores_by_observation(self, fold: Any, theta: Array, result: Linearization) -> Array:
        """Return an equation's scores, one for each of ``observations``."""
        return result.scores

    def totals_elsewhere(self, request: Averaging) -> Totals | None:
        """Return the sums of targets that another structure must serve, by observation."""
        return None

    def sums(
        self, step: Any, request: Averaging, sums: Callable[[Any, Averaging], Totals]
    ) -> Totals:
        """Return the sums of targets, given the route's function for them."""
        return sums(step, request)

    def totals_by_observation(self, step: Any, request: Averaging, totals: Totals) -> Totals:
        """Return sums of targets with a contribution for each of ``observations``."""
        return totals

    def with_noise(self, step: Any, request: Averaging, totals: Totals) -> Totals:
        """Give sums of targets their ``noise``, unless they come with it."""
        return totals


def first_step(
    structure: Structure, order: Order, choice: FirstStep, parts: Parts | None, guess: Array | None
) -> Step:
    """Take the chosen first step, with the warnings that it deserves.

    ``parts`` holds the masks of the rows for the first step and for the moment; None gives all
    rows to both. Without parts, "mle" and "shrink" follow theta. With parts, "shrink" still does,
    and "mle" is held at the first part's own joint MLE, as in the paper.
    """
    structure = structure.for_order(order)
    train, rows = [structure.usable & part for part in parts] if parts else [structure.usable] * 2
    if not isinstance(choice, str):
        return _supplied(structure, choice, rows, guess)
    if choice == "shrink":
        step = structure.shrunk(train, rows, guess)
        if parts and (unseen := structure.unseen(train, rows)) > _UNSEEN * rows.sum():
            step.usage.warnings.append(
                f"{unseen:,} of the moment's {rows.sum():,} rows have a level that the first part "
                'of the split never sees, so their first step is a guess. Use split="random".'
            )
    elif parts is None:
        return structure.mle(rows, guess)
    else:
        step, step.usage.selected = structure.first_part(train, rows, guess)
        matters = order == 0 or not structure.profiled
        if matters and (structure.distances_from_zero(step) > _FAR).any():
            step.usage.warnings.append(
                'With a split, first_step="mle" holds the effects fixed as the coefficients move, '
                "so estimates depend on where each regressor's zero lies, and a regressor here is "
                'far from zero. Centre it, or use first_step="shrink".'
            )
    if parts and order != "full" and structure.looks_ahead(train, rows):
        step.usage.warnings.append(
            "With lags, a first step on later rows is not independent of the moment on earlier "
            "ones, so this split lacks the usual guarantee. An integer or 'half' split with "
            "cross_fit=False has it."
        )
    return step


def _supplied(structure: Structure, effects: Effects, rows: Array, guess: Array | None) -> Step:
    limits, allowed = structure.limits(effects, rows)
    signs, usage = np.nan_to_num(limits) * rows, Usage(rows)
    if np.any((signs != 0) & (signs != allowed)):
        raise OrthoError(
            "first_step has infinite effects for rows whose outcome is not constant at that "
            "extreme. Supply finite effects."
        )
    usage.drop(Reason.NOT_SUPPLIED, np.isnan(limits))
    usage.check_not_empty()
    return structure.held(effects, usage, signs, guess)
