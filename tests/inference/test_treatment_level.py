"""The clusters follow the treatment, and never give an error of zero."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from orthofe import OrthoLogit, OrthoOLS, OrthoWarning

pytestmark = pytest.mark.filterwarnings("error::orthofe.OrthoWarning")


def survey(rows=2000):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"state": rng.integers(0, 32, rows), "year": rng.integers(1, 6, rows)})
    df["age"], df["x"] = rng.integers(18, 70, rows), rng.normal(size=rows)
    df["cohort"], df["region"] = np.array([3, 4, np.nan, np.nan])[df.state % 4], df.state % 4
    df["D"], df["treat"] = 1 * (df.year >= df.cohort), 1 * (df.region < 2)
    df["dose"], df["y"] = rng.normal(size=(32, 6))[df.state, df.year], rng.normal(size=rows)
    return df.assign(person=df.state * 100 + df.groupby(["state", "year"]).cumcount())


DATA = survey()


def quietly(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.fit(**options), " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("right", "cluster"),
    [
        ("sunab(cohort, year) + x | state + year + age", "state"),
        ("i(year, treat, ref=2) | age + state + year", "state"),
        ("D + I((year - age)**2) | state + year + age", "state"),
        ("D:x + x | state + year + age", "state"),
        ("dose | state + year + age", "state"),
        ("D | state^age + year", "state"),
        ("D + C(state) + C(year) | age", "state"),
        ("D | person + state + region + year", "state"),
        ("D | person + region + year", "person"),
        ("x | state + year + age", "age"),
    ],
)
def test_the_default_clusters_are_where_the_treatment_is_assigned(right, cluster):
    model = OrthoOLS.from_formula(f"y ~ {right}", DATA)
    default, named = quietly(model)[0], quietly(model, cluster=cluster)[0]
    assert f"by {cluster}" in default.cov_kwds["description"]
    assert_allclose(default.bse, named.bse)


def test_the_cohorts_of_a_column_are_the_states():
    result = OrthoOLS.from_formula("y ~ D + D:x | state + year + age", DATA).fit()
    groups = "event", DATA.year - DATA.cohort
    found, expected = (result.get_att("D", by=by, window=(0, 1)).params for by in groups)
    assert_allclose(found, expected)


@pytest.mark.parametrize("right", ["D + post | treat", "D + post + x | treat", "D | treat + post"])
def test_two_groups_have_the_errors_of_rows(right):
    data = DATA.assign(post=1 * (DATA.year > 2), D=DATA.treat * (DATA.year > 2))
    result = quietly(OrthoOLS.from_formula(f"y ~ {right}", data, time="post"))[0]
    plain = smf.ols(f"y ~ {right.replace('|', '+')}", data).fit(cov_type="HC1")
    assert result.bse["D"] == pytest.approx(plain.bse["D"], rel=2e-3)


@pytest.mark.parametrize("right", ["| region + year", "+ C(year) | region"])
def test_clusters_that_are_fitted_exactly_give_way_to_rows_or_to_nan(right):
    model = OrthoOLS.from_formula(f"y ~ i(year, C(region), ref=1, ref2=3) + x {right}", DATA)
    default, said = quietly(model)
    assert "rows count as independent" in said and default.bse.filter(like="region").min() > 0.02
    named, said = quietly(model, cluster="region")
    assert "so it is NaN" in said and named.bse.filter(like="region").isna().all()
    assert np.isfinite(named.t_test("sigma2 = 1").sd)


def test_an_average_within_one_cluster_has_no_error_of_zero():
    result = OrthoOLS.from_formula("y ~ x | state + year", DATA).fit()
    with pytest.warns(OrthoWarning, match="few"):
        errors = result.get_counterfactual({}, subset=DATA.state == 3).bse
    assert np.isnan(errors["counterfactual"])


def test_the_warning_is_the_same_at_every_order_and_speaks_of_the_effect():
    rng = np.random.default_rng(1)
    unit, year = np.divmod(np.arange(360), 6)
    data = pd.DataFrame({"id": unit, "year": year, "y": rng.integers(0, 2, 360)})
    data["few"], data["many"] = np.where(unit < 5, 3, 9), np.where(unit < 5, 2, 4 + 5 * (unit % 2))
    said = {
        quietly(OrthoLogit.from_formula("y ~ sunab(few, year) | id + year", data, order=order))[1]
        for order in (0, 2, "full")
    }
    assert len({text.split(" With so")[0] for text in said}) == 1 and "about 'ATT'" in said.pop()
    result = OrthoOLS.from_formula("y ~ sunab(many, year, pre=True) | id + year", data).fit()
    result.test_pretrends()
    with pytest.warns(OrthoWarning, match="'event=2', 'event=3' lie in few clusters"):
        result.plot_event_study(ax=pytest.importorskip("matplotlib.figure").Figure().subplots())
