"""Compare the panel method for unit and period effects with the exact projection, at order 2.

Prints the gaps in standard errors, over random designs with up to 120,000 rows.
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from orthofe import OrthoLogit, OrthoPoisson, OrthoProbit

SIZES = [(400, 8), (600, 3), (1000, 10), (400, 25), (1500, 2), (5000, 4), (5000, 10), (20_000, 6)]


def draw(seed):
    """Return a model with skewed or normal effects, and perhaps gaps or a third factor."""
    rng = np.random.default_rng(seed)
    units, periods = SIZES[seed % len(SIZES)]
    model, scale = [(OrthoLogit, 1.0), (OrthoProbit, 0.6), (OrthoPoisson, 0.4)][seed % 3]
    ids, years = np.divmod(np.arange(units * periods), periods)
    unit = rng.normal(size=units) if rng.random() < 0.6 else rng.exponential(size=units) - 1
    unit = rng.choice([0.5, 1, 1.5]) * unit[ids]
    period = rng.normal(scale=rng.choice([0.2, 0.7]), size=periods)[years]
    count, trend = rng.choice([1, 2, 5]), rng.choice([0, 0.5])
    x = rng.normal(size=(count, len(ids))) + 0.5 * unit + trend * period
    slope = rng.choice([0.5, 1, 2]) / np.sqrt(count)
    index = scale * (slope * x.sum(axis=0) + unit + period + rng.choice([0, -1.5]))
    data = pd.DataFrame(x.T).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} | id + year{' + job' * (rng.random() < 0.2)}"
    chance = (expit if model is OrthoLogit else ndtr)(index)
    y = rng.poisson(np.exp(index)) if model is OrthoPoisson else rng.binomial(1, chance)
    data = data.assign(y=y, id=ids, year=years, job=rng.integers(3, size=len(ids)))
    data = data.sample(frac=rng.choice([1.0, 0.8]), random_state=0)
    return model.from_formula(formula, data, order=2), data


def estimates(model, data):
    result = model.fit()
    return {
        "coefficients": result,
        "partial effects": result.get_margeff(),
        "counterfactuals": result.get_counterfactual({"x0": data.x0 + 1}),
    }


def gaps(seed):
    fast = estimates(*draw(seed))
    with mock.patch("orthofe.specs.index.crossed.FEWEST_UNITS", 10**9):
        exact = estimates(*draw(seed))
    return {k: np.max(np.abs(fast[k].params - one.params) / one.bse) for k, one in exact.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 designs, not 120")
    warnings.simplefilter("ignore")
    table = pd.DataFrame(map(gaps, range(2 if parser.parse_args().quick else 120)))
    print(table.quantile([0.5, 0.95, 1.0]).round(3))
    print("Designs over 0.05:", (table > 0.05).sum().to_dict())
