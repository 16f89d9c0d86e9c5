"""Plots. Matplotlib is optional, and imported only here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.display.labelled import spelt
from orthofe.errors import OrthoError, unknown
from orthofe.estimation.parallel import require

_MOST_PANELS, _PANELS_ACROSS, _MOST_MARKERS = 12, 3, 15
_ESTIMATES, _REFERENCES = "estimates", "references"


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def _literal(name: Any) -> str:
    """Stop matplotlib from reading a name with dollar signs as mathematics."""
    return spelt(name).replace("$", r"\$")


def _entry(name: Any) -> str:
    """Label a line for `_legend`; matplotlib would leave out a name that starts with "_"."""
    return f" {text}" if (text := _literal(name)).startswith("_") else text


def _legend(ax: Any, **options: Any) -> None:
    for text in ax.legend(frameon=False, **options).get_texts():
        if text.get_text().startswith(" _"):
            text.set_text(text.get_text()[1:])


def choose(
    names: Sequence[str] | str | None, available: Sequence[str], most: int | None = None
) -> list[str]:
    """Return the names to draw; by default all, or the last ``most``, since dummies come first."""
    if not len(available):
        raise OrthoError("The model has no estimates, so there is nothing to draw.")
    if names is None:
        return list(available)[-(most or len(available)) :]
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in available:
            raise unknown("name", name, available)
    if not chosen:
        raise OrthoError("names is empty, so there is nothing to draw.")
    return chosen


def _panels(count: int, ax: Any) -> tuple[Any, list[Any]]:
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise OrthoError(
                f"This plot has {count} panels, and ax holds {len(axes)}. Choose with names."
            )
        return axes[0].figure, axes
    across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    down = -(-count // across)
    figure, grid = _pyplot().subplots(
        down, across, figsize=(4 * across, 3.1 * down), squeeze=False, layout="constrained"
    )
    for spare in grid.ravel()[count:]:
        spare.remove()
    return figure, list(grid.ravel()[:count])


def plot_intervals(
    table: pd.DataFrame,
    names: Any,
    label: str,
    ax: Any,
    bounds: pd.DataFrame | None = None,
    null: float = 0.0,
) -> Any:
    """Draw each row's first column, with its last two as an interval, or with its ``bounds``.

    Estimates that are already on the axes keep their rows, and each fit has its colour and offset.
    """
    table = table.loc[choose(names, list(table.index))]
    if ax is None:
        ax = _pyplot().subplots(figsize=(6, 1.2 + 0.35 * len(table)), layout="constrained")[1]
    points = [line for line in ax.lines if line.get_gid() == _ESTIMATES]
    earlier = [tick.get_text() for tick in ax.get_yticklabels()] if points else []
    own = [_literal(name) for name in table.index]
    rows = list(dict.fromkeys([*earlier, *own]))
    positions, colour = np.array([rows.index(name) for name in own]), f"C{len(points)}"
    if not points:
        ax.axvline(float(null), color="0.6", linewidth=0.8)
    ends, widths, marker = table.to_numpy()[:, -2:], None, {}
    if bounds is not None:
        ends = np.vstack(np.hsplit(bounds.loc[table.index].to_numpy(), 2)[::-1])
        widths, marker = (
            np.repeat([1.5, 6.0], len(table)),
            {"markerfacecolor": "white", "markersize": 5},
        )
        label = f"{label} around the bounds (thick)"
    ax.hlines(
        np.resize(positions, len(ends)), *ends.T, color=colour, linewidths=widths, gid=_ESTIMATES
    )
    points += ax.plot(table.iloc[:, 0], positions, "o", color=colour, gid=_ESTIMATES, **marker)
    _stagger(points, [bars for bars in ax.collections if bars.get_gid() == _ESTIMATES])
    ax.set_yticks(range(len(rows)), rows)
    ax.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
    return ax.figure


def _stagger(points: Sequence[Any], intervals: Sequence[Any]) -> None:
    """Spread the fits evenly around the middle of each row."""
    gap = min(0.2, 0.7 / len(points))
    for number, (line, bars) in enumerate(zip(points, intervals)):
        shift = gap * (number - (len(points) - 1) / 2)
        line.set_ydata(np.round(line.get_ydata()) + shift)
        bars.set_segments(
            [[(x, round(y) + shift) for x, y in bar] for bar in bars.get_segments() if len(bar)]
        )


def plot_path(table: pd.DataFrame, selected: Any, names: Any, ax: Any) -> Any:
    """Draw each estimate against the order, marking the selected order."""
    names = choose(names, list(table["name"].unique()), _MOST_PANELS)
    figure, axes = _panels(len(names), ax)
    orders = list(table["order"].unique())
    for name, panel in zip(names, axes):
        rows = table[table["name"] == name]
        positions = [orders.index(order) for order in rows["order"]]
        if selected is not None:
            panel.axvspan(orders.index(selected) - 0.3, orders.index(selected) + 0.3, color="0.92")
        panel.vlines(positions, rows["lower"], rows["upper"], color="C0")
        panel.plot(positions, rows["estimate"], "o-", color="C0", linewidth=0.8)
        panel.set_xticks(range(len(orders)), [str(order) for order in orders])
        panel.set(title=_literal(name), xlabel="order (selected: shaded)")
    return figure


def plot_moments(table: pd.DataFrame, names: Any, ax: Any) -> Any:
    """Draw the expected moment against the error in the effects, one line for each order."""
    names = choose(names, list(table["parameter"].unique()), _MOST_PANELS)
    figure, axes = _panels(len(names), ax)
    for name, panel in zip(names, axes):
        panel.axhline(0, color="0.6", linewidth=0.8)
        for order, rows in table[table["parameter"] == name].groupby("order", sort=False):
            (line,) = panel.plot(rows["error"], rows["moment"], label=f"order {order}")
            band = rows["moment"] - 2 * rows["se"], rows["moment"] + 2 * rows["se"]
            panel.fill_between(rows["error"], *band, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.set(title=_literal(name), xlabel="error in the effects")
    axes[0].set_ylabel("expected moment, as a bias")
    axes[0].legend(frameon=False)
    return figure


def plot_event_study(
    tables: Mapping[str, pd.DataFrame], hollow: Array, null: float, axes: tuple[str, str], ax: Any
) -> Any:
    """Draw each table's estimates, lower and upper ends against their common index.

    ``hollow`` flags the references, which are drawn at ``null``. Series on the same axes each get
    a colour, an offset and a line in the legend.
    """
    if ax is None:
        ax = _pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1]
    index = next(iter(tables.values())).index
    numeric = pd.api.types.is_numeric_dtype(index) and index.is_monotonic_increasing
    times = index.to_numpy(dtype=float) if numeric else np.array([*map(_literal, index)])
    fits = [line for line in ax.lines if line.get_gid() == _ESTIMATES]
    if not fits:
        ax.axhline(null, color="0.6", linewidth=0.8, zorder=0)
    for label, table in tables.items():
        estimates, lower, upper = table.to_numpy().T
        style, known = {"color": f"C{len(fits)}"}, ~np.isnan(estimates)
        # Text takes its place on the axis from the first line drawn, so the references are in it.
        fits += ax.plot(times, estimates, "o", label=_entry(label), gid=_ESTIMATES, **style)
        ax.vlines(times[known], lower[known], upper[known], gid=_ESTIMATES, **style)
        at = times[hollow & ~known]
        ax.plot(at, [null] * len(at), "o", markerfacecolor="white", gid=_REFERENCES, **style)
    _side_by_side(ax, len(fits))
    if numeric and (times % 1 == 0).all():
        ax.locator_params(axis="x", integer=True, nbins=15)
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.set(xlabel=_literal(axes[0]), ylabel=_literal(axes[1]))
    # The legend gets room of its own, above the intervals.
    (low, high), height = ax.dataLim.intervaly, ax.dataLim.height or 1.0
    ax.set_ylim(low - 0.05 * height, high + (0.07 + 0.1 * len(fits)) * height)
    _legend(ax, loc="upper left", handletextpad=0.1, fontsize="small")
    return ax.figure


def _side_by_side(ax: Any, count: int) -> None:
    """Shift each fit by a few points, which leaves its data as they are."""
    offset_copy = require("matplotlib.transforms", "plot", "Plotting").offset_copy
    for artists, gid in (
        (ax.lines, _ESTIMATES),
        (ax.lines, _REFERENCES),
        (ax.collections, _ESTIMATES),
    ):
        for number, artist in enumerate(one for one in artists if one.get_gid() == gid):
            shift = min(6, 20 / count) * (number - (count - 1) / 2)
            artist.set_transform(offset_copy(ax.transData, ax.figure, x=shift, units="points"))


def plot_curves(table: pd.DataFrame, names: Any, axes: tuple[str, str], ax: Any) -> Any:
    """Draw each ``term`` against ``x`` in its own panel, with one curve for each ``line``.

    An infinite ``x``, which is the long run, is a dashed level.
    """
    names = choose(names, list(table["term"].unique()), _MOST_PANELS)
    figure, panels = _panels(len(names), ax)
    numeric = table["x"].dtype.kind in "iuf"
    for name, panel in zip(names, panels):
        for line, rows in table[table["term"] == name].groupby("line", sort=False):
            endless = rows[np.isinf(rows["x"])] if numeric else rows[:0]
            rows = rows[np.isfinite(rows["x"])].sort_values("x") if numeric else rows
            x = rows["x"].to_numpy() if numeric else [_literal(value) for value in rows["x"]]
            style = "o-" if len(rows) < _MOST_MARKERS else "-"
            (curve,) = panel.plot(
                x, rows["estimate"], style if numeric else "o", label=_entry(line)
            )
            band = x, rows["conf_low"], rows["conf_high"]
            if numeric and len(rows) > 1:
                panel.fill_between(*band, color=curve.get_color(), alpha=0.2, linewidth=0)
            else:
                panel.vlines(*band, color=curve.get_color())
            for limit in endless.itertuples():
                panel.axhline(limit.estimate, color=curve.get_color(), linestyle="--", linewidth=1)
                panel.axhspan(limit.conf_low, limit.conf_high, color=curve.get_color(), alpha=0.07)
        panel.set(title=_literal(name), xlabel=_literal(axes[0]))
    panels[0].set_ylabel(axes[1])
    if table["line"].any():
        _legend(panels[0])
    return figure
