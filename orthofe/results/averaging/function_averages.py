"""Averages of the user's own functions of effects, parameters and columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from orthofe.columns.frame import column_names
from orthofe.errors import OrthoError, check_choice
from orthofe.formula.expression import Expression
from orthofe.inference.fit import Fit
from orthofe.results.averages import AverageResults
from orthofe.results.averaging.request import average, report, with_finite_effects
from orthofe.results.averaging.selection import select
from orthofe.sample.binding import Bound, read_numbers
from orthofe.series import as_series, monomials, variables
from orthofe.targets.functions import FunctionLevel


def get_average(
    self: Any,
    function: Any,
    over: str = "rows",
    order: int | str | None = None,
    *,
    subset: Any = None,
    by: Any = None,
    sampling: bool = True,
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
    order, subset, by, sampling : optional
        As in `get_margeff`.

    Returns
    -------
    AverageResults
    """
    fit, functions = self._fit, function
    check_choice("over", over, ("rows", "units"))
    fit, notes = with_finite_effects(fit)
    if not isinstance(functions, Mapping):
        several: Sequence[Any] = functions if isinstance(functions, list | tuple) else [functions]
        functions = {}
        for source in several:
            label = Expression(source).label
            functions[f"{label} {len(functions) + 1}" if label in functions else label] = source
    if not functions:
        raise OrthoError("get_average needs at least one expression or function.")
    targets = {
        str(name): _function_target(fit, Expression(source)) for name, source in functions.items()
    }
    degrees = [_degree(fit, target) for target in targets.values()]
    exact = (
        None if None in degrees or not fit.spec.linear_in_effects else max(d or 0 for d in degrees)
    )
    sample, weights = fit.spec.sample, fit.spec.sample.row_weights
    selection = select(sample, subset, by, sampling)
    if over == "units":
        if not sample.factors:
            raise OrthoError("over='units' needs groups; this model's rows belong to no unit.")
        units, rows = sample.factors[0].codes, np.ones(len(sample), dtype=bool)
        if fit.options.splitting.rule is not None:
            rows = average(fit, targets, order, exact, weights).average.rows
        if (groups := selection.groups).codes is not None:
            units = np.unique(units * groups.size + groups.codes, return_inverse=True)[1]
        weights = weights / np.maximum(np.bincount(units, selection.masked(rows)), 1)[units]
    averaged = average(fit, targets, order, exact, weights, selection)
    averaged.notes.extend(notes)
    return AverageResults(*report(self, fit, averaged, over))


def _function_target(fit: Fit, expression: Expression) -> FunctionLevel:
    spec, sample = fit.spec, fit.spec.sample
    available = column_names(sample.frame)
    # A regressor and its coefficient share a name; the bare name is the column.
    params = {f"b_{name}" if name in available else name: i for i, name in enumerate(spec.names)}
    params |= {f"b_{name}": i for i, name in enumerate(spec.names) if f"b_{name}" not in available}
    names = expression.columns([*spec.effect_symbols, *params], available)
    if sample.endog_name in names:
        raise OrthoError(
            f"An average cannot read the outcome {sample.endog_name!r}: it is correlated with the "
            "error in the effects, so the result would not be orthogonal. Use the model's mean."
        )
    expression.read_types(sample.frame)
    bound = Bound(expression, params, spec.effect_symbols, names)
    columns = [read_numbers(sample, name) for name in names]
    bound.check_row_by_row(
        fit.estimate.theta, max(spec.effect_symbols.values(), default=-1) + 1, columns
    )
    return FunctionLevel(bound, [(1.0, columns)])


def _degree(fit: Fit, target: FunctionLevel, highest: int = 4) -> int | None:
    """Return the degree of a target that is a low polynomial in a linear model's effects."""
    if not fit.spec.linear_in_effects:
        return None
    size = max(fit.spec.effect_symbols.values(), default=0) + 1
    basis, rows = monomials(size, highest + 1), np.arange(1)

    def expand(at: float) -> Any:
        return as_series(
            target.expand(fit.estimate.theta, variables(basis, np.full(size, at)), rows), basis
        )

    with np.errstate(all="ignore"):
        low, high = expand(-1e6), expand(1e6)
    degree = max((d for d, term in zip(basis.degrees, high.terms) if term is not None), default=0)
    # A kink passes for a polynomial nearby, but its leading terms differ far apart.
    leading = [i for i, d in enumerate(basis.degrees) if d == degree]
    same = all(np.array_equal(low.coefficient(i), high.coefficient(i)) for i in leading)
    return (
        degree
        if degree <= highest
        and same
        and (degree == 0 or np.any([np.any(high.coefficient(i)) for i in leading]))
        else None
    )
