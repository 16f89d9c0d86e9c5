"""What the models written as an expression or a function share."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.columns.frame import as_numbers, check_finite
from orthofe.errors import OrthoError, listed
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects
from orthofe.estimation.target import Target
from orthofe.families.support import RowFunction
from orthofe.formula.expression import Expression
from orthofe.identify.ties import Ties
from orthofe.sample.binding import Bound
from orthofe.sample.effects import EffectSet
from orthofe.sample.new_data import NewRows, SampleRows, changed_columns, check_unread_changes
from orthofe.sample.offsets import OffsetColumns
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification
from orthofe.targets.functions import FunctionLevel, FunctionSlope
from orthofe.targets.partial_effects import (
    NO_SLOPE,
    STEP,
    PartialEffects,
    TreatmentEffect,
    is_count,
)
from orthofe.targets.probe import Probe


def read_effects_argument(effects: Any, groups: Any) -> tuple[dict[str, int], Any]:
    """Return each effect's factor, by position, and the groups that hold the factors."""
    if isinstance(effects, Mapping):
        if groups is not None or not all(isinstance(column, str) for column in effects.values()):
            raise OrthoError(
                "A dict of effects maps each name to its id column, and takes the place of groups."
            )
        groups = list(dict.fromkeys(effects.values()))
        factors = {name: groups.index(column) for name, column in effects.items()}
    else:
        names = effects if isinstance(effects, list | tuple) else [effects]
        valid = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
        factors = dict.fromkeys(names, 0) if valid else {}
    if not factors or not all(isinstance(name, str) for name in factors):
        raise OrthoError(
            "effects must be a name, a list of distinct names, or a dict from name to id column; "
            f"got {effects!r}."
        )
    return factors, groups


def read_start(start: Any) -> dict[str, float]:
    """Check the starting values."""
    start = {} if start is None else start
    try:
        values = {str(name): float(value) for name, value in dict(start).items()}
    except (TypeError, ValueError) as error:
        raise OrthoError(f"start must be a dict from name to number; got {start!r}.") from error
    if not np.isfinite(list(values.values())).all():
        raise OrthoError(f"start must hold finite numbers; got {values}.")
    return values


class ExpressionSpecification(Specification):
    """A model of named parameters, effects and columns; the sample's ``exog`` holds the columns.

    ``effects`` gives each effect's factor, and ``mean`` each row's expected outcome.
    """

    mean: RowFunction
    expression: Expression
    # The outcome's name in the expression, if that reads it.
    symbol = ""

    def __init__(
        self, sample: Sample, order: Order, effects: dict[str, int], start: dict[str, float]
    ) -> None:
        super().__init__(sample, order)
        if len(sample.factors) != len(set(effects.values())):
            raise OrthoError(
                "groups takes one id here. For crossed effects, pass effects={'a': 'worker', 'p': "
                "'firm'}."
            )
        self.effects, self.start, self.exog = effects, start, sample.exog
        self.names = [name for name in start if name not in effects]
        self.parameters = {name: i for i, name in enumerate(self.names)}
        self.starting_params = np.array([start[name] for name in self.names])
        self.starting_effects = np.array([start.get(name, 0.0) for name in effects])
        self.columns = list(sample.exog.T)

    @property
    def effect_sets(self) -> list[EffectSet]:
        factors = self.sample.factors
        if self.sample.is_panel:
            return [EffectSet(factors[0].name, factors[0], list(self.effects))]
        return [EffectSet(name, factors[i], [name]) for name, i in self.effects.items()]

    @property
    def effect_symbols(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.effects)}

    def row_effects(self, effects: Effects, rows: NewRows) -> Array:
        """Return the (effects, rows) values in new rows, with NaN for unseen ids."""
        parts = []
        for one, values in zip(self.effect_sets, effects):
            assert one.ids is not None
            codes = rows.codes(one.ids)
            parts.append(np.where(codes < 0, np.nan, values.reshape(len(values), -1)[codes].T))
        return np.concatenate(parts)

    def row_columns(self, rows: NewRows) -> list[Array]:
        """Return the function's columns in new rows."""
        return [as_numbers(rows.column(name), name) for name in self.sample.names]

    def predict(
        self, theta: Array, effects: Effects, rows: NewRows, which: str
    ) -> tuple[Array, Array]:
        if which != "mean":
            raise OrthoError("This model has no linear index, so which must be 'mean'.")
        own, columns = self.row_effects(effects, rows), self.row_columns(rows)
        mean = self.mean(theta, own, columns) + np.zeros(len(rows))
        if not isinstance(rows, SampleRows):
            self.choices().warn()
            if len(self._ties):
                mean[self._ties.left_by(rows, self._stacked(columns))] = np.nan
        return mean, np.isnan(own.sum(axis=0))

    @cached_property
    def _covariates(self) -> dict[str, int]:
        """The position of each column that the model reads; moments may read others."""
        names = self.sample.names
        return {name: i for i, name in enumerate(names) if name in self.expression.names}

    def _stacked(self, columns: Sequence[Array]) -> Array:
        stacked = np.array([columns[i] for i in self._covariates.values()])
        return stacked.T if len(stacked) else np.zeros((len(self.sample), 0))

    @cached_property
    def _ties(self) -> Ties:
        values = {name: self.columns[i] for name, i in self._covariates.items()}
        return Ties(self.sample, self._stacked(self.columns), [[name] for name in values], values)

    @cached_property
    def _offsets(self) -> OffsetColumns:
        return OffsetColumns(self.sample, self.sample.names)

    @property
    def _changeable(self) -> list[str]:
        return [*self.sample.names, *self._offsets.names]

    def moved(self, data: Any) -> list[Any]:
        """Return the function's columns with the user's changes; any offset is the last."""
        columns, ties = list(self.columns), self._ties
        changes = changed_columns(self.sample, data, self._changeable)
        for i, name in enumerate(self.sample.names):
            if name in changes:
                columns[i] = as_numbers(changes[name], name)
                check_finite(columns[i], name)
        if (offset := self._offsets.moved(changes)) is not None:
            columns[-1] = offset
        if changes and len(ties):
            move = self._stacked(columns) - self._stacked(self.columns)
            if (moved := ties.moved_by(np.arange(move.shape[1]), move)).any():
                raise ties.refusal(moved)
        return columns

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        new = self.moved(new_data)
        check_unread_changes(self.sample, new_data, self._changeable)
        return FunctionLevel(self.mean, [(1.0, new)]), FunctionLevel(
            self.mean, [(1.0, new), (-1.0, self.columns)]
        )

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        assert treatment is not None
        target = FunctionLevel(self.mean, [(1.0, self.columns), (-1.0, self.moved({treatment: 0}))])
        return TreatmentEffect(target, np.zeros(len(self.sample), dtype=bool))

    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        columns, found, ties = self.moved(at), PartialEffects(), self._ties
        function: RowFunction = self.mean
        if method.startswith("ey"):
            function = lambda *arguments: np.log(self.mean(*arguments))  # noqa: E731
        for name, i in self._covariates.items():
            if (moved := ties.moved_by(ties.positions(name), np.ones((1, 1)))).any():
                found.omitted[name] = ties.reason(name, moved, interacted=True)
            elif dummy and np.isin(self.columns[i], (0, 1)).all():
                zero, one = (self._at_level(columns, i, level) for level in np.arange(2.0))
                found.targets[name] = FunctionLevel(function, [(1.0, one), (-1.0, zero)])
                found.discrete.append(name)
            elif count and is_count(self.columns[i]):
                more = self._at_level(columns, i, columns[i] + 1)
                found.add_count(name, FunctionLevel(function, [(1.0, more), (-1.0, columns)]))
            else:
                self._add_slope(found, function, columns, i, elasticity=method.endswith("ex"))
        return found

    def _at_level(self, columns: Sequence[Any], position: int, level: Any) -> list[Any]:
        name, new = self.sample.names[position], list(columns)
        new[position] = level
        if name in self._offsets.names:
            new[-1] = new[-1] + self._offsets.between(name, columns[position], level)
        return new

    def _add_slope(
        self,
        found: PartialEffects,
        function: RowFunction,
        columns: Sequence[Array],
        position: int,
        elasticity: bool,
    ) -> None:
        name = self.sample.names[position]
        rate = columns[position] if elasticity else 1.0
        probe = Probe(self._written(), self.starting_params, self.starting_effects, position)
        seen, now = ([*own, self.sample.endog] for own in (self.columns, columns))
        if probe.jumps(seen):
            found.omitted[name] = STEP
        elif (sides := probe.sides(now, seen[position], rate)) is None:
            found.omitted[name] = NO_SLOPE
        else:
            rates = {position: rate}
            if (offset := self._offsets.slope(name, columns[position])) is not None:
                rates[len(columns) - 1] = offset * rate
            found.targets[name] = FunctionSlope(function, [side[:-1] for side in sides], rates)

    def _written(self) -> RowFunction:
        """Return the expression itself, cheaper than a mean, on the columns and the outcome."""
        names = [*self.sample.names, *[""] * (self.sample.offset is not None), self.symbol]
        return Bound(self.expression, self.parameters, self.effect_symbols, names)

    def check_finite_at_start(self, what: str, values: Any) -> None:
        """Raise if the model or its derivatives are not finite at the starting values."""
        terms = [t for t in getattr(values, "terms", [values]) if t is not None]
        for label, parts in ((what, terms[:1]), (f"derivative of the {what}", terms[1:])):
            bad = np.any(
                [
                    np.zeros(len(self.sample), bool),
                    *(~np.isfinite(t) + np.zeros(len(self.sample), bool) for t in parts),
                ],
                axis=0,
            )
            if bad.any():
                start = {**dict.fromkeys(self.effects, 0.0), **self.start}
                raise OrthoError(
                    f"The {label} is not finite at the start, {start}, in {bad.sum():,} rows, such "
                    f"as {listed(self.sample.index[bad][:3])}. Choose other starting values; an "
                    "effect with none starts at zero."
                )
