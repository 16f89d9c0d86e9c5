"""The results of partial effects, averages and counterfactuals."""

from collections.abc import Sequence
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from orthofe.arrays import Array
from orthofe.display import plots
from orthofe.display.labelled import Labelled, describe_keys
from orthofe.display.statsmodels_wrapper import StudentResults
from orthofe.display.table_packages import Column
from orthofe.display.tables import Summary, estimates_frame, exponentiated, tidied
from orthofe.errors import OrthoError
from orthofe.results.averaging.bounds import bounds, shown_bounds, with_bounds
from orthofe.results.event_study import EventStudy, studies_of_averages
from orthofe.results.saving import Saved

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
METHODS = tuple(_HEADINGS)
_TESTS = ("tvalues", "pvalues")


class _AsResults(StudentResults):
    def __init__(self, averages: AverageResults) -> None:
        facts, df = averages._description["facts"], averages._df
        model = Model(pd.Series(dtype=float, name=facts[0][1]), hasconst=False)
        model.data.xnames = list(averages.params.index)
        super().__init__(model, averages.params.to_numpy(), averages._covariance)
        self.nobs, self.use_t = averages.nobs, df is not None
        # An F test needs degrees of freedom, also where the other tests are normal.
        df = averages._layout.get("df", averages.nobs - 1) if df is None else df
        self.df_resid_inference, self.df_resid = df, np.min(df)
        if averages._is_ratio:
            self._cache = {name: np.asarray(getattr(averages, name)) for name in _TESTS}
        self.cov_type, self._averages = dict(facts)["Covariance"], averages
        self._column = Column.of(averages._layout, facts, list(range(len(self.params))), [])

    def conf_int(self, alpha: float = 0.05) -> Array:  # type: ignore[override]
        return np.asarray(self._averages.conf_int(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        return self._averages.summary(alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._averages.tidy(alpha)

    @property
    def llf(self) -> float:
        raise AttributeError("Averages have no likelihood.")


class AverageResults(Saved):
    """Orthogonal averages of functions of the effects, with their covariance.

    Attributes
    ----------
    params, bse : Series
        The estimates and their standard errors.
    tvalues, pvalues : ndarray
        Tests that each average is zero, or a ratio one. Like the rows of `conf_int`, they can be
        read by position or by name.
    order : int, "full" or "global"
        The order of orthogonality.
    nobs : int
        The number of rows averaged over.
    """

    _heading = "estimate"
    _title = "Averages"

    def __init__(
        self,
        names: Sequence[str],
        values: Array,
        covariance: Array,
        order: int | str,
        nobs: int,
        df: float | Array | None,
        description: dict[str, Any],
        layout: dict[str, Any] | None = None,
    ) -> None:
        self.params = pd.Series(values, list(names))
        self.bse = pd.Series(np.sqrt(np.maximum(np.diag(covariance), 0)), list(names))
        self.order, self.nobs = order, nobs
        self._covariance, self._df, self._description = covariance, df, description
        self._layout = layout or {}

    @property
    def _is_ratio(self) -> bool:
        return self._layout.get("scale") == "ratio"

    @property
    def _shown_heading(self) -> str:
        return "ratio" if self._is_ratio else self._heading

    @property
    def _tested(self) -> AverageResults:
        """The averages on the scale of their tests and intervals, which for ratios is the log."""
        if not self._is_ratio:
            return self
        values, names = self.params.to_numpy(), list(self.params.index)
        logs = np.log(values), self._covariance / np.outer(values, values)
        return AverageResults(names, *logs, self.order, self.nobs, self._df, self._description)

    def _table(self, alpha: float) -> pd.DataFrame:
        if self._is_ratio:
            return exponentiated(self._tested._table(alpha), "coef")
        values, errors = self.params.to_numpy(), self.bse.to_numpy()
        return estimates_frame(list(self.params.index), values, errors, alpha, self._df)

    @wraps(bounds)
    def bounds(self, alpha: float = 0.05) -> pd.DataFrame:
        found = bounds(self._tested, alpha)
        return np.exp(found) if self._is_ratio else found  # type: ignore[return-value]

    def _to_bound(self, alpha: float) -> tuple[pd.DataFrame, dict[str, Any], Any]:
        return self._table(alpha), self._description, self._df

    def _named(self, values: Any) -> Array:
        return Labelled.of(values, self.params.index)

    @property
    def tvalues(self) -> Array:
        """Each estimate over its standard error."""
        return self._named(self._table(0.05).to_numpy()[:, 2])

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return self._named(self._table(0.05).to_numpy()[:, 3])

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper ends of each interval, at level ``1 - alpha``."""
        return self._named(self._table(alpha).to_numpy()[:, 4:])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, tests and intervals as a frame, with statsmodels' column names."""
        table = self._table(alpha)
        letter = table.columns[2]
        # "Cont." is statsmodels' spelling, on which existing scripts rely.
        names = ["Std. Err.", letter, f"Pr(>|{letter}|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return table.set_axis([self._shown_heading, *names], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a printable table that also says over which rows the averages ran."""
        about = self._description
        table = self._table(alpha).rename(columns={"coef": self._shown_heading})
        title = f"{about['model']}: {self._layout.get('title', self._title)}"
        summary = Summary(title, about["facts"], table, about["notes"])
        return with_bounds(summary, shown_bounds(self, alpha), alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table as a frame, as `OrthoResults.tidy` does.

        After ``by=`` or a grid, further columns hold each row's ``term`` and its group or value.
        """
        table, keys = tidied(self._table(alpha)), self._layout.get("keys", [{}])
        if not keys[0]:
            return table
        about = pd.DataFrame(keys, table.index)
        table["term"] = self._layout["terms"]
        return table.join(about.rename(columns=lambda name: name + "_" * (name in table)))

    def as_results(self) -> Any:
        """Return the averages as statsmodels results, for table packages and for tests of them."""
        return _AsResults._wrapped(_AsResults(self))

    def plot(
        self, names: Sequence[str] | str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the named averages, by default all, with their intervals.

        After a grid, this draws each term's curve in its own panel, and ``names`` picks terms.
        At order "global" the intervals are those of `bounds`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        label = f"{self._shown_heading}, with {1 - alpha:.0%} intervals"
        bounded = shown_bounds(self, alpha)
        if (curve := self._layout.get("curve")) is None:
            return plots.plot_intervals(
                self._table(alpha), names, label, ax, bounded, self._is_ratio
            )
        keys = self._layout["keys"]
        table = tidied(self._table(alpha)).assign(
            term=self._layout["terms"],
            x=[own[curve] for own in keys],
            line=[describe_keys({k: v for k, v in own.items() if k != curve}) for own in keys],
        )
        if bounded is not None:
            table = table.assign(conf_low=bounded.ci_lower, conf_high=bounded.ci_upper)
        return plots.plot_curves(table, names, (curve, label), ax)

    def _event_study(self, term: str | None) -> EventStudy:
        if not (layout := self._layout).get("by_event"):
            raise OrthoError("These averages are not by event time. Use get_att(by='event').")
        about = layout["terms"], layout["keys"], layout.get("references", ())
        return EventStudy.chosen(studies_of_averages(self.params.index, *about), term)

    def plot_event_study(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        label: str | None = None,
        *,
        window: tuple[Any, Any] | None = None,
    ) -> Any:
        """Draw the effects of ``get_att(by="event")``, as `OrthoResults.plot_event_study` does.

        Further groups in ``by`` are several series; ``term`` picks one, such as ``"ATT[black=1]"``.
        """
        outcome, model = self._description["facts"][0][1], self._description["model"]
        what = {"index": "change in the index", "ratio": "ratio"}.get(self._layout.get("scale", ""))
        label = label or f"{outcome}: {term or f'{model}, order {self.order}'}"
        words, results = (what or f"effect on {outcome}", label), _AsResults(self._tested)
        return self._event_study(term).plot(results, window, words, alpha, ax, self._is_ratio)

    def test_pretrends(
        self, term: str | None = None, *, window: tuple[Any, Any] | None = None
    ) -> Any:
        """Test that ``get_att(by="event")`` shows no effect before treatment, in any series."""
        return self._event_study(term).test(_AsResults(self._tested), window)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class MarginalEffects(AverageResults):
    """Average partial effects, with the members of statsmodels' ``DiscreteMargins``.

    Attributes
    ----------
    margeff, margeff_se, margeff_cov : ndarray
        The estimates, their standard errors and their covariance. The vectors can be read by
        position or by name.
    margeff_options : dict
        The options that were used.
    """

    _title = "Average Partial Effects"

    def __init__(self, *args: Any, options: dict[str, Any]) -> None:
        super().__init__(*args)
        self.margeff, self.margeff_se = self._named(self.params), self._named(self.bse)
        self.margeff_cov, self.margeff_options = self._covariance, options
        self._heading = _HEADINGS[options["method"]]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.margeff, self.margeff_se = self._named(self.margeff), self._named(self.margeff_se)
