"""Other values of the sample's variables, for predictions, counterfactuals and partial effects."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import align, as_frame, column_names, is_missing, read_column
from orthofe.columns.ids import Ids, read_groups
from orthofe.errors import OrthoError, listed, unknown, warn
from orthofe.formula.design import Design
from orthofe.sample.build import total_offset
from orthofe.sample.calendar import Calendar
from orthofe.sample.censoring import SIDES, is_by_row, limits_by_row
from orthofe.sample.sample import Sample


class NewRows:
    """A frame to predict on, with the ids and offsets that were passed beside it.

    ``certain`` flags the sample's rows that are fitted exactly, if the first step is the MLE.
    """

    certain: Array | None = None

    def __init__(self, sample: Sample, data: Any, beside: Mapping[str, Any]) -> None:
        self.sample, self.frame = sample, _as_rows(sample, data)
        self.beside = {name: value for name, value in beside.items() if value is not None}
        for name in self.beside:
            if name in ("offset", "exposure") and name not in sample.offset_sources:
                raise OrthoError(f"The model has no {name}, so predict cannot take one.")
            if name in SIDES and name not in sample.limit_sources:
                raise OrthoError(f"The model has no {name} limit by row, so predict takes none.")

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, name: str) -> pd.Series:
        """Return a column that the model reads; a lag or a lead is built unless it is given."""
        if name not in column_names(self.frame):
            if (calendar := self.sample.calendar) and name in calendar.shifts:
                variable, back = calendar.shifts[name]
                return self.calendar.shifted(self.column(variable), back)
            raise OrthoError(f"The new data lack the column {name!r}, which the model needs.")
        return read_column(self.frame, name, "the new data")

    @property
    def are_fitted(self) -> bool:
        """Whether these are the rows of the data that the model was given."""
        shared = [name for name in self.frame.columns if name in self.sample.frame.columns]
        return bool(shared) and self.frame[shared].equals(self.sample.frame[shared])

    @cached_property
    def calendar(self) -> Calendar:
        """The rows' places in time."""
        sample = self.sample
        assert sample.calendar is not None
        named = {sample.calendar.clock, *sample.unit.keys} <= set(column_names(self.frame))
        if not (named and sample.unit.keys) and self.are_fitted:
            return sample.calendar
        calendar = sample.calendar.of_new_rows(sample.unit, sample.frame, self.frame)
        if (calendar.back(1) < 0).all():
            warn(
                "No two rows of a unit in the new data are consecutive. Pass the rows that lags "
                "and leads read too, or give those as columns, such as 'lag(x)'."
            )
        return calendar

    def matrix(self, design: Design, among: Array | None = None) -> Array:
        """Build a design on these rows, or the masked ones; NaN where a variable is missing."""
        design.check_row_by_row(len(self.sample))
        columns = {name: self.column(name) for name in design.variables}
        known = np.ones(len(self), dtype=bool) if among is None else among
        for name in design.required:
            known = known & ~is_missing(columns[name])
        matrix = np.full((len(self), len(design.names)), np.nan)
        if known.any():
            conformed = design.conform({name: column[known] for name, column in columns.items()})
            matrix[known] = design.matrix(conformed, int(known.sum()))
        return matrix

    def from_sample(self, values: Array, what: str, fill: float) -> Array:
        """Reuse values that the model got as an array, if these are the rows it was fitted to."""
        sample, frame = self.sample, self.frame
        if not self.are_fitted:
            raise OrthoError(
                f"The model's {what} came as an array, not a column name. Pass {what}= to predict "
                "too."
            )
        spread = np.full((len(frame), *values.shape[1:]), fill, dtype=values.dtype)
        spread[sample.positions] = values
        return spread

    def offset(self) -> Array | None:
        """Return the offset plus the log of the exposure."""
        sources = {**self.sample.offset_sources}
        sources |= {name: self.beside[name] for name in sources if name in self.beside}
        if lacking := [name for name, source in sources.items() if source is None]:
            assert self.sample.offset is not None
            if self.beside.keys() & sources.keys():
                raise OrthoError(f"Pass {lacking[0]}= to predict too.")
            return self.from_sample(self.sample.offset, lacking[0], np.nan)
        total = total_offset(
            {name: read_column(self.frame, v, name) for name, v in sources.items()}
        )
        if (design := self.sample.offset_design) is None:
            return total
        return self.matrix(design).sum(axis=1) + (0.0 if total is None else total)

    def limits(self) -> Array | None:
        """Return the (rows, 2) limits of a censored outcome, if they differ by row."""
        columns, own = {}, self.sample.limits
        for name, source in self.sample.limit_sources.items():
            if name in self.beside:
                given = self.beside[name]
                given = given if is_by_row(given) else np.full(len(self), given)
                columns[name] = read_column(self.frame, given, name)
            elif source is not None:
                columns[name] = self.column(source)
            elif own is not None:
                values = own[:, list(SIDES).index(name)]
                columns[name] = pd.Series(self.from_sample(values, name, np.nan))
        return limits_by_row(columns)

    def codes(self, ids: Ids) -> Array:
        """Return each row's code among the sample's ids, or -1 for one that was not seen."""
        if "groups" in self.beside:
            given = [factor.columns for factor in read_groups(self.frame, self.beside["groups"])]
            factors = self.sample.factors
            if len(given) != len(factors) + 2 * (self.sample.dyads is not None):
                raise OrthoError(
                    "groups must hold the model's ids in order, with a pair's nodes last."
                )
            for factor, columns in zip(factors, given):
                if factor is ids:
                    return ids.locate(columns)
            return ids.locate([given[-2][0], given[-1][0]])
        if not ids.keys:
            return self.from_sample(ids.codes, "groups", -1)
        return ids.locate([self.column(key) for key in ids.keys])

    def groups(self) -> Array:
        """Number the rows' groups in a model with one id, seen or not; -1 for a missing id."""
        ids = self.sample.factors[0]
        if "groups" not in self.beside and not ids.keys:
            return self.codes(ids)
        given = read_groups(self.frame, self.beside.get("groups", ":".join(ids.keys)))[0]
        known = ~np.any([is_missing(column) for column in given.columns], axis=0)
        groups = np.full(len(self), -1)
        groups[known] = given.encode(known).codes
        return groups


class SampleRows(NewRows):
    """The sample's own rows, whose matrices and codes are already built."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.frame, self.beside = sample, sample.frame.iloc[sample.positions], {}

    def matrix(self, design: Design, among: Array | None = None) -> Array:
        sample = self.sample
        if design is sample.loading_design and sample.loadings is not None:
            return sample.loadings
        return sample.exog if design is sample.design else sample.controls

    def from_sample(self, values: Array, what: str, fill: float) -> Array:
        return values

    def offset(self) -> Array | None:
        return self.sample.offset

    def limits(self) -> Array | None:
        return self.sample.limits

    def codes(self, ids: Ids) -> Array:
        return ids.codes

    def groups(self) -> Array:
        return self.sample.factors[0].codes


def _as_rows(sample: Sample, data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        one_row = (
            data.name not in sample.frame.columns or data.index.isin(sample.frame.columns).any()
        )
        return data.to_frame().T.infer_objects() if one_row else data.to_frame()
    if isinstance(data, dict) and not any(np.ndim(value) for value in data.values()):
        return pd.DataFrame([data])
    if not isinstance(data, np.ndarray | list):
        return as_frame(data, "exog")
    if sample.design is not None and not sample.design.plain:
        raise OrthoError("A model made from a formula predicts from a frame, not from a matrix.")
    matrix = np.asarray(data, dtype=float)
    matrix = (
        matrix.reshape(-1, len(sample.names))
        if matrix.ndim == 1 and len(sample.names) in (1, matrix.size)
        else matrix
    )
    if matrix.ndim != 2 or matrix.shape[1] != len(sample.names):
        raise OrthoError(
            f"exog must have the columns {listed(sample.names)}; got shape {matrix.shape}."
        )
    return pd.DataFrame(matrix, columns=sample.names)


def changed_columns(sample: Sample, data: Any, variables: Iterable[str]) -> dict[str, pd.Series]:
    """Read new values of variables on the sample's rows, from a frame or a dict of changes.

    Lags and leads follow their variable, unless they are given values of their own.
    """
    variables = list(dict.fromkeys(variables))
    shifts = sample.calendar.shifts if sample.calendar else {}
    followers = {name: shifts[name] for name in variables if name in shifts}
    originals = [variable for variable, _ in followers.values()]
    if isinstance(data, Mapping):
        changes = {}
        for name, value in data.items():
            if name not in variables and name not in originals:
                raise unknown("variable", name, variables)
            changes[name] = (
                sample.column(value, name) if np.ndim(value) else pd.Series([value] * len(sample))
            )
    else:
        frame = _same_rows(sample, data)
        for ids in sample.id_sets:
            if ids.keys and set(ids.keys) <= set(column_names(frame)):
                codes = ids.locate([read_column(frame, key, "new_data") for key in ids.keys])
                if not np.array_equal(codes, ids.codes):
                    raise OrthoError(
                        f"new_data must keep each row's {ids.name!r}, since a row keeps its "
                        "effects. Change only the covariates, and keep the data's index."
                    )
        given, lag = column_names(frame), f"{sample.endog_name}.L"
        # The outcome's own lags stay as they were, unless they are given.
        held = [n for n in variables if sample.outcome_design and n.startswith(lag)]
        variables = [name for name in variables if name in given or name not in held]
        read = [followers[n][0] if n in followers and n not in given else n for n in variables]
        if lacking := [name for name in dict.fromkeys(read) if name not in given]:
            raise OrthoError(
                f"new_data lacks the columns {listed(lacking)}. Pass the whole frame with some "
                "values changed, or a dict of the changes alone."
            )
        changes = {name: read_column(frame, name, "new_data") for name in read}
    for name, (variable, back) in followers.items():
        if variable in changes and name not in changes:
            assert sample.calendar is not None
            column = _on_all_rows(sample, data, variable, changes[variable])
            shifted = sample.calendar.shifted(column, back)
            changes[name] = shifted.iloc[sample.positions].reset_index(drop=True)
    changes = {name: column for name, column in changes.items() if name in variables}
    for name, column in changes.items():
        if (lost := is_missing(column) & ~is_missing(sample.column(name, name))).any():
            raise OrthoError(
                f"The new values of {name!r} are missing in {lost.sum():,} of the sample's rows."
            )
    return changes


def _on_all_rows(sample: Sample, data: Any, name: str, changed: pd.Series) -> pd.Series:
    """Return a changed variable in all the frame's rows; those that ``data`` lacks keep theirs."""
    if isinstance(data, Mapping):
        value = data[name] if np.ndim(data[name]) else [data[name]] * len(sample.frame)
        return read_column(sample.frame, value, name)
    frame, old = _as_rows(sample, data), read_column(sample.frame, name, name)
    if _has_all_rows(sample, data, frame):
        return read_column(frame, name, name)
    if sample.frame.index.is_unique and frame.index.is_unique:
        found, changed = frame.index.get_indexer(sample.frame.index), read_column(frame, name, name)
    else:
        found = pd.Index(sample.positions).get_indexer(np.arange(len(old)))
    rows = np.where(found < 0, len(changed) + np.arange(len(old)), found)
    return pd.concat([changed, old]).iloc[rows].reset_index(drop=True)


def check_unread_changes(sample: Sample, data: Any, read: Collection[str]) -> None:
    """Warn of changed columns that the model does not read; raise if an array may come from one."""
    if isinstance(data, Mapping):
        return
    new, old = _same_rows(sample, data), sample.frame.iloc[sample.positions]
    read = [*read, *(sample.calendar.originals(read) if sample.calendar else ())]
    single = [frame.columns.drop_duplicates(keep=False) for frame in (new, old)]
    unread = [name for name in single[0].intersection(single[1]) if name not in read]
    if not (changed := [name for name in unread if _differ(new[name], old[name])]):
        return
    arrays = [kind for kind, source in sample.offset_sources.items() if source is None]
    if sample.controls is not None and sample.control_design is None:
        arrays.append("controls")
    if arrays:
        raise OrthoError(
            f"new_data changes {listed(changed, 5)}, but the model's {arrays[0]} came as values, "
            f"which cannot follow a column. Refit with {arrays[0]}= a column's name, or pass a "
            "dict of the changes alone."
        )
    warn(
        f"new_data changes {listed(changed, 5)}, which the model does not read as a covariate, so "
        "that moves nothing. Change the formula's own variables."
    )


def _differ(new: pd.Series, old: pd.Series) -> bool:
    if new.array.equals(old.array):
        return False
    known = new.notna().to_numpy()
    if not np.array_equal(known, old.notna()):
        return True
    return any(not np.array_equal(a, b) for a, b in zip(new[known], old[known]))


def _has_all_rows(sample: Sample, data: Any, frame: pd.DataFrame) -> bool:
    unlabelled = not isinstance(data, pd.DataFrame) and len(frame) == len(sample.frame)
    return unlabelled or frame.index.equals(sample.frame.index)


def _same_rows(sample: Sample, data: Any) -> pd.DataFrame:
    frame = _as_rows(sample, data)
    if _has_all_rows(sample, data, frame):
        return frame.iloc[sample.positions]
    return align(sample.index, frame, "new_data")
