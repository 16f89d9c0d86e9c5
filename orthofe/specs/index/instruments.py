"""The stage before a model with endogenous regressors: a control function, or 2SLS."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from orthofe.arrays import Array, total_by
from orthofe.crossed.effects import CrossedEffects
from orthofe.errors import OrthoError, listed, warn
from orthofe.estimation.first_step import Effects, first_step
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.problem import Problem
from orthofe.estimation.target import Target
from orthofe.estimation.two_stage import (
    ControlEstimate,
    Disturbance,
    RowInformation,
    TwoStageEstimate,
)
from orthofe.families import Gaussian, IndexRows
from orthofe.identify.choices import Choices
from orthofe.identify.screen import effects_of, net_of_effects
from orthofe.panel.effects import PanelEffects
from orthofe.sample.instruments import RowsWithResiduals, residual_name, with_residuals
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.specs.index.first_stage import FirstStage, Regression
from orthofe.specs.index.prediction import row_effects


class SecondStage(Protocol):
    """What a first stage reads of the model that follows it."""

    exog: Array
    regressors: list[str]
    names: list[str]

    def choices(self) -> Choices:
        """Say whether each group has exactly one success."""

    def row_information(self, theta: Array, effects: Effects) -> RowInformation:
        """Return what each row tells of its index and of any further parameters."""


class Stage(ABC):
    """A first stage. ``endogenous`` and ``derived`` are terms, as `read_roles` gives.

    ``sample`` is the one that the model is then fitted to.
    """

    def __init__(self, sample: Sample, endogenous: list[str], derived: list[str]) -> None:
        self.sample, self.roles = sample, {"endogenous": endogenous, "derived": derived}
        own = [name for term in endogenous for name in sample.terms[term]]
        outside = {*own, *map(residual_name, own), *(n for t in derived for n in sample.terms[t])}
        self.first = first = FirstStage(sample, own, [n for n in sample.names if n not in outside])
        self.notes = [f"Instruments for {listed(own, 8)}: {listed(first.instruments, 8)}."]
        self.warnings = []
        if first.idle:
            self.warnings.append(
                f"Dropped the instruments {listed(first.idle)}: collinear with the fixed effects, "
                "the regressors and the other instruments."
            )

    @abstractmethod
    def estimate(
        self, model: SecondStage, solutions: Sequence[Solution], observations: Array, options: Any
    ) -> Estimate:
        """Combine the model's solutions, with this stage's noise."""

    def check_kept(self, regressors: Sequence[str]) -> None:  # noqa: B027
        """Raise if the model dropped a column that the instruments need."""

    def check_problem(self, problem: Problem) -> None:  # noqa: B027
        """Raise if an estimator's errors cannot include this stage."""

    def completed(self, rows: NewRows) -> NewRows:
        """Return new rows with any columns that this stage adds."""
        return rows

    def inflation(self, estimate: Estimate) -> float:
        """Return the first stage's rows over its residual degrees of freedom."""
        fold, count = estimate.folds[0][0], len(self.sample)
        effects = fold.problem.structure.n_effects(np.ones(count, dtype=bool), fold)
        return count / max(count - effects - len(self.first.coefficients), 1)

    def by_observation(self, influence: Array, estimate: Estimate) -> Array:
        """Sum the rows' influences on a first-stage regression within observations."""
        count = estimate.folds[0][0].problem.n_observations
        if count < len(influence) or estimate.clustered:
            return total_by(estimate.observations, influence, count)
        # Residuals net of effects are too small one by one, though not summed within clusters.
        return influence * np.sqrt(self.inflation(estimate))

    def no_simulation(self) -> OrthoError:
        """Explain why outcomes cannot be drawn."""
        return OrthoError(
            "With instruments the model does not say how the endogenous regressors are drawn, so "
            "it cannot be simulated. Use bootstrap(method='units'), which refits both stages."
        )


class TwoStage(Stage):
    """Two-stage least squares, as least squares on the first stage's fitted values.

    The residuals' part of the regressors enters as an offset, at its coefficients. So the fit's
    residuals are the structural ones, and its covariances are the usual ones.
    """

    def __init__(self, sample: Sample, endogenous: list[str], derived: list[str]) -> None:
        super().__init__(sample, endogenous, derived)
        first = self.first
        if derived:
            raise OrthoError(
                f"{listed(derived)} is made from an endogenous regressor, so it needs instruments "
                "too. List it after the last bar, as in '| d + d:x ~ z + z:x'."
            )
        outcome = sample.endog if sample.offset is None else sample.endog - sample.offset
        self.net_outcome = net_of_effects(sample, outcome[:, None], sample.weights)
        fitted = np.hstack([first.net_exogenous, first.net - first.residuals])
        second = Regression(fitted, sample.row_weights)
        slopes = second.coefficients(self.net_outcome)[len(first.exogenous) :, 0]
        self._offset = first.residuals @ slopes
        self._errors = second.residuals(self.net_outcome)[:, 0] - self._offset
        self._fitted = {
            name: sample.exog[:, sample.names.index(name)] - residual
            for name, residual in zip(first.endogenous, first.residuals.T)
        }
        self.notes.append("The estimates are two-stage least squares.")

    def with_fitted(self, exog: Array, names: Sequence[str]) -> Array:
        """Replace the endogenous columns by their fitted values."""
        return np.array([self._fitted.get(name, own) for name, own in zip(names, exog.T)]).T

    def second_stage(self, rows: IndexRows) -> IndexRows:
        """Return the rows whose least squares is two-stage least squares."""
        offset = self._offset + (0.0 if rows.offset is None else rows.offset)
        return replace(rows, exog=self.with_fitted(rows.exog, rows.names), offset=offset)

    def estimate(
        self, model: SecondStage, solutions: Sequence[Solution], observations: Array, options: Any
    ) -> Estimate:
        weighted = self.sample.row_weights * self._errors
        slopes = -2 * weighted @ self.first.residuals / (weighted @ self._errors)
        by_name = dict(zip(self.first.endogenous, slopes))
        log_slopes = np.array([by_name.get(name, 0.0) for name in model.regressors])
        return TwoStageEstimate(solutions, observations, bool(options.clusters), log_slopes)


class ControlFunction(Stage):
    """The first stage's residuals, as the last regressors of a nonlinear model.

    A residual's error is mostly the noise in the first stage's effects, which the model's absorb.
    """

    def __init__(self, sample: Sample, endogenous: list[str], derived: list[str]) -> None:
        super().__init__(sample, endogenous, derived)
        first = self.first
        self.controls = [residual_name(name) for name in first.endogenous]
        self.sample = with_residuals(sample, dict(zip(self.controls, first.residuals.T)))
        self.notes.append(
            f"Control function: {listed(self.controls, 8)} is the first stage's residual. Standard "
            "errors include both stages, and partial effects hold the residual still."
        )
        columns = {name: sample.exog[:, sample.names.index(name)] for name in first.endogenous}
        if binary := [name for name, x in columns.items() if np.isin(x, (x.min(), x.max())).all()]:
            self.warnings.append(
                f"The endogenous {listed(binary)} is binary, which a control function does not "
                "cover: it needs a continuous regressor, and its estimates can be biased. OrthoOLS "
                "takes the same formula."
            )

    def check_kept(self, regressors: Sequence[str]) -> None:
        if lost := [n for n in (*self.first.endogenous, *self.controls) if n not in regressors]:
            raise OrthoError(
                f"{listed(lost)} cannot be estimated on the units whose outcome varies, so the "
                "instruments identify nothing there. Check that they vary in those units."
            )

    def check_problem(self, problem: Problem) -> None:
        if not problem.additive:
            raise OrthoError(
                'With these crossed effects, order="full" is no sum over units, so its standard '
                "errors cannot include a first stage. Use order=2."
            )

    def estimate(
        self, model: SecondStage, solutions: Sequence[Solution], observations: Array, options: Any
    ) -> Estimate:
        return ControlEstimate(
            solutions,
            observations,
            bool(options.clusters),
            disturb=partial(self._disturbance, model),
            check=partial(self._check_targets, model),
            modelled_only=options.cov_type == "nonrobust",
        )

    def _disturbance(self, model: SecondStage, estimate: Estimate) -> Disturbance:
        """Say how the first stage's error moves the index, at an estimate."""
        sample, regression = self.sample, self.first.regression
        columns, weights = regression.columns, regression.weights
        own = list(map(model.regressors.index, self.controls))
        errors = -self.first.residuals @ estimate.theta[own]
        unit = regression.influence(np.ones(len(sample)))
        variance = self.inflation(estimate) * np.average(errors**2, weights=weights)
        influence = self.by_observation(unit * errors[:, None], estimate)

        slopes, absorbed = self._fitted_shifts(model.exog, self._information(model, estimate))
        slopes = np.pad(slopes, ((0, len(model.names) - len(slopes)), (0, 0)))
        return Disturbance(influence, variance * (unit.T @ unit), columns, absorbed, slopes)

    def _fitted_shifts(self, exog: Array, found: RowInformation) -> tuple[Array, Array]:
        """Return what theta, and the effects, would fit of each first-stage column in the index."""
        # A floor keeps the effects of rows without information determined.
        weights = np.maximum(found.index, 1e-8 * found.index.mean())
        # A further parameter acts as a regressor, with some rows more for its other information.
        acting, shifts = found.cross / weights[:, None], self.first.regression.columns
        values, vectors = np.linalg.eigh(found.further - found.cross.T @ acting)
        own, size = np.hstack([exog, acting]), exog.shape[1] + len(values)
        net = net_of_effects(self.sample, np.hstack([own, shifts]), weights)
        more = np.pad(vectors.T, ((0, 0), (exog.shape[1], shifts.shape[1])))
        both, weights = np.vstack([net, more]), np.r_[weights, np.maximum(values, 0.0)]
        slopes = Regression(both[:, :size], weights).coefficients(both[:, size:])
        return slopes, shifts - net[:, size:] - (own - net[:, :size]) @ slopes

    def _information(self, model: SecondStage, estimate: Estimate) -> RowInformation:
        """Return the weights with which the model would fit a small shift in its index."""
        sample, spanned = self.sample, self.first.regression.columns.shape[1] + len(self.controls)
        if spanned == len(model.regressors) and not self.roles["derived"]:
            # The regressors and the effects fit every such shift exactly, whatever the weights.
            return RowInformation.of_index(sample.row_weights)
        with np.errstate(all="ignore"):
            return model.row_information(estimate.theta, estimate.effects())

    def _check_targets(self, model: SecondStage, targets: Sequence[Target]) -> None:
        """Raise for averages whose response to the first stage is not known."""
        sample = self.sample
        separate = not all(target.through_index for target in targets)
        if model.choices().sets:
            what = "averages of choice data"
        elif separate and not (sample.is_panel and sample.loadings is None):
            what = "averages that read several effects separately, as unit slopes make them do"
        else:
            return
        raise OrthoError(
            f"With instruments, the standard errors of {what} cannot include the first stage. The "
            "coefficients' do."
        )

    def completed(self, rows: NewRows) -> NewRows:
        if isinstance(rows, SampleRows):
            return rows
        return RowsWithResiduals(rows, dict(zip(self.controls, self._residuals_in(rows).T)))

    def _residuals_in(self, rows: NewRows) -> Array:
        """Return the residuals that the first stage gives new rows."""
        sample, first = self.sample, self.first
        assert sample.design and sample.instrument_design and sample.instrument_names

        def less_slopes(exog: Array, instruments: Any) -> Array:
            own = dict(zip(sample.names, exog.T))
            excluded = dict(zip(sample.instrument_names or (), instruments.T))
            columns = [*map(own.get, first.exogenous), *map(excluded.get, first.instruments)]
            return np.transpose([own[n] for n in first.endogenous] - first.coefficients.T @ columns)

        blank = RowsWithResiduals(rows, dict.fromkeys(self.controls, 0.0))
        residuals = less_slopes(blank.matrix(sample.design), rows.matrix(sample.instrument_design))
        for own, outcome in zip(residuals.T, less_slopes(sample.exog, sample.instruments).T):
            effects = _least_squares_effects(sample, outcome)
            own -= row_effects(sample, effects, rows, np.zeros(len(sample)))
        if rows.frame.index.equals(sample.frame.index):
            moved = np.abs(residuals[sample.positions] - first.residuals)
            if (moved > 1e-5 * first.net.std(axis=0)).any():
                warn(
                    "predict works out each row's first-stage residual from its own columns, so a "
                    "change in them is no intervention. For that, use get_counterfactual."
                )
        return residuals


def _least_squares_effects(sample: Sample, outcome: Array) -> Effects:
    """Regress a column on the sample's effects alone."""
    rows = IndexRows(Gaussian(), outcome, sample.exog[:, :0], None, sample.weights, sample.loadings)
    found = effects_of(sample, rows)
    structure = found if isinstance(found, CrossedEffects) else PanelEffects(found, False)
    return first_step(structure, 1, "mle", None, None).effects(np.ones(1))
