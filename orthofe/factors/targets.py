"""Targets of a model with absorbed factors, as targets of the panel that carries their effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Offsets, Target, Wrapper
from orthofe.factors.absorbed import Absorbed
from orthofe.series import Series, as_series, monomials, variables


class Carried:
    """The absorbed effects at the end of theta. Targets on the same rows share its work."""

    def __init__(self, absorbed: Absorbed, k: int, n_indices: int) -> None:
        self.n_indices = n_indices
        self.absorbed, self.k, self._theta = absorbed, k, np.empty(0)

    def split(self, theta: Array) -> tuple[Array, Offsets]:
        """Return the model's own parameters, and what the effects add to the index."""
        if theta is not self._theta:
            dummies, by_index = self.absorbed.dummies, np.split(theta[self.k :], self.n_indices)
            offsets = Offsets(lambda rows: [dummies.times(own, rows) for own in by_index])
            self._theta, self._parts = theta, (theta[: self.k], offsets)
        return self._parts

    def separate(self, theta: Array, effects: Sequence[Series], rows: Array) -> list[Series]:
        """Return the normalised effects of each factor, the unit's first."""
        absorbed, design = self.absorbed, self.absorbed.design
        levels = absorbed.spread_out(theta[self.k :])
        vector = absorbed.joined(np.zeros(design.n_leading), levels)
        values = [as_series(vector[slot[rows]], effects[0].basis) for slot in design.slots]
        return [values[0] + effects[0], *values[1:]]


@dataclass(frozen=True)
class _OfOwn(Target):
    """A limit, which no effect moves, of a target of the model's own ``k`` parameters."""

    target: Target
    k: int

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        return self.target.expand(theta[: self.k], effects, rows)

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array | None:
        slope = self.target.gradient(theta[: self.k], effects, rows, debias)
        return None if slope is None else np.pad(slope, ((0, 0), (0, len(theta) - self.k)))


@dataclass(frozen=True)
class OfSeparateEffects(Target):
    """A function of each factor's own effect."""

    target: Target
    carried: Carried

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        separate = self.carried.separate(theta, effects, rows)
        return self.target.expand(theta[: self.carried.k], separate, rows)

    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        separate = self.carried.separate(theta, effects, rows)
        return self.target.given(theta[: self.carried.k], separate, rows, state)

    def saturated(self, signs: Array) -> Target:
        return _OfOwn(self.target.saturated(signs), self.carried.k)


def is_of_sum(target: Target, theta: Array, n_factors: int, n_rows: int) -> bool:
    """Say whether a function of each factor's effect has the same slope in all of them."""
    rows, basis = np.linspace(0, n_rows - 1, 200).astype(int), monomials(n_factors, 1)
    rng = np.random.default_rng(0)
    effects = variables(basis, list(rng.normal(size=(n_factors, len(rows)))))
    series = as_series(target.expand(theta + rng.random(len(theta)), effects, rows), basis)
    slopes = np.array([series.coefficient(1 + j) + np.zeros(len(rows)) for j in range(n_factors)])
    known = np.isfinite(slopes).all(axis=0)
    return bool(known.any() and np.allclose(slopes[:, known], slopes[0, known], 1e-9, 0))


@dataclass(frozen=True)
class OfSum(Target):
    """A function of each factor's effect that reads only their sum."""

    target: Target
    n_factors: int
    through_index = True

    def _padded(self, effects: Sequence[Series]) -> list[Series]:
        return [effects[0], *[as_series(0.0, effects[0].basis)] * (self.n_factors - 1)]

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        return self.target.expand(theta, self._padded(effects), rows)

    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        return self.target.given(theta, self._padded(effects), rows, state)


@dataclass(frozen=True)
class OfIndex(Wrapper):
    """A target whose index includes the carried effects."""

    carried: Carried

    def _at(self, theta: Array) -> tuple[Array, Target]:
        own, offsets = self.carried.split(theta)
        return own, self.target.shifted(offsets)

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        own, target = self._at(theta)
        return target.expand(own, effects, rows)

    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        own, target = self._at(theta)
        return target.given(own, effects, rows, state)

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array | None:
        (own, target), dummies = self._at(theta), self.carried.absorbed.dummies
        if self.reads_other_rows:
            return None
        if (slope := target.gradient(own, effects, rows, debias)) is None:
            return None
        # A level's effect moves its index as the unit's intercept does, which has its own variable.
        intercepts = effects[0] if isinstance(effects[0], tuple) else effects[:1]
        at, states = (own, effects, rows), debias.states
        values = target.expand(*at) if states is None else target.given(*at, states)
        series, parts = as_series(values, intercepts[0].basis), [slope]
        for j, intercept in enumerate(intercepts):
            moves = debias(series.derivative(j)) / intercept.coefficient(1 + j)
            moves, size = np.broadcast_to(moves, rows.shape), dummies.size + 1
            by_level = sum(
                debias.groups.by_owner(moves, rows, codes[rows].astype(np.intp), size)
                for codes in dummies.codes
            )
            parts.append(np.transpose(by_level)[:, :-1])
        return np.hstack(parts)

    def shifted(self, offsets: Offsets) -> Target:
        return OfIndex(self.target.shifted(offsets), self.carried)

    def saturated(self, signs: Array) -> Target:
        return _OfOwn(self.target.saturated(signs), self.carried.k)
