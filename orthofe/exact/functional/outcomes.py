"""Every outcome of a unit, and a block's probabilities and moments over them.

A row falls in one of C cells: its outcome or, in a chain, its state and outcome. Arrays by cell are
(..., rows, C, points, units), where a point is a value of the effects.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import NoOrthogonalMomentError, OrthoError
from orthofe.estimation.target import Target
from orthofe.families.density import probability
from orthofe.families.support import Finite
from orthofe.panel.dynamic import in_state
from orthofe.panel.likelihoods.density_panel import DensityBlock
from orthofe.panel.likelihoods.dynamic_panel import DynamicPanel, SpellBlock
from orthofe.series import Series, as_series, monomials, variables

MAX_OUTCOMES, MAX_TOTAL = 4_096, 20_000_000


def n_outcomes(panel: Any) -> int:
    """Count the values of a row's outcome in a panel of categories or a density's; 0 if endless."""
    if hasattr(panel, "n_outcomes"):
        return panel.n_outcomes
    support = panel.density.support if hasattr(panel, "density") else None
    return len(support.values) if isinstance(support, Finite) else 0


def enumerate_outcomes(panel: Any, rows: Array, order: str = "full") -> list[Enumerated]:
    """List the outcomes of the masked rows of a dynamic, a categorical or a density's panel."""
    if isinstance(panel, DynamicPanel):
        spells = panel.spell_rows(rows)
        lengths = np.repeat([len(s) for s in spells], [s.shape[1] for s in spells])
        # Each further lag doubles the span, whose square is the work for an outcome.
        _check_enumerable(2, lengths, order, MAX_TOTAL // 4 ** (panel.n_lags - 1))
        return [EnumeratedSpells(SpellBlock(panel, panel.units[s[0]], s)) for s in spells]
    if not (size := n_outcomes(panel)):
        raise NoOrthogonalMomentError(
            f'order="{order}" enumerates the outcomes of a unit, so it needs a finite set of them. '
            "Every finite order works: use order=2, the default, or higher."
        )
    _check_enumerable(size, panel.count(rows), order)
    kind = EnumeratedCategories if hasattr(panel, "n_outcomes") else EnumeratedRows
    return [kind(block) for block in panel.blocks(rows)]


def _check_enumerable(size: int, lengths: Array, order: str, limit: int = MAX_TOTAL) -> None:
    """Refuse units with ``size`` values a row that have too many outcomes, before listing any."""
    longest = int(lengths.max(initial=0))
    if longest * np.log(size) > np.log(MAX_OUTCOMES + 0.5):
        most = int(np.log(MAX_OUTCOMES + 0.5) / np.log(size))
        problem = (
            f"a unit with {longest:,} rows has {size}^{longest} of them, and the limit is "
            f"{MAX_OUTCOMES:,} ({most} rows)"
        )
    elif (total := (size ** lengths[lengths > 0]).sum()) > limit:
        problem = f"the units have {total:,} of them in all, and the limit is {limit:,}"
    else:
        return
    raise OrthoError(
        f'order="{order}" enumerates the outcomes of each unit, but {problem}. Use a finite order, '
        "which enumerates nothing and differs little in long panels."
    )


class Outcomes:
    """The ``size ** length`` outcomes, with the first row as the leading digit."""

    def __init__(self, size: int, length: int, n_lags: int) -> None:
        self.size, self.places = size, size ** np.arange(length)[::-1]
        self.digits = np.arange(size**length) // self.places[:, None] % size
        # In a chain's cells, the initial outcomes are listed as 0 whatever they are.
        count = size ** (1 + n_lags)
        self.cells = np.arange(size**length) // self.places[:, None] % count
        within = self.cells[:, None] == np.arange(count)[:, None]
        self.indicator = within.reshape(-1, size**length).astype(float)

    def __len__(self) -> int:
        return self.digits.shape[1]

    def joint(self, by_cell: Array) -> Array:
        """Multiply rows' probabilities into the (outcomes, points, units) ones."""
        joint = by_cell[0, : self.size]
        for row, cells, place in zip(by_cell[1:], self.cells[1:], self.places[1:]):
            factors = row[cells[::place]].reshape(len(joint), self.size, *joint.shape[1:])
            factors *= joint[:, None]
            joint = factors.reshape(-1, *joint.shape[1:])
        return joint

    def margins(self, by_outcome: Array) -> Array:
        """Sum an (outcomes, points, units) array within each row's cells."""
        sums = self.indicator @ by_outcome.reshape(len(self), -1)
        return sums.reshape(len(self.places), -1, *by_outcome.shape[1:])

    def total(self, by_cell: Array) -> Array:
        """Sum values by cell over each outcome's rows, to (..., outcomes, points, units)."""
        *leading, _, _, points, units = by_cell.shape
        sums = self.indicator.T @ by_cell.reshape(*leading, len(self.indicator), points * units)
        return sums.reshape(*leading, len(self), points, units)


outcomes_of = cache(Outcomes)


class Enumerated(ABC):
    """A block with its outcomes listed. Effects are (p, points, units)."""

    def __init__(self, block: Any, outcomes: Outcomes, digits: Array) -> None:
        self.block, self.outcomes, self.observed = block, outcomes, outcomes.places @ digits

    def select(self, which: Any) -> Any:
        """Return the enumeration of some of the units."""
        return type(self)(self.block.select(which))  # type: ignore[call-arg]

    def target(self, target: Target, theta: Array, effects: list[Series]) -> Any:
        """Return a target's values by cell, as a series or an array."""
        return target.expand(theta, effects, self.block.rows[:, None, None])

    @abstractmethod
    def probabilities(self, theta: Array, effects: Array) -> Array:
        """Return the probabilities by cell; all zero where the effects are outside the model."""

    def moments(self, theta: Array, effects: Array, by_cell: Array) -> Array:
        """Return the plain moments by cell, given the probabilities, if any can be exact."""
        raise NotImplementedError

    def weigh(self, theta: Array, effects: Array, by_cell: Array, weights: Array) -> Array:
        """Return the (moments, units) sums of the plain moments with weights by cell."""
        return np.einsum("mtcgn,tcgn->mn", self.moments(theta, effects, by_cell), weights)


class EnumeratedRows(Enumerated):
    """A block of independent rows with a finite support."""

    block: DensityBlock

    def __init__(self, block: Any) -> None:
        self.values = block.panel.density.support.values
        outcomes = outcomes_of(len(self.values), len(block.rows), 0)
        super().__init__(block, outcomes, np.searchsorted(self.values, block.endog))

    def _cells(self) -> tuple[Array, Array]:
        return self.block.columns[:, :, None, None], self.values[:, None, None]

    def probabilities(self, theta: Array, effects: Array) -> Array:
        log = self.block.panel.density.log(theta, effects, *self._cells())
        by_cell = probability(log, (len(self.block.rows), len(self.values), *effects.shape[1:]))
        return np.where((np.abs(by_cell.sum(axis=1) - 1) < 1e-9).all(axis=0), by_cell, 0.0)

    def moments(self, theta: Array, effects: Array, by_cell: Array) -> Array:
        values = self.block.panel.evaluate(
            self.block.panel.moments or range(len(theta)), theta, effects, *self._cells()
        )
        possible = by_cell > 0
        return np.array([np.where(possible, value, 0.0) for value in values])

    def scores(self, theta: Array, effects: Array) -> Array:
        """Return the scores by cell, in the effects and then in theta."""
        basis, possible = (
            monomials(len(effects), 1, len(theta)),
            self.probabilities(theta, effects) > 0,
        )
        at = variables(basis, theta, len(effects)), variables(basis, effects)
        log = as_series(self.block.panel.density.log(*at, *self._cells()), basis)
        return np.array([np.where(possible, log.coefficient(j), 0.0) for j in range(1, len(basis))])


class EnumeratedCategories(Enumerated):
    """A block of rows in categories 0, 1, ..., which tabulates its own probabilities and scores."""

    def __init__(self, block: Any) -> None:
        outcomes = outcomes_of(block.panel.n_outcomes, len(block.rows), 0)
        super().__init__(block, outcomes, block.endog.astype(int))

    def probabilities(self, theta: Array, effects: Array) -> Array:
        return self.block.outcome_probabilities(theta, effects)

    def scores(self, theta: Array, effects: Array) -> Array:
        """Return the scores by cell, in the effects and then in theta."""
        return self.block.outcome_scores(theta, effects)


class EnumeratedBinary(Enumerated):
    """A block of a logit or a probit. Arrays by state have one state, unless it has lags."""

    n_lags = 0

    def __init__(self, block: Any) -> None:
        outcomes = outcomes_of(2, len(block.rows), self.n_lags)
        super().__init__(block, outcomes, block.endog.astype(int))

    def index(self, theta: Array) -> Array:
        """Return the (rows, states, units) index without the effect."""
        return self.block.linear(theta)[:, None]

    def regressors(self) -> Array:
        """Return the (k, rows, states, units) regressors."""
        return self.block.exog[:, :, None]

    def probabilities(self, theta: Array, effects: Array) -> Array:
        index, family = self.index(theta)[:, :, None], self.block.panel.family
        by_cell = np.empty((*index.shape[:2], 2, *effects.shape[1:]))
        if family.canonical:
            odds = np.exp(np.clip(index, -40, 40)) * np.exp(np.clip(effects[0], -100, 100))
            np.divide(1.0, 1.0 + odds, out=by_cell[:, :, 0])
            np.multiply(odds, by_cell[:, :, 0], out=by_cell[:, :, 1])
        else:
            by_cell[:, :, 1] = family.mean(index + effects[0])
            np.subtract(1.0, by_cell[:, :, 1], out=by_cell[:, :, 0])
        return by_cell.reshape(len(index), -1, *effects.shape[1:])


class EnumeratedSpells(EnumeratedBinary):
    """A block of spells of a dynamic binary model; the moments are the scores.

    ``states`` holds, as (rows, states, units), the state that each listed one stands for.
    """

    block: SpellBlock

    def __init__(self, block: SpellBlock) -> None:
        self.n_lags = block.panel.n_lags
        super().__init__(block)
        listed = 2 ** np.minimum(np.arange(len(block.rows)), self.n_lags)[:, None, None] - 1
        self.states = (block.panel.states[:, 0] & listed) | (block.state[:, None] & ~listed)

    def target(self, target: Target, theta: Array, effects: list[Series]) -> Any:
        rows, states = self.block.rows[:, None, None], np.repeat(self.states, 2, axis=1)[:, :, None]
        return in_state(target, theta, self.block, effects[0], rows, states)

    def index(self, theta: Array) -> Array:
        block = self.block
        return block.in_states(theta, block.linear(theta), self.states.swapaxes(0, 1)).swapaxes(
            0, 1
        )

    def _lags_moved(self) -> Array:
        """Return the (lags, rows, states, units) lags less the observed ones."""
        lags = self.block.panel.lags.T
        return lags.take(self.states, axis=1) - lags.take(self.block.state[:, None], axis=1)

    def regressors(self) -> Array:
        regressors = np.repeat(self.block.exog[:, :, None], self.states.shape[1], axis=2)
        regressors[self.block.panel.lag_slots] += self._lags_moved()
        return regressors

    # Only the logit has exact moments, so its residual is the score in the index.
    def moments(self, theta: Array, effects: Array, by_cell: Array) -> Array:
        cells = np.arange(by_cell.shape[1])
        residuals = by_cell[:, cells ^ 1] * (2 * (cells % 2) - 1)[:, None, None]
        return np.repeat(self.regressors(), 2, axis=2)[:, :, :, None] * residuals

    def weigh(self, theta: Array, effects: Array, by_cell: Array, weights: Array) -> Array:
        residuals = np.einsum("tsgn,tsgn->tsn", weights[:, 1::2], by_cell[:, ::2])
        residuals -= np.einsum("tsgn,tsgn->tsn", weights[:, ::2], by_cell[:, 1::2])
        sums = self.block.regressors.by_unit(residuals.sum(axis=1))
        sums[self.block.panel.lag_slots] += np.einsum("tsn,jtsn->jn", residuals, self._lags_moved())
        return sums
