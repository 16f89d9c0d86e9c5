"""Time models with a large second factor, beside fixest's uncorrected fit where R has it.

Run ``python examples/benchmarks/factors.py [firms] [gravity] [many] [--quick]``. Times run from the
formula to clustered errors, and are the best of several runs.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from panels import best_time, in_new_process, peak_gigabytes
from peers import peer_time
from scipy.special import expit

from orthofe import OrthoLogit, OrthoPoisson

RIGHT = " + ".join(f"x{j}" for j in range(5))


def with_regressors(ids, effect, rng):
    """Return a frame with five regressors that are correlated with the effects, and the index."""
    x = rng.normal(size=(5, len(effect))) + effect / 2
    index = effect + (-1.0) ** np.arange(5) @ x / np.sqrt(5)
    return pd.DataFrame(ids | {f"x{j}": column for j, column in enumerate(x)}), index


def jobs(units, firms, periods=10):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(units), periods)
    firm = rng.integers(firms, size=len(ids))
    effect = rng.normal(size=units)[ids] + rng.normal(0, 0.5, firms)[firm]
    data, index = with_regressors({"id": ids, "firm": firm}, effect, rng)
    return data.assign(y=1 * (rng.random(len(ids)) < expit(index)))


def time_firms(units, firms):
    warnings.simplefilter("ignore")
    data, formula = jobs(units, firms), f"y ~ {RIGHT} | id + firm"
    ours = best_time(lambda: OrthoLogit.from_formula(formula, data).fit(), 2)
    memory, peer = peak_gigabytes(), peer_time("fixest", formula, data, "logit")
    result = OrthoLogit.from_formula(formula, data).fit()
    times = {"orthofe s": ours, "fixest s": peer, "ratio": ours / peer, "GB": memory}
    return times | {"5 partial effects s": best_time(result.get_margeff, 1)}


def time_gravity(countries, years=10):
    rng = np.random.default_rng(0)
    i, j, t = np.indices((countries, countries, years)).reshape(3, -1)
    supply, demand = rng.normal(0, 0.5, (2, countries, years))
    effect = supply[i, t] + demand[j, t] + rng.normal(size=(countries, countries))[i, j]
    data, index = with_regressors({"i": i, "j": j, "year": t}, effect, rng)
    data = data.assign(y=np.exp(index) * rng.gamma(2, 0.5, len(i)))[i != j]
    build = partial(OrthoPoisson.from_formula, f"y ~ {RIGHT} | i^year + j^year + i^j", data)
    mle, ours = (best_time(lambda q=order: build(order=q).fit()) for order in (1, 2))
    return {"order 2 s": ours, "MLE s": mle, "ratio": ours / mle}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["firms", "gravity", "many"])
    parser.add_argument("--quick", action="store_true")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    sizes = {"firms": [(20_000, 1_000), (100_000, 5_000)], "many": [(200_000, 50_000)]}
    sizes = [size for part in chosen.parts for size in sizes.get(part, ())]
    rows = {
        f"{units:,} x 10, {firms:,} firms": in_new_process(time_firms, units, firms)
        for units, firms in ([(2_000, 150)] if chosen.quick else sizes)
    }
    print(pd.DataFrame(rows).T.round(2).to_string())
    if "gravity" in chosen.parts:
        print(pd.Series(time_gravity(20 if chosen.quick else 100)).round(2).to_string())


if __name__ == "__main__":
    main()
