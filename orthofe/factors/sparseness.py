"""How weakly the smaller factors' levels are linked, and the bias that their correction leaves."""

from collections.abc import Sequence

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign
from orthofe.crossed.mle import prune
from orthofe.estimation.usage import Usage

# A design is sparse from this forecast, in standard errors.
_SPARSE = 0.35


def links_of(factors: Sequence[Array], rows: Array, boundary: Array, summed: bool) -> Array:
    """Count the informative rows, and then those that tell each level from the units.

    The unit comes first among ``factors``. For counts that are ``summed`` over partitions, only
    units are pruned, since no partition knows whether a level is informative.
    """
    prune(EffectDesign(factors[:1] if summed else factors), usage := Usage(rows), boundary)
    gram = EffectDesign(factors, leader=0).sparse_gram(usage.rows.astype(float))
    within = gram.head.diagonal() - (gram.wing * gram.wing).T @ (1 / np.maximum(gram.shaft, 1))
    return np.r_[usage.rows.sum(), within]


def bias_left(links: Array) -> float:
    """Forecast that bias in standard errors, by a rule fitted to simulations."""
    count, within = links[0], links[1:]
    rare = np.minimum(6 / within[within > 1e-6] ** 2, 1).sum()
    return float(0.6 * np.sqrt(rare / np.sqrt(count or 1)))


def sparse_warnings(left: float) -> list[str]:
    """Return a warning if the forecast is that of a sparse design."""
    if left < _SPARSE:
        return []
    return [
        "Many levels of the smaller factors are linked to the rest by only a few rows, so the "
        f"correction for their noise is incomplete, and may leave a bias of about {left:.1f} "
        "standard errors. Merge the rare levels, or keep those with many movers."
    ]
