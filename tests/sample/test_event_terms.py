"""i(), sunab() and the other spellings of R mean what they do in fixest."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from orthofe import OrthoError, OrthoLogit, OrthoNLS, OrthoOLS, OrthoPoisson, OrthoWarning
from orthofe.sample.events import event_terms


def staggered(n=120):
    rng = np.random.default_rng(3)
    unit, t = np.divmod(np.arange(5 * n), 5)
    first = np.array([2002, 2003, np.nan])[unit % 3]
    data = pd.DataFrame({"id": unit, "year": 2000 + t, "first": first, "treat": unit % 2})
    data["x"], data["size"] = rng.normal(size=5 * n), rng.uniform(1, 3, 5 * n)
    data["w"], data["unit_w"] = rng.uniform(1, 3, 5 * n), rng.uniform(1, 3, n)[unit]
    data["rel"], data["g"] = (data.year - first).fillna(-9), rng.choice(["a", "b", "c"], 5 * n)
    index = 0.3 * data.x + 0.4 * (data.rel >= 0) + 0.5 * rng.normal(size=n)[unit]
    data["y"] = rng.poisson(3 * np.exp(index))
    return data.assign(b=(index + rng.logistic(size=5 * n) > 0).astype(int))


DATA = staggered()


def fit(right, data=DATA, model=OrthoOLS, left="y", names=None, **options):
    return model.from_formula(f"{left} ~ {right}", data, eval_env=names or {}, **options).fit()


def assert_same_numbers(one, other):
    assert_allclose(one.params, other.params, rtol=1e-7, atol=1e-10)
    assert_allclose(one.bse, other.bse, rtol=1e-6)


BY_YEAR = "i(year, treat, ref=2002) + x | id + year"
BY_EVENT = "i(rel, ref=-1) | year + treat"
NAMES = {
    BY_YEAR: [*(f"year::{year}:treat" for year in (2000, 2001, 2003, 2004)), "x"],
    BY_EVENT: [f"rel::{k:.1f}" for k in (-9, -3, -2, 0, 1, 2)],
}
# From pyfixest 0.60, clustered by id with ssc(k_adj=False, G_adj=False): estimates, then errors.
PYFIXEST = {
    (OrthoOLS, BY_YEAR, None): (
        [0.583838, -0.069222, -0.230632, 0.312315, 1.292067],
        [0.711129, 0.676017, 0.658065, 0.654947, 0.139786],
    ),
    (OrthoOLS, BY_YEAR, "unit_w"): (
        [0.364066, -0.275947, -0.2051, 0.122212, 1.258966],
        [0.718122, 0.707131, 0.676327, 0.612369, 0.136443],
    ),
    (OrthoOLS, BY_YEAR, "w"): (
        [0.759905, 0.042547, -0.063496, 0.355893, 1.290801],
        [0.74716, 0.691068, 0.739233, 0.743135, 0.150981],
    ),
    (OrthoOLS, BY_EVENT, None): (
        [0.144139, 0.244976, 0.120813, 1.740909, 1.275359, 1.047249],
        [0.538179, 0.772261, 0.403984, 0.550827, 0.571536, 0.995269],
    ),
    (OrthoPoisson, BY_YEAR, None): (
        [0.106242, -0.08676, -0.016568, 0.008575, 0.316716],
        [0.168787, 0.170203, 0.14102, 0.133635, 0.026373],
    ),
    (OrthoPoisson, BY_YEAR, "unit_w"): (
        [0.067609, -0.149111, -0.00588, -0.013352, 0.322416],
        [0.178008, 0.180015, 0.141097, 0.132576, 0.028663],
    ),
    (OrthoPoisson, BY_YEAR, "w"): (
        [0.134093, -0.078045, 0.02192, 0.028802, 0.313936],
        [0.171899, 0.176011, 0.161366, 0.147261, 0.028172],
    ),
    (OrthoPoisson, BY_EVENT, None): (
        [0.044663, 0.070632, 0.036881, 0.398508, 0.296539, 0.246978],
        [0.146929, 0.205913, 0.110313, 0.125394, 0.135701, 0.22024],
    ),
}


@pytest.mark.parametrize(("model", "right", "weights"), PYFIXEST)
def test_event_studies_equal_pyfixest(model, right, weights):
    result = model.from_formula(f"y ~ {right}", DATA, weights=weights).fit(
        cluster="id", cov_kwds={"use_correction": False}
    )
    estimates, errors = PYFIXEST[model, right, weights]
    assert list(result.params.index.drop("sigma2", errors="ignore")) == NAMES[right]
    assert_allclose(result.params[NAMES[right]], estimates, atol=2e-6)
    assert_allclose(result.bse[NAMES[right]], errors, atol=2e-6)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("i(g)", ["g::b", "g::c"]),
        ("i(g, ref='b')", ["g::a", "g::c"]),
        ("i(g, x)", ["g::a:x", "g::b:x", "g::c:x"]),
        ("i(g, ref=['a', 'c']):x", ["g::b:x"]),
        ("i(factor(g), var=log(size), ref=('a', 'b'))", ["g::c:log(size)"]),
        ("i(g, treat == 1, ref=['a', 'b'])", ["g::c:treat == 1"]),
        ("i(g, i.treat, ref=['a', 'b'])", ["g::c:treat::0", "g::c:treat::1"]),
        ("i(treat, g, ref=0, ref2='b')", ["treat::1:g::a", "treat::1:g::c"]),
        ("i(g, ref=['a', 'b']) * x", ["g::c", "x", "g::c:x"]),
    ],
)
def test_columns_hold_what_their_names_say(right, names):
    model = OrthoPoisson.from_formula(f"y ~ {right} | id", DATA)
    assert model.exog_names == names
    for name, column in zip(names, model.exog.T):
        expected = 1.0
        for part in name.replace("::", "@").split(":"):
            variable, _, level = part.partition("@")
            expected *= DATA[variable].astype(str) == level if level else DATA.eval(part)
        assert_allclose(column, expected)


def test_i_is_the_same_model_as_named_contrasts_in_tests_effects_predictions_and_files():
    one = fit("i(g, ref='b') + i(year, treat, ref=2002) + x | id + year", model=OrthoPoisson)
    other = fit(
        "C(g, Treatment('b')) + C(year, Treatment(2002)):treat + x | id + year", model=OrthoPoisson
    )
    assert_same_numbers(one, other)
    one = pickle.loads(pickle.dumps(one))
    test = one.t_test("year::2003:treat - year::2004:treat = 0")
    assert_allclose(test.effect, other.params.iloc[4] - other.params.iloc[5])
    assert one.wald_test_terms().table.df_constraint["i(year, treat, ref=2002)"] == 4
    assert_allclose(one.predict(DATA.iloc[[7, 3]]), other.fittedvalues[[7, 3]], rtol=1e-6)
    with pytest.warns(OrthoWarning, match="no partial effect"):
        effects = [result.get_margeff().margeff for result in (one, other)]
    assert_allclose(*effects, rtol=1e-6)


def by_hand(data, pre=False):
    event, cells = data.year - data["first"], {}
    for cohort in sorted(data["first"].dropna().unique()):
        for k in sorted(event[data["first"] == cohort].unique()):
            if k >= 0 or (pre and k != -1):
                name = f"year::{k:.0f}:first::{cohort:.0f}"
                cells[name] = 1.0 * ((data["first"] == cohort) & (event == k))
    return pd.DataFrame(cells)


@pytest.mark.parametrize("pre", [False, True])
def test_sunab_has_a_column_for_each_cell(pre):
    result = fit(f"sunab(first, year, pre={pre}) | id + year", model=OrthoPoisson)
    cells = by_hand(DATA, pre)
    assert result.model.exog_names == list(cells)
    assert_array_equal(result.model.exog, cells)
    result = pickle.loads(pickle.dumps(result))
    assert_allclose(result.predict(DATA.iloc[[14, 3, 0]]), result.fittedvalues[[14, 3, 0]])
    assert_allclose(
        result.t_test("year::0:first::2002").effect, result.params["year::0:first::2002"]
    )


def as_dates(years):
    return pd.to_datetime(years.map("{:.0f}-03-01".format), errors="coerce", format="%Y-%m-%d")


def test_text_names_a_date():
    data = DATA.assign(date=as_dates(DATA.year))
    assert_same_numbers(fit("i(date, ref='2002-03-01') | id", data), fit("i(year, ref=2002) | id"))


@pytest.mark.parametrize(
    "recode",
    [
        lambda d: d.fillna(0),
        lambda d: d.fillna(np.inf),
        lambda d: d.fillna(2005).astype({"first": int}),
        lambda d: d.astype({"first": "Int64", "year": "float32"}),
        lambda d: d.astype({"first": "category", "year": "category"}),
        lambda d: d.assign(first=d["first"] - 2002, year=d.year - 2002),
        lambda d: d.assign(first=as_dates(d["first"]), year=as_dates(d.year)),
        lambda d: d.assign(
            first=d["first"].map({2002: 200201, 2003: 200202}).fillna(0),
            year=d.year.map(dict(zip(range(2000, 2005), (200111, 200112, 200201, 200202, 200203)))),
        ),
    ],
)
def test_sunab_reads_every_coding_of_time_and_of_never(recode):
    model = OrthoPoisson.from_formula("y ~ sunab(first, year, pre=True) | id", recode(DATA))
    assert_array_equal(model.exog, by_hand(DATA, pre=True))
    (term,) = event_terms(model._spec.sample.design)
    assert_array_equal(term.event, DATA.year - DATA["first"])
    assert list(term.times.values()) == [-2, 0, 1, 2, -3, -2, 0, 1]
    assert term.references == [-1]


def test_units_treated_throughout_are_dropped_and_counted():
    data = DATA.assign(first=DATA["first"].mask(DATA.id < 6, 1999))
    data = data[~((data.id == 6) & (data.year < 2002))]
    result = fit("sunab(first, year) + x | id + year", data)
    assert result.dropped == {"treated throughout": 33}
    assert_same_numbers(result, fit("sunab(first, year) + x | id + year", DATA[DATA.id > 6]))
    with pytest.warns(OrthoWarning):
        assert result.predict(data).isna().sum() == 33


def test_cohort_zero_is_treated_where_the_data_have_that_period():
    data = DATA.assign(first=DATA["first"] - 2002, year=DATA.year - 2002)
    result = fit(
        "sunab(first, year) | id + year",
        data.assign(first=data["first"].replace(1, 2)),
        subset=data.year > 0,
    )
    assert result.dropped["treated throughout"] == 80


@pytest.mark.parametrize("effects", ["| id + year", "+ C(year) | id"])
def test_periods_without_an_untreated_row_are_dropped(effects):
    data = DATA.dropna()
    with pytest.warns(OrthoWarning, match="no untreated row .* 2003, 2004"):
        result = fit(f"sunab(first, year) {effects}", data)
    means = data.groupby(["first", "year"]).y.mean().unstack()
    change = means[2002] - means[[2000, 2001]].mean(axis=1)
    assert_allclose(result.params.filter(like="::"), [change[2002] - change[2003]])


def test_a_dynamic_model_drops_those_treated_from_its_first_period():
    data = DATA.assign(first=DATA["first"].mask(DATA.id < 6, 2001))
    options = {"model": OrthoLogit, "left": "b", "lags": 1, "time": "year"}
    result = fit("sunab(first, year) + i(g) | id", data, **options)
    assert result.dropped["treated throughout"] == 24
    assert_same_numbers(result, fit("sunab(first, year) + i(g) | id", data[data.id > 5], **options))


def test_a_cohort_that_varies_within_units_warns():
    with pytest.warns(OrthoWarning, match="cohort varies within 'id'"):
        fit("sunab(first, year) | id + year", DATA.assign(first=DATA["first"].shift(2)))


def test_event_terms_describe_their_columns():
    right = "sunab(first, year) * x + i(g, size, ref='b') + i(year, treat, ref=2001):w"
    sample = OrthoOLS.from_formula(f"y ~ {right} | id", DATA)._spec.sample
    cells, levels, dose = event_terms(sample.take(np.arange(300)).design)
    assert cells.switched == [*by_hand(DATA), *(f"{name}:x" for name in by_hand(DATA))]
    assert (levels.name, levels.axis, levels.references) == ("i(g, size, ref='b')", "g", ["b"])
    assert levels.times == {"g::a:size": "a", "g::c:size": "c"}
    assert set(dose.arms.values()) == {"treat:w"}


@pytest.mark.parametrize(
    ("spelt", "ours", "options"),
    [
        ("log(size) + exp(x) + sqrt(w) | id", "np.log(size) + np.exp(x) + np.sqrt(w) | id", {}),
        ("log(size, base=2) | id", "np.log2(size) | id", {}),
        ("factor(year) + x | factor(id)", "C(year) + x | id", {}),
        ("`x` + log(`a.size`):`an x` | `the id`", "x + np.log(size):x | id", {}),
        ("x + offset(log(size)) | id + year", "x | id + year", {"exposure": "size"}),
        ("offset(w) + x + offset(log(size)) | id", "x | id", {"exposure": "size", "offset": "w"}),
        ("x | id[year]", "x | id", {"fe_formula": "1 + year"}),
        ("x | id[[size]]", "x | id", {"fe_formula": "0 + size"}),
        ("x | g + id[year, w]", "x + C(g) | id", {"fe_formula": "1 + year + w"}),
    ],
)
def test_spellings_of_r_build_the_same_model(spelt, ours, options):
    data = DATA.assign(**{"a.size": DATA["size"], "an x": DATA.x, "the id": DATA.id})
    one = OrthoPoisson.from_formula(f"y ~ {spelt}", data)._spec.sample
    other = OrthoPoisson.from_formula(f"y ~ {ours}", data, **options)._spec.sample
    for name in ("exog", "offset", "loadings"):
        if getattr(other, name) is not None:
            assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-12)
    assert [ids.codes.tolist() for ids in one.factors] == [i.codes.tolist() for i in other.factors]


def test_backquoted_names_lose_their_quotes():
    data = DATA.assign(**{"log.gdp": DATA.x, "my y": DATA.y})
    result = fit("`log.gdp` + `log.gdp`:w | id", data, left="`my y`")
    assert result.model.endog_names == "my y"
    assert list(result.params.index) == ["log.gdp", "log.gdp:w", "sigma2"]
    assert_allclose(result.get_margeff().margeff, fit("x + x:w | id").get_margeff().margeff)
    nls = OrthoNLS.from_formula(
        "`my y` ~ a + c * `log.gdp` | id", data, effects="a", start={"c": 0}
    )
    assert_allclose(nls.fit().params["c"], fit("x | id").params["x"], rtol=1e-6)


def test_an_offset_term_follows_its_columns():
    one = fit("x + size + offset(log(size / 10)) | id", model=OrthoPoisson)
    other = fit("x + size | id", model=OrthoPoisson, exposure="size")
    one, new = pickle.loads(pickle.dumps(one)), DATA.assign(size=2 * DATA["size"])
    assert_same_numbers(one, other)
    assert_allclose(one.predict(new), other.predict(new), rtol=1e-6)
    assert_allclose(one.get_margeff().margeff, other.get_margeff().margeff, rtol=1e-6)
    assert_allclose(one.get_counterfactual(new).params, other.get_counterfactual(new).params, 1e-6)


def test_only_the_callers_functions_hide_those_of_r():
    data = DATA.assign(i=DATA.x, offset=DATA.w)
    names = {"log": np.log10, "exp": 2.0, "i": 3, "factor": DATA["size"]}
    right = "i(g, i, ref=['a', 'b']) + log(size) + exp(x / exp) + I(factor) + offset(offset)"
    sample = OrthoOLS.from_formula(f"y ~ {right} | id", data, eval_env=names)._spec.sample
    expected = DATA.x * (DATA.g == "c"), np.log10(DATA["size"]), np.exp(DATA.x / 2), DATA["size"]
    assert_allclose(sample.exog, np.transpose(expected))
    assert_allclose(sample.offset, DATA.w)


@pytest.mark.parametrize(
    ("right", "hint"),
    [
        ("x^2", r"I\(x\*\*2\)"),
        ("(x + w)^2", r"\*\*"),
        ("treat^year", r"C\(treat\):C\(year\)"),
        ("log.gdp", "`log.gdp`"),
        ("i.year", r"C\(year\)"),
        ("ib2002.year", r"i\(year, ref=2002\)"),
        ("c.x#c.w", "a:b"),
        ("L.y", r"lag\(x\)"),
        ("l(x, 1)", r"lag\(x, 2\)"),
        ("as.factor(year)", r"C\(x\)"),
        ("poly(x, 2)", r"I\(x\*\*2\)"),
        ("x + EntityEffects", "after a bar"),
        ("x + (1 | id)", "after a bar"),
        ("x + [w ~ size]", "d ~ z"),
        ("x | id | 0", "cluster="),
        (".", "List the regressors"),
        ("C(year, ref=2002)", "Treatment"),
        ("i(year, ref=c(2001, 2002))", "list"),
        ("i(year, treat, ref=[2002, 1990])", "1990 is not a level"),
        ("i(year, treat, 2002)", "ref=2002"),
        ("i(year, bin=3)", "ref=2002"),
        ("i(g, x, ref2=1)", "holds numbers"),
        ("i(treat, ref=[0, 1])", "no column"),
        ("i(g) + i(g, ref='b')", "named 'g::c'"),
        ("I(2 * i(g))", "cannot stand inside"),
        ("x:offset(w)", "interaction"),
        ("x + offset(log(0 * w))", "infinite"),
        ("sunab(first)", "cohort, year"),
        ("sunab(first + 9, year)", "no treated row"),
        ("sunab(treat, year)", "first treated period"),
        ("sunab(g, year)", "one scale of time"),
    ],
)
def test_other_habits_get_our_spelling(right, hint):
    with pytest.raises(OrthoError, match=hint):
        fit(f"{right} | id", DATA.assign(**{"log.gdp": DATA.x}), names={"i": 0})


def test_other_keywords_get_our_spelling():
    with pytest.raises(OrthoError, match="OrthoPoisson"):
        fit("x | id", family="poisson")
    with pytest.raises(OrthoError, match="cluster='state'"):
        OrthoOLS.from_formula("y ~ x | id", DATA).fit(vcov={"CRV1": "id"})
