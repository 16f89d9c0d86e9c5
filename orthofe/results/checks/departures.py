"""The statistic for serial correlation in a linear or Poisson model with lags or feedback."""

from dataclasses import replace
from typing import Any

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.inference.fit import Fit
from orthofe.panel.sequential.serial import products
from orthofe.specs.index.sequential import SequentialSpecification

ADVICE = (
    "The moments take the past as an instrument, so the coefficients are biased. Add a lag of the "
    "outcome or of a regressor, or period effects, and test again."
)


def at_exact_order(fit: Fit) -> Fit:
    """Return the fit with moments that allow for its lags and feedback."""
    spec = fit.spec
    assert isinstance(spec, SequentialSpecification)
    if not spec.is_static:
        return fit
    spec = spec.at_order(2)
    splitting = replace(fit.options.splitting, rule=None, cross_fit=False, n_splits=1)
    first_step: Any = spec.default_first_step(False)
    return Fit(spec, replace(fit.options, start=None, first_step=first_step, splitting=splitting))


def excess_departures(fit: Fit) -> tuple[Array, Array, int]:
    """Return each unit's terms, the slope of their sum, and the number of pairs of rows."""
    ((fold, theta),) = fit.estimate.folds
    own, slope, count = products(fold.problem.structure.panel, fold.usage.rows, theta)
    if not count:
        raise OrthoError(
            "The test of serial correlation needs units with four rows or more, after any that "
            "only supply lags."
        )
    return own, slope, count
