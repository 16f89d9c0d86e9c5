"""The working normal prior of an index model's effects. It only picks where to expand."""

from dataclasses import replace

import numpy as np

from orthofe.arrays import Array, cross_product
from orthofe.crossed.algebra import EffectDesign, LeastSquares
from orthofe.crossed.algebra.arrow import reciprocal, scale_rows
from orthofe.crossed.data import IndexData, check_identified, regress
from orthofe.crossed.reference import Ascent, Modes
from orthofe.engine.pulse import beat
from orthofe.errors import OrthoError

# The prior's variance is at least this share of the sampling variance of a typical effect's MLE.
_FLOOR = 0.1
# Any prior is valid, so a large sample, where a round is costly, stops the EM early.
ROUNDS, _TOLERANCE, _LARGE_SAMPLE, LOOSE_TOLERANCE = 100, 1e-3, 50_000, 3e-2
# The pilot's coefficients have this prior variance on the scale of the index, to stay finite.
_VAGUE = 100.0


def fit_prior(data: IndexData, train: Array, usable: Array) -> Modes:
    """Fit one variance for each set of effects by Laplace EM, and return the posterior modes.

    The prior is on the part of the index that lies in the span of the effects, the regressors'
    share included. Its mean is linear in that share and in the regressors' means by level, so
    shifting or rescaling a regressor changes nothing.
    """
    design, k = data.design, data.exog.shape[1]
    # Without a split, rows count by their information, so an extreme regressor moves nothing.
    weights = data.row_weights * usable
    if not data.family.linear and (train == usable).all():
        weights[usable] = _pooled(data.subset(usable))
    balanced = replace(data, weights=weights)
    squares = LeastSquares(design, balanced.row_weights)
    columns = np.vstack([data.exog.T, data.offset, np.ones(len(data.endog))]).T
    residuals, coefficients = regress(squares, columns)
    within, offset = residuals[:, :k], residuals[:, k]
    check_identified(data.exog, within, "the rows used")
    features = _features(balanced, columns, coefficients)
    standard = np.linalg.inv(np.linalg.cholesky(_mean_square(balanced, within))).T
    level = _level(replace(data, offset=offset).subset(train))
    centre = level * coefficients[:, -1] - coefficients[:, k]

    free = np.vstack([standard.T @ within.T, design.expand(features).T]).T
    own = replace(data, exog=free, offset=data.offset + design.expand(centre)).subset(train)
    ascent = _expectation_maximisation(own)
    centre = centre + features @ ascent.coefficients[k:]
    pilot = standard @ ascent.coefficients[:k]
    transfer = coefficients[:, :k]
    return Modes(data, train, within, transfer, centre, pilot, ascent.effects, ascent.ridge)


def _pooled(data: IndexData) -> Array:
    """Return each row's information in a fit with one intercept in place of the effects."""
    n = len(data.endog)
    exog = data.exog[:, np.ptp(data.exog, axis=0) > 0]
    common = replace(data, exog=exog - exog.mean(axis=0), design=EffectDesign([np.zeros(n, int)]))
    ascent = Ascent(common, np.array([_level(data)]))
    for _ in range(ROUNDS):
        ascent.advance(1e-6)
        if not ascent.size > LOOSE_TOLERANCE:
            break
    information = data.family.rows(data.endog, ascent.index, 1).information
    return data.weights * (information / information.mean() + 1e-8)


def _mean_square(data: IndexData, values: Array) -> Array:
    return cross_product(data.weights, values) / data.row_weights.sum()


def _level(data: IndexData) -> float:
    """Return a constant index that roughly fits the rows."""
    if data.family.linear:
        return float(np.average(data.endog - data.offset, weights=data.row_weights))
    if data.family.multiplicative and data.endog.any():
        return float(np.log(data.endog.sum() / np.exp(data.offset).sum()))
    return 0.0


def _features(data: IndexData, columns: Array, coefficients: Array) -> Array:
    """Return, as coefficients on the design, an orthonormal basis for the prior's mean."""
    design, weights = data.design, data.row_weights
    means = np.average(columns[:, :-1], axis=0, weights=weights)
    centred, constant = columns[:, :-1] - means, coefficients[:, -1:]
    spread = np.sqrt(weights @ centred**2 / weights.sum())
    scale = reciprocal(spread * (spread > 1e-13 * np.abs(means)))
    candidates = [constant, (coefficients[:, :-1] - constant * means) * scale]
    if len(design.sizes) > 1:
        totals = design.collect(scale_rows(weights, centred * scale))
        by_level = scale_rows(reciprocal(design.diagonal(weights)), totals)
        for position in range(len(design.coded)):
            candidates.append(np.zeros(by_level.shape))
            candidates[-1][design.columns(position)] = by_level[design.columns(position)]
    stacked = np.hstack(candidates)
    values, vectors = np.linalg.eigh(_mean_square(data, design.expand(stacked)))
    kept = values > 1e-9
    return stacked @ (vectors[:, kept] / np.sqrt(values[kept]))


def update_variances(
    design: EffectDesign, deviations: Array, information: Array, variances: Array
) -> tuple[Array, float]:
    """Return each set's next prior variance, and the effective number of effects.

    MacKay's update has the fixed point of EM and needs far fewer rounds. Each effect's posterior
    variance is taken as if the others were known, which needs no inverse.
    """
    updated, freedom = variances.copy(), 0.0
    for j, (values, own) in enumerate(zip(design.split(deviations), design.split(information))):
        if own.any():
            determined = (own / (own + 1 / variances[j])).sum()
            target = np.clip(values @ values / determined, variances[j] / 10, variances[j] * 10)
            updated[j] = max(target, _FLOOR / own[own > 0].mean())
            freedom += determined
    return updated, freedom


def tolerance_for(n_rows: int) -> float:
    """Return the step in the index under which the EM stops."""
    return LOOSE_TOLERANCE if n_rows > _LARGE_SAMPLE else _TOLERANCE


def _expectation_maximisation(data: IndexData) -> Ascent:
    design, n = data.design, len(data.endog)
    unit = float(np.var(data.endog - data.offset)) or 1.0 if data.family.linear else 1.0
    variances, dispersion = np.full(len(design.sizes), unit), unit
    if design.controls is not None:
        variances[-1] /= max(design.sizes[-1], 1)
    ascent = Ascent(data, np.zeros(design.n_columns))
    tolerance = tolerance_for(n)
    for count in range(ROUNDS):
        beat(f"fitting the working prior, in round {count + 1}")
        ascent.ridge = np.repeat(dispersion / variances, design.sizes)
        ascent.penalty = dispersion / (_VAGUE * unit)
        ascent.advance(1e-6)
        if not np.isfinite(ascent.size):
            raise OrthoError('The working prior could not be fitted. Use first_step="mle".')
        if ascent.size > 1 and not data.family.linear:
            continue
        information = design.diagonal(ascent.curvature) / dispersion
        variances, freedom = update_variances(design, ascent.effects, information, variances)
        if data.family.linear:
            squares = np.sum(data.weights * (data.endog - ascent.index) ** 2)
            dispersion = max(squares / max(n - freedom, 1.0), 1e-12 * unit)
        if count > 2 and ascent.size < tolerance * dispersion**0.5:
            break
    return ascent
