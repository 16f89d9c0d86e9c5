"""Bias and coverage of the default logit and probit, with 1,000 units and 4 periods."""

import numpy as np
from monte_carlo import (
    LINKS,
    binary_panel,
    options,
    performance,
    replicate,
    root_or_none,
    show,
    true_partial_effect,
)

chosen, rows = options(__doc__, reps=1000), {}
for link in LINKS:
    for effects in ("normal", "skewed"):

        def draw(rng, link=link, effects=effects):
            data = binary_panel(rng, link, effects, 1000, 4)
            result = root_or_none(LINKS[link][0].from_formula("y ~ x | id", data))
            if result is None:
                return np.full((2, 2), np.nan)
            return [[r.params["x"], r.bse["x"]] for r in (result, result.get_margeff())]

        draws = np.array(replicate(draw, chosen))
        truths = {"coefficient": 1.0, "partial effect": true_partial_effect(link, effects)}
        for i, (name, truth) in enumerate(truths.items()):
            rows[link, effects, name] = performance(*draws[:, i].T, truth)
show(rows)
