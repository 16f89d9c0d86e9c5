"""Blocks of the linear model, whose moments have closed forms at every order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array, apply_stacked, invert_stacked, whitener
from orthofe.engine.differences import differentiate
from orthofe.families import Family, Gaussian, IndexRows
from orthofe.panel.blocks import Block, Curvature
from orthofe.panel.likelihoods.index_block import IndexBlock
from orthofe.panel.likelihoods.index_panel import IndexPanel
from orthofe.panel.regressors import Dummies, times_loadings


class GaussianBlock(IndexBlock):
    """A block with the variance among its parameters; its column of regressors is zero."""

    @property
    def _at(self) -> int:
        return self.panel.variance_at

    def family(self, theta: Array) -> Family:
        return Gaussian(theta[self._at])

    def shorten(self, step: Array, size: Array) -> Array:
        return step

    def ruler(self, theta: Array, effects: Array, information: Array | None = None) -> Array:
        return self.spread if information is None else information

    def errors_derivative(
        self, theta: Array, effects: Array, tangent: Array, frame: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        errors, slopes = super().errors_derivative(theta, effects, tangent, frame, order, metric)

        # That moves the index alone, and the variance enters the errors too.
        along = np.eye(len(theta))[self._at]

        def moved(step: Array) -> Array:
            return self.errors(theta + step * along, effects, frame, order)

        slopes[:, self._at] += differentiate(moved, metric[self._at, self._at, None, None])[..., 0]
        return errors, slopes


class LinearBlock(GaussianBlock):
    """A block of the static linear model."""

    moment = Block.moment

    def _with_cross(self, theta: Array, first: Array, second: Array, observed: bool) -> Curvature:
        joint = super()._with_cross(theta, first, second, observed)
        if observed:
            joint.cross[:, self._at] = joint.score / theta[self._at]
        return joint

    def joint_curvature(self, theta: Array, effects: Array, observed: bool) -> Curvature:
        joint = super().joint_curvature(theta, effects, observed)
        rows = self.weigh(np.ones(self.rows.shape)).sum(axis=0) @ self.weights
        joint.theta_information[self._at, self._at] = rows / (2 * theta[self._at] ** 2)
        return joint

    def row_scores(self, theta: Array, effects: Array) -> Array:
        scores, residual = (
            super().row_scores(theta, effects),
            self.endog - self.mean(theta, effects),
        )
        scores[self._at] = self.weigh(residual**2 - theta[self._at]) / (2 * theta[self._at] ** 2)
        return scores

    def variance_sums(self, theta: Array, effects: Array, spread: Array) -> tuple[Array, Array]:
        squares = ((self.endog - self.index(theta, effects)) ** 2).sum(axis=0)
        used = np.einsum("ijn,ijn->n", self.spread, spread) / theta[self._at]
        return squares[None] @ self.weights, (len(self.rows) * (1 - used))[None] @ self.weights

    def residuals_of(self, theta: Array, effects: Array, order: int) -> tuple[Array, Array, Array]:
        """Return the residuals of the coefficients' and the variance's moments, and its rows."""
        plain = self.endog - self.index(theta, effects)
        if (own := self.row_weights) is None:
            projected = self.within(plain) if order else plain
            freedom = len(self.rows) - self.rank(theta, effects) * (order >= 2)
        else:
            projected = plain - self.effects_fit(plain, np.ones(1)) if order else plain
            once, twice = (self.gather(times_loadings(self.loadings, w)) for w in (own, own**2))
            absorbed = np.einsum("ijn,ijn->n", invert_stacked(once), twice)
            freedom = own.sum(axis=0) - absorbed * (order >= 2)
        return projected, projected if order >= 2 else plain, freedom

    def normal_equations(self) -> tuple[Array, Array]:
        """Return X'WX and X'Wy, with the effects projected out."""
        own = self.weigh(np.ones(self.rows.shape))
        net, outcome = self.regressors.net(own), self.endog
        outcome = outcome if self.offset is None else outcome - self.offset
        weights = own * self.weights
        return net.gram(weights), net.total(
            weights * (outcome - outcome[0] * self.panel.has_intercept)
        )

    def best_effects(self, theta: Array) -> Array:
        """Return the effects' least-squares fit."""
        own = self.weigh(np.ones(self.rows.shape))
        local = self.effects_curvature(own * (self.endog - self.linear(theta)), own)
        return apply_stacked(invert_stacked(local.information), local.score)

    def score(self, theta: Array, effects: Array, order: int) -> Array:
        for_mean, for_variance, freedom = self.residuals_of(theta, effects, order)
        scores = self.regressors.by_unit(self.weigh(for_mean))
        scores[self._at] = self.weigh(for_variance**2).sum(axis=0) - freedom * theta[self._at]
        return scores

    def score_derivative(
        self, theta: Array, effects: Array, tangent: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        _, for_variance, freedom = self.residuals_of(theta, effects, order)
        moves, own = self.regressors.plus(tangent), self.weigh(np.ones(self.rows.shape))
        left, weights = self.regressors.net(own) if order else self.regressors, self.weight_powers()
        jacobians = np.stack([-left.cross(moves, own * w) for w in weights])
        jacobians[:, self._at] = [-2 * moves.total(own * w * for_variance) for w in weights]
        jacobians[:, self._at, self._at] -= weights @ freedom
        return self.score(theta, effects, order), jacobians


class LinearPanel(IndexPanel):
    """A panel of the linear model; theta is the coefficients, the variance, then any dummies'."""

    block_type = LinearBlock
    n_variances = 1
    exhausting_order = 2

    def __init__(self, data: IndexRows, units: Array, dummies: Dummies | None = None) -> None:
        super().__init__(data, units, dummies)
        self.n_trailing = 0 if dummies is None else dummies.size
        self.variance_at = -1 - self.n_trailing
        self.starting_theta[self.variance_at] = np.var(data.endog) or 1.0

    def least_squares(self, blocks: Sequence[Any]) -> tuple[Array, Array] | None:
        at, effects = self.variance_at, np.zeros((self.n_effects, self.n_units))
        if not blocks:
            return None
        gram, right = np.zeros((self.layout.size,) * 2), np.zeros(self.layout.size)
        for own_gram, own_right in map(LinearBlock.normal_equations, blocks):
            gram += own_gram
            right += own_right
        if self.penalty is not None:
            gram += self.penalty
        frame = whitener(gram[..., None])[..., 0]
        theta = frame @ (frame.T @ right)
        squares = freedom = 0.0
        for block in blocks:
            effects[:, block.units] = own = block.best_effects(theta)
            _, residuals, spare = block.residuals_of(theta, own, 2)
            squares += block.weigh(residuals**2).sum(axis=0) @ block.weights
            freedom += (spare * block.weights).sum()
        theta[at] = squares / freedom if min(squares, freedom) > 0 else self.starting_theta[at]
        return theta, effects

    def metric(self, blocks: Sequence[Any], theta: Array) -> Array:
        at = self.variance_at
        metric = super().metric(blocks, theta) / theta[at]
        metric[at, at] = 1 / (2 * theta[at] ** 2)
        return metric
