"""Factors that choose and name their own dummies, as i() does, whatever else the formula holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import check_not_numbers_as_text, is_text, plain_numbers
from orthofe.columns.time import is_ordered
from orthofe.errors import OrthoError, listed
from orthofe.formula.factor import (
    Computation,
    Factor,
    as_column,
    check_levels,
    level_named,
    levels_of,
)


@dataclass(frozen=True)
class Labels:
    """One variable of i(), under the name ``label``. Without ``ref``, its first level goes."""

    data: Any
    label: str
    ref: Any = None


def multiplier(values: Any, label: str, ref: Any, declared: bool) -> Any:
    """Return the second variable of i(): numbers, with booleans as 0 and 1, or else labels."""
    if declared or (numbers := plain_numbers(column := as_column(values))) is None:
        if not declared and is_text(column):
            check_not_numbers_as_text(column, label)
        return Labels(values, label, [] if ref is None else ref)
    if ref is not None:
        raise OrthoError(f"ref2 names a level, but {label!r} holds numbers. Write C({label}).")
    return numbers.astype(float)


class Dummies(Factor):
    """A dummy for each of some levels. Patsy sees a matrix of numbers, and so drops none of them.

    ``shown`` lists the levels that have a column, and ``labels`` the columns' names. ``ordered``
    says that the variable declares the order of its levels.
    """

    def __init__(self, compute: Computation, values: Any, length: int | None) -> None:
        self.code, self._compute = compute.code, compute
        self.shown: list[Any] = []
        self._choose(values)
        self.width, self.labels = len(self.shown), [self._name(level) for level in self.shown]
        self.first = None if length is None else self._coded(values, length)

    def _choose(self, values: Labels) -> None:
        self.label = values.label
        self.ordered = is_ordered(labels := self._labels(values))
        self.levels = levels = levels_of(labels)
        check_levels(self.label, levels)
        ref = levels[:1] if values.ref is None else values.ref
        named = list(ref) if pd.api.types.is_list_like(ref) else [ref]
        found = [level_named(levels, one) for one in named]
        self.references = [level for level in levels if level in found]
        # A level can leave with rows that are dropped later, so only the first sample needs all.
        self._absent = [r for r, level in zip(named, found) if level is None]
        if not self.references:
            self.check_references()
        self.shown = [level for level in levels if level not in self.references]
        if not self.shown:
            raise OrthoError(
                f"{self.code} has no level besides its reference, so it has no column. Remove it."
            )

    def check_references(self) -> None:
        """Raise if the user named a reference that is no level."""
        if self._absent:
            raise OrthoError(
                f"The reference {listed(self._absent)} is not a level of {self.label!r} in the "
                f"rows used. Its levels are {listed(self.levels or ())}."
            )

    def _name(self, level: Any) -> str:
        return f"{self.label}::{level}"

    def _labels(self, values: Any) -> pd.Series:
        return super()._labels(values.data if isinstance(values, Labels) else values)

    @property
    def own_contrast(self) -> Array:
        columns = {level: number for number, level in enumerate(self.shown)}
        positions = np.array([columns.get(level, -1) for level in self.levels or ()])
        return (positions[:, None] == np.arange(self.width)).astype(float)

    def renamed(self, name: str, number: int) -> str:
        own = self.code if self.width == 1 else f"{self.code}[{number}]"
        return name.replace(own, self.labels[number], 1)

    def eval(self, state: Any, data: Any) -> Any:
        return np.empty((1, self.width))
