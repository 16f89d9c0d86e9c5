"""One large factor beside small ones, whose effects are carried as unreported coefficients.

Each level of a small factor has many rows, so its effect is estimated precisely enough to need no
correction, and the block engine serves the large factor at any order.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array, one_for_each
from orthofe.crossed.algebra import EffectDesign, estimable
from orthofe.crossed.algebra.arrow import ArrowInverse
from orthofe.crossed.algebra.identification import normalize
from orthofe.crossed.effects import CrossedEffects
from orthofe.crossed.factor_totals import check_separable
from orthofe.crossed.mle import prune
from orthofe.errors import OrthoError
from orthofe.estimation.first_step import Effects, FirstStep
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Target
from orthofe.estimation.usage import Usage
from orthofe.families import IndexRows
from orthofe.panel.blocks import Panel
from orthofe.panel.effects import PanelEffects, PanelStep
from orthofe.panel.likelihoods.index_panel import IndexPanel
from orthofe.panel.regressors import Dummies
from orthofe.series import Series, as_series

MOST_PERIODS, MOST_ENTRIES, FEWEST_ROWS = 500, 100_000_000, 20


def has_periods(design: EffectDesign) -> bool:
    """Say whether every factor but the largest is small enough to be carried as coefficients."""
    return (
        design.dyads is None
        and design.controls is None
        and design.n_others <= min(MOST_PERIODS, design.n_leading - 1)
        and design.n_others * design.n_leading <= MOST_ENTRIES
        and design.n_rows >= FEWEST_ROWS * sorted(design.sizes)[-2]
    )


class Periods:
    """The levels of the small factors whose effects can be told from the units' and each other's.

    ``boundary`` is the sign of the infinite index that would fit each row, or zero, and ``rows``
    masks those that may be used.

    Attributes
    ----------
    units : (rows,) ndarray of int
        The codes of the largest factor.
    columns : (size,) ndarray of int
        The design's columns that have a coefficient; ``dummies`` holds them by their codes.
    informative, usable : (rows,) ndarray of bool
        The rows whose effects have a finite MLE, and those whose periods they identify.
    fits_by_row : bool
        Whether there is room for every row's scores in the period effects.
    fewest : int
        The least number of informative rows in a level of a small factor.
    """

    def __init__(self, design: EffectDesign, boundary: Array, rows: Array | None = None) -> None:
        assert design.leader is not None
        self.design, self.leader, self.units = design, design.leader, design.factors[design.leader]
        rows = np.ones(design.n_rows, dtype=bool) if rows is None else rows
        # Passing copies of the design keeps what they work out from staying in memory.
        prune(copy(design), usage := Usage(rows), boundary)
        usage.check_not_empty()
        self.informative, self.usable = usage.rows, rows
        self.columns = design.head[np.sort(self._inverse().factor.kept)]
        self.size = len(self.columns)
        self.fits_by_row = self.size * design.n_rows <= MOST_ENTRIES
        numbers = np.full(design.n_columns, self.size, np.min_scalar_type(self.size))
        numbers[self.columns] = np.arange(self.size)
        small = {j: codes for j, codes in enumerate(design.factors) if j != self.leader}
        self.dummies = Dummies([numbers[design.columns(j)][c] for j, c in small.items()], self.size)
        counts = (np.bincount(c[usage.rows], minlength=design.sizes[j]) for j, c in small.items())
        self.fewest = int(min(one.min() for one in counts))
        if not self.fewest or len(small) > 1:
            self.usable = rows & estimable(EffectDesign(list(small.values())), usage.rows)

    @property
    def note(self) -> str:
        """What the summary says of them."""
        return (
            f"{self.size:,} effects of the smaller factors are estimated with the coefficients; "
            "the orthogonality is in the effects of the largest factor."
        )

    def _inverse(self) -> ArrowInverse:
        return ArrowInverse(copy(self.design).gram(self.informative.astype(float)))

    def rebase(self, effects: Effects) -> tuple[Array, Array]:
        """Express supplied effects as unit effects, and coefficients on the kept dummies."""
        design, units = self.design, effects[self.leader]
        others = np.nan_to_num(np.concatenate(effects), posinf=0.0, neginf=0.0)
        others[design.shaft] = 0.0
        right = design.collect(design.expand(others) * self.informative)
        periods = design.join(*self._inverse().solve(right[design.shaft], right[design.head]))
        rest = design.expand(others) - self.dummies.times(periods[self.columns], slice(None))
        base = one_for_each(self.units[self.usable], rest[self.usable], len(units))
        return units + base, periods[self.columns]

    def joined(self, units: Array, coefficients: Array) -> Array:
        """Return all the effects, normalised, as one vector."""
        design, vector = self.design, np.zeros(self.design.n_columns)
        vector[self.columns] = coefficients
        finite = np.isfinite(units)
        vector[design.shaft] = np.where(finite, units, 0.0)
        vector = normalize(design, vector, self.usable & finite[self.units])
        vector[design.shaft] = np.where(finite, vector[design.shaft], units)
        return np.where(design.collect(self.usable.astype(float)) > 0, vector, np.nan)


@dataclass
class PeriodForm:
    """A crossed index model as a panel whose last coefficients are the period effects."""

    crossed: CrossedEffects

    @cached_property
    def periods(self) -> Periods:
        """The small factors."""
        return Periods(self.crossed.design, self.crossed.boundary, self.crossed.usable)

    @cached_property
    def panel(self) -> IndexPanel:
        """The panel of the largest factor."""
        data = self.crossed.data
        offset = data.offset if data.offset.any() else None
        arrays = data.endog, data.exog, offset, data.weights if data.weighted else None
        rows = IndexRows(data.family, *arrays, separated=self.crossed.separated)
        return IndexPanel(rows, self.periods.units, self.periods.dummies)


class PeriodStep(PanelStep):
    """A panel's first step, seen with the period effects among the effects."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.usage.notes.append(self.structure.note)

    def effects(self, theta: Array) -> Effects:
        units, periods = super().effects(theta)[0].ravel(), self.structure.periods
        return periods.design.split(periods.joined(units, theta[self.structure.k :]))

    def fitted(self, theta: Array) -> Array:
        return np.where(self.structure.usable == self.panel.usable, super().fitted(theta), np.nan)


class PeriodEffects(PanelEffects):
    """Crossed effects as a panel of the largest factor.

    The panel has one effect for each unit, and its theta has ``k`` entries before the periods'.
    """

    step_type = PeriodStep

    def __init__(self, periods: Periods, panel: Panel, by_row: bool) -> None:
        if by_row and not periods.fits_by_row:
            raise OrthoError(
                f"Clusters that cut across units take at most {MOST_ENTRIES:,} rows times period "
                "effects. Cluster by the largest factor, or by groups of its levels."
            )
        super().__init__(panel, by_row)
        self.periods, self.usable, self.note = periods, periods.usable, periods.note
        self.k = len(panel.starting_theta) - periods.size

    def translate(self, choice: FirstStep, guess: Array | None) -> tuple[FirstStep, Array | None]:
        periods = np.zeros(self.periods.size)
        if not isinstance(choice, str):
            units, periods = self.periods.rebase([np.ravel(values) for values in choice])
            choice, guess = [units], np.zeros(self.k) if guess is None else guess
        return choice, None if guess is None else np.r_[guess[: self.k], periods]

    def shifted(self, targets: Sequence[Target], more: Array | None = None) -> Sequence[Target]:
        """Return targets that add the period effects, and any ``more``, to each row's index."""
        shift = _Shift(self.periods, self.k, more)
        return [_Shifted(target, shift) for target in targets]

    def adapt(self, targets: Sequence[Target]) -> Sequence[Target]:
        if not all(target.through_index for target in targets):
            design = self.periods.design.subset(self.usable)
            check_separable(design, "Averages of the separate effects")
            if self.periods.leader:
                raise OrthoError(
                    "Above order 2, averages of the separate effects need the largest factor "
                    "first in groups. Reorder them."
                )
        return self.shifted(targets)


class _Shift:
    """Adds the period effects to a unit's, once for all the targets that visit the same rows."""

    def __init__(self, periods: Periods, k: int, more: Array | None) -> None:
        self.periods, self.k, self.more, self._key = periods, k, more, (None, None, None)
        self._summed: list[Series] = []

    def summed(self, theta: Array, effects: Sequence[Series], rows: Array) -> list[Series]:
        """Return the effects' part of the index."""
        if not all(new is old for new, old in zip((theta, effects, rows), self._key)):
            shift = self.periods.dummies.times(theta[self.k :], rows)
            self._summed = [effects[0] + (shift if self.more is None else shift + self.more[rows])]
            self._key = theta, effects, rows  # type: ignore[assignment]
        return self._summed

    def separate(self, theta: Array, effects: Sequence[Series], rows: Array) -> list[Series]:
        """Return the normalised effects of each factor."""
        design = self.periods.design
        vector = self.periods.joined(np.zeros(design.n_leading), theta[self.k :])
        values = [as_series(vector[slot[rows]], effects[0].basis) for slot in design.slots]
        return [values[0] + effects[0], *values[1:]]


class _Shifted(Target):
    """A target of the crossed model, as one of the panel."""

    through_index = True

    def __init__(self, target: Target, shift: _Shift) -> None:
        self._target, self._shift = target, shift
        self._last: tuple[Any, Any] = None, None

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        if not self._target.through_index:
            return self._target.expand(theta, self._shift.separate(theta, effects, rows), rows)
        if (summed := self._shift.summed(theta, effects, rows)) is not self._last[0]:
            self._last = summed, self._target.expand(theta, summed, rows)
        return self._last[1]

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array | None:
        if not self._target.through_index:
            return None
        summed, dummies = self._shift.summed(theta, effects, rows), self._shift.periods.dummies
        slope = self._target.gradient(theta, summed, rows, debias)
        if slope is None:
            return None
        # A period's effect moves the index as the unit's does; the series' variable is rescaled.
        series = as_series(self.expand(theta, effects, rows), summed[0].basis)
        moves = debias(series.derivative(0)) / summed[0].coefficient(1)
        moves, self._last = np.broadcast_to(moves, rows.shape), (None, None)
        by_period = sum(
            debias.groups.by_owner(moves, rows, codes[rows].astype(np.intp), dummies.size + 1)
            for codes in dummies.codes
        )
        return np.hstack([slope[:, : self._shift.k], np.transpose(by_period)[:, :-1]])

    def saturated(self, signs: Array) -> Target:
        return self._target.saturated(signs)
