"""Slopes and steps of terms in one variable, found by evaluating the terms."""

from collections.abc import Callable

import numpy as np

from orthofe.arrays import Array

# From row numbers, which may repeat or be None for all, and the variable's values there, to the
# (rows, m) terms.
type Terms = Callable[[Array | None, Array], Array]

_EPS = np.finfo(float).eps
_FIRST_STEP, _SHRINK, _ROUNDS = 1e-5, 8.0, 40
_STRAIGHT, _SETTLED, _ROUNDING, _SMALLEST_JUMP = 1e-4, 1e-7, 1e-2, 1e-9
_GRID = 100
# Uneven, so that no staircase looks straight on them.
_CUTS = np.array([0.0, 0.113, 0.241, 0.359, 0.503, 0.617, 0.751, 0.883, 1.0])


def slopes(terms: Terms, values: Array, seen: Array) -> Array:
    """Differentiate terms at each row's value; the result is not finite where no slope is.

    A row's step shrinks until its slope settles, since the log of one plus an income bends a
    million times faster at zero than elsewhere. No term is evaluated outside the range of
    ``values`` and ``seen``, where a spline or a root may not exist. A row on a kink gets the mean
    of its two slopes, or the inner one at an end of that range.
    """
    low, high = (f([f(values), f(seen)]) for f in (np.nanmin, np.nanmax))
    if low == high:
        low, high = low - 1e-3 * (abs(low) or 1.0), high + 1e-3 * (abs(high) or 1.0)
    # The second is for variables far from zero, such as years, whose powers round coarsely.
    step = _FIRST_STEP * max(np.nanstd(seen) or high - low, abs(np.nanmean(seen)) / 20)

    def estimate(rows: Array | None, step: float, ahead: float) -> tuple[Array, Array, Array]:
        """Return the slope and the bend of a parabola through three points, and their rounding."""
        at = values if rows is None else values[rows]
        reach = np.minimum(np.maximum(step, 1e4 * _EPS * np.abs(at)), (high - low) / 3)
        middle = np.clip(at, low + reach, high - ahead * reach)
        left, right = np.maximum(middle - reach, low), np.minimum(middle + ahead * reach, high)
        centre = terms(rows, middle)
        before = (centre - terms(rows, left)) / (middle - left)[:, None]
        bend = (terms(rows, right) - centre) / (right - middle)[:, None] - before
        slope = before + bend * (((at - left) + (at - middle)) / (right - left))[:, None]
        size = np.abs(centre) + np.abs(slope * at[:, None])
        return slope, bend, size * (8 * _EPS / reach)[:, None]

    with np.errstate(all="ignore"):
        # Lopsided at first, or an odd function such as arcsinh would look straight at zero.
        found, bend, noise = estimate(None, step, 1.5)
        # The variable can be missing where a term fills it in, and then moves nothing.
        found[np.isnan(values)] = 0.0
        unsettled = np.abs(bend) > _STRAIGHT * np.abs(found) + noise
        rows = np.flatnonzero(unsettled.any(axis=1))
        unsettled, typical = unsettled[rows], np.abs(found).mean(axis=0)
        last_bend, last_change = np.abs(bend[rows]), np.full(unsettled.shape, np.inf)
        growing = np.zeros(found.shape, dtype=bool)
        for _ in range(_ROUNDS):
            if not len(rows):
                break
            step, old = step / _SHRINK, found[rows]
            new, bend, noise = estimate(rows, step, 1.0)
            change, bend = np.abs(new - old), np.abs(bend)
            # A small change that no shrinking bend explains is rounding inside the term.
            rounding = (bend > 2 * last_bend) | ((bend == 0) & (change > last_change))
            rounding &= change < _ROUNDING * (np.abs(old) + typical)
            unsettled &= ~rounding & ~(change <= noise)
            found[rows] = np.where(unsettled, new, old)
            rising = (np.abs(new) > 1.2 * np.abs(old)) & (bend > last_bend)
            growing[rows] = np.where(unsettled, rising, growing[rows])
            unsettled &= change > _SETTLED * (np.abs(new) + typical)
            more = unsettled.any(axis=1)
            rows, unsettled = rows[more], unsettled[more]
            last_bend, last_change = bend[more], change[more]
    found[growing] = np.inf
    return found


def jumps(terms: Terms, seen: Array, probes: Array) -> bool:
    """Say whether some term, in one of the probe rows, has a step within the values seen.

    Each stretch between observed values is cut into pieces, and the piece that rises most unlike
    the others is cut again. A bend or a kink fades as the pieces shrink, and a step does not.
    """
    ordered = np.unique(seen[np.isfinite(seen)])
    spaced = ordered[np.linspace(0, len(ordered) - 1, _GRID).astype(int)]
    # A term such as x == 5 steps only at a value, so the commonest values are on the grid.
    some, counts = np.unique(seen[:: 1 + len(seen) // 10_000], return_counts=True)
    grid = np.unique(np.r_[spaced, some[np.argsort(-counts)[:_GRID]][: (counts > 1).sum()]])
    grid = np.unique(np.r_[grid, seen[probes]])
    grid = grid[np.isfinite(grid)]
    rows = np.repeat(probes, len(grid) - 1)
    left, right = np.tile(grid[:-1], len(probes)), np.tile(grid[1:], len(probes))
    least = None
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            if not len(rows):
                return False
            points = np.minimum(left[:, None] + np.outer(right - left, _CUTS), right[:, None])
            points[:, -1] = right
            heights = terms(np.repeat(rows, len(_CUTS)), points.ravel()).reshape(*points.shape, -1)
            heights = np.where(np.isfinite(heights), heights, np.nan)
            if least is None:
                known = np.nan_to_num(heights, nan=0.0)
                least = _SMALLEST_JUMP * np.ptp(known, axis=(0, 1))
                least += 1e3 * _EPS * np.abs(known).max(axis=(0, 1))
            excess = np.nan_to_num(_off_parabola(heights) / least).max(axis=2)
            more = np.flatnonzero(excess.max(axis=1) > 1)
            piece = excess[more].argmax(axis=1)
            rows, left, right = rows[more], points[more, piece], points[more, piece + 1]
    return bool(len(rows))


def _off_parabola(heights: Array) -> Array:
    """Return how far each piece's rise is from that of the parabola that most pieces follow."""
    widths, centres = np.diff(_CUTS)[:, None], (_CUTS[1:] + _CUTS[:-1])[:, None] / 2
    rates = np.diff(heights, axis=1) / widths
    bends = np.diff(rates, axis=1) / np.diff(centres, axis=0)
    rates -= centres * np.median(bends, axis=1, keepdims=True)
    return widths * np.abs(rates - np.median(rates, axis=1, keepdims=True))


def spread_rows(length: int) -> Array:
    """Return a few row numbers from all over the sample, to probe terms in."""
    # The golden ratio keeps them from all falling in one period of a panel.
    return np.unique((np.arange(12) * 0.618034 % 1 * length).astype(int))
