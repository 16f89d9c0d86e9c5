"""Time a staggered design, from formula to effects by event time, beside pyfixest's fit alone.

Run ``python examples/benchmarks/did.py [Poisson] [logit] [OLS] [--quick]``. Each run has its own
process, so that its peak memory can be read.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from panels import in_new_process, peak_gigabytes
from peers import peer_time

from orthofe import OrthoLogit, OrthoOLS, OrthoPoisson

MODELS = {"Poisson": OrthoPoisson, "logit": OrthoLogit, "OLS": OrthoOLS}


def make_panel(kind, units):
    """Return 15 years of ten cohorts and the never treated; ``cell`` numbers the treated cells."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * 15), 15)
    cohort = rng.choice([*range(4, 14), 99], units)[unit]
    treated = year >= cohort
    index = rng.normal(size=units)[unit] / 2 + year / 30 + treated * (0.2 + (year - cohort) / 30)
    outcomes = {
        "Poisson": rng.poisson(np.exp(index)),
        "logit": 1 * (index - 0.5 + rng.logistic(size=len(unit)) > 0),
        "OLS": index + rng.normal(size=len(unit)),
    }
    columns = {"id": unit, "year": year, "cohort": cohort, "cell": treated * (100 * cohort + year)}
    return pd.DataFrame({"y": outcomes[kind], **columns})


def ours(kind, data):
    """Return the seconds of the fit, and of the effects by event time."""
    start = time.perf_counter()
    result = MODELS[kind].from_formula("y ~ sunab(cohort, year) | id + year", data).fit()
    fitted = time.perf_counter()
    effects = result.get_att(by="event")
    assert result.converged and result.df_model == 65 and np.isfinite(effects.bse).all()
    return fitted - start, time.perf_counter() - fitted


def measure(kind, units):
    """Warm up on a small panel, then return our times and peak memory, and pyfixest's time."""
    warnings.simplefilter("ignore")
    ours(kind, make_panel(kind, 400))
    data, cells = make_panel(kind, units), "y ~ i(cell, ref=0) | id + year"
    found = *ours(kind, data), peak_gigabytes()
    return *found, peer_time("pyfixest", cells, data, kind.lower(), repeats=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(MODELS))
    parser.add_argument("--quick", action="store_true")
    chosen, rows = parser.parse_args(), {}
    units = 500 if chosen.quick else 20_000
    for kind in chosen.kinds:
        fit, effects, memory, peer = in_new_process(measure, kind, units)
        rows[kind] = [fit, effects, peer, (fit + effects) / peer, memory]
    columns = ["fit", "get_att", "pyfixest", "ratio", "GB"]
    print(f"Seconds for {units:,} units, 15 years and 65 cohort-year cells")
    print(pd.DataFrame.from_dict(rows, orient="index", columns=columns).round(2))
