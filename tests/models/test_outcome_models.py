"""The ordered, multinomial, negative binomial and Tobit classes, as their users meet them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from outcome_data import CLASSES, UPPER, flat, model_of, outcome_panel
from statsmodels.iolib.summary2 import summary_col

from orthofe import (
    NoOrthogonalMomentError,
    OrthoError,
    OrthoLogit,
    OrthoMNLogit,
    OrthoNegativeBinomial,
    OrthoOLS,
    OrthoOrderedLogit,
    OrthoOrderedProbit,
    OrthoPoisson,
    OrthoProbit,
    OrthoResults,
    OrthoTobit,
    OrthoWarning,
)

DATA = {kind: outcome_panel(kind, 100) for kind in CLASSES}
WORDS = np.array(["low", "middle", "high"])


def kinds(*names):
    return pytest.mark.parametrize("kind", names)


every_kind = kinds("oprobit", "mnlogit", "negbin", "tobit")


def fitted(kind, data=None, formula="y ~ x + d | id", fit=None, **options):
    data = DATA[kind] if data is None else data
    return model_of(kind, data, formula, **options).fit(**fit or {})


def assert_same(ours, theirs, atol=1e-6):
    assert_allclose(flat(ours.params), flat(theirs.params), atol=atol)
    assert_allclose(flat(ours.bse), flat(theirs.bse), atol=atol)


@kinds("ologit", "mnlogit", "tobit")
def test_year_effects_are_year_dummies(kind):
    data = DATA[kind].iloc[3:].sample(frac=1, random_state=0)
    ours, theirs = (
        fitted(kind, data, "y ~ x + d | year + id"),
        fitted(kind, data, "y ~ x + d + C(year) | id"),
    )
    table = theirs.tidy().loc[ours.tidy().index]
    assert_allclose(ours.tidy(), table, atol=1e-5)
    effects = ours.get_margeff().summary_frame()
    assert_allclose(effects, theirs.get_margeff().summary_frame().loc[effects.index], atol=1e-5)
    assert_allclose(ours.predict(data), theirs.predict(), atol=1e-5)
    again = fitted(kind, data, "y ~ x + d | year + id", {"first_step": ours.fixed_effects})
    held = fitted(kind, data, "y ~ x + d + C(year) | id", {"first_step": theirs.fixed_effects})
    # The two hold different constants, to which the moment is orthogonal.
    assert_allclose(again.tidy().estimate, held.tidy().estimate[ours.tidy().index], atol=1e-3)


@kinds("mnlogit", "negbin")
def test_arrays_shifts_and_units_change_nothing(kind):
    data, base = (
        DATA[kind].assign(w=lambda d: np.exp(d.x / 2)),
        fitted(kind, weights=np.exp(DATA[kind].x / 2)),
    )
    exog, limits = np.c_[1e4 * data.x + 1e6, data.d], {"upper": UPPER} if kind == "tobit" else {}
    ours = CLASSES[kind](
        data.y.to_numpy(), exog, data.id.to_numpy(), weights=data.w.to_numpy(), **limits
    ).fit()
    assert isinstance(ours.params, np.ndarray) and isinstance(ours.predict(), np.ndarray)
    assert_allclose(flat(ours.tvalues), flat(base.tvalues), atol=1e-5)
    assert_allclose(ours.predict(), base.predict(), atol=1e-6)


@kinds("ologit", "negbin")
def test_weight_two_is_a_duplicated_unit(kind):
    data = DATA[kind]
    doubled = pd.concat([data, data[data.id < 30].assign(id=lambda d: d.id + 1000)])
    ours, theirs = fitted(kind, weights=1 + (data.id < 30)), fitted(kind, doubled)
    assert_allclose(flat(ours.params), flat(theirs.params), atol=1e-6)
    assert_allclose(ours.get_margeff().margeff, theirs.get_margeff().margeff, atol=1e-6)


@every_kind
def test_order_zero_with_row_weights_repeats_rows(kind):
    data = DATA[kind].assign(w=lambda d: 1 + d.d + (d.year == 0))
    repeated = fitted(kind, data.loc[data.index.repeat(data.w)], order=0)
    for order in (0, 1):
        ours = fitted(kind, data, weights="w", order=order)
        assert_allclose(flat(ours.params), flat(repeated.params), atol=1e-7)


def test_reversing_the_categories_flips_the_signs():
    data = outcome_panel("oprobit", 100, categories=4).assign(w=lambda d: np.exp(d.x / 2))
    ours, flipped = (fitted("oprobit", own, weights="w") for own in (data, data.assign(y=-data.y)))
    x, d, first, second = ours.params
    assert_allclose(flipped.params, [-x, -d, second - first, second], atol=1e-5)


def test_another_base_gives_the_differences():
    data = DATA["mnlogit"]
    ours, other = (
        fitted("mnlogit"),
        fitted("mnlogit", data.assign(y=pd.Categorical(data.y, [2, 1, 0]))),
    )
    assert_allclose(other.params[1], ours.params[1] - ours.params[2], atol=1e-5)
    assert_allclose(other.predict()[[0, 1, 2]], ours.predict(), atol=1e-5)


@pytest.mark.parametrize("order", [0, 3])
def test_a_tobit_follows_its_outcomes_units_and_sign(order):
    data, base = DATA["tobit"], fitted("tobit", order=order)
    limits = {"lower": 7 - 1e5 * UPPER, "upper": 7}
    ours = fitted("tobit", data.assign(y=7 - 1e5 * data.y), order=order, **limits)
    assert_allclose(ours.params / [-1e5, -1e5, 1e10], base.params, atol=1e-6)
    for which, factor in {"mean": -1e5, "latent": -1e5, "censored": 1}.items():
        effects, expected = (r.get_margeff(which=which) for r in (ours, base))
        assert_allclose(effects.margeff / factor, expected.margeff, atol=1e-6)
        assert_allclose(effects.margeff_se / abs(factor), expected.margeff_se, atol=1e-6)
    assert_allclose(ours.predict(which="censored"), base.predict(which="censored"), atol=1e-6)
    assert_allclose(base.get_margeff(which="latent").margeff, base.params[:2])


@pytest.mark.parametrize(
    ("kind", "order"), [("ologit", 0), ("mnlogit", 0), ("negbin", 1), ("tobit", 2)]
)
def test_plug_in_averages_are_means_of_predictions(kind, order):
    data, result = DATA[kind], fitted(kind, formula="y ~ x * d | id + year", order=order)
    for which in ["mean", "censored"][: 1 + (kind == "tobit")]:

        def mean(rows=data, which=which, **changes):
            return np.ravel(result.predict(rows.assign(**changes), which=which).mean())

        slope = (mean(x=data.x + 1e-5) - mean(x=data.x - 1e-5)) / 2e-5
        expected = np.c_[slope, mean(d=1) - mean(d=0)].ravel()
        assert_allclose(result.get_margeff(order=0, which=which).margeff, expected, atol=1e-7)
        levels = result.get_counterfactual({"x": 1.0}, order=0, which=which).params[::2]
        assert_allclose(levels, mean(x=1.0), atol=1e-9)
        treated = data[data.d == 1]
        effect = result.get_att("d", order=0, which=which).params
        assert_allclose(effect, mean(treated) - mean(treated, d=0), atol=1e-9)


@kinds("ologit", "mnlogit")
def test_categories_keep_their_labels(kind):
    data = DATA[kind].assign(y=lambda d: pd.Categorical(WORDS[d.y], WORDS, ordered=True))
    result = fitted(kind, data)
    assert_same(result, fitted(kind))
    assert list(result.predict(data.head())) == list(result.fittedvalues) == list(WORDS)
    assert_allclose(result.resid_response.sum(axis=1), 0, atol=1e-12)
    effects = result.get_margeff(by="d").params
    assert_allclose(effects.sum(), 0, atol=1e-12)
    assert "x (high)[d=1]" in effects
    assert list(result.simulate().cat.categories) == list(WORDS)
    if kind == "ologit":
        assert list(result.params.index) == ["x", "d", "middle/high"] and result.df_model == 2
    else:
        assert result.params.shape == result.pvalues.shape == (2, 2)
        assert result.t_test("x (high) = 0").tvalue == pytest.approx(
            result.tvalues.loc["x", "high"]
        )
        assert result.wald_test_terms().table.df_constraint.tolist() == [2, 2]
        assert_same(fitted(kind, data, fit={"start_params": result.params}), result)


@kinds("oprobit", "mnlogit", "tobit")
def test_elasticities_are_slopes_of_the_log(kind):
    data, result = DATA[kind], fitted(kind, order=2)
    up, down = (np.log(result.predict(data.assign(x=data.x + h))) for h in (1e-5, -1e-5))
    effects = result.get_margeff(order=0, method="eydx").margeff[::2]
    assert_allclose(effects, np.ravel((up - down).mean()) / 2e-5, atol=1e-7)


def test_a_multinomial_has_an_event_study_for_each_category():
    data = DATA["mnlogit"].assign(treated=lambda d: d.id % 2)
    result = fitted("mnlogit", data, "y ~ x + i(year, treated, ref=2) | id + year")
    before = [f"year::{year}:treated (2) = 0" for year in (0, 1)]
    expected = result.wald_test(", ".join(before), scalar=True).pvalue
    assert result.test_pretrends("i(year, treated, ref=2) (2)").pvalue == pytest.approx(expected)


@pytest.mark.parametrize("order", [2, "full"])
def test_a_multinomial_of_effects_alone_keeps_the_shares(order):
    result = fitted("mnlogit", formula="y ~ 1 | id", order=order)
    assert_allclose(result.predict().mean(), np.bincount(DATA["mnlogit"].y) / 400, atol=0.02)


@every_kind
def test_simulated_outcomes_follow_the_predictions(kind):
    result = fitted(kind, order=0)
    drawn, expected = result.simulate(60).to_numpy(), result.predict().to_numpy()
    if expected.ndim == 2:
        drawn, expected = drawn == 1, expected[:, 1]
    assert drawn.mean() == pytest.approx(expected.mean(), rel=0.04)
    assert np.polyfit(expected, drawn.mean(axis=1), 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("kind", "method"), [("mnlogit", "units"), ("ologit", "parametric")])
def test_bootstrap_draws_lie_near_the_estimates(kind, method):
    draws = fitted(kind).bootstrap(2, method, margeff=True)
    assert (np.abs(draws.bias) < 4 * draws.draws_bse.mean()).all()


@kinds("mnlogit", "tobit")
@pytest.mark.filterwarnings("ignore:.*clusters")
def test_covariances_and_splits_agree_roughly(kind):
    data = outcome_panel(kind, 120, 8).assign(cell=lambda d: d.index % 77)
    model = model_of(kind, data, order=2)
    base = model.fit()
    for options in (
        {"cov_type": "nonrobust"},
        {"cluster": "cell"},
        {"split": "half"},
        {"split": 5, "first_step": "mle"},
    ):
        other = model.fit(**options)
        assert (np.abs(flat(other.params - base.params)) < 3 * flat(other.bse)).all()
        limit = np.log(1.3 if "nonrobust" in options.values() else 4)
        assert np.abs(np.log(flat(other.bse / base.bse))).max() < limit
        assert np.isfinite(other.get_margeff().margeff_se).all()


@kinds("mnlogit", "negbin")
def test_the_jackknife_refits_without_each_cluster(kind):
    data = DATA[kind].assign(state=lambda d: d.id // 34)
    ours = fitted(kind, data, order=0, fit={"cov_type": "jackknife", "cluster": "state"})
    moves = [
        flat(fitted(kind, data[data.state != s], order=0).params - ours.params) for s in range(3)
    ]
    assert_allclose(flat(ours.bse), np.sqrt(2 / 3 * np.square(moves).sum(axis=0)), rtol=1e-5)
    assert (ours.df_resid_inference > 1.7).all() and (ours.df_resid_inference <= 2).all()
    assert np.isfinite(ours.get_margeff().margeff_se).all()


@kinds("oprobit", "mnlogit", "tobit")
def test_results_are_saved_and_tabulated(kind, tmp_path):
    result = fitted(kind, formula="y ~ x + d | id + year")
    result.save(tmp_path / "saved.pickle")
    opened = OrthoResults.load(tmp_path / "saved.pickle")
    assert str(opened.summary()) == str(result.summary()) and opened.params.equals(result.params)
    assert opened.predict(DATA[kind]).equals(result.predict(DATA[kind]))
    assert_allclose(opened.get_margeff().margeff, result.get_margeff().margeff)
    opened.remove_data()
    assert pickle.loads(pickle.dumps(opened)).bse.equals(result.bse)
    assert f"{flat(result.params)[0]:.4f}" in str(summary_col([result.as_results()]))


def test_paths_moments_and_effects_work():
    model = model_of("mnlogit", DATA["mnlogit"])
    path = model.fit_path([0, 2])
    assert path.tests.converged.all()
    result = path.results[2]
    first = np.reshape(result.fixed_effects.to_numpy(), (100, -1))[:, 0]
    assert result.get_average("a_1", order=0).params.iloc[0] == pytest.approx(first.mean())
    assert result.variance_components().plugin.iloc[0] == pytest.approx(first.var())
    bias = (
        result.expected_moment([0, 2], [0.4], nsim=2).groupby("order").moment.apply(np.linalg.norm)
    )
    assert bias[2] < bias[0] / 5


@kinds("mnlogit", "negbin")
def test_collinear_regressors_are_dropped(kind):
    data = DATA[kind].assign(age=lambda d: d.id + d.year, twice=lambda d: 2 * d.x)
    with pytest.warns(OrthoWarning, match="Dropped '(age|twice)'"):
        ours = fitted(kind, data, "y ~ x + age + d + twice | id + year")
    assert_same(ours, fitted(kind, data, "y ~ x + d | id + year"))


@pytest.mark.parametrize(
    ("kind", "order"), [("ologit", 2), ("oprobit", 0), ("negbin", 2), ("tobit", 0), ("tobit", 2)]
)
def test_separated_rows_are_dropped_and_averaged_at_their_limit(kind, order):
    scale = 1e4 if kind == "tobit" else 1
    data = DATA[kind].assign(y=lambda d: d.y * scale)
    data["s"] = (data.y == 0) & (data.year == 0) & (data.groupby("id").y.transform("nunique") > 1)
    options = {"order": order} | ({"upper": UPPER * scale} if kind == "tobit" else {})
    with pytest.warns(OrthoWarning, match="Perfect prediction"):
        ours = fitted(kind, data, "y ~ x + d + s | id", **options)
    theirs = fitted(kind, data[~data.s], **options)
    assert_allclose(ours.params, theirs.params, rtol=1e-5)
    effects, expected = ours.get_margeff().params, theirs.get_margeff().params
    assert_allclose(effects[expected.index], expected * (~data.s).mean(), rtol=1e-4)
    lowest = np.reshape(ours.predict().to_numpy(), (len(data), -1))[data.s, 0]
    assert_allclose(lowest, kind.startswith("o"), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "column", "text"),
    [
        ("ologit", lambda d: 1 * (d.y > 1), "separation.*'s', '1/2'"),
        ("ologit", lambda d: d.y + 0.01 * d.year, "separation.*'s', '1/2'"),
        ("mnlogit", lambda d: (d.y != 1) & (d.id < 40), "category ., 's.*separation"),
        (
            "mnlogit",
            lambda d: d.x * (d.groupby("id").y.transform("max") < 2),
            "category 2.*not vary",
        ),
    ],
)
def test_separation_of_some_categories_is_refused(kind, column, text):
    data = DATA[kind].assign(s=column)
    with pytest.raises(OrthoError, match=text):
        fitted(kind, data, "y ~ x + d + s | id")


def ordinal(categories, ordered=True):
    return lambda d: pd.Categorical(WORDS[d.y], categories, ordered)


@pytest.mark.parametrize(
    ("kind", "outcome", "options", "text"),
    [
        (OrthoOrderedLogit, ordinal(WORDS, False), {}, "no order.*OrthoMNLogit"),
        (OrthoOrderedProbit, lambda d: WORDS[d.y], {}, "no order.*OrthoMNLogit"),
        (OrthoOrderedLogit, ordinal([*WORDS, "top"]), {}, "'top' of 'y' is empty"),
        (OrthoMNLogit, ordinal(["none", *WORDS]), {}, "'none' of 'y' is empty"),
        (OrthoOrderedLogit, lambda d: d.x, {}, "limit is 100.*OrthoOLS"),
        (OrthoMNLogit, lambda d: d.id, {}, "limit is 20.*OrthoOrderedLogit"),
        (OrthoMNLogit, 3, {}, "3 in every row"),
        (OrthoLogit, ordinal(WORDS), {}, "two levels.*OrthoOrderedLogit"),
        (OrthoProbit, lambda d: WORDS[d.y], {}, "two levels.*OrthoMNLogit"),
        (OrthoLogit, lambda d: d.y, {}, "OrthoOrderedLogit.*OrthoMNLogit.*OrthoNegativeBinomial"),
        (OrthoProbit, lambda d: (3 * d.x).clip(0), {}, "OrthoTobit"),
        (OrthoPoisson, lambda d: WORDS[d.y], {}, "numeric.*OrthoMNLogit"),
        (OrthoOLS, ordinal(WORDS), {}, "numeric.*OrthoOrderedLogit"),
        (OrthoNegativeBinomial, lambda d: d.y / 2, {}, "must be a count.*OrthoPoisson"),
        (OrthoNegativeBinomial, lambda d: d.x, {}, "negative.*OrthoOLS"),
        (OrthoTobit, lambda d: d.x, {}, "passes lower=0.*OrthoOLS"),
        (OrthoTobit, lambda d: d.y > 0, {"upper": 1}, "OrthoProbit"),
        (OrthoTobit, lambda d: -d.y, {"upper": 0}, "lower=None"),
        (OrthoTobit, lambda d: d.y, {"lower": np.nan}, "must be a number, a column"),
        (OrthoMNLogit, lambda d: d.y, {"offset": "x"}, "an index for each category"),
        (OrthoOrderedLogit, lambda d: d.y, {"fe_formula": "1 + x"}, "takes no slopes"),
    ],
)
def test_a_bad_outcome_or_option_names_the_remedy(kind, outcome, options, text):
    with pytest.raises(OrthoError, match=text):
        kind.from_formula("y ~ d | id", DATA["ologit"].assign(y=outcome), **options)


@pytest.mark.parametrize(
    ("kind", "formula", "text"),
    [
        ("mnlogit", "y ~ d + offset(x) | id", "no offset"),
        ("ologit", "y ~ d | id[year]", "no slopes"),
        ("mnlogit", "y ~ d | id | x ~ year", "one for each category"),
        ("negbin", "y ~ d + alpha | id", "named 'alpha'"),
    ],
)
def test_a_formula_that_the_class_lacks_is_refused(kind, formula, text):
    with pytest.raises(OrthoError, match=text):
        model_of(kind, DATA[kind].assign(alpha=lambda d: d.x), formula)


@kinds("oprobit", "negbin", "tobit")
def test_full_needs_a_sufficient_statistic(kind):
    with pytest.raises(NoOrthogonalMomentError, match="no sufficient statistic"):
        fitted(kind, order="full")


def test_exposure_is_an_offset_of_its_log():
    data = DATA["negbin"].assign(time=lambda d: 1 + d.year)
    ours, theirs = (
        fitted("negbin", data, exposure="time"),
        fitted("negbin", data, "y ~ x + d + offset(log(time)) | id"),
    )
    assert_same(ours, theirs)
    assert_allclose(ours.predict(data.assign(time=2 * data.time)), 2 * ours.predict())
