"""From an index model's variables to the targets of its partial effects and counterfactuals."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import as_numbers
from orthofe.engine.collinearity import Collinearity
from orthofe.engine.mixed import in_order
from orthofe.errors import OrthoError, listed
from orthofe.estimation.target import Target
from orthofe.families import Family
from orthofe.formula import variables
from orthofe.formula.design import Design
from orthofe.identify.choices import read_choices
from orthofe.identify.ties import Ties, index_ties
from orthofe.sample.adoption import sunab_term
from orthofe.sample.lags import lags_among
from orthofe.sample.new_data import changed_columns, check_unread_changes
from orthofe.sample.offsets import OffsetColumns
from orthofe.sample.sample import Sample
from orthofe.targets.index_change import IndexChange
from orthofe.targets.index_response import Change, Level, Response, Slope
from orthofe.targets.partial_effects import (
    NO_SLOPE,
    STEP,
    PartialEffects,
    TreatmentEffect,
    is_count,
)
from orthofe.targets.within_groups import Competition, WithinGroup

# The columns that a variable touches in a design, given the values of the design's variables.
Build = Callable[[Design, Mapping[str, pd.Series]], Array]


class IndexTargets:
    """Builds targets at the sample's values of the variables, or at those given to `move`."""

    # The only variables whose partial effects are wanted.
    asked: Collection[str] | None = None

    def __init__(self, sample: Sample, family: Family, collinearity: Collinearity) -> None:
        assert sample.design is not None
        self.sample, self.family, self.collinearity = sample, family, collinearity
        self.design, self.loading_design = sample.design, sample.loading_design
        self.designs = [design for design in (self.design, self.loading_design) if design]
        for design in self.designs:
            design.check_row_by_row(len(sample))
        self.exog, self.loadings, self.offset = sample.exog, sample.loadings, sample.offset
        read = dict.fromkeys(v for design in self.designs for v in design.variables)
        self.variables = [name for name in read if name not in self.design.held]
        self.offsets = OffsetColumns(sample, self.variables)
        self.controlled = sample.control_design.variables if sample.control_design else []
        self.sets = read_choices(sample, family).sets
        self._changes: Mapping[str, pd.Series] = {}

    @cached_property
    def _tied(self) -> tuple[Ties, list[Design]]:
        return index_ties(self.sample, self.collinearity)

    def _columns(self, design: Design) -> Mapping[str, pd.Series]:
        """Return the current values of a design's variables."""
        if self._changes.keys().isdisjoint(design.variables):
            return design.columns
        return design.conform({**design.columns, **self._changes})

    def _matrix(self, design: Design, fitted: Array) -> Array:
        """Return a design's matrix at the current values."""
        if self._changes.keys().isdisjoint(design.variables):
            return fitted
        build = design.lean_matrix if design is self.design else design.matrix
        matrix = build(self._columns(design), len(self.sample))
        if not all(np.isfinite(column).all() for column in matrix.T):
            raise OrthoError(
                "The new values make a term infinite or undefined, as the log of zero is."
            )
        return matrix

    def move(self, changes: Mapping[str, pd.Series]) -> None:
        """Set some variables to new values, raising if the effect of that is not identified."""
        if (moved := np.asarray(self._set(changes).any(axis=0))).any():
            raise self._tied[0].refusal(moved)

    def _set(self, changes: Mapping[str, pd.Series]) -> Array:
        """Set some variables to new values, and flag the ties that this moves in each row."""
        sample, self._changes = self.sample, changes
        for name, column in changes.items():
            if name in self.controlled and not column.equals(sample.column(name, name)):
                raise OrthoError(
                    f"{name!r} enters the controls, whose effects are not estimated. Move it to "
                    "the formula."
                )
        self.offset, self.exog = self.offsets.moved(changes), self._matrix(self.design, sample.exog)
        loadings = None
        if self.loading_design and sample.loadings is not None:
            self.loadings = self._matrix(self.loading_design, sample.loadings)
            loadings = self.loadings - sample.loadings
        ties, designs = self._tied
        if not len(ties):
            return np.zeros((1, 0), dtype=bool)
        moves = [self.exog - sample.exog]
        moves += [
            design.matrix(self._columns(design), len(sample)) - fitted
            for design, fitted in zip(designs[1:], ties.main_effects)
        ]
        groups = None if self.sets is None else self.sets.groups
        return ties.moved_in(np.arange(len(ties.readers)), np.hstack(moves), loadings, groups)

    def _response(self, log: bool, own_loadings: bool) -> Response:
        kept = self.collinearity.kept
        exog = in_order(self.exog if kept.all() else self.exog[:, kept], "C")
        return Response(
            self.family, exog, self.offset, log, self.loadings if own_loadings else None
        )

    def mean_at(self, values: Mapping[str, pd.Series], log: bool) -> Target:
        """Return the mean, or its log, at the current values with some of them replaced."""
        moved = copy.copy(self)
        if values:
            moved.move({**self._changes, **values})
        return Level(moved._response(log, own_loadings=False), [(1.0, None)])

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        """Return the mean at new values, and its difference from the mean at the sample's."""
        sample = self.sample
        read = [*self.variables, *self.offsets.names, *self.controlled]
        changes = changed_columns(sample, new_data, read)
        check_unread_changes(sample, new_data, [*read, *lags_among(sample)])
        actual = self._response(False, own_loadings=False)
        self.move(changes)
        new = (1.0, self._departure(actual))
        return self._level(actual, [new]), self._level(actual, [new, (-1.0, None)])

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        """Return the effect of a 0/1 column or, with None, of the ``sunab`` term."""
        actual, change, unidentified = self._untreated(treatment)
        return TreatmentEffect(self._level(actual, [(1.0, None), (-1.0, change)]), unidentified)

    def index_change(self, treatment: str | None) -> tuple[IndexChange, Array]:
        """Return a treatment's effect in the index, and flag rows where it is not identified."""
        actual, change, unidentified = self._untreated(treatment)
        own = actual.exog[:, change.columns]
        difference = Change(
            change.columns,
            own - change.values if change.values.any() else own,
            None if change.offset is None else -change.offset,
            None if change.loadings is None else actual.loadings - change.loadings,
        )
        return IndexChange(difference), unidentified

    def _untreated(self, treatment: str | None) -> tuple[Response, Change, Array]:
        """Return the mean, the change that ends treatment, and where that is not identified."""
        sample, kept = self.sample, self.collinearity.kept
        actual, moved = self._response(False, own_loadings=False), np.zeros((1, 0), dtype=bool)
        if treatment is not None:
            untreated = {treatment: sample.column(treatment, treatment).min()}
            moved = self._set(changed_columns(sample, untreated, self.variables))
            change = self._departure(actual)
        else:
            switched = np.isin(sample.names, sunab_term(self.design).switched)
            columns = np.flatnonzero(switched[kept])
            change = Change(columns, np.zeros((1, len(columns))))
            if not kept.all():
                ties = index_ties(sample, self.collinearity, with_main_effects=False)[0]
                moved = ties.moved_in(np.flatnonzero(switched), sample.exog[:, switched])
        return actual, change, np.broadcast_to(moved.any(axis=1), len(sample))

    def _departure(self, actual: Response) -> Change:
        """Return the current values as a change, and give ``actual`` loadings if they move."""
        sample, kept = self.sample, self.collinearity.kept
        loadings = None if np.array_equal(self.loadings, sample.loadings) else self.loadings  # type: ignore[arg-type]
        actual.loadings = None if loadings is None else sample.loadings
        offset = None if self.offset is None else self.offset - sample.offset
        touched = [
            n for v in self._changes if v in self.design.variables for n in self.design.touched(v)
        ]
        moved = np.isin(sample.names, touched)
        return Change(np.flatnonzero(moved[kept]), self.exog[:, moved & kept], offset, loadings)

    def _level(self, actual: Response, terms: Sequence[tuple[float, Change | None]]) -> Target:
        """Return a signed sum of the mean at some changes, which in choice data move rivals too."""
        if self.sets is None:
            return Level(actual, terms)
        parts = []
        for sign, change in terms:
            at = actual if change is None else actual.changed(change)
            parts.append(
                (sign, Level(at, [(1.0, None)]), Competition(self.sets, at.exog, at.offset))
            )
        return WithinGroup(parts)

    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        """Return a slope for each continuous variable and a contrast for each other level."""
        if at:
            self.move(changed_columns(self.sample, at, [*self.variables, *self.offsets.names]))
        sloped = self.loading_design.variables if self.loading_design else []
        log, found = method.startswith("ey"), PartialEffects()
        response = self._response(log, own_loadings=bool(sloped))
        for name in self.variables:
            if name == "const" and self.design.plain and self._is_constant(name):
                continue
            if self.asked is not None and name not in self.asked:
                found.passed.append(name)
                continue
            variable = variables.classify(name, self.designs, dummy)
            continuous = variable is None or variable.levels is None
            if name in self.controlled:
                found.omitted[name] = "it also enters the controls"
            elif any(not levels for _, levels in self.design.categories(name)):
                found.omitted[name] = "it enters sunab(), whose effect get_att() gives"
            elif count and continuous and self._is_count(name):
                self._add_count(found, response, name)
            elif variable is None or (continuous and self._jumps(name)):
                found.omitted[name] = self._absorbed(name) or STEP
            elif variable.levels is None:
                self._add_slope(found, response, name, elasticity=method.endswith("ex"))
            else:
                self._add_contrasts(found, response, variable)
        if self.sets is not None:
            rivals = Competition(self.sets, response.exog, response.offset)
            found.targets = {n: WithinGroup([(1.0, t, rivals)]) for n, t in found.targets.items()}
        return found

    def _is_count(self, name: str) -> bool:
        column = next(d.columns[name] for d in self.designs if name in d.columns)
        return column.dtype.kind in "iuf" and is_count(column.to_numpy(dtype=float))

    def _is_constant(self, name: str) -> bool:
        return self.design.columns[name].nunique() == 1

    def _jumps(self, name: str) -> bool:
        fitted = self.sample.exog, self.sample.loadings
        return any(
            name in design.variables
            and matrix is not None
            and variables.jumps(design, name, matrix)
            for design, matrix in zip(self.designs, fitted)
        )

    def values(self, name: str) -> Array:
        """Return a numeric variable's current values."""
        changed = name in self._changes
        return as_numbers(self._changes[name] if changed else self.sample.column(name, name), name)

    def _change(self, name: str, build: Build, rest: Any, offset: Any) -> tuple[Change, Array]:
        """Assemble a change, and give its values in every column that `_reason` reads.

        ``rest`` fills the loadings that the variable does not touch.
        """
        ties, designs = self._tied
        parts = [
            build(design, self._columns(design)) if name in design.variables else np.zeros((1, 0))
            for design in (designs if len(ties) else designs[:1])
        ]
        loadings = None
        if self.loading_design and name in self.loading_design.variables:
            loadings = np.array(np.broadcast_to(rest, np.shape(self.loadings)))  # type: ignore[arg-type]
            own = np.isin(self.loading_design.names, self.loading_design.touched(name))
            loadings[:, own] = build(self.loading_design, self._columns(self.loading_design))
        kept = self.collinearity.kept
        positions = ties.positions(name)[: parts[0].shape[1]]
        own = kept[positions]
        change = Change((np.cumsum(kept) - 1)[positions[own]], parts[0][:, own], offset, loadings)
        length = max(map(len, parts))
        return change, np.hstack([np.broadcast_to(p, (length, p.shape[1])) for p in parts])

    def _reason(self, name: str, moved: Array) -> str | None:
        """Say why a variable that moves the masked ties has no effect; None if it moves none."""
        if not moved.any():
            return None
        interacted = any(variables.has_partners(design, name) for design in self.designs)
        return self._tied[0].reason(name, moved, interacted)

    def _absorbed(self, name: str) -> str | None:
        return self._reason(name, self._tied[0].of_only(name))

    def _unidentified(self, name: str, move: Array, loadings: Array | None) -> str | None:
        ties = self._tied[0]
        return self._reason(name, ties.moved_by(ties.positions(name), move, loadings))

    def _add_slope(
        self, found: PartialEffects, response: Response, name: str, elasticity: bool
    ) -> None:
        level = self.values(name)

        def build(design: Design, columns: Mapping[str, pd.Series]) -> Array:
            slopes = variables.derivative(design, columns, name)
            if not elasticity:
                return slopes
            # A root's slope is infinite at zero, but more slowly than one over the variable.
            factor = np.nan_to_num(level)[:, None]
            return np.where(factor == 0, 0.0, slopes) * factor

        offset = self.offsets.slope(name, level)
        if elasticity and offset is not None:
            offset = offset * level
        change, move = self._change(name, build, 0.0, offset)
        if not all(np.isfinite(part).all() for part in (move, change.loadings) if part is not None):
            found.omitted[name] = self._absorbed(name) or NO_SLOPE
        elif reason := self._unidentified(name, move, change.loadings):
            found.omitted[name] = reason
        else:
            found.targets[name] = Slope(response, change)
            if not elasticity and any(variables.in_logs(one, name) for one in self.designs):
                found.logged.append(name)

    def _add_count(self, found: PartialEffects, response: Response, name: str) -> None:
        level = self.values(name)

        def at(step: int) -> tuple[Change, Array]:
            def build(design: Design, columns: Mapping[str, pd.Series]) -> Array:
                moved = {**columns, name: columns[name] + step}
                return design.matrix(moved, len(level), name)

            offset = None
            if name in self.offsets.names:
                offset = self.offsets.between(name, level, level + step)
            return self._change(name, build, self.loadings, offset)

        try:
            (base, old), (change, new) = at(0), at(1)
        except OrthoError:
            new = np.array(np.nan)
        if not np.isfinite(new).all():
            found.omitted[name] = "one of its terms has no value at one more than its largest"
            return
        loadings = None if change.loadings is None else change.loadings - base.loadings
        if reason := self._unidentified(name, new - old, loadings):
            found.omitted[name] = reason
        else:
            found.add_count(name, Level(response, [(1.0, change), (-1.0, None)]))

    def _add_contrasts(
        self, found: PartialEffects, response: Response, variable: variables.Variable
    ) -> None:
        name = variable.name

        def at(level: Any) -> tuple[Change, Array]:
            offset = None
            if name in self.offsets.names:
                offset = self.offsets.between(name, self.values(name), float(level))
            return self._change(
                name, lambda d, c: variables.at_level(d, c, variable, level), self.loadings, offset
            )

        (base, base_values), *others = map(at, variable.levels or ())
        reasons = {}
        for label, (change, values) in zip(variable.labels, others):
            loadings = None if change.loadings is None else change.loadings - base.loadings
            if reason := self._unidentified(name, values - base_values, loadings):
                reasons[label] = reason
            else:
                found.targets[label] = Level(response, [(1.0, change), (-1.0, base)])
                found.discrete.append(label)
                found.variables[label] = name
        if reasons:
            which = "" if len(reasons) == len(others) else f"for {listed(reasons, 5)}, "
            found.omitted[name] = which + next(iter(reasons.values()))
