"""Seeded panels for the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from orthofe import OrthoLogit, OrthoNLS, OrthoOLS, OrthoPoisson, OrthoProbit

# Further data sets and reference values, which their licences keep out of this repository.
SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
MODELS = {"logit": OrthoLogit, "probit": OrthoProbit, "poisson": OrthoPoisson, "ols": OrthoOLS}
KINDS = [*MODELS, "nls"]


def make_panel(kind="logit", units=120, lengths=(4, 5), seed=0):
    """Return a panel with a continuous x, a dummy d, a positive z, a period t and the effect."""
    rng = np.random.default_rng(seed)
    sizes = np.resize(lengths, units)
    ids = np.repeat(np.arange(units), sizes)
    effect = 0.7 * rng.normal(size=units)[ids]
    data = pd.DataFrame({"id": ids, "effect": effect, "region": ids % 40})
    data["t"] = data.groupby("id").cumcount()
    data["x"] = 0.5 * effect + 0.8 * rng.normal(size=len(ids))
    data["d"] = rng.integers(2, size=len(ids))
    data["z"] = rng.uniform(0.5, 1.5, len(ids))
    index = 0.6 * data.x - 0.4 * data.d + effect
    if kind == "poisson":
        data["y"] = rng.poisson(np.exp(0.6 * index))
    elif kind in ("ols", "nls"):
        data["y"] = (index if kind == "ols" else 2 * np.exp(index / 2)) + 0.4 * rng.normal(
            size=len(ids)
        )
    else:
        link = special.expit if kind == "logit" else special.ndtr
        data["y"] = (rng.random(len(ids)) < link(index)).astype(int)
    return data


def build(kind, data, **options):
    """Return the usual model of y on x and d."""
    options = {"groups": "id", **options}
    if kind == "nls":
        start = {"b": 0.1, "c": 0.0, "a": 0.5}
        return OrthoNLS.from_formula(
            "y ~ exp(a + b * x + c * d)", data, effects="a", start=start, **options
        )
    return MODELS[kind].from_formula("y ~ x + d", data, **options)


def noisy_effects(data, seed=1):
    """Return the true effects with some error, by id."""
    effects = data.groupby("id").effect.first()
    return effects + 0.2 * np.random.default_rng(seed).normal(size=len(effects))


def assert_same_fit(left, right, rtol=1e-7):
    np.testing.assert_allclose(left.params, right.params, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(left.bse, right.bse, rtol=max(rtol, 1e-6))
    assert left.nobs == right.nobs
