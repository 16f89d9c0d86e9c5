"""However the data arrive, the estimates are the same or the error says why not."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from panel_data import KINDS, MODELS, assert_same_fit, build, make_panel
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from orthofe import OrthoError, OrthoLogit, OrthoPoisson, OrthoWarning

DATA = {kind: make_panel(kind) for kind in KINDS}
LOGIT = DATA["logit"]
IDS = {
    "text": lambda d: d.assign(id="u" + d.id.astype(str)),
    "float": lambda d: d.assign(id=d.id / 7),
    "negative": lambda d: d.assign(id=-d.id),
    "huge": lambda d: d.assign(id=d.id + 2**62),
    "categorical": lambda d: d.assign(id=pd.Categorical(d.id, categories=range(200, -5, -1))),
    "date": lambda d: d.assign(id=pd.Timestamp("2000-01-01") + pd.to_timedelta(d.id, "D")),
    "index level": lambda d: d.set_index(["id", "t"]),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated index": lambda d: d.set_axis(d.t),
    "nullable": lambda d: d.convert_dtypes(),
    "polars": lambda d: pl.DataFrame({name: d[name].to_numpy() for name in d}),
}


@pytest.fixture(scope="module")
def fits():
    return {kind: build(kind, data).fit() for kind, data in DATA.items()}


@pytest.mark.parametrize("form", IDS)
@pytest.mark.parametrize("kind", ["logit", "poisson", "nls"])
def test_the_form_of_ids_and_rows_changes_nothing(fits, kind, form):
    data = IDS[form](DATA[kind])
    result = build(kind, data).fit()
    assert_same_fit(result, fits[kind])
    np.testing.assert_allclose(result.predict(data), result.fittedvalues)


@pytest.mark.parametrize("kind", KINDS)
def test_series_are_aligned_by_index_and_data_are_not_changed(kind):
    data = DATA[kind].assign(w=lambda d: 1.0 + d.id % 3)
    before, other = data.copy(), data.sample(frac=1, random_state=1)
    named = build(kind, data, offset="z", weights="w").fit(
        cov_type="cluster", cov_kwds={"groups": "region"}
    )
    model = build(kind, data, groups=other.id, offset=other.z, weights=other.w)
    assert_same_fit(model.fit(cov_type="cluster", cov_kwds={"groups": other.region}), named)
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(OrthoError, match="ambiguous"):
        build(kind, data.set_axis(data.t), groups=other.set_axis(other.t).id)


def test_changing_the_data_after_a_fit_changes_no_result():
    data = LOGIT.copy()
    result = build("logit", data).fit()
    before = result.get_margeff().margeff, result.get_average("a * z").params
    data.loc[:, ["x", "z"]] = 0.0
    np.testing.assert_array_equal(result.get_margeff().margeff, before[0])
    np.testing.assert_array_equal(result.get_average("a * z").params, before[1])


@pytest.mark.parametrize("kind", KINDS)
def test_one_mask_serves_every_column(kind):
    data = (
        DATA[kind]
        .assign(w=2.0)
        .astype({"y": "Float64", "d": "Int64", "id": object, "region": float})
    )
    holes = {
        "y": pd.NA,
        "x": np.nan,
        "d": pd.NA,
        "id": None,
        "z": np.nan,
        "w": np.nan,
        "region": np.nan,
    }
    for row, (column, hole) in enumerate(holes.items()):
        data.loc[11 * row, column] = hole
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    result = build(kind, data.set_axis(data.t), offset="z", weights="w").fit(**options)
    assert_same_fit(result, build(kind, data.dropna(), offset="z", weights="w").fit(**options))
    assert "Dropped 7 rows: missing values" in str(result.summary())
    with pytest.raises(OrthoError, match="'x' \\(1 rows\\)"):
        build(kind, data, missing="raise")


@pytest.mark.parametrize(
    "subset", [LOGIT.t > 0, (LOGIT.t > 0).to_numpy(), LOGIT.index[LOGIT.t > 0], "later"]
)
def test_subsets(subset):
    result = build("logit", LOGIT.assign(later=LOGIT.t > 0), subset=subset, offset=LOGIT.z).fit()
    assert_same_fit(result, build("logit", LOGIT[LOGIT.t > 0], offset="z").fit())


def test_infinite_and_undefined_terms_are_named():
    with pytest.raises(OrthoError, match=r"'np.log\(t\)' is infinite in 120 rows"):
        OrthoLogit.from_formula("y ~ x + np.log(t) | id", LOGIT)
    with pytest.warns(OrthoWarning, match="cannot be computed in 120 rows"):
        result = OrthoLogit.from_formula("y ~ x + np.log(t - 0.5) | id", LOGIT).fit()
    assert result.dropped["undefined term"] == 120


@pytest.mark.parametrize(
    ("outcome", "sign"),
    [
        (LOGIT.y == 1, 1),
        (LOGIT.y.astype("boolean"), 1),
        (LOGIT.y.map({0: "no", 1: "yes"}), 1),
        (LOGIT.y.map({0: "out", 1: "in"}), -1),
        (pd.Categorical.from_codes(LOGIT.y, ["out", "in", "unused"]), 1),
    ],
)
def test_codings_of_a_binary_outcome(fits, outcome, sign):
    result = build("logit", LOGIT.assign(y=outcome)).fit()
    np.testing.assert_allclose(result.params, sign * fits["logit"].params, rtol=1e-7)
    assert ("coded 1 for" in str(result.summary())) == (outcome.dtype.kind != "b")


@pytest.mark.parametrize(
    ("kind", "outcome", "listed"),
    [
        ("logit", LOGIT.y + 1, "2.0"),
        ("probit", LOGIT.y * 1.5, "1.5"),
        ("poisson", LOGIT.y - 9, "-9"),
    ],
)
def test_other_outcomes_are_listed(kind, outcome, listed):
    with pytest.raises(OrthoError, match=listed):
        build(kind, LOGIT.assign(y=outcome))


@pytest.mark.parametrize("kind", ["logit", "nls"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda s: s.str.replace(".", ","),
        lambda s: s.mask(s.index == 3, "."),
        lambda s: "1,2" + s.str[-2:],
    ],
)
def test_numbers_read_as_text(kind, spoil):
    data = DATA[kind].assign(x=spoil(DATA[kind].x.astype(str)))
    with pytest.raises(OrthoError, match="'x' looks numeric but is stored as text, for example"):
        build(kind, data)


@pytest.mark.parametrize(
    "ids", [LOGIT.id + 2.0**62, LOGIT.id.astype(str).mask(LOGIT.index == 0, "0 ")]
)
def test_mangled_ids_are_refused(ids):
    with pytest.raises(OrthoError, match="too large|surrounding spaces"):
        build("logit", LOGIT.assign(id=ids))


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("kind", MODELS)
def test_absorbed_and_collinear_regressors_are_dropped(kind, scale):
    data = DATA[kind].assign(
        fixed=lambda d: scale * d.effect, age=lambda d: scale * (d.t + 30.1 + d.id)
    )
    with pytest.warns(OrthoWarning, match="Dropped") as caught:
        result = MODELS[kind].from_formula("y ~ x + fixed + age + C(t) | id", data).fit()
    assert_same_fit(result, MODELS[kind].from_formula("y ~ x + C(t) | id", data).fit())
    for text in (str([str(w.message) for w in caught]), str(result.summary())):
        assert "'fixed'" in text and "'age'" in text
    with pytest.warns(OrthoWarning, match="no partial effect"):
        assert not {"age", "fixed"} & set(result.get_margeff().params.index)


def test_a_regressor_that_varies_only_where_the_outcome_does_not_is_dropped(fits):
    constant = LOGIT.groupby("id").y.transform("nunique") == 1
    with pytest.warns(OrthoWarning, match="'idle'"):
        result = OrthoLogit.from_formula(
            "y ~ x + d + idle | id", LOGIT.assign(idle=constant * LOGIT.z)
        ).fit()
    assert_same_fit(result, fits["logit"])


@pytest.mark.parametrize("order", [0, 2, "full"])
@pytest.mark.parametrize(
    ("kind", "columns", "named"),
    [
        ("logit", lambda d: {"p": d.y * (d.id < 9), "q": d.z}, "'p'"),
        ("logit", lambda d: {"p": d.y * (d.id % 2) + 5 * d.z, "q": d.z}, "'p', 'q'"),
        ("poisson", lambda d: {"p": (d.y == 0) * (d.id < 30) * 1, "q": d.z}, "'p'"),
        ("poisson", lambda d: {"p": (d.y == 0) * (d.id < 30) + d.z, "q": d.z}, "'p', 'q'"),
    ],
)
def test_perfect_prediction_is_named(kind, columns, named, order):
    data = DATA[kind].assign(**columns(DATA[kind]))
    with pytest.warns(OrthoWarning, match=f"Perfect prediction.*{named}"):
        result = MODELS[kind].from_formula("y ~ x + p + q | id", data, order=order).fit()
    assert result.mle_retvals["converged"]
    assert result.dropped["perfectly predicted by a regressor"] > 0


@pytest.mark.parametrize("order", [0, 2, "full"])
def test_perfect_prediction_through_unit_trends_is_never_converged(order):
    data = make_panel("logit", 150, [7])
    data["p"] = data.y + data.t * data.effect * 5
    with pytest.raises(OrthoError, match="Perfect prediction.*'p'"):
        OrthoLogit.from_formula("y ~ x + p | id", data, order=order, fe_formula="1 + t").fit()


@pytest.mark.parametrize("kind", KINDS)
def test_units_with_one_row_are_counted_and_change_nothing(fits, kind):
    data = pd.concat([DATA[kind], DATA[kind].head(7).assign(id=range(500, 507))])
    result = build(kind, data).fit()
    assert_same_fit(result, fits[kind])
    assert result.dropped["one row"] == 7
    assert result.get_margeff().nobs == len(data)


@pytest.mark.parametrize("data", [LOGIT.assign(y=LOGIT.id % 2), LOGIT[LOGIT.t == 0]])
def test_nothing_left_says_why(data):
    with pytest.raises(OrthoError, match="constant outcome, or only one row"):
        build("logit", data).fit()


@pytest.mark.parametrize("kind", ["logit", "poisson"])
@pytest.mark.parametrize("time", [None, "t"])
def test_a_lagged_outcome_is_recognised(kind, time):
    data = DATA[kind].assign(d=DATA[kind].groupby("id").y.shift()).sample(frac=1, random_state=0)
    with pytest.warns(OrthoWarning, match="'d' looks like the lagged outcome.*lags=1"):
        build(kind, data, time=time).fit()


@pytest.mark.parametrize("order", [0, 2, 4, "full"])
def test_one_very_long_unit_and_swapped_outcomes(order):
    data = pd.concat([LOGIT, make_panel("logit", 1, [4000], seed=3).assign(id=-1)])
    result = build("logit", data, order=order).fit()
    swapped = build("logit", data.assign(y=1 - data.y), order=order).fit()
    assert result.converged and abs(result.params["x"] - 0.6) < 0.15
    np.testing.assert_allclose(swapped.params, -result.params, rtol=1e-7)
    np.testing.assert_allclose(swapped.bse, result.bse, rtol=1e-6)


def test_a_long_unit_matches_the_conditional_recursion_in_logs():
    data = make_panel("logit", 2, [1500, 40], seed=3)
    theta = OrthoLogit.from_formula("y ~ x | id", data, order="full").fit().params["x"]

    def loglike(slope):
        total = 0.0
        for _, unit in data.groupby("id"):
            sums = np.r_[0.0, np.full(unit.y.sum(), -np.inf)]
            for index in slope * unit.x:
                sums[1:] = np.logaddexp(sums[1:], sums[:-1] + index)
            total += slope * unit.x @ unit.y - sums[-1]
        return total

    assert (loglike(theta + 1e-4) - loglike(theta - 1e-4)) / 2e-4 == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "order"), [("logit", 2), ("logit", "full"), ("probit", 3), ("poisson", 1), ("ols", 2)]
)
def test_units_and_origins_of_regressors_move_nothing_else(kind, order):
    data = DATA[kind].assign(year=lambda d: d.t + 1980, dollars=lambda d: 1e7 * (d.x + 100))
    plain = MODELS[kind].from_formula("y ~ x + t + I(t**2) | id", data, order=order).fit()
    wild = (
        MODELS[kind].from_formula("y ~ dollars + year + I(year**2) | id", data, order=order).fit()
    )
    np.testing.assert_allclose(wild.tvalues.iloc[[0, 2]], plain.tvalues.iloc[[0, 2]], rtol=1e-5)
    np.testing.assert_allclose(wild.fittedvalues, plain.fittedvalues, rtol=1e-5, atol=1e-7)
    ours, theirs = wild.get_margeff(), plain.get_margeff()
    np.testing.assert_allclose(ours.margeff * [1e7, 1], theirs.margeff, rtol=1e-5)
    np.testing.assert_allclose(ours.margeff_se * [1e7, 1], theirs.margeff_se, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_poisson_flows_in_any_unit(unit, order):
    data = DATA["poisson"]
    plain, scaled = (
        build("poisson", d, order=order).fit() for d in (data, data.assign(y=unit * data.y))
    )
    assert_same_fit(scaled, plain)
    np.testing.assert_allclose(
        scaled.get_margeff().margeff, unit * plain.get_margeff().margeff, rtol=1e-7
    )


def test_indices_far_apart_within_units():
    rng, data = np.random.default_rng(0), make_panel("logit", 400, [4])
    data["x"] *= np.where(data.id % 4 == 0, 60, 1)
    data["y"] = (rng.random(len(data)) < special.expit(data.x + data.effect)).astype(int)
    full = build("logit", data, order="full").fit()
    np.testing.assert_allclose(build("logit", data, order=4).fit().params, full.params, atol=1e-6)
    assert abs(build("logit", data).fit().params["x"] - full.params["x"]) < 0.3 * full.bse["x"]


@pytest.mark.parametrize("kind", ["logit", "probit", "poisson", "nls"])
def test_stopping_early_is_reported(kind):
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        result = build(kind, DATA[kind]).fit(maxiter=1)
    assert result.mle_retvals == {"converged": False, "iterations": 1}
    assert "did not converge" in str(result.summary())


@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_of_two_is_a_duplicated_unit(kind):
    data = DATA[kind].assign(w=lambda d: 1.0 + (d.id < 40))
    weighted = build(kind, data, weights="w").fit()
    doubled = build(
        kind, pd.concat([data, data[data.id < 40].assign(id=lambda d: -1 - d.id)])
    ).fit()
    np.testing.assert_allclose(weighted.params, doubled.params, rtol=1e-7)
    np.testing.assert_allclose(
        weighted.get_margeff().margeff, doubled.get_margeff().margeff, rtol=1e-7
    )
    for cov_type in ("robust", "nonrobust"):
        fits = (build(kind, data, weights=w).fit(cov_type=cov_type) for w in ("w", 1e3 * data.w))
        assert_same_fit(*fits)


def test_exposure_is_a_logged_offset_everywhere():
    data = DATA["poisson"].assign(log_z=lambda d: np.log(d.z))
    exposed, offset = (
        build("poisson", data, exposure="z").fit(),
        build("poisson", data, offset="log_z").fit(),
    )
    assert_same_fit(exposed, offset)
    np.testing.assert_allclose(exposed.get_margeff().margeff, offset.get_margeff().margeff)
    np.testing.assert_allclose(exposed.predict(data.assign(z=2 * data.z)), 2 * offset.fittedvalues)
    assert exposed.get_counterfactual({"z": 2 * data.z}).params["difference"] == pytest.approx(
        data.y.mean()
    )
    with pytest.raises(OrthoError, match="exposure must be positive"):
        OrthoPoisson.from_formula("y ~ x | id", data, exposure="t")


@pytest.mark.parametrize(
    ("attempt", "listed"),
    [
        (lambda: build("logit", LOGIT, ordr=3), "Did you mean 'order'"),
        (lambda: build("logit", LOGIT, exposure="z"), "'offset'"),
        (lambda: build("nls", LOGIT, fe_formula="1 + t"), "slopes in its expression"),
        (lambda: build("logit", LOGIT, groups="idd"), "Did you mean 'id'"),
        (lambda: build("logit", LOGIT, groups=None), "no effects"),
        (lambda: build("logit", LOGIT, order="ful"), "'full'"),
        (lambda: build("logit", LOGIT, order=2.5), "whole number"),
        (lambda: build("logit", LOGIT, order=10**9), "limit of 16"),
        (lambda: build("logit", LOGIT, missing="dorp"), "'drop'"),
        (lambda: build("logit", LOGIT.head(0)), "no rows"),
        (lambda: OrthoLogit.from_formula("y ~ xx | id", LOGIT), "Did you mean 'x'"),
        (lambda: OrthoLogit.from_formula("y ~ x | id", LOGIT, groups="t"), "not in both"),
        (lambda: OrthoLogit.from_formula("y ~ x.shift() | id", LOGIT), "other rows"),
        (lambda: build("logit", LOGIT).fit(method="bfgs"), "'first_step'"),
        (lambda: build("logit", LOGIT).fit(cov_type="HC1"), "'nonrobust'"),
        (lambda: build("logit", LOGIT).fit(cov_kwds={"groups": "id"}), "'use_correction'"),
        (lambda: build("logit", LOGIT).fit(cov_type="cluster"), "needs cov_kwds"),
        (lambda: build("logit", LOGIT).fit(first_step="mel"), "'shrink'"),
        (lambda: build("logit", LOGIT).fit(first_step=LOGIT.x[:9]), "no effect for 111 ids"),
        (lambda: build("logit", LOGIT).fit(split="halve"), "'half'"),
        (lambda: build("logit", LOGIT).fit(split=5), "leaves no row"),
        (lambda: build("logit", LOGIT).fit(n_splits=3), "split='random'"),
        (lambda: build("logit", LOGIT).fit(cross_fit=True), "needs a split"),
        (lambda: build("logit", LOGIT).fit(start_params=[1.0]), "'x', 'd'"),
        (lambda: build("logit", LOGIT, time="d").fit(split=2), "time repeats"),
        (lambda: build("logit", LOGIT).fit().get_margeff(at="mean"), "'overall'"),
        (lambda: build("logit", LOGIT).fit().get_margeff(method="dxdy"), "'eyex'"),
    ],
)
def test_a_bad_option_is_refused_with_the_valid_ones(attempt, listed):
    with pytest.raises(OrthoError, match=listed):
        attempt()


def test_few_clusters_and_a_repaired_covariance_are_announced():
    data = LOGIT.assign(few=LOGIT.id % 3, period=LOGIT.t % 2)
    with pytest.warns(OrthoWarning) as caught:
        model = OrthoLogit.from_formula("y ~ x + d + z + C(t) | id", data)
        result = model.fit(cov_type="cluster", cov_kwds={"groups": ["few", "period"]})
    assert ["only 2 clusters" in str(caught[0].message), "repaired" in str(caught[1].message)] == [
        True
    ] * 2
    assert "3 by few and 2 by period" in str(result.summary())
    assert np.linalg.eigvalsh(result.cov_params()).min() > -1e-12
