"""Decompose the variance of simulated wages into worker effects, firm effects and sorting.

Few workers move, so each firm's effect rests on a handful of them. The plug-in then overstates both
variances and understates sorting. Errors are larger at small firms, which the trace correction
ignores and the leave-out estimator allows for.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from orthofe import OrthoOLS, OrthoWarning


def simulate(workers, firms, years=4, seed=0):
    rng = np.random.default_rng(seed)
    skill, premium = rng.normal(0, 0.3, workers), np.sort(rng.normal(0, 0.15, firms))
    size = rng.lognormal(0, 1, firms)
    ladder = np.cumsum(size) / size.sum()

    def match():
        rank = (skill + rng.normal(0, 0.9, workers)).argsort().argsort()
        return np.searchsorted(ladder, (rank + 0.5) / workers)

    employers = [match()]
    for _ in range(years - 1):
        employers.append(np.where(rng.random(workers) < 0.1, match(), employers[-1]))
    df = pd.DataFrame({"worker": np.tile(np.arange(workers), years)})
    df["firm"] = np.concatenate(employers)
    df["experience"] = rng.integers(0, 30, workers)[df.worker] + np.arange(years).repeat(workers)
    df["skill"], df["premium"] = skill[df.worker], premium[df.firm]
    noise = rng.normal(0, 0.15 + 0.2 / (1 + size[df.firm]))
    df["lwage"] = 3 + df.skill + df.premium + 0.04 * df.experience - df.experience**2 / 1500 + noise
    return df


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a smaller labour market")
    df = simulate(*((3_000, 200) if parser.parse_args().quick else (30_000, 2_000)))
    formula = "lwage ~ experience + I(experience**2) | worker + firm"
    result = OrthoOLS.from_formula(formula, df).fit()
    print(result.summary())

    for method in ("orthogonal", "leave_out"):
        with warnings.catch_warnings():
            # The notes, printed below, repeat the warning about pruning.
            warnings.simplefilter("ignore", OrthoWarning)
            table = result.variance_components(method)
        kept = df.drop(df.index[list(table.attrs["pruned_rows"])])
        truth = np.cov(kept.skill, kept.premium, bias=True)
        print(f"\nmethod={method!r}")
        print(table.assign(truth=[truth[0, 0], truth[1, 1], truth[0, 1]]).round(4))
        print(*table.attrs["notes"], sep="\n")


if __name__ == "__main__":
    main()
