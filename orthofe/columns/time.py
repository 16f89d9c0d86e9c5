"""Time as people store it: the order of rows, and which of them are one period apart.

A column may have several readings, as 01/02/2001 has. It is used if they all give one answer.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.errors import OrthoError, listed

# Columns that are taken to be time by their name alone, in any case.
TIME_NAMES = ("year", "t", "time", "period", "date", "month", "quarter", "week", "day", "wave")
_REMEDY = "Convert it to whole numbers that count periods, or to dates with pandas.to_datetime."
_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_PER_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_YEARS = (1500, 2500)
# Whole numbers count days or seconds if they are this large, or this far apart.
_LEAST_DAY_COUNT, _LEAST_UNEVEN_STEP = 5_000, 28
# A day count's remainder by 7 on Saturdays, from the epochs of spreadsheets, Stata and Unix.
_SPREADSHEET, _STATA, _UNIX = 0, 1, 2
# Calendar periods differ in length up to this ratio: first Mondays are 28 or 35 days apart.
_UNEVEN = 1.4
# A gap is at least this many times a usual period.
_GAP = 1.7


@dataclass(frozen=True)
class _Reading:
    """Time as numbers. Unless they are ``exact``, periods may differ a little in length."""

    values: Array
    unit: str = ""
    exact: bool = True


@dataclass(frozen=True)
class Succession:
    """Each row's predecessor in its unit, or -1; the count of its period; and a period's length."""

    previous: Array
    periods: Array
    period: str


def holds_dates(values: pd.Series | pd.Index) -> bool:
    """Say whether values are dates or periods, in any storage, or text that spells them."""
    if isinstance(values, pd.MultiIndex):
        return any(holds_dates(level) for level in values.levels)
    if pd.api.types.is_numeric_dtype(values.dtype):
        return False
    labels = distinct_values(pd.Series(values))[1]
    if _is_calendar(labels):
        return True
    if pd.api.types.infer_dtype(labels) != "string":
        return False
    # The first label settles most columns of ids, however many they hold.
    return all(any(_calendar_text(_words(part))) for part in (labels[:1], labels))


def read_time(column: pd.Series) -> Array:
    """Return numbers in the order of a time column that has no missing values."""
    ranks = [pd.factorize(reading.values, sort=True)[0] for reading in _readings(column)]
    _check_agreement(ranks, column)
    return ranks[0].astype(float)


def counts_periods(values: Array) -> bool:
    """Say whether numbers are a plain count of periods, as years are and 200112 is not."""
    return all(reading.exact and not reading.unit for reading in _numbers(values))


def succession(column: pd.Series, units: Array, sets_period: Array | None = None) -> Succession:
    """Find the rows that are one period apart. Time must not repeat within a unit.

    A period is the least step within any unit, among the rows masked by ``sets_period``.
    """
    found = [_follow(reading, units, sets_period, column) for reading in _readings(column)]
    _check_agreement([one.previous for one in found], column)
    return found[0]


def _follow(
    reading: _Reading, units: Array, sets_period: Array | None, column: pd.Series
) -> Succession:
    ordered, previous = in_order(units, reading.values), np.full(len(units), -1)
    same = np.diff(units[ordered]) == 0
    earlier, later = ordered[:-1][same], ordered[1:][same]
    steps = reading.values[later] - reading.values[earlier]
    known = steps if sets_period is None else steps[sets_period[later]]
    if not len(known):
        return Succession(previous, 2.0 * np.argsort(ordered), "")
    period = known.min()
    follows, periods = steps == period, reading.values / period
    if not reading.exact or (not reading.unit and period >= _LEAST_UNEVEN_STEP):
        follows = (steps <= _UNEVEN * period) & (_UNEVEN * steps >= period)
        period = np.median(known[known <= _UNEVEN * period])
        if (unclear := ~follows & (steps > period) & (steps < _GAP * period)).any():
            pair = column.iloc[[earlier[unclear][0], later[unclear][0]]].astype(str)
            raise OrthoError(
                f"time is unevenly spaced: the step between {listed(pair)} is neither one period "
                "nor a gap. Pass the number of each wave, or periods, as dates.dt.to_period('Y')."
            )
        # A unit's first row is dated by the time elapsed, and its others by their steps.
        counts = np.zeros(len(units))
        counts[1:][same] = np.where(follows, 1, np.maximum(np.rint(steps / period), 2))
        first = np.maximum.accumulate(np.arange(len(units)) * np.r_[True, ~same])
        start = np.rint((reading.values[ordered[first]] - reading.values.min()) / period)
        periods[ordered] = start + np.cumsum(counts) - np.cumsum(counts)[first]
    previous[later[follows]] = earlier[follows]
    if reading.unit:
        return Succession(previous, periods, f"{period:g} {reading.unit}{'s' * int(period != 1)}")
    return Succession(previous, periods, "" if period == 1 else f"a step of {period:g}")


def in_order(units: Array, times: Array) -> Array:
    """Return the rows by unit and time."""
    steps = np.diff(units)
    if ((steps > 0) | ((steps == 0) & (np.diff(times) >= 0))).all():
        return np.arange(len(units))
    return np.lexsort((times, units))


def _check_agreement(answers: list[Array], column: pd.Series) -> None:
    if not all(np.array_equal(answers[0], other) for other in answers[1:]):
        raise OrthoError(
            f"time can be read in more than one way, as day or month first, or as months or "
            f"quarters: {listed(column.drop_duplicates().astype(str), 4)}. {_REMEDY}"
        )


def distinct_values(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes and the distinct values, out of any categorical."""
    codes, labels = pd.factorize(column)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    if isinstance(labels.dtype, pd.ArrowDtype) or labels.dtype == object:
        labels = pd.Index(labels.tolist())
    return codes, labels


def _is_calendar(labels: pd.Index) -> bool:
    return pd.api.types.infer_dtype(labels) in ("datetime64", "datetime", "date", "period")


def _readings(column: pd.Series) -> list[_Reading]:
    if not is_ordered(column):
        return _readings_of_values(column)
    spelt = _spelt_categories(column)
    alphabetical = column.cat.categories.astype(str).is_monotonic_increasing
    if spelt and alphabetical and all((np.diff(one.values) < 0).any() for one in spelt):
        raise OrthoError(
            f"time has its categories in the order of the alphabet, not of the calendar: "
            f"{listed(column.cat.categories, 4)}. Reorder them, or pass them as text."
        )
    return [_Reading(column.cat.codes.to_numpy(dtype=float))]


def is_ordered(column: pd.Series) -> bool:
    """Say whether a column declares its own periods, as an ordered categorical does."""
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def hides_gaps(column: pd.Series) -> bool:
    """Say whether an ordered categorical's neighbours skip periods, going by their labels."""
    if not is_ordered(column) or not (spelt := _spelt_categories(column)):
        return False
    if (np.diff(spelt[0].values) < 0).any():
        return False
    labels = pd.Series(column.cat.categories)
    try:
        return bool((succession(labels, np.zeros(len(labels))).previous[1:] < 0).any())
    except OrthoError:
        return False


def _spelt_categories(column: pd.Series) -> list[_Reading]:
    try:
        return _readings_of_values(pd.Series(column.cat.categories))
    except OrthoError:
        return []


def _readings_of_values(column: pd.Series) -> list[_Reading]:
    codes, labels = distinct_values(column)
    if isinstance(labels, pd.PeriodIndex):
        readings = [_Reading(labels.asi8.astype(float))]
    elif isinstance(labels, pd.TimedeltaIndex):
        readings = [_Reading(np.asarray(labels / pd.Timedelta(days=1)), "day", exact=False)]
    elif _is_calendar(labels):
        readings = list(_dates(labels))
    elif pd.api.types.infer_dtype(labels) == "time":
        readings = list(_dates(pd.Index([f"2000-01-01 {label}" for label in labels])))
    elif pd.notna(numbers := pd.to_numeric(labels.astype(object), errors="coerce")).all():
        readings = list(_numbers(np.asarray(numbers, dtype=float)))
    else:
        words = _words(labels)
        readings = list(_calendar_text(words)) or list(_numbered_text(words))
    if not readings:
        raise OrthoError(
            f"time holds values whose order is unclear, such as {listed(labels, 3)}. {_REMEDY} "
            "An ordered categorical also serves."
        )
    for reading in readings:
        if (twice := pd.Index(reading.values).duplicated(keep=False)).any():
            raise OrthoError(
                f"time spells one period in several ways: {listed(labels[twice], 4)}. {_REMEDY}"
            )
    return [replace(reading, values=reading.values[codes]) for reading in readings]


def _dates(labels: pd.Index) -> Iterator[_Reading]:
    """Count months or working days where all dates allow it, and otherwise the time elapsed."""
    try:
        instants = pd.to_datetime(labels, utc=True).tz_localize(None)
    except ValueError, TypeError:
        return
    local = labels.tz_localize(None) if isinstance(labels, pd.DatetimeIndex) else instants
    months = np.asarray(12 * local.year + local.month, dtype=float)
    days = local.to_numpy().astype("datetime64[D]").astype(np.int64)
    if (local.day.nunique() == 1 or local.is_month_end.all()) and pd.Index(months).is_unique:
        yield _Reading(months, "month")
    else:
        elapsed = np.asarray((instants - instants.min()) / pd.Timedelta(days=1))
        yield _working_days(days, [_UNIX]) or _Reading(elapsed, "day", exact=False)


def _working_days(days: Array, saturdays: list[int]) -> _Reading | None:
    """Skip the weekends of daily data that hold every other day of the week and no weekend."""
    if len(days) > 1 and np.diff(np.sort(days)).min() == 1:
        for saturday in saturdays:
            weeks, weekday = np.divmod(days - saturday, 7)
            if set(weekday) == {2, 3, 4, 5, 6}:
                return _Reading(5.0 * weeks + weekday, "working day")
    return None


def _numbers(values: Array) -> Iterator[_Reading]:
    """Read a count of periods or days, or digits that spell a date, as 200112 and 2001.4 do."""
    if not np.isfinite(values).all():
        return
    whole = not (values % 1).any()
    if whole and _are_years(values // 10_000):
        spelt = pd.Index(values.astype(np.int64).astype(str))
        if (dates := pd.to_datetime(spelt, format="%Y%m%d", errors="coerce")).notna().all():
            yield from _dates(dates)
            return
    # 20011 is also a day in Stata, but days a week or more apart are no run of quarters.
    spread = whole and np.diff(np.sort(values)).min(initial=7) >= 7
    for base in (100,) if spread else (10, 100):
        digits = values if whole else values * base
        year, part = np.divmod(np.rint(digits), base)
        # The tolerance admits single precision.
        if _are_years(year) and np.abs(digits - np.rint(digits)).max() < 0.02 and part.min() > 0:
            most = 4 if base == 10 else 53 if whole else 12
            if part.max() <= most:
                yield from _parts_of_years(year, part, most)
                return
    if whole and values.min() >= _LEAST_DAY_COUNT:
        yield _working_days(values, [_SPREADSHEET, _STATA, _UNIX]) or _Reading(values, exact=False)
    else:
        yield _Reading(values, exact=whole)


def _are_years(values: Array) -> bool:
    return bool(_YEARS[0] <= values.min() and values.max() <= _YEARS[1])


def _parts_of_years(year: Array, part: Array, most: int) -> Iterator[_Reading]:
    """Read parts of a year that are not named: halves, terms, quarters, months or weeks."""
    last = int(part.max())
    usual = 52 if last > 12 else min(most, 12)
    for per_year in [usual, *([last] if 1 < last <= 4 else [])]:
        yield _within_years(year, part, per_year)


def _within_years(year: Array, part: Array, per_year: int) -> _Reading:
    # Conventions differ on which years have a week 53, so the data decide.
    extra = np.searchsorted(np.unique(year[part > per_year]), year)
    unit = {2: "half-year", 4: "quarter", 12: "month", 52: "week"}.get(per_year, "term")
    return _Reading(np.asarray(year * per_year + part + extra, dtype=float), unit)


def _words(labels: pd.Index) -> pd.Series:
    return pd.Series([" ".join(str(label).lower().split()) for label in labels], dtype=object)


def _calendar_text(text: pd.Series) -> Iterator[_Reading]:
    """Yield every reading of text as dates, as named parts of years, or as month names."""
    for pattern in (
        r"(?P<year>\d{4})\W?(?P<kind>[hsqmw])(?P<part>\d\d?)",
        r"(?P<kind>[hsqmw])(?P<part>\d\d?)\W(?P<year>\d{4})",
        r"(?P<part>\d)(?P<kind>[hq])\W?(?P<year>\d{4})",
    ):
        found = text.str.extract(f"^{pattern}$")
        if found.notna().all(axis=None) and found["kind"].nunique() == 1:
            year, part = (found[name].to_numpy(dtype=float) for name in ("year", "part"))
            per_year = _PER_YEAR[found["kind"].iloc[0]]
            if part.min() > 0 and part.max() <= per_year + (per_year == 52):
                yield _within_years(year, part, per_year)
            return
    if (months := text.str.rstrip(".").map(_MONTH_OF)).notna().all():
        # November to February are a run of months, but not of one calendar year.
        ordered = np.sort(months.to_numpy(dtype=float))
        if np.diff(ordered).max(initial=0) <= ordered[0] + 12 - ordered[-1]:
            yield _Reading(months.to_numpy(dtype=float), "month")
        return
    for dates in _text_dates(text):
        yield from _dates(dates)


def _text_dates(text: pd.Series) -> Iterator[pd.Index]:
    """Yield the dates under each order of day, month and year that fits every value."""
    hour = r"[ t,]+(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(z|utc|[-+]\d\d:?\d\d)?$"
    fields = text.str.replace(hour, "", regex=True).map(_date_fields)
    if fields.map(len).nunique() > 1 or len(fields[0]) not in (2, 3):
        return
    table = pd.DataFrame(fields.tolist())
    named = table.isin(list(_MONTH_OF)).all()
    for position in table.columns[named]:
        table[position] = table[position].map(_MONTH_OF).astype(str)
    spelt = pd.Index([" ".join(row) for row in table.to_numpy()])
    orders = ("ymd", "dmy", "mdy") if len(fields[0]) == 3 else ("ym", "my")
    for order, year in product(orders, "Yy"):
        # Two small numbers, as in 12-3, are more often an id than a date.
        if not (named[order.index("m")] if named.any() else year == "Y" or len(order) == 3):
            continue
        # Nobody writes 15-Mar-01 or 15.03.01 for the year 2015.
        if (order[0], year) == ("y", "y") and (named.any() or "." in text[0][:3]):
            continue
        layout = " ".join(f"%{letter}" for letter in order.replace("y", year))
        dates = pd.to_datetime(spelt, format=layout, errors="coerce")
        # Two-digit years wrap from 2068 to 1969.
        if dates.hasnans or (year == "y" and np.ptp(dates.year.to_numpy()) > 75):
            continue
        clock = text.str.extract(hour).fillna("")
        if (clock[0] != "").any():
            stamps = dates.strftime("%Y-%m-%d ") + pd.Index(clock[0] + " " + clock[1]).str.upper()
            dates = pd.to_datetime(stamps, format="mixed", utc=True, errors="coerce")
        if not dates.hasnans:
            yield dates


def _date_fields(text: str) -> list[str]:
    """Split a date into numbers and words, without weekdays and ordinal endings."""
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text)
    return re.findall(r"\d+|[a-z]+", text)


def _numbered_text(text: pd.Series) -> Iterator[_Reading]:
    """Read labels that differ only in a number, as "wave 9" does, or that start with a year."""
    if text.str.fullmatch(r"\d{4}\W?[a-z]").all():
        yield _Reading(text.rank().to_numpy())
    if text.str.replace(r"\d+", "0", regex=True).nunique() > 1:
        return
    numbers = np.array(text.str.findall(r"\d+").tolist(), dtype=float)
    varying = numbers[:, np.ptp(numbers, axis=0) > 0]
    if varying.shape[1] == 1:
        yield from _numbers(varying[:, 0])
    elif numbers.shape[1] == 2 and _are_years(numbers[:, 0]):
        year, part = numbers.T
        if len(np.unique((part - year) % 100)) == 1:  # 1999/00, or 2001-2005
            yield _Reading(year)
        elif part.max() <= 53:
            yield from _parts_of_years(year, part, 53)
