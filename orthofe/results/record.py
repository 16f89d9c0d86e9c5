"""The numbers and words of a fit as plain data: what a summary shows, and what is saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array, n_levels
from orthofe.crossed.connection import connection_notes
from orthofe.engine.threads import one_blas_thread
from orthofe.estimation.covariance import Sandwich
from orthofe.estimation.fitting import Solution
from orthofe.inference.fit import Fit
from orthofe.inference.other_orders import working_order
from orthofe.results.checks.instruments import diagnose
from orthofe.results.event_points import studies_of_terms
from orthofe.sample.clock import dummy_terms, is_time
from orthofe.sample.sample import Sample


@dataclass(frozen=True)
class Record:
    """A fit's estimates and everything that is said about them.

    ``layout`` holds what tables and plots need: the effects, the errors, any event studies.
    """

    title: str
    names: list[str]
    params: Array
    covariance: Array
    nobs: int
    n_groups: dict[str, int]
    dropped: dict[str, int]
    df_resid: int
    df_inference: int | Array
    retvals: dict[str, Any]
    facts: list[tuple[str, str]]
    notes: list[str]
    warnings: list[str]
    terms: dict[str, list[str]]
    scale: float
    statistics: dict[str, Any]
    layout: dict[str, Any]


@one_blas_thread
def record_of(fit: Fit, tally: Mapping[tuple[str, str], int] | None = None) -> Record:
    """Solve a fit, if that has not been done, and describe it, by default with its `tally_of`."""
    spec, sample, options, estimate = fit.spec, fit.spec.sample, fit.options, fit.estimate
    usage, covariance, reported = estimate.usage, fit.covariance(), slice(len(spec.names))
    solutions, converged = estimate.solutions, estimate.converged
    retvals = {"converged": converged, "iterations": max(s.iterations for s in solutions)}
    first_step = options.first_step if isinstance(options.first_step, str) else "supplied"

    nobs, n_groups, dropped, counts, notes = describe_tally(tally or tally_of(fit))
    if not sample.is_panel:
        notes += connection_notes(sample.effect_design(), [ids.name for ids in sample.id_sets])
    facts = [
        ("Dep. Variable", sample.endog_name),
        ("Order", str(spec.order)),
        ("First step", first_step),
        ("Split", options.splitting.describe()),
        ("Covariance", fit.describe(covariance.counts)),
        ("Converged", str(converged)),
        *counts.items(),
    ]
    if sample.controls is not None:
        facts.append(("Controls", f"{sample.controls.shape[1]:,}"))
    if sample.weights is not None:
        facts.append(("Weights", "sampling"))
    facts += [
        (name.capitalize(), source or "array") for name, source in sample.offset_sources.items()
    ]
    if covariance.df is not None and options.use_t:
        notes.append(degrees_note(covariance.df[: len(spec.names) - spec.n_variances or None]))
    statistics, more = spec.statistics(estimate)
    first = diagnose(fit, covariance)
    facts += more + first.facts
    remarks, cautions = spec.remarks(estimate, covariance.matrix)
    facts += [("Df Residuals", f"{fit.df_resid:,}"), ("Iterations", str(retvals["iterations"]))]

    variances = estimate.theta[reported][len(spec.names) - spec.n_variances :]
    return Record(
        spec.title,
        list(spec.names),
        estimate.theta[reported],
        covariance.matrix[reported, reported],
        nobs,
        n_groups,
        dropped,
        fit.df_resid,
        fit.degrees_of_freedom(covariance),
        retvals,
        facts,
        [*remarks, *notes, *spec.notes, *usage.notes, *spec.advice()],
        [
            *([] if converged else [failure(fit, solutions)]),
            *spec.warnings,
            *first.warnings,
            *cautions,
            *usage.warnings,
            *fit.cautions(covariance),
        ],
        {
            term: kept
            for term, names in sample.terms.items()
            if (kept := [n for n in names if n in spec.names])
        },
        float(variances[0]) if len(variances) == 1 else 1.0,
        statistics | first.statistics,
        _layout(fit, covariance),
    )


def tally_of(fit: Fit) -> dict[tuple[str, str], int]:
    """Count rows and levels, by kind and name. In a panel, each count is a sum over units."""
    sample, usage = fit.spec.sample, fit.estimate.usage
    tally = {("used", ""): (count := int(np.count_nonzero(usage.rows)))}
    for ids in sample.id_sets:
        whole = count == len(sample)
        tally["levels", ids.name] = len(ids.labels) if whole else n_levels(ids.codes[usage.rows])
    tally |= {("dropped", reason): count for reason, count in sample.dropped.items()}
    for reason, rows in usage.dropped.items():
        tally["left out", reason] = int(rows.sum())
        if sample.is_panel:
            tally["units", reason] = n_levels(sample.factors[0].codes[rows])
    return tally | ({("all units", ""): len(sample.factors[0].labels)} if sample.is_panel else {})


def describe_tally(tally: Mapping[tuple[str, str], int]) -> tuple[Any, ...]:
    """Return the rows used, the levels, the rows dropped by reason, their facts, and notes."""
    levels, dropped, left_out, units = (
        {name: count for (kind, name), count in tally.items() if kind == wanted}
        for wanted in ("levels", "dropped", "left out", "units")
    )
    notes = [f"Dropped {count:,} rows: {reason}." for reason, count in dropped.items()]
    for reason, count in left_out.items():
        among = f" ({units[reason]:,} units)" if units else ""
        notes.append(f"Not in the equation: {count:,} rows{among}: {reason}.")
    dropped |= left_out
    facts = {"No. Observations": tally["used", ""], "Rows dropped": sum(dropped.values())}
    facts |= {f"Units ({name})": count for name, count in levels.items()}
    if ("all units", "") in tally:
        facts["Units dropped"] = tally["all units", ""] - sum(levels.values())
    shown = {label: f"{count:,}" for label, count in facts.items()}
    return tally["used", ""], levels, dropped, shown, notes


def _effect_names(sample: Sample) -> list[str]:
    """Name the fixed effects as fixest does."""
    effects = [ids.name.replace(":", "^") for ids in sample.id_sets]
    if sample.loadings is None:
        return effects
    slopes = [f"{effects[0]}[{name}]" for name in sample.loading_names if name != "Intercept"]
    return effects[: "Intercept" in sample.loading_names] + slopes


def _layout(fit: Fit, covariance: Sandwich) -> dict[str, Any]:
    sample = fit.spec.sample
    periods = {t: ids.name for t, ids in dummy_terms(sample.design).items() if is_time(sample, ids)}
    return {
        **error_rows(fit, covariance),
        "effects": list(dict.fromkeys([*_effect_names(sample), *periods.values()])),
        "dummies": [name for term in periods for name in sample.terms[term]],
        "studies": studies_of_terms(fit.spec, fit.counted_clusters),
    }


def error_rows(fit: Fit, covariance: Sandwich) -> dict[str, str]:
    """Return a table's rows on the standard errors, spelt as pyfixest spells them."""
    sample, kind, clusters = fit.spec.sample, fit.options.cov_type, [*fit.options.clusters]
    if kind == "robust" and sample.is_panel and fit.problem.n_observations < len(sample):
        clusters = [sample.factors[0].name]
    errors = f"by: {'+'.join(clusters)}" if clusters else "iid" if kind == "nonrobust" else "hetero"
    return {
        "errors": f"jackknife {errors}" if kind == "jackknife" else errors,
        "clusters": ", ".join(f"{count:,}" for count in covariance.counts) if clusters else "",
    }


def degrees_note(df: Array) -> str:
    """Say which degrees of freedom the jackknife's tests use."""
    ends = dict.fromkeys(f"{value:,.1f}" for value in (df.min(), df.max()))
    return (
        "Each t has its estimate's effective number of clusters, less one, as degrees of freedom: "
        f"{' to '.join(ends)}."
    )


def failure(fit: Fit, solutions: Sequence[Solution]) -> str:
    """Say why the solver stopped, naming the parameters that were still moving most."""
    failed = [solution for solution in solutions if not solution.converged]
    solution, count = failed[0], len(solutions)
    scale = np.sqrt(np.abs(np.diag(solution.folds[0].equation.metric)))
    moves = np.abs(solution.step * scale)
    if not np.isfinite(moves).all():
        moves = np.nan_to_num(np.abs((solution.theta - solution.folds[0].equation.start) * scale))
    moving = [repr(name) for name, move in zip(fit.spec.names, moves) if move >= 0.1 * moves.max()]
    where = f" on {len(failed)} of {count} splits" if count > 1 else ""
    cause = (
        f"it reached maxiter={fit.options.maxiter}"
        if solution.iterations >= fit.options.maxiter
        else "no step reduced the equation, which may have no root"
    )
    remedy = "Raise maxiter."
    if solution.lost:
        remedy = "Look for terms that predict the outcome perfectly, or try other start_params."
        if (order := working_order(fit)) is not None:
            biased = ", though it keeps the bias of the MLE" * (order == 1)
            remedy = f"Refit with order={order!r}, which converges on these data{biased}."
    return (
        f"The solver did not converge{where}: "
        f"{cause}. Still moving: {', '.join(moving[:8]) or 'unreported effects'}. Do not use these "
        f"estimates. {remedy}"
    )
