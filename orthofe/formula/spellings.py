"""R's and fixest's functions in a formula, rewritten as calls of functions with private names.

A column or a variable of the caller's may then be called ``i`` or ``offset`` too.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from orthofe.columns.frame import as_numbers
from orthofe.errors import OrthoError
from orthofe.formula.cohorts import Adoption
from orthofe.formula.dummies import Labels, multiplier
from orthofe.formula.factor import as_column
from orthofe.formula.syntax import name_of, parse_code
from orthofe.formula.terms import normalised

_MATH = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt")
# Each function that is a whole factor: its arguments by position, those by name, and an example.
_WHOLE = {
    "i": (
        ("factor_var", "var"),
        ("ref", "ref2"),
        "i(year, treat, ref=2002) or i(rel, ref=[-1, -9])",
    ),
    "sunab": (
        ("cohort", "period"),
        ("pre",),
        "sunab(cohort, year) or sunab(cohort, year, pre=True)",
    ),
    "offset": (("value",), (), "offset(log(population))"),
}
# Saved files hold these names.
FUNCTIONS = {
    **{f"_{name}": getattr(np, name) for name in _MATH},
    "_i": Labels,
    "_by": multiplier,
    "_sunab": Adoption,
    "_offset": lambda values: as_numbers(as_column(values), "offset"),
}
DECLARING = ("_i", "_by", "_sunab")


class Spellings:
    """Rewrites the functions that the caller has not defined.

    ``evaluate`` gives a part's values on all the data's rows.
    """

    def __init__(self, caller: Mapping[str, Any], evaluate: Callable[[ast.expr], Any]) -> None:
        self._caller, self._evaluate = caller, evaluate

    def _called(self, node: ast.AST) -> str | None:
        match node:
            case ast.Call(ast.Name(id=name)) if not callable(self._caller.get(name)):
                return name
        return None

    def parts(self, code: str) -> list[str] | None:
        """Return the two factors that i(a, b) multiplies, none for an offset, and else None."""
        tree = parse_code(code)
        if (name := self._called(tree)) == "offset":
            return []
        if name != "i" or not {"factor_var", "var"} <= (given := _arguments(tree, name)).keys():
            return None
        text = {key: ast.unparse(node) for key, node in given.items()}
        second = f", ref2={text['ref2']}" if "ref2" in text else ""
        codes = (
            f"i({text['factor_var']}, ref={text.get('ref', [])})",
            f"i(var={text['var']}{second})",
        )
        return [normalised(part) for part in codes]

    def rewritten(self, tree: ast.expr) -> ast.expr:
        """Return a factor's tree in the private names."""
        for node in ast.walk(tree):
            if not isinstance(node, ast.Call) or (name := self._called(node)) is None:
                continue
            if name in _WHOLE and node is not tree:
                raise OrthoError(f"{name}() cannot stand inside {ast.unparse(tree)!r}.")
            if name == "factor":
                node.func = ast.Name("C")
            elif name in _MATH:
                _rewrite_math(node, name)
        if (name := self._called(tree)) not in _WHOLE:
            return tree
        given = _arguments(tree, name)
        text = {key: ast.unparse(node) for key, node in given.items()}
        if name == "offset" and given:
            return parse_code(f"_offset({text['value']})")
        if name == "sunab" and {"cohort", "period"} <= given.keys():
            names = _label(given["cohort"]), _label(given["period"])
            periods = as_column(self._evaluate(given["period"])).dropna().unique()
            zero = any(str(p).startswith("-") or str(p) in ("0", "0.0") for p in periods)
            pre = text.get("pre", False)
            return parse_code(f"_sunab({text['cohort']}, {text['period']}, {names}, {zero}, {pre})")
        if name == "i" and "factor_var" in given and "ref2" not in given:
            inner = _undeclared(given["factor_var"])
            return parse_code(f"_i({ast.unparse(inner)}, {_label(inner)!r}, {text.get('ref')})")
        if name == "i" and "var" in given and "ref" not in given:
            inner = _undeclared(given["var"])
            rest = f"{_label(inner)!r}, {text.get('ref2')}, {inner is not given['var']}"
            return parse_code(f"_by({ast.unparse(inner)}, {rest})")
        raise _misuse(tree, name)


def _rewrite_math(call: ast.Call, name: str) -> None:
    """Rename a call in place. A second argument is the base in R, but the output in NumPy."""
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    if not 1 <= len(given) <= 1 + (name == "log"):
        raise OrthoError(f"Cannot read {ast.unparse(call)!r}: {name} takes one value.")
    value, *more = given
    call.func, call.args, call.keywords = ast.Name(f"_{name}"), [value], []
    if more:
        ratio = f"_log({ast.unparse(value)}) / _log({ast.unparse(more[0])})"
        call.func, call.args = ast.Name("I"), [parse_code(ratio)]


def _arguments(call: Any, name: str) -> dict[str, ast.expr]:
    positional, named, _ = _WHOLE[name]
    given = dict(zip(positional, call.args)) | {k.arg: k.value for k in call.keywords}
    if len(given) < len(call.args) + len(call.keywords) or given.keys() - {*positional, *named}:
        raise _misuse(call, name)
    return given


def _misuse(call: ast.expr, name: str) -> OrthoError:
    return OrthoError(f"Cannot read the term {ast.unparse(call)!r}. Write {_WHOLE[name][2]}.")


def _undeclared(node: ast.expr) -> ast.expr:
    """Return x for C(x), and for fixest's i.x."""
    match node:
        case ast.Call(ast.Name("C"), [inner], []):
            return inner
        case ast.Call(ast.Name("C")):
            raise OrthoError(f"Inside i(), {ast.unparse(node)} takes no contrast. Pass ref to i().")
        case ast.Attribute(ast.Name("i"), column):
            return ast.Name(column)
    return node


def _label(node: ast.expr) -> str:
    if (name := name_of(node)) is not None:
        return name
    text = ast.unparse(node)
    for function in _MATH:
        text = text.replace(f"_{function}(", f"{function}(")
    return text
