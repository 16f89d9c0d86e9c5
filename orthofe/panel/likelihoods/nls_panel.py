"""Blocks of Gaussian regressions whose mean is any smooth function of parameters and effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array, apply_stacked, independent, whitener
from orthofe.engine import debiasing
from orthofe.families import Gaussian
from orthofe.families.support import RowFunction
from orthofe.panel.blocks import Block, Curvature, Panel
from orthofe.panel.regressors import effects_fit
from orthofe.series import Basis, Series, as_series, monomials, variables


class NLSBlock(Block):
    """A block of a nonlinear regression. ``levels`` says which variance each row has."""

    by_unit = (*Block.by_unit, "levels")
    panel: NLSPanel

    def __init__(self, panel: NLSPanel, units: Array, rows: Array) -> None:
        super().__init__(panel, units, rows)
        self.levels = None if panel.levels is None else panel.levels[rows]

    def _variance(self, theta: Array) -> Any:
        return theta[-1] if self.levels is None else theta[self.panel.n_mean :][self.levels]

    def _likelihood_variance(self, theta: Array) -> Any:
        """Return the variances over any weights that the likelihood gives the rows."""
        return self._variance(theta) / self.weigh(1.0)

    def _by_level(self, values: Any) -> Array:
        """Sum a (rows, units) array over the rows of each variance."""
        values = np.broadcast_to(values, self.rows.shape)
        if self.levels is None:
            return values.sum(axis=0)[None]
        width = len(self.units)
        cells = (self.levels * width + np.arange(width)).ravel()
        return np.bincount(cells, values.ravel(), self.panel.n_variances * width).reshape(-1, width)

    def _expand(self, theta: Array, effects: Sequence[Series], free: bool) -> Series:
        """Expand the mean in the effects and, if ``free``, in its parameters."""
        basis, beta = effects[0].basis, list(theta[: self.panel.n_mean])
        params = variables(basis, beta, len(effects)) if free else beta
        return as_series(self.panel.function(params, effects, self.columns), basis)

    def _slopes(self, mean: Series, first: int, count: int) -> Array:
        return self.stack([mean.coefficient(mean.basis.of(i)) for i in range(first, first + count)])

    def _bend(self, mean: Series, pull: Array, count: int) -> Array:
        """Sum ``pull`` times the mean's second derivatives in an effect and any variable."""
        bend = np.zeros((self.panel.n_effects, count, len(self.units)))
        for i, j in np.ndindex(bend.shape[:2]):
            if (term := mean.terms[mean.basis.of(i, j)]) is not None:
                bend[i, j] = (pull * term).sum(axis=0) * (1 + (i == j))
        return bend

    def mean(self, theta: Array, effects: Array) -> Array:
        values = self.panel.function(theta[: self.panel.n_mean], effects, self.columns)
        return np.broadcast_to(values, self.rows.shape)

    def loglike(self, theta: Array, effects: Array) -> Array:
        family = Gaussian(self._likelihood_variance(theta))
        return family.loglike(self.endog, self.mean(theta, effects)).sum(axis=0)

    def curvature(self, theta: Array, effects: Array) -> Curvature:
        size, variance = len(effects), self._likelihood_variance(theta)
        mean = self._expand(theta, variables(monomials(size, 2), effects), free=False)
        residual, slopes = self.endog - mean.value, self._slopes(mean, 0, size)
        pull = residual / variance
        expected = np.einsum("itn,jtn->ijn", slopes / variance, slopes)
        observed = expected - self._bend(mean, pull, size)
        return Curvature(
            np.einsum("itn,tn->in", slopes, pull),
            np.where(independent(whitener(observed - 0.01 * expected)).all(0), observed, expected),
            -0.5 * np.einsum("tn,tn->n", pull, residual),
        )

    def joint_curvature(self, theta: Array, effects: Array, observed: bool) -> Curvature:
        size, n_mean, variance = len(effects), self.panel.n_mean, self._likelihood_variance(theta)
        basis = monomials(size, 1 + observed, n_mean, int(observed))
        mean = self._expand(theta, variables(basis, effects), free=True)
        pull, slopes = (self.endog - mean.value) / variance, self._slopes(mean, 0, size + n_mean)
        weighted = slopes / variance
        scores = np.zeros((size + len(theta), len(self.units)))
        scores[: size + n_mean] = np.einsum("itn,tn->in", slopes, pull)
        second = np.zeros((size, *scores.shape))
        second[:, : size + n_mean] = np.einsum("itn,jtn->ijn", weighted[:size], slopes)
        if observed:
            second[:, : size + n_mean] -= self._bend(mean, pull, size + n_mean)
            scaled = pull / self._variance(theta)
            second[:, size + n_mean :] = [self._by_level(row * scaled) for row in slopes[:size]]
        information = np.zeros((len(theta), len(theta)))
        information[:n_mean, :n_mean] = np.tensordot(
            weighted[size:] * self.weights, slopes[size:], ((1, 2), (1, 2))
        )
        counts = self._by_level(self.weigh(1.0)) @ self.weights
        information[n_mean:, n_mean:] = np.diag(counts / (2 * theta[n_mean:] ** 2))
        total = scores[size:] @ self.weights
        return Curvature(
            scores[:size], second[:, :size], None, total, second[:, size:], information
        )

    def row_scores(self, theta: Array, effects: Array) -> Array:
        size, n_mean, variance = len(effects), self.panel.n_mean, self._variance(theta)
        mean = self._expand(theta, variables(monomials(size, 1, n_mean), effects), free=True)
        residual, levels = self.endog - mean.value, np.arange(self.panel.n_variances)
        own = levels[:, None, None] == (0 if self.levels is None else self.levels)
        excess = own * (residual**2 - variance) / (2 * variance**2)
        scores = self._slopes(mean, 0, size + n_mean) * residual / variance
        return self.weigh(np.concatenate([scores, excess]))

    def _effect_slopes(self, theta: Array, effects: Array) -> tuple[Array, Array]:
        """Return the residuals and the mean's slopes in the effects."""
        mean = self._expand(theta, variables(monomials(len(effects), 1), effects), free=False)
        return self.endog - mean.value, self._slopes(mean, 0, len(effects))

    def effects_information(self, theta: Array, effects: Array) -> Array:
        slopes = self._effect_slopes(theta, effects)[1]
        return np.einsum("itn,jtn->ijn", slopes / self._likelihood_variance(theta), slopes)

    def laplace_loglike(self, theta: Array, effects: Array, precision: Array) -> Array:
        # Without this term, theta could shrink the penalty by magnifying the effects' loadings.
        frame = whitener(self.ruler(theta, effects) + precision[..., None])
        return self.loglike(theta, effects) + np.log(np.einsum("iin->in", frame)).sum(axis=0)

    def laplace_slope(self, theta: Array, effects: Array, spread: Array) -> Array:
        size, n_mean = len(effects), self.panel.n_mean
        mean = self._expand(theta, variables(monomials(size, 1, n_mean, 1), effects), free=True)
        pulls = apply_stacked(spread, self._slopes(mean, 0, size)) * (
            self.weights / self._likelihood_variance(theta)
        )
        slope = np.zeros(len(theta))
        for i, j in np.ndindex(size, n_mean):
            slope[j] -= (pulls[i] * mean.coefficient(mean.basis.of(i, size + j))).sum()
        return slope

    def variance_sums(self, theta: Array, effects: Array, spread: Array) -> tuple[Array, Array]:
        residual, slopes = self._effect_slopes(theta, effects)
        used = np.einsum("itn,ijn,jtn->tn", slopes, spread, slopes) / self._variance(theta)
        squares = self._by_level(residual**2)
        return squares @ self.weights, self._by_level(1 - used) @ self.weights

    def _errors(self, theta: Array, mean: Series, basis: Basis) -> Array:
        variance = self._variance(theta)
        weights = Gaussian().ratio_weights(
            self.endog, self.endog - mean.value, variance, basis.degree
        )
        shift = mean.truncate(basis).increment() / variance
        log_ratio, log_kernel = debiasing.log_ratio_and_kernel(shift, weights, [variance])
        return debiasing.error_powers(log_ratio, debiasing.gram_matrix(log_kernel, basis))

    def errors(self, theta: Array, effects: Array, frame: Array, order: int) -> Array:
        basis = monomials(len(effects), order)
        mean = self._expand(theta, debiasing.shifted_effects(basis, effects, frame), free=False)
        return self._errors(theta, mean, basis)

    def score(self, theta: Array, effects: Array, order: int) -> Array:
        size, n_mean, variance = len(effects), self.panel.n_mean, self._variance(theta)
        basis = monomials(size, order, n_mean)
        if size == 1 or not order:
            seeded = variables(basis, effects)
        else:
            seeded = debiasing.shifted_effects(basis, effects, whitener(self.ruler(theta, effects)))
        mean = self._expand(theta, seeded, free=True)
        residual = self.endog - mean.value
        excess = residual**2 - variance
        if order:
            change = mean.truncate(monomials(size, order)).increment()
            errors = self._errors(theta, mean, change.basis)
            residual = residual - debiasing.correction(change, errors)
            excess = excess - debiasing.correction(change * change, errors)
        if (own := self.row_weights) is not None:
            if order:
                slopes, metric = self._slopes(mean, 0, size), own / variance
                residual = residual - effects_fit(slopes, metric * residual, metric)
            residual, excess = own * residual, own * excess
        pull = residual * (self.panel.moment_scale(theta)[0] / variance)
        scores = np.einsum("ktn,tn->kn", self._slopes(mean, size, n_mean), pull)
        return np.concatenate([scores, self._by_level(excess)])


class NLSPanel(Panel):
    """A panel of a nonlinear regression; the parameters are the mean's, then the variances."""

    block_type, exhausting_order = NLSBlock, 2
    takes_row_weights = True

    def __init__(
        self,
        function: RowFunction,
        columns: Sequence[Array],
        levels: Array | None,
        start: tuple[Array, Array],
        endog: Array,
        *args: Any,
    ) -> None:
        super().__init__(endog, *args)
        self.function, self.columns, self.levels = function, columns, levels
        self.n_mean, self.n_variances = len(start[0]), 1 if levels is None else levels.max() + 1
        self.starting_theta = np.r_[start[0], np.full(self.n_variances, np.var(endog) or 1.0)]
        self.starting_effects = start[1]


def is_linear_in_effects(
    function: RowFunction, params: Array, effects: Array, columns: Sequence[Array]
) -> bool:
    """Say whether second derivatives in the effects vanish by the form of the expression."""
    basis = monomials(len(effects), 2)

    def expand(shift: float, columns: Sequence[Array]) -> list[Any]:
        return as_series(function(params, variables(basis, effects + shift), columns), basis).terms

    with np.errstate(all="ignore"):
        first_row = expand(0.0, [column[:1] for column in columns])
        if any(term is not None for term in first_row[len(effects) + 1 :]):
            return False
        # A kink has no curvature, but its slope differs between distant effects.
        low, high = (expand(shift, columns)[1:] for shift in (-1e9, 1e9))
    return all(np.array_equal(a, b) for a, b in zip(low, high))
