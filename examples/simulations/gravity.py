"""Bias and coverage in three-way gravity, with 30 countries and 5 years.

Run ``python examples/simulations/gravity.py [--reps N] [--jobs N] [--quick]``. Flows are their
mean times a lognormal error, which is correlated 0.3 from year to year within a pair. Their
variance is constant, equal to the mean as a count's is, or proportional to the mean's square.
"""

from functools import partial

import numpy as np
import pandas as pd
from monte_carlo import options, performance, replicate, show

from orthofe import OrthoPoisson

COUNTRIES, YEARS = 30, 5
FORMULA = "flow ~ x | exporter^year + importer^year + exporter^importer"
POWERS = {"constant": 0, "Poisson": 1, "proportional": 2}


def flows(power, rng, countries=COUNTRIES, years=YEARS):
    """Draw flows whose variance is this power of their mean; the coefficient of x is one."""
    shape = countries, countries, years
    parts = [(countries, 1, years), (1, countries, years), (countries, countries, 1)]
    supply, demand, pair = (rng.normal(0, 0.25, part) for part in parts)
    x, errors = supply + demand + rng.normal(0, 0.5, shape), rng.normal(size=shape)
    for t in range(1, years):
        x[..., t] += x[..., t - 1] / 2
        errors[..., t] = 0.3 * errors[..., t - 1] + np.sqrt(1 - 0.3**2) * errors[..., t]
    mean = np.exp(x + supply + demand + pair)
    variance = np.log1p(mean ** (power - 2.0))
    data = dict(zip(("exporter", "importer", "year"), np.indices(shape)))
    data |= {"x": x, "flow": mean * np.exp(np.sqrt(variance) * errors - variance / 2)}
    data = pd.DataFrame({name: values.ravel() for name, values in data.items()})
    return data[data.exporter != data.importer]


def draw(power, rng):
    data = flows(power, rng)
    fits = (OrthoPoisson.from_formula(FORMULA, data, order=order).fit() for order in (1, 2))
    return [[fit.params["x"], fit.bse["x"]] for fit in fits]


def main():
    chosen, rows = options(__doc__, reps=500), {}
    for name, power in POWERS.items():
        draws = np.array(replicate(partial(draw, power), chosen))
        for label, own in zip(("MLE", "order 2"), draws.swapaxes(0, 1)):
            rows[name, label] = performance(*own.T, 1.0)
    show(rows)


if __name__ == "__main__":
    main()
