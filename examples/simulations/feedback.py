"""Bias and coverage in OLS and Poisson when the outcome moves later values of a regressor.

x responds to the last outcome and to the effect, and w is strictly exogenous. The fits have period
effects. Each unit has six rows, and the last design adds the lagged outcome.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from orthofe import OrthoOLS, OrthoPoisson

ROWS, BURN_IN = 6, 10
TRUTH = {"x": 0.5, "w": 0.3, "y.L1": 0.4, "log1p(lag(y))": 0.4}


def draw(units, counts, lagged, rng):
    """Return a panel."""
    effect, shape = np.log(rng.gamma(3, 1 / 3, units)), (BURN_IN + ROWS + lagged, units)
    w, x, y = rng.normal(size=shape), rng.normal(size=shape), np.zeros(shape)
    for t in range(1, len(y)):
        last = np.log1p(y[t - 1]) if counts else y[t - 1]
        x[t] = 0.3 * x[t - 1] + effect / 2 - 0.4 * last + x[t] * (0.6 if counts else 1)
        index = 1 + effect + np.sin(t) / 5 + 0.5 * x[t] + 0.3 * w[t] + 0.4 * lagged * last
        noise = rng.normal(size=units) * (0.5 + abs(w[t]) / 2)
        y[t] = rng.poisson(np.exp(index) * rng.gamma(10, 0.1, units)) if counts else index + noise
    unit, period = np.divmod(np.arange(units * (ROWS + lagged)), ROWS + lagged)
    columns = {name: own[BURN_IN:].T.ravel() for name, own in zip("wxy", (w, x, y))}
    return pd.DataFrame({"id": unit, "t": period, **columns})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=1_000)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for model, lag in ((OrthoOLS, "lag(y)"), (OrthoPoisson, "log1p(lag(y))")):
        for lagged in (False, True):
            formula, rows, rejected = f"y ~ x + w{f' + {lag}' * lagged} | id + t", [], []
            for seed in range(3 if args.quick else args.samples):
                data = draw(args.units, model is OrthoPoisson, lagged, np.random.default_rng(seed))
                fit = model.from_formula(formula, data, predetermined=["x"]).fit()
                static = model.from_formula(formula, data, predetermined=["x"], order=0).fit()
                assert fit.converged
                rejected.append(fit.test_serial_correlation().pvalue < 0.05)
                for name in fit.params.index.intersection(TRUTH):
                    errors = [100 * (one.params[name] / TRUTH[name] - 1) for one in (static, fit)]
                    covers = abs(fit.params[name] - TRUTH[name]) < 1.96 * fit.bse[name]
                    rows.append((name, *errors, 100 * covers, fit.first_stage.F.get(name)))
            columns = ["term", "static bias, %", "bias, %", "coverage, %", "F"]
            table = pd.DataFrame(rows, columns=columns).groupby("term", sort=False).mean()
            print(f"\n{model.__name__}: {formula}\n{table.round(1).to_string()}")
            print(f"The test of serial correlation rejects {np.mean(rejected):.1%}.", flush=True)


if __name__ == "__main__":
    main()
