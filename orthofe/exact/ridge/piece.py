"""Units of one length, seen through the law of a statistic of their outcomes at each effect."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.target import Averaging
from orthofe.exact.ridge.penalised import Grid, Penalised, grid_of
from orthofe.series import Series, as_series, monomials, variables

# How far the probes reach in the unit's mean index.
_FARTHEST = 14.0


class Piece(ABC):
    """A few units of a block. A node is the distance of the effect from the unit's `centre`.

    The coefficients' moment is a plain function of the outcomes, which may be zero, plus a
    function of the statistic that `Penalised` finds. Both carry the sampling weights.

    Attributes
    ----------
    seen : (outcomes, units) ndarray
        One at the statistic's observed value, or its law if the outcomes are shares.
    drift : (k, units) ndarray
        The derivative of the centre in theta.
    floor : float
        Probabilities under this are rounding error.
    """

    block: Any
    grid: Grid
    seen: Array
    drift: Array
    floor: float

    @abstractmethod
    def centre(self, theta: Array) -> Array:
        """Return the middle of each unit's grid, in the block's coordinates."""

    @abstractmethod
    def laws(self, theta: Array, nodes: Array) -> Array:
        """Return the (outcomes, nodes, units) laws; zero where the effect is outside the model."""

    def at_nodes(self, theta: Array) -> tuple[Array, Any]:
        """Return the laws at the grid's nodes, and any work worth keeping as `Local.kept`."""
        return self.laws(theta, self.grid.nodes), None

    @abstractmethod
    def slopes(self, local: Local) -> tuple[Array, Array]:
        """Sum the laws' derivatives in theta, over outcomes and then over nodes.

        The first sum has the weights ``local.on_outcomes``, and is (k, nodes, units). The second
        has ``local.on_nodes`` plus those weights times the masses, and is (k, outcomes, units).
        """

    @abstractmethod
    def score(self, local: Local) -> Array:
        """Return the (k, units) moments at the observed outcomes."""

    @abstractmethod
    def jacobian(self, local: Local, metric: Array) -> Array:
        """Return the derivative of their sum."""

    @abstractmethod
    def combined(self, local: Local, combination: Array) -> Array:
        """Return the (m, outcomes, units) part that is not plain, of m combinations of moments."""

    def plain_means(self, theta: Array, nodes: Array, combination: Array) -> Any:
        """Return the (m, nodes, units) means of the plain part."""
        return 0.0

    @abstractmethod
    def products(self, local: Local, earlier: Array, paired: Array) -> tuple[Array, Array]:
        """Project the sum of each ``paired`` row's outcome times that of its ``earlier`` row.

        Return each unit's weighted value, and the derivative of their sum.
        """

    def effects(self, theta: Array, nodes: Array) -> Array:
        """Return the (1, nodes, units) effects in the block's coordinates."""
        return (self.centre(theta) + nodes[:, None])[None]

    def _expanded(self, theta: Array, nodes: Array, degree: int) -> list[Series]:
        """Return the user's effect as a series that broadcasts to (nodes, rows, units)."""
        effect = self.effects(theta, nodes) + self.block.panel.origin(theta, self.block.units)[0]
        effect, basis = effect[0][:, None], monomials(1, degree)
        return variables(basis, [effect]) if degree else [Series(basis, [effect])]

    def _row_values(self, request: Averaging, theta: Array, nodes: Array) -> Any:
        """Yield each target's means, which broadcast to (nodes, rows, units)."""
        effects = self._expanded(theta, nodes, 0)
        for target in request.targets:
            yield as_series(target.expand(theta, effects, self.block.rows), effects[0].basis).value

    def targets(self, request: Averaging, theta: Array, nodes: Array) -> Array:
        """Return the (totals, nodes, units) weighted sums of the targets' means."""
        rows, groups = self.block.rows, request.groups
        weights = np.array(
            [groups.only(g, request.weights[rows], rows) for g in range(groups.size)]
        )
        sums = np.empty((request.size, len(nodes), rows.shape[1]))
        for j, values in enumerate(self._row_values(request, theta, nodes)):
            values = np.broadcast_to(values, (len(nodes), *rows.shape))
            sums[request.columns(j)] = np.einsum("gtn,ktn->gkn", weights, values)
        return sums

    def target_slopes(self, request: Averaging, on_nodes: Array) -> Array:
        """Differentiate `targets` in theta, added over units and nodes with the given weights."""
        theta, rows = request.theta, self.block.rows
        effects, weights = self._expanded(theta, self.grid.nodes, 1), request.weights[rows]
        drift = self.drift + np.atleast_3d(self.block.panel.origin(theta, self.block.units)[1])[0]

        def debias(series: Any) -> Array:
            values = as_series(series, effects[0].basis).value
            values = np.broadcast_to(values, (len(on_nodes), *rows.shape))
            sums = np.einsum("kn,ktn->tn", on_nodes, values)
            if not np.isfinite(sums).all():
                # A target may be undefined at an effect outside the model, which has no weight.
                sums = np.einsum("kn,ktn->tn", on_nodes, np.where(on_nodes[:, None], values, 0.0))
            return weights * sums

        slopes = np.empty((request.size, len(theta)))
        for j, target in enumerate(request.targets):
            series = as_series(target.expand(theta, effects, rows), effects[0].basis)
            moves = request.groups.by_unit(debias(series.coefficient(1)), rows)
            slopes[request.columns(j)] = (
                request.direct_slope(target, effects, rows, debias) + moves @ drift.T
            )
        return slopes


class BinaryPiece(Piece):
    """A piece of a binary family, whose nodes are values of the unit's mean index."""

    def __init__(self, block: Any) -> None:
        self.block, self.family = block, block.panel.family
        self.grid = grid_of(self.family.reach, _FARTHEST, len(block.rows))
        # Separated rows have a far offset, and stay out of the mean.
        usable = block.panel.usable[block.rows]
        shares = usable / np.maximum(usable.sum(axis=0), 1)
        self.drift = -np.einsum("ktn,tn->kn", block.exog, shares)
        self._level = 0.0 if block.offset is None else (block.offset * shares).sum(axis=0)

    def centre(self, theta: Array) -> Array:
        return theta @ self.drift - self._level

    def instruments(self, regressors: Array) -> Array:
        """Weigh centred regressors, which are (k, rows, units) or (k, rows, lags, units)."""
        block = self.block
        if block.row_weights is not None:
            weights = block.row_weights if regressors.ndim == 3 else block.row_weights[:, None]
            axes, weights = (
                tuple(range(1, regressors.ndim - 1)),
                np.broadcast_to(weights, regressors.shape),
            )
            middle = np.average(regressors, axes, weights, keepdims=True)
            regressors = (regressors - middle) * weights
        return regressors * block.weights


class Local:
    """A piece at one theta.

    At the observed outcome, a solution of `Penalised` is linear in its two arguments, with the
    weights ``on_outcomes`` and ``on_nodes``.
    """

    def __init__(self, piece: Piece, theta: Array, ridge: float) -> None:
        self.piece, self.theta, self.ridge, self.masses = piece, theta, ridge, piece.grid.masses
        self.laws, self.kept = piece.at_nodes(theta)
        self.penalised = Penalised(self.laws, self.masses, ridge, piece.floor)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        values, multipliers = self.penalised.solve(self.piece.seen[None], None)
        return values[0], -multipliers[0] * self.masses[:, None]

    @property
    def on_outcomes(self) -> Array:
        return self._weights[0]

    @property
    def on_nodes(self) -> Array:
        return self._weights[1]

    def with_means(self, means: Array) -> tuple[Array, Array]:
        """Return the function that is nearest the posterior mean of g, and its multipliers."""
        return self.penalised.solve(None, (1 + self.ridge) * means)

    @property
    def mean_weights(self) -> Array:
        """The weights that take g to that function's observed value."""
        return (1 + self.ridge) * self.on_nodes

    def through_laws(self, values: Array, multipliers: Array, slopes: Any = None) -> Array:
        """Differentiate the sums of m solutions' observed values, as theta moves the laws alone."""
        if not len(self.theta):
            return np.zeros((len(values), 0))
        by_node, by_outcome = slopes or self.piece.slopes(self)
        return inner(multipliers * self.masses[:, None], by_node) - inner(values, by_outcome)


def inner(left: Array, right: Array) -> Array:
    """Sum the products of two stacks of arrays over all but their first axes."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
