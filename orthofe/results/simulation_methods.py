"""The results' methods that draw new samples."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from orthofe.errors import check_count
from orthofe.estimation.problem import Effects
from orthofe.results import plots, resampling, sensitivity
from orthofe.results.fit import Fit
from orthofe.results.resampling import BootstrapResults, Truth


class SimulationMethods:
    """Simulation, the bootstrap, and the moment's sensitivity to the effects."""

    @property
    def _fit(self) -> Fit:
        raise NotImplementedError

    @property
    def fittedvalues(self) -> Any:
        """Each row's mean outcome at the first step's effects."""
        raise NotImplementedError

    def _effects(self) -> Effects:
        raise NotImplementedError

    def _truth(self, seed: int) -> Truth:
        fit, seed = self._fit, check_count("seed", seed, 0)
        return Truth(fit.spec, fit.estimate.theta, self._effects(), self.fittedvalues, seed)

    def simulate(
        self,
        nsim: int | None = None,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Any:
        """Draw outcomes from the fitted model, at the sample's covariates and first-step effects.

        Parameters
        ----------
        nsim : int, optional
            The number of draws. By default there is one, returned as a Series.
        seed : int
            Draw number i depends on this and i alone, whatever the number of workers.
        n_jobs : int, optional
            Workers, through joblib.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Series or DataFrame
            Indexed like the sample, one draw a column; NaN where a row's effects are not known.
        """
        return resampling.simulate(self._truth(seed), nsim, n_jobs, progress)

    def bootstrap(
        self,
        nrep: int = 199,
        method: str = "units",
        *,
        margeff: bool = False,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> BootstrapResults:
        """Refit the model, first step included, on resampled or simulated data.

        Parameters
        ----------
        nrep : int
            The number of draws.
        method : {"units", "parametric"}
            Resample whole units (whole clusters after a clustered fit; the factor with the most
            levels where effects are crossed), which measures sampling error. Or draw outcomes as
            `simulate` does, which also measures bias and coverage on this design.
        margeff : bool
            Include the average partial effects.
        seed, n_jobs, progress
            As in `simulate`.

        Returns
        -------
        BootstrapResults
        """
        return resampling.bootstrap(
            self._fit, self._truth(seed), nrep, method, margeff, n_jobs, progress
        )

    def expected_moment(
        self,
        orders: Sequence[int | str] = (0, 1, 2),
        errors: Sequence[float] | None = None,
        *,
        effect: str | None = None,
        nsim: int = 6,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulate each order's expected moment when every unit's effect is off by the same amount.

        The fitted model is taken as the truth. The moment is divided by its slope, so it reads as
        the bias that such an error would cause.

        Parameters
        ----------
        orders : list of int or "full"
        errors : list of float, optional
            In the effect's own units. The default spans one standard deviation each way.
        effect : str, optional
            Which effect is wrong, named as in ``fixed_effects``. The default is the first.
        nsim, seed : int
            The number of simulated samples, each of 30,000 rows for a panel, and their seed.

        Returns
        -------
        DataFrame
            With the columns ``order``, ``error``, ``parameter``, ``moment`` and its simulation
            error ``se``.
        """
        return sensitivity.expected_moment(
            self._fit, self._truth(seed), orders, errors, effect, nsim
        )

    def plot_expected_moment(
        self,
        orders: Sequence[int | str] = (0, 1, 2),
        errors: Sequence[float] | None = None,
        *,
        names: Sequence[str] | str | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw `expected_moment`, which takes ``options``, with one panel for each named parameter.

        Returns
        -------
        matplotlib.figure.Figure
        """
        plots.choose(names, self._fit.spec.names)
        return plots.plot_moments(self.expected_moment(orders, errors, **options), names, ax)
