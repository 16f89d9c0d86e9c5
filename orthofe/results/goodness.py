"""How much of the outcome a linear model explains."""

import numpy as np

from orthofe.identify.screen import net_of_effects
from orthofe.inference.fit import Fit
from orthofe.specs.index.base import IndexBased


def has_r_squared(fit: Fit) -> bool:
    """Say whether a fit is one of least squares, with lags and feedback or without."""
    return isinstance(fit.spec, IndexBased) and fit.spec.linear_in_effects


def r_squared(fit: Fit) -> dict[str, float]:
    """Return R2 with and net of the least-squares effects, over the rows in the equation."""
    assert isinstance(fit.spec, IndexBased)
    sample = fit.spec.index.columns
    # With instruments, the specification's own regressors are the first stage's fit.
    exog = sample.exog[:, np.isin(sample.names, fit.spec.names)]
    weights = sample.row_weights * fit.estimate.usage.rows
    outcome = sample.endog if sample.offset is None else sample.endog - sample.offset
    columns = np.column_stack([outcome, outcome - exog @ fit.estimate.theta[: exog.shape[1]]])
    within, residual = weights @ net_of_effects(sample, columns, weights) ** 2
    total = weights @ (outcome - np.average(outcome, weights=weights)) ** 2
    with np.errstate(all="ignore"):
        return {"rsquared": 1 - residual / total, "rsquared_within": 1 - residual / within}
