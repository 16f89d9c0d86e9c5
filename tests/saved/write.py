"""Write a file of the current saved format; run it once for each, on pandas 2."""

import pickle
import sys
from pathlib import Path

from orthofe import OrthoLogit, OrthoModel, OrthoOLS, OrthoPoisson, OrthoProbit
from orthofe.results.record import FORMAT

sys.path.append(str(Path(__file__).parents[1]))
from panel_data import build, make_panel, noisy_effects  # noqa: E402

binary, counts, real = (make_panel(kind, 32, [5]) for kind in ("logit", "poisson", "ols"))
binary["size"] = binary.d.map({0: "small", 1: "large"})
density = "y ~ y * (a + b * x) - log1p(exp(a + b * x))"
named = {"groups": "id", "effects": "a", "start": {"b": 0}}
results = [
    OrthoLogit.from_formula("y ~ np.tanh(x) + size | id", binary).fit(split="random", n_splits=2),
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
contents = []
for result in results:
    effects = result.get_margeff()
    numbers = {"params": result.params, "bse": result.bse, "fitted": result.fittedvalues}
    expected = {name: values.tolist() for name, values in numbers.items()}
    contents.append((result, effects, {**expected, "margeff": effects.margeff.tolist()}))
with (Path(__file__).parent / f"format-{FORMAT}.pickle").open("xb") as file:
    pickle.dump(contents, file, protocol=4)
