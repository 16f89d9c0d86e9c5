"""order="full" beyond one intercept for each unit, through the public interface."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from panel_data import SHARED_DATA
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from orthofe import NoOrthogonalMomentError, OrthoError, OrthoLogit, OrthoProbit, OrthoWarning


def network(nodes=25, seed=0, directed=False):
    rng = np.random.default_rng(seed)
    i, j = np.nonzero(1 - np.eye(nodes)) if directed else np.triu_indices(nodes, 1)
    effects, (x, w) = rng.normal(0, 0.5, nodes), rng.normal(size=(2, len(i)))
    y = x + effects[i] + effects[j] - 1 + rng.logistic(size=len(i)) > 0
    return pd.DataFrame({"y": y.astype(int), "x": x, "w": w, "i": i, "j": j})


def tetrads(df, formula="y ~ x + w", **options):
    return OrthoLogit.from_formula(formula, df, dyads=("i", "j"), order="full").fit(**options)


@pytest.mark.skipif(not SHARED_DATA.exists(), reason="the reference data are not distributed")
@pytest.mark.parametrize("cov_type", ["robust", "nonrobust"])
def test_lazega_matches_the_reference(cov_type):
    case = json.loads((SHARED_DATA / "reference.json").read_text())["lazega/tetrad_logit"]
    result = tetrads(pd.read_csv(SHARED_DATA / case["file"]), case["formula"], cov_type=cov_type)
    np.testing.assert_allclose(result.params, case["coef"], rtol=1e-7)
    np.testing.assert_allclose(result.bse, case["se"], rtol=1e-7)
    assert f"{case['n_informative_swaps']:,} pairs of links" in " ".join(
        str(result.summary()).split()
    )


def test_labels_order_units_and_repeated_pairs_do_not_matter():
    df = network()
    first = tetrads(df)
    both = pd.concat([df, df.rename(columns={"i": "j", "j": "i"})]).sample(frac=1, random_state=0)
    both = both.assign(i=(-both.i).astype(str), j=(-both.j).astype(str), x=1e6 * both.x + 1e7)
    second = tetrads(both.reset_index(drop=True))
    np.testing.assert_allclose(second.params * [1e6, 1], first.params, rtol=1e-7)
    np.testing.assert_allclose(second.bse * [1e6, 1], first.bse, rtol=1e-7)
    effects = [result.get_margeff().summary_frame().iloc[:, 0] for result in (first, second)]
    np.testing.assert_allclose(effects[1] * [1e6, 1], effects[0], rtol=1e-4)


def test_directed_links_equal_the_undirected_network_of_senders_and_receivers():
    df = network(15, directed=True)
    directed = OrthoLogit.from_formula("y ~ x + w | i + j", df, order="full").fit()
    doubled = tetrads(df.assign(j=df.j + 15))
    np.testing.assert_allclose(directed.params, doubled.params, rtol=1e-8)
    np.testing.assert_allclose(directed.bse, doubled.bse, rtol=1e-8)


def test_discrete_controls_are_conditioned_on_exactly():
    rng = np.random.default_rng(1)
    z, x = np.c_[np.ones(16), rng.integers(0, 3, (16, 2))], rng.normal(size=16)
    y = (x + rng.logistic(size=16) > 0).astype(int)
    outcomes = np.array(list(product((0, 1), repeat=16)))
    values = outcomes[((outcomes - y) @ z == 0).all(axis=1)] @ x
    theta = minimize_scalar(lambda b: logsumexp(b * values) - b * (y @ x), tol=1e-12).x
    chance = np.exp(theta * values - logsumexp(theta * values))
    with pytest.warns(OrthoWarning, match="only 16"):
        result = OrthoLogit(y, x[:, None], controls=z, order="full").fit()
    assert np.asarray(result.params)[0] == pytest.approx(theta, rel=1e-6)
    information = chance @ (values - chance @ values) ** 2
    assert np.asarray(result.bse)[0] == pytest.approx(information**-0.5, rel=1e-6)


@pytest.mark.parametrize("size", [(60, 3), (1500, 250)])
def test_continuous_controls_have_no_full_moment(size):
    rng = np.random.default_rng(2)
    y, x = rng.integers(0, 2, size[0]), rng.normal(size=(size[0], 1))
    with pytest.raises(NoOrthogonalMomentError, match="injective"):
        OrthoLogit(y, x, controls=rng.normal(size=size), order="full").fit()


def test_refusals_name_their_cause():
    df = network()
    with pytest.raises(NoOrthogonalMomentError, match="(?i)probit"):
        OrthoProbit.from_formula("y ~ x", df, dyads=("i", "j"), order="full").fit()
    with pytest.raises(OrthoError, match="no clustered covariance"):
        tetrads(df, cov_type="cluster", cov_kwds={"groups": "i"})
    with pytest.warns(OrthoWarning, match="separation.*'sure'"):
        tetrads(df.assign(sure=df.y * (df.w > 1)), "y ~ x + sure")
