"""The joint MLE of an index model, and the rows on which it is finite."""

from dataclasses import dataclass, replace

import numpy as np

from orthofe.arrays import Array, solve_scaled
from orthofe.errors import OrthoError, listed
from orthofe.estimation.crossed.ascent import SETTLED, Ascent
from orthofe.estimation.crossed.data import IndexData, check_identified, cross_product, regress
from orthofe.estimation.crossed.pruning import prune
from orthofe.estimation.crossed.reference import Modes
from orthofe.estimation.problem import Usage
from orthofe.families import Poisson

_STEPS = 200
# A step whose adverse part is under this share of its size is a direction of recession.
_RECESSION, _MOVING = 1e-6, 1e-3


class NoMLEError(OrthoError):
    """The likelihood has no finite maximum in the coefficients."""


@dataclass(frozen=True)
class MLE:
    """The fit, which rows inform it, and the sign of each infinite index (else zero).

    ``metric`` is the mean cross-product of the regressors, net of the effects.
    """

    modes: Modes
    usage: Usage
    signs: Array
    metric: Array


def set_aside(data: IndexData, rows: Array, usage: Usage) -> Array:
    """Prune ``usage``, and return the sign of each masked row's index where it is infinite."""
    boundary = data.family.boundary(data.endog)
    prune(data.design, usage, boundary)
    usage.check_not_empty()
    return boundary * (rows & ~usage.rows)


def fit_mle(data: IndexData, rows: Array, where: str) -> MLE:
    """Fit the masked rows, setting aside those that the effects predict perfectly."""
    usage = Usage(rows)
    while True:
        signs = set_aside(data, rows, usage)
        regular = rows & (signs == 0)
        first = data.regression(regular)
        own, squares, within, transfer = first.data, first.squares, first.within, first.transfer
        check_identified(own.exog, within, where)
        metric = cross_product(own.weights, within) / own.row_weights[usage.rows[regular]].sum()
        if data.linear:
            outcome, effects = regress(squares, own.endog - own.offset)
            products = cross_product(own.weights, within), (own.weights * outcome) @ within
            pilot = solve_scaled(*products)
            break
        ascent = Ascent(replace(own, exog=within), starting_effects(own))
        if _climb(ascent, where):
            pilot, effects = (
                ascent.coefficients,
                ascent.effects + ascent.transfer @ ascent.coefficients,
            )
            within, transfer = ascent.within, transfer + ascent.transfer
            break
        moving = np.abs(ascent.direction) * np.sqrt(metric.diagonal()) > _MOVING * ascent.size
        separated = np.zeros_like(rows)
        separated[regular] = ascent.boundary * ascent.step > _MOVING * ascent.size
        if moving.any():
            raise _separation(data, moving, int(separated.sum()), where)
        usage.drop("perfectly predicted by the effects", separated)
    exog = within
    if not regular.all():
        exog = data.exog - data.design.expand(transfer)
        exog[regular] = within
    return MLE(Modes(data, regular, exog, transfer, effects, pilot), usage, signs, metric)


def starting_effects(data: IndexData) -> Array:
    """Return zeros, or for counts the effects after two sweeps of proportional fitting."""
    design, effects = data.design, np.zeros(data.design.n_columns)
    if not isinstance(data.family, Poisson) or not design.coded:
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


def _climb(ascent: Ascent, where: str) -> bool:
    """Step until the maximum (True) or a direction along which the likelihood only rises."""
    tol = 1e-2
    for _ in range(_STEPS):
        ascent.advance(tol)
        if ascent.size < SETTLED:
            return True
        if ascent.size > _MOVING and ascent.adverse < _RECESSION * ascent.size:
            return False
        if not np.isfinite(ascent.size):
            break
        tol = float(np.clip(min(ascent.size, 1e-2 * ascent.adverse / ascent.size), 1e-9, 1e-2))
    raise NoMLEError(
        f"The MLE of the effects did not converge on {where}; the outcome may be almost "
        "perfectly predicted. Remove or merge rare levels and regressors."
    )


def _separation(data: IndexData, moving: Array, count: int, where: str) -> NoMLEError:
    names = [data.names[j] if data.names else f"x{j + 1}" for j in np.flatnonzero(moving).tolist()]
    remedy = "Remove the regressor, or those rows."
    if data.design.controls is not None:
        remedy += ' If the cause is the number of controls, use order=2 with first_step="shrink".'
    return NoMLEError(
        f"Perfect separation in {where}: with the effects, {listed(names)} can predict the outcome "
        f"of at least {count:,} rows exactly, so no finite coefficient exists. {remedy}"
    )
