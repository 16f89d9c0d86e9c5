"""The effects' part of the index in new rows of a crossed model."""

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign, estimable
from orthofe.errors import OrthoError
from orthofe.estimation.first_step import Effects
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample


def summed_effects(
    sample: Sample, design: EffectDesign, effects: Effects, rows: NewRows, boundary: Array
) -> Array:
    """Add up each row's effects, with NaN where an id is unseen or the sum is not identified."""
    controls = control_matrix(rows)
    if controls is not None:
        total = controls @ effects[-1]
    else:
        total = _by_given_controls(sample, effects[-1], rows)
    codes = id_codes(rows)
    sets = [values for values, ends in zip(effects, design.coded) for _ in ends]
    parts = np.array([values[own] for values, own in zip(sets, codes)]).reshape(codes.shape)
    above, below = np.isposinf(parts).any(axis=0), np.isneginf(parts).any(axis=0)
    finite = np.where(np.isfinite(parts), parts, 0.0).sum(axis=0)
    total += np.select([above, below], [np.inf, -np.inf], finite)
    known = (codes >= 0).all(axis=0) & (above | below | ~np.isnan(parts).any(axis=0))
    if (torn := known & above & below).any():
        total[torn] = _own_limits(design, codes[:, torn], boundary)
    if rows.certain is not None and (separated := rows.certain & (boundary != 0)).any():
        # Effects can run off together, with no one of them infinite, where the other rows let them.
        loose = known & np.isfinite(total)
        loose[loose] = ~identified(design, codes[:, loose], ~separated)
        if loose.any():
            total[loose] = _own_limits(design, codes[:, loose], boundary)
    if not isinstance(rows, SampleRows) and known.any():
        known &= ~np.isnan(total)
        own = None if controls is None else controls[known]
        known[known] = identified(design, codes[:, known], controls=own)
    return np.where(known, total, np.nan)


def id_codes(rows: NewRows) -> Array:
    """Return the (ids, rows) codes of each factor, then of a pair's two nodes; -1 if unseen."""
    by_set = [rows.codes(ids).reshape(len(rows), -1).T for ids in rows.sample.id_sets]
    return np.concatenate([np.zeros((0, len(rows)), dtype=int), *by_set])


def control_matrix(rows: NewRows) -> Array | None:
    """Return the rows' controls, if a formula gives them."""
    design = rows.sample.control_design
    return None if design is None else rows.matrix(design)


def _by_given_controls(sample: Sample, coefficients: Array, rows: NewRows) -> Array:
    if sample.controls is None:
        return np.zeros(len(rows))
    try:
        return rows.from_sample(sample.controls @ coefficients, "controls", np.nan)
    except OrthoError:
        raise OrthoError(
            "The controls came as a matrix, so predict can serve only the data that the model was "
            "fitted to. Give controls as a formula to predict for other rows."
        ) from None


def _sample_codes(design: EffectDesign) -> list[Array]:
    return [codes for ends in design.coded for codes in ends]


def _own_limits(design: EffectDesign, codes: Array, boundary: Array) -> Array:
    """Where infinite effects leave a sum open, follow the sample's row with the same ids."""
    signs = pd.Series(boundary, pd.MultiIndex.from_arrays(_sample_codes(design)))
    signs = signs[~signs.index.duplicated()].reindex(pd.MultiIndex.from_arrays(list(codes)))
    return np.select([signs > 0, signs < 0], [np.inf, -np.inf], np.nan)


def extended(design: EffectDesign, codes: Array, controls: Array | None) -> EffectDesign:
    """Return the sample's design followed by other rows of seen ids; with controls if given."""
    stacked = [np.concatenate(pair) for pair in zip(_sample_codes(design), codes)]
    count = len(design.factors)
    dyads = None if design.dyads is None else (stacked[count], stacked[count + 1])
    both = None if controls is None else np.vstack([design.controls, controls])
    return EffectDesign(stacked[:count], dyads, both)


def identified(
    design: EffectDesign, codes: Array, among: Array | None = None, controls: Array | None = None
) -> Array:
    """Flag the columns of seen ids whose summed effect the sample, or its masked rows, fix."""
    if not design.coded and controls is None:
        return np.ones(codes.shape[1], dtype=bool)
    both = extended(design, codes, controls)
    used = np.zeros(both.n_rows, dtype=bool)
    used[: design.n_rows] = True if among is None else among
    return estimable(both, used)[design.n_rows :]
