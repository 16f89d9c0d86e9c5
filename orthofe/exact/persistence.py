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


def _score(outcomes: Array, log_odds: Array, scale: float, trend: float) -> tuple[Array, Array]:
    """Return the windows' score and information in the log odds' scale, a trend, and the bonus."""
    listed = outcomes_of(2, len(outcomes), 0)
    digits, seen, windows = listed.digits, listed.places @ outcomes, np.arange(outcomes.shape[1])
    fit = digits.T @ (log_odds - log_odds.mean(axis=0))
    shared = np.array([np.arange(len(digits)) @ digits, (np.diff(digits, axis=0) == 0).sum(0) / 2])
    totals = digits.sum(axis=0)
    law = np.exp(np.clip(scale * fit + trend * shared[0, :, None], -300, 300))
    law *= totals[:, None] == totals[seen]
    law /= law.sum(axis=0)
    weighted, squares = law * fit, np.empty((3, 3))
    means = np.vstack([weighted.sum(axis=0), shared @ law])
    squares[0] = squares[:, 0] = np.r_[np.vdot(weighted, fit), shared @ weighted.sum(axis=1)]
    squares[1:, 1:] = (shared * law.sum(axis=1)) @ shared.T
    observed = np.vstack([fit[seen, windows], shared[:, seen]])
    return (observed - means).sum(axis=1), squares - means @ means.T


def persistence(units: Array, outcomes: Array, log_odds: Array) -> Persistence:
    """Measure persistence in rows sorted by unit and time, given log odds up to the effects.

    Their scale and their trend are fitted again. That allows for coefficients that are biased or
    of another link, and for period effects that have taken up part of the persistence.
    """
    windows, fitted = _windows(units, outcomes) if len(units) else [], np.array([1.0, 0.0])
    if not windows:
        return Persistence(0.0, 0.0)
    for _ in range(6):
        parts = [_score(outcomes[rows], log_odds[rows], *fitted) for rows in windows]
        score, information = (np.sum(one, axis=0) for one in zip(*parts))
        inverse = np.linalg.pinv(information[:2, :2], 1e-10)
        if (size := np.abs(step := inverse @ score[:2]).max()) < 0.1:
            break
        fitted += step * min(1.0, 0.3 / size)
    cross = information[2, :2]
    net, variance = score[2] - cross @ step, information[2, 2] - cross @ inverse @ cross
    if not variance > 1e-8:
        return Persistence(0.0, 0.0)
    return Persistence(float(net / variance), float(net / np.sqrt(variance)))
