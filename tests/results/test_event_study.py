"""Event studies are averages of the change in the index, whatever the spelling and the coding."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from orthofe import OrthoError, OrthoLogit, OrthoMNLogit, OrthoOLS, OrthoPoisson, OrthoWarning

pytestmark = pytest.mark.filterwarnings("error::orthofe.OrthoWarning")
SUNAB = "sunab(cohort, year, pre=True)"


def staggered(units=120, cohorts=(4, 5, np.nan)):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(6 * units), 6)
    df = pd.DataFrame({"id": unit, "year": 1 + t, "cohort": np.resize(cohorts, units)[unit]})
    df["rel"] = (df.year - df.cohort).fillna(-1).astype(int)
    df["D"], df["treat"], df["arm"] = 1 * (df.rel >= 0), 1 * (unit % 3 == 0), unit % 3
    df["z"], df["w"] = rng.normal(5, 1, units)[unit], 1.0 + unit % 4
    df["y"] = rng.normal(size=units)[unit] + df.D * df.z / 5 + rng.normal(size=len(df))
    df["n"], df["b"] = rng.poisson(np.exp(df.y / 2)), 1 * (df.y > 0.3)
    return df.assign(c=np.digitize(df.y, [-0.3, 1]))


DATA = staggered()


def fit(right, data=DATA, model=OrthoOLS, left="y", **options):
    return model.from_formula(f"{left} ~ {right} | id + year", data, **options).fit()


def drawn(results, **options):
    """Return each series' (time, estimate) pairs without the references, and the legend."""
    results.plot_event_study(ax=(ax := Figure().subplots()), **options)
    series = [line.get_xydata() for line in ax.lines if line.get_gid() == "estimates"]
    return [xy[~np.isnan(xy[:, 1])] for xy in series], [t.get_text() for t in ax.get_legend().texts]


def test_a_point_is_the_weighted_mean_of_its_rows_changes_also_without_the_data():
    result = fit(f"{SUNAB} + {SUNAB}:z + i(year, z, ref=1)", weights="w")
    own = np.array(["cohort" in name for name in result.model.exog_names[:-1]])
    change = pd.Series(result.model.exog[:, own] @ result.params[:-1][own])
    sums = (change * DATA.w).groupby(DATA.rel).sum() / DATA.w.groupby(DATA.rel).sum()
    averages = result.get_att(by="event", scale="index", sampling=False)
    statistic = averages.test_pretrends().statistic
    result.remove_data()
    for one in (averages, result, pickle.loads(pickle.dumps(result))):
        (points,), legend = drawn(one)
        assert_allclose(points, sums.drop(-1).reset_index(), rtol=1e-8)
        assert one.test_pretrends().statistic == pytest.approx(statistic)
        assert legend[0].startswith("y: Linear Regression")


@pytest.mark.parametrize(
    "spellings",
    [
        [f"{SUNAB} + {SUNAB}:half", f"{SUNAB}:C(half)", f"C(half):{SUNAB}"],
        [f"{SUNAB} + sunab(cohort, year):z", f"{SUNAB} + sunab(cohort, year):center(z)"],
        [f"{SUNAB} + D:z", f"{SUNAB} + D:I(3 - z)"],
        ["i(rel, ref=-1) + i(rel, ref=-1):z", "i(rel, ref=-1) + i(rel, I(3 - z), ref=-1)"],
        [
            "i(year, treat, ref=3) + i(year, treat, ref=3):z",
            "i(year, ref=3):treat + treat:center(z):i(year, ref=3)",
        ],
    ],
)
def test_the_spelling_of_a_moderator_changes_nothing(spellings):
    fits = [fit(right, DATA.assign(half=DATA.id % 2)) for right in spellings]
    for other in fits[1:]:
        assert_allclose(drawn(other)[0], drawn(fits[0])[0], rtol=1e-6)
        assert other.test_pretrends().statistic == pytest.approx(fits[0].test_pretrends().statistic)


def test_a_moderator_on_a_boolean_treatment_is_not_silently_held_still():
    with pytest.warns(OrthoWarning, match="'D' repeats the treatment"):
        fit(f"{SUNAB} + n + D:n", DATA.astype({"D": bool}))


def test_arms_are_series_that_are_tested_jointly():
    term = "i(year, C(arm), ref=3, ref2=2)"
    result = fit(term)
    series, legend = drawn(result)
    for arm, points in enumerate(series):
        assert_allclose(points[:, 1], result.params.filter(like=f"arm::{arm}"))
        assert f"arm::{arm} (pre-periods, jointly" in legend[arm]
    joint = result.wald_test(np.eye(11)[result.params.index.str.match("year::[12]")], scalar=True)
    assert len(series) == 2 and result.test_pretrends().statistic == pytest.approx(joint.statistic)
    assert result.test_pretrends(f"{term}[arm::1]").df_denom == 2
    by_cohort = fit(SUNAB).get_att(by=["cohort", "event"])
    assert len(drawn(by_cohort)[0]) == 2 and by_cohort.test_pretrends().df_denom == 5
    assert by_cohort.test_pretrends("ATT[cohort=4]").df_denom == 2


@pytest.mark.parametrize(
    ("labels", "ref", "leads"),
    [
        ([-3, -2, -1, 0, 1, 2], [-3], [1, 2]),
        ([-3, -2, -1, 0, 1, 2], [-1, 2], [0, 1]),
        ([2001, 2002, 2003, 2004, 2005, 2006], [2003, 2006], [0, 1]),
        (pd.Categorical([10, 11, 12, 1, 2, 3], [10, 11, 12, 1, 2, 3], True), [12], [0, 1]),
        (pd.cut(np.arange(-3, 3), [-9, -3, -2, -1, 0, 1, 9]), ["(-9, -3]"], [1, 2]),
        (pd.Categorical([*"fedcba"], [*"fedcba"], True), ["d", "a"], [0, 1]),
        (["<=-3", "-2", "-1", "0", "1", "2+"], ["-1"], [0, 1]),
    ],
)
def test_which_times_come_before_treatment(labels, ref, leads):
    when = pd.Series(labels).iloc[DATA.year - 1].reset_index(drop=True)
    result = fit(f"i(when, treat, ref={ref})", DATA.assign(when=when))
    names = [f"when::{labels[j]}:treat" for j in leads]
    expected = result.wald_test(
        np.eye(len(result.params))[result.params.index.isin(names)], scalar=True
    )
    assert result.test_pretrends().statistic == pytest.approx(expected.statistic)
    assert_allclose(drawn(result)[0][0][:2, 1], result.params[names])


def test_a_window_keeps_its_times_alone():
    result = fit(SUNAB)
    whole, part = result.get_att(by="event"), result.get_att(by="event", window=(-3, 1))
    assert list(part.tidy().event) == [-3, -2, 0, 1]
    assert_allclose(part.cov_params(), whole.cov_params().iloc[1:5, 1:5])
    assert list(drawn(result, window=(-2.5, None))[0][0][:, 0]) == [-2, 0, 1, 2]
    assert whole.test_pretrends(window=(-3, 9)).statistic == part.test_pretrends().statistic
    assert result.test_pretrends(window=(-3, 9)).df_denom == 2
    assert result.get_att(window=(0, 0)).params["ATT"] == pytest.approx(
        whole.params["ATT[event=0]"]
    )
    for window, message in [(5, "first and a last"), ((7, 9), "none of"), (("a", 1), "end of")]:
        for call in (result.get_att, result.test_pretrends):
            with pytest.raises(OrthoError, match=message):
                call(window=window)


def test_a_multinomial_has_a_study_for_each_category():
    result = fit("sunab(cohort, year)", model=OrthoMNLogit, left="c")
    averages = result.get_att(by="event", scale="index").params
    (points,), _ = drawn(result, term="sunab(cohort, year) (2)")
    assert_allclose(points[:, 1], averages.filter(like="ATT (2)"))
    assert points[-1, 1] == pytest.approx(result.params.loc["year::2:cohort::4", 2])
    flat = result.as_results()
    assert pickle.loads(pickle.dumps(flat)).params.equals(flat.params)


def test_files_of_format_2_are_read_as_averages_or_say_that_they_cannot_be():
    result = fit(f"{SUNAB} + {SUNAB}:z")
    expected, inner = drawn(result)[0], result._results
    weights = {time: {f"year::{time}:cohort::4": 1.0} for time in (-2, 0)}
    old = {SUNAB: {"axis": "event time", "weights": weights, "references": [-1], "lost": []}}
    inner._record = replace(inner._record, layout=inner._record.layout | {"studies": old})
    assert_allclose(drawn(result)[0], expected)
    result.remove_data()
    with pytest.warns(OrthoWarning, match="at a moderator of zero"):
        assert result.test_pretrends().df_denom == 1


def test_a_study_without_untreated_units_says_what_it_is_measured_against():
    with pytest.warns(OrthoWarning, match="Dropped"):
        result = fit("i(rel, ref=-1)", DATA.dropna())
    with pytest.warns(OrthoWarning, match="not identified: 'rel::2'"):
        result.test_pretrends()


@pytest.mark.parametrize(("model", "left"), [(OrthoPoisson, "n"), (OrthoLogit, "b")])
def test_scales_of_one_coefficient(model, left):
    result = fit("D", model=model, left=left)
    index, ratio = (result.get_att("D", scale=scale) for scale in ("index", "ratio"))
    assert_allclose([index.params["ATT"], index.bse["ATT"]], [result.params.D, result.bse.D])
    means = result.get_counterfactual({"D": 0}, subset="D")
    without, gap = means.params
    slopes = np.array([1 / (without - gap) - 1 / without, -1 / (without - gap)])
    error = np.sqrt(slopes @ means.cov_params() @ slopes)
    assert ratio.params["ATT"] == pytest.approx((without - gap) / without)
    ends = ratio.params["ATT"] * np.exp(np.array([-1.959964, 1.959964]) * error)
    for shown in (ratio, pickle.loads(pickle.dumps(ratio)), ratio.as_results()):
        assert_allclose(np.ravel(shown.conf_int()), ends, rtol=1e-4)
        assert shown.tvalues["ATT"] == pytest.approx(np.log(ratio.params["ATT"]) / error, rel=1e-3)
    if model is OrthoPoisson:
        assert_allclose(np.log(ends), result.conf_int().loc["D"], rtol=1e-4)


def test_a_ratio_needs_positive_means():
    with pytest.raises(OrthoError, match="has no ratio"):
        fit("D", DATA.assign(y=DATA.y - 9)).get_att("D", scale="ratio")


def test_the_index_leaves_out_a_cell_that_is_infinite():
    data = DATA.assign(n=DATA.n * ~((DATA.cohort == 4) & (DATA.year == 4)))
    with pytest.warns(OrthoWarning, match="Perfect prediction"):
        result = fit("sunab(cohort, year)", data, OrthoPoisson, "n")
    with pytest.warns(OrthoWarning, match="Left out 40 treated rows whose change in the index"):
        first = result.get_att(by="event", scale="index").params.iloc[0]
    assert first == pytest.approx(result.params["year::0:cohort::5"])


@pytest.mark.parametrize("effects", ["id + year", "id"])
def test_time_since_treatment_is_not_taken_for_the_calendar(effects):
    data = staggered(cohorts=(1, 2, np.nan)).assign(year=lambda d: d.year - 1)
    data["since"] = (data.year - data.cohort).fillna(-9)
    with pytest.raises(OrthoError, match="'since' is the time since treatment"):
        OrthoOLS.from_formula(f"y ~ sunab(cohort, since) | {effects}", data)


def test_the_never_treated_are_a_level_of_the_cohort():
    formula = "y ~ sunab(cohort, year) | cohort + year"
    result = OrthoOLS.from_formula(formula, DATA).fit(cluster="id")
    assert_allclose(result.get_att().params, fit("sunab(cohort, year)").get_att().params)
    assert_allclose(result.predict(DATA), result.fittedvalues)
    with pytest.warns(OrthoWarning) as caught:
        fit("sunab(cohort, year) + C(cohort):y2", DATA.assign(y2=DATA.n))
    assert "Dropped the never treated" in str(caught[0].message)
