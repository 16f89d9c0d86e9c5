"""Expressions and NumPy functions of named effects, parameters and columns."""

import ast
import inspect
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from orthofe.errors import OrthoError, listed, unknown
from orthofe.sample.callables import Borrowed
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
    """

    def __init__(self, source: Any) -> None:
        self.names: list[str] = []
        self.compared: list[str] = []
        self.source: str | Borrowed
        if isinstance(source, str):
            self.source, self.label = source, source.strip()
            self._evaluate = self._parse(self.label)
        elif callable(source):
            self.label = getattr(source, "__name__", "function")
            self.source, self.names = Borrowed(self.label, source), _arguments(source)
        else:
            raise OrthoError(f"Expected an expression as text or a function; got {source!r}.")

    def __call__(self, values: Mapping[str, Any]) -> Any:
        if isinstance(self.source, str):
            return self._evaluate(values)
        return self.source.get()(**{name: values[name] for name in self.names})

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.source, str):
            return Expression, (self.source,)
        return object.__new__, (Expression,), vars(self)

    def state(self) -> Any:
        """Return plain data for saving."""
        if isinstance(self.source, str):
            return self.source
        return {"function": self.source.state(), "names": self.names}

    @classmethod
    def restore(cls, state: Any) -> "Expression":
        """Undo `state`."""
        if isinstance(state, str):
            return cls(state)
        expression = object.__new__(cls)
        expression.source, expression.names = Borrowed.restore(state["function"]), state["names"]
        expression.label, expression.compared = expression.source.name, []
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
                compare = _COMPARISONS[type(op)]
                self.compared += [n.id for n in ast.walk(node) if isinstance(n, ast.Name)]
                return self._apply(lambda a, b: 1.0 * compare(a, b), [left, right])
            case ast.Call(callee, arguments, []):
                return self._apply(_function(ast.unparse(callee), len(arguments)), arguments)
        raise OrthoError(
            f"{ast.unparse(node)!r} is not supported in an expression. Use numbers, names, "
            f"+ - * / ** (not ^), comparisons, and the functions {listed(sorted(_FUNCTIONS), 100)}."
        )


def _function(spelling: str, count: int) -> Any:
    module, _, name = spelling.rpartition(".")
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
