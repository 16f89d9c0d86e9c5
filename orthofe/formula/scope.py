"""The caller's objects in a formula, which are read once.

Values by row become columns of the model's frame, which then follow the rows
through ``subset``, missing values and resampling; other data are copied.
"""

import ast
import builtins
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from orthofe.columns.frame import align, column_names, is_polars, read_column, source_of
from orthofe.errors import OrthoError, ignoring, unknown
from orthofe.formula.callables import Borrowed
from orthofe.formula.factor import Computation, as_column
from orthofe.formula.habits import check_name, check_operators
from orthofe.formula.shifts import SHIFTING, Shifter, shift_calls
from orthofe.formula.spellings import DECLARING, FUNCTIONS, Spellings
from orthofe.formula.syntax import (
    name_of,
    names_in,
    operands,
    parse_code,
    quoted,
    reads_any,
    substitute,
    values_in,
)
from orthofe.formula.terms import check_size

_BUILT_IN = {"np": np, **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
_BUILT_IN |= FUNCTIONS
_RESERVED = ("C", "I", "Q", *FUNCTIONS)
# These take a table of values, which is not one for each row even if it is as long.
_LOOKUPS = ("map", "replace", "isin", "in1d", "interp", "searchsorted", "digitize", "cut", "take")
_PANDAS = (pd.Series, pd.DataFrame)
_SEQUENCES = (*_PANDAS, pd.Index, pd.api.extensions.ExtensionArray, np.ndarray, list)
_DATA = (*_SEQUENCES, tuple, set, dict)
_STATEFUL = "__patsy_stateful_transform__"


def environment_of(names: Mapping[str, Any]) -> patsy.EvalEnvironment:
    """Return the names that terms may use besides columns."""
    reserved = {name: _BUILT_IN[name] for name in _RESERVED}
    return patsy.EvalEnvironment([reserved, names, _BUILT_IN])


class Scope:
    """Resolves the names in a formula's factors, filling ``namespace`` and adding to the frame."""

    def __init__(self, frame: pd.DataFrame, caller: Mapping[str, Any]) -> None:
        self.frame, self.caller, self.environment = frame, caller, environment_of(caller)
        self.given = set(column_names(frame))
        self.namespace: dict[str, Borrowed] = {}
        self.shifter = Shifter([name for name in SHIFTING if not callable(caller.get(name))])

    @property
    def spellings(self) -> Spellings:
        """The rewriter. Keeping it would make a cycle, which would keep the frame alive."""
        return Spellings(self.caller, self._on_all_rows)

    def resolve(self, code: str) -> str:
        """Return code that reads only the frame's columns, ``namespace`` and built-in names."""
        if name_of(tree := parse_code(code)) in self.given:
            return code
        check_operators(code, tree)
        written, tree = ast.dump(tree), self.spellings.rewritten(tree)
        self._check(code, tree)
        found: dict[int, str] = {}
        self._capture(tree, None, found)
        tree = self._shifted(code, substitute(tree, lambda node: found.get(id(node))))
        source = code if ast.dump(tree) == written else ast.unparse(tree)
        values, called = names_in(source)
        columns = set(column_names(self.frame))
        for name in [*(name for name in values if name not in columns), *called]:
            if name in self.caller and name not in _RESERVED and name not in self.namespace:
                self.namespace[name] = Borrowed(name, self.caller[name])
        return source

    def _shifted(self, code: str, tree: ast.expr) -> ast.expr:
        if not (
            calls := [c for c in shift_calls(tree) if name_of(c.func) in self.shifter.functions]
        ):
            return tree
        for node in (node for call in calls for node in ast.walk(call)):
            function = name_of(node.func) if isinstance(node, ast.Call) else None
            if hasattr(self.environment.namespace.get(function), _STATEFUL):
                raise OrthoError(
                    f"In the term {code!r}, {function}() reads all the rows. Put it outside, as in "
                    f"{function}(lag(x)), or compute it as a column first."
                )
        constants = {name: value.get() for name, value in self.namespace.items()}
        return self.shifter.rewritten(tree, set(column_names(self.frame)), constants)

    def _on_all_rows(self, node: ast.expr) -> Any:
        source = self.resolve(code := ast.unparse(node))
        read = set(names_in(source)[0]) & set(column_names(self.frame))
        columns = {name: read_column(self.frame, name, code) for name in read}
        names = {name: value.get() for name, value in self.namespace.items()}
        return Computation(code, source, columns, (), environment_of(names))(columns)

    def _check(self, code: str, tree: ast.expr) -> None:
        if any(isinstance(node, ast.Lambda | ast.comprehension) for node in ast.walk(tree)):
            raise OrthoError(
                f"The term {code!r} holds a lambda or a loop. Define a function and call it, or "
                "compute the term as a column first."
            )
        match tree:
            case ast.BinOp(left, ast.BitXor(), right) if not self._is_boolean(left):
                one, other = ast.unparse(left), ast.unparse(right)
                raise OrthoError(
                    f"Before the bar, ^ makes no interaction. Write C({one}):C({other}), or put "
                    f"{code} after the bar."
                )
        values, called = names_in(ast.unparse(tree))
        called = [name for name in called if name not in SHIFTING]
        for name in [*(name for name in values if name not in self.given), *called]:
            if name in _BUILT_IN or hasattr(builtins, name):
                known = name in self.caller or name != name_of(tree)
            else:
                known = name in self.caller
            # A variable of the caller's, such as a loop's i, is no prefix and no function.
            if not known or np.isscalar(self.caller.get(name)) and _is_applied(name, tree):
                check_name(name, tree, self.given)
            if not known:
                raise unknown("name in the formula", name, column_names(self.frame))

    def _is_boolean(self, node: ast.expr) -> bool:
        return pd.api.types.infer_dtype(as_column(self._on_all_rows(node))) == "boolean"

    def _value(self, node: ast.expr) -> Any:
        """Return the value of a part that reads no column; None if it has none of its own."""
        if reads_any(node, self.given) or is_patsys(node, self.environment):
            return None
        if (name := name_of(node)) is not None:
            return self.caller[name] if name in self.caller else None  # noqa: SIM401
        with suppress(Exception), np.errstate(all="ignore"):
            return self.environment.eval(ast.unparse(node))
        return None

    def _capture(self, node: ast.expr, parent: ast.expr | None, found: dict[int, str]) -> None:
        value = self._value(node)
        if self._is_by_row(value, node, parent):
            if not (self._is_elementwise(node, value) or self._reads_named_rows(node)):
                found[id(node)] = self._as_columns(node, value)
                return
        elif (isinstance(value, _DATA) or np.isscalar(value)) and self._reads_data(node):
            name = f"_constant{len(self.namespace)}"
            with suppress(TypeError):
                value = deepcopy(value)
            self.namespace[name], found[id(node)] = Borrowed(name_of(node) or name, value), name
            return
        for child in operands(node):
            self._capture(child, node, found)

    def _reads_data(self, node: ast.expr) -> bool:
        return any(
            name in self.caller and not isinstance(self.caller[name], ModuleType)
            for _, name in values_in(node)
        )

    def _is_by_row(self, value: Any, node: ast.expr, parent: ast.expr | None) -> bool:
        if (
            not (isinstance(value, _SEQUENCES) or is_polars(value))
            or getattr(value, "shape", None) == ()
        ):
            return False
        match parent:
            case ast.Attribute() | ast.Subscript() if node is parent.value:
                # The rest of the chain reads columns, as in table.loc[id] or df.z.add(x).
                if isinstance(parent, ast.Subscript) or parent.attr in ("loc", "iloc", "reindex"):
                    return False
            case ast.Call(ast.Attribute(owner, method), arguments) if method in _LOOKUPS:
                if not (isinstance(self._value(owner), ModuleType) and arguments[:1] == [node]):
                    return False
            case ast.Call(ast.Name(function), arguments):
                if function == "C" and arguments[:1] != [node]:
                    return False
                if function not in _RESERVED and len(value) < len(self.frame):
                    return False
        return isinstance(value, _PANDAS) or len(value) == len(self.frame)

    def _is_elementwise(self, node: ast.expr, value: Any) -> bool:
        """Say whether a Series is arithmetic on other Series, which may be the data's columns."""
        function = self._value(node.func) if isinstance(node, ast.Call) else None
        simple = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)
        parts = [self._value(child) for child in operands(node)]
        return (
            isinstance(value, pd.Series)
            and (simple or isinstance(function, np.ufunc))
            and all(isinstance(part, pd.Series) or not np.ndim(part) for part in parts)
        )

    def _reads_named_rows(self, node: ast.expr) -> bool:
        """Say whether a part is a function of vectors with names, which new data can supply."""
        if name_of(node) or any(isinstance(part, ast.Subscript) for part in ast.walk(node)):
            return False
        values = [self._value(part) for part, _ in values_in(node)]
        data = [value for value in values if isinstance(value, _DATA)]
        return bool(data) and all(
            value.index.equals(self.frame.index)
            if isinstance(value, pd.Series)
            else isinstance(value, np.ndarray) and value.shape == (len(self.frame),)
            for value in data
        )

    def _as_columns(self, node: ast.expr, value: Any) -> str:
        label = name_of(node) or ast.unparse(node)
        if len(np.shape(value)) == 1:
            value = read_column(self.frame, value, label)
            if name_of(node) is None and (name := source_of(self.frame, value)):
                return quoted(name)
        elif isinstance(value, pd.DataFrame):
            value = align(self.frame.index, value, label)
        return add_columns(self.frame, label, value)


def _is_applied(name: str, tree: ast.expr) -> bool:
    """Say whether a name is called, or followed by a dot."""
    heads = (getattr(node, "func", None) or getattr(node, "value", None) for node in ast.walk(tree))
    return any(isinstance(head, ast.Name) and head.id == name for head in heads)


def add_columns(frame: pd.DataFrame, label: str, values: Any) -> str:
    """Put values, in the order of its rows, in the frame, and return the code that reads them."""
    if np.ndim(values) == 1:
        frame[label] = as_column(values).array.copy()
        return quoted(label)
    check_size(np.shape(values)[1], len(frame))
    names = [f"{label}[{j}]" for j in range(np.shape(values)[1])]
    try:
        matrix = np.array(values, dtype=float).reshape(len(frame), len(names))
    except (TypeError, ValueError) as error:
        raise OrthoError(f"{label!r} in the formula must be a matrix of numbers.") from error
    with ignoring(pd.errors.PerformanceWarning):
        frame[names] = matrix
    return f"np.column_stack([{', '.join(map(quoted, names))}])"


def is_patsys(node: ast.expr, environment: Any) -> bool:
    """Say whether a node declares a factor or calls I or a stateful transform."""
    called = [name_of(call.func) for call in ast.walk(node) if isinstance(call, ast.Call)]
    return any(
        name in ("C", "I", *DECLARING) or hasattr(environment.namespace.get(name), _STATEFUL)
        for name in called
    )
