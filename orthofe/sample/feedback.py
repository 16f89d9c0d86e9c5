"""Which regressors earlier outcomes may move: those named as predetermined, and their own lags."""

from collections.abc import Sequence
from typing import Any

from orthofe.errors import OrthoError, unknown
from orthofe.formula.shifts import shift_name
from orthofe.sample.sample import Sample


def read_predetermined(given: Any) -> list[str]:
    """Check the argument: a name, or a list of names."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not hasattr(names, "__iter__") or not all(isinstance(name, str) for name in names):
        raise OrthoError(f"predetermined takes names, such as ['x']; got {given!r:.60}.")
    return list(names)


def predetermined_columns(sample: Sample, names: Sequence[str], lags: Sequence[str]) -> list[str]:
    """Return the columns that read a named variable, an earlier value of one, or a past outcome.

    A name may also be a term's or a column's. To name the outcome's ``lags`` changes nothing.
    """
    design, calendar = sample.design, sample.calendar
    assert design is not None
    assert calendar is not None
    dated = {name: calendar.shifts.get(name, (name, 0)) for name in design.variables}
    originals, moved = calendar.originals(design.variables), [*calendar.past_outcomes]
    columns = []
    for name in names:
        if name in dated or name in originals:
            variable, first = dated.get(name, (name, 0))
            own = {other: back for other, (source, back) in dated.items() if source == variable}
            if later := [other for other, back in own.items() if back < min(first, 0)]:
                raise OrthoError(
                    f"The outcome may move later values of {name!r}, so {later[0]!r} holds its "
                    "error. Use the lead only to test for feedback, without predetermined."
                )
            moved += own
        elif name in sample.terms or name in sample.names:
            columns += sample.terms.get(name, [name])
        elif name not in (*lags, *(shift_name(sample.endog_name, j + 1) for j in range(len(lags)))):
            raise unknown("predetermined variable", name, originals)
    columns += [column for variable in moved for column in design.touched(variable)]
    return [name for name in sample.names if name in columns]
