"""A long sample with few periods is fitted as a panel, with the crossed projection's answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from orthofe import OrthoLogit, OrthoOLS, OrthoPoisson, arrays
from orthofe.factors.effects import FactorEffects
from orthofe.specs import routes

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.errors.OrthoWarning")


def panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((150, 6)).reshape(2, -1).T, columns=["id", "year"])
    effect = rng.normal(size=150)[data.id] + rng.normal(size=6)[data.year] / 2
    x, z, u, e = rng.normal(size=(4, len(data)))
    data = data.assign(x=x + effect / 2, z=z, d=z + u, g=data.id % 2, state=data.id // 3)
    data["treated"] = 1 * ((data.id % 3 == 0) & (data.year > 2))
    index = (data.x - data.d / 2 + effect + u / 2) / 2
    data = data.assign(y=index + e, c=rng.poisson(np.exp(index - 1)), b=1 * (2 * index > e))
    return data.sample(frac=0.85, random_state=0)


def both(monkeypatch, model, formula, data, arguments=None, **options):
    def fit():
        return model.from_formula(formula, data, **arguments or {}).fit(**options)

    crossed = fit()
    monkeypatch.setattr(routes, "_LONG_TABLE", 1)
    monkeypatch.setattr(routes, "_FULL_TABLE", 2)
    if model is OrthoLogit:
        monkeypatch.setattr(arrays, "HUGE_ROWS", 1)
    quicker = fit()
    assert isinstance(quicker._fit.problem.structure, FactorEffects)
    assert not isinstance(crossed._fit.problem.structure, FactorEffects)
    return quicker, crossed


def assert_close(ours, theirs, share=1e-5):
    """Compare estimates and errors, in standard errors."""
    assert list(ours.params.index) == list(theirs.params.index)
    assert np.all(np.abs(ours.params - theirs.params) <= share * theirs.bse + 1e-10)
    assert_allclose(ours.bse, theirs.bse, rtol=share, atol=1e-10)


@pytest.mark.parametrize("effects", ["id + year", "year + id"])
@pytest.mark.parametrize("cluster", ["id", "state"])
@pytest.mark.parametrize(("model", "outcome"), [(OrthoOLS, "y"), (OrthoPoisson, "c")])
def test_everything_reported_is_the_same(monkeypatch, model, outcome, cluster, effects):
    data = panel()
    formula = f"{outcome} ~ x + treated | {effects}"
    quicker, crossed = both(monkeypatch, model, formula, data, cluster=cluster)
    assert_allclose(quicker.params, crossed.params, rtol=1e-7)
    assert_allclose(quicker.bse[:2], crossed.bse[:2], rtol=1e-6)
    assert_allclose(quicker.bse, crossed.bse, rtol=0.02)
    assert (quicker.nobs, quicker.df_resid) == (crossed.nobs, crossed.df_resid)
    assert_allclose(quicker.predict(data), crossed.predict(data), atol=1e-7)
    for name in ("id", "year"):
        assert_allclose(quicker.fixed_effects[name], crossed.fixed_effects[name], atol=1e-7)
    for ask in (
        lambda fit: fit.get_margeff(),
        lambda fit: fit.get_margeff(by="g"),
        lambda fit: fit.get_att("treated"),
    ):
        assert_close(ask(quicker), ask(crossed), 0.02)
    if model is OrthoOLS:
        squares = (fit.get_average(["a_year**2", "a_id * a_year"]) for fit in (quicker, crossed))
        assert_close(*squares, 2e-3)
        assert_allclose(*(fit.variance_components()["estimate"] for fit in (quicker, crossed)))


@pytest.mark.parametrize(
    ("model", "outcome", "order"),
    [(OrthoOLS, "y", 2), (OrthoPoisson, "c", 1), (OrthoLogit, "b", 0)],
)
def test_instruments_give_the_same(monkeypatch, model, outcome, order):
    formula = f"{outcome} ~ x | id + year | d ~ z"
    quicker, crossed = both(monkeypatch, model, formula, panel(), {"order": order})
    assert_allclose(quicker.params, crossed.params, rtol=1e-6)
    assert_allclose(quicker.bse[:2], crossed.bse[:2], rtol=1e-5)
    assert_close(quicker.get_margeff(), crossed.get_margeff(), 0.02)


def test_effects_that_are_infinite_are_the_same(monkeypatch):
    data = panel()
    data.loc[data.year == 3, "c"] = 0
    quicker, crossed = both(monkeypatch, OrthoPoisson, "c ~ x | id + year", data)
    assert_close(quicker, crossed)
    assert quicker.fixed_effects["year"][3] == -np.inf
    assert_allclose(quicker.fixed_effects["id"], crossed.fixed_effects["id"], atol=1e-7)


def test_zeros_that_effects_separate_together_are_the_same(monkeypatch):
    # Early units have zeros late, and the late units are never seen early.
    data = panel()
    data = data[(data.id < 75) | (data.year > 2)].copy()
    data.loc[(data.id < 75) & (data.year > 2), "c"] = 0
    quicker, crossed = both(monkeypatch, OrthoPoisson, "c ~ x | id + year", data)
    assert quicker.converged and quicker.nobs == crossed.nobs
    assert_close(quicker, crossed)
    assert_close(quicker.get_margeff(), crossed.get_margeff(), 0.02)


def test_a_thinly_filled_table_stays_with_the_crossed_projection(monkeypatch):
    monkeypatch.setattr(routes, "_LONG_TABLE", 1)
    result = OrthoOLS.from_formula("y ~ x | id + g^year", panel()).fit()
    assert not isinstance(result._fit.problem.structure, FactorEffects)
