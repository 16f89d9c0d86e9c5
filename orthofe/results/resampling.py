"""Simulating from a fit, and bootstrapping it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from orthofe.arrays import Array, is_nested
from orthofe.columns.ids import Ids
from orthofe.display.tables import Summary, check_alpha
from orthofe.engine.memory import check_room
from orthofe.errors import OrthoError, check_choice, check_count, warn
from orthofe.estimation.first_step import Effects
from orthofe.estimation.parallel import run_tasks
from orthofe.inference.fit import Fit
from orthofe.inference.options import Options, flag
from orthofe.results.averaging.margins import partial_effects
from orthofe.results.estimates import estimates_of
from orthofe.results.saving import Saved
from orthofe.specs.base import Specification

_MOST_SIMULATED_CELLS = 500_000_000


@dataclass(frozen=True)
class Truth:
    """A fitted model to draw outcomes from; each draw's number seeds it."""

    spec: Specification
    theta: Array
    effects: Effects
    fitted: Array
    seed: int

    def __call__(self, number: int) -> Array:
        known = ~np.isnan(self.fitted)
        rng = np.random.default_rng([self.seed, number])
        drawn = self.spec.draw(self.theta, self.effects, np.where(known, self.fitted, 0.0), rng)
        return np.where(known, drawn, np.nan)


def truth_of(results: Any, seed: int) -> Truth:
    """Return a fit as the model to draw from."""
    fit, seed = results._fit, check_count("seed", seed, 0)
    return Truth(fit.spec, fit.estimate.theta, results._effects(), results.fittedvalues, seed)


def simulate(
    self: Any,
    nsim: int | None = None,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Any:
    """Draw outcomes from the fitted model, at the sample's covariates and first-step effects.

    Parameters
    ----------
    nsim : int, optional
        The number of draws. By default there is one, returned as a Series.
    seed : int
        Draw number i depends on this and i alone, whatever the number of workers.
    n_jobs : int, optional
        Workers, through joblib.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Series or DataFrame
        Indexed like the sample, one draw a column; NaN where a row's effects are not known. With
        ``trials``, the draws are counts.
    """
    truth = truth_of(self, seed)
    sample, count = truth.spec.sample, check_count("nsim", 1 if nsim is None else nsim)
    if count * len(sample) > _MOST_SIMULATED_CELLS:
        raise OrthoError(
            f"{count:,} draws of {len(sample):,} rows exceed the limit of "
            f"{_MOST_SIMULATED_CELLS:,} cells. Draw fewer at a time, with different seeds."
        )
    what = f"{count:,} draws of {len(sample):,} rows"
    check_room(2 * count * len(sample), what, "Draw fewer at a time, with different seeds.")
    draws = run_tasks(truth, count, n_jobs, flag("progress", progress))
    if sample.trials is not None:
        draws = [np.round(shares * sample.trials) for shares in draws]
    if nsim is None:
        return pd.Series(draws[0], sample.index, name=sample.endog_name)
    return pd.DataFrame(np.array(draws).T, sample.index, copy=False)


def stack_groups(
    spec: Specification, groups: Array, picks: Array
) -> tuple[Specification, Array, Array]:
    """Return the model on copies of the picked groups of rows, with each row's origin and copy.

    Each copy of a level that lies within one group gets effects of its own.
    """
    lengths, ordered = np.bincount(groups), np.argsort(groups, kind="stable")
    sizes = lengths[picks]
    copies = np.repeat(np.arange(len(picks), dtype=np.int64), sizes)
    shift = (np.cumsum(lengths) - lengths)[picks] - (np.cumsum(sizes) - sizes)
    rows = ordered[shift[copies] + np.arange(len(copies))]
    sample, factors = spec.sample.take(rows), []
    for whole, ids in zip(spec.sample.factors, sample.factors):
        if is_nested(whole.codes, groups):
            labels, codes = np.unique(copies * len(ids.labels) + ids.codes, return_inverse=True)
            ids = Ids(ids.name, codes, pd.RangeIndex(len(labels)))
        factors.append(ids)
    return spec.on(replace(sample, factors=tuple(factors)).evaluated()), rows, copies


@dataclass(frozen=True)
class _Replicate:
    """One bootstrap draw, refitted with the same options; a failure gives its reason."""

    spec: Specification
    options: Options
    truth: Truth | None
    groups: Array | None
    margeff: bool
    seed: int

    def __call__(self, number: int) -> pd.DataFrame | str:
        try:
            fit = self._fit(number)
            if not fit.estimate.converged:
                return "The equation has no root."
            with np.errstate(all="ignore"):
                return estimates_of(fit, self.margeff).frame()
        except OrthoError as error:
            return str(error)

    def _fit(self, number: int) -> Fit:
        spec, options = self.spec, self.options
        if self.truth is not None:
            drawn = self.truth(number)
            rows = np.flatnonzero(~np.isnan(drawn))
            new = spec.with_outcome(np.where(np.isnan(drawn), spec.sample.endog, drawn))
            if len(rows) < len(drawn):
                new = new.on(new.sample.take(rows).evaluated())
            copied = {}
        else:
            assert self.groups is not None
            count = self.groups.max() + 1
            picks = np.random.default_rng([self.seed, number]).integers(count, size=count)
            new, rows, copies = stack_groups(spec, self.groups, picks)
            copied = {
                name: copies
                for name, own in options.clusters.items()
                if is_nested(own, self.groups)
            }
        if new.names != spec.names:
            raise OrthoError("This draw does not identify every coefficient.")
        options = options.on_rows(spec, new, rows)
        # A jackknife within every draw would multiply the work by the number of clusters.
        cov_type = "cluster" if options.cov_type == "jackknife" else options.cov_type
        return Fit(new, replace(options, cov_type=cov_type, clusters=options.clusters | copied))


def _resampled_groups(spec: Specification, options: Options) -> Array:
    sample = spec.sample
    if not sample.factors or sample.dyads is not None or sample.controls is not None:
        raise OrthoError(
            "This model has no independent units to resample. Use method='parametric'."
        )
    units = max(sample.factors, key=lambda ids: len(ids.labels)).codes
    clusters = list(options.clusters.values())
    if options.default_clusters:
        # A panel's clusters may be spelt as dummies, and a draw must keep every one of those.
        return units if sample.is_panel else clusters[0]
    if len(clusters) > 1 or (
        clusters and not any(is_nested(ids.codes, clusters[0]) for ids in sample.factors)
    ):
        raise OrthoError(
            "Resampling keeps units whole, so it cannot follow clusters that cut across them. Use "
            "method='parametric', or one dimension of clusters that contain the units."
        )
    return clusters[0] if clusters else units


def bootstrap(
    self: Any,
    nrep: int = 199,
    method: str = "units",
    *,
    margeff: bool = False,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> BootstrapResults:
    """Refit the model, first step included, on resampled or simulated data.

    Parameters
    ----------
    nrep : int
        The number of draws.
    method : {"units", "parametric"}
        Resample whole units (whole clusters after a clustered fit, as one with crossed effects
        is by default), which measures sampling error. Or draw outcomes as
        `simulate` does, which also measures bias and coverage on this design.
    margeff : bool
        Include the average partial effects.
    seed, n_jobs, progress
        As in `simulate`.

    Returns
    -------
    BootstrapResults
    """
    fit, truth = self._fit, truth_of(self, seed)
    check_choice("method", method, ("units", "parametric"))
    nrep, margeff = check_count("nrep", nrep, 2), flag("margeff", margeff)
    spec, options, original = fit.spec, fit.options, estimates_of(fit, margeff).frame()
    target = original["estimate"].copy()
    if method == "units":
        task = _Replicate(
            spec, options, None, _resampled_groups(spec, options), margeff, truth.seed
        )
    else:
        # A model that cannot be drawn from says why here, not as a failure of every refit.
        truth(0)
        task = _Replicate(spec, options, truth, None, margeff, truth.seed)
        if margeff:
            # Draws come from the first step's effects, whose true partial effects are the plug-in.
            target.iloc[len(spec.names) :] = partial_effects(
                fit, 0, "dydx", True, None
            ).average.values
    draws = run_tasks(task, nrep, n_jobs, flag("progress", progress))
    good = {
        i: d
        for i, d in enumerate(draws)
        if not isinstance(d, str) and d.index.equals(original.index)
    }
    if len(good) < 2:
        reason = next((d for d in draws if isinstance(d, str)), "Some estimate was left out.")
        raise OrthoError(
            f"Only {len(good)} of {nrep} bootstrap draws could be fitted. The sample may be too "
            f"small or the order too high. The first failure: {reason}"
        )
    if len(good) < nrep:
        warn(
            f"{nrep - len(good)} of {nrep} bootstrap draws had no root or did not identify every "
            "coefficient. They are left out, which understates the uncertainty."
        )
    values, errors = (
        pd.DataFrame({i: d[c] for i, d in good.items()}).T for c in ("estimate", "se")
    )
    return BootstrapResults(method, original["estimate"], target, values, errors, nrep - len(good))


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResults(Saved):
    """The draws of a bootstrap. It unpacks, as statsmodels' does, to mean, deviation and draws.

    Attributes
    ----------
    method : str
    params : Series
        The original estimates.
    truth : Series
        The values that hold in the world that the draws come from.
    draws, draws_bse : DataFrame
        Each draw's estimates and their standard errors, one draw a row.
    n_failed : int
        The draws that could not be fitted, and are left out.
    """

    method: str
    params: pd.Series
    truth: pd.Series
    draws: pd.DataFrame
    draws_bse: pd.DataFrame
    n_failed: int

    def __iter__(self) -> Iterator[Any]:
        return iter((self.draws.mean(), self.bse, self.draws))

    def __getitem__(self, position: int) -> Any:
        return tuple(self)[position]

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std()

    @property
    def bias(self) -> pd.Series:
        """The mean of the draws less ``truth``."""
        return self.draws.mean() - self.truth

    def coverage(self, alpha: float = 0.05) -> pd.Series:
        """Return the share of draws whose own normal interval holds ``truth``."""
        check_alpha(alpha)
        return (
            (self.draws - self.truth).abs() <= stats.norm.isf(alpha / 2) * self.draws_bse
        ).mean()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, moved from ``truth`` to the original estimates."""
        check_alpha(alpha)
        ends = (self.draws - self.truth + self.params).quantile([alpha / 2, 1 - alpha / 2])
        return ends.T.set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with the bootstrap's bias, errors, coverage and intervals."""
        low, high = self.conf_int(alpha).T.to_numpy()
        columns = {"estimate": self.params, "bias": self.bias, "std err": self.bse}
        columns |= {
            "coverage": self.coverage(alpha),
            f"[{alpha / 2:g}": low,
            f"{1 - alpha / 2:g}]": high,
        }
        return pd.DataFrame(columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return `summary_frame` as a printable table."""
        facts = [
            ("Method", self.method),
            ("Draws", f"{len(self.draws):,} ({self.n_failed} failed)"),
        ]
        note = f"The simulation error of each bias is std err / {np.sqrt(len(self.draws)):.1f}."
        return Summary("Bootstrap", facts, self.summary_frame(alpha), [note])

    def __repr__(self) -> str:
        return str(self.summary())
