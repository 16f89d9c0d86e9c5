"""Outcomes that are shares, or counts of successes in a number of trials."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import as_numbers, check_finite
from orthofe.columns.ids import Ids
from orthofe.errors import OrthoError, listed
from orthofe.families.shares import is_share

_COUNTS = "For counts with no upper limit use OrthoPoisson or OrthoNegativeBinomial."
# Computed shares and counts may be off by this much, as they are in single precision.
ROUNDING = 1e-6
MOST_TRIALS = 10**12
# Published shares are rounded, so their total is only this near one.
_NEARLY = 0.005


def _whole(values: Array) -> tuple[Array, Array]:
    """Return the nearest integers, and flag the values that are not near them."""
    nearest = np.round(values)
    return nearest, np.abs(values - nearest) > ROUNDING * np.abs(nearest)


def read_trials(column: pd.Series) -> Array:
    """Return the numbers of trials, which may be zero."""
    values = as_numbers(column, "trials")
    check_finite(values, "trials")
    trials, broken = _whole(values)
    if (invalid := broken | (trials < 0) | (trials > MOST_TRIALS)).any():
        raise OrthoError(
            f"trials must be whole numbers from 0 to {MOST_TRIALS:.0e}, but holds "
            f"{listed(np.unique(values[invalid]), 5)}. Set codes for missing values to NaN. To "
            "give some shares more weight, drop trials= and pass weights=."
        )
    if not trials.any():
        raise OrthoError("trials is zero in every row. Pass each row's number of tries.")
    return trials


def success_shares(counts: Array, trials: Array, name: str) -> Array:
    """Check counts of successes, and divide them by their trials; no trials give a share of 0."""
    successes, broken = _whole(counts)
    if (invalid := broken | (counts < 0)).any():
        raise OrthoError(
            f"With trials=, the outcome {name!r} must be the count of successes, but holds "
            f"{listed(np.unique(counts[invalid]), 5)}. Multiply a share by its trials and round "
            "it, or fit the share without trials=. Set codes for missing values to NaN."
        )
    if (above := successes > trials).any():
        first = above.argmax()
        raise OrthoError(
            f"The outcome {name!r} is above trials in {above.sum():,} rows, as in "
            f"{successes[first]:,.0f} of {trials[first]:,.0f}. trials counts the successes and the "
            f"failures together; correct it, or drop those rows. {_COUNTS}"
        )
    return successes / np.maximum(trials, 1)


def share_remedy(values: Array, name: str) -> str:
    """Say how an outcome outside [0, 1] could be a share, if its range allows that."""
    values = values[~np.isnan(values)]
    low, high = values.min(), values.max()
    if len(np.unique(values)) < 3:
        return "Recode it as 0/1, or as a boolean or two-level categorical."
    if low < 0:
        return "If negative values mark missing ones, set them to NaN."
    remedies, whole = [], not (values % 1).any()
    if not whole and np.mean(values > 1) < 0.05:
        remedies.append("If it is a share with a few errors, correct them or cap it at 1.")
    elif high > (10 if whole else 1) and np.mean(values > 100) < 0.05:
        capped = " and cap it at 1" * bool(high > 100)
        remedies.append(f"If {name!r} is a percentage, divide it by 100{capped}.")
    if whole:
        remedies.append("If it counts successes, pass the number of tries as trials=.")
    return " ".join(remedies)


def share_notes(endog: Array, trials: Array | None) -> list[str]:
    """Say that the outcome is a share, if it is."""
    if not is_share(endog, trials):
        return []
    if trials is None:
        return ["The outcome is a share, of which only the mean is modelled."]
    return [
        "The outcome is a share of successes in independent trials. Predictions and effects are "
        "for that share, and averages count each row alike, whatever its trials."
    ]


def composition_warnings(endog: Array, factors: Sequence[Ids]) -> list[str]:
    """Return a warning if the shares of each level of some factor divide one whole."""
    for ids in factors if is_share(endog, None) else ():
        whole = np.abs(np.bincount(ids.codes, endog)[np.bincount(ids.codes) > 1] - 1) < _NEARLY
        if whole.sum() > 2 and whole.mean() > 0.8:
            return [
                f"The shares add up to one within each {ids.name!r}, but this model takes its rows "
                "to be independent, so its estimates are wrong. For the parts of a whole use "
                "OrthoPoisson with the same formula, which is the multinomial logit of the shares."
            ]
    return []
