"""Standard errors of effects on the treated: for the sample's own effect, and under placebos.

Run ``python examples/simulations/treatment_errors.py [own] [placebo] [--reps N] [--jobs N]
[--quick]``. In "own", 500 units have 5 periods, and each sample's intervals with ``sampling=False``
are compared with the averages at its own units' true effects. In "placebo", half of 40 states pass
a law without effect, and a survey samples 6,000 people of 62 ages over 6 years. Each state's shocks
are a random walk.
"""

import numpy as np
import pandas as pd
from monte_carlo import options, replicate, show
from scipy.special import expit

from orthofe import OrthoLogit, OrthoOLS, OrthoPoisson

# The model, its mean and that mean's slope, and the scale of its index.
KINDS = {
    "logit": (OrthoLogit, expit, lambda index: expit(index) * expit(-index), 1.0),
    "Poisson": (OrthoPoisson, np.exp, np.exp, 0.6),
}
AVERAGES = ["on the treated", "ratio", "partial effect", "mean without treatment"]


def own_effects(rng, kind):
    """Return, for each average, whether its interval covers and its error over the default's."""
    model, mean, slope, scale = KINDS[kind]
    unit, t = np.divmod(np.arange(2500), 5)
    effect = rng.normal(size=500)
    cohort = np.array([99, 3, 2])[np.digitize(effect + rng.normal(size=500), [0, 1])][unit]
    x, z, treated = (
        rng.normal(size=2500) + effect[unit] / 2,
        rng.normal(size=500)[unit],
        t >= cohort,
    )
    without = scale * (effect[unit] + x + 0.1 * t - 0.5)
    index = without + scale * treated * (0.6 + 0.6 * z)
    y = rng.poisson(mean(index)) if kind == "Poisson" else 1 * (rng.random(2500) < mean(index))
    data = pd.DataFrame({"id": unit, "t": t, "x": x, "z": z, "D": 1 * treated, "y": y})
    result = model.from_formula("y ~ x + D + D:z | id + t", data).fit()
    ones, zeros = mean(index)[treated].mean(), mean(without)[treated].mean()
    truth = [ones - zeros, ones / zeros, scale * slope(index).mean(), mean(without).mean()]

    def table(sampling):
        found = [
            result.get_att("D", sampling=sampling),
            result.get_att("D", scale="ratio", sampling=sampling),
            result.get_margeff(variables="x", sampling=sampling),
            result.get_counterfactual({"D": 0}, sampling=sampling),
        ]
        return pd.concat([one.tidy()[:1] for one in found])

    fixed, sampled = table(False), table(True)
    covers = (fixed.conf_low < truth) & (truth < fixed.conf_high)
    return np.array([covers, fixed.std_error / sampled.std_error], dtype=float)


def placebo(rng):
    """Say whether each test rejects: by default, and with the clusters of the largest factor."""
    state, year, age = (rng.integers(0, size, 6000) for size in (40, 6, 62))
    cohort = rng.permutation(np.resize([2, 4, np.nan, np.nan], 40))[state]
    y = 0.3 * rng.normal(size=(40, 6)).cumsum(axis=1)[state, year] + rng.normal(size=6000)
    data = pd.DataFrame({"state": state, "year": year, "age": age, "cohort": cohort, "y": y})
    data["D"], data["b"], found = 1 * (year >= cohort), y > 0, {}
    for name, model, formula, treatment in [
        ("linear, sunab", OrthoOLS, "y ~ sunab(cohort, year)", None),
        ("linear, one dummy", OrthoOLS, "y ~ D", "D"),
        ("logit, one dummy", OrthoLogit, "b ~ D", "D"),
    ]:
        built = model.from_formula(f"{formula} | state + year + age", data)
        fits = built.fit(), built.fit(cluster="age")
        found[name] = [fit.get_att(treatment).pvalues[0] < 0.05 for fit in fits]
    return pd.DataFrame(found, ["default", "by age"])


if __name__ == "__main__":
    chosen = options(__doc__, reps=400, quick_reps=1)
    parts = chosen.parts or ["own", "placebo"]
    for kind in KINDS if "own" in parts else ():
        print(f"\n{kind}, sampling=False: {chosen.reps} samples")
        means = 100 * np.mean(replicate(lambda rng, kind=kind: own_effects(rng, kind), chosen), 0)
        show(pd.DataFrame(means, ["coverage %", "error, % of the default"], AVERAGES))
    if "placebo" in parts:
        print(f"\nPlacebos rejected at 5%, in percent of {chosen.reps} samples")
        show(100 * sum(one.astype(float) for one in replicate(placebo, chosen)) / chosen.reps)
