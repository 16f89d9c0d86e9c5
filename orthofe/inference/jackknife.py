"""The cluster jackknife: how the estimates move when each cluster is left out."""

from dataclasses import dataclass, replace

import numpy as np

from orthofe.arrays import Array, one_for_each, solve_scaled, total_by
from orthofe.errors import OrthoError, listed
from orthofe.estimation.covariance import Sandwich
from orthofe.estimation.fitting import Average, Estimate
from orthofe.estimation.parallel import run_tasks
from orthofe.inference.leverage import Leverage, effective_number
from orthofe.inference.options import Options
from orthofe.inference.solving import solve_split
from orthofe.specs.base import Specification

MOST_REFITS, MOST_ROWS = 1_000, 1_000_000_000
# Among very many clusters, one with under this share of every coefficient is not refitted.
_SMALL_SHARE = 0.005


@dataclass(frozen=True)
class _Refit:
    """The fit without one of the ``chosen`` clusters, started at the whole sample's estimates."""

    spec: Specification
    options: Options
    codes: Array
    chosen: Array
    by_row: bool

    def __call__(self, number: int) -> dict[str, float] | None:
        old, rows = self.spec, np.flatnonzero(self.codes != self.chosen[number])
        assert self.options.start is not None
        # Without their designs, the regressors keep their coding and their scaling.
        bare = replace(old.sample, design=None, loading_design=None, control_design=None)
        try:
            spec = old.on(bare.take(rows))
            start = dict(zip(old.names, self.options.start))
            options = replace(
                self.options.on_rows(old, spec, rows),
                start=np.array([start[name] for name in spec.names]),
            )
            if isinstance(options.first_step, str):
                spec.check_estimable()
            solution = solve_split(spec, spec.problem(self.by_row, options), options, False, 0)
        except OrthoError:
            return None
        return dict(zip(spec.names, solution.theta)) if solution.converged else None


class Jackknife:
    """Each cluster's ``moves`` of theta: the estimates less those without it."""

    def __init__(
        self,
        leverage: Leverage,
        options: Options,
        by_row: bool,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        spec, estimate, codes = leverage.spec, leverage.estimate, leverage.codes
        self._leverage, self._owners = leverage, one_for_each(estimate.observations, codes)
        size, theta = len(spec.names), estimate.theta
        self._used = np.bincount(codes, estimate.usage.rows) > 0
        shares = leverage.shares(np.eye(len(theta))[:size])
        self._df = self._degrees(shares)

        chosen, largest = np.flatnonzero(self._used), np.nan_to_num(shares).max(axis=1)
        if len(chosen) > MOST_REFITS:
            chosen = np.argsort(-largest)[:MOST_REFITS]
            chosen = chosen[largest[chosen] > _SMALL_SHARE]
        if len(chosen) * len(codes) > MOST_ROWS:
            raise OrthoError(
                f"The jackknife would fit {len(codes):,} rows {len(chosen):,} times, and the limit "
                f"is {MOST_ROWS:,} rows in all. Use coarser clusters, or cov_type='cluster'."
            )
        task = _Refit(spec, replace(options, start=theta[:size]), codes, chosen, by_row)
        refits = run_tasks(task, len(chosen), n_jobs, progress)

        linear = self._by_cluster(estimate.influence())
        self.moves = linear.copy()
        self.moves[:, :size] /= 1 - np.minimum(np.nan_to_num(shares), 0.9)
        self._failed, lost = 0, set()
        for cluster, refit in zip(chosen, refits):
            if refit is None:
                # The likely cause is a coefficient that only this cluster identifies.
                alone = shares[cluster] > 0.5
                self._failed += not alone.any()
                stepped = zip(spec.names, theta - self.moves[cluster], alone)
                refit = {name: value for name, value, gone in stepped if not gone}
            lost |= set(spec.names) - set(refit)
            self.moves[cluster, :size] = theta[:size] - [refit.get(n, 0.0) for n in spec.names]
        self._lost = [name for name in spec.names if name in lost]
        if len(theta) > size:
            self._follow(estimate, linear[:, :size])

    def _follow(self, estimate: Estimate, linear: Array) -> None:
        """Move the unreported effects with the coefficients, beyond their first-order moves."""
        size, covariance = linear.shape[1], estimate.model_covariance()
        if np.isfinite(covariance).all():
            slopes = solve_scaled(covariance[:size, :size], covariance[:size, size:])
            self.moves[:, size:] += (self.moves[:, :size] - linear) @ slopes

    def _by_cluster(self, influence: Array) -> Array:
        return total_by(self._owners, influence, len(self._used))

    def _degrees(self, shares: Array) -> Array:
        counts = np.nan_to_num(effective_number(shares), nan=self._used.sum())
        return np.maximum(counts - 1, 1.0)

    def _sandwich(self, moves: Array, used: Array, df: Array) -> Sandwich:
        count = int(used.sum())
        factor = (count - 1) / count if count > 1 else np.nan
        return Sandwich(factor * (moves.T @ moves), (count,), df=df)

    def covariance(self) -> Sandwich:
        """Return the covariance of all the parameters, with the reported ones' degrees."""
        return self._sandwich(self.moves, self._used, self._df)

    def average_covariance(self, average: Average) -> Sandwich:
        """Return the covariance of averages, which move with theta to first order."""
        leverage = self._leverage
        sizes = self._by_cluster(average.shares)[:, average.groups]
        own = self._by_cluster(average.own_influence) / np.where(sizes < 1 - 1e-9, 1 - sizes, 1.0)
        through = self.moves @ average.jacobian.T
        # The shares of the rows and of theta's information mix as their variances do.
        modelled = leverage.estimate.modelled(average)
        first, second = (own**2).sum(axis=0), np.fmax((through**2).sum(axis=0), np.diag(modelled))
        with np.errstate(all="ignore"):
            of_theta = leverage.shares(average.jacobian)
            of_theta = np.where(np.isnan(of_theta), sizes, of_theta)
            df = self._degrees((first * sizes + second * of_theta) / (first + second))
        return self._sandwich(own + through, self._used | sizes.any(axis=1), df)

    def cautions(self) -> list[str]:
        """Return warnings about the fits that left a cluster out."""
        found = []
        if self._lost:
            found.append(
                f"{listed(self._lost, 5)} cannot be estimated without one of the clusters, so the "
                "data say little about the error. The jackknife takes such a coefficient as zero "
                "there, and its test then never rejects."
            )
        if self._failed:
            found.append(
                f"The model has no estimate in {self._failed:,} of the jackknife's fits. It takes "
                "a first-order step there, which understates the errors."
            )
        return found
