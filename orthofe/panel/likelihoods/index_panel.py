"""A panel whose mean is a function of x'theta + offset + z'effects."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array, are_alike, independent, total_by, whitener
from orthofe.engine.memory import check_room
from orthofe.engine.mixed import ColumnsOf, MixedMatrix
from orthofe.families import IndexRows
from orthofe.panel.blocks import Panel, sketch, total_weight
from orthofe.panel.likelihoods.degeneracy import separated_rows, spans_every_outcome
from orthofe.panel.likelihoods.index_block import IndexBlock
from orthofe.panel.regressors import Columns, Dummies

_ABSORBED = 1e-14
_FEW_COLUMNS = 128


class CentredPanel(Panel):
    """A panel of linear indices, whose effects can absorb each unit's mean regressors."""

    concave = takes_row_weights = True
    exog: Array
    offset: Array | None
    has_intercept = True
    # Regressors whose unit means the working prior ignores, and other means that it reads.
    _ignored: Any = []
    _further: Sequence[Array] = ()

    def _centre(self, layout: Columns, separated: Array | None, centred: Any) -> None:
        """Take the regressors, with their ``levels`` in each unit's rows that are not separated."""
        self.layout, self.separated, count = layout, separated, self.n_units
        self._check_room(layout)
        if separated is not None:
            self.usable = separated == 0
        units = self.units if separated is None else np.where(self.usable, self.units, count)
        totals = layout.unit_totals(units, count + 1)
        self._means = totals[:, :-1] / np.maximum(self.count(self.usable), 1)
        self.levels = self._means if centred else 0 * self._means
        self.offset_level = np.zeros(count)
        if self.offset is not None and centred:
            self.offset_level = self.unit_means(self.offset)

    def is_centred_on(self, block: Any) -> bool:
        """Say whether the regressors' ``levels`` are their means in just the rows of a block."""
        whole = self.separated is None and (self.lengths[block.places] == len(block.rows)).all()
        return bool(whole and self.levels is self._means)

    def _check_room(self, layout: Columns, n_indices: int = 1) -> None:
        """Raise unless blocks can hold the columns without codes, and each unit its derivatives."""
        rows, size = len(self.units), n_indices * layout.size
        given = self.exog.dense.shape[1] if isinstance(self.exog, MixedMatrix) else layout.size
        held = len(layout.dense_at) * (1.3 * rows * (not self.huge) + 5 * int(self.lengths.max()))
        held += max(len(layout.dense_at) - given - self.n_variances, 0) * rows
        held += (10 if self.huge else 20) * rows
        check_room(
            held + size * ((5 if self.huge else 11) * self.n_units + 12 * size),
            f"A fit of {size:,} coefficients and effects to {rows:,} rows",
            "Use fewer regressors, or a Dask frame, which is fitted in parts.",
        )

    @property
    def slots(self) -> Array:
        """The (indices, regressors) places of each index's coefficients in theta."""
        return np.arange(self.layout.size)[None]

    def index_scale(self, theta: Array) -> float:
        """Return the `moment_scale` of a score in the index."""
        return 1.0

    def index_spread(self, theta: Array) -> float:
        """Return a change of the index that matters about as much as one does in a logit."""
        return 1.0

    def covariates(self) -> list[Array]:
        return [] if self.offset is None else [self.offset]

    def covariate_means(self) -> tuple[Array, Array]:
        means, sizes = super().covariate_means()
        if len(means) or len(self._ignored) or self._further:
            means = np.vstack([self._means, means, *self._further])
            means[self._ignored] = 0.0
        else:
            means = self._means
        return means, np.r_[self.layout.magnitudes, sizes, np.ones(len(self._further))]

    def with_factors(self, penalty: Array | None, ignored: Array) -> Any:
        """Return the panel with a penalty, and without some regressors' means in its prior."""
        panel = copy.copy(self)
        panel.penalty, panel._ignored, panel._recent = penalty, ignored, self._recent
        return panel

    def with_covariates(self, means: Sequence[Array]) -> Any:
        """Return the panel whose working prior also reads these unit means of dummies."""
        panel = copy.copy(self)
        panel._further, panel._recent = means, self._recent
        return panel

    def centred(self, shift: Array) -> Array:
        """Take from (indices, rows) offsets the means that the units' intercepts would absorb."""
        if not self.has_intercept:
            return shift
        return np.array([own - self.unit_means(own)[self.units] for own in shift])

    def moved(self, shift: Array) -> Any:
        """Return the panel with (indices, rows) offsets added, and effects in the same terms."""
        panel, own = copy.copy(self), shift[0] if len(shift) == 1 else shift
        panel.offset = own if self.offset is None else self.offset + own
        return panel

    def uncentred(self) -> Panel:
        panel = copy.copy(self)
        panel.levels, panel.offset_level = 0 * self.levels, 0 * self.offset_level
        return panel

    def shifted(self, shift: Array) -> Any:
        """Return the panel with an offset that is counted in a probit's units."""
        return self.moved(shift[None])


class IndexPanel(CentredPanel):
    """A panel of an index model.

    Where the effects include an intercept, regressors are centred within units, so a block's
    effect is the unit's mean index. Several loadings are whitened. Neither changes any estimate.
    The coefficients of any ``dummies`` follow those of the regressors.
    """

    block_type = IndexBlock
    # How many usual blocks may be merged. A projection's working arrays must still fit the cache.
    most_blocks = 4

    def __init__(self, data: IndexRows, units: Array, dummies: Dummies | None = None) -> None:
        super().__init__(data.endog, units, data.weights)
        family, endog, n_units = data.family, data.endog, self.n_units
        exog, offset, loadings = data.exog, data.offset, data.loadings
        self.family, self.exog, self.offset, self.loadings = family, exog, offset, loadings
        self.names = data.names
        self.profiled = loadings is None and family.conditioning == "poisson"
        self.whitened, self._map, self.constant = None, np.ones((1, 1)), np.ones(1)
        if loadings is not None:
            self._map = np.linalg.inv(np.linalg.qr(loadings, mode="r")) * np.sqrt(len(endog))
            self.whitened = loadings @ self._map
            fit = self.whitened.mean(axis=0)
            self.constant = fit * np.allclose(self.whitened @ fit, 1.0, rtol=1e-9, atol=0)
        self.has_intercept = bool(self.constant.any())
        self._separated: tuple[Array, Array] | None = None
        self.keeps_information = loadings is None and family.canonical
        # Where the estimates read no first step, users expect the weighted MLE's effects.
        self.weighs_likelihood = self.profiled or family.linear
        variances = np.broadcast_to(0.0, (len(units), self.n_variances))
        self._centre(
            Columns(ColumnsOf(exog, variances), dummies), data.separated, self.has_intercept
        )
        self.starting_theta = np.zeros(self.layout.size)
        self.starting_effects = np.zeros(len(self._map))
        if family.multiplicative:
            totals = total_by(units, endog, n_units)
            self.smallest_total = totals[totals > 0].min(initial=np.inf)

    @property
    def block_rows(self) -> int:
        # With few columns a row costs so little that the calls would take a fifth of the time.
        # A coded column is held for each unit, and only now and then for each row.
        layout, share = self.layout, max(self.n_units / len(self.units), 1 / 8)
        width = len(layout.dense_at) + share * len(layout.coded_at)
        return super().block_rows * int(np.clip(_FEW_COLUMNS // max(width, 1), 1, self.most_blocks))

    def covariates(self) -> list[Array]:
        return [*super().covariates(), *([] if self.loadings is None else self.loadings.T)]

    def effect_map(self) -> Array:
        return self._map

    def origin(self, theta: Array, units: Any) -> tuple[Any, Any]:
        direction, levels = -self._map @ self.constant, self.levels[:, units]
        level = theta @ levels + self.offset_level[units]
        return direction[:, None] * level, direction[:, None, None] * levels

    def metric(self, blocks: Sequence[Any], theta: Array) -> Array:
        # A part of a large sample will do, if it holds enough of every direction.
        if not blocks[0].knows_gram and len(part := sketch(blocks)) > 1:
            first, second = (_mean_gram(part[half::2]) for half in (0, 1))
            own = np.delete(np.arange(len(theta)), self.variances_in(theta))
            one, two = first[np.ix_(own, own)], second[np.ix_(own, own)]
            if are_alike(one, two) and independent(whitener(one[..., None], 1e-9)).all():
                return (first + second) / 2
        return _mean_gram(blocks)

    def ranks(self, rows: Array) -> Array:
        if self.whitened is None:
            return super().ranks(rows)
        columns = self.whitened.T * rows
        cross = [[total_by(self.units, a * b, self.n_units) for a in columns] for b in columns]
        return independent(whitener(np.array(cross))).sum(axis=0)

    def _is_constant(self, signs: Array, rows: Array) -> Array:
        return np.abs(total_by(self.units, signs, self.n_units)) == self.count(rows)

    def n_constant(self, rows: Array) -> int:
        constant = self._is_constant(self.family.boundary(self.endog) * rows, rows)
        return int((constant & (self.count(rows) > 0)).sum())

    def exhausted(self, order: int) -> Array:
        if self.loadings is not None or not self.family.conditioning:
            return super().exhausted(order)
        if not self.family.binary:
            return order >= np.ones(self.n_units)
        return order >= total_by(self.units, self.usable * self.family.trials, self.n_units)

    def infinite_effects(self, rows: Array, signs: Array) -> Array:
        if self.n_effects > 1:
            return super().infinite_effects(rows, signs)
        if self.loadings is not None:
            signs = signs * self.loadings[rows, 0]
        return np.copysign(np.inf, signs)

    def spanned(self, order: int, rows: Array) -> Array:
        spanned = super().spanned(order, rows)
        if not self.family.canonical:
            for block in self.blocks(rows & (self.count(rows) < order)[self.units]):
                spanned[block.units] = spans_every_outcome(block, order)
        return spanned

    def cautions(self, order: int) -> list[str]:
        return self.family.cautions(self.endog, order)

    def saturated(self, rows: Array) -> Array:
        signs = self.family.boundary(self.endog) * rows
        if not signs.any():
            return signs
        if self.loadings is None:
            return signs * self._is_constant(signs, rows)[self.units]
        known = self._separated
        if known is None or not np.array_equal(known[0], rows):
            separated = np.zeros(len(rows), dtype=bool)
            for block in self.blocks(rows):
                separated[block.rows] = separated_rows(block, signs[block.rows])
            self._separated = known = rows.copy(), separated
        return signs * known[1]


def _mean_gram(blocks: Sequence[IndexBlock]) -> Array:
    return within_gram(blocks) / total_weight(blocks)


def within_gram(blocks: Sequence[IndexBlock]) -> Array:
    """Return the regressors' cross-product net of the effects, with the units' weights."""
    layout, mass = blocks[0].panel.layout, total_weight(blocks)
    gram = np.zeros((layout.size, layout.size))
    for block in blocks:
        gram += block.within_gram()
    # Dummies are centred after multiplying, which leaves rounding error of an absorbed one.
    absorbed = layout.coded_at[gram.diagonal()[layout.coded_at] < _ABSORBED * mass]
    gram[absorbed], gram[:, absorbed] = 0.0, 0.0
    return gram
