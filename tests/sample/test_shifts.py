"""lag(), lead() and diff() against columns that are made by a merge on the calendar."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import orthofe as of
from orthofe import NoOrthogonalMomentError, OrthoError, OrthoLogit, OrthoOLS, OrthoPoisson


def with_columns(df):
    for name, back in {"L1": 1, "L2": 2, "F1": -1}.items():
        moved = df[["id", "year", "x", "y", "d", "g"]].assign(year=df.year + 2 * back)
        df = df.merge(moved, "left", ["id", "year"], suffixes=("", name))
    return df


@pytest.fixture(scope="module")
def df():
    """A shuffled biennial panel with gaps."""
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(120 * 8), 8)
    x, size = rng.uniform(1, 3, len(unit)), len(unit)
    y = x + rng.normal(size=120)[unit] + rng.normal(size=size)
    columns = {"id": unit, "year": 2000 + 2 * period, "x": x, "y": y, "b": 1 * (y > 2)}
    columns |= {"d": rng.random(size) < 0.5, "g": rng.choice(list("abc"), size)}
    columns |= {"n": rng.poisson(np.exp(y / 3)), "o": np.digitize(y, [1, 3])}
    return pd.DataFrame(columns).sample(frac=0.9, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize(
    ("written", "by_hand"),
    [
        ("y ~ x + lag(x) + lag(x, 2)", "y ~ x + xL1 + xL2"),
        ("y ~ lead(x) + diff(log(x), 2)", "y ~ xF1 + I(log(x) - log(xL2))"),
        ("diff(y) ~ lag(diff(x))", "I(y - yL1) ~ I(xL1 - xL2)"),
        ("lead(y) ~ lag(lead(x)):lag(g)", "yF1 ~ x:gL1"),
        ("y ~ diff(d) + offset(lag(x))", "y ~ I(1 * d - 1 * dL1) + offset(xL1)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*unseen units")
def test_shifts_go_by_the_calendar(df, written, by_hand):
    made, kept = with_columns(df), df.year > 2002
    found = OrthoOLS.from_formula(f"{written} | id + year", df, subset=kept).fit()
    expected = OrthoOLS.from_formula(f"{by_hand} | id + year", made, subset=kept).fit()
    assert found.nobs == expected.nobs
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-9)
    new = df[df.year > 2000].assign(x=df.x + 1).reset_index(drop=True)
    restored = pickle.loads(pickle.dumps(found))
    assert_allclose(restored.predict(new), expected.predict(with_columns(new)), 1e-9)


@pytest.mark.parametrize(
    ("model", "outcome"),
    [(of.OrthoProbit, "b"), (of.OrthoOrderedLogit, "o"), (of.OrthoTobit, "n"), (OrthoPoisson, "n")],
)
def test_every_index_class_takes_them(df, model, outcome):
    found = model.from_formula(f"{outcome} ~ x + lag(x) | id", df, time="year", missing="raise")
    expected = model.from_formula(f"{outcome} ~ x + xL1 | id", with_columns(df))
    assert_allclose(found.fit().params, expected.fit().params, 1e-8)


def test_expressions_take_them(df):
    options = {"groups": "id", "effects": "a", "start": {"c": 0.0}, "time": "year"}
    found = of.OrthoNLS.from_formula("diff(y) ~ a + c * diff(x)", df, **options)
    found = found.fit(first_step="mle")
    expected = OrthoOLS.from_formula("diff(y) ~ diff(x) | id", df, time="year").fit()
    assert_allclose(found.params, expected.params, 1e-7)
    assert_allclose(found.predict(df), expected.predict(df), atol=1e-7)


def test_a_change_moves_the_lags_of_its_variable(df):
    res = OrthoOLS.from_formula("y ~ x + lag(x) + d + lag(d) | id + year", df).fit()
    b = res.params
    assert_allclose(res.get_margeff().params[["x", "lag(x)"]], b[["x", "lag(x)"]], 1e-7)
    for new in (df.assign(x=df.x + 1), {"x": df.x + 1}, df.assign(x=df.x + 1)[::-1]):
        assert_allclose(res.get_counterfactual(new).params.iloc[-1], b["x"] + b["lag(x)"], 1e-7)
    alone = res.get_counterfactual({"lag(x)": with_columns(df).xL1 + 1})
    assert_allclose(alone.params.iloc[-1], b["lag(x)"], 1e-7)


def test_a_plain_lag_of_the_outcome_is_the_model_with_lags(df):
    expected = OrthoLogit.from_formula("b ~ lag(x) | id", df, time="year", lags=1).fit()
    found = OrthoLogit.from_formula("b ~ lag(b) + lag(x) | id", df, time="year").fit()
    pd.testing.assert_series_equal(found.params, expected.params)
    # The first row lacks lag(x), and still supplies its outcome.
    assert len(found.model.endog) == with_columns(df).xL1.count()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(x) | id", "Pass time="),
        ("y ~ lag(x, 8) | id + year", "no value in any row"),
        ("y ~ lag(x, -1) | id + year", "positive whole number"),
        ("y ~ lag(x) | g + year", "time repeats"),
        ("y ~ lead(y) | id + year", "later value of the outcome"),
        ("y ~ lag(center(x)) | id + year", "reads all the rows"),
        ("y ~ lag(x - x.mean()) | id + year", "reads all the rows"),
        *((f"y ~ {term} | id + year", r"Write lag\(x\)") for term in ("L.x", "L2.x", "LD.x")),
        *((f"y ~ {term} | id + year", r"Write lag\(x\)") for term in ("l(x, 1:2)", "f(x)")),
        *((f"y ~ {term} | id + year", r"Write lag\(x\)") for term in ("L(1/2).x", "D.(x y)")),
    ],
)
def test_what_cannot_be_read_says_why(df, formula, message):
    with pytest.raises(OrthoError, match=message):
        OrthoOLS.from_formula(formula, df)


@pytest.mark.parametrize(
    ("model", "formula"),
    [(of.OrthoTobit, "y ~ lag(y)"), (OrthoLogit, "b ~ x:lag(b)"), (OrthoLogit, "lead(b) ~ x:b")],
)
def test_a_lagged_outcome_without_a_moment_is_refused(df, model, formula):
    with pytest.raises(NoOrthogonalMomentError, match="feedback"):
        model.from_formula(f"{formula} | id", df, time="year")
