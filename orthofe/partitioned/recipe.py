"""A model as the user wrote it, to be built on any rows, and what a Dask frame cannot have."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.columns.frame import is_dask
from orthofe.errors import OrthoError, listed, unknown
from orthofe.formula.formula import Formula, read_formula, split_top_level
from orthofe.inference.clusters import read_clusters
from orthofe.inference.fit import Fit
from orthofe.inference.options import Options
from orthofe.sample.build import NO_EFFECTS

_COLUMN_OPTIONS = ("time", "offset", "exposure", "weights")
_MAKES_LEVELS = re.compile(r"\b(C|i|sunab|factor)\(")


def unsupported(what: str, remedy: str = "Fit a pandas frame for that") -> OrthoError:
    """Build the error for something that is not done on partitions."""
    return OrthoError(f"{what} is not supported on a Dask frame. {remedy}.")


def check_order(order: Any) -> None:
    """Raise for an order that is not summed over partitions."""
    if order == "global":
        raise unsupported('order="global"', 'Use a finite order or "full"')


def column_names(argument: str, value: Any, frame: Any) -> list[str]:
    """Return the columns that an argument names, refusing values and unknown names."""
    names = [] if value is None else [*value] if isinstance(value, list | tuple) else [value]
    for name in names:
        if not isinstance(name, str):
            raise unsupported(f"Passing {argument} by value", "Make it a column, and name that")
        if name not in frame.columns:
            raise unknown(f"column for {argument}:", name, frame.columns)
    return names


def _read_in(text: str, names: Iterable[Any]) -> list[str]:
    return [n for n in names if re.search(rf"(?<![\w.]){re.escape(str(n))}(?!\w)", text)]


@dataclass(frozen=True)
class Recipe:
    """A class with its arguments. ``effects`` starts with the panel id, once `of_unit` knows it.

    ``terms`` lists each term's columns, and ``factors`` those that are used for their levels.
    """

    model: Any
    formula: str
    options: dict[str, Any]
    effects: list[str]
    terms: list[list[str]]
    factors: list[str]
    outcome: list[str]
    columns: list[str]

    @classmethod
    def read(
        cls,
        model: Any,
        formula: str,
        frame: Any,
        options: Mapping[str, Any],
        namespace: Mapping[str, Any],
    ) -> "Recipe":
        """Check a formula and its arguments against a Dask frame's columns."""
        written = read_formula(formula)
        options = {k: v for k, v in written.arguments(options).items() if v is not None}
        _check_supported(written, options)
        effects = column_names("the effects", options.pop("groups", None), frame)
        if not effects:
            raise OrthoError(NO_EFFECTS)
        extras = [n for key in _COLUMN_OPTIONS for n in column_names(key, options.get(key), frame)]
        pieces = split_top_level(written.right, "+")
        terms = [_read_in(piece, frame.columns) for piece in pieces]
        outcome = _read_in(written.outcome, frame.columns)
        read = list(dict.fromkeys([*outcome, *(name for term in terms for name in term)]))
        factors = [n for p, term in zip(pieces, terms) if _MAKES_LEVELS.search(p) for n in term]
        factors += [name for name in read if frame.dtypes[name].kind not in "biuf"]
        clock = [options["time"]] if "time" in options else []
        options["eval_env"] = _borrowed(formula, frame, namespace)
        return cls(
            model,
            f"{written.outcome} ~ {written.right}",
            options,
            effects,
            [term for term in (*terms, clock) if term],
            list(dict.fromkeys([*factors, *effects, *clock])),
            outcome,
            list(dict.fromkeys([*effects, *read, *extras])),
        )

    def of_unit(self, unit: str) -> "Recipe":
        """Return the recipe with one of the effects as the panel id, and the others as periods."""
        periods = [name for name in self.effects if name != unit]
        return replace(self, effects=[unit, *periods], terms=[*self.terms, *([n] for n in periods)])

    @property
    def unit(self) -> str:
        """The panel id."""
        return self.effects[0]

    @property
    def periods(self) -> dict[str, str]:
        """Each other effect's column, by the name of the copy whose dummies stand for it."""
        return {f"_period{i}": name for i, name in enumerate(self.effects[1:])}

    def as_written(self, rows: pd.DataFrame) -> Any:
        """Build the user's model."""
        rows = rows.reset_index(drop=True)
        return self.model.from_formula(self.formula, rows, groups=self.effects, **self.options)

    def as_panel(self, rows: pd.DataFrame, options: Options, clusters: list[str]) -> Fit:
        """Return an unsolved fit with period effects as coefficients, so units are separate."""
        # They come first, so that a regressor which they absorb is the one to be dropped.
        dummies = "".join(f" C({copy}) +" for copy in self.periods)
        outcome, right = split_top_level(self.formula, "~")
        rows = rows.reset_index(drop=True)
        rows = rows.assign(**{copy: rows[name] for copy, name in self.periods.items()})
        model = self.model.from_formula(
            f"{outcome} ~{dummies} {right}", rows, groups=self.unit, **self.options
        )
        spec: Any = model._specification.screened()
        spec, codes = read_clusters(spec, clusters, "cluster") if clusters else (spec, {})
        spec.index.unreported = tuple(self.periods)
        return Fit(spec, replace(options, clusters=codes))


def _check_supported(written: Formula, options: Mapping[str, Any]) -> None:
    if written.instruments:
        raise unsupported("A formula with instruments")
    if "subset" in options:
        raise unsupported("subset", "Filter the frame first, as in data[data.age > 25]")
    check_order(options.get("order"))
    given = {key for key, value in options.items() if not (key == "lags" and value == 0)}
    if other := sorted(given - {*_COLUMN_OPTIONS, "groups", "order", "missing"}):
        raise unsupported(listed(other))


def _borrowed(formula: str, frame: Any, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's objects that the formula names; they travel to the workers."""
    names = set(re.findall(r"(?<![\w.])[^\W\d]\w*", formula)) - set(frame.columns)
    found = {name: namespace[name] for name in sorted(names) if name in namespace}
    for name, value in found.items():
        if is_dask(value) or isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
            raise unsupported(
                f"The caller's array {name!r} in a formula",
                "Make it a column or, if it holds levels or knots, a list",
            )
    return found
