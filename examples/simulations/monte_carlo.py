"""What the panel simulations share: options, seeded replications, designs and summaries."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

from orthofe import OrthoCLogLog, OrthoError, OrthoLogit, OrthoProbit

LINKS = {
    "logit": (OrthoLogit, special.expit, stats.logistic.pdf),
    "probit": (OrthoProbit, special.ndtr, stats.norm.pdf),
}
HAZARD = OrthoCLogLog, stats.gumbel_l.cdf, stats.gumbel_l.pdf
EFFECTS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: (rng.chisquare(4, n) - 4) / np.sqrt(8),
    "two clusters": lambda rng, n: rng.choice([-2.0, 2.0], n) + 0.3 * rng.normal(size=n),
}


def options(description, reps, quick_reps=5):
    """Read the command line; ``reps`` ends up as the number of samples to draw."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help="run only these parts")
    parser.add_argument("--reps", type=int, default=reps)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", default="figures", help="the folder for any figures")
    chosen = parser.parse_args()
    chosen.reps = quick_reps if chosen.quick else chosen.reps
    return chosen


def replicate(draw, chosen):
    """Return ``draw(rng)`` for each seed."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return draw(np.random.default_rng(seed))

    return Parallel(chosen.jobs)(delayed(quietly)(seed) for seed in range(chosen.reps))


def by_estimator(draws, labels, truths):
    """Summarise (samples, estimators, 2, quantities) estimates and errors against the truths."""
    return {
        (label, name): performance(*draws[:, i, :, j].T, truth)
        for i, label in enumerate(labels)
        for j, (name, truth) in enumerate(truths.items())
    }


def root_or_none(model, **settings):
    """Fit, returning None where the equation has no root."""
    try:
        result = model.fit(**settings)
    except OrthoError:
        return None
    return result if result.converged else None


def binary_panel(rng, link, effects, units, periods, correlation=0.0):
    """Draw y = 1{x + a + e > 0}. The regressor is half the effect plus standard normal noise.

    With two clusters it is noise alone, so that a unit's regressors say nothing of its cluster.
    A ``correlation`` makes e a first-order autoregression, through a normal copula.
    """
    ids = np.repeat(np.arange(units), periods)
    effect = EFFECTS[effects](rng, units)[ids]
    x = rng.normal(size=len(ids)) + (0.0 if effects == "two clusters" else 0.5) * effect
    uniform = rng.random((units, periods))
    if correlation:
        lags = np.abs(np.arange(periods) - np.arange(periods)[:, None])
        uniform = special.ndtr(special.ndtri(uniform) @ np.linalg.cholesky(correlation**lags).T)
    y = uniform.ravel() < LINKS[link][1](x + effect)
    columns = {"id": ids, "t": np.tile(np.arange(periods), units), "x": x, "effect": effect}
    return pd.DataFrame({**columns, "y": y.astype(int)})


def true_partial_effect(link, effects):
    data = binary_panel(np.random.default_rng(2**31), link, effects, 4_000_000, 1)
    return LINKS[link][2](data.x + data.effect).mean()


def performance(estimates, errors, truth):
    """Summarise draws, in percent of the truth; draws without a root are counted, not averaged."""
    estimates, errors = np.asarray(estimates, float), np.asarray(errors, float)
    found = ~np.isnan(estimates)
    miss = 100 * (estimates[found] - truth) / abs(truth)
    return {
        "bias %": miss.mean(),
        "+-": miss.std() / np.sqrt(len(miss)),
        "rmse %": np.sqrt((miss**2).mean()),
        "coverage %": 100 * (np.abs(estimates - truth) < 1.96 * errors)[found].mean(),
        "no root": int((~found).sum()),
    }


def show(rows):
    print(pd.DataFrame(rows).T.round(1).to_string(), flush=True)
