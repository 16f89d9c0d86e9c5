"""Blocks of a model given by any log-density, with kernels by summation or quadrature."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array, independent, total_by, whitener
from orthofe.engine import debiasing
from orthofe.errors import OrthoError
from orthofe.families.density import CERTAIN, Density, Nodes
from orthofe.families.support import Finite, RowFunction
from orthofe.panel.blocks import Block, Curvature, Panel
from orthofe.series import Basis, Series, as_series, monomials, variables
from orthofe.series.series import exponential

# A parameter's position stands for its score; a function takes the outcome as its last column.
Moment = int | RowFunction

_ENDED = 1e-10
_NOT_A_DENSITY = (
    "The first step reached values at which the model is not a density. Write each effect so that "
    "it may be any real number, as exp(a) is for a rate, and look for terms that predict the "
    "outcome perfectly."
)


class DensityBlock(Block):
    """A block whose rows are independent given the effects."""

    by_unit = (*Block.by_unit, "slots")
    panel: DensityPanel

    def __init__(self, panel: DensityPanel, units: Array, rows: Array) -> None:
        super().__init__(panel, units, rows)
        # Selections of the block share this record of where each unit's basis ends.
        self.slots, self._width = np.arange(len(units)), len(units)
        self._ends: dict[int, Array] = {}

    def _log(self, theta: Any, effects: Sequence[Series]) -> Series:
        log = self.panel.density.log(theta, effects, self.columns, self.endog)
        return as_series(log, effects[0].basis)

    def _integrate(self, theta: Any, effects: Any, integrand: Any, size: int) -> Array:
        # Adding zeros gives the rows their shape in a model that reads no column.
        effects = [effects[0] + np.zeros(self.rows.shape), *effects[1:]]
        return self.panel.density.integrate(theta, effects, self.columns, integrand, size)

    def _expected_information(self, theta: Array, effects: Array, joint: bool) -> Array:
        """Return each unit's information about its effects and, if ``joint``, the parameters."""
        basis = monomials(len(effects), 1, len(theta) * joint)
        params = variables(basis, theta, len(effects)) if joint else theta

        def integrand(nodes: Nodes) -> Array:
            scores = nodes.stack(as_series(nodes.log, basis).terms[1:])
            return nodes.products(scores, scores)

        size = len(basis) - 1
        by_row = self._integrate(params, variables(basis, effects), integrand, size**2)
        self.panel.left_domain |= bool(np.isnan(by_row[0]).any())
        return by_row.sum(axis=1).reshape(size, size, -1)

    def _observed_information(self, log: Series, size: int, count: int) -> Array:
        """Return minus the second derivatives in each effect and the first ``count`` variables."""
        pairs = list(np.ndindex(size, count))
        second = self.stack([log.terms[log.basis.of(i, j)] for i, j in pairs]).sum(axis=1)
        return -second.reshape(size, count, -1) * (1 + np.eye(size, count))[..., None]

    def mean(self, theta: Array, effects: Array) -> Array:
        return np.broadcast_to(
            self.panel.density.mean(theta, effects, self.columns), self.rows.shape
        )

    def loglike(self, theta: Array, effects: Array) -> Array:
        log = self.panel.density.log(theta, effects, self.columns, self.endog)
        return np.broadcast_to(log, self.rows.shape).sum(axis=0)

    def curvature(self, theta: Array, effects: Array) -> Curvature:
        size = len(effects)
        log = self._log(theta, variables(monomials(size, 2), effects))
        if self.panel.density.support.discrete and size > 1:
            # Rows that are already certain stop pulling, or an infinite MLE would drift for ever.
            log = np.where(np.abs(log.value) < CERTAIN, 0.0, log)  # type: ignore[assignment]
        value, *score = self.stack(log.terms[: size + 1]).sum(axis=1)
        information = self._observed_information(log, size, size)
        convex = ~independent(whitener(information, 1e-6)).all(axis=0) & np.isfinite(value)
        if convex.any():
            information[..., convex] = self.select(convex).ruler(theta, effects[:, convex])
        return Curvature(np.array(score), information, value)

    def joint_curvature(self, theta: Array, effects: Array, observed: bool) -> Curvature:
        size, idle = len(effects), self.panel.idle
        if observed:
            basis = monomials(size, 2, len(theta), 1)
            log = self._log(variables(basis, theta, size), variables(basis, effects))
            second = self._observed_information(log, size, size + len(theta))
            theta_information = None
        else:
            second = self._expected_information(theta, effects, joint=True)
            theta_information = second[size:, size:] @ self.weights
            theta_information += np.diag(idle) * self.weights.sum()
        scores = self.row_scores(theta, effects).sum(axis=1)
        own, cross = second[:size, :size], second[:size, size:]
        theta_score = (scores[size:] + self.panel.pull(theta)) @ self.weights
        return Curvature(scores[:size], own, None, theta_score, cross, theta_information)

    def row_scores(self, theta: Array, effects: Array) -> Array:
        basis = monomials(len(effects), 1, len(theta))
        log = self._log(variables(basis, theta, len(effects)), variables(basis, effects))
        return self.stack(log.terms[1:])

    def effects_information(self, theta: Array, effects: Array) -> Array:
        return self._expected_information(theta, effects, joint=False)

    def errors(self, theta: Array, effects: Array, frame: Array, order: int) -> Array:
        return self._project(theta, effects, frame, order, [])[0]

    def score(self, theta: Array, effects: Array, order: int) -> Array:
        return self.moments(theta, effects, order, range(len(theta))) + self.panel.pull(theta)

    def row_moments(self, theta: Array, effects: Array, moments: Sequence[Moment]) -> Array:
        """Return the (moments, rows, units) plain values."""
        return self.stack(self.panel.evaluate(moments, theta, effects, self.columns, self.endog))

    def mean_moments(
        self, theta: Array, effects: Array, moments: Sequence[Moment]
    ) -> tuple[Array, Array]:
        """Return the (moments, units) means of the plain moments, and of their sizes."""

        def integrand(nodes: Nodes) -> Array:
            values = [0.0 if isinstance(m, int) else nodes.evaluate(m) for m in moments]
            return nodes.expect([*values, *map(np.abs, values)])

        sums = self._integrate(theta, effects, integrand, 2 * len(moments)).sum(axis=1)
        return sums[: len(moments)], sums[len(moments) :]

    def moments(self, theta: Array, effects: Array, order: int, moments: Sequence[Moment]) -> Array:
        """Return each unit's (moments, units) sums over rows, orthogonal to ``order``."""
        plain = self.row_moments(theta, effects, moments).sum(axis=1)
        if not order:
            return plain
        frame = np.ones((1, 1, 1)) if len(effects) == 1 else whitener(self.ruler(theta, effects))
        errors, drift = self._project(theta, effects, frame, order, moments)
        return plain - np.einsum("jn,mjn->mn", errors, drift)

    def _project(
        self, theta: Array, effects: Array, frame: Array, order: int, moments: Sequence[Moment]
    ) -> tuple[Array, Array]:
        """Return the powers of the effects' error, and each moment's drift under a shift a.

        The drift is the series of E u(y, effects) - E u(y, effects + a), both taken at the shift.
        """
        size = len(effects)
        scored = [moment for moment in moments if isinstance(moment, int)]
        basis, wide = monomials(size, order), monomials(size, order, len(theta) * bool(scored))
        count, shifted = len(basis) - 1, debiasing.shifted_effects(wide, effects, frame)
        params = variables(wide, theta, size) if scored else theta

        def integrand(nodes: Nodes) -> Array:
            log = as_series(nodes.log, wide)
            ratio = exponential(log.truncate(basis).increment(), 1.0)
            left = nodes.stack([*ratio.terms[1:], *(log.terms[len(basis) + j] for j in scored)])
            products = nodes.products(left, left[:count]).reshape(len(left), count, -1)
            parts = list(products[:count])
            for moment in moments:
                if isinstance(moment, int):
                    parts.append(products[count + scored.index(moment)])
                else:
                    change = as_series(nodes.evaluate(moment), wide).truncate(basis).increment()
                    parts.append(-nodes.expect((ratio * change).terms[1:]))
            return np.concatenate(parts)

        by_row = self._integrate(params, shifted, integrand, (count + len(moments)) * count)
        by_row = by_row.reshape(-1, count, *self.rows.shape)
        gram = _multiply_rows(by_row[:count], basis)
        observed = self._log(theta, [effect.truncate(basis) for effect in shifted]).increment()
        log_ratio = observed.map(lambda term: np.broadcast_to(term, self.rows.shape).sum(axis=0))
        keep = self._distinct(gram, by_row[0, 0], order)
        return debiasing.error_powers(log_ratio, gram, keep), by_row[count:].sum(axis=2)

    def n_functions(self, theta: Array, effects: Array, order: int) -> Array:
        """Count each unit's distinct basis functions, from order 2 up and for a finite support."""
        self.score(theta, effects, order)
        return (self._ends[order][:, self.slots] > 0).sum(axis=0)

    def _distinct(self, gram: Array, information: Array, order: int) -> Array | None:
        """Flag the basis functions that are not combinations of earlier ones.

        With finitely many outcomes the basis ends. The end is found once and then frozen, since a
        rank threshold at the current theta would make the moment jump as theta moves.
        """
        if order == 1 or not isinstance(self.panel.density.support, Finite):
            return None
        ends = self._ends.setdefault(order, np.full((len(gram), self._width), -1, dtype=np.int8))
        if (ends[0, self.slots] < 0).any():
            keep = independent(whitener(gram, _ENDED))
            if self.panel.n_effects == 1:
                # Each row that depends on the effect adds at least one function.
                sure = np.arange(order)[:, None] < (information > 0).sum(axis=0)
                keep = np.logical_and.accumulate(keep | sure, axis=0)
            if not np.isfinite(gram).all():
                return keep
            ends[:, self.slots] = keep
        return ends[:, self.slots] > 0


def _multiply_rows(kernels: Array, basis: Basis) -> Array:
    """Multiply the rows' kernels, each 1 plus a (functions, functions, rows, units) series."""
    table = list(enumerate(debiasing.product_table(basis)[1]))
    while (length := kernels.shape[2]) > 1:
        half = length // 2
        left, right = kernels[:, :, :half], kernels[:, :, half : 2 * half]
        product = left + right
        for i, rows in table:
            for j, columns in table:
                product[np.ix_(rows, columns)] += left[i, j] * right[: len(rows), : len(columns)]
        kernels = np.concatenate([product, kernels[:, :, 2 * half :]], axis=2)
    return kernels[:, :, 0]


class DensityPanel(Panel):
    """A panel of any likelihood.

    ``moments`` replaces the score if it is given. ``idle`` flags the parameters that only those
    moments read, and ``reference`` is the value of the effects at which "full" projects, if any.
    """

    # Where a unit's basis ends depends on the density, so the folds find it by computing.
    exhausting_order = debiasing.MAX_ORDER + 1
    # Whether the density was ever found not to be one, which explains a later failure.
    left_domain = False
    block_type = DensityBlock

    def __init__(
        self,
        density: Density,
        columns: Sequence[Array],
        start: tuple[Array, Array],
        endog: Array,
        units: Array,
        weights: Array | None,
        moments: Sequence[Moment] | None,
        idle: Array,
        reference: Array | None,
    ) -> None:
        super().__init__(endog, units, weights)
        self.density, self.columns, self.moments = density, columns, moments
        self.starting_theta, self.starting_effects = start
        self.idle, self.reference = idle, reference
        self._certain: list[Array] = []

    def pull(self, theta: Array) -> Array:
        """Return a stand-in score that holds the idle parameters still in likelihood fits."""
        return ((self.starting_theta - theta) * self.idle)[:, None]

    def evaluate(
        self, moments: Sequence[Moment], theta: Array, effects: Any, columns: Any, outcomes: Any
    ) -> list[Any]:
        """Return each moment's plain value."""
        basis, scores = monomials(0, 0, len(theta)), None
        if any(isinstance(moment, int) for moment in moments):
            log = self.density.log(variables(basis, theta), effects, columns, outcomes)
            scores = as_series(log, basis)
        return [
            scores.coefficient(1 + m)  # type: ignore[union-attr]
            if isinstance(m, int)
            else m(theta, effects, [*columns, outcomes])
            for m in moments
        ]

    def saturated(self, rows: Array) -> Array:
        signs = np.zeros(len(rows))
        if self.n_effects == 1:
            if not self._certain:
                at = self.starting_theta, self.columns, self.endog
                self._certain = [~np.isnan(self.density.certain_effects(*at, s)) for s in (-1, 1)]
            for sign, certain in zip((-1, 1), self._certain):
                signs[(total_by(self.units, rows & ~certain, self.n_units) == 0)[self.units]] = sign
        return signs * rows

    def infinite_effects(self, rows: Array, signs: Array) -> Array:
        return np.copysign(np.inf, signs)

    def failure(self, message: str) -> OrthoError:
        return OrthoError(_NOT_A_DENSITY if self.left_domain else message)
