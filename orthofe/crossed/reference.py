"""The reference effects of an index model as functions of the coefficients, by Newton's method."""

from dataclasses import replace

import numpy as np

from orthofe.arrays import Array, cross_product, solve_scaled
from orthofe.crossed.algebra import LeastSquares
from orthofe.crossed.algebra.arrow import reciprocal, scale_rows
from orthofe.crossed.algebra.least_squares import weighted_norms
from orthofe.crossed.data import IndexData

# A Newton step that moves no index by more than this raises the objective.
SAFE = 0.5
LONGEST = 10.0
# The step after one of this size is of the order of its square.
SETTLED = 1e-6
# A row counts as fitted exactly once its score is under the first share of a typical outcome.
# Its curvature is kept above the second, or the solver would lose sight of it.
EXACT, _LEAST_CURVATURE = 1e-7, 1e-11
_STEPS = 100


class Ascent:
    """Maximises the log-likelihood less (ridge effects^2 + penalty coefficients^2) / 2.

    The index is ``data.offset + data.exog @ coefficients + Z effects``.

    Attributes
    ----------
    exact : (rows,) ndarray of bool
        The rows that were all but perfectly predicted before the last step.
    size : float
        The most that the last full Newton step moved the index of any other row.
    """

    def __init__(self, data: IndexData, effects: Array, ridge: Array | None = None) -> None:
        self.data, self.effects, self.ridge, self.penalty = data, effects, ridge, 0.0
        self.coefficients = np.zeros(data.exog.shape[1])
        self.index = data.offset + data.design.expand(effects)
        self.boundary = data.family.boundary(data.endog)
        self._interior = self.boundary == 0
        self.within = data.exog.copy(order="F")
        self.transfer = np.zeros((len(effects), len(self.coefficients)))
        self.steps = 0
        self.size, self.exact = np.inf, np.zeros(len(data.endog), dtype=bool)

    def advance(self, tol: float) -> None:
        """Take one step, solving for it to the relative accuracy ``tol``."""
        data, design = self.data, self.data.design
        score, curvature = data.family.curvature(data.endog, self.index)
        if not self._interior.all():
            self.exact = (np.abs(score) < EXACT * data.typical) & ~self._interior
            if self.exact.any():
                curvature = np.maximum(curvature, _LEAST_CURVATURE * data.typical * self.exact)
        score, self.curvature = data.weights * score, data.weights * curvature
        ridge = np.zeros(design.n_columns) if self.ridge is None else self.ridge
        squares = LeastSquares(design, self.curvature, self.ridge)
        gradient = design.collect(score) - ridge * self.effects
        noise = np.sqrt(score**2 @ reciprocal(self.curvature + 1e-8 * self.curvature.mean()))
        move = squares.solve(gradient, tol, 1e-14 * noise)
        self.step, self.direction = design.expand(move), np.zeros(len(self.coefficients))
        if len(self.coefficients):
            self.direction = self._coefficient_step(squares, score, ridge, tol)
            self.step += self.within @ self.direction
            move -= self.transfer @ self.direction
        lengths = np.abs(self.step)
        longest = float(lengths.max())
        self.size = (
            float(lengths.max(where=~self.exact, initial=0.0)) if self.exact.any() else longest
        )
        share = 1.0 if data.family.linear or longest < SAFE else self._search(move, ridge, longest)
        self.index = self.index + share * self.step
        self.effects = self.effects + share * move
        self.coefficients = self.coefficients + share * self.direction

    def _coefficient_step(
        self, squares: LeastSquares, score: Array, ridge: Array, tol: float
    ) -> Array:
        """Eliminate the effects, starting from the last step's regressions on them."""
        design, norms = self.data.design, weighted_norms(self.curvature, self.within)
        right = design.collect(self.within, self.curvature) - scale_rows(ridge, self.transfer)
        change = squares.solve(right, tol, 1e-2 * tol * norms)
        self.transfer = self.transfer + change
        design.subtract(self.within, change)
        hessian = cross_product(self.curvature, self.within) + cross_product(ridge, self.transfer)
        hessian += np.diag(self.penalty + 1e-14 * hessian.diagonal() + (hessian.diagonal() == 0))
        gradient = score @ self.within + (ridge * self.effects) @ self.transfer
        return solve_scaled(hessian, gradient - self.penalty * self.coefficients)

    def _search(self, move: Array, ridge: Array, longest: float) -> float:
        """Return a share of the step that does not lower the objective."""
        data = self.data

        def objective(share: float) -> float:
            fit = data.weights * data.family.loglike(data.endog, self.index + share * self.step)
            effects = ridge @ (self.effects + share * move) ** 2
            coefficients = self.penalty * (self.coefficients + share * self.direction) ** 2
            return float(fit.sum() - (effects + coefficients.sum()) / 2)

        # A row that moves towards a perfect fit can go as far as it likes.
        adverse = np.where(self._interior, np.abs(self.step), -self.boundary * self.step).max()
        share, current = LONGEST / max(adverse, LONGEST), objective(0.0)
        while share * longest > SAFE and not objective(share) >= current - 1e-13 * abs(current):
            share /= 2
        return share


class Modes:
    """The effects that maximise the likelihood of the training rows, less any ridge penalty.

    The model's effects are ``centre - transfer @ coefficients`` plus deviations, on which the
    ridge acts. ``exog``, the regressors less Z times ``transfer``, is what the coefficients
    multiply when the deviations are held still, and ``pilot`` the coefficients fitted with them.
    Arrays have an entry for every row, whether or not the first step saw it.
    """

    def __init__(
        self,
        data: IndexData,
        train: Array,
        exog: Array,
        transfer: Array,
        centre: Array,
        pilot: Array,
        deviations: Array | None = None,
        ridge: Array | None = None,
    ) -> None:
        self.exog, self.pilot, self.train = exog, pilot, train
        self._design, self._transfer, self._centre, self._ridge = (
            data.design,
            transfer,
            centre,
            ridge,
        )
        self.base = data.offset + data.design.expand(centre)
        self._data = replace(data, exog=exog[:, :0]).subset(train)
        self._deviations = np.zeros(len(centre)) if deviations is None else deviations
        # Without deviations, the centre is the solution at the pilot.
        self._at = pilot if deviations is None else None
        self._squares: LeastSquares | None = None

    def _solve(self, coefficients: Array) -> Array:
        if self._at is not None and np.array_equal(coefficients, self._at):
            return self._deviations
        offset = (self.base + self.exog @ coefficients)[self.train]
        ascent = Ascent(replace(self._data, offset=offset), self._deviations, self._ridge)
        for _ in range(_STEPS):
            ascent.advance(1e-12 if self._data.family.linear else 1e-6)
            if not np.isfinite(ascent.size):
                break
            if ascent.size < SETTLED or self._data.family.linear:
                self._at, self._deviations = coefficients.copy(), ascent.effects
                self._squares = None
                return ascent.effects
        return np.full(len(self._centre), np.nan)

    def effects(self, coefficients: Array) -> Array:
        """Return the effects as one vector over the design's columns."""
        return self._centre - self._transfer @ coefficients + self._solve(coefficients)

    def index(self, coefficients: Array) -> Array:
        """Return the index, or NaN if the first step fails."""
        return self.base + self.exog @ coefficients + self._design.expand(self._solve(coefficients))

    def _curvature(self, coefficients: Array) -> LeastSquares:
        data, index = self._data, self.index(coefficients)
        if self._squares is None:
            curvature = data.family.curvature(data.endog, np.nan_to_num(index[self.train]))[1]
            self._squares = LeastSquares(data.design, data.weights * curvature, self._ridge)
        return self._squares

    def slope(self, coefficients: Array) -> Array:
        """Return the total derivative of the index in the coefficients."""
        response = self._curvature(coefficients).coefficients(self.exog[self.train], floor=1e-11)
        return self._design.subtract(self.exog.copy(order="F"), response)

    def influence(self, coefficients: Array, gradient: Array) -> Array:
        """Carry derivatives in the index back to derivatives in the training rows' scores."""
        squares = self._curvature(coefficients)
        floor = 1e-12 * np.sqrt((gradient**2).sum(axis=0) / squares.weights.mean())
        solved = squares.solve(self._design.collect(gradient), 1e-9, floor)
        return scale_rows(self.train, self._design.expand(solved))


class Held:
    """Effects that stay put, with the members of `Modes`; ``source`` is any fit behind them."""

    def __init__(self, data: IndexData, summed: Array, source: Modes | None = None) -> None:
        self.exog, self.base, self._source = data.exog, data.offset + summed, source
        self.pilot = np.zeros(data.exog.shape[1]) if source is None else source.pilot

    def index(self, coefficients: Array) -> Array:
        return self.base + self.exog @ coefficients

    def slope(self, coefficients: Array) -> Array:
        return self.exog

    def influence(self, coefficients: Array, gradient: Array) -> Array:
        if self._source is None:
            return np.zeros(gradient.shape)
        return self._source.influence(self.pilot, gradient)
