"""What partitions send back: named sums over their units, among them a sandwich's terms."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.covariance import Sandwich, combined
from orthofe.inference.options import Options
from orthofe.partitioned.census import Keys

Sums = dict[Any, Any]
_MOST_TOTALS = 50_000_000


class Units(tuple[int, ...]):
    """The ranks of some units. Of several sets that would serve, a sum keeps the smallest."""


def negated(sums: Sums) -> Sums:
    """Return the sums that cancel these."""
    return {key: -value for key, value in sums.items()}


def add(*parts: Sums) -> Sums:
    """Add by name; a name or a label that a part lacks counts as zero."""
    total: Sums = {}
    for key in dict.fromkeys(key for part in parts for key in part):
        values = [part[key] for part in parts if key in part]
        if len(values) == 1:
            total[key] = values[0]
            continue
        if isinstance(values[0], Units):
            total[key] = min(values, key=lambda units: (len(units), units))
            continue
        if not isinstance(values[0], pd.DataFrame):
            total[key] = sum(values)
            continue
        stacked = pd.concat(values)
        total[key] = stacked.groupby(level=list(range(stacked.index.nlevels)), sort=False).sum()
        if total[key].size > _MOST_TOTALS:
            raise OrthoError(
                f"Over {len(total[key]):,} clusters are too many to hold their totals. Cluster by "
                "the panel id, or by larger groups."
            )
    return total


def spread(values: Array, clusters: Mapping[Keys, Array], unit: Keys) -> Sums:
    """Reduce observations' values to each term of their sandwich, given their clusters' labels.

    A cluster within a unit is complete, so its cross-product can be taken. Others keep totals.
    """
    sums: Sums = {}
    table, names = pd.DataFrame(values).assign(count=1.0), list(clusters)
    for size in range(bool(names), len(names) + 1):
        for chosen in combinations(range(len(names)), size):
            keys = [clusters[names[i]] for i in chosen]
            totals = table.groupby(keys, sort=False).sum() if chosen else table
            if chosen and not set(unit) <= {key for i in chosen for key in names[i]}:
                sums["totals", chosen] = totals
            else:
                sums["product", chosen], sums["clusters", chosen] = _product(totals)
    return sums


def _product(totals: pd.DataFrame) -> tuple[Array, int]:
    values = totals.to_numpy()
    return values[:, :-1].T @ values[:, :-1], int(np.count_nonzero(values[:, -1]))


def cross_product(sums: Sums, chosen: tuple[int, ...]) -> tuple[Array, int]:
    """Return that of the values' totals within some dimensions of clusters, and their number."""
    if ("totals", chosen) in sums:
        return _product(sums["totals", chosen])
    return sums["product", chosen], int(sums["clusters", chosen])


def covariance(sums: Sums, influence: Array, options: Options) -> Sandwich:
    """Return the sandwich of the combinations of the values that ``influence`` holds by row."""

    def term(chosen: tuple[int, ...]) -> tuple[Array, int]:
        product, count = cross_product(sums, chosen)
        return influence @ product @ influence.T, count

    return combined(term, len(options.clusters), options.correction)
