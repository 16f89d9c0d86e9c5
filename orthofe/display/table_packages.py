"""What maketables and stargazer show of our results: the effects, the clusters and the order.

Both would read them as statsmodels' own, and neither lets a result speak for itself first. So each
is given a reader once the user has imported it. Neither is imported here.
"""

import html
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofe.display.tables import Legible, for_latex

# Stargazer's further rows, by the name of the statistic.
_ROWS = {
    "fixed_effects": "Fixed effects",
    "se_type": "Standard errors",
    "clusters": "Clusters",
    "orthogonality": "Order",
}
_introduced: set[str] = set()


@dataclass(frozen=True)
class Column:
    """A model in a table. ``shown`` orders the estimates, and ``plain`` ones get no stars."""

    effects: list[str]
    errors: str
    clusters: str
    order: str
    shown: list[int]
    plain: list[str]

    @classmethod
    def of(
        cls, layout: Mapping[str, Any], facts: Any, shown: list[int], plain: list[str]
    ) -> Column:
        """Read a layout; one saved by an older release is empty, and the summary's facts serve."""
        facts = dict(facts)
        effects, errors = layout.get("effects", []), layout.get("errors", facts["Covariance"])
        return cls(effects, errors, layout.get("clusters", ""), facts["Order"], shown, plain)


def introduce(kind: type) -> None:
    """Register the readers of a class of results with the table packages that are loaded."""
    for name, register in _PACKAGES.items():
        if name not in _introduced and (module := sys.modules.get(name)) is not None:
            _introduced.add(name)
            # A release with other internals keeps its own reading of statsmodels' results.
            with suppress(AttributeError, KeyError, TypeError):
                register(module, kind)


def _for_maketables(extractors: Any, kind: type) -> None:
    class Extractor(extractors.StatsmodelsExtractor):
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, kind)

        def coef_table(self, model: Any) -> pd.DataFrame:
            column, table = model._column, model.tidy()
            table = table[["estimate", "std_error", "statistic", "p_value"]]
            table = table.set_axis(["b", "se", "t", "p"], axis=1).rename_axis("Coefficient")
            for level in (95, 90):
                ends = np.asarray(model.conf_int((100 - level) / 100))
                table[f"ci{level}l"], table[f"ci{level}u"] = ends.T
            table.loc[column.plain, "p"] = np.nan
            sizes = table.columns.drop(["t", "p"])
            table = table.assign(**{n: Legible.beside(table[n], table["se"]) for n in sizes})
            # maketables cannot format an empty column of floats.
            return table.iloc[column.shown] if len(table) else table.astype(object)

        def fixef_string(self, model: Any) -> str | None:
            return "+".join(model._column.effects) or None

        def stat(self, model: Any, key: str) -> Any:
            if key == "r2_within":
                return getattr(model, "rsquared_within", None)
            column = model._column
            own = {"se_type": column.errors, "Clusters": column.clusters, "Order": column.order}
            return (own[key] or None) if key in own else super().stat(model, key)

        def default_stat_keys(self, model: Any) -> list[str]:
            fit = ["r2", "r2_within"] * hasattr(model, "rsquared")
            return ["N", *fit, "se_type", *["Clusters"] * bool(model._column.clusters), "Order"]

    extractors._EXTRACTOR_REGISTRY.insert(0, Extractor())


def _for_stargazer(module: Any, kind: type) -> None:
    stock = next(
        module.RESULTS_CLASSES[base] for base in kind.__mro__[1:] if base in module.RESULTS_CLASSES
    )

    def extract(model: Any) -> dict[str, Any]:
        data, column = stock(kind(model._results)), model._column
        data["p_values"] = {
            n: None if n in column.plain else p for n, p in data["p_values"].items()
        }
        errors = data["cov_std_err"]
        for key in ("cov_values", "cov_std_err", "conf_int_low_values", "conf_int_high_values"):
            data[key] = Legible.beside(data[key], errors)
        data["within_r2"] = getattr(model, "rsquared_within", None)
        values = ", ".join(column.effects), column.errors, column.clusters, column.order
        return data | dict(zip(_ROWS, values))

    def generator(row: str) -> Any:
        def generate(renderer: Any, data: dict[str, Any]) -> str:
            return (for_latex if renderer.fmt == "LaTeX" else html.escape)(data.get(row, ""))

        return generate

    # A row that no model fills is not shown, so other tables stay as they are.
    for row in _ROWS:
        setattr(module.Stargazer, f"show_{row}", True)
        setattr(module.Renderer, f"_generate_{row}", generator(row))
    module.Stargazer._auto_stats[:0] = [(row, row, label) for row, label in _ROWS.items()]
    module.RESULTS_CLASSES[kind] = extract


_PACKAGES = {"maketables.extractors": _for_maketables, "stargazer.stargazer": _for_stargazer}
