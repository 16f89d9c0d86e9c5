"""The effect some periods on of a change that lasts, made from the static targets of its steps.

A path lists a static target for each period from now on, of which the last goes on for ever.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import signal

from orthofe.arrays import Array
from orthofe.estimation.target import Target
from orthofe.panel.dynamic import LaggedTarget
from orthofe.series import Series, monomials
from orthofe.targets.lagged import Held, expanded, holding, in_every_state

Path = Sequence[Target]
# Keeps a run of successes from lasting for ever where its chance rounds to one.
_UNCERTAIN = 1e-13


def _saturated(path: Path, signs: Array) -> list[Target]:
    return [step.saturated(signs) for step in path]


@dataclass(frozen=True)
class Accumulated(Target):
    """A path of effects on the mean of a linear model, whose ``lags`` in theta pass each one on."""

    path: Path
    lags: slice
    horizon: float
    through_index = True

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        persistence, last = theta[self.lags], len(self.path) - 1
        if np.isinf(self.horizon):
            return self.path[-1].expand(theta, effects, rows) / (1 - persistence.sum())
        impulse = signal.unit_impulse(int(self.horizon) + 1)
        left = signal.lfilter([1.0], np.r_[1.0, -persistence], impulse)[::-1]
        weights = np.bincount(np.minimum(np.arange(len(left)), last), left)
        pairs = ((step, weight) for step, weight in zip(self.path, weights) if weight)
        return reduce(np.add, (step.expand(theta, effects, rows) * w for step, w in pairs), 0.0)

    def saturated(self, signs: Array) -> Target:
        return replace(self, path=_saturated(self.path, signs))


def _a_period_earlier(chances: Series, values: Series) -> Series:
    """Return the mean of values by state, given the state before and its chance of a success."""
    after = [values.map(lambda term, y=y: term[y::2]) for y in (0, 1)]  # type: ignore[misc]
    by_oldest = chances.map(lambda term: term.reshape(2, -1, *term.shape[1:]))
    means = after[0] + by_oldest * (after[1] - after[0])
    shape = chances.value.shape
    return means.map(lambda term: np.broadcast_to(term, by_oldest.value.shape).reshape(shape))


def _long_run(chances: Series) -> Series:
    """Return the stationary chance of a success, by eliminating states without subtracting."""
    count = len(chances.value)
    rates: list[dict[int, Series]] = []
    for state in range(count):
        one = chances.map(lambda term, state=state: term[state]) * (1 - _UNCERTAIN)  # type: ignore[misc]
        rates.append({2 * state % count: 1 - one, 2 * state % count + 1: one})
    for gone in range(count - 1, 0, -1):
        exits = {to: rate for to, rate in rates[gone].items() if to < gone}
        leaving = sum(exits.values())
        for source, own in enumerate(rates[:gone]):
            if gone in own:
                own[gone] = visits = own[gone] / leaving
                for to in exits.keys() - {source}:
                    own[to] = visits * exits[to] + own.get(to, 0.0)
    masses: list[Any] = [1.0]
    for state in range(1, count):
        sources = zip(masses, rates)
        masses.append(reduce(np.add, (m * own[state] for m, own in sources if state in own)))
    return (reduce(np.add, masses[1::2]) / reduce(np.add, masses)).map(lambda term: term[None])


class Forecast:
    """A binary chain along a path of means. Its targets at rising horizons share their work.

    With ``slopes``, a path of the means' derivatives, it gives the derivative of the forecast.
    With ``log``, the log of today's mean, the forecast is in logs too.
    """

    def __init__(
        self, n_lags: int, means: Path, slopes: Path = (), log: Target | None = None
    ) -> None:
        self.n_lags, self.means, self.slopes, self.log = n_lags, means, slopes, log
        self._key: list[Any] = []

    def saturated(self, signs: Array) -> Forecast:
        """Return the forecast where the index is infinite."""
        paths = _saturated(self.means, signs), _saturated(self.slopes, signs)
        return Forecast(self.n_lags, *paths, self.log and self.log.saturated(signs))

    def _visit(self, theta: Array, effect: Series, rows: Array) -> None:
        """Find each step's chances of a success, by state, unless they are the last found."""
        key = [theta.copy(), rows, *effect.terms]
        if len(key) == len(self._key) and all(map(np.array_equal, key, self._key)):
            return
        self._key, effects = key, in_every_state(theta, self.n_lags, effect, rows)
        self._chances = [expanded(mean, theta, effects, rows) for mean in self.means]
        if self.slopes:
            # The change joins as one more variable; its cofactors repeat the effect's own basis.
            wider, (mean,) = (
                monomials(1, effect.basis.degree, 1, effect.basis.degree),
                self._chances,
            )
            slopes = (expanded(slope, theta, effects, rows) for slope in self.slopes)
            self._chances = [Series(wider, mean.terms + slope.terms) for slope in slopes]
        self._tail = 0, self._chances[-1]

    def _chance(self, horizon: float) -> Series:
        *early, last = self._chances
        if np.isinf(horizon):
            return _long_run(last)
        if (steps := int(horizon) - len(early)) < 0:
            *early, values = early[: int(horizon) + 1]
        else:
            done, values = self._tail if self._tail[0] <= steps else (0, last)
            for _ in range(done, steps):
                values = _a_period_earlier(last, values)
            self._tail = steps, values
        for chances in reversed(early):
            values = _a_period_earlier(chances, values)
        return values

    def by_state(self, theta: Array, effect: Series, rows: Array, horizon: float) -> Series:
        """Return the forecast, with today's state on a new first axis unless it is forgotten."""
        self._visit(theta, effect, rows)
        values: Any = np.log(self._chance(horizon)) if self.log else self._chance(horizon)
        return Series(effect.basis, values.terms[len(effect.basis) :]) if self.slopes else values


def _in_state(by_state: Array, state: Array) -> Array:
    if len(by_state) == 1:
        return by_state[0]
    if state.ndim == by_state.ndim and np.array_equal(state.ravel(), np.arange(len(by_state))):
        return by_state
    return np.choose(state, by_state)


@dataclass(frozen=True)
class Ahead(LaggedTarget):
    """A signed sum of a binary chain's forecasts, from a state in which some lags are held."""

    terms: Sequence[tuple[float, Forecast]]
    observed: Array
    held: Held
    horizon: float
    through_index = True

    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        at, state = (theta, effects[0], rows, self.horizon), holding(state, self.held, rows)
        total = reduce(np.add, (one.by_state(*at) * sign for sign, one in self.terms))
        return total.map(lambda term: _in_state(term, state))

    def saturated(self, signs: Array) -> Target:
        return replace(self, terms=[(sign, one.saturated(signs)) for sign, one in self.terms])
