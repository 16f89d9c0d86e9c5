"""The default clusters, the warning about few of them, and the jackknife."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panel_data import KINDS, MODELS, build, make_panel, noisy_effects
from scipy import stats

from orthofe import OrthoError, OrthoLogit, OrthoNLS, OrthoOLS, OrthoPoisson, OrthoWarning
from orthofe.inference import jackknife

pytestmark = pytest.mark.filterwarnings("error::orthofe.OrthoWarning")


def few_treated(kind, treated=4, units=40):
    data = make_panel(kind, units, [8])
    return data.assign(d=1 * ((data.id < treated) & (data.t > 3)))


def described(result):
    return result.cov_kwds["description"]


def warned(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.fit(**options), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("kind", "order", "rtol"),
    [("ols", 2, 1e-6), ("poisson", 1, 1e-6), ("probit", 0, 1e-5), ("logit", 2, 0.05),
     ("logit", 3, 1e-5), ("logit", "full", 1e-5)],
)  # fmt: skip
def test_every_spelling_of_unit_and_period_effects_has_the_same_errors(kind, order, rtol):
    # At order 2 alone the crossed moment is another: it is orthogonal in the period effects too.
    data = make_panel(kind, 80, [5])
    spellings = ["x | id + t", "x | t + id", "x + C(t) | id"]
    spellings += ["x + C(id) | t"] * (kind == "ols")
    fits = [MODELS[kind].from_formula(f"y ~ {s}", data, order=order).fit() for s in spellings]
    assert_allclose([fit.bse["x"] for fit in fits], fits[0].bse["x"], rtol=rtol)
    assert "by id" in described(fits[1]) and "by id" in str(fits[1].get_margeff().summary())


def test_the_default_is_statsmodels_clustered_covariance():
    data = make_panel("ols", 32, [40])
    ours = OrthoOLS.from_formula("y ~ x | t + id", data).fit(cov_kwds={"use_correction": False})
    options = {"groups": data.id, "use_correction": False}
    theirs = smf.ols("y ~ x + C(t) + C(id)", data).fit(cov_type="cluster", cov_kwds=options)
    assert ours.bse["x"] == pytest.approx(theirs.bse["x"])
    assert described(ours.model.fit(cov_type="robust")) == "robust, 1,280 rows"


@pytest.mark.parametrize(
    ("effects", "arguments", "expected"),
    [
        ("Year + id", {}, "cluster, 32 by id"),
        ("stamp + id", {}, "cluster, 32 by id"),
        ("round + id", {"time": "round"}, "cluster, 32 by id"),
        ("round + id", {}, "cluster, 40 by round"),
        ("id + a^t", {}, "cluster, 32 by id"),
        ("b^t + a^t", {}, "cluster, 32 by a:b"),
        ("twin + id", {}, "cluster, 32 by id"),
        ("id", {"controls": "C(t)"}, "cluster, 32 by id"),
        ("t", {"controls": "C(id)"}, "cluster, 32 by id"),
        ("t", {}, "robust, 40 units"),
        ("t + d", {}, "robust, 1,280 rows"),
        ("t + wave", {}, "robust, 1,280 rows"),
    ],
)
def test_which_factor_is_the_default_cluster(effects, arguments, expected):
    data = make_panel("ols", 32, [40])
    data = data.assign(Year=data.t, round=data.t, a=data.id % 4, b=data.id // 4, wave=data.id)
    data = data.assign(stamp=pd.to_datetime(data.t, unit="D"), twin=(data.id + data.t) % 32)
    assert (
        described(OrthoOLS.from_formula(f"y ~ x | {effects}", data, **arguments).fit()) == expected
    )


def test_what_cannot_be_clustered_keeps_the_plain_sandwich():
    data = make_panel("logit", 12, [12])
    tetrads = OrthoLogit.from_formula("y ~ x | id + t", data, order="full")
    controls = OrthoLogit.from_formula("y ~ x", data, controls="z + d")
    network = OrthoLogit.from_formula("y ~ x", data[data.id < data.t], dyads=("id", "t"), order=0)
    for model in (tetrads, controls, network):
        default, robust = warned(model)[0], warned(model, cov_type="robust")[0]
        assert default.cov_type == "robust" and default.bse.equals(robust.bse)
        with pytest.raises(OrthoError, match="no clustered covariance|none by default"):
            model.fit(cov_type="jackknife")


@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_variance_components_ignore_the_default_clusters(kind):
    model = MODELS[kind].from_formula("y ~ x | id + t", make_panel(kind, 60, [6]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!The fit is clustered)")
        frames = [model.fit(cov_type=name).variance_components() for name in (None, "robust")]
    assert_allclose(*frames)


def test_the_bootstrap_resamples_the_default_clusters():
    data = make_panel("ols", 32, [40])
    spellings = ["x | t + id", "x + C(t) | id"]
    fits = [OrthoOLS.from_formula(f"y ~ {s}", data).fit() for s in spellings]
    crossed, panel = (fit.bootstrap(3) for fit in fits)
    assert_allclose(crossed.draws["x"], panel.draws["x"])
    assert_allclose(crossed.draws_bse["x"], panel.draws_bse["x"])


def test_three_way_clusters_add_up_by_inclusion_and_exclusion():
    data = make_panel("ols", 300, [6])
    data[["a", "b", "c"]] = np.random.default_rng(0).integers(35, size=(len(data), 3))
    model = build("ols", data)
    signs = {"a": 1, "b": 1, "c": 1, "a:b": -1, "a:c": -1, "b:c": -1, "a:b:c": 1}
    expected = sum(sign * model.fit(cluster=name).cov_params() for name, sign in signs.items())
    assert_allclose(model.fit(cluster=["a", "b", "c"]).cov_params(), expected, atol=1e-12)


def test_a_negative_variance_becomes_the_larger_one_way_variance():
    unit, t = np.divmod(np.arange(200), 5)
    repaired = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"id": unit, "t": t, "region": unit % 5, "x": rng.normal(size=200)})
        model = OrthoPoisson.from_formula("y ~ x | id", data.assign(y=rng.poisson(2, 200)))
        result, messages = warned(model, cluster=["region", "t"])
        assert "nonrobust" not in "".join(messages)
        if any("repaired" in message for message in messages):
            one_way = [warned(model, cluster=name)[0].bse["x"] for name in ("region", "t")]
            assert result.bse["x"] == pytest.approx(max(one_way))
            repaired += 1
    assert repaired


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "id", "cov_type": "robust"}, "takes no cluster"),
        ({"cluster": "id", "cov_kwds": {"groups": "id"}}, "Give one"),
        ({"cluster": ["id", "t", "d", "region"]}, "three dimensions"),
        ({"cluster": "regoin"}, "region"),
        ({"cluster": ["id", "t"], "cov_type": "jackknife"}, "one dimension"),
        ({"cov_type": "jackknife", "split": "random"}, "random splits"),
        ({"cov_type": "jackknife", "cov_kwds": {"use_correction": False}}, "Valid: 'groups'"),
    ],
)
def test_options_that_conflict_are_refused(options, message):
    with pytest.raises(OrthoError, match=message):
        build("ols", make_panel("ols")).fit(**options)


@pytest.mark.parametrize("kind", KINDS)
def test_one_warning_names_a_coefficient_that_rests_on_few_clusters(kind):
    (message,) = warned(build(kind, few_treated(kind)))[1]
    assert f"about {'c' if kind == 'nls' else 'd'!r}: " in message and "jackknife" in message
    build(kind, few_treated(kind, treated=20)).fit()
    build(kind, few_treated(kind)).fit(cov_type="nonrobust")


@pytest.mark.parametrize("options", [{}, {"cluster": "region"}])
def test_a_large_sample_does_not_hide_few_treated_clusters(options):
    assert "'d'" in warned(build("poisson", few_treated("poisson", 3, 2000)), **options)[1][0]


def test_the_dummy_of_a_thin_period_gets_no_warning():
    data = make_panel("ols", 40, [6])
    OrthoOLS.from_formula("y ~ x + C(t) | id", data[(data.t < 5) | (data.id < 3)]).fit()


@pytest.mark.parametrize(
    ("right", "arguments", "dummies"),
    [("| id + t", {}, "C(id) + C(t)"), ("| id", {"fe_formula": "1 + z"}, "C(id) + C(id):z")],
)
def test_the_degrees_are_the_effective_number_less_one(right, arguments, dummies):
    data = few_treated("poisson", units=20).assign(w=lambda d: 1 + d.id % 3, y=lambda d: d.y + 1)
    model = OrthoPoisson.from_formula(f"y ~ x + d {right}", data, order=0, weights="w", **arguments)
    result = model.fit(cov_type="jackknife")
    information = data.w * result.fittedvalues
    for j, (name, other) in enumerate(["xd", "dx"]):
        net = smf.wls(f"{name} ~ {other} + {dummies}", data, weights=information).fit().resid
        shares = (information * net**2).groupby(data.id).sum()
        assert result.df_resid_inference[j] == pytest.approx(
            shares.sum() ** 2 / (shares**2).sum() - 1
        )


def test_a_model_without_an_index_counts_clusters_as_an_index_model_does():
    data = few_treated("ols", units=16)
    named = {"groups": "id", "effects": "a", "start": {"b": 0, "c": 0}}
    general = OrthoNLS.from_formula("y ~ a + b * x + c * d", data, **named)
    fits = [model.fit(cov_type="jackknife") for model in (general, build("ols", data))]
    assert_allclose(fits[0].df_resid_inference[:2], fits[1].df_resid_inference[:2], rtol=1e-3)
    assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "arguments", "cluster", "supplied"),
    [
        ("logit", {}, "id", False),
        ("probit", {"time": "t", "lags": 1}, "id", False),
        ("poisson", {"groups": ["id", "t"], "order": 2}, "id", False),
        ("poisson", {}, "t", False),
        ("logit", {}, "id", True),
    ],
)
def test_the_jackknife_equals_refitting_without_each_cluster(kind, arguments, cluster, supplied):
    data = make_panel(kind, 12, [10])
    options = {"first_step": noisy_effects(data)} if supplied else {}
    result = build(kind, data, **arguments).fit(cov_type="jackknife", cluster=cluster, **options)
    moves = np.array(
        [
            warned(build(kind, data[data[cluster] != left], **arguments), **options)[0].params
            - result.params
            for left in data[cluster].unique()
        ]
    )
    assert_allclose(
        result.cov_params(), (1 - 1 / len(moves)) * moves.T @ moves, rtol=1e-3, atol=1e-6
    )


def test_the_jackknife_uses_its_degrees_everywhere():
    model = build("ols", few_treated("ols"))
    result = pickle.loads(pickle.dumps(model.fit(cov_type="jackknife")))
    law, effects = stats.t(result.df_resid_inference), result.get_margeff()
    assert 2 < result.df_resid_inference[1] < 4 < 25 < result.df_resid_inference[0]
    assert_allclose(result.pvalues, 2 * law.sf(result.tvalues.abs()))
    assert_allclose(result.conf_int(0.1)[1], result.params + law.isf(0.05) * result.bse)
    assert_allclose(result.summary2().tables[1]["P>|t|"], result.pvalues)
    assert_allclose(result.t_test("x, d").conf_int(), result.conf_int()[:2])
    assert_allclose(result.wald_test_terms().table.pvalue.astype(float), result.pvalues[:2])
    assert result.wald_test("x, d", scalar=True).df_denom == result.df_resid_inference[1]
    # A linear model's partial effects are its coefficients.
    assert_allclose(effects.conf_int(), result.conf_int()[:2], rtol=1e-6)
    assert_allclose(effects.as_results().pvalues, result.pvalues[:2], rtol=1e-4)
    assert "jackknife, 40 by id" in str(effects.summary())
    path = model.fit_path([2], cov_type="jackknife").summary_frame().set_index("name")
    assert_allclose(path.lower[["d", "dy/dx[d]"]], result.conf_int()[0]["d"], rtol=1e-6)
    normal = model.fit(cov_type="jackknife", use_t=False)
    assert_allclose(normal.pvalues, 2 * stats.norm.sf(result.tvalues.abs()))


@pytest.mark.parametrize("right", ["d", "x + d"])
def test_the_jackknife_never_rejects_on_one_treated_cluster(right):
    model = OrthoOLS.from_formula(f"y ~ {right} | id + t", few_treated("ols", 1, 20))
    with pytest.warns(OrthoWarning, match="'d' cannot be estimated without one"):
        result = model.fit(cov_type="jackknife")
    assert (
        result.df_resid_inference[-2] == 1
        and min(result.pvalues["d"], result.get_margeff().pvalues["d"]) > 0.4
    )


def test_among_very_many_clusters_only_the_large_ones_are_refitted(monkeypatch):
    model = build("poisson", few_treated("poisson", units=60))
    exact = model.fit(cov_type="jackknife")
    monkeypatch.setattr(jackknife, "MOST_REFITS", 10)
    assert_allclose(model.fit(cov_type="jackknife").bse, exact.bse, rtol=0.01)
    monkeypatch.setattr(jackknife, "MOST_ROWS", 1000)
    with pytest.raises(OrthoError, match="fit 480 rows 10 times"):
        model.fit(cov_type="jackknife")
