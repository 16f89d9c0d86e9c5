"""Design matrices that can be rebuilt on other values of their variables."""

import builtins
import re
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from orthofe.arrays import Array
from orthofe.errors import OrthoError, listed, unknown
from orthofe.sample.callables import Borrowed
from orthofe.sample.formula import names_in, parse_terms
from orthofe.sample.frame import (
    check_not_numbers_as_text,
    column_names,
    is_text,
    plain_numbers,
    read_column,
)

MAX_COLUMNS = 2_000
_MAX_CELLS = 1_000_000_000
_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|nan_to_num|isnan)\b")
_READS_OTHER_ROWS = re.compile(r"\.\s*(shift|diff|pct_change|rolling|cumsum)\s*\(")
_KEEP_NAN = patsy.NAAction(on_NA="raise", NA_types=[])

Columns = Mapping[str, pd.Series]


class Design:
    """The right side of a formula. Patsy's objects are rebuilt on demand and never saved.

    ``variables`` are the columns that it reads; `fit` gives it their values in the sample.
    """

    def __init__(self, right: str, variables: list[str], namespace: dict[str, Borrowed]) -> None:
        self.right, self.variables, self.namespace = right, variables, namespace
        self.columns: dict[str, pd.Series] = {}
        self.absorbs_intercept = False
        # A plain design's columns are its variables, as when arrays are passed.
        self.plain = right == _plain_formula(variables)

    @classmethod
    def read(cls, right: str, frame: pd.DataFrame, caller: Mapping[str, Any]) -> "Design":
        """Resolve a formula's names; the caller's row-length arrays are added to ``frame``."""
        variables, namespace = [], {}
        for code in _codes(right):
            if _READS_OTHER_ROWS.search(code):
                raise OrthoError(
                    f"The term {code!r} reads other rows, which dropping or splitting rows would "
                    "change. Compute it as a column first."
                )
            values, functions = names_in(code)
            for name in values + functions:
                if (
                    name in values
                    and name not in column_names(frame)
                    and _by_row(caller, name, frame)
                ):
                    frame[name] = read_column(frame, caller[name], name).set_axis(frame.index)
                if name in values and name in column_names(frame):
                    variables.append(name)
                elif name in caller and name not in ("C", "I", "Q"):
                    namespace[name] = Borrowed(name, caller[name])
                elif not (name == "np" or hasattr(patsy.builtins, name) or _is_builtin(name, code)):
                    raise unknown("name in the formula", name, column_names(frame))
        return cls(right, list(dict.fromkeys(variables)), namespace)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "info"}

    def state(self) -> dict[str, Any]:
        """Return plain data for saving, without the columns."""
        namespace = {name: value.state() for name, value in self.namespace.items()}
        kept = {name: vars(self)[name] for name in ("right", "variables", "absorbs_intercept")}
        return {**kept, "namespace": namespace}

    @classmethod
    def restore(cls, state: dict[str, Any], columns: Columns) -> "Design":
        """Undo `state`."""
        namespace = {name: Borrowed.restore(value) for name, value in state["namespace"].items()}
        design = cls(state["right"], state["variables"], namespace)
        return design.fit(columns, state["absorbs_intercept"])

    def codes_of(self, variable: str) -> list[str]:
        """Return the factors that read a variable."""
        return [code for code in _codes(self.right) if variable in names_in(code)[0]]

    @property
    def required(self) -> list[str]:
        """The variables whose missing values drop a row: those that no term fills in."""
        return [
            v for v in self.variables if not all(map(_HANDLES_MISSING.search, self.codes_of(v)))
        ]

    def fit(self, columns: Columns, absorbs_intercept: bool) -> "Design":
        """Return the design on these rows, which fix its levels and stateful transforms."""
        design = type(self)(self.right, self.variables, self.namespace)
        design.columns = {name: self._typed(name, columns[name]) for name in self.variables}
        design.absorbs_intercept = absorbs_intercept
        return design

    def _typed(self, name: str, column: pd.Series) -> pd.Series:
        """Give a column a type that patsy reads quickly and correctly."""
        codes, numbers = self.codes_of(name), plain_numbers(column)
        declared = all(re.match(r"C\((Q\(.*?\)|\w+)\s*[,)]", code) for code in codes)
        whole = all(re.fullmatch(r"Q\(.*\)|\w+", code) or code.startswith("C(") for code in codes)
        if numbers is not None and not declared:
            # Products of large integers would wrap around silently.
            wide = (
                numbers.dtype.kind == "i"
                and not whole
                and not re.search(r"C\(|[&|]", "".join(codes))
            )
            return numbers.astype(float) if wide else numbers
        if not declared and (is_text(column) or isinstance(column.dtype, pd.CategoricalDtype)):
            if whole or not re.search("==|!=|isin|astype|str", "".join(codes)):
                check_not_numbers_as_text(column, name)
        elif not declared and whole:
            raise OrthoError(
                f"Column {name!r} has type {column.dtype}. Convert it to numbers, or write "
                f"C({name})."
            )
        if not whole or any("levels" in code for code in codes):
            return column if numbers is None else numbers
        factor = (column if numbers is None else numbers).astype("category")
        factor = factor.cat.remove_unused_categories()
        levels = factor.cat.categories
        if len(levels) > MAX_COLUMNS:
            raise OrthoError(
                f"{name!r} has {len(levels):,} levels, such as {listed(levels[:3])}; a formula may "
                f"have {MAX_COLUMNS:,} columns. Absorb it as an effect: 'y ~ x | id + {name}'."
            )
        if (spelt := levels.astype(str).str.strip()).has_duplicates:
            raise OrthoError(
                f"{name!r} has levels that differ only in type or surrounding spaces: "
                f"{listed(levels[spelt.duplicated(keep=False)], 4)}. Clean the column."
            )
        return factor

    @property
    def environment(self) -> patsy.EvalEnvironment:
        """The names that terms may use besides columns."""
        return patsy.EvalEnvironment([{k: v.get() for k, v in self.namespace.items()}, {"np": np}])

    @cached_property
    def info(self) -> Any:
        """Patsy's description of the matrix, with the intercept even where it is absorbed."""
        terms = parse_terms(self.right)
        if self.absorbs_intercept:
            # Without it, patsy would give a factor a dummy for every level.
            terms = [patsy.INTERCEPT, *(term for term in terms if term != patsy.INTERCEPT)]
        data, environment = self.columns, self.environment
        try:
            with np.errstate(all="ignore"):
                return patsy.design_matrix_builders(
                    [terms], lambda: iter([data]), environment, _KEEP_NAN
                )[0]
        except patsy.PatsyError as error:
            raise OrthoError(f"Cannot evaluate the formula {self.right!r}: {error}") from error

    @property
    def names(self) -> list[str]:
        """The matrix's column names."""
        return [name for names in self._terms_of(None).values() for name in names]

    @property
    def terms(self) -> dict[str, list[str]]:
        """The column names of each term."""
        terms = self._terms_of(None).items()
        return {names[0] if self.plain else term.name(): names for term, names in terms}

    def matrix(self, columns: Columns, length: int, variable: str | None = None) -> Array:
        """Build the matrix, or only the columns that `touched` lists for a variable."""
        if length * len(self.names) > _MAX_CELLS or len(self.names) > MAX_COLUMNS:
            raise OrthoError(
                f"The formula makes {len(self.names):,} columns on {length:,} rows; the limits are "
                f"{MAX_COLUMNS:,} columns and {_MAX_CELLS:,} cells. Absorb large factors after a "
                "bar."
            )
        terms = self._terms_of(variable)
        matrix = np.ones((length, sum(len(names) for names in terms.values())), order="F")
        first = 0
        for term, names in terms.items():
            if term.factors:
                try:
                    with np.errstate(all="ignore"):
                        built = patsy.build_design_matrices(
                            [self.info.subset([term])], columns, _KEEP_NAN
                        )
                except (patsy.PatsyError, NotImplementedError) as error:
                    raise OrthoError(
                        f"Cannot evaluate the term {term.name()!r}: {error}"
                    ) from error
                matrix[:, first : first + len(names)] = built[0]
            first += len(names)
        return matrix

    def _terms_of(self, variable: str | None) -> dict[Any, list[str]]:
        codes = None if variable is None else self.codes_of(variable)
        return {
            term: names_in(term.name())[0] if self.plain else self.info.column_names[where]
            for term, where in self.info.term_slices.items()
            if (term.factors or not self.absorbs_intercept)
            and (codes is None or any(factor.code in codes for factor in term.factors))
        }

    def touched(self, variable: str) -> list[str]:
        """Return the names of the columns that depend on a variable."""
        return [name for names in self._terms_of(variable).values() for name in names]

    def partners(self, variable: str) -> set[str]:
        """Return the variables that share a term with this one, and itself."""
        codes = [factor.code for term in self._terms_of(variable) for factor in term.factors]
        return {name for code in codes for name in names_in(code)[0] if name in self.variables}

    def categories(self, variable: str) -> list[tuple[str, tuple[Any, ...]]]:
        """Return the code and levels of each categorical factor that reads a variable."""
        infos, codes = self.info.factor_infos.items(), self.codes_of(variable)
        return [
            (f.code, i.categories) for f, i in infos if f.code in codes and i.type == "categorical"
        ]

    def base_level(self, variable: str) -> Any:
        """Return the level that treatment coding gives no dummy, or None."""
        codes = self.codes_of(variable)
        for subterms in self.info.term_codings.values():
            for factor, contrast in (
                item for s in subterms for item in s.contrast_matrices.items()
            ):
                omitted = np.flatnonzero(~contrast.matrix.any(axis=1))
                if factor.code in codes and len(omitted) == 1:
                    return self.info.factor_infos[factor].categories[omitted[0]]
        return None

    def conform(self, columns: Columns) -> dict[str, pd.Series]:
        """Give new values of the variables the types and levels of the sample's."""
        conformed = {}
        for name, known in self.columns.items():
            column = columns[name]
            if isinstance(known.dtype, pd.CategoricalDtype):
                codes = known.cat.categories.get_indexer(column.astype(object))
                if (codes < 0).any():
                    raise OrthoError(
                        f"{name!r} has levels that the fit never saw: "
                        f"{listed(column[codes < 0].unique(), 5)}. Drop those rows."
                    )
                column = pd.Series(pd.Categorical.from_codes(codes, dtype=known.dtype))
            elif (numbers := plain_numbers(column)) is not None:
                column = numbers.astype(known.dtype) if known.dtype.kind in "bf" else numbers
            conformed[name] = column.reset_index(drop=True)
        return conformed

    def check_row_by_row(self, length: int) -> None:
        """Raise if a term's value in one row depends on the others, as x - x.mean() does."""
        count = min(length, 200)
        whole = self.matrix(self.columns, length)[:count]
        for rows in (slice(0, 1), slice(count // 2, count)):
            part = {name: column.iloc[rows] for name, column in self.columns.items()}
            built = self.matrix(part, len(whole[rows]))
            same = np.isclose(built, whole[rows], rtol=1e-9, atol=0, equal_nan=True).all(axis=0)
            if not same.all():
                raise OrthoError(
                    f"The term {self.names[np.argmin(same)]!r} depends on other rows, so it cannot "
                    "be evaluated at new values. Use center() or standardize(), or a column."
                )

    def evaluate(self, columns: Columns, length: int) -> pd.Series:
        """Return the values of a design that is one factor, such as an outcome."""
        code, *more = _codes(self.right) or ("",)
        if more or not code:
            raise OrthoError(f"The outcome must be one column or expression; got {self.right!r}.")
        environment = self.environment.with_outer_namespace(vars(patsy.builtins))
        numbers = {name: plain_numbers(columns[name]) for name in self.variables}
        data = {name: columns[name] if value is None else value for name, value in numbers.items()}
        try:
            with np.errstate(all="ignore"):
                values = environment.eval(code, inner_namespace=data)
        except Exception as error:
            raise OrthoError(f"Cannot evaluate the outcome {code!r}: {error}") from error
        values = getattr(values, "data", values) if code.startswith("C(") else values
        if np.shape(values) != (length,):
            raise OrthoError(f"The outcome {code!r} must have one value for each row.")
        return pd.Series(values)


@lru_cache(maxsize=64)
def _codes(right: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(f.code for term in parse_terms(right) for f in term.factors))


def _is_builtin(name: str, code: str) -> bool:
    return hasattr(builtins, name) and name != code


def _by_row(caller: Mapping[str, Any], name: str, frame: pd.DataFrame) -> bool:
    value = caller[name] if name in caller else None  # noqa: SIM401
    return isinstance(value, pd.Series | np.ndarray) and value.shape == (len(frame),)


def plain_design(names: Sequence[str]) -> Design:
    """Return the design whose columns are the named variables themselves, as for arrays."""
    return Design(_plain_formula(names), list(names), {})


def _plain_formula(names: Sequence[str]) -> str:
    return " + ".join(["-1", *(f"Q({name!r})" for name in names)])
