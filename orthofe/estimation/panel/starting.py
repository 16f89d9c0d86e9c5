"""From rough starting values to usable ones, by a fit that gives all units the same effects."""

from collections.abc import Sequence

import numpy as np

from orthofe.arrays import Array, solve_scaled
from orthofe.projection.blocks.panel import Block, Panel

_STEPS = 300


def pooled_fit(
    panel: Panel, blocks: Sequence[Block], theta: Array, effects: Array, move_effects: bool
) -> tuple[Array, Array]:
    """Maximise the likelihood in theta and one shift of all effects, by Levenberg-Marquardt."""
    size, n_mean = panel.n_effects, len(theta) - panel.n_variances
    free = np.arange(0 if move_effects else size, size + n_mean)
    rows = sum(len(block.rows) * block.weights.sum() for block in blocks)

    def objective(theta: Array, effects: Array) -> float:
        return np.sum([b.loglike(theta, effects[:, b.units]) @ b.weights for b in blocks])

    damping = 1e-3
    for _ in range(_STEPS):
        theta = with_variances(panel, blocks, theta, effects, [None] * len(blocks))
        gradient, hessian = _derivatives(blocks, theta, effects)
        gradient, hessian = gradient[free], hessian[np.ix_(free, free)]
        diagonal = np.diag(np.where(np.diag(hessian) > 0, np.diag(hessian), 1.0))
        current, step = objective(theta, effects), np.zeros(size + len(theta))
        while damping < 1e12:
            step[free] = solve_scaled(hessian + damping * diagonal, gradient)
            trial = theta + step[size:], effects + step[:size, None]
            gain = objective(*trial) - current
            if gain >= 0:
                break
            damping *= 5
        else:
            break
        theta, effects = trial
        if gain < 1e-4 * rows and damping <= 1e-3:
            break
        damping = max(damping / 10, 1e-9)
    return with_variances(panel, blocks, theta, effects, [None] * len(blocks)), effects


def _derivatives(blocks: Sequence[Block], theta: Array, effects: Array) -> tuple[Array, Array]:
    gradients, hessians = [], []
    for block in blocks:
        joint = block.joint_curvature(theta, effects[:, block.units], observed=False)
        cross, weights = joint.cross @ block.weights, block.weights
        gradients.append(np.r_[joint.score @ weights, joint.theta_score @ weights])
        own = joint.information @ weights
        hessians.append(np.block([[own, cross], [cross.T, joint.theta_information]]))
    return np.sum(gradients, axis=0), np.sum(hessians, axis=0)


def with_variances(
    panel: Panel,
    blocks: Sequence[Block],
    theta: Array,
    effects: Array,
    spreads: Sequence[Array | None],
) -> Array:
    """Refit theta's variances, allowing for each block's uncertainty about its effects, if any."""
    if not panel.n_variances:
        return theta
    sums = []
    for block, spread in zip(blocks, spreads):
        if spread is None:
            spread = np.zeros((len(effects), len(effects), len(block.units)))
        sums.append(block.variance_sums(theta, effects[:, block.units], spread))
    squares, freedom = np.sum(sums, axis=0)
    old = theta[-panel.n_variances :]
    usable = (squares > 0) & (freedom > 0) & np.isfinite(squares)
    return np.r_[theta[: -len(old)], np.where(usable, squares / np.where(usable, freedom, 1), old)]
