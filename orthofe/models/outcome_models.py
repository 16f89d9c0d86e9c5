"""The public classes for ordered, multinomial, overdispersed and censored outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orthofe.engine.threads import one_blas_thread
from orthofe.errors import OrthoError
from orthofe.formula.design import Design
from orthofe.formula.formula import Formula
from orthofe.models.index_models import IndexModel
from orthofe.results.averaging.request import read_order
from orthofe.results.outcomes import outcome_results
from orthofe.sample.build import Arguments, Request, build_sample
from orthofe.sample.censoring import SIDES, is_by_row, read_limit
from orthofe.sample.instruments import read_roles
from orthofe.sample.outcome import Categories, OutcomeKind
from orthofe.sample.sample import Sample
from orthofe.specs.index.laws import LawSpecification

_KEYWORDS = ("time", "weights", "subset", "missing")
_NOT_CROSSED = (
    "takes no {}: those need the projection on all effects at once, which exists only for one "
    "index and no further parameter. Write controls in the formula, or use OrthoLogit, "
    "OrthoProbit, OrthoCLogLog, OrthoPoisson or OrthoOLS."
)


class OutcomeModel(IndexModel):
    """A model in which a row's law depends on linear indices and a few further parameters."""

    _keywords: ClassVar[tuple[str, ...]] = (*_KEYWORDS, "offset")
    _lacks: ClassVar[Mapping[str, str]] = {
        "fe_formula": (
            "takes no slopes, since its projection is written for intercepts alone. An OrthoModel "
            "with the same likelihood takes them."
        ),
        "dyads": _NOT_CROSSED.format("dyads"),
        "controls": _NOT_CROSSED.format("controls"),
    }
    # In short panels order 2 leaves too much bias in dispersion and in middle categories.
    _default_order = 3

    @classmethod
    def _read_law(cls, options: dict[str, Any]) -> tuple[OutcomeKind, dict[str, Any]]:
        """Take the law's own options; return the kind of outcome, and the law's settings."""
        return Categories(ordered=True), {}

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
        order = None if order is None else read_order(order)
        (kind, settings), (outcome, name, regressors) = cls._read_law(options), designs
        request = Request(frame, outcome, name, kind, regressors, Arguments(**options), namespace)
        if formula and formula.instruments:
            instruments = Design.read(formula.instruments, frame, namespace)
            sample = build_sample(replace(request, instruments=instruments))
            settings |= read_roles(sample, formula)
        else:
            sample = build_sample(request)
        if sample.loadings is not None:
            raise cls._refusal("fe_formula")
        if sample.offset is not None and "offset" not in cls._keywords:
            raise cls._refusal("offset")
        if isinstance(kind, Categories):
            settings["labels"] = kind.labels
        if order is None:
            binary = isinstance(kind, Categories) and len(kind.labels) == 2
            order = IndexModel._default_order if binary else cls._default_order
        return sample, order, {"law": cls._family, **settings}

    @classmethod
    @one_blas_thread
    def _restore_specification(
        cls, sample: Sample, order: Any, settings: dict[str, Any]
    ) -> LawSpecification:
        return LawSpecification(sample, order, **settings)

    def _adopt(self, spec: Any, formula: str | None, labelled: bool) -> None:
        super()._adopt(spec, formula, labelled)
        self.df_model = len(spec.names) - len(spec.law.extra_names)

    def _fit(self, spec: Any, given: Mapping[str, Any]) -> Any:
        results, fit = super()._fit(spec, given)
        return outcome_results(results._results), fit


class OrthoOrderedLogit(OutcomeModel):
    """The fixed-effects ordered logit, P(y > j) = 1 / (1 + exp(cut_j - x'theta - a)).

    The effects absorb the first cut point, which is zero. ``params`` ends with the others, named
    as in ``"2/3"`` by the categories that they divide. Under ``order="full"`` the coefficients
    solve the sum of every dichotomy's conditional logit.

    Parameters
    ----------
    endog : array_like
        The outcome: numbers, or an ordered categorical. It may have up to 100 categories.
    exog : array_like
        The regressors. A constant is dropped.
    groups : array_like
        The panel id, or a list of it and smaller factors such as the year.
    order : int, "full" or "global"
        The order of orthogonality, by default 3; with two categories, 2 as in `OrthoLogit`.
    **options
        ``time``, ``offset``, ``weights``, ``subset`` and ``missing``, as in `OrthoLogit`.
    """

    _family = "logit"


class OrthoOrderedProbit(OutcomeModel):
    """The fixed-effects ordered probit, P(y > j) = Phi(x'theta + a - cut_j).

    It takes the arguments of `OrthoOrderedLogit`, but has no ``order="full"``.
    """

    _family = "probit"


class OrthoMNLogit(OutcomeModel):
    """The fixed-effects multinomial logit: category j has log odds x'theta_j + a_j to the first.

    It takes the arguments of `OrthoOrderedLogit` but ``offset``. The outcome holds up to 20
    labels; the base is a categorical's first, or else the least. As in statsmodels' ``MNLogit``,
    ``params``, ``bse``, ``tvalues`` and ``pvalues`` have a row for each regressor and a column for
    each other category. Tests and tables name them as in ``"x (manager)"``. The default order is
    2, and ``order="full"`` is Chamberlain's conditional likelihood.
    """

    _family, _keywords, _default_order = "multinomial", _KEYWORDS, 2
    _lacks: ClassVar[Mapping[str, str]] = {
        **OutcomeModel._lacks,
        "offset": "has an index for each category, and takes no offset.",
    }

    @classmethod
    def _read_law(cls, options: dict[str, Any]) -> tuple[OutcomeKind, dict[str, Any]]:
        return Categories(ordered=False), {}

    def _fit(self, spec: Any, given: Mapping[str, Any]) -> Any:
        if np.ndim(start := given["start_params"]) == 2:
            given = {**given, "start_params": np.ravel(start, order="F")}
        return super()._fit(spec, given)


class OrthoNegativeBinomial(OutcomeModel):
    """The fixed-effects negative binomial, with mean m = exp(x'theta + a), variance m + alpha m^2.

    It takes the arguments of `OrthoOrderedLogit`, and ``exposure``. The outcome is a count.
    ``params`` ends with ``alpha``, which is zero, with a warning, if the counts are not
    overdispersed. There is no ``order="full"``.
    """

    _family, _keywords = "negative binomial", (*_KEYWORDS, "offset", "exposure")

    @classmethod
    def _read_law(cls, options: dict[str, Any]) -> tuple[OutcomeKind, dict[str, Any]]:
        return "counts", {}


class OrthoTobit(OutcomeModel):
    """The fixed-effects Tobit: x'theta + a + e, with normal e, is seen only between two limits.

    It takes the arguments of `OrthoOrderedLogit`, and the limits. ``params`` ends with ``sigma2``,
    the variance of e. There is no ``order="full"``. Predictions and averages take ``which``:
    "mean" for the observed outcome, "latent", or "censored" for the chance of being at a limit.

    Parameters
    ----------
    lower, upper : float, str, array_like or None
        The values at which the outcome is censored, by default 0 and None. A column gives each
        row its own, and is infinite where a row has none.
    """

    _family, _keywords = "tobit", (*_KEYWORDS, "offset", "lower", "upper")

    @classmethod
    def _read_law(cls, options: dict[str, Any]) -> tuple[OutcomeKind, dict[str, Any]]:
        lower = options["lower"] = read_limit("lower", options.get("lower", 0))
        upper = options["upper"] = read_limit("upper", options.get("upper"))
        if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
            raise OrthoError(
                f"lower={lower:g} must be under upper={upper:g}. With no lower limit, pass "
                "lower=None."
            )
        # The sample holds the limits that differ by row.
        return "real", {name: None if is_by_row(options[name]) else options[name] for name in SIDES}
