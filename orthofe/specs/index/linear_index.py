"""A model's regressors, whatever its likelihood: which are kept, their index, their targets."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.collinearity import Collinearity
from orthofe.engine.mixed import beside, in_order
from orthofe.errors import OrthoError, listed, separation
from orthofe.estimation.first_step import Effects
from orthofe.estimation.target import Target
from orthofe.families import Family
from orthofe.identify import screen
from orthofe.identify.choices import Choices
from orthofe.identify.limits import far_sample, omit_infinite, with_limits
from orthofe.identify.separation import Separation
from orthofe.sample.new_data import NewRows
from orthofe.sample.sample import Sample
from orthofe.specs.index.prediction import predict_index, row_effects
from orthofe.specs.index.targets import IndexTargets
from orthofe.targets.index_change import IndexChange
from orthofe.targets.limits import AtLimit
from orthofe.targets.partial_effects import PartialEffects, TreatmentEffect

# Given a sample and the signs of its separated rows: its regressors net of the effects, in runs of
# the rows that inform the coefficients.
Within = Callable[[Sample, Array | None], list[Array]]


class LinearIndex:
    """The index offset + x'theta + effects, less the columns that have no finite coefficient.

    Parameters
    ----------
    boundary : (rows,) ndarray
        The sign of the infinite index that would fit each row's outcome, or zero.
    mean : Family
        Its mean is what targets are of.
    screened : bool
        Whether to drop the columns, and the rows, that are perfectly separated.
    lags : dict of ndarray
        Lagged outcomes by name. They are the last columns, and the sample's design lacks them.
    reach : float
        How much further than a probit's the index must go to make an outcome certain.

    Attributes
    ----------
    columns : Sample
        The sample with the lags among its regressors.
    identified : Collinearity
        The columns that are not collinear. Targets and predictions read all of these.
    estimable : Collinearity
        Those that do not separate either, and so make up theta.
    kept, exog, regressors
        Their mask, values and names.
    asked : collection of str or None
        The only variables whose partial effects are wanted.
    """

    asked: Collection[str] | None = None

    def __init__(
        self,
        sample: Sample,
        boundary: Array,
        within: Within,
        mean: Family,
        screened: bool = False,
        lags: Mapping[str, Array] | None = None,
        reach: float = 1.0,
    ) -> None:
        self.sample = self.columns = sample
        self.boundary, self.mean, self.reach = boundary.astype(np.int8), mean, reach
        self.lags = dict(lags or {})
        if self.lags:
            exog = beside(sample.exog, np.column_stack([*self.lags.values()]))
            self.columns = replace(sample, exog=exog, names=[*sample.names, *self.lags])
        self.separation: Separation | None = None
        self.identified = self._keep_estimable(within)
        self.notes, self.warnings = screen.describe_dropped(self.columns, self.identified)
        if screened and self._separating is not None:
            self._drop_separated(self._separating, within)

    def _keep_estimable(self, within: Within) -> Collinearity:
        columns = self.columns
        found = screen.collinear(columns, within(columns, self.separated))
        self.estimable, self.kept = found, (kept := found.kept)
        self.exog = columns.exog if kept.all() else in_order(columns.exog[:, kept], "F")
        self.regressors = [name for name, keep in zip(columns.names, kept) if keep]
        return found

    def check_not_empty(self) -> None:
        """Raise if every regressor that the user meant to estimate was dropped."""
        if self.warnings and not self.identified.kept.any():
            said = ["The model has no coefficient to estimate.", *self.sample.warnings]
            remedy = "Add a regressor that varies within units."
            raise OrthoError(" ".join([*said, *self.warnings, remedy]))

    @property
    def separated(self) -> Array | None:
        """The sign of the index in the rows that dropped columns predict perfectly, else zero."""
        return None if self.separation is None else np.sign(self.separation.index)

    @property
    def needs_screening(self) -> bool:
        """Whether columns that separate the outcome are still among the regressors."""
        return self.separation is None and self._separating is not None

    @cached_property
    def _separating(self) -> Separation | None:
        # A lag is never dropped. In a short panel it can separate the outcomes by chance.
        flagged = self.identified.kept.copy()
        flagged[len(self.sample.names) :] = False
        return screen.separated(self.columns, self.boundary, flagged)

    def _names_in(self, found: Separation) -> Array:
        return np.array(self.columns.names)[found.gamma != 0]

    def _drop_separated(self, found: Separation, within: Within) -> None:
        self.separation = found
        try:
            if found.level is None and self.sample.loadings is not None:
                raise OrthoError("The direction is not one of the regressors alone.")
            self._keep_estimable(within)
        except OrthoError:
            raise OrthoError(separation(self._names_in(found))) from None
        lost = listed(np.array(self.columns.names)[self.identified.kept & ~self.kept])
        self.warnings.append(
            f"Perfect prediction (separation): {listed(self._names_in(found), 8)} can predict "
            f"the outcome of {np.count_nonzero(found.index):,} rows exactly, so no finite estimate "
            f"exists. Dropped those rows and {lost}; averages keep the rows, at their limit."
        )

    def check_estimable(self, by_likelihood: bool) -> None:
        """Raise if regressors separate the outcome; lags count only ``by_likelihood``."""
        if self.separation is None and (found := self._separating) is not None:
            raise OrthoError(separation(self._names_in(found)))
        if self.lags and by_likelihood:
            found = screen.separated(self.columns, self.boundary, self.identified.kept)
            if found and found.gamma[len(self.sample.names) :].any():
                raise OrthoError(separation(self._names_in(found)))

    @property
    def _of_design(self) -> Collinearity:
        """`identified` without the lags."""
        return self._without_lags(self.identified)

    def _without_lags(self, found: Collinearity) -> Collinearity:
        own = slice(len(self.sample.names))
        kept = found.kept[own]
        return Collinearity(kept, found.absorbed[own], found.relation[: kept.sum(), own])

    def predict(
        self,
        theta: Array,
        effects: Effects,
        rows: NewRows,
        choices: Choices,
        lags: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return the rows' index, and flag those whose effects are not known.

        ``lags`` holds the rows' (rows, lags) lagged outcomes, with NaN in an initial row.
        """
        padded = np.zeros(len(self.kept))
        padded[self.kept] = np.asarray(theta)[: len(self.regressors)]
        # An initial row may have a level that the fit never saw, such as the first year.
        among: Any = None if lags is None else ~np.isnan(lags).any(axis=1)
        if among is not None and not among.any():
            return np.full(len(rows), np.nan), among

        def own(values: Effects = effects, at: NewRows = rows) -> Array:
            return row_effects(self.sample, values, at, self.boundary)

        beta, carried = np.split(padded, [len(self.sample.names)])
        found = self._of_design
        index, unknown = predict_index(rows, beta[found.kept], found, choices, own, among)
        if lags is not None:
            index, unknown = index + lags @ carried, unknown & among
        if self.separation is not None:
            index = with_limits(index, self.separation, rows, own, among)
        return index, unknown

    @cached_property
    def _far(self) -> Separation | None:
        """Any separating direction, long enough to make the outcomes certain."""
        found = self.separation
        if found is None or self.reach == 1:
            return found
        return replace(found, index=self.reach * found.index, gamma=self.reach * found.gamma)

    def targets(self) -> IndexTargets:
        """Return the builder of targets, each of which must then go through `at_limit`.

        They leave out the lags, which the caller adds.
        """
        sample = far_sample(self.sample, self._far) if self._far else self.sample
        targets = IndexTargets(sample, self.mean, self._of_design)
        targets.asked = self.asked
        return targets

    def at_limit(self, target: Target) -> Target:
        """Return a target of the regressors as one of theta, which lacks any separating ones."""
        if (found := self._far) is None:
            return target
        read = self.identified.kept
        return AtLimit(target, self.kept[read], found.gamma[read], found.index)

    def limited(self, found: PartialEffects, method: str) -> PartialEffects:
        """Leave out the effects that separation makes infinite, and take the others' limits."""
        if self._far is not None:
            omit_infinite(found, self.sample, self._far, method)
        return replace(found, targets={n: self.at_limit(t) for n, t in found.targets.items()})

    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        """Return one target for each original variable, with some variables set as in ``at``."""
        return self.limited(self.targets().partial_effects(method, dummy, at, count), method)

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        """Return the mean at new covariates, and its difference from the mean at the sample's."""
        level, difference = self.targets().counterfactual(new_data)
        return self.at_limit(level), self.at_limit(difference)

    def index_change(self, treatment: str | None) -> tuple[IndexChange, Array]:
        """Return a treatment's change in the index, and flag the rows where it has no estimate."""
        builder = IndexTargets(self.sample, self.mean, self._without_lags(self.estimable))
        return builder.index_change(treatment)

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        """Return the effect of a 0/1 column or, with None, of the formula's ``sunab`` term."""
        effect = self.targets().treatment_effect(treatment)
        return replace(effect, target=self.at_limit(effect.target))
