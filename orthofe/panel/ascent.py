"""Climbing a panel's profile likelihood, for a start where Newton's steps on its score are lost."""

from collections.abc import Sequence

import numpy as np

from orthofe.arrays import Array, invert_stacked
from orthofe.panel.blocks import Block, informations, total_weight
from orthofe.panel.reference import Modes

_STEPS, _HALVINGS = 60, 20
# The gain for each row at which Newton's method can take over.
_NEAR = 1e-7


def climbed(blocks: Sequence[Block], mle: Modes, theta: Array) -> Array:
    """Take steps of Fisher scoring from theta, each cut until it raises the likelihood."""

    def height(theta: Array) -> float:
        if not blocks[0].panel.admissible(theta):
            return -np.inf
        effects = mle.at(theta)
        return np.sum([b.loglike(theta, effects[:, b.units]) @ b.weights for b in blocks])

    here = height(theta)
    for _ in range(_STEPS):
        effects = mle.at(theta)
        joints = (b.joint_curvature(theta, effects[:, b.units], False) for b in blocks)
        score = np.sum([joint.theta_score for joint in joints], axis=0)
        step = invert_stacked(informations(blocks, theta, effects)[0][..., None])[..., 0] @ score
        if not step @ score > _NEAR * total_weight(blocks):
            break
        for _ in range(_HALVINGS):
            if (there := height(theta + step)) > here + 0.1 * step @ score:
                break
            step /= 2
        else:
            break
        theta, here = theta + step, there
    return theta
