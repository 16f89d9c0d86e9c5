"""One factor of a formula, fitted to a sample: its numbers, or its levels and their codes."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.util import SortAnythingKey

from orthofe.arrays import Array
from orthofe.columns.frame import check_not_numbers_as_text, is_text, plain_numbers
from orthofe.columns.labels import check_labels
from orthofe.columns.stored import locate
from orthofe.errors import OrthoError, listed
from orthofe.formula.precision import is_narrow, read_as_stored
from orthofe.formula.syntax import first_argument, name_of, parse_code, shown, substitute, values_in
from orthofe.formula.terms import MAX_COLUMNS

Columns = Mapping[str, pd.Series]
_DECLARED = type(patsy.builtins.C(None))


class Computation:
    """Code that reads columns, with the types and stateful transforms that ``columns`` fix.

    ``single`` names the columns that the data hold as float32.
    """

    def __init__(
        self, code: str, source: str, columns: Columns, single: Collection[str], environment: Any
    ) -> None:
        self.code, self._single = code, single
        tree = parse_code(source)
        # The second variable of i() goes by its own name.
        self.label = ast.literal_eval(tree.args[1]) if first_argument(tree, "_by") else None  # type: ignore[attr-defined]
        self.bare = name if (name := name_of(tree)) in columns else None
        if self.bare is not None:
            return
        # Under names of our own, a column called C, I or Q hides no function.
        found = [(node, name) for node, name in values_in(tree) if name in columns]
        aliases = {id(node): f"_column{i}" for i, (node, _) in enumerate(found)}
        self._reads = {aliases[id(node)]: name for node, name in found}
        tree = substitute(tree, lambda node: aliases.get(id(node)))

        def attempt(node: ast.expr, data: Any) -> Any:
            try:
                return environment.eval(ast.unparse(node), inner_namespace=data)
            except Exception:
                return None

        stored = {alias: self._stored(name, columns) for alias, name in self._reads.items()}
        self._as_stored = read_as_stored(tree, stored, attempt)
        self._factor, self._state = patsy.EvalFactor(f"({ast.unparse(tree)})"), dict[str, Any]()
        for number in range(self._factor.memorize_passes_needed(self._state, environment)):
            self._run(columns, self._factor.memorize_chunk, number)
            self._run(columns, lambda state, n, _: self._factor.memorize_finish(state, n), number)

    def __call__(self, columns: Columns) -> Any:
        return self._run(columns, self._factor.eval) if self.bare is None else columns[self.bare]

    def _stored(self, name: str, columns: Columns) -> pd.Series:
        return columns[name].astype(np.float32) if name in self._single else columns[name]

    def _run(self, columns: Columns, step: Any, *arguments: Any) -> Any:
        data = {}
        for alias, name in self._reads.items():
            if alias in self._as_stored:
                data[alias] = self._stored(name, columns)
            else:
                column = columns[name]
                data[alias] = column.astype(float) if is_narrow(column) else column
        try:
            with np.errstate(all="ignore"):
                return step(self._state, *arguments, data)
        except (patsy.PatsyError, ValueError) as error:
            self.check_text(columns)
            cause = error.__cause__ or error
            raise OrthoError(
                f"Cannot evaluate the term {self.code!r}: {type(cause).__name__}: {cause}"
            ) from error

    def check_text(self, columns: Columns) -> None:
        """Raise if a column that the code reads is numbers stored as text."""
        for name in self._reads.values():
            if is_text(columns[name]) or isinstance(columns[name].dtype, pd.CategoricalDtype):
                check_not_numbers_as_text(columns[name], name)


class Factor:
    """A computation as a regressor: ``width`` columns of numbers, or one of ``levels`` in each row.

    It follows patsy's protocol for factors, but shows patsy no rows: patsy chooses the contrasts
    and the names. ``first`` holds the values on the sample, until the design has used them.
    """

    origin = None
    levels: tuple[Any, ...] | None = None
    width = 1
    _contrast: Any = None

    def __init__(
        self, compute: Computation, values: Any, columns: Columns, length: int | None
    ) -> None:
        self.code, self._compute = compute.code, compute
        if isinstance(values, _DECLARED):
            self.levels, self._contrast = _declared(values, self._labels(values))
        elif (numbers := self._numbers(values)) is not None:
            self.width = numbers.shape[1]
        else:
            # A method, as in zip.str[:2], shows that the text is meant as text.
            if compute.bare is None and not _has_attribute(self.code):
                compute.check_text(columns)
            self.levels = levels_of(self._labels(values))
        if self.levels is not None:
            check_levels(compute.bare or self.code, self.levels)
        self.first: Array | None = None if length is None else self._coded(values, length)

    @property
    def reference(self) -> int | None:
        """The position of the level that Treatment() names, if it names one."""
        return _reference(self._contrast, self.levels or ())

    @property
    def own_contrast(self) -> Array | None:
        """Each level's values in the factor's columns, where patsy does not choose them."""
        return None

    @property
    def categories(self) -> tuple[Any, ...] | None:
        """The levels through which its variables enter; None for numbers."""
        return self.levels

    def renamed(self, name: str, number: int) -> str:
        """Return patsy's name for a column, with the factor's own word for its part in it."""
        return name.replace(self.code, self._compute.label, 1) if self._compute.label else name

    def values(self, columns: Columns, length: int) -> Array:
        """Return a matrix of numbers, or each row's position among the levels, -1 for none."""
        return self._coded(self._compute(columns), length)

    def _coded(self, values: Any, length: int) -> Array:
        if self.levels is None:
            coded = self._numbers(values)
            if coded is None or coded.shape[1] != self.width:
                raise OrthoError(f"The term {self.code!r} no longer gives the numbers it did.")
        else:
            coded = self._positions(self._labels(values))
        if len(coded) != length and np.ndim(values):
            raise OrthoError(
                f"The term {self.code!r} gives {len(coded):,} values for {length:,} rows. Compute "
                "it as a column first."
            )
        return np.broadcast_to(coded, (length, *coded.shape[1:]))

    def _numbers(self, values: Any) -> Array | None:
        if np.ndim(values) < 2:
            numbers = plain_numbers(as_column(values))
            if numbers is None or pd.api.types.infer_dtype(as_column(values)) == "boolean":
                return None
            return numbers.to_numpy(dtype=float)[:, None]
        try:
            return np.asarray(values, dtype=float).reshape(np.shape(values)[:2])
        except (TypeError, ValueError) as error:
            raise OrthoError(f"The term {self.code!r} is not a matrix of numbers.") from error

    def _labels(self, values: Any) -> pd.Series:
        if np.ndim(values := undeclared(values)) > 1:
            raise OrthoError(f"The factor {self.code!r} must be one column.")
        return as_column(values)

    def _positions(self, labels: pd.Series) -> Array:
        codes, found = _distinct(labels)
        known = {level: position for position, level in enumerate(self.levels or ())}
        if unseen := [label for label in found if label not in known]:
            known |= dict(zip(unseen, locate(unseen, self.levels or ())))
        if unseen := [label for label in unseen if known[label] < 0]:
            raise unseen_levels(self.code, unseen)
        return np.array([*(known[label] for label in found), -1], dtype=np.int64)[codes]

    def name(self) -> str:
        """Return the name in patsy's columns, where "Intercept" is taken."""
        return "Q('Intercept')" if self.code == "Intercept" else shown(self.code)

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        """Tell patsy that there is nothing left to learn."""
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        """Show patsy the factor's kind."""
        if self.levels is None:
            return np.empty((1, self.width))
        return patsy.builtins.C([], self._contrast, self.levels)


def level_named(levels: tuple[Any, ...], name: Any) -> Any:
    """Return the level that equals a value, or that it spells, as text does a date; else None."""
    if isinstance(name, str) and levels and isinstance(levels[0], pd.Timestamp):
        name = pd.to_datetime(name, errors="coerce")
    for level in levels:
        if level == name or str(level) == str(name):
            return level
    return None if (near := locate([name], levels)[0]) < 0 else levels[near]


def _declared(values: Any, labels: pd.Series) -> tuple[tuple[Any, ...], Any]:
    """Return the levels of C(), and its contrast with any reference spelt as the level is."""
    levels = levels_of(labels) if values.levels is None else tuple(values.levels)
    contrast = values.contrast
    if isinstance(contrast, patsy.Treatment) and not isinstance(contrast.reference, int | None):
        level = level_named(levels, contrast.reference)
        contrast = contrast if level is None else patsy.Treatment(level)
    return levels, contrast


def _reference(contrast: Any, levels: tuple[Any, ...]) -> Any:
    if not isinstance(contrast, patsy.Treatment) or contrast.reference is None:
        return None
    return levels.index(contrast.reference) if contrast.reference in levels else contrast.reference


def declared_order(values: Any, name: str) -> pd.Series | None:
    """Return an outcome as the categorical that C() declares by a base or by levels, if it does."""
    if not isinstance(values, _DECLARED) or (values.contrast is None and values.levels is None):
        return None
    labels = as_column(values.data)
    levels, contrast = _declared(values, labels)
    if contrast not in (None, patsy.Treatment) and not isinstance(contrast, patsy.Treatment):
        raise OrthoError(
            f"The outcome {name!r} takes no contrast but a base, as in C(y, Treatment('a'))."
        )
    if (base := _reference(contrast, levels) or 0) not in range(-len(levels), len(levels)):
        raise OrthoError(
            f"The base {base!r} is not a level of the outcome in the rows used. Its levels are "
            f"{listed(levels)}."
        )
    first = levels[base]
    ordered = values.levels is not None or getattr(labels.dtype, "ordered", False)
    order = [first, *(level for level in levels if level != first)]
    if (unlisted := ((codes := locate(labels, order)) < 0) & labels.notna()).any():
        raise OrthoError(
            f"The levels of {name!r} leave out {listed(labels[unlisted].unique(), 5)}."
        )
    return pd.Series(pd.Categorical.from_codes(codes, order, ordered and first == levels[0]))


def undeclared(values: Any) -> Any:
    """Return the values inside C(), or any others as they are."""
    return values.data if isinstance(values, _DECLARED) else values


def as_column(values: Any) -> pd.Series:
    """Return a term's values, or its one value, as a Series."""
    if isinstance(values, pd.Series):
        return values
    return pd.Series(values if np.ndim(values) else np.ravel(values), copy=False)


def declared_column(source: str) -> tuple[str | None, bool]:
    """Return the column that code such as C(x) declares a factor, and whether it lists levels."""
    tree = parse_code(source)
    if (inner := first_argument(tree, "C")) is None or not isinstance(tree, ast.Call):
        return None, False
    return name_of(inner), len(tree.args) > 2 or any(k.arg == "levels" for k in tree.keywords)


def as_categories(column: pd.Series) -> pd.Series:
    """Return a column as a categorical with no unused level."""
    factor = column.astype("category")
    used = np.bincount(factor.cat.codes.to_numpy(np.int64) + 1, minlength=1)[1:]
    complete = np.count_nonzero(used) == len(factor.cat.categories)
    return factor if complete else factor.cat.remove_unused_categories()


def unseen_levels(name: str, levels: Any) -> OrthoError:
    """Build the error for levels outside those of the fit."""
    return OrthoError(
        f"{name!r} has levels that the fit never saw: {listed(levels, 5)}. Drop those rows."
    )


def _has_attribute(code: str) -> bool:
    return any(isinstance(node, ast.Attribute) for node in ast.walk(parse_code(code)))


def _distinct(labels: pd.Series) -> tuple[Array, list[Any]]:
    try:
        codes, found = pd.factorize(labels)
    except TypeError as error:
        raise OrthoError(f"A factor cannot have levels such as {labels.iloc[0]!r}.") from error
    return codes, found.tolist()


def levels_of(labels: pd.Series) -> tuple[Any, ...]:
    """Return the levels that occur, in order."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return tuple(as_categories(labels).cat.categories)
    if pd.api.types.infer_dtype(labels) == "boolean":
        return False, True
    found = _distinct(labels)[1]
    return tuple(sorted(found, key=SortAnythingKey) if len(found) <= MAX_COLUMNS + 1 else found)


def check_levels(name: str, levels: tuple[Any, ...]) -> None:
    """Raise for no levels, too many, or two that read alike."""
    if not levels:
        raise OrthoError(f"{name!r} is missing in every row.")
    if len(levels) > MAX_COLUMNS + 1:
        raise OrthoError(
            f"{name!r} has {len(levels):,} levels, such as {listed(levels[:3])}; a formula may "
            f"have {MAX_COLUMNS:,} columns. Absorb it as an effect, after the bar."
        )
    check_labels(levels, name, "level")
