"""A huge panel builds each block's arrays anew when it is visited, and gives the same fit."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panel_data import MODELS, assert_same_fit, make_panel

from orthofe import OrthoLogit, OrthoNegativeBinomial, arrays
from orthofe.panel import blocks

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.errors.OrthoWarning")


def both(monkeypatch, run):
    usual = run()
    monkeypatch.setattr(arrays, "HUGE_ROWS", 1)
    return run(), usual


@pytest.mark.parametrize(
    ("kind", "right", "model", "fit"),
    [
        ("logit", "x + d + C(t) | id", {}, {}),
        ("logit", "x + d | id", {"order": "full", "weights": "z"}, {}),
        ("logit", "x + d | id", {"order": "global"}, {}),
        ("logit", "x + d | id", {"order": 0}, {"cluster": "t"}),
        ("logit", "x | id", {"lags": 1}, {}),
        ("probit", "x + d | id", {}, {"split": "half"}),
        ("probit", "x + d | id + t", {"order": 3}, {}),
        ("poisson", "x + d + offset(z) | id[z]", {"order": 2}, {}),
        ("ols", "x + d | id", {}, {"cluster": "region"}),
        ("negative binomial", "x + d | id", {"order": 2}, {}),
    ],
)
def test_rebuilding_blocks_changes_no_result(monkeypatch, kind, right, model, fit):
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 200)
    data = make_panel(kind if kind in MODELS else "poisson", 150, [1, 4, 6, 6]).sort_values("t")
    build = MODELS.get(kind, OrthoNegativeBinomial).from_formula
    huge, usual = both(monkeypatch, lambda: build(f"y ~ {right}", data, **model).fit(**fit))
    assert huge._fit.problem.structure.panel.huge
    for result in (huge, pickle.loads(pickle.dumps(huge))):
        assert_same_fit(result, usual, 1e-6)
        assert_allclose(result.get_margeff().bse, usual.get_margeff().bse, rtol=1e-5)
        assert_allclose(result.fittedvalues, usual.fittedvalues, rtol=1e-5)


def test_a_prior_begun_on_a_part_serves_a_column_that_the_part_lacks(monkeypatch):
    data = make_panel("logit", 24_000, [5])
    data["rare"] = 1.0 * ((data.id % 3000 >= 2990) & (data.t > 2))
    data["lopsided"] = data.y * (data.id < 20) + 1.0 * (data.id % 3000 == 2000) * (data.t < 2)
    formula = "y ~ x + rare + lopsided | id + t"
    huge, usual = both(monkeypatch, lambda: OrthoLogit.from_formula(formula, data).fit())
    for left, right in [(huge, usual), (huge.get_margeff(), usual.get_margeff())]:
        assert np.all(np.abs(left.params - right.params) < 0.03 * right.bse)


def test_a_fit_keeps_no_second_copy_of_the_regressors(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 4_000)
    data = make_panel("logit", 6_000, [20])
    names = [f"x{j}" for j in range(12)]
    data[names] = np.random.default_rng(0).normal(size=(len(data), len(names)))

    def held():
        model = OrthoLogit.from_formula(f"y ~ {' + '.join(names)} | id + t", data)
        tracemalloc.start()
        try:
            return model.fit().converged and tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    huge, usual = both(monkeypatch, held)
    assert 0 < huge < usual - 0.7 * data[names].to_numpy().nbytes


@pytest.mark.parametrize("by", [["id", "t"], ["t", "id"], ["x"]])
@pytest.mark.parametrize("ascending", [True, False, [True, False]])
def test_evenly_spaced_rows_are_read_like_any_others(by, ascending):
    data = make_panel("logit", 60, [5])
    data["id"] = 3 * data.id - 50
    ordered = data.sort_values(by, ascending=ascending if len(by) > 1 else True)
    shuffled = data.assign(id=data.id.astype(float)).sample(frac=1, random_state=0)
    left, right = (
        OrthoLogit.from_formula("y ~ x + C(t) | id", one).fit() for one in (ordered, shuffled)
    )
    assert_same_fit(left, right)
    assert_allclose(left.fixed_effects.index, right.fixed_effects.index)
    assert_allclose(left.fixed_effects, right.fixed_effects, atol=1e-6)
