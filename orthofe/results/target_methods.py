"""The results' methods for averages of the effects."""

from typing import Any

import pandas as pd

from orthofe.results import components, function_averages, targets
from orthofe.results.averages import AverageResults, MarginalEffects
from orthofe.results.fit import Fit


class TargetMethods:
    """Partial effects, averages, counterfactuals and variance components."""

    @property
    def _fit(self) -> Fit:
        raise NotImplementedError

    def get_margeff(
        self,
        order: int | str | None = None,
        at: str = "overall",
        method: str = "dydx",
        atexog: dict[str, Any] | None = None,
        dummy: bool = True,
        count: bool = False,
    ) -> MarginalEffects:
        """Estimate orthogonal average partial effects, one for each original variable.

        A variable moves through all its terms; factors change from their base level. Units with
        a constant outcome count in the average. The covariance is of the fit's kind and includes
        the noise in the effects.

        Parameters
        ----------
        order : int or "full", optional
            The default is the fit's order, or 3 after a "full" logit (2 with crossed effects).
        at : "overall"
            The only choice: effects are averaged over rows.
        method : {"dydx", "eydx", "dyex", "eyex"}
            Derivatives, the two semi-elasticities, or elasticities.
        atexog : dict, optional
            Values at which to hold some variables, by name.
        dummy : bool
            Whether a 0/1 variable changes from 0 to 1, or is differentiated.
        count : False
            For the effect of adding one to a count, use `get_counterfactual`.

        Returns
        -------
        MarginalEffects

        Raises
        ------
        NoOrthogonalMomentError
            For ``order="full"`` where no such moment exists, as in a logit.
        """
        return targets.margeff(self._fit, order, at, method, atexog, dummy, count)

    def get_average(
        self, function: Any, over: str = "rows", order: int | str | None = None
    ) -> AverageResults:
        """Estimate the orthogonal average of a smooth function of effects, parameters and columns.

        Parameters
        ----------
        function : str or callable, or a list or dict of them
            An expression such as ``"a**2"``, or a NumPy function whose arguments are those
            names. In a model from a patsy formula, a unit's intercept is ``a`` (or ``a_<id>``),
            its slope on ``t`` is ``a_t``, and the coefficient of ``x`` is ``b_x``.
        over : {"rows", "units"}
            What counts equally, before any weights.
        order : int or "full", optional
            As in `get_margeff`.

        Returns
        -------
        AverageResults
        """
        return function_averages.function_average(self._fit, function, over, order)

    def get_counterfactual(self, new_data: Any, order: int | str | None = None) -> AverageResults:
        """Estimate the average outcome at changed covariates, and its change from the actual.

        Parameters
        ----------
        new_data : DataFrame or dict
            The model's data with some covariates changed, or a dict of the changes alone.
        order : int or "full", optional
            As in `get_margeff`.

        Returns
        -------
        AverageResults
            With the rows ``counterfactual`` and ``difference``.
        """
        return targets.counterfactual(self._fit, new_data, order)

    def variance_components(
        self,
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
            For `OrthoOLS`: the number of random projections for traces and leverages. By default
            these are exact when that is cheap.
        seed : int, optional
            The seed of the projections.

        Returns
        -------
        DataFrame
            Rows such as ``var(worker)`` and ``cov(worker, firm)``; columns ``plugin``,
            ``estimate`` and ``se``. Its ``attrs`` hold the sample's size and any notes.
        """
        options = {"matrix": matrix, "n_projections": n_projections, "seed": seed}
        return components.variance_components(self._fit, method, order, **options)
