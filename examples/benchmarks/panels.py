"""Time the panel models, from formula to standard errors, beside pyfixest and statsmodels.

Run ``python examples/benchmarks/panels.py [peers] [small] [wide] [scale] [--quick]`` with the
``benchmark`` extra installed. Each time is the best of several runs.
"""

import argparse
import multiprocessing
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from orthofe import OrthoLogit, OrthoPoisson

OURS = {
    'logit "full"': (OrthoLogit, "y", "full"),
    "logit order 2": (OrthoLogit, "y", 2),
    "Poisson": (OrthoPoisson, "count", 1),
}


def make_panel(units, periods, regressors=5):
    """Return binary and count outcomes whose regressors are correlated with the effects."""
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(units), periods)
    effect = rng.normal(size=units)[ids]
    data, index = {"id": ids}, effect.copy()
    for j in range(regressors):
        data[f"x{j}"] = rng.normal(size=len(ids)) + 0.5 * effect
        index += (-1) ** j / np.sqrt(regressors) * data[f"x{j}"]
    data["y"] = (rng.random(len(ids)) < expit(index)).astype(int)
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


def beside_pyfixest(units, periods, regressors=5):
    import pyfixest

    data, right = make_panel(units, periods, regressors)
    vcov, repeats = {"CRV1": "id"}, 3 if regressors <= 5 else 1
    peers = {
        "y": lambda d: pyfixest.feglm(f"y ~ {right} | id", d, family="logit", vcov=vcov).se(),
        "count": lambda d: pyfixest.fepois(f"count ~ {right} | id", d, vcov=vcov).se(),
    }
    theirs = {}
    for outcome, fit in peers.items():
        fit(data.iloc[: 50 * periods])  # compiles the peer's kernels, which is not timed
        theirs[outcome] = best_time(lambda fit=fit: fit(data), repeats)
    for name, (_, outcome, _) in OURS.items():
        ours = time_ours(name, data, right, repeats)
        print(
            f"{units:,} x {periods}, {regressors} regressors, {name}: {ours:.2f} s; pyfixest "
            f"{theirs[outcome]:.2f} s; ratio {ours / theirs[outcome]:.2f}"
        )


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


def time_and_memory(name, units):
    seconds = time_ours(name, *make_panel(units, 10), repeats=2)
    return seconds, peak_gigabytes()


def scaling(units):
    for name in OURS:
        measured = []
        for size in (units, 10 * units):
            # A fresh process, so that the peak is this fit's own.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                measured.append(pool.apply(time_and_memory, (name, size)))
        (small, _), (large, peak) = measured
        print(
            f"{name}: {small:.2f} s at {units:,} x 10, {large:.1f} s at ten times the units "
            f"({large / small:.1f}-fold); peak {peak:.2f} GB with the data"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["peers", "small", "wide", "scale"])
    parser.add_argument("--quick", action="store_true", help="a tenth of the units")
    options = parser.parse_args()
    shrink = 10 if options.quick else 1
    warnings.simplefilter("ignore")
    if "peers" in options.parts:
        beside_pyfixest(100_000 // shrink, 10)
        beside_pyfixest(2_000 // shrink, 100)
    if "small" in options.parts:
        beside_statsmodels(1_000 // shrink)
    if "wide" in options.parts:
        beside_pyfixest(20_000 // shrink, 10, regressors=50)
    if "scale" in options.parts:
        scaling(100_000 // shrink)


if __name__ == "__main__":
    main()
