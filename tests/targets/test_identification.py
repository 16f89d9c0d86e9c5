"""Partial effects, counterfactuals and predictions exist only where identified, in any coding."""

import warnings

import numpy as np
import pandas as pd
import pytest
from panel_data import make_panel

from orthofe import (
    OrthoError,
    OrthoLogit,
    OrthoModel,
    OrthoNLS,
    OrthoOLS,
    OrthoPoisson,
    OrthoWarning,
)

DATA = make_panel("logit", 80, [6]).assign(
    w=lambda d: d.x + d.effect + np.sin(d.index),
    black=lambda d: 1 * (d.id % 3 == 0),
    race=lambda d: np.where(d.black, "black", "white"),
    other=lambda d: 1 - d.d,
    post=lambda d: 1 * (d.t >= 3),
    age=lambda d: 20.0 + d.id % 17 + d.t,
    firm=lambda d: (d.id + d.t**2) % 7,
)
STRUCTURES = {
    "one-way": (OrthoLogit, "y ~ {} | id", {}),
    "trends": (OrthoOLS, "w ~ {} | id", {"fe_formula": "1 + t"}),
    "crossed": (OrthoPoisson, "y ~ {} | id + firm", {}),
    "controls": (OrthoOLS, "w ~ {}", {"controls": "C(id) + z"}),
    "dynamic": (OrthoLogit, "y ~ {} | id", {"time": "t", "lags": 1}),
}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OrthoWarning)
        return function(*arguments, **options)


def fit(right, structure="one-way", data=DATA, **more):
    model, formula, options = STRUCTURES[structure]
    return quietly(model.from_formula(formula.format(right), data, **options, **more).fit)


def check_has_no_effect(result, data, name, value):
    """Check all three uses of a variable that the effects absorb, and return the other effects."""
    with pytest.warns(OrthoWarning, match=f"'{name}' has no partial effect.*absorb"):
        effects = result.get_margeff().params
    for attempt in (result.get_counterfactual, lambda at: result.get_margeff(atexog=at)):
        with pytest.raises(OrthoError, match=f"not identified.*'{name}'"):
            attempt({name: value})
    own = result.predict(data)
    np.testing.assert_allclose(own[result.fittedvalues.index], result.fittedvalues, atol=1e-8)
    with pytest.warns(OrthoWarning, match=f"not identified, so they are NaN.*'{name}'"):
        moved = result.predict(data.assign(**{name: value}))
    pd.testing.assert_series_equal(moved, own.where(data[name] == value))
    return effects


@pytest.mark.parametrize("structure", STRUCTURES)
def test_an_absorbed_variable_has_no_effect_in_any_coding(structure):
    codings = [
        ("x + d * black", "black", 1),
        ("x + d + d:black", "black", 1),
        ("x + d + I(d * (1 - black))", "black", 1),
        ("x + d + d:race", "race", "black"),
        ("x + d + I(d * (race == 'white'))", "race", "black"),
    ]
    first, *others = (
        check_has_no_effect(fit(right, structure), DATA, name, value).sort_index()
        for right, name, value in codings
    )
    assert {"x", "d"} <= set(first.index) <= {"x", "d", "t", "y.L1"}
    for effects in others:
        pd.testing.assert_series_equal(effects, first, rtol=1e-5)
    # At order 0, since this recoding shifts the effects, which shrinkage does not quite follow.
    plain, flipped = (
        quietly(fit(f"x + {name} + {name}:black", structure, order=0).get_margeff).params[name]
        for name in ("d", "other")
    )
    assert flipped == pytest.approx(-plain, rel=1e-5)


def test_a_sum_of_node_traits_has_no_effect_in_a_network():
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(15, 1)
    size = rng.integers(3, size=15)
    data = pd.DataFrame({"i": i, "j": j, "x": rng.normal(size=len(i)), "both": size[i] + size[j]})
    data["y"] = rng.poisson(np.exp(1 + data.x / 3))
    result = quietly(OrthoPoisson.from_formula("y ~ x + x:both", data, dyads=("i", "j")).fit)
    assert list(check_has_no_effect(result, data, "both", 2).index) == ["x"]


def test_expressions_follow_the_same_rule():
    options = {"groups": "id", "effects": "a", "start": {"b": 0.0, "c": 0.0}}
    index = "(a + b * x + c * x * black)"
    curve = OrthoNLS.from_formula(f"w ~ {index}", DATA, **options)
    density = OrthoModel.from_formula(
        f"y ~ y * {index} - log1p(exp({index}))", DATA, outcome=[0, 1], **options
    )
    for model in (curve, density):
        assert list(check_has_no_effect(model.fit(), DATA, "black", 1).index) == ["x"]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + black:post | id + t",
        "y ~ x + black * post | id + t",
        "y ~ x + black:post + C(t) | id",
        "y ~ x + I(black * post) + C(t) | id",
    ],
)
def test_a_difference_in_differences_is_told_to_use_one_column(formula):
    result = quietly(OrthoPoisson.from_formula(formula, DATA).fit)
    with pytest.warns(OrthoWarning) as caught:
        names = result.get_margeff().params.index
    assert set(names) <= {"x", "C(t)[T.1]", "C(t)[T.2]"}
    (message,) = (str(w.message) for w in caught)
    for name in ("black", "post"):
        assert f"'{name}'" in message and "D = treat * post" in message
        with pytest.raises(OrthoError, match=r"D = treat \* post"):
            result.get_counterfactual({name: 0})
    column = OrthoPoisson.from_formula("y ~ x + D | id + t", DATA.eval("D = black * post")).fit()
    assert list(column.get_margeff().params.index) == ["x", "D"]


@pytest.mark.parametrize(
    "terms", ["age + C(t)", "I(age**2) + C(t)", "age + t", "t + age", "np.log(age) + t"]
)
@pytest.mark.parametrize("storage", [float, "float32"])
def test_age_beside_time_moves_only_with_it(terms, storage):
    data = DATA.assign(age=(DATA.age + DATA.id / 7).astype(storage))
    result = fit(f"x + {terms}", data=data)
    with pytest.warns(OrthoWarning, match="only together with"):
        assert list(result.get_margeff().params.index) == ["x"]
    with pytest.warns(OrthoWarning, match="not identified"):
        assert result.predict(data.assign(age=data.age + 1)).isna().all()
    step = 1 * (data.t < 5)
    later = data.assign(age=data.age + step, t=data.t + step)
    level = result.get_counterfactual(later, order=0).params["counterfactual"]
    assert level == pytest.approx(result.predict(later).mean(skipna=False))


def test_a_date_in_single_precision_is_absorbed_all_the_same():
    data = DATA.assign(date=(2045 + DATA.t * 1.1 + DATA.id / 81).astype("float32"))
    result = quietly(OrthoOLS.from_formula("w ~ x + x:date | id + t", data).fit)
    assert list(quietly(result.get_margeff).params.index) == ["x"]
    np.testing.assert_allclose(result.predict(data), result.fittedvalues)
    assert quietly(result.predict, data.assign(date=data.date + 0.1)).isna().all()


def test_a_trend_has_an_effect_unless_something_moves_with_it():
    plain = fit("x", "trends").get_margeff().params
    for right in ("x + t", "x + black:t", "x + black"):
        assert quietly(fit(right, "trends").get_margeff).params["t"] == pytest.approx(plain["t"])
    assert list(quietly(fit("x + age", "trends").get_margeff).params.index) == ["x"]
    later = DATA.assign(t=DATA.t + 3, age=DATA.age + 3)
    np.testing.assert_allclose(
        fit("x + age", "trends").predict(later), fit("x", "trends").predict(later)
    )


def test_a_new_pair_of_ids_is_predicted_where_its_columns_agree():
    data = DATA.assign(size=DATA.firm**2)
    held = (data.id == 0) & (data.firm == data.firm[0])
    full, reduced = (fit(right, "crossed", data[~held]) for right in ("x + size", "x"))
    np.testing.assert_allclose(full.predict(data[held]), reduced.predict(data[held]))


def test_a_control_that_the_effects_absorb_cannot_move_in_a_prediction():
    result = OrthoOLS.from_formula("w ~ x | id", DATA, controls="z + black").fit()
    assert result.predict(DATA.assign(z=2.0)).notna().all()
    with pytest.warns(OrthoWarning, match="not identified"):
        assert result.predict(DATA.assign(black=1)).isna().equals(DATA.black == 0)


@pytest.mark.parametrize("structure", ["one-way", "crossed"])
def test_a_column_that_varies_only_in_uninformative_rows_keeps_the_fitted_values(structure):
    data = DATA.assign(y=DATA.y * (DATA.id > 0), rare=DATA.z * (DATA.id == 0))
    result = fit("x + rare", structure, data)
    np.testing.assert_allclose(result.predict(data), result.fittedvalues, atol=1e-8)
    assert quietly(result.predict, data.assign(rare=5.0))[6:].isna().all()


@pytest.mark.parametrize("term", ["np.log(dose)", "center(dose)", "x:np.log(dose)"])
def test_a_variable_that_its_own_terms_span_keeps_its_effect(term):
    assert "dose" in fit(f"x + {term}", data=DATA.assign(dose=1.0 + DATA.d)).get_margeff().params


COUNTS = make_panel("poisson", 60)


@pytest.mark.parametrize(
    "options",
    [{"exposure": "z"}, {"exposure": COUNTS.z}, {"offset": np.log(COUNTS.z).to_numpy()}],
    ids=["name", "series", "array"],
)
@pytest.mark.parametrize("effects", ["id", "id + t"])
def test_an_exposure_follows_its_column(options, effects):
    result = OrthoPoisson.from_formula(f"y ~ x | {effects}", COUNTS, **options).fit()
    for change in (COUNTS.assign(z=2 * COUNTS.z), {"z": 2 * COUNTS.z}):
        assert result.get_counterfactual(change).params["difference"] == pytest.approx(
            COUNTS.y.mean()
        )
    both = OrthoPoisson.from_formula(f"y ~ np.log(z) | {effects}", COUNTS, **options).fit()
    assert both.get_margeff(method="eyex").params["z"] == pytest.approx(1 + both.params.iloc[0])


def test_an_offset_follows_its_column_in_a_nonlinear_regression():
    options = {"groups": "id", "effects": "a", "start": {"b": 0.0}, "offset": "z"}
    result = OrthoNLS.from_formula("w ~ a + b * z", DATA, **options).fit()
    moved = result.get_counterfactual(DATA.assign(z=DATA.z + 1)).params["difference"]
    assert [moved, result.get_margeff().params["z"]] == pytest.approx([1 + result.params["b"]] * 2)


def test_a_change_that_the_model_cannot_see_is_not_silent():
    unnamed = OrthoPoisson.from_formula("y ~ x | id", COUNTS, exposure=COUNTS.z / 100 + 1).fit()
    with pytest.raises(OrthoError, match="changes 'z', but the model's exposure came as values"):
        unnamed.get_counterfactual(COUNTS.assign(z=2 * COUNTS.z))
    with pytest.warns(OrthoWarning, match="changes 'post', which the model does not read"):
        fit("x").get_counterfactual(DATA.assign(post=0))


@pytest.mark.parametrize("structure", ["one-way", "trends", "crossed"])
def test_a_trial_on_part_of_a_large_sample_decides_nothing_wrongly(structure, monkeypatch):
    monkeypatch.setattr("orthofe.identify.ties._TRIAL_ROWS", 60)
    # It varies in one unit, which the trial leaves out.
    data = DATA.assign(nearly=DATA.black + (DATA.id == 1) * DATA.d)
    for name, expected in [("black", False), ("nearly", True), ("z", True)]:
        effects = quietly(fit(f"x + x:{name}", structure, data).get_margeff)
        assert (name in effects.params) == expected
