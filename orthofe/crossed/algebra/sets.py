"""Connected sets: finding them, and storing an arrow with one block for each."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orthofe.arrays import Array, occurring, runs
from orthofe.crossed.algebra.blocks import BlockDiagonal, Groups

_SAMPLED_EDGES = 8


def label_nodes(pairs: Sequence[tuple[Array, ...]], size: int) -> Array:
    """Label the components of the graph with the given edges, by numbers under ``size``."""
    labels, sampled = np.arange(size), _SAMPLED_EDGES * size
    for tails, heads in pairs:
        if len(tails) and tails.min() == tails.max():
            # In a balanced panel all edges meet at one node.
            joined = np.zeros(size, dtype=bool)
            joined[labels[np.flatnonzero(occurring(heads))]] = joined[labels[tails[0]]] = True
            labels = np.where(joined[labels], labels[tails[0]], labels)
            continue
        if len(tails) > 2 * sampled:
            # A few edges for each node join most of them, which spares sorting all the edges.
            some = np.random.default_rng(0).integers(len(tails), size=sampled)
            labels = _merge(labels, tails[some], heads[some])
        labels = _merge(labels, tails, heads)
    return labels


def _merge(labels: Array, tails: Array, heads: Array) -> Array:
    apart = np.empty(len(tails), dtype=bool)
    for run in runs(len(tails)):
        apart[run] = labels[tails[run]] != labels[heads[run]]
    if not apart.any():
        return labels
    ends = labels[tails[apart]].astype(np.int32), labels[heads[apart]].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(len(labels),) * 2)
    return connected_components(graph, directed=False)[1][labels]


class Layout:
    """Where the entries of a dense arrow are kept, given a set's number for each column.

    Entries between sets are zero and are not kept. With one set the parts are plain arrays.

    Attributes
    ----------
    heights, widths : (sets,) ndarray of int
        Each set's columns in the shaft and in the head. Sets are sorted by these.
    """

    def __init__(self, shaft: Array, head: Array) -> None:
        count = 1 + max(shaft.max(initial=0), head.max(initial=0))
        heights, widths = (np.bincount(sets, minlength=count) for sets in (shaft, head))
        order = np.lexsort((heights, widths))
        position = np.argsort(order)
        self._sets = position[shaft], position[head]
        self.heights, self.widths = heights[order], widths[order]
        self.wing_size, self.head_size = int(heights @ widths), int(widths @ widths)

    @classmethod
    def whole(cls, height: int, width: int) -> Layout:
        """Return the layout that keeps every entry."""
        return cls(np.zeros(height, dtype=int), np.zeros(width, dtype=int))

    @cached_property
    def _groups(self) -> list[Groups]:
        sizes = np.array([self.heights, self.widths])
        firsts = np.flatnonzero(np.diff(sizes, prepend=-1).any(axis=0))
        counts = np.diff(firsts, append=len(self.widths)).tolist()
        return [
            Groups(np.argsort(sets, kind="stable"), list(zip(counts, own[firsts].tolist())))
            for sets, own in zip(self._sets, sizes)
        ]

    @cached_property
    def _offsets(self) -> list[Array]:
        """Where each row of the wing starts, and of the head; then each column within its row."""
        starts = []
        for sets, groups in zip(self._sets, self._groups):
            lengths = self.widths[sets[groups.order]]
            starts.append(np.empty(len(sets), dtype=np.intp))
            starts[-1][groups.order] = np.cumsum(lengths) - lengths
        firsts = np.cumsum(self.widths) - self.widths
        return [*starts, np.argsort(self._groups[1].order) - firsts[self._sets[1]]]

    def wing_cells(self, rows: Array, columns: Array) -> Array:
        """Return the positions of entries in the flattened wing."""
        return self._offsets[0][rows] + self._offsets[2][columns]

    def head_cells(self, rows: Array, columns: Array) -> Array:
        """Return the positions of entries in the flattened head."""
        return self._offsets[1][rows] + self._offsets[2][columns]

    def matrices(self, wing: Array, head: Array) -> tuple[Any, Any]:
        """Return the wing and the head, given them flattened."""
        if len(self.widths) == 1:
            height, width = self.heights[0], self.widths[0]
            return wing.reshape(height, width), head.reshape(width, width)
        rows, columns = self._groups
        return BlockDiagonal.of(wing, rows, columns), BlockDiagonal.of(head, columns, columns)
