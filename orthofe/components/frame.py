"""The one form in which every estimator of variance components reports."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from orthofe.errors import listed, warn


def pairs_of(size: int) -> list[tuple[int, int]]:
    """List the pairs of some effects: the variances first, then the covariances."""
    return [(i, i) for i in range(size)] + list(combinations(range(size), 2))


def pair_names(names: Sequence[str]) -> list[str]:
    """Name the variances and covariances, in the order of `pairs_of`."""
    pairs = ((names[i], names[j], i == j) for i, j in pairs_of(len(names)))
    return [f"var({a})" if same else f"cov({a}, {b})" for a, b, same in pairs]


def rows_are_independent(fit: Any) -> list[str]:
    """Return a warning for a clustered fit, whose clusters these components cannot follow."""
    return [
        "The fit is clustered, but the variance components' correction and standard errors take "
        "rows as independent. Errors that are correlated within a match leave part of the bias in "
        "place."
    ] * bool(fit.options.clusters)


def component_frame(
    names: list[str], columns: Sequence[Any], notes: list[str], cautions: list[str], **attrs: Any
) -> pd.DataFrame:
    """Tabulate plug-ins, estimates and standard errors, and issue the warnings."""
    frame = pd.DataFrame(np.transpose(columns), names, ["plugin", "estimate", "se"])
    if negative := [n for n, v in zip(names, columns[1]) if str(n).startswith("var(") and v < 0]:
        cautions.append(
            f"The estimate of {listed(negative)} is negative: the effects vary less than their "
            "noise alone would make them. It is reported as it is, since clipping would bias it."
        )
    for caution in cautions:
        warn(caution)
    # pandas compares attrs when it joins frames, so they hold no arrays.
    frame.attrs.update(attrs, notes=notes + cautions)
    return frame
