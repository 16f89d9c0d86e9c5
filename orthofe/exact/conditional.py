"""The conditional likelihood of a panel whose effects have a sufficient statistic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.equation import Equation
from orthofe.estimation.usage import Reason
from orthofe.exact.fibres.conditional_score import LEAST_VARIANCE, FibreEquation
from orthofe.exact.shares import ConditionalShares
from orthofe.families import IndexRows, Logit
from orthofe.panel.equation import PanelEquation
from orthofe.panel.projected_score import Conditional, ConditionalPoisson
from orthofe.panel.regressors import Regressors

# Terms under exp(-_NEGLIGIBLE) are below double precision.
_NEGLIGIBLE = 42.0


def conditional_score(equation: PanelEquation) -> Equation:
    """Return the score given each unit's sufficient statistic."""
    panel = equation.panel
    if panel.loadings is None:
        kind: Any = ConditionalLogit if panel.family.has_law else ConditionalShares
        return (ConditionalPoisson if panel.profiled else kind)(equation.blocks, panel.n_units)
    weights = panel.unit_weights[panel.units] if panel.weighted else None
    if panel.row_weights is not None:
        weights = weights * panel.row_weights
    exog = panel.exog - panel.levels.T[panel.units]
    data = IndexRows(panel.family, panel.endog, exog, panel.offset, weights, panel.loadings)
    score = FibreEquation(data, panel.units, equation.usage.rows)
    if not equation.split:
        equation.drop(Reason.NO_TIE_IN_UNIT, ~score.informative)
    return score


class ConditionalLogit(Conditional):
    """The logit given each unit's number of successes, by inverting a characteristic function.

    With the effect set so that the observed count s is the expected one, P(S = s) is not small, and
    a discrete Fourier sum gives it, and the moments of the outcomes given s, to rounding error.
    The sum needs about T/2 nodes for short units and never more than about forty, so the cost is
    linear in T and nothing overflows. A row with several trials counts as that many rows.
    """

    def __init__(self, blocks: Sequence[Any], n_units: int) -> None:
        super().__init__(blocks, n_units)
        self._counts = [np.round(_by_trials(b, b.endog).sum(axis=0)) for b in blocks]
        self._sizes = [_by_trials(b, np.ones(b.rows.shape)).sum(axis=0) for b in blocks]
        shares = [(count + 0.01) / (size + 0.02) for count, size in zip(self._counts, self._sizes)]
        self._effects = [np.log(share / (1 - share)) for share in shares]

    def _centre(self, number: int, theta: Array) -> tuple[Array, Array, Array]:
        """Return the probabilities of 1 and 0 at an effect whose expected count is near s."""
        block, effect = self.blocks[number], self._effects[number]
        linear, count = block.linear(theta), self._counts[number]
        reach = 20 + np.log(np.max(block.row_family.trials))
        low, high = -linear.max(axis=0) - reach, reach - linear.min(axis=0)
        effect = np.clip(effect, low, high)
        for _ in range(200):
            one, zero = Logit().probabilities(linear + effect)
            gap, variance = count - _by_trials(block, one).sum(axis=0), one * zero
            far = np.abs(gap) > 0.7
            newton = effect + gap / _by_trials(block, variance).sum(axis=0)
            if not far.any():
                break
            low, high = np.where(gap > 0, effect, low), np.where(gap > 0, high, effect)
            inside = (low < newton) & (newton < high)
            effect = np.where(far, np.where(inside, newton, (low + high) / 2), effect)
        if np.isfinite(newton).all():
            self._effects[number] = np.clip(newton, effect - 1, effect + 1)
        return one, zero, variance

    def _evaluate(self, number: int, theta: Array, weights: Array | None) -> tuple[Array, Any]:
        block = self.blocks[number]
        one, zero, variance = self._centre(number, theta)
        count, tilt, trials = self._counts[number], zero - one, block.row_family.trials
        if np.ndim(trials):
            angles, mass = _binomial_nodes(one, variance, trials, count)
        else:
            angles, mass = _binary_nodes(one, variance, count)
        fall, sine = _fall(angles), np.sin(angles)

        # At node w, P(y_t = 1) moves by damped * (fall * tilt + i sine); ``mass`` weighs the node.
        damped = np.empty((len(angles), *one.shape))
        for node in range(len(angles)):
            np.divide(variance, 1 + (2 * fall[node]) * variance, out=damped[node])
        mass /= 0.5 + mass.real.sum(axis=0)
        move = tilt * np.einsum("mtn,mn->tn", damped, mass.real * fall)
        move -= np.einsum("mtn,mn->tn", damped, mass.imag * sine)
        residual = _by_trials(block, block.endog * zero - (1 - block.endog) * one - move)
        own, plain = block.row_weights, residual
        if own is not None:
            # Variances given the count keep the instrument free of the effect and the outcomes.
            information = trials * np.maximum((one + move) * (zero - move), LEAST_VARIANCE)
            residual = block.instrumented(plain, information)
        if weights is None:
            return residual, None

        # Given the count, y is a mixture over nodes, within each of which rows are independent.
        squared, real, imaginary = np.square(damped), mass.real, mass.imag
        lost = np.einsum("mtn,mn->tn", squared, real * fall**2) * tilt
        lost -= np.einsum("mtn,mn->tn", squared, 2 * imaginary * fall * sine)
        lost = lost * tilt - np.einsum("mtn,mn->tn", squared, real * sine**2)
        diagonal = _by_trials(block, variance + tilt * move - lost)
        factors = [_by_trials(block, factor) for factor in (damped * tilt, damped, move[None])]

        def side(regressors: Regressors, scale: Any) -> _Side:
            first, second, mean = (
                regressors.by_unit(factor if scale is None else factor * scale)
                for factor in factors
            )
            shifts = (first * fall[:, None], second * sine[:, None], mean)
            return _Side(regressors, 1.0 if scale is None else scale, shifts)

        whole = side(block.regressors, None)
        pairs = [(whole, whole)] * len(weights)
        if own is not None:
            net, fit = (
                block.regressors.net(own * information),
                block.effects_fit(plain, information),
            )
            pairs = [(side(net, own * (1 + (tilt - 2 * move) * fit)), whole), (side(net, own),) * 2]
        return residual, np.stack(
            [_covariance(*pair, diagonal, mass, w) for pair, w in zip(pairs, weights)]
        )


class _Side(NamedTuple):
    """Regressors times a scale by row, and the parts of their products with the nodes' shifts."""

    regressors: Regressors
    scale: Any
    shifts: tuple[Array, Array, Array]


def _covariance(left: _Side, right: _Side, diagonal: Array, mass: Array, weights: Array) -> Array:
    """Sum over units the covariance of two sides' products with the outcomes."""
    (first, second, mean), weighted = left.shifts, (mass * weights)[:, None]
    real, imaginary = weighted.real, weighted.imag
    mixed = real * first - imaginary * second, -real * second - imaginary * first, -mean * weights
    total = left.regressors.cross(right.regressors, diagonal * (left.scale * right.scale * weights))
    for one, other in zip(mixed, right.shifts):
        total += (one @ other.transpose(0, 2, 1)).sum(axis=0)
    return total


def _by_trials(block: Any, values: Array) -> Array:
    """Turn the terms of one trial into those of each row."""
    trials = block.row_family.trials
    return values * trials if np.ndim(trials) else values


def _fall(angles: Array) -> Array:
    """Return the cosine less one, accurately at small angles."""
    return -2 * np.sin(angles / 2) ** 2


def _n_nodes(farthest: Any, variance: Any) -> Any:
    """Count the upper half of the Fourier nodes; an odd total avoids the node -1."""
    # Bernstein's inequality bounds the mass that fewer nodes alias onto s.
    reach = _NEGLIGIBLE / 3 + np.sqrt(_NEGLIGIBLE**2 / 9 + 2 * _NEGLIGIBLE * variance) + 1
    return np.maximum(1, (np.fmin(farthest, reach) + 1) // 2)


def _binary_nodes(one: Array, variance: Array, count: Array) -> tuple[Array, Array]:
    """Return the (nodes, 1) angles that matter, and each unit's transform of S - s at them."""
    total = variance.sum(axis=0)
    half = _n_nodes(max(count.max(), len(one) - count.min()), total.max())
    angles = 2 * np.pi * np.arange(1, half + 1) / (2 * half + 1)
    angles = angles[~(-total.min() * _fall(angles) > _NEGLIGIBLE)]
    mass, factor = np.empty((len(angles), len(count)), complex), np.empty(one.shape, complex)
    for node, angle in enumerate(angles):
        factor.real, factor.imag = 1 + _fall(angle) * one, np.sin(angle) * one
        turns = np.exp(-1j * angle * np.arange(len(one) + 1))
        mass[node] = factor.prod(axis=0) * turns[count.astype(int)]
    return angles[:, None], mass


def _binomial_nodes(
    one: Array, variance: Array, trials: Array, count: Array
) -> tuple[Array, Array]:
    """Return `_binary_nodes` with each unit's own angles, as variances can be far apart."""
    total = (trials * variance).sum(axis=0)
    half = _n_nodes(np.maximum(count, trials.sum(axis=0) - count), total)
    step = 2 * np.pi / (2 * half + 1)
    widest = np.arccos(1 - _NEGLIGIBLE / np.fmax(total, _NEGLIGIBLE / 2))
    needed = np.minimum(half, widest // step)
    numbers = np.arange(1, needed.max() + 1)[:, None]
    angles = np.where(numbers <= needed, numbers * step, 0.0)
    mass = np.empty(angles.shape, complex)
    for node, angle in enumerate(angles):
        fall = _fall(angle)
        size = np.einsum("tn,tn->n", trials, np.log1p(2 * fall * variance)) / 2
        phase = np.einsum("tn,tn->n", trials, np.arctan2(np.sin(angle) * one, 1 + fall * one))
        mass[node] = np.exp(size + 1j * (phase - angle * count)) * (angle > 0)
    return angles, mass
