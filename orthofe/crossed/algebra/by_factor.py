"""The projections of a Gaussian mean that depends on each factor's effect in its own way."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra.arrow import Arrow, ArrowInverse
from orthofe.crossed.algebra.design import EffectDesign
from orthofe.crossed.algebra.second_order import SecondOrder


class Cells:
    """Moves between the effects of p factors and the p of them that each row sees.

    Row-level vectors are (p, rows) and row-level symmetric matrices (p, p, rows).
    """

    def __init__(self, design: EffectDesign) -> None:
        assert design.leader is not None
        self.design, self.leader = design, design.leader
        self.local = list(design.head_slots)
        self.local.insert(self.leader, design.factors[self.leader])
        self._pairs = []
        for i, j in combinations(range(len(self.local)), 2):
            i, j = (j, i) if j == self.leader else (i, j)
            self._pairs.append((i, j, self.local[i] * design.n_others + self.local[j]))

    def gather(self, effects: Array) -> Array:
        """Return each row's effects."""
        return np.array([effects[slot] for slot in self.design.slots])

    def collect(self, values: Array) -> Array:
        """Sum row-level vectors into one entry for each effect."""
        design = self.design
        return np.concatenate(list(map(np.bincount, design.factors, values, design.sizes)))

    def shares(self) -> Array:
        """Return the matrix that takes the effects to each factor's average over the rows."""
        equal = np.full(self.design.n_rows, 1 / self.design.n_rows)
        return np.array([self.collect(np.outer(unit, equal)) for unit in np.eye(len(self.local))])

    def gram(self, matrices: Array) -> Arrow:
        """Sum row-level matrices."""
        design = self.design
        wing, head = np.zeros((design.n_leading, design.n_others)), np.zeros((design.n_others,) * 2)
        for i, j, cells in self._pairs:
            block = wing if i == self.leader else head
            block += np.bincount(cells, matrices[i, j], block.size).reshape(block.shape)
        diagonal = self.collect(np.einsum("iin->in", matrices))
        return Arrow(diagonal[design.shaft], wing, head + head.T + np.diag(diagonal[design.head]))

    def entries(self, matrix: Arrow) -> Array:
        """Return the entries of a matrix at each row's effects."""
        size = len(self.local)
        entries = np.empty((size, size, self.design.n_rows))
        diagonal = self.design.join(matrix.shaft, matrix.head.diagonal())
        entries[np.arange(size), np.arange(size)] = self.gather(diagonal)
        for i, j, cells in self._pairs:
            block = matrix.wing if i == self.leader else matrix.head
            entries[i, j] = entries[j, i] = block.ravel()[cells]
        return entries

    def multiply(self, matrix: Arrow, vector: Array) -> Array:
        """Multiply an arrow into a vector of effects."""
        shaft, head = vector[self.design.shaft], vector[self.design.head]
        top = matrix.shaft * shaft + matrix.wing @ head
        return self.design.join(top, shaft @ matrix.wing + matrix.head @ head)

    def solve(self, inverse: ArrowInverse, right: Array) -> Array:
        """Multiply an inverse into a vector of effects."""
        return self.design.join(*inverse.solve(right[self.design.shaft], right[self.design.head]))


@dataclass(frozen=True)
class Errors:
    """Estimates of the effects' error, ``shift``, and of its square.

    The square is step step' + inv(H) middle inv(H), where ``inverse`` is inv(H).
    """

    inverse: ArrowInverse
    shift: Array
    step: Array
    middle: Arrow

    def apply(self, cells: Cells, vector: Array) -> Array:
        """Multiply the square into a vector of effects."""
        inner = cells.multiply(self.middle, cells.solve(self.inverse, vector))
        return self.step * (self.step @ vector) + cells.solve(self.inverse, inner)

    def square(self, cells: Cells) -> Array:
        """Return the square's entries at each row's effects."""
        step = cells.gather(self.step)
        return step * step[:, None] + cells.entries(self.inverse.sandwich(self.middle))


class MeanProjection:
    """Gaussian rows at reference effects, with the mean's gradient and half its Hessian in them.

    ``precision`` is each row's weight over its variance. ``constraints`` normalise effects that
    the model leaves undetermined; no moment of the common parameters depends on them.
    """

    def __init__(
        self,
        cells: Cells,
        residual: Array,
        precision: Array,
        gradient: Array,
        bend: Array,
        constraints: Array | None = None,
    ) -> None:
        self.cells, self.residual, self.precision = cells, residual, precision
        self.gradient, self.bend = gradient, bend
        self.gram = cells.gram(gradient * (precision * gradient)[:, None])
        self.inverse = ArrowInverse(self.gram, constraints)

    @property
    def undetermined(self) -> int:
        """The number of directions that neither the rows nor the constraints determine."""
        return int(np.count_nonzero(self.gram.head.diagonal())) - self.inverse.factor.rank

    def effects_of(self, scores: Array) -> Array:
        """Return inv(H) J' times a vector over rows."""
        return self.cells.solve(self.inverse, self.cells.collect(self.gradient * scores))

    def image(self, effects: Array) -> Array:
        """Return J times a vector of effects."""
        return (self.gradient * self.cells.gather(effects)).sum(axis=0)

    def spread(self, scores: Array) -> Array:
        """Return J inv(H) J' times a vector over rows."""
        return self.image(self.effects_of(scores))

    def within(self, values: Array) -> Array:
        """Project the effects' gradients out of each column of a matrix."""
        fitted = [self.spread(self.precision * column) for column in values.T]
        return values - np.reshape(fitted, values.shape[::-1]).T

    def quadratic(self, matrices: Array) -> Array:
        """Return J M J' row by row."""
        return np.einsum("in,ijn,jn->n", self.gradient, matrices, self.gradient)

    @cached_property
    def _covariance(self) -> Array:
        return self.cells.entries(self.inverse.entries())

    @cached_property
    def leverage(self) -> Array:
        """Each row's leverage on the effects."""
        return self.precision * self.quadratic(self._covariance)

    @cached_property
    def step(self) -> Array:
        """The Gauss-Newton step of the effects, which is the order-1 estimate of their error."""
        return self.effects_of(self.precision * self.residual)

    def _read(self, matrices: Array) -> Array:
        return np.einsum("ijn,ijn->n", self.bend, matrices)

    def _smooth(self, loading: Array) -> Array:
        middle = self.cells.gram(self.bend * loading)
        return self._read(self.cells.entries(self.inverse.sandwich(middle)))

    @cached_property
    def second_order(self) -> tuple[Errors, Array]:
        """The order-2 errors, and the residuals from the debiased mean."""
        precision, step = self.precision, self.cells.gather(self.step)
        system = SecondOrder(self.spread, self._smooth, precision, precision, np.sqrt(precision))
        base = self._read(step * step[:, None] - self._covariance)
        powers = system.solve(self.image(self.step), base, precision * self.residual, 1e-12)
        shift = self.step - self.effects_of(precision * powers.square)
        middle = self.cells.gram(self.bend * powers.loading).plus(self.gram, -1.0)
        residual = self.residual - powers.error - powers.square
        return Errors(self.inverse, shift, self.step, middle), residual

    def net_residual(self, order: int) -> Array:
        """Return the outcome less the mean debiased to ``order``."""
        if order == 2:
            return self.second_order[1]
        return self.residual - self.image(self.step) if order else self.residual
