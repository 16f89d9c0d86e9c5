"""Spreading array work over threads, with the same results for any number of them."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

# More threads than this mostly wait for memory, and for the interpreter.
_MOST_THREADS = 4


def available_threads() -> int:
    """Count the threads that a fit may use. A worker of some other pool already has its share."""
    in_worker = multiprocessing.parent_process() is not None
    if in_worker or threading.current_thread() is not threading.main_thread():
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, _MOST_THREADS, int(asked) if asked.isdecimal() else cores))


def in_threads(task: Callable[[Any], Result], items: Iterable[Any], count: int) -> list[Result]:
    """Return each item's result in order, so that no sum depends on the number of threads."""
    items = list(items)
    if count == 1 or len(items) < 2:
        return list(map(task, items))
    errors: Any = np.geterr()

    def run(item: Any) -> Result:
        with np.errstate(**errors):
            return task(item)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, items))
