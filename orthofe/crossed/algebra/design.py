"""The design matrix of crossed factors, node effects and controls."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, sparse

from orthofe.arrays import Array, n_levels, occurring, runs
from orthofe.crossed.algebra.arrow import (
    Arrow,
    ArrowInverse,
    dense,
    reciprocal,
    row_dots,
    scale_rows,
)
from orthofe.crossed.algebra.assembly import Pattern, accumulate, indicator_matrix
from orthofe.crossed.algebra.sets import Layout, label_nodes

_CHUNK = 4_000_000


def _shared(find: Callable[[Any], Any]) -> Any:
    """Make a cached property that a design's copies share."""

    def read(design: Any) -> Any:
        if find.__name__ not in design._shared:
            design._shared[find.__name__] = find(design)
        return design._shared[find.__name__]

    return property(read, doc=find.__doc__)


class EffectDesign:
    """The matrix Z that the effects multiply.

    Its sets of columns are each factor's levels, then the nodes, then the controls. The factor
    with the most levels leads: its block of Z'WZ is diagonal, and is eliminated exactly.

    Parameters
    ----------
    factors : sequence of (rows,) ndarray of int
        Codes from zero.
    dyads : pair of (rows,) ndarray of int, optional
        The two ends of each row, as codes into one set of nodes.
    controls : (rows, p) ndarray or sparse matrix, optional
    sizes : sequence of int, optional
        The number of columns in each set, where that is more than the codes show.
    leader : int, optional
        Another factor to lead.
    """

    def __init__(
        self,
        factors: Sequence[Array] = (),
        dyads: tuple[Array, Array] | None = None,
        controls: Any = None,
        sizes: Sequence[int] | None = None,
        leader: int | None = None,
    ) -> None:
        self.factors = [np.asarray(codes, dtype=np.intp) for codes in factors]
        self.dyads = None if dyads is None else tuple(np.asarray(e, dtype=np.intp) for e in dyads)
        if sparse.issparse(controls):
            controls = sparse.csr_array(controls, dtype=float)
        elif controls is not None:
            controls = np.asarray(controls, dtype=float)
        self.controls = controls
        # The code arrays of each set that has levels: one for a factor, two for the nodes.
        self.coded = [(codes,) for codes in self.factors] + ([self.dyads] if self.dyads else [])
        if sizes is None:
            sizes = [1 + max(int(codes.max(initial=-1)) for codes in ends) for ends in self.coded]
            sizes += [] if controls is None else [controls.shape[1]]
        self.sizes = list(sizes)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)]).astype(int)
        self.n_rows = len(self.coded[0][0]) if self.coded else controls.shape[0]
        self.n_columns = int(self.starts[-1])
        self.n_coded = int(self.starts[len(self.coded)])
        if leader is None and self.factors:
            leader = int(np.argmax(self.sizes[: len(self.factors)]))
        self.leader = leader
        self.shaft = slice(0, 0) if self.leader is None else self.columns(self.leader)
        self.head = np.delete(np.arange(self.n_columns), self.shaft)
        # The levels of the leading factor, and all the other columns.
        self.n_leading, self.n_others = self.n_columns - len(self.head), len(self.head)
        self._last_subset: tuple[Array, EffectDesign] | None = None
        self._shared: dict[str, Any] = {}

    def columns(self, position: int) -> slice:
        """Return the columns of one set."""
        return slice(self.starts[position], self.starts[position + 1])

    def split(self, coefficients: Array) -> list[Array]:
        """Cut coefficients into one array for each set."""
        return np.split(coefficients, self.starts[1:-1])

    def subset(self, rows: Array) -> EffectDesign:
        """Keep the masked rows, and every column. Callers with one mask share one design."""
        if (masked := rows.dtype == bool) and rows.all():
            return self
        if masked and (last := self._last_subset) and np.array_equal(last[0], rows):
            return last[1]
        dyads = None if self.dyads is None else (self.dyads[0][rows], self.dyads[1][rows])
        controls = None if self.controls is None else self.controls[rows]
        kept = EffectDesign(
            [codes[rows] for codes in self.factors], dyads, controls, self.sizes, self.leader
        )
        if masked:
            self._last_subset = rows.copy(), kept
        return kept

    def with_controls(self, controls: Any) -> EffectDesign:
        """Return the design with other controls, or none."""
        sizes = self.sizes[: len(self.coded)] + ([] if controls is None else [controls.shape[1]])
        dyads = None if self.dyads is None else (self.dyads[0], self.dyads[1])
        return EffectDesign(self.factors, dyads, controls, sizes, self.leader)

    @cached_property
    def slots(self) -> list[Array]:
        """The column of each row's indicator, for every factor and each end of a dyad."""
        return _slots_of(self.coded, self.sizes)

    @cached_property
    def indicators(self) -> Any:
        """The sparse columns of the factors and nodes."""
        return indicator_matrix(self.slots, self.n_rows, self.n_coded)

    @cached_property
    def matrix(self) -> Any:
        """Z as a sparse matrix."""
        if self.controls is None:
            return self.indicators
        return sparse.hstack([self.indicators, sparse.csr_array(self.controls)], format="csr")

    def expand(self, coefficients: Array) -> Array:
        """Return Z times a vector or a matrix."""
        values = _by_column(self.indicators, coefficients[: self.n_coded])
        if self.controls is not None:
            values += self.controls @ coefficients[self.n_coded :]
        return values

    def subtract(self, values: Array, coefficients: Array) -> Array:
        """Take Z times the coefficients from a vector or a matrix, in place, and return it."""
        if values.ndim == 1 or self.controls is not None:
            values -= self.expand(coefficients)
            return values
        for column, own in zip(values.T, coefficients.T):
            column -= self.indicators @ own
        return values

    def collect(self, values: Array, weights: Array | None = None) -> Array:
        """Return Z', or Z'W, times a vector or a matrix."""
        if self.controls is None:
            return _by_column(self._transposed, values, weights)
        values = values if weights is None else scale_rows(weights, values)
        return np.concatenate([_by_column(self._transposed, values), self.controls.T @ values])

    def diagonal(self, weights: Array) -> Array:
        """Return the diagonal of Z'WZ."""
        totals = self._transposed @ weights
        if self.controls is None:
            return totals
        return np.concatenate([totals, (self.controls * self.controls).T @ weights])

    def join(self, shaft: Array, head: Array) -> Array:
        """Put the leading factor's coefficients back among the others."""
        return np.concatenate([head[: self.shaft.start], shaft, head[self.shaft.start :]])

    @cached_property
    def _transposed(self) -> Any:
        return self.indicators.T

    @cached_property
    def head_slots(self) -> list[Array]:
        """The slots outside the leading factor, numbered within the head."""
        others = [position for position in range(len(self.coded)) if position != self.leader]
        return _slots_of([self.coded[j] for j in others], [self.sizes[j] for j in others])

    @_shared
    def labels(self) -> Array:
        """A label for the connected set of each factor's level and node."""
        width, slots = self.n_coded - self.n_leading, self.head_slots
        if self.leader is None or not slots:
            return label_nodes([tuple(slots)] if slots else [], self.n_coded)
        # A level of the leading factor goes with one column that it meets, so the graph is small.
        units, partners = self.factors[self.leader], width + np.arange(self.n_leading)
        partners[units] = slots[0]
        hubs = partners.astype(np.min_scalar_type(width + self.n_leading))[units]
        head = label_nodes([(hubs, slot) for slot in slots], width)
        return self.join(np.r_[head, width + np.arange(self.n_leading)][partners], head)

    @_shared
    def n_sets(self) -> int:
        """The number of connected sets that have rows; controls connect nothing."""
        if not self.coded:
            return 1
        return n_levels(self.labels[np.flatnonzero(occurring(self.coded[0][0]))])

    @_shared
    def layout(self) -> Layout:
        """How `gram` is stored: set by set, unless controls tie the sets together."""
        if self.controls is not None or not self.n_others or self.n_sets < 2:
            return Layout.whole(self.n_leading, self.n_others)
        sets = np.unique(self.labels, return_inverse=True)[1]
        return Layout(sets[self.shaft], sets[self.head])

    def _cells_in(self, layout: Layout) -> tuple[list[Array], list[Array]]:
        """Return where each row falls in the flattened wing, and off the diagonal of the head."""
        slots, units = self.head_slots, [] if self.leader is None else [self.factors[self.leader]]
        wing = [layout.wing_cells(codes, slot) for codes in units for slot in slots]
        return wing, [layout.head_cells(*pair) for pair in combinations(slots, 2)]

    @cached_property
    def _cells(self) -> tuple[list[Array], list[Array]]:
        return self._cells_in(self.layout)

    def _level_totals(self, weights: Array) -> Array:
        """Sum within each level and node, without building `indicators` for that alone."""
        if "indicators" in vars(self) or not self.coded:
            return self._transposed @ weights
        return np.concatenate(
            [accumulate(ends, weights, size) for ends, size in zip(self.coded, self.sizes)]
        )

    def gram(self, weights: Array) -> Arrow:
        """Return Z'WZ as an arrow in `layout`; the weights may have either sign."""
        layout, (wing_cells, head_cells) = self.layout, self._cells
        totals, coded = self._level_totals(weights), self.n_coded - self.n_leading
        half = accumulate(head_cells, weights, layout.head_size)
        half[layout.head_cells(*np.diag_indices(coded))] += totals[self.head[:coded]] / 2
        wing, head = layout.matrices(accumulate(wing_cells, weights, layout.wing_size), half)
        if self.controls is not None:
            weighted = scale_rows(weights, self.controls)
            mixed = dense(self._transposed @ weighted)
            wing[:, coded:] = mixed[self.shaft]
            head[:coded, coded:] = mixed[self.head[:coded]]
            head[coded:, coded:] = dense(self.controls.T @ weighted) / 2
        return Arrow(totals[self.shaft], wing, head + head.T)

    @_shared
    def spanning(self) -> Array:
        """Columns of the head that, with the leading factor, span Z; it may need `gram`."""
        if len(self.coded) == len(self.factors) == 2 and self.controls is None:
            # Two factors lose just the last level of each connected set.
            levels = np.flatnonzero(occurring(self.head_slots[0]))[::-1]
            last = np.unique(self.labels[self.head[levels]], return_index=True)[1]
            return np.delete(levels, last)[::-1]
        return np.sort(ArrowInverse(self.gram(np.ones(self.n_rows))).factor.kept)

    def quadratic(self, matrix: Arrow) -> Array:
        """Return z'Mz for each row z, given the entries of M on the arrow's pattern."""
        coded = self.n_coded - self.n_leading
        wing_cells, head_cells = self._cells
        values = np.zeros(self.n_rows)
        for cells in wing_cells:
            values += matrix.wing.ravel()[cells]
        for cells in head_cells:
            values += matrix.head.ravel()[cells]
        values *= 2
        values += self.indicators @ self.join(matrix.shaft, matrix.head.diagonal()[:coded])
        if self.controls is not None:
            mixed = 2 * self.join(matrix.wing[:, coded:], matrix.head[:coded, coded:])
            own = np.ascontiguousarray(matrix.head[coded:, coded:])
            for rows in runs(self.n_rows, max(1, _CHUNK // max(len(own), 1))):
                partner = self.controls[rows] @ own
                if self.coded:
                    partner += self.indicators[rows] @ mixed
                values[rows] += row_dots(dense(self.controls[rows]), partner)
        return values

    @cached_property
    def _patterns(self) -> tuple[Pattern, Pattern]:
        wing, head = self._cells_in(Layout.whole(self.n_leading, self.n_others))
        return Pattern(wing, self.n_leading, self.n_others), Pattern(
            head, self.n_others, self.n_others
        )

    def sparse_gram(self, weights: Array) -> Arrow:
        """Return Z'WZ with a sparse wing and head."""
        if self.controls is not None:
            mixed = sparse.csr_array(self.matrix.T @ scale_rows(weights, self._head_columns))
            return Arrow(self.diagonal(weights)[self.shaft], mixed[self.shaft], mixed[self.head])
        totals = self._transposed @ weights
        wing, half = (pattern.fill(weights) for pattern in self._patterns)
        head = half + half.T + sparse.diags_array(totals[self.head], format="csr")
        return Arrow(totals[self.shaft], wing, sparse.csr_array(head))

    @cached_property
    def _head_columns(self) -> Any:
        return self.matrix[:, self.head]

    @property
    def standardized(self) -> tuple[EffectDesign, Any, Array]:
        """A design with the same span and well-scaled controls, then a matrix and a vector.

        The new controls are the old ones times the matrix, less the vector. Dense controls become
        orthogonal, so that a raw polynomial loses no digits; all get a mean square of one.
        """
        # Caching the design itself would make a cycle, which delays freeing its rows.
        return (self, None, np.zeros(0)) if self.controls is None else self._standardized

    @cached_property
    def _standardized(self) -> tuple[EffectDesign, Any, Array]:
        controls = self.controls
        scale = np.sqrt(reciprocal((controls * controls).sum(axis=0) / self.n_rows))
        if sparse.issparse(controls):
            transform = sparse.diags_array(scale, format="csr")
            return self.with_controls(controls @ transform), transform, np.zeros(len(scale))
        centre = controls.mean(axis=0) if self.coded else np.zeros(len(scale))
        scaled = (controls - centre) * (scale / np.sqrt(self.n_rows))
        upper, order = linalg.qr(scaled, mode="r", pivoting=True, check_finite=False)
        kept = int((np.abs(upper.diagonal()) > 1e-11).sum())
        transform = np.zeros((len(scale), kept))
        transform[order[:kept]] = np.linalg.inv(upper[:kept, :kept]) * scale[order[:kept], None]
        return self.with_controls((controls - centre) @ transform), transform, centre @ transform


def _slots_of(coded: Sequence[tuple[Array, ...]], sizes: Sequence[int]) -> list[Array]:
    """Number the levels of several sets in one run."""
    starts = np.cumsum([0, *sizes])
    return [
        codes + start if start else codes for ends, start in zip(coded, starts) for codes in ends
    ]


def _by_column(matrix: Any, values: Array, weights: Array | None = None) -> Array:
    """Multiply column by column: tall arrays are much faster to work on in Fortran order."""
    if values.ndim == 1:
        return matrix @ (values if weights is None else weights * values)
    product = np.empty((matrix.shape[0], values.shape[1]), order="F")
    for output, column in zip(product.T, values.T):
        output[:] = _by_column(matrix, column, weights)
    return product
