"""An ordered logit with fixed effects, written as a log-density, on simulated ratings.

The true coefficient is 1 and the true upper cut point is 1.5; the effects absorb the lower one.
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit

from orthofe import OrthoModel

units, periods = (200 if "--quick" in sys.argv else 2_000), 4
rng = np.random.default_rng(0)
x = rng.normal(size=(units, periods))
latent = x + x.mean(axis=1, keepdims=True) + rng.normal(size=(units, 1))
rating = np.digitize(latent + rng.logistic(size=x.shape), [0.0, 1.5])
data = pd.DataFrame({"id": np.repeat(range(units), periods), "x": x.ravel(), "y": rating.ravel()})


def logpdf(y, x, a, b, cut):
    above_0, above_1 = expit(a + b * x), expit(a + b * x - cut)
    return np.log(np.where(y == 0, 1 - above_0, np.where(y == 1, above_0 - above_1, above_1)))


options = {"groups": "id", "effects": "a", "start": {"b": 0, "cut": 1}, "outcome": [0, 1, 2]}
fits = {q: OrthoModel(data.y, data, logpdf, order=q, **options).fit() for q in (0, 2, "full")}
print(pd.DataFrame({f"order {order}": fit.params for order, fit in fits.items()}).round(3))
print(fits["full"].summary())
print(fits[2].get_average({"P(top rating)": "expit(a + b * x - cut)"}).summary())
