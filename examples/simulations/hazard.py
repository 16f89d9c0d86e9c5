"""Bias and coverage of the cloglog, beside its MLE. Parts: panel, strata, persons.

panel: 1,000 units and 4 periods, with an event possible in each.
strata: single spells of up to 4 periods in 500 strata of 4 people, with an effect for each stratum
and period. persons: the same spells with an effect for each person, which cannot work.
"""

import numpy as np
import pandas as pd
from monte_carlo import (
    EFFECTS,
    HAZARD,
    by_estimator,
    options,
    replicate,
    root_or_none,
    show,
)

MODEL, CHANCE, DENSITY = HAZARD
SLOPE, PERIODS = 0.7, 4
FORMULAS = {"panel": "y ~ x | id", "strata": "y ~ x | stratum^t", "persons": "y ~ x | id"}


def draw_rows(rng, part, effects, scale=1):
    people, size = (1_000 * scale, 1) if part == "panel" else (2_000 * scale, 4)
    ids, t = np.divmod(np.arange(people * PERIODS), PERIODS)
    effect = EFFECTS[effects](rng, people // size)[ids // size]
    # In spells the regressor drifts, as age does.
    x = rng.normal(size=len(ids)) + effect / 2 + (part != "panel") * t / 4
    index = SLOPE * (x + effect) - (0.5 if part == "panel" else 1.5)
    y = 1 * (rng.random(len(ids)) < CHANCE(index))
    data = pd.DataFrame({"id": ids, "stratum": ids // size, "t": t, "x": x, "y": y, "u": index})
    return data if part == "panel" else data[data.groupby("id").y.cumsum() == data.y]


def estimates(model):
    if (result := root_or_none(model)) is None:
        return np.full((2, 2), np.nan)
    effect = result.get_margeff()
    return [result.params["x"], effect.margeff[0]], [result.bse["x"], effect.margeff_se[0]]


def study(part, effects, chosen):
    population = draw_rows(np.random.default_rng(2**31), part, effects, 300)
    truths = {"x": SLOPE, "dy/dx": SLOPE * DENSITY(population.u).mean()}
    orders = {"default": None, "MLE": 0}

    def draw(rng):
        data = draw_rows(rng, part, effects)
        models = (MODEL.from_formula(FORMULAS[part], data, order=o) for o in orders.values())
        return [estimates(model) for model in models]

    return by_estimator(np.array(replicate(draw, chosen)), orders, truths)


if __name__ == "__main__":
    chosen = options(__doc__, reps=400)
    for part in chosen.parts or FORMULAS:
        for effects in ("normal", "skewed"):
            print(f"\n{part}, {effects} effects, {chosen.reps} samples")
            show(study(part, effects, chosen))
