"""Fit every kind of model, and compare the numbers and words with those of another version.

Run it with ``--write FILE`` under one version, then with ``--compare FILE`` under the other.
"""

import argparse
import json
import re
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import orthofe
from orthofe import OrthoLogit, OrthoModel, OrthoNLS, OrthoOLS, OrthoPoisson, OrthoProbit

INDEX_MODELS = {"logit": OrthoLogit, "probit": OrthoProbit, "count": OrthoPoisson, "w": OrthoOLS}
LAWS = {
    "OrderedLogit": "grade",
    "OrderedProbit": "grade",
    "MNLogit": "grade",
    "NegativeBinomial": "count",
    "Tobit": "hours",
}
DENSITY = "logit ~ logit * (a + b * x + c * d) - log1p(exp(a + b * x + c * d))"
FITS = {
    "default": {},
    "mle": {"first_step": "mle"},
    "shrink": {"first_step": "shrink", "cov_type": "nonrobust"},
    "split": {"split": "random", "first_step": "shrink"},
    "split mle": {"split": "random", "first_step": "mle", "cross_fit": False},
    "rows": {"cov_type": "cluster", "cov_kwds": {"groups": ["region", "firm"]}},
    "supplied": None,
}


def make_data(units, periods):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(units * periods), periods)
    effect, size = 0.8 * rng.normal(size=units)[unit], len(unit)
    x, d = rng.normal(size=size) + effect / 2, rng.integers(2, size=size)
    index = 0.6 * x - 0.4 * d + effect
    columns = {"id": unit, "t": t, "x": x, "d": d, "region": unit % 40, "weight": 1 + unit % 3}
    columns |= {"firm": rng.integers(35, size=size), "z": rng.normal(size=size)}
    columns["logit"] = 1 * (index + rng.logistic(size=size) > 0)
    columns["probit"] = 1 * (index + rng.normal(size=size) > 0)
    columns["count"] = rng.poisson(np.exp(0.7 * index - 0.5))
    columns["w"] = index + rng.normal(size=size) / 2
    columns["g"] = 2 * np.exp(index / 2) + rng.normal(size=size) / 3
    columns["grade"] = np.digitize(index + rng.logistic(size=size), [-0.7, 0.7])
    columns["hours"] = np.maximum(columns["w"], 0)
    columns["price"] = columns["z"] + columns["w"] - index + rng.normal(size=size)
    # Where this is one, every outcome is at its least.
    columns["rare"] = (columns["logit"] + columns["grade"] + columns["count"] == 0) * (t == 2)
    return pd.DataFrame(columns)


def models():
    """Yield a name, a function that builds the model at an order, and the orders to try."""
    short, long, every = make_data(130, 7).iloc[3:], make_data(40, 14), [0, 1, 2, 3, "full"]
    pairs = long.iloc[:190].assign(i=np.triu_indices(20, 1)[0], j=np.triu_indices(20, 1)[1])

    def case(kind, formula, data, **options):
        return lambda order: kind.from_formula(formula, data, order=order, **options)

    for y, kind in INDEX_MODELS.items():
        formula = f"{y} ~ x + d"
        yield f"{y} panel", case(kind, f"{formula} | id", short), every
        yield f"{y} weights", case(kind, f"{formula} | id", short, weights="weight"), [0, 2, "full"]
        yield f"{y} trend", case(kind, f"{formula} | id", long, fe_formula="1 + t"), [1, 2, "full"]
        yield f"{y} periods", case(kind, f"{formula} | id + t", short), every
        yield f"{y} network", case(kind, formula, pairs, dyads=("i", "j")), [0, 2, "full"]
        yield f"{y} controls", case(kind, f"{formula} | id", long, controls="z + I(z**2)"), [1, 2]
        yield f"{y} separated", case(kind, f"{formula} + rare | id", short), [2]
        for effects in ("id", "id + t"):
            instrumented = f"{formula} | {effects} | price ~ z + I(z**2)"
            yield f"{y} instruments, {effects}", case(kind, instrumented, short), [2]
        if y in ("logit", "probit"):
            yield f"{y} lag", case(kind, f"{formula} | id", short, lags=1, time="t"), every
    for name, y in LAWS.items():
        kind = getattr(orthofe, f"Ortho{name}")
        yield f"{name} panel", case(kind, f"{y} ~ x + d | id", short), [0, 2]
        yield f"{name} separated", case(kind, f"{y} ~ x + d + rare + region | id", short), [2]
        yield f"{name} periods", case(kind, f"{y} ~ x + d + t | id + t", short), [2]
    start = {"b": 0.1, "c": 0.0}
    panel, crossed = {"groups": "id", "effects": "a"}, {"effects": {"a": "id", "p": "t"}}
    yield "nls", case(OrthoNLS, "g ~ exp(a + b * x + c * d)", short, start=start, **panel), every
    mean = "g ~ exp(a + b * x + c * d) + p"
    yield "nls crossed", case(OrthoNLS, mean, long, start=start, **crossed), [0, 1, 2]
    general = {"outcome": [0, 1], "start": start, **panel}
    yield "density", case(OrthoModel, DENSITY, short, **general), every
    moments = ["score", "(logit - expit(a + b * x + c * d)) * x**3"]
    yield "gmm", case(OrthoModel, DENSITY, short, moments=moments, **general), [0, 2, "full"]


def attempt(function):
    """Return the numbers and words that a call gives, with its warnings or its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = function()
        except orthofe.OrthoError as error:
            return None, {"numbers": [], "text": f"{type(error).__name__}: {error}"}
    if hasattr(value, "summary"):
        numbers, text = np.r_[value.params, value.bse], str(value.summary())
    else:
        numbers, text = np.ravel(value), str(getattr(value, "attrs", {}).get("notes", ""))
    text += "".join(f"\n{warning.message}" for warning in caught)
    return value, {"numbers": np.asarray(numbers, float).tolist(), "text": text}


def describe(build, order, options):
    def fit():
        given = options
        if given is None:
            given = {"first_step": build(2).fit(first_step="shrink").fixed_effects}
        return build(order).fit(**{"cov_type": "robust", **given})

    result, found = attempt(fit)
    if result is None:
        return {"fit": found}
    members = {
        "margeff": result.get_margeff,
        "counterfactual": lambda: result.get_counterfactual({"d": 1}),
        "fitted": lambda: result.fittedvalues[::17],
        "predicted": lambda: result.predict(result.model.data.frame.iloc[:21]),
        "components": result.variance_components,
    }
    return {"fit": found} | {name: attempt(member)[1] for name, member in members.items()}


def differences(old, new):
    """Yield a line for each result that differs, by more than 1e-9 where it is a number."""
    for name, part in ((key, part) for key in new for part in old[key]):
        before, after = old[name][part], new[name].get(part, {"numbers": [], "text": ""})
        a, b = np.array(before["numbers"]), np.array(after["numbers"])
        if a.shape == b.shape and not np.allclose(a, b, 1e-9, 1e-9, equal_nan=True):
            yield f"{name}, {part}: numbers differ by {np.nanmax(np.abs(a - b)):.1e}"
        elif before["text"] != after["text"]:
            lines = (re.sub(" +", " ", one["text"]).splitlines() for one in (before, after))
            first, second = map(set, lines)
            yield f"{name}, {part}: {sorted(first - second)} became {sorted(second - first)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", type=Path)
    parser.add_argument("--compare", type=Path)
    parser.add_argument("--only", default="", help="a pattern for the models' names")
    parser.add_argument("--quick", action="store_true", help="default fits alone")
    arguments = parser.parse_args()
    results = {
        f"{name}, order {order}, {label}": describe(build, order, FITS[label])
        for name, build, orders in models()
        if re.search(arguments.only, name)
        for order, label in product(orders, ["default"] if arguments.quick else FITS)
    }
    print(f"{len(results):,} fits")
    if arguments.write:
        arguments.write.write_text(json.dumps(results))
    if arguments.compare:
        print("\n".join(differences(json.loads(arguments.compare.read_text()), results)) or "Same.")
