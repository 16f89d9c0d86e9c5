"""Dividing rows between the first step and the moment."""

from dataclasses import dataclass

import numpy as np

from orthofe.arrays import Array

Parts = tuple[Array, Array]


@dataclass(frozen=True)
class Splitting:
    """How to split: ``rule`` is None, a number of first rows, "half" or "random"."""

    rule: int | str | None = None
    cross_fit: bool = True
    n_splits: int = 1
    seed: int = 0

    def parts(self, groups: Array, time: Array | None, repeat: int) -> list[Parts | None]:
        """Return the masks of the first step's and the moment's rows in each fold of a split."""
        if self.rule is None:
            return [None]
        position = np.arange(len(groups)) if time is None else time
        ordered = np.lexsort((position, groups))
        if self.rule == "random":
            # Drawn along the sorted rows, so that a seed gives one split however rows arrive.
            draws = np.random.default_rng([self.seed, repeat]).random(len(groups))
            ordered = ordered[np.lexsort((draws, groups[ordered]))]
        lengths = np.bincount(groups)
        rank = np.empty(len(groups), dtype=int)
        rank[ordered] = np.arange(len(groups)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        first = rank < (self.rule if isinstance(self.rule, int) else (lengths // 2)[groups])
        return [(first, ~first), (~first, first)] if self.cross_fit else [(first, ~first)]

    def describe(self) -> str:
        """Say how rows were split, for a summary."""
        if self.rule is None:
            return "none"
        rule = f"first {self.rule}" if isinstance(self.rule, int) else self.rule
        repeats = f" x {self.n_splits}" if self.n_splits > 1 else ""
        return f"{rule}{repeats}{', cross-fit' if self.cross_fit else ''}"
