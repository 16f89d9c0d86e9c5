"""A negative binomial with fixed effects in the mean, written as a log-density.

On simulated counts, the MLE all but misses the overdispersion: the true log size is log 2 = 0.69,
and the true coefficient is 0.5.
"""

import sys

import numpy as np
import pandas as pd

from orthofe import OrthoModel

units, periods = (100 if "--quick" in sys.argv else 1_000), 4
rng = np.random.default_rng(0)
x = rng.normal(size=(units, periods))
mean = np.exp(0.5 * (x + x.mean(axis=1, keepdims=True) + rng.normal(size=(units, 1))) + 0.5)
counts = rng.negative_binomial(2, 2 / (2 + mean))
data = pd.DataFrame({"id": np.repeat(range(units), periods), "x": x.ravel(), "y": counts.ravel()})

formula = """y ~ lgamma(y + exp(s)) - lgamma(exp(s)) - lgamma(y + 1)
    + y * (a + b * x - s) - (y + exp(s)) * log1p(exp(a + b * x - s))"""
options = {"groups": "id", "effects": "a", "start": {"b": 0, "s": 0}, "outcome": "counts"}
fits = {q: OrthoModel.from_formula(formula, data, order=q, **options).fit() for q in (0, 2)}
print(pd.DataFrame({f"order {order}": fit.params for order, fit in fits.items()}).round(3))
print(fits[2].summary())
print(fits[2].get_margeff().summary())
