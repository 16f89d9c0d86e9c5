"""Simulated panels, and the paper's projections by brute force, for the general models' tests."""

from itertools import product

import mpmath
import numpy as np
import pandas as pd
from scipy import special

INDEX = "(a + b * x + h * z)"
START = {"b": 0.0, "h": 0.0}
LOGIT = f"y * {INDEX} - log1p(exp({INDEX}))"
PROBIT = f"log_ndtr((2 * y - 1) * {INDEX})"
ORDERED = (
    "log(where(y == 0, expit(-a - b * x), where(y == 2, expit(a + b * x - c), "
    "expit(a + b * x) - expit(a + b * x - c))))"
)


def static_panel(kind, units=120, periods=4, seed=0):
    """Draw y given x, a 0/1 regressor z, and an effect, which is kept as ``truth``."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(units, periods)), rng.integers(2, size=(units, periods))
    effect = rng.normal(size=(units, 1)) + x.mean(axis=1, keepdims=True)
    index, noise = effect + x - 0.5 * z, rng.logistic(size=x.shape)
    y = {
        "logit": lambda: index + noise > 0,
        "probit": lambda: index + rng.normal(size=x.shape) > 0,
        "poisson": lambda: rng.poisson(np.exp(index / 2)),
        "gaussian": lambda: index + 0.7 * rng.normal(size=x.shape),
        "ordered": lambda: np.digitize(effect + x + noise, [0.0, 1.5]),
        "weibull": lambda: np.exp(index / 2) * rng.weibull(1.5, size=x.shape),
    }[kind]()
    return _frame(y=y, x=x, z=z, truth=effect + 0 * x)


def dynamic_panel(units=300, outcomes=4, seed=0, link="logit", slope=1.0):
    """Draw a chain with a lag coefficient of 1, whose first outcome depends on the effect."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(units, outcomes))
    effect = rng.normal(size=(units, 1)) + slope * x.mean(axis=1, keepdims=True) - 0.5
    noise = rng.logistic(size=x.shape) if link == "logit" else rng.normal(size=x.shape)
    index, y = slope * x + effect + noise, np.zeros(x.shape)
    y[:, 0] = index[:, 0] + 0.5 * effect[:, 0] > 0
    for t in range(1, outcomes):
        y[:, t] = index[:, t] + y[:, t - 1] > 0
    return _frame(y=y, x=x, truth=effect + 0 * x)


def _frame(**columns):
    units, periods = columns["y"].shape
    ids = {"id": np.repeat(np.arange(units), periods), "t": np.tile(np.arange(periods), units)}
    return pd.DataFrame(ids | {name: 1.0 * values.ravel() for name, values in columns.items()})


def all_outcomes(values, length):
    return np.array(list(product(values, repeat=length)), dtype=float)


def chain_law(paths, initial, x, theta, effect, link=special.expit):
    """Return each path's probability; every argument may hold mpmath's numbers."""
    laws = []
    for path in paths:
        law, lag = 1, initial
        for y, value in zip(path, x):
            chance = link(theta[0] * value + theta[1] * lag + effect)
            law, lag = law * (chance if y else 1 - chance), y
        laws.append(law)
    return np.array(laws)


def exact_expit(value):
    return 1 / (1 + mpmath.exp(-value))


def derivatives(function, at, order):
    """Return a vector function's derivatives 0 to ``order``, by differences in 60 digits."""
    with mpmath.workdps(60):
        step = mpmath.mpf(10) ** -10
        values = [function(mpmath.mpf(at) + j * step) for j in range(order + 1)]
        found = []
        for j in range(order + 1):
            found.append(values[0] / step**j)
            values = [b - a for a, b in zip(values, values[1:])]
    return np.array(found, dtype=float)


def orthogonal(law, moment, effect, order):
    """Return the paper's order-q moment for every outcome; both functions take the effect."""
    laws = derivatives(law, effect, order)
    basis, plain = laws[1:] / laws[0], derivatives(moment, effect, 0)[0]
    sensitivity = derivatives(lambda a: np.array([law(a) @ moment(a)]), effect, order)[1:, 0]
    gram = (basis * laws[0]) @ basis.T
    return plain - np.linalg.solve(gram, (basis * laws[0]) @ plain - sensitivity) @ basis


def fold_of(results):
    """Return the first fold of a fit, and its root."""
    return results._results._fit.estimate.folds[0]
