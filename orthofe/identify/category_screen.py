"""The ways in which a model of three or more categories can have no finite estimate.

Each is a separation of some binary outcomes. Unlike the separation of a whole row, it leaves the
rows informative about the other categories, so nothing can be dropped and the fit is refused.
"""

from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.algebra import EffectDesign
from orthofe.engine.collinearity import find_collinear
from orthofe.engine.mixed import beside, dummies_of, rows_of
from orthofe.errors import OrthoError, listed
from orthofe.factors.absorbed import Absorbed
from orthofe.factors.smaller import MOST_SHARES
from orthofe.identify.screen import finite_rows
from orthofe.identify.separation import Rows, find_separation

# Beyond this many levels of the smaller factors, only the regressors are looked at.
_MOST_PERIODS = 500


def _separating(design: EffectDesign, signs: Array, columns: Array, names: list[str]) -> list[str]:
    with np.errstate(all="ignore"):
        found = find_separation(Rows(np.arange(len(signs)), signs, design, None), columns)
    return [] if found is None else [name for name, g in zip(names, found.gamma) if g]


def check_cuts(spec: Any) -> None:
    """Raise if some cut points can run off to infinity, alone or with coefficients."""
    codes, count = spec.sample.endog.astype(int), len(spec.law.labels) - 1
    # A row says that its index is above the cut under its category, and below the next.
    above, below = (np.flatnonzero(spec.usable & (codes != end)) for end in (0, count))
    rows, cuts = np.r_[above, below], np.r_[codes[above] - 1, codes[below]]
    signs = np.r_[np.ones(len(above)), -np.ones(len(below))]
    columns = beside(rows_of(spec.exog, rows), dummies_of([cuts - 1], count - 1))
    design = EffectDesign([codes[rows] for codes in spec.sample.effect_design().factors])
    if found := _separating(design, signs, columns, spec.names):
        if (earlier := spec.index.separation) is not None:
            found = [*np.array(spec.sample.names)[earlier.gamma != 0], *found]
        raise OrthoError(
            "Perfect prediction (separation): some categories can be told apart exactly, so no "
            f"finite estimate exists of {listed(found, 8)}. Merge a rare category with its "
            "neighbour, or remove or coarsen the term."
        )


def check_choices(spec: Any) -> None:
    """Raise if the regressors or the periods say exactly when some category is chosen."""
    sample, names, columns, rows = spec.sample, list(spec.regressors), spec.exog, spec.usable
    if not sample.is_panel and sample.effect_design().n_others <= _MOST_PERIODS:
        ids = [one.name for one in sample.factors]
        finite = finite_rows(sample, spec.index.boundary, rows)
        absorbed = Absorbed(sample.effect_design(), ids, rows, finite, spec.index.boundary)
        dummies = absorbed.dummies
        if spec.order in (0, 1, "full") or dummies.size <= MOST_SHARES:
            names += ["the period effects"] * dummies.size
            columns = beside(columns, dummies_of(dummies.codes, dummies.size))
            rows = absorbed.usable
    design, columns = EffectDesign([spec.units[rows]]), rows_of(columns, rows)
    for code, label in enumerate(spec.law.labels):
        signs = np.where(sample.endog[rows] == code, 1.0, -1.0)
        switchers = Rows(np.arange(len(signs)), signs, design, None).informative()
        if not len(switchers.numbers):
            raise OrthoError(
                f"No unit moves into or out of the category {label!r}, so its coefficients have "
                "no estimate. Merge it with another, or leave those units out."
            )
        own = rows_of(columns, switchers.numbers)
        kept = find_collinear([switchers.within(own).stand_in()], own).kept
        flat = [name for name, keep in zip(names, kept) if not keep]
        if found := flat or _separating(design, signs, columns, names):
            what = (
                "does not vary apart from the rest"
                if flat
                else "predicts it perfectly (separation)"
            )
            raise OrthoError(
                f"In the units that move into or out of the category {label!r}, "
                f"{listed(dict.fromkeys(found), 8)} {what}, so no finite estimate exists. Merge "
                "that category with another, or remove or coarsen the term."
            )
