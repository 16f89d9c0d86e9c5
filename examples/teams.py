"""Team production on a simulated co-authorship network, at orders 0 to 6.

A solo paper's log output is its author's log effect plus noise. A pair's is a constant plus the
log of the CES mean of the two effects, plus noise of another variance. A block is one joint paper
and one solo paper of each author; the mean of each author's other solo papers is the first step.

Blocks that share an author share papers and first-step errors, so they are not independent. The
errors are therefore clustered on the network's connected components.

Output under random re-matching is an average over other pairs of the same authors. Each such pair
is a block of two solo papers, which adds nothing to the coefficients and counts in averages.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from orthofe import OrthoNLS

TRUTH = {"gain": 0.3, "gamma": 1.0, "sigma2[joint]": 0.16, "sigma2[solo]": 0.25}
PAIR = "gain + (logaddexp(gamma * a, gamma * b) - log(2)) / gamma"
MEAN = f"y ~ first * a + second * b + joint * ({PAIR})"
FIELD_SIZE, SOLO_PAPERS = 10, 3


def pair_output(effects):
    """Return the expected log output of pairs, given their (pairs, 2) log effects."""
    gamma = TRUTH["gamma"]
    return TRUTH["gain"] + np.log(np.exp(gamma * effects).mean(axis=1)) / gamma


def simulate(n_papers, rng):
    """Return solo outputs by author, pairs and their outputs, and the authors' true effects."""
    n_fields = n_papers // FIELD_SIZE
    effects = np.sort(rng.normal(size=(n_fields, FIELD_SIZE)), axis=1).ravel()
    # Authors write within their field, more often with those of a similar rank.
    rank = np.arange(FIELD_SIZE)
    couples = np.array([(i, j) for i in rank for j in rank if i != j])
    odds = 1 / np.abs(couples[:, 0] - couples[:, 1]) ** 0.5
    pairs = rng.choice(couples, n_papers, p=odds / odds.sum())
    pairs += FIELD_SIZE * rng.integers(n_fields, size=(n_papers, 1))
    solo = effects[:, None] + rng.normal(
        0, TRUTH["sigma2[solo]"] ** 0.5, (len(effects), SOLO_PAPERS)
    )
    joint = pair_output(effects[pairs]) + rng.normal(0, TRUTH["sigma2[joint]"] ** 0.5, n_papers)
    return solo, pairs, joint, effects


def rematch(pairs, rng):
    """Return the pairs with second authors shuffled within fields, never onto the first."""
    field = pairs[:, 0] // FIELD_SIZE
    shuffled = pairs.copy()
    shuffled[np.argsort(field, kind="stable"), 1] = pairs[
        np.lexsort((rng.random(len(pairs)), field)), 1
    ]
    return shuffled[shuffled[:, 0] != shuffled[:, 1]]


def make_blocks(solo, pairs, joint, rng):
    """Return the blocks' rows and first step. Pairs beyond ``joint`` have no joint paper."""
    chosen = solo[pairs, rng.integers(SOLO_PAPERS, size=pairs.shape)]
    others = (solo[pairs].sum(axis=2) - chosen) / (SOLO_PAPERS - 1)
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(solo),) * 2)
    component = sparse.csgraph.connected_components(links, directed=False)[1][pairs[:, 0]]
    roles = {"first": chosen[:, 0], "second": chosen[:, 1], "joint": joint}
    rows = pd.concat(
        [
            pd.DataFrame({"y": y, "block": np.arange(len(y)), role: 1.0})
            for role, y in roles.items()
        ],
        ignore_index=True,
    ).fillna(0.0)
    rows["kind"] = np.where(rows.joint == 1, "joint", "solo")
    rows["component"] = component[rows.block]
    rows["rematched"] = (rows.block >= len(joint)).astype(float)
    return rows, pd.DataFrame(others, columns=["a", "b"])


def fit_teams(rows, first_step, order):
    model = OrthoNLS.from_formula(
        MEAN,
        rows,
        groups="block",
        effects=["a", "b"],
        start={"gain": 0.0, "gamma": 0.5},
        variance_by="kind",
        order=order,
    )
    return model.fit(first_step=first_step, cov_type="cluster", cov_kwds={"groups": "component"})


def main(n_papers):
    rng = np.random.default_rng(0)
    solo, pairs, joint, effects = simulate(n_papers, rng)
    others = rematch(pairs, rng)
    rows, first_step = make_blocks(solo, np.vstack([pairs, others]), joint, rng)
    share = len(others) / (len(pairs) + len(others))
    targets = {
        "actual": f"({PAIR}) * (1 - rematched) / {1 - share}",
        "re-matched": f"({PAIR}) * rematched / {share}",
    }
    targets["change"] = f"{targets['re-matched']} - {targets['actual']}"

    table = {}
    for order in range(7):
        result = fit_teams(rows, first_step, order)
        output = result.get_average(targets, over="units")
        values, errors = (
            pd.concat([result.params, output.params]),
            pd.concat([result.bse, output.bse]),
        )
        table[f"order {order}"] = [f"{v:.3f} ({e:.3f})" for v, e in zip(values, errors)]
    actual, rematched = pair_output(effects[pairs]).mean(), pair_output(effects[others]).mean()
    table["truth"] = [f"{v:.3f}" for v in (*TRUTH.values(), actual, rematched, rematched - actual)]
    print(f"{n_papers:,} joint papers. The last three columns are pairs' mean log output.")
    print(pd.DataFrame(table, index=values.index).T.to_string())


if __name__ == "__main__":
    import sys

    main(400 if "--quick" in sys.argv else 10_000)
