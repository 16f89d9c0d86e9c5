"""order="global" as users meet it: bias, bounds, invariances, saving and refusals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ridge_data import KINDS, drawn, fitted, population
from scipy import stats

from orthofe import NoOrthogonalMomentError, OrthoError, OrthoModel, OrthoOLS, OrthoPoisson

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")
NORMAL = stats.norm.ppf((np.arange(32) + 0.5) / 32)
LAWS = {
    "two clusters": np.tile([-2.0, 2.0], 16) + 0.3 * NORMAL,
    "half never switch": NORMAL + np.tile([-9, 0, 9, 0], 8),
}


def numbers(result):
    effects = result.get_margeff()
    return np.r_[result.bounds(), effects.bounds()], np.r_[result.bse, effects.bse]


def assert_same(one, other, tolerance=1e-6):
    for left, right in zip(numbers(one), numbers(other)):
        assert_allclose(left, right, atol=tolerance)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("link", KINDS)
@pytest.mark.parametrize("length", [2, 4])
def test_without_sampling_noise_the_bounds_hold_the_truth(link, law, length):
    data, effect = population(link, LAWS[law], length)
    result = fitted(
        link, data, "y ~ x | id", weights="w", fit={"ridge": 1e-4 if link == "probit" else None}
    )
    for one, truth, most in ((result, 1.0, 0.025), (result.get_margeff(), effect, 0.03)):
        assert one.bounds().lower.item() - 1e-7 <= truth <= one.bounds().upper.item() + 1e-7
        if length == 4:
            assert abs(one.params.item() / truth - 1) < (most if link == "probit" else 0.01)
            assert one.bounds().upper.item() - one.bounds().lower.item() < 0.25 * truth


@pytest.fixture(scope="module")
def data():
    return drawn("probit", [2, 3, 4, 4, 9] * 16)


@pytest.fixture(scope="module")
def probit(data):
    return fitted("probit", data)


def test_the_interval_is_that_of_imbens_and_manski(probit):
    bounds, errors = probit.bounds(0.1), probit.bse
    reach, width = (bounds.ci_upper - bounds.upper) / errors, (bounds.upper - bounds.lower) / errors
    assert list(bounds) == ["lower", "upper", "ci_lower", "ci_upper"]
    assert_allclose(stats.norm.cdf(reach + width) - stats.norm.cdf(-reach), 0.9)
    assert_allclose(bounds.lower - bounds.ci_lower, reach * errors)


def test_a_logit_has_the_conditional_coefficients_as_their_own_bounds(data):
    result, full = fitted("logit", data), fitted("logit", data, order="full")
    assert result.order == "global"
    for one in (result, full):
        assert_allclose(one.bounds(), np.c_[full.params, full.params, full.conf_int()])
    assert "conditional logit" in str(result.summary())
    assert "lower bound" in str(result.get_margeff().summary())


def test_rows_order_a_regressors_zero_and_the_first_step_do_not_matter(data, probit):
    assert_same(fitted("probit", data.sample(frac=1, random_state=0).eval("x = x + 100")), probit)
    assert_same(fitted("probit", data, fit={"first_step": "mle"}), probit)
    assert_same(fitted("probit", data, fit={"first_step": probit.fixed_effects}), probit)
    assert_allclose(fitted("probit", data.eval("y = 1 - y")).params, -probit.params)


def test_an_offset_is_a_known_coefficient_and_weight_two_a_second_unit(data, probit):
    shifted = fitted("probit", data.eval("o = 0.5 * x + 7"), offset="o")
    assert_allclose(
        shifted.get_counterfactual({"z": 1.0}).params,
        probit.get_counterfactual({"z": 1.0}).params,
        atol=0.003,
    )
    some = data[data.id < 20]
    doubled = fitted(
        "probit", data.loc[[*data.index, *some.index]].assign(id=[*data.id, *(some.id + 1000)])
    )
    weighted = fitted("probit", data.assign(w=1.0 + (data.id < 20)), weights="w")
    assert_allclose(numbers(weighted)[0][:, :2], numbers(doubled)[0][:, :2], atol=1e-7)


@pytest.mark.parametrize("link", KINDS)
def test_period_effects_have_two_spellings(link):
    data = drawn(link, [3, 4] * 30)
    effects, dummies = (
        fitted(link, data, f"y ~ x + z {rest}") for rest in ("| id + t", "+ C(t) | id")
    )
    assert_allclose(effects.bounds(), dummies.bounds().loc[["x", "z"]], atol=1e-6)
    assert_allclose(
        effects.get_margeff().bounds(), dummies.get_margeff().bounds().loc[["x", "z"]], atol=1e-6
    )
    after = fitted(link, data, "y ~ x + z | id + t", order=2).get_margeff(order="global")
    assert_allclose(after.bounds(), effects.get_margeff().bounds(), atol=1e-7)


@pytest.mark.parametrize("fit", [{}, {"split": "half"}])
def test_global_averages_after_another_fit_rest_on_global_coefficients(data, probit, fit):
    effects = fitted("probit", data, order=2, fit=fit).get_margeff(order="global")
    assert effects.order == "global" and "coefficients of" in str(effects.summary())
    assert_allclose(effects.bounds(), probit.get_margeff().bounds(), atol=1e-7)


def test_every_kind_of_average_has_bounds(data, probit):
    chance = probit.get_average("ndtr(a + b_x * x + b_z * z)")
    same = probit.get_counterfactual({"z": data.z})
    assert_allclose(chance.bounds().iloc[0], same.bounds().iloc[0], atol=1e-6)
    assert_allclose(chance.params, data.y.mean(), atol=0.002)
    grouped = fitted("probit", data.eval("late = t > 1")).get_margeff(by="late")
    late = probit.get_margeff(subset=data.t > 1)
    assert_allclose(grouped.bounds().iloc[1::2], late.bounds(), atol=1e-7)
    curve = probit.get_margeff(atexog={"z": [0.0, 1.0]})
    assert_allclose(curve.bounds().iloc[1], probit.get_margeff(atexog={"z": 1.0}).bounds().iloc[0])


@pytest.mark.parametrize("link", KINDS)
def test_separated_rows_leave_the_equation_and_stay_in_averages(data, link):
    marked = data.assign(d=1.0 * ((data.y == 1) & (data.index % 11 == 0)))
    result, rest = fitted(link, marked, "y ~ x + z + d | id"), fitted(link, marked[marked.d == 0])
    assert_allclose(result.bounds().iloc[:, :2], rest.bounds().iloc[:, :2], atol=1e-6)
    effect = result.get_margeff()
    assert effect.nobs == len(data)
    assert_allclose(
        effect.params["x"], rest.get_margeff().params["x"] * (1 - marked.d.mean()), rtol=5e-3
    )


@pytest.mark.parametrize(
    "fit", [{"cluster": "g"}, {"cluster": ["id", "t"]}, {"cov_type": "nonrobust"}]
)
def test_the_covariance_moves_the_interval_and_not_the_bounds(data, probit, fit):
    (bounds, errors), (usual, robust) = numbers(fitted("probit", data, fit=fit)), numbers(probit)
    assert_allclose(bounds[:, :2], usual[:, :2])
    assert not np.allclose(errors, robust) and np.abs(np.log(errors / robust)).max() < 1


def test_saved_results_keep_their_ridge_and_bounds(data):
    result = fitted("probit", data, fit={"ridge": 0.01})
    opened, effects = pickle.loads(pickle.dumps((result, result.get_margeff())))
    assert_same(opened, result)
    assert_allclose(effects.bounds(), result.get_margeff().bounds())
    opened.remove_data()
    assert str(opened.summary()) == str(result.summary()) and "0.01" in str(opened.summary())


def test_summaries_and_plots_show_the_bounds(probit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    effects = probit.get_margeff()
    for one, draw in ((probit, probit.plot_coefficients), (effects, effects.plot)):
        summary, bounds = one.summary(), one.bounds()
        for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
            assert f"{bounds.upper['x']:.4f}" in text
        ends = np.split(np.array(draw().axes[0].collections[0].get_segments())[..., 0], 2)
        assert_allclose(np.hstack(ends), bounds[["ci_lower", "ci_upper", "lower", "upper"]])
    assert f"{probit.bounds().upper['x']:.4f}" in probit.summary2().as_text()
    pyplot.close("all")


def test_only_a_short_probit_points_to_the_check(data):
    assert 'order="global"' in str(fitted("probit", data, order=2).summary())
    assert "global" not in str(fitted("logit", data, order=2).summary())
    assert "global" not in str(fitted("probit", drawn("probit", [40] * 5), order=2).summary())


def test_other_models_raise_and_name_the_orders_that_work(data):
    counts = {"groups": "id", "effects": "a", "start": {"b": 0}, "outcome": "counts"}
    builders = [
        lambda **o: OrthoPoisson.from_formula("y ~ x | id", data, **o),
        lambda **o: OrthoOLS.from_formula("y ~ x | id", data, **o),
        lambda **o: KINDS["logit"].from_formula("y ~ x | id", data, fe_formula="1 + z", **o),
        lambda **o: KINDS["logit"].from_formula("y ~ x | id", data, controls="z", **o),
        lambda **o: OrthoModel.from_formula(
            "y ~ y * (a + b * x) - exp(a + b * x) - lgamma(y + 1)", data, **counts, **o
        ),
    ]
    for build in builders:
        with pytest.raises(NoOrthogonalMomentError, match="global.* needs .*order=2"):
            build(order="global").fit()
    for build in builders[:2]:
        with pytest.raises(NoOrthogonalMomentError, match="global.* needs .*order=2"):
            build().fit().get_margeff(order="global")


@pytest.mark.parametrize(
    ("order", "fit", "message"),
    [
        (2, {"ridge": 1e-4}, "only with order"),
        ("global", {"split": "half"}, "no first step"),
        *(("global", {"ridge": bad}, "from 1e-12 to 1") for bad in (0, -1, np.nan, "small", True)),
    ],
)
def test_bad_options_raise(data, order, fit, message):
    with pytest.raises(OrthoError, match=message):
        fitted("probit", data, order=order, fit=fit)


def test_a_finite_order_has_no_bounds(data, probit):
    for one in (fitted("probit", data, order=2), probit.get_margeff(order=2)):
        with pytest.raises(OrthoError, match='need order="global"'):
            one.bounds()


def test_variance_components_after_a_global_fit_take_a_finite_order(probit):
    assert probit.variance_components().equals(probit.variance_components(order=3))
    with pytest.raises(NoOrthogonalMomentError, match="order=3"):
        probit.variance_components(order="global")


@pytest.mark.parametrize("link", KINDS)
def test_effects_alone_have_averages_and_a_test(data, link):
    result = fitted(link, data, "y ~ 1 | id")
    chance = result.get_average({"logit": "expit(a)", "probit": "ndtr(a)"}[link])
    assert_allclose(chance.bounds().iloc[0, :2], data.y.mean(), atol=2e-3)
    assert 0 < result.test_serial_correlation().pvalue < 1


def test_an_effect_on_the_treated_is_a_difference_over_their_rows(data):
    data = data.assign(D=1 * ((data.t > 1) & (data.id % 2 == 0)))
    result = fitted("logit", data, "y ~ x + D | id")
    without = result.get_counterfactual({"D": 0}, subset=data.D == 1).bounds().loc["difference"]
    assert_allclose(result.get_att("D").bounds().iloc[0], -without.iloc[[1, 0, 3, 2]], atol=1e-8)
