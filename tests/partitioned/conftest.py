"""A small panel, and partitions small enough to cut it."""

import numpy as np
import pandas as pd
import pytest

from orthofe.partitioned import pilot, source


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    n, t = 1500, 5
    unit, year = np.repeat(np.arange(n), t), np.tile(np.arange(2001, 2001 + t), n)
    effect, cohort = rng.normal(size=n)[unit], rng.choice([2003, 2004, np.nan], n)[unit]
    frame = pd.DataFrame({"id": unit, "year": year, "cohort": cohort, "state": unit % 40})
    frame["x"] = rng.normal(size=n * t) + 0.5 * effect
    frame["D"], frame["old"] = (year >= cohort).astype(int), unit % 3 == 0
    frame["job"] = rng.choice(["a", "b", "c"], n * t)
    frame.loc[(unit % 50 == 0) & (year > 2003), "job"] = "rare"
    index = 0.7 * frame.x + 0.5 * frame.D + effect + 0.1 * (year - 2003)
    frame["y"] = (index + rng.logistic(size=n * t) > 0).astype(int)
    frame["count"], frame["z"] = rng.poisson(np.exp(index / 2)), index + rng.normal(size=n * t)
    frame["w"], frame["hours"] = rng.uniform(0.5, 2, (2, n * t))
    frame["grade"] = np.digitize(index + rng.logistic(size=n * t), [-0.5, 1])
    frame["mode"] = np.array(["bus", "car", "train"])[frame.grade]
    frame["visits"] = rng.poisson(np.exp(index / 2) * rng.gamma(2, 0.5, n * t))
    frame["floor"], frame["games"] = rng.integers(-1, 1, n * t), rng.integers(1, 4, n * t)
    frame["wins"] = rng.binomial(frame.games, 1 / (1 + np.exp(-index)))
    frame["pay"] = frame.z.clip(frame.floor, 2)
    frame.loc[::97, "x"] = np.nan
    return frame.sample(frac=0.93, random_state=0)


@pytest.fixture(autouse=True)
def one_thread():
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def small_partitions(monkeypatch):
    """Make two partitions, and a pilot sample of half the rows."""
    monkeypatch.setattr(source, "ROWS", 3500)


@pytest.fixture
def whole_pilot(monkeypatch, small_partitions):
    """Keep the partitions, but fit the prior to every unit, as a fit in memory does."""
    monkeypatch.setattr(pilot.Choice, "pilot", lambda self, rows: rows)
