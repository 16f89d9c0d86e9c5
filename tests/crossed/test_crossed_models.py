"""Crossed index models through the public interface, against other programs and other engines."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panel_data import SHARED_DATA
from scipy import optimize, sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from orthofe import (
    NoOrthogonalMomentError,
    OrthoError,
    OrthoLogit,
    OrthoOLS,
    OrthoPoisson,
    OrthoProbit,
    OrthoWarning,
)
from orthofe.crossed import glm
from orthofe.crossed.algebra import least_squares
from orthofe.families import Gaussian, Logit, Poisson, Probit

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")

FAMILIES = {OrthoLogit: Logit, OrthoProbit: Probit, OrthoPoisson: Poisson, OrthoOLS: Gaussian}
PEERS = {
    OrthoLogit: sm.families.Binomial(),
    OrthoProbit: sm.families.Binomial(sm.families.links.Probit()),
    OrthoPoisson: sm.families.Poisson(),
    OrthoOLS: sm.families.Gaussian(),
}
PLAIN = {"use_correction": False}


def panel(model=OrthoLogit, units=40, periods=8, seed=0, spread=0.7):
    rng, family = np.random.default_rng(seed), FAMILIES[model]()
    unit, year = np.divmod(np.arange(units * periods), periods)
    effects = spread * rng.normal(size=units)[unit] + 0.3 * rng.normal(size=periods)[year]
    x, z = rng.normal(size=len(unit)) + effects / 2, rng.normal(size=len(unit))
    y = family.draw(family.mean(0.5 * x - 0.3 * z + effects), rng)
    return pd.DataFrame({"y": y, "x": x, "z": z, "id": unit, "year": year})


def fit(model, data, order, formula="y ~ x + z | id + year", arguments=None, **options):
    return model.from_formula(formula, data, order=order, **(arguments or {})).fit(**options)


def margins(result, **options):
    return result.get_margeff(**options).summary_frame().to_numpy()[:, :2]


@pytest.mark.skipif(not SHARED_DATA.exists(), reason="the reference data are not distributed")
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (OrthoLogit, "psid_twoway/fe_logit_mle"),
        (OrthoProbit, "psid_twoway/fe_probit_mle"),
        (OrthoLogit, "wagepan_twoway/fe_logit_mle"),
        (OrthoProbit, "wagepan_twoway/fe_probit_mle"),
        (OrthoPoisson, "trade/fe_poisson"),
        (OrthoLogit, "lazega/beta_model_mle"),
    ],
)
def test_reference_fits(model, name):
    cases = json.loads((SHARED_DATA / "reference.json").read_text())
    case = cases[name]
    effects = {"dyads" if "beta_model" in name else "groups": case["groups"]}
    built = model.from_formula(
        case["formula"], pd.read_csv(SHARED_DATA / case["file"]), order=0, **effects
    )
    result = built.fit(cov_type="nonrobust")
    assert_allclose(result.params, case["coef"], rtol=1e-6, atol=1e-7)
    assert_allclose(result.bse, case["se"], rtol=1e-5)
    assert result.nobs == case["n_rows"]
    if "se_hc0" in case:
        assert_allclose(built.fit(cov_type="robust", cov_kwds=PLAIN).bse, case["se_hc0"], rtol=1e-5)
        clustered = built.fit(cov_type="cluster", cov_kwds={"groups": case["cluster"], **PLAIN})
        assert_allclose(clustered.bse, case["se_cluster"], rtol=1e-5)
    if name.startswith("wagepan"):
        corrected = cases[name.replace("fe_", "").replace("mle", "bias_corrected_alpaca")]
        assert_allclose(margins(result)[:, 0], corrected["ape_uncorrected"], rtol=1e-4)


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("model", FAMILIES)
def test_the_mle_equals_a_fit_with_dummies(model, iterative, monkeypatch):
    monkeypatch.setattr(least_squares, "_DIRECT_COLUMNS", 0 if iterative else 1000)
    rng, data = np.random.default_rng(1), panel(model, 20, 25, spread=0.3)
    data = data.assign(i=rng.integers(0, 3, 500), j=rng.integers(3, 7, 500), o=data.z**2 / 9)
    data = data.assign(c=rng.normal(size=500), w=rng.random(500) + 0.5)
    arguments = {"controls": "c + I(c**2)", "offset": "o", "weights": "w"}
    ours = fit(
        model, data, 0, "y ~ x + z | id + year + i:j", arguments, cov_type="robust", cov_kwds=PLAIN
    )
    data["cell"] = data.i * 10 + data.j
    formula = "y ~ x + z + C(id) + C(year) + C(cell) + c + I(c**2)"
    theirs = smf.glm(formula, data, family=PEERS[model], offset=data.o, var_weights=data.w)
    theirs = theirs.fit(tol=1e-13, cov_type="HC0")
    assert_allclose(ours.params[:2], theirs.params[["x", "z"]], atol=1e-7)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-6)
    assert_allclose(ours.predict(data), theirs.fittedvalues, atol=1e-6)
    assert ours.df_resid == theirs.df_resid
    if model is not OrthoProbit:
        assert_allclose(ours.bse[:2], theirs.bse[["x", "z"]], rtol=1e-6)


def test_least_squares_follows_the_usual_conventions():
    data = panel(OrthoOLS).sample(frac=0.8, random_state=0)
    dummies = smf.ols("y ~ x + z + C(id) + C(year)", data)
    theirs, robust = dummies.fit(), dummies.fit(cov_type="HC1")
    for order, freedom in [(0, len(data)), (2, theirs.df_resid + 2), ("full", theirs.df_resid + 2)]:
        ours = fit(OrthoOLS, data, order, cov_type="nonrobust")
        assert_allclose(ours.params, [*theirs.params[["x", "z"]], theirs.ssr / freedom])
        assert_allclose(ours.bse[:2], theirs.bse[["x", "z"]])
    assert_allclose(fit(OrthoOLS, data, 2, cov_type="robust").bse[:2], robust.bse[["x", "z"]])
    assert_allclose(fit(OrthoOLS, data, 2, first_step="shrink").params, ours.params)
    assert_allclose(margins(ours)[:, 0], ours.params[:2])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("first_step", ["mle", "supplied"])
@pytest.mark.parametrize("model", FAMILIES)
def test_a_block_diagonal_design_equals_the_block_engine(model, first_step, order):
    data = panel(model, 60, 5).assign(same=lambda d: d.id)
    one = two = first_step
    if first_step == "supplied":
        one = pd.Series(np.random.default_rng(2).normal(size=60) / 2)
        two = {"id": one, "same": 0 * one}
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "id", **PLAIN}}
    blocks = fit(model, data, order, "y ~ x + z | id", first_step=one, **clusters)
    crossed = fit(model, data, order, "y ~ x + z | id + same", first_step=two, **clusters)
    assert_allclose(crossed.params, blocks.params, atol=1e-8)
    assert_allclose(margins(crossed)[:, 0], margins(blocks)[:, 0], atol=1e-8)
    if order == 2:
        assert_allclose(crossed.bse, blocks.bse, rtol=1e-6)
        assert_allclose(margins(crossed)[:, 1], margins(blocks)[:, 1], rtol=1e-5)


@pytest.mark.parametrize("model", [OrthoLogit, OrthoProbit, OrthoPoisson])
def test_higher_orders_on_a_small_basis_equal_the_block_engine(model):
    data = panel(model, 3, 25, spread=0.3)
    effects = pd.DataFrame({"Intercept": [0.1, -0.2, 0.3], "z": [-0.1, -0.4, 0.0]})
    blocks = fit(model, data, 3, "y ~ x | id", {"fe_formula": "1 + z"}, first_step=effects)
    slopes = {"controls": pd.get_dummies(data.id).to_numpy() * data.z.to_numpy()[:, None]}
    given = {"id": effects.Intercept, "controls": effects.z.to_numpy()}
    crossed = fit(model, data, 3, "y ~ x | id", slopes, first_step=given)
    assert_allclose(crossed.params, blocks.params, atol=1e-8)
    assert_allclose(margins(crossed)[0, 0], margins(blocks)[0, 0], atol=1e-8)
    shrunk = fit(model, data, 3, "y ~ x | id", slopes)
    assert_allclose(shrunk.params, crossed.params, atol=0.05)
    assert_allclose(margins(shrunk), margins(shrunk, order=2), rtol=0.1)


@pytest.mark.parametrize(
    ("model", "order"), [(OrthoLogit, "full"), (OrthoProbit, 3), (OrthoPoisson, "full")]
)
@pytest.mark.parametrize("effects", ["id + year", "year + id"])
def test_periods_at_high_orders_equal_dummies_in_a_panel(model, order, effects):
    data = panel(model, 80, 5)
    dummies = fit(model, data, order, "y ~ x + z + C(year) | id")
    crossed = fit(model, data, order, f"y ~ x + z | {effects}")
    assert list(crossed.params.index) == ["x", "z"]
    assert_allclose(crossed.params, dummies.params[["x", "z"]], atol=1e-8)
    assert_allclose(crossed.bse, dummies.bse[["x", "z"]], rtol=1e-6)
    assert crossed.df_resid == dummies.df_resid
    assert_allclose(crossed.predict(data), dummies.fittedvalues, atol=1e-7)
    expected = dummies.get_margeff(order=3).summary_frame().loc[["x", "z"]].to_numpy()[:, :2]
    assert_allclose(margins(crossed, order=3), expected, rtol=1e-5)
    by_year = {"cov_type": "cluster", "cov_kwds": {"groups": "year"}}
    expected = fit(model, data, order, "y ~ x + z + C(year) | id", **by_year).bse[["x", "z"]]
    assert_allclose(fit(model, data, order, f"y ~ x + z | {effects}", **by_year).bse, expected)


def test_periods_with_supplied_effects_and_a_constant_year():
    data = panel(units=80, periods=5)
    first = fit(OrthoLogit, data, 3)
    again = fit(OrthoLogit, data, 3, first_step=first.fixed_effects, start_params=first.params)
    dummies = fit(OrthoLogit, data, 3, "y ~ x + z + C(year) | id")
    held = fit(OrthoLogit, data, 3, "y ~ x + z + C(year) | id", first_step=dummies.fixed_effects)
    # The two hold different constants, to which the moment is orthogonal.
    assert_allclose(again.params, held.params[["x", "z"]], atol=1e-4)
    level = dummies.params.filter(like="year").sum() / 5
    # Order 1 has no correction, which would count the noise in that level.
    ours = first.get_average("a_id**2", order=1)
    theirs = dummies.get_average(f"(a + {level})**2", order=1)
    assert_allclose(ours.summary_frame().iloc[0, 0], theirs.summary_frame().iloc[0, 0], rtol=1e-6)
    extra = pd.concat([data, data[data.year == 0].assign(year=9, y=0.0)], ignore_index=True)
    assert_allclose(fit(OrthoLogit, extra, "full").params, fit(OrthoLogit, data, "full").params)
    with pytest.raises(NoOrthogonalMomentError):
        fit(OrthoProbit, data, "full")


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("model", FAMILIES)
def test_shrinkage_ignores_row_order_labels_and_units(model, order):
    data = panel(model).sample(frac=0.85, random_state=1)
    data["c"] = np.random.default_rng(3).normal(size=len(data))
    other = data.sample(frac=1, random_state=2)
    other = other.assign(
        x=1e4 * (other.x + 100), id=(other.id * 7 % 41).astype(str), year=-other.year
    )
    other["c"] = other.c / 1e3 + 5
    options = {"arguments": {"controls": "c"}, "first_step": "shrink"}
    first = fit(model, data, order, **options)
    second = fit(model, other, order, "y ~ x + z | year + id", **options)
    scale = np.array([1e4, 1, 1])[: len(first.params)]
    assert_allclose(second.params * scale, first.params, rtol=1e-7)
    assert_allclose(second.bse * scale, first.bse, rtol=1e-6)
    assert_allclose(margins(second) * scale[:2, None], margins(first), rtol=1e-6)
    assert_allclose(second.predict(other)[data.index], first.fittedvalues, rtol=1e-6, atol=1e-8)


def test_poisson_flows_in_any_unit():
    data = panel(OrthoPoisson)
    first, second = (fit(OrthoPoisson, data.assign(y=data.y * unit), 1) for unit in (1e-9, 1e12))
    assert_allclose([second.params, second.bse], [first.params, first.bse], rtol=1e-8)
    first, second = (fit(OrthoPoisson, data.assign(y=data.y * unit), 2) for unit in (1e-9, 1e12))
    assert_allclose([second.params, second.bse], [first.params, first.bse], rtol=1e-7)
    with pytest.warns(UserWarning, match="not a count"):
        fit(OrthoPoisson, data.assign(y=data.y / 3), 2, split="random")


@pytest.mark.parametrize("model", FAMILIES)
def test_weight_two_is_a_duplicated_row(model):
    data = panel(model).assign(w=lambda d: 1 + (d.index % 3 == 0))
    twice = pd.concat([data, data[data.w == 2]], ignore_index=True)
    weighted = fit(model, data, 1, arguments={"weights": "w"})
    assert_allclose(weighted.params, fit(model, twice, 1).params, rtol=1e-8)


def test_weighted_error_variance_counts_weighted_leverages(monkeypatch):
    data = panel(OrthoOLS).assign(w=lambda d: 1.0 + d.index % 5)
    theirs = smf.wls("y ~ C(id) + C(year)", data, weights=data.w).fit()
    leverage = (np.linalg.qr(theirs.model.wexog)[0] ** 2).sum(axis=1)
    for columns, tolerance in [(1000, 1e-10), (0, 0.01)]:
        monkeypatch.setattr(least_squares, "_DIRECT_COLUMNS", columns)
        ours = fit(OrthoOLS, data, 2, "y ~ 1 | id + year", {"weights": "w"})
        assert_allclose(ours.params, theirs.ssr / (data.w @ (1 - leverage)), rtol=tolerance)


def test_dense_and_sparse_controls_agree():
    data, rng = panel(), np.random.default_rng(4)
    controls = rng.normal(size=(320, 20)) * (rng.random((320, 20)) < 0.4)
    for order, first_step in [(0, "mle"), (2, "mle")]:
        dense, thin = (
            fit(OrthoLogit, data, order, "y ~ x", {"controls": c}, first_step=first_step)
            for c in (controls, sparse.csr_array(controls))
        )
        assert list(dense.params.index) == ["Intercept", "x"]
        assert_allclose([thin.params, thin.bse], [dense.params, dense.bse], rtol=1e-7)
        assert_allclose(thin.fixed_effects, dense.fixed_effects, atol=1e-7)


@pytest.mark.parametrize("first_step", ["mle", "shrink"])
@pytest.mark.parametrize("model", FAMILIES)
def test_cross_fitting_is_close_to_the_whole_sample(model, first_step):
    data = panel(model, 30, 40, spread=0.4)
    whole, split = fit(model, data, 2), fit(model, data, 2, split="random", first_step=first_step)
    assert np.all(np.abs(split.params - whole.params) < 1.5 * whole.bse)
    assert_allclose(split.bse, whole.bse, rtol=0.4)
    assert_allclose(margins(split), margins(whole), rtol=0.4)


def test_a_split_by_period_says_what_is_wrong():
    with pytest.raises(OrthoError, match="different periods"):
        fit(OrthoOLS, panel(OrthoOLS), 2, split="half", first_step="mle")
    with pytest.warns(UserWarning, match="never sees"):
        fit(OrthoLogit, panel(), 2, split="half")


@pytest.mark.parametrize("order", [0, 2, 3])
@pytest.mark.parametrize("model", [OrthoLogit, OrthoProbit, OrthoPoisson])
def test_separation_names_the_regressor(model, order):
    data = panel(model)
    data["rare"] = (data.y == 0) * (data.index % 7 == 0) + data.id / 10.0 + data.year
    with pytest.warns(OrthoWarning, match="'rare' can predict"):
        result = fit(model, data, order, "y ~ x + rare + z | id + year")
    assert result.converged and "rare" not in result.params
    assert result.dropped["perfectly predicted by a regressor"] > 0


def test_rows_that_the_effects_separate_are_set_aside():
    # No level is constant, but the two halves meet only in zeros on one side.
    data = panel(OrthoPoisson, 20, 10)
    across = (data.id < 10) != (data.year < 5)
    data = data.assign(y=(data.y + 1) * ~across)[~(across & (data.id < 10))]
    result = fit(OrthoPoisson, data, 1)
    assert "50 rows: perfectly predicted" in str(result.summary())
    assert_allclose(result.params, fit(OrthoPoisson, data[data.y > 0], 1).params, rtol=1e-8)


def test_order_two_survives_controls_that_separate():
    rng = np.random.default_rng(5)
    data, controls = panel(units=15), {"controls": rng.normal(size=(120, 70))}
    with pytest.raises(OrthoError, match="separation"):
        fit(OrthoLogit, data, 0, "y ~ x", controls)
    with pytest.warns(UserWarning, match="MLE does not exist"):
        result = fit(OrthoLogit, data, 2, "y ~ x", controls)
    assert abs(result.params["x"] - 0.5) < 3 * result.bse["x"] < 3


def test_collinear_regressors_are_dropped_and_named():
    data = panel().assign(age=lambda d: 1e6 * (d.id + d.year))
    with pytest.warns(UserWarning, match="'age'"):
        result = fit(OrthoLogit, data, 2, "y ~ x + age + z | id + year")
    assert_allclose(result.params, fit(OrthoLogit, data, 2).params)


def test_prediction_with_infinite_unseen_and_unconnected_effects():
    data = panel(spread=2.0).assign(year=lambda d: d.year + 8 * (d.id >= 20))
    data.loc[data.year == 3, "y"] = 0.0
    data.loc[data.id == 1, "y"] = 1.0
    result = fit(OrthoLogit, data, 0)
    assert result.fixed_effects["id"][1] == np.inf
    assert result.fixed_effects["year"][3] == -np.inf
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)
    new = data.iloc[[0, 0, 0]].assign(id=[0, 99, 30])
    with pytest.warns(UserWarning, match="NaN"):
        assert fit(OrthoLogit, data, 2).predict(new).isna().tolist() == [False, True, True]


def test_sizes_and_orders_beyond_the_limits_are_refused():
    rng, n = np.random.default_rng(6), 60_000
    ids = {"id": np.arange(n) // 8, "year": rng.integers(0, 5000, n)}
    data = pd.DataFrame({"y": rng.integers(0, 2, n), "x": rng.random(n), **ids})
    with pytest.raises(OrthoError, match="With a split.*may have 3,000 effects"):
        fit(OrthoLogit, data, 2, "y ~ x | id + year", split="random")
    with pytest.raises(OrthoError, match="needs a basis of"):
        fit(
            OrthoLogit,
            panel(units=20, periods=20).eval("c = x * z"),
            3,
            arguments={"controls": "c"},
        )


def test_averages_of_separate_effects_equal_the_variance_components():
    for model in (OrthoOLS, OrthoPoisson):
        formula = f"y ~ {'1' if model is OrthoOLS else 'x'} | id + year"
        result = fit(model, panel(model).sample(frac=0.7, random_state=3), 2, formula)
        moments = result.get_average(["a_year**2", "a_id * a_year", "a_year", "a_id + a_year"])
        found = moments.summary_frame().iloc[:, 0].to_numpy()
        expected = result.variance_components()["estimate"].to_numpy()
        assert_allclose(found[:3], [*expected[1:], 0.0], atol=1e-8)
        assert_allclose(found[3], result.get_average("a_id").summary_frame().iloc[0, 0])


def test_results_survive_pickling():
    result = fit(OrthoProbit, panel(), 2)
    assert_allclose(margins(pickle.loads(pickle.dumps(result))), margins(result))


@pytest.mark.parametrize("model", [OrthoLogit, OrthoPoisson])
def test_a_sparse_market_keeps_exactly_the_rows_with_a_finite_mle(model, monkeypatch):
    monkeypatch.setattr(least_squares, "_DIRECT_COLUMNS", 0)
    rng, family = np.random.default_rng(7), FAMILIES[model]()
    ids = {"a": np.arange(600) // 4, "b": rng.integers(0, 60, 600), "c": rng.integers(0, 30, 600)}
    data = pd.DataFrame({"x": rng.normal(size=600), **ids})
    data["y"] = y = family.draw(family.mean(data.x.to_numpy() / 2 - 1.2), rng)
    result = fit(model, data, 0, "y ~ x | a + b + c")
    # A linear program finds every row that some direction of the effects fits exactly.
    z, sign = pd.get_dummies(data[["a", "b", "c"]].astype(str)).to_numpy(float), family.boundary(y)
    program = optimize.linprog(
        np.r_[np.zeros(z.shape[1]), -np.abs(sign)],
        sparse.hstack([sparse.csr_array(-sign[:, None] * z), sparse.diags_array(np.abs(sign))]),
        np.zeros(600),
        np.c_[z, np.zeros((600, 600))][sign == 0],
        np.zeros(np.sum(sign == 0)),
        [(None, None)] * z.shape[1] + [(0, 1)] * 600,
    )
    finite = (program.x[-600:] < 0.5) | (sign == 0)
    assert_allclose(result.fittedvalues[~finite], y[~finite])
    peer = smf.glm("y ~ x + C(a) + C(b) + C(c)", data[finite], family=PEERS[model]).fit(tol=1e-12)
    assert_allclose(result.params["x"], peer.params["x"], rtol=1e-7)


def test_a_distant_start_and_the_parametric_bootstrap():
    data = panel()
    result = fit(OrthoLogit, data, 2, cov_type="robust")
    assert_allclose(fit(OrthoLogit, data, 2, start_params=[-4, 5]).params, result.params, atol=1e-7)
    draws = result.bootstrap(nrep=20, method="parametric", seed=0)
    assert_allclose(draws.bse, result.bse, rtol=0.5)


@pytest.mark.parametrize("model", [OrthoLogit, OrthoProbit])
def test_an_extreme_regressor_on_the_right_side_changes_little(model):
    data = panel(model)
    extreme = data.index == data.index[data.y == 1][0]
    result = fit(model, data.assign(x=data.x + 1e5 * extreme), 2)
    assert_allclose(result.params, fit(model, data[~extreme], 2).params, atol=0.005)


@pytest.mark.parametrize("periods", [8, 50])
@pytest.mark.parametrize("maxiter", [0, 100])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_the_shortcut_for_large_samples_changes_no_result(periods, maxiter, monkeypatch):
    data = panel(units=50, periods=periods)
    exact = fit(OrthoLogit, data, 2, maxiter=maxiter)
    monkeypatch.setattr(glm, "_LARGE", 0)
    quick = fit(OrthoLogit, data, 2, maxiter=maxiter)
    assert_allclose([quick.params, quick.bse], [exact.params, exact.bse], rtol=1e-7)


@pytest.mark.parametrize("model", [OrthoLogit, OrthoPoisson])
def test_maxiter_limits_the_mle_too(model):
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        assert not fit(model, panel(), 0, maxiter=1).converged
    assert fit(model, panel(), 0).mle_retvals["iterations"] > 1


def test_predictions_follow_rows_that_the_effects_separate_with_no_constant_level():
    rng = np.random.default_rng(0)
    i, j = np.divmod(np.arange(400), 20)
    x = rng.normal(size=400)
    y = np.where((i < 10) == (j < 10), x + rng.logistic(size=400) > 0, i < 10)
    data = pd.DataFrame({"i": i, "j": j, "x": x, "y": y})
    result = OrthoLogit.from_formula("y ~ x | i + j", data, order=0).fit()
    assert result.dropped == {"perfectly predicted by the effects": 200}
    assert_allclose(result.predict(data), result.fittedvalues)
    assert np.isinf(result.predict(which="linear")).sum() == 200
