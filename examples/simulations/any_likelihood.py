"""Bias and coverage of OrthoModel with four rows a unit, and the size of Hansen's J test."""

import argparse
import warnings

import numpy as np
import pandas as pd

from orthofe import OrthoModel

ORDERED = """y ~ log(where(y == 0, expit(-a - b * x), where(y == 2, expit(a + b * x - c),
    expit(a + b * x) - expit(a + b * x - c))))"""
NEGATIVE_BINOMIAL = """y ~ lgamma(y + exp(c)) - lgamma(exp(c)) - lgamma(y + 1)
    + y * (a + b * x - c) - (y + exp(c)) * log1p(exp(a + b * x - c))"""
WEIBULL = "y ~ log(c / y) + c * (log(y) - a - b * x) - exp(c * (log(y) - a - b * x))"
LEVELS = {"outcome": [0, 1, 2]}
# The effects are independent of the unit's w, and the regressor's square is a spare instrument.
MOMENTS = LEVELS | {"moments": ["score", "a * w", "x**2 * ((y > 0) - expit(a + b * x))"]}
DURATION = {"outcome": "positive", "location": "a + b * x", "scale": "1 / c"}
DESIGNS = {
    "ordered logit": (ORDERED, LEVELS, (1.0, 1.5), (0, 2, "full")),
    "ordered logit, GMM": (ORDERED, MOMENTS, (1.0, 1.5), (2,)),
    "negative binomial": (NEGATIVE_BINOMIAL, {"outcome": "counts"}, (0.5, 0.7), (0, 2)),
    "Weibull": (WEIBULL, DURATION, (0.5, 1.5), (0, 2)),
}


def draw(formula, truth, units, rng, periods=4):
    x, (b, c) = rng.normal(size=(units, periods)), truth
    index = b * (x + x.mean(axis=1, keepdims=True) + rng.normal(size=(units, 1)))
    if formula == ORDERED:
        y = np.digitize(index + rng.logistic(size=x.shape), [0.0, c])
    elif formula == WEIBULL:
        y = np.exp(index) * rng.weibull(c, size=x.shape)
    else:
        y = rng.negative_binomial(np.exp(c), 1 / (1 + np.exp(index + 0.5 - c)))
    ids = np.repeat(range(units), periods)
    w = rng.normal(size=units)[ids]
    return pd.DataFrame({"id": ids, "x": x.ravel(), "y": y.ravel(), "w": w})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=300)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    units, samples = (100, 2) if args.quick else (args.units, args.samples)
    warnings.simplefilter("ignore")
    rows = []
    for design, (formula, options, truth, orders) in DESIGNS.items():
        options = {"groups": "id", "effects": "a", "start": {"b": 0, "c": 1}} | options
        for seed in range(samples):
            data = draw(formula, truth, units, np.random.default_rng(seed))
            for order in orders:
                fit = OrthoModel.from_formula(formula, data, order=order, **options).fit()
                covers = np.abs(fit.params - truth) < 1.96 * fit.bse
                rejects = fit.jtest()[1] < 0.05 if "moments" in options else np.nan
                rows.append((f"{design} {truth}", str(order), *fit.params, *covers, rejects))
    columns = ["design (truth)", "order", "b", "c", "b covers", "c covers", "J rejects"]
    print(f"{units:,} units, {samples} samples")
    table = pd.DataFrame(rows, columns=columns).groupby(columns[:2], sort=False).mean()
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
