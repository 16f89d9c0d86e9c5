"""The first step: the effects at which the moments are expanded, as a function of theta."""

import copy
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat

import numpy as np

from orthofe.arrays import Array, apply_stacked, invert_stacked
from orthofe.errors import OrthoError
from orthofe.panel.blocks import Block, Panel, moved_blocks
from orthofe.panel.modes import find_modes
from orthofe.panel.prior import Pilot, Prior, fit_prior


class Modes:
    """Every unit's (p, units) effects, in the blocks' coordinates, as a function of theta.

    They are the posterior modes on the given blocks, and a prior of zero precision makes them
    MLEs. A unit in no block stays at the prior's mean. ``rows`` masks those of the blocks.
    """

    def __init__(self, blocks: Sequence[Block], prior: Prior, rows: Array | None = None) -> None:
        self.blocks, self.prior, self.rows = blocks, prior, rows
        self._lengths: Array | None = None
        self.restart()

    def restart(self) -> None:
        """Forget the earlier searches, which may have ended far off."""
        prior = self.prior
        self.unsettled = np.zeros(prior.mean.shape[1], dtype=bool)
        # Searches start from a point the solver accepted, never from a wild trial.
        self._anchor = prior.theta, prior.modes, prior.slope
        self._latest: tuple[Array, Array] | None = None
        self._anchor_is_exact = False

    def moved(self, shift: Array | None, units: Array | None = None) -> Modes:
        """Return the modes with (indices, rows) offsets added, perhaps only for some units."""
        other = copy.copy(self)
        other.blocks, other.unsettled = (
            moved_blocks(self.blocks, shift, units),
            self.unsettled.copy(),
        )
        base, modes = self._latest or self._anchor[:2]
        other._anchor, other._anchor_is_exact = (base, modes, self._anchor[2]), False
        other._latest = None
        return other

    def at(self, theta: Array) -> Array:
        """Return the effects."""
        if not self._is_at(theta):
            deque(self.walk(theta), maxlen=0)
        assert self._latest is not None
        return self._latest[1]

    def _is_at(self, theta: Array) -> bool:
        return self._latest is not None and np.array_equal(theta, self._latest[0])

    def walk(self, theta: Array) -> Iterator[tuple[Block, Array]]:
        """Yield each block with everyone's effects as soon as its own are found."""
        if self._is_at(theta):
            yield from zip(self.blocks, repeat(self.at(theta)))
            return
        base, modes, slope = self._anchor
        if self._latest is not None and self._is_nearer(theta, self._latest[0]):
            base, modes = self._latest
        guess, centre = modes + (theta - base) @ slope, self.prior.centre(theta)
        effects = centre.copy()
        for block in self.blocks:
            units = block.places
            effects[:, units], settled = find_modes(
                block, theta, guess[:, units], centre[:, units], self.prior.precision
            )
            self.unsettled[units] = ~settled
            yield block, effects
        self._latest = theta.copy(), effects

    def _is_nearer(self, theta: Array, latest: Array) -> bool:
        scale = np.abs(theta - self._anchor[0])
        close = np.abs(theta - latest) <= scale
        return bool(close.mean() > 0.5) and not self.unsettled.any()

    def tangent(self, theta: Array) -> Array:
        """Return the effects' (p, k, units) derivative in theta."""
        effects = self.at(theta)
        if not (self._anchor_is_exact and np.array_equal(theta, self._anchor[0])):
            slope = self.prior.slope.copy()
            for block in self.blocks:
                slope[..., block.places] = self._differentiate(theta, block, effects)
            self._anchor, self._anchor_is_exact = (theta.copy(), effects, slope), True
        return self._anchor[2]

    def tangent_of(self, theta: Array, block: Block, effects: Array) -> Array:
        """Return the `tangent` of a block's units. A huge panel does not keep it for them all."""
        if block.panel.huge and self._rest_on(block):
            return self._differentiate(theta, block, effects)
        return self.tangent(theta)[..., block.places]

    def _differentiate(self, theta: Array, block: Block, effects: Array) -> Array:
        precision = self.prior.precision[..., None]
        joint = block.cross_curvature(theta, effects[:, block.places])
        push = apply_stacked(precision, self.prior.slope[..., block.places]) - joint.cross
        return apply_stacked(invert_stacked(joint.information + precision), push)

    def _rest_on(self, block: Block) -> bool:
        """Say whether the modes of a block's units come from its rows, and no others."""
        if self.rows is None or not self.rows[block.rows].all():
            return False
        if self._lengths is None:
            self._lengths = block.panel.count(self.rows)
        return bool((self._lengths[block.units] == len(block.rows)).all())


class References:
    """Builds the modes of one panel; its folds share one prior."""

    def __init__(self, panel: Panel, start: Array | None) -> None:
        self.panel, self.start = panel, start
        self._source: References | None = None

    @cached_property
    def prior(self) -> Prior:
        """The prior, fitted on the units that have more rows than effects."""
        return self.fit_prior() if self._source is None else self._source.prior

    def moved(self, shift: Array) -> References:
        """Return those of the panel with more offsets, under the same prior."""
        other = References(self.panel.moved(shift), self.start)
        other._source = self
        return other

    def fit_prior(self, between: Callable[[Pilot], float] | None = None) -> Prior:
        """Fit `prior`; ``between`` may move the pilot after each round, and says how far."""
        panel, rows = self.panel, self.panel.usable
        long = (panel.count(rows) > panel.ranks(rows))[panel.units]
        if not long.any():
            raise OrthoError(
                "No unit has more rows than effects, so the effects cannot be estimated. Check "
                "the id column, or supply the effects as first_step."
            )
        blocks = panel.blocks(long & rows), panel.blocks(~long & rows)
        self.prior = fit_prior(panel, *blocks, self.start, between)
        return self.prior

    def shrunk(self, rows: Array) -> Modes:
        """Return the posterior modes given the masked rows."""
        return Modes(self.panel.blocks(rows), self.prior, rows)

    def mle(self, rows: Array) -> Modes:
        """Return the MLEs given the masked rows, none of which may be saturated."""
        panel, size = self.panel, self.panel.n_effects
        if (exact := panel.least_squares(panel.blocks(rows))) is not None:
            return Modes(panel.blocks(rows), flat_prior(*exact), rows)
        if not panel.concave or panel.n_variances:
            flat = replace(self.prior, precision=np.zeros((size, size)))
            return Modes(self.panel.blocks(rows), flat, rows)
        theta, effects = panel.starting_theta, np.zeros((size, panel.n_units))
        for block in self.panel.blocks(rows):
            effects[:, block.units] = block.starting_mle(theta)
        return Modes(panel.blocks(rows), flat_prior(theta, effects), rows)


def flat_prior(theta: Array, effects: Array) -> Prior:
    """Return a prior without precision, whose mean stays at the given effects."""
    slope = np.zeros((len(effects), len(theta), effects.shape[1]))
    return Prior(theta, effects, effects, slope, np.zeros((len(effects),) * 2))
