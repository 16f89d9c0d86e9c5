"""Results whose rows are not in memory, and the members that must ask for them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, cast

from orthofe.errors import OrthoError


class NeedsDataError(OrthoError, AttributeError):
    """A member needs rows that the results do not hold; table packages then leave its row out."""


@dataclass(frozen=True)
class Call:
    """A method or property of the results, with its arguments."""

    name: str
    args: Sequence[Any]
    kwargs: Mapping[str, Any]

    def on(self, results: Any) -> Any:
        """Make the call on results that hold their rows."""
        member = getattr(results, self.name)
        is_property = isinstance(getattr(type(results), self.name), property)
        return member if is_property else member(*self.args, **self.kwargs)


class RowSource(ABC):
    """Stands in for the rows of a fit."""

    @abstractmethod
    def answer(self, results: Any, call: Call) -> Any:
        """Return what a member gives on all the rows, or raise saying why it cannot."""


def reads_rows[Member: Callable[..., Any]](member: Member) -> Member:
    """Mark a member of the results that their source answers, if they have one."""

    @wraps(member)
    def routed(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self._source is None:
            return member(self, *args, **kwargs)
        return self._source.answer(self, Call(member.__name__, args, kwargs))

    return cast(Member, routed)
