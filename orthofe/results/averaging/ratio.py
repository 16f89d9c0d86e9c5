"""The ratio of a mean to what it would be without an effect, from the averages of those two."""

from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.errors import OrthoError, listed
from orthofe.results.averaging.request import Measured

RATIO_NOTE = (
    "Each is the treated rows' mean outcome over their mean without treatment. Its test of a ratio "
    "of 1, and its interval, come from the log."
)


def as_ratios(measured: Measured) -> Measured:
    """Turn terms that alternate between an effect and a mean into mean / (mean - effect).

    The covariance is the delta method's. Any bias is that of the log.
    """
    averaged, covariance, counts = measured
    rank = {term: j for j, term in enumerate(dict.fromkeys(averaged.terms))}
    is_mean = np.array([rank[term] % 2 == 1 for term in averaged.terms])
    own, values = np.flatnonzero(~is_mean), averaged.average.values
    treated, untreated = values[is_mean], values[is_mean] - values[own]
    if (undefined := (treated <= 0) | (untreated <= 0)).any():
        raise OrthoError(
            f"{listed(np.array(averaged.names)[own[undefined]], 5)} has no ratio: the mean with "
            "treatment, or that without, is not positive. Use scale='outcome', or larger groups."
        )
    ratios, slopes = treated / untreated, [1 / untreated, 1 / treated - 1 / untreated]
    parts = list(zip(slopes, (own, np.flatnonzero(is_mean))))
    matrix: Any = sum(
        np.outer(ratios * a, ratios * b) * covariance.matrix[np.ix_(rows, columns)]
        for a, rows in parts
        for b, columns in parts
    )
    bias: Any = averaged.bias
    if bias is not None:
        bias = sum(np.sort(slope * bias[:, rows], axis=0) for slope, rows in parts)
    averaged = replace(
        averaged,
        terms=[averaged.terms[j] for j in own],
        keys=[averaged.keys[j] for j in own],
        average=replace(averaged.average.take(own), values=ratios),
        bias=bias,
    )
    covariance = replace(
        covariance,
        matrix=matrix,
        df=None if covariance.df is None else covariance.df[own],
        vanished=np.flatnonzero(np.isnan(np.diag(matrix))).tolist() if covariance.vanished else (),
    )
    return Measured(averaged, covariance, counts)
