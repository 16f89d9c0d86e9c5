"""The settings of the process that runs a task, which may be the user's own.

Dask starts its workers with glibc set to return every freed array to the system. A fit frees and
allocates arrays all the time, and then spends more time on page faults than on arithmetic. And
libraries change the warning filters for a moment, which threads can make lasting.
"""

import ctypes
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from orthofe.engine.threads import blas_limit
from orthofe.errors import muted

# mallopt's numbers for the two thresholds, and glibc's default for the second.
_TRIM, _MAP, _DEFAULT_MAP = -1, -3, 128 << 10
_lock, _tasks, _undo = threading.Lock(), list[int](), ExitStack()


@cache
def _thresholds() -> tuple[int, int] | None:
    """Return those that glibc read at the start. Without any it adapts, which mallopt would end."""
    try:
        entries = Path("/proc/self/environ").read_bytes().split(b"\0")
        start = dict(entry.partition(b"=")[::2] for entry in entries)
        ctypes.CDLL(None).malloc_trim  # noqa: B018
        mapped = start.get(b"MALLOC_MMAP_THRESHOLD_", _DEFAULT_MAP)
        return int(start[b"MALLOC_TRIM_THRESHOLD_"]), int(mapped)
    except OSError, KeyError, ValueError, AttributeError:
        return None


def _set_thresholds(trim: int, mapped: int) -> None:
    library = ctypes.CDLL(None)
    library.mallopt(_TRIM, trim)
    library.mallopt(_MAP, mapped)
    library.malloc_trim(0)


@contextmanager
def borrowed_process() -> Iterator[None]:
    """Work quietly on part of the data. The last thread to finish puts every setting back."""
    with _lock:
        if not _tasks:
            _undo.enter_context(warnings.catch_warnings())
            if (usual := _thresholds()) is not None:
                _set_thresholds(1 << 30, 32 << 20)
                _undo.callback(_set_thresholds, *usual)
        _tasks.append(1)
    try:
        with muted(), blas_limit(True), np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _tasks.pop()
            if not _tasks:
                _undo.close()
