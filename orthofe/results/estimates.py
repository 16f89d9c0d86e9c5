"""A fit's parameters and partial effects as one vector, for comparing fits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.inference.fit import Fit
from orthofe.results.averaging.margins import partial_effects


@dataclass(frozen=True)
class Estimates:
    """Named estimates, with each observation's influence on them."""

    fit: Fit
    names: list[str]
    values: Array
    errors: Array
    influence: Array
    rows: Array
    df: Array | None

    def frame(self) -> pd.DataFrame:
        """Return the estimates and their standard errors, with any own degrees in attrs."""
        frame = pd.DataFrame({"estimate": self.values, "se": self.errors}, self.names)
        if self.df is not None:
            frame.attrs["df"] = tuple(self.df.tolist())
        return frame


def estimates_of(fit: Fit, margeff: bool) -> Estimates:
    """Return a fit's parameters and, if asked, its partial effects."""
    estimate, size = fit.estimate, len(fit.spec.names)
    names, values, rows = list(fit.spec.names), estimate.theta[:size], estimate.rows
    covariances = [fit.covariance()]
    variances, influence = np.diag(covariances[0].matrix)[:size], estimate.influence()[:, :size]
    if margeff:
        averaged = partial_effects(fit, None, "dydx", True, None)
        average = averaged.average
        names += [f"dy/dx[{name}]" for name in averaged.names]
        covariances.append(fit.average_covariance(average))
        variances = np.r_[variances, np.diag(covariances[1].matrix)]
        values, rows = np.r_[values, average.values], rows | average.rows
        influence = np.hstack([influence, average.influence])
    degrees = [covariance.df for covariance in covariances if covariance.df is not None]
    df = np.concatenate(degrees) if degrees else None
    return Estimates(fit, names, values, np.sqrt(variances), influence, rows, df)
