"""Threads change no digit, and are not started inside another pool."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from factor_data import MODELS, jobs

import orthofe
from orthofe import arrays
from orthofe.pool import available_threads, in_threads

CASES = MODELS | {"ols": (orthofe.OrthoOLS, "hours", {})}


@pytest.mark.parametrize("effects", ["id", "id + firm"])
@pytest.mark.parametrize("name", ["weighted", "poisson", "ols"])
def test_results_do_not_depend_on_the_number_of_threads(name, effects, monkeypatch):
    kind, outcome, keywords = CASES[name]
    monkeypatch.setattr(arrays, "_THREADED_ROWS", 1)
    found = []
    for count in (1, 3):
        monkeypatch.setattr(arrays, "available_threads", lambda count=count: count)
        result = kind.from_formula(f"{outcome} ~ x + half:x | {effects}", jobs(), **keywords).fit()
        found.append(np.r_[result.params, result.bse])
    np.testing.assert_array_equal(*found)


def test_tasks_keep_their_order_and_the_callers_treatment_of_errors():
    with np.errstate(divide="ignore"):
        found = list(in_threads(lambda x: 1 / np.float64(x), range(20), 3))
    assert found == [np.inf, *(1 / x for x in range(1, 20))]
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(in_threads(lambda x: 1 / np.float64(x), range(20), 3))


def test_a_worker_and_the_users_limit_leave_one_thread(monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(available_threads).result() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert available_threads() == 1
