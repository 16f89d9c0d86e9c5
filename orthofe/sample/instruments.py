"""The parts that an instrumented formula's terms play, and first-stage residuals as regressors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.errors import OrthoError, listed
from orthofe.formula.design import Design
from orthofe.formula.formula import Formula
from orthofe.sample.new_data import NewRows
from orthofe.sample.sample import Sample


def read_roles(sample: Sample, formula: Formula) -> dict[str, list[str]]:
    """Return the ``endogenous`` terms, and the ``derived`` ones: others that are made from them."""
    design, instruments = sample.design, sample.instrument_design
    assert design and instruments and formula.endogenous
    endogenous = design.terms_among(formula.endogenous)
    if not endogenous:
        raise OrthoError("Name the endogenous regressors, as in 'y ~ x | id | d ~ z'.")
    if twice := [term for term in design.terms_among(formula.right) if term in endogenous]:
        raise OrthoError(
            f"{listed(twice)} is endogenous, so it stands only after the last bar. Take it out of "
            "the other regressors."
        )
    reads = _variables(design)

    def made_from_endogenous(terms: Mapping[str, set[str]]) -> list[str]:
        return [name for name, own in terms.items() if any(reads[e] <= own for e in endogenous)]

    if invalid := made_from_endogenous(_variables(instruments)):
        raise OrthoError(f"The instrument {invalid[0]!r} is made from an endogenous regressor.")
    derived = [term for term in made_from_endogenous(reads) if term not in endogenous]
    return {"endogenous": endogenous, "derived": derived}


def _variables(design: Design) -> dict[str, set[str]]:
    touched = {name: set(design.touched(name)) for name in design.variables}
    return {
        term: {name for name, columns in touched.items() if columns.intersection(own)}
        for term, own in design.terms.items()
    }


def residual_name(regressor: str) -> str:
    """Return the name of an endogenous regressor's first-stage residual."""
    return f"resid({regressor.replace('`', '')})"


def with_residuals(sample: Sample, residuals: Mapping[str, Array]) -> Sample:
    """Return the sample with these columns as its last regressors, replacing any earlier values.

    They join the frame and the design, so that averages and predictions read them as any other.
    """
    own = [name not in residuals for name in sample.names]
    names = [*(name for name in sample.names if name not in residuals), *residuals]
    exog = np.asfortranarray(np.column_stack([sample.exog[:, own], *residuals.values()]))
    if sample.design is None:
        return replace(sample, exog=exog, names=names)
    frame = sample.frame.copy(deep=False)
    for name, values in residuals.items():
        # The copies of a resampled row share its residual.
        column = np.full(len(frame), np.nan)
        column[sample.positions] = values
        frame[name] = column
    design = sample.design.holding({name: pd.Series(v) for name, v in residuals.items()})
    design.fitted = exog
    return replace(sample, frame=frame, design=design).evaluated()


class RowsWithResiduals(NewRows):
    """New rows that also hold first-stage residuals."""

    def __init__(self, rows: NewRows, residuals: Mapping[str, Any]) -> None:
        vars(self).update(vars(rows))
        self._residuals = residuals

    def column(self, name: str) -> pd.Series:
        if name not in self._residuals:
            return super().column(name)
        return pd.Series(self._residuals[name], pd.RangeIndex(len(self)), dtype=float)
