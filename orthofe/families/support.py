"""The values that an outcome can take, as nodes and weights for sums and integrals over it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from orthofe.arrays import Array, runs

# Takes the parameters, the effects and the columns, each as a sequence.
RowFunction = Callable[[Any, Any, Any], Any]
# Row numbers, the (nodes, rows or 1) outcomes, and their weights.
Batch = tuple[Array, Array, Any]

_BATCH_ENTRIES = 40_000
# Far below rounding error, because the kernels weigh the tails by powers of the outcome.
_NEGLIGIBLE = 1e-20
_LINEAR_RANGE, _FINEST_STEP, _FARTHEST = 4.0, 1 / 64, 200.0
_CROWDED = 3.25


class Law(Protocol):
    """The distribution of the outcome in each of some rows."""

    def __len__(self) -> int: ...

    def density(self, rows: Array, outcomes: Array) -> Array:
        """Return the (nodes, rows) density, with zero where it is undefined."""

    def evaluate(self, function: RowFunction, rows: Array) -> Any:
        """Return a function of the rows' parameters, effects and columns."""


def _chunks(rows: Array, nodes: int) -> Iterator[Array]:
    width = max(16, _BATCH_ENTRIES // nodes)
    return (rows[run] for run in runs(len(rows), width))


class Support(ABC):
    """A rule for taking expectations over one row's outcome."""

    # Whether some values have a probability of their own.
    discrete = True

    @abstractmethod
    def batches(self, law: Law) -> Iterator[Batch]:
        """Yield nodes that, added over batches, cover each row's distribution."""

    def finest(self) -> Support:
        """Return the rule whose cells are small enough to draw from."""
        return self


@dataclass(frozen=True)
class Finite(Support):
    """A sorted, finite set of values."""

    values: Array

    def batches(self, law: Law) -> Iterator[Batch]:
        for rows in _chunks(np.arange(len(law)), len(self.values)):
            yield rows, self.values[:, None], 1.0


@dataclass(frozen=True)
class Counts(Support):
    """0, 1, 2, ..., summed for each row until its tail is negligible or ``limit`` is reached."""

    limit: int

    def batches(self, law: Law) -> Iterator[Batch]:
        active, total, low = np.arange(len(law)), np.zeros(len(law)), 0
        while len(active) and low < self.limit:
            counts = np.arange(low, low + max(16, low // 2), dtype=float)[:, None]
            unfinished = []
            for rows in _chunks(active, len(counts)):
                mass = law.density(rows, counts)
                total[rows] += mass.sum(axis=0)
                if (present := mass.max(axis=0) > _NEGLIGIBLE).any():
                    yield rows[present], counts, 1.0
                more = (total[rows] < 1 - 1e-8) | (mass[-2:].max(axis=0) > _NEGLIGIBLE)
                unfinished.append(rows[more & (total[rows] < 2)])
            active, low = np.concatenate(unfinished), low + len(counts)


@dataclass(frozen=True)
class Continuous(Support):
    """The real line or, through its log, the positive half, by the trapezoid rule.

    Nodes are even near the location and spread out exponentially, so heavy tails cost little. For a
    smooth density the error squares when the step halves, which tells when to stop refining. With
    ``ends``, only the part between them is covered, and the nodes crowd towards both.
    """

    location: RowFunction
    scale: RowFunction
    positive: bool
    step: float = 0.5
    ends: tuple[float, float] | None = None
    discrete = False

    def _grid(self, location: Any, scale: Any, step: float, reach: Array) -> tuple[Array, Any, Any]:
        """Return the nodes before they are spread out, their widths, and which ends were cut."""
        if self.ends is None:
            return np.arange(-reach[0], reach[1] + step / 2, step)[:, None], step, True
        ends = np.array(self.ends)[:, None]
        with np.errstate(divide="ignore"):
            ends = (np.log(np.maximum(ends, 0.0)) if self.positive else ends) - location
        ends = _LINEAR_RANGE * np.arcsinh(ends / (_LINEAR_RANGE * np.abs(scale)))
        low, high = np.clip(ends, -reach[0], reach[1])
        # The tanh-sinh rule, which a density may even be infinite at the ends of.
        even = np.arange(-_CROWDED, _CROWDED + step / 24, step / 12)[:, None]
        inner, half = np.pi / 2 * np.sinh(even), (high - low) / 2
        widths = half * (step / 12 * np.pi / 2) * np.cosh(even) / np.cosh(inner) ** 2
        cut = np.array([low > ends[0], high < ends[1]]) & (high > low)
        return low + half * (1 + np.tanh(inner)), widths, cut

    def batches(self, law: Law) -> Iterator[Batch]:
        for rows in _chunks(
            np.arange(len(law)), int((24 if self.ends is None else 80) / self.step)
        ):
            location, scale = (law.evaluate(f, rows) for f in (self.location, self.scale))
            step, reach = self.step, np.array([8.0, 8.0])
            while True:
                grid, widths, cut = self._grid(location, scale, step, reach)
                outcomes = location + np.abs(scale) * _LINEAR_RANGE * np.sinh(grid / _LINEAR_RANGE)
                stretch = np.abs(scale) * np.cosh(grid / _LINEAR_RANGE)
                if self.positive:
                    outcomes = np.exp(np.clip(outcomes, -700.0, 700.0))
                    stretch = stretch * outcomes
                if self.ends is not None:
                    # A node that rounds onto an end would read the mass there as a density.
                    outcomes = np.clip(outcomes, *np.nextafter(self.ends, self.ends[::-1]))
                height = law.density(rows, outcomes) * stretch
                mass, weights = height * widths, stretch * widths
                tails = (step * height[[0, -1]] * cut).max(axis=1)
                if (open_ends := (tails > _NEGLIGIBLE) & (reach < _FARTHEST)).any():
                    reach = np.where(open_ends, np.ceil(1.4 * reach), reach)
                    continue
                error = np.abs(mass[::2].sum(axis=0) - mass[1::2].sum(axis=0)).max()
                if not error > 1e-6 or step <= _FINEST_STEP:
                    break
                step /= 2
            if (kept := mass.max(axis=1) > _NEGLIGIBLE).any():
                yield rows, outcomes[kept], weights[kept]

    def finest(self) -> Support:
        return replace(self, step=_FINEST_STEP)


@dataclass(frozen=True)
class Mixed(Support):
    """Points that have a probability, and the stretches between them that have a density."""

    parts: tuple[Support, ...]

    @classmethod
    def of(cls, smooth: Continuous, points: Array, endog: Array) -> Mixed:
        """Cut a line at sorted points; beyond the outermost, it goes on only if outcomes do."""
        ends = [-np.inf] * bool(endog.min() < points[0]) + points.tolist()
        ends += [np.inf] * bool(endog.max() > points[-1])
        pieces = [pair for pair in pairwise(ends) if pair[1] > 0 or not smooth.positive]
        if smooth.positive and pieces and pieces[0][0] <= 0 and pieces[0][1] == np.inf:
            return cls((Finite(points), smooth))
        return cls((Finite(points), *(replace(smooth, ends=pair) for pair in pieces)))

    def batches(self, law: Law) -> Iterator[Batch]:
        for part in self.parts:
            yield from part.batches(law)

    def finest(self) -> Support:
        return Mixed(tuple(part.finest() for part in self.parts))
