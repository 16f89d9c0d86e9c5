"""Time as people store it gives the result of clean integers, or an error that blames it."""

import numpy as np
import pandas as pd
import pytest
from general_data import dynamic_panel
from numpy.testing import assert_allclose, assert_array_equal

from orthofe import OrthoError, OrthoLogit, OrthoWarning
from orthofe.columns.time import holds_dates, read_time, succession

N = 16
YEARS = pd.date_range("2001-01-01", periods=N, freq="YS")
MONTHS = pd.date_range("2001-07-01", periods=N, freq="MS")
IDES = MONTHS + pd.Timedelta(days=14)
QUARTERS = pd.period_range("2001Q3", periods=N, freq="Q")
WEEKS = pd.date_range("2004-11-01", periods=N, freq="7D")
CLOSES = pd.date_range("2001-07-01", periods=N, freq=pd.offsets.BMonthEnd())
WORKING = pd.bdate_range("2021-03-01", periods=N)
SPREADSHEET, STATA = pd.Timestamp("1899-12-30"), pd.Timestamp("1960-01-01")
LAYOUTS = [
    *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%Y", "%B %d, %Y", "%a, %d %b %Y"),
    *("%b-%Y", "%B %Y", "%b-%y", "%Y-%m", "%m/%Y", "%Ym%m", "%Y-%m-%dT09:30:00Z"),
    "%m/%d/%Y 12:00 AM",
]
CALENDARS = {
    **{layout: IDES.strftime(layout) for layout in LAYOUTS},
    "dates": MONTHS,
    "date objects": MONTHS.date,
    "periods": QUARTERS,
    "2001Q3": QUARTERS.astype(str),
    "2001q3": QUARTERS.astype(str).str.lower(),
    "Q3 2001": QUARTERS.strftime("Q%q %Y"),
    "2004-W45": WEEKS.strftime("%G-W%V"),
    "weeks": WEEKS,
    "four weeks": pd.date_range("2001-01-01", periods=N, freq="28D"),
    "business month ends": CLOSES,
    "first Mondays": pd.date_range("2001-01-01", periods=N, freq="WOM-1MON"),
    "working days": WORKING,
    "months in a zone": MONTHS.tz_localize("Europe/Paris"),
    "months in UTC": MONTHS.tz_localize("Europe/London").tz_convert("UTC"),
    "days into summer time": pd.date_range("2021-03-20", periods=N, tz="Europe/Paris"),
    "hours out of it": pd.date_range("2021-10-31", periods=N, freq="60min", tz="Europe/Paris"),
    "day or month first": (YEARS + pd.Timedelta(days=33)).strftime("%d/%m/%Y"),
}
COUNTS = {
    "biennial": 1980 + 2 * np.arange(N),
    "numbers as text": np.arange(N).astype(str),
    "waves": [f"wave {t}" for t in range(N)],
    "fiscal years": [f"{year}/{(year + 1) % 100:02}" for year in range(1995, 1995 + N)],
    "spreadsheet years": (YEARS - SPREADSHEET).days,
    "Stata months": (MONTHS - STATA).days,
    "Stata business month ends": (CLOSES - STATA).days,
    "Stata working days": (WORKING - STATA).days,
    "Unix seconds": (MONTHS - pd.Timestamp(0)).total_seconds(),
    "200107": MONTHS.strftime("%Y%m").astype(int),
    "20010715": IDES.strftime("%Y%m%d").astype(int),
    "200445": WEEKS.strftime("%G%V").astype(int),
    "20013": QUARTERS.year * 10 + QUARTERS.quarter,
    "2001.3": QUARTERS.year + QUARTERS.quarter / 10,
    "2001.07": MONTHS.year + MONTHS.month / 100,
    "fractions of years": (2001 + np.arange(N) / 12).astype("float32"),
    "durations": pd.to_timedelta(np.arange(N), "D"),
}
CLOCKS = CALENDARS | COUNTS


def dynamic(data, formula="y ~ x | id", **options):
    return OrthoLogit.from_formula(formula, data, **({"time": "t", "lags": 1} | options))


def stored(clock, periods):
    return pd.Series(clock).iloc[periods].reset_index(drop=True)


@pytest.mark.parametrize("name", CLOCKS)
def test_every_storage_keeps_order_and_gaps(name):
    cells = np.random.default_rng(0).permutation(5 * N)[:60]
    cells = cells[cells % N != 9]
    units, periods = np.divmod(cells, N)
    row_of = {cell: row for row, cell in enumerate(cells)}
    expected = [row_of.get(cell - 1, -1) if cell % N else -1 for cell in cells]
    column = stored(CLOCKS[name], periods)
    for same in (column, column.astype("category"), column.astype(object)):
        assert_array_equal(succession(same, units).previous, expected)
        assert_array_equal(read_time(same), np.unique(periods, return_inverse=True)[1])
        assert holds_dates(same) == holds_dates(pd.Index(same)) == (name in CALENDARS)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/01/2001", "01/02/2001", "01/03/2001", "01/01/2002", "02/01/2002"], "more than one"),
        ([200103, 200104, 200201, 200202], "more than one way"),
        (["spring", "summer", "autumn"], "order is unclear"),
        (["Nov", "Dec", "Jan"], "order is unclear"),
        (["2001-01-30", "2001-02-31", "2001-03-31"], "order is unclear"),
        (["2001", "2002", "n/a"], "order is unclear"),
        (["Jan 2001", "January 2001", "Feb 2001"], "several ways"),
        (pd.to_datetime(["2001-03-01", "2001-12-05", "2003-02-20"]), "unevenly spaced"),
        (pd.Categorical(["Jan", "Feb", "Mar"], ordered=True), "alphabet"),
    ],
)
def test_unclear_time_is_refused(values, message):
    with pytest.raises(OrthoError, match=f"^time .*{message}"):
        succession(pd.Series(values), np.zeros(len(values)))


def test_day_counts_that_end_like_quarters():
    days = pd.Series([15341, 15431, 15522, 15614])
    assert_array_equal(succession(days, np.zeros(4)).previous, [-1, 0, 1, 2])


@pytest.mark.parametrize("ids", [["AL", "AK"], ["1001", "1002"], ["12-3", "12-4"], ["May", "Ann"]])
def test_ids_are_not_dates(ids):
    assert not holds_dates(pd.Series(ids))


@pytest.mark.parametrize("name", ["%d/%m/%Y", "business month ends", "200107", "waves"])
def test_lags_splits_and_predictions_equal_those_of_integers(name):
    data = dynamic_panel(120, 9).query("t != 4").sample(frac=1, random_state=0, ignore_index=True)
    other = data.assign(t=stored(CLOCKS[name], data.t))
    expected, found = dynamic(data).fit(), dynamic(other).fit()
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-8)
    assert "There are 120 gaps in time" in str(found.summary())
    halves = [dynamic(d, lags=0).fit(split="half").params for d in (data, other)]
    assert_allclose(*halves, 1e-8)
    # The new rows alone would suggest a longer period.
    rows = (data.id < 9) & data.t.isin([0, 2, 5, 6])
    wanted = expected.fittedvalues[data.t == 6].reindex(data.index[rows])
    assert_allclose(found.predict(other[rows]), wanted, atol=1e-8)


@pytest.mark.parametrize("kind", ["date32[pyarrow]", "timestamp[s][pyarrow]", "string[pyarrow]"])
def test_arrow_dates(kind):
    pytest.importorskip("pyarrow")
    column = pd.Series(MONTHS[[0, 1, 3, 4]].date).astype("date32[pyarrow]").astype(kind)
    assert_array_equal(succession(column, np.zeros(4)).previous, [-1, 0, -1, 2])
    assert holds_dates(column)


def test_polars_dates_and_enums():
    pl = pytest.importorskip("polars")
    data, names = dynamic_panel(100, 5), ["Jan", "Feb", "Mar", "Apr", "May"]
    frame = pl.DataFrame({name: data[name].to_numpy() for name in ("id", "x", "y")})
    for column in (
        pl.Series("t", [names[t] for t in data.t], dtype=pl.Enum(names)),
        pl.Series("t", list(MONTHS.date[data.t])),
    ):
        assert_array_equal(dynamic(frame.with_columns(column)).exog, dynamic(data).exog)


def test_an_ordered_categorical_declares_its_periods():
    data = dynamic_panel(100, 5)
    fiscal = pd.Categorical.from_codes(data.t, ["Nov", "Dec", "Jan", "Feb", "Mar"], ordered=True)
    assert_array_equal(dynamic(data.assign(t=fiscal)).exog, dynamic(data).exog)
    years = pd.Categorical.from_codes(data.t, [2001, 2002, 2004, 2005, 2006], ordered=True)
    with pytest.warns(OrthoWarning, match="labels skip periods"):
        assert dynamic(data.assign(t=years)).fit().nobs == 400


def test_mostly_gaps_warn():
    data = dynamic_panel(300, 7)
    with pytest.warns(OrthoWarning, match="Most steps in time are gaps"):
        dynamic(data.assign(t=np.array([0, 1, 2, 4, 6, 8, 10])[data.t])).fit()


@pytest.mark.parametrize("time", ["t", None])
def test_lags_are_taken_before_subset(time):
    data = dynamic_panel(150, 8)
    data["word"], lag = data.y.map({0: "no", 1: "yes"}), data.groupby("id").y.shift()
    for outcome in ("y", "word", "I(y > 0)"):
        model = dynamic(data, f"{outcome} ~ x | id", time=time, subset=data.t % 2 == 0)
        assert_array_equal(model.exog[:, -1], lag[data.t.isin([2, 4, 6])])
    late = dynamic(data, time=time, subset=data.t >= 3).fit()
    expected = dynamic(data[data.t >= 2], time=time).fit()
    assert_allclose([late.params, late.bse], [expected.params, expected.bse], 1e-8)


def test_rows_that_subset_removes_as_faulty_supply_no_lag():
    data = dynamic_panel(100, 6)
    refused = data.assign(y=data.y.mask(data.index % 11 == 3, -9))
    clean = dynamic(refused[refused.y >= 0])
    assert_array_equal(dynamic(refused, subset=refused.y >= 0).exog, clean.exog)
    twice = pd.concat([data, data.assign(y=1 - data.y)], ignore_index=True)
    assert_array_equal(dynamic(twice, subset=twice.index < len(data)).exog, dynamic(data).exog)


def test_a_missing_regressor_leaves_a_gap_unless_subset_removes_the_row():
    data = dynamic_panel(100, 6)
    holed = data.assign(x=data.x.mask(data.t == 0))
    assert_array_equal(dynamic(holed).exog, dynamic(data[data.t > 0]).exog)
    assert_array_equal(dynamic(holed, subset=holed.x.notna()).exog, dynamic(data).exog)


@pytest.mark.parametrize("order", [1, 2, "full"])
def test_a_wave_that_everyone_misses_costs_one_year_dummy(order):
    data = dynamic_panel(300, 9).query("t != 4")
    with pytest.warns(OrthoWarning, match=r"Dropped 'C\(t\)\[T.8\]'"):
        found = dynamic(data, "y ~ x + C(t) | id", order=order).fit()
    expected = dynamic(data.assign(wave=data.t.replace(8, 1)), "y ~ x + C(wave) | id", order=order)
    assert found.converged
    assert_allclose(found.params, expected.fit().params, atol=1e-6)


def test_new_rows_without_any_lag_predict_nan():
    data = dynamic_panel(100, 5)
    assert dynamic(data).fit().predict(data[data.t % 2 == 0]).isna().all()
