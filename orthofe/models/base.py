"""What every model class shares: statsmodels' interface around a specification."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data
from statsmodels.base.model import GenericLikelihoodModel

from orthofe.engine.pulse import watched
from orthofe.errors import OrthoError, unknown
from orthofe.estimation.equation import Order
from orthofe.formula.expression import Expression
from orthofe.formula.habits import check_keyword
from orthofe.inference.fit import Fit
from orthofe.inference.options import Options, flag, read_options
from orthofe.results.path import OrderPath, fit_path, read_orders
from orthofe.results.results import results_of
from orthofe.results.saving import FORMAT, check_format, opened, saved
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification


def check_keywords(given: Collection[str], valid: Collection[str]) -> None:
    """Raise for a keyword that is not valid, listing those that are."""
    for name in given:
        if name not in valid:
            check_keyword(name)
            raise unknown("keyword", name, valid)


def _faster_choice(spec: Specification, options: Options) -> str:
    """Say what would make a slow fit faster."""
    if options.cov_type == "jackknife" or options.splitting.n_splits > 1:
        return "It fits the model many times: n_jobs spreads them, and the defaults need one fit."
    if spec.order not in (0, 1, 2):
        return "order=2 is much faster."
    if options.splitting.rule is not None:
        return "Without a split it is faster."
    plain = "order=0, the uncorrected MLE, is faster, and so is a" if spec.order else "A"
    return f"{plain} fit to a sample of the units{'' if spec.order else ' is faster'}."


class OrthoBase(GenericLikelihoodModel):
    """A fixed-effects model estimated by orthogonal moments."""

    _default_order: ClassVar[int] = 2
    # Why the class does not take keywords that others do, to follow its name.
    _lacks: ClassVar[Mapping[str, str]] = {}
    _spec: Specification | None
    endog: Any
    groups: Any

    @classmethod
    def _refusal(cls, keyword: str) -> OrthoError:
        return OrthoError(f"{cls.__name__} {cls._lacks[keyword]}")

    @classmethod
    def _check_keywords(cls, given: Collection[str], valid: Collection[str]) -> None:
        for name in given:
            if name in cls._lacks:
                raise cls._refusal(name)
        check_keywords(given, valid)

    def _adopt(self, spec: Specification, formula: str | None, labelled: bool) -> None:
        """Take a specification, and show it as statsmodels expects; pandas in gives pandas out."""
        sample, self._spec, self.order = spec.sample, spec, spec.order
        self.endog = sample.endog
        self.df_model = len(spec.names) - spec.n_variances
        self._attach(sample.endog_name, spec.names, formula, sample.index if labelled else None)
        self.data.exog, self.data.frame = spec.exog, sample.frame
        self.groups = sample.factors[0].codes if sample.is_panel else None

    def _attach(
        self, yname: str, names: list[str], formula: str | None, index: pd.Index | None
    ) -> None:
        endog = np.zeros(0) if self.endog is None else self.endog
        self.data = handle_data(
            endog if index is None else pd.Series(endog, index, copy=False), None, hasconst=False
        )
        self.data.ynames, self.data.xnames = yname, list(names)
        self.k_constant, self.nparams, self._labelled = 0, len(names), index is not None
        self._data_attr: list[str] = []
        self._init_keys: list[str] = []
        if formula is not None:
            self.formula = self.data.formula = formula

    @classmethod
    def _from(cls, spec: Specification, formula: str | None, labelled: bool = True) -> Any:
        model = cls.__new__(cls)
        model._adopt(spec, formula, labelled)
        return model

    def _like(self, spec: Specification) -> Any:
        return (
            self
            if spec is self._spec
            else self._from(spec, getattr(self, "formula", None), self._labelled)
        )

    @cached_property
    def exog(self) -> Any:
        """The regressors that were kept, as an array."""
        return None if self._spec is None else np.asarray(self._spec.exog)

    @property
    def _specification(self) -> Specification:
        if self._spec is None:
            raise OrthoError(
                "The data were removed from these results, and this needs them. Fit the model "
                "again."
            )
        return self._spec

    @classmethod
    def _restore_specification(
        cls, sample: Sample, order: Any, settings: dict[str, Any]
    ) -> Specification:
        raise NotImplementedError

    def fit(
        self,
        start_params: Any = None,
        *,
        first_step: Any = None,
        split: int | str | None = None,
        cross_fit: bool | None = None,
        n_splits: int = 1,
        seed: int | None = None,
        ridge: float | None = None,
        cov_type: str | None = None,
        cluster: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        maxiter: int = 100,
        tol: float = 1e-9,
        disp: bool = False,
        n_jobs: int | None = None,
        progress: bool = False,
        **unknown_options: Any,
    ) -> Any:
        """Solve the orthogonal estimating equation.

        Parameters
        ----------
        start_params : array_like, optional
            Where the solver starts.
        first_step : {"mle", "shrink"} or effects, optional
            The effects at which the moment is expanded: their MLE, their mode under a working
            normal prior, or your own, held fixed and shaped like ``fixed_effects``. The default
            is "mle" up to order 1 and "shrink" above. Estimates at order "global" do not use it.
        split : int or {"half", "random"}, optional
            Give the first step this many of each unit's first rows, the first half, or a random
            half, and the moment the rest. By default all rows serve both.
        cross_fit : bool, optional
            With a split, also swap the parts and add the moments. The default is to.
        n_splits, seed : int, optional
            For random splits: how many to average over, and their seed, by default 0.
        ridge : float, optional
            For ``order="global"``: a smaller one leaves less bias and more noise. The default is
            one over the number of units, kept between 1e-6 and 1e-3. A static logit needs it only
            for averages, and takes 1e-6.
        cov_type : {"robust", "nonrobust", "cluster", "jackknife"}, optional
            The default clusters by unit, which is the factor with the most levels that is not time,
            or by the id at which a treatment is assigned. "robust" is the sandwich over units, or
            over rows where binary, Poisson or linear models of order up to 2 have several factors.
            "nonrobust" is the model-based covariance. "jackknife" leaves out one cluster at a time,
            for coefficients that rest on few.
        cluster : str or array_like, or a list of up to three, optional
            The clusters; short for ``cov_type="cluster", cov_kwds={"groups": cluster}``. The
            jackknife takes one column.
        cov_kwds : dict, optional
            ``groups``, as ``cluster``; ``use_correction``, whether to apply G/(G-1).
        use_t : bool, optional
            Use Student's t, with clusters less one degrees of freedom, and not the normal. The
            jackknife does so by default, with each coefficient's effective number of clusters.
        maxiter : int
            The most steps that the solver takes.
        tol : float
            It stops when a step would move a typical row's index by less than this.
        disp : bool
            Print each step, and say as ``progress`` does what a long fit is doing.
        n_jobs : int, optional
            Workers for repeated splits or the jackknife, through joblib.
        progress : bool
            Say every few seconds what a long fit is doing, with a bar over any repeated fits.

        Returns
        -------
        OrthoResults

        Raises
        ------
        NoOrthogonalMomentError
            If the order is "full" or "global" and the model has no informative moment of that kind.
        """
        given = {
            name: value
            for name, value in locals().items()
            if name not in ("self", "unknown_options")
        }
        check_keywords(unknown_options, given)
        return self._fit(self._specification, given)[0]

    def _fit(self, spec: Specification, given: Mapping[str, Any]) -> tuple[Any, Fit]:
        spec, options = read_options(spec, given)
        n_jobs = given["n_jobs"]
        repeats = options.splitting.rule == "random" or options.cov_type == "jackknife"
        if n_jobs not in (None, 1) and not repeats:
            raise OrthoError(
                "n_jobs spreads repeated fits over workers, so it needs split='random' or "
                "cov_type='jackknife'."
            )
        fit, (progress, disp) = (
            Fit(spec, options),
            (flag(n, given[n]) for n in ("progress", "disp")),
        )
        with watched(_faster_choice(spec, options), progress or disp):
            fit.solve(n_jobs, progress, disp)
            return results_of(self._like(spec), fit), fit

    def fit_path(
        self,
        orders: Sequence[int | str] | None = None,
        *,
        margeff: bool | None = None,
        **options: Any,
    ) -> OrderPath:
        """Fit the model at several orders, test each against the next, and select one.

        Parameters
        ----------
        orders : list of int, "full" or "global", optional
            The default is 0 to 4, or 0 to 2 where effects are crossed. A binary panel adds
            "global", unless there is a split.
        margeff : bool, optional
            Whether to include average partial effects. The default is to, if there are any.
        **options
            Passed to `fit` at every order; ``ridge`` goes to "global" alone.

        Returns
        -------
        OrderPath
        """
        parameters = inspect.signature(OrthoBase.fit).parameters.items()
        defaults = {name: p.default for name, p in parameters if p.default is not p.empty}
        check_keywords(options, defaults)
        spec = self._specification
        given = defaults | options
        if orders is None:
            robust = ["global"] if spec.is_binary_panel and given["split"] is None else []
            orders = [*range(5 if spec.sample.is_panel else 3), *robust]
        checked = read_orders(orders)
        margeff = None if margeff is None else flag("margeff", margeff)

        def fit_at(order: Order) -> tuple[Any, Fit]:
            # Without "global", the ridge is passed on to be refused.
            own = {"ridge": None} if order != "global" and "global" in checked else {}
            return self._fit(spec.at_order(order), given | own)

        return fit_path(fit_at, checked, margeff)

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: coefficients and a matrix do not determine predictions without the effects."""
        raise OrthoError(
            "A prediction needs each row's fixed effects, which only the results hold. Use "
            "results.predict(data), and results.get_margeff() for partial effects."
        )

    def _no_likelihood(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: the estimates solve an orthogonal equation and maximise no likelihood."""
        raise NotImplementedError(
            "This model is estimated by an orthogonal equation, so a likelihood in the "
            "coefficients alone, and its derivatives, are not defined."
        )

    loglike = loglikeobs = nloglike = score = score_obs = _no_likelihood
    hessian = hessian_factor = information = expandparams = reduceparams = _no_likelihood

    def initialize(self) -> None:
        """Do nothing: a model is complete once it is constructed."""

    def _without_data(self) -> Any:
        bare = type(self).__new__(type(self))
        bare.__setstate__(self._names_state())
        return bare

    def _names_state(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "order": self.order,
            "formula": getattr(self, "formula", None),
            "labelled": self._labelled,
            "yname": self.endog_names,
            "names": self.exog_names,
            "df_model": self.df_model,
            "sample": None,
        }

    def __getstate__(self) -> dict[str, Any]:
        state = self._names_state()
        if self._spec is not None:
            settings = self._spec.settings()
            state["expressions"] = {
                k: v.state() for k, v in settings.items() if isinstance(v, Expression)
            }
            state["settings"] = {k: v for k, v in settings.items() if k not in state["expressions"]}
            state["sample"] = saved("sample", self._spec.sample.state())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        if state["sample"] is None:
            self._spec = self.endog = self.groups = None
            self.order, self.df_model = state["order"], state["df_model"]
            index = pd.RangeIndex(0) if state["labelled"] else None
            self._attach(state["yname"], state["names"], state["formula"], index)
            return
        expressions = {
            name: Expression.restore(saved) for name, saved in state["expressions"].items()
        }
        sample = Sample.restore(opened("sample", state["sample"]))
        spec = self._restore_specification(sample, state["order"], state["settings"] | expressions)
        self._adopt(spec, state["formula"], state["labelled"])
