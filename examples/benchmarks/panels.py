"""Time the one-way panel models, from formula to standard errors.

Run ``python examples/benchmarks/panels.py [wide] [small] [effects] [--quick]``. "wide" has 50
regressors, beside pyfixest; "small" is the conditional logit, beside statsmodels; "effects" sets
partial effects against the fit. Each time is the best of several runs.
"""

import argparse
import multiprocessing
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import peer_time
from scipy.special import expit

from orthofe import OrthoLogit, OrthoPoisson

OURS = {
    'logit "full"': (OrthoLogit, "y", "full"),
    "logit order 2": (OrthoLogit, "y", 2),
    "Poisson": (OrthoPoisson, "count", 1),
}


def make_panel(units, periods, regressors=5, counts=True):
    """Return binary and count outcomes whose regressors are correlated with the effects."""
    rng = np.random.default_rng(0)
    ids, years = np.divmod(np.arange(units * periods), periods)
    effect = rng.normal(size=units)[ids] + rng.normal(scale=0.5, size=periods)[years]
    data, index = {"id": ids, "year": years}, effect.copy()
    for j in range(regressors):
        data[f"x{j}"] = rng.normal(size=len(ids)) + 0.5 * effect
        index += (-1) ** j / np.sqrt(regressors) * data[f"x{j}"]
    data["y"] = (rng.random(len(ids)) < expit(index)).astype(int)
    if counts:
        data["count"] = rng.poisson(np.exp(index / 2))
    return pd.DataFrame(data, copy=False), " + ".join(f"x{j}" for j in range(regressors))


def best_time(run, repeats=3):
    """Return the shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def time_ours(name, data, right, repeats=3):
    """Time one of our estimators."""
    model, outcome, order = OURS[name]

    def run():
        result = model.from_formula(f"{outcome} ~ {right} | id", data, order=order).fit()
        assert result.converged and np.isfinite(result.bse).all()

    return best_time(run, repeats)


def beside_pyfixest(units, regressors=50):
    data, right = make_panel(units, 10, regressors)
    theirs = {
        outcome: peer_time("pyfixest", f"{outcome} ~ {right} | id", data, family, repeats=2)
        for outcome, family in {"y": "logit", "count": "poisson"}.items()
    }
    for name, (_, outcome, _) in OURS.items():
        ours = time_ours(name, data, right, 2)
        print(
            f"{units:,} x 10, {regressors} regressors, {name}: {ours:.2f} s; pyfixest "
            f"{theirs[outcome]:.2f} s; ratio {ours / theirs[outcome]:.2f}"
        )


def partial_effects(units, periods):
    """Time the effects of five regressors, which year dummies should not slow."""
    data, right = make_panel(units, periods)
    for effects in "| id", "| id + year", "+ C(year) | id":

        def fit(effects=effects):
            return OrthoLogit.from_formula(f"y ~ {right} {effects}", data).fit()

        five = partial(fit().get_margeff, variables=right.split(" + "))
        print(f"{units:,} x {periods}, {effects}: {best_time(five) / best_time(fit):.2f} fits")


def beside_statsmodels(units):
    from statsmodels.discrete.conditional_models import ConditionalLogit

    data, right = make_panel(units, 10)
    ours = time_ours('logit "full"', data, right, 7)
    formula = f"y ~ 0 + {right}"
    theirs = best_time(lambda: ConditionalLogit.from_formula(formula, data, groups="id").fit().bse)
    print(
        f"{units:,} x 10: {ours:.3f} s; ConditionalLogit {theirs:.2f} s; {theirs / ours:.0f} times"
    )


def peak_gigabytes():
    """Return this process's peak memory on Linux; getrusage would count its parent's too."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def in_new_process(function, *arguments):
    """Call a function in a fresh process, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["wide", "small", "effects"])
    parser.add_argument("--quick", action="store_true", help="a tenth of the units")
    options = parser.parse_args()
    shrink = 10 if options.quick else 1
    warnings.simplefilter("ignore")
    if "wide" in options.parts:
        beside_pyfixest(20_000 // shrink)
    if "small" in options.parts:
        beside_statsmodels(1_000 // shrink)
    if "effects" in options.parts:
        for units, periods in (1_000, 10), (100_000, 10), (2_000, 100):
            partial_effects(units // shrink, periods)


if __name__ == "__main__":
    main()
