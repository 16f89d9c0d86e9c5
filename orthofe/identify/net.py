"""Regressors net of the effects, without making a mixed matrix's dummies dense."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from orthofe.arrays import Array, net_within, runs, whitener
from orthofe.crossed.algebra import EffectDesign, LeastSquares, residualize
from orthofe.crossed.algebra.arrow import dense, scale_rows
from orthofe.engine.memory import check_room
from orthofe.engine.mixed import MixedMatrix

# A cross-product keeps half the digits, so this share of a square counts as nothing.
_NOTHING = 1e-10
_CELLS_AT_ONCE = 10_000_000


def check_room_to_net(columns: Any, copies: int = 3) -> None:
    """Raise unless there is room for some copies of the columns that are dense."""
    rows, width = (columns.dense if isinstance(columns, MixedMatrix) else columns).shape
    what = f"Taking the effects out of {width:,} regressors on {rows:,} rows"
    check_room(copies * rows * width, what, "Use fewer regressors.")


class NetColumns:
    """Columns less their weighted fit on a design's effects, which may have ``loadings``."""

    def __init__(
        self,
        design: EffectDesign,
        columns: Any,
        weights: Array | None = None,
        loadings: Array | None = None,
    ) -> None:
        check_room_to_net(columns)
        self.design, self.weights, self.loadings = design, weights, loadings
        self._mixed = isinstance(columns, MixedMatrix) and loadings is None and design.n_columns > 0
        self._columns: Any = columns if self._mixed else self.net(np.asarray(columns))

    def net(self, values: Array) -> Array:
        """Return other (rows, m) values less their fit."""
        design = self.design
        if len(design.factors) == 1 and design.dyads is None and design.controls is None:
            return net_within(design.factors[0], values, self.loadings, self.weights)
        return residualize(design, values, self.weights) if design.n_columns else values

    def __matmul__(self, coefficients: Array) -> Array:
        product = self._columns @ coefficients
        if not self._mixed:
            return product
        return self.net(product.reshape(len(product), -1)).reshape(product.shape)

    def _weighted(self, values: Any) -> Any:
        if self.weights is None:
            return values
        return scale_rows(self.weights, values.tocsr() if sparse.issparse(values) else values)

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """The net dense columns, and the thin ones' products with them and with each other."""
        thin, design = self._columns.thin, self.design.standardized[0]
        weighted, solver = self._weighted(thin), LeastSquares(design, self.weights)
        gram, sums = dense(thin.T @ weighted), (design.matrix.T @ weighted).tocsc()
        floor = _NOTHING * gram.diagonal()
        for run in runs(len(gram), _CELLS_AT_ONCE // design.n_columns + 1):
            gram[:, run] -= sums.T @ solver.solve(dense(sums[:, run]))
        alive, others = gram.diagonal() > floor, self._columns.dense
        others = self.net(others) if others.size else others
        gram = (gram + gram.T) / 2 * np.outer(alive, alive)
        return others, weighted.T @ others * alive[:, None], gram

    def gram(self) -> Array:
        """Return the net columns' weighted cross-product."""
        if not self._mixed:
            return self._weighted(self._columns).T @ self._columns
        others, mixed, gram = self._parts
        whole = np.block([[gram, mixed], [mixed.T, self._weighted(others).T @ others]])
        return whole[np.ix_(self._order, self._order)]

    @property
    def _order(self) -> Array:
        """Each column's place when the thin ones come first."""
        return np.argsort(np.argsort(~self._columns.is_thin, kind="stable"))

    def largest(self) -> Array:
        """Return the size of each net column's largest entry, or a rough bound on it."""
        sizes = np.abs(self._columns).max(axis=0)
        return np.minimum(sizes, np.sqrt(self.gram().diagonal())) if self._mixed else sizes

    def stand_in(self) -> Array:
        """Return the unweighted net columns, or a small matrix with the same cross-product."""
        if not self._mixed:
            return self._columns
        others, mixed, gram = self._parts
        frame = whitener(gram[..., None], _NOTHING)[..., 0]
        upper = frame.T @ np.hstack([gram, mixed])
        if others.size:
            # What the dummies leave of these is worked out by row, which keeps its digits.
            rest = others - self.net(self._columns.thin @ (frame @ upper[:, len(gram) :]))
            lower = np.linalg.qr(rest, mode="r")
            upper = np.vstack([upper, np.pad(lower, ((0, 0), (len(gram), 0)))])
        return upper[:, self._order]
