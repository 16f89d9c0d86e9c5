"""Finite differences in the common parameters, for Jacobians that have no closed form."""

from collections.abc import Callable

import numpy as np

from orthofe.arrays import Array, independent, whitener
from orthofe.engine.pulse import beat

_CENTRAL_STEP, _FORWARD_STEP = 2e-5, 3e-7


def differentiate(
    function: Callable[[Array], Array], metric: Array, value: Array | None = None
) -> Array:
    """Differentiate ``function(step)`` at a step of zero; the parameters make a new last axis.

    The steps are orthonormal in ``metric``, which keeps nearly collinear parameters apart. Given
    the ``value`` at zero, differences are one-sided: half the work, for six digits and not nine.
    """
    if not len(metric):
        return np.zeros((*np.shape(function(np.zeros(0))), 0))
    frame = whitener(metric[:, :, None])
    steps = frame[:, :, 0] + np.diag(~independent(frame)[:, 0])
    steps *= _CENTRAL_STEP if value is None else _FORWARD_STEP
    changes = []
    for step in steps.T:
        beat("differentiating the equation")
        moved = np.asarray(function(step))
        changes.append((moved - function(-step)) / 2 if value is None else moved - value)
    return np.stack(changes, axis=-1) @ np.linalg.inv(steps)
