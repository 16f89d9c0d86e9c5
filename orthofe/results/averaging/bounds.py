"""Bounds that hold the truth for any law of the effects, and intervals around them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from orthofe.arrays import Array
from orthofe.display.tables import Summary, check_alpha
from orthofe.engine.threads import one_blas_thread
from orthofe.errors import OrthoError
from orthofe.estimation.fitting import Average
from orthofe.estimation.subgroups import Subgroups
from orthofe.estimation.target import Target
from orthofe.inference.fit import Fit

_BISECTIONS = 60


@one_blas_thread
def average_bias(
    fit: Fit, targets: Sequence[Target], weights: Array, groups: Subgroups, average: Average
) -> Array:
    """Return the (2, m) least and greatest bias of global averages, the coefficients' included."""
    (solution,) = fit.estimate.solutions
    counts = groups.total(weights * average.rows, np.arange(len(weights)))[average.groups]
    with np.errstate(all="ignore"):
        through = (
            counts[:, None] * average.jacobian @ solution.solve_bread(np.eye(len(solution.theta)))
        )
        return solution.folds[0].bias(solution.theta, through, targets, weights, groups) / counts


def shown_bounds(results: Any, alpha: float) -> pd.DataFrame | None:
    """Return the bounds of results or averages for a summary or a plot, if they are not points."""
    return results.bounds(alpha) if np.any(results._to_bound(alpha)[1].get("bias", 0)) else None


def headed(bounds: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Name the columns for a summary."""
    return bounds.set_axis(
        ["lower bound", "upper bound", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
    )


def with_bounds(summary: Summary, bounds: pd.DataFrame | None, alpha: float) -> Summary:
    """Add any bounds to a summary, as a table under the estimates."""
    if bounds is not None:
        summary.tables.append(Summary("", [], headed(bounds, alpha), []).tables[1])
    return summary


def bounds(self: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Bound each estimate's target, whatever the law of the effects and its tie to the regressors.

    The bounds take off the least and the greatest bias that ``order="global"`` can have, over
    every value of each unit's effect: in a logit or probit, a mean index within ±14. Unless the
    coefficients are a static logit's, they hold to first order in the coefficients' error. A fully
    orthogonal estimate is its own bounds.

    Parameters
    ----------
    alpha : float
        One minus the level of the intervals.

    Returns
    -------
    DataFrame
        ``lower`` and ``upper`` are the bounds. ``ci_lower`` and ``ci_upper`` add sampling error,
        as in Imbens and Manski (2004), to cover the parameter and not the whole of its bounds.
    """
    # The table starts with values and errors; about["bias"] holds their least and greatest bias.
    table, about, df = self._to_bound(alpha)
    check_alpha(alpha)
    if "bias" not in about and self.order != "full":
        raise OrthoError(
            f'The bias of order {self.order} has no known bound. Bounds need order="global", which '
            "logits, probits and other finite outcomes have with one effect for each unit."
        )
    values, errors = table.to_numpy().T[:2]
    upper, lower = values - about.get("bias", np.zeros((2, 1)))
    law = stats.norm() if df is None else stats.t(df)
    with np.errstate(divide="ignore", invalid="ignore"):
        width = np.nan_to_num((upper - lower) / errors)
    low, high = (np.broadcast_to(law.isf(tail), values.shape) for tail in (alpha, alpha / 2))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = law.sf(middle) + law.sf(middle + width) > alpha
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    columns = {"lower": lower, "upper": upper}
    columns |= {"ci_lower": lower - high * errors, "ci_upper": upper + high * errors}
    return pd.DataFrame(columns, table.index)
