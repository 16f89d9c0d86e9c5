"""The columns behind a model's offset and exposure, so that a change in one reaches the index."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import as_numbers, plain_numbers
from orthofe.errors import OrthoError, listed
from orthofe.formula.variables import derivative
from orthofe.sample.sample import Sample


class OffsetColumns:
    """The columns that the offset adds up, as they are or in logs, and those of offset() terms.

    Values passed as a Series or an array count as the column of the data that they, or their
    exponentials, equal; ``preferred`` columns are tried first.
    """

    def __init__(self, sample: Sample, preferred: Sequence[str]) -> None:
        self._sample, sources = sample, sample.offset_sources
        self._parts = [(name, kind == "exposure") for kind, name in sources.items() if name]
        self._design, self._changes = sample.offset_design, dict[str, pd.Series]()
        if self._design:
            self._design.check_row_by_row(len(sample))
        if sample.offset is not None and len(self._parts) < len(sources):
            rest = sample.offset - sum(self._part(name, self._own(name)) for name in self._summed)
            rest = rest - self._terms({})
            self._parts += self._matching(rest, preferred)

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return list(
            dict.fromkeys([*self._summed, *(self._design.variables if self._design else ())])
        )

    @property
    def _summed(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self._parts))

    def _columns(self, changes: Mapping[str, Any]) -> dict[str, pd.Series]:
        assert self._design is not None
        rows = pd.RangeIndex(len(self._sample))
        changed = {
            n: v if isinstance(v, pd.Series) else pd.Series(v, rows) for n, v in changes.items()
        }
        return self._design.conform({**self._design.columns, **changed})

    def _terms(self, changes: Mapping[str, Any]) -> Any:
        """Add up the offset() terms, with some columns set to new values."""
        if self._design is None:
            return 0.0
        return self._design.matrix(self._columns(changes), len(self._sample)).sum(axis=1)

    def _own(self, name: str) -> Array:
        return as_numbers(self._sample.column(name, name), name)

    def _matching(self, offset: Array, preferred: Sequence[str]) -> list[tuple[str, bool]]:
        frame, positions, spread = self._sample.frame, self._sample.positions, np.ptp(offset)

        def equals(name: str, log: bool, rows: slice) -> bool:
            if (numbers := plain_numbers(frame[name].iloc[positions[rows]])) is None:
                return False
            values = numbers.to_numpy(dtype=float)
            with np.errstate(all="ignore"):
                gap = (np.log(values) if log else values) - offset[rows]
            # Loose enough for a log taken in single precision.
            return bool(np.abs(gap).max() < 1e-5 * spread)

        names = [n for n in frame.columns.drop_duplicates(keep=False) if isinstance(n, str)]
        for name, log in product(sorted(names, key=lambda n: n not in preferred), (False, True)):
            # The first rows rule out most columns of a large frame.
            if equals(name, log, slice(100)) and equals(name, log, slice(None)):
                return [(name, log)]
        return []

    def _part(self, name: str, values: Any) -> Any:
        with np.errstate(all="ignore"):
            return sum(np.log(values) if log else values for own, log in self._parts if own == name)

    def between(self, name: str, old: Any, new: Any) -> Any:
        """Return the offset's change as one column goes from some values to others."""
        after, before = (
            self._part(name, values) + self._terms({**self._changes, name: values})
            for values in (new, old)
        )
        return after - before

    def moved(self, changes: Mapping[str, pd.Series]) -> Array | None:
        """Return the offset with some columns set to new values, at which they then stay."""
        offset, self._changes = self._sample.offset, dict(changes)
        if not (changed := [name for name in self.names if name in changes]):
            return offset
        offset = offset + (self._terms(changes) - self._terms({}))
        for name in (name for name in self._summed if name in changes):
            new = as_numbers(changes[name], name)
            offset = offset + (self._part(name, new) - self._part(name, self._own(name)))
        if not np.isfinite(offset).all():
            raise OrthoError(
                f"The new values of {listed(changed)} make the offset infinite or undefined. An "
                "exposure must be positive."
            )
        return offset

    def slope(self, name: str, values: Array) -> Array | None:
        """Differentiate the offset in a column at the given values; None if it is not read."""
        parts = [1 / values if log else values**0 for own, log in self._parts if own == name]
        if self._design and name in self._design.variables:
            slopes = derivative(self._design, self._columns(self._changes), name)
            parts.append(np.broadcast_to(slopes.sum(axis=1), values.shape))
        return np.sum(parts, axis=0) if parts else None
