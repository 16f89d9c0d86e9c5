"""Signs of life from a long fit. Every loop that can be slow calls `beat`."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from orthofe.errors import warn

# A fit says that it is slow after this long, which leaves half a minute for a step without a beat.
SLOW_SECONDS = 30.0
_INTERVAL = 2.0


@dataclass
class _Watch:
    faster: str
    shown: bool
    began: float
    last: float
    warned: bool = False


_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watched(faster: str, shown: bool) -> Iterator[None]:
    """Time a fit, unless it is part of another. ``faster`` is the advice if it proves slow."""
    now = time.monotonic()
    token = _WATCH.set(_WATCH.get() or _Watch(faster, shown, now, now))
    try:
        yield
    finally:
        _WATCH.reset(token)


def beat(stage: str) -> None:
    """Report the stage now and then if the user asked, and warn once if the fit is slow."""
    if (watch := _WATCH.get()) is None:
        return
    now = time.monotonic()
    if watch.shown and now - watch.last >= _INTERVAL:
        watch.last = now
        print(f"{now - watch.began:.0f} s: {stage}", file=sys.stderr, flush=True)
    if now - watch.began >= SLOW_SECONDS:
        alive = "" if watch.shown else " progress=True shows that it is alive."
        warn_slow(f"This has run for {now - watch.began:.0f} s, and is still {stage}.{alive}")


def warn_slow(what: str) -> None:
    """Say, once in a fit, that it is slow, and what would be faster."""
    if (watch := _WATCH.get()) is not None and not watch.warned:
        watch.warned = True
        warn(f"{what} {watch.faster}")
