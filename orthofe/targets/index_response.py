"""Targets of index models: the mean at given regressors, and its slope in one variable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import perm
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Target
from orthofe.families import Family
from orthofe.series import Series, monomials, variables

# Far enough that a mean is at its limit to rounding error, near enough that its log is finite.
_INFINITE_INDEX = 300.0


def _no_limit() -> OrthoError:
    return OrthoError(
        "This effect has no finite value where the MLE of a unit's effects is infinite, as it is "
        'when the outcome never varies. Fit with first_step="shrink".'
    )


@dataclass(frozen=True)
class Change:
    """New values, or derivatives, of some regressors, with those of the offset and the loadings.

    ``values`` has one row if all rows share it. ``offset`` is a difference from the sample's.
    """

    columns: Array
    values: Array
    offset: Array | None = None
    loadings: Array | None = None

    def at(self, rows: Array) -> Array:
        """Return the values in the given rows, with the columns last."""
        return self.values[0] if len(self.values) == 1 else self.values[rows]

    def weigh(self, spread: Any, rows: Array) -> Array:
        """Sum the values by subgroup, with the weights that `Debias.spread` laid out."""
        if len(self.values) == 1:
            return np.outer(spread.sum(axis=1), self.values[0])
        return spread @ self.values[rows.ravel()]


class Response:
    """The mean, or its log, as a function of the index; targets on the same rows share its work.

    With ``loadings`` set it takes the separate effects, else their sum in the index. With ``signs``
    set the index is infinite.
    """

    def __init__(
        self,
        family: Family,
        exog: Array,
        offset: Array | None,
        log: bool = False,
        loadings: Array | None = None,
        signs: Array | None = None,
    ) -> None:
        self.family, self.exog, self.offset, self.log = family, exog, offset, log
        self.loadings, self.signs = loadings, signs
        self._key: tuple[Any, ...] = (None, None, None)

    def saturated(self, signs: Array) -> Response:
        """Return the response where the index is infinite."""
        if self.log and not self.family.exponential_tail:
            raise _no_limit()
        return Response(self.family, self.exog, self.offset, self.log, None, signs)

    def changed(self, change: Change) -> Response:
        """Return the response whose own regressors and offset are the changed ones."""
        exog = self.exog.copy()
        exog[:, change.columns] = change.values
        offset = self.offset if change.offset is None else self.offset + change.offset
        return Response(self.family, exog, offset, self.log)

    def visit(self, theta: Array, effects: Sequence[Series], rows: Array) -> None:
        """Move to these rows, forgetting what was worked out for the last."""
        if all(new is old for new, old in zip((theta, effects, rows), self._key)):
            return
        self._key = theta, effects, rows
        self._derivatives: dict[tuple[int, int], Series] = {}
        self._expansions: dict[int, tuple[Any, Series, Series]] = {}
        self._without: dict[bytes, Array] = {}
        self._others: dict[bytes, tuple[Array, Array]] = {}
        self.rows, self.effects, self.regressors = rows, effects, self.exog[rows]
        self.beta = theta[: self.exog.shape[1]]

    def through(self, loadings: Array | None) -> Series:
        """Return the effects times the given loadings."""
        if loadings is None:
            return self.effects[0]
        return reduce(
            np.add, (effect * z[self.rows] for effect, z in zip(self.effects, loadings.T))
        )

    def derivative(self, times: int, change: Change | None = None) -> Series:
        """Return a derivative of the response in the index, at the sample's or changed values."""
        key = (times, id(change))
        if key not in self._derivatives:
            index, taylor = self._expansion(change)
            terms = [
                taylor.coefficient(j + times) * perm(j + times, times)
                if times
                else taylor.coefficient(j)
                for j in range(index.basis.degree + 1)
            ]
            self._derivatives[key] = index.compose(terms)
        return self._derivatives[key]

    def _expansion(self, change: Change | None) -> tuple[Series, Series]:
        """Return the index, and the response's Taylor series there, long enough for a gradient."""
        if id(change) not in self._expansions:
            index = self._index(change)
            # A slope's gradient takes two derivatives at the sample's values; a level's takes one.
            basis = monomials(1, index.basis.degree + (2 if change is None else 1))
            function = self.family.log_mean if self.log else self.family.mean
            # Keeping the change alive keeps its id from being reused.
            self._expansions[id(change)] = (
                change,
                index,
                function(variables(basis, [index.value])[0]),
            )
        return self._expansions[id(change)][1:]

    def _index(self, change: Change | None) -> Series:
        known = self._known_without(np.zeros(0, dtype=int) if change is None else change.columns)
        if change is not None:
            known = known + change.at(self.rows) @ self.beta[change.columns]
            known = known if change.offset is None else known + change.offset[self.rows]
        if self.signs is not None:
            return self.effects[0] + known
        changed = change is not None and change.loadings is not None
        return self.through(change.loadings if change and changed else self.loadings) + known

    def _known_without(self, columns: Array) -> Array:
        """Return the index less the effects and some columns, which a factor's levels share."""
        if (key := columns.tobytes()) not in self._without:
            beta = self.beta.copy()
            beta[columns] = 0
            if self.signs is not None:
                known = _INFINITE_INDEX * self.signs[self.rows] + self.regressors @ (
                    beta - self.beta
                )
            else:
                known = self.regressors @ beta
                known = known if self.offset is None else known + self.offset[self.rows]
            self._without[key] = known
        return self._without[key]

    def weigh(self, spread: Any, size: int, change: Change | None = None) -> Array:
        """Sum the regressors, as any change has them, like `Change.weigh`; padded to ``size``."""
        total = np.zeros((spread.shape[0], size))
        flat = self.regressors.reshape(self.rows.size, len(self.beta))
        if change is None:
            total[:, : len(self.beta)] = spread @ flat
            return total
        # A factor's levels share the few columns that none of them changes.
        if (key := change.columns.tobytes()) not in self._others:
            others = np.delete(np.arange(len(self.beta)), change.columns)
            self._others[key] = others, flat[:, others]
        others, values = self._others[key]
        total[:, others], total[:, change.columns] = (
            spread @ values,
            change.weigh(spread, self.rows),
        )
        return total


@dataclass(frozen=True)
class _IndexTarget(Target):
    response: Response

    @property
    def through_index(self) -> bool:  # type: ignore[override]
        return self.response.loadings is None

    @property
    def of_index(self) -> bool:
        return True


@dataclass(frozen=True)
class Level(_IndexTarget):
    """A signed sum of the response at several values; None stands for the sample's own."""

    terms: Sequence[tuple[float, Change | None]]

    def saturated(self, signs: Array) -> Target:
        if any(change is not None and change.loadings is not None for _, change in self.terms):
            raise _no_limit()
        return replace(self, response=self.response.saturated(signs))

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Series:
        self.response.visit(theta, effects, rows)
        return reduce(np.add, (self.response.derivative(0, c) * sign for sign, c in self.terms))

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array:
        self.response.visit(theta, effects, rows)
        total = np.zeros((debias.groups.size, len(theta)))
        for sign, change in self.terms:
            weights = debias.spread(debias(self.response.derivative(1, change)))
            total += sign * self.response.weigh(weights, len(theta), change)
        return total


@dataclass(frozen=True)
class Slope(_IndexTarget):
    """The response's derivative in a variable, given the derivatives of the index's parts."""

    change: Change

    def saturated(self, signs: Array) -> Target:
        # The density falls faster than an effect grows, but the log of the mean does not.
        if self.response.log and self.change.loadings is not None:
            raise _no_limit()
        return Slope(self.response.saturated(signs), replace(self.change, loadings=None))

    def _index_slope(self, theta: Array, rows: Array) -> Any:
        change = self.change
        slope = change.at(rows) @ theta[change.columns]
        slope = slope if change.offset is None else slope + change.offset[rows]
        return slope if change.loadings is None else self.response.through(change.loadings) + slope

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Series:
        self.response.visit(theta, effects, rows)
        return self.response.derivative(1) * self._index_slope(theta, rows)

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array:
        response = self.response
        response.visit(theta, effects, rows)
        bend = debias(response.derivative(2) * self._index_slope(theta, rows))
        total = response.weigh(debias.spread(bend), len(theta))
        weights = debias.spread(debias(response.derivative(1)))
        total[:, self.change.columns] += self.change.weigh(weights, rows)
        return total
