"""Design matrices that can be rebuilt on other values of their variables."""

import ast
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from orthofe.arrays import Array
from orthofe.columns.frame import (
    as_plain,
    check_not_numbers_as_text,
    column_names,
    is_text,
    plain_numbers,
    singles,
)
from orthofe.columns.stored import locate
from orthofe.errors import OrthoError
from orthofe.formula.callables import Borrowed
from orthofe.formula.coding import (
    Column,
    columns_of,
    dense_matrix,
    factor_of,
    fewest_columns,
    filled,
    name_of_column,
)
from orthofe.formula.dummies import Dummies
from orthofe.formula.factor import (
    Columns,
    Computation,
    Factor,
    as_categories,
    as_column,
    declared_column,
    undeclared,
    unseen_levels,
)
from orthofe.formula.pooling import pooled_source, probe_rows, same_values
from orthofe.formula.scope import Scope, environment_of
from orthofe.formula.shifts import Shifts, shift_calls, signature
from orthofe.formula.syntax import first_argument, name_of, names_in, parse_code, quoted, values_in
from orthofe.formula.terms import Term, check_size, parse_terms, split_terms

# No evaluation tells x.isna() from x > 0: both give an answer where x is missing.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "nan_to_num", "isnan"}
_SAVED = (
    "right",
    "variables",
    "absorbs_intercept",
    "sources",
    "pooled",
    "omitted",
    "parts",
    "held",
)


@dataclass(eq=False)
class Design:
    """The right side of a formula. Patsy's objects are rebuilt on demand and never saved.

    Attributes
    ----------
    variables : list of str
        The columns that it reads; `fit` gives ``columns`` their values in the sample.
    sources : dict
        The code that is run for a factor, where it is not the code that the user wrote.
    pooled : dict
        The factors that read other rows, and so were computed once, with their variables.
    omitted : list of str
        Columns that patsy would make, and that are left out as stated reference levels.
    parts : dict
        The factors that stand for a product of others, as i(a, b) does. An offset has none.
    held : list of str
        The variables that the model computed, which stay as they are when others change.
    shifts : dict
        The variables that lag(), lead() and diff() read, which the frame has yet to be given.
    single : frozenset
        The variables that the data hold as float32.
    shown : bool
        Whether users see the columns' names. If not, they stay patsy's, which never clash.
    fitted : ndarray or None
        The matrix that the model was fitted to.
    """

    right: str
    variables: list[str]
    namespace: dict[str, Borrowed]
    sources: dict[str, str] = field(default_factory=dict)
    pooled: dict[str, list[str]] = field(default_factory=dict)
    omitted: list[str] = field(default_factory=list)
    parts: dict[str, list[str]] = field(default_factory=dict)
    held: list[str] = field(default_factory=list)
    shifts: Shifts = field(default_factory=dict)
    absorbs_intercept: bool = False
    columns: dict[str, pd.Series] = field(default_factory=dict)
    single: frozenset[str] = frozenset()
    shown: bool = True
    fitted: Array | None = None

    @classmethod
    def read(cls, right: str, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Design:
        """Resolve a formula's names; the caller's values by row are added to ``frame``."""
        scope, terms = Scope(frame, caller), parse_terms(right)
        check_size(sum(bool(term.factors) for term in terms), len(frame), at_least=True)
        parts = {c: own for c in _codes(terms) if (own := scope.spellings.parts(c)) is not None}
        return cls._resolved(right, scope, parts)

    def read_offsets(self, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Design | None:
        """Return the design of the offset() terms, whose columns add up to an offset."""
        if not (codes := [code for code, own in self.parts.items() if not own]):
            return None
        return self._resolved(" + ".join(["0", *codes]), Scope(frame, caller), {})

    @classmethod
    def _resolved(cls, right: str, scope: Scope, parts: dict[str, list[str]]) -> Design:
        sources = {code: scope.resolve(code) for code in _codes(split_terms(right, parts))}
        available = {*column_names(scope.frame), *scope.shifter.shifts}
        names = dict.fromkeys(name for source in sources.values() for name in names_in(source)[0])
        changed = {code: source for code, source in sources.items() if source != code}
        variables = [name for name in names if name in available]
        return cls(
            right, variables, scope.namespace, changed, parts=parts, shifts=scope.shifter.shifts
        )

    @classmethod
    def read_outcome(cls, left: str, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Design:
        """Resolve a formula's left side, where operators are arithmetic."""
        is_name = name_of(parse_code(left)) is not None
        return cls.read(left if is_name else f"I({left})", frame, caller)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    def state(self) -> dict[str, Any]:
        """Return plain data for saving, without the columns."""
        namespace = {name: value.state() for name, value in self.namespace.items()}
        return {**{name: vars(self)[name] for name in _SAVED}, "namespace": namespace}

    @classmethod
    def restore(cls, state: dict[str, Any], columns: Columns) -> Design:
        """Undo `state`."""
        namespace = {name: Borrowed.restore(value) for name, value in state["namespace"].items()}
        design = cls(**{**state, "namespace": namespace})
        return design.fit(columns, design.absorbs_intercept)

    @cached_property
    def plain(self) -> bool:
        """Whether the columns are the variables themselves, as when arrays are passed."""
        return self.right == _plain_formula(self.variables)

    @cached_property
    def _written(self) -> list[Term]:
        return split_terms(self.right, self.parts)

    def _source(self, code: str) -> str:
        return self.sources.get(code, code)

    @cached_property
    def _readers(self) -> dict[str, list[str]]:
        readers: dict[str, list[str]] = {name: [] for name in self.variables}
        for code in _codes(self._written):
            for name in {*names_in(self._source(code))[0], *self.pooled.get(code, ())}:
                readers.get(name, []).append(code)
        return readers

    def codes_of(self, variable: str) -> list[str]:
        """Return the factors that read a variable."""
        return self._readers.get(variable, [])

    @property
    def declared(self) -> list[str]:
        """The columns that stand in C(), or alone in i()."""
        sources = [self._source(code) for code in _codes(self._written)]
        inner = [first_argument(parse_code(source), "_i") for source in sources]
        names = [*(declared_column(s)[0] for s in sources), *(name_of(n) for n in inner if n)]
        return [name for name in self.variables if name in names and name not in self.shifts]

    def lags_of(self, outcome: Design) -> dict[str, int]:
        """Return the terms that are the outcome as it was some periods earlier, with how many."""
        if not (self.shifts or outcome.shifts) or outcome.namespace.keys() & {"_constant0"}:
            return {}
        (code,), found = _codes(outcome._written)[:1], {}
        wanted, now = signature(outcome._source(code), outcome.shifts, outcome.variables)
        for code in _codes([term for term in self._written if len(term.factors) == 1]):
            computed, back = signature(self._source(code), self.shifts, self.variables)
            if computed == wanted and back > now:
                found[code] = back - now
        return found

    @property
    def required(self) -> list[str]:
        """The variables whose missing values drop a row: those that no term fills in."""
        return [
            name
            for name in self.variables
            if not all(_handles_missing(c, self._source(c), name) for c in self.codes_of(name))
        ]

    def pool(self, frame: pd.DataFrame, rows: Array) -> Design:
        """Compute what reads other rows on the masked rows, and add it to ``frame``.

        So x - x.mean() does not depend on which rows are dropped later, as in pandas.
        """
        design = replace(self, sources={**self.sources}, pooled={})
        for code in _codes(self._written):
            source = self._source(code)
            read = [name for name in names_in(source)[0] if name in self._readers]
            if new := pooled_source(code, source, read, frame, rows, self.environment):
                if self.shifts and any(
                    not name_of(c.args[0]) for c in shift_calls(parse_code(code))
                ):
                    raise OrthoError(
                        f"The term {code!r} reads all the rows, so it has no lag. Compute it as a "
                        "column first."
                    )
                design.pooled[code], design.sources[code] = read, new
                added = [name for name in names_in(new)[0] if name in frame.columns]
                design.variables = list(dict.fromkeys([*design.variables, *added]))
        return design

    def fit(self, columns: Columns, absorbs_intercept: bool) -> Design:
        """Return the design on these rows, which fix its levels and stateful transforms."""
        own = {name: columns[name] for name in self.variables}
        return replace(
            self,
            columns={name: self._typed(name, column) for name, column in own.items()},
            single=self.single | singles(own),
            absorbs_intercept=absorbs_intercept,
            fitted=None,
        )

    def of_terms(self, right: str, functions: Mapping[str, Borrowed]) -> Design:
        """Return a design of other terms on the same rows, where these factors mean the same."""
        read = {v for code in _codes(parse_terms(right)) for v in names_in(self._source(code))[0]}
        variables = [name for name in self.variables if name in read]
        namespace = {**self.namespace, **functions}
        design = Design(right, variables, namespace, self.sources, single=self.single, shown=False)
        return design.fit(self.columns, True)

    def extended(self, columns: Mapping[str, Any]) -> Design:
        """Return the design with more columns as its last terms, or with new values of them."""
        new = [name for name in columns if name not in self.variables]
        spelt = (quoted(name) if self.plain else f"`{name}`" for name in new)
        return replace(
            self,
            right=" + ".join([self.right, *spelt]),
            variables=[*self.variables, *new],
            columns={**self.columns, **{name: as_column(v) for name, v in columns.items()}},
            fitted=None,
        )

    def holding(self, columns: Columns) -> Design:
        """Do the same for computed columns, which stay as they are when others change."""
        return replace(self.extended(columns), held=list(dict.fromkeys([*self.held, *columns])))

    def _is_bare(self, code: str) -> bool:
        return name_of(parse_code(self._source(code))) is not None

    def _typed(self, name: str, column: pd.Series) -> pd.Series:
        """Make a column a categorical if it is only ever a factor, and plain numbers if it can."""
        codes, numbers = self.codes_of(name), plain_numbers(column)
        bare = [code for code in codes if self._is_bare(code)]
        labels = is_text(column) or isinstance(column.dtype, pd.CategoricalDtype)
        if bare and numbers is None and not labels:
            raise OrthoError(
                f"Column {name!r} has type {column.dtype}. Convert it to numbers, or write "
                f"C({name})."
            )
        if bare and numbers is None:
            check_not_numbers_as_text(column, name)
        column = column if numbers is None else numbers
        declared = (declared_column(self._source(code)) for code in codes if code not in bare)
        if (bare and numbers is not None) or any(d != (name, False) for d in declared):
            return column
        return as_categories(column)

    @cached_property
    def environment(self) -> patsy.EvalEnvironment:
        """The names that terms may use besides columns."""
        return environment_of({name: value.get() for name, value in self.namespace.items()})

    def _computation(self, code: str, columns: Columns, single: frozenset[str]) -> Computation:
        return Computation(code, self._source(code), columns, single, self.environment)

    @cached_property
    def info(self) -> Any:
        """Patsy's description of the matrix, with the intercept even where it is absorbed."""
        length = next((len(column) for column in self.columns.values()), None)
        factors = {
            code: factor_of(
                self._computation(code, self.columns, self.single), self.columns, length
            )
            for code in _codes(self._written)
        }
        terms = [
            Term((factors[f.code] for f in term.factors), term.title) for term in self._written
        ]
        check_size(fewest_columns(terms), length or 0, at_least=True)
        if self.absorbs_intercept:
            # Without it, patsy would give a factor a dummy for every level.
            terms = [patsy.INTERCEPT, *(term for term in terms if term.factors)]
        try:
            return patsy.design_matrix_builders([terms], lambda: iter([{}]), self.environment)[0]
        except (patsy.PatsyError, ValueError) as error:
            raise OrthoError(f"Cannot evaluate the formula {self.right!r}: {error}") from error

    @cached_property
    def _all_names(self) -> dict[Any, list[str]]:
        every, found = self.info.column_names, {}
        for term, where in self.info.term_slices.items():
            names = names_in(term.name())[0] if self.plain and term.factors else every[where]
            if self.shown and self.sources:
                names = list(map(name_of_column, names, columns_of(self.info.term_codings[term])))
            if term.factors or not self.absorbs_intercept:
                found[term] = names
        counts = Counter(name for names in found.values() for name in names)
        if twice := next((name for name, count in counts.items() if count > 1), None):
            raise OrthoError(f"Two terms make a column named {twice!r}. Remove one.")
        return found

    @cached_property
    def _names(self) -> dict[Any, list[str]]:
        terms = self._all_names.items()
        return {term: [name for name in own if name not in self.omitted] for term, own in terms}

    def _columns_of(self, term: Any) -> Iterator[tuple[str, Column]]:
        return zip(self._all_names[term], columns_of(self.info.term_codings[term]))

    def stated_references(self) -> dict[str, list[str]]:
        """Return each column of a level named in Treatment(), with those of all the levels.

        Patsy keeps such a column in C(year, Treatment(2002)):treat, not knowing if the effects
        absorb ``treat``.
        """
        found: dict[str, list[str]] = {}
        for term in self._names:
            for factor in (factor for factor in term.factors if factor.reference is not None):
                alike: dict[Any, list[str]] = {}
                for name, column in self._columns_of(term):
                    rest = tuple(
                        (part.factor, part.number) for part in column if part.factor is not factor
                    )
                    if len(rest) < len(column):
                        alike.setdefault(rest, []).append(name)
                full = (names for names in alike.values() if len(names) == len(factor.levels))
                found |= {names[factor.reference]: names for names in full}
        return found

    @cached_property
    def _terms_by_code(self) -> dict[str, set[int]]:
        positions: dict[str, set[int]] = {}
        for position, term in enumerate(self._names):
            for factor in term.factors:
                positions.setdefault(factor.code, set()).add(position)
        return positions

    def _terms_of(self, variable: str | None) -> dict[Any, list[str]]:
        if variable is None:
            return self._names
        terms = list(self._names)
        positions = {i for code in self.codes_of(variable) for i in self._terms_by_code[code]}
        return {terms[i]: self._names[terms[i]] for i in sorted(positions)}

    @property
    def names(self) -> list[str]:
        """The matrix's column names."""
        return [name for names in self._names.values() for name in names]

    @property
    def terms(self) -> dict[str, list[str]]:
        """The column names of each term."""
        terms = self._names.items()
        return {names[0] if self.plain else term.name(): names for term, names in terms}

    def terms_among(self, right: str) -> list[str]:
        """Return the names of the terms that a part of the formula makes."""
        wanted = [set(_codes([term])) for term in split_terms(right, self.parts) if term.factors]
        return [term.name() for term in self._names if set(_codes([term])) in wanted]

    @property
    def factors(self) -> dict[str, tuple[Factor, ...]]:
        """The factors of each term but the intercept."""
        return {term.name(): term.factors for term in self._names if term.factors}

    @property
    def dummies(self) -> list[Dummies]:
        """The factors of i() and sunab()."""
        found = self.info.factor_infos if self.sources else ()
        return [factor for factor in found if isinstance(factor, Dummies)]

    def numbers(self, term: str, factor: Factor) -> dict[str, int]:
        """Return which of a factor's columns is in each column of a term."""
        columns = dict(self._columns_of(next(own for own in self._names if own.name() == term)))
        return {n: p.number for n in self.terms[term] for p in columns[n] if p.factor is factor}

    def matrix(self, columns: Columns, length: int, variable: str | None = None) -> Array:
        """Build the matrix, or only the columns that `touched` lists for a variable.

        A row in which a term has no value holds NaN.
        """
        return dense_matrix(*self._parts(columns, length, variable), length)

    def lean_matrix(self, columns: Columns, length: int) -> Any:
        """Build the matrix, as a `MixedMatrix` if that saves much memory."""
        return filled(*self._parts(columns, length, None), length)

    def _parts(
        self, columns: Columns, length: int, variable: str | None
    ) -> tuple[list[Column], dict[Factor, Array]]:
        """Return the matrix's columns as products of factors, and those factors' values."""
        terms = self._terms_of(variable)
        width = sum(map(len, terms.values()))
        check_size(width, length)
        values = {}
        for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
            first, factor.first = factor.first, None
            reuse = first is not None and columns is self.columns
            values[factor] = first if reuse else factor.values(columns, length)
        kept = (
            c for term in terms for name, c in self._columns_of(term) if name not in self.omitted
        )
        return list(kept), values

    def touched(self, variable: str) -> list[str]:
        """Return the names of the columns that depend on a variable."""
        return [name for names in self._terms_of(variable).values() for name in names]

    def partners(self, variable: str) -> set[str]:
        """Return the variables that share a term with this one, and itself."""
        codes = [factor.code for term in self._terms_of(variable) for factor in term.factors]
        return {v for code in codes for v in names_in(self._source(code))[0] if v in self._readers}

    def categories(self, variable: str) -> list[tuple[str, tuple[Any, ...]]]:
        """Return the code and levels of each categorical factor that reads a variable."""
        factors = {f.code: f for term in self._terms_of(variable) for f in term.factors}
        found = ((code, factors[code].categories) for code in self.codes_of(variable))
        return [(code, levels) for code, levels in found if levels is not None]

    def base_level(self, variable: str) -> Any:
        """Return the level that treatment coding gives no dummy, or None."""
        codes = self.codes_of(variable)
        for subterm in (
            s for term in self._terms_of(variable) for s in self.info.term_codings[term]
        ):
            for factor, contrast in subterm.contrast_matrices.items():
                omitted = np.flatnonzero(~contrast.matrix.any(axis=1))
                if factor.code in codes and len(omitted) == 1:
                    return factor.levels[omitted[0]]
        own = (factor for factor in self.dummies if factor.code in codes and factor.categories)
        return next((level for factor in own for level in factor.references), None)

    def conform(self, columns: Columns) -> dict[str, pd.Series]:
        """Give new values of the variables the types and levels of the sample's."""
        conformed = {}
        for name, known in self.columns.items():
            column = columns[name]
            if isinstance(known.dtype, pd.CategoricalDtype):
                codes = locate(column.astype(object), known.cat.categories)
                if (unseen := (codes < 0) & column.notna().to_numpy()).any():
                    raise unseen_levels(name, column[unseen].unique())
                column = pd.Series(pd.Categorical.from_codes(codes, dtype=known.dtype))
            elif (numbers := plain_numbers(column)) is not None:
                column = _conform_numbers(name, numbers, known.dtype)
            conformed[name] = column.reset_index(drop=True)
        return conformed

    def check_unchanged(self) -> None:
        """Raise if a function of the caller's no longer gives the terms that were fitted."""
        if self.fitted is None or all(value.is_module for value in self.namespace.values()):
            return
        rebuilt = self.lean_matrix(self.columns, len(self.fitted))
        if changed := self._first_difference(rebuilt, self.fitted):
            raise OrthoError(
                f"The term {changed!r} no longer gives the values that were fitted: a function or "
                "an object that it uses has changed. Restore it, or fit again."
            )

    def _first_difference(self, built: Array, expected: Array) -> str | None:
        if built.shape != expected.shape:
            return self.right
        for name, new, old in zip(self.names, built.T, expected.T):
            if not same_values(new, old):
                return name
        return None

    def check_row_by_row(self, length: int) -> None:
        """Raise unless the terms can be rebuilt at new values: as fitted, and row by row."""
        self.check_unchanged()
        whole = self.lean_matrix(self.columns, length) if self.fitted is None else self.fitted
        culprit, spread = next(iter(self.pooled), None), probe_rows(length)
        for rows in (spread, spread[:1]):
            part = {name: column.iloc[rows] for name, column in self.columns.items()}
            culprit = culprit or self._first_difference(self.matrix(part, len(rows)), whole[rows])
        if culprit:
            raise OrthoError(
                f"The term {culprit!r} depends on other rows, so it cannot be evaluated at new "
                "values. Use center() or standardize(), or a column."
            )

    def evaluate(self, columns: Columns, length: int) -> Any:
        """Return the values of a design that is one factor, such as an outcome, perhaps in C()."""
        code, *more = _codes(parse_terms(self.right)) or ("",)
        if more or not code:
            raise OrthoError(f"The outcome must be one column or expression; got {self.right!r}.")
        own = {name: columns[name] for name in self.variables}
        data = {name: as_plain(column) for name, column in own.items()}
        values = self._computation(code, data, singles(own))(data)
        if np.shape(undeclared(values)) != (length,):
            raise OrthoError(f"The outcome {code!r} must have one value for each row.")
        return values


def _codes(terms: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


def _handles_missing(code: str, source: str, variable: str) -> bool:
    # A missing cohort is never treated.
    cohort = first_argument(parse_code(source), "_sunab")
    if cohort and any(name == variable for _, name in values_in(cohort)):
        return True
    calls = [node.func for node in ast.walk(parse_code(code)) if isinstance(node, ast.Call)]
    return any(getattr(call, "attr", name_of(call)) in _HANDLES_MISSING for call in calls)


def _conform_numbers(name: str, numbers: pd.Series, dtype: Any) -> pd.Series:
    """Give numbers a variable's type, unless that would round them."""
    if dtype.kind not in "bif":
        return numbers
    with np.errstate(invalid="ignore"):
        cast = numbers.to_numpy().astype(dtype)
    if dtype.kind == "f" or (cast == numbers.to_numpy()).all():
        return pd.Series(cast, copy=False)
    if dtype.kind == "b" and not numbers.dropna().isin([0, 1]).all():
        raise OrthoError(
            f"{name!r} is boolean, so it can be set only to True or False. To set it to a share, "
            "store it as 0 and 1 with astype(int), and fit again."
        )
    return numbers.astype(float)


def plain_design(names: Sequence[str]) -> Design:
    """Return the design whose columns are the named variables themselves, as for arrays."""
    return Design(_plain_formula(names), list(names), {})


def _plain_formula(names: Sequence[str]) -> str:
    return " + ".join(["-1", *map(quoted, names)])
