"""Nonlinear regression with fixed effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from orthofe.errors import OrthoError
from orthofe.models.base import OrthoBase, check_keywords
from orthofe.models.crossed_mean import CrossedMeanSpecification
from orthofe.models.expression_specification import read_effects_argument, read_start
from orthofe.models.mean_specification import MeanSpecification
from orthofe.results.specification import Specification
from orthofe.results.targets import read_order
from orthofe.sample.arrays import array_options, frame_of_arrays, has_labels
from orthofe.sample.build import Arguments, Request, build_sample
from orthofe.sample.design import Design, plain_design
from orthofe.sample.expression import Expression
from orthofe.sample.formula import caller_namespace, merge_groups, split_formula
from orthofe.sample.frame import as_frame, column_names
from orthofe.sample.sample import Sample

_KEYWORDS = (
    "groups",
    "effects",
    "start",
    "order",
    "variance_by",
    "time",
    "offset",
    "weights",
    "subset",
    "missing",
)


class OrthoNLS(OrthoBase):
    """Nonlinear regression with fixed effects, y = m(x, theta, a) + e, with Gaussian errors.

    ``params`` holds the common parameters in the order of ``start``, then ``sigma2``.
    ``order="full"`` exists where the mean is linear in the effects.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : DataFrame, dict or array_like
        The columns that the mean reads. Unnamed ones go, in order, to the function's arguments
        that are neither effects nor keys of ``start``.
    mean : callable or str
        A NumPy function of one row, such as ``lambda a, b, x: a * np.exp(b * x)``.
    **options
        As in `from_formula`, except that missing values are refused unless ``missing="drop"``.
    """

    def __init__(self, endog: Any, exog: Any, mean: Any, **options: Any) -> None:
        check_keywords(options, _KEYWORDS)
        expression = Expression(mean)
        effects = read_effects_argument(options.get("effects"), options.get("groups"))[0]
        symbols = [*effects, *read_start(options.get("start"))]
        frame, outcome, _ = frame_of_arrays(
            endog, exog, [n for n in expression.names if n not in symbols], numeric=False
        )
        labelled = has_labels(endog, exog)
        options = array_options(frame, labelled, options)
        self._adopt(
            self._specify(frame, plain_design([outcome]), outcome, expression, options),
            None,
            labelled,
        )

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **options: Any) -> Any:
        """Build the model from an expression for the mean.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ a / (1 + exp((xmid - age) / scal))"``. Each name is a column, an effect
            or a key of ``start``. Functions may be written ``exp`` or ``np.exp``.
        data : DataFrame
            A pandas or polars frame. It is never changed.
        subset : array_like, optional
            The rows to use, as booleans or index labels.
        groups : str or array_like
            The panel id.
        effects : str, list or dict
            A unit's effect or effects; or, without ``groups``, a dict from each effect to its id
            column, for crossed effects.
        start : dict
            Starting values. An effect with none starts at zero.
        order : int or "full"
            The order of orthogonality, by default 2.
        variance_by : str or array_like, optional
            Gives each level its own variance, named ``sigma2[level]``.
        time, offset, weights, missing
            As in `OrthoLogit.from_formula`; the offset is added to the mean.

        Returns
        -------
        OrthoNLS
        """
        check_keywords(options, _KEYWORDS)
        left, right, factors = split_formula(formula)
        frame = as_frame(data)
        outcome = Design.read(left, frame, caller_namespace(0))
        options |= {"groups": merge_groups(factors, options.get("groups")), "subset": subset}
        return cls._from(cls._specify(frame, outcome, left, Expression(right), options), formula)

    @classmethod
    def _specify(
        cls,
        frame: pd.DataFrame,
        outcome: Design,
        name: str,
        mean: Expression,
        given: Mapping[str, Any],
    ) -> Specification:
        options = dict(given)
        order = options.pop("order", None)
        order = cls._default_order if order is None else read_order(order)
        effects, options["groups"] = read_effects_argument(
            options.pop("effects", None), options.get("groups")
        )
        start = read_start(options.pop("start", None))
        columns = mean.columns([*effects, *start], column_names(frame))
        settings = {"expression": mean, "effects": effects, "start": start}
        mean.check_uses([*start, *effects])
        if set(columns) & set(outcome.variables):
            raise OrthoError(f"The mean cannot depend on the outcome {name!r}.")
        sample = build_sample(Request(frame, outcome, name, "real", columns, Arguments(**options)))
        spec = cls._restore_specification(sample, order, settings)
        spec.check_start()
        return spec

    @classmethod
    def _restore_specification(
        cls, sample: Sample, order: Any, settings: dict[str, Any]
    ) -> MeanSpecification:
        crossed = len(set(settings["effects"].values())) > 1
        return (CrossedMeanSpecification if crossed else MeanSpecification)(
            sample, order, **settings
        )
