"""Where averages are taken: the rows of ``subset=``, the groups of ``by=``, and grids of values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, is_nested
from orthofe.columns.frame import is_missing, read_subset
from orthofe.columns.ids import IdColumns, read_groups
from orthofe.errors import OrthoError, listed
from orthofe.estimation.subgroups import EVERYONE, Subgroups
from orthofe.inference.options import flag
from orthofe.sample.lags import lags_among
from orthofe.sample.sample import Sample

MOST_POINTS = 1_000

MOST_GROUPS = 1_000


@dataclass(frozen=True)
class Selection:
    """The ``chosen`` rows, which are None for all, in groups that ``keys`` labels by column.

    ``scope`` describes them, as in "treated rows". Without ``sampling`` they are the rows of
    interest themselves, and not a draw from others.
    """

    chosen: Array | None = None
    groups: Subgroups = EVERYONE
    keys: Sequence[dict[str, Any]] = ({},)
    scope: str = "rows"
    notes: list[str] = field(default_factory=list)
    sampling: bool = True

    def masked(self, values: Array) -> Array:
        """Return weights or flags with nothing outside the chosen rows."""
        return values if self.chosen is None else values * self.chosen


ALL_ROWS = Selection()


def select(
    sample: Sample,
    subset: Any,
    by: Any,
    sampling: Any = True,
    among: Array | None = None,
    scope: str = "rows",
    derived: Mapping[str, Callable[[], pd.Series]] | None = None,
) -> Selection:
    """Read the user's choice ``among`` some rows; ``derived`` makes columns that the data lack."""
    sampling = flag("sampling", sampling)
    if subset is None and by is None:
        return Selection(among, scope=scope, sampling=sampling)
    chosen, notes = np.ones(len(sample), dtype=bool) if among is None else among, []
    if subset is not None:
        inside = read_subset(sample.frame, subset)[sample.positions]
        _check_not_outcome(sample, inside.astype(int), "subset")
        chosen, scope = chosen & inside, f"{scope} in the subset"
        if not chosen.any():
            raise OrthoError(f"The sample has no {scope}, so there is nothing to average.")
    if by is None:
        return Selection(chosen, scope=scope, sampling=sampling)

    keys = _read_keys(sample, by, derived or {})
    missing = chosen & np.any([is_missing(column) for column in keys.columns], axis=0)
    if not (chosen := chosen & ~missing).any():
        raise OrthoError(f"{keys.name!r} is missing in all the {scope}, so by= finds no group.")
    if missing.any():
        notes.append(f"Left out {missing.sum():,} {scope} whose {keys.name!r} is not known.")
    ids = keys.encode(chosen)
    if len(ids.labels) > MOST_GROUPS:
        raise OrthoError(
            f"by={keys.name!r} makes {len(ids.labels):,} groups, and the limit is "
            f"{MOST_GROUPS:,}. Bin it, as with pandas.qcut."
        )
    codes = np.zeros(len(sample), dtype=np.int64)
    codes[chosen] = ids.codes
    _check_not_outcome(sample, ids.codes, "by", chosen, keys.keys)
    levels = ids.labels.to_frame(index=False).set_axis(keys.keys, axis=1).to_dict("records")
    return Selection(chosen, Subgroups(codes, len(levels)), levels, scope, notes, sampling)


def _read_keys(
    sample: Sample, by: Any, derived: Mapping[str, Callable[[], pd.Series]]
) -> IdColumns:
    """Return the columns whose combinations are the groups, on the sample's rows."""
    several = isinstance(by, list | tuple) and len(by) != len(sample.frame)
    columns: dict[str, pd.Series] = {}
    for one in by if several else [by]:
        if isinstance(one, str) and one in derived:
            columns[one] = derived[one]()
            continue
        for found in read_groups(sample.frame, one, "by"):
            for name, column in zip(found.keys or [found.name], found.columns):
                name = f"{name}{len(columns) + 1}" if name in columns else name
                columns[name] = column.iloc[sample.positions].reset_index(drop=True)
    if not columns:
        raise OrthoError("by is empty. Pass a column, or a list of columns.")
    return IdColumns(":".join(columns), list(columns.values()), tuple(columns))


def _check_not_outcome(
    sample: Sample, codes: Array, argument: str, rows: Any = slice(None), names: Sequence[str] = ()
) -> None:
    """Raise if rows are told apart by their outcome, or by a dynamic model's lag of it."""
    outcomes = {sample.endog_name: sample.endog}
    for lag in lags_among(sample):
        outcomes[lag] = sample.frame[lag].to_numpy()[sample.positions]
    for name, values in outcomes.items():
        nonzero = (values[rows] != 0).astype(int)
        if name in names or (codes.any() and is_nested(nonzero, codes) and codes.min() == 0):
            raise OrthoError(
                f"{argument} picks rows by the outcome {listed([name])}, which is correlated with "
                "the error in the effects, so the average would be biased. Pick them by covariates."
            )


def _is_grid(sample: Sample, values: Any) -> bool:
    """Tell a list of values from one value for each row, of the data or of the sample."""
    plain = isinstance(values, list | tuple | range | np.ndarray | pd.Index)
    return plain and np.ndim(values) == 1 and len(values) not in (len(sample), len(sample.frame))


def grid_points(sample: Sample, changes: Any) -> list[dict[str, Any]]:
    """Return every combination of the listed values; without lists, one empty combination.

    A Series, or as many values as the data have rows, gives each row its own value instead.
    """
    given = changes.items() if isinstance(changes, Mapping) else ()
    grids = {
        name: list(dict.fromkeys(pd.Series(values).tolist()))
        for name, values in given
        if _is_grid(sample, values)
    }
    if not 0 < (count := prod(map(len, grids.values()))) <= MOST_POINTS:
        raise OrthoError(
            f"The values of {listed(grids)} make a grid of {count:,} points, which must be 1 to "
            f"{MOST_POINTS:,}. To give each row its own value, pass a Series."
        )
    return [dict(zip(grids, values)) for values in product(*grids.values())]
