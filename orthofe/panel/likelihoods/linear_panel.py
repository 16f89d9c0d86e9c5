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

    def linear(self, theta: Array) -> Array:
        # Without the variance, thetas that differ in it alone share one product.
        coefficients = theta.copy()
        coefficients[self._at] = 0.0
        return super().linear(coefficients)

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
    # The last weights that `_grams` was asked about, and its answer.
    _known: tuple[Any, Any] = None, None

    def _with_cross(self, theta: Array, joint: Curvature, observed: bool) -> Curvature:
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
        projected = plain = self.endog - self.index(theta, effects)
        if order:
            projected = self._net_outcome(plain)[1]
        return projected, projected if order >= 2 else plain, self.freedom(theta, effects, order)

    def freedom(self, theta: Array, effects: Array, order: int) -> Array:
        """Return each unit's rows less, from order 2, what its effects take up."""
        if (own := self.row_weights) is None:
            return len(self.rows) - self.rank(theta, effects) * (order >= 2)
        once, twice = (self.gather(times_loadings(self.loadings, w)) for w in (own, own**2))
        return own.sum(axis=0) - np.einsum("ijn,ijn->n", invert_stacked(once), twice) * (order >= 2)

    def _grams(self) -> Array:
        """Return X'WX with the effects projected out, for each of `weight_powers`."""
        if self._known[0] is self.weights:
            return self._known[1]
        net = self.net_regressors(self.likelihood_weights)
        by_row = (self.weigh(np.broadcast_to(w, self.rows.shape)) for w in self.weight_powers())
        grams = np.stack([net.gram(w) for w in (by_row if self.panel.weighted else [None])])
        if grams.size <= self.rows.size:
            self._known = self.weights, grams
        return grams

    @property
    def knows_gram(self) -> bool:  # type: ignore[override]
        return self.row_weights is None and self._known[0] is self.weights

    def within_gram(self) -> Array:
        return self._grams()[0] if self.row_weights is None else super().within_gram()

    def _net_outcome(self, values: Array) -> tuple[Array, Array]:
        """Return the effects' least-squares fit to some values, and what it leaves."""
        information, own = self.spread * len(self.rows), self.likelihood_weights
        if own is not None:
            information = self.gather(times_loadings(self.loadings, own))
        effects = apply_stacked(invert_stacked(information), self.gather(self.weigh(values)))
        return effects, values - self.spread_over_rows(effects)

    def normal_equations(self) -> tuple[Array, Array]:
        """Return X'WX and X'Wy, with the effects projected out."""
        outcome = self._net_outcome(self.endog if self.offset is None else self.endog - self.offset)
        weighted = self.weigh(outcome[1] * self.weights if self.panel.weighted else outcome[1])
        return self._grams()[0], self.net_regressors(self.likelihood_weights).total(weighted)

    def best_effects(self, theta: Array) -> tuple[Array, Array]:
        """Return the effects' least-squares fit, and the residuals."""
        return self._net_outcome(self.endog - self.linear(theta))

    def score(self, theta: Array, effects: Array, order: int) -> Array:
        for_mean, for_variance, freedom = self.residuals_of(theta, effects, order)
        scores = self.regressors.by_unit(self.weigh(for_mean))
        scores[self._at] = self.weigh(for_variance**2).sum(axis=0) - freedom * theta[self._at]
        return scores

    def score_derivative(
        self, theta: Array, effects: Array, tangent: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        scores, weights = self.score(theta, effects, order), self.weight_powers()
        if order >= 2:
            jacobians = -self._grams()
            jacobians[:, self._at] = -2 * weights @ scores.T
            jacobians[:, self._at, self._at] = 0.0
        else:
            moves, own = self.regressors.plus(tangent), self.weigh(np.ones(self.rows.shape))
            left = self.net_regressors(self.likelihood_weights) if order else self.regressors
            jacobians = np.stack([-left.cross(moves, own * w) for w in weights])
            plain = self.endog - self.index(theta, effects)
            jacobians[:, self._at] = [-2 * moves.total(own * w * plain) for w in weights]
        jacobians[:, self._at, self._at] -= weights @ self.freedom(theta, effects, order)
        return scores, jacobians


class LinearPanel(IndexPanel):
    """A panel of the linear model; theta is the coefficients, the variance, then any dummies'."""

    block_type, most_blocks = LinearBlock, 8
    n_variances = 1
    exhausting_order = 2

    def __init__(self, data: IndexRows, units: Array, dummies: Dummies | None = None) -> None:
        super().__init__(data, units, dummies)
        self.n_trailing = 0 if dummies is None else dummies.size
        self.variance_at = -1 - self.n_trailing
        self.starting_theta[self.variance_at] = np.var(data.endog) or 1.0

    def saturated(self, rows: Array) -> Array:
        return np.zeros(len(rows))

    def reads_effects(self, order: int) -> bool:
        return order < 2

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
            own, residuals = block.best_effects(theta)
            effects[:, block.places] = own
            squares += block.weigh(residuals**2).sum(axis=0) @ block.weights
            freedom += block.freedom(theta, own, 2) @ block.weights
        theta[at] = squares / freedom if min(squares, freedom) > 0 else self.starting_theta[at]
        return theta, effects

    def metric(self, blocks: Sequence[Any], theta: Array) -> Array:
        at = self.variance_at
        metric = super().metric(blocks, theta) / theta[at]
        metric[at, at] = 1 / (2 * theta[at] ** 2)
        return metric
