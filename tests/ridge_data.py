"""Binary panels for the tests of order="global": drawn, or with every outcome as a unit."""

import numpy as np
import pandas as pd
from scipy import special, stats

from orthofe import OrthoLogit, OrthoProbit

KINDS = {"logit": OrthoLogit, "probit": OrthoProbit}
CDFS = {"logit": lambda index: 1 / (1 + np.exp(-index)), "probit": special.ndtr}
PDFS = {"logit": stats.logistic.pdf, "probit": stats.norm.pdf}


def every_outcome(length):
    return np.arange(2**length)[:, None] >> np.arange(length) & 1


def drawn(link, lengths, seed=0, correlation=0.0, clusters=0.0, trend=0.0):
    """Draw y on x and z, with an offset o, unit weights w, and groups g of units."""
    rng, count = np.random.default_rng(seed), len(lengths)
    ids = np.repeat(np.arange(count), lengths)
    effect = rng.normal(size=count) * (0.3 if clusters else 1) + clusters * rng.choice(
        [-1, 1], count
    )
    x, z, noise, o = rng.normal(size=(4, len(ids)))
    time = np.concatenate([np.arange(n) for n in lengths])
    for t in range(1, max(lengths) if correlation else 0):
        rows = np.flatnonzero(time == t)
        noise[rows] = correlation * noise[rows - 1] + np.sqrt(1 - correlation**2) * noise[rows]
    y = special.ndtr(noise) < CDFS[link](x - 0.5 * z + effect[ids] + trend * (time - time.mean()))
    columns = {"id": ids, "t": time, "x": x, "z": z, "o": 0.3 * o, "g": ids // 2}
    return pd.DataFrame({**columns, "y": 1 * y, "w": rng.uniform(0.5, 2, count)[ids]})


def population(link, effects, length):
    """Weigh every outcome by its probability, with a coefficient of 1; add the partial effect."""
    rng, outcomes = np.random.default_rng(0), every_outcome(length)
    x = rng.normal(size=(len(effects), length)) + 0.5 * effects[:, None] / effects.std()
    index, y = (x + effects[:, None])[:, None], np.tile(outcomes, (len(effects), 1, 1))
    weights = CDFS[link]((2 * y - 1) * index).prod(axis=2)
    columns = {"x": (x[:, None] + 0 * y).ravel(), "y": y.ravel(), "w": np.repeat(weights, length)}
    data = pd.DataFrame({"id": np.repeat(np.arange(weights.size), length), **columns})
    return data[data.w > 0], PDFS[link](index).mean()


def fitted(link, data, formula="y ~ x + z | id", order="global", fit=None, **options):
    return KINDS[link].from_formula(formula, data, order=order, **options).fit(**(fit or {}))
