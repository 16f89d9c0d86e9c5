"""Running independent tasks, here or through joblib, with the same results either way."""

from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from typing import Any

from orthofe.engine.pulse import beat
from orthofe.errors import OrthoError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or raise naming the extra that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}. Install it, or orthofe's '{extra}' extra."
        ) from error


def run_tasks[Result](
    task: Callable[[int], Result], count: int, n_jobs: int | None, progress: bool
) -> list[Result]:
    """Return ``task(0), task(1), ...``; each task must seed itself from its number."""
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or not n_jobs
    ):
        raise OrthoError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
    results: Iterable[Result] = map(task, range(count))
    if n_jobs not in (None, 1):
        joblib = require("joblib", "parallel", "n_jobs")
        # Dask hashes what it is given, which a task's data may not allow; a partial always does.
        calls = (joblib.delayed(partial(task))(number) for number in range(count))
        streams = getattr(
            joblib.parallel.get_active_backend()[0], "supports_return_generator", False
        )
        results = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")(calls)
    if progress and count > 1:
        results = require("tqdm.auto", "parallel", "A progress bar").tqdm(results, total=count)
    found = []
    for result in results:
        found.append(result)
        if count > 1:
            beat(f"fitting the model repeatedly, with {len(found):,} of {count:,} done")
    return found
