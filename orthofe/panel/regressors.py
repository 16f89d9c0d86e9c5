"""An index model's regressors, with each set of disjoint 0/1 columns held by its codes.

A product with a set of dummies then costs one pass over the rows, however many columns it has.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from orthofe.arrays import Array, apply_stacked, as_slice, column_totals, invert_stacked
from orthofe.panel.holding import Reader

# Fewer dummies than this are as quick to multiply as they are.
SMALLEST_SET = 4
_GLANCE = 200
_FEW, _LONG = 8, 5_000


def spread_over_rows(loadings: Array | None, effects: Array) -> Array:
    """Return z'effects, with a row axis before the last, for any (p, ..., units) array.

    ``loadings`` is (p, rows, units), or None for one intercept.
    """
    if loadings is None:
        return effects[0][..., None, :]
    return np.einsum("ptn,p...n->...tn", loadings, effects)


def gather(loadings: Array | None, values: Array) -> Array:
    """Return Z'values, as (p, ..., units), for any (..., rows, units) array."""
    if loadings is None:
        return (np.ones(values.shape[-2]) @ values)[None]
    return np.einsum("ptn,...tn->p...n", loadings, values)


def times_loadings(loadings: Array | None, values: Array) -> Array:
    """Multiply (rows, units) values by each of the p loadings."""
    return values[None] if loadings is None else loadings * values


def effects_fit(loadings: Array | None, scores: Array, weights: Array) -> Array:
    """Return Z (Z'WZ)^-1 Z'scores, for (..., rows, units) scores; units may span axes."""
    if loadings is not None and loadings.ndim > 3:
        merged = (a.reshape(*a.shape[: a.ndim - 2], -1) for a in (loadings, scores, weights))
        return effects_fit(*merged).reshape(scores.shape)
    inverse = invert_stacked(gather(loadings, times_loadings(loadings, weights)))
    return spread_over_rows(loadings, apply_stacked(inverse, gather(loadings, scores)))


def disjoint_sets(columns: Sequence[Array]) -> list[dict[int, Array]]:
    """Group 0/1 columns into sets without a common row; each maps a column to its rows."""
    glanced = [j for j, x in enumerate(columns) if (x[:_GLANCE] ** 2 == x[:_GLANCE]).all()]
    sets: list[tuple[Array, dict[int, Array]]] = []
    for j in glanced if len(glanced) >= SMALLEST_SET else ():
        rows = np.flatnonzero((column := columns[j]) != 0)
        if not (len(rows) and (column[rows] == 1).all()):
            continue
        free = (s for s in sets if not (s[0][rows[:_GLANCE]].any() or s[0][rows].any()))
        if (found := next(free, None)) is None:
            sets.append(found := (np.zeros(len(column), dtype=bool), {}))
        found[0][rows], found[1][j] = True, rows
    return [members for _, members in sets if len(members) >= SMALLEST_SET]


@dataclass(frozen=True)
class Dummies:
    """``size`` columns of 0 and 1. Each of ``codes`` gives every row's column, or size for none."""

    codes: Sequence[Array] = ()
    size: int = 0

    def times(self, coefficients: Array, rows: Any) -> Any:
        """Multiply the given rows into coefficients."""
        padded = np.append(coefficients, 0.0)
        return sum(padded[codes[rows]] for codes in self.codes)


class Columns:
    """The regressors of all rows: the given columns, then any ``dummies`` that have only codes.

    ``dense_at`` and ``coded_at`` are the positions in theta of the columns held in either way.
    """

    def __init__(self, columns: Sequence[Array], dummies: Dummies | None = None) -> None:
        dummies = dummies or Dummies()
        sets, self.size = disjoint_sets(columns), len(columns) + dummies.size
        coded = [j for members in sets for j in members]
        self.dense_at = np.delete(np.arange(len(columns)), np.array(coded, dtype=int))
        self.coded_at = np.r_[coded, len(columns) : self.size].astype(int)
        self.places = as_slice(self.dense_at), as_slice(self.coded_at)
        self._given = columns
        count, kind = len(self.coded_at), np.min_scalar_type(len(self.coded_at))
        self.codes, numbers = [], iter(range(count))
        for members in sets:
            self.codes.append(np.full(len(columns[0]), count, kind))
            for rows in members.values():
                self.codes[-1][rows] = next(numbers)
        for codes in dummies.codes:
            self.codes.append(codes.astype(kind) + kind.type(len(coded)) if coded else codes)

    @cached_property
    def dense(self) -> list[Array]:
        """The columns that have no codes."""
        return [self._given[j] for j in self.dense_at.tolist()]

    def unit_totals(self, units: Array, n_units: int) -> Array:
        """Sum every column within units, as (k, units)."""
        totals, count = np.zeros((self.size, n_units)), len(self.coded_at)
        totals[self.places[0]] = column_totals(units, self.dense, n_units)
        for codes in self.codes:
            cells = codes.astype(np.intp) * n_units + units
            counts = np.bincount(cells, minlength=(count + 1) * n_units).reshape(-1, n_units)
            totals[self.places[1]] += counts[:-1]
        return totals

    @cached_property
    def magnitudes(self) -> Array:
        """A bound on the size of each column's entries."""
        sizes = np.ones(self.size)
        sizes[self.dense_at] = [max(column.max(), -column.min()) for column in self.dense]
        return sizes

    def take(
        self, read: Reader, levels: Array, loadings: Array | None, constant: Array
    ) -> Regressors:
        """Return a block's regressors less their (k, units) levels.

        ``constant`` is the combination of the loadings that equals one.
        """
        dense = np.empty((len(self.dense), *read.rows.shape))
        for column, level, out in zip(self.dense, levels[self.places[0]], dense):
            np.subtract(read(column), level, out=out)
        codes = [_shared_if_alike(read(one), len(self.coded_at)) for one in self.codes]
        # In a balanced panel all units have the same shares, and one copy serves them.
        shares = levels[self.places[1]]
        shift = -constant[:, None, None] * (shares[:, :1] if _is_shared(shares) else shares)
        whole = np.broadcast_to(shift, (len(constant), *shares.shape))
        return Regressors(self, dense, codes, whole, loadings)


def _is_shared(values: Array) -> bool:
    return bool((values == values[:, :1]).all())


def _over_units(values: Array, shift: Array) -> Array:
    """Return (..., units) values times a (columns, units) shift's transpose."""
    if shift.strides[-1]:
        return values @ shift.T
    return np.multiply.outer(values.sum(axis=-1), shift[:, 0])


def _shared_if_alike(codes: Array, none: int) -> Array:
    """Keep one unit's codes if all share them and none repeats, as in a balanced panel."""
    codes = np.ascontiguousarray(codes)
    first = codes[:, 0][codes[:, 0] != none]
    alike = _is_shared(codes) and len(set(first.tolist())) == len(first)
    return codes[:, 0].astype(np.intp) if alike else codes


@dataclass(frozen=True)
class Regressors:
    """A block's matrix X, as an operator on (..., rows, units) arrays.

    The coded columns are their dummies plus the loadings times ``shift``, which is (p, columns,
    units). Each of ``codes`` is (rows, units), or (rows,) where the units share distinct codes.
    """

    layout: Columns
    dense: Array
    codes: Sequence[Array]
    shift: Array
    loadings: Array | None
    _last: list[Any] = field(default_factory=list, init=False, repr=False)

    def select(self, which: Any) -> Regressors:
        """Return the regressors of some of the units."""
        codes = [one if one.ndim == 1 else one[:, which] for one in self.codes]
        loadings = None if self.loadings is None else self.loadings[..., which]
        return Regressors(
            self.layout, self.dense[..., which], codes, self.shift[..., which], loadings
        )

    def array(self) -> Array:
        """Return X as a (k, rows, units) array."""
        if not self.codes:
            return self.dense
        whole, coded_at = np.empty((self.layout.size, *self.dense.shape[1:])), self.layout.coded_at
        whole[self.layout.dense_at] = self.dense
        whole[coded_at] = spread_over_rows(self.loadings, self.shift)
        for codes in self.codes:
            rows, units = np.nonzero(self._by_row(codes) < len(coded_at))
            whole[coded_at[self._by_row(codes)[rows, units]], rows, units] += 1
        return whole

    def times(self, theta: Array) -> Array:
        """Return X theta, read-only. The last is kept, since each theta is visited often."""
        for known, index in self._last:
            if np.array_equal(known, theta):
                return index
        dense, coded = (theta[places] for places in self.layout.places)
        index = (dense @ flatten(self.dense)).reshape(self.dense.shape[1:])
        for codes in self.codes:
            index += np.append(coded, 0.0).take(codes).reshape(len(codes), -1)
        if self.codes:
            shift = self.shift if self.shift.strides[-1] else self.shift[..., :1]
            index += spread_over_rows(self.loadings, coded @ shift)
        index.flags.writeable, self._last[:] = False, [(theta.copy(), index)]
        return index

    def by_unit(self, values: Array) -> Array:
        """Return each unit's X'values, as (..., k, units)."""
        dense = np.einsum("ktn,...tn->...kn", self.dense, values)
        if not self.codes:
            return dense
        pairs = zip(self.shift, gather(self.loadings, values))
        coded = reduce(np.add, (shift * sums[..., None, :] for shift, sums in pairs))
        return self._joined(dense, self._add_dummies(coded, values))

    def total(self, values: Array) -> Array:
        """Return X'values, summed over the units, for one (rows, units) array."""
        total = np.empty(self.layout.size)
        total[self.layout.dense_at] = flatten(self.dense) @ values.ravel()
        if self.codes:
            sums = gather(self.loadings, values[None])
            total[self.layout.coded_at] = self._coded_totals(values[None], sums)[0]
        return total

    def plus(self, change: Array) -> Regressors:
        """Return X + Z change, for a (p, k, units) array."""
        if not self.codes:
            return replace(self, dense=self.dense + spread_over_rows(self.loadings, change))
        dense = self.dense + spread_over_rows(self.loadings, change[:, self.layout.places[0]])
        return replace(self, dense=dense, shift=self.shift + change[:, self.layout.places[1]])

    def net(self, weights: Array) -> Regressors:
        """Return X less its weighted least-squares fit on the loadings."""
        weighted = times_loadings(self.loadings, weights)
        inverse = invert_stacked(gather(self.loadings, weighted))
        return self.plus(apply_stacked(-inverse, self.by_unit(weighted)))

    def gram(self, weights: Array | None = None) -> Array:
        """Return X' diag(weights) X, summed over the units."""
        return self.cross(self, weights)

    def sums_and_gram(self, weights: Array) -> tuple[Array, Array]:
        """Return each unit's Z' diag(weights) X, and `gram`, from one pass."""
        weighted = _Weighted(self, weights)
        return self._joined(weighted.dense, weighted.coded), self._cross(self, weighted)

    def cross(self, other: Regressors, weights: Array | None) -> Array:
        """Return X' diag(weights) other, summed over units; the two differ by `plus` alone."""
        return self._cross(other, _Weighted(self, weights))

    def _joined(self, dense: Array, coded: Array) -> Array:
        """Put (..., columns, units) arrays for the two kinds of column in theta's order."""
        if not self.codes:
            return dense
        whole = np.empty((*dense.shape[:-2], self.layout.size, dense.shape[-1]))
        whole[..., self.layout.places[0], :], whole[..., self.layout.places[1], :] = dense, coded
        return whole

    def _cross(self, other: Regressors, own: _Weighted) -> Array:
        # The other side goes first, so that one weighted copy is held at a time.
        back: Any = None
        if self.codes and other is not self:
            back, half = self._against(_Weighted(other, own.weights))
        dense = _products(flatten(own.rows), flatten(other.dense), symmetric=other is self)
        if not self.codes:
            return dense
        mixed, own_half = other._against(own)
        if other is self:
            back, half = mixed, own_half
        coded = self._dummy_gram(own.by_row) + own_half + half.T
        product = np.empty((self.layout.size,) * 2)
        first, second = self.layout.dense_at, self.layout.coded_at
        product[first[:, None], first], product[first[:, None], second] = dense, mixed
        product[second[:, None], first], product[second[:, None], second] = back.T, coded
        return product

    def _against(self, other: _Weighted) -> tuple[Array, Any]:
        """Multiply into the coded columns another's dense ones, and half its coded ones' terms."""
        halves = map(_over_units, (other.dummies + other.coded) / 2, self.shift)
        return self._coded_totals(other.rows, other.dense), sum(halves)

    def _by_row(self, codes: Array) -> Array:
        return np.broadcast_to(codes.reshape(len(codes), -1), self.dense.shape[1:])

    def _coded_totals(self, values: Array, sums: Array) -> Array:
        """Multiply (m, rows, units) values, with these Z'values, into the coded columns."""
        return self._dummy_totals(values) + sum(map(_over_units, sums, self.shift))

    def _dummy_totals(self, values: Array) -> Array:
        size = len(self.layout.coded_at) + 1
        totals = np.zeros((len(values), size))
        for codes in self.codes:
            if codes.ndim == 1:
                totals[:, codes] += values @ np.ones(values.shape[-1])
                continue
            flat = codes.ravel().astype(np.intp)
            for total, one in zip(totals, values):
                total += np.bincount(flat, one.ravel(), size)
        return totals[:, :-1]

    def _add_dummies(self, sums: Array, values: Array) -> Array:
        """Add each unit's dummies times (..., rows, units) values to (..., columns, units) sums."""
        size, width = sums.shape[-2:]
        for codes in self.codes:
            if codes.ndim == 1:
                rows = np.flatnonzero(codes < size)
                sums[..., as_slice(codes[rows]), :] += values[..., as_slice(rows), :]
                continue
            cells = (codes.astype(np.intp) * width + np.arange(width)).ravel()
            for at in np.ndindex(sums.shape[:-2]):
                counted = np.bincount(cells, values[at].ravel(), (size + 1) * width)
                sums[at] += counted[:-width].reshape(size, width)
        return sums

    def _dummy_gram(self, weights: Array) -> Array:
        size = len(self.layout.coded_at) + 1
        gram = np.zeros((size, size))
        for j, first in enumerate(self.codes):
            for second in self.codes[:j]:
                cells = self._by_row(first).astype(np.intp) * size + self._by_row(second)
                gram += np.bincount(cells.ravel(), weights.ravel(), size**2).reshape(size, size)
        gram = gram[:-1, :-1]
        return gram + gram.T + np.diag(self._dummy_totals(weights[None])[0])


@dataclass(frozen=True)
class _Weighted:
    """The dense columns times ``weights``, and (p, columns, units) sums of Z'W times columns."""

    regressors: Regressors
    weights: Array | None

    @cached_property
    def by_row(self) -> Array:
        return np.ones(self.regressors.dense.shape[1:]) if self.weights is None else self.weights

    @cached_property
    def rows(self) -> Array:
        dense = self.regressors.dense
        return dense if self.weights is None else dense * self.weights

    @cached_property
    def dense(self) -> Array:
        return gather(self.regressors.loadings, self.rows)

    @cached_property
    def _loaded(self) -> Array:
        return times_loadings(self.regressors.loadings, self.by_row)

    @cached_property
    def dummies(self) -> Array:
        return self.regressors._add_dummies(np.zeros(self.regressors.shift.shape), self._loaded)

    @cached_property
    def coded(self) -> Array:
        own = self.regressors
        return self.dummies + apply_stacked(gather(own.loadings, self._loaded), own.shift)


def _products(left: Array, right: Array, symmetric: bool) -> Array:
    """Return left times right's transpose. BLAS is slow at that for a few long rows."""
    if not (symmetric and len(left) <= _FEW and left.shape[1] >= _LONG):
        return left @ right.T
    product = np.empty((len(left), len(left)))
    for j, row in enumerate(left):
        product[j, : j + 1] = product[: j + 1, j] = right[: j + 1] @ row
    return product


def flatten(values: Array) -> Array:
    """Merge the row and unit axes."""
    return values.reshape(len(values), values.shape[1] * values.shape[2])
