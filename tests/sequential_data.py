"""Panels with a lagged outcome, and with feedback."""

import numpy as np
import pandas as pd


def _frame(**columns):
    periods, units = columns["y"].shape
    unit, year = np.divmod(np.arange(periods * units), periods)
    values = {name: own.T.ravel() for name, own in columns.items()}
    return pd.DataFrame({"id": unit, "year": 2000 + year, "state": unit % 5, **values})


def autoregression(units, periods, lags=(0.5,), seed=0):
    """The slope of x is 1, and the variances differ by unit and period."""
    rng = np.random.default_rng(seed)
    effects, shape = rng.exponential(size=units), (periods + 10, units)
    x = rng.normal(size=shape) + effects / 2
    sizes = np.outer(np.linspace(1.5, 0.6, len(x)), rng.uniform(0.7, 1.3, units))
    y = x + effects + sizes * rng.normal(size=shape)
    for t in range(len(lags), len(y)):
        y[t] += np.dot(lags, y[t - len(lags) : t][::-1])
    return _frame(y=y[10:], x=x[10:])


def feedback(units, periods, counts=False, seed=0):
    """The slopes of x and of the exogenous w are 0.5 and 0.3."""
    rng = np.random.default_rng(seed)
    effects, shape = rng.normal(size=units) / 2, (periods + 5, units)
    w, x, y = rng.normal(size=shape), rng.normal(size=shape) / 2, np.zeros(shape)
    for t in range(len(y)):
        if t:
            x[t] += (
                0.3 * x[t - 1] + effects / 3 - 0.4 * (np.log1p(y[t - 1]) if counts else y[t - 1])
            )
        index = 1 + effects + 0.5 * x[t] + 0.3 * w[t]
        y[t] = rng.poisson(np.exp(index)) if counts else index + rng.normal(size=units)
    return _frame(y=y[5:], x=x[5:], w=w[5:])
