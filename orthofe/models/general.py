"""Any likelihood with fixed effects."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import column_names
from orthofe.errors import OrthoError, check_choice, listed
from orthofe.formula.expression import Expression
from orthofe.formula.formula import caller_namespace
from orthofe.models.expression_models import KEYWORDS, ExpressionModel, Written
from orthofe.specs.base import Specification
from orthofe.specs.density import DensitySpecification

MAX_VALUES, MAX_MASS_POINTS = 1_000, 10
_KINDS = ("counts", "continuous", "positive")


class OrthoModel(ExpressionModel):
    """Any model whose rows are independent given a unit's effects, from one row's log-density.

    ``params`` holds the common parameters in the order of ``start``. ``order="full"`` needs an
    outcome with finitely many values.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : DataFrame, dict or array_like
        The columns that the model reads. Unnamed ones go, in order, to the function's arguments
        that are not the outcome, effects or keys of ``start``.
    logpdf : callable or str
        A NumPy function of one row, such as ``lambda y, x, a, b: ...``. The outcome is the
        argument named as ``endog`` is, or ``y``.
    **options
        As in `from_formula`, except that missing values are refused unless ``missing="drop"``.
    """

    _keywords = (
        *KEYWORDS,
        "outcome",
        "mass_points",
        "location",
        "scale",
        "moments",
        "weight_matrix",
        "reference",
    )
    _lacks: ClassVar[Mapping[str, str]] = {
        **ExpressionModel._lacks,
        "offset": "has no linear index to which an offset could be added. Write it in the density.",
    }
    _role, _kind = "logpdf", DensitySpecification

    def __init__(self, endog: Any, exog: Any, logpdf: Any, **options: Any) -> None:
        name = str(getattr(endog, "name", None) or "y")
        if isinstance(exog, pd.DataFrame) and name in exog and _same(exog[name], endog):
            exog = exog.drop(columns=name)
        self._from_arrays(endog, exog, logpdf, options, name, "y")

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **options: Any) -> Any:
        """Build the model from an expression for one row's log-density.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ y * (a + b * x) - exp(a + b * x) - lgamma(y + 1)"``. Each name is the
            outcome, a column, an effect or a key of ``start``. The outcome goes by its column's
            name, or by ``y``. The density must sum to one, so include its constants.
        data : DataFrame
            A pandas, polars or Dask frame. It is never changed.
        subset : array_like, optional
            The rows to use, as booleans or index labels.
        groups : str or array_like
            The panel id.
        effects : str or list
            A unit's effect or effects.
        start : dict
            Starting values. An effect with none starts at zero.
        outcome : list of numbers, or {"counts", "continuous", "positive"}
            The outcome's possible values: a finite set, 0, 1, 2, ..., the real line, or its
            positive half.
        mass_points : number or list of numbers, optional
            Values of a continuous or positive outcome that have a probability of their own, as
            with censoring. There the expression is the log of that probability. The density may
            jump at them, and is zero beyond the outermost if no outcome of the sample lies there.
        location, scale : str, callable or float
            Roughly where a continuous outcome lies and how widely it spreads, in terms of the
            model's names; for a positive outcome, its log. They place the quadrature's nodes. A
            Weibull duration with shape ``k`` takes ``location="a + b * x", scale="1 / k"``.
        order : int, "full" or "global"
            The order of orthogonality, by default 2.
        moments : list of str or callable, optional
            Moments to use in place of the score. Each is a function of one row, and its sum over
            a unit's rows must have mean zero in the population. The entry ``"score"`` stands for
            the scores of the density's parameters. A key of ``start`` may appear here alone.
        weight_matrix : "two-step" or array_like
            The GMM weights, with more moments than parameters. "two-step" first weighs each moment
            by its inverse variance, and then uses their inverse covariance.
        reference : float or dict, optional
            For ``order="full"``: a value of the effects at which to project, in place of a working
            normal mixture. It changes the precision, and not the validity, of the moments.
            The first step then serves only effects, predictions and finite-order averages.
        time, weights, missing
            As in `OrthoLogit.from_formula`.

        Returns
        -------
        OrthoModel
        """
        return cls._from_text(formula, data, options | {"subset": subset}, caller_namespace(0))

    @classmethod
    def _specify(cls, written: Written) -> Specification:
        options, density = written.options, written.expression
        if len(set(written.effects.values())) > 1:
            raise OrthoError(
                "OrthoModel takes the effects of one panel id. Write a small second factor, such "
                "as the year, as parameters times dummy columns."
            )
        symbol, outcome = _outcome_symbol(written), _read_outcome(options.pop("outcome", None))
        placing = _read_placing(outcome, options.pop("location", None), options.pop("scale", None))
        moments = _read_moments(options.pop("moments", None))
        settings: dict[str, Any] = {
            "symbol": symbol,
            "outcome": outcome,
            "mass_points": _read_mass_points(outcome, options.pop("mass_points", None)),
            "weight_matrix": _read_weight_matrix(options.pop("weight_matrix", None)),
            "reference": _read_reference(options.pop("reference", None), written),
        }
        for name, part in placing.items():
            if part is not None and symbol in part.names:
                raise OrthoError(f"{name} cannot depend on the outcome {symbol!r}.")

        own = [moment for moment in moments.values() if moment is not None]
        parts = [density, *(part for part in placing.values() if part is not None), *own]
        available = [name for name in written.available if name != symbol]
        known = [*written.symbols, symbol]
        columns = list(dict.fromkeys(c for part in parts for c in part.columns(known, available)))
        elsewhere = {name for moment in own for name in moment.names} - set(written.effects)
        density.check_uses([name for name in written.symbols if name not in elsewhere])
        if shared := set(columns) & set(written.outcome.variables):
            raise OrthoError(
                f"{listed(shared)} is part of the outcome, so it cannot also be a column of the "
                f"model. The outcome is called {symbol!r} there."
            )
        settings |= written.settings | placing | moments
        spec = cls._restore_specification(written.sample(columns), written.order, settings)
        spec.check_start()
        return spec


def _same(column: pd.Series, endog: Any) -> bool:
    """Say whether a column of ``exog`` is the outcome itself."""
    if isinstance(endog, pd.Series) and not endog.index.equals(column.index):
        return column.sort_index().equals(endog.sort_index())
    return np.shape(endog) == column.shape and column.equals(pd.Series(endog, column.index))


def _outcome_symbol(written: Written) -> str:
    """Return the name under which the log-density reads the outcome."""
    names, frame = written.expression.names, written.frame
    plain = written.outcome.variables[0] if written.outcome.plain else written.name
    for name in (written.name, plain):
        if name in names and name not in written.symbols:
            return name
    if "y" in names and "y" not in [*written.symbols, *column_names(frame)]:
        return "y"
    raise OrthoError(
        f"The log-density must depend on the outcome, written as {written.name!r}, or as 'y' if "
        f"nothing else has that name. It reads {listed(names)}."
    )


def _read_outcome(outcome: Any) -> str | Array:
    if isinstance(outcome, str):
        check_choice("outcome", outcome, _KINDS)
        return outcome
    if len(values := _distinct_numbers(outcome, MAX_VALUES)) < 2:
        raise OrthoError(
            f"outcome must say which values the outcome can take: a list of 2 to {MAX_VALUES:,} "
            f"distinct numbers, or one of {listed(_KINDS)}; got {outcome!r:.60}."
        )
    return values


def _distinct_numbers(given: Any, most: int) -> Array:
    """Sort a list of distinct, finite numbers; anything else gives none."""
    try:
        values = np.array(sorted(given) if len(given) <= most else [], dtype=float)
    except TypeError, ValueError:
        return np.empty(0)
    valid = values.ndim == 1 and np.isfinite(values).all() and (np.diff(values) > 0).all()
    return values if valid else np.empty(0)


def _read_mass_points(outcome: Any, points: Any) -> Array | None:
    if points is None:
        return None
    if not isinstance(outcome, str) or outcome == "counts":
        raise OrthoError("mass_points applies only to a 'continuous' or 'positive' outcome.")
    values = _distinct_numbers([points] if isinstance(points, Real) else points, MAX_MASS_POINTS)
    if not len(values) or isinstance(points, str):
        raise OrthoError(
            f"mass_points must be a number, or a list of up to {MAX_MASS_POINTS} distinct ones; "
            f"got {points!r:.60}."
        )
    return values


def _read_placing(outcome: Any, location: Any, scale: Any) -> dict[str, Expression | None]:
    given = {"location": location, "scale": scale}
    needed = isinstance(outcome, str) and outcome != "counts"
    if any((value is None) == needed for value in given.values()):
        raise OrthoError(
            "location and scale are both needed for a 'continuous' or 'positive' outcome, as in "
            "location='a + b * x', scale='exp(s)', and apply to no other."
        )
    return {
        name: None if v is None else Expression(repr(float(v)) if isinstance(v, Real) else v, name)
        for name, v in given.items()
    }


def _read_moments(moments: Any) -> dict[str, Expression | None]:
    if moments is None:
        return {}
    several = moments if isinstance(moments, list | tuple) else [moments]
    if not several:
        raise OrthoError("moments must hold at least one expression or function.")
    named = {f"moment_{number}": moment for number, moment in enumerate(several)}
    return {
        name: None if isinstance(m, str) and m == "score" else Expression(m, name)
        for name, m in named.items()
    }


def _read_weight_matrix(weights: Any) -> Array | None:
    if weights is None or isinstance(weights, str):
        check_choice("weight_matrix", "two-step" if weights is None else weights, ("two-step",))
        return None
    try:
        matrix = np.array(weights, dtype=float)
        root = np.linalg.cholesky(matrix)
        size = np.sqrt(np.outer(*[np.diag(matrix)] * 2))
        if (np.abs(root @ root.T - matrix) < 1e-6 * size).all():
            return matrix
    except TypeError, ValueError, np.linalg.LinAlgError:
        pass
    raise OrthoError("weight_matrix must be 'two-step' or a symmetric, positive definite matrix.")


def _read_reference(reference: Any, written: Written) -> Array | None:
    if reference is None:
        return None
    if written.order != "full":
        raise OrthoError(
            'reference applies only with order="full". At a finite order, pass your own effects '
            "to fit as first_step."
        )
    effects = written.effects
    values = reference if isinstance(reference, Mapping) else dict.fromkeys(effects, reference)
    numbers = all(isinstance(v, Real) and np.isfinite(float(v)) for v in values.values())
    if set(values) != set(effects) or not numbers:
        raise OrthoError(
            f"reference must be a number, or a dict with a number for each of {listed(effects)}; "
            f"got {reference!r:.60}."
        )
    return np.array([values[name] for name in effects], dtype=float)
