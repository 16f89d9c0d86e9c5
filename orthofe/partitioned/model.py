"""What `from_formula` returns for a Dask frame, and its fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from orthofe.errors import OrthoError, listed
from orthofe.estimation.fitting import Solution
from orthofe.inference.fit import Fit, repair_cautions
from orthofe.inference.options import flag
from orthofe.partitioned import sums
from orthofe.partitioned.averages import IN_PILOT
from orthofe.partitioned.part import Plan
from orthofe.partitioned.recipe import Recipe, column_names, unsupported
from orthofe.partitioned.results import PartitionedResults, Solved
from orthofe.partitioned.source import Source, quietly
from orthofe.partitioned.whole import Partitions, plan_of, solve
from orthofe.results.event_study import studies_of_terms
from orthofe.results.record import Record, describe_tally, error_rows, failure
from orthofe.results.results import issue_warnings

_OPTIONS = ("first_step", "cov_type", "cluster", "cov_kwds", "use_t", "maxiter", "tol")


class PartitionedModel:
    """A model on a Dask frame. Nothing is read until it is fitted."""

    def __init__(
        self,
        model: Any,
        formula: str,
        frame: Any,
        options: Mapping[str, Any],
        namespace: Mapping[str, Any],
    ) -> None:
        if not hasattr(frame, "columns"):
            raise OrthoError(f"data must be a frame; got Dask's {type(frame).__name__}.")
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        self.formula, self._frame = formula, frame
        self._recipe = Recipe.read(model, formula, frame, options, namespace)

    @cached_property
    def _source(self) -> Source:
        return Source(self._frame, self._recipe)

    def fit(
        self,
        start_params: Any = None,
        *,
        disp: bool = False,
        progress: bool = False,
        **options: Any,
    ) -> Any:
        """Solve the orthogonal equation, summed over partitions.

        Parameters
        ----------
        first_step, cov_type, cluster, cov_kwds, use_t, maxiter, tol, disp : optional
            As for a pandas frame, with columns given by name. ``first_step`` is "mle" or "shrink",
            and ``cov_type`` is "robust" or "cluster".
        progress : bool
            Show a progress bar for each pass over the data, in later averages too.

        Returns
        -------
        OrthoResults
            They hold no rows: ``fixed_effects`` and ``predict()`` are Dask frames.
        """
        shown = {"disp": flag("disp", disp), "progress": flag("progress", progress)}
        clusters = self._read_options({"start_params": start_params, **options})
        options = {key: value for key, value in options.items() if key in _OPTIONS}
        source = self._source
        pilot = source.pilot(clusters, progress="Choosing a pilot sample" * progress)
        rows = pilot.rows.compute()
        with quietly():
            template = source.recipe.as_written(rows).fit(**options, disp=disp and source.whole)
            written, record = template._fit, template._record
            template.remove_data()
            solved = Solved(source, options, clusters, progress)
            if not source.whole:
                plan, panel = plan_of(source, rows, written)
        if not source.whole:
            solution, totals = solve(Partitions.of(source, pilot, plan, clusters), panel, shown)
            record = _record(record, written, panel, plan, solution, totals)
            solved = solved.over_partitions(plan, panel, solution, totals)
        template.model.formula = template.model.data.formula = self.formula
        issue_warnings(record)
        results = PartitionedResults(template.model, template._options, record, solved)
        return results._wrapped(results)

    def _read_options(self, options: Mapping[str, Any]) -> list[str]:
        """Refuse what partitions cannot do, and return the clusters' columns."""
        given = {key: value for key, value in options.items() if value is not None}
        if other := [key for key in given if key not in _OPTIONS]:
            raise unsupported(listed(other), f"Its fit takes {listed([*_OPTIONS, 'progress'])}")
        if not isinstance(given.get("first_step", ""), str):
            raise unsupported("A first step of your own", 'Use "mle" or "shrink"')
        cov_type = given.get("cov_type")
        if cov_type in ("nonrobust", "jackknife") or (
            cov_type == "robust" and len(self._recipe.effects) > 1
        ):
            raise unsupported(
                f"cov_type={cov_type!r} in this model", "Use the default, or cluster="
            )
        kwds = given.get("cov_kwds")
        groups = given.get("cluster", kwds.get("groups") if isinstance(kwds, Mapping) else None)
        return column_names("cluster", groups, self._frame)

    def fit_path(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: the tests between orders need every unit's influence at once."""
        raise unsupported("fit_path", "Choose the order on a sample of units in a pandas frame")


def _record(
    pilot: Record, written: Fit, panel: Fit, plan: Plan, solution: Solution, totals: sums.Sums
) -> Record:
    """Put the whole data's numbers into the record of the pilot fit."""
    if absent := [name for name in pilot.names if name not in plan.names]:
        raise unsupported(f"A term that the period effects nearly absorb, {listed(absent, 5)},")
    reported, spec = [plan.names.index(name) for name in pilot.names], written.spec
    bread = solution.solve_bread(np.eye(len(plan.names)))[reported]
    covariance = sums.covariance(totals, bread, plan.clusters, plan.options.correction)
    tally = {key[1]: count for key, count in totals.items() if key[0] == "tally" and count}
    nobs, n_groups, dropped, facts, notes = describe_tally(tally)
    df_resid = nobs - totals["effects"] - (len(plan.names) - spec.n_variances)
    facts |= {
        "Covariance": panel.describe(covariance.counts),
        "Converged": str(solution.converged),
        "Df Residuals": f"{df_resid:,}",
        "Iterations": str(solution.iterations),
    }
    notes.append(
        f"Summed over partitions, from a pilot sample of {len(spec.sample):,} rows, which also "
        f"gave any working prior.{' Period effects are coefficients.' * bool(plan.recipe.periods)}"
    )
    params, repairs = solution.theta[reported], repair_cautions(covariance)
    said = [
        text for text in pilot.warnings[not pilot.retvals["converged"] :] if text not in repairs
    ]
    warnings = [*(IN_PILOT + text for text in said), *repairs]
    if not solution.converged:
        folds = panel.estimate.solutions[0].folds
        warnings.insert(0, failure(panel, [replace(solution, folds=folds)]))
    sizes = dict(zip(plan.columns, totals["weighted columns"]))
    studies = studies_of_terms(spec.sample, spec.names, written.estimate.usage.rows, sizes)
    return replace(
        pilot,
        params=params,
        covariance=covariance.matrix,
        nobs=nobs,
        n_groups=pilot.n_groups | n_groups,
        dropped=dropped,
        df_resid=df_resid,
        df_inference=panel.degrees_of_freedom(covariance),
        retvals={"converged": solution.converged, "iterations": solution.iterations},
        facts=[(label, facts.get(label, value)) for label, value in pilot.facts],
        notes=[*notes, *spec.notes],
        warnings=warnings,
        scale=float(params[-1]) if spec.n_variances else 1.0,
        statistics={},
        layout=pilot.layout | error_rows(written, covariance) | {"studies": studies},
    )
