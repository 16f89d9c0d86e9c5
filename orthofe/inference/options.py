"""The options of a fit, checked once and kept as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, one_for_each
from orthofe.engine.memory import check_room
from orthofe.errors import OrthoError, check_choice, check_count, listed, unknown
from orthofe.estimation.first_step import Effects, FirstStep
from orthofe.estimation.splits import Splitting
from orthofe.exact.ridge.penalised import LARGEST_RIDGE, SMALLEST_RIDGE
from orthofe.inference.clusters import default_clusters, read_clusters
from orthofe.sample.effects import read_effects
from orthofe.specs.base import Specification

MAX_SPLITS = 1_000
_COV_KEYS = {
    "robust": ["use_correction"],
    "nonrobust": [],
    "cluster": ["groups", "use_correction"],
    "jackknife": ["groups"],
}


@dataclass(frozen=True)
class Options:
    """Everything that `fit` was told. ``clusters`` holds each row's code, by dimension's name.

    ``default_clusters`` says that the user did not name them. A ``ridge`` of None is the default.
    ``corrects`` is false in files saved before the noise of smaller factors was corrected for.
    """

    start: Array | None
    first_step: FirstStep
    splitting: Splitting
    cov_type: str
    clusters: dict[str, Array]
    correction: bool
    use_t: bool
    maxiter: int
    tol: float
    default_clusters: bool
    ridge: float | None
    corrects: bool = True

    def on_rows(self, old: Specification, new: Specification, rows: Array) -> Options:
        """Return the options for a model whose rows are the given rows of another."""
        first_step = self.first_step
        if not isinstance(first_step, str):
            first_step = effects_on(old, new, first_step, rows)
        clusters = {name: codes[rows] for name, codes in self.clusters.items()}
        return replace(self, first_step=first_step, clusters=clusters)

    def without_default_clusters(self) -> Options:
        """Return the options with the plain sandwich in place of the default clustered one."""
        if not self.default_clusters or self.cov_type != "cluster":
            return self
        return replace(self, cov_type="robust", clusters={}, default_clusters=False)

    def state(self) -> dict[str, Any]:
        """Return plain data for saving."""
        return dict(vars(self), splitting=vars(self.splitting))

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Options:
        """Undo `state`."""
        return replace(cls(**state), splitting=Splitting(**state["splitting"]))


def effects_on(old: Specification, new: Specification, effects: Effects, rows: Array) -> Effects:
    """Carry effects over to a model whose rows are the given rows of another."""
    carried = []
    for before, after, values in zip(old.effect_sets, new.effect_sets, effects):
        if before.ids is not None and after.ids is not None:
            values = values[one_for_each(after.ids.codes, before.ids.codes[rows])]
        carried.append(values)
    return carried


def read_options(spec: Specification, given: Mapping[str, Any]) -> tuple[Specification, Options]:
    """Check `fit`'s arguments; rows whose cluster is missing leave the specification too."""
    spec, covariance = _read_covariance(spec, given)
    splitting = _read_splitting(spec, given)
    if covariance["cov_type"] == "jackknife" and splitting.rule == "random":
        raise OrthoError(
            "The jackknife cannot follow random splits, since each of its fits would draw another. "
            "Use split='half' or no split, or cov_type='cluster'."
        )
    first_step = given["first_step"]
    if first_step is None:
        first_step = spec.default_first_step(splitting.rule is not None)
    if isinstance(first_step, str):
        check_choice("first_step", first_step, ("mle", "shrink"))
    else:
        first_step = read_effects(spec.effect_sets, first_step)
    tol = given["tol"]
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise OrthoError(f"tol must be a number between 0 and 1; got {tol!r}.")
    return spec, Options(
        start=_read_start(spec, given["start_params"]),
        first_step=first_step,
        splitting=splitting,
        maxiter=check_count("maxiter", given["maxiter"], 0),
        tol=float(tol),
        ridge=_read_ridge(spec, given["ridge"]),
        **covariance,
    )


def _read_ridge(spec: Specification, ridge: Any) -> float | None:
    if ridge is None:
        return None
    if spec.order != "global":
        raise OrthoError(f'ridge applies only with order="global"; the order is {spec.order!r}.')
    if (
        isinstance(ridge, bool)
        or not isinstance(ridge, Real)
        or not SMALLEST_RIDGE <= float(ridge) <= LARGEST_RIDGE
    ):
        raise OrthoError(
            f"ridge must be a number from {SMALLEST_RIDGE:g} to {LARGEST_RIDGE:g}, such as 1e-4; "
            f"got {ridge!r}."
        )
    return float(ridge)


def flag(name: str, value: Any) -> bool:
    """Return a true-or-false option, refusing text such as "no", which Python takes as true."""
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise unknown(name, value, (True, False))
    return bool(value)


def _read_covariance(
    spec: Specification, given: Mapping[str, Any]
) -> tuple[Specification, dict[str, Any]]:
    """Return the fields of `Options` that choose the covariance."""
    named, kwds, groups = given["cov_type"], given["cov_kwds"] or {}, given["cluster"]
    if named is not None:
        check_choice("cov_type", named, tuple(_COV_KEYS))
    if not isinstance(kwds, Mapping):
        raise OrthoError(f"cov_kwds must be a dict, such as {{'groups': 'state'}}; got {kwds!r}.")
    cov_type = named or ("robust" if groups is None else "cluster")
    valid = _COV_KEYS[cov_type]
    for key in kwds:
        if key not in valid:
            raise unknown(f"key of cov_kwds with cov_type={named!r}:", key, valid)
    if groups is not None and "groups" not in valid:
        raise OrthoError(f"cov_type={named!r} takes no cluster. Leave cov_type out to cluster.")
    if groups is not None and "groups" in kwds:
        raise OrthoError("cluster and cov_kwds['groups'] both name the clusters. Give one.")
    argument, groups = (
        ("cov_kwds['groups']", kwds["groups"]) if "groups" in kwds else ("cluster", groups)
    )

    clusters: dict[str, Array] = {}
    if groups is not None:
        spec, clusters = read_clusters(spec, groups, argument)
    elif named == "cluster":
        raise OrthoError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}. For short, write cluster='state'."
        )
    elif named in (None, "jackknife"):
        clusters = default_clusters(spec.sample)
        cov_type = named or ("cluster" if clusters else "robust")
    if named == "jackknife":
        if not clusters and spec.sample.is_panel:
            clusters = {ids.name: ids.codes for ids in spec.sample.factors}
        if len(clusters) != 1:
            raise OrthoError(
                "The jackknife leaves out the clusters of one dimension"
                f"{'' if clusters else ', and this model has none by default'}. Name one column, "
                "as in cluster='state'."
            )
    return spec, {
        "cov_type": cov_type,
        "clusters": clusters,
        "default_clusters": bool(clusters) and groups is None,
        "correction": flag("use_correction", kwds.get("use_correction", True)),
        "use_t": named == "jackknife" if given["use_t"] is None else flag("use_t", given["use_t"]),
    }


def _read_splitting(spec: Specification, given: Mapping[str, Any]) -> Splitting:
    rule, cross_fit, seed = given["split"], given["cross_fit"], given["seed"]
    n_splits = check_count("n_splits", given["n_splits"])
    if isinstance(rule, str):
        check_choice("split", rule, ("half", "random"))
    elif rule is not None:
        rule = check_count("split", rule)
    if rule is not None and spec.order == "global":
        raise OrthoError(
            'order="global" has no first step, so a split would only lose precision. Leave it out.'
        )
    cross_fit = rule is not None if cross_fit is None else flag("cross_fit", cross_fit)
    if cross_fit and rule is None:
        raise OrthoError("cross_fit=True needs a split: an integer, 'half' or 'random'.")
    if rule != "random" and (n_splits > 1 or seed is not None):
        raise OrthoError("n_splits and seed apply only with split='random'.")
    if n_splits > MAX_SPLITS:
        raise OrthoError(f"n_splits may be at most {MAX_SPLITS:,}; got {n_splits:,}.")
    sample = spec.sample
    if n_splits > 1:
        # Averages need each split's first step, so all are kept.
        held = n_splits * len(sample) * (9 + 1.5 * len(spec.names))
        check_room(held, f"{n_splits:,} splits of {len(sample):,} rows", "Lower n_splits.")
    if rule is not None and sample.is_panel:
        units = sample.factors[0].codes
        if isinstance(rule, int) and rule >= (longest := np.bincount(units).max()):
            raise OrthoError(
                f"split={rule} leaves no row for the moment: the longest unit has {longest}."
            )
        ordered = rule != "random" and sample.time is not None
        if ordered and pd.MultiIndex.from_arrays([units, sample.time]).has_duplicates:
            raise OrthoError("time repeats within a unit, so it cannot order the rows for a split.")
    return Splitting(rule, cross_fit, n_splits, check_count("seed", 0 if seed is None else seed, 0))


def _read_start(spec: Specification, start: Any) -> Array | None:
    if start is None:
        return None
    if isinstance(start, pd.Series | Mapping) and set(start.keys()) == set(spec.names):
        start = [start[name] for name in spec.names]
    elif isinstance(start, Mapping) or (
        isinstance(start, pd.Series) and start.index.dtype.kind not in "iu"
    ):
        start = ()
    try:
        values = np.array(start, dtype=float).ravel()
    except TypeError, ValueError:
        values = np.empty(0)
    if len(values) != len(spec.names) or not np.isfinite(values).all():
        raise OrthoError(f"start_params needs one finite value for each of {listed(spec.names)}.")
    if (values[len(values) - spec.n_variances :] <= 0).any():
        raise OrthoError("start_params must give each variance a positive value.")
    return values
