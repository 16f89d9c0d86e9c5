"""Running tasks through Dask, on whichever client or scheduler is current."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from orthofe.engine.pulse import beat
from orthofe.errors import OrthoError
from orthofe.estimation.parallel import require

_FAN_IN = 8


def dask_module(module: str = "dask") -> Any:
    """Import Dask, or a part of it."""
    return require(module, "dask", "A Dask frame")


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the task of a call. Dask searches the arguments, so bind those that are not tasks."""
    return dask_module().delayed(function)(*arguments)


def shared(value: Any) -> Any:
    """Return the task of a value that many others take, so that a worker gets it only once."""
    return dask_module().delayed(value, traverse=False)


def current_client() -> Any:
    """Return the client that would compute a task, or None."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_client()
    return None


def check_reachable(frame: Any) -> None:
    """Raise if a frame was persisted through a client that has closed."""
    futures = sys.modules["distributed"].futures_of(frame) if "distributed" in sys.modules else ()
    if any(future.client is None or future.client.status != "running" for future in futures):
        raise OrthoError(
            "The Dask frame was persisted on a cluster whose client has closed, so its rows are "
            "gone. Ask for this while the client is open, or fit a frame that reads from files."
        )


def persisted(*collections: Any) -> tuple[Any, ...]:
    """Compute collections, and keep the results where they were computed."""
    # Dask's own threads can leave the filters changed.
    with warnings.catch_warnings():
        return dask_module().persist(*collections)


def folded(join: Callable[..., Any], tasks: Sequence[Any], progress: str = "") -> Any:
    """Compute tasks and join their results in a tree; ``progress`` is the heading of a bar."""
    while len(tasks) > 1:
        tasks = [task(join, *tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
    return computed(tasks[0], progress)


def computed(last: Any, progress: str = "") -> Any:
    """Return the result of one task."""
    beat("passing over the partitions")
    with warnings.catch_warnings():
        if not progress:
            return last.compute()
        print(progress)
        if (client := current_client()) is not None:
            last = client.persist(last)
            dask_module("distributed").progress(last, notebook=False)
            print()
        with dask_module("dask.diagnostics").ProgressBar():
            return last.compute()
