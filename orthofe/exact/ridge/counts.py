"""Binary units seen through their number of successes, which serves any length.

The count is sufficient for a logit's effect, and nearly so for that of a long probit. A moment is
the regressors times the outcomes, less the function of the count that has the same mean.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array, runs
from orthofe.exact.ridge.piece import BinaryPiece, Local, inner

# Up to this length, adding rows one by one is faster than a Fourier sum.
_LONGEST_RECURSION = 150
_GROUP_ENTRIES = 30_000
# Terms under exp(-_NEGLIGIBLE) are below double precision.
_NEGLIGIBLE, _LARGEST_LOG = 37.0, 600.0


def count_laws(chances: Array) -> Array:
    """Return the laws of the number of successes in independent rows, both on the first axis."""
    laws = np.zeros((len(chances) + 1, *chances.shape[1:]))
    laws[0], spare = 1.0, np.empty(chances.shape)
    for done, chance in enumerate(chances, 1):
        moved = np.multiply(laws[:done], chance, out=spare[:done])
        laws[:done] -= moved
        laws[1 : done + 1] += moved
    return laws


class _Spectrum:
    """The frequencies that matter to the counts of (rows, nodes, units) chances.

    A law is negligible outside a window about its mean, so the Fourier sum needs only that
    period, and never more than about forty terms.
    """

    def __init__(self, chances: Array) -> None:
        counts, variance = np.arange(len(chances) + 1), (chances * (1 - chances)).sum(axis=0)
        # Bernstein's inequality bounds the window. An odd period avoids the angle π.
        reach = _NEGLIGIBLE / 3 + np.sqrt(_NEGLIGIBLE**2 / 9 + 2 * _NEGLIGIBLE * variance.max())
        self.period = period = 2 * int(np.fmin(len(counts) // 2, reach + 1)) + 1
        roots, turns = (
            np.exp(2j * np.pi * np.arange(period) / period),
            np.arange(1, period // 2 + 1),
        )
        turns = turns[~(variance.min() * (1 - roots[turns].real) > _NEGLIGIBLE)]
        self.steps, self.waves = roots[turns] - 1, roots[counts[:, None] * turns % period]
        self.window: Any = None
        if period < len(counts):
            self.window = np.abs(counts - chances.sum(axis=0).T[..., None]) < period / 2

    def transform(self, laws: Array) -> Array:
        """Return the (units, nodes, frequencies) transforms of (counts, nodes, units) laws."""
        return np.tensordot(laws.T, self.waves.view(float), 1).view(complex)

    def invert(self, transforms: Array, total: float) -> Array:
        """Return the (units, nodes, m, counts) functions with these transforms and this sum."""
        pairs = np.ascontiguousarray(transforms).view(float)
        values = np.tensordot(pairs, self.waves.view(float).T * (2 / self.period), 1)
        values += total / self.period
        return values if self.window is None else values * self.window[:, :, None]


class Counted(BinaryPiece):
    """The statistic is the number of successes."""

    floor = 1e-10

    @cached_property
    def seen(self) -> Array:  # type: ignore[override]
        return count_laws(self.block.endog)

    def _index(self, theta: Array, nodes: Array) -> Array:
        return self.block.linear(theta)[:, None] + self.effects(theta, nodes)

    def _chances(self, theta: Array, nodes: Array) -> Array:
        return self.family.mean(self._index(theta, nodes))

    def _with_densities(self, theta: Array, nodes: Array) -> tuple[Array, Array]:
        rows = self.family.rows(np.zeros(1), self._index(theta, nodes), 1)
        return -rows.residual, rows.variance * rows.slopes[0]

    def _groups(self, nodes: Array) -> Iterator[slice]:
        step = max(1, _GROUP_ENTRIES // self.block.rows.size)
        # Distant nodes of a very long unit would share no frequencies.
        step = min(step, 4) if len(self.block.rows) > _LONGEST_RECURSION else step
        return runs(len(nodes), step)

    @property
    def _regressors(self) -> Array:
        return self.block.exog + self.drift[:, None]

    def laws(self, theta: Array, nodes: Array) -> Array:
        length, width = self.block.rows.shape
        laws = np.empty((length + 1, len(nodes), width))
        for group in self._groups(nodes):
            chances = self._chances(theta, nodes[group])
            if length <= _LONGEST_RECURSION:
                laws[:, group] = count_laws(chances)
                continue
            spectrum = _Spectrum(chances)
            transforms = np.array([(1 + step * chances).prod(axis=0) for step in spectrum.steps])
            laws[:, group] = spectrum.invert(transforms.T[:, :, None], 1.0)[:, :, 0].T
        return laws

    def slopes(self, local: Local) -> tuple[Array, Array]:
        nodes, regressors = self.grid.nodes, self._regressors.transpose(2, 0, 1)[:, None].copy()
        (width, _, size, length), on_outcomes = regressors.shape, local.on_outcomes.T.copy()
        masses = np.stack(np.broadcast_arrays(local.on_nodes.T, local.masses), axis=1)
        by_node, mixed = (
            np.empty((width, len(nodes), size)),
            np.zeros((width, 2, size * (length + 1))),
        )
        for group in self._groups(nodes):
            chances, densities = self._with_densities(local.theta, nodes[group])
            spectrum, chances, densities = _Spectrum(chances), chances.T.copy(), densities.T.copy()
            # A row multiplies the transform by 1 + step * chance. Its log-derivative in the chance
            # is (Re step * (1 - 2 chance) + i Im step) * damping.
            damping = 2 * spectrum.steps.real[:, None, None, None] * (chances * (1 - chances))
            damping += 1
            damping = np.reciprocal(damping, out=damping).transpose(1, 2, 3, 0)
            moves = np.empty((width, chances.shape[1], size, len(spectrum.steps)), complex)
            tilted = densities * (1 - 2 * chances)
            moves.real = (regressors * tilted[:, :, None]) @ damping * spectrum.steps.real
            moves.imag = (regressors * densities[:, :, None]) @ damping * spectrum.steps.imag
            moves *= spectrum.transform(local.laws[:, group])[:, :, None]
            slopes = spectrum.invert(moves, 0.0)
            by_node[:, group] = (
                slopes.reshape(width, -1, length + 1) @ on_outcomes[..., None]
            ).reshape(width, -1, size)
            mixed += masses[..., group] @ slopes.reshape(width, -1, size * (length + 1))
        mixed = mixed.reshape(width, 2, size, -1)
        by_outcome = mixed[:, 0] + mixed[:, 1] * on_outcomes[:, None]
        return by_node.T, by_outcome.transpose(1, 2, 0)

    def score(self, local: Local) -> Array:
        means = np.einsum(
            "tkn,kn->tn", self._chances(local.theta, self.grid.nodes), local.mean_weights
        )
        return np.einsum("jtn,tn->jn", self.instruments(self._regressors), self.block.endog - means)

    def jacobian(self, local: Local, metric: Array) -> Array:
        (chances, densities), regressors = (
            self._with_densities(local.theta, self.grid.nodes),
            self._regressors,
        )
        instruments = self.instruments(regressors)
        direct = inner(
            instruments * np.einsum("tkn,kn->tn", densities, local.mean_weights), regressors
        )
        return -direct - local.through_laws(*local.with_means(_sums(instruments, chances)))

    def combined(self, local: Local, combination: Array) -> Array:
        return -local.with_means(self.plain_means(local.theta, self.grid.nodes, combination))[0]

    def plain_means(self, theta: Array, nodes: Array, combination: Array) -> Array:
        instruments = np.tensordot(combination, self.instruments(self._regressors), 1)
        return _sums(instruments, self._chances(theta, nodes))

    def products(self, local: Local, earlier: Array, paired: Array) -> tuple[Array, Array]:
        (chances, densities), regressors = (
            self._with_densities(local.theta, self.grid.nodes),
            self._regressors,
        )
        weights, endog = paired * self.block.weights, self.block.endog

        def lagged(values: Array) -> Array:
            return np.take_along_axis(values, earlier[:, None], 0)

        def averaged(values: Array) -> Array:
            return weights * np.einsum("tkn,kn->tn", values, local.mean_weights)

        means = np.einsum("tn,tkn->kn", weights, chances * lagged(chances))
        plain = (weights * endog * np.take_along_axis(endog, earlier, 0)).sum(axis=0)
        direct = np.tensordot(regressors, averaged(densities * lagged(chances)))
        direct += np.tensordot(
            np.take_along_axis(regressors, earlier[None], 1), averaged(chances * lagged(densities))
        )
        slope = direct + local.through_laws(*local.with_means(means[None]))[0]
        return plain - (means * local.mean_weights).sum(axis=0), -slope


class CountedLogit(Counted):
    """A logit's law at any effect is a tilt of one polynomial, which saves a factor of the nodes.

    Its coefficients are the elementary symmetric functions of the rows' odds.
    """

    def _odds(self, theta: Array) -> Array | None:
        """Return the odds at the centre, unless their products could leave double precision."""
        index = self.block.linear(theta) + self.centre(theta)
        return np.exp(index) if (np.abs(index) + 1).sum(axis=0).max() < _LARGEST_LOG else None

    def laws(self, theta: Array, nodes: Array) -> Array:
        if (odds := self._odds(theta)) is None:
            return super().laws(theta, nodes)
        logs = np.log(_symmetric(odds, np.empty((len(odds), 0, odds.shape[1])))[:, 0])
        laws = logs[:, None] + np.outer(np.arange(len(logs)), nodes)[..., None]
        laws -= laws.max(axis=0)
        # The floor keeps subnormal numbers, which are slow, out of the products.
        np.exp(np.maximum(laws, -100.0, out=laws), out=laws)
        return np.multiply(laws, 1 / laws.sum(axis=0), out=laws)

    def slopes(self, local: Local) -> tuple[Array, Array]:
        if (odds := self._odds(local.theta)) is None:
            return super().slopes(local)
        # A law's log-derivative is the mean of X'y given the count, less its mean at the node.
        sums = _symmetric(odds, self._regressors.swapaxes(0, 1))
        given, laws = (sums[:, 1:] / sums[:, :1]).swapaxes(0, 1), local.laws
        at_node = np.einsum("jyn,ykn->jkn", given, laws)
        first = laws * local.on_outcomes[:, None]
        second = laws * local.on_nodes + first * local.masses[:, None]
        return (
            np.einsum("jyn,ykn->jkn", given, first) - at_node * first.sum(axis=0),
            given * second.sum(axis=1) - np.einsum("jkn,ykn->jyn", at_node, second),
        )


def _symmetric(odds: Array, regressors: Array) -> Array:
    """Return the (counts, 1 + k, units) symmetric functions, and their derivatives in theta."""
    sums = np.zeros((len(odds) + 1, 1 + regressors.shape[1], odds.shape[1]))
    sums[0, 0] = 1.0
    for done, (own, row) in enumerate(zip(odds, regressors), 1):
        moved = sums[:done] * own
        moved[:, 1:] += moved[:, :1] * row
        sums[1 : done + 1] += moved
    return sums


def _sums(instruments: Array, chances: Array) -> Array:
    """Sum (m, rows, units) instruments times (rows, nodes, units) chances over the rows."""
    sums = instruments.transpose(2, 0, 1).copy() @ chances.transpose(2, 0, 1).copy()
    return sums.transpose(1, 2, 0)
