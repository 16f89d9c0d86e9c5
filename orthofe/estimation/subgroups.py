"""Subgroups of rows, over each of which the same targets are summed in one pass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from orthofe.arrays import Array


@dataclass(frozen=True)
class Subgroups:
    """Each row's group among ``size``; without ``codes``, one group holds every row.

    ``rows`` holds row numbers in any shape, to which ``values`` broadcast.
    """

    codes: Array | None = None
    size: int = 1

    def only(self, group: int, values: Any, rows: Any = slice(None)) -> Any:
        """Return the values with zeros outside one group."""
        return values if self.codes is None else values * (self.codes[rows] == group)

    def spread(self, values: Any, rows: Array) -> Any:
        """Return a (groups, rows.size) matrix with each row's value in its group's line."""
        flat = np.broadcast_to(values, rows.shape).ravel()
        if self.codes is None:
            return flat[None]
        entries = flat, self.codes[rows.ravel()], np.arange(len(flat) + 1)
        return sparse.csc_array(entries, shape=(self.size, len(flat)))

    def total(self, values: Any, rows: Array) -> Array:
        """Sum the values within each group."""
        return self.spread(values, rows).sum(axis=1)

    def by_owner(self, values: Array, rows: Any, owners: Array, count: int) -> Array:
        """Sum the values within each of ``count`` owners and each group, as (owners, groups)."""
        cells = owners if self.codes is None else owners * self.size + self.codes[rows]
        sums = np.bincount(cells.ravel(), values.ravel(), count * self.size)
        return sums.reshape(count, self.size)

    def by_unit(self, values: Array, rows: Array) -> Array:
        """Sum a block's (rows, units) values within each unit, as (groups, units)."""
        if self.codes is None:
            return values.sum(axis=0)[None]
        count = rows.shape[1]
        return self.by_owner(np.broadcast_to(values, rows.shape), rows, np.arange(count), count).T


EVERYONE = Subgroups()


@dataclass(frozen=True)
class Debias:
    """Turns a series into each row's weighted debiased plug-in, and sums such rows by group.

    With ``states``, it takes the series that `Target.given` returns for them.
    """

    function: Callable[[Any], Array]
    groups: Subgroups
    rows: Array
    states: Array | None = None

    def __call__(self, series: Any) -> Array:
        return self.function(series)

    def spread(self, values: Any) -> Any:
        """Return the matrix whose product with the flattened rows' columns sums them by group."""
        return self.groups.spread(values, self.rows)
