"""Bias and coverage of the control function, beside its MLE. Parts: the keys of MODELS.

There are 1,000 units and 4 periods. The regressor x, the instrument and the endogenous d are all
correlated with the effects, and d's own error enters the index. Partial effects of an ordered
model are those on the top category.
"""

import numpy as np
import pandas as pd
from monte_carlo import (
    EFFECTS,
    HAZARD,
    LINKS,
    by_estimator,
    options,
    replicate,
    root_or_none,
    show,
)
from scipy import special

import orthofe

CUT, ALPHA = 1.0, 0.5


def binary(model, mean, slope, scale):
    return model, scale, lambda rng, index: rng.random(len(index)) < mean(index), slope, {}


def ordered(model, link, scale):
    def draw(rng, index):
        return (rng.random(len(index)) < LINKS[link][1]([index, index - CUT])).sum(axis=0)

    return model, scale, draw, lambda index: LINKS[link][2](index - CUT), {"1/2": CUT}


def overdispersed(rng, index):
    return rng.poisson(np.exp(index) * rng.gamma(1 / ALPHA, ALPHA, len(index)))


def censored(rng, index):
    return np.maximum(rng.normal(index), 0)


# Each model, the scale of its index, its outcomes, the slope of their mean, and further parameters.
MODELS = {
    "logit": binary(*LINKS["logit"], 1.0),
    "probit": binary(*LINKS["probit"], 0.6),
    "cloglog": binary(*HAZARD, 0.6),
    "Poisson": (orthofe.OrthoPoisson, 0.3, lambda rng, u: rng.poisson(np.exp(u)), np.exp, {}),
    "ologit": ordered(orthofe.OrthoOrderedLogit, "logit", 1.0),
    "oprobit": ordered(orthofe.OrthoOrderedProbit, "probit", 0.6),
    "negbin": (orthofe.OrthoNegativeBinomial, 0.3, overdispersed, np.exp, {"alpha": ALPHA}),
    "Tobit": (orthofe.OrthoTobit, 0.6, censored, special.ndtr, {"sigma2": 1.0}),
}
SLOPES = {"x": 1.0, "d": 0.8}
FORMULA = "y ~ x | id | d ~ z"


def panel(rng, kind, effects, units, periods):
    _, scale, outcomes, *_ = MODELS[kind]
    ids = np.repeat(np.arange(units), periods)
    effect = EFFECTS[effects](rng, units)[ids]
    x, z, v = rng.normal(size=(3, len(ids))) + np.outer([0.5, 0.3, 0.0], effect)
    d = 0.8 * z + 0.3 * x + 0.3 * effect + v
    index = scale * (SLOPES["x"] * x + SLOPES["d"] * d - 0.8 * v + 0.5 * effect)
    y = outcomes(rng, index)
    return pd.DataFrame({"id": ids, "y": y, "x": x, "d": d, "z": z, "linear": index})


def estimates(model, names):
    if (result := root_or_none(model)) is None:
        return np.full((2, len(names) + len(SLOPES)), np.nan)
    effects, last = result.get_margeff(), slice(-len(SLOPES), None)
    return [
        np.r_[result.params[names], effects.margeff[last]],
        np.r_[result.bse[names], effects.margeff_se[last]],
    ]


def study(kind, effects, chosen):
    model, scale, _, slope, further = MODELS[kind]
    population = panel(np.random.default_rng(2**31), kind, effects, 2_000_000, 1)
    slopes = {name: scale * value for name, value in SLOPES.items()}
    truths, names = slopes | further, [*slopes, *further]
    truths |= {f"dy/d{name}": b * slope(population.linear).mean() for name, b in slopes.items()}
    # The Poisson default is the MLE.
    fits = {"default": None} if kind == "Poisson" else {"default": None, "MLE": 0}

    def draw(rng):
        data = panel(rng, kind, effects, 1_000, 4)
        return [
            estimates(model.from_formula(FORMULA, data, order=order), names)
            for order in fits.values()
        ]

    return by_estimator(np.array(replicate(draw, chosen)), fits, truths)


if __name__ == "__main__":
    chosen = options(__doc__, reps=400)
    for kind in chosen.parts or MODELS:
        for effects in ("normal", "skewed"):
            print(f"\n{kind}, {effects} effects, {chosen.reps} samples")
            show(study(kind, effects, chosen))
