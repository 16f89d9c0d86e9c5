"""Bias and coverage of the tetrad logit, against maximum likelihood; the true coefficient is 1."""

import argparse
import warnings

import numpy as np
import pandas as pd

from orthofe import OrthoLogit, OrthoWarning

# Nodes, the mean of the index, and whether links are directed.
DESIGNS = {
    "40 nodes, dense": (40, 0.0, False),
    "80 nodes, sparse": (80, -3.5, False),
    "30 nodes, directed": (30, 0.0, True),
}


def fits(nodes, level, directed, rng):
    i, j = np.nonzero(1 - np.eye(nodes)) if directed else np.triu_indices(nodes, 1)
    effects = rng.normal(0, 0.5, nodes)
    x = rng.normal(size=len(i)) + effects[i] + effects[j]
    y = x + effects[i] + effects[j] + level + rng.logistic(size=len(i)) > 0
    df = pd.DataFrame({"y": y, "x": x, "i": i, "j": j})
    ids = {"groups": ["i", "j"]} if directed else {"dyads": ("i", "j")}
    mle, full = (OrthoLogit.from_formula("y ~ x", df, order=q, **ids).fit() for q in (0, "full"))
    return mle.params["x"], full.params["x"], full.bse["x"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw 3 samples, not 400")
    samples = 3 if parser.parse_args().quick else 400
    warnings.simplefilter("ignore", OrthoWarning)
    table = {}
    for name, design in DESIGNS.items():
        rng = np.random.default_rng(0)
        mle, full, se = np.array([fits(*design, rng) for _ in range(samples)]).T
        table[name] = {
            "MLE": mle.mean(),
            "tetrads": full.mean(),
            "sd": full.std(),
            "se / sd": se.mean() / full.std(),
            "coverage": np.mean(np.abs(full - 1) < 1.96 * se),
        }
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main()
