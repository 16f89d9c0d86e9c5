"""Homophily in a simulated friendship network whose members differ in how many links they make.

With one effect for each of 40 members, the MLE overstates the coefficients. Order 2 removes most
of that bias and gives partial effects; the tetrad logit needs no effects at all, and is noisier.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

from orthofe import OrthoLogit


def simulate(members, seed=0):
    rng = np.random.default_rng(seed)
    age, club = rng.normal(size=members), rng.integers(0, 3, members)
    sociability = rng.normal(-0.5, 0.7, members) + 0.3 * (club == 0)
    i, j = np.triu_indices(members, 1)
    pairs = pd.DataFrame({"i": i, "j": j, "age_gap": np.abs(age[i] - age[j])})
    pairs["same_club"] = (club[i] == club[j]).astype(int)
    index = 1.5 * pairs.same_club - 0.5 * pairs.age_gap + sociability[i] + sociability[j]
    return pairs.assign(link=rng.binomial(1, expit(index)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    pairs = simulate(25 if parser.parse_args().quick else 40)
    formula = "link ~ same_club + age_gap"
    fits = {
        order: OrthoLogit.from_formula(formula, pairs, dyads=("i", "j"), order=order).fit()
        for order in (0, 2, "full")
    }
    table = pd.DataFrame({f"order {order}": result.params for order, result in fits.items()})
    print(table.assign(truth=[1.5, -0.5]).round(3), end="\n\n")
    print(fits[2].summary())
    print(fits[2].get_margeff().summary())
