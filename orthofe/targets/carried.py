"""Mean outcomes along each run of consecutive rows, given only the run's initial outcomes."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from orthofe.arrays import Array, run_starts
from orthofe.estimation.target import Target
from orthofe.panel.likelihoods.dynamic_panel import moved_on
from orthofe.series import Series, monomials
from orthofe.targets.lagged import expanded, in_every_state


class Runs:
    """Rows ``ordered`` by unit and period, each row's ``place`` there, and its run's ``first``."""

    def __init__(self, units: Array, periods: Array) -> None:
        self.units, self.ordered = units, np.lexsort((periods, units))
        self.place, self.first = np.empty((2, len(units)), dtype=np.intp)
        self.place[self.ordered] = places = np.arange(len(units))
        starts = run_starts(units[self.ordered], periods[self.ordered])
        self.first[self.ordered] = np.maximum.accumulate(places * starts)

    def from_then_on(self, flags: Array) -> Array:
        """Flag the rows of a run from its first flagged one."""
        counts = np.r_[0, np.cumsum(flags[self.ordered])]
        return counts[self.place + 1] > counts[self.first]

    def history(self, rows: Array) -> tuple[Array, Array]:
        """Return all rows up to those of a (rows, units) array, and where in them these lie."""
        start, places = self.first[rows].min(axis=0), self.place[rows]
        steps = np.arange((places - start).max() + 1)[:, None]
        return self.ordered[np.minimum(start + steps, places.max(axis=0))], places - start


def _stacked(parts: Sequence[Series], axis: int) -> Series:
    shape = parts[0].value.shape
    terms = [
        np.stack([np.broadcast_to(part.coefficient(j), shape) for part in parts], axis)
        for j in range(len(parts[0].basis))
    ]
    return Series(parts[0].basis, terms)


@dataclass(frozen=True)
class Carried(Target):
    """A signed sum of static targets, each fed through the lags."""

    terms: Sequence[tuple[float, Any]]
    runs: Runs
    through_index = reads_other_rows = True

    @abstractmethod
    def _along(self, mean: Target, theta: Array, effect: Series, rows: Array) -> Iterator[Series]:
        """Yield the mean outcome in each period of a (periods, units) history."""

    def _starts(self, rows: Array) -> Array:
        return self.runs.first[rows] == self.runs.place[rows]

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        if rows.ndim == 1:
            return self._one_by_one(theta, effects[0], rows)
        # Units are the last axis, and the effect is the same along the first of the rows'.
        shape = np.broadcast_shapes(np.shape(effects[0].value), rows.shape)
        axis, width = len(shape) - rows.ndim, rows.shape[-1]
        others = (*shape[:axis], 1, *shape[axis + 1 :])
        effect = effects[0].map(lambda term: np.broadcast_to(term, others).reshape(-1, 1, width))
        history, places = self.runs.history(rows.reshape(-1, width))
        paths = (
            _stacked([*self._along(mean, theta, effect, history)], 1) * sign
            for sign, mean in self.terms
        )

        def picked(term: Array) -> Array:
            own = term[:, places, np.arange(width)].swapaxes(0, 1)
            return np.moveaxis(own.reshape(len(own), *others), 0, axis).reshape(shape)

        return reduce(np.add, paths).map(picked)

    def _one_by_one(self, theta: Array, effect: Series, rows: Array) -> Series:
        """Serve a list of rows, by tables of the units that have equally many."""
        order = np.argsort(self.runs.place[rows])
        _, first, counts = np.unique(self.runs.units[rows[order]], True, False, True)
        terms = np.zeros((len(effect.basis), len(rows)))
        for count in np.unique(counts):
            table = order[first[counts == count] + np.arange(count)[:, None]]
            own = effect.map(lambda term, at=table[0]: np.broadcast_to(term, len(rows))[at])  # type: ignore[misc]
            terms[:, table] = Carried.expand(self, theta, [own], rows[table]).terms
        return Series(effect.basis, list(terms))

    def shifted(self, shift: Any) -> Target:
        return replace(self, terms=[(sign, mean.shifted(shift)) for sign, mean in self.terms])

    def saturated(self, signs: Array) -> Target:
        # A row's history may lie outside the part of a split that has the signs.
        units = self.runs.units
        signs = np.where(signs == 0, np.sign(np.bincount(units, signs))[units], signs)
        return replace(self, terms=[(sign, mean.saturated(signs)) for sign, mean in self.terms])


@dataclass(frozen=True)
class CarriedChain(Carried):
    """Means of a binary model, whose lags are the last of theta, from the ``observed`` states."""

    observed: Array
    n_lags: int

    def _along(self, mean: Target, theta: Array, effect: Series, rows: Array) -> Iterator[Series]:
        chances = expanded(mean, theta, in_every_state(theta, self.n_lags, effect, rows), rows)
        law, states = Series(effect.basis, []), np.arange(2**self.n_lags)[:, None, None]
        for t, own in enumerate(rows):
            if (starts := self._starts(own)).any():
                law = law * ~starts + 1.0 * starts * (states == self.observed[own])
            ones = law * chances.map(lambda term, t=t: term[:, :, t])  # type: ignore[misc]
            yield ones.map(lambda term: term.sum(axis=0))
            law = _stacked([law - ones, ones], 1).map(moved_on)


@dataclass(frozen=True)
class CarriedDifference(Carried):
    """Changes in the mean of a linear model, with its ``lags`` in theta. No effect enters them."""

    lags: slice
    reads_other_rows = False

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        return super().expand(theta, [Series(monomials(1, 0), [0.0])], rows).value

    def _along(self, mean: Target, theta: Array, effect: Series, rows: Array) -> Iterator[Series]:
        changes, persistence = expanded(mean, theta, [effect], rows).value[0], theta[self.lags]
        earlier = np.zeros((len(persistence), rows.shape[1]))
        for change, own in zip(changes, rows):
            earlier *= ~self._starts(own)
            earlier = np.vstack([change + persistence @ earlier, earlier[:-1]])
            yield Series(effect.basis, [earlier[:1].copy()])

    def shifted(self, shift: Any) -> Target:
        return self
