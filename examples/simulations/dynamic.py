"""Bias and coverage in the dynamic logit and probit, with four outcomes a unit.

Both coefficients are 1. The effect is correlated with the regressor, and the first outcome depends
on the effect. With --skewed the effects are far from the working normal law.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

from orthofe import OrthoLogit, OrthoProbit


def draw(units, rng, link="logit", skewed=False, outcomes=4):
    """Return a panel, and its average partial effect of the lag."""
    x = rng.normal(size=(units, outcomes))
    own = 1.5 * (rng.exponential(size=units) - 1) if skewed else rng.normal(size=units)
    effect = (own + x.mean(axis=1) - 0.5)[:, None]
    noise = rng.logistic(size=x.shape) if link == "logit" else rng.normal(size=x.shape)
    latent, y = x + effect + noise, np.zeros(x.shape)
    y[:, 0] = latent[:, 0] + 0.5 * effect[:, 0] > 0
    for t in range(1, outcomes):
        y[:, t] = latent[:, t] + y[:, t - 1] > 0
    mean, index = special.expit if link == "logit" else special.ndtr, (x + effect)[:, 1:]
    ids = {"id": np.repeat(range(units), outcomes), "t": np.tile(range(outcomes), units)}
    frame = pd.DataFrame(ids | {"x": x.ravel(), "y": y.ravel()})
    return frame, (mean(index + 1) - mean(index)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=30_000)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--orders", nargs="+", default=["full"])
    parser.add_argument("--link", choices=["logit", "probit"], default="logit")
    parser.add_argument("--skewed", action="store_true")
    parser.add_argument("--effects", action="store_true", help="also the lag's partial effect")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    units, samples = (2_000, 3) if args.quick else (args.units, args.samples)
    model, rows = OrthoLogit if args.link == "logit" else OrthoProbit, []
    warnings.simplefilter("ignore")
    for seed in range(samples):
        data, effect = draw(units, np.random.default_rng(seed), args.link, args.skewed)
        for order in args.orders:
            q = order if order == "full" else int(order)
            fit = model.from_formula("y ~ x | id", data, time="t", lags=1, order=q).fit()
            found = [(name, fit.params[name], fit.bse[name], 1.0) for name in fit.params.index]
            if args.effects:
                margins = fit.get_margeff()
                found.append(("dy/d(y.L1)", margins.margeff[1], margins.margeff_se[1], effect))
            for name, value, se, truth in found:
                covers = abs(value - truth) < 1.96 * se
                rows.append((order, name, truth, value, se, covers, fit.converged))
    columns = ["order", "parameter", "truth", "mean", "se", "coverage", "converged"]
    grouped = pd.DataFrame(rows, columns=columns).groupby(["order", "parameter"], sort=False)
    print(f"{args.link}, {units:,} units, {samples} samples")
    print(grouped.mean().assign(sd=grouped["mean"].std()).round(4).to_string())


if __name__ == "__main__":
    main()
