"""What a fit checks about the variance of shares, and of counts with trials."""

from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.families import Family
from orthofe.identify.screen import net_of_effects
from orthofe.sample.sample import Sample

# Counts are overdispersed beyond this ratio, if it is also this many standard errors above one.
_DISPERSED, _ERRORS = 1.5, 4.0


def check_covariance(family: Family, cov_type: str) -> None:
    """Raise if the covariance needs a variance that the model does not give."""
    if cov_type == "nonrobust" and not family.has_law:
        raise OrthoError(
            "The model gives only the mean of a share, so it has no cov_type='nonrobust'. Use the "
            "default or cluster=. If the shares are counts of independent trials, fit the counts "
            "with trials=."
        )


def dispersion_warnings(sample: Sample, family: Family, fold: Any, theta: Array) -> list[str]:
    """Return a warning if counts vary more than independent trials would, by Pearson's ratio."""
    if not (family.fractional and family.has_law):
        return []
    mean = fold.step.fitted(theta)
    rows = fold.usage.rows & (mean > 0) & (mean < 1)
    n_effects = fold.problem.structure.n_effects(rows, fold) if rows.any() else 0
    if (freedom := rows.sum() - n_effects - len(theta)) <= 0:
        return []
    mean = np.where(rows, mean, 0.5)
    # One scoring step takes the effects' error out of the residuals, as if the link were logistic.
    variance = mean * (1 - mean)
    weights = family.trials * variance
    # A little weight keeps the effects of the other rows determined.
    weights = np.where(rows, weights, 1e-8 * np.median(weights[rows]))
    working = rows * (sample.endog - mean) / variance
    net = net_of_effects(sample, working[:, None], weights)[:, 0]
    ratio = (weights * rows) @ net**2 / freedom * (1 - n_effects / (family.trials @ rows))
    if not ratio > max(_DISPERSED, 1 + _ERRORS * np.sqrt(2 / freedom)):
        return []
    return [
        f"The counts vary about {ratio:,.1f} times as much as independent trials would, so the "
        "correction for the effects is too small, and so are any 'nonrobust' errors. Fit successes "
        "over trials as a share, without trials=; weights= can favour the larger rows."
    ]
