"""The public classes whose mean is a function of a linear index."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from orthofe.columns.frame import as_frame, is_dask
from orthofe.engine.threads import one_blas_thread
from orthofe.errors import NoOrthogonalMomentError, OrthoError
from orthofe.estimation.equation import read_order
from orthofe.families.shares import is_share
from orthofe.formula.design import Design, plain_design
from orthofe.formula.formula import Formula, caller_namespace, read_formula
from orthofe.formula.syntax import shown
from orthofe.models.base import OrthoBase
from orthofe.partitioned.model import PartitionedModel
from orthofe.sample.arrays import array_options, frame_of_arrays, has_labels
from orthofe.sample.build import Arguments, Request, build_sample
from orthofe.sample.feedback import predetermined_columns, read_predetermined
from orthofe.sample.instruments import read_roles
from orthofe.sample.lags import lag_names, read_lags, with_calendar, with_lags
from orthofe.sample.outcome import OutcomeKind
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification
from orthofe.specs.index.dynamic import DynamicSpecification
from orthofe.specs.index.panel import IndexSpecification
from orthofe.specs.index.sequential import SequentialSpecification

_KEYWORDS = ("time", "offset", "weights", "subset", "missing", "fe_formula", "dyads", "controls")


class IndexModel(OrthoBase):
    """A model in which each row's mean is a function of x'theta plus its effects."""

    _family: ClassVar[str]
    _outcome: ClassVar[OutcomeKind]
    _keywords: ClassVar[tuple[str, ...]] = _KEYWORDS
    _most_lags: ClassVar[int] = 0

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        groups: Any = None,
        order: int | str | None = None,
        **options: Any,
    ) -> None:
        self._check_keywords(options, ("groups", "order", *self._keywords))
        frame, outcome, names = frame_of_arrays(endog, exog)
        labelled = has_labels(endog, exog)
        options = array_options(frame, labelled, {"groups": groups, **options})
        designs = plain_design([outcome]), outcome, plain_design(names)
        read = self._read(frame, designs, order, options, {})
        del frame, designs
        self._adopt(self._restore_specification(*read), None, labelled)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any = None,
        order: int | str | None = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> Any:
        """Build the model from a patsy formula.

        Each column argument takes a name or an array; a Series is aligned by its index.

        Parameters
        ----------
        formula : str
            ``"y ~ x"``, or ``"y ~ x | id"`` and ``"y ~ x | id + year"`` to name the effects.
            The intercept is dropped when the effects absorb it. Besides patsy's terms it takes
            ``i()``, ``sunab()``, ``offset()``, ``log()`` and ``| id[t]``, as in fixest, and
            ``lag(x)``, ``lag(x, 2)``, ``lead(x)`` and ``diff(x)``, within the unit by ``time``.
            ``"y ~ x | id | d ~ z"`` instruments ``d`` by ``z``.
        data : DataFrame
            A pandas, polars or Dask frame. It is never changed.
        subset : array_like, optional
            The rows to use, as booleans or index labels.
        groups : str or array_like, or a list of them
            The panel id. A list gives crossed effects, and ``"a:b"`` an interaction.
        order : int, "full" or "global", optional
            0 is the plug-in score, 1 is Neyman's, and so on. The default is 2, or 1 for Poisson.
        eval_env : int or dict
            Where the formula's other names live: frames above the caller, or a dict.
        time : str or array_like, optional
            Orders a unit's rows for splits and lags: numbers, dates, periods, text that spells
            them, or an ordered categorical. Lags take the time among the effects or dummies by
            default, and otherwise the order of the rows serves.
        offset, exposure : str or array_like, optional
            Added to the index; exposure (Poisson only) after taking its log.
        weights : str or array_like, optional
            Sampling weights. They may vary within a unit, but must not depend on the outcomes.
        trials : str or array_like, optional
            For a binary model: the outcome counts the successes in this many independent
            trials. Predictions, residuals and effects are for their share.
        missing : {"drop", "raise", "none"}
            Whether rows with missing values are dropped, the default for formulas, or refused.
        fe_formula : str
            What a unit's effects multiply: ``"1"`` (default), ``"1 + t"``, ``"0 + z"``.
        dyads : pair of str, optional
            The two ends of an undirected network's pairs, which share one set of node effects.
        controls : str or matrix, optional
            Many nuisance regressors: a formula's right side, or a dense or sparse matrix.
        lags : int
            Add this many lags of the outcome, up to 3 in a binary model, as the last regressors.
            They are named ``y.L1`` and so on for an outcome ``y``. A unit's first rows, and the
            first after a gap, only supply lags. Lags are taken before ``subset``.
        predetermined : list of str, optional
            For `OrthoOLS` and `OrthoPoisson`: variables whose later values the outcome may move.
            Terms made from the outcome's lags, such as ``log1p(lag(y))``, need not be named.

        Returns
        -------
        model
            Call its ``fit``.
        """
        cls._check_keywords(options, ("groups", "order", "eval_env", *cls._keywords))
        given = {"groups": groups, "subset": subset, "order": order, **options}
        return cls._from_text(formula, data, given, caller_namespace(eval_env))

    @classmethod
    def _from_text(
        cls, formula: str, data: Any, options: dict[str, Any], namespace: Mapping[str, Any]
    ) -> Any:
        if is_dask(data):
            return PartitionedModel(cls, formula, data, options, namespace)
        written, frame = read_formula(formula).beside_slopes(options), as_frame(data)
        right = " + ".join(filter(None, [written.right, written.endogenous]))
        designs = (
            Design.read_outcome(written.outcome, frame, namespace),
            shown(written.outcome),
            Design.read(right, frame, namespace),
        )
        options = written.arguments(options)
        read = cls._read(frame, designs, options.pop("order", None), options, namespace, written)
        # A long sample holds its regressors once, and these would keep a second copy alive.
        del frame, designs
        return cls._from(cls._restore_specification(*read), formula)

    @one_blas_thread
    def _fit(self, spec: Any, given: Mapping[str, Any]) -> Any:
        # At effects that the user holds fixed, a separating regressor has a finite estimate.
        estimated = isinstance(given["first_step"], str | None) or isinstance(spec.order, str)
        return super()._fit(spec.screened() if estimated else spec, given)

    @classmethod
    @one_blas_thread
    def _read(
        cls,
        frame: pd.DataFrame,
        designs: tuple[Design, str, Design],
        order: Any,
        options: dict[str, Any],
        namespace: Mapping[str, Any],
        formula: Formula | None = None,
    ) -> tuple[Sample, Any, dict[str, Any]]:
        """Return the arguments of `_restore_specification`."""
        order = cls._default_order if order is None else read_order(order)
        settings: dict[str, Any] = {"family": cls._family}
        lags, (outcome, name, regressors) = options.pop("lags", 0), designs
        named = read_predetermined(options.pop("predetermined", None))
        arguments, feedback = Arguments(**options), "predetermined" in cls._keywords
        request = Request(
            frame, outcome, name, cls._outcome, regressors, arguments, namespace, feedback=feedback
        )
        if "lags" in cls._keywords:
            request, lags = read_lags(request, lags)
        if lags > cls._most_lags:
            raise OrthoError(
                f"{cls.__name__} takes lags up to {cls._most_lags}, since the work grows quickly "
                f"with them; got {lags}."
            )
        if formula and formula.instruments:
            if lags or named:
                raise OrthoError(
                    "Instruments are for static models. Drop them, or lags and predetermined."
                )
            instruments = Design.read(formula.instruments, frame, namespace)
            sample = build_sample(replace(request, instruments=instruments, feedback=False))
            return sample, order, settings | read_roles(sample, formula)
        sample = build_sample(request)
        if feedback and (lags or named or (sample.calendar and sample.calendar.past_outcomes)):
            _check_sequential(sample)
            sample = with_lags(sample, request, lags) if lags else with_calendar(sample, request)
            moved = predetermined_columns(sample, named, lag_names(name, lags))
            settings |= {"lags": lags, "predetermined": moved}
        elif lags:
            _check_dynamic(sample)
            sample = with_lags(sample, request, lags)
            settings["clock"] = sample.calendar and sample.calendar.clock
            settings |= {"lags": lags} if lags > 1 else {}
        return sample, order, settings

    @classmethod
    @one_blas_thread
    def _restore_specification(
        cls, sample: Sample, order: Any, settings: dict[str, Any]
    ) -> Specification:
        if "predetermined" in settings:
            return SequentialSpecification(sample, order, **settings)
        if "clock" in settings:
            return DynamicSpecification(
                sample, order, **{k: v for k, v in settings.items() if k != "step"}
            )
        return IndexSpecification(sample, order, **settings)


def _check_sequential(sample: Sample) -> None:
    if sample.loadings is not None or sample.dyads is not None or sample.controls is not None:
        raise NoOrthogonalMomentError(
            "The moments for lags and feedback remove one intercept for each unit, so they take no "
            "unit slopes, dyads or controls. For unit trends, model diff(y) on the differences of "
            "the regressors; put controls in the formula."
        )


def _check_dynamic(sample: Sample) -> None:
    if is_share(sample.endog, sample.trials):
        raise OrthoError(
            "lags=1 needs a 0/1 outcome: the correction sums over the values of the lag, and a "
            "share's are not modelled. Shares and trials work in the static model, without lags."
        )
    if sample.dyads is not None or sample.controls is not None or sample.loadings is not None:
        raise OrthoError(
            "The correction for lags follows one intercept for each unit through its rows, so it "
            "takes no fe_formula, dyads or controls. Put controls in the formula."
        )


class OrthoLogit(IndexModel):
    """The fixed-effects logit, P(y = 1) = 1 / (1 + exp(-x'theta - a)).

    ``order="full"`` is the conditional logit, the tetrad logit on a network, or functional
    differencing with ``lags``. ``order="global"`` bounds the bias of partial effects too.

    Parameters
    ----------
    endog : array_like
        The outcome: 0/1, boolean, or two labels, of which the second is 1. It may also be a share
        in [0, 1], whose mean is then modelled, or a count of successes in ``trials``.
    exog : array_like
        The regressors. A constant that the effects absorb is dropped.
    groups : array_like
        The panel id, or several for crossed effects.
    order : int, "full" or "global"
        The order of orthogonality, by default 2.
    **options
        As in `from_formula`, except that missing values are refused unless ``missing="drop"``.
    """

    _family, _outcome = "logit", "binary"
    _keywords, _most_lags = (*_KEYWORDS, "lags", "trials"), 3


class OrthoProbit(IndexModel):
    """The fixed-effects probit, P(y = 1) = Phi(x'theta + a).

    It takes the arguments of `OrthoLogit`. No fully orthogonal moment exists, so ``order="full"``
    raises `NoOrthogonalMomentError`; ``order="global"`` comes near, for any law of the effects.
    """

    _family, _outcome = "probit", "binary"
    _keywords, _most_lags = (*_KEYWORDS, "lags", "trials"), 3


class OrthoCLogLog(IndexModel):
    """The fixed-effects complementary log-log model, P(y = 1) = 1 - exp(-exp(x'theta + a)).

    This is a proportional hazard seen in discrete time, so ``summary(eform=True)`` gives hazard
    ratios. It takes the arguments, and has the orders, of `OrthoProbit`. With one spell for each
    person, the effects must be those of periods or of strata within them, and not of persons.
    """

    _family, _outcome = "cloglog", "binary"
    _keywords, _most_lags = OrthoProbit._keywords, OrthoProbit._most_lags


class OrthoPoisson(IndexModel):
    """The fixed-effects Poisson regression, E[y] = exp(x'theta + a).

    It takes the arguments of `OrthoLogit`, and ``exposure``. The default order is 1. With one
    intercept for each unit, that order is already fully orthogonal, for coefficients and partial
    effects, and the outcome need not be a count. With three sets of effects, as in gravity, it is
    the MLE, whose bias and standard errors ``order=2`` corrects.
    """

    _family, _outcome, _default_order = "poisson", "nonnegative", 1
    _keywords = (*_KEYWORDS, "exposure", "predetermined")


class OrthoOLS(IndexModel):
    """The linear model with fixed effects, y = x'theta + a + e, with Var(e) = sigma2.

    It takes the arguments of `OrthoLogit`; regressors are optional. ``params`` ends with
    ``sigma2``. Order 2, the default, is fully orthogonal: the within estimator, with a variance
    and variance components free of the effects' noise. Without a split, the default first step is
    least squares at every order.

    With ``lags`` or ``predetermined``, orders 0 and 1 are still the within estimator, and order 2
    is free of its bias for any effects, and any variances by unit and period.
    """

    _family, _outcome = "gaussian", "real"
    _keywords, _most_lags = (*_KEYWORDS, "lags", "predetermined"), 100
