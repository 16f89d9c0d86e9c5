"""Time dynamic logits against the static one, from the formula to the results, in CPU seconds."""

import resource
import sys
import time

import numpy as np
import pandas as pd

from orthofe import OrthoLogit

QUICK = "--quick" in sys.argv


def panel(units, periods, regressors, lag):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(regressors, units, periods))
    effect = rng.normal(size=(units, 1)) + x[0].mean(axis=1, keepdims=True) - lag / 2
    y = x.sum(axis=0) / np.sqrt(regressors) + effect + rng.logistic(size=(units, periods))
    y[:, 0] = y[:, 0] + lag / 2 * effect[:, 0] > 0
    for t in range(1, periods):
        y[:, t] = y[:, t] + lag * y[:, t - 1] > 0
    columns = {f"x{j}": column.ravel() for j, column in enumerate(x)}
    ids = {"id": np.repeat(np.arange(units), periods), "t": np.tile(np.arange(periods), units)}
    return f"y ~ {' + '.join(columns)} | id", pd.DataFrame(columns | ids | {"y": y.ravel()})


def seconds(task):
    times = []
    for _ in range(1 if QUICK else 3):
        begun = time.process_time()
        task()
        times.append(time.process_time() - begun)
    return min(times)


def fit(formula, data, **options):
    result = OrthoLogit.from_formula(formula, data, time="t", **options).fit()
    assert result.converged
    return result


def main():
    big, small = (2_000, 1_000) if QUICK else (100_000, 30_000)
    long, short, middle = panel(big, 10, 5, 1), panel(small, 4, 1, 1), panel(small // 3, 8, 1, 1)
    one, static = fit(*long, lags=1), [fit(*long) for _ in range(1 if QUICK else 3)]
    moved = {"x0": long[1].x0 + 1}
    tasks = {
        f"static, {big:,} x 10, 5 regressors": lambda: fit(*long),
        "its first summary, with the line on correlation": lambda: static.pop().summary(),
        "one lag": lambda: fit(*long, lags=1),
        "two lags": lambda: fit(*long, lags=2),
        "three lags": lambda: fit(*long, lags=3),
        "one lag's partial effects": one.get_margeff,
        "its long-run effects": lambda: one.get_margeff(horizon=np.inf),
        "a carried counterfactual": lambda: one.get_counterfactual(moved, carry=True),
        f"full, one lag, {small:,} x 4": lambda: fit(*short, lags=1, order="full"),
        f"full, two lags, {small // 3:,} x 8": lambda: fit(*middle, lags=2, order="full"),
    }
    for name, task in tasks.items():
        print(f"{name:50}{seconds(task):7.2f} s", flush=True)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
