"""Designs of several connected sets: equal to the whole matrices, within limits, and reported."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orthofe import OrthoError, OrthoLogit, OrthoNLS, OrthoOLS, OrthoPoisson, OrthoProbit
from orthofe.crossed.algebra import EffectDesign, LeastSquares, least_squares, rank, second_order
from orthofe.crossed.algebra.blocks import BlockDiagonal
from orthofe.crossed.algebra.sets import Layout
from orthofe.engine import threads

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")

# Units and periods of each set: many of one shape, which are factored together, and some others.
SHAPES = [(4, 3)] * 7 + [(12, 6), (9, 6), (3, 5), (1, 1), (2, 1)]


def regions(model=OrthoPoisson, shapes=SHAPES, seed=0):
    rng = np.random.default_rng(seed)
    cells = [(s, i, t) for s, shape in enumerate(shapes) for i, t in np.ndindex(shape)]
    data = pd.DataFrame(rng.permutation(cells), columns=["state", "unit", "year"])
    data["id"], data["period"] = (data[c] * len(shapes) + data.state for c in ("unit", "year"))
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    index = 0.5 * data.x + np.sin(data.id) / 2
    if model is OrthoPoisson:
        return data.assign(y=rng.poisson(np.exp(index)))
    outcome = index + rng.logistic(size=len(data))
    return data.assign(y=outcome if model is OrthoOLS else outcome > 0)


def design_of(kind):
    data = regions()
    # The codes have gaps, which are levels without rows.
    ids, periods, third = data.id, data.period, 2 * data.state + (data.z > 0)
    if kind == "network":
        return EffectDesign(dyads=(ids, 200 + periods))
    return EffectDesign([periods, ids, third][: 2 + (kind == "three")])


@pytest.mark.parametrize("kind", ["two", "three", "network"])
def test_blocks_equal_dense_algebra(kind):
    design, rng = design_of(kind), np.random.default_rng(1)
    z, weights = design.matrix.toarray(), np.exp(rng.normal(0, 2, design.n_rows))
    left, right = rng.normal(size=(2, design.n_rows))
    assert isinstance(design.gram(weights).head, BlockDiagonal)
    assert (design.n_sets, rank(design)) == (len(SHAPES), np.linalg.matrix_rank(z))
    gram = z.T @ (z * weights[:, None])
    hat = z @ np.linalg.pinv(gram, rcond=1e-11, hermitian=True) @ z.T
    squares = LeastSquares(design, weights, direct=True)
    inverse, (first, second) = squares.inverse, map(design.gram, (left, right))
    for found, expected in [
        (squares.spread(left), hat @ left),
        (design.quadratic(inverse.entries()), np.diag(hat)),
        (design.quadratic(inverse.sandwich(first)), hat**2 @ left),
        (design.quadratic(inverse.chain(first, second)), np.diag(hat * left @ hat * right @ hat)),
    ]:
        assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())
    ridge = rng.random(design.n_columns) + 0.1
    expected = np.linalg.solve(gram + np.diag(ridge), z.T @ (weights * left))
    assert_allclose(LeastSquares(design, weights, ridge).coefficients(left), expected, atol=1e-8)


def test_blocks_too_costly_to_factor_are_iterated_on(monkeypatch):
    design = design_of("two")
    values = np.random.default_rng(2).normal(size=(design.n_rows, 2))
    expected = LeastSquares(design).residuals(values)
    monkeypatch.setattr(least_squares, "_CHEAP_WORK", -np.inf)
    squares = LeastSquares(design)
    assert squares.inverse is None
    assert_allclose(squares.residuals(values), expected, atol=1e-9)


@pytest.mark.parametrize("rows", [40, 4000])
def test_labels_equal_scipys(rows):
    rng = np.random.default_rng(3)
    firm = rng.integers(0, 30, rows)
    worker = 10 * rng.integers(0, 8, rows) + firm % 10
    # One row in thousands links two sets, which a sample of the edges would miss.
    worker[-1] = worker[0]
    design = EffectDesign([firm, worker])
    links = sparse.csr_array(design.matrix.T @ design.matrix)
    expected = connected_components(links)[1]
    assert np.array_equal(design.labels == design.labels[:, None], expected == expected[:, None])


@pytest.mark.parametrize(
    ("model", "order"),
    [(OrthoLogit, 0), (OrthoLogit, 2), (OrthoProbit, 2), (OrthoPoisson, 2), (OrthoOLS, 2)],
)
def test_fits_equal_those_with_one_matrix(model, order, monkeypatch):
    def numbers():
        result = model.from_formula("y ~ x + z | id + period", regions(model), order=order).fit()
        margins = result.get_margeff().summary_frame().to_numpy()[:, :2]
        effects = np.concatenate(list(result.fixed_effects.values()))
        return np.r_[result.params, result.bse, result.df_resid, margins.ravel(), effects]

    found = numbers()
    whole = property(lambda design: Layout.whole(design.n_leading, design.n_others))
    monkeypatch.setattr(EffectDesign, "layout", whole)
    assert_allclose(found, numbers(), rtol=1e-6, atol=1e-7)


def test_limits_apply_to_the_largest_set_and_to_the_total(monkeypatch):
    model = OrthoPoisson.from_formula("y ~ x | id + state^year", regions(), order=2)
    monkeypatch.setattr("orthofe.specs.routes.is_within_limits", lambda layout: True)
    monkeypatch.setattr(second_order, "MOST_COLUMNS", 6)
    assert model.fit(first_step="mle").converged
    monkeypatch.setattr(second_order, "MOST_IN_ALL", 300)
    with pytest.raises(OrthoError, match="summed over the connected sets"):
        model.fit(first_step="mle")
    monkeypatch.setattr(second_order, "MOST_COLUMNS", 5)
    with pytest.raises(OrthoError, match="largest connected set has 6 such effects"):
        model.fit(first_step="mle")


def words(model, formula, data, **arguments):
    return " ".join(str(model.from_formula(formula, data, **arguments).fit().summary()).split())


def test_the_summary_says_when_dropped_rows_were_the_only_links():
    data = regions(shapes=[(10, 4)] * 2).assign(y=lambda data: data.y + 1)
    link = pd.DataFrame({"id": 999, "period": [0, 1], "x": [0.0, 1.0], "y": 0})
    found = words(OrthoPoisson, "y ~ x | id + period", pd.concat([data, link], ignore_index=True))
    assert "finite effects form 2 connected sets, the largest with 40 of 80 rows" in found
    assert "finite effects" not in words(
        OrthoPoisson, "y ~ x | id + period", pd.concat([data, link[:1]], ignore_index=True)
    )


@pytest.mark.parametrize(
    ("model", "order"),
    [(OrthoOLS, 2), (OrthoPoisson, 1), (OrthoLogit, 2), (OrthoLogit, 3), (OrthoLogit, "full")],
)
def test_the_summary_counts_the_sets_on_every_route(model, order):
    data = regions(model, [(40, 3), (30, 3)])
    found = words(model, "y ~ x | id + period", data, order=order)
    assert "'id' and 'period' form 2 connected sets, the largest with 120 of 210 rows" in found
    assert "connected" not in words(model, "y ~ x | id + year", data, order=order)


def test_the_summary_counts_the_sets_of_other_designs():
    data = regions(OrthoOLS, [(12, 4), (10, 4)]).assign(third=lambda data: data.z > 0)
    assert "'id' and 'period' form 2" in words(OrthoOLS, "y ~ x | third + id + period", data)
    effects = {"effects": {"a": "id", "p": "period"}, "start": {"b": 0}}
    assert "form 2 connected sets" in words(OrthoNLS, "y ~ a + p + b * x", data, **effects)
    two_sided = data.assign(period=data.period + 100)
    assert "summed effect" in words(OrthoOLS, "y ~ x", two_sided, dyads=("id", "period"))
    cliques = data[data.unit < data.year]
    found = words(OrthoOLS, "y ~ x", cliques, dyads=("id", "period"))
    assert "nodes form 2 connected sets" in found and "summed effect" not in found


def test_fits_and_averages_run_with_one_blas_thread(monkeypatch):
    setting, seen, solve = [6], set(), LeastSquares.solve
    monkeypatch.setattr(threads, "thread_controls", lambda: [(lambda: setting[-1], setting.append)])
    monkeypatch.setattr(
        LeastSquares, "solve", lambda *a, **k: seen.add(setting[-1]) or solve(*a, **k)
    )
    OrthoLogit.from_formula("y ~ x | id + period", regions(OrthoLogit)).fit().get_margeff()
    assert (seen, setting[-1]) == ({1}, 6)
