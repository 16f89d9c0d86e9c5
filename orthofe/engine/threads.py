"""Keeping BLAS to one thread while we work.

A fit makes thousands of mid-sized products. BLAS threads gain little on those, and when other
programs hold the cores each product waits for a thread that is not running.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import numpy as np
import scipy
from scipy.linalg import cython_blas

# The functions that read and set the number of threads; wheels rename those of OpenBLAS.
_CONTROLS = [
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("", "scipy_")
        for suffix in ("", "64_")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
]
_lock = threading.Lock()
# The Python threads that want the limit, and the user's settings while any does.
_holders: set[int] = set()
_saved: list[tuple[Any, int]] = []


@cache
def thread_controls() -> list[tuple[Any, Any]]:
    """Return the getter and setter of each BLAS that is loaded, or that can be found."""
    try:
        threadpoolctl = import_module("threadpoolctl")
    except ImportError:
        return _known_controls()
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [(library.get_num_threads, library.set_num_threads) for library in libraries]


def _known_controls() -> list[tuple[Any, Any]]:
    """Look for OpenBLAS and MKL among the libraries that NumPy and SciPy link to."""
    modules = getattr(np.linalg, "_umath_linalg", None), cython_blas
    paths: list[Any] = [getattr(module, "__file__", None) for module in modules]
    if os.name == "nt":
        # Elsewhere a module also answers for the libraries that it links to.
        for package in (np, scipy):
            paths += Path(f"{package.__path__[0]}.libs").glob("*openblas*.dll")
    found = []
    for path in filter(None, paths):
        with suppress(OSError):
            library = ctypes.CDLL(str(path))
            for names in _CONTROLS:
                with suppress(AttributeError):
                    found.append((library[names[0]], library[names[1]]))
    return found


def _hold(wanted: bool) -> bool:
    """Record this thread's wish, and return its previous one. The setting is the process's."""
    with _lock:
        thread = threading.get_ident()
        previous, limited = thread in _holders, bool(_holders)
        (_holders.add if wanted else _holders.discard)(thread)
        if _holders and not limited:
            _saved[:] = [
                (setter, n) for getter, setter in thread_controls() if (n := getter() or 1) > 1
            ]
        if bool(_holders) != limited:
            for setter, count in _saved:
                setter(1 if _holders else count)
        return previous


@contextmanager
def blas_limit(wanted: bool) -> Iterator[None]:
    """Limit BLAS to one thread within a block, or else lift an enclosing limit."""
    previous = _hold(wanted)
    try:
        yield
    finally:
        _hold(previous)


def one_blas_thread[Function: Callable[..., Any]](function: Function) -> Function:
    """Run a function under the limit."""

    # Not contextlib's decorator, whose frame would take the blame for our warnings.
    @wraps(function)
    def limited(*args: Any, **kwargs: Any) -> Any:
        with blas_limit(True):
            return function(*args, **kwargs)

    return cast(Function, limited)
