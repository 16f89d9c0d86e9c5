"""Estimates that rest on an earlier stage, whose noise joins the observations' influences."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array, runs
from orthofe.engine.differences import differentiate
from orthofe.estimation.equation import Order
from orthofe.estimation.fitting import Average, Estimate
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Target, Wrapper
from orthofe.series import Series, as_series


@dataclass(frozen=True)
class RowInformation:
    """The expected information about each row's index, and about m further parameters.

    Attributes
    ----------
    index, cross : (rows,) and (rows, m) ndarray
        Each row's about its index, and between that and the further parameters.
    further : (m, m) ndarray
        The sum of the rows' about those. All three carry the sampling weights.
    """

    index: Array
    cross: Array
    further: Array

    @classmethod
    def of_index(cls, index: Array) -> RowInformation:
        """Return the information of a model with no further parameter."""
        return cls(index, np.zeros((len(index), 0)), np.zeros((0, 0)))


@dataclass(frozen=True)
class Disturbance:
    """How the p coefficients of a first stage disturb the index, by their estimation error g.

    The index moves by Zg. Theta gives way by -Ag and the effects by -Cg, where A and C are the
    model's own fit to Z; in the index, that leaves the rest of Z.

    Attributes
    ----------
    influence, covariance : (observations, p) and (p, p) ndarray
        Each observation's influence on g, and its model-based covariance.
    columns, absorbed : (rows, p) ndarray
        Z and C.
    slopes : (k + m, p) ndarray
        A, for the coefficients and any further parameters.
    """

    influence: Array
    covariance: Array
    columns: Array
    absorbed: Array
    slopes: Array


@dataclass(frozen=True)
class ControlEstimate(Estimate):
    """An estimate some of whose regressors are the residuals of a first stage.

    ``disturb`` gives the `Disturbance` at an estimate, and ``check`` that targets can follow it.
    ``modelled_only`` says that the covariance is model-based.
    """

    _: KW_ONLY
    disturb: Callable[[Estimate], Disturbance]
    check: Callable[[Sequence[Target]], None]
    modelled_only: bool

    @cached_property
    def _disturbance(self) -> Disturbance:
        return self.disturb(self)

    @cached_property
    def _moves(self) -> Array:
        """Theta's derivative in the first stage's error; unreported effects stay in C."""
        slopes = self._disturbance.slopes
        return -np.pad(slopes, ((0, len(self.theta) - len(slopes)), (0, 0)))

    @property
    def rows(self) -> Array:
        # A unit with a constant outcome still informs the first stage.
        return np.ones_like(self.usage.rows)

    def influence(self, among: slice = slice(None)) -> Array:
        return super().influence(among) + self._disturbance.influence[among] @ self._moves.T

    def model_covariance(self) -> Array:
        first = self._moves @ self._disturbance.covariance @ self._moves.T
        return super().model_covariance() + first

    def modelled(self, average: Average) -> Array:
        # The first stage's part is in the average's own influence.
        return average.jacobian @ super().model_covariance() @ average.jacobian.T

    def average(
        self, targets: Sequence[Target], order: Order, *args: Any, **kwargs: Any
    ) -> Average:
        self.check(targets)
        found, moves, fold = self._disturbance, self._moves, self.folds[0][0]
        size = len(self.theta) - fold.problem.structure.n_carried
        metric = fold.equation.metric[:size, :size]
        # A target's gradient has room for as many directions as the model has parameters.
        parts = list(runs(moves.shape[1], size))
        shifts = {True: found.columns - found.absorbed, False: -found.absorbed}
        probes = [
            _Probe(target, moves[:size, part], shifts[target.through_index][:, part], metric)
            for part in parts
            for target in targets
        ]
        both = super().average([*targets, *probes], order, *args, **kwargs)
        count = len(both.values) // (1 + len(parts))
        average = both.take(np.arange(count))
        slopes = np.hstack(np.split(both.jacobian[count:, :size], len(parts)))[:, : moves.shape[1]]
        # The jackknife adds what passes through theta itself.
        own = slopes if self.modelled_only else slopes - average.jacobian @ moves
        return replace(
            average,
            influence=average.influence + found.influence @ slopes.T,
            own_influence=average.own_influence + found.influence @ own.T,
        )


@dataclass(frozen=True)
class _Probe(Wrapper):
    """A target of value zero, whose gradient is another's slope in some directions.

    Each direction is a column of ``moves`` in theta, with one of ``shifts`` in the rows' effects.
    """

    moves: Array
    shifts: Array | None
    metric: Array

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Array:
        return np.zeros(rows.shape)

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array:
        def total(step: Array) -> Array:
            return debias.groups.total(
                debias(self.target.expand(theta + step, effects, rows)), rows
            )

        direct = self.target.gradient(theta, effects, rows, debias)
        slopes = (differentiate(total, self.metric) if direct is None else direct) @ self.moves
        if self.shifts is not None:
            series = as_series(self.target.expand(theta, effects, rows), effects[0].basis)
            # The series' variable is the effect's error, rescaled.
            per_shift = debias(series.derivative(0)) / effects[0].coefficient(1)
            slopes = slopes + debias.spread(per_shift) @ self.shifts[rows.ravel()]
        return np.pad(slopes, ((0, 0), (0, len(theta) - slopes.shape[1])))

    def saturated(self, signs: Array) -> Target:
        return replace(self, target=self.target.saturated(signs), shifts=None)


@dataclass(frozen=True)
class TwoStageEstimate(Estimate):
    """Two-stage least squares, whose variance moves with the coefficients that it follows.

    ``log_slopes`` is the derivative of its log in them, which least squares would make zero.
    """

    log_slopes: Any = None

    @cached_property
    def _map(self) -> Array:
        matrix, at = np.eye(len(self.theta)), len(self.log_slopes)
        matrix[at, :at] = self.theta[at] * self.log_slopes
        return matrix

    def influence(self, among: slice = slice(None)) -> Array:
        return super().influence(among) @ self._map.T

    def model_covariance(self) -> Array:
        return self._map @ super().model_covariance() @ self._map.T
