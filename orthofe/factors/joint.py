"""A panel's equation joined by those of many levels, whose effects it sees as offsets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from orthofe.arrays import Array
from orthofe.engine.differences import differentiate
from orthofe.engine.pulse import beat
from orthofe.estimation.equation import Equation, Linearization
from orthofe.factors.smaller import SmallerFactors
from orthofe.factors.solvers import Bordered, LevelSystem

_STEP = 5e-7


class Cells:
    """The distinct combinations of levels in each unit, numbered from zero within it.

    A unit's effect absorbs an offset that all its cells share, so a derivative in the levels'
    effects takes one difference for each cell after the first, in all the units at once.
    """

    def __init__(self, panel: Any, factors: SmallerFactors) -> None:
        self.panel, self.factors, keys = panel, factors, panel.units.astype(np.int64)
        for factor in factors:
            if keys.max() >= 2**62 // factor.size:
                keys = np.unique(keys, return_inverse=True)[1]
            keys = keys * factor.size + factor.codes
        self._order = order = np.argsort(keys, kind="stable")
        new, self._ends = np.diff(keys[order], prepend=-1) != 0, np.cumsum(panel.lengths)
        self._firsts = order[self._ends - panel.lengths]
        number = np.cumsum(new)
        self.numbers = np.empty(len(keys), dtype=np.int32)
        self.numbers[order] = number - np.repeat(number[self._ends - panel.lengths], panel.lengths)
        self._examples = order[new]
        self.most = int(self.numbers.max()) + 1

    @cached_property
    def _sorted(self) -> Any:
        return self.factors.indicators[self._order]

    def by_unit(self, values: Array) -> Any:
        """Sum the rows' values by unit and level, as a sparse matrix with repeated entries."""
        count = len(self.factors)
        parts = np.repeat(values[self._order], count), self._sorted.indices, np.r_[0, self._ends]
        shape = len(self._ends), self.factors.n_levels
        return sparse.csr_array((*parts[:2], parts[2] * count), shape=shape)

    def steps(self, spread: float) -> Iterator[tuple[Array, Array, Any]]:
        """Yield units, a small shift of one cell of each, and the levels' effects that it is.

        The last is sparse and (levels, units), and turns the units' changes into derivatives.
        """
        panel, indicators, size = self.panel, self.factors.indicators, _STEP * spread
        for number in range(1, self.most):
            beat(f"differentiating in the smaller factors, cell {number} of {self.most - 1}")
            rows = self._examples[self.numbers[self._examples] == number]
            units = panel.units[rows]
            contrast = (indicators[rows] - indicators[self._firsts[units]]).T / size
            yield units, panel.centred(size * (self.numbers == number)[None]), contrast


@dataclass(frozen=True)
class JointLinearization(Linearization):
    """``jacobian`` is `Bordered`, and ``scores`` leave out the levels', which ``residuals`` give.

    ``beside`` is the transposed derivative of the parameters' moments in the effects, and
    ``levels`` that of the levels' own, which ``system`` solves.
    """

    jacobian: Any
    residuals: Any = None
    beside: Any = None
    levels: Any = None
    system: Any = None


class Joint(Equation):
    """Theta is the parameters of ``score``, then the effects, which are ``effects`` in its blocks.

    The ``ridge`` pulls each level's effect towards ``centre``.
    """

    def __init__(
        self, score: Any, cells: Cells, effects: Array, ridge: Array, centre: Array, metric: Array
    ) -> None:
        self.score, self.cells, self.panel, self.factors = score, cells, cells.panel, cells.factors
        self.effects, self.ridge, self.centre, self._metric = effects, ridge, centre, metric
        self.k, self._last = len(metric), (np.empty(0), (np.empty(0), np.empty(0)))

    def _rows(self, theta: Array) -> tuple[Array, Array]:
        """Return the units' scores and the rows' residuals, and move the score to theta."""
        if not np.array_equal(theta, self._last[0]):
            own, effects = np.split(theta, [self.k])
            shift = self.panel.centred(self.factors.expand(effects - self.effects)[None])
            self.score, self.effects = self.score.moved(shift), effects
            self._last = theta, self.score.by_rows(own)
        return self._last[1]

    def _total(self, scores: Array, residuals: Array) -> Array:
        return np.r_[scores.sum(axis=0), self.factors.collect(residuals)]

    def penalty(self, theta: Array) -> Array:
        """Return what the ridges take off the moments."""
        (own, effects), matrix = np.split(theta, [self.k]), self.panel.penalty
        return np.r_[
            0 * own if matrix is None else matrix @ own, self.ridge * (effects - self.centre)
        ]

    def moment(self, theta: Array) -> Array:
        if not (np.isfinite(theta).all() and self.panel.admissible(theta[: self.k])):
            return np.full(len(theta), np.nan)
        return self._total(*self._rows(theta)) - self.penalty(theta)

    def with_offsets(self, theta: Array) -> tuple[Callable[[Array], Array], Array]:
        """Return the moments without the ridges as a function of further offsets, and at zero."""
        value, own = self._total(*self._rows(theta)), theta[: self.k]
        return lambda shift: self._total(*self.score.moved(shift).by_rows(own)), value

    def linearize(self, theta: Array) -> JointLinearization:
        (scores, residuals), own, panel = self._rows(theta), theta[: self.k], self.panel
        value, score = self._total(scores, residuals), self.score
        levels = sparse.diags_array(-self.ridge, format="csr")
        beside = np.zeros((len(self.ridge), self.k))
        for units, shift, contrast in self.cells.steps(panel.index_spread(own)):
            moved = score.moved(shift, units).by_rows(own)
            beside += contrast @ (moved[0] - scores)[units]
            levels = levels + contrast.tocsr() @ self.cells.by_unit(moved[1] - residuals)[units]
        slopes = differentiate(
            lambda step: self._total(*score.moved(None).by_rows(own + step)), self._metric, value
        )
        corner, below = np.split(slopes, [self.k])
        information = -corner * panel.moment_scale(own)
        corner = corner if panel.penalty is None else corner - panel.penalty
        system = LevelSystem(levels := levels.T)
        return JointLinearization(
            value - self.penalty(theta),
            scores,
            Bordered(corner, below, system.solve(beside, transposed=True), system.solve),
            (information + information.T) / 2,
            residuals=residuals,
            beside=beside,
            levels=levels,
            system=system,
        )
