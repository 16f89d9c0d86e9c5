"""A formula means what pandas would compute, or is refused."""

import gc
import io
import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panel_data import assert_same_fit, make_panel
from scipy import sparse

from orthofe import OrthoError, OrthoModel, OrthoNLS, OrthoOLS, OrthoPoisson, OrthoWarning
from orthofe.formula.terms import parse_terms

RNG = np.random.default_rng(0)
DATA = make_panel("ols", 60, [5]).assign(
    inc=RNG.integers(0, 5_000_000, 300),
    rate=RNG.choice([0, 0.1, 0.2, 0.7], 300).astype("float32"),
    g=RNG.choice(["a", "b", "c"], 300),
)
MEAN = {"groups": "id", "effects": "a", "start": {"b": 0.0}}


def ols(right, data=DATA, left="y", names=None, **options):
    return OrthoOLS.from_formula(f"{left} ~ {right} | id", data, eval_env=names or {}, **options)


@pytest.mark.parametrize(
    "right",
    [
        "x * g + C(t)",
        "C(t, Sum):x + g:C(d)",
        "(x + z + g)**2 - x:z",
        "g / x + C(t, Poly)",
        "bs(x, df=4):g + center(t) + standardize(inc)",
        "C(g, levels=['c', 'a', 'b']) + C(t, Treatment(2)) + I(x > 0):z",
        "C(t // 2) + te(cr(x, df=3), cr(z, df=3))",
    ],
)
def test_the_matrix_is_patsys(right):
    theirs = patsy.dmatrix(right, DATA.astype({"g": object}), return_type="dataframe").iloc[:, 1:]
    sample = ols(right)._spec.sample
    assert sample.names == list(theirs)
    assert_allclose(sample.exog, theirs, atol=1e-12)


def test_sums_of_terms_are_patsys():
    rng, parts = np.random.default_rng(0), ["0", "1", "a", "b", "a:b", "(a + 0)", "(1 + b)", "-1"]
    for _ in range(200):
        steps = zip(rng.choice([" + ", " - "], 3), rng.choice(parts, 3))
        right = f"{rng.choice(parts)} + a*b" + "".join(sign + part for sign, part in steps)
        try:
            assert parse_terms(right) == patsy.ModelDesc.from_formula(right).rhs_termlist, right
        except OrthoError as error:
            assert "none to remove" in str(error)


@pytest.mark.parametrize("left", ["y - z", "np.log(z) - x", "y / 100", "y**2", "y * d + 1", "-y"])
def test_the_left_side_is_arithmetic(left):
    expected = eval(left, {"np": np, **DATA})
    assert_allclose(ols("t", left=left).endog, expected)
    assert_allclose(OrthoNLS.from_formula(f"{left} ~ a + b * t", DATA, **MEAN).endog, expected)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("x + x**2", r"I\(x\*\*2\)"),
        ("d:np.log(z)**2", r"I\(np.log\(z\)\*\*2\)"),
        ("x + x*x", r"I\(x\*x\)"),
        ("x - z", r"I\(a - b\)"),
        ("t.map(lambda v: v % 3)", "Define a function"),
        ("I(t^2)", "not a power"),
        ("x.groupby(id).cummax()", "in their order"),
        ("center(np.roll(x, 1))", "in their order"),
        ("I(x + short)", "no value for the index labels"),
    ],
)
def test_what_would_mislead_is_refused(right, advice):
    with pytest.raises(OrthoError, match=advice):
        ols(right, names={"short": DATA.z[:100]})


@pytest.mark.parametrize(
    "term",
    [
        "I(rate > 0.1)",
        "I(~(x > 0))",
        "I(x * rate.le(0.1))",
        "np.where(rate == 0.7, x, 0)",
        "np.floor(rate * 10)",
        "I((inc > 1000000) & (d | t))",
        "I((t.astype(str) == '2') * 1)",
        "I((inc + 2**60) % 7)",
        "I(x - x.mean())",
        "I(z > z.median())",
        "I(x * z.groupby(id).transform('mean'))",
    ],
)
def test_a_term_is_what_pandas_computes(term):
    data = DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0)).sample(frac=1, random_state=0)
    expected = np.asarray(eval(term, {"np": np, "I": lambda v: v, **data}), float)
    assert_allclose(ols(term, data).exog[:, 0], expected[data.y.notna()], rtol=1e-7)


def test_arithmetic_is_in_double_precision():
    inc, rate = DATA.inc.astype(float), DATA.rate.astype(float)
    model = ols("C(inc**3 > 1e19) + I(inc**3 * (d & t)) + np.exp(rate) + inc.pow(4)", left="inc**3")
    expected = [inc**3 > 1e19, inc**3 * (DATA.d.astype(int) & DATA.t), np.exp(rate), inc**4]
    assert_allclose(model.exog.T, expected, rtol=1e-14)
    assert_allclose(model.endog, inc**3)


def test_an_expression_compares_float32_as_pandas_does():
    result = OrthoNLS.from_formula("y ~ a + b * (rate > 0.1)", DATA, **MEAN).fit()
    assert_allclose(result.params, ols("I(rate > 0.1)").fit().params, rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(DATA), result.fittedvalues)


def test_float32_ids_too_large_to_be_exact_are_refused():
    with pytest.raises(OrthoError, match="too large to be exact"):
        ols("x", DATA.assign(id=(DATA.id + 2**25).astype("float32")))


@pytest.mark.parametrize(
    "term", ["df.z", "other['z']", "I(0 * x + other.z)", "M[:, 1]", "df.z.values", "center(zs)"]
)
def test_the_callers_values_follow_the_rows(term):
    df = DATA.assign(x=DATA.x.mask(DATA.index % 9 == 0)).sample(frac=1, random_state=0)
    names = {"df": df, "other": DATA, "M": df[["x", "z"]].to_numpy(), "zs": DATA.z}
    ours, right = (ols(f"x + {t}", df, names=names, subset=df.t > 0).fit() for t in (term, "z"))
    assert_allclose(ours.params, right.params)
    draws = [r.bootstrap(3, method="units", seed=0).draws for r in (ours, right)]
    assert_allclose(*draws)


def test_a_matrix_and_a_lookup_table_from_the_caller():
    table = pd.Series(np.arange(300.0) ** 2)
    names = {"M": DATA[["x", "z"]].to_numpy(), "table": table, "df": DATA}
    model = ols("M + t.map(table) + I(d * id.isin(df.t))", names=names, subset=DATA.t > 0)
    expected = DATA[["x", "z"]].assign(a=DATA.t**2, b=DATA.d * (DATA.id < 5))[DATA.t > 0]
    assert_allclose(model.exog, expected)


def test_a_named_vector_is_a_variable_that_new_data_supply():
    result = ols("np.log(h)", names={"h": DATA.z.to_numpy()}).fit()
    assert_allclose(result.predict(DATA.assign(h=DATA.z)[:7]), result.fittedvalues[:7])


def test_the_datas_own_series_is_its_column():
    result = ols("z + np.log(df.z)", names={"df": DATA}).fit()
    assert_allclose(result.get_margeff().params, ols("z + np.log(z)").fit().get_margeff().params)
    counts = make_panel("poisson", 40)
    exposed = OrthoPoisson.from_formula("y ~ x | id", counts, exposure=counts.z).fit()
    assert_allclose(exposed.predict(counts.assign(z=2 * counts.z)), 2 * exposed.fittedvalues)


@pytest.mark.parametrize("term", ["C(t.map(names))", "pd.cut(t, [-1, 0, 1, 3])"])
def test_a_level_that_is_nan_drops_the_row(term):
    names = {"names": dict(enumerate("abcd")), "pd": pd}
    with pytest.warns(OrthoWarning, match="cannot be computed in 60 rows"):
        result = ols(term, names=names).fit()
    assert_same_fit(result, ols(term, DATA[DATA.t < 4], names=names).fit())


@pytest.mark.parametrize("column", ["id", "g"])
def test_blanks_in_a_categorical_are_missing(column):
    blank = DATA.index % 7 == 0
    data = DATA.assign(**{column: DATA[column].astype(str).mask(blank, " ").astype("category")})
    assert_same_fit(ols("x + g", data).fit(), ols("x + g", DATA[~blank]).fit())


def test_statas_missing_codes_are_missing():
    holes = DATA[["y", "x", "z", "id"]].astype(float).mask(np.eye(300, 4, dtype=bool))
    holes.to_stata(file := io.BytesIO(), write_index=False)
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    right = ols("x + np.log(z)", holes).fit()
    assert_same_fit(ols("x + np.log(z)", read).fit(), right)
    arrays = OrthoOLS(read.y, read[["x", "z"]], read.id, missing="drop")
    assert_array_equal(arrays.endog, right.model.endog)


@pytest.mark.parametrize("name", ["Q", "C", "I", "Intercept", "center"])
def test_a_column_may_have_any_name(name):
    data = DATA.rename(columns={"x": name})
    result = ols(f"{name} + I({name}**2) + center(Q('z')) + C(t)", data).fit()
    right = ols("x + I(x**2) + z + C(t)").fit()
    assert_allclose(result.get_margeff().params[name], right.get_margeff().params["x"])
    assert_array_equal(OrthoOLS(data.y, data[[name]], data.id).exog[:, 0], DATA.x)
    assert_array_equal(OrthoOLS(data[name], data.z, data.id).endog, DATA.x)


def test_a_boolean_cannot_be_set_to_a_share():
    result = ols("x + d", DATA.astype({"d": bool})).fit()
    with pytest.raises(OrthoError, match="store it as 0 and 1"):
        result.get_counterfactual({"d": 0.5})


def test_a_stated_reference_level_is_the_one_left_out():
    data = DATA.assign(treat=DATA.id % 2)
    result = ols("C(t) + C(t, Treatment(2)):treat", data).fit()
    dummies = " + ".join(f"I(treat * (t == {t}))" for t in (0, 1, 3, 4))
    assert_allclose(result.params, ols(f"C(t) + {dummies}", data).fit().params)
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(data), result.fittedvalues)
    assert ols("C(t, Treatment(2)):x").exog.shape[1] == 5


def test_a_linear_model_takes_two_labels():
    labelled = DATA.assign(y=pd.Categorical.from_codes(DATA.d.astype(int), ["out", "in"]))
    result = ols("x", labelled).fit()
    assert_same_fit(result, ols("x", left="d").fit())
    assert "coded 1 for 'in'" in str(result.summary())


def test_polars_columns_that_pandas_lacks_are_ignored():
    frame = pl.DataFrame({name: DATA[name].to_numpy() for name in ("y", "x", "id")})
    frame = frame.with_columns(s=pl.struct("x", "y"), id=pl.col("id").cast(pl.Int128))
    assert_same_fit(ols("x", frame).fit(), ols("x").fit())


def test_later_changes_to_the_callers_data_move_nothing():
    array, knots = DATA[["y", "x"]].to_numpy().copy(), [0.0]
    frame = pd.DataFrame(array, columns=["y", "x"], copy=False)
    frame["id"] = DATA.id
    result = ols("x + np.maximum(x - knots[0], 0)", frame, names={"knots": knots}).fit()
    array[:, 1] += 10
    knots[0] = 1.0
    right = ols("x + np.maximum(x, 0)").fit()
    assert_allclose(result.get_margeff().params, right.get_margeff().params)
    assert_allclose(result.predict(DATA), right.fittedvalues)


def test_a_function_that_has_changed_is_refused():
    knot = 0.0

    def hinge(x):
        return np.exp(x - knot)

    def logpdf(y, a, b, x):
        return -((y - a - b * hinge(x)) ** 2) / 2 - np.log(2 * np.pi) / 2

    normal = {"outcome": "continuous", "location": "a + b * exp(x)", "scale": 1, "order": 1}
    results = [
        ols("hinge(x)", names={"hinge": hinge}).fit(),
        OrthoNLS(DATA.y, DATA, lambda a, b, x: a + b * hinge(x), **MEAN).fit(),
        OrthoModel(DATA.y, DATA, logpdf, **MEAN, **normal).fit(),
    ]
    knot = 1.0
    for result in results:
        for use in (result.get_margeff, lambda r=result: r.predict(DATA)):
            with pytest.raises(OrthoError, match="no longer gives the values"):
                use()
    with pytest.raises(OrthoError, match="no longer gives the values"):
        results[0].bootstrap(3, method="units")


def test_a_saved_lambda_can_be_defined_again(monkeypatch):
    result = OrthoNLS(DATA.y, DATA, lambda a, b, x: a + b * x, **MEAN).fit()
    fitted, result = result.fittedvalues, pickle.dumps(result)
    gc.collect()
    result = pickle.loads(result)
    with pytest.raises(OrthoError, match="needs 'mean_function'"):
        result.predict(DATA)
    script = sys.modules["__main__"]
    monkeypatch.setattr(script, "mean_function", lambda a, b, x: a + x * b, raising=False)
    assert_allclose(result.predict(DATA), fitted)


def test_a_frames_subclass_is_not_saved():
    class Local(pd.DataFrame):
        _constructor = property(type)

    loaded = pickle.loads(pickle.dumps(ols("x", Local(DATA)).fit()))
    assert type(loaded.model.data.frame) is pd.DataFrame


def peak_megabytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


LARGE = pd.DataFrame({"id": np.arange(6000) // 2, "x": RNG.normal(size=6000), "y": 1.0})


@pytest.mark.parametrize(
    "right",
    [
        "C(np.round(x, 9))",
        "C(id) + id:x",
        "C(id % 1500):C(id // 2)",
        "C(id % 1500) + C(id // 2)",
        "*".join(f"I(x + {k})" for k in range(30)),
        "(" + " + ".join(f"I(x + {k})" for k in range(30)) + ")**9",
    ],
    ids=range(6),
)
def test_too_many_columns_are_refused_before_they_are_allocated(right):
    def attempt():
        with pytest.raises(OrthoError, match="2,000 columns"):
            ols(right, LARGE)

    assert peak_megabytes(attempt) < 15


def test_two_thousand_columns_are_read():
    wide = pd.DataFrame(RNG.normal(size=(6, 2001))).add_prefix("x")
    design = patsy.ModelDesc([], parse_terms(" + ".join(wide.columns[:2000])))
    assert len(design.rhs_termlist) == 2001
    with pytest.raises(OrthoError, match="2,001 columns"):
        OrthoOLS(np.arange(6.0), wide, np.arange(6) // 2)
    exog = RNG.normal(size=(900, 600))
    assert_array_equal(OrthoOLS(exog[:, 0], exog, np.arange(900) // 9).exog, exog)


@pytest.mark.parametrize(("first", "names"), [(0, ["x"]), (1, ["Intercept", "x"])])
def test_sparse_controls_stay_sparse(first, names):
    dummies = sparse.csr_array((np.ones(6000), (LARGE.index, LARGE.id)))[:, first:]

    def attempt():
        assert OrthoOLS.from_formula("y ~ x", LARGE, controls=dummies).exog_names[:-1] == names

    assert peak_megabytes(attempt) < 30
