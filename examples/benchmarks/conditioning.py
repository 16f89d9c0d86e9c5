"""Time and peak memory of order="full" on networks and with unit trends, a process for each."""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from orthofe import OrthoLogit, OrthoPoisson, OrthoWarning

FORMULA = "y ~ x0 + x1 + x2"


def frame(effects, rng, **ids):
    x = rng.normal(size=(len(effects), 3))
    df = pd.DataFrame(x, columns=["x0", "x1", "x2"]).assign(**ids)
    return df, x @ [0.5, -0.5, 0.0] + effects


def network(nodes, level, rng):
    i, j = np.triu_indices(nodes, 1)
    effects = rng.normal(level / 2, 0.5, nodes)
    df, index = frame(effects[i] + effects[j], rng, i=i, j=j)
    df["y"] = index + rng.logistic(size=len(df)) > 0
    label = f"tetrads, {nodes} nodes, mean degree {df.y.mean() * (nodes - 1):.0f}"
    return label, lambda: OrthoLogit.from_formula(FORMULA, df, dyads=("i", "j"), order="full")


def trends(model, units, periods, rng):
    unit, t = np.divmod(np.arange(units * periods), periods)
    effects = rng.normal(size=units)[unit] + rng.normal(0, 1 / periods, units)[unit] * t
    df, index = frame(effects, rng, unit=unit, t=t)
    binary = model is OrthoLogit
    df["y"] = index + rng.logistic(size=len(df)) > 0 if binary else rng.poisson(np.exp(index))
    options = {"groups": "unit", "fe_formula": "1 + t", "order": "full"}
    label = f"{model.__name__} with trends, {units:,} x {periods}"
    return label, lambda: model.from_formula(FORMULA, df, **options)


def measure(build, *arguments):
    warnings.simplefilter("ignore", OrthoWarning)
    label, model = build(*arguments, np.random.default_rng(0))
    start = time.perf_counter()
    result = model().fit()
    seconds = time.perf_counter() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{label}: {seconds:.1f} s, {megabytes:.0f} MB, x0 = {result.params['x0']:.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use small problems")
    scale = 10 if parser.parse_args().quick else 1
    for case in [
        (network, 500 // scale, -4.3 + np.log(scale)),
        (network, 1000 // scale, -5.0 + np.log(scale)),
        (network, 200 // scale, 0.0),
        (trends, OrthoLogit, 30_000 // scale**2, 20),
        (trends, OrthoPoisson, 30_000 // scale**2, 10),
    ]:
        with ProcessPoolExecutor(1) as pool:
            print(pool.submit(measure, *case).result(), flush=True)


if __name__ == "__main__":
    main()
