"""How much of the outcome a linear model explains."""

import numpy as np

from orthofe.identify.screen import net_of_effects
from orthofe.inference.fit import Fit


def r_squared(fit: Fit) -> dict[str, float]:
    """Return R2 with and net of the least-squares effects, over the rows in the equation."""
    sample = fit.spec.sample
    # With instruments, the specification's own regressors are the first stage's fit.
    exog = sample.exog[:, np.isin(sample.names, fit.spec.names)]
    weights = sample.row_weights * fit.estimate.usage.rows
    outcome = sample.endog if sample.offset is None else sample.endog - sample.offset
    columns = np.column_stack([outcome, outcome - exog @ fit.estimate.theta[: exog.shape[1]]])
    within, residual = weights @ net_of_effects(sample, columns, weights) ** 2
    total = weights @ (outcome - np.average(outcome, weights=weights)) ** 2
    with np.errstate(all="ignore"):
        return {"rsquared": 1 - residual / total, "rsquared_within": 1 - residual / within}
