"""Time OLS and Poisson with lags and feedback against their static fits, in CPU seconds."""

import resource
import sys
import time

import numpy as np
import pandas as pd

from orthofe import OrthoOLS, OrthoPoisson

QUICK = "--quick" in sys.argv
UNITS, PERIODS = 2_000 if QUICK else 100_000, 10
RIGHT = " + ".join(f"x{j}" for j in range(5))


def panel():
    rng = np.random.default_rng(0)
    x, effect = rng.normal(size=(5, UNITS, PERIODS)), rng.normal(size=(UNITS, 1)) / 2
    index = x.sum(axis=0) / 5 + effect
    y = index + rng.normal(size=index.shape)
    for t in range(1, PERIODS):
        y[:, t] += y[:, t - 1] / 2
    unit, period = np.divmod(np.arange(y.size), PERIODS)
    columns = {"id": unit, "t": period, "y": y.ravel(), "n": rng.poisson(np.exp(index)).ravel()}
    return pd.DataFrame(columns | {f"x{j}": own.ravel() for j, own in enumerate(x)})


def seconds(model, formula, data, **options):
    times = []
    for _ in range(1 if QUICK else 3):
        begun = time.process_time()
        assert model.from_formula(formula, data, **options).fit().converged
        times.append(time.process_time() - begun)
    return min(times)


def main():
    data, feedback = panel(), ("feedback", "", {"predetermined": ["x0"]})
    models = {
        (OrthoOLS, "y"): [("a lag", " + lag(y)", {}), feedback],
        (OrthoPoisson, "n"): [("a lag", " + log1p(lag(n))", {}), feedback],
    }
    for (model, outcome), cases in models.items():
        for effects in ("id", "id + t"):
            static = seconds(model, f"{outcome} ~ {RIGHT} | {effects}", data)
            line = f"{model.__name__:13}| {effects:7} static {static:5.2f} s"
            for name, term, options in cases:
                formula = f"{outcome} ~ {RIGHT}{term} | {effects}"
                own = seconds(model, formula, data, time="t", **options)
                line += f";  {name} {own:5.2f} s ({own / static:.1f} times)"
            print(line, flush=True)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
