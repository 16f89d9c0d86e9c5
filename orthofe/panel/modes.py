"""Maximising a panel's likelihood: in each unit's effects, and from rough starting values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orthofe.arrays import Array, apply_stacked, invert_stacked, quadratic_stacked, solve_scaled
from orthofe.panel.blocks import Block, Panel, total_weight

# Newton's method squares the error, and the last step is taken, so this leaves about 1e-12.
TIGHT = 1e-6
# A step this short cannot be judged by the change in the objective, which is lost in rounding.
_TRUSTED = 1e-4
_STEPS = 300


@dataclass
class _Point:
    effects: Array
    gradient: Array
    information: Array
    objective: Array


def find_modes(
    block: Block,
    theta: Array,
    start: Array,
    centre: Array,
    precision: Array,
    tolerance: float = TIGHT,
    budget: int = 200,
) -> tuple[Array, Array]:
    """Maximise each unit's penalised log-likelihood; return the effects and which ones settled."""

    def evaluate(effects: Array) -> _Point:
        local, pull = block.curvature(theta, effects), precision @ (effects - centre)
        objective = np.zeros(len(block.units))
        if local.loglike is not None:
            objective = local.loglike - 0.5 * (pull * (effects - centre)).sum(axis=0)
        return _Point(effects, local.score - pull, local.information, objective)

    here, share = evaluate(start), np.ones(len(block.units))
    for spent in range(budget):
        step = apply_stacked(invert_stacked(here.information + precision[..., None]), here.gradient)
        ruler = block.ruler(theta, here.effects, here.information + precision[..., None])
        size = np.sqrt(np.abs(quadratic_stacked(ruler, step)))
        settled = size < tolerance
        active = ~settled & np.isfinite(size) & (share > 1e-12)
        if not active.any() or (spent and len(active) > 64 and active.mean() < 0.25):
            effects = here.effects + np.where(settled, step, 0.0)
            if active.any():
                rest = block.select(active), theta, effects[:, active], centre[:, active]
                effects[:, active], settled[active] = find_modes(
                    *rest, precision, tolerance, budget - spent
                )
            return effects, settled
        step = block.shorten(step, size) * share
        trial = evaluate(here.effects + step)
        gain = trial.objective - here.objective
        if block.panel.concave:
            # The trapezoid rule spares the logarithms, and concavity makes it safe.
            gain = ((here.gradient + trial.gradient) * step).sum(axis=0)
        better = (gain > 0) | (size < _TRUSTED)
        share = np.where(better, np.minimum(1.0, 2 * share), share / 2)
        if not better.all():
            pairs = zip(vars(trial).values(), vars(here).values())
            trial = _Point(*(np.where(better, new, old) for new, old in pairs))
        here = trial
    return here.effects, np.zeros(len(block.units), dtype=bool)


def pooled_fit(
    panel: Panel, blocks: Sequence[Block], theta: Array, effects: Array, move_effects: bool
) -> tuple[Array, Array]:
    """Maximise the likelihood in theta and one shift of all effects, by Levenberg-Marquardt."""
    size = panel.n_effects
    free = size + np.delete(np.arange(len(theta)), panel.variances_in(theta))
    if move_effects:
        # The effects go first: with them far off, a joint step can send theta onto a plateau.
        theta, effects = _climb(panel, blocks, theta, effects, np.arange(size))
    return _climb(panel, blocks, theta, effects, np.r_[: size * move_effects, free])


def _climb(
    panel: Panel, blocks: Sequence[Block], theta: Array, effects: Array, free: Array
) -> tuple[Array, Array]:
    """Move the ``free`` entries of the effects' shift followed by theta."""
    size = panel.n_effects
    rows = total_weight(blocks)

    def objective(theta: Array, effects: Array) -> float:
        return np.sum([b.loglike(theta, effects[:, b.units]) @ b.weights for b in blocks])

    damping, largest = 1e-2, np.zeros(len(free))
    theta = with_variances(panel, blocks, theta, effects, [None] * len(blocks))
    for _ in range(_STEPS if len(free) else 0):
        gradient, hessian = _derivatives(blocks, theta, effects)
        gradient, hessian = gradient[free], hessian[np.ix_(free, free)]
        # Damping by the largest curvature seen keeps a parameter from running where it is flat.
        largest = np.fmax(largest, np.diag(hessian))
        diagonal = np.diag(np.where(largest > 0, largest, 1.0))
        current, step = objective(theta, effects), np.zeros(size + len(theta))
        while damping < 1e12:
            step[free] = move = solve_scaled(hessian + damping * diagonal, gradient)
            trial = theta + step[size:], effects + step[:size, None]
            gain = objective(*trial) - current
            if gain >= 0.5 * move @ (gradient - hessian @ move / 2):
                break
            damping *= 5
        else:
            break
        effects = trial[1]
        theta = with_variances(panel, blocks, trial[0], effects, [None] * len(blocks))
        if gain < 1e-4 * rows and damping <= 1e-2:
            break
        damping = max(damping / 10, 1e-9)
    return theta, effects


def _derivatives(blocks: Sequence[Block], theta: Array, effects: Array) -> tuple[Array, Array]:
    gradients, hessians = [], []
    for block in blocks:
        joint = block.joint_curvature(theta, effects[:, block.units], observed=False)
        cross, weights = joint.cross @ block.weights, block.weights
        gradients.append(np.r_[joint.score @ weights, joint.theta_score])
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
    theta, own = theta.copy(), panel.variances_in(theta)
    usable = (squares > 0) & (freedom > 0) & np.isfinite(squares)
    theta[own] = np.where(usable, squares / np.where(usable, freedom, 1), theta[own])
    return theta
