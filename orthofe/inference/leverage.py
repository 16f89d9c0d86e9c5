"""Each cluster's share of the information about a coefficient, and how many clusters that is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import (
    Array,
    column_totals,
    extremes_of,
    invert_stacked,
    one_for_each,
    runs,
    total_by,
)
from orthofe.estimation.fitting import Estimate
from orthofe.families import Family
from orthofe.formula.cohorts import Cohorts
from orthofe.identify.net import NetColumns
from orthofe.identify.screen import net_columns, net_of_effects
from orthofe.inference.clusters import effect_dummies
from orthofe.specs.base import Specification, of_index
from orthofe.specs.index.base import IndexBased
from orthofe.specs.index.event_points import event_points

FEW_EFFECTIVE = 8
# A rough count this many times the threshold spares the exact one.
_MARGIN = 2
_CELLS_AT_ONCE = 1_000_000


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

    def thin(self) -> dict[str, float]:
        """Return the effective number of clusters of the reported estimates that rest on few."""
        names, contrasts = _reported(self.spec, len(self.estimate.theta))
        if len(chosen := np.flatnonzero(self._suspects(contrasts))):
            effects = effect_dummies(self.spec.sample, self.codes)
            chosen = chosen[[names[j] not in effects for j in chosen]]
        if len(chosen):
            chosen = chosen[self._still_suspect(contrasts[chosen])]
        if not len(chosen):
            return {}
        counts = effective_number(self._shares_at_any_order(contrasts[chosen]))
        return {names[j]: n for j, n in zip(chosen, counts) if n < FEW_EFFECTIVE}

    def _suspects(self, contrasts: Array) -> Array:
        """Flag the contrasts whose scores are concentrated, or far too small."""
        influence = (contrasts @ self.estimate.influence().T).T
        squares = total_by(self._of_observations, influence, self._count) ** 2
        spread = effective_number(_as_shares(squares)) >= FEW_EFFECTIVE
        return ~(spread & (squares.sum(axis=0) > self._variances(contrasts) / 2))

    def _variances(self, contrasts: Array) -> Array:
        return np.einsum("mk,mk->m", contrasts @ self._covariance, contrasts)

    def _still_suspect(self, contrasts: Array) -> Array:
        return np.ones(len(contrasts), dtype=bool)

    def _shares_at_any_order(self, contrasts: Array) -> Array:
        """Return shares that read no estimate, where the model has an index."""
        if not isinstance(spec := self.spec, IndexBased):
            return self.shares(contrasts)
        size, count = spec.exog.shape[1], len(spec.index_labels)
        own = contrasts[:, : size * count].reshape(len(contrasts), count, size).sum(axis=1)
        units = max(spec.sample.id_sets, key=lambda ids: len(ids.labels), default=None)
        groups = self.codes if units is None or units.codes.ndim > 1 else units.codes
        information = spec.sample.row_weights * self._rough_information(groups)
        if spec.index.separated is not None:
            information = information * (spec.index.separated == 0)
        return self._shares_of(_whiten(spec, information), own)

    def _rough_information(self, groups: Array) -> Array:
        """Count each row as one, unless an infinite effect would fit all those of its group."""
        boundary = self.spec.index.boundary  # type: ignore[attr-defined]
        return (np.abs(np.bincount(groups, boundary)) < np.bincount(groups))[groups]

    def _shares_of(self, within: NetColumns, contrasts: Array) -> Array:
        directions = invert_stacked(within.gram()[..., None])[..., 0] @ contrasts.T
        return _as_shares(self._squares(within.__matmul__, directions, within.weights))

    def _squares(self, net: Callable[[Array], Array], directions: Array, weights: Any) -> Array:
        """Sum, by cluster, the weighted squares of the net regressors along some directions."""
        totals = np.empty((self._count, directions.shape[1]))
        for run in runs(directions.shape[1], _CELLS_AT_ONCE // len(self.codes) + 1):
            squares = net(directions[:, run])
            squares *= squares if weights is None else squares * weights[:, None]
            totals[:, run] = total_by(self.codes, squares, self._count)
        return totals


def _reported(spec: Specification, size: int) -> tuple[list[str], Array]:
    """Return the coefficients as contrasts, with the effect on the treated for sunab's cells."""
    contrasts = {name: {name: 1.0} for name in spec.names[: len(spec.names) - spec.n_variances]}
    staggered = any(isinstance(one, Cohorts) for one in getattr(spec.sample.design, "dummies", ()))
    for points in event_points(spec) if staggered else ():
        if points.term.event is None:
            continue
        totals = points.sums[[time >= 0 for _, time in points.keys]].sum(axis=0)
        for label in spec.index_labels:
            for name in (names := [of_index(name, label) for name in points.names]):
                del contrasts[name]
            if totals[0]:
                contrasts[of_index("ATT", label)] = dict(zip(names, totals[1:] / totals[0]))
    matrix, place = np.zeros((len(contrasts), size)), {n: j for j, n in enumerate(spec.names)}
    for row, own in zip(matrix, contrasts.values()):
        row[[place[name] for name in own]] = list(own.values())
    return list(contrasts), matrix


def _whiten(spec: Specification, information: Array) -> NetColumns:
    """Return the regressors net of the effects, weighted by their rows' information."""
    # A floor keeps the effects of rows without information determined.
    information = np.maximum(information, 1e-8 * information.mean())
    return net_columns(spec.sample, spec.exog, information)


def few_clusters_warning(rows: str, count: float) -> str:
    """Say that an average's rows lie in few clusters."""
    return (
        f"{rows} lie in few clusters, effectively as few as {count:.1f}, so their standard errors "
        "are unreliable and usually too small. Use larger groups, or cov_type='jackknife'."
    )


@dataclass(frozen=True)
class IndexLeverage(Leverage):
    """The shares of an index model, from its regressors net of the effects."""

    family: Family

    def _information(self, means: Array) -> Array:
        """Return the information about the index in one trial of rows with the given means."""
        if self.family.linear:
            return np.ones(len(means))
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
        outcomes = sample.endog if weights is None else weights * sample.endog
        sizes = np.broadcast_to(1.0, len(sample)) if weights is None else weights
        masses, totals = column_totals(self.codes, [sizes, outcomes], count)
        means = totals / np.where(masses > 0, masses, 1)
        scale = self.estimate.theta[-1] if self.spec.n_variances else 1.0
        return masses, self._information(means) / scale

    def _suspects(self, contrasts: Array) -> Array:
        """Flag the contrasts of which a cluster could hold much, given the regressors' ranges.

        The effective number is at least the inverse of the largest share. Net of a unit's effects
        a column's mean square is at most that of half its range; crossed effects get the whole.
        """
        exog, (masses, information) = self.spec.exog, self._masses
        covariance = self._covariance[: exog.shape[1]] @ contrasts.T
        sample = self.spec.sample
        least, greatest = sample.extremes if exog is sample.exog else extremes_of(exog)
        reach = (greatest - least) @ np.abs(covariance) / (1 + sample.is_panel)
        largest = (masses * information).max() * reach**2 / self._variances(contrasts)
        return ~(largest < 1 / FEW_EFFECTIVE)

    def _still_suspect(self, contrasts: Array) -> Array:
        """Count roughly, with each cluster's rows equally informative, one contrast at a time."""
        sample, exog = self.spec.sample, self.spec.exog
        directions = self._covariance[: exog.shape[1]] @ contrasts.T
        if not np.isfinite(directions).all():
            return np.ones(len(contrasts), dtype=bool)

        def net(part: Array) -> Array:
            return net_of_effects(sample, np.asfortranarray(exog @ part))

        amounts = self._squares(net, directions, self._sizes) * self._masses[1][:, None]
        return ~(effective_number(_as_shares(amounts)) >= _MARGIN * FEW_EFFECTIVE)

    def _rough_information(self, groups: Array) -> Array:
        """Take each row's information at the mean outcome of its group."""
        sample, trials = self.spec.sample, self.family.trials * np.ones(len(groups))
        means = np.bincount(groups, trials * sample.endog) / np.bincount(groups, trials)
        return trials * self._information(means)[groups]

    @cached_property
    def _whitened(self) -> tuple[NetColumns, Array]:
        """`_whiten` at the fit, and the rows' weights, which are zero outside the equation."""
        sample, (fold, theta) = self.spec.sample, self.estimate.folds[0]
        weights = sample.row_weights * self.family.trials * self.estimate.usage.rows
        information = weights * np.nan_to_num(self._information(fold.step.fitted(theta)))
        return _whiten(self.spec, information), weights

    def shares(self, contrasts: Array) -> Array:
        within, weights = self._whitened
        shares = self._shares_of(within, own := contrasts[:, : self.spec.exog.shape[1]])
        # What no regressor enters, such as a variance, rests on all the rows alike.
        shares[:, ~own.any(axis=1)] = _as_shares(
            total_by(self.codes, weights[:, None], self._count)
        )
        return shares


def leverage_of(spec: Specification, estimate: Estimate, codes: Array) -> Leverage:
    """Return the shares by the cheapest route that the model allows."""
    family = getattr(spec, "family", None)
    if family is None:
        return Leverage(spec, estimate, codes)
    return IndexLeverage(spec, estimate, codes, family)
