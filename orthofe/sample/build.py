"""From the user's arguments to a sample: one mask for every array, and a count of what went."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from scipy.sparse.linalg import lsmr

from orthofe.arrays import Array, is_nested, row_numbers
from orthofe.columns.frame import (
    align,
    as_frame,
    as_numbers,
    check_finite,
    is_missing,
    is_single,
    read_column,
    read_subset,
    source_of,
)
from orthofe.columns.ids import IdColumns, encode_dyads, read_groups, repeated_pairs
from orthofe.columns.labels import lookalike_warnings
from orthofe.columns.time import read_time
from orthofe.errors import OrthoError, check_choice, listed
from orthofe.formula.design import Design
from orthofe.formula.shifts import Shifts
from orthofe.formula.terms import parse_terms
from orthofe.sample.calendar import Calendar, time_among
from orthofe.sample.censoring import SIDES, both_limits, censored, is_by_row, limits_by_row
from orthofe.sample.events import cohort_columns, never_treated_warnings, without_always_treated
from orthofe.sample.outcome import OutcomeKind, read_outcome
from orthofe.sample.sample import Sample
from orthofe.sample.shares import composition_warnings, read_trials
from orthofe.sample.shifts import (
    NO_NEIGHBOUR,
    add_shifts,
    no_feedback,
    past_outcomes,
    without_neighbours,
)

MISSING = "missing values"
NO_EFFECTS = "The model has no effects. Pass groups='id', or write 'y ~ x | id'."
_MOST_DENSE_CONTROLS = 500


@dataclass(frozen=True)
class Arguments:
    """The arguments that describe the sample, as the user passed them."""

    groups: Any = None
    time: Any = None
    offset: Any = None
    exposure: Any = None
    weights: Any = None
    trials: Any = None
    subset: Any = None
    missing: str = "drop"
    fe_formula: Any = "1"
    dyads: Any = None
    controls: Any = None
    variance_by: Any = None
    lower: Any = None
    upper: Any = None


@dataclass(frozen=True)
class Request:
    """A frame and what to read from it: ``regressors`` is a design, or an expression's columns.

    ``shifts`` are the lags and leads among those columns. ``feedback`` says that the model allows
    regressors that are made from the outcome's lags.
    """

    frame: pd.DataFrame
    outcome: Design
    outcome_name: str
    kind: OutcomeKind
    regressors: Design | Sequence[str]
    arguments: Arguments
    namespace: Mapping[str, Any] = field(default_factory=dict)
    instruments: Design | None = None
    shifts: Shifts = field(default_factory=dict)
    feedback: bool = False

    @cached_property
    def clocks(self) -> list[Any]:
        """What may be time: the argument, or else columns among the effects and the dummies."""
        if self.arguments.time is not None:
            return [self.arguments.time]
        declared = self.regressors.declared if isinstance(self.regressors, Design) else []
        return time_among(self.frame, read_groups(self.frame, self.arguments.groups), declared)


def build_sample(request: Request) -> Sample:
    """Read, mask and check everything that a model needs."""
    frame, arguments = request.frame, request.arguments
    check_choice("missing", arguments.missing, ("drop", "raise", "none"))
    factors, ends = read_groups(frame, arguments.groups), _read_dyads(frame, arguments.dyads)
    levels = read_groups(frame, arguments.variance_by, "variance_by")
    if len(levels) > 1:
        raise OrthoError("variance_by takes one column, or an interaction such as 'a:b'.")
    loading_design = _read_fe_formula(request, panel=len(factors) == 1 and not ends)
    control_design, controls = _read_controls(request)
    if not (factors or ends or arguments.controls is not None):
        raise OrthoError(NO_EFFECTS)
    design = request.regressors if isinstance(request.regressors, Design) else None
    plain = [] if isinstance(request.regressors, Design) else list(request.regressors)
    subset = read_subset(frame, arguments.subset)
    others = loading_design, control_design, request.instruments
    if any(d and d.read_offsets(frame, request.namespace) for d in others):
        raise OrthoError("offset() belongs among the regressors, before the formula's bar.")
    offset_design = design and design.read_offsets(frame, request.namespace)
    calendar = _read_shifts(request, [d for d in (offset_design, *others) if d], factors, subset)
    outcome_design = request.outcome.pool(frame, subset)
    pooled = [d and d.pool(frame, subset) for d in (design, offset_design, *others)]
    design, offset_design, loading_design, control_design, instruments = pooled
    designs = [d for d in (outcome_design, *pooled) if d]
    variables = dict.fromkeys([*(name for d in designs for name in d.variables), *plain])
    columns = {name: read_column(frame, name, "the formula") for name in variables}
    extras = {
        name: read_column(frame, value, name)
        for name in ("time", "offset", "exposure", "weights", "trials", *SIDES)
        if (value := getattr(arguments, name)) is not None
        and (name not in SIDES or is_by_row(value))
    }
    limit_sources = {name: source_of(frame, extras[name]) for name in SIDES if name in extras}
    offset_sources: dict[str, str | None] = {
        name: source_of(frame, extras[name]) for name in ("offset", "exposure") if name in extras
    }

    required = {name: columns[name] for name in [*(v for d in designs for v in d.required), *plain]}
    flags = [(name, is_missing(column)) for name, column in [*required.items(), *extras.items()]]
    flags += [(ids.name, ids.missing(cohort_columns(design))) for ids in factors + ends + levels]
    if controls is not None:
        flags.append(("controls", np.isnan(abs(controls) @ np.ones(controls.shape[1]))))
    lacking = None if calendar is None else without_neighbours(calendar, required)
    keep, dropped = _mask(subset, lacking, flags, arguments.missing)
    if "weights" in extras:
        keep = _drop(keep, _zero_weights(extras["weights"], keep), "zero weight", dropped)
    if not keep.all():
        columns = {name: column[keep].reset_index(drop=True) for name, column in columns.items()}
        extras = {name: column[keep] for name, column in extras.items()}

    count = int(np.count_nonzero(keep))
    outcome = outcome_design.evaluate(columns, count)
    trials = read_trials(extras["trials"]) if "trials" in extras else None
    endog, notes = read_outcome(outcome, request.outcome_name, request.kind, trials)
    limits = limits_by_row(extras)
    rounded = outcome_design.right.startswith("I(") and any(
        is_single(columns[name]) for name in outcome_design.variables
    )
    given = both_limits(vars(arguments), limits, limit_sources)
    endog, on_limits, warnings = censored(endog, given, request.outcome_name, rounded)
    offset, offset_design = (
        total_offset(extras),
        offset_design and offset_design.fit(columns, False),
    )
    if offset_design:
        terms = offset_design.matrix(offset_design.columns, count).sum(axis=1)
        offset = terms if offset is None else offset + terms
        notes = [*notes, f"The index includes {' + '.join(offset_design.names)}."]
    sample = Sample(
        frame,
        row_numbers(keep),
        endog,
        request.outcome_name,
        np.array([as_numbers(columns[name], name) for name in plain]).reshape(-1, count).T,
        plain,
        factors=tuple(factor.encode(keep) for factor in factors),
        dyads=encode_dyads(ends, keep) if ends else None,
        variance_levels=levels[0].encode(keep) if levels else None,
        controls=None if controls is None else controls[np.flatnonzero(keep)],
        offset=offset,
        offset_design=offset_design,
        offset_sources=offset_sources,
        weights=as_numbers(extras["weights"], "weights") if "weights" in extras else None,
        trials=trials,
        limits=limits,
        limit_sources=limit_sources,
        time=read_time(extras["time"]) if "time" in extras else None,
        loading_design=loading_design and loading_design.fit(columns, False),
        control_design=control_design and control_design.fit(columns, bool(factors or ends)),
        missing=arguments.missing,
        dropped=dropped,
        notes=[*notes, *on_limits, *(calendar.notes if calendar else ())],
        warnings=[
            *warnings,
            *never_treated_warnings(design, required),
            *(calendar.warnings if calendar else ()),
        ],
        calendar=calendar,
    ).evaluated()
    if design:
        absorbs = _absorbs_intercept(sample)
        instruments = instruments and instruments.fit(columns, True)
        sample = replace(sample, design=design.fit(columns, absorbs), instrument_design=instruments)
        sample = _with_regressors(sample)
    sample = _checked(sample, arguments.missing)
    found = _label_warnings(sample, request.kind)
    if request.kind == "binary":
        found += composition_warnings(sample.endog, sample.factors)
    if found:
        sample = replace(sample, warnings=[*sample.warnings, *found])
    return sample.without_copies()


def _label_warnings(sample: Sample, kind: OutcomeKind) -> list[str]:
    """Warn of ids, levels and outcomes that look like one label typed in two ways."""
    labels = {ids.name: ids.labels for ids in sample.id_sets if ids.labels.dtype.kind in "OU"}
    for name, column in sample.design.columns.items() if sample.design else ():
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels[name] = column.cat.categories
    labels[sample.endog_name] = getattr(kind, "labels", ())
    return [text for name, own in labels.items() for text in lookalike_warnings(own, name)]


def _read_shifts(
    request: Request, others: list[Design], factors: list[IdColumns], subset: Array
) -> Calendar | None:
    """Add the lags and leads that any design reads to the frame, and look for the outcome's."""
    regressors, outcome = request.regressors, request.outcome
    designs = [outcome, *others, *([regressors] if isinstance(regressors, Design) else [])]
    shifts = request.shifts | {name: one for d in designs for name, one in d.shifts.items()}
    if not shifts:
        return None
    variables = regressors.variables if isinstance(regressors, Design) else list(regressors)
    beside = [name for design in others for name in design.variables]
    past = past_outcomes(outcome.variables, [*variables, *beside], shifts)
    if refused := [name for name in past if name in beside or not request.feedback]:
        raise no_feedback(refused, " outside the regressors" * request.feedback)
    calendar = add_shifts(request.frame, shifts, factors, request.clocks, subset)
    return replace(calendar, past_outcomes=past)


def _with_regressors(sample: Sample) -> Sample:
    """Build the regressors, without the rows and the reference levels that their terms rule out."""
    for design in (
        sample.design,
        sample.instrument_design,
        sample.loading_design,
        sample.control_design,
    ):
        for factor in design.dummies if design else ():
            factor.check_references()
    sample = without_always_treated(sample).evaluated()
    assert sample.design is not None
    if omitted := _absorbed_references(sample, sample.design):
        sample = replace(sample, design=replace(sample.design, omitted=omitted, fitted=None))
    return sample.evaluated()


def _mask(
    keep: Array, lacking: Array | None, flags: list[tuple[str, Array]], missing: str
) -> tuple[Array, dict[str, int]]:
    dropped = {"outside subset": int((~keep).sum())} if not keep.all() else {}
    if not keep.any():
        raise OrthoError("subset selects no rows.")
    if lacking is not None and not (keep := _drop(keep, lacking, NO_NEIGHBOUR, dropped)).any():
        raise OrthoError("No row has all the formula's lags and leads. Use fewer, or shorter ones.")
    flags = [(name, flag) for name, flag in flags if flag.any()]
    if not flags:
        return keep, dropped
    counts = {name: int(count) for name, flag in flags if (count := (flag & keep).sum())}
    absent = np.any([flag for _, flag in flags], axis=0)
    where = ", ".join(f"{name!r} ({count:,} rows)" for name, count in counts.items())
    if counts and missing != "drop":
        raise OrthoError(
            f"Values are missing in {where}. Pass missing='drop' to leave those rows out."
        )
    if not (keep & ~absent).any():
        raise OrthoError(f"Every row has a missing value, so nothing is left: {where}.")
    return _drop(keep, absent, MISSING, dropped), dropped


def _drop(keep: Array, rows: Array, reason: str, dropped: dict[str, int]) -> Array:
    if count := int((keep & rows).sum()):
        dropped[reason] = count
    return keep & ~rows


def _zero_weights(column: pd.Series, keep: Array) -> Array:
    weights = np.ones(len(keep))
    weights[keep] = as_numbers(column[keep], "weights")
    check_finite(weights, "weights")
    if (weights < 0).any() or not weights[keep].any():
        raise OrthoError(
            f"weights must be positive or zero, and not all zero; the least is {weights.min():g}."
        )
    return weights == 0


def total_offset(columns: Mapping[str, pd.Series]) -> Array | None:
    """Add the offset and the log of the exposure, if either is among the columns."""
    parts = {
        name: as_numbers(columns[name], name) for name in ("offset", "exposure") if name in columns
    }
    for name, values in parts.items():
        check_finite(values, name)
    if "exposure" in parts:
        if count := int((parts["exposure"] <= 0).sum()):
            raise OrthoError(
                f"exposure must be positive, but is not in {count:,} rows. Drop those rows."
            )
        parts["exposure"] = np.log(parts["exposure"])
    return np.sum(list(parts.values()), axis=0) if parts else None


def _read_dyads(frame: pd.DataFrame, dyads: Any) -> list[IdColumns]:
    ends = read_groups(frame, dyads, "dyads")
    if dyads is not None and [len(end.columns) for end in ends] != [1, 1]:
        raise OrthoError(
            "dyads takes the two columns that hold a pair's nodes, as in dyads=('i', 'j')."
        )
    return ends


def _read_fe_formula(request: Request, panel: bool) -> Design | None:
    text = request.arguments.fe_formula
    if not isinstance(text, str) or not (terms := parse_terms(text)):
        raise OrthoError(f"fe_formula must name at least one term, as '1 + t' does; got {text!r}.")
    if terms == [patsy.INTERCEPT]:
        return None
    if not panel or request.arguments.controls is not None:
        raise OrthoError(
            "fe_formula gives slopes to one panel id. It takes no dyads or controls, and other "
            "factors only by name in a formula, as in 'y ~ x | id + year'."
        )
    return Design.read(text, request.frame, request.namespace)


def _read_controls(request: Request) -> tuple[Design | None, Any]:
    controls, frame = request.arguments.controls, request.frame
    if controls is None:
        return None, None
    if isinstance(controls, str):
        return Design.read(controls, frame, request.namespace), None
    if hasattr(controls, "get_columns"):
        controls = as_frame(controls, "controls")
        controls = controls.set_axis(frame.index) if len(controls) == len(frame) else controls
    if isinstance(controls, pd.DataFrame | pd.Series):
        aligned = pd.DataFrame(align(frame.index, controls, "controls"))
        controls = np.column_stack(
            [as_numbers(column, str(name)) for name, column in aligned.items()]
        )
    try:
        matrix = (
            sparse.csr_array(controls, dtype=float)
            if sparse.issparse(controls)
            else np.asarray(controls, float)
        )
    except (TypeError, ValueError) as error:
        raise OrthoError(
            "controls must be a formula's right side, such as 'a + b', or a numeric matrix."
        ) from error
    if matrix.ndim != 2 or matrix.shape[0] != len(frame) or not matrix.shape[1]:
        raise OrthoError(
            f"controls must be a matrix with {len(frame):,} rows; got shape {matrix.shape}."
        )
    return None, matrix


def _absorbs_intercept(sample: Sample) -> bool:
    """Say whether some combination of the effects is constant over rows."""
    matrix = sample.loadings if sample.id_sets else sample.controls
    if matrix is None:
        return True
    if sparse.issparse(matrix) and matrix.shape[1] > _MOST_DENSE_CONTROLS:
        return _spans_constant(matrix)
    with np.errstate(all="ignore"):
        gram, totals = matrix.T @ matrix, np.ones(len(sample)) @ matrix
    gram = sparse.coo_array(gram).toarray()
    if not np.isfinite(gram).all():
        return "Intercept" in (
            sample.loading_names if sample.id_sets else sample.control_names or []
        )
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    fit = np.linalg.lstsq(gram / np.outer(scale, scale), totals / scale, rcond=None)[0] / scale
    return np.allclose(matrix @ fit, 1.0, rtol=1e-6, atol=0)


def _absorbed_references(sample: Sample, design: Design) -> list[str]:
    """Return the stated reference columns whose levels add up to something the effects absorb.

    One of those levels must go, and the test for collinearity would take the last.
    """
    absorbed = []
    for reference, names in design.stated_references().items() if design.absorbs_intercept else ():
        total = sample.exog[:, np.isin(sample.names, names)].sum(axis=1)
        known = ~np.isnan(total)
        if known.any() and any(is_nested(ids.codes[known], total[known]) for ids in sample.factors):
            absorbed.append(reference)
    return absorbed


def _spans_constant(matrix: Any) -> bool:
    """Regress a constant on a sparse matrix, without forming its Gram matrix."""
    norms = np.sqrt(np.ones(matrix.shape[0]) @ matrix.multiply(matrix))
    if not np.isfinite(norms).all():
        return False
    scaled = matrix.multiply(1 / np.where(norms > 0, norms, 1.0)).tocsr()
    fit = lsmr(scaled, np.ones(matrix.shape[0]), atol=1e-13, btol=1e-13, conlim=0, maxiter=5_000)[0]
    return np.allclose(scaled @ fit, 1.0, rtol=1e-6, atol=0)


def _checked(sample: Sample, missing: str) -> Sample:
    """Refuse infinite terms, drop undefined ones, and count a repeated pair once."""
    if sample.trials is not None and not sample.trials.all():
        sample = sample.without(sample.trials == 0, "no trials")
    terms = [(sample.endog_name, sample.endog)]
    if sample.loadings is not None:
        terms += zip(sample.loading_names, sample.loadings.T)
    if sample.instruments is not None:
        terms += zip(sample.instrument_names or (), sample.instruments.T)
    if sample.offset_design and sample.offset is not None:
        terms.append((" + ".join(sample.offset_design.names), sample.offset))
    if sample.controls is not None:
        terms.append(("controls", abs(sample.controls) @ np.ones(sample.controls.shape[1])))
    wild = np.flatnonzero(~np.isfinite(sample.extremes).all(axis=0))
    every = chain(terms[:1], ((sample.names[j], sample.exog[:, j]) for j in wild), terms[1:])
    suspects = [(name, values) for name, values in every if not np.isfinite(values).all()]
    for name, values in suspects:
        check_finite(values, name)
    if suspects:
        undefined = np.any([np.isnan(values) for _, values in suspects], axis=0)
        message = (
            f"{listed(name for name, _ in suspects)} cannot be computed in {undefined.sum():,} "
            "rows, as the log of a negative number cannot."
        )
        if missing != "drop" or undefined.all():
            raise OrthoError(f"{message} Change the term, or drop those rows.")
        sample = sample.without(undefined, "undefined term")
        sample = replace(sample, warnings=[*sample.warnings, f"{message} They are dropped."])
        return _checked(sample, "raise")
    if sample.dyads is not None:
        extras = [a for a in (sample.offset, sample.weights, sample.trials) if a is not None]
        repeated = repeated_pairs(
            sample.dyads,
            [*(values for _, values in terms), *sample.exog.T, *extras],
            sample.factors,
        )
        if repeated.any():
            sample = sample.without(repeated, "repeated pair")
    return sample
