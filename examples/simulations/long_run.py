"""Bias and coverage with two lags: the coefficients, long-run effects and carried effects.

Each unit has two initial outcomes and six further periods. The effect is correlated with the
regressor x and with a treatment d that lasts, and the initial outcomes depend on it. With --skewed
it is far from the working normal law. The truths are averages over a million units.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

from orthofe import OrthoCLogLog, OrthoLogit, OrthoOLS, OrthoProbit

PERIODS = 8
# The model, its mean, and its coefficients of x, d and the two lags.
MODELS = {
    "logit": (OrthoLogit, special.expit, [1.0, 0.8, 1.0, 0.5]),
    "probit": (OrthoProbit, special.ndtr, [0.6, 0.5, 0.6, 0.3]),
    "cloglog": (OrthoCLogLog, lambda index: -np.expm1(-np.exp(index)), [0.6, 0.5, 0.6, 0.3]),
    "ols": (OrthoOLS, lambda index: index, [1.0, 0.8, 0.4, 0.2]),
}


def outcomes(link, index, initial, noise):
    """Run the model forward from the initial outcomes, given the index without the lags."""
    (_, mean, (*_, first, second)), y = MODELS[link], np.hstack([initial, 0 * index[:, 2:]])
    for t in range(2, PERIODS):
        level = mean(index[:, t] + first * y[:, t - 1] + second * y[:, t - 2])
        y[:, t] = level + noise[:, t] if link == "ols" else special.ndtr(noise[:, t]) < level
    return y


def draw(link, units, rng, skewed):
    slope, treated = MODELS[link][2][:2]
    x, noise = rng.normal(size=(2, units, PERIODS))
    d = 1.0 * (np.arange(PERIODS) >= rng.integers(2, PERIODS + 3, (units, 1)))
    own = rng.exponential(size=units) - 1 if skewed else rng.normal(size=units)
    effect = slope * (own + x.mean(axis=1) + 0.5 * d.mean(axis=1) - 1.2)[:, None]
    initial = (slope * x + 1.5 * effect + 0.5 + noise)[:, :2]
    initial = initial if link == "ols" else 1.0 * (initial > 0)
    y = outcomes(link, slope * x + treated * d + effect, initial, noise)
    return x, d, y, effect, noise


def long_run(link, index):
    """Return the stationary mean, from the balance of the four pairs of outcomes."""
    _, mean, (*_, first, second) = MODELS[link]
    if link == "ols":
        return index / (1 - first - second)
    entering, staying = mean(index), mean(index + first)
    back, kept = mean(index + second), mean(index + first + second)
    # Relative to the mass of each of the pairs 01 and 10.
    zeros, ones = (1 - back) / entering, staying / np.maximum(1 - kept, 1e-300)
    return (1 + ones) / (2 + zeros + ones)


def truths(link, units, skewed):
    (slope, treated, *_), rng = MODELS[link][2], np.random.default_rng(0)
    x, d, y, effect, noise = draw(link, units, rng, skewed)
    untreated = outcomes(link, slope * x + effect, y[:, :2], noise)
    bare, index = (slope * x + effect)[:, 2:], (slope * x + treated * d + effect)[:, 2:]
    of_x = slope * (long_run(link, index + 1e-5) - long_run(link, index - 1e-5)) / 2e-5
    of_d = long_run(link, bare + treated) - long_run(link, bare)
    return [*MODELS[link][2], of_x.mean(), of_d.mean(), (y - untreated)[d == 1].mean()]


def estimates(link, units, seed, skewed, order):
    x, d, y, *_ = draw(link, units, np.random.default_rng(seed), skewed)
    unit, year = np.divmod(np.arange(y.size), PERIODS)
    data = pd.DataFrame({"id": unit, "year": year, "x": x.ravel(), "d": d.ravel(), "y": y.ravel()})
    model = MODELS[link][0].from_formula("y ~ x + d | id", data, time="year", lags=2, order=order)
    fit = model.fit()
    found = fit, fit.get_margeff(horizon=np.inf), fit.get_att("d", carry=True)
    return np.vstack([one.tidy().to_numpy()[:4, :2] for one in found])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", nargs="+", choices=MODELS, default=[*MODELS])
    parser.add_argument("--units", type=int, default=1_000)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--order", type=lambda q: int(q) if q.isdigit() else q, default=2)
    parser.add_argument("--skewed", action="store_true")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    units, samples, population = (
        (300, 1, 10**3) if args.quick else (args.units, args.samples, 10**6)
    )
    names = ["x", "d", "y.L1", "y.L2", "long run of x", "long run of d", "carried ATT"]
    warnings.simplefilter("ignore")
    for link in args.links:
        truth = np.array(truths(link, population, args.skewed))
        found = [estimates(link, units, s + 1, args.skewed, args.order) for s in range(samples)]
        values, errors = np.moveaxis(found, 2, 0)
        table = {
            "truth": truth,
            "bias %": 100 * (values.mean(axis=0) / truth - 1),
            "sd": values.std(axis=0),
            "se": errors.mean(axis=0),
            "coverage %": 100 * (np.abs(values - truth) < 1.96 * errors).mean(axis=0),
        }
        print(f"{link}, order {args.order}, {units:,} units, {samples} samples")
        print(pd.DataFrame(table, names).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
