"""Write the files of the current saved format; run it once for each, on the oldest libraries."""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse

from orthofe import (
    OrthoCLogLog,
    OrthoLogit,
    OrthoMNLogit,
    OrthoModel,
    OrthoNegativeBinomial,
    OrthoNLS,
    OrthoOLS,
    OrthoOrderedLogit,
    OrthoOrderedProbit,
    OrthoPoisson,
    OrthoProbit,
    OrthoTobit,
)

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent))
from panel_data import build, make_panel, noisy_effects  # noqa: E402

binary, counts, real = (make_panel(kind, 32, [5]) for kind in ("logit", "poisson", "ols"))
binary["size"] = binary.d.map({0: "small", 1: "large"})
density = "y ~ y * (a + b * x) - log1p(exp(a + b * x))"
named = {"groups": "id", "effects": "a", "start": {"b": 0}}


def with_numbers(result):
    effects = result.get_margeff()
    numbers = {"params": result.params, "bse": result.bse, "fitted": result.fittedvalues}
    expected = {name: np.asarray(values).tolist() for name, values in numbers.items()}
    return result, effects, {**expected, "margeff": effects.margeff.tolist()}


def usual_results():
    return [
        OrthoLogit.from_formula("y ~ np.tanh(x) + size | id", binary).fit(
            split="random", n_splits=2
        ),
        OrthoLogit.from_formula("y ~ x | id", binary, lags=1, time="t").fit(),
        OrthoProbit.from_formula("y ~ x | id + t", binary).fit(),
        OrthoPoisson.from_formula("y ~ x | id", counts, exposure="z").fit(
            first_step=noisy_effects(counts)
        ),
        OrthoOLS.from_formula("y ~ x | id", real, fe_formula="1 + t").fit(
            cov_type="cluster", cov_kwds={"groups": "region"}
        ),
        build("nls", make_panel("nls", 32, [5]), variance_by="d").fit(),
        OrthoModel.from_formula(density, binary, outcome=[0, 1], **named).fit(),
    ]


def other_results():
    pairs = counts.iloc[:66].assign(i=np.triu_indices(12, 1)[0], j=np.triu_indices(12, 1)[1])
    dummies = sparse.csr_array(np.eye(5)[real.t][:, 1:])
    crossed = {"effects": {"a": "id", "p": "t"}, "start": {"b": 0.0}}
    moments = ["score", "(y - expit(a + b * x)) * x**3"]
    return [
        OrthoLogit.from_formula("y ~ x | id", binary, order="full").fit(use_t=True),
        OrthoLogit.from_formula("y ~ x | id + t", binary, order=3).fit(),
        OrthoPoisson.from_formula("y ~ x", pairs, dyads=("i", "j")).fit(cov_type="nonrobust"),
        OrthoOLS.from_formula("y ~ x | id", real, controls=dummies).fit(),
        OrthoOLS.from_formula("y ~ x | id + t", real, controls="z", weights="z").fit(),
        OrthoNLS.from_formula("y ~ a + p + b * x", real, **crossed).fit(),
        OrthoModel.from_formula(density, binary, outcome=[0, 1], moments=moments, **named).fit(),
    ]


def further_results():
    """Return what format 2 added."""
    staggered = binary.assign(cohort=(binary.id % 3 + 2).where(binary.id % 3 > 0), n=3)
    staggered["level"] = binary.y + (counts.y > 1)
    return [
        OrthoPoisson.from_formula(
            "level ~ x + sunab(cohort, t) + offset(z) | id + t", staggered
        ).fit(),
        OrthoProbit.from_formula("y ~ x | id", binary, order="global").fit(),
        OrthoLogit.from_formula("level ~ x | id", staggered, trials="n").fit(),
        OrthoLogit.from_formula("I(level / 2) ~ x | id", staggered).fit(),
        OrthoPoisson.from_formula("y ~ d | id | x ~ z", counts).fit(),
        OrthoOrderedLogit.from_formula("level ~ x | id", staggered).fit(),
        OrthoOrderedProbit.from_formula("level ~ x | id + t", staggered).fit(),
        OrthoMNLogit.from_formula("level ~ x | id", staggered).fit(),
        OrthoNegativeBinomial.from_formula("I(y**2) ~ x | id", counts).fit(),
        OrthoTobit.from_formula("y.clip(0) ~ x | id", real).fit(),
    ]


def latest_results():
    """Return what format 3 added."""
    timed, censored = {"time": "t"}, real.assign(floor=real.id % 2 / 4)
    censored["y"] = np.maximum(censored.y, censored.floor)
    longer = make_panel("logit", 60, [8])
    return [
        OrthoCLogLog.from_formula("y ~ x | id + t", binary).fit(),
        OrthoLogit.from_formula("y ~ x + lag(x) | id", longer, lags=2, **timed).fit(),
        OrthoOLS.from_formula("y ~ lag(y) + x | id + t", real, **timed).fit(),
        OrthoPoisson.from_formula("y ~ x | id", counts, predetermined=["x"], **timed).fit(),
        OrthoTobit.from_formula("y ~ d | id | x ~ z", censored, lower="floor").fit(),
    ]


def objects():
    """Return every other kind of object that can be saved, each beside the text that it printed."""
    model = OrthoLogit.from_formula("y ~ x + d | id", binary)
    result, bare = model.fit(), model.fit()
    bare.remove_data()
    arrays = OrthoPoisson(counts.y.to_numpy(), counts[["x"]].to_numpy(), counts.id.to_numpy())
    linear = OrthoOLS.from_formula("y ~ x | id + t", real.iloc[:-4]).fit()
    printed = {
        "path": model.fit_path([0, 2, "full"]),
        "bootstrap": result.bootstrap(4, margeff=True),
        "average": result.get_average("a**2"),
        "counterfactual": result.get_counterfactual({"d": 1}),
        "without data": bare,
        "from arrays": arrays.fit(),
    }
    found = {name: (value, str(value.summary())) for name, value in printed.items()}
    frames = {"leave-out": linear.variance_components("leave_out")}
    frames["unit components"] = result.variance_components()
    found |= {name: (frame, frame.to_dict() | frame.attrs) for name, frame in frames.items()}
    return found | {"model": (model, result.params.tolist())}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    number = OrthoLogit.from_formula("y ~ x | id", binary).__getstate__()["format"]
    files = {
        f"format-{number}": lambda: [with_numbers(result) for result in usual_results()],
        f"format-{number}-structures": lambda: [with_numbers(result) for result in other_results()],
        f"format-{number}-further": lambda: [with_numbers(result) for result in further_results()],
        f"format-{number}-latest": lambda: [with_numbers(result) for result in latest_results()],
        f"objects-{number}": objects,
    }
    for name, contents in files.items():
        if not (path := HERE / f"{name}.pickle").exists():
            path.write_bytes(pickle.dumps(contents(), protocol=4))
