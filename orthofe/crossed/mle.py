"""The rows on which an index model's joint MLE is finite, and the MLE."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from orthofe.arrays import Array, cross_product, solve_scaled
from orthofe.crossed.algebra import EffectDesign, estimable
from orthofe.crossed.data import IndexData, check_identified, fill_rows, regress
from orthofe.crossed.reference import SETTLED, Ascent, Modes
from orthofe.engine.pulse import beat
from orthofe.errors import OrthoError, separation
from orthofe.estimation.usage import Reason, Usage

_STEPS = 200
_QUICK_STEPS = 8
# A combination of regressors is lost when this share of its variation is left.
_LOST = 1e-13


def prune(design: EffectDesign, usage: Usage, boundary: Array | None = None) -> None:
    """Drop from ``usage`` the levels with one row and those whose effect has no finite MLE.

    ``boundary`` is the family's: a level goes as a "constant outcome" when all its rows have the
    same non-zero value. Each removal can expose more, so passes repeat until none does.
    """
    rows = np.flatnonzero(usage.rows)
    slots = design.slots if len(rows) == design.n_rows else [slot[rows] for slot in design.slots]
    signs = None if boundary is None or not boundary.any() else boundary[rows]
    single, constant = np.zeros((2, design.n_rows), dtype=bool)

    def totals(values: Array | None) -> Array:
        return sum((np.bincount(s, values, design.n_coded) for s in slots), np.zeros(1))

    def touching(levels: Array) -> Array:
        if not levels.any():
            return np.zeros(len(rows), dtype=bool)
        return np.logical_or.reduce([levels[slot] for slot in slots])

    while slots:
        counts = totals(None)
        alone = touching(counts == 1)
        leaving = alone
        if signs is not None:
            leaving = alone | touching((np.abs(totals(signs)) == counts) & (counts > 0))
        if not leaving.any():
            break
        single[rows[alone]], constant[rows[leaving & ~alone]] = True, True
        rows, slots = rows[~leaving], [slot[~leaving] for slot in slots]
        signs = None if signs is None else signs[~leaving]
    usage.drop(Reason.SINGLE_ROW, single)
    usage.drop(Reason.CONSTANT, constant)


def infinite_levels(design: EffectDesign, fitted: Array, signs: Array) -> Array:
    """Return the infinite effects of the levels not fitted, in the order of the cascade."""
    limits = np.full(design.n_coded, np.nan)
    while True:
        above, below = (design.indicators.T @ (signs == sign).astype(float) > 0 for sign in (1, -1))
        new = ~fitted & (above != below)
        if not new.any():
            return limits
        limits[new] = np.where(above[new], np.inf, -np.inf)
        signs = signs * (design.indicators @ new.astype(float) == 0)


def separated_by_pairs(design: EffectDesign, boundary: Array) -> Array:
    """Flag the rows that the effects of some two factors can fit exactly, at no cost to others.

    Let a row that may rise point from its first level to its second, and one that may fall the
    other way. The effects are finite exactly within the graph's strongly connected components.
    """
    separated, size = np.zeros(design.n_rows, dtype=bool), design.n_coded
    up, down = boundary >= 0, boundary <= 0
    for first, second in combinations(design.slots[: len(design.factors)], 2):
        ends = (
            np.r_[a[up], b[down]].astype(np.int32) for a, b in [(first, second), (second, first)]
        )
        edges = np.ones(up.sum() + down.sum(), dtype=bool)
        graph = sparse.csr_array((edges, tuple(ends)), shape=(size, size))
        labels = connected_components(graph, connection="strong")[1]
        separated |= labels[first] != labels[second]
    return separated


class NoMLEError(OrthoError):
    """The likelihood has no finite maximum in the coefficients."""


@dataclass(frozen=True)
class MLE:
    """The fit, which rows inform it, and the sign of each infinite index (else zero).

    ``metric`` is the mean cross-product of the regressors, net of the effects, and ``steps``
    the number of Newton steps taken.
    """

    modes: Modes
    usage: Usage
    signs: Array
    metric: Array
    steps: int = 0


def set_aside(data: IndexData, rows: Array, usage: Usage) -> Array:
    """Prune ``usage``, and return the sign of each masked row's index where it is infinite."""
    boundary = data.family.boundary(data.endog)
    prune(data.design, usage, boundary)
    usage.check_not_empty()
    return boundary * (rows & ~usage.rows)


def fit_mle(data: IndexData, rows: Array, where: str) -> MLE:
    """Fit the masked rows, setting aside those that the effects predict perfectly."""
    usage, steps = Usage(rows), 0
    while True:
        signs = set_aside(data, rows, usage)
        regular = rows & (signs == 0)
        first = data.regression(regular)
        own, squares, within, transfer = first.data, first.squares, first.within, first.transfer
        check_identified(own.exog, within, where)
        metric = cross_product(own.weights, within) / own.row_weights[usage.rows[regular]].sum()
        if data.family.linear:
            outcome, effects = regress(squares, own.endog - own.offset)
            products = cross_product(own.weights, within), (own.weights * outcome) @ within
            pilot = solve_scaled(*products)
            break
        ascent = Ascent(replace(own, exog=within), starting_effects(own))
        separated = np.zeros_like(rows)
        separated[regular] = _climb(ascent, where)
        if not separated.any():
            pilot, within, steps = ascent.coefficients, ascent.within, ascent.steps
            effects, transfer = ascent.effects + ascent.transfer @ pilot, transfer + ascent.transfer
            break
        usage.drop(Reason.PREDICTED, separated)
    exog = within
    if not regular.all():
        exog = data.design.subtract(data.exog.copy(order="F"), transfer)
        fill_rows(exog, regular, within)
    return MLE(Modes(data, regular, exog, transfer, effects, pilot), usage, signs, metric, steps)


def starting_effects(data: IndexData) -> Array:
    """Return zeros, or for counts the effects after two sweeps of proportional fitting."""
    design, effects = data.design, np.zeros(data.design.n_columns)
    if not data.family.multiplicative or not design.coded:
        return effects
    top, parts = data.offset.max(), design.split(effects)
    mean, observed = data.weights * np.exp(data.offset - top), data.weights * data.endog
    level = observed.sum() / mean.sum()
    mean *= level
    parts[0] += (np.log(level) - top) / len(design.coded[0])
    for _ in range(2):
        for part, ends in zip(parts, design.coded):
            actual = sum(np.bincount(codes, observed, len(part)) for codes in ends)
            fitted = sum(np.bincount(codes, mean, len(part)) for codes in ends)
            usable = np.greater(actual, 0) & np.greater(fitted, 0)
            ratio = np.divide(actual, fitted, out=np.ones(len(part)), where=usable) ** (
                1 / len(ends)
            )
            part += np.log(ratio)
            for codes in ends:
                mean *= ratio[codes]
    return effects


def _climb(ascent: Ascent, where: str) -> Array:
    """Step to the maximum, or else flag some rows that the effects predict perfectly."""
    data = ascent.data
    for count in range(_STEPS):
        beat(f"fitting the effects, at step {count + 1}")
        # Slow progress is a sign of separation, whose small weights need accurate solves.
        if (
            count == _QUICK_STEPS
            and (rows := separated_by_pairs(data.design, ascent.boundary)).any()
        ):
            return rows
        ascent.advance(float(np.clip(ascent.size, 1e-6, 1e-2)) if count < _QUICK_STEPS else 1e-8)
        ascent.steps = count + 1
        if ascent.size < SETTLED:
            if not ascent.exact.any():
                return ascent.exact
            _check_rest(data, ascent.exact, where)
            return ~estimable(data.design, ~ascent.exact)
        if not np.isfinite(ascent.size):
            break
    raise NoMLEError(
        f"The MLE of the effects did not converge on {where}; the outcome may be almost "
        "perfectly predicted. Remove or merge rare levels and regressors."
    )


def _check_rest(data: IndexData, exact: Array, where: str) -> None:
    """Raise unless the rows that are not perfectly predicted identify the coefficients."""
    if not data.exog.shape[1]:
        return
    whole = data.exog.T @ data.exog
    scale, rest = whole.diagonal() ** -0.5, np.zeros(whole.shape)
    if not exact.all():
        within = data.regression(~exact).within
        rest = within.T @ within
    shares, directions = linalg.eigh(*(m * np.outer(scale, scale) for m in (rest, whole)))
    if shares[0] > _LOST:
        return
    involved = np.abs(directions[:, shares <= _LOST]).max(axis=1)
    columns = np.flatnonzero(involved > 1e-4 * involved.max()).tolist()
    remedy = ' If the cause is the number of controls, use order=2 with first_step="shrink".'
    names, count = [data.names[j] for j in columns], f"{exact.sum():,} of {where}"
    raise NoMLEError(separation(names, count, remedy * (data.design.controls is not None)))
