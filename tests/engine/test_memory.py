"""What the process has no room for is refused before it is allocated."""

import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from orthofe import OrthoError, OrthoLogit, OrthoTobit
from orthofe.engine import memory

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


def panel(units, periods):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(units * periods) // periods})
    data["x"] = rng.normal(size=len(data))
    data["z"] = (data.x + rng.logistic(size=len(data))).clip(lower=0)
    return data.assign(y=1 * (data.z > 0), g=data.id % 100, cell=data.index % 21)


def logit(units, periods, right="x"):
    return OrthoLogit.from_formula(f"y ~ {right} | id", panel(units, periods))


def averages():
    result = logit(100, 5).fit()
    return lambda: result.get_margeff(by="g", atexog={"x": np.arange(8.0)})


def draws():
    result = logit(1_000, 5).fit()
    return lambda: result.simulate(200)


def splits():
    model = logit(2_000, 8)
    return lambda: model.fit(split="random", n_splits=4)


def long_unit():
    return OrthoTobit.from_formula("z ~ x | id", panel(2, 9_000), order=4).fit


def dummies():
    return lambda: logit(3_000, 2, "i(cell)").fit()


@pytest.mark.parametrize("prepare", [averages, draws, splits, long_unit, dummies])
def test_a_job_is_refused_if_it_needs_more_room_than_there_is(prepare, monkeypatch):
    job = prepare()
    tracemalloc.start()
    try:
        monkeypatch.setattr(memory, "_LITTLE", 0)
        job()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setattr(memory, "room", lambda: 0.6 * peak)
    with pytest.raises(OrthoError, match="GB of memory, and this process has"):
        job()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_room_is_within_the_limit_on_address_space(monkeypatch):
    import resource

    assert 0 < memory.room() < np.inf
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**20, 2**20))
    assert memory.room() < 2**20
