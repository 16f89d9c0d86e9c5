"""Binary chains with any number of lags, and their laws by brute force."""

from itertools import product

import numpy as np
import pandas as pd
from oracle import taylor
from scipy import special

from orthofe import OrthoCLogLog, OrthoLogit, OrthoProbit

LINKS = {
    OrthoLogit: lambda index: 1 / (1 + np.exp(-index)),
    OrthoProbit: special.ndtr,
    OrthoCLogLog: lambda index: 1 - np.exp(-np.exp(index)),
}
GAMMA = np.array([0.8, 0.5, -0.3])


def chain_panel(units, periods, lags, model=OrthoLogit, seed=0):
    """Draw y on x, a treatment d that lasts, and its lags; the effect is kept as ``truth``."""
    rng = np.random.default_rng(seed)
    x, uniform = rng.normal(size=(units, periods)), rng.random((units, periods))
    d = 1.0 * (np.arange(periods) >= rng.integers(1, periods + 2, (units, 1)))
    effect, y = 0.6 * rng.normal(size=units) - 0.7, np.zeros(x.shape)
    for t in range(periods):
        past = y[:, max(t - lags, 0) : t][:, ::-1] @ GAMMA[: min(t, lags)]
        y[:, t] = uniform[:, t] < LINKS[model](0.5 * x[:, t] + 0.4 * d[:, t] + past + effect)
    unit, time = np.divmod(np.arange(y.size), periods)
    columns = {"x": x.ravel(), "d": d.ravel(), "y": y.ravel(), "truth": effect[unit]}
    return pd.DataFrame({"id": unit, "t": time, **columns})


def paths_from(initial, length):
    """Return every path, and its (paths, rows, lags) lagged outcomes, latest first."""
    paths = np.array(list(product([0.0, 1.0], repeat=length)))
    whole, size = np.c_[np.tile(initial, (len(paths), 1)), paths], len(initial)
    return paths, np.stack([whole[:, size - j : -j] for j in range(1, size + 1)], axis=2)


def law_of(link, initial, index, gamma):
    """Return the chance of every path, given each row's index without the lags."""
    paths, lags = paths_from(initial, len(index))
    chances = link(index + lags @ gamma)
    return np.where(paths == 1, chances, 1 - chances).prod(axis=1)


def means_along(link, initial, index, gamma):
    return law_of(link, initial, index, gamma) @ paths_from(initial, len(index))[0]


def projected(law, plain, effect, order, mean=None):
    """Return the paper's moment at every outcome; ``mean`` is the plain one's, by the effect."""
    mass = law(effect)
    basis = taylor(lambda a: law(a[0]), np.array([effect]), order, 0.1) / mass
    wanted = 0.0 if mean is None else taylor(lambda a: mean(a[0]), np.array([effect]), order, 0.1)
    gram = (basis * mass) @ basis.T
    return plain - np.linalg.solve(gram, (basis * mass) @ plain - wanted) @ basis
