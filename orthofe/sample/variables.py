"""How each original variable moves a design: its derivative, or its levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.sample.design import Design

_STEP = 1e-5


@dataclass(frozen=True)
class Variable:
    """A variable of a design. ``levels`` lists a discrete one's values, the base first."""

    name: str
    column: pd.Series
    levels: list[Any] | None
    labels: list[str]


def classify(name: str, designs: Sequence[Design], dummy: bool) -> Variable | None:
    """Say how a variable changes; None if it enters through a threshold or a grouping."""
    column = next(design.columns[name] for design in designs if name in design.columns)
    factors = [factor for design in designs for factor in design.categories(name)]
    if not factors:
        if column.dtype.kind not in "iufb":
            return None
        binary = column.dtype.kind == "b" or (dummy and column.isin([0, 1]).all())
        return Variable(name, column, [0, 1] if binary else None, [name])
    values = column.drop_duplicates().tolist()
    levels = next((list(found) for _, found in factors if set(found) == set(values)), None)
    if levels is None and len(values) > min(len(found) for _, found in factors):
        return None
    levels = _base_first(name, levels or sorted(values), designs)
    if len(levels) == 2 and column.dtype.kind == "b":
        return Variable(name, column, levels, [name])
    code = factors[0][0]
    return Variable(name, column, levels, [f"{code}[T.{level}]" for level in levels[1:]])


def _base_first(name: str, levels: list[Any], designs: Sequence[Design]) -> list[Any]:
    """Put first the level that the formula's own contrasts take as the base."""
    for design in designs:
        if name in design.columns and (base := design.base_level(name)) in levels:
            return [base, *(level for level in levels if level != base)]
    return levels


def at_level(
    design: Design, columns: Mapping[str, pd.Series], variable: Variable, level: Any
) -> Array:
    """Return the columns that a variable touches, at one of its levels; one row if all agree."""
    length = len(variable.column) if design.partners(variable.name) - {variable.name} else 1
    changed = {name: column.iloc[:length] for name, column in columns.items()}
    changed[variable.name] = (
        pd.Series([level])
        .astype(columns[variable.name].dtype)
        .repeat(length)
        .reset_index(drop=True)
    )
    return design.matrix(changed, length, variable.name)


def derivative(design: Design, columns: Mapping[str, pd.Series], name: str) -> Array:
    """Differentiate the columns that a variable touches; one row if the derivative is constant.

    Patsy's transforms take only real numbers, so this is a central difference: exact to rounding
    for linear and quadratic terms, and to about 1e-10 for the others.
    """
    values = columns[name].to_numpy(dtype=float)
    if design.touched(name) == [name]:
        return np.ones((1, 1))
    scale = np.nanstd(values) or np.nanmax(np.abs(values)) or 1.0
    one_signed = np.nanmin(values) > 0 or np.nanmax(values) < 0
    step = _STEP * (np.minimum(np.abs(values), scale) if one_signed else scale)

    def between(low: Array, high: Array) -> Array:
        below, above = (
            design.matrix({**columns, name: pd.Series(x)}, len(x), name) for x in (low, high)
        )
        return (above - below) / (high - low)[:, None]

    try:
        slopes = between(values - step, values + step)
    except OrthoError:
        # Splines refuse values beyond their knots, so the extreme rows look one way.
        slopes = between(
            np.maximum(values - step, values.min()), np.minimum(values + step, values.max())
        )
    if not np.isfinite(slopes).all():
        raise OrthoError(
            f"The terms in {name!r} have no finite derivative in some rows, so it has no partial "
            "effect."
        )
    return slopes


def jumps(design: Design, columns: Mapping[str, pd.Series], name: str) -> bool:
    """Say whether a numeric term is a step function of the variable, as (x > 3) * 1 is."""
    steps = (
        "<",
        ">",
        "==",
        "!=",
        "//",
        "%",
        "floor",
        "ceil",
        "round",
        "sign",
        "digitize",
        "astype(int",
    )
    return any(mark in code for code in design.codes_of(name) for mark in steps) and not all(
        _continuous(design, columns, name)
    )


def _continuous(design: Design, columns: Mapping[str, pd.Series], name: str) -> Array:
    """Flag the touched columns whose largest move shrinks on a finer grid of the variable."""
    values, moves = columns[name].to_numpy(dtype=float), []
    typical = int(np.abs(design.matrix(columns, len(values), name)).sum(axis=1).argmax())
    for count in (1_001, 100_001):
        grid = {k: v.iloc[[typical] * count].reset_index(drop=True) for k, v in columns.items()}
        grid[name] = pd.Series(np.linspace(np.nanmin(values), np.nanmax(values), count))
        moves.append(np.abs(np.diff(design.matrix(grid, count, name), axis=0)).max(axis=0))
    return moves[1] <= 0.5 * moves[0]
