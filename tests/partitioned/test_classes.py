"""Given the same prior, every class on partitions is its fit in memory, with its own results."""

import pickle

import pandas as pd
import pytest
from dask_data import assert_same, both
from numpy.testing import assert_allclose

import orthofe as fe

pytestmark = [
    pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning"),
    pytest.mark.usefixtures("whole_pilot"),
]


def facts(results):
    own = results._record.facts
    return [(label.removesuffix(" in the pilot"), v) for label, v in own if label != "Iterations"]


@pytest.mark.parametrize(
    "model, formula, options, average",
    [
        (fe.OrthoOrderedProbit, "grade ~ x | id", {"order": 2, "subset": "old"}, {}),
        (fe.OrthoNegativeBinomial, "visits ~ x | id", {"order": 2}, {"sampling": False}),
        (fe.OrthoTobit, "pay ~ x | id", {"lower": "floor", "upper": 2}, {"which": "censored"}),
        (fe.OrthoCLogLog, "wins ~ x + lag(w) | id", {"trials": "games", "time": "year"}, {}),
        (fe.OrthoLogit, "y ~ x | id", {"lags": 2, "time": "year"}, {"horizon": [0, 2]}),
        (fe.OrthoProbit, "y ~ x | id[year]", {}, {}),
        (fe.OrthoOLS, "z ~ w | id + year", {"lags": 1}, {"horizon": 2}),
        (fe.OrthoPoisson, "count ~ x | id", {"predetermined": ["x"], "time": "year"}, {}),
        (fe.OrthoNLS, "z ~ a + b * exp(x / 4) | id", {"effects": "a", "start": {"b": 1}}, {}),
    ],
)
def test_a_class_equals_its_fit_in_memory(data, model, formula, options, average):
    found, expected = both(data, model, formula, **options)
    assert_same(found, expected, rtol=1e-5)
    assert facts(found) == facts(expected) and found.dropped == expected.dropped
    assert_same(*(one.get_margeff(**average) for one in (found, expected)), rtol=1e-5)


def test_a_multinomial_keeps_its_shapes(data):
    found, expected = both(data, fe.OrthoMNLogit, "mode ~ x | id")
    assert_same(found, expected)
    assert list(found.params.columns) == ["car", "train"]
    assert pickle.loads(pickle.dumps(found)).params.equals(found.params)
    predicted = found.predict().compute()[["bus", "car", "train"]]
    assert_allclose(predicted.loc[expected.predict().index], expected.predict(), atol=1e-7)
    effects = found.fixed_effects.compute().set_index("id").sort_index()
    pd.testing.assert_frame_equal(effects, expected.fixed_effects, atol=1e-7)


def test_lags_without_time_follow_the_frames_order_and_carry(data):
    found, expected = both(data.sort_values("year"), fe.OrthoLogit, "y ~ D | id", lags=1)
    assert_same(found, expected, rtol=1e-5)
    options = {"by": "event", "window": (0, 1), "scale": "ratio", "carry": True}
    assert_same(*(one.get_att("D", **options) for one in (found, expected)), rtol=1e-5)
