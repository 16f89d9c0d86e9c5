"""Time the panel models, from formula to standard errors, beside pyfixest and statsmodels.

Run ``python examples/benchmarks/panels.py [periods] [events] [peers] [small] [wide] [scale]
[--quick] [--cpu]`` with the ``benchmark`` extra installed. Each time is the best of several runs.
"""

import argparse
import multiprocessing
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from orthofe import OrthoLogit, OrthoPoisson

CLOCK = {"now": time.perf_counter}
SPELLINGS = ["| id + year", "+ C(year) | id", "| id"]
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
        start = CLOCK["now"]()
        run()
        times.append(CLOCK["now"]() - start)
    return min(times)


def time_ours(name, data, right, repeats=3, effects="| id"):
    """Time one of our estimators."""
    model, outcome, order = OURS[name]

    def run():
        result = model.from_formula(f"{outcome} ~ {right} {effects}", data, order=order).fit()
        assert result.converged and np.isfinite(result.bse).all()

    return best_time(run, repeats)


def best_times(runs, repeats):
    """Time several runs in turn, so that a change in the machine's load meets them all."""
    rounds = [[best_time(run, 1) for run in runs.values()] for _ in range(repeats)]
    return dict(zip(runs, np.min(rounds, axis=0)))


def with_periods(units, periods, repeats):
    """Time the order-2 logit in each spelling, over pyfixest's uncorrected two-way logit."""
    import pyfixest

    data, right = make_panel(units, periods)
    fits = {}

    def peer(data=data):
        return pyfixest.feglm(f"y ~ {right} | id + year", data, "logit", {"CRV1": "id"}).se()

    def fit(effects):
        fits[effects] = OrthoLogit.from_formula(f"y ~ {right} {effects}", data).fit()
        assert fits[effects].converged and np.isfinite(fits[effects].bse).all()

    peer(data.iloc[: 50 * periods])  # compiles the peer's kernels, which is not timed
    times = best_times({"peer": peer} | {one: partial(fit, one) for one in SPELLINGS}, repeats)
    print(f"{units:,} x {periods}: pyfixest {times['peer']:.3f} s")
    for effects, result in fits.items():
        seconds, count = times[effects], len(result.get_margeff().margeff)
        print(
            f"  {effects:>14}: {seconds:.3f} s, ratio {seconds / times['peer']:.2f}; {count} "
            f"partial effects take {best_time(result.get_margeff, repeats) / seconds:.2f} fits"
        )


def event_study(units, periods=15, cohorts=10):
    """Time a logit with one coefficient for each cohort and treated period."""
    import pyfixest

    data, _ = make_panel(units, periods)
    data["year"] += 1
    data["cohort"] = (data["id"] % (cohorts + 1) + 1).where(lambda first: first > 1, 0)
    treated = (data["cohort"] > 0) & (data["year"] >= data["cohort"])
    data["cell"] = treated * (data["cohort"] * periods + data["year"])

    def ours():
        model = OrthoLogit.from_formula("y ~ sunab(cohort, year) | id + year", data)
        return model.fit().get_att(by="event").bse

    def peer():
        return pyfixest.feglm("y ~ C(cell) | id + year", data, "logit", {"CRV1": "id"}).se()

    times = best_times({"ours": ours, "peer": peer}, 1)
    print(
        f"{units:,} x {periods}, {data['cell'].nunique() - 1} cells, fit and effects by event "
        f"time: {times['ours']:.2f} s; pyfixest's fit {times['peer']:.2f} s; ratio "
        f"{times['ours'] / times['peer']:.2f}"
    )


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


def in_new_process(function, *arguments):
    """Call a function in a fresh process, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def time_and_memory(name, effects, units, clock):
    CLOCK["now"] = clock
    data, right = make_panel(units, 10, counts=OURS[name][1] == "count")
    seconds = time_ours(name, data, right, 2 if units <= 100_000 else 1, effects)
    return seconds, peak_gigabytes(), data.memory_usage().sum() / 1e9


def scaling(units):
    with_years = [("logit order 2", effects) for effects in SPELLINGS[:2]]
    for name, effects in [*with_years, *((name, "| id") for name in OURS)]:
        measured = []
        for size in (units, 10 * units):
            measured.append(in_new_process(time_and_memory, name, effects, size, CLOCK["now"]))
        (small, *_), (large, peak, held) = measured
        print(
            f"{name} {effects}: {small:.2f} s at {units:,} x 10, {large:.1f} s at ten times the "
            f"units ({large / small:.1f}-fold); peak {peak:.2f} GB, of which data {held:.2f} GB"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["periods", "events", "peers", "small", "wide", "scale"]
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    parser.add_argument("--quick", action="store_true", help="a tenth of the units")
    options = parser.parse_args()
    shrink = 10 if options.quick else 1
    warnings.simplefilter("ignore")
    CLOCK["now"] = time.process_time if options.cpu else time.perf_counter
    if "periods" in options.parts:
        with_periods(1_000, 10, 15)
        with_periods(100_000 // shrink, 10, 4)
        with_periods(2_000 // shrink, 100, 7)
    if "events" in options.parts:
        event_study(20_000 // shrink)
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
