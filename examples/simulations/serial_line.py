"""How often the summary of a static panel says that its rows are serially correlated.

There are 1,000 units of 6 rows. The errors are an autoregression with the model's own margins. The
regressor is persistent, so that a wrong scale or link would pass for correlated errors. The
coefficient, and the partial effect on the highest category, are shown over their true values.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

from orthofe import OrthoLogit, OrthoOrderedLogit, OrthoOrderedProbit, OrthoProbit

UNITS, PERIODS, SAMPLES = 1_000, 6, 2 if "--quick" in sys.argv else 100
MODELS = OrthoLogit, OrthoProbit, OrthoOrderedLogit, OrthoOrderedProbit
DESIGNS = [
    ("normal", 0.0),
    ("clustered", 0.0),
    ("normal", 0.2),
    ("normal", 0.6),
    ("clustered", 0.6),
]
KEYS = ["model", "effects", "correlation"]


def autoregression(rng, correlation):
    values = rng.normal(size=(UNITS, PERIODS))
    for t in range(1, PERIODS):
        values[:, t] = correlation * values[:, t - 1] + np.sqrt(1 - correlation**2) * values[:, t]
    return values


def draw(rng, model, effects, correlation):
    x, noise = autoregression(rng, 0.7), autoregression(rng, correlation)
    effect = rng.normal(size=(UNITS, 1))
    if effects == "clustered":
        effect = 0.3 * effect + rng.choice([-1.5, 1.5], size=(UNITS, 1))
    if "Logit" in model.__name__:
        noise = special.logit(special.ndtr(noise))
    cuts = [-1.0, 0.0, 1.0] if "Ordered" in model.__name__ else [0.0]
    index = x + effect + 0.5 * x.mean(axis=1, keepdims=True)
    y, law = (
        np.digitize(index + noise, cuts),
        stats.logistic if "Logit" in model.__name__ else stats.norm,
    )
    unit, year = np.divmod(np.arange(y.size), PERIODS)
    data = pd.DataFrame({"id": unit, "year": year, "x": x.ravel(), "y": y.ravel()})
    return data, law.pdf(index - cuts[-1]).mean()


def main():
    warnings.simplefilter("ignore")
    rows = []
    for model in MODELS:
        for effects, correlation in DESIGNS:
            for seed in range(SAMPLES):
                data, truth = draw(np.random.default_rng(seed), model, effects, correlation)
                fit = model.from_formula("y ~ x | id", data).fit()
                said = "serially correlated" in " ".join(str(fit.summary()).split())
                ratios = fit.params["x"], fit.get_margeff().margeff[-1] / truth
                rows.append((model.__name__, effects, correlation, said, *ratios))
    table = pd.DataFrame(rows, columns=[*KEYS, "said", "coefficient", "partial effect"])
    print(table.groupby(KEYS, sort=False).mean().round(3))


if __name__ == "__main__":
    main()
