"""Bias and coverage with a smaller factor beside the unit, by the default fit and by the MLE.

Run ``python examples/simulations/factors.py [levels] [square] [large] [sticky] [--reps N]
[--jobs N] [--quick]``. The regressor is correlated with both sets of effects. Bias is in the
default fit's standard errors. The MLE, whose bias is plain, is fitted to a fifth of the samples.
"""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from monte_carlo import options, replicate, root_or_none
from scipy import special, stats

from orthofe import (
    OrthoLogit,
    OrthoNegativeBinomial,
    OrthoOrderedLogit,
    OrthoProbit,
    OrthoTobit,
)


class Design(NamedTuple):
    """Without ``levels`` the factor is time. ``stay`` is the chance of keeping a level."""

    units: int
    periods: int
    levels: int = 0
    stay: float = 0.0
    skew: float = 0.0
    slope: float = 1.0
    spread: float = 1.0


MODELS = ["logit", "probit", "ordered", "negbin", "tobit", "lag"]
PARTS = {
    "levels": [(Design(1000, 6, 150), MODELS)],
    "square": [(Design(60, 60), MODELS)],
    "large": [(Design(20_000, 5, slope=1.5, spread=1.5), ["logit"])],
    "sticky": [(Design(3000, 6, size, 0.75, 1.0), ["logit"]) for size in (150, 300, 900)],
}


def panel(design, rng):
    """Return the rows with their index. The levels' effects are the same in all samples."""
    units, periods, fixed = design.units, design.periods, np.random.default_rng(2**31)
    ids, years = np.divmod(np.arange(units * periods), periods)
    level, effects = years, 0.5 * fixed.normal(size=design.levels or periods)
    if design.levels:
        sizes = np.exp(design.skew * fixed.normal(size=design.levels))
        level = rng.choice(design.levels, (units, periods), p=sizes / sizes.sum())
        for t in range(1, periods):
            level[:, t] = np.where(rng.random(units) < design.stay, level[:, t - 1], level[:, t])
    effect = design.spread * rng.normal(size=units)[ids] + effects[level.ravel()]
    x = rng.normal(size=len(ids)) + effect / 2
    columns = {"id": ids, "t": years, "level": level.ravel(), "x": x}
    return pd.DataFrame(columns), design.slope * x + effect


def outcome(name, design, index, rng):
    """Return the class, its keywords, the outcome, true parameters, and the true partial effect."""
    b, logistic = design.slope, index + rng.logistic(size=len(index))
    normal = index + rng.normal(size=len(index))
    if name == "logit":
        return OrthoLogit, {}, logistic > 0, {"x": b}, b * stats.logistic.pdf(index)
    if name == "probit":
        return OrthoProbit, {}, normal > 0, {"x": b}, b * stats.norm.pdf(index)
    if name == "ordered":
        y, lowest = np.digitize(logistic, [0, 1]), -b * stats.logistic.pdf(index)
        return OrthoOrderedLogit, {}, y, {"x": b, "cut": 1.0}, lowest
    if name == "negbin":
        y = rng.poisson((mean := np.exp(index / 2)) * rng.gamma(2, 0.5, len(index)))
        return OrthoNegativeBinomial, {}, y, {"x": b / 2, "alpha": 0.5}, b / 2 * mean
    if name == "tobit":
        y = np.maximum(normal, 0)
        return OrthoTobit, {}, y, {"x": b, "sigma2": 1.0}, b * special.ndtr(index)
    y, index = logistic.reshape(design.units, -1), index.reshape(design.units, -1)
    for t in range(design.periods):
        y[:, t] = y[:, t] + (0.5 * y[:, t - 1] if t else 0) > 0
    effect = b * stats.logistic.pdf(index[:, 1:] + 0.5 * y[:, :-1])
    return OrthoLogit, {"lags": 1, "time": "t"}, y.ravel(), {"x": b, "lag": 0.5}, effect


def draw(design, name, order, rng):
    """Return rows of estimate, error and truth, and whether the user was warned of rare levels."""
    data, index = panel(design, rng)
    kind, keywords, y, truth, effect = outcome(name, design, index, rng)
    model = kind.from_formula("y ~ x | id + level", data.assign(y=y), order=order, **keywords)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if (result := root_or_none(model)) is None:
            return None
    effects, pairs = result.get_margeff(), zip(truth.items(), result.params, result.bse)
    rows = {label: [value, error, true] for (label, true), value, error in pairs}
    rows["partial effect"] = [effects.margeff[0], effects.margeff_se[0], effect.mean()]
    return rows, any("only a few rows" in str(one.message) for one in caught)


def summarise(draws, label, scale=None):
    estimate, error, truth = np.array([rows[label] for rows, _ in filter(None, draws)]).T
    miss, scale = estimate - truth.mean(), scale or np.median(error)
    return miss.mean() / scale, 100 * np.mean(np.abs(miss) < 1.96 * error), scale


def main():
    chosen, rows = options(__doc__, reps=300), {}
    fewer = type(chosen)(**vars(chosen) | {"reps": max(chosen.reps // 5, 2)})
    for part in chosen.parts or PARTS:
        for design, names in PARTS[part]:
            for name in names:
                ours = replicate(partial(draw, design, name, None), chosen)
                mle = replicate(partial(draw, design, name, 0), fewer)
                found = [one for one in ours if one is not None]
                for label in found[0][0]:
                    bias, coverage, scale = summarise(ours, label)
                    row = [bias, coverage, *summarise(mle, label, scale)[:2]]
                    row += [100 * np.mean([warned for _, warned in found]), len(ours) - len(found)]
                    rows[" x ".join(map(str, filter(None, design[:3]))), name, label] = row
    columns = ["bias", "coverage %", "MLE bias", "MLE coverage %", "warned %", "no root"]
    print(pd.DataFrame(rows, columns).T.round(2).to_string())


if __name__ == "__main__":
    main()
