"""Each cluster's share of the information about a coefficient, and how many clusters that is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthofe.arrays import Array, invert_stacked, one_for_each, total_by
from orthofe.estimation.fitting import Estimate
from orthofe.families import Family
from orthofe.identify.screen import net_of_effects
from orthofe.inference.clusters import effect_dummies
from orthofe.specs.base import Specification

FEW_EFFECTIVE = 8
# A rough count this many times the threshold spares the exact one.
_MARGIN = 2


def effective_number(shares: Array) -> Array:
    """Return the number of equal clusters that each column of shares amounts to."""
    return 1 / np.einsum("gj,gj->j", shares, shares)


def _as_shares(amounts: Array) -> Array:
    """Scale each column to add up to one; one with nothing in it is NaN."""
    totals = amounts.sum(axis=0)
    return amounts / np.where(totals > 0, totals, np.nan)


@dataclass(frozen=True)
class Leverage:
    """How the information of a fit is spread over the clusters that ``codes`` gives its rows.

    This one serves any model, by differentiating each observation's moment.
    """

    spec: Specification
    estimate: Estimate
    codes: Array

    @cached_property
    def _count(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def _covariance(self) -> Array:
        return self.estimate.model_covariance()

    @cached_property
    def _of_observations(self) -> Array:
        return one_for_each(self.estimate.observations, self.codes)

    def shares(self, contrasts: Array) -> Array:
        """Return each cluster's share, for each row of ``contrasts`` in theta, as a column."""
        if by_row := getattr(self.spec, "information_by_row", None):
            return _as_shares(total_by(self.codes, by_row(self.estimate, contrasts), self._count))
        solution = self.estimate.solutions[0]

        def scores(theta: Array) -> Array:
            parts = [
                fold.finish(theta, fold.equation.linearize(theta)).scores for fold in solution.folds
            ]
            return total_by(self._of_observations, np.sum(parts, axis=0), self._count)

        base, amounts = scores(solution.theta), np.zeros((self._count, len(contrasts)))
        # There may be more moments than parameters, so the slope is inverted by least squares.
        slope = np.sum(
            [fold.equation.linearize(solution.theta).jacobian for fold in solution.folds], axis=0
        )
        errors = np.sqrt(np.diag(self._covariance))
        if not (np.isfinite(slope).all() and np.isfinite(errors).all()):
            return amounts * np.nan
        sizes = np.linalg.norm(slope * errors, axis=1)
        sizes = np.where(sizes > 0, sizes, 1.0)
        inverse = errors[:, None] * np.linalg.pinv(slope * errors / sizes[:, None]) / sizes
        for j, contrast in enumerate(contrasts):
            direction = self._covariance @ contrast
            if (variance := contrast @ direction) > 0:
                moved = scores(solution.theta + 0.01 * direction / np.sqrt(variance))
                amounts[:, j] = (moved - base) @ (contrast @ inverse)
        return _as_shares(np.maximum(amounts, 0))

    def _suspects(self, columns: Array) -> Array:
        """Keep the coefficients whose scores are concentrated, or far too small."""
        influence = self.estimate.influence()[:, columns]
        squares = total_by(self._of_observations, influence, self._count) ** 2
        spread = effective_number(_as_shares(squares)) >= FEW_EFFECTIVE
        return columns[~(spread & (squares.sum(axis=0) > np.diag(self._covariance)[columns] / 2))]

    def thin_coefficients(self) -> dict[str, float]:
        """Return the effective number of clusters of the coefficients that rest on few."""
        spec = self.spec
        columns = self._suspects(np.arange(len(spec.names) - spec.n_variances))
        if len(columns):
            effects = effect_dummies(spec.sample, self.codes)
            columns = columns[[spec.names[j] not in effects for j in columns]]
        if not len(columns := self._still_suspect(columns)):
            return {}
        counts = effective_number(self.shares(np.eye(len(self.estimate.theta))[columns]))
        return {spec.names[j]: n for j, n in zip(columns, counts) if n < FEW_EFFECTIVE}

    def _still_suspect(self, columns: Array) -> Array:
        return columns


@dataclass(frozen=True)
class IndexLeverage(Leverage):
    """The shares of an index model, from its regressors net of the effects."""

    family: Family

    def _information(self, means: Array) -> Array:
        """Return the information about the index in one trial of rows with the given means."""
        index = np.linspace(-60, 60, 2401)
        information = self.family.single.rows(np.zeros(len(index)), index, 1).information
        return np.interp(means, self.family.mean(index), information)

    @cached_property
    def _sizes(self) -> Array | None:
        """The rows' relative weights times their trials, unless there are neither."""
        weights, trials = self.spec.sample.weights, self.spec.sample.trials
        return trials if weights is None else weights / weights.mean() * self.family.trials

    @cached_property
    def _masses(self) -> tuple[Array, Array]:
        """Each cluster's total weight, and a row's information at the cluster's mean outcome."""
        sample, count, weights = self.spec.sample, self._count, self._sizes
        masses = np.bincount(self.codes, weights, count)
        outcomes = sample.endog if weights is None else weights * sample.endog
        means = total_by(self.codes, outcomes, count) / np.where(masses > 0, masses, 1)
        scale = self.estimate.theta[-1] if self.spec.n_variances else 1.0
        return masses, self._information(means) / scale

    def _suspects(self, columns: Array) -> Array:
        """Keep the coefficients of which a cluster could hold much, given the regressors' ranges.

        The effective number is at least the inverse of the largest share. Net of a unit's effects
        a column's mean square is at most that of half its range; crossed effects get the whole.
        """
        exog, (masses, information) = self.spec.exog, self._masses
        covariance = self._covariance[: exog.shape[1], columns]
        reach = np.ptp(exog, axis=0) @ np.abs(covariance) / (1 + self.spec.sample.is_panel)
        largest = (masses * information).max() * reach**2 / np.diag(covariance[columns])
        return columns[~(largest < 1 / FEW_EFFECTIVE)]

    def _still_suspect(self, columns: Array) -> Array:
        """Count roughly, with each cluster's rows equally informative; this needs no first step."""
        sample, exog = self.spec.sample, self.spec.exog
        directions = self._covariance[: exog.shape[1], columns]
        if not len(columns) or not np.isfinite(directions).all():
            return columns

        def totals(part: Array) -> Array:
            squares = net_of_effects(sample, (part.T @ exog.T).T)
            squares *= squares if self._sizes is None else squares * self._sizes[:, None]
            return total_by(self.codes, squares, self._count)

        # A panel is fastest column by column; crossed effects share one solver.
        parts = np.hsplit(directions, len(columns) if sample.is_panel else 1)
        amounts = np.hstack([totals(part) for part in parts]) * self._masses[1][:, None]
        return columns[~(effective_number(_as_shares(amounts)) >= _MARGIN * FEW_EFFECTIVE)]

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """The rows' regressors net of the effects, times the root of their information.

        Also the rows' weights, which are zero outside the equation.
        """
        sample, (fold, theta) = self.spec.sample, self.estimate.folds[0]
        weights = sample.row_weights * self.family.trials * self.estimate.usage.rows
        information = weights * np.nan_to_num(self._information(fold.step.fitted(theta)))
        # A floor keeps the effects of rows without information determined.
        information = np.maximum(information, 1e-8 * information.mean())
        within = net_of_effects(sample, self.spec.exog, information)
        return within * np.sqrt(information)[:, None], weights

    def shares(self, contrasts: Array) -> Array:
        within, weights = self._whitened
        size = within.shape[1]
        inverse = invert_stacked((within.T @ within)[..., None])[..., 0]
        squares = (within @ (inverse @ contrasts[:, :size].T)) ** 2
        # What no regressor enters, such as a variance, rests on all the rows alike.
        squares[:, ~contrasts[:, :size].any(axis=1)] = weights[:, None]
        return _as_shares(total_by(self.codes, squares, self._count))


def leverage_of(spec: Specification, estimate: Estimate, codes: Array) -> Leverage:
    """Return the shares by the cheapest route that the model allows."""
    family = getattr(spec, "family", None)
    if family is None:
        return Leverage(spec, estimate, codes)
    return IndexLeverage(spec, estimate, codes, family)
