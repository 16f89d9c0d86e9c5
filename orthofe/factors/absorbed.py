"""The factors after the formula's bar: which rows they leave, and which levels have a parameter."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from orthofe.arrays import Array, one_for_each
from orthofe.crossed.algebra import EffectDesign, estimable
from orthofe.crossed.algebra.arrow import dense, reciprocal
from orthofe.crossed.algebra.identification import normalize
from orthofe.crossed.mle import infinite_levels
from orthofe.estimation.first_step import Effects
from orthofe.factors.smaller import Factor
from orthofe.panel.regressors import Dummies

# A pivot counts rows, so one that is not rounding error is far above this.
_NO_PIVOT = 1e-4


class Absorbed:
    """The levels beside the leading factor of a design, which is the unit.

    Parameters
    ----------
    names : list of str
        Those of all the design's factors.
    rows : (rows,) ndarray of bool
        The rows that may be used.
    finite : (rows,) ndarray of bool or None
        Those whose effects have a finite MLE; None where a penalty keeps them all finite.
    boundary : (rows,) ndarray
        The sign of the infinite index that would fit each row.

    Attributes
    ----------
    informative, usable : (rows,) ndarray of bool
        The rows that identify the levels' effects, and those whose effects they identify.
    limits : (rows,) ndarray or None
        The sign of the index in the rows that an infinite effect made unusable.
    """

    def __init__(
        self,
        design: EffectDesign,
        names: list[str],
        rows: Array,
        finite: Array | None,
        boundary: Array,
    ) -> None:
        assert design.leader is not None
        self.design, self.leader, self.units = design, design.leader, design.factors[design.leader]
        self.others = [j for j in range(len(design.factors)) if j != self.leader]
        self.names = [names[j] for j in self.others]
        self.informative = self.usable = rows
        self.limits: Array | None = None
        if finite is not None:
            self.informative, small = finite, [design.factors[j] for j in self.others]
            if len(small) > 1 or not np.bincount(small[0], finite).all():
                self.usable = rows & estimable(EffectDesign(small), finite)
            # Rows that effects fit exactly by running off together, though no one of them need.
            informed = np.bincount(self.units, finite)[self.units] > 0
            self.usable = self.usable & (finite | ~informed | (np.trunc(boundary) == 0))
            if (lost := rows & ~self.usable).any():
                self.limits = np.trunc(boundary) * lost

    @cached_property
    def _gram(self) -> Array:
        """The cross-product of all the levels' dummies, net of the units' effects."""
        # A copy of the design keeps what it works out from staying in memory.
        design, weights = copy(self.design), self.informative.astype(float)
        gram = design.gram(weights) if design.n_sets == 1 else design.sparse_gram(weights)
        explained = gram.wing.T @ (sparse.diags_array(reciprocal(gram.shaft)) @ gram.wing)
        return dense(gram.head) - dense(explained)

    @cached_property
    def kept(self) -> Array:
        """The levels, in one run, whose effects can be told from the units' and earlier levels'."""
        if len(self.others) == 1:
            return copy(self.design).subset(self.informative).spanning
        gram = self._gram
        shift = 1e-12 * gram.diagonal().max() + 1e-10
        pivots = np.linalg.cholesky(gram + shift * np.eye(len(gram))).diagonal() ** 2
        return np.flatnonzero(pivots > max(_NO_PIVOT, 20 * shift * len(gram)))

    @cached_property
    def dummies(self) -> Dummies:
        """The columns of the kept levels."""
        design, size = self.design, len(self.kept)
        numbers = np.full(design.n_columns, size, np.min_scalar_type(size))
        numbers[design.head[self.kept]] = np.arange(size)
        return Dummies([numbers[design.columns(j)][design.factors[j]] for j in self.others], size)

    def factors(self, first: int, kept: Array) -> list[Factor]:
        """Return the factors, if the ``kept`` levels have the columns from ``first`` on."""
        found, start = [], 0
        for name, j in zip(self.names, self.others):
            size = self.design.sizes[j]
            own = np.flatnonzero((kept >= start) & (kept < start + size))
            entries = np.ones(len(own)), (kept[own] - start, np.arange(len(own)))
            table = sparse.csr_array(entries, shape=(size, len(own)))
            found.append(Factor(name, self.design.factors[j], table, first + own))
            start += size
        return found

    def rebase(self, effects: Effects) -> tuple[Array, Array]:
        """Express supplied effects as the units', and coefficients of the dummies."""
        design, units = self.design, effects[self.leader].ravel()
        finite = (np.nan_to_num(effects[j].ravel(), posinf=0.0, neginf=0.0) for j in self.others)
        gram, levels = self._gram[self.kept], np.concatenate(list(finite))
        coefficients = np.linalg.solve(gram[:, self.kept], gram @ levels)
        rest = design.expand(
            design.join(np.zeros(len(units)), levels - self.spread_out(coefficients))
        )
        return units + one_for_each(
            self.units[self.usable], rest[self.usable], len(units)
        ), coefficients

    def spread_out(self, coefficients: Array) -> Array:
        """Return every level's effect, given those of the kept ones."""
        levels = np.zeros(self.design.n_others)
        levels[self.kept] = coefficients
        return levels

    def joined(self, units: Array, levels: Array) -> Array:
        """Return the units' intercepts and the levels' effects, normalised, as one vector."""
        design, finite = self.design, np.isfinite(units)
        vector = design.join(np.where(finite, units, 0.0), levels)
        vector = normalize(design, vector, self.usable & finite[self.units])
        vector[design.shaft] = np.where(finite, vector[design.shaft], units)
        if self.usable.all():
            return vector
        known = design.collect(self.usable.astype(float)) > 0
        signs = np.zeros(design.n_rows) if self.limits is None else self.limits
        return np.where(known, vector, infinite_levels(design, known, signs))
