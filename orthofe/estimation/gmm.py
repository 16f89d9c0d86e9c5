"""More moments than parameters: the first-order condition of GMM, for the shared solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from orthofe.arrays import Array, independent, whitener
from orthofe.errors import NoOrthogonalMomentError, listed
from orthofe.estimation.covariance import sandwich
from orthofe.estimation.equation import Equation, Linearization, UnidentifiedError
from orthofe.estimation.fitting import Solution
from orthofe.estimation.problem import Fold
from orthofe.estimation.solver import solve

# A moment with less than this share of its plain variance left has been projected away.
_VANISHED = 1e-12
_REDUNDANT = 1e-10


@dataclass(frozen=True)
class GMMSolution(Solution):
    """A solution with Hansen's J statistic and its degrees of freedom."""

    statistic: float = np.nan
    df: int = 0


class _FirstOrder(Equation):
    """The equation D'Wg = 0 for the folds' summed moments g, with W = root root'.

    D is renewed with each exact Jacobian, so the solver's steps are those of Gauss and Newton.
    """

    def __init__(self, folds: Sequence[Fold]) -> None:
        self.folds, self.root, self._combination = folds, np.empty(0), np.empty(0)
        self._latest: tuple[Array, Linearization] | None = None

    def stacked(self, theta: Array) -> Linearization:
        """Return the moments before they are weighed."""
        if self._latest is None or not np.array_equal(theta, self._latest[0]):
            parts = [fold.equation.linearize(theta) for fold in self.folds]
            scores = np.sum([part.scores for part in parts], axis=0)
            jacobian = np.sum([part.jacobian for part in parts], axis=0)
            total = Linearization(scores.sum(axis=0), scores, jacobian, scores.T @ scores)
            self._latest = theta.copy(), total
        return self._latest[1]

    def moment(self, theta: Array) -> Array:
        return self._combination @ np.sum(
            [fold.equation.moment(theta) for fold in self.folds], axis=0
        )

    def linearize(self, theta: Array) -> Linearization:
        stacked = self.stacked(theta)
        self._combination = -(stacked.jacobian.T @ self.root) @ self.root.T
        scores = stacked.scores @ self._combination.T
        jacobian = self._combination @ stacked.jacobian
        return Linearization(scores.sum(axis=0), scores, jacobian, scores.T @ scores)


def _inverse_root(variance: Array, kept: Array) -> Array:
    """Return R with RR' the inverse of a variance, on the kept moments that are not redundant."""
    frame = whitener((variance * np.outer(kept, kept))[..., None], _REDUNDANT)
    return frame[:, independent(frame)[:, 0], 0]


def solve_gmm(
    folds: Sequence[Fold],
    plain: Callable[[Array], Any],
    weight: Array | None,
    clusters: Sequence[Array],
    maxiter: int,
    tol: float,
    report: Callable[[int, float], Any] | None,
) -> GMMSolution:
    """Minimise the moments' quadratic form in ``weight`` or, if it is None, in two steps.

    The first step weighs each moment by its inverse variance at the start, and the second uses the
    inverse covariance at the first's estimate, within ``clusters`` of units if there are any.
    ``plain`` gives the moments' sums of squares before they were made orthogonal.
    """
    equation, theta = _FirstOrder(folds), np.mean([fold.equation.start for fold in folds], axis=0)
    metric = np.mean([fold.equation.metric for fold in folds], axis=0)
    used = np.any([fold.usage.rows for fold in folds], axis=0)
    used = np.bincount(folds[0].problem.observations, used) > 0

    def variance(theta: Array) -> Array:
        return sandwich(equation.stacked(theta).scores, used, clusters, correction=False).matrix

    first = equation.stacked(theta)
    alive = np.diag(first.information) > _VANISHED * plain(theta)
    frame = whitener((first.information * np.outer(alive, alive))[..., None], _REDUNDANT)
    kept = independent(frame)[:, 0]
    warnings = _check_moments(kept, len(theta))
    equation.root = np.diag(kept / np.sqrt(np.where(kept, np.diag(first.information), 1.0)))
    slopes = equation.root @ first.jacobian
    if not (identified := independent(whitener((slopes.T @ slopes)[..., None]))[:, 0]).all():
        raise UnidentifiedError(np.flatnonzero(~identified).tolist(), "these moments")

    df = int(kept.sum()) - len(theta)
    if weight is not None and df:
        equation.root = np.linalg.cholesky(weight) * alive[:, None]
    root = solve(equation, theta, metric, maxiter, tol, report)
    if weight is None and df and root.converged:
        equation.root = _inverse_root(variance(root.theta), kept)
        if len(equation.root.T) < kept.sum():
            raise NoOrthogonalMomentError(
                "The moments' covariance is singular, as it is with fewer clusters than moments, "
                "so it gives no weight matrix. Use fewer moments, or pass weight_matrix."
            )
        second = solve(equation, root.theta, metric, maxiter, tol, report)
        root = replace(second, iterations=root.iterations + second.iterations)

    last, statistic = equation.stacked(root.theta), np.nan
    if df and np.isfinite(last.jacobian).all():
        scale = equation.root if weight is None else _inverse_root(variance(root.theta), kept)
        excess = last.moment @ scale
        if weight is not None:
            # Under any weight, the part of the moments that no change in theta can undo is χ².
            excess = excess @ linalg.null_space(last.jacobian.T @ scale, rcond=0.0)
        statistic = float(excess @ excess)
    warnings += [text for fold in folds for text in fold.equation.diagnose(root.theta, last)]
    return GMMSolution(**vars(root), folds=folds, warnings=warnings, statistic=statistic, df=df)


def _check_moments(kept: Array, n_params: int) -> list[str]:
    """Raise if too few moments survive the projection, or warn of those that do not."""
    if kept.all():
        return []
    lost = (
        f"Once made orthogonal, moment {listed(np.flatnonzero(~kept) + 1)} (counting from 1) is "
        "zero or a combination of earlier ones"
    )
    if kept.sum() < n_params:
        raise NoOrthogonalMomentError(
            f"{lost}, which leaves {kept.sum()} for {n_params} parameters. Add moments that vary "
            "within units, or lower the order."
        )
    return [f"{lost}, so it adds nothing."]
