"""How much more alike neighbouring binary outcomes are than their unit's total explains.

Given the number of successes in a window of rows, a logit's outcomes are free of the effect. The
score for a bonus on agreeing neighbours is then a sum over the few outcomes with that total.
"""

from typing import NamedTuple

import numpy as np

from orthofe.arrays import Array
from orthofe.exact.functional.outcomes import outcomes_of

# With fewer rows, agreement is a function of the total.
_SHORTEST, _LONGEST = 3, 6


class Persistence(NamedTuple):
    """A one-step estimate of the log odds ratio between neighbours, and its z ratio."""

    log_odds: float
    statistic: float


def _windows(units: Array, outcomes: Array) -> list[Array]:
    """Cut each unit's rows into nearly equal windows whose outcome varies, as (length, windows)."""
    first = np.flatnonzero(np.diff(units, prepend=-1))
    lengths = np.diff(first, append=len(units))
    place, size = np.arange(len(units)) - np.repeat(first, lengths), np.repeat(lengths, lengths)
    number = place * -(-size // _LONGEST) // size
    first = np.flatnonzero((place == 0) | (np.diff(number, prepend=0) != 0))
    lengths, totals = np.diff(first, append=len(units)), np.add.reduceat(1 * outcomes, first)
    varies = (totals > 0) & (totals < lengths)
    kept = (n for n in range(_SHORTEST, _LONGEST + 1) if (varies & (lengths == n)).any())
    return [first[varies & (lengths == n)] + np.arange(n)[:, None] for n in kept]


def _score(outcomes: Array, log_odds: Array, scale: float) -> tuple[Array, Array]:
    """Return the windows' score and information in the scale of the log odds, and in the bonus."""
    listed = outcomes_of(2, len(outcomes), 0)
    digits, seen, windows = listed.digits, listed.places @ outcomes, np.arange(outcomes.shape[1])
    fit = digits.T @ (log_odds - log_odds.mean(axis=0))
    agreement = (digits[1:] == digits[:-1]).sum(axis=0) / 2
    totals = digits.sum(axis=0)
    law = np.exp(np.clip(scale * fit, -300, 300)) * (totals[:, None] == totals[seen])
    law /= law.sum(axis=0)
    weighted = law * fit
    means = np.array([weighted.sum(axis=0), agreement @ law])
    cross = (agreement @ weighted).sum()
    squares = [[np.vdot(weighted, fit), cross], [cross, (agreement**2 @ law).sum()]]
    observed = np.array([fit[seen, windows], agreement[seen]])
    return (observed - means).sum(axis=1), squares - means @ means.T


def persistence(units: Array, outcomes: Array, log_odds: Array) -> Persistence:
    """Measure it in rows that are in order of unit and time, given log odds up to the effects.

    Their scale is fitted again, which allows for coefficients that are biased or of another link.
    """
    windows, scale = _windows(units, outcomes) if len(units) else [], 1.0
    if not windows:
        return Persistence(0.0, 0.0)
    for _ in range(6):
        parts = [_score(outcomes[rows], log_odds[rows], scale) for rows in windows]
        score, information = (np.sum(one, axis=0) for one in zip(*parts))
        inverse = 1 / information[0, 0] if information[0, 0] > 1e-8 else 0.0
        if abs(step := score[0] * inverse) < 0.1:
            break
        scale += np.clip(step, -0.3, 0.3)
    net, variance = score[1] - information[0, 1] * step, information[1, 1]
    variance -= information[0, 1] ** 2 * inverse
    if not variance > 1e-8:
        return Persistence(0.0, 0.0)
    return Persistence(float(net / variance), float(net / np.sqrt(variance)))
