"""Time nonlinear regressions, from formula to standard errors, against the order-2 logit.

Run ``python examples/benchmarks/nonlinear.py [--quick]``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from panels import best_time, make_panel, peak_gigabytes, time_ours

from orthofe import OrthoError, OrthoNLS

sys.path.append(str(Path(__file__).parents[1]))
import teams  # noqa: E402


def growth_curve(units):
    """Return a function that fits a logistic growth curve with an asymptote for each unit."""
    rng = np.random.default_rng(0)
    ids, age = np.repeat(np.arange(units), 10), rng.uniform(100, 1600, 10 * units)
    size = rng.normal(190, 35, units)[ids] / (1 + np.exp((720 - age) / 350))
    data = pd.DataFrame({"id": ids, "age": age, "size": size + rng.normal(0, 8, len(ids))})
    start = {"xmid": 600, "scal": 300, "a": 150}
    formula = "size ~ a / (1 + exp((xmid - age) / scal)) | id"
    return lambda: OrthoNLS.from_formula(formula, data, effects="a", start=start).fit()


def team_model(blocks):
    """Return a function that fits the team model at order 6."""
    rng = np.random.default_rng(0)
    rows, first_step = teams.make_blocks(*teams.simulate(blocks, rng)[:3], rng)
    return lambda: teams.fit_teams(rows, first_step, 6)


def refuse():
    effects = [f"a{i}" for i in range(8)]
    formula = "y ~ " + " + ".join(f"{name} * x0**{i}" for i, name in enumerate(effects))
    try:
        OrthoNLS.from_formula(
            formula, make_panel(1_000, 10)[0], groups="id", effects=effects, order=8
        ).fit()
    except OrthoError as error:
        return error
    raise AssertionError("The basis was not refused.")


def main(shrink):
    units, blocks = 100_000 // shrink, 40_000 // shrink
    logit = time_ours("logit order 2", *make_panel(units, 10))
    print(f"order-2 logit, {units:,} x 10: {logit:.2f} s")
    for name, fit, repeats in [
        (f"growth curve, {units:,} x 10, order 2", growth_curve(units), 3),
        (f"team model, {blocks:,} blocks, order 6", team_model(blocks), 1),
    ]:
        results = []
        seconds = best_time(
            lambda fit=fit, results=results: results.append(fit().converged), repeats
        )
        assert all(results)
        print(f"{name}: {seconds:.2f} s, {seconds / logit:.1f} times the logit")
    print(f"peak memory: {peak_gigabytes():.2f} GB")
    print(f"refused in {best_time(refuse):.3f} s: {refuse()}")


if __name__ == "__main__":
    main(10 if "--quick" in sys.argv else 1)
