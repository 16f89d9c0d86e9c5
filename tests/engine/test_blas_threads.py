"""The process is the user's: BLAS threads and warning filters are left as they were."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from panel_data import make_panel

from orthofe import OrthoLogit
from orthofe.engine import threads
from orthofe.engine.threads import blas_limit, one_blas_thread


@pytest.fixture
def setting(monkeypatch):
    """The history of a pretended library's number of threads."""
    history = [6]
    monkeypatch.setattr(threads, "thread_controls", lambda: [(lambda: history[-1], history.append)])
    return history


def test_the_setting_returns_after_nesting_lifting_and_errors(setting):
    with pytest.raises(KeyError), blas_limit(True), blas_limit(True):
        with blas_limit(False):
            assert setting[-1] == 6
        raise KeyError
    assert setting == [6, 1, 6, 1, 6]


def test_the_last_of_overlapping_threads_restores_the_setting(setting):
    entered, released = threading.Event(), threading.Event()

    @one_blas_thread
    def work():
        entered.set()
        released.wait(30)

    other = threading.Thread(target=work)
    with blas_limit(True):
        other.start()
        entered.wait(30)
    during = setting[-1]
    released.set()
    other.join()
    assert (during, setting) == (1, [6, 1, 6])


@pytest.mark.parametrize("hidden", [False, True])
def test_the_installed_blas_is_limited_and_restored(monkeypatch, hidden):
    if hidden:
        monkeypatch.setitem(sys.modules, "threadpoolctl", None)
    monkeypatch.setattr(threads, "thread_controls", threads.thread_controls.__wrapped__)
    if "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("NumPy does not use OpenBLAS")
    getter, setter = threads.thread_controls()[0]
    before = getter()
    setter(2)
    try:
        with blas_limit(True):
            during = getter()
        assert (during, getter()) == (1, 2)
    finally:
        setter(before)


def test_a_worker_thread_never_touches_the_warning_filters(monkeypatch):
    callers, change = [], warnings.simplefilter

    def spy(*args, **kwargs):
        callers.append(sys._getframe(1).f_globals["__name__"])
        change(*args, **kwargs)

    def work():
        model = OrthoLogit.from_formula("y ~ I(x - x.mean()) + effect | id", make_panel())
        return model.fit_path([1, 2]).notes

    monkeypatch.setattr(warnings, "simplefilter", spy)
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="At order 1, 2: Dropped"):
        assert pool.submit(work).result()
    assert not [name for name in callers if name.startswith("orthofe")]
