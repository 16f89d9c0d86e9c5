"""The process's memory: refusing a job that it has no room for, and reusing what was freed."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from orthofe.errors import OrthoError

# Less than this is never refused, and not worth a look at the system.
_LITTLE = 2**27
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"

# Freeing one large block, never touched, teaches glibc to keep smaller ones for reuse. A new
# process would otherwise return a fit's arrays to the system, and fault them in again.
np.empty(30 << 20, np.uint8)


def _number_in(path: str, position: int = 0) -> float | None:
    try:
        return float(Path(path).read_text().split()[position])
    except OSError, ValueError:
        return None


def room() -> float:
    """Return the bytes left to this process by the machine, its container and its own limit.

    Other processes are not counted, so a job that fitted once is not refused the next time.
    """
    rooms = [float("inf")]
    # Windows has neither of these modules' functions.
    with suppress(ImportError, AttributeError, ValueError, OSError):
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        mapped, resident = (page * (_number_in("/proc/self/statm", j) or 0) for j in (0, 1))
        totals = [page * os.sysconf("SC_PHYS_PAGES"), *map(_number_in, _CONTAINER_LIMITS)]
        rooms += [total - resident for total in totals if total and total > 0]
        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            rooms.append(cap - mapped)
    return min(rooms)


def check_room(numbers: float, what: str, remedy: str) -> None:
    """Raise unless the process can hold so many more doubles."""
    if (needed := 8 * numbers) > _LITTLE and needed > (left := room()):
        raise OrthoError(
            f"{what} would need about {needed / 2**30:,.1f} GB of memory, and this process has "
            f"{max(left, 0) / 2**30:,.1f} GB left. {remedy}"
        )
