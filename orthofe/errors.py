"""The package's errors and warnings."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any

_listener: ContextVar[Callable[[str], Any] | None] = ContextVar("listener", default=None)


class OrthoError(ValueError):
    """The base of every error that orthofe raises about data, options or a model."""


class NoOrthogonalMomentError(OrthoError):
    """No informative, fully orthogonal moment exists for the model or the target."""


class OrthoWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


@contextmanager
def diverted(listener: Callable[[str], Any]) -> Iterator[None]:
    """Pass this thread's `warn` messages to a function; the filters belong to the whole process."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def muted() -> AbstractContextManager[None]:
    """Drop the package's warnings in this thread."""
    return diverted(lambda message: None)


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Hide other libraries' warnings, in the main thread alone.

    Threads that save and restore the filters at once can leave them changed for good.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def warn(message: str, category: type[Warning] | None = None) -> None:
    """Issue a warning at the first line of the user's code on the stack."""
    if (listener := _listener.get()) is not None:
        listener(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("orthofe.", "statsmodels.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category or OrthoWarning, stacklevel=level)


def listed(values: Iterable[Any], most: int = 30) -> str:
    """Quote values for a message, cutting a long list short."""
    items = [value.item() if hasattr(value, "item") else value for value in values]
    text = ", ".join(repr(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def unknown(kind: str, name: Any, valid: Iterable[Any]) -> OrthoError:
    """Build the error for a misspelt name: the closest match, then the valid names."""
    choices = list(valid)
    spelt = {str(choice).lower(): str(choice) for choice in choices}
    close = get_close_matches(str(name).lower(), spelt, n=1)
    hint = f" Did you mean {spelt[close[0]]!r}?" if close else ""
    return OrthoError(f"Unknown {kind} {name!r}.{hint} Valid: {listed(choices, 60) or 'none'}.")


def no_information(order: int | str) -> NoOrthogonalMomentError:
    """Build the error for an order whose projection leaves nothing of the score."""
    return NoOrthogonalMomentError(
        f"Order {order} leaves no information about the coefficients: the basis spans every "
        f"outcome. Use an order under {order}."
    )


def separation(names: Any, where: str = "some rows", remedy: str = "") -> str:
    """Say that the named regressors predict the outcome perfectly."""
    return (
        f"Perfect prediction (separation): with the effects, {listed(names)} can predict the "
        f"outcome of {where} exactly, so no finite estimate exists. Remove or coarsen the term, or "
        f"drop the rows that it determines.{remedy}"
    )


def check_choice(option: str, value: Any, valid: Sequence[Any]) -> None:
    """Raise unless ``value`` is one of an option's valid values."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in valid):
        raise unknown(option, value, valid)


def check_count(option: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an integer, raising unless it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise OrthoError(f"{option} must be a whole number of at least {least}; got {value!r}.")
    return int(value)
