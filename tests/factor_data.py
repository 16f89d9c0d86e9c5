"""Panels with a smaller factor, and an outcome for every class."""

import numpy as np
import pandas as pd

import orthofe

# Each model's class, outcome and keywords.
MODELS = {
    "logit": (orthofe.OrthoLogit, "y", {}),
    "probit": (orthofe.OrthoProbit, "y", {}),
    "weighted": (orthofe.OrthoLogit, "y", {"weights": "w"}),
    "order 3": (orthofe.OrthoLogit, "y", {"order": 3}),
    "lag": (orthofe.OrthoLogit, "y", {"lags": 1, "time": "t"}),
    "poisson": (orthofe.OrthoPoisson, "count", {"order": 2}),
    "ordered": (orthofe.OrthoOrderedLogit, "grade", {}),
    "tobit": (orthofe.OrthoTobit, "hours", {}),
    "negbin": (orthofe.OrthoNegativeBinomial, "count", {}),
}


def jobs(units=150, periods=5, firms=12, seed=0, stay=0.0):
    rng = np.random.default_rng(seed)
    ids, years = np.divmod(np.arange(units * periods), periods)
    firm = rng.integers(firms, size=(units, periods))
    for t in range(1, periods):
        firm[:, t] = np.where(rng.random(units) < stay, firm[:, t - 1], firm[:, t])
    effect = rng.normal(size=units)[ids] + 0.5 * rng.normal(size=firms)[firm.ravel()]
    x = rng.normal(size=len(ids)) + effect / 2
    index = 0.8 * x + effect
    latent = index + rng.logistic(size=len(ids))
    data = pd.DataFrame({"id": ids, "t": years, "firm": firm.ravel(), "x": x, "effect": effect})
    return data.assign(
        y=1 * (latent > 0),
        grade=np.digitize(latent, [-0.5, 0.7]),
        hours=np.maximum(latent, 0),
        count=rng.poisson(np.exp(index / 2) * rng.gamma(2, 0.5, len(ids))),
        w=rng.uniform(0.5, 2, len(ids)),
        half=ids % 2,
    )


def build(name, data, right="x | id + firm", **more):
    kind, outcome, keywords = MODELS[name]
    return kind.from_formula(f"{outcome} ~ {right}", data, **keywords | more)


def gap(left, right):
    """Return the largest difference between estimates of the same names, in standard errors."""
    left, right = left.tidy(), right.tidy()
    shared = left.index.intersection(right.index)
    assert len(shared)
    return ((left.estimate - right.estimate)[shared].abs() / right.std_error[shared]).max()
