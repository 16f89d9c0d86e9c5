"""Regressors that only rounding error tells apart from the effects."""

import numpy as np
import pytest
from panel_data import MODELS, assert_same_fit, make_panel

from orthofe import OrthoLogit, OrthoOLS, OrthoWarning


@pytest.mark.parametrize("stored", ["float32", "float64"])
@pytest.mark.parametrize("rest", ["age | id + t", "C(t) + age | id", "t + I(age / 10) | id"])
@pytest.mark.parametrize("kind", MODELS)
def test_a_regressor_rounded_to_single_precision_is_still_collinear(kind, rest, stored):
    data = make_panel(kind, 80, [4])
    born = np.random.default_rng(0).uniform(-80, -20, 80)[data.id]
    data["age"] = (data.t - born).astype("float32").astype(stored)
    with pytest.warns(OrthoWarning, match="Dropped '.*age"):
        result = MODELS[kind].from_formula(f"y ~ x + {rest}", data).fit()
    assert not result.params.index.str.contains("age").any()


def test_whole_numbers_in_single_precision_are_exact():
    data = make_panel("ols", 80, [4]).assign(year=lambda d: d.t + 2000.0)
    data["square"] = data.year**2
    narrow = data.astype({"year": "float32", "square": "float32"})
    fits = (OrthoOLS.from_formula("y ~ year + square | id", d).fit() for d in (narrow, data))
    assert_same_fit(*fits)


def test_unit_weights_with_period_effects_equal_period_dummies():
    data = make_panel("logit", 150, [5]).assign(w=lambda d: 1 + d.id % 3)
    absorbed, dummies = (
        OrthoLogit.from_formula(formula, data, weights="w").fit()
        for formula in ("y ~ x | id + t", "y ~ x + C(t) | id")
    )
    assert absorbed.params["x"] == pytest.approx(dummies.params["x"], rel=1e-6)
    assert absorbed.bse["x"] == pytest.approx(dummies.bse["x"], rel=1e-5)
