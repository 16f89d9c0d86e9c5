"""Bias and coverage of nonlinear regressions: three curves at T = 4, and the team model."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from monte_carlo import options, performance, replicate, root_or_none, show
from scipy.special import expit

from orthofe import OrthoNLS

sys.path.append(str(Path(__file__).parents[1]))
import teams  # noqa: E402

UNITS, PERIODS, VARIANCE = 1000, 4, 0.09
# Each has its expression, its true parameters, and its mean as a function of a and x.
DESIGNS = {
    "exponential": ("exp(a + b * x)", {"b": 0.5}, lambda a, x: np.exp(a + 0.5 * x)),
    "growth curve": (
        "top / (1 + exp(-a - rate * x))",
        {"top": 4.0, "rate": 1.5},
        lambda a, x: 4 * expit(a + 1.5 * x),
    ),
    "CES": (
        "scale * log(exp(rho * a) + exp(rho * x)) / rho",
        {"scale": 2.0, "rho": 1.0},
        lambda a, x: 2 * np.logaddexp(a, x),
    ),
}


def curves(chosen):
    rows = {}
    for design, (expression, truth, mean) in DESIGNS.items():

        def draw(rng, expression=expression, truth=truth, mean=mean):
            ids = np.repeat(np.arange(UNITS), PERIODS)
            effect = 0.5 * rng.normal(size=UNITS)[ids]
            x = 0.5 * effect + rng.normal(size=len(ids))
            y = mean(effect, x) + np.sqrt(VARIANCE) * rng.normal(size=len(ids))
            data = pd.DataFrame({"id": ids, "x": x, "y": y})
            start = {name: 0.7 * value for name, value in truth.items()}
            models = (
                OrthoNLS.from_formula(
                    f"y ~ {expression} | id", data, effects="a", start=start, order=q
                )
                for q in (0, 2)
            )
            missing = np.full((2, len(truth) + 1), np.nan)
            return [missing if r is None else [r.params, r.bse] for r in map(root_or_none, models)]

        draws = np.array(replicate(draw, chosen))
        for j, (name, value) in enumerate({**truth, "sigma2": VARIANCE}.items()):
            for i, estimator in enumerate(("MLE", "order 2")):
                rows[design, name, estimator] = performance(*draws[:, i, :, j].T, value)
    show(rows)


def team_exponent(chosen):
    def draw(rng):
        blocks = teams.make_blocks(*teams.simulate(500 if chosen.quick else 2000, rng)[:3], rng)
        fits = (teams.fit_teams(*blocks, order) for order in range(7))
        return [[r.params["gamma"], r.bse["gamma"]] if r.converged else [np.nan] * 2 for r in fits]

    draws = np.array(replicate(draw, chosen))
    rows = {}
    for order in range(7):
        rows[f"order {order}"] = performance(*draws[:, order].T, teams.TRUTH["gamma"])
        # Most of the sampling error is common to the orders, and cancels in their differences.
        gap = 100 * (draws[:, order, 0] - draws[:, 6, 0]) / teams.TRUTH["gamma"]
        rows[f"order {order}"] |= {
            "less order 6": np.nanmean(gap),
            "+- ": np.nanstd(gap) / len(gap) ** 0.5,
        }
    show(rows)


if __name__ == "__main__":
    chosen = options(__doc__, reps=500, quick_reps=2)
    for name, part in {"curves": curves, "teams": team_exponent}.items():
        if name in (chosen.parts or [name]):
            part(chosen)
