"""A long frame is held column by column, and shares its regressors with the model's matrix."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from panel_data import assert_same_fit, make_panel

from orthofe import OrthoLogit
from orthofe.columns import frame


@pytest.fixture
def bulky(monkeypatch):
    def lower_the_limits():
        monkeypatch.setattr(frame, "BULKY_ROWS", 1)
        monkeypatch.setattr("orthofe.sample.sample.MANY_CELLS", 1)

    return lower_the_limits


def test_the_copy_keeps_every_type(bulky):
    bulky()
    columns = {
        "x": [1.0, 2.0],
        "objects": pd.Series(["a", "b"], dtype=object),
        "text": pd.array(["a", None], dtype="string"),
        "levels": pd.Categorical(["a", "b"]),
        "dates": pd.to_datetime(["2001", "2002"], utc=True),
        "stamps": pd.Series([pd.Timestamp("2001")] * 2, dtype=object),
        "small": pd.array([1, None], dtype="Int8"),
        "single": np.float32([1, 2]),
    }
    data = pd.DataFrame(columns).set_axis([5, 5]).rename(columns={"single": "x"})
    pd.testing.assert_frame_equal(frame.as_frame(data), data)


@pytest.mark.parametrize("effects", ["id", "id + t"])
def test_no_cycle_keeps_a_second_copy_alive(bulky, effects):
    bulky()
    data, formula = make_panel("logit", 4_000, [5]), f"y ~ x + z | {effects}"
    OrthoLogit.from_formula(formula, data).fit()
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        assert OrthoLogit.from_formula(formula, data).fit().converged
        assert tracemalloc.get_traced_memory()[0] < data.x.to_numpy().nbytes
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize("effects", ["id", "id + t"])
def test_sharing_changes_no_result_and_none_of_the_users_data(bulky, effects):
    data, formula = make_panel("logit", 80, [5]), f"y ~ x + I(x**2) + d + z | {effects}"
    data.index = data.index[::-1]
    expected, before = OrthoLogit.from_formula(formula, data).fit(cluster="id"), data.copy()
    bulky()
    model = OrthoLogit.from_formula(formula, data)
    assert np.shares_memory(model.data.frame["x"], model.exog)
    data.loc[:, "x"] = 0.0
    found = model.fit(cluster="id")
    for result in (found, pickle.loads(pickle.dumps(found))):
        assert_same_fit(result, expected, 1e-10)
        pd.testing.assert_series_equal(result.predict(before), expected.predict())
        for call in (
            lambda r: r.get_margeff(by="d", atexog={"z": 1.0}),
            lambda r: r.get_counterfactual({"x": before.x + 1}),
            lambda r: r.bootstrap(2, seed=0),
        ):
            np.testing.assert_allclose(call(result).bse, call(expected).bse, rtol=1e-8)
