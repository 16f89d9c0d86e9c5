"""A linear regression on effects, with the diagonals that its quadratic forms need.

The inverse of the normal equations is a sum of three parts: a diagonal from the leading factor, the
inverse of that factor's Schur complement, and a term of low rank from the regressors. The first and
last are always exact. The second is a sum of outer products gg', over the columns of its root when
that is cheap, and otherwise over random vectors with the same covariance.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthofe.arrays import Array, one_for_each
from orthofe.crossed.algebra import EffectDesign, LeastSquares
from orthofe.crossed.algebra.arrow import Cholesky, dense, reciprocal, row_dots, scale_rows
from orthofe.errors import OrthoError

# Multiplies a symmetric matrix into a matrix with one row for each effect.
type Form = Callable[[Array], Array]

# Limits on the effects outside the leading factor, and on their number times the distinct rows.
CHEAP_COLUMNS, CHEAP_WORK = 1_500, 40_000_000
MOST_EXACT_COLUMNS = 10_000
PROBE_TOLERANCE = 1e-4
_BATCH = 4_000_000
_GROUPS = 10


@dataclass(frozen=True)
class Slack:
    """One minus each row's leverage.

    With random projections, the log of row i's reciprocal is off by about ``sensitivity[i]`` times
    the mean of its cell's ``deviations``, one from each independent group of draws.
    """

    values: Array
    sensitivity: Array | None = None
    deviations: Array | None = None


class EffectRegression:
    """Weighted least squares on a design without empty levels, and on a few regressors.

    Rows with the same effects are solved as one cell.

    Parameters
    ----------
    design : EffectDesign
    exog : (rows, k) ndarray
    weights : (rows,) ndarray
    exact : bool or None
        Whether to factor the Schur complement. None does so when it is cheap.
    """

    def __init__(
        self, design: EffectDesign, exog: Array, weights: Array, exact: bool | None
    ) -> None:
        self.weights = weights
        self.cell_of_row, self.cells = _collapse(design)
        rows = np.arange(design.n_rows)
        self._totals = sparse.csc_array((weights, (self.cell_of_row, rows)))
        self.cell_weights = np.bincount(self.cell_of_row, weights)
        self._diagonal = self.cells.diagonal(self.cell_weights)
        gram = self.cells.sparse_gram(self.cell_weights)
        self._means = scale_rows(reciprocal(gram.shaft), gram.wing)
        self._pivots = design.join(reciprocal(gram.shaft), np.zeros(design.n_others))

        width = design.n_others
        if exact is None:
            exact = width <= CHEAP_COLUMNS and width * self.cells.n_rows <= CHEAP_WORK
        if exact and width > MOST_EXACT_COLUMNS:
            raise OrthoError(
                f"Exact traces need a dense matrix of side {width:,}, and the limit is "
                f"{MOST_EXACT_COLUMNS:,}. Give n_projections a number."
            )
        self.exact = exact or not width
        if self.exact:
            schur = dense(gram.head - gram.wing.T @ self._means)
            self._root = Cholesky(schur, gram.head.diagonal()).root()
        else:
            self._solver = LeastSquares(self.cells, self.cell_weights)

        # Without other columns, a level of the leading factor that has one cell is exact already.
        self._active = np.arange(self.cells.n_rows)
        if design.leader is not None:
            leading = self.cells.factors[design.leader]
            self._active = np.flatnonzero(np.bincount(leading)[leading] > 1)
        self._moving = self.cells.subset(self._active)
        self._set_regressors(exog)

    def _set_regressors(self, exog: Array) -> None:
        """Keep an orthonormal basis of what the effects leave of the regressors."""
        if self.cells.coded:
            exog = exog - np.average(exog, axis=0, weights=self.weights) if exog.size else exog
        absorbed = self.solve(self.cells.collect(self._totals @ exog))
        basis = exog - self.cells.expand(absorbed)[self.cell_of_row]
        self._mixing, reference = np.eye(exog.shape[1]), self.weights @ exog**2
        # A second pass restores the digits that a raw polynomial costs the first.
        for _ in range(2):
            root = Cholesky(basis.T @ scale_rows(self.weights, basis), reference).root()
            basis, self._mixing = basis @ root, self._mixing @ root
            reference = np.ones(root.shape[1])
        self._basis, self._shifts = basis, -absorbed @ self._mixing
        self.n_regressors = basis.shape[1]

    def solve(self, right: Array, tol: float = 1e-12) -> Array:
        """Solve the normal equations of the effects alone, for each column."""
        if not right.shape[1]:
            return right
        if not self.exact:
            size = np.sqrt(np.einsum("i,ij,ij->j", reciprocal(self._diagonal), right, right))
            return self._solver.solve(right, tol, floor=2e-14 * size)
        reduced = right[self.cells.head] - self._means.T @ right[self.cells.shaft]
        return self._lift(self._root @ (self._root.T @ reduced)) + self._pivots[:, None] * right

    def _lift(self, head: Array) -> Array:
        return self.cells.join(-(self._means @ head), head)

    def project(
        self, values: Array, push: Array | None = None, tol: float = 1e-12
    ) -> tuple[Array, Array]:
        """Regress each column of ``values``, and return the effects and the fitted values.

        ``push`` is added to the effects' side of the normal equations.
        """
        right = self.cells.collect(self._totals @ values)
        slopes = self._basis.T @ scale_rows(self.weights, values) if self.n_regressors else None
        effects = self.solve(right if push is None else right + push, tol)
        fitted = self.cells.expand(effects).take(self.cell_of_row, axis=0)
        if slopes is None:
            return effects, fitted
        if push is not None:
            slopes += self._shifts.T @ push
        fitted += self._basis @ slopes
        return effects + self._shifts @ slopes, fitted

    def spread(self, push: Array, tol: float) -> Array:
        """Multiply by the effects' block of the inverse of the normal equations."""
        return self.solve(push, tol) + self._shifts @ (self._shifts.T @ push)

    def _probes(
        self, draws: int, rng: np.random.Generator, keys: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield batches of vectors g, each with the standard normal noise on cells behind it."""
        step = int(np.clip(_BATCH // self.cells.n_rows, 4, 256))
        if self.exact:
            for first in range(0, self._root.shape[1], step):
                yield self._lift(self._root[:, first : first + step]), np.zeros(0)
            return
        # Dealing the noise in the order of the keys makes it independent of how ids are labelled.
        ranks = np.argsort(np.argsort(keys[self._active]))
        root = np.sqrt(self.cell_weights[self._active])[:, None]
        step = min(step, -(-draws // _GROUPS))
        for first in range(0, draws, step):
            noise = rng.standard_normal((len(ranks), min(step, draws - first))).take(ranks, axis=0)
            leading = self._pivots[:, None] * self._moving.collect(root * noise)
            noise -= root * self._moving.expand(leading)
            yield self.solve(self._moving.collect(root * noise), PROBE_TOLERANCE), noise

    def slack(self, draws: int, rng: np.random.Generator, keys: Array) -> Slack:
        """Return one minus the leverages. ``keys`` orders the cells for random draws."""
        active, cell = self._active, self.cell_of_row
        share = self.weights / self.cell_weights[cell]
        room = 1 - self.cell_weights * self.cells.expand(self._pivots)
        by_regressors = self.weights * row_dots(self._basis, self._basis)
        root = np.sqrt(self.cell_weights[active])[:, None]
        sums = np.zeros((2, 1 if self.exact else _GROUPS, len(room)))
        for batch, (probes, noise) in enumerate(self._probes(draws, rng, keys)):
            fitted, group = root * self._moving.expand(probes), batch % sums.shape[1]
            sums[0, group, active] += row_dots(fitted, fitted)
            if not self.exact:
                noise -= fitted
                sums[1, group, active] += row_dots(noise, noise)
        explained, left = sums.sum(axis=1)
        if self.exact:
            return Slack(1 - share + share * (room - explained)[cell] - by_regressors)

        # The two sums are independent chi-squares, and their true values add up to ``room``.
        unexplained = (left * reciprocal(explained + left))[cell]
        values = 1 - share + share * room[cell] * unexplained - by_regressors
        sensitivity = share * room[cell] * unexplained * (1 - unexplained) * reciprocal(values)
        # Where the estimate is within the solver's error of zero, or the regressors take much of
        # it, only an exact solve can tell whether the row is fitted perfectly.
        doubtful = np.flatnonzero((values < 1e-3) | (values < 4 * by_regressors))
        values /= 1 - 2 / draws * sensitivity * (2 * sensitivity + 2 * unexplained - 1)
        for rows in np.array_split(doubtful, 1 + len(doubtful) // 16):
            loadings = dense(self.cells.matrix[cell[rows]]).T
            own = self.weights[rows] * np.einsum("ij,ij->j", loadings, self.solve(loadings))
            values[rows], sensitivity[rows] = 1 - own - by_regressors[rows], 0.0
        deviations = _GROUPS * (sums[0] * reciprocal(explained) - sums[1] * reciprocal(left))
        return Slack(values, sensitivity, deviations)

    def loadings(
        self,
        forms: Sequence[Form],
        diagonals: Array,
        variances: Array,
        draws: int,
        rng: np.random.Generator,
        keys: Array,
    ) -> tuple[Array, Array]:
        """Return how each row's error variance biases each form, and the totals' random error.

        ``diagonals`` holds the forms' own diagonals as columns. The first result is (rows, forms).
        The second is the standard deviation, over projections, of ``variances`` times the first.
        """
        active, pivots = self._active, self._pivots[:, None]
        importance = np.bincount(self.cell_of_row, self.weights**2 * variances)[active]
        random = np.zeros((len(forms), len(active)))
        totals: list[list[Array]] = [[] for _ in forms]
        for probes, _ in self._probes(draws, rng, keys):
            fitted = self._moving.expand(probes)
            for number, form in enumerate(forms):
                push = form(probes)
                terms = self._moving.expand(self.solve(push, PROBE_TOLERANCE) + pivots * push)
                terms *= fitted
                random[number] += terms @ np.ones(terms.shape[1])
                totals[number].append(importance @ terms)
        by_cell = self.cells.expand(pivots**2 * diagonals)
        by_cell[active] += random.T / (1 if self.exact else draws)
        result = by_cell[self.cell_of_row]
        for number, form in enumerate(forms if self.n_regressors else ()):
            push = form(self._shifts)
            partner = 2 * self.cells.expand(self.solve(push, 1e-10))[self.cell_of_row]
            partner += self._basis @ (self._shifts.T @ push)
            result[:, number] += row_dots(partner, self._basis)
        errors = [0.0 if self.exact else np.concatenate(t).std(ddof=1) / draws**0.5 for t in totals]
        return scale_rows(self.weights**2, result), np.array(errors)


def _collapse(design: EffectDesign) -> tuple[Array, EffectDesign]:
    """Return each row's cell, and the design with one row for each cell."""
    if design.controls is not None:
        return np.arange(design.n_rows), design
    codes = np.zeros(design.n_rows, np.int64)
    for slot in design.slots:
        codes = np.unique(codes * design.n_coded + slot, return_inverse=True)[1]
    return codes, design.subset(one_for_each(codes, np.arange(design.n_rows)))
