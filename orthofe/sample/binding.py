"""An expression tied to the positions of its parameters, effects and columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.columns.frame import as_numbers, check_finite
from orthofe.errors import OrthoError
from orthofe.formula.expression import Expression
from orthofe.formula.pooling import probe_rows
from orthofe.sample.sample import Sample


@dataclass(frozen=True)
class Bound:
    """An expression as a function of three sequences, the form that the projections call."""

    expression: Expression
    params: Mapping[str, int]
    effects: Mapping[str, int]
    columns: Sequence[str]

    def __call__(self, theta: Any, effects: Any, columns: Any) -> Any:
        return self.expression(self._values(theta, effects, columns))

    def _values(self, theta: Any, effects: Any, columns: Any) -> dict[str, Any]:
        values = dict(zip(self.columns, columns))
        for name in self.expression.names:
            if name not in values:
                values[name] = (
                    effects[self.effects[name]]
                    if name in self.effects
                    else theta[self.params[name]]
                )
        return values

    def check_row_by_row(self, theta: Any, n_effects: int, columns: Sequence[Array]) -> None:
        """Raise if a function's value in one row depends on other rows, as x - x.mean() does.

        What it gives is remembered, so that a later change to the function is noticed.
        """
        if isinstance(self.expression.source, str) or not len(columns):
            return
        # Parameters often start at zero, which would hide the terms that they multiply.
        theta = np.where(theta == 0, 0.37, theta)
        ends = [end for column in columns for end in (column.argmin(), column.argmax())]
        rows = np.union1d(probe_rows(len(columns[0])), ends)
        count, columns = len(rows), [column[rows] for column in columns]
        effects = np.linspace(0.6, 0.9, n_effects * count).reshape(n_effects, count)
        with np.errstate(all="ignore"):
            whole = self(theta, effects, columns)
            last = self(theta, effects[:, -1:], [column[-1:] for column in columns])
        if np.shape(whole) not in ((), (count,)) or not np.allclose(
            np.ravel(whole)[-1], last, equal_nan=True
        ):
            raise OrthoError(
                f"The function {self.expression.label!r} must give one value for each row, from "
                "that row alone. Compute means, lags and the like as columns first."
            )
        with np.errstate(all="ignore"):
            self.expression.remember(self._values(theta, effects, columns))


def read_numbers(sample: Sample, name: str) -> Array:
    """Return a column of the user's data on the sample's rows, which must all have a number."""
    values = as_numbers(sample.column(name, "the expression"), name)
    check_finite(values, name)
    if count := int(np.isnan(values).sum()):
        raise OrthoError(
            f"{name!r} is missing in {count:,} of the sample's rows. Fill it, or refit without "
            "them."
        )
    return values
