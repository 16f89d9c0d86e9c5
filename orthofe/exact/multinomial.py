"""Chamberlain's (1980) multinomial logit, given each unit's count of every category.

A unit's orderings are the paths through a lattice of partial counts, so one pass forward and one
back give each row's conditional probabilities. Units whose counts are the same numbers, in any
order, share a lattice.
"""

from collections.abc import Iterator
from functools import cache
from itertools import groupby
from math import prod
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.differences import differentiate
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Equation, Linearization

MOST_STATES, MOST_WORK = 200_000, 500_000_000
_ENTRIES = 200_000


@cache
def _lattice(counts: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """For each row, every state's place after and before each category; -1 if there is none."""
    shape = tuple(count + 1 for count in counts)
    states = np.indices(shape).reshape(len(shape), -1)
    strides = np.array([prod(shape[j + 1 :]) for j in range(len(shape))])[:, None]
    levels = [np.flatnonzero(states.sum(axis=0) == t) for t in range(sum(counts) + 1)]
    place = np.empty(states.shape[1], dtype=int)
    for level in levels:
        place[level] = np.arange(len(level))
    return [
        (
            np.where(
                states[:, now] < np.c_[list(counts)], place.take(now + strides, mode="clip"), -1
            ),
            np.where(states[:, then] > 0, place.take(then - strides, mode="clip"), -1),
        )
        for now, then in zip(levels, levels[1:])
    ]


def _padded(values: Array) -> Array:
    """Scale (states, units) values to a largest of one, and add the zero that -1 points to."""
    return np.concatenate([values / values.max(axis=0), np.zeros_like(values[:1])])


def conditional_probabilities(index: Array, counts: tuple[int, ...]) -> Array:
    """Return the (categories, rows, units) probabilities, given the categories' counts."""
    index = index - index.mean(axis=1, keepdims=True)
    odds, steps = np.exp(index - index.max(axis=0)), _lattice(counts)
    ahead = [_padded(np.ones((1, index.shape[-1])))]
    for t, (_, before) in enumerate(steps[:-1]):
        ahead.append(_padded(np.einsum("jsn,jn->sn", ahead[t][before], odds[:, t])))
    behind, found = ahead[0], np.empty(index.shape)
    for t in reversed(range(len(steps))):
        paths = behind[steps[t][0]] * odds[:, t, None]
        found[:, t] = np.einsum("jsn,sn->jn", paths, ahead[t][:-1])
        behind = _padded(paths.sum(axis=0))
    return found / found.sum(axis=0)


def _groups(counts: Array) -> Iterator[tuple[tuple[int, ...], Array, Array]]:
    """Yield counts from the largest down, the categories that have them, and those units."""
    ranked = np.argsort(-counts, axis=0, kind="stable")
    patterns, codes = np.unique(np.take_along_axis(counts, ranked, 0), return_inverse=True, axis=1)
    for code, pattern in enumerate(patterns.T):
        own, units = tuple(pattern[pattern > 0].tolist()), np.flatnonzero(codes == code)
        width = max(1, _ENTRIES // _n_states(own))
        for some in np.split(units, range(width, len(units), width)):
            yield own, ranked[: len(own), some], some


def _n_states(counts: tuple[int, ...]) -> int:
    return prod(count + 1 for count in counts)


class ConditionalMultinomial(Equation):
    """The conditional score of a multinomial panel's equation."""

    takes_row_weights = True

    def __init__(self, equation: Any) -> None:
        self.panel, self.blocks, self.runs = equation.panel, equation.blocks, []
        # Blocks of one length are joined, or few units would share each lattice.
        for _, run in groupby(self.blocks, lambda block: len(block.rows)):
            blocks = list(run)
            chosen = self.panel.law.chosen(np.hstack([block.endog for block in blocks]))
            self.runs.append((blocks, list(_groups(chosen.sum(axis=1)))))
        sizes = [(_n_states(own), len(units)) for _, run in self.runs for own, _, units in run]
        if max(sizes)[0] > MOST_STATES or sum(map(prod, sizes)) > MOST_WORK:
            raise OrthoError(
                'order="full" sums over the partial counts of each unit\'s categories, and the '
                f"limits are {MOST_STATES:,} for a unit and {MOST_WORK:,} in all. With units this "
                "long, order=2 leaves almost no bias; use it."
            )

    def _scores(self, theta: Array) -> Array:
        """Return the (k, units) scores, without the units' weights."""
        law, scores = self.panel.law, np.zeros((len(theta), self.panel.n_units))
        for blocks, groups in self.runs:
            linear = np.concatenate([block.linear(theta) for block in blocks], axis=-1)
            index = np.concatenate([np.zeros_like(linear[:1]), linear]).transpose(0, 2, 1)
            expected = np.zeros(index.shape)
            for counts, categories, units in groups:
                own = np.ascontiguousarray(index[categories, units].transpose(0, 2, 1))
                expected[categories, units] = conditional_probabilities(own, counts).swapaxes(1, 2)
            ends = np.cumsum([len(block.units) for block in blocks])
            for block, shares in zip(blocks, np.split(expected.swapaxes(1, 2), ends, axis=-1)):
                residuals = (law.chosen(block.endog) - shares)[1:]
                information = None if block.row_weights is None else law.variance(shares)
                scores[:, block.units] = block.in_theta(block.instrumented(residuals, information))
        return scores

    def moment(self, theta: Array) -> Array:
        return self._scores(theta) @ self.panel.unit_weights

    def rough_jacobian(self, theta: Array) -> Array:
        # Order 1's information, less the row of each unit that conditioning uses up.
        return -self.metric * sum((len(b.rows) - 1) * b.weights.sum() for b in self.blocks)

    def linearize(self, theta: Array) -> Linearization:
        own, weights = self._scores(theta), self.panel.unit_weights ** np.array([[1], [2]])
        jacobian, squared = differentiate(
            lambda step: weights @ self._scores(theta + step).T,
            self.metric,
            weights @ own.T if self.panel.large else None,
        )
        scores = (own * weights[0]).T
        # The slope has weights within units once, and the variance would need them twice.
        varying = self.panel.row_weights is not None
        information = scores.T @ scores if varying else -(squared + squared.T) / 2
        return Linearization(scores.sum(axis=0), scores, jacobian, information)
