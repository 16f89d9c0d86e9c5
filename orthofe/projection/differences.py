"""Central differences in the common parameters, for Jacobians that have no closed form."""

from collections.abc import Callable

import numpy as np

from orthofe.arrays import Array, independent, whitener

_STEP = 2e-5


def differentiate(function: Callable[[Array], Array], metric: Array) -> Array:
    """Differentiate ``function(step)`` at a step of zero; the parameters make a new last axis.

    The steps are orthonormal in ``metric``, which keeps nearly collinear parameters apart.
    """
    frame = whitener(metric[:, :, None])
    steps = _STEP * (frame[:, :, 0] + np.diag(~independent(frame)[:, 0]))
    changes = [(np.asarray(function(step)) - function(-step)) / 2 for step in steps.T]
    return np.stack(changes, axis=-1) @ np.linalg.inv(steps)
