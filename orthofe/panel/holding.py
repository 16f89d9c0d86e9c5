"""What a block gathers from the sample's rows: kept for good or, in a huge panel, while in use."""

import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class gathered(Generic[Value]):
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
