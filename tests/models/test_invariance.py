"""One model gives one answer, however it is spelt, coded, ordered or stored."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from panel_data import MODELS, make_panel

from orthofe import OrthoModel, OrthoNLS

KINDS = [*MODELS, "nls", "density"]
CROSSED = [f"{kind} crossed" for kind in MODELS]
START = {"effects": "a", "start": {"b": 0.1, "c": 0.0, "e": 0.0}}


def draw(kind):
    """Return a panel whose values every storage type holds exactly."""
    base = {"nls": "ols", "density": "logit"}.get(kind, kind.split()[0])
    data = make_panel(base, 70, [5, 6], seed=[*KINDS, *CROSSED].index(kind))
    return (data[["id", "t", "x", "d", "z", "y"]] * 64).round() / 64


def fit(kind, data, right="x + d + np.log(z)", **options):
    if kind == "nls":
        return OrthoNLS.from_formula("y ~ a + b * x + c * d + z**e | id", data, **START).fit()
    if kind == "density":
        formula = "y ~ log(expit((2 * y - 1) * (a + b * x + c * d + e * log(z)))) | id"
        return OrthoModel.from_formula(formula, data, outcome=[0, 1], **START).fit()
    effects = "id + t" if kind in CROSSED else "id"
    return MODELS[kind.split()[0]].from_formula(f"y ~ {right} | {effects}", data, **options).fit()


def numbers(result):
    effects = result.get_margeff()
    return [np.asarray(v) for v in (result.params, result.bse, effects.params, effects.bse)]


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


@pytest.fixture(scope="module", params=[*KINDS, *CROSSED])
def case(request):
    data = draw(request.param)
    return request.param, data, numbers(fit(request.param, data))


def stored_at_random(data, rng):
    reals = ["float32", "Float32", "Float64", object]
    wholes = ["int8", "uint16", "Int32", "Int64", *reals]
    kinds = {name: wholes if (data[name] % 1 == 0).all() else reals for name in data}
    stored = data.astype({name: own[rng.integers(len(own))] for name, own in kinds.items()})
    ids = ["u" + data.id.astype(str), data.id.astype("category"), stored.id]
    return stored.assign(id=ids[rng.integers(3)])


def test_row_order_and_storage_change_nothing(case):
    kind, data, expected = case
    rng = np.random.default_rng(len(kind))
    frames = [stored_at_random(data, rng).sample(frac=1, random_state=rng) for _ in range(2)]
    frames.append(pl.DataFrame({name: data[name].to_numpy("float32")[::-1] for name in data}))
    for frame in frames:
        assert_same(numbers(fit(kind, frame)), expected)


def test_swapping_a_dummy_flips_its_signs_alone(case):
    kind, data, expected = case
    found = numbers(fit(kind, data.assign(d=1 - data.d)))
    for signed in (0, 2):
        found[signed] = found[signed] * np.where(np.arange(len(found[signed])) == 1, -1, 1)
    assert_same(found, expected)


@pytest.mark.parametrize("kind", [*MODELS, "poisson crossed"])
def test_spellings_of_the_terms_and_codings_of_a_dummy(kind):
    data = draw(kind).sample(frac=1, random_state=0)
    expected = numbers(fit(kind, data, "d + x + np.log(z)"))
    labels = pd.Categorical.from_codes(data.d.astype(int), ["off", "on"])
    spellings = [
        (data.d, "C(d) + I(x * 1) + I(np.log(z**2) / 2)"),
        (data.d, "Q('d') + center(x) + np.log(caller.z) + 0"),
        (data.d == 1, "d + x + np.log(3 * z)"),
        (data.d + 1, "C(d) + caller['x'] + np.log1p(z - 1)"),
        (labels, "d + x + np.log(z)"),
        (np.where(data.d, "a", "b"), "C(d, Treatment('b')) + x + np.log(z)"),
    ]
    for dummy, right in spellings:
        result = fit(kind, data.assign(d=dummy), right, eval_env={"caller": data.sort_index()})
        assert_same(numbers(result), expected)


@pytest.mark.parametrize("kind", MODELS)
def test_arrays_give_what_a_formula_gives(kind):
    data = draw(kind)
    expected, shuffled = numbers(fit(kind, data, "x + d")), data.sample(frac=1, random_state=0)
    plain = data.y.to_numpy(), data[["x", "d"]].to_numpy("float32"), data.id.tolist()
    for arguments in (plain, (data.y, shuffled[["x", "d"]], shuffled.id)):
        assert_same(numbers(MODELS[kind](*arguments).fit()), expected)


@pytest.mark.parametrize("kind", MODELS)
def test_the_order_of_crossed_factors_changes_nothing(kind):
    data = draw(kind)
    formulas = "y ~ x + d | id + t", "y ~ x + d | C(t) + id"
    assert_same(*(numbers(MODELS[kind].from_formula(f, data).fit()) for f in formulas))


@pytest.mark.parametrize("kind", ["ols", "poisson"])
def test_periods_as_dummies_or_as_effects(kind):
    data = draw(kind)
    formulas = "y ~ x + d | id + t", "y ~ x + d + C(t) | id"
    fits = [MODELS[kind].from_formula(formula, data).fit() for formula in formulas]
    for absorbed, dummies in (fits, [result.get_margeff() for result in fits]):
        names = ["x", "d"]
        assert_allclose(absorbed.params[names], dummies.params[names], rtol=1e-6)
        assert_allclose(absorbed.bse[names], dummies.bse[names], rtol=1e-5)


def staggered(kind, units=90):
    data = make_panel(kind, units, [6], seed=1)[["id", "t", "y"]].assign(month=lambda d: d.t + 10)
    data["start"], data["m"] = np.array([13, 14, np.nan])[data.id % 3], data.id % 7 / 4
    return data.drop(columns="t").assign(D=1 * (data.month >= data.start), g=data.id % 2)


def event_numbers(kind, data):
    """Return an event study's points and test, and effects on the treated in two spellings."""
    term, model = "sunab(start, month, pre=True)", MODELS[kind]
    cells = model.from_formula(f"y ~ {term} + {term}:m | id + month", data).fit()
    column = model.from_formula("y ~ D + D:C(g) | id + month", data).fit()
    cells.plot_event_study(ax=(ax := Figure().subplots()))
    averages = [
        cells.get_att(by="event", sampling=False),
        cells.get_att(scale="index"),
        column.get_att("D", by="event"),
    ]
    found = [ax.lines[1].get_xydata(), cells.test_pretrends().statistic]
    found += [averages[0].test_pretrends().statistic, averages[2].tidy().event]
    return found + [one.tidy()[["estimate", "std_error"]] for one in averages]


def retimed(data, code):
    return data.assign(month=code(data.month), start=code(data.start))


def as_fractions(data):
    return retimed(data, lambda k: 2019 + k / 12)


def as_dates(months):
    return months.map({k: pd.Timestamp(2019 + k // 12, k % 12 + 1, 1) for k in range(24)})


def as_school_months(months):
    return pd.Categorical(months % 12 + 1, [*range(9, 13), *range(1, 9)], ordered=True)


RECODINGS = [
    lambda d: d.assign(m=1980 - 3 * d.m, g=np.where(d.g, "a", "b")),
    lambda d: retimed(d, lambda k: (2019 + k // 12) * 100 + k % 12 + 1),
    lambda d: retimed(d, as_dates),
    lambda d: retimed(d, as_school_months),
    lambda d: as_fractions(d).astype({"start": "float32"}),
    lambda d: as_fractions(d).astype({"month": "float32", "m": "float32", "D": "float32"}),
]


@pytest.mark.filterwarnings("ignore:.*few clusters")
@pytest.mark.parametrize("kind", ["ols", "poisson", "logit"])
def test_event_studies_ignore_the_coding_of_moderators_and_of_time(kind):
    data, rng = staggered(kind), np.random.default_rng(len(kind))
    expected = event_numbers(kind, data)
    # The linear model takes every recoding, and the others a moderator's with one of time.
    recodings = RECODINGS if kind == "ols" else [RECODINGS[rng.integers(1, len(RECODINGS))]]
    for recode in recodings:
        recoded = recode(RECODINGS[0](data)) if kind != "ols" else recode(data)
        assert_same(event_numbers(kind, recoded.sample(frac=1, random_state=rng)), expected)


@pytest.mark.filterwarnings("ignore:.*few clusters")
def test_event_studies_ignore_partitioning(monkeypatch):
    frames = pytest.importorskip("dask.dataframe", exc_type=ImportError)
    monkeypatch.setattr("orthofe.partitioned.source.ROWS", 1400)
    data = staggered("ols", 420)
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        found = event_numbers("ols", frames.from_pandas(data.sort_values("month"), npartitions=3))
    assert_same(found, event_numbers("ols", data))
