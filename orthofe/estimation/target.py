"""Functions of the effects to be averaged, and their debiased sums."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.differences import differentiate
from orthofe.errors import OrthoError
from orthofe.estimation.subgroups import EVERYONE, Debias, Subgroups
from orthofe.series import Series, as_series, monomials


class Target(ABC):
    """A smooth function of the parameters and a row's effects, to be averaged over rows.

    ``rows`` holds row numbers in any shape, and each entry of ``effects`` broadcasts to it. A
    target with ``through_index`` set sees the effects of an index model as one series, their sum
    in the index; any other target gets one series for each effect. One with ``reads_other_rows``
    also depends on the index of the unit's other rows.
    """

    through_index = reads_other_rows = False

    @property
    def of_index(self) -> bool:
        """Whether the effects matter only through the index, in whichever form they are passed."""
        return self.through_index

    @abstractmethod
    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        """Return the rows' values as a series, or as an array if no effect enters."""

    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        """Return the values as they would be in other states of a model with lags."""
        return self.expand(theta, effects, rows)

    def shifted(self, offsets: Offsets) -> Target:
        """Return the target with more in each row's index."""
        return _Shifted(self, offsets)

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array | None:
        """Differentiate each group's sum of ``debias(expand(...))`` in theta at fixed effects.

        The result is (groups, k); None leaves it to finite differences. ``debias`` reads one
        degree less than ``effects`` carry.
        """
        return None

    def saturated(self, signs: Array) -> Target:
        """Return the target where the index is infinite, with the given sign in each row.

        The result ignores the effects that it is passed.
        """
        raise OrthoError(
            "This average needs every effect, but the MLE of an effect is infinite where the "
            'outcome never varies. Fit with first_step="shrink".'
        )


@dataclass(frozen=True)
class Wrapper(Target):
    """A target that reads the effects as another does."""

    target: Target

    @property
    def through_index(self) -> bool:  # type: ignore[override]
        return self.target.through_index

    @property
    def reads_other_rows(self) -> bool:  # type: ignore[override]
        return self.target.reads_other_rows

    @property
    def of_index(self) -> bool:
        return self.target.of_index


class Offsets:
    """What is added to each index of the rows; targets on the same rows share the sums.

    ``read`` gives the (indices, ...) offsets of some rows.
    """

    def __init__(self, read: Callable[[Array], Any]) -> None:
        self.read = read
        self._last: tuple[Any, Any, list[Any]] = None, None, []

    @classmethod
    def of(cls, values: Array) -> Offsets:
        """Take them from an (indices, rows) array."""
        return cls(lambda rows: values[:, rows])

    def added_to(self, effects: Sequence[Any], rows: Array) -> Sequence[Any]:
        """Add them to the first effect, which is the intercept or a tuple of each index's."""
        if effects is not self._last[0] or rows is not self._last[1]:
            (first, *others), own = effects, self.read(rows)
            several = isinstance(first, tuple)
            first = tuple(a + b for a, b in zip(first, own)) if several else first + own[0]
            self._last = effects, rows, [first, *others]
        return self._last[2]


@dataclass(frozen=True)
class _Shifted(Wrapper):
    offsets: Offsets

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Any:
        return self.target.expand(theta, self.offsets.added_to(effects, rows), rows)

    def given(self, theta: Array, effects: Sequence[Series], rows: Array, state: Array) -> Any:
        return self.target.given(theta, self.offsets.added_to(effects, rows), rows, state)

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array | None:
        return self.target.gradient(theta, self.offsets.added_to(effects, rows), rows, debias)

    def saturated(self, signs: Array) -> Target:
        return self.target.saturated(signs)


@dataclass(frozen=True)
class Totals:
    """Weighted sums of debiased targets: m of them, each target's subgroups side by side.

    Attributes
    ----------
    contributions : (observations, m) ndarray
        They add up to the totals, and carry the noise that each observation's outcome puts into
        the effects, so that their spread gives the sampling variance at a given theta.
    jacobian : (m, k) ndarray
        The total derivative of the totals in theta.
    rows : (rows,) ndarray of bool
        The rows that were summed over.
    noise : (rows, m) ndarray or None
        Without ``sampling``: how far each row's outcome moves the totals through the effects,
        scaled so that the squares add up to that variance.
    """

    contributions: Array
    jacobian: Array
    rows: Array
    noise: Array | None = None


@dataclass(frozen=True)
class Averaging:
    """Targets to debias to an order at theta, with the rows' weights and the solver's metric.

    Without ``slopes``, only the contributions are wanted.
    """

    targets: Sequence[Target]
    order: Any
    theta: Array
    weights: Array
    metric: Array
    groups: Subgroups = EVERYONE
    ridge: float | None = None
    sampling: bool = True
    slopes: bool = True

    @property
    def size(self) -> int:
        """The number of totals."""
        return len(self.targets) * self.groups.size

    def columns(self, target: int) -> slice:
        """Return the place of a target's totals."""
        return slice(target * self.groups.size, (target + 1) * self.groups.size)

    def one_group(self, group: int) -> Averaging:
        """Return the request for one subgroup alone."""
        return replace(self, weights=self.groups.only(group, self.weights), groups=EVERYONE)

    def direct_slope(
        self, target: Target, effects: Sequence[Series], rows: Array, debias: Callable[[Any], Array]
    ) -> Array:
        """Differentiate a target's totals in theta at fixed effects, exactly if it knows how."""
        slope = target.gradient(self.theta, effects, rows, Debias(debias, self.groups, rows))
        if slope is not None:
            return slope
        return differentiate(
            lambda d: self.groups.total(debias(target.expand(self.theta + d, effects, rows)), rows),
            self.metric,
        )

    def with_limits(self, totals: Totals, signs: Array, observations: Array) -> Totals:
        """Add the rows whose index is infinite, which need no debiasing."""
        rows, basis = np.flatnonzero(signs), monomials(1, 1)
        effects, size = [as_series(0.0, basis)], len(totals.contributions)

        def value(series: Any) -> Array:
            return self.weights[rows] * as_series(series, basis).value

        for j, target in enumerate(self.targets if len(rows) else ()):
            limit = target.saturated(signs)
            values = value(limit.expand(self.theta, effects, rows))
            own = self.columns(j)
            totals.contributions[:, own] += self.groups.by_owner(
                values, rows, observations[rows], size
            )
            totals.jacobian[own] += self.direct_slope(limit, effects, rows, value)
        return replace(totals, rows=totals.rows | (signs != 0))


def group_by_group(totals: Callable[[Any, Averaging], Totals]) -> Callable[..., Totals]:
    """Extend sums that know nothing of subgroups, by one pass for each."""

    @wraps(totals)
    def each(step: Any, request: Averaging) -> Totals:
        parts = [totals(step, request.one_group(g)) for g in range(request.groups.size)]

        def side_by_side(name: str) -> Array:
            return np.stack([vars(part)[name] for part in parts], axis=2).reshape(-1, request.size)

        jacobian = np.stack([part.jacobian for part in parts], axis=1)
        return Totals(
            side_by_side("contributions"),
            jacobian.reshape(request.size, len(request.theta)),
            parts[0].rows,
            None if parts[0].noise is None else side_by_side("noise"),
        )

    return each


def unit_totals(by_unit: Callable[[Array], Array], request: Averaging, rows: Array) -> Totals:
    """Make totals from the units' (totals, units) sums at a step from theta."""
    jacobian = np.zeros((request.size, len(request.theta)))
    if request.slopes:
        jacobian = differentiate(lambda step: by_unit(step).sum(axis=1), request.metric)
    return Totals(by_unit(np.zeros(len(request.theta))).T, jacobian, rows)
