"""A panel cut into blocks of units with the same number of rows, and what a block computes."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any, ClassVar

import numpy as np

from orthofe.arrays import (
    Array,
    apply_stacked,
    as_slice,
    independent,
    is_huge,
    row_number_type,
    row_numbers,
    runs,
    total_by,
    whitener,
)
from orthofe.engine.differences import differentiate
from orthofe.errors import OrthoError
from orthofe.panel.holding import Reader, gathered
from orthofe.series import Series

# Sized so that a block's working arrays stay in the processor's cache.
_BLOCK_ROWS = 15_000
_PIECE_ENTRIES = 4_000_000
_LARGE_SAMPLE, _SKETCH, _SKIPPED = 100_000, 12, 4


@dataclass
class Curvature:
    """The log-likelihood around a block's p effects and, when joint, its k parameters.

    ``information`` is (p, p, n), ``cross`` is (p, k, n), ``theta_score`` is (k,), and
    ``theta_information`` is (k, k), both summed over the n units with their weights.
    """

    score: Array
    information: Array
    loglike: Any = None
    theta_score: Any = None
    cross: Any = None
    theta_information: Any = None


class Block(ABC):
    """Units with the same number of rows. Arrays are (..., rows, units), effects are (p, units).

    A ``tangent`` is the (p, k, units) derivative of the reference effects in theta.

    ``weights`` are the units'. Where weights vary within units, ``row_weights`` are relative to
    them and enter the score's instrument; ``likelihood_weights`` are any that enter `loglike`,
    the curvatures and `row_scores`. Both are None otherwise.
    """

    by_unit: ClassVar[tuple[str, ...]] = (
        *("units", "rows", "endog", "columns"),
        *("weights", "row_weights", "likelihood_weights"),
    )

    def __init__(self, panel: Panel, units: Array, rows: Array) -> None:
        self.panel, self.units, self.rows = panel, units, rows
        self.weights = panel.unit_weights[units]
        self.columns = np.array([column[rows] for column in panel.columns]).reshape(-1, *rows.shape)
        self.row_weights: Any = None if panel.row_weights is None else panel.row_weights[rows]
        self.likelihood_weights = self.row_weights if panel.weighs_likelihood else None

    @cached_property
    def read(self) -> Reader:
        """Reads a column of the sample in the block's rows."""
        return Reader(self.rows)

    @cached_property
    def places(self) -> Any:
        """`units`, as a slice if they are consecutive."""
        return as_slice(self.units)

    @gathered
    def endog(self) -> Array:
        """The outcomes."""
        return np.ascontiguousarray(self.read(self.panel.endog))

    def weighing(self, power: int = 1, row_power: int = 1) -> Any:
        """Return the block with powers of its weights, the rows' in its likelihood."""
        block = copy.copy(self)
        block.weights = self.weights**power
        if self.row_weights is not None:
            block.likelihood_weights = self.row_weights**row_power
        return block

    def weigh(self, values: Any) -> Any:
        """Multiply the rows' terms of the likelihood by their weights, if it has any."""
        return values if self.likelihood_weights is None else values * self.likelihood_weights

    def stack(self, terms: Sequence[Any]) -> Array:
        """Stack terms of a series over the block's rows, with zero for None."""
        stacked = np.empty((len(terms), *self.rows.shape))
        for out, term in zip(stacked, terms):
            out[...] = 0.0 if term is None else term
        return stacked

    def select(self, which: Any) -> Any:
        """Return the block of some of the units."""
        part = copy.copy(self)
        for name in self.by_unit:
            if (array := getattr(self, name)) is not None:
                setattr(part, name, array[..., which])
        for name in ("read", "places"):
            vars(part).pop(name, None)
        return part

    def moved(self, shift: Array) -> Any:
        """Return the block with the sample's (indices, rows) offsets added to its own."""
        block: Any = copy.copy(self)
        own = self.read(shift[0]) if len(shift) == 1 else shift[:, self.rows]
        block.offset = np.ascontiguousarray(own) if block.offset is None else block.offset + own
        return block

    def cut(self, width: int) -> Iterator[Any]:
        """Yield the blocks of runs of this many units."""
        return map(self.select, runs(len(self.units), width))

    def pieces(self, order: int) -> Iterator[Any]:
        """Cut the block so that the Gram matrices of one piece fit in the cache."""
        size = comb(self.panel.n_effects + order, order)
        width = max(1, _PIECE_ENTRIES // (size**2 * len(self.rows)))
        if width >= len(self.units):
            yield self
        else:
            yield from self.cut(width)

    @abstractmethod
    def mean(self, theta: Array, effects: Array) -> Array:
        """Return each row's expected outcome."""

    @abstractmethod
    def loglike(self, theta: Array, effects: Array) -> Array:
        """Return each unit's log-likelihood, up to terms free of the effects and coefficients."""

    @abstractmethod
    def curvature(self, theta: Array, effects: Array) -> Curvature:
        """Return what a Newton step in the effects needs; its information is never indefinite."""

    @abstractmethod
    def joint_curvature(self, theta: Array, effects: Array, observed: bool) -> Curvature:
        """Return scores and the observed or expected information, in effects and parameters."""

    def cross_curvature(self, theta: Array, effects: Array, observed: bool = True) -> Curvature:
        """Return at least the ``information`` and ``cross`` of `joint_curvature`."""
        return self.joint_curvature(theta, effects, observed)

    @abstractmethod
    def row_scores(self, theta: Array, effects: Array) -> Array:
        """Return each row's plain score in the p effects, then the k parameters."""

    @abstractmethod
    def errors(self, theta: Array, effects: Array, frame: Array, order: int) -> Array:
        """Estimate the powers of the effects' error, in the coordinates of ``frame``."""

    @abstractmethod
    def score(self, theta: Array, effects: Array, order: int) -> Array:
        """Return each unit's (k, units) score, orthogonal to ``order``, times the panel's scale."""

    def score_by_rows(self, theta: Array, effects: Array, order: int) -> tuple[Array, Array]:
        """Return `score`, and the score in each row's own offset, in a model with one index."""
        raise TypeError("This model has no index.")

    def moment(self, theta: Array, effects: Array, order: int) -> Array:
        """Sum the scores with the units' weights."""
        return self.score(theta, effects, order) @ self.weights

    def ruler(self, theta: Array, effects: Array, information: Array | None = None) -> Array:
        """Return the (p, p, units) matrix in which a change of the effects is measured."""
        return self.effects_information(theta, effects) if information is None else information

    def effects_information(self, theta: Array, effects: Array) -> Array:
        """Return each unit's expected information about its effects."""
        return self.joint_curvature(theta, effects, observed=False).information

    def shorten(self, step: Array, size: Array) -> Array:
        """Cut a Newton step in the effects, of the given size, to a length that can be trusted."""
        return step

    def starting_effects(self, theta: Array) -> Array:
        """Return where to begin the search for the effects."""
        return np.repeat(self.panel.starting_effects[:, None], len(self.units), axis=1)

    def starting_mle(self, theta: Array) -> Array:
        """Return where to begin the search for effects that are not shrunk."""
        return self.starting_effects(theta)

    def rank(self, theta: Array, effects: Array) -> Array:
        """Count the effects that each unit's rows identify."""
        return independent(whitener(self.ruler(theta, effects))).sum(axis=0)

    def total_effect(self, effects: Sequence[Series]) -> Series:
        """Return the effects' part of each row's index; only index models have one."""
        raise TypeError("This model has no index.")

    def laplace_loglike(self, theta: Array, effects: Array, precision: Array) -> Array:
        """Return `loglike`, plus Laplace's term where theta can rescale the effects."""
        return self.loglike(theta, effects)

    def laplace_slope(self, theta: Array, effects: Array, spread: Array) -> Array:
        """Differentiate Laplace's term in theta, summed with the weights."""
        return np.zeros(len(theta))

    def variance_sums(self, theta: Array, effects: Array, spread: Array) -> tuple[Array, Array]:
        """Return, for each variance, the squared residuals and their degrees of freedom."""
        return np.zeros(0), np.zeros(0)

    def score_derivative(
        self, theta: Array, effects: Array, tangent: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        """Return the scores, and their total derivative summed with each row of `weight_powers`."""
        weights = self.weight_powers()

        def moved(step: Array) -> Array:
            return weights @ self.score(theta + step, effects + step @ tangent, order).T

        scores = self.score(theta, effects, order)
        return scores, differentiate(
            moved, metric, weights @ scores.T if self.panel.large else None
        )

    def errors_derivative(
        self, theta: Array, effects: Array, tangent: Array, frame: Array, order: int, metric: Array
    ) -> tuple[Array, Array]:
        """Return `errors` and their (functions, k, units) total derivative."""

        def moved(step: Array) -> Array:
            return self.errors(theta + step, effects + step @ tangent, frame, order)

        errors = moved(np.zeros(len(theta)))
        slopes = differentiate(moved, metric, errors if self.panel.large else None)
        return errors, np.moveaxis(slopes, -1, 1)

    def weight_powers(self) -> Array:
        """Stack the weights and, if there are any, their squares, which a variance needs."""
        return np.stack([self.weights, self.weights**2][: 1 + self.panel.weighted])


class Panel:
    """A model whose rows are independent across units, each with its own p effects.

    The last ``n_variances`` of the k parameters are Gaussian variances, but for ``n_trailing``
    effects of smaller factors. Blocks may work with better conditioned effects than the user's:
    `to_user` and `from_user` translate.
    """

    __slots__ = ("__dict__", "_recent", "holders")

    concave = False
    # Whether the working prior's mean follows theta.
    prior_moves = True
    # Whether order 2 is known to leave ample information, which spares measuring it.
    keeps_information = False
    # Whether the MLE and every order from 1 up are the conditional Poisson.
    profiled = False
    # Whether its blocks' scores allow for weights that vary within units, and whether the effects
    # are then fitted with them. Above order 1 that would tie their noise to the score's.
    takes_row_weights = weighs_likelihood = False
    n_variances = n_trailing = 0
    separated: Array | None = None
    # Its product with theta is taken off the moments, so that smaller factors' effects stay finite.
    penalty: Array | None = None
    # From this order on, a unit with no more rows than effects has a score of zero.
    exhausting_order = 1
    block_type: Any
    columns: Sequence[Array] = ()
    starting_theta: Array
    starting_effects: Array

    def __init__(self, endog: Array, units: Array, weights: Array | None) -> None:
        self.endog, self.units, self.lengths = endog, units, np.bincount(units)
        self.n_units = n_units = len(self.lengths)
        self.weighted, self.large = weights is not None, len(units) >= _LARGE_SAMPLE
        self.huge = is_huge(len(units))
        self.holders: dict[str, Any] = {}
        self.usable = np.ones(len(units), dtype=bool)
        self.unit_weights = np.ones(n_units)
        self.row_weights: Array | None = None
        if weights is not None:
            self.unit_weights[units] = weights
            if not np.allclose(weights, self.unit_weights[units], rtol=1e-12, atol=0):
                self.unit_weights = total_by(units, weights, n_units) / np.maximum(self.lengths, 1)
                self.row_weights = weights / self.unit_weights[units]
        self._recent: list[tuple[Array, list[Any]]] = []
        self._by_unit = None
        if (units[1:] < units[:-1]).any():
            self._by_unit = row_numbers(self.usable)[np.argsort(units, kind="stable")]

    @property
    def n_effects(self) -> int:
        """The number of effects in a unit."""
        return len(self.starting_effects)

    @property
    def block_rows(self) -> int:
        """The most rows in a block of several units."""
        return _BLOCK_ROWS

    @property
    def full_rank(self) -> int:
        """The `ranks` of a unit whose effects are all identified."""
        return self.n_effects

    def covariates(self) -> list[Array]:
        """Return the columns whose unit means predict the effects in the working prior."""
        return list(self.columns)

    def covariate_means(self) -> tuple[Array, Array]:
        """Return the (columns, units) means of `covariates`, and each one's largest size."""
        columns = self.covariates()
        means = np.array([self.unit_means(column) for column in columns]).reshape(-1, self.n_units)
        return means, np.array([np.abs(column).max() for column in columns])

    def for_order(self, order: Any) -> Panel:
        """Return the panel whose likelihood is the one that this order's first step maximises."""
        if self.row_weights is None or self.weighs_likelihood or order not in (0, 1):
            return self
        panel = copy.copy(self)
        panel.weighs_likelihood = True
        return panel

    def refuse_row_weights(self, method: str, other: str) -> None:
        """Raise if the weights vary within units, which ``method`` cannot allow for."""
        if self.row_weights is not None:
            raise OrthoError(
                f"The weights vary within units, and {method} takes only one weight for each "
                f"unit. Use {other}, or give each unit its first or its mean weight."
            )

    def blocks(self, rows: Array) -> list[Any]:
        """Cut the masked rows into blocks, without padding any unit; the last few are kept."""
        if not rows.any():
            return []
        if found := [blocks for known, blocks in self._recent if np.array_equal(known, rows)]:
            return found[0]
        kept = self._recent = [] if self.large else self._recent[-1:]
        # Blocks belong to a twin that shares everything but the cache, so that no cycle delays
        # freeing them.
        twin = copy.copy(self)
        twin.__dict__ = vars(self)
        blocks = twin._cut(rows)
        self._recent = [*kept, (rows.copy(), blocks)]
        return blocks

    def __getstate__(self) -> dict[str, Any]:
        # Copies may change what the blocks were built from, and workers can rebuild them.
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._recent, self.holders = [], {}

    def _cut(self, rows: Array) -> list[Any]:
        by_unit, lengths = self._by_unit, self.count(rows)
        # The rows in order of unit, unless that is all of them as they stand.
        ordered = None if by_unit is None else by_unit[rows[by_unit]]
        if by_unit is None and not rows.all():
            ordered = row_numbers(rows)
        kind, blocks = row_number_type(len(rows)), []
        first = (np.cumsum(lengths) - lengths).astype(kind)
        by_length = np.argsort(lengths, kind="stable")
        for units in np.split(by_length, np.flatnonzero(np.diff(lengths[by_length])) + 1):
            if length := lengths[units[0]]:
                width = max(1, self.block_rows // length)
                for part in np.array_split(units, -(-len(units) // width)):
                    own = first[part] + np.arange(length, dtype=kind)[:, None]
                    own = own if ordered is None else ordered[own]
                    blocks.append(self.block_type(self, part, own))
        return blocks

    def count(self, rows: Array) -> Array:
        """Count each unit's masked rows."""
        return self.lengths if rows.all() else np.bincount(self.units[rows], minlength=self.n_units)

    def unit_means(self, column: Array) -> Array:
        """Average a column over each unit's usable rows."""
        column = column if self.separated is None else column * self.usable
        return total_by(self.units, column, self.n_units) / np.maximum(self.count(self.usable), 1)

    def ranks(self, rows: Array) -> Array:
        """Count the effects that each unit's masked rows can identify."""
        return np.minimum(self.count(rows), self.n_effects)

    def lacking(self, rows: Array) -> Array:
        """Flag the units with an infinite MLE of some effect, though their masked outcomes vary."""
        return np.zeros(self.n_units, dtype=bool)

    def n_constant(self, rows: Array) -> int:
        """Count the units whose masked rows all sit at one edge of the outcome's range."""
        return int(np.count_nonzero(self.count(self.saturated(rows) != 0)))

    def exhausted(self, order: int) -> Array:
        """Flag the units whose basis ends by this order, so that their score is conditional."""
        return np.zeros(self.n_units, dtype=bool)

    def infinite_effects(self, rows: Array, signs: Array) -> Array:
        """Return the one effect that gives these rows an infinite index of these signs, or NaN."""
        return np.full(len(rows), np.nan)

    def spanned(self, order: int, rows: Array) -> Array:
        """Flag the units whose masked rows have no function left outside the basis."""
        return np.zeros(self.n_units, dtype=bool)

    def cautions(self, order: int) -> list[str]:
        """Return warnings that the data contradict what this order assumes."""
        return []

    def failure(self, message: str) -> OrthoError:
        """Return the error for a first step that failed, unless a likelier cause is known."""
        return OrthoError(message)

    def saturated(self, rows: Array) -> Array:
        """Return the sign of each masked row's index where the effects' MLE makes it infinite."""
        return np.zeros(len(rows))

    def reads_effects(self, order: int) -> bool:
        """Say whether the score of this order depends on where it is expanded."""
        return True

    def metric(self, blocks: Sequence[Any], theta: Array) -> Array | None:
        """Return the solver's metric where it needs no first step."""
        return None

    def least_squares(self, blocks: Sequence[Any]) -> tuple[Array, Array] | None:
        """Return the theta and effects that fit the blocks best, where they have a closed form."""
        return None

    def variances_in(self, theta: Array) -> slice:
        """Return the variances' places."""
        return slice(len(theta) - self.n_trailing - self.n_variances, len(theta) - self.n_trailing)

    def moment_scale(self, theta: Array) -> Array:
        """Return the factors that make each Gaussian score linear in the variances."""
        scale = np.ones(len(theta))
        if self.n_variances:
            variances = theta[own := self.variances_in(theta)]
            scale *= np.exp(np.log(variances).mean())
            scale[own] = 2 * variances**2
        return scale

    def admissible(self, theta: Array) -> bool:
        """Say whether the parameters are finite and the variances positive."""
        return bool(np.isfinite(theta).all() and (theta[self.variances_in(theta)] > 0).all())

    def moved(self, shift: Array) -> Any:
        """Return the panel with (indices, rows) offsets added; only index models have one."""
        raise TypeError("This model has no index.")

    def uncentred(self) -> Panel:
        """Return the panel whose effects do not absorb any part of theta."""
        return self

    def effect_map(self) -> Array:
        """Return the (p, p) matrix that takes a change in a block's effects to the user's."""
        return np.eye(self.n_effects)

    def origin(self, theta: Array, units: Any) -> tuple[Any, Any]:
        """Return the user's effects where a block's are zero, and their derivative in theta."""
        return 0.0, 0.0

    def to_user(self, theta: Array, effects: Array) -> Array:
        """Translate all units' effects to the user's coordinates."""
        return self.effect_map() @ effects + self.origin(theta, slice(None))[0]

    def from_user(self, theta: Array, effects: Array) -> Array:
        """Undo `to_user`."""
        return np.linalg.inv(self.effect_map()) @ (effects - self.origin(theta, slice(None))[0])


def moved_blocks(blocks: Sequence[Block], shift: Array | None, units: Array | None) -> list[Any]:
    """Add any offsets to the blocks, or to those that hold some of the given units."""
    if units is not None:
        wanted = np.bincount(units, minlength=blocks[0].panel.n_units) > 0
        blocks = [block for block in blocks if wanted[block.units].any()]
    return [block if shift is None else block.moved(shift) for block in blocks]


def total_rows(blocks: Sequence[Block]) -> int:
    """Count the blocks' rows."""
    return sum(block.rows.size for block in blocks)


def total_weight(blocks: Sequence[Block]) -> float:
    """Count the blocks' rows with their units' weights."""
    return sum(len(block.rows) * block.weights.sum() for block in blocks)


def sketch(blocks: Sequence[Block]) -> list[Any]:
    """Return a small part of a large sample, for rough answers; else nothing."""
    if (rows := total_rows(blocks)) < _LARGE_SAMPLE:
        return []
    # Very small parts cost more in calls than in arithmetic, so of many blocks some are skipped.
    every = _SKIPPED if len(blocks) >= _SKETCH and rows >= _SKIPPED * _SKETCH * _BLOCK_ROWS else 1
    widths = ((block, -(-len(block.units) * every // _SKETCH)) for block in blocks[::every])
    return [type(b)(b.panel, b.units[:width], b.rows[:, :width].copy()) for b, width in widths]


def informations(
    blocks: Sequence[Block],
    theta: Array,
    effects: Array,
    power: int = 1,
    row_power: int | None = None,
) -> Array:
    """Return theta's information with the effects projected out, and with them known.

    The weights are raised to ``power``, or those within units to ``row_power`` if it is given; the
    projection always takes them as they are.
    """
    total, row_power = np.zeros((2, len(theta), len(theta))), row_power or power
    for whole in blocks:
        block, own = whole.weighing(power), effects[:, whole.units]
        joint = block.joint_curvature(theta, own, observed=False)
        frame = whitener(joint.information)
        left = right = apply_stacked(frame.transpose(1, 0, 2), joint.cross)
        if block.row_weights is not None and row_power != 1:
            left = apply_stacked(frame, left)
            joint = whole.weighing(power, row_power).joint_curvature(theta, own, observed=False)
            right = 2 * joint.cross - apply_stacked(joint.information, left)
        explained = sum((one * block.weights) @ other.T for one, other in zip(left, right))
        total += joint.theta_information
        total[0] -= (explained + np.transpose(explained)) / 2
    return total
