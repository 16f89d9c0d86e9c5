"""Try the stated limits of size, each in a process that may have 4 GB of address space.

Run ``python examples/checks/limits.py [names] [--seconds 60] [--quick]`` on Linux. A case must end
or be refused; one that is still computing when its time is up shows the memory that it had reached.
"""

import argparse
import os
import resource
import signal
import subprocess
import sys
import time
import traceback
import warnings

import numpy as np
import pandas as pd

import orthofe
from orthofe import OrthoError

CAP = 4 * 2**30
OUTCOMES = {
    "OLS": "z",
    "Logit": "y",
    "Probit": "y",
    "Poisson": "n",
    "OrderedLogit": "level",
    "MNLogit": "level",
    "NegativeBinomial": "n",
    "Tobit": "hours",
}


def panel(units, periods, columns=1, levels=3):
    """Return a panel with an outcome for each class."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * periods), periods)
    x = rng.normal(size=(len(unit), columns))
    index = 0.5 * x[:, 0] + 0.5 * rng.normal(size=units)[unit]
    z = index + rng.logistic(size=len(unit))
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(columns)], copy=False).assign(
        id=unit,
        year=year,
        z=z,
        y=1 * (z > 0),
        n=rng.negative_binomial(2, 2 / (2 + np.exp(index))),
        level=pd.qcut(z, levels, labels=False),
        hours=z.clip(0),
    )


def model(name, data, right=None, effects="id", **options):
    """Return a class's model of its outcome, by default on every regressor."""
    right = right or " + ".join(column for column in data if column.startswith("x"))
    formula = f"{OUTCOMES[name]} ~ {right} | {effects}"
    return getattr(orthofe, f"Ortho{name}").from_formula(formula, data, **options)


def with_effects(name, *size, **options):
    """Fit a panel of a size, and its partial effects."""
    model(name, panel(*size), **options).fit().get_margeff()


def cohorts(name, units):
    """Estimate the effect on 40 cohorts in 60 months."""
    data = panel(units, 60).assign(cohort=lambda d: np.r_[np.nan, 20:60][d.id % 41])
    result = model(name, data, "sunab(cohort, year)", "id + year").fit()
    result.get_att(), result.get_att(by="event")


def dummies(name, units, levels):
    """Interact a regressor with a factor, and add its dummies."""
    data = panel(units, 10).assign(g=lambda d: d.index * 7919 % 10_007 % levels)
    model(name, data, "i(g) + i(g, x0)").fit()


def averages(name, units, groups, points):
    """Average by groups on a grid."""
    result = model(name, panel(units, 5).assign(g=lambda d: d.id % groups)).fit()
    result.get_margeff(by="g", atexog={"x0": np.linspace(-1, 1, points)}).summary()


def trends(name, units, periods, degree, order):
    """Give each unit a polynomial in time."""
    data = panel(units, periods).assign(t=lambda d: d.year / periods)
    terms = " + ".join(f"I(t**{power})" for power in range(1, degree + 1))
    model(name, data, fe_formula=terms, order=order).fit()


def network():
    """Condition on tetrads among 580 nodes, with half of all pairs linked."""
    first, second = np.triu_indices(580, 1)
    data = panel(len(first), 1).assign(i=first, j=second)
    orthofe.OrthoLogit.from_formula("y ~ x0", data, dyads=("i", "j"), order="full").fit()


def matches(name):
    """Take the exact crossed projection on 6,000 units and 4,000 firms."""
    data = panel(6_000, 12).assign(firm=lambda d: d.index * 7919 % 100_003 % 4_000)
    model(name, data, effects="id + firm").fit(split="half")


def jackknife(name):
    """Leave out each of 100 clusters of 200,000 rows."""
    data = panel(20_000, 10).assign(g=lambda d: d.id % 100)
    model(name, data, order=2).fit(cov_type="jackknife", cluster="g").get_margeff()


def each(names, job, *arguments, **options):
    """Return a job for several classes."""
    return {name: lambda name=name: job(name, *arguments, **options) for name in names}


FOUR, LAWS = list(OUTCOMES)[:4], list(OUTCOMES)[4:]
KINDS = {
    "cohorts": each(["OLS", "Logit", "Poisson"], cohorts, 820),
    "many-cohorts": each(["OLS", "Logit", "Poisson"], cohorts, 4_100),
    "averages": each(OUTCOMES, averages, 400, 200, 200),
    "some-averages": each(["Logit", "OrderedLogit"], averages, 2_000, 1_000, 3),
    "groups": each(["OLS", "Logit", "Tobit"], averages, 99_000, 1_000, 1),
    "long": each(OUTCOMES, with_effects, 2, 1_500_000),
    "long-wide": each(OUTCOMES, with_effects, 2, 200_000, 50),
    "long-order": each(OUTCOMES, with_effects, 2, 700_000, order=16),
    "long-full": each(["Logit", "OrderedLogit", "MNLogit"], with_effects, 2, 100_000, order="full"),
    "long-global": each(["Logit", "Probit"], with_effects, 3, 20_000, order="global"),
    "long-lags": each(["OLS", "Logit"], with_effects, 2, 500_000, lags=1, time="year"),
    "basis": each(FOUR, trends, 20, 800, 7, 4),
    "columns": each(OUTCOMES, with_effects, 2_000, 10, 2_000),
    "cells": each(OUTCOMES, with_effects, 100_000, 10, 100),
    "dummies": each(OUTCOMES, dummies, 10_000, 1_000),
    "billion": each(["Logit"], dummies, 50_000, 1_000),
    "categories": {
        "OrderedLogit": lambda: with_effects("OrderedLogit", 10_000, 10, 5, 100),
        "MNLogit": lambda: with_effects("MNLogit", 1_000, 40, 50, 20),
        "long": lambda: with_effects("MNLogit", 2, 20_000, 1, 20),
    },
    "outcomes": {
        "OrderedLogit": lambda: with_effects("OrderedLogit", 6_400, 5, 5, 5, order="global"),
        "lags": lambda: with_effects("Logit", 4_800, 13, 5, lags=1, time="year", order="full"),
    },
    "tetrads": {"Logit": network},
    "trends": each(["Logit"], trends, 2_000, 60, 1, "full"),
    "matches": each(["Probit"], matches),
    "jackknife": each(["Logit", "Tobit"], jackknife),
    "splits": each(
        ["OLS", "Logit"],
        lambda name: model(name, panel(10_000, 10)).fit(split="random", n_splits=1_000),
    ),
    "draws": each(["Logit"], lambda name: model(name, panel(50_000, 10)).fit().simulate(1_000)),
}
CASES = {f"{kind}:{name}": job for kind, jobs in KINDS.items() for name, job in jobs.items()}


def run_one(name, seconds):
    """Run a case in this process, and print how it ended."""

    def stop(*_):
        raise TimeoutError

    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        CASES[name]()
        ending = "done"
    except OrthoError as error:
        ending = f"refused: {str(error)[:110]}"
    except (MemoryError, TimeoutError) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if "orthofe/" in f.filename]
        where = " < ".join(f"{os.path.basename(f.filename)}:{f.lineno}" for f in frames[:-6:-1])
        ending = f"{'OUT OF MEMORY' if isinstance(error, MemoryError) else 'running'} at {where}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{name:28} {time.process_time():5.1f} s {peak:4.1f} GB  {ending}", flush=True)


def main():
    """Run the chosen cases, each in its own process."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="kinds, or cases such as long:Tobit")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.here:
        run_one(given.names[0], given.seconds)
        return
    names = ["averages:Logit"] if given.quick else given.names or KINDS
    for name in (case for case in CASES if {case, case.split(":")[0]} & {*names}):
        command = [sys.executable, __file__, name, "--here", f"--seconds={given.seconds}"]
        subprocess.run(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, check=False)


if __name__ == "__main__":
    main()
