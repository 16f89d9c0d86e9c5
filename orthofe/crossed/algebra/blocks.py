"""Block-diagonal matrices that take part in the same formulas as dense ones."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofe.arrays import Array


class Groups:
    """The rows, or the columns, of each block.

    ``order`` lists them block by block, and ``shapes`` gives each stack's blocks and their size.
    """

    def __init__(self, order: Array, shapes: Sequence[tuple[int, int]]) -> None:
        self.order, self.shapes = order, shapes
        ends = np.cumsum([0] + [count * size for count, size in shapes]).tolist()
        self._slices = list(map(slice, ends, ends[1:]))

    def cut(self, values: Array) -> list[Array]:
        """Cut a vector, or a matrix by its rows, into one (blocks, size, ...) array a stack."""
        ordered, rest = values[self.order], values.shape[1:]
        return [ordered[at].reshape(shape + rest) for at, shape in zip(self._slices, self.shapes)]

    def join(self, parts: Sequence[Array]) -> Array:
        """Undo `cut`."""
        whole = np.empty((len(self.order), *parts[0].shape[2:]), parts[0].dtype)
        whole[self.order] = np.concatenate(parts, axis=None).reshape(whole.shape)
        return whole


def _elementwise(operation: Callable[[Any, Any], Array]) -> Callable[..., BlockDiagonal]:
    def apply(self: BlockDiagonal, other: Any) -> BlockDiagonal:
        others = other.stacks if isinstance(other, BlockDiagonal) else [other] * len(self.stacks)
        return replace(self, stacks=list(map(operation, self.stacks, others)))

    return apply


@dataclass(frozen=True)
class BlockDiagonal:
    """Blocks of one shape share a stack, so that many small ones cost few calls.

    Arithmetic takes a number, which acts within the blocks, or a matrix with the same blocks.
    """

    stacks: list[Array]
    rows: Groups
    columns: Groups

    __array_ufunc__ = None
    __add__ = __radd__ = _elementwise(operator.add)
    __mul__ = __rmul__ = _elementwise(operator.mul)
    __sub__ = _elementwise(operator.sub)
    __rsub__ = _elementwise(lambda own, other: other - own)

    @classmethod
    def of(cls, entries: Array, rows: Groups, columns: Groups) -> BlockDiagonal:
        """Undo `ravel`."""
        stacks, start = [], 0
        for (count, height), (_, width) in zip(rows.shapes, columns.shapes):
            end = start + count * height * width
            stacks.append(entries[start:end].reshape(count, height, width))
            start = end
        return cls(stacks, rows, columns)

    def ravel(self) -> Array:
        """Return the blocks' entries, block by block and row by row."""
        return np.concatenate(self.stacks, axis=None)

    @property
    def T(self) -> BlockDiagonal:
        """The transpose."""
        return BlockDiagonal([s.swapaxes(1, 2) for s in self.stacks], self.columns, self.rows)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, BlockDiagonal):
            stacks = list(map(np.matmul, self.stacks, other.stacks))
            return BlockDiagonal(stacks, self.rows, other.columns)
        if other.ndim == 1:
            return (self @ other[:, None])[:, 0]
        return self.rows.join(list(map(np.matmul, self.stacks, self.columns.cut(other))))

    def diagonal(self) -> Array:
        """Return the diagonal of a matrix with square blocks."""
        return self.rows.join([stack.diagonal(0, 1, 2) for stack in self.stacks])

    def with_diagonal(self, values: Array) -> BlockDiagonal:
        """Return the diagonal matrix of ``values``, in the same square blocks."""
        parts = self.rows.cut(values[:, None])
        return replace(self, stacks=[part * np.eye(part.shape[1]) for part in parts])

    def scale_rows(self, scale: Array) -> BlockDiagonal:
        """Multiply each row by a number."""
        parts = self.rows.cut(scale[:, None])
        return replace(self, stacks=list(map(operator.mul, self.stacks, parts)))

    def row_dots(self, other: BlockDiagonal) -> Array:
        """Return the inner product of each pair of rows."""
        pairs = zip(self.stacks, other.stacks)
        return self.rows.join([np.einsum("bij,bij->bi", *pair) for pair in pairs])
