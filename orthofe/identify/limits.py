"""What a direction of separation does to predictions and to partial effects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import LeastSquares
from orthofe.errors import OrthoError
from orthofe.estimation.first_step import FAR_INDEX
from orthofe.identify.separation import Separation
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.targets.partial_effects import PartialEffects

# The direction is at least one in size where it is not zero.
_ON_DIRECTION = 1e-3


def _effects_part(sample: Sample, found: Separation) -> Array:
    return found.index - sample.exog @ found.gamma[: len(sample.names)]


def far_sample(sample: Sample, found: Separation) -> Sample:
    """Return the sample for targets, whose offset holds the effects' part of the direction."""
    part = FAR_INDEX * _effects_part(sample, found)
    return replace(sample, offset=part if sample.offset is None else sample.offset + part)


def with_limits(
    index: Array, found: Separation, rows: NewRows, row_effects: Callable[..., Array], among: Any
) -> Array:
    """Make a predicted index infinite in the rows that lie along the direction."""
    sample, direction, level = rows.sample, found.index, found.level
    if not isinstance(rows, SampleRows):
        assert sample.design is not None
        if level is None:
            design = sample.effect_design().subset(found.rows)
            effects = LeastSquares(design).coefficients(_effects_part(sample, found)[found.rows])
            effects[design.diagonal(np.ones(design.n_rows)) == 0] = np.nan
            level = row_effects(design.split(effects), rows)  # type: ignore[assignment]
        direction = rows.matrix(sample.design, among) @ found.gamma[: len(sample.names)] + level
    return np.where(np.abs(direction) > _ON_DIRECTION, np.copysign(np.inf, direction), index)


def omit_infinite(effects: PartialEffects, sample: Sample, found: Separation, method: str) -> None:
    """Leave out the slopes that the direction makes infinite."""
    assert sample.design is not None
    if method.startswith("ey"):
        raise OrthoError(
            "Some rows are perfectly predicted, so the log of the mean has no average slope. Use "
            "method='dydx', or refit without those rows."
        )
    moved = np.array(sample.names)[found.gamma[: len(sample.names)] != 0]
    for name in sample.design.variables:
        infinite = (
            name not in effects.discrete and np.isin(sample.design.touched(name), moved).any()
        )
        if infinite and effects.targets.pop(name, None) is not None:
            effects.omitted[name] = "its coefficient is infinite"
