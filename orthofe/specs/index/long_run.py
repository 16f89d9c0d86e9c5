"""What the summary of a linear model says of its lags: their sum, and the long-run effects."""

import ast
from collections.abc import Sequence

import numpy as np

from orthofe.arrays import Array
from orthofe.formula.shifts import shift_calls
from orthofe.formula.syntax import name_of, parse_code, substitute
from orthofe.sample.clock import dummy_terms, is_time
from orthofe.sample.sample import Sample

_MOST_SHOWN = 8
# From here on, small errors in the lags make large ones in the long run.
_NEAR_ONE = 0.95


def _undated(code: str) -> str | None:
    """Return a factor's code without lag() and lead(), or None if a lasting change leaves it."""
    tree = parse_code(code)
    if not (calls := shift_calls(tree)):
        return code
    if any(name_of(call.func) == "diff" for call in calls):
        return None

    def inner(node: ast.AST) -> str | None:
        return ast.unparse(substitute(node.args[0], inner)) if node in calls else None  # type: ignore[attr-defined]

    return ast.unparse(substitute(tree, inner))


def _lasting(sample: Sample, names: Sequence[str]) -> dict[str, list[int]]:
    """Group the columns that a lasting change moves together, as it does x and lag(x)."""
    factors = sample.design.factors if sample.design and sample.design.sources else {}
    periods = [t for t, ids in dummy_terms(sample.design).items() if is_time(sample, ids)]
    groups: dict[str, list[int]] = {}
    for term, columns in sample.terms.items():
        codes = {factor.code: _undated(factor.code) for factor in factors.get(term, ())}
        for column in columns if term not in periods and None not in codes.values() else ():
            label = column
            for code, undated in codes.items():
                label = label.replace(code, str(undated), 1)
            if column in names:
                groups.setdefault(label, []).append(names.index(column))
    return groups


def describe_lags(
    sample: Sample, names: Sequence[str], lags: Array, theta: Array, covariance: Array
) -> tuple[list[str], list[str]]:
    """Return notes and warnings, given the regressors' names and the places of the lags."""

    def error(gradient: Array) -> float:
        return float(np.sqrt(gradient @ covariance @ gradient))

    if sample.calendar and sample.calendar.past_outcomes:
        # Other terms carry the past too.
        return [], []
    of_lags = np.isin(np.arange(len(theta)), lags).astype(float)
    persistence, spread = of_lags @ theta, error(of_lags)
    notes = [f"Persistence, the sum of the lags' coefficients: {persistence:.4f} ({spread:.4f})."]
    if (root := np.abs(np.roots([1, *-theta[lags]])).max()) >= 1:
        return notes, [
            f"The lags' largest root is {root:.3f}, a unit root or beyond, so there is no long run "
            "and the errors are unreliable. Model the change of the outcome, as diff(y)."
        ]
    effects = []
    for label, columns in _lasting(sample, names).items():
        if not np.isin(columns, lags).any():
            effect = theta[columns].sum() / (1 - persistence)
            gradient = (np.isin(np.arange(len(theta)), columns) + effect * of_lags) / (
                1 - persistence
            )
            effects.append(f"{label} {effect:.4g} ({error(gradient):.4g})")
    if effects:
        more = ", ..." * (len(effects) > _MOST_SHOWN)
        notes.append(f"Long-run effects: {', '.join(effects[:_MOST_SHOWN])}{more}.")
    if persistence < _NEAR_ONE and not persistence + 1.96 * spread >= 1:
        return notes, []
    return notes, [
        f"The persistence, {persistence:.3f} ({spread:.3f}), is near a unit root, or cannot be "
        "told from one. Long-run effects divide by its distance from one, so they and their errors "
        "are unreliable. Report a finite horizon, or model the change of the outcome, as diff(y)."
    ]
