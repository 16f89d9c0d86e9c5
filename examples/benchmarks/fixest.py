"""Time the default fit beside the uncorrected ones of R's fixest, where R has it, and of pyfixest.

Run ``python examples/benchmarks/fixest.py [logit] [probit] [poisson] [ols] [--memory] [--quick]``.
Times run from the formula to errors clustered by unit, with five regressors, and are the best of
several runs, which fixest takes in turns with ours. ``peers.py`` says how the peers are found.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from panels import best_time, in_new_process, make_panel, peak_gigabytes
from peers import peer_time, peer_timer

from orthofe import OrthoLogit, OrthoOLS, OrthoPoisson, OrthoProbit

MODELS = {
    "logit": (OrthoLogit, "y"),
    "probit": (OrthoProbit, "y"),
    "poisson": (OrthoPoisson, "count"),
    "ols": (OrthoOLS, "wage"),
}
SPELLINGS = "| id + year", "+ C(year) | id"
COUNTED = "poisson", "ols"
SIZES = {(1_000, 10): 10, (100_000, 10): 2, (2_000, 100): 4}


def problem(name, effects, size):
    """Return the class, the formula, and a frame of the columns that it can read."""
    (model, outcome), (data, right) = MODELS[name], make_panel(*size, counts=name in COUNTED)
    if name in COUNTED:
        del data["y"]
    if name == "ols":
        data["wage"] = data.pop("count") ** 0.5 + np.random.default_rng(1).normal(size=len(data))
    return model, f"{outcome} ~ {right} {effects}", data


def at_scale(name, effects, units):
    warnings.simplefilter("ignore")
    model, formula, data = problem(name, effects, (units, 10))
    seconds = best_time(lambda: model.from_formula(formula, data).fit().bse, 1)
    return {"seconds": seconds, "GB": peak_gigabytes()}


def compare(name, effects, size, repeats, with_pyfixest):
    model, formula, data = problem(name, f"| {effects}", size)

    def fit():
        return model.from_formula(formula, data).fit().bse

    with peer_timer("fixest", formula, data, name) as fixest:
        # Three fits in a row keep each side's caches warm, and taking turns shares any load.
        turns = [(min(fixest() for _ in range(3)), best_time(fit, 3)) for _ in range(repeats)]
    peer, ours = np.min(turns, axis=0)
    found = {"seconds": ours, "over fixest": ours / peer}
    if with_pyfixest:
        found["over pyfixest"] = ours / peer_time("pyfixest", formula, data, name, repeats=repeats)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--quick", action="store_true", help="the smallest size alone")
    parser.add_argument("--no-pyfixest", action="store_true")
    parser.add_argument("--memory", action="store_true", help="ten million rows, without peers")
    chosen, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    sizes = list(SIZES.items())[: 1 if chosen.quick else None]
    for name, effects in product(chosen.models, SPELLINGS) if chosen.memory else ():
        rows[name, effects] = in_new_process(at_scale, name, effects, 10 ** (6 - 2 * chosen.quick))
    sizes = [] if chosen.memory else sizes
    for (size, repeats), name, effects in product(sizes, chosen.models, ["id", "id + year"]):
        label = f"{size[0]:,} x {size[1]}", name, effects
        rows[label] = compare(name, effects, size, repeats, not chosen.no_pyfixest)
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
