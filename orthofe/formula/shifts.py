"""lag(), lead() and diff(), rewritten as code that reads shifted copies of the data's columns.

A shift goes inside its argument, so lag(log(x)) reads the column "lag(x)", as log(lag(x)) does.
"""

import ast
import re
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

from orthofe.errors import OrthoError
from orthofe.formula.syntax import name_of, parse_code, quoted, reads_any, substitute

SHIFTING = ("lag", "lead", "diff")
# For each shifted column: the variable that it copies, and from how many periods earlier.
Shifts = dict[str, tuple[str, int]]


def shift_name(variable: str, back: int) -> str:
    """Return the name of a variable's copy from some periods earlier, or later if negative."""
    count = f", {abs(back)}" if abs(back) > 1 else ""
    return f"{'lag' if back > 0 else 'lead'}({variable}{count})" if back else variable


def shift_calls(tree: ast.AST) -> list[ast.Call]:
    """Return the calls of lag(), lead() and diff()."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [call for call in calls if name_of(call.func) in SHIFTING]


class Shifter:
    """Rewrites the calls of ``functions``, and keeps in ``shifts`` the columns that they need."""

    def __init__(self, functions: Collection[str] = SHIFTING) -> None:
        self.functions = functions
        self.shifts: Shifts = {}

    def rewritten(
        self, tree: ast.expr, columns: Collection[str], constants: Mapping[str, Any], back: int = 0
    ) -> ast.expr:
        """Return a tree, which is changed in place, as it reads ``back`` periods earlier."""

        def at(node: ast.expr, more: int) -> str:
            copy = parse_code(ast.unparse(node))
            return ast.unparse(self.rewritten(copy, columns, constants, back + more))

        def new(node: ast.AST) -> str | None:
            if isinstance(node, ast.Call) and (called := name_of(node.func)) in self.functions:
                value, count = _arguments(node, columns, constants)
                if called == "diff":
                    # NumPy does not subtract booleans.
                    return f"1 * ({at(value, 0)}) - 1 * ({at(value, count)})"
                return at(value, count if called == "lag" else -count)
            if back and id(node) not in callees and (name := name_of(node)) in columns:
                self.shifts[shift_name(str(name), back)] = str(name), back
                return quoted(shift_name(str(name), back))
            return None

        callees = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        return substitute(tree, new)


def shifted_text(text: str, columns: Collection[str]) -> tuple[str, Shifts]:
    """Rewrite an expression, and return the shifted columns that it then reads."""
    if not re.search(rf"(?<![\w.])({'|'.join(SHIFTING)})\s*\(", text):
        return text, {}
    shifter = Shifter()
    return ast.unparse(shifter.rewritten(parse_code(text), columns, {})), shifter.shifts


def _arguments(
    call: ast.Call, columns: Collection[str], constants: Mapping[str, Any]
) -> tuple[ast.expr, int]:
    name, given = name_of(call.func), [*call.args, *(keyword.value for keyword in call.keywords)]
    named = all(keyword.arg in ("k", "n", "periods") for keyword in call.keywords)
    count: Any = 1
    if given[1:]:
        text = ast.unparse(given[1])
        count = int(text) if text.isdigit() else constants.get(text)
    whole = isinstance(count, Integral) and int(count) >= (name == "diff")
    if not (call.args and len(given) <= 2 and named and whole and reads_any(given[0], columns)):
        raise OrthoError(
            f"Cannot read {ast.unparse(call)!r}. Write {name}(x) for a column x, or {name}(x, 2) "
            "for a positive whole number of periods, with one term for each."
        )
    return given[0], int(count)


def signature(
    source: str, shifts: Mapping[str, tuple[str, int]], variables: Collection[str]
) -> Any:
    """Return what code computes whatever its date, and the periods back of the last that it reads.

    Two pieces of code of which one is a lag of the other differ only in that number.
    """
    tree = parse_code(source.replace("np.", "_"))
    names = [name for node in ast.walk(tree) if (name := name_of(node)) in variables]
    dated = {name: shifts.get(str(name), (name, 0)) for name in names}
    latest = min((back for _, back in dated.values()), default=0)

    def new(node: ast.AST) -> str | None:
        if isinstance(node, ast.Call) and name_of(node.func) == "I" and len(node.args) == 1:
            return ast.unparse(substitute(node.args[0], new))
        if (name := name_of(node)) in dated:
            return quoted(shift_name(str(dated[name][0]), dated[name][1] - latest))
        return None

    return ast.dump(substitute(tree, new)), latest
