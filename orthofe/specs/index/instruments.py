"""Index models with endogenous regressors: a control function, or two-stage least squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from orthofe.arrays import Array, total_by
from orthofe.errors import OrthoError, listed, warn
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.problem import Problem
from orthofe.estimation.target import Target
from orthofe.estimation.two_stage import ControlEstimate, Disturbance, TwoStageEstimate
from orthofe.families import FAMILIES, IndexRows
from orthofe.identify.screen import net_of_effects
from orthofe.sample.instruments import RowsWithResiduals, residual_name, with_residuals
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.specs.index.crossed import CrossedSpecification
from orthofe.specs.index.first_stage import FirstStage, Regression
from orthofe.specs.index.panel import IndexSpecification


class Instrumented(IndexSpecification):
    """What both methods share. ``endogenous`` and ``derived`` are terms, as `read_roles` gives."""

    def __init__(
        self, sample: Sample, order: Order, endogenous: list[str], derived: list[str], **rest: Any
    ) -> None:
        self._roles = {"endogenous": endogenous, "derived": derived}
        own = [name for term in endogenous for name in sample.terms[term]]
        outside = {*own, *map(residual_name, own), *(n for t in derived for n in sample.terms[t])}
        self.first = first = FirstStage(sample, own, [n for n in sample.names if n not in outside])
        super().__init__(self._second_stage(sample), order, **rest)
        self.notes.append(f"Instruments for {listed(own, 8)}: {listed(first.instruments, 8)}.")
        if first.idle:
            self.warnings.append(
                f"Dropped the instruments {listed(first.idle)}: collinear with the fixed effects, "
                "the regressors and the other instruments."
            )

    def _second_stage(self, sample: Sample) -> Sample:
        """Work out what the second stage needs from the first, and return its sample."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), **self._roles}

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

    def with_outcome(self, endog: Array) -> NoReturn:
        raise OrthoError(
            "With instruments the model does not say how the endogenous regressors are drawn, so "
            "it cannot be simulated. Use bootstrap(method='units'), which refits both stages."
        )


class TwoStage(Instrumented):
    """Two-stage least squares, as least squares on the first stage's fitted values.

    The residuals' part of the regressors enters as an offset, at its coefficients. So the fit's
    residuals are the structural ones, and its covariances are the usual ones.
    """

    def _second_stage(self, sample: Sample) -> Sample:
        first = self.first
        if derived := self._roles["derived"]:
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
        return sample

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.title, self.exog = f"IV {self.title}", self._with_fitted(self.exog, self.regressors)
        self.notes.append("The estimates are two-stage least squares.")

    def _with_fitted(self, exog: Array, names: list[str]) -> Array:
        return np.array([self._fitted.get(name, own) for name, own in zip(names, exog.T)]).T

    def _rows(self, exog: Array, names: list[str]) -> IndexRows:
        rows = super()._rows(self._with_fitted(exog, names), names)
        return replace(rows, offset=self._offset + (0.0 if rows.offset is None else rows.offset))

    def estimate(
        self, solutions: Sequence[Solution], observations: Array, options: Any
    ) -> Estimate:
        weighted = self.sample.row_weights * self._errors
        slopes = -2 * weighted @ self.first.residuals / (weighted @ self._errors)
        by_name = dict(zip(self.first.endogenous, slopes))
        log_slopes = np.array([by_name.get(name, 0.0) for name in self.regressors])
        return TwoStageEstimate(solutions, observations, bool(options.clusters), log_slopes)

    def draw(self, theta: Array, effects: Effects, fitted: Array, rng: Any) -> NoReturn:
        self.with_outcome(fitted)


class ControlFunction(Instrumented):
    """A nonlinear model with the first stage's residuals as its last regressors.

    A residual's error is mostly the noise in the first stage's effects, which the model's absorb.
    """

    def _second_stage(self, sample: Sample) -> Sample:
        self.controls = [residual_name(name) for name in self.first.endogenous]
        return with_residuals(sample, dict(zip(self.controls, self.first.residuals.T)))

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        sample, endogenous = self.sample, self.first.endogenous
        if lost := [name for name in (*endogenous, *self.controls) if name not in self.regressors]:
            raise OrthoError(
                f"{listed(lost)} cannot be estimated on the units whose outcome varies, so the "
                "instruments identify nothing there. Check that they vary in those units."
            )
        self.title = f"IV {self.title}"
        self.notes.append(
            f"Control function: {listed(self.controls, 8)} is the first stage's residual. Standard "
            "errors include both stages, and partial effects hold the residual still."
        )
        columns = {name: sample.exog[:, sample.names.index(name)] for name in endogenous}
        if binary := [name for name, x in columns.items() if np.isin(x, (x.min(), x.max())).all()]:
            self.warnings.append(
                f"The endogenous {listed(binary)} is binary, which a control function does not "
                "cover: it needs a continuous regressor, and its estimates can be biased. OrthoOLS "
                "takes the same formula."
            )

    def problem(self, by_row: bool) -> Problem:
        problem = super().problem(by_row)
        if not problem.additive:
            raise OrthoError(
                'With these crossed effects, order="full" is no sum over units, so its standard '
                "errors cannot include a first stage. Use order=2."
            )
        return problem

    def estimate(
        self, solutions: Sequence[Solution], observations: Array, options: Any
    ) -> Estimate:
        modelled = options.cov_type == "nonrobust"
        return ControlEstimate(solutions, observations, bool(options.clusters), self, modelled)

    def disturbance(self, estimate: Estimate) -> Disturbance:
        """Say how the first stage's error moves the index, at an estimate."""
        sample, regression = self.sample, self.first.regression
        columns, weights = regression.columns, regression.weights
        errors = -self.first.residuals @ estimate.theta[list(map(self.names.index, self.controls))]
        unit = regression.influence(np.ones(len(sample)))
        variance = self.inflation(estimate) * np.average(errors**2, weights=weights)
        influence = self.by_observation(unit * errors[:, None], estimate)

        information, size = self._information(estimate), self.exog.shape[1]
        net = net_of_effects(sample, np.hstack([self.exog, columns]), information)
        slopes = Regression(net[:, :size], information).coefficients(net[:, size:])
        absorbed = columns - net[:, size:] - (self.exog - net[:, :size]) @ slopes
        return Disturbance(influence, variance * (unit.T @ unit), columns, absorbed, slopes)

    def _information(self, estimate: Estimate) -> Array:
        """Return the weights with which the model would fit a small shift in its index."""
        sample, spanned = self.sample, self.first.regression.columns.shape[1] + len(self.controls)
        if spanned == len(self.regressors) and not self._roles["derived"]:
            # The regressors and the effects fit every such shift exactly, whatever the weights.
            return sample.row_weights
        with np.errstate(all="ignore"):
            index = self.predict(estimate.theta, estimate.effects(), SampleRows(sample), "linear")[
                0
            ]
            found = self.family.rows(sample.endog, index, 1).information * sample.row_weights
        found = np.where(np.isfinite(found), found, 0.0)
        # A floor keeps the effects of rows without information determined.
        return np.maximum(found, 1e-8 * found.mean())

    def check_targets(self, targets: Sequence[Target]) -> None:
        """Raise for averages whose response to the first stage is not known."""
        sample = self.sample
        separate = not all(target.through_index for target in targets)
        if self.choices().sets:
            what = "averages of choice data"
        elif separate and not (sample.is_panel and sample.loadings is None):
            what = "averages that read several effects separately, as unit slopes make them do"
        else:
            return
        raise OrthoError(
            f"With instruments, the standard errors of {what} cannot include the first stage. The "
            "coefficients' do."
        )

    def predict(
        self, theta: Array, effects: Effects, rows: NewRows, which: str
    ) -> tuple[Array, Array]:
        if not isinstance(rows, SampleRows):
            rows = RowsWithResiduals(rows, dict(zip(self.controls, self._residuals_in(rows).T)))
        return super().predict(theta, effects, rows, which)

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
        kind = IndexSpecification if sample.is_panel else CrossedSpecification
        bare = replace(sample, exog=sample.exog[:, :0], names=[], offset=None, design=None)
        for own, outcome in zip(residuals.T, less_slopes(sample.exog, sample.instruments).T):
            linear = kind(replace(bare, endog=outcome), 1, "gaussian")
            step = linear.problem(False).fold("mle", None, None).step
            own -= linear.row_effects(step.effects(np.ones(1)), rows)
        if rows.frame.index.equals(sample.frame.index):
            moved = np.abs(residuals[sample.positions] - first.residuals)
            if (moved > 1e-5 * first.net.std(axis=0)).any():
                warn(
                    "predict works out each row's first-stage residual from its own columns, so a "
                    "change in them is no intervention. For that, use get_counterfactual."
                )
        return residuals


class CrossedTwoStage(TwoStage, CrossedSpecification):
    """Two-stage least squares with crossed effects."""


class CrossedControlFunction(ControlFunction, CrossedSpecification):
    """A control function with crossed effects."""


def instrumented(sample: Sample, order: Order, settings: dict[str, Any]) -> Instrumented:
    """Return the specification of an index model with instruments."""
    kinds: tuple[type[Instrumented], ...] = ControlFunction, CrossedControlFunction
    if FAMILIES[settings["family"]].linear:
        kinds = TwoStage, CrossedTwoStage
    return kinds[not sample.is_panel](sample, order, **settings)
