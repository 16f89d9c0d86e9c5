"""Targets of a dynamic model, made from those of its static index and from functions of lags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Target
from orthofe.panel.dynamic import LaggedTarget
from orthofe.panel.likelihoods.dynamic_panel import lags_of_states
from orthofe.series import Series, as_series
from orthofe.targets.functions import FunctionLevel

# Values for some lags in every row, by the lag's position.
Held = Mapping[int, Array]


def holding(state: Array, held: Held, rows: Array) -> Array:
    """Return the rows' states with some lags set."""
    for digit, values in held.items():
        state = state & ~(1 << digit) | values[rows].astype(int) << digit
    return state


def in_every_state(theta: Array, n_lags: int, effect: Series, rows: Array) -> list[Series]:
    """Return the effect plus the lags' part of the index, with the states on a new first axis."""
    shifts = lags_of_states(n_lags) @ theta[-n_lags:]
    return [effect + shifts.reshape(-1, *[1] * max(rows.ndim, np.ndim(effect.value)))]


def expanded(target: Target, theta: Array, effects: list[Series], rows: Array) -> Series:
    """Return a target as a series whose terms all have the whole shape of the effect and rows."""
    shape = np.broadcast_shapes(np.shape(effects[0].value), rows.shape)
    series = as_series(target.expand(theta, effects, rows), effects[0].basis)
    return series.map(lambda term: np.broadcast_to(term, shape))


@dataclass(frozen=True)
class Signed(Target):
    """A signed sum of targets of an index."""

    terms: Sequence[tuple[float, Target]]
    through_index = True

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        return reduce(np.add, (one.expand(theta, effects, rows) * sign for sign, one in self.terms))

    def saturated(self, signs: Array) -> Target:
        return Signed([(sign, one.saturated(signs)) for sign, one in self.terms])


@dataclass(frozen=True)
class WithLags(LaggedTarget):
    """A signed sum of index targets, with the lags times their coefficients added to the effect.

    Each term holds some lags, and leaves the others as they fall.
    """

    terms: Sequence[tuple[float, Target, Held]]
    observed: Array
    n_lags: int
    through_index = True

    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        shifts = lags_of_states(self.n_lags) @ theta[-self.n_lags :]
        values = (
            target.expand(theta, [effects[0] + shifts[holding(state, held, rows)]], rows) * sign
            for sign, target, held in self.terms
        )
        return reduce(np.add, values)

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array | None:
        # A lag's coefficient moves the index as the effect does, unless that is held at a limit.
        if (scale := effects[0].terms[1]) is None:
            return None
        lags, total = lags_of_states(self.n_lags), np.zeros((debias.groups.size, len(theta)))
        state = self.observed[rows] if debias.states is None else debias.states
        for sign, target, held in self.terms:
            own = holding(state, held, rows)
            moved = [effects[0] + (lags @ theta[-self.n_lags :])[own]]
            if (slope := target.gradient(theta, moved, rows, debias)) is None:
                return None
            rate = (
                as_series(target.expand(theta, moved, rows), moved[0].basis).derivative(0) / scale
            )
            for place, lag in enumerate(lags.T, -self.n_lags):
                slope[:, place] += debias.groups.total(debias(rate * lag[own]), rows)
            total += sign * slope
        return total

    def saturated(self, signs: Array) -> Target:
        return replace(self, terms=[(sign, t.saturated(signs), at) for sign, t, at in self.terms])


@dataclass(frozen=True)
class FunctionOfLags(LaggedTarget):
    """A function of one set of columns; ``positions`` gives the lag that some of them are."""

    level: FunctionLevel
    observed: Array
    positions: Mapping[int, int]

    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        columns = [column[rows] for column in self.level.terms[0][1]]
        for position, digit in self.positions.items():
            columns[position] = 1.0 * (state >> digit & 1)
        return self.level.function(theta, effects, columns)
