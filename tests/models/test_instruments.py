"""Instruments: two-stage least squares, and a control function with both stages in its errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

from orthofe import (
    OrthoCLogLog,
    OrthoError,
    OrthoLogit,
    OrthoNegativeBinomial,
    OrthoNLS,
    OrthoOLS,
    OrthoOrderedLogit,
    OrthoOrderedProbit,
    OrthoPoisson,
    OrthoProbit,
    OrthoTobit,
    OrthoWarning,
)
from orthofe.results.averaging.margins import partial_effects


def endogenous_panel(n, periods=5):
    rng, size = np.random.default_rng(1), n * periods
    unit, year = np.divmod(np.arange(size), periods)
    effect = rng.normal(size=n)[unit]
    x, z, q, r, v, u = rng.normal(size=(6, size))
    d = z + 0.4 * z**2 + 0.5 * x + 0.3 * q + effect + v
    e = q - 0.5 * r + 0.3 * v + u
    index = 0.5 * x + 0.4 * d - 0.7 * v - 0.3 * effect
    data = pd.DataFrame({"id": unit, "year": year, "x": x + effect, "z": z, "q": q, "r": r})
    return data.assign(
        d=d,
        e=e,
        w=rng.uniform(1, 3, size),
        y=index + 0.2 * e + rng.normal(size=size),
        b=(index + rng.logistic(size=size) > 0).astype(int),
        c=rng.poisson(np.exp(0.5 * index)),
        grade=np.digitize(index + rng.normal(size=size), [-0.5, 1.0]),
        hours=np.maximum(index + rng.normal(size=size), 0),
        visits=rng.poisson(np.exp(0.5 * index + 1) * rng.gamma(2, 0.5, size)),
    )


DATA = endogenous_panel(100)
PLAIN = {"cluster": "id", "cov_kwds": {"use_correction": False}}
FEW_UNITS = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


def dummies(data, effects):
    parts = [pd.get_dummies(data[e], drop_first=j > 0) for j, e in enumerate(effects.split(" + "))]
    return np.hstack(parts).astype(float)


def clustered(influence, data=DATA):
    totals = pd.DataFrame(influence).groupby(data.id.to_numpy()).sum().to_numpy()
    return totals.T @ totals


# From pyfixest 0.60, clustered by id with ssc(k_adj=False, G_adj=False): the estimates and the
# errors of d and x, and the first stage's Wald statistic over its instruments.
PYFIXEST = {
    ("id | d ~ z", None): [0.4684523, 0.5044572, 0.06244488, 0.07881842, 89.50611],
    ("id + year | d ~ z + q", None): [0.5243273, 0.480835, 0.06039793, 0.0789349, 60.60681],
    ("id | d ~ z + q", "w"): [0.5210412, 0.4905611, 0.06689319, 0.08296131, 63.32674],
    ("id + year | d ~ z", "w"): [0.4542764, 0.5239618, 0.06519321, 0.08127253, 88.0749],
}


@pytest.mark.parametrize(("rest", "weights"), PYFIXEST)
def test_linear_iv_equals_pyfixest(rest, weights):
    result = OrthoOLS.from_formula(f"y ~ x | {rest}", DATA, weights=weights).fit(**PLAIN)
    found = [*result.params[["d", "x"]], *result.bse[["d", "x"]], result.first_stage.F.iloc[0]]
    assert list(result.params.index) == ["x", "d", "sigma2"]
    assert_allclose(found, PYFIXEST[rest, weights], rtol=2e-5)


def test_two_stage_least_squares_by_hand():
    formula = "y ~ x + offset(w) | id + year | d + e ~ z + q + r"
    model, effects = OrthoOLS.from_formula(formula, DATA), dummies(DATA, "id + year")
    exog, outcome = np.c_[DATA[["x", "d", "e"]], effects], (DATA.y - DATA.w).to_numpy()
    instruments = np.c_[DATA[["z", "q", "r", "x"]], effects]
    fitted = instruments @ np.linalg.lstsq(instruments, exog, rcond=None)[0]
    bread = np.linalg.inv(fitted.T @ fitted)
    theta = bread @ fitted.T @ outcome
    errors, result = outcome - exog @ theta, model.fit(**PLAIN)
    assert_allclose(result.params[:3], theta[:3], rtol=1e-8)
    assert_allclose(result.resid, errors, atol=1e-8)
    assert_allclose(result.predict(DATA.drop(columns="z")), DATA.y - errors, atol=1e-8)
    covariance = clustered(fitted * errors[:, None] @ bread[:, :3])
    assert_allclose(result.cov_params().iloc[:3, :3], covariance, rtol=1e-6)
    assert_allclose(result.get_margeff().margeff_se[:3], np.sqrt(np.diag(covariance)), rtol=1e-6)
    assert_allclose(result.rsquared, 1 - errors.var() / outcome.var())
    variance = errors @ errors / (len(DATA) - exog.shape[1])
    classical = model.fit(cov_type="nonrobust").cov_params().iloc[:3, :3]
    assert_allclose(classical, variance * bread[:3, :3], rtol=0.01)

    both = sm.OLS(outcome, np.c_[(exog - fitted)[:, 1:3], exog]).fit()
    hausman = clustered(np.linalg.pinv(both.model.exog)[:2].T * both.resid[:, None])
    statistic = both.params[:2] @ np.linalg.solve(hausman, both.params[:2])
    assert_allclose(result.test_exogeneity().statistic, statistic, rtol=1e-6)


@pytest.mark.parametrize("effects", ["id", "id + year"])
@pytest.mark.parametrize(("model", "outcome"), [(OrthoLogit, "b"), (OrthoPoisson, "c")])
def test_the_mle_has_the_stacked_sandwich_of_a_fit_with_dummies(model, outcome, effects):
    # Seven directions of the first stage are more than the model's regressors span.
    names = ["z", "I(z**2)", "q", "r", "w", "e"]
    formula = f"{outcome} ~ x + d:x | {effects} | d ~ {' + '.join(names)}"
    result = model.from_formula(formula, DATA, order=0).fit(**PLAIN)
    fixed = dummies(DATA, effects)
    first = np.c_[DATA.x, DATA.z, DATA.z**2, DATA[names[2:]], fixed]
    residual = sm.OLS(DATA.d.to_numpy(), first).fit().resid
    of_first = np.linalg.pinv(first).T * residual[:, None]

    means = DATA.groupby("id")[outcome].transform("mean")
    used = ((means > 0) & ((means < 1) | (outcome == "c"))).to_numpy()
    exog = np.c_[DATA.x, DATA.d * DATA.x, DATA.d, residual, fixed[:, fixed[used].any(axis=0)]]
    family = sm.families.Binomial() if outcome == "b" else sm.families.Poisson()
    theta = sm.GLM(DATA[outcome].to_numpy()[used], exog[used], family).fit(tol=1e-12).params
    mean = np.where(used, family.fitted(exog @ theta), means)
    slope = mean * (1 - mean) if outcome == "b" else mean
    bend = slope * (1 - 2 * mean) if outcome == "b" else mean
    shift = -theta[3] * of_first @ first.T
    scores = exog * (DATA[outcome].to_numpy() - mean)[:, None] - shift @ (slope[:, None] * exog)
    influence = scores @ np.linalg.inv(exog.T @ (slope[:, None] * exog))
    assert_allclose(result.params, theta[:4], rtol=1e-6)
    assert_allclose(result.cov_params(), clustered(influence[:, :4]), rtol=1e-5)

    rate = theta[2] + theta[1] * DATA.x.to_numpy()
    gradient = (bend * rate) @ exog
    gradient[[2, 1]] += slope.sum(), slope @ DATA.x
    effect = np.mean(slope * rate)
    own = (slope * rate - effect + influence @ gradient + shift @ (bend * rate)) / len(DATA)
    found = result.get_margeff()
    assert list(found.summary_frame().index) == ["x", "d"]
    assert_allclose(found.margeff[1], effect, rtol=1e-6)
    assert_allclose(found.margeff_cov[1, 1], clustered(own).item(), rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (OrthoLogit, "b ~ x | id | d + e ~ z + q", {}),
        (OrthoProbit, "b ~ x | id + year | d ~ z", {}),
        (OrthoLogit, "b ~ x | id + year | d ~ z", {"order": 3}),
        (OrthoLogit, "b ~ x | id | d ~ z", {"order": "full"}),
        (OrthoProbit, "b ~ x | id | d ~ z", {"order": "global"}),
        (OrthoPoisson, "c ~ x | id[year] | d ~ z", {}),
        (OrthoOLS, "y ~ x | id | d ~ z", {}),
        (OrthoCLogLog, "b ~ x | id | d ~ z", {}),
        (OrthoOrderedLogit, "grade ~ x | id + year | d ~ z", {}),
        (OrthoOrderedProbit, "grade ~ x | id | d ~ z", {}),
        (OrthoNegativeBinomial, "visits ~ x | id | d ~ z", {}),
        (OrthoTobit, "hours ~ x | id | d ~ z", {}),
    ],
)
def test_influences_predict_how_both_stages_move_with_the_weights(model, formula, options):
    data = endogenous_panel(400)
    first = OrthoOLS.from_formula("d ~ x + z | id", data).fit()
    # Weights in the direction that moves the first stage most.
    tilt = (first.resid * (data.z - data.groupby("id").z.transform("mean"))).groupby(data.id).sum()
    tilt, weights = 1e-4 * (tilt - tilt.mean()).to_numpy(), 1 + data.id % 2
    base, moved = (
        model.from_formula(
            formula, data, weights=weights * (1 + step * tilt[data.id]), **options
        ).fit()
        for step in (0, 1)
    )
    estimate = base._fit.estimate
    by_observation = tilt[data.id] if len(estimate.influence()) == len(data) else tilt
    predicted = by_observation @ estimate.influence()[:, : len(base.params)]
    assert_allclose(moved.params - base.params, predicted, atol=0.04 * np.abs(predicted).max())
    if "[" not in formula:
        average = partial_effects(base._fit, None, "dydx", True, None).average
        predicted = by_observation @ average.influence
        change = moved.get_margeff().margeff - average.values
        assert_allclose(change, predicted, atol=0.04 * np.abs(predicted).max())


def test_a_cut_point_gives_way_to_a_first_stage_that_no_regressor_spans():
    data = DATA[DATA.id < 40]
    result = OrthoOrderedProbit.from_formula("grade ~ x | id | d ~ z + I(z**2)", data).fit()
    index, cut = result.predict(which="linear").to_numpy()[:, None], result.params.iloc[-1]

    def chances(shift, gap):
        return np.diff(ndtr(np.array([-np.inf, 0, cut + gap, np.inf]) - index - shift))

    # The information of a model with dummies, in which the first stage's columns also stand.
    by_index, by_cut = ((chances(*s) - chances(*-s)) / 2e-6 for s in 1e-6 * np.eye(2))
    columns = np.c_[result.model.exog, dummies(data, "id"), data.x, data.z, data.z**2]
    slopes = np.insert(by_index[..., None] * columns[:, None], 3, by_cut, axis=2)
    information = np.einsum("nci,ncj,nc->ij", slopes, slopes, 1 / chances(0, 0))
    expected = -np.linalg.solve(information[:-3, :-3], information[:-3, -3:])[:4]
    assert abs(expected[3, 2]) > 1e-3
    assert_allclose(result._fit.estimate._moves, expected, atol=1e-6)


def test_an_uncensored_tobit_is_two_stage_least_squares():
    tobit = OrthoTobit.from_formula("y ~ x | id | d ~ z", DATA, lower=None).fit(**PLAIN)
    linear = OrthoOLS.from_formula("y ~ x | id | d ~ z", DATA).fit(**PLAIN)
    assert_allclose([tobit.params[:2], tobit.bse[:2]], [linear.params[:2], linear.bse[:2]], 1e-6)
    assert_allclose(tobit.get_margeff().margeff_se, linear.bse[:2], rtol=1e-5)
    assert_allclose(tobit.first_stage, linear.first_stage)


def test_two_ordered_categories_are_the_instrumented_binary_model():
    ordered, binary = (
        model.from_formula("b ~ x + d:x | id | d ~ z + q", DATA).fit()
        for model in (OrthoOrderedProbit, OrthoProbit)
    )
    assert_allclose([ordered.params, ordered.bse], [binary.params, binary.bse], rtol=1e-5)
    assert_allclose(ordered.get_margeff().margeff_se[2:], binary.get_margeff().margeff_se, 1e-4)
    assert_allclose(ordered.test_exogeneity(), binary.test_exogeneity(), rtol=1e-4)
    opened = pickle.loads(pickle.dumps(ordered))
    assert_allclose(opened.predict(DATA[:7]).iloc[:, 1], binary.predict(DATA[:7]), rtol=1e-5)


def test_every_covariance_includes_the_first_stage():
    # With large counts, nearly all the noise is the first stage's.
    data = DATA[DATA.id < 30].assign(d=lambda f: f.z + 0.3 * f.r)
    data["c"] = np.random.default_rng(0).poisson(np.exp(6 + 0.1 * data.d - 0.3 * data.r))
    model = OrthoPoisson.from_formula("c ~ x | id | d ~ z", data)
    results = [model.fit(cov_type=kind) for kind in ("robust", "nonrobust", "jackknife")]
    errors = np.array([[r.bse["d"], r.get_margeff().margeff_se[1]] for r in results])
    assert_allclose(errors / errors[0], 1, atol=0.2)
    alone = OrthoPoisson.from_formula("c ~ x + d + r | id", data).fit()
    assert errors[0, 0] > 3 * alone.bse["d"]


@FEW_UNITS
def test_resampling_refits_both_stages():
    def refit(rows, **options):
        return OrthoPoisson.from_formula("c ~ x | id | d ~ z", rows).fit(**options)

    data = DATA[DATA.id < 10].assign(c=DATA.c + 1)
    result = refit(data, cov_type="jackknife")
    moves = np.array([refit(data[data.id != unit]).params - result.params for unit in range(10)])
    assert_allclose(result.bse, np.sqrt(0.9 * (moves**2).sum(axis=0)), rtol=1e-6)
    picks = np.random.default_rng([0, 0]).integers(10, size=10)
    drawn = pd.concat([data[data.id == unit].assign(id=j) for j, unit in enumerate(picks)])
    assert_allclose(
        result.bootstrap(2, margeff=True).draws.iloc[0, :3], refit(drawn).params, rtol=1e-6
    )
    with pytest.raises(OrthoError, match="method='units'"):
        result.bootstrap(2, "parametric")


@pytest.mark.parametrize("effects", ["id", "id + year", "id[year]"])
def test_predictions_and_saving(effects):
    data = DATA.assign(z=DATA.z.mask(DATA.index == 2))
    result = OrthoPoisson.from_formula(f"c ~ x | {effects} | d ~ z + i(w > 2)", data, weights="w")
    result = result.fit()
    opened = pickle.loads(pickle.dumps(result))
    assert result.dropped["missing values"] == 1
    assert_allclose(opened.predict(data.iloc[[31, 7]]), result.fittedvalues[[31, 7]], rtol=1e-6)
    assert opened.first_stage.equals(result.first_stage)
    assert str(opened.summary()) == str(result.summary())
    assert list(data.columns) == list(DATA.columns)


def test_a_counterfactual_holds_the_residual_still():
    result = OrthoLogit.from_formula("b ~ x | id | d ~ z", DATA, order=0).fit()
    new = DATA.assign(d=DATA.d + 1)
    expected = expit(result.predict(which="linear") + result.params["d"]).mean()
    for changes in (new, {"d": new.d}):
        assert_allclose(result.get_counterfactual(changes).params["counterfactual"], expected)
    with pytest.warns(OrthoWarning, match="no intervention"):
        result.predict(new)


@FEW_UNITS
def test_an_average_of_the_effects_includes_the_first_stage():
    def average(weights):
        model = OrthoPoisson.from_formula("c ~ x | id | d ~ z", data, weights=weights, order=0)
        return model.fit(**PLAIN).get_average("a")

    data = DATA[DATA.id < 10].assign(c=DATA.c + 1)
    base = average(None)
    moves = [average(1 + 1e-5 * (data.id == unit)).params - base.params for unit in range(10)]
    assert_allclose(base.bse, 1e5 * np.linalg.norm(moves), rtol=1e-3)


def test_the_summary_reports_strength_and_exogeneity():
    result = OrthoLogit.from_formula("b ~ x | id | d ~ z + q", DATA).fit()
    first = OrthoOLS.from_formula("d ~ x + z + q | id", DATA).fit()
    strength = first.wald_test("z = 0, q = 0", scalar=True).statistic / 2
    assert_allclose(result.first_stage, np.c_[first.params[1:3], first.bse[1:3], [strength] * 2])
    assert_allclose(result.test_exogeneity().pvalue, result.pvalues["resid(d)"])
    assert f"{strength:.1f}" in str(result.summary()) and "Exogeneity" in str(result.summary())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("b ~ x | id | d ~ w", "weak for 'd'"),
        # Each F is large, but one instrument moves both regressors.
        ("b ~ x | id | d + I(z + r) ~ z + w", "weak for 'd', 'I"),
        ("b ~ x | id | I(z + r > 0) ~ z", "binary"),
        ("b ~ x | id | d ~ z + x", "Dropped the instruments 'x'"),
    ],
)
def test_doubtful_instruments_warn(formula, message):
    with pytest.warns(OrthoWarning, match=message):
        OrthoLogit.from_formula(formula, DATA).fit()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | id | d + e ~ z", "needs an instrument"),
        ("y ~ x | id | d ~ id", "absorb 'id'"),
        ("y ~ x | id | id ~ z", "absorb the endogenous"),
        ("y ~ x + d | id | d ~ z", "only after the last bar"),
        ("y ~ x | id | d ~ z + I(d**2)", "made from an endogenous"),
        ("y ~ x + d:x | id | d ~ z", "needs instruments"),
        ("y ~ x | id | I(x + z) ~ z", "exactly"),
        ("y ~ x | d ~ z | id", "come last"),
        ("y ~ x | id | 1 ~ z", "Name the endogenous"),
    ],
)
def test_what_instruments_cannot_identify_is_refused(formula, message):
    with pytest.raises(OrthoError, match=message):
        OrthoOLS.from_formula(formula, DATA)


def test_models_without_a_first_stage_refuse_one():
    with pytest.raises(OrthoError, match="static"):
        OrthoLogit.from_formula("b ~ x | id | d ~ z", DATA, lags=1, time="year")
    with pytest.raises(OrthoError, match="OrthoPoisson"):
        OrthoNLS.from_formula("y ~ a + s * d | id | d ~ z", DATA, effects="a", start={"s": 0})


def test_averages_that_cannot_follow_the_first_stage_are_refused():
    crossed = OrthoPoisson.from_formula("c ~ x | id + year | d ~ z", DATA).fit()
    sloped = OrthoPoisson.from_formula("c ~ x | id[year] | d ~ z", DATA).fit()
    for call in (
        crossed.variance_components,
        lambda: crossed.get_average("a_id"),
        sloped.get_margeff,
    ):
        with pytest.raises(OrthoError, match="With instruments"):
            call()
