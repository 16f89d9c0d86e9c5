"""A panel of a law with p linear indices, which share their regressors, and m extra parameters."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from orthofe.arrays import Array, invert_stacked, total_by
from orthofe.engine.memory import check_room
from orthofe.engine.mixed import ColumnsOf
from orthofe.families.laws import Law
from orthofe.panel.likelihoods.degeneracy import row_classes
from orthofe.panel.likelihoods.index_panel import CentredPanel
from orthofe.panel.likelihoods.law_block import LawBlock
from orthofe.panel.regressors import Columns, Dummies

# Stands in for infinite effects where there are several, whose differences would be undefined.
_ENDLESS = 1e6
_ROUNDING = 1e-20


@dataclass(frozen=True)
class Places:
    """The order of theta: each index's coefficients, the extras, then each index's periods."""

    n_indices: int
    n_regressors: int
    n_extras: int
    n_periods: int

    @classmethod
    def of(cls, data: LawRows) -> Places:
        """Return the places for a model's rows."""
        law = data.law
        return cls(law.n_indices, data.exog.shape[1], len(law.extra_names), data.periods.size)

    @property
    def extras(self) -> slice:
        """The place of the extra parameters."""
        first = self.n_indices * self.n_regressors
        return slice(first, first + self.n_extras)

    @property
    def slots(self) -> Array:
        """The (p, regressors + periods) places of each index's coefficients."""
        size = self.n_indices
        own = np.arange(self.extras.start).reshape(size, self.n_regressors)
        periods = np.arange(size * self.n_periods).reshape(size, self.n_periods)
        return np.hstack([own, self.extras.stop + periods])


@dataclass(frozen=True)
class LawRows:
    """The rows of a model with a `Law`; ``separated`` is as in `IndexRows`."""

    law: Law
    endog: Array
    exog: Array
    offset: Array | None
    weights: Array | None
    separated: Array | None
    periods: Dummies


class LawPanel(CentredPanel):
    """Regressors are centred within units, so a block's effects are the unit's mean indices."""

    block_type = LawBlock
    # One row informs every effect, and a second says something about theta.
    full_rank = 1

    def __init__(self, data: LawRows, units: Array) -> None:
        super().__init__(data.endog, units, data.weights)
        self.data, self.law, self.offset, law = data, data.law, data.offset, data.law
        self.exog = data.exog
        self._centre(Columns(ColumnsOf(data.exog), data.periods), data.separated, True)
        self.extras = Places.of(data).extras
        self.starting_effects = np.zeros(law.n_indices)
        self.starting_theta = np.zeros(self.slots.size + len(law.extra_names))
        self.starting_theta[self.extras] = law.start(data.endog, self.unit_means(data.endog)[units])
        if law.n_variances:
            self._start_at_least_squares(self.usable & (law.boundary(data.endog) == 0))

    def _check_room(self, layout: Columns, n_indices: int = 1) -> None:
        super()._check_room(layout, self.law.n_indices)
        length, count = int(self.lengths.max()), self.n_outcomes
        what = f"{count} categories in a unit of {length:,} rows"
        check_room(60 * count * length, what, "Merge some categories.")

    def _start_at_least_squares(self, rows: Array) -> None:
        """Fit the uncensored rows, since a variance far from its root makes a poor ruler."""
        (slots,), freedom = self.slots, (self.count(rows) - self.ranks(rows)).sum()
        gram, right, squares = np.zeros((len(slots),) * 2), np.zeros(len(slots)), 0.0
        for block in self.blocks(rows):
            rest, ones = (
                block.endog - block.linear(0 * self.starting_theta)[0],
                np.ones(block.rows.shape),
            )
            rest = rest - rest.mean(axis=0)
            gram += block.regressors.net(ones).gram(ones)
            right, squares = right + block.regressors.total(rest), squares + (rest**2).sum()
        # These rows may leave only rounding error of a column, as of a mostly censored cell.
        floor = np.diag(_ROUNDING * rows.sum() * self.layout.magnitudes**2)
        beta = invert_stacked((gram + floor)[..., None])[..., 0] @ right
        if freedom > 5 * len(slots) and (left := squares - beta @ right) > 1e-12 * squares:
            self.starting_theta[slots], self.starting_theta[self.extras] = beta, left / freedom

    @cached_property
    def slots(self) -> Array:
        return Places.of(self.data).slots

    def index_scale(self, theta: Array) -> float:
        return float(self.law.scale(theta[self.extras])[0])

    def index_spread(self, theta: Array) -> float:
        return self.law.spread(theta[self.extras])

    def lacking(self, rows: Array) -> Array:
        lacking = super().lacking(rows)
        for block in self.blocks(rows):
            lacking[block.units] = block.law.absent(block.endog).any(axis=0)
        return lacking

    @property
    def n_outcomes(self) -> int:
        """The number of categories."""
        return len(self.law.labels or ())

    def shifted(self, shift: Array) -> LawPanel:
        """Return the panel with more in its offset, counted in the spreads of its index."""
        return super().shifted(shift * self.law.reach(self.endog))

    def origin(self, theta: Array, units: Any) -> tuple[Any, Any]:
        levels = self.levels[:, units]
        slope = np.zeros((self.n_effects, len(theta), levels.shape[1]))
        for own, slots in zip(slope, self.slots):
            own[slots] = -levels
        return -(theta[self.slots] @ levels + self.offset_level[units]), slope

    def moment_scale(self, theta: Array) -> Array:
        own, scale = self.law.scale(theta[self.extras]), np.empty(len(theta))
        scale[self.slots], scale[self.extras] = own[: self.n_effects, None], own[self.n_effects :]
        return scale

    def admissible(self, theta: Array) -> bool:
        return super().admissible(theta) and self.law.admissible(theta[self.extras])

    def ranks(self, rows: Array) -> Array:
        return np.minimum(self.count(rows), self.full_rank)

    def saturated(self, rows: Array) -> Array:
        first, kinds = np.zeros(self.n_units), self.law.kinds(self.endog)
        first[self.units[rows]] = kinds[rows]
        varies = total_by(self.units, rows & (kinds != first[self.units]), self.n_units) > 0
        return self.law.boundary(self.endog) * (rows & ~varies[self.units])

    def infinite_effects(self, rows: Array, signs: Array) -> Array:
        far = np.inf if self.n_effects == 1 else _ENDLESS
        return self.law.far_index(self.endog[rows], signs) * far

    def exhausted(self, order: int) -> Array:
        return order >= self.law.exhausting_order(self.count(self.usable))

    def spanned(self, order: int, rows: Array) -> Array:
        spanned = super().spanned(order, rows)
        for block in self.blocks(rows & (self.count(rows) < order)[self.units]):
            classes = partial(row_classes, block)
            spanned[block.units] = self.law.spanned(len(block.rows), classes, order)
        return spanned
