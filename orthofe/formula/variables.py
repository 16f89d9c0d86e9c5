"""How each original variable moves a design: its derivative, its levels, its own effect."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.formula.callables import Borrowed
from orthofe.formula.design import Design
from orthofe.formula.syntax import name_of, parse_code, values_in
from orthofe.targets import derivatives

_LOGS = ("log", "log2", "log10", "log1p")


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
    if not all(found for _, found in factors):
        return None
    values = column.drop_duplicates().tolist()
    levels = next((list(found) for _, found in factors if set(found) == set(values)), None)
    if levels is None and len(values) > min(len(found) for _, found in factors):
        return None
    levels = _base_first(name, levels or sorted(values), designs)
    if len(levels) == 2 and column.dtype.kind == "b":
        return Variable(name, column, levels, [name])
    code = factors[0][0]
    labels = [f"{name}::{v}" if code.startswith("i(") else f"{code}[T.{v}]" for v in levels[1:]]
    return Variable(name, column, levels, labels)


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
    length = len(variable.column) if has_partners(design, variable.name) else 1
    changed = {name: column.iloc[:length] for name, column in columns.items()}
    changed[variable.name] = (
        pd.Series([level])
        .astype(columns[variable.name].dtype)
        .repeat(length)
        .reset_index(drop=True)
    )
    return design.matrix(changed, length, variable.name)


def has_partners(design: Design, name: str) -> bool:
    """Say whether a variable shares a term with another."""
    return bool(design.partners(name) - {name})


def in_logs(design: Design, name: str) -> bool:
    """Say whether some term takes a variable's log."""
    trees = (parse_code(design.sources.get(code, code)) for code in design.codes_of(name))
    return any(
        str(getattr(node.func, "attr", name_of(node.func))).lstrip("_") in _LOGS
        and any(read == name for _, read in values_in(node))
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
    )


def _bare(name: str) -> tuple[str, ...]:
    """Return the spellings of a variable as a factor by itself."""
    return f"Q({name!r})", f'Q("{name}")', f"`{name}`", name


def _is_linear(design: Design, name: str) -> bool:
    return all(code in _bare(name) for code in design.codes_of(name))


def _terms(design: Design, columns: Mapping[str, pd.Series], name: str) -> derivatives.Terms:
    """Return the columns that a variable touches, as a function of its values."""
    partners = design.partners(name) - {name}

    def terms(rows: Array | None, values: Array) -> Array:
        at = {
            other: columns[other] if rows is None else columns[other].iloc[rows]
            for other in partners
        }
        at = {other: column.reset_index(drop=True) for other, column in at.items()}
        return design.matrix({**at, name: pd.Series(values)}, len(values), name)

    return terms


def derivative(design: Design, columns: Mapping[str, pd.Series], name: str) -> Array:
    """Differentiate the columns that a variable touches; one row if the derivative is constant.

    Patsy's transforms take only real numbers, so this is a finite difference, good to about 1e-8.
    """
    values, terms = columns[name].to_numpy(dtype=float), _terms(design, columns, name)
    if _is_linear(design, name):
        return terms(None, np.ones(len(values) if has_partners(design, name) else 1))
    return derivatives.slopes(terms, values, design.columns[name].to_numpy(dtype=float))


def jumps(design: Design, name: str, matrix: Array) -> bool:
    """Say whether a numeric term has a step in the variable; ``matrix`` is the fitted one."""
    if _is_linear(design, name):
        return False
    probes = np.zeros(1, dtype=int)
    if has_partners(design, name):
        # A rare partner switches its term off in most rows, so each term is probed at its largest.
        touched = set(design.touched(name))
        firsts = [own[0] for own in design.terms.values() if own[0] in touched]
        largest = np.abs(matrix[:, [design.names.index(first) for first in firsts]]).argmax(axis=0)
        probes = np.union1d(largest, derivatives.spread_rows(len(matrix)))
    seen = design.columns[name].to_numpy(dtype=float)
    try:
        return derivatives.jumps(_terms(design, design.columns, name), seen, probes)
    except OrthoError:
        # The term exists only at the values seen, as x & 1 does.
        return True


def main_effects(design: Design) -> Design | None:
    """Return the main effects that a design lacks: its interactions' factors, and its variables."""
    terms = [[factor.code for factor in term.factors] for term in design.info.term_slices]
    present = {codes[0] for codes in terms if len(codes) == 1}
    codes = dict.fromkeys(code for own in terms for code in own)
    for name, column in design.columns.items():
        levels = [len(found) for _, found in design.categories(name)]
        if not codes.keys() & _bare(name) and not (levels and column.nunique() in levels):
            spelt = name if name.isidentifier() and not iskeyword(name) else _bare(name)[0]
            finite = column.dtype.kind in "iufb" and np.isfinite(column).all()
            codes[spelt if finite else f"_any_function({spelt})"] = None
    if not (lacking := [code for code in codes if code not in present]):
        return None
    helper = {"_any_function": Borrowed("_any_function", _any_function)}
    return design.of_terms(" + ".join(lacking), helper)


def _any_function(column: pd.Series) -> Array:
    """Score text or dates arbitrarily: effects that absorb this absorb every function of them."""
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    return pd.util.hash_array(np.array([str(level) for level in levels], object))[codes] / 2.0**64
