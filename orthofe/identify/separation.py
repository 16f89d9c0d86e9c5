"""Finding the rows that regressors, with the effects, predict perfectly.

A direction z = X gamma + effects separates if it is zero in every row whose outcome is interior,
and elsewhere never has the sign against the outcome. The likelihood rises along it for ever.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofe.arrays import Array, independent, invert_stacked, some_codes, whitener
from orthofe.crossed.algebra import EffectDesign
from orthofe.crossed.mle import prune
from orthofe.engine.mixed import MixedMatrix, beside, rows_of, squares
from orthofe.estimation.usage import Usage
from orthofe.identify.net import NetColumns, check_room_to_net

_STEPS, _FEWEST_ROWS, _ROWS_FOR_EACH, _GROWTH = 80, 1_000, 40, 6
# Relative to a direction's size: where Newton's method has found it, and where a row is on it.
_SETTLED, _ZERO = 1e-8, 1e-5


@dataclass(frozen=True)
class Rows:
    """Some rows, by ``numbers``, with the sign of the infinite index that would fit each, or zero.

    ``loadings`` are those of a panel's effects.
    """

    numbers: Array
    signs: Array
    design: EffectDesign
    loadings: Array | None

    def take(self, rows: Array) -> Rows:
        """Keep the masked rows."""
        loadings = None if self.loadings is None else self.loadings[rows]
        return Rows(self.numbers[rows], self.signs[rows], self.design.subset(rows), loadings)

    def informative(self) -> Rows:
        """Keep the rows that no single effect fits exactly."""
        usage = Usage(np.ones(len(self.numbers), dtype=bool))
        if self.loadings is None:
            prune(self.design, usage, self.signs)
        return self.take(usage.rows)

    def within(self, values: Any, weights: Array | None = None) -> NetColumns:
        """Return columns less their weighted fit on the effects."""
        return NetColumns(self.design, values, weights, self.loadings)


@dataclass(frozen=True)
class Separation:
    """A direction: its ``index`` in each row, at least one in size where it is not zero, and gamma.

    ``level`` is the effects' part of the index, if that is the same in all rows. ``rows`` are the
    numbers of those that it was found on.
    """

    index: Array
    gamma: Array
    level: float | None
    rows: Array


def find_separation(rows: Rows, exog: Array) -> Separation | None:
    """Return a direction that holds every row that the regressors separate, if there is one."""
    if not (rows.signs.any() and exog.shape[1]) or _some_rule_it_out(rows, exog):
        return None
    found = Separation(np.zeros(len(exog)), np.zeros(exog.shape[1]), 0.0, rows.numbers[:0])
    while (new := _next_direction(rows.take(found.index == 0), exog, rows.signs)) is not None:
        # The earlier direction must outweigh the new one in the rows that it separates.
        times = 2 + np.abs(new.index).max()
        level = (
            None if found.level is None or new.level is None else times * found.level + new.level
        )
        index, gamma = times * found.index + new.index, times * found.gamma + new.gamma
        found = Separation(index, gamma, level, np.union1d(found.rows, new.rows))
    return found if found.index.any() else None


def _some_rule_it_out(rows: Rows, exog: Array) -> bool:
    """Try growing parts of a large sample: one that pins every coefficient settles it."""
    design, size = rows.design, _FEWEST_ROWS + _ROWS_FOR_EACH * exog.shape[1]
    codes = rows.numbers if design.leader is None else design.factors[design.leader]
    while 2 * size < len(codes):
        part = rows.take(some_codes(int(codes.max()) + 1, size / len(codes))[codes])
        part, size = _renumbered(part).informative(), size * _GROWTH
        if len(part.numbers) and _climb(part, rows_of(exog, part.numbers)) == "pinned":
            return True
    return False


def _renumbered(rows: Rows) -> Rows:
    if rows.design.dyads is not None or not rows.design.factors:
        return rows
    factors = [np.unique(codes, return_inverse=True)[1] for codes in rows.design.factors]
    return replace(rows, design=EffectDesign(factors))


def _climb(rows: Rows, exog: Array) -> tuple[Array, Array] | str:
    """Return a separating index with its gamma; else "pinned", or "loose" if X lacks full rank.

    Newton's method on an exponential loss moves a separated row's margin up by about one a step
    for ever, and settles elsewhere. A step that raises no margin by one proves that there is none.
    """
    check_room_to_net(exog, copies=6)
    signs, index = rows.signs, np.zeros(len(exog))
    if rows.design.coded and not isinstance(exog, MixedMatrix):
        exog = exog - exog.mean(axis=0)
    floor = 1e-16 * squares(exog)

    def full_rank(gram: Array) -> bool:
        return bool(
            (gram.diagonal() > floor).all() and independent(whitener(gram[..., None], 1e-9)).all()
        )

    interior = signs == 0
    if interior.any() and full_rank(rows.take(interior).within(rows_of(exog, interior)).gram()):
        return "pinned"
    for count in range(_STEPS):
        # Rows off the boundary have a quadratic loss, which pins them.
        weights, pull = np.maximum(np.exp(-signs * index), 1e-30), np.where(interior, -index, signs)
        both = rows.within(beside(exog, pull[:, None]), weights)
        products = both.gram()
        if not count:
            rank = "pinned" if full_rank(products[:-1, :-1]) else "loose"
            alive = products.diagonal()[:-1] > floor
        inverse = invert_stacked((products[:-1, :-1] * np.outer(alive, alive))[..., None])[..., 0]
        gamma = inverse @ products[:-1, -1]
        step = pull + both @ np.r_[gamma, -1.0]
        if not (reach := (signs * step).max()) > 0.9:
            break
        against = np.where(interior, np.abs(step), -signs * step).max()
        if against < _SETTLED * reach:
            return step / reach, gamma / reach
        index += step / max(1.0, against / 3)
    else:
        return "loose"
    return rank


def _next_direction(rows: Rows, exog: Array, signs: Array) -> Separation | None:
    """Return a direction among the rows, passing over those that the effects alone separate."""
    while len((rows := rows.informative()).numbers):
        own = rows_of(exog, rows.numbers)
        if isinstance(found := _climb(rows, own), str):
            break
        step, gamma = found
        separated = np.abs(step) > _ZERO
        spreads = rows.within(own).largest()
        if (gamma := gamma * (np.abs(gamma) * spreads > _ZERO)).any():
            return _direction(rows, exog @ gamma, step * separated, gamma, signs)
        rows = rows.take(~separated)
    return None


def _direction(rows: Rows, values: Array, step: Array, gamma: Array, signs: Array) -> Separation:
    """Prefer a direction that moves all the effects alike: it keeps most rows, and has one sign."""
    own, rest = values[rows.numbers], step == 0
    level = float(np.median(own[rest])) if rest.any() else 0.0
    gaps = np.where(np.abs(values - level) > _ZERO, values - level, 0.0)
    constant = bool(rows.design.coded) and (
        rows.loadings is None or (rows.loadings == 1).all(0).any()
    )
    alike = (constant or abs(level) < _ZERO) and (gaps * signs)[rows.numbers].min() >= 0
    index = np.zeros(len(values))
    if alike and not gaps[rows.numbers[rest]].any():
        index = np.where(gaps * signs > 0, gaps, 0.0)
    else:
        index[rows.numbers], alike = step, False
    least = np.abs(index[index != 0]).min()
    return Separation(index / least, gamma / least, -level / least if alike else None, rows.numbers)
