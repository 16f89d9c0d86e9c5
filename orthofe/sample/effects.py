"""Effects as the user labels them, and as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.ids import Ids
from orthofe.columns.stored import locate
from orthofe.errors import OrthoError, listed, unknown
from orthofe.estimation.first_step import Effects


@dataclass(frozen=True)
class EffectSet:
    """One array of effects: by id, with one or several ``columns``, or those of the controls."""

    name: str
    ids: Ids | None
    columns: Sequence[str]

    def label(self, values: Array) -> Any:
        """Return a Series by id, a frame for several effects a unit, or the controls' array."""
        if self.ids is None:
            return values.copy()
        if len(self.columns) > 1:
            return pd.DataFrame(values, self.ids.labels, list(self.columns), copy=True)
        return pd.Series(values.ravel(), self.ids.labels, name=self.columns[0], copy=True)

    def read(self, given: Any) -> Array:
        """Undo `label` for the user's own effects, which may cover more ids than the sample."""
        if self.ids is None:
            if np.shape(given) != (len(self.columns),):
                raise OrthoError(
                    f"first_step needs one coefficient for each of the {len(self.columns):,} "
                    f"controls; got shape {np.shape(given)}."
                )
            values = _numbers(given)
        else:
            values = _numbers(self._by_id(given, self.ids.labels))
        if count := int(np.isnan(values.reshape(len(values), -1)).any(axis=1).sum()):
            raise OrthoError(
                f"first_step has {count:,} missing effects for {self.name!r}. Fill them, or drop "
                "those rows."
            )
        return values

    def _by_id(self, given: Any, labels: pd.Index) -> Any:
        several = len(self.columns) > 1
        if isinstance(given, pd.DataFrame):
            if given.shape[1] == len(self.columns) and not given.columns.isin(self.columns).any():
                if several and not isinstance(given.columns, pd.RangeIndex):
                    raise unknown("column of first_step", given.columns[0], self.columns)
                given = given.set_axis(list(self.columns), axis=1)
            if set(given.columns) != set(self.columns) or given.columns.has_duplicates:
                raise OrthoError(
                    f"first_step must have the columns {listed(self.columns)}; got "
                    f"{listed(given.columns)}."
                )
            given = given[list(self.columns) if several else self.columns[0]]
        elif several or not isinstance(given, pd.Series):
            kind = f"DataFrame with the columns {listed(self.columns)}," if several else "Series"
            raise OrthoError(
                f'first_step must be "mle", "shrink", or a {kind} indexed by {self.name!r}; got '
                f"{type(given).__name__}."
            )
        if given.index.has_duplicates:
            raise OrthoError(f"first_step lists some ids of {self.name!r} twice. Give each once.")
        if (absent := (rows := locate(labels, given.index)) < 0).any():
            raise OrthoError(
                f"first_step has no effect for {absent.sum():,} ids of {self.name!r}, such as "
                f"{listed(labels[absent][:5])}. Index it by id, or leave those rows out."
            )
        return given.iloc[rows]


def _numbers(values: Any) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise OrthoError("first_step must hold numbers, with none missing.") from error


def label_effects(sets: Sequence[EffectSet], effects: Effects) -> Any:
    """Label one set of effects, or several as a dict by name."""
    labelled = {one.name: one.label(values) for one, values in zip(sets, effects)}
    return labelled if len(sets) > 1 else labelled[sets[0].name]


def read_effects(sets: Sequence[EffectSet], given: Any) -> Effects:
    """Undo `label_effects`."""
    if len(sets) == 1 and not (isinstance(given, Mapping) and sets[0].name in given):
        if isinstance(given, Mapping):
            by_effect = set(given) == set(sets[0].columns)
            given = pd.DataFrame(given) if by_effect else pd.Series(given)
        return [sets[0].read(given)]
    names = [one.name for one in sets]
    if isinstance(given, Mapping):
        by_column = {
            one.ids.name: one.name for one in sets if one.ids and one.ids.name not in names
        }
        given = {by_column.get(key, key): value for key, value in given.items()}
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise OrthoError(
            f'first_step must be "mle", "shrink", or a dict with the keys {listed(names)}.'
        )
    return [one.read(given[one.name]) for one in sets]
