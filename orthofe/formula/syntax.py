"""The Python code inside a formula's term, as a tree."""

import ast
import re
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache
from keyword import iskeyword

from orthofe.errors import OrthoError

QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]+)`""")


def backquoted(text: str) -> list[str]:
    """Return the names that stand between backquotes and could not stand bare."""
    return [name for name in QUOTED.findall(text) if name and spelt(name) != name]


def without_backquotes(text: str) -> str:
    """Return code in which `a name` is Q('a name')."""
    return QUOTED.sub(lambda found: spelt(found[1]) if found[1] else found[0], text)


def spelt(name: str) -> str:
    """Return the shortest code that reads a column."""
    return name if name.isidentifier() and not iskeyword(name) else quoted(name)


def shown(code: str) -> str:
    """Return a factor's name in tables: its code, or a backquoted name without its quotes."""
    found = QUOTED.fullmatch(code)
    return (found and found[1]) or code


def parse_code(code: str) -> ast.expr:
    """Return a new tree of a factor's code."""
    try:
        return ast.parse(without_backquotes(code).strip(), mode="eval").body
    except (SyntaxError, RecursionError) as error:
        raise OrthoError(
            f"Cannot read the term {code!r}. Join terms with +, and write a column name with "
            "spaces as `my name` or Q('my name')."
        ) from error


def quoted(name: str) -> str:
    """Return the code that reads a column of any name."""
    return f"Q({name!r})"


def name_of(node: ast.AST) -> str | None:
    """Return the name that a node is, bare or in Q()."""
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
    return None


def first_argument(node: ast.AST, function: str) -> ast.expr | None:
    """Return the first argument of a call of the named function, or None for any other node."""
    match node:
        case ast.Call(ast.Name(id=called), [argument, *_]) if called == function:
            return argument
    return None


def operands(node: ast.AST) -> Iterator[ast.expr]:
    """Yield the expressions directly inside a node, but not the bare name of what it calls."""
    if name_of(node) is not None:
        return
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield from operands(child)
        elif not (
            isinstance(node, ast.Call) and child is node.func and isinstance(child, ast.Name)
        ):
            yield child


def values_in(node: ast.expr) -> list[tuple[ast.expr, str]]:
    """Return the nodes that read a value from outside the code, with its name."""
    if (name := name_of(node)) is not None:
        return [(node, name)]
    return [found for child in operands(node) for found in values_in(child)]


def reads_any(node: ast.expr, names: Collection[str]) -> bool:
    """Say whether a node reads one of the names as a value."""
    return any(name in names for _, name in values_in(node))


@lru_cache(maxsize=8192)
def names_in(code: str) -> tuple[list[str], list[str]]:
    """Return the names that a factor's code reads as values, and the bare names that it calls."""
    tree = parse_code(code)
    called = [name_of(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)]
    values = [name for _, name in values_in(tree)]
    return list(dict.fromkeys(values)), list(dict.fromkeys(filter(None, called)))


def substitute(tree: ast.expr, new: Callable[[ast.AST], str | None]) -> ast.expr:
    """Replace, in place, the outermost nodes for which ``new`` gives code."""

    class Substitution(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            code = new(node)
            return self.generic_visit(node) if code is None else parse_code(code)

    return Substitution().visit(tree)  # type: ignore[return-value]
