"""Fit each kind of model to a Dask frame and in memory, and print the gaps in standard errors.

Run ``python examples/checks/on_partitions.py [--quick] [name ...]`` with the ``dask`` extra
installed. The panel has 900,000 rows in three partitions, and the pilot sample under half of them.
``--quick`` shrinks all three.
"""

import argparse
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy.special import expit

import orthofe as fe
from orthofe.partitioned import source

PERIODS = 6
NLS = {"effects": "a", "start": {"b": 0.5, "c": 0.1}}
DENSITY = {"effects": "a", "start": {"b": 0.5}, "outcome": [0, 1]}
MODELS = {
    "ordered-logit": (fe.OrthoOrderedLogit, "grade ~ x + D | id", {}),
    "ordered-probit": (fe.OrthoOrderedProbit, "grade ~ x + D | id + year", {}),
    "ordered-full": (fe.OrthoOrderedLogit, "grade ~ x + D | id", {"order": "full"}),
    "multinomial": (fe.OrthoMNLogit, "mode ~ x + D | id", {}),
    "negative-binomial": (fe.OrthoNegativeBinomial, "count ~ x + D | id", {}),
    "tobit": (fe.OrthoTobit, "hours ~ x + D | id", {"lower": -1, "upper": 2}),
    "tobit-by-row": (fe.OrthoTobit, "pay ~ x + D | id", {"lower": "floor"}),
    "cloglog": (fe.OrthoCLogLog, "y ~ x + D | id", {}),
    "lag": (fe.OrthoLogit, "again ~ x + D | id", {"lags": 1, "time": "year"}),
    "two-lags": (fe.OrthoProbit, "again ~ x + D | id", {"lags": 2, "time": "year"}),
    "lag-full": (fe.OrthoLogit, "again ~ x | id", {"lags": 1, "time": "year", "order": "full"}),
    "lagged-terms": (fe.OrthoLogit, "y ~ x + lag(x) + lead(D) | id + year", {}),
    "trials": (fe.OrthoLogit, "wins ~ x + D | id", {"trials": "games"}),
    "slopes": (fe.OrthoLogit, "y ~ x + D | id[year]", {}),
    "linear-slopes": (fe.OrthoOLS, "z ~ x + D | id", {"fe_formula": "1 + year"}),
    "state-year": (fe.OrthoLogit, "y ~ x + D | id + state^year", {}),
    "firms": (fe.OrthoProbit, "y ~ x + D | id + firm", {}),
    "linear-lag": (fe.OrthoOLS, "z ~ x + D | id + year", {"lags": 1}),
    "feedback": (fe.OrthoPoisson, "count ~ x + log1p(lag(count)) | id + year", {}),
    "nls": (fe.OrthoNLS, "curve ~ exp(a / 2 + b * x) + c * D | id", NLS),
    "density": (fe.OrthoModel, "y ~ y * (a + b * x) - log1p(exp(a + b * x)) | id", DENSITY),
}


def panel(units):
    """Draw one outcome of each kind, with a twentieth of the rows missing."""
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(size := units * PERIODS), PERIODS)
    effect = rng.normal(size=units)[unit]
    x, treated = rng.normal(size=size) + effect / 2, t >= rng.integers(2, 9, units)[unit]
    index = 0.6 * x + 0.4 * treated + effect
    latent, z = index + rng.logistic(size=size), index + rng.normal(size=size)
    again = latent.reshape(units, PERIODS).copy()
    for period in range(PERIODS):
        again[:, period] = again[:, period] + (period > 0) * again[:, period - 1] > 0.5
    utilities = np.array([0 * x, index, rng.normal(size=units)[unit] - x / 2])
    games, floor = rng.integers(1, 5, size), rng.choice([-1.0, 0.0], size)
    columns = {
        "y": (latent > 0).astype(int),
        "grade": np.digitize(latent, [-1, 0.5, 2]),
        "mode": np.array(["bus", "car", "train"])[
            (utilities + rng.gumbel(size=(3, size))).argmax(0)
        ],
        "count": rng.poisson(np.exp(index / 2) * rng.gamma(2, 0.5, size)),
        "hours": z.clip(-1, 2),
        "pay": np.maximum(z, floor),
        "again": again.ravel(),
        "wins": rng.binomial(games, expit(index)),
        "curve": np.exp(effect / 4 + 0.3 * x) + 0.2 * treated + rng.normal(0, 0.2, size),
    }
    known = {"id": unit, "year": 2001 + t, "state": unit % 5, "x": x, "D": treated.astype(int)}
    data = pd.DataFrame({**known, **columns, "z": z, "games": games, "floor": floor})
    data["firm"] = rng.integers(60, size=size)
    return data.sample(frac=0.95, random_state=0)


def gaps(found, expected):
    """Return the largest gap in standard errors, and the largest relative gap of an error."""
    pd.testing.assert_index_equal(found.params.index, expected.params.index)
    assert type(found) is type(expected) and found.params.shape == expected.params.shape
    assert found.nobs == expected.nobs
    estimates = np.abs((found.params - expected.params) / expected.bse).to_numpy().max()
    return estimates, np.abs(found.bse / expected.bse - 1).to_numpy().max()


def main():
    """Compare the named models, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fe.OrthoWarning)
    if arguments.quick:
        source.ROWS = 8_000
    data = panel(round(2.25 * source.ROWS / 0.95 / PERIODS))
    frames = dd.from_pandas(data, npartitions=4, sort=False), data
    print(f"{len(data):,} rows{'':9} parameters  their errors  partial effects  their errors")
    for name in arguments.names:
        model, formula, options = MODELS[name]
        fits = [model.from_formula(formula, frame, **options).fit() for frame in frames]
        found = *gaps(*fits), *gaps(*(fit.get_margeff() for fit in fits))
        print("{:20} {:11.4f} {:13.3%} {:16.4f} {:13.3%}".format(name, *found), flush=True)


if __name__ == "__main__":
    main()
