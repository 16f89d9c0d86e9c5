"""Every spelling of a smaller factor, and every way of solving for it, gives one answer."""

import numpy as np
import pandas as pd
import pytest
from factor_data import MODELS, build, gap, jobs
from numpy.testing import assert_allclose

from orthofe import OrthoError, OrthoLogit, OrthoOLS, OrthoPoisson, OrthoWarning
from orthofe.factors import profiled, solvers
from orthofe.specs import routes

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")
DATA = jobs()


def structure(result):
    return type(result._fit.problem.structure).__name__


def profile(monkeypatch):
    monkeypatch.setattr(routes, "_MANY_ENTRIES", 0)


def assert_same(left, right, within, rtol):
    for one, other in [
        (left, right),
        (left.get_margeff(variables="x"), right.get_margeff(variables="x")),
    ]:
        assert gap(one, other) < within
        names = one.tidy().index.intersection(other.tidy().index)
        assert_allclose(one.tidy().std_error[names], other.tidy().std_error[names], rtol=rtol)


@pytest.mark.parametrize("name", MODELS)
def test_dummies_absorbed_effects_and_profiled_effects_agree(name, monkeypatch):
    data = DATA.iloc[2:]
    carried = build(name, data).fit()
    assert_same(build(name, data, "x + C(firm) | id").fit(), carried, 1e-4, 1e-4)
    profile(monkeypatch)
    solved = build(name, data.sample(frac=1, random_state=0), "x | firm + id").fit()
    assert (structure(carried), structure(solved)) == ("FactorEffects", "ProfiledEffects")
    assert_same(solved, carried, 0.01, 0.01)
    assert (solved.nobs, solved.df_resid) == (carried.nobs, carried.df_resid)
    assert_allclose(solved.predict(data), carried.predict(data), rtol=0.02, atol=0.02)


@pytest.mark.parametrize("size", [(600, 5), (40, 25)])
def test_the_spellings_of_period_effects_agree(size):
    data = jobs(*size).assign(one=lambda d: 1 + 1e-9 * d.w)
    by_hand = pd.get_dummies(data.t, prefix="d", drop_first=True, dtype=float)
    usual = build("logit", data, "x | id + t").fit()
    for model in (
        build("logit", data, "x | t + id"),
        build("logit", data, "x + C(t, Sum) | id"),
        build("logit", data.join(by_hand), f"x + {' + '.join(by_hand)} | id"),
        build("logit", data, "x | id + t", weights="one"),
    ):
        assert_same(model.fit(), usual, 1e-4, 1e-4)
    assert "Corrected for the noise" in str(usual.summary())


def test_orders_agree_in_a_long_panel():
    data = jobs(40, 25)
    usual, third, best = (
        build("logit", data, "x | id + t", order=q).fit() for q in (2, 3, "global")
    )
    assert max(gap(third, usual), gap(best, usual)) < 0.05


@pytest.mark.parametrize(
    "options", [{"cluster": "firm"}, {"cov_type": "robust"}, {"cov_type": "nonrobust"}]
)
def test_profiling_changes_no_covariance(options, monkeypatch):
    def numbers():
        result = build("probit", DATA, "x + C(t) | id + firm").fit(**options)
        fixed = result.get_margeff(variables="x", by="half", sampling=False)
        return np.r_[result.bse["x"], result.get_margeff(variables="x").bse, fixed.bse]

    carried = numbers()
    profile(monkeypatch)
    assert_allclose(numbers(), carried, rtol=0.04)


@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_iterating_and_drawing_agree_with_dense_solves(name, monkeypatch):
    profile(monkeypatch)
    data = jobs(400, 5, 40)
    exact = build(name, data, "x | id + firm + t").fit()
    monkeypatch.setattr(solvers, "_DIRECT", 0)
    monkeypatch.setattr(profiled, "_EXACT_NOISE", 0)
    monkeypatch.setattr(profiled, "_EXACT_LEVERAGE", 0)
    drawn = build(name, data, "x | id + firm + t").fit()
    assert_same(drawn, exact, 0.05, 0.01)
    assert gap(build(name, data.iloc[::-1], "x | id + firm + t").fit(), drawn) < 1e-3


def test_a_function_of_the_summed_effects_is_averaged_on_any_route(monkeypatch):
    profile(monkeypatch)
    result = build("logit", DATA, weights="w").fit()
    mean = result.get_average(f"expit(a_id + a_firm + {result.params['x']} * x)", over="rows")
    assert mean.params.item() == pytest.approx(np.average(DATA.y, weights=DATA.w), abs=5e-3)
    with pytest.raises(OrthoError, match="only functions of the summed effects"):
        result.get_average("a_firm**2")


def test_a_linear_variance_counts_the_effects_however_they_are_spelt():
    rights = "x | id + t + firm", "x + C(firm) | id + t", "x + C(firm) + C(t) | id"
    first, *others = (OrthoOLS.from_formula(f"hours ~ {r}", DATA).fit().params for r in rights)
    for other in others:
        assert_allclose(other[["x", "sigma2"]], first, rtol=1e-9)


def test_slopes_take_other_factors_in_either_spelling():
    given = OrthoPoisson.from_formula("count ~ x | t + id", DATA, fe_formula="1 + w").fit()
    written = OrthoPoisson.from_formula("count ~ x | id[w] + t", DATA).fit()
    assert_allclose(given.params, written.params)
    with pytest.raises(OrthoError, match="does not say which"):
        OrthoPoisson.from_formula("count ~ x | id + firm", DATA, fe_formula="1 + w")


@pytest.mark.parametrize("profiled_too", [False, True])
@pytest.mark.parametrize("name", ["probit", "tobit", "poisson"])
def test_a_level_with_a_constant_outcome_stops_nothing_and_is_averaged(
    name, profiled_too, monkeypatch
):
    if profiled_too:
        profile(monkeypatch)
    extra = DATA[DATA.t == 0].assign(firm=99, t=9, y=0, hours=0.0, count=0)
    whole, rest = (build(name, data).fit() for data in (pd.concat([DATA, extra]), DATA))
    assert whole.converged and gap(whole, rest) < 0.1
    share = whole.get_margeff().margeff / rest.get_margeff().margeff
    assert share == pytest.approx(5 / 6, rel=0.03)


def test_a_sparse_design_takes_the_exact_projection_or_a_warning(monkeypatch):
    data = jobs(200, 4, 60, stay=0.7)
    assert structure(build("logit", data).fit()) == "CrossedEffects"
    monkeypatch.setattr(routes, "_AFFORDABLE", 0)
    with pytest.warns(OrthoWarning, match="linked to the rest by only a few rows"):
        assert build("logit", data).fit().converged


def test_a_sparse_factor_spelt_as_dummies_is_warned_of_too():
    with pytest.warns(OrthoWarning, match="linked to the rest by only a few rows"):
        OrthoLogit.from_formula("y ~ x + C(firm) | id", jobs(200, 4, 60, stay=0.7)).fit()
    dense = OrthoLogit.from_formula("y ~ x + C(firm) | id", jobs(400, 4, 20)).fit()
    assert "linked to the rest" not in str(dense.summary())


def test_a_nearly_constant_period_keeps_a_sparse_design_off_the_exact_projection():
    data = jobs(200, 4, 60, stay=0.7)
    data.loc[data.t == 3, "y"] = 1 * (data.id > 0)
    with pytest.warns(OrthoWarning, match="linked to the rest by only a few rows"):
        result = OrthoLogit.from_formula("y ~ x | id + firm + t", data).fit()
    assert result.converged and structure(result) != "CrossedEffects"


def test_the_summary_names_the_order_that_corrects():
    data = jobs(100, 20)
    conditional = OrthoLogit.from_formula("y ~ x | id + t", data, order="full").fit()
    assert "order=2 corrects for it" in " ".join(str(conditional.summary()).split())
    mle = OrthoPoisson.from_formula("count ~ x | id + firm + t", data).fit()
    assert "order=2 corrects both" in " ".join(str(mle.summary()).split())


def test_too_many_levels_are_refused(monkeypatch):
    profile(monkeypatch)
    monkeypatch.setattr(routes, "MOST_LEVELS", 10)
    with pytest.raises(OrthoError, match="may have 10 levels"):
        build("tobit", DATA).fit()
