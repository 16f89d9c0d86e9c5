"""The order of an event study's times, and which of them come before treatment."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from orthofe.columns.time import read_time
from orthofe.errors import OrthoError


def level_number(level: Any) -> float:
    """Return the number that a level spells, or that closes its interval; else NaN."""
    if isinstance(level, pd.Interval):
        level = level.right if level.closed_right else level.left
    found = re.fullmatch(r"[<>=≤≥ ]*([-+]?\d+(?:\.\d*)?)[-+]?", str(level))
    return float(level) if isinstance(level, Real) else float(found[1]) if found else np.nan


def in_order(levels: Sequence[Any], ordered: bool) -> list[Any] | None:
    """Return levels from first to last, or None if their order is unclear.

    They come as a factor has them, which is sorted unless a categorical declares otherwise.
    """
    if ordered:
        return list(levels)
    clock = np.array([level_number(level) for level in levels])
    if not np.isnan(clock).any() and len(set(clock)) == len(clock):
        return [levels[j] for j in np.argsort(clock).tolist()]
    try:
        return [levels[j] for j in np.argsort(read_time(pd.Series(levels)))]
    except OrthoError:
        return None if list(levels) == sorted(levels, key=str) else list(levels)


def timeline(
    levels: Sequence[Any], times: Sequence[Any], references: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """Return the ordered levels that are drawn, and the estimated ``times`` before treatment.

    Where the levels run through negative numbers, treatment starts after the last of those.
    Otherwise it starts after the last reference that any estimate follows.
    """
    shown = [*times, *_near(references, times)]
    drawn = [level for level in levels if level in shown]
    if negative := [j for j, level in enumerate(drawn) if level_number(level) < 0]:
        return drawn, [level for level in drawn[: negative[-1] + 1] if level in times]
    last = max(j for j, level in enumerate(levels) if level in times)
    marks = [j for j, level in enumerate(levels) if level in references]
    closing = [j for j in marks if levels[j] in drawn][:1]
    end = max([j for j in marks if j < last] or closing, default=0)
    return drawn, [level for level in levels[:end] if level in times]


def _near(references: Sequence[Any], times: Sequence[Any]) -> list[Any]:
    """Return the references among the times; a far one, as -1000, codes the never treated."""
    if not all(isinstance(level, Real) for level in (*references, *times)):
        return list(references)
    clock = np.sort(np.array(times, dtype=float))
    gaps = [np.abs(clock - reference).min() for reference in references]
    step = np.diff(clock).max() if len(clock) > 1 else min(gaps, default=0)
    return [reference for reference, gap in zip(references, gaps) if gap <= 2 * step]
