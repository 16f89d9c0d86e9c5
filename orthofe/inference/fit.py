"""A specification fitted with given options: the estimate and its covariances."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from orthofe.arrays import Array, is_nested, one_for_each, total_by
from orthofe.columns.ids import Ids
from orthofe.engine.memory import check_room
from orthofe.engine.threads import one_blas_thread
from orthofe.errors import listed
from orthofe.estimation.covariance import Influence, Sandwich, sandwich
from orthofe.estimation.fitting import Average, Estimate
from orthofe.estimation.parallel import run_tasks
from orthofe.estimation.problem import Problem
from orthofe.estimation.splits import Splitting
from orthofe.inference.clusters import default_clusters, give_no_error, row_cautions
from orthofe.inference.jackknife import Jackknife
from orthofe.inference.leverage import FEW_EFFECTIVE, effective_number, leverage_of
from orthofe.inference.options import Options
from orthofe.inference.solving import solve_split
from orthofe.specs.base import Specification

FEW_CLUSTERS = 30
# A variance this far below the model's own is what rounding leaves of scores that cancel.
_VANISHED = 1e-12
# Where they must cancel but for covariates, those leave up to this much.
_NEARLY_VANISHED = 1e-2


class Fit:
    """The numerical side of a result. Nothing is solved until `solve` or `estimate` is used."""

    def __init__(self, spec: Specification, options: Options) -> None:
        self.spec, self.options = spec, options
        self._workers: tuple[int | None, bool] = None, False

    @cached_property
    def _by_row(self) -> bool:
        """Whether a cluster cuts across the largest factor's units, or they give no error."""
        sample, clusters = self.spec.sample, self.options.clusters.values()
        if not sample.factors:
            return bool(clusters)
        units = sample.unit
        if not clusters:
            return give_no_error(sample, units)
        return not all(codes is units.codes or is_nested(units.codes, codes) for codes in clusters)

    @cached_property
    def problem(self) -> Problem:
        """The model as arrays, with rows as observations if a cluster cuts across units."""
        return self.spec.problem(self._by_row, self.options)

    @cached_property
    def estimate(self) -> Estimate:
        """The solutions of every split."""
        return self.solve()

    @one_blas_thread
    def solve(
        self, n_jobs: int | None = None, progress: bool = False, disp: bool = False
    ) -> Estimate:
        """Solve each split's equation, and keep the result as `estimate`."""
        if isinstance(self.options.first_step, str) or isinstance(self.spec.order, str):
            self.spec.check_estimable()
        if not self.problem.additive:
            self.options = self.options.without_default_clusters()
        if self.options.clusters:
            self.problem.check_clusters()
        observations, size = self.problem.observations, len(self.spec.names)
        if self._by_row:
            what = f"The scores of {size:,} coefficients in {len(observations):,} rows"
            check_room(4 * size * len(observations), what, "Use clusters that hold whole units.")
        task = partial(solve_split, self.spec, self.problem, self.options, disp)
        solutions = run_tasks(task, self.options.splitting.n_splits, n_jobs, progress)
        self.estimate = self.spec.estimate(solutions, observations, self.options)
        self._workers = n_jobs, progress
        return self.estimate

    def at_global(self) -> Fit:
        """Return this model solved at order "global", with the same covariance and no split."""
        return self if self.spec.order == "global" else self._global

    @cached_property
    def _global(self) -> Fit:
        unsplit = Splitting(None, False, 1, 0)
        options = replace(self.options, start=None, first_step="shrink", splitting=unsplit)
        fit = Fit(self.spec.at_order("global"), options)
        fit.solve(*self._workers)
        return fit

    def without_default_clusters(self) -> Fit:
        """Return the same solution with the plain sandwich, unless the user asked for another."""
        other = Fit(self.spec, self.options.without_default_clusters())
        if other.options is self.options:
            return self
        if other.problem.n_observations == self.problem.n_observations:
            other.problem, other.estimate = self.problem, replace(self.estimate, clustered=False)
        return other

    @cached_property
    def _jackknife(self) -> Jackknife:
        (codes,) = self.options.clusters.values()
        with np.errstate(all="ignore"):
            leverage = leverage_of(self.spec, self.estimate, codes)
            return Jackknife(leverage, self.options, self._by_row, *self._workers)

    def sandwich(self, influence: Influence, rows: Array) -> Sandwich:
        """Return the covariance of anything with the given influences, which rests on ``rows``."""
        observations = self.estimate.observations
        used = np.zeros(self.problem.n_observations, dtype=bool)
        used[observations if rows.all() else observations[rows]] = True
        clusters = [one_for_each(observations, codes) for codes in self.options.clusters.values()]
        return sandwich(influence, used, clusters, self.options.correction)

    def covariance(self) -> Sandwich:
        """Return the covariance of all the parameters, unreported ones included."""
        if self.options.cov_type == "nonrobust":
            return Sandwich(self.estimate.model_covariance(), ())
        if self.options.cov_type == "jackknife":
            return self._jackknife.covariance()
        found = self.sandwich(self.estimate.influence, self.estimate.rows)
        variances = np.diag(found.matrix)
        vanished = (variances <= _VANISHED * self.estimate.theta**2) | self._scores_cancel
        if vanished.any():
            with np.errstate(invalid="ignore"):
                vanished &= variances < self._least * np.diag(self.estimate.model_covariance())
        return found.without(vanished)

    @cached_property
    def _scores_cancel(self) -> bool:
        """Whether the user's one dimension of clusters is fitted exactly, but for covariates."""
        if len(self.options.clusters) != 1 or self.options.default_clusters:
            return False
        ((name, codes),) = self.options.clusters.items()
        return give_no_error(self.spec.sample, Ids(name, codes, pd.RangeIndex(codes.max() + 1)))

    @property
    def _least(self) -> float:
        return _NEARLY_VANISHED if self._scores_cancel else _VANISHED

    @one_blas_thread
    def average_covariance(self, average: Average) -> Sandwich:
        """Return the covariance of averages, with the noise in the effects and in theta."""
        found = self.from_influences(average)
        if (noise := average.noise) is not None:
            found = replace(found, matrix=found.matrix + noise.T @ noise)
        return found.without(self._vanished(average, found))

    def _vanished(self, average: Average, found: Sandwich) -> Array:
        """Flag the averages whose clusters hide the noise in theta, or in their own rows."""
        variances = np.diag(found.matrix)
        vanished = np.zeros(len(variances), dtype=bool)
        if self.options.cov_type not in ("robust", "cluster"):
            return vanished
        if min(found.counts) < FEW_CLUSTERS and self.estimate.converged:
            through = np.diag(self.through_theta(average).matrix)
            vanished = through < self._least * np.diag(self.estimate.modelled(average))
        if average.noise is None and (tiny := variances < _VANISHED * average.values**2).any():
            vanished |= tiny & (self.effective_clusters(average)[average.groups] < 1 + 1e-9)
        return vanished

    def effective_clusters(self, average: Average) -> Array:
        """Return the effective number of clusters that each group's rows lie in."""
        observations, shares = self.estimate.observations, average.shares
        owners = [one_for_each(observations, codes) for codes in self.options.clusters.values()]
        by_cluster = [total_by(codes, shares, codes.max() + 1) for codes in owners] or [shares]
        return np.min([effective_number(one) for one in by_cluster], axis=0)

    @property
    def counted_clusters(self) -> Array | None:
        """Each row's cluster in the dimension with the fewest, if the errors need many of them."""
        if self.options.cov_type in ("jackknife", "nonrobust"):
            return None
        return min(self.options.clusters.values(), key=np.max, default=self.estimate.observations)

    def through_theta(self, average: Average) -> Sandwich:
        """Return the sandwich of the averages' influences that pass through the parameters."""
        return self.sandwich(average.influence - average.own_influence, self.estimate.rows)

    def from_influences(self, average: Average) -> Sandwich:
        """Return the averages' covariance, without any noise that they hold by row."""
        if self.options.cov_type == "jackknife":
            return self._jackknife.average_covariance(average)
        if self.options.cov_type != "nonrobust":
            return self.sandwich(average.influence, average.rows | self.estimate.rows)
        own = self.sandwich(average.own_influence, average.rows).matrix
        return Sandwich(own + self.estimate.modelled(average), ())

    @cached_property
    def df_resid(self) -> int:
        """The rows in the equation, less the effects and the coefficients."""
        rows, coefficients = (
            self.estimate.usage.rows,
            len(self.estimate.theta) - self.spec.n_variances,
        )
        return int(np.count_nonzero(rows)) - self.estimate.n_effects - coefficients

    def degrees_of_freedom(self, covariance: Sandwich) -> int | Array:
        """Return the degrees of freedom for t and F tests: clusters less one, if there are any."""
        if covariance.df is not None:
            return covariance.df
        by_row = self._observation == "row" and not self.options.clusters
        return self.df_resid if by_row or not covariance.counts else min(covariance.counts) - 1

    def describe(self, counts: Sequence[int]) -> str:
        """Name the covariance, with its number of clusters."""
        if self.options.cov_type == "nonrobust":
            return "nonrobust"
        if self.options.cov_type == "robust":
            return f"robust, {counts[0]:,} {self._observation}s"
        return f"{self.options.cov_type}, " + " and ".join(
            f"{n:,} by {name}" for name, n in zip(self.options.clusters, counts)
        )

    @property
    def _observation(self) -> str:
        return "row" if self.problem.n_observations == len(self.spec.sample) else "unit"

    def cautions(self, covariance: Sandwich) -> list[str]:
        """Return warnings about the covariance of the parameters."""
        if self.options.cov_type == "jackknife":
            return self._jackknife.cautions()
        found = self._few_clusters(covariance.counts)
        if self.options.cov_type == "robust" and self._observation == "row":
            found += row_cautions(self.spec.sample)
        return [*found, *repair_cautions(covariance, self.spec.names)]

    def _few_clusters(self, counts: Sequence[int]) -> list[str]:
        """Return one warning if the sample has few clusters, or some coefficients rest on few."""
        if not counts:
            return []
        clusters, found = list(self.options.clusters.values()), []
        what = "clusters" if clusters else f"clusters ({self._observation}s)"
        if min(counts) < FEW_CLUSTERS:
            found.append(f"Standard errors rest on only {min(counts)} {what}.")
        thin: dict[str, float] = {}
        dimensions = clusters or [self.estimate.observations]
        if not self.problem.additive:
            # Conditioning has a covariance of its own, but rests on the same clusters.
            dimensions, what = list(default_clusters(self.spec.sample).values()), "clusters"
        for codes, count in zip(dimensions, counts) if self.estimate.converged else ():
            # With fewer clusters than this, ordinary coefficients would be named too.
            if min(count, codes.max() + 1) >= 2 * FEW_EFFECTIVE:
                for name, number in leverage_of(self.spec, self.estimate, codes).thin().items():
                    thin[name] = min(number, thin.get(name, np.inf))
        if thin:
            names = sorted(thin, key=lambda name: round(thin[name], 1))
            found.append(
                f"Few {what} hold the information about {listed(names, 5)}: effectively "
                f"{'as few as' if thin.keys() - names[:1] else 'only'} {thin[names[0]]:.1f}."
            )
        if not found:
            return []
        found.append("With so few clusters, standard errors are unreliable and usually too small.")
        if self.problem.additive:
            one_way = len(clusters) == 1 or (not clusters and self.spec.sample.is_panel)
            found.append(
                f"Use cov_type='jackknife'{'' if one_way else ' with one cluster column'}."
            )
        return [" ".join(found)]


def repair_cautions(covariance: Sandwich, names: Sequence[str] = ()) -> list[str]:
    """Return the warnings that a covariance was repaired, or lacks some of the named estimates."""
    found = []
    if covariance.repaired:
        found.append(
            "The multiway clustered covariance was not positive semi-definite, and was repaired: "
            "its negative eigenvalues are set to zero, and a variance that was negative is the "
            "largest one-way variance."
        )
    if lost := [names[j] for j in covariance.vanished if j < len(names)]:
        found.append(
            f"The clusters are too few to give {listed(lost, 5)} a standard error: each is fitted "
            "exactly, which would make it zero, so it is NaN. Cluster by smaller groups."
        )
    return found
