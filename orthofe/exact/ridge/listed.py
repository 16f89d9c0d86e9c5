"""Units whose outcomes are listed, as in functional differencing; the statistic is the outcome.

The plain moment is the score of the working mixture of the laws.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.differences import differentiate
from orthofe.estimation.target import Averaging
from orthofe.exact.functional.outcomes import Enumerated, EnumeratedBinary, EnumeratedSpells
from orthofe.exact.ridge.penalised import Grid
from orthofe.exact.ridge.piece import BinaryPiece, Local, Piece, inner
from orthofe.panel.dynamic import in_state
from orthofe.panel.likelihoods.dynamic_panel import moved_on
from orthofe.panel.prior import Prior
from orthofe.series import Series, as_series, monomials

_OUTCOMES = np.array([0.0, 1.0])[:, None, None]


class Listed(Piece):
    """Arrays by cell are those of `Enumerated`."""

    listed: Any
    floor = 1e-280

    @property
    def seen(self) -> Array:  # type: ignore[override]
        return 1.0 * (np.arange(len(self.listed.outcomes))[:, None] == self.listed.observed)

    @abstractmethod
    def _cell_scores(self, local: Local) -> tuple[Array, Array | None]:
        """Return the scores by cell and, unless the units' weights give them, the weighted ones."""

    @abstractmethod
    def _weigh(self, local: Local, margins: Array) -> Array:
        """Return the (k, units) sums of the weighted scores with weights by cell."""

    @abstractmethod
    def _bend(self, local: Local, margins: Array, metric: Array) -> Array:
        """Differentiate the total of `_weigh`."""

    def laws(self, theta: Array, nodes: Array) -> Array:
        by_cell = self.listed.probabilities(theta, self.effects(theta, nodes))
        return self.listed.outcomes.joint(by_cell)

    def _weighted(self, local: Local) -> Array:
        scores, weighted = self._cell_scores(local)
        return scores * self.block.weights if weighted is None else weighted

    def _observed_masses(self, local: Local) -> Array:
        masses = local.laws * local.on_outcomes[:, None]
        return np.multiply(masses, local.masses[:, None], out=masses)

    def _summed(self, local: Local, moves: Array) -> tuple[Array, Array, Array]:
        """Return `slopes` and the mixture's derivative, given the laws' derivatives."""
        mixed = np.einsum("jykn,k->jyn", moves, local.masses)
        by_outcome = np.einsum("jykn,kn->jyn", moves, local.on_nodes) + mixed * local.on_outcomes
        return np.einsum("jykn,yn->jkn", moves, local.on_outcomes), by_outcome, mixed

    def _moves(self, local: Local, by_cell: Array) -> Array:
        moves = self.listed.outcomes.total(by_cell)
        return np.multiply(moves, local.laws, out=moves)

    def slopes(self, local: Local) -> tuple[Array, Array]:
        return self._summed(local, self._moves(local, self._cell_scores(local)[0]))[:2]

    def score(self, local: Local) -> Array:
        margins = self.listed.outcomes.margins(self._observed_masses(local))
        possible = (local.penalised.mixture * self.seen).sum(axis=0) > 0
        return np.where(possible, self._weigh(local, margins), np.nan)

    def jacobian(self, local: Local, metric: Array) -> Array:
        by_cell, weighted = self._cell_scores(local)
        scores, masses = self.listed.outcomes.total(by_cell), self._observed_masses(local)
        direct = self._bend(local, self.listed.outcomes.margins(masses), metric)
        own, factor = (
            (scores, self.block.weights)
            if weighted is None
            else (self.listed.outcomes.total(weighted), 1.0)
        )
        direct += inner(own * (masses * factor), scores)
        plain = np.einsum("jykn,ykn->jyn", own, local.laws * (local.masses[:, None] * factor))
        slopes = self._summed(local, np.multiply(scores, local.laws, out=scores))[:2]
        return direct + local.through_laws(*local.penalised.solve(plain, None), slopes)

    def combined(self, local: Local, combination: Array) -> Array:
        scores = self.listed.outcomes.total(np.tensordot(combination, self._weighted(local), 1))
        plain = np.einsum("jykn,ykn->jyn", scores, local.laws * local.masses[:, None])
        return local.penalised.solve(plain, None)[0]

    def products(self, local: Local, earlier: Array, paired: Array) -> tuple[Array, Array]:
        digits = self.listed.outcomes.digits
        plain = np.einsum("ty,tny,tn->yn", digits, digits[earlier], paired * self.block.weights)
        *slopes, mixed = self._summed(local, self._moves(local, self._cell_scores(local)[0]))
        values, multipliers = local.penalised.solve((plain * local.penalised.mixture)[None], None)
        slope = local.through_laws(values, multipliers, slopes)[0]
        slope += np.tensordot(mixed, plain * local.on_outcomes)
        # This shrinks towards the product less its posterior mean, not towards the product.
        values = (1 + local.ridge) * values[0] - local.ridge * plain
        return (values * self.seen).sum(axis=0), (1 + local.ridge) * slope


class ListedBinary(Listed, BinaryPiece):
    """A piece of short binary units, whose outcomes are all listed."""

    def __init__(self, listed: EnumeratedBinary) -> None:
        super().__init__(listed.block)
        self.listed = listed

    @property
    def seen(self) -> Array:  # type: ignore[override]
        shares = self.block.endog
        return self.listed.outcomes.joint(np.stack([1 - shares, shares], axis=1))

    def _regressors(self) -> tuple[Array, Array]:
        """Return the (k, rows, states, units) centred regressors, and the instruments."""
        regressors = self.listed.regressors() + self.drift[:, None, None]
        return regressors, self.instruments(regressors)

    def _index(self, theta: Array) -> Array:
        """Return the (rows, states, 1, nodes, units) index."""
        return self.listed.index(theta)[:, :, None, None] + self.effects(theta, self.grid.nodes)

    def at_nodes(self, theta: Array) -> tuple[Array, Array]:
        """Keep the (rows, states, 2, nodes, units) scores in the index."""
        rows = self.family.rows(_OUTCOMES, self._index(theta), 1)
        # The residual of each outcome is the chance of the other.
        by_cell = np.abs(rows.residual[:, :, ::-1])
        by_cell = by_cell.reshape(len(by_cell), -1, *by_cell.shape[3:])
        return self.listed.outcomes.joint(by_cell), rows.score

    def _cell_scores(self, local: Local) -> tuple[Array, Array | None]:
        scores, (regressors, instruments) = local.kept, self._regressors()

        def by_cell(columns: Array) -> Array:
            products = columns[:, :, :, None, None] * scores
            return products.reshape(*columns.shape[:2], 2 * columns.shape[2], *scores.shape[3:])

        by_row = self.block.row_weights is not None
        return by_cell(regressors), by_cell(instruments) if by_row else None

    def _weigh(self, local: Local, margins: Array) -> Array:
        residuals = np.einsum("tlckn,tlckn->tln", local.kept, margins.reshape(local.kept.shape))
        return np.einsum("jtln,tln->jn", self._regressors()[1], residuals)

    def _bend(self, local: Local, margins: Array, metric: Array) -> Array:
        first, second = self.family.curvature(_OUTCOMES, self._index(local.theta))
        regressors, instruments = self._regressors()
        return -inner(
            instruments * (second * margins.reshape(first.shape)).sum(axis=(2, 3)), regressors
        )


class ListedChain(ListedBinary):
    """Spells of a binary model with lagged outcomes, given their initial outcomes."""

    seen = Listed.seen

    def __init__(self, listed: EnumeratedSpells) -> None:
        super().__init__(listed)
        # The grid must not depend on the spell's outcomes.
        self.drift[listed.block.panel.lag_slots] = 0.0

    def _row_values(self, request: Averaging, theta: Array, nodes: Array) -> Iterator[Array]:
        block, effects = self.block, self.effects(theta, nodes)
        chances = self.listed.probabilities(theta, effects)
        chances = chances.reshape(len(chances), -1, 2, *chances.shape[2:])
        laws = np.zeros((chances.shape[1], len(nodes), *block.rows.shape))
        laws[0, :, 0] = 1.0
        for t, row in enumerate(chances[:-1]):
            moved_on(laws[:, None, :, t] * row, out=laws[:, :, t + 1])
        effect = Series(monomials(1, 0), [effects[0][:, None]])
        states = self.listed.states.swapaxes(0, 1)[:, None]
        for target in request.targets:
            values = in_state(target, theta, block, effect, block.rows, states)
            yield (laws * as_series(values, effect.basis).value).sum(axis=0)

    def target_slopes(self, request: Averaging, on_nodes: Array) -> Array:
        def total(step: Array) -> Array:
            return np.tensordot(
                self.targets(request, request.theta + step, self.grid.nodes), on_nodes
            )

        return differentiate(total, request.metric, total(0 * request.theta))


class ListedRows(Listed):
    """Independent rows of any likelihood. Its effect has no scale, so a working prior gives one."""

    def __init__(self, listed: Enumerated, prior: Prior, grid: Grid) -> None:
        self.listed, self.block, self.grid, self._pilot = listed, listed.block, grid, prior.theta
        self._mean, self.drift = (
            prior.mean[0, self.block.units],
            prior.slope[..., self.block.units][0],
        )

    def centre(self, theta: Array) -> Array:
        return self._mean + (theta - self._pilot) @ self.drift

    def _along_centre(self, theta: Array) -> Array:
        """Return the scores by cell in theta, as the grid follows it."""
        scores = self.listed.scores(theta, self.effects(theta, self.grid.nodes))
        return scores[1:] + self.drift[:, None, None, None] * scores[0]

    @property
    def _weights(self) -> Array:
        block = self.block
        relative = np.ones(block.rows.shape) if block.row_weights is None else block.row_weights
        return (relative * block.weights)[:, None, None]

    def _cell_scores(self, local: Local) -> tuple[Array, Array | None]:
        scores = self._along_centre(local.theta)
        return scores, None if self.block.row_weights is None else scores * self._weights

    def _weigh(self, local: Local, margins: Array) -> Array:
        return np.einsum("jtckn,tckn->jn", self._along_centre(local.theta), margins * self._weights)

    def _bend(self, local: Local, margins: Array, metric: Array) -> Array:
        weights = margins * self._weights

        def total(step: Array) -> Array:
            return np.tensordot(self._along_centre(local.theta + step), weights, weights.ndim)

        return differentiate(total, metric, total(0 * local.theta))
