"""Redraw the four Monte Carlo figures of Bonhomme, Jochmans and Weidner (2026).

Each sample has 1,000 units and 5 periods. The first two periods give the effects' MLE, which is
held fixed in the moment of the other three. An estimate with no root in [-5, 5] is missing.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from monte_carlo import options, replicate, root_or_none
from scipy.special import expit

from orthofe import OrthoLogit, OrthoPoisson

UNITS, PERIODS = 1000, 5
RECIPE = {"split": 2, "cross_fit": False, "first_step": "mle"}
ORDERS = {"poisson": [0, 1], "logit": [0, 1, 2, 3, "full"], "slope": [2, 3]}
TITLES = {0: "Plug-in", 1: "Neyman", 2: "Order 2", 3: "Order 3", "full": "Conditional logit"}
FIGURES = {
    "paper-poisson": ("poisson", [0, 1]),
    "paper-logit-neyman": ("logit", [0, 1]),
    "paper-logit-higher": ("logit", [2, 3, "full"]),
    "paper-slope": ("slope", [2, 3]),
}


def estimates(rng, design, theta):
    ids = np.repeat(np.arange(UNITS), PERIODS)
    x, z = rng.integers(2, size=len(ids)), rng.uniform(0.5, 1.5, len(ids))
    index = theta * x + rng.normal(size=UNITS)[ids] * (z if design == "slope" else 1)
    y = rng.poisson(np.exp(index)) if design == "poisson" else rng.random(len(ids)) < expit(index)
    data = pd.DataFrame({"id": ids, "x": x, "z": z, "y": y})
    kind = OrthoPoisson if design == "poisson" else OrthoLogit
    loadings = "0 + z" if design == "slope" else "1"
    found = []
    for order in ORDERS[design]:
        model = kind.from_formula("y ~ 0 + x | id", data, order=order, fe_formula=loadings)
        result = root_or_none(model, **RECIPE)
        found.append(result.params["x"] if result and abs(result.params["x"]) <= 5 else np.nan)
    return found


def draw_figure(path, grid, draws, orders):
    figure, axes = plt.subplots(
        1, len(orders), figsize=(3.6 * len(orders), 3.4), sharey=True, layout="constrained"
    )
    for order, ax in zip(orders, axes):
        values = draws[order]
        ax.plot(grid, grid, ":", color="0.4", label="truth")
        ax.plot(grid, np.nanmean(values, axis=1), color="C0", label="mean")
        low, high = np.nanpercentile(values, [5, 95], axis=1)
        ax.plot(grid, low, "--", color="C0", linewidth=0.9, label="5th, 95th percentiles")
        ax.plot(grid, high, "--", color="C0", linewidth=0.9)
        lost = np.isnan(values).mean()
        ax.set(
            title=TITLES[order] + (f" (no root: {lost:.0%})" if lost >= 0.005 else ""),
            xlabel="true coefficient",
        )
    axes[0].set_ylabel("estimate")
    axes[0].legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=100)


def main():
    chosen = options(__doc__, reps=1000, quick_reps=3)
    grid = np.linspace(-2, 2, 5 if chosen.quick else 9 if chosen.reps < 1000 else 17)
    Path(chosen.out).mkdir(exist_ok=True)
    draws = {}
    for design, orders in ORDERS.items():
        by_theta = [
            replicate(lambda rng, d=design, t=theta: estimates(rng, d, t), chosen) for theta in grid
        ]
        draws[design] = dict(zip(orders, np.moveaxis(by_theta, -1, 0)))
        for order, values in draws[design].items():
            table = pd.DataFrame(values.T, columns=grid)[[-2.0, 1.0, 2.0]]
            cells = (
                f"at {t:g}: mean {v.mean():.2f}, sd {v.std():.2f}, no root {v.isna().mean():.0%}"
                for t, v in table.items()
            )
            print(f"{design}, {TITLES[order]}; " + "; ".join(cells), flush=True)
    gap = np.nanmax(np.abs(draws["logit"][3] - draws["logit"]["full"]))
    print(f"Largest gap between order 3 and the conditional logit: {gap:.1e}")
    for name, (design, orders) in FIGURES.items():
        draw_figure(Path(chosen.out) / f"{name}.png", grid, draws[design], orders)


if __name__ == "__main__":
    main()
