"""Time the default fit beside the uncorrected ones of R's fixest, where R has it, and of pyfixest.

Run ``python examples/benchmarks/fixest.py [logit] [probit] [poisson] [ols] [--quick]`` with the
``benchmark`` extra installed. Times run from the formula to errors clustered by unit, with five
regressors, and are the best of several runs. fixest has two threads.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from panels import best_time, make_panel
from r_peer import fixest_time

from orthofe import OrthoLogit, OrthoOLS, OrthoPoisson, OrthoProbit

MODELS = {
    "logit": (OrthoLogit, "y"),
    "probit": (OrthoProbit, "y"),
    "poisson": (OrthoPoisson, "count"),
    "ols": (OrthoOLS, "wage"),
}
SIZES = {(1_000, 10): 30, (100_000, 10): 3, (2_000, 100): 5}


def by_pyfixest(name, formula, data):
    import pyfixest

    clustered = {"vcov": {"CRV1": "id"}}
    if name in ("logit", "probit"):
        return pyfixest.feglm(formula, data, family=name, **clustered).se()
    return (pyfixest.feols if name == "ols" else pyfixest.fepois)(formula, data, **clustered).se()


def compare(name, effects, size, repeats, with_pyfixest):
    (model, outcome), (data, right) = MODELS[name], make_panel(*size)
    data["wage"] = data["count"] ** 0.5 + np.random.default_rng(1).normal(size=len(data))
    formula = f"{outcome} ~ {right} | {effects}"
    ours = best_time(lambda: model.from_formula(formula, data).fit().bse, repeats)
    found = {"seconds": ours, "over fixest": ours / fixest_time(formula, data, name, repeats)}
    if with_pyfixest:
        peer = best_time(lambda: by_pyfixest(name, formula, data), max(2, repeats // 3))
        found["over pyfixest"] = ours / peer
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--quick", action="store_true", help="the smallest size alone")
    parser.add_argument("--no-pyfixest", action="store_true")
    chosen, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    sizes = list(SIZES.items())[: 1 if chosen.quick else None]
    for (size, repeats), name, effects in product(sizes, chosen.models, ["id", "id + year"]):
        label = f"{size[0]:,} x {size[1]}", name, effects
        rows[label] = compare(name, effects, size, repeats, not chosen.no_pyfixest)
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
