"""Bias and coverage of worker-firm variance components, redrawing errors on a fixed network."""

import argparse
import warnings

import numpy as np
import pandas as pd

from orthofe import OrthoOLS, OrthoWarning

# Workers, firms, periods, the chance of a move, and the standard deviation of firm effects.
DESIGNS = {
    "4 periods": (600, 60, 4, 0.2, 0.25),
    "2 periods": (1000, 100, 2, 0.5, 0.25),
    "no firm effects": (600, 60, 4, 0.2, 0.0),
}
CASES = [("normal", "orthogonal"), ("unequal", "orthogonal"), ("unequal", "leave_out")]


def market(workers, firms, periods, move, spread, rng):
    firm = rng.integers(firms, size=(periods, workers))
    for t in range(1, periods):
        firm[t] = np.where(rng.random(workers) < move, firm[t], firm[t - 1])
    df = pd.DataFrame({"worker": np.tile(np.arange(workers), periods), "firm": firm.ravel()})
    premium = rng.normal(0, spread, firms)
    df["premium"] = premium[df.firm]
    df["skill"] = (rng.normal(0, 0.4, workers) + 0.5 * premium[firm[0]])[df.worker]
    df["x"] = rng.normal(size=len(df)) + df.premium
    return df


def errors(kind, df, rng):
    """Draw normal errors, or skewed ones that are larger for movers and for high earners."""
    if kind == "normal":
        return rng.normal(0, 0.3, len(df))
    mover = df.groupby("worker").firm.transform("nunique") > 1
    return (0.15 + 0.2 * mover + 0.1 * (df.skill > 0.4)) * (rng.gamma(4, size=len(df)) - 4) / 2


def study(df, kind, method, samples, rng):
    tables = []
    for _ in range(samples):
        df["y"] = df.skill + df.premium + 0.2 * df.x + errors(kind, df, rng)
        result = OrthoOLS.from_formula("y ~ x | worker + firm", df).fit()
        tables.append(result.variance_components(method))
    kept = df.drop(list(tables[0].attrs["pruned_rows"]))
    truth = np.cov(kept.skill, kept.premium, bias=True)[[0, 1, 0], [0, 1, 1]]
    plugin, estimate, se = np.array(tables).transpose(2, 0, 1)
    spread = estimate.std(axis=0)
    columns = {
        "plug-in bias / sd": (plugin.mean(axis=0) - truth) / spread,
        "bias / sd": (estimate.mean(axis=0) - truth) / spread,
        "se / sd": se.mean(axis=0) / spread,
        "coverage": (np.abs(estimate - truth) < 1.96 * se).mean(axis=0),
    }
    return pd.DataFrame(columns, tables[0].index)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw 3 samples, not 400")
    samples = 3 if parser.parse_args().quick else 400
    warnings.simplefilter("ignore", OrthoWarning)
    for name, design in DESIGNS.items():
        rng = np.random.default_rng(0)
        df = market(*design, rng)
        for kind, method in CASES:
            print(f"\n{name}, {kind} errors, method={method!r}")
            print(study(df, kind, method, samples, rng).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
