"""`variance_components` of a linear model, as a labelled frame with its account of the sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from orthofe.components.decomposition import Decomposition, decompose
from orthofe.components.frame import component_frame, rows_are_independent
from orthofe.engine.threads import one_blas_thread
from orthofe.errors import OrthoError
from orthofe.sample.sample import Sample

# Random projections matter once their error is this share of a standard error.
_NOISY = 0.3


class Positions(tuple[int, ...]):
    """Row numbers that pandas, which deep-copies ``attrs`` in every operation, need not walk."""

    def __deepcopy__(self, memo: Any) -> Positions:
        return self


@one_blas_thread
def linear_components(
    fit: Any, method: str, order: Any, matrix: Any, n_projections: Any, seed: int
) -> pd.DataFrame:
    """Refit by least squares on the connected set, and correct the effects' quadratic forms.

    The corrected forms are fully orthogonal, so the fit's order, first step and split do not
    enter.
    """
    sample = fit.spec.sample
    _check_request(sample, order)
    named = matrix if matrix is None or type(matrix) is dict else {"quadratic form": matrix}
    found = decompose(
        sample.endog if sample.offset is None else sample.endog - sample.offset,
        fit.spec.exog,
        sample.weights,
        sample.effect_design(),
        [ids.name for ids in sample.id_sets],
        method,
        named and {name: _aligned(sample, name, value) for name, value in named.items()},
        n_projections,
        seed,
    )
    dropped = {reason: int(rows.sum()) for reason, rows in found.usage.dropped.items()}
    return component_frame(
        found.names,
        [found.plugin, found.estimate, found.se],
        _notes(found, method, matrix is not None),
        _cautions(found, dropped, fit),
        method=method,
        nobs=int(found.usage.rows.sum()),
        pruned_rows=Positions(sample.positions[~found.usage.rows].tolist()),
        levels=found.levels,
        dropped=dropped,
        n_projections=found.draws,
        projection_error=dict(zip(found.names, found.projection_error.tolist())),
        outcome_variance=found.outcome_variance,
        residual_variance=found.residual_variance,
        error_variance=found.error_variance,
    )


def _check_request(sample: Sample, order: int | str) -> None:
    if order in (0, 1):
        raise OrthoError(
            f"In a linear model, order={order} gives the plug-in, which is the column 'plugin'. "
            'Leave order out: order 2, every higher order and "full" are one estimator.'
        )
    if not sample.id_sets:
        raise OrthoError("Variance components need groups or dyads; this model has only controls.")


def _aligned(sample: Sample, name: str, matrix: Any) -> Any:
    """Refuse a labelled matrix whose labels are not the levels in order."""
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.index, pd.RangeIndex):
        levels = [label for ids in sample.id_sets for label in ids.labels]
        if list(matrix.index) != levels or list(matrix.columns) != levels:
            raise OrthoError(
                f"The labels of the matrix {name!r} are not the levels in the order of "
                "fixed_effects. Reorder it, or pass an array."
            )
    return matrix


def _notes(found: Decomposition, method: str, own_matrix: bool) -> list[str]:
    levels = ", ".join(f"{count:,} levels of {name}" for name, count in found.levels.items())
    which = "leave-one-out connected" if method == "leave_out" else "connected"
    notes = [
        f"Least squares on the {which} set: {found.usage.rows.sum():,} rows, {levels}.",
        "The value is the same under every normalisation of the effects."
        if own_matrix
        else "Each set of effects is centred at its mean over these rows, which removes the "
        "normalisation; moments are weighted by rows and divide by their total.",
        "Standard errors hold the effects fixed and take the rows' errors as independent"
        + ("." if method == "leave_out" else ", normal and of one variance."),
    ]
    if found.draws:
        notes.append(
            f"Traces and leverages come from {found.draws:,} random projections, whose error is at "
            f"most {_noise(found):.0%} of a standard error."
        )
    return notes + found.usage.notes


def _noise(found: Decomposition) -> float:
    positive = found.se > 0
    return float(np.max(found.projection_error[positive] / found.se[positive], initial=0.0))


def _cautions(found: Decomposition, dropped: Mapping[str, int], fit: Any) -> list[str]:
    cautions = list(found.usage.warnings)
    if dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        cautions.append(
            f"The variance components use {found.usage.rows.sum():,} of {len(found.usage.rows):,} "
            f"rows. Pruned: {reasons}."
        )
    cautions += rows_are_independent(fit)
    if _noise(found) > _NOISY:
        cautions.append(
            f"The random projections' error is {_noise(found):.0%} of a standard error. Raise "
            "n_projections."
        )
    return cautions
