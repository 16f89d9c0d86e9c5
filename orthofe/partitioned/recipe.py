"""A model as the user wrote it, to be built on any rows, and the columns that it reads."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import is_dask
from orthofe.columns.time import TIME_NAMES
from orthofe.errors import OrthoError, unknown
from orthofe.formula.expression import Expression
from orthofe.formula.formula import read_formula, split_top_level
from orthofe.inference.clusters import read_clusters
from orthofe.partitioned.census import Keys
from orthofe.results.averaging.selection import MOST_POINTS

_COLUMN_OPTIONS = ("time", "offset", "exposure", "weights", "trials", "subset", "variance_by")
# A row is left out where one of these is zero.
_FILTERS = ("weights", "trials", "subset")
_MAKES_LEVELS = re.compile(r"\b(C|i|sunab|factor)\(")
_READS_NEIGHBOURS = re.compile(r"(?<![\w.])(lag|lead|diff)\(")


def unsupported(what: str, remedy: str = "Fit a pandas frame for that") -> OrthoError:
    """Build the error for something that is not done on partitions."""
    return OrthoError(f"{what} is not supported on a Dask frame. {remedy}.")


def not_summed(cause: str) -> OrthoError:
    """Build the error for a fit that is more than a sum over units."""
    return OrthoError(
        f"A fit to a Dask frame must be a sum over units, but {cause}. Gather the frame, or a "
        "sample of its units, with .compute()."
    )


def keys_of(argument: str, value: Any, columns: Iterable[Any]) -> list[Keys]:
    """Return the columns of each factor that an argument names, refusing values."""
    found, known = [], list(columns)
    for name in [] if value is None else [*value] if isinstance(value, list | tuple) else [value]:
        if not isinstance(name, str):
            raise _by_value(argument)
        found.append((name,) if name in known else tuple(map(str.strip, re.split("[:^]", name))))
        for key in (key for key in found[-1] if key not in known):
            raise unknown(f"column for {argument}:", key, known)
    return found


def _by_value(argument: str) -> OrthoError:
    return unsupported(f"Passing {argument} by value", "Make it a column, and name that")


def columns_in(argument: str, value: Any, columns: Iterable[Any]) -> list[str]:
    """Return the columns that any text or function in an argument may read."""
    text = " ".join(_words(argument, value))
    named = (name for name in columns if isinstance(name, str) and name in text)
    return [name for name in named if re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text)]


def _words(argument: str, value: Any) -> Iterator[str]:
    size = len(value) if isinstance(value, list | tuple) else getattr(value, "size", 0)
    if is_dask(value) or isinstance(value, pd.Series | pd.DataFrame) or size > MOST_POINTS:
        raise _by_value(argument)
    if isinstance(value, str):
        yield value
    elif callable(value):
        yield from Expression(value).names
    elif isinstance(value, list | tuple | Mapping):
        for one in value.values() if isinstance(value, Mapping) else value:
            yield from _words(argument, one)


@dataclass(frozen=True)
class Recipe:
    """A class with its arguments, and what they read of a frame.

    Attributes
    ----------
    effects : list of tuple
        Each factor's columns. The first is the panel id, once `led_by_unit` knows it.
    terms : list of list
        The columns of each term, and of each argument.
    levelled, filters : list of str
        The columns that are used for their levels, and those whose zeros leave a row out.
    serial : bool
        Whether a row reads its unit's neighbouring rows.
    """

    model: Any
    formula: str
    options: dict[str, Any]
    namespace: dict[str, Any]
    effects: list[Keys]
    outcome: list[str]
    terms: list[list[str]]
    levelled: list[str]
    filters: list[str]
    columns: list[str]
    serial: bool

    @classmethod
    def read(
        cls,
        model: Any,
        formula: str,
        frame: Any,
        options: Mapping[str, Any],
        namespace: Mapping[str, Any],
    ) -> Recipe:
        """Check a formula and its arguments against a Dask frame's columns."""
        written, known = read_formula(formula).beside_slopes(options), list(frame.columns)
        given = written.arguments(options)
        groups = given.pop("groups")
        if groups is None and isinstance(given.get("effects"), Mapping):
            groups = list(dict.fromkeys(given["effects"].values()))
        effects = keys_of("the effects", groups, known)
        for name in _COLUMN_OPTIONS:
            keys_of(name, given.get(name), known)
        named = {name: columns_in(name, value, known) for name, value in given.items()}
        sides = filter(None, [written.right, written.endogenous, written.instruments])
        pieces = split_top_level(" + ".join(sides), "+")
        terms = [columns_in("the formula", piece, known) for piece in pieces]
        levelled = [n for p, term in zip(pieces, terms) if _MAKES_LEVELS.search(p) for n in term]
        levelled += [*named.get("time", ()), *named.get("variance_by", ())]
        levelled += [key for keys in effects for key in keys]
        terms = [term for term in (*terms, *named.values()) if term]
        outcome = columns_in("the formula", written.outcome, known)
        read = [name for names in (*effects, outcome, *terms) for name in names]
        levelled += [name for name in read if frame.dtypes[name].kind not in "biuf"]
        # Cohorts and tests over time find the period by its name.
        clocks = [name for name in known if str(name).lower() in TIME_NAMES]
        return cls(
            model,
            formula,
            dict(options),
            _borrowed(formula, known, namespace),
            effects,
            outcome,
            terms,
            list(dict.fromkeys([*levelled, *outcome])),
            [name for option in _FILTERS for name in named.get(option, ())],
            list(dict.fromkeys([*read, *clocks])),
            bool(
                given.get("lags") or given.get("predetermined") or _READS_NEIGHBOURS.search(formula)
            ),
        )

    def led_by_unit(self, sizes: Mapping[Keys, int], dtypes: Mapping[str, Any]) -> Recipe:
        """Put first the factor that `Sample.unit` would be, given the numbers of levels."""

        def rank(keys: Keys) -> tuple[Any, ...]:
            named = [key.lower() in TIME_NAMES for key in keys]
            timed = (dtypes[key].kind == "M" or key == self.options.get("time") for key in keys)
            return self.serial and any([*named, *timed]), -sizes[keys], named == [True], keys

        return replace(self, effects=sorted(self.effects, key=rank))

    @property
    def unit(self) -> Keys:
        """The columns of the panel id."""
        return self.effects[0]

    def on(self, rows: pd.DataFrame) -> Any:
        """Build the user's model."""
        rows = rows.reset_index(drop=True)
        return self.model._from_text(self.formula, rows, dict(self.options), self.namespace)

    def on_part(self, rows: pd.DataFrame, clusters: list[str]) -> tuple[Any, dict[str, Array]]:
        """Build it on some units, by the route that is a sum over them; and code any clusters."""
        model = self.on(rows)
        spec = model._specification.screened()
        spec, codes = read_clusters(spec, clusters, "cluster") if clusters else (spec, {})
        spec.on_partitions = True
        return model._like(spec), codes


def _borrowed(formula: str, columns: list[Any], namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's objects that the formula names; they travel to the workers."""
    # A name before a lone "=" is a keyword, as df is in bs(x, df=4).
    code = re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`""", "", formula)
    names = set(re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*=[^=])", code)) - set(columns)
    found = {name: namespace[name] for name in sorted(names) if name in namespace}
    for name, value in found.items():
        if is_dask(value) or isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
            raise unsupported(
                f"The caller's array {name!r} in a formula",
                "Make it a column or, if it holds levels or knots, a list",
            )
    return found
