"""Times and peak memory of crossed fits, against pyfixest where it fits the same model.

Each program runs in a fresh process, from a formula to standard errors, after a small fit that
leaves imports and compilation out of the time. The best of the repeats counts. pyfixest's logit is
the uncorrected MLE.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import expit

from orthofe import OrthoLogit, OrthoPoisson


def grid(rng, size):
    side = round(size**0.5)
    return np.divmod(np.arange(side**2), side)


def workers(rng, size):
    return np.arange(size) // 10, rng.integers(0, size // 200, size)


def workers_and_years(rng, size):
    return *workers(rng, size), np.arange(size) % 10


def gravity(rng, size):
    countries = round((size / 25) ** 0.5)
    origin, destination, year = np.indices((countries, countries, 25)).reshape(3, -1)
    return origin * 25 + year, destination * 25 + year, origin * countries + destination


def panel(rng, size):
    return np.divmod(np.arange(size), 10)


def network(rng, size):
    return np.triu_indices(round((2 * size) ** 0.5), 1)


# The model, its ids, the rows and the regressors.
CASES = {
    "Poisson, 1,000 x 1,000": (OrthoPoisson, grid, 1_000_000, 2),
    "Poisson, 100,000 workers, 5,000 firms": (OrthoPoisson, workers, 1_000_000, 2),
    "Poisson, the same and 10 years": (OrthoPoisson, workers_and_years, 1_000_000, 2),
    "Poisson, three-way gravity": (OrthoPoisson, gravity, 1_000_000, 2),
    "logit, 300 x 300, 1 regressor": (OrthoLogit, grid, 90_000, 1),
    "logit, 300 x 300, 5 regressors": (OrthoLogit, grid, 90_000, 5),
    "logit, 100,000 x 10": (OrthoLogit, panel, 1_000_000, 2),
    "logit, 500-node network": (OrthoLogit, network, 125_000, 2),
}


def simulate(model, layout, size, k):
    rng = np.random.default_rng(0)
    ids = {f"f{j}": codes for j, codes in enumerate(layout(rng, size))}
    draws = rng.normal(0, 0.5, (len(ids), size))
    effects = sum(draws[j * (layout is not network)][c] for j, c in enumerate(ids.values()))
    x = rng.normal(size=(k, len(effects))) + 0.3 * effects
    index = np.resize([0.3, -0.2], k) @ x + effects
    y = rng.poisson(np.exp(index)) if model is OrthoPoisson else rng.binomial(1, expit(index))
    regressors = {f"x{j}": column for j, column in enumerate(x)}
    formula = f"y ~ {' + '.join(regressors)}"
    formula += "" if layout is network else f" | {' + '.join(ids)}"
    return formula, pd.DataFrame({"y": y, **regressors, **ids})


def ours(model, formula, data):
    dyads = None if "|" in formula else ("f0", "f1")
    return model.from_formula(formula, data, dyads=dyads).fit().params["x0"]


def peer(model, formula, data):
    import pyfixest

    if model is OrthoPoisson:
        return pyfixest.fepois(formula, data, vcov="hetero").coef()["x0"]
    return pyfixest.feglm(formula, data, family="logit", vcov="hetero").coef()["x0"]


def measure(program, case, shrink, repeats):
    warnings.simplefilter("ignore")
    model, layout, size, k = CASES[case]
    program(model, *simulate(model, layout, 2_500, k))
    formula, data = simulate(model, layout, size // shrink, k)
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        estimate = program(model, formula, data)
        seconds.append(time.perf_counter() - start)
    return min(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, estimate


def isolated(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    for case in list(CASES)[:1] if quick else CASES:
        settings = case, *((100, 1) if quick else (1, 2))
        seconds, memory, estimate = isolated(ours, *settings)
        line = f"{case}: {seconds:.2f} s, {memory:.2f} GB, x0 = {estimate:.6f}"
        if CASES[case][1] is not network:
            theirs, memory, estimate = isolated(peer, *settings)
            line += f"; pyfixest {theirs:.2f} s, {memory:.2f} GB, x0 = {estimate:.6f}"
            line += f"; ratio {seconds / theirs:.2f}"
        print(line, flush=True)
