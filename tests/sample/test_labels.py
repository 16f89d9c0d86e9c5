"""Outcomes, regressors and ids share their checks of labels, and find them in any storage."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from orthofe import (
    OrthoError,
    OrthoLogit,
    OrthoMNLogit,
    OrthoModel,
    OrthoOLS,
    OrthoOrderedLogit,
    OrthoWarning,
)

pytestmark = pytest.mark.filterwarnings("ignore:Few clusters")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(400) // 5, "x": rng.normal(size=400)})
    data["z"] = data.x + rng.logistic(size=400)
    data["code"] = np.digitize(data.z, [-0.7, 0.7])
    data["word"] = np.array(["a", "b", "c"], dtype=object)[data.code]
    return data.assign(two=np.where(data.z > 0, "c", "a"), month=2019 + data.index % 5 / 12)


DIRT = {
    "spaces": (lambda d: d.word.where(d.index % 9 > 0, d.word + " "), "surrounding spaces"),
    "types": (lambda d: d.code.astype(object).where(d.index % 9 > 0, d.code.map(str)), "in type"),
    "dot": (lambda d: d.word.where(d.index % 9 > 0, "."), "na_values='.'"),
    "one word and dots": (lambda d: d.two.replace("a", ".a"), "na_values='.a'"),
}


@pytest.mark.parametrize("dirty, message", DIRT.values(), ids=DIRT)
@pytest.mark.parametrize("storage", [object, "category"])
def test_dirty_labels_are_refused_wherever_they_stand(data, dirty, message, storage):
    data = data.assign(v=dirty(data).astype(storage))
    for model in (OrthoLogit, OrthoMNLogit, OrthoOrderedLogit, OrthoOLS):
        with pytest.raises(OrthoError, match=message):
            model.from_formula("v ~ x | id", data)
    for formula in ("z ~ x + C(v) | id", "z ~ x | v"):
        with pytest.raises(OrthoError, match=message):
            OrthoOLS.from_formula(formula, data)


@pytest.mark.parametrize("twin", ["A", "a.", "\uff41"])
def test_labels_that_look_alike_get_a_warning(data, twin):
    data = data.assign(v=data.word.replace("c", twin))
    for model, formula in ((OrthoMNLogit, "v ~ x | id"), (OrthoOLS, "z ~ x + v | id")):
        with pytest.warns(OrthoWarning, match="'v' has labels that differ only in case"):
            model.from_formula(formula, data, order=1).fit()
    with pytest.warns(OrthoWarning, match="'v' has labels that differ only in case"):
        OrthoOLS.from_formula("z ~ x | id + v", data).fit()


def test_a_blank_category_is_a_missing_value(data):
    blank = data.assign(word=data.word.where(data.index % 9 > 0, " ").astype("category"))
    found, expected = (
        OrthoMNLogit.from_formula("word ~ x | id", one).fit().params
        for one in (blank, data[data.index % 9 > 0])
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    "model, outcome, column, order",
    [
        (OrthoMNLogit, "C(word, Treatment('c'))", "word", "cab"),
        (OrthoMNLogit, "C(code, Treatment(1))", "word", "bac"),
        (OrthoOrderedLogit, "C(word, levels=['c', 'b', 'a'])", "word", "cba"),
        (OrthoLogit, "C(two, Treatment('c'))", "two", "ca"),
        (OrthoOLS, "C(1 * (z > 0), Treatment(1))", "two", "ca"),
    ],
)
def test_an_outcome_takes_its_base_and_order_from_c(data, model, outcome, column, order):
    declared = data.assign(y=pd.Categorical(data[column], list(order), ordered=True))
    found, expected = (
        model.from_formula(f"{left} ~ x | id", declared).fit().params for left in (outcome, "y")
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    "model, outcome, message",
    [
        (OrthoMNLogit, "C(word, Treatment('d'))", "'d' is not a level"),
        (OrthoMNLogit, "C(word, Sum)", "no contrast but a base"),
        (OrthoMNLogit, "C(word, levels=['a', 'b'])", "leave out 'c'"),
        (OrthoOrderedLogit, "C(code, Treatment(1))", "in no order"),
        (OrthoOLS, "C(code, Treatment(1))", "has no base"),
    ],
)
def test_a_base_that_cannot_hold_is_refused(data, model, outcome, message):
    with pytest.raises(OrthoError, match=message):
        model.from_formula(f"{outcome} ~ x | id", data)


@pytest.mark.parametrize(
    "right",
    [
        "i(month, ref=2019 + 1 / 12) | id",
        "C(month, Treatment(2019 + 1 / 12)) | id",
        "C(month, levels=2019 + np.array([1, 0, 2, 3, 4]) / 12) | id",
        "x | id + month",
        "x | id + two^month",
    ],
)
def test_levels_are_found_in_float32(data, right):
    single = data.astype({"month": "float32"})
    first, second = (OrthoOLS.from_formula(f"z ~ {right}", one).fit() for one in (data, single))
    assert_allclose(second.params, first.params)
    assert_allclose(second.predict(data), first.fittedvalues)
    assert_allclose(first.predict(single), first.fittedvalues)


def test_listed_outcomes_are_found_in_float32(data):
    def fit(frame):
        density = "(y - 0.1) * (b * x + a) - log(1 + exp(b * x + a))"
        options = {"effects": {"a": "id"}, "start": {"b": 0}, "outcome": [0.1, 1.1]}
        return OrthoModel.from_formula(f"y ~ {density}", frame, **options).fit().params

    data = data.assign(y=0.1 + (data.z > 0))
    assert_allclose(fit(data.astype({"y": "float32"})), fit(data))
