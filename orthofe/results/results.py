"""The results class."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from orthofe.arrays import Array
from orthofe.display import plots
from orthofe.display.statsmodels_wrapper import StudentResults
from orthofe.display.table_packages import Column
from orthofe.display.tables import (
    FrameSummary,
    Summary,
    estimates_frame,
    exponentiated,
    ratio_heading,
    tidied,
)
from orthofe.errors import OrthoError, check_choice, listed, warn
from orthofe.estimation.first_step import Effects
from orthofe.inference.fit import Fit
from orthofe.inference.options import Options, flag
from orthofe.results import resampling
from orthofe.results.averaging import components, function_averages, margins, treatment
from orthofe.results.averaging.bounds import bounds, headed, shown_bounds, with_bounds
from orthofe.results.averaging.request import measure
from orthofe.results.checks import instruments, persistence, sensitivity, serial
from orthofe.results.event_points import recorded_study
from orthofe.results.goodness import has_r_squared, r_squared
from orthofe.results.record import Record, record_of
from orthofe.results.saving import FORMAT, check_format, opened, saved
from orthofe.results.source import NeedsDataError, RowSource, reads_rows
from orthofe.sample.effects import label_effects
from orthofe.sample.new_data import NewRows, SampleRows


def _no_likelihood(name: str) -> property:
    def refuse(self: Any) -> NoReturn:
        # Table packages take AttributeError, and no other, to mean "leave this row out".
        raise AttributeError(
            f"{name} is not defined: the estimates solve an orthogonal equation and maximise no "
            "likelihood. Compare models with wald_test."
        )

    return property(refuse, doc="Not defined, since the estimates maximise no likelihood.")


class OrthoResults(StudentResults):
    """The results of any orthofe model.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``cov_params``, ``conf_int``, ``t_test``,
    ``wald_test``, ``f_test``, ``save`` and ``load`` work as in statsmodels.

    Attributes
    ----------
    order : int, "full" or "global"
        The order of orthogonality.
    nobs : int
        The number of rows in the estimating equation.
    n_groups : dict
        The number of levels of each id among those rows.
    dropped : dict
        The number of the data's other rows, by reason.
    df_model, df_resid : int
        The number of coefficients; and rows less coefficients and effects.
    df_resid_inference : int or ndarray
        The degrees of freedom of Student's t; after the jackknife, one for each parameter.
    scale : float
        ``sigma2`` in a Gaussian model with one variance, else 1.
    converged : bool
        Whether the solver found a root; also in ``mle_retvals``, with ``iterations``.
    """

    _predictions: tuple[str, ...] = ("mean", "linear")
    # Where the rows are, if they are not in the model.
    _source: RowSource | None = None

    _measure = staticmethod(measure)
    get_margeff = reads_rows(margins.get_margeff)
    get_counterfactual = reads_rows(margins.get_counterfactual)
    get_att = reads_rows(treatment.get_att)
    get_average = reads_rows(function_averages.get_average)
    variance_components = reads_rows(components.variance_components)
    bounds = bounds
    test_serial_correlation = reads_rows(serial.test_serial_correlation)
    simulate = reads_rows(resampling.simulate)
    bootstrap = reads_rows(resampling.bootstrap)
    first_stage = property(instruments.first_stage)
    test_exogeneity = instruments.test_exogeneity
    expected_moment = reads_rows(sensitivity.expected_moment)
    plot_expected_moment = reads_rows(sensitivity.plot_expected_moment)

    llf = _no_likelihood("llf")
    llnull = _no_likelihood("llnull")
    aic = _no_likelihood("aic")
    bic = _no_likelihood("bic")
    prsquared = _no_likelihood("prsquared")

    def __init__(
        self, model: Any, options: Options, record: Record, fit: Fit | None = None
    ) -> None:
        super().__init__(
            model, record.params, record.covariance / (record.scale or 1.0), record.scale
        )
        self._options, self._record, self._solved = options, record, fit
        self._cache: dict[str, Any] = {}
        self._first_step: dict[str, Any] = {}
        self.cov_params_default, self.cov_type = record.covariance, options.cov_type
        self.cov_kwds: dict[str, Any] = {"description": dict(record.facts)["Covariance"]}
        if options.cov_type in ("robust", "cluster"):
            self.cov_kwds["use_correction"] = options.correction
        if options.clusters:
            first, *more = options.clusters.values()
            self.cov_kwds["groups"] = np.column_stack([first, *more]) if more else first.view()
            self.cov_kwds["groups"].flags.writeable = bool(more)
        self.order, self.nobs, self.use_t = model.order, record.nobs, options.use_t
        self.n_groups, self.dropped = dict(record.n_groups), dict(record.dropped)
        self.df_model, self.df_resid = model.df_model, record.df_resid
        self.df_resid_inference = record.df_inference
        self.mle_retvals, self.converged = dict(record.retvals), record.retvals["converged"]
        self.mle_settings = {"optimizer": "newton", "maxiter": options.maxiter, "tol": options.tol}

    @property
    @reads_rows
    def _fit(self) -> Fit:
        """The numerical state; after loading, it is rebuilt by solving again."""
        if self._solved is None:
            fit, old = Fit(self.model._specification, self._options), self._record
            gap = np.abs(fit.estimate.theta[: len(old.params)] - old.params)
            if (gap > 1e-3 * np.sqrt(np.diag(old.covariance)) + 1e-9 * np.abs(old.params)).any():
                warn(
                    "Solving the saved model again gave other estimates, so what follows rests on "
                    "those and not on the saved params. Refit the model."
                )
            self._solved = fit
        return self._solved

    def _effects(self) -> Effects:
        if "effects" not in self._first_step:
            with np.errstate(all="ignore"):
                self._first_step["effects"] = self._fit.estimate.effects()
        return self._first_step["effects"]

    @property
    @reads_rows
    def fixed_effects(self) -> Any:
        """The first step's effects, labelled by id.

        A Series; a frame for several effects a unit; a dict for crossed effects. The units' are
        shrunk under ``first_step="shrink"``, and those of smaller factors are not. An MLE is
        infinite where the outcome is constant, and an effect that the data do not identify is NaN.
        With several folds, the mean over folds.
        """
        return label_effects(self.model._specification.effect_sets, self._effects())

    @property
    @reads_rows
    def fittedvalues(self) -> Array:
        """Each row's mean outcome at the first step's effects, as `predict` gives it."""
        if "fitted" not in self._first_step:
            spec, folds = self.model._specification, self._fit.estimate.folds
            with np.errstate(all="ignore"):
                if spec.choices().sets:
                    rows = SampleRows(spec.sample)
                    self._first_step["fitted"] = spec.predict(self.params, [], rows, "mean")[0]
                elif len(folds) == 1:
                    self._first_step["fitted"] = self._fit.estimate.fitted()
                else:
                    self._first_step["fitted"] = self._on_sample("mean")
        return self._first_step["fitted"].copy()

    @property
    @reads_rows
    def resid_response(self) -> Any:
        """The outcome less the fitted values."""
        return self.model.data.wrap_output(self.model.endog - self.fittedvalues, "rows")

    @property
    @reads_rows
    def resid(self) -> Array:
        """The residuals of a Gaussian model."""
        if self.model.endog is None:
            raise NeedsDataError("The data were removed from these results, and resid needs them.")
        if not self.model._specification.n_variances:
            raise AttributeError("resid is for Gaussian models. Use resid_response.")
        return self.model.endog - self.fittedvalues

    def _goodness(self) -> dict[str, float]:
        """Return a linear model's two R2, which are worked out when first needed and then kept."""
        statistics, fit = self._record.statistics, self._solved
        if "goodness" not in statistics and fit is not None and has_r_squared(fit):
            statistics["goodness"] = r_squared(fit)
        return statistics.get("goodness", {})

    def _serial_notes(self) -> list[str]:
        """Return any line on serial correlation, which is kept in the same way."""
        statistics = self._record.statistics
        if "serial" not in statistics and self._solved is not None:
            statistics["serial"] = persistence.serial_notes(self)
        return statistics.get("serial", [])

    def _r_squared(self, name: str) -> float:
        if name not in (found := self._goodness()):
            raise AttributeError(f"{name} is for a fit of OrthoOLS.")
        return float(found[name])

    @property
    @reads_rows
    def rsquared(self) -> float:
        """The share of a linear model's outcome that the regressors and the effects explain."""
        return self._r_squared("rsquared")

    @property
    @reads_rows
    def rsquared_within(self) -> float:
        """The share that the regressors explain of what the effects leave."""
        return self._r_squared("rsquared_within")

    def _on_sample(self, which: str) -> Array:
        return self._predict(SampleRows(self.model._specification.sample), which)[0]

    def _predict(self, rows: NewRows, which: str) -> tuple[Array, Array]:
        first_step, unsplit = self._options.first_step, self._options.splitting.rule is None
        if isinstance(first_step, str) and first_step == "mle" and unsplit:
            rows.certain = self.fittedvalues == self.model.endog
        with np.errstate(all="ignore"):
            return self.model._specification.predict(self.params, self._effects(), rows, which)

    @reads_rows
    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict from the coefficients and the first step's effects.

        These are plug-in values. For a debiased average of them, use `get_counterfactual`.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with the model's variables and ids. The default is the sample.
        which : {"mean", "linear"}
            The mean outcome, or an index model's index.
        groups, offset, exposure : array_like, optional
            Needed where the model was given arrays, not column names.

        Returns
        -------
        Series or ndarray
            One value a row: NaN, with a warning, where the unit's effects are not known or the
            row moves a column that they absorb.
        """
        return self._predicted(exog, which, groups=groups, offset=offset, exposure=exposure)

    def _predicted(self, exog: Any, which: str, **beside: Any) -> Any:
        check_choice("which", which, self._predictions)
        if exog is None:
            if any(value is not None for value in beside.values()):
                *most, last = beside
                raise OrthoError(f"{', '.join(most)} and {last} describe new rows: pass exog too.")
            values = self.fittedvalues if which == "mean" else self._on_sample(which)
            return self._by_row(values, self.model.data.row_labels)
        rows = NewRows(self.model._specification.sample, exog, beside)
        values, unknown = self._predict(rows, which)
        if unknown.any():
            warn(
                f"{unknown.sum():,} rows belong to unseen units, or to units whose effects are not "
                "identified, so their predictions are NaN."
            )
        return self._by_row(
            values, None if isinstance(exog, np.ndarray | list) else rows.frame.index
        )

    def _by_row(self, values: Array, index: Any) -> Any:
        return values if index is None else pd.Series(values, index)

    def jtest(self) -> tuple[float, float, int]:
        """Return Hansen's J statistic, its p-value and its degrees of freedom, after GMM."""
        if "jtest" not in self._record.statistics:
            raise OrthoError(
                "The J test needs an OrthoModel with more moments than parameters, fitted on at "
                "most one split."
            )
        return self._record.statistics["jtest"]

    @property
    def n_exact_moments(self) -> dict[int, int]:
        """The number of fully orthogonal moments that a unit has, by its number of rows."""
        if "n_exact_moments" not in self._record.statistics:
            raise AttributeError('n_exact_moments needs order="full" in OrthoModel, or with lags.')
        return dict(self._record.statistics["n_exact_moments"])

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term's coefficients are all zero, with statsmodels' arguments."""
        names = np.array(self._record.names)
        terms = self._record.terms or {name: [name] for name in self._record.names[: self.df_model]}
        tested = {term: own for term, own in terms.items() if len(own) > 1 or not skip_single}
        for part in combine_terms or ():
            tested[part] = [name for term, own in terms.items() if part in term for name in own]
            if not tested[part]:
                raise OrthoError(f"No term contains {part!r}. The terms are {listed(terms)}.")
        constraints = [
            (term, np.eye(len(names))[np.isin(names, own)]) for term, own in tested.items()
        ]
        constraints += list(extra_constraints or ())
        tests = [self.wald_test(matrix, scalar=scalar) for _, matrix in constraints]
        rows = [[t.statistic, t.pvalue, int(t.df_num if self.use_t else t.df_denom)] for t in tests]
        table = pd.DataFrame(
            rows, [term for term, _ in constraints], ["statistic", "pvalue", "df_constraint"]
        )
        if self.use_t:
            table["df_denom"] = [test.df_denom for test in tests]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _table(
        self, xname: Sequence[str] | None, alpha: float, eform: bool = False
    ) -> pd.DataFrame:
        names = self._record.names if xname is None else xname
        if len(names) != len(self.params):
            raise OrthoError(f"xname needs one name for each of {listed(self._record.names)}.")
        df = self.df_resid_inference if self.use_t else None
        table = estimates_frame(names, self.params, self.bse, alpha, df)
        if not flag("eform", eform):
            return table
        return exponentiated(table.iloc[: self.df_model], ratio_heading(self._record.title))

    @property
    def _column(self) -> Column:
        """The fit as tables show it, with period dummies after the other coefficients."""
        record = self._record
        later = set(record.layout.get("dummies", ()))
        shown = sorted(range(self.df_model), key=lambda j: record.names[j] in later)
        shown += range(self.df_model, len(record.names))
        layout = {"effects": list(record.n_groups), **record.layout}
        return Column.of(layout, record.facts, shown, record.names[self.df_model :])

    def _shown(self, xname: Sequence[str] | None, alpha: float, eform: bool) -> pd.DataFrame:
        table = self._table(xname, alpha, eform)
        return table.iloc[self._column.shown[: len(table)]]

    def _to_bound(self, alpha: float) -> tuple[pd.DataFrame, dict[str, Any], Any]:
        df = self.df_resid_inference if self.use_t else None
        return self._table(None, alpha), self._record.statistics, df

    def _shown_bounds(self, xname: Sequence[str] | None, alpha: float, eform: bool) -> Any:
        """Return any bounds with the names and on the scale of `_table`."""
        if (found := shown_bounds(self, alpha)) is None:
            return None
        names = self._table(xname, alpha, eform).index
        return (np.exp(found) if eform else found).iloc[: len(names)].set_axis(names)

    def tidy(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        """Return the coefficient table as a frame, with the arguments of `summary`.

        Returns
        -------
        DataFrame
            In the order of ``params``, with the columns ``estimate``, ``std_error``,
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``.
        """
        return tidied(self._table(None, alpha, eform))

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        eform: bool = False,
    ) -> Summary:
        """Summarise the fit: the estimates, how they were made, and what was dropped.

        Period dummies come after the other coefficients.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome and for ``params``, and another title.
        alpha : float
            One minus the level of the intervals.
        eform : bool
            Show odds or rate ratios: the coefficients and their intervals exponentiated, with
            standard errors by the delta method. Other parameters are left out.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        record, table = self._record, self._shown(xname, alpha, eform)
        facts = [("Dep. Variable", yname or record.facts[0][1]), *record.facts[1:]]
        labels = "R-squared", "Within R-squared"
        facts += [(label, f"{r2:.4f}") for label, r2 in zip(labels, self._goodness().values())]
        notes = [*(f"Warning: {text}" for text in record.warnings), *record.notes]
        notes += self._serial_notes()
        if eform:
            notes.append("Each test is of a ratio of 1. The intervals are exponentiated too.")
        title = title or f"Fixed-Effects {record.title} by Orthogonal Moments"
        if (bounded := self._shown_bounds(xname, alpha, eform)) is not None:
            bounded = bounded.iloc[self._column.shown[: len(table)]]
        return with_bounds(Summary(title, facts, table, notes), bounded, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        eform: bool = False,
    ) -> FrameSummary:
        """Return `summary` with its tables as frames, in the order of ``params``."""
        table = self._table(xname, alpha, eform)
        table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        summary = FrameSummary(self.summary(yname, xname, title, alpha, eform), table)
        if (bounded := self._shown_bounds(xname, alpha, eform)) is not None:
            summary.add_df(headed(bounded, alpha))
        return summary

    def plot_coefficients(
        self, names: Sequence[str] | str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the named coefficients, by default all, with their intervals and any `bounds`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self._table(None, alpha)
        shown = table if names is not None or not self.df_model else table.iloc[: self.df_model]
        return plots.plot_intervals(
            shown,
            names,
            f"coefficient, with {1 - alpha:.0%} intervals",
            ax,
            shown_bounds(self, alpha),
        )

    def plot_event_study(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        label: str | None = None,
        *,
        window: tuple[Any, Any] | None = None,
    ) -> Any:
        """Draw the average change in the index at each time of an ``i`` or ``sunab`` term.

        The average is over the rows at that time, through all the term's cohorts and interactions.
        Its interval holds those rows fixed. The reference is a hollow point at zero, several arms
        are several series, and the legend gives `test_pretrends`.

        Parameters
        ----------
        term : str, optional
            The term as the formula spells it, if there are several; or one arm, as "term[arm]".
        alpha : float
            One minus the level of the intervals.
        ax : matplotlib.axes.Axes, optional
            Fits drawn on the same axes each get a colour and an offset.
        label : str, optional
            The fit's name in the legend. The default names the outcome, the model and the order.
        window : pair, optional
            The first and the last time to draw and test; None leaves an end open.

        Returns
        -------
        matplotlib.figure.Figure
        """
        record = self._record
        label = label or f"{record.facts[0][1]}: {record.title}, order {self.order}"
        words = "change in the index", label
        return recorded_study(self, term).plot(self, window, words, alpha, ax, log=False)

    def test_pretrends(
        self, term: str | None = None, *, window: tuple[Any, Any] | None = None
    ) -> Any:
        """Test that what `plot_event_study` draws before treatment is all zero, in every arm.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The Wald test, with ``statistic`` and ``pvalue``.
        """
        return recorded_study(self, term).test(self, window)

    def get_prediction(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: one row's prediction has no valid interval."""
        raise OrthoError(
            "A row's prediction rests on one noisy effect, so it has no valid interval. Use "
            "predict for values, and get_counterfactual for an average with a standard error."
        )

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: statsmodels' version needs its own record of the formula."""
        raise OrthoError("t_test_pairwise is not supported. Pass the contrasts to t_test.")

    def _get_robustcov_results(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise OrthoError("To change the covariance, call fit again with cov_type and cov_kwds.")

    def remove_data(self) -> None:
        """Drop the data and the effects, keeping the estimates, tests and summary."""
        self._goodness()
        self._serial_notes()
        self.model: Any = self.model._without_data()
        self._solved, self._source, self._first_step = None, None, {}
        first_step = self._options.first_step
        kept: Any = first_step if isinstance(first_step, str) else []
        self._options = Options(**{**vars(self._options), "clusters": {}, "first_step": kept})
        self.cov_kwds.pop("groups", None)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results. This runs pickle, so open only files that you trust."""
        found = super().load(fname)
        results = getattr(found, "_results", None)
        return type(results)._wrapped(results) if isinstance(results, cls) else found

    def __getstate__(self) -> dict[str, Any]:
        first_step = {}
        self._goodness()
        self._serial_notes()
        if self.model.endog is not None:
            first_step = {"effects": self._effects(), "fitted": self.fittedvalues}
        return {
            "format": FORMAT,
            "model": self.model,
            "options": saved("options", self._options.state()),
            "record": saved("record", vars(self._record)),
            "first_step": first_step,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        record = Record(**opened("record", state["record"]))
        options = Options.restore(opened("options", state["options"]))
        OrthoResults.__init__(self, state["model"], options, record)
        self._first_step = state["first_step"]


def issue_warnings(record: Record) -> None:
    """Issue a fit's warnings, of which the first says if it did not converge."""
    for number, text in enumerate(record.warnings):
        warn(text, ConvergenceWarning if number == 0 and not record.retvals["converged"] else None)


def results_of(model: Any, fit: Fit) -> Any:
    """Describe a fit, issue its warnings, and wrap it so that pandas labels come back."""
    with np.errstate(all="ignore"):
        record = record_of(fit)
    issue_warnings(record)
    return OrthoResults._wrapped(OrthoResults(model, fit.options, record, fit))
