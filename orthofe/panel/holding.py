"""What a block gathers from the sample's rows: kept for good or, in a huge panel, while in use."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from orthofe.arrays import Array


class gathered[Value]:
    """A block's cached property. In a huge panel, only the last block to build it keeps it.

    Blocks are visited one at a time, so the panel then needs no second copy of the data.
    """

    def __init__(self, build: Callable[[Any], Value]) -> None:
        self.build, self.name, self.__doc__ = build, build.__name__, build.__doc__

    def __get__(self, block: Any, owner: Any = None) -> Value:
        if block is None:
            return self  # type: ignore[return-value]
        if block.panel.huge:
            holders = block.panel.holders
            if (last := holders.get(self.name)) and (holder := last()) is not None:
                vars(holder).pop(self.name, None)
            holders[self.name] = weakref.ref(block)
        value = vars(block)[self.name] = self.build(block)
        return value


class Reader:
    """Reads columns at (rows, units) numbers, which a sorted, balanced panel spaces evenly."""

    def __init__(self, rows: Array) -> None:
        self.rows, first = rows, int(rows[0, 0])
        down, across = (int(line[:2][-1]) - first for line in (rows[:, 0], rows[0]))
        even = (np.diff(rows[:, 0]) == down).all() and (np.diff(rows, axis=1) == across).all()
        self._spacing = (first, down, across) if even else None

    def __call__(self, column: Array) -> Array:
        """Return a column's values, perhaps as a view."""
        if self._spacing is None:
            return column[self.rows.astype(np.intp, copy=False)]
        first, *steps = self._spacing
        strides = [step * column.strides[0] for step in steps]
        return as_strided(column[first:], self.rows.shape, strides, writeable=False)
