"""Reading ``horizon=``, and naming the averages at each horizon."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from orthofe.errors import OrthoError
from orthofe.results.averaging.request import Averaged

FARTHEST = 1_000
CARRIED = "The change feeds through later lags, along each run of rows from its initial outcomes."


class Horizons(NamedTuple):
    """Rising numbers of periods, and whether the user gave a list of them."""

    values: list[float]
    listed: bool


def read_horizons(horizon: Any) -> Horizons | None:
    """Return the horizons, or None for today's effect alone."""
    listed = np.ndim(horizon) > 0
    given = list(horizon) if listed else [horizon]
    numbers = all(isinstance(h, Real) and not isinstance(h, bool) for h in given)
    if not (given and numbers and all(h == np.inf or h in range(FARTHEST + 1) for h in given)):
        raise OrthoError(
            f"horizon must be a whole number of periods from 0 to {FARTHEST:,}, np.inf for the "
            f"long run, or a list of those; got {horizon!r:.60}."
        )
    values = sorted({np.inf if h == np.inf else int(h) for h in given})
    return Horizons(values, listed) if listed or values != [0] else None


def by_horizon(averaged: Averaged, names: Sequence[str], horizons: Horizons) -> Averaged:
    """Label averages that run through the variables, then the horizons, then the groups."""
    groups = len(averaged.keys) // (len(names) * len(horizons.values))
    terms = [name for name in names for _ in range(groups * len(horizons.values))]
    keys, first = averaged.keys, horizons.values[0]
    if horizons.listed:
        each = [h for _ in names for h in horizons.values for _ in range(groups)]
        keys, when = [{"horizon": h} | own for h, own in zip(each, keys)], "after horizon periods"
    else:
        when = "in the long run" if np.isinf(first) else f"after {first} period{'s' * (first > 1)}"
    note = (
        f"Each is the effect {when} of a change that lasts, and that moves the variable's own lags "
        "in their turn, with the row's other regressors held still."
    )
    return replace(averaged, terms=terms, keys=keys, notes=[*averaged.notes, note])
