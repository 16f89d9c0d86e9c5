"""The checked arrays that a model is fitted to."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from orthofe.arrays import Array, extremes_of
from orthofe.columns.frame import MANY_CELLS, frame_of, is_bulky, read_column
from orthofe.columns.ids import Ids
from orthofe.columns.time import TIME_NAMES
from orthofe.crossed.algebra import EffectDesign
from orthofe.engine.mixed import MixedMatrix, rows_of
from orthofe.formula.design import Design
from orthofe.sample.calendar import Calendar

_BY_ROW = (
    "positions",
    "endog",
    "exog",
    "loadings",
    "controls",
    "instruments",
    "offset",
    "weights",
    "trials",
    "limits",
    "time",
)
_OPTIONAL_IDS = ("dyads", "variance_levels")
# Each design, with the fields that hold its matrix and its columns' names.
_DESIGNS = {
    "design": ("exog", "names"),
    "loading_design": ("loadings", "loading_names"),
    "control_design": ("controls", "control_names"),
    "instrument_design": ("instruments", "instrument_names"),
}
_ALL_DESIGNS = (*_DESIGNS, "offset_design", "outcome_design")


@dataclass(frozen=True)
class Sample:
    """The rows left once ``subset`` and missing values are applied.

    Attributes
    ----------
    frame : DataFrame
        A private copy of all the user's data; ``positions`` are the sample's rows in it.
    exog, names, terms
        The regressors, or the columns that an expression reads; their names; the names by term.
        A large set of dummies makes ``exog`` a `MixedMatrix`.
    factors : tuple of Ids
        One for a panel, several for crossed effects.
    loadings, loading_names
        What a unit's effects multiply; None for an intercept alone.
    offset : ndarray or None
        The offset plus the log of the exposure; ``offset_sources`` says which column each came
        from, with None for an array. It includes the offset() terms of ``offset_design``.
    trials : ndarray or None
        Each row's number of trials, of which ``endog`` is then the share that succeeded.
    limits : ndarray or None
        A censored outcome's (rows, 2) lower and upper limits. ``limit_sources`` says which of the
        two differ by row, and their columns, as ``offset_sources`` does.
    calendar : Calendar or None
        The place in time of the frame's rows, if the model has lags or leads. Where it has lags of
        the outcome or feedback, ``time`` counts its periods and ``outcome_design`` is kept.
    dropped : dict
        The number of the user's rows left out, by reason.
    """

    frame: pd.DataFrame
    positions: Array
    endog: Array
    endog_name: str
    exog: Array
    names: list[str]
    terms: dict[str, list[str]] = field(default_factory=dict)
    factors: tuple[Ids, ...] = ()
    dyads: Ids | None = None
    variance_levels: Ids | None = None
    loadings: Array | None = None
    loading_names: list[str] = field(default_factory=lambda: ["Intercept"])
    controls: Any = None
    control_names: list[str] | None = None
    offset: Array | None = None
    offset_sources: dict[str, str | None] = field(default_factory=dict)
    weights: Array | None = None
    trials: Array | None = None
    limits: Array | None = None
    limit_sources: dict[str, str | None] = field(default_factory=dict)
    time: Array | None = None
    design: Design | None = None
    loading_design: Design | None = None
    control_design: Design | None = None
    instruments: Array | None = None
    instrument_names: list[str] | None = None
    instrument_design: Design | None = None
    offset_design: Design | None = None
    outcome_design: Design | None = None
    calendar: Calendar | None = None
    missing: str = "drop"
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in _BY_ROW:
            if isinstance(array := getattr(self, name), np.ndarray):
                array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.endog)

    @property
    def is_panel(self) -> bool:
        """Whether the effects form one block for each level of one id."""
        return len(self.factors) == 1 and self.dyads is None and self.controls is None

    @property
    def unit(self) -> Ids:
        """The factor within which lags are taken, or else the one with the most levels."""
        lagged = self.calendar and self.calendar.unit

        # Names break a tie, so that the order of the effects does not matter.
        def rank(ids: Ids) -> tuple[Any, ...]:
            return ids.name != lagged, -len(ids.labels), ids.name.lower() in TIME_NAMES, ids.name

        return min(self.factors, key=rank)

    @property
    def id_sets(self) -> list[Ids]:
        """The factors, then a network's nodes."""
        return [*self.factors, *([self.dyads] if self.dyads else [])]

    @cached_property
    def extremes(self) -> Array:
        """The (2, columns) least and greatest values of the regressors; NaN if any is."""
        return extremes_of(self.exog)

    @cached_property
    def _effect_design(self) -> EffectDesign:
        dyads = None if self.dyads is None else (self.dyads.codes[:, 0], self.dyads.codes[:, 1])
        leader = next((j for j, ids in enumerate(self.factors) if ids is self.unit), None)
        return EffectDesign(
            [ids.codes for ids in self.factors], dyads, self.controls, leader=leader
        )

    def effect_design(self) -> EffectDesign:
        """Return the matrix that intercept effects and controls multiply."""
        # What a copy works out for each row goes when its user is done.
        return copy(self._effect_design)

    @property
    def index(self) -> pd.Index:
        """The user's labels for the rows."""
        return self.frame.index if self._is_whole else self.frame.index[self.positions]

    @property
    def _is_whole(self) -> bool:
        return len(self) == len(self.frame) and bool(
            (self.positions[1:] > self.positions[:-1]).all()
        )

    @property
    def row_weights(self) -> Array:
        """The weights, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def column(self, value: Any, argument: str) -> pd.Series:
        """Read a column argument, given for all the user's rows, on the sample's rows."""
        return read_column(self.frame, value, argument).iloc[self.positions].reset_index(drop=True)

    def take(self, rows: Array) -> Sample:
        """Return the given row numbers, which may repeat, with the regressors as they are."""
        changes: dict[str, Any] = {
            name: rows_of(value, rows) if name == "exog" else value[rows]
            for name in _BY_ROW
            if (value := getattr(self, name)) is not None
        }
        for name in _ALL_DESIGNS:
            if (design := getattr(self, name)) is not None:
                design.check_unchanged()
                columns = {
                    k: v.iloc[rows].reset_index(drop=True) for k, v in design.columns.items()
                }
                changes[name] = design.fit(columns, design.absorbs_intercept)
        factors = tuple(factor.take(rows) for factor in self.factors)
        changes |= {name: ids.take(rows) for name in _OPTIONAL_IDS if (ids := getattr(self, name))}
        return replace(self, factors=factors, **changes)

    def without(self, rows: Array, reason: str) -> Sample:
        """Return the sample that the data would have given had the masked rows not been there."""
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + int(rows.sum())}
        return replace(self.take(np.flatnonzero(~rows)), dropped=dropped).evaluated()

    def evaluated(self) -> Sample:
        """Return the sample with its matrices built from its designs."""
        built: dict[str, Any] = {}
        for name, (matrix, names) in _DESIGNS.items():
            if design := getattr(self, name):
                if design.fitted is None:
                    build = design.lean_matrix if name == "design" else design.matrix
                    design.fitted = build(design.columns, len(self))
                built |= {matrix: design.fitted, names: design.names}
        if self.design:
            built["terms"] = self.design.terms
        return replace(self, **built)

    def without_copies(self) -> Sample:
        """Return the sample with one array for each regressor that is also a column of the data."""
        frame, design = self.frame, self.design
        large = frame.size > MANY_CELLS and is_bulky(frame)
        if design is None or not (large and self._is_whole and frame.columns.is_unique):
            return self
        columns = {name: column.array for name, column in frame.items()}
        for name, values in zip(self.names, self.exog.T):
            plain = name in design.columns and name in columns and frame[name].dtype == float
            if (
                plain
                and design.columns[name].dtype == float
                and np.array_equal(frame[name], values)
            ):
                columns[name] = values
                design.columns[name] = pd.Series(
                    values, design.columns[name].index, name=name, copy=False
                )
        return replace(self, frame=frame_of([*columns.values()], frame.columns, frame.index))

    def state(self) -> dict[str, Any]:
        """Return plain data for saving."""
        state = {name: vars(self)[name] for name in self.__dataclass_fields__}
        state["factors"] = [vars(factor) for factor in self.factors]
        state |= {name: state[name] and vars(state[name]) for name in (*_OPTIONAL_IDS, "calendar")}
        if isinstance(self.exog, MixedMatrix):
            state["exog"] = self.exog.state()
        if sparse.issparse(self.controls):
            state["controls"] = (*sparse.find(self.controls), self.controls.shape)
        return state | {name: state[name] and state[name].state() for name in _ALL_DESIGNS}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Sample:
        """Undo `state`."""
        fields = dict(state)
        fields["factors"] = tuple(Ids(**factor) for factor in state["factors"])
        fields |= {name: state[name] and Ids(**state[name]) for name in _OPTIONAL_IDS}
        fields["calendar"] = state["calendar"] and Calendar(**state["calendar"])
        if isinstance(state["exog"], tuple):
            fields["exog"] = MixedMatrix.restore(*state["exog"])
        if isinstance(state["controls"], tuple):
            rows, columns, values, shape = state["controls"]
            fields["controls"] = sparse.csr_array((values, (rows, columns)), shape=shape)
        fields.update(dict.fromkeys(_ALL_DESIGNS))
        bare = cls(**fields)
        for name in _ALL_DESIGNS:
            if saved := state.get(name):
                columns = {variable: bare.column(variable, name) for variable in saved["variables"]}
                fields[name] = Design.restore(saved, columns)
                fields[name].fitted = fields[_DESIGNS[name][0]] if name in _DESIGNS else None
        return cls(**fields)
