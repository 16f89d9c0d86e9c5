"""What a fit with instruments reports: the first stage's strength, and a test of exogeneity."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from orthofe.arrays import Array, solve_scaled
from orthofe.errors import OrthoError, listed
from orthofe.estimation.covariance import Sandwich
from orthofe.inference.fit import Fit
from orthofe.specs.index.base import stage_of
from orthofe.specs.index.first_stage import FirstStage, Regression
from orthofe.specs.index.instruments import ControlFunction, Stage, TwoStage

# The rule of thumb of Staiger and Stock (1997).
WEAK = 10


class Diagnostics(NamedTuple):
    """Plain data for the results' members, and facts and warnings for the summary."""

    statistics: dict[str, Any]
    facts: list[tuple[str, str]]
    warnings: list[str]


class ExogeneityTest(NamedTuple):
    """A Wald statistic, its p-value and its number of restrictions."""

    statistic: float
    pvalue: float
    df: int


def diagnose(fit: Fit, covariance: Sandwich) -> Diagnostics:
    """Describe the first stage of a fit, if it has one; ``covariance`` is the parameters'."""
    if (stage := stage_of(fit.spec)) is None:
        return Diagnostics({}, [], [])
    first, rows = stage.first, []
    strength = {name: _first_stage_f(fit, first, j) for j, name in enumerate(first.endogenous)}
    excluded = slice(len(first.exogenous), None)
    for j, name in enumerate(first.endogenous):
        own = _sandwich(fit, first.regression, first.residuals[:, j], excluded)
        found = first.coefficients[excluded, j], np.sqrt(np.diag(own.matrix))
        rows += [(name, *row, strength[name]) for row in zip(first.instruments, *found)]
    test = _exogeneity(fit, stage, covariance)
    label = "First-stage F" if len(strength) == 1 else "Conditional F ({})"
    facts = [(label.format(name), f"{value:,.1f}") for name, value in strength.items()]
    facts.append(("Exogeneity, p", f"{test['pvalue']:.3f}"))
    warnings = []
    if weak := [name for name, value in strength.items() if not value >= WEAK]:
        least = np.min([strength[name] for name in weak])
        size = (
            "too few clusters define no"
            if np.isnan(least)
            else f"{least:.1f}, under {WEAK}, is the"
        )
        warnings.append(
            f"The instruments are weak for {listed(weak, 5)}: {size} first-stage F. The estimates "
            "can be biased and their intervals unreliable. Test the instruments in the reduced "
            "form, or find stronger ones."
        )
    return Diagnostics({"first_stage": rows, "exogeneity": test}, facts, warnings)


def _sandwich(fit: Fit, regression: Regression, residuals: Array, columns: slice) -> Sandwich:
    """Return the covariance of some coefficients of a regression, with the fit's clusters."""
    by_row, stage = regression.influence(residuals)[:, columns], stage_of(fit.spec)
    assert stage is not None
    return fit.sandwich(
        stage.by_observation(by_row, fit.estimate), np.ones(len(by_row), dtype=bool)
    )


def _wald(values: Array, covariance: Array, counts: tuple[int, ...], rank: int) -> float:
    """Return the Wald statistic, or NaN where the clusters are too few to give it."""
    if min(counts, default=np.inf) <= rank or not np.isfinite(covariance).all():
        return np.nan
    try:
        return float(values @ solve_scaled(covariance, values[:, None])[:, 0])
    except np.linalg.LinAlgError:
        return np.nan


def _first_stage_f(fit: Fit, first: FirstStage, j: int) -> float:
    """Return the instruments' F for one regressor, net of what they move in the others.

    This is the conditional F of Sanderson and Windmeijer (2016), with the fit's sandwich.
    """
    count, others = len(first.exogenous), np.arange(len(first.endogenous)) != j
    combination = 1.0 * ~others
    if others.any():
        fitted = np.hstack([first.net_exogenous, (first.net - first.residuals)[:, others]])
        slopes = Regression(fitted, first.regression.weights).coefficients(first.net[:, [j]])
        combination[others] = -slopes[count:, 0]
    found = _sandwich(fit, first.regression, first.residuals @ combination, slice(count, None))
    values = first.coefficients[count:] @ combination
    return _wald(values, found.matrix, found.counts, len(values)) / (len(values) - others.sum())


def _exogeneity(fit: Fit, stage: Stage, covariance: Sandwich) -> dict[str, Any]:
    """Test that the first stage's residuals do not enter the outcome's equation."""
    if isinstance(stage, ControlFunction):
        own = np.flatnonzero(np.isin(fit.spec.names, stage.controls))
        values, matrix = fit.estimate.theta[own], covariance.matrix[np.ix_(own, own)]
    else:
        assert isinstance(stage, TwoStage)
        first, last = stage.first, slice(-len(stage.first.endogenous), None)
        columns = np.hstack([first.net_exogenous, first.net, first.residuals])
        regression = Regression(columns, first.regression.weights)
        values = regression.coefficients(stage.net_outcome)[last, 0]
        covariance = _sandwich(fit, regression, regression.residuals(stage.net_outcome)[:, 0], last)
        matrix = covariance.matrix
    size = len(values)
    statistic = _wald(values, matrix, covariance.counts, size)
    pvalue = stats.chi2.sf(statistic, size)
    if fit.options.use_t:
        degrees = np.asarray(fit.degrees_of_freedom(covariance))
        pvalue = stats.f.sf(statistic / size, size, degrees[own].min() if degrees.ndim else degrees)
    return {"statistic": statistic, "pvalue": float(pvalue), "df": size}


def _statistic(results: Any, name: str, error: type[Exception]) -> Any:
    if name not in results._record.statistics:
        raise error("The model has no instruments. Write them as in 'y ~ x | id | d ~ z'.")
    return results._record.statistics[name]


def first_stage(self: Any) -> pd.DataFrame:
    """Return the instruments' coefficients in the first stage, by endogenous regressor.

    The columns are ``coef``, ``std err`` and the regressor's ``F``, with the fit's clusters. A
    predetermined regressor has only the ``F`` of its forecast from the past.
    """
    if forecasts := self._record.statistics.get("forecasts"):
        return pd.DataFrame({"F": forecasts}).rename_axis("predetermined")
    columns = ["endogenous", "instrument", "coef", "std err", "F"]
    rows = _statistic(self, "first_stage", AttributeError)
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def test_exogeneity(self: Any) -> ExogeneityTest:
    """Test that the instrumented regressors are exogenous, by their first-stage residuals.

    Returns
    -------
    named tuple
        With the Wald ``statistic``, its ``pvalue`` and ``df``.
    """
    return ExogeneityTest(**_statistic(self, "exogeneity", OrthoError))
