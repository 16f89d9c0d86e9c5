"""Shares, and counts with trials, in the logit and the probit."""

import pickle
from itertools import product

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from panel_data import MODELS, assert_same_fit, make_panel, noisy_effects
from scipy import special

from orthofe import NoOrthogonalMomentError, OrthoError, OrthoLogit, OrthoPoisson, OrthoWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore:Standard errors rest on only", "ignore:Few clusters"
)

LINKS = {
    "logit": (lambda u: 1 / (1 + np.exp(-u)), lambda u: 1 / (2 + 2 * np.cosh(u))),
    "probit": (special.ndtr, lambda u: np.exp(-u * u / 2) / np.sqrt(2 * np.pi)),
}
EXACT = {"cov_kwds": {"use_correction": False}, "tol": 1e-11}


def share_panel(kind="logit", units=60, lengths=(3, 4), most=5, seed=0):
    """Add k successes in n trials, their share s, and weights by unit (w) and by row (z)."""
    data, rng = make_panel(kind, units, lengths, seed), np.random.default_rng(seed + 1)
    data["n"] = rng.integers(1, most + 1, len(data))
    data["k"] = rng.binomial(data.n, LINKS[kind][0](0.6 * data.x - 0.4 * data.d + data.effect))
    return data.assign(s=data.k / data.n, w=1.0 + data.id % 3)


def by_trial(data):
    """Return one 0/1 row for each trial."""
    rows = data.loc[data.index.repeat(data.n)]
    return rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows.k)).reset_index(drop=True)


def shares(data, right="x + d | id", kind="logit", **options):
    return MODELS[kind].from_formula(f"s ~ {right}", data, **options)


def counts(data, right="x + d | id", kind="logit", **options):
    return MODELS[kind].from_formula(f"k ~ {right}", data, trials="n", **options)


def draws(shares):
    """Yield each 0/1 outcome, with its chance if the shares are the rows' chances."""
    for y in map(np.array, product((0, 1), repeat=len(shares))):
        yield y, np.prod(np.where(y, shares, 1 - shares))


@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("effects", [["id"], ["id", "t"]])
def test_order_zero_is_a_glm_with_dummies(kind, effects):
    data = share_panel(kind, 30, (5,))
    varied = data[data.groupby("id").s.transform("mean") % 1 > 0]
    right = "x + d | " + " + ".join(effects)
    dummies = "x + d + " + " + ".join(f"C({name})" for name in effects)
    family = sm.families.Binomial(getattr(sm.families.links, kind.title())())
    glm = smf.glm(f"s ~ {dummies}", varied, family=family, var_weights=varied.z).fit(tol=1e-13)
    ours = shares(data, right, kind, order=0, weights="z").fit()
    np.testing.assert_allclose(ours.params, glm.params[["x", "d"]], rtol=1e-6)

    glm = smf.glm(f"k + I(n - k) ~ {dummies}", varied, family=family).fit(tol=1e-13)
    ours = counts(data, right, kind, order=0).fit(cov_type="nonrobust")
    np.testing.assert_allclose(ours.params, glm.params[["x", "d"]], rtol=1e-6)
    np.testing.assert_allclose(ours.bse, glm.bse[["x", "d"]], rtol=1e-5)
    np.testing.assert_allclose(ours.predict(varied.drop(columns="n")), glm.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("kind", LINKS)
def test_shares_average_the_binary_moments_by_enumeration(kind, order):
    data, (mean, density) = share_panel(kind, 6, (3,), 9, seed=4), LINKS[kind]
    effects = noisy_effects(data) / 2
    result = shares(data, "x | id", kind, order=order).fit(first_step=effects, **EXACT)
    theta = result.params.to_numpy()
    model = oracle.Likelihood(lambda theta, a, u: mean(theta[0] * u["x"] + a[0]), "binary")

    def effect(theta, a, unit):
        return (theta[0] * density(theta[0] * unit["x"] + a[0])).sum()

    moment = total = 0.0
    for a, unit in oracle.units_of(data, effects):
        for y, chance in draws(unit["s"]):
            moment += chance * model.moment(theta, a, unit | {"y": y}, order)
            total += chance * model.target(effect, theta, a, unit | {"y": y}, order)
    np.testing.assert_allclose(moment, 0, atol=1e-8)
    np.testing.assert_allclose(result.get_margeff().params, total / len(data), rtol=0, atol=1e-8)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("kind", LINKS)
def test_counts_have_the_moments_of_their_trials_by_enumeration(kind, order):
    data, (mean, density) = share_panel(kind, 8, (3,), 3, seed=4), LINKS[kind]
    effects = noisy_effects(data) / 2
    result = counts(data, "x | id", kind, order=order).fit(first_step=effects, **EXACT)
    theta, units = result.params.to_numpy(), oracle.units_of(by_trial(data), effects)
    model = oracle.Likelihood(lambda theta, a, u: mean(theta[0] * u["x"] + a[0]), "binary")
    distance, influence = oracle.newton_correction(model, theta, units, order)
    np.testing.assert_allclose(distance, 0, atol=1e-8)
    np.testing.assert_allclose(result.bse, np.sqrt((influence**2).sum(axis=0)), rtol=1e-5)

    def effect(theta, a, unit):
        return (theta[0] * density(theta[0] * unit["x"] + a[0]) / unit["n"]).sum()

    total = oracle.totals(model, effect, theta, units, order).sum()
    np.testing.assert_allclose(result.get_margeff().params, total / len(data), rtol=0, atol=1e-8)


@pytest.mark.parametrize("weights", [None, "w", "z"])
def test_full_averages_the_conditional_score_by_enumeration(weights):
    data = share_panel(units=12, lengths=(2, 4, 5))
    result = shares(data, order="full", weights=weights).fit(**EXACT)

    def scores(theta):
        for _, unit in data.groupby("id"):
            x, s = unit[["x", "d"]].to_numpy(), unit.s.to_numpy()
            w = unit[weights].to_numpy() if weights else np.ones(len(s))
            outcomes, chances = map(np.array, zip(*draws(s)))
            given = np.equal.outer(*[outcomes.sum(axis=1)] * 2) * np.exp(outcomes @ x @ theta)
            expected = chances @ (given / given.sum(axis=1, keepdims=True)) @ outcomes
            yield (w * (s - expected)) @ (x - np.average(x, 0, w))

    theta = result.params.to_numpy()
    slope = oracle.jacobian(lambda theta: sum(scores(theta)), theta)
    influence = np.linalg.solve(slope, np.transpose(list(scores(theta))))
    np.testing.assert_allclose(influence.sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(result.bse, np.sqrt((influence**2).sum(axis=1)), rtol=1e-6)


@pytest.mark.parametrize("lengths", [(2, 3), (300,)])
def test_full_recovers_the_truth_from_shares_without_noise(lengths):
    data = make_panel(units=6, lengths=lengths)
    data["s"] = special.expit(3 * data.x - 0.4 * data.d + 4 * data.effect)
    np.testing.assert_allclose(shares(data, order="full").fit().params, [3, -0.4], rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "right", "order", "options"),
    [
        ("logit", "x + d | id", 2, {}),
        ("logit", "x + d | id", 4, {"weights": "w"}),
        ("probit", "x + d | id", 3, {"weights": "z"}),
        ("logit", "x + d | id", "full", {}),
        ("logit", "x + d | id", "full", {"weights": "z"}),
        ("logit", "x + d | id + t", "full", {}),
        ("probit", "x + d | id + t", 2, {}),
        ("logit", "x + d | id", "global", {}),
        ("probit", "x + d | id + t", "global", {"weights": "z"}),
        ("logit", "x + d | id + t", 3, {}),
        ("probit", "d | id | x ~ z", 2, {}),
        ("probit", "x | id", 2, {"fe_formula": "1 + d"}),
    ],
)
def test_counts_fit_as_their_trials_do(kind, right, order, options):
    # With equal trials in all rows, the working prior and the averages weigh the rows alike too.
    data = share_panel(kind, 32, (4,)).assign(n=3)
    data = data.assign(k=np.round(3 * data.s), x=data.x + 3 * data.z * ("~" in right))
    ours = counts(data, right, kind, order=order, **options).fit(cluster="id")
    rows = MODELS[kind].from_formula(f"y ~ {right}", by_trial(data), order=order, **options)
    theirs = rows.fit(cluster="id")
    for left, other in [(ours, theirs), (ours.get_margeff(), theirs.get_margeff())]:
        np.testing.assert_allclose(left.params, other.params, rtol=1e-5)
        np.testing.assert_allclose(left.bse, other.bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("right", "order", "most"), [("x | id", "full", 200), ("x | id + t", 2, 4), ("x | id", 5, 2)]
)
def test_unequal_trials_fit_as_their_rows_do(right, order, most):
    data = share_panel(units=40, lengths=(1, 2, 4), most=most)
    options = {"cov_type": "nonrobust", "first_step": None if order == "full" else "mle"}
    ours = counts(data, right, order=order).fit(**options)
    theirs = OrthoLogit.from_formula(f"y ~ {right}", by_trial(data), order=order).fit(**options)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-6)


def test_global_takes_unequal_trials_as_rows():
    data = share_panel("probit", 30, (1, 3, 4), 4)
    ours = counts(data, "x | id", "probit", order="global").fit()
    theirs = MODELS["probit"].from_formula("y ~ x | id", by_trial(data), order="global").fit()
    np.testing.assert_allclose(ours.bounds().iloc[:, :2], theirs.bounds().iloc[:, :2], atol=1e-7)
    many = counts(data.assign(k=1000 * data.k, n=1000 * data.n), order="global")
    with pytest.raises(NoOrthogonalMomentError, match="trials in a unit.*order=2"):
        many.fit()


@pytest.mark.parametrize("order", [0, 2, "full"])
@pytest.mark.filterwarnings("error:The counts vary")
def test_trials_of_any_size(order):
    data = share_panel(units=40)
    data["n"] = 10 ** (data.id % 11)
    data["k"] = np.random.default_rng(0).binomial(data.n, special.expit(data.x + data.effect))
    result = counts(data, "x | id", order=order).fit(cov_type="nonrobust")
    assert result.converged and abs(result.params["x"] - 1) < 4 * result.bse["x"] < 1e-4


@pytest.mark.parametrize("right", ["x + d | id", "x + d | id + t"])
def test_one_trial_is_the_binary_model(right):
    data = make_panel().assign(n=1, k=lambda d: d.y, s=lambda d: 1.0 * d.y)
    binary = OrthoLogit.from_formula(f"y ~ {right}", data).fit(cov_type="nonrobust")
    for model in (counts, shares):
        result = model(data, right).fit(cov_type="nonrobust")
        assert_same_fit(result, binary, 1e-12)
        assert "share" not in str(result.summary())


@pytest.mark.parametrize("model", [shares, counts])
@pytest.mark.parametrize("right", ["x + d | id", "x + d | id + t"])
def test_results_report_predict_and_save(model, right):
    data = share_panel()
    result = model(data, right).fit()
    assert "outcome is a share" in str(result.summary())
    np.testing.assert_allclose(result.resid_response, data.s - result.predict(data), atol=1e-9)
    treated = result.get_margeff(subset=data.d == 1).params["d"]
    assert result.get_att("d").params.item() == pytest.approx(treated)
    opened = pickle.loads(pickle.dumps(result))
    assert_same_fit(opened, result)
    np.testing.assert_allclose(opened.get_margeff().bse, result.get_margeff().bse)


@pytest.mark.parametrize("model", [shares, counts])
@pytest.mark.parametrize("effects", ["id", "id + t"])
def test_separated_rows_are_dropped_and_still_averaged(model, effects):
    data = share_panel(units=80, lengths=(4, 5, 1))
    data["q"] = 1.0 * (data.s == 1) * (data.id < 20)
    with pytest.warns(OrthoWarning, match="Perfect prediction"):
        result = model(data, f"x + q | {effects}").fit()
    rest = model(data[data.q == 0], f"x | {effects}").fit()
    assert result.params["x"] == pytest.approx(rest.params["x"], rel=1e-3)
    share = rest.get_margeff().params["x"] * (data.q == 0).mean()
    assert result.get_margeff().params["x"] == pytest.approx(share, rel=0.02)


def test_only_counts_have_a_law():
    data = share_panel()
    result = shares(data).fit()
    for refused in (
        lambda: shares(data).fit(cov_type="nonrobust"),
        result.simulate,
        result.expected_moment,
        lambda: result.bootstrap(2, method="parametric"),
    ):
        with pytest.raises(OrthoError, match="only the mean of a share.*trials="):
            refused()
    assert result.bootstrap(3).n_failed == 0

    result = counts(data).fit()
    drawn, mean = result.simulate(400), result.fittedvalues
    assert (drawn % 1 == 0).all().all() and drawn.le(data.n, axis=0).all().all()
    assert drawn.mean(axis=1).sum() == pytest.approx((data.n * mean).sum(), rel=0.01)
    assert drawn.var(axis=1).sum() == pytest.approx((data.n * mean * (1 - mean)).sum(), rel=0.03)
    assert result.bootstrap(3, method="parametric").n_failed == 0


@pytest.mark.parametrize("model", [shares, counts])
def test_routes_that_need_binary_outcomes_refuse(model):
    data = share_panel(units=8, lengths=(8,))
    with pytest.raises(OrthoError, match="lags=1 needs a 0/1 outcome"):
        model(data, lags=1)
    network = data[data.id < data.t]
    for built in (
        model(data, "x | id + t", order="full"),
        model(network, "x", dyads=("id", "t"), order="full"),
        model(data, "x | id", fe_formula="1 + t", order="full"),
    ):
        with pytest.raises(NoOrthogonalMomentError, match="shares or trials.*order=2"):
            built.fit()


@pytest.mark.parametrize(
    ("outcome", "trials", "message"),
    [
        ("100 * s", None, "percentage, divide it by 100"),
        ("np.round(100 * s)", None, "percentage, divide it by 100"),
        ("k", None, "trials=.*OrthoPoisson"),
        ("s - 9 * (id == 0)", None, "set them to NaN"),
        ("s + 1.01 * (id == 0)", None, "cap it at 1"),
        ("k + 1", "n", "above trials.*OrthoPoisson"),
        ("s", "n", "count of successes.*without trials="),
        ("k", "z", "whole numbers.*weights="),
    ],
)
def test_bad_outcomes_name_the_remedy(outcome, trials, message):
    with pytest.raises(OrthoError, match=message):
        OrthoLogit.from_formula(f"I({outcome}) ~ x | id", share_panel(), trials=trials)


def test_trials_are_read_like_any_column():
    data = share_panel()
    right = counts(data.iloc[2:]).fit()
    data["n"] = data.n.astype("Int64")
    data.loc[0, "n"], data.loc[1, ["n", "k"]] = pd.NA, 0
    result = OrthoLogit.from_formula("I(s * n * (k > 0)) ~ x + d | id", data, trials=data.n[::-1])
    assert_same_fit(result := result.fit(), right)
    assert "1 rows: no trials" in str(result.summary())
    rest = {name: column.to_numpy(float) for name, column in data.iloc[2:].items()}
    arrays = OrthoLogit(rest["k"], np.c_[rest["x"], rest["d"]], rest["id"], trials=rest["n"])
    assert_same_fit(arrays.fit(), right)
    with pytest.raises(OrthoError, match="trials"):
        OrthoPoisson.from_formula("k ~ x | id", data, trials="n")


def test_dependent_trials_and_parts_of_a_whole_are_noticed():
    data = share_panel()
    with pytest.warns(OrthoWarning, match="times as much as independent trials"):
        counts(data.assign(k=3 * data.k, n=3 * data.n)).fit()
    with pytest.warns(OrthoWarning, match="add up to one within each 'id'.*OrthoPoisson"):
        shares(data.assign(s=data.z / data.groupby("id").z.transform("sum"))).fit()
