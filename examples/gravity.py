"""A gravity equation on simulated trade flows, with zeros, by Poisson pseudo-likelihood.

Exporter-year and importer-year effects absorb prices and market sizes. Close partners sign more
agreements and trade more for reasons that distance misses, so only the fit with pair effects
recovers the effect of an agreement, which is 0.3. With those three sets of effects the MLE keeps a
bias, and its errors are too small; order 2 corrects both, though the flows are not counts.
"""

import argparse

import numpy as np
import pandas as pd

from orthofe import OrthoPoisson


def simulate(countries, years=10, seed=0):
    rng = np.random.default_rng(seed)
    exporter, importer, year = np.indices((countries, countries, years)).reshape(3, -1)
    place, size = rng.random((countries, 2)), rng.normal(size=(countries, 1))
    distance = 100 + 1e4 * np.linalg.norm(place[exporter] - place[importer], axis=1)
    affinity = rng.normal(0, 0.4, (countries, countries))
    signed = rng.normal(years, years / 2, affinity.shape) - years * affinity
    agreement = (year >= signed[exporter, importer]).astype(int)
    supply, demand = size + rng.normal(0, 0.2, (2, countries, years))
    index = supply[exporter, year] + demand[importer, year] + affinity[exporter, importer]
    mean = np.exp(12 + index - np.log(distance) + 0.3 * agreement)
    trade = mean * rng.gamma(10, 0.1, len(mean)) * rng.binomial(1, 0.97, len(mean))
    columns = {"exporter": exporter, "importer": importer, "year": year, "distance": distance}
    flows = pd.DataFrame({**columns, "agreement": agreement, "trade": trade})
    return flows[exporter != importer]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    flows = simulate(20 if parser.parse_args().quick else 60)
    markets = "exporter^year + importer^year"
    formula = f"trade ~ agreement + log(distance) | {markets}"
    print(OrthoPoisson.from_formula(formula, flows).fit().summary())
    formula = f"trade ~ agreement | {markets} + exporter^importer"
    for order in (1, 2):  # 1, the default, is the MLE; both cluster by pair
        result = OrthoPoisson.from_formula(formula, flows, order=order).fit()
        print(result.summary())
    # This holds prices fixed: it is not a general-equilibrium counterfactual.
    print(result.get_counterfactual({"agreement": 0}).summary())
