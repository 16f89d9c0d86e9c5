"""The working normal prior. It picks where to expand; the model does not assume it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from orthofe.arrays import (
    Array,
    apply_stacked,
    cross_product,
    independent,
    invert_stacked,
    quadratic_stacked,
    runs,
    solve_scaled,
    whitener,
)
from orthofe.engine.pulse import beat
from orthofe.panel.blocks import Block, Curvature, Panel, moved_blocks, sketch, total_rows
from orthofe.panel.modes import find_modes, pooled_fit, with_variances

# The prior's variance is at least this share of the sampling variance of a typical unit's MLE.
_FLOOR = 0.1
_ROUNDS = 100
# The entries of a run of units that stays in the cache, and the fewest units in one.
_CACHED, _SHORTEST_RUN = 50_000, 1_000
# Any prior is valid, so a large sample, where a round is costly, stops the EM early.
_LARGE_SAMPLE, _TOLERANCE, _LOOSE_TOLERANCE = 5_000, 1e-6, 1e-2


@dataclass(frozen=True)
class Prior:
    """A frozen prior, with the pilot theta and modes at which it was fitted.

    Its mean moves with theta so as to hold each unit's information-weighted mean index still.
    ``slope`` is (p, k, units).
    """

    theta: Array
    modes: Array
    mean: Array
    slope: Array
    precision: Array

    def centre(self, theta: Array) -> Array:
        """Return the (p, units) prior mean at theta."""
        return self.mean + (theta - self.theta) @ self.slope


@dataclass(frozen=True)
class PriorRule:
    """A fitted prior's mean as a function of a unit's covariate means, for use on other units.

    It is on the user's scale, since the whitening of a panel's effects depends on all its rows.
    """

    theta: Array
    precision: Array
    centre: Array
    coefficients: Array

    @classmethod
    def of(cls, prior: Prior, panel: Panel) -> PriorRule:
        """Recover the rule from the units on which it was fitted."""
        means, sizes = panel.covariate_means()
        centre, spread = means.mean(axis=1, keepdims=True), means.std(axis=1, keepdims=True)
        scale = np.r_[[[1.0]], np.where(spread > 1e-10 * sizes[:, None], spread, np.inf)]
        covariates = np.vstack([np.ones(panel.n_units), means - centre]) / scale
        mean, back = panel.effect_map() @ prior.mean, np.linalg.inv(panel.effect_map())
        fitted = np.linalg.lstsq(covariates.T, mean.T, rcond=1e-7)[0]
        return cls(prior.theta, back.T @ prior.precision @ back, centre, (fitted / scale).T)

    def on(self, panel: Panel) -> Prior:
        """Return the prior of another panel with the same columns."""
        covariates = np.vstack([np.ones(panel.n_units), panel.covariate_means()[0] - self.centre])
        mean = np.linalg.solve(panel.effect_map(), self.coefficients) @ covariates
        precision = panel.effect_map().T @ self.precision @ panel.effect_map()
        slope = _index_slope(panel, panel.blocks(panel.usable), self.theta, mean)
        return Prior(self.theta, mean, mean, slope * panel.prior_moves, precision)


def fit_prior(
    panel: Panel,
    blocks: Sequence[Block],
    others: Sequence[Block],
    start: Array | None,
    between: Callable[[Pilot], float] | None = None,
) -> Prior:
    """Fit the prior to ``blocks`` by Laplace EM at the joint mode, and extend it to ``others``.

    ``between`` may move the pilot after each round, and says how far.
    """
    theta = panel.starting_theta if start is None or panel.concave else start
    effects = np.zeros((panel.n_effects, panel.n_units))
    for block in [*blocks, *others]:
        effects[:, block.units] = block.starting_effects(theta)
    if not panel.concave or panel.n_variances:
        theta, effects = pooled_fit(
            panel, sketch(blocks) or blocks, theta, effects, move_effects=True
        )
    pilot = Pilot(panel, blocks, others, theta, effects)
    if not panel.concave:
        # Until the effects have spread out, a step in theta would try to do their work.
        pilot.improve(hold_theta=True)
    large = total_rows(blocks) > _LARGE_SAMPLE
    for count in range(_ROUNDS):
        beat(f"fitting the working prior, in round {count + 1}")
        moved = pilot.improve()
        if not (moved if between is None else max(moved, between(pilot))) > (
            _LOOSE_TOLERANCE if large else _TOLERANCE
        ):
            break
    mean = pilot.coefficients @ pilot.covariates
    slope = (
        _index_slope(panel, [*pilot.blocks, *pilot.others], pilot.theta, mean) * panel.prior_moves
    )
    modes = np.where(pilot.weights > 0, pilot.effects, mean)
    return Prior(pilot.theta, modes, mean, slope, np.linalg.inv(pilot.variance))


def orthonormal(means: Array, sizes: Array, weights: Array) -> Array:
    """Return a constant and an orthonormal basis of the units' means of columns of these sizes."""
    centre, parts = (means @ weights)[:, None], list(runs(len(weights)))
    gram = np.zeros((len(means),) * 2)
    for run in parts:
        gram += cross_product(weights[run], (means[:, run] - centre).T)
    spread = np.sqrt(gram.diagonal())
    scale = 1 / np.where(spread > 1e-10 * sizes, spread, np.inf)
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > 1e-12 * max(int(np.count_nonzero(scale)), 1)
    rotation = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    basis = np.ones((1 + len(rotation), len(weights)))
    for run in parts:
        basis[1:, run] = rotation @ (means[:, run] - centre)
    return basis


def _gather(
    panel: Panel, blocks: Sequence[Block], theta: Array, effects: Array, in_theta: bool = True
) -> Curvature:
    """Collect the blocks' expected curvature by unit and, if ``in_theta``, theta's own."""
    size, k = panel.n_effects, len(theta)
    whole = Curvature(np.zeros(effects.shape), np.zeros((size, *effects.shape)), None, 0.0)
    whole.cross, whole.theta_information = np.zeros((size, k, panel.n_units)), 0.0
    for block in blocks:
        curvature = block.joint_curvature if in_theta else block.cross_curvature
        joint = curvature(theta, effects[:, block.places], False)
        whole.score[:, block.places] = joint.score
        whole.information[..., block.places] = joint.information
        whole.cross[..., block.places] = joint.cross
        if in_theta:
            whole.theta_score += joint.theta_score
            whole.theta_information += joint.theta_information
    return whole


def _index_slope(panel: Panel, blocks: Sequence[Block], theta: Array, mean: Array) -> Array:
    # Taken at the prior mean, so that it does not depend on the unit's own outcomes.
    joint = _gather(panel, blocks, theta, mean, in_theta=False)
    information, cross = joint.information, joint.cross
    if not np.isfinite(information.sum() + cross.sum()):
        information, cross = np.nan_to_num(information), np.nan_to_num(cross)
    shares = panel.unit_weights / panel.unit_weights.sum()
    typical = (information @ shares)[..., None]
    # A unit that barely determines its effects borrows the typical slope.
    weak = 1e-3 * ~independent(whitener(information - 1e-3 * typical)).all(axis=0)
    cross[..., weak > 0] += 1e-3 * (cross @ shares)[..., None]
    return apply_stacked(-invert_stacked(information + weak * typical), cross)


def _clip(variance: Array, precision: Array, low: float, high: float) -> Array:
    """Bound a variance matrix between two multiples of the inverse of ``precision``."""
    if len(variance) == 1:
        return np.clip(variance, low / precision, high / precision)
    root = np.linalg.cholesky(precision)
    values, vectors = np.linalg.eigh(root.T @ variance @ root)
    back = linalg.solve_triangular(root.T, vectors, check_finite=False)
    return (back * np.clip(values, low, high)) @ back.T


class Pilot:
    """The state of the EM: theta, the modes, and the prior's coefficients and variance."""

    def __init__(
        self,
        panel: Panel,
        blocks: Sequence[Block],
        others: Sequence[Block],
        theta: Array,
        effects: Array,
    ) -> None:
        self.panel, self.blocks, self.theta, self.effects = panel, blocks, theta, effects
        self.others = others
        self.weights = np.zeros(panel.n_units)
        for block in blocks:
            self.weights[block.units] = block.weights
        self.total = self.weights.sum()
        self.weights /= self.total
        self.covariates = orthonormal(*panel.covariate_means(), self.weights)
        self.coefficients = (effects * self.weights) @ self.covariates.T
        self.variance: Array = np.empty(0)
        self.relaxation, self._last_step = 1.0, np.zeros(len(theta))

    def move(self, theta: Array, shift: Array) -> None:
        """Take another theta, and add (indices, rows) offsets."""
        self.blocks, self.others = (
            moved_blocks(b, shift, None) for b in (self.blocks, self.others)
        )
        self.theta = theta

    def _penalty(self) -> Array:
        """Return the panel's penalty on the scale of the log-likelihood."""
        panel = self.panel
        return panel.penalty / panel.moment_scale(self.theta)[:, None]

    def _typical(self, information: Array) -> Array:
        typical = information @ self.weights
        if not independent(whitener(typical[..., None])).all():
            raise self.panel.failure(
                "The data do not tell a unit's effects apart, or the model does not depend on one "
                "of them at the starting values. Remove the redundant effect, or change start."
            )
        return typical

    def improve(self, hold_theta: bool = False) -> float:
        """Take one round, and return how far it moved."""
        joint = _gather(self.panel, self.blocks, self.theta, self.effects)
        if self.panel.penalty is not None:
            joint.theta_score -= (penalty := self._penalty()) @ self.theta
            joint.theta_information += penalty
        typical = self._typical(joint.information)
        deviation = self.effects - self.coefficients @ self.covariates
        if not self.variance.size:
            self.variance = 2 * np.linalg.inv(typical) + (deviation * self.weights) @ deviation.T
        precision = np.linalg.inv(self.variance)
        spread = invert_stacked(joint.information + precision[..., None])
        spreads = [spread[..., block.places] for block in self.blocks]
        # The precision of a unit's own estimate around the prior mean.
        marginal = np.einsum("ij,jln,lmn->imn", precision, spread, joint.information)
        variances = self.panel.variances_in(self.theta)
        free = np.delete(np.arange(len(self.theta)), slice(None) if hold_theta else variances)
        n_free = len(free)
        pairs = zip(self.blocks if n_free else (), spreads)
        laplace = sum(b.laplace_slope(self.theta, self.effects[:, b.places], s) for b, s in pairs)
        joint.theta_score += laplace
        steps, size = self._newton_step(joint, free, deviation, precision, spread, marginal)
        if np.any(laplace):
            self._relax(steps[0], joint.theta_information)
        share = self._advance(steps, precision, typical)
        if not self.panel.concave and n_free:
            theta_step = share * steps[0]
            if theta_step @ joint.theta_information @ theta_step > self.total:
                # After a long step the spreads are out of date.
                return np.inf

        before = self.theta, self.variance
        self.theta = with_variances(self.panel, self.blocks, self.theta, self.effects, spreads)
        # Fisher scoring has the fixed point of EM's update of the variance, and is much faster.
        pull = precision @ (self.effects - self.coefficients @ self.covariates)
        score = (pull * self.weights) @ pull.T - marginal @ self.weights
        fisher = np.einsum("ikn,jln->ijkl", marginal * self.weights, marginal)
        change = solve_scaled(fisher.reshape(score.size, -1), score.ravel()).reshape(score.shape)
        bounded = _clip(
            self.variance + self.relaxation * (change + change.T) / 2, precision, 0.2, 20.0
        )
        self.variance = _clip(bounded, typical, _FLOOR, 1e10)

        moved = (self.variance - before[1]) @ precision / self.relaxation
        rescaled = np.abs(self.theta[variances] / before[0][variances] - 1).max(initial=0.0)
        return max(size * bool(share), np.sqrt(np.abs(np.trace(moved @ moved))), rescaled)

    def _relax(self, step: Array, metric: Array) -> None:
        """Shorten the steps while theta's alternate in sign, by Aitken's rule."""
        last, self._last_step = self._last_step, step
        if (length := last @ metric @ last) > 0:
            ratio = min(float(last @ metric @ step / length), 0.5)
            self.relaxation = float(np.clip(self.relaxation / (1 - ratio), 0.1, 1.0))

    def _newton_step(
        self,
        joint: Curvature,
        free: Array,
        deviation: Array,
        precision: Array,
        spread: Array,
        marginal: Array,
    ) -> tuple[tuple[Array, Array, Array], float]:
        """Step in theta, the prior's coefficients and the modes together, eliminating the modes."""
        n_free, covariates, weights = len(free), self.covariates, self.weights
        # A slice spares a copy as large as the panel.
        cross = joint.cross[:, free if self.panel.n_trailing else slice(n_free)]
        pull = joint.score - precision @ deviation
        own_step, size = apply_stacked(spread, pull), self.coefficients.size
        hessian, gradient = np.zeros((n_free + size,) * 2), np.zeros(n_free + size)
        hessian[:n_free, :n_free] = joint.theta_information[np.ix_(free, free)] / self.total
        gradient[:n_free] = joint.theta_score[free] / self.total
        for run in runs(len(weights), max(_CACHED // (n_free + size), _SHORTEST_RUN)):
            own, basis, shares = cross[..., run], covariates[:, run], weights[run]
            response = apply_stacked(spread[..., run] * shares, own)
            hessian[:n_free, :n_free] -= sum(c @ r.T for c, r in zip(own, response))
            mixed = np.einsum("ij,jkr->kir", precision, response @ basis.T)
            hessian[:n_free, n_free:] += mixed.reshape(n_free, size)
            rows = marginal[..., run] * shares
            parts = [np.hstack([(basis * m) @ basis.T for m in row]) for row in rows]
            hessian[n_free:, n_free:] += np.vstack(parts)
            gradient[:n_free] -= sum(r @ p for r, p in zip(response, pull[:, run]))
        hessian[n_free:, :n_free] = hessian[:n_free, n_free:].T
        gradient[n_free:] = (precision @ ((deviation + own_step) * weights) @ covariates.T).ravel()
        diagonal = np.abs(np.diag(hessian))
        step = solve_scaled(hessian + np.diag(1e-12 * diagonal + (diagonal == 0)), gradient)

        theta_step = np.zeros(len(self.theta))
        theta_step[free] = step[:n_free]
        prior_step = step[n_free:].reshape(self.coefficients.shape)
        pushed = apply_stacked(spread, precision @ prior_step @ covariates - step[:n_free] @ cross)
        length = np.sqrt(np.abs(step @ gradient + (own_step * pull).sum(axis=0) @ weights))
        return (theta_step, prior_step, (own_step + pushed) * (weights > 0)), float(length)

    def _advance(
        self, steps: tuple[Array, Array, Array], precision: Array, typical: Array
    ) -> float:
        """Take as much of the step as raises the penalised likelihood, and return that share."""
        state = self.theta, self.coefficients, self.effects
        reach = quadratic_stacked(typical[..., None], steps[2])
        safe = np.isfinite(reach).all() and reach.max() < (1.0 if self.panel.concave else 0.01)
        safe = safe and self.panel.admissible(self.theta + 2 * steps[0])
        current, share = 0.0 if safe else self._objective(precision), self.relaxation
        for _ in range(12):
            self.theta, self.coefficients, self.effects = (
                a + share * b for a, b in zip(state, steps)
            )
            if safe or (self.panel.concave and self._objective(precision) >= current):
                return share
            if not self.panel.concave and self._refined_objective(precision, state[2]) >= current:
                return share
            share /= 3
        self.theta, self.coefficients, self.effects = state
        return 0.0

    def _objective(self, precision: Array) -> float:
        deviation = self.effects - self.coefficients @ self.covariates
        fit = sum(
            b.laplace_loglike(self.theta, self.effects[:, b.places], precision) @ b.weights
            for b in self.blocks
        )
        if self.panel.penalty is not None:
            fit -= self.theta @ self._penalty() @ self.theta / 2
        return fit / self.total - 0.5 * ((precision @ deviation) * deviation).sum(0) @ self.weights

    def _refined_objective(self, precision: Array, fallback: Array) -> float:
        """Climb to each unit's mode first, so that one wild unit cannot veto the step."""
        mean = self.coefficients @ self.covariates
        for block in self.blocks:
            new, old = self.effects[:, block.units], fallback[:, block.units]
            start = np.where(
                block.loglike(self.theta, new) > block.loglike(self.theta, old) - 5, new, old
            )
            found = find_modes(block, self.theta, start, mean[:, block.units], precision, 0.1, 15)
            self.effects[:, block.units] = found[0]
        return self._objective(precision)
