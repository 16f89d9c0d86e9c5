"""The results' method for variance components, which picks their estimator."""

from typing import Any

import numpy as np
import pandas as pd

from orthofe.components.crossed import crossed_components
from orthofe.components.decomposition import read_projections
from orthofe.components.linear import linear_components
from orthofe.components.unit import unit_components
from orthofe.errors import NoOrthogonalMomentError, OrthoError, check_choice
from orthofe.estimation.equation import read_order
from orthofe.results.averaging.request import with_finite_effects
from orthofe.specs.index.base import stage_of
from orthofe.specs.index.instruments import ControlFunction
from orthofe.specs.index.sequential import SequentialSpecification


def variance_components(
    self: Any,
    method: str = "orthogonal",
    *,
    order: int | str | None = None,
    matrix: Any = None,
    n_projections: int | str | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Estimate the variances and covariances of the effects, over rows.

    Parameters
    ----------
    method : {"orthogonal", "leave_out"}
        The orthogonal moment, which in a linear model is the trace correction; or, for
        `OrthoOLS`, the heteroskedastic estimator of Kline, Saggio and Sølvsten (2020).
    order : int or "full", optional
        As in `get_margeff`, but at least 2 by default: lower orders keep the effects' noise.
    matrix : array_like or sparse, or a dict of them by name, optional
        For `OrthoOLS`: estimate this quadratic form in the stacked ``fixed_effects``.
    n_projections : int or "exact", optional
        For `OrthoOLS`: the number of random projections for traces and leverages. At least 20.
        By default these are exact with at most 1,500 effects outside the largest factor, and 40
        million for their number times the distinct matches; otherwise 100 projections estimate
        those effects' part, with a warning if their error passes 30% of a standard error. "exact"
        takes up to 10,000 such effects. Above 500 rows, the standard errors' traces are simulated.
    seed : int, optional
        The seed of the projections, which do not depend on the rows' order or the ids' labels.

    Returns
    -------
    DataFrame
        Rows such as ``var(worker)`` and ``cov(worker, firm)``; columns ``plugin``,
        ``estimate`` and ``se``. Its ``attrs`` hold the sample's size and any notes.

    Notes
    -----
    After `OrthoOLS` with several factors, or with "leave_out", ``attrs`` holds:

    - ``nobs`` and ``levels``: the numbers of rows and levels kept.
    - ``dropped`` and ``pruned_rows``: the rows pruned for each reason, and their positions.
    - ``outcome_variance``, net of regressors, and ``residual_variance``. Their difference is the
      sum of the plug-in variances and twice the covariances.
    - ``error_variance``: the method's estimate of the errors' average variance.
    - ``n_projections`` and ``projection_error``: each estimate's standard deviation over seeds,
      zero when exact.
    - ``notes``: the sample, the assumptions and any warnings, in words.
    """
    check_choice("method", method, ("orthogonal", "leave_out"))
    fit, order = self._fit.without_default_clusters(), None if order is None else read_order(order)
    if order == "global":
        raise NoOrthogonalMomentError(
            'Variance components have no order="global": an outcome of few values says too little '
            f"of far effects to bound a variance. Use order={fit.spec.default_target_order()}."
        )
    if order is None and fit.spec.order == "global":
        order = fit.spec.default_target_order()
    sample, projections = fit.spec.sample, (n_projections, seed) != (None, None)
    by_regression = method == "leave_out" or matrix is not None
    if isinstance(fit.spec, SequentialSpecification) and (by_regression or not sample.is_panel):
        raise OrthoError(
            "Leave-out estimates and the components of crossed effects take the regressors as "
            "given, which lags and feedback are not. With one id, and C(year) for the periods, "
            "variance_components() gives the variance of the units' effects."
        )
    if fit.spec.likelihood == "linear" and sample.loadings is None:
        if by_regression or not sample.is_panel:
            return linear_components(fit, method, order, matrix, n_projections, seed or 0)
        read_projections(n_projections, seed or 0)
    elif by_regression or projections:
        raise OrthoError(
            "Leave-out estimates, matrices and random projections need OrthoOLS with intercept "
            "effects. Call variance_components() without them."
        )
    with np.errstate(all="ignore"):
        if not sample.is_panel:
            if isinstance(stage_of(fit.spec), ControlFunction):
                raise OrthoError("With instruments, crossed variance components need OrthoOLS.")
            return crossed_components(fit, order)
        fit, notes = with_finite_effects(fit)
        notes += ["With one id the traces are exact, so nothing was drawn at random."] * projections
        return unit_components(fit, order, notes)
