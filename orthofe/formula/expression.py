"""Expressions and NumPy functions of named effects, parameters and columns."""

import ast
import inspect
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from orthofe.columns.frame import is_single
from orthofe.errors import OrthoError, listed, unknown
from orthofe.formula.callables import Borrowed, function_name
from orthofe.formula.syntax import values_in
from orthofe.series.series import RULES

_MODULES = ("np", "numpy", "special", "scipy.special")
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: operator.pow,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FUNCTIONS: dict[str, Any] = {
    **{
        function.__name__: function
        for function in RULES
        if function not in (*_OPERATORS.values(), *_COMPARISONS.values())
    },
    "abs": np.absolute,
    "lgamma": special.gammaln,
}
_LONGEST = 10_000

Evaluator = Callable[[Mapping[str, Any]], Any]


class Expression:
    """Text, parsed against a fixed set of operators and functions, or a function's arguments.

    ``names`` lists what it reads, in order of appearance, and ``compared`` those inside a
    comparison. Calling it takes a mapping of the names.
    A saved lambda is asked for by its ``role``.
    """

    _single: frozenset[str] = frozenset()
    _witness: tuple[dict[str, Any], Any] | None = None

    def __init__(self, source: Any, role: str = "model") -> None:
        self.names: list[str] = []
        self.compared: list[str] = []
        self.source: str | Borrowed
        if isinstance(source, str):
            self.source, self.label = source, source.strip()
            self._evaluate = self._parse(self.label)
        elif callable(source):
            self.label = getattr(source, "__name__", "function")
            self.source = Borrowed(function_name(source, role), source)
            self.names = _arguments(source)
        else:
            raise OrthoError(f"Expected an expression as text or a function; got {source!r}.")

    def __call__(self, values: Mapping[str, Any]) -> Any:
        if isinstance(self.source, str):
            return self._evaluate(values)
        function = self.source.get()
        if self._witness is not None:
            self._check_unchanged(function, *self._witness)
        return function(**{name: values[name] for name in self.names})

    def remember(self, values: Mapping[str, Any]) -> None:
        """Record what a function gives at these values, which it must give from now on."""
        self._witness = {name: np.copy(values[name])[()] for name in self.names}, self(values)

    def _check_unchanged(self, function: Any, values: dict[str, Any], expected: Any) -> None:
        with np.errstate(all="ignore"):
            found = function(**{name: value.copy() for name, value in values.items()})
        if np.array_equal(found, expected) or np.allclose(found, expected, 1e-9, 1e-12, True):
            return
        raise OrthoError(
            f"The function {self.label!r} no longer gives the values that it gave when the model "
            "was made: it, or an object that it uses, has changed. Restore it, or make the model "
            "again."
        )

    def read_types(self, frame: pd.DataFrame) -> None:
        """Make comparisons of the frame's float32 columns in that precision, as pandas does."""
        compared = [name for name in self.compared if name in frame.columns]
        self._single = frozenset(name for name in compared if is_single(frame[name]))

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.source, str):
            return Expression, (self.source,), {"_single": self._single}
        return object.__new__, (Expression,), vars(self)

    def state(self) -> Any:
        """Return plain data for saving."""
        if isinstance(self.source, str):
            return self.source
        return {"function": self.source.state(), "names": self.names, "witness": self._witness}

    @classmethod
    def restore(cls, state: Any) -> Expression:
        """Undo `state`."""
        if isinstance(state, str):
            return cls(state)
        expression = object.__new__(cls)
        expression.source, expression.names = Borrowed.restore(state["function"]), state["names"]
        expression.label, expression.compared = expression.source.name, []
        expression._witness = state.get("witness")
        return expression

    def columns(self, symbols: Collection[str], available: Sequence[Any]) -> list[str]:
        """Return the names that are columns, raising for one that is nothing or is ambiguous."""
        for name in self.names:
            if name in symbols and name in available:
                raise OrthoError(
                    f"{name!r} is both a column and an effect or parameter. Rename one of them."
                )
            if name not in symbols and name not in available:
                raise unknown("name", name, [*symbols, *available])
        return [name for name in self.names if name not in symbols]

    def check_uses(self, symbols: Collection[str]) -> None:
        """Raise for a parameter or effect that the expression never reads."""
        if unused := [name for name in symbols if name not in self.names]:
            raise OrthoError(
                f"{listed(unused)} is named in start or effects but is not in the model, whose "
                f"names are {listed(self.names)}."
            )

    def _parse(self, text: str) -> Evaluator:
        if len(text) > _LONGEST:
            raise OrthoError(f"An expression may have at most {_LONGEST:,} characters.")
        try:
            return self._compile(ast.parse(f"({text})", mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
            raise OrthoError(f"Cannot read the expression {text!r}: {error}.") from error

    def _name(self, name: str) -> Evaluator:
        if name not in self.names:
            self.names.append(name)
        return operator.itemgetter(name)

    def _apply(self, function: Any, nodes: Sequence[ast.expr]) -> Evaluator:
        parts = [self._compile(node) for node in nodes]
        return lambda values: function(*(part(values) for part in parts))

    def _compare(self, kind: type, names: set[str], *sides: Any) -> Any:
        if names <= self._single and all(getattr(s, "dtype", None) == np.float64 for s in sides):
            sides = tuple(side.astype(np.float32) for side in sides)
        return 1.0 * _COMPARISONS[kind](*sides)

    def _compile(self, node: ast.expr) -> Evaluator:
        match node:
            case ast.Constant(value=int() | float() as number):
                constant = np.float64(number)
                return lambda values: constant
            case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
                return self._name(name)
            case ast.Attribute(ast.Name("np" | "numpy"), "pi" | "e" as name):
                return lambda values: getattr(np, name)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [left, right])
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [operand])
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                names = {name for _, name in values_in(node)}
                self.compared += sorted(names)
                return self._apply(partial(self._compare, type(op), names), [left, right])
            case ast.Call(callee, arguments, []):
                return self._apply(_function(ast.unparse(callee), len(arguments)), arguments)
        raise OrthoError(
            f"{ast.unparse(node)!r} is not supported in an expression. Use numbers, names, "
            f"+ - * / ** (not ^), comparisons, and the functions {listed(sorted(_FUNCTIONS), 100)}."
        )


def _function(spelling: str, count: int) -> Any:
    module, _, name = spelling.rpartition(".")
    if spelling in ("sunab", "i", "C"):
        raise OrthoError(
            f"An expression has no linear index to which the columns of {spelling}() could be "
            "added. Write each as a parameter times a column, or use a class that has an index."
        )
    if name not in _FUNCTIONS or module not in ("", *_MODULES):
        raise unknown("function", spelling, sorted(_FUNCTIONS))
    needed = getattr(_FUNCTIONS[name], "nin", 3)
    if count != needed:
        raise OrthoError(f"{spelling} takes {needed} argument{'s' * (needed > 1)}; got {count}.")
    return _FUNCTIONS[name]


def _arguments(function: Any) -> list[str]:
    parameters = list(inspect.signature(function).parameters.values())
    if any(
        p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.default is p.empty
        for p in parameters
    ):
        raise OrthoError(
            "A function must name each effect, parameter and column that it reads as an argument, "
            "as in lambda a, b, x: a * np.exp(b * x)."
        )
    return [parameter.name for parameter in parameters if parameter.default is parameter.empty]
