"""Which changes in the covariates have an effect that the sample identifies.

A tie is a combination of columns that the effects fit exactly, so any multiple of it can pass from
the coefficients to the effects unnoticed. A change is identified if it moves no tie. The columns
include each variable's main effect even where the model leaves it out, since leaving out what the
effects absorb is only another coding of the same model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, total_by
from orthofe.crossed.algebra import LeastSquares
from orthofe.engine.collinearity import Collinearity, find_collinear, is_single
from orthofe.engine.mixed import ColumnsOf, beside, rows_of
from orthofe.errors import OrthoError, listed, warn
from orthofe.formula.design import Design
from orthofe.formula.variables import main_effects
from orthofe.identify.crossed_prediction import control_matrix, extended, id_codes
from orthofe.identify.screen import net_columns, net_of_effects
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample

# Relative to a tie's size; above the error of a derivative, or of a fit by iteration.
_NEGLIGIBLE = 1e-5
_TRIAL_ROWS = 10_000

_AS_ONE_COLUMN = (
    "Its interactions with variables that do vary are estimated. If a product is the treatment, as "
    "in a difference in differences, put it in the model as a column, D = treat * post, and "
    "call get_att('D')"
)


class Ties:
    """The ties among the (rows, k) ``columns``, followed by any ``main_effects`` left out.

    ``readers`` lists the variables that each column reads, and ``values`` holds them. ``known``
    gives the ties among ``columns`` if the fit has found them.
    """

    def __init__(
        self,
        sample: Sample,
        columns: Array,
        readers: Sequence[Sequence[str]],
        values: Mapping[str, Any],
        known: Collinearity | None = None,
        main_effects: Sequence[Array] = (),
    ) -> None:
        self.sample, self.readers, self.main_effects = sample, readers, main_effects
        self._blocks = columns, *main_effects
        self._every = ColumnsOf(*self._blocks)
        rounded = {name for name, own in values.items() if is_single(np.asarray(own[:100_000]))}
        self._single = np.array([not rounded.isdisjoint(own) for own in readers], dtype=bool)
        width, size = columns.shape[1], len(readers)
        vectors = np.zeros((size, 0))
        if known is not None:
            vectors = np.pad(_null_vectors(known), ((0, size - width), (0, 0)))
        free = np.ones(size, dtype=bool)
        free[:width] = True if known is None else known.kept
        if size > (0 if known is None else width) and self._may_be_tied(free):
            found = _null_vectors(self._collinear(sample, free))
            more = np.zeros((size, found.shape[1]))
            more[free] = found
            vectors = np.hstack([vectors, more])
        self.vectors, self._sizes = self._cleaned(vectors, width)

    def _columns(self, chosen: Any, rows: Array | None = None) -> Array:
        """Return the masked columns in some of the sample's rows."""
        masks = np.split(np.asarray(chosen), np.cumsum([b.shape[1] for b in self._blocks]))
        blocks = (block if rows is None else rows_of(block, rows) for block in self._blocks)
        return beside(*(block[:, mask] for block, mask in zip(blocks, masks)))

    def _collinear(self, sample: Sample, chosen: Array, rows: Array | None = None) -> Collinearity:
        columns = self._columns(chosen, rows)
        within = net_columns(sample, columns).stand_in()
        return find_collinear([within], columns, self._single[chosen])

    @cached_property
    def _rounding(self) -> Array:
        """Each column's rounding error, which matters where it is large and nearly constant."""
        largest = np.array([np.abs(column).max() for column in self._every])
        return largest * np.where(self._single, 4 * np.finfo(np.float32).eps, 1e-12)

    def _may_be_tied(self, chosen: Array) -> bool:
        """Try some groups of a large sample first: a tie holds in every part of it."""
        sample = self.sample
        if len(sample) < 5 * _TRIAL_ROWS or not sample.factors:
            return True
        codes = max(sample.factors, key=lambda ids: len(ids.labels)).codes
        rows = np.flatnonzero(codes % (len(sample) // _TRIAL_ROWS) == 0)
        part = replace(sample, design=None, loading_design=None, control_design=None).take(rows)
        return not self._collinear(part, chosen, rows).kept.all()

    def _cleaned(self, vectors: Array, width: int) -> tuple[Array, Array]:
        """Return the ties without rounding error or mere identities, and the size of each."""
        if not vectors.size:
            return vectors, np.zeros(vectors.shape[1])
        spread = np.array([column.std() or abs(column[0]) for column in self._every])
        parts = np.abs(vectors) * spread[:, None]
        small = (parts < _NEGLIGIBLE * parts.max(axis=0)) & (vectors != 1)
        vectors = np.where(small, 0.0, vectors)
        sizes, real = spread @ np.abs(vectors), np.ones(vectors.shape[1], dtype=bool)
        for j, vector in enumerate(vectors.T):
            used = vector != 0
            # A main effect that the variable's own terms span, as center(x) spans x, adds nothing.
            if used[width:].any() and used.sum() > 1 and len(self._variables(used)) == 1:
                real[j] = np.ptp(self._columns(used) @ vector[used]) > _NEGLIGIBLE * sizes[j]
        return vectors[:, real], sizes[real]

    def __len__(self) -> int:
        return self.vectors.shape[1]

    def _variables(self, used: Any) -> list[str]:
        return list(dict.fromkeys(name for own in compress(self.readers, used) for name in own))

    def variables(self, ties: Array) -> list[str]:
        """Return the variables in the masked ties."""
        return self._variables(self.vectors[:, ties].any(axis=1))

    def of_only(self, name: str) -> Array:
        """Flag the ties that read one variable and no other."""
        return np.array([self._variables(tie != 0) == [name] for tie in self.vectors.T], dtype=bool)

    def positions(self, name: str) -> Array:
        """Return the numbers of the columns that read a variable."""
        return np.flatnonzero([name in own for own in self.readers])

    @cached_property
    def _values(self) -> Array:
        """Each tie's value in the sample's rows."""
        used = self.vectors.any(axis=1)
        return self._columns(used) @ self.vectors[used]

    @cached_property
    def _unit_fits(self) -> tuple[Array, Array]:
        """Each unit's (effects, ties) fit to the ties, and whether that is its one exact fit."""
        loadings, units = self.sample.loadings, self.sample.factors[0].codes
        assert loadings is not None
        # A calendar year beside an intercept would ruin the normal equations.
        basis, triangle = np.linalg.qr(loadings)

        def totals(values: Array) -> Array:
            return np.stack(
                [total_by(units, z[:, None] * values, units.max() + 1) for z in basis.T], 1
            )

        gram = totals(basis)
        inverse = np.linalg.pinv(gram, 1e-11, hermitian=True)
        fits = np.linalg.inv(triangle) @ inverse @ totals(self._values)
        missed = np.abs(self._values - np.einsum("nl,nlm->nm", loadings, fits[units]))
        exact = np.bincount(units, (missed > _NEGLIGIBLE * self._sizes).any(axis=1)) == 0
        return fits, exact & (np.einsum("nij,nji->n", gram, inverse) > len(triangle) - 0.5)

    def moved_by(self, positions: Array, move: Array, loadings: Array | None = None) -> Array:
        """Flag the ties that a change moves in any row, with the arguments of `moved_in`."""
        return np.asarray(self.moved_in(positions, move, loadings).any(axis=0))

    def moved_in(
        self,
        positions: Array,
        move: Array,
        loadings: Array | None = None,
        groups: Array | None = None,
    ) -> Array:
        """Flag, as (rows, ties), those moved by a change in some columns and in any loadings.

        With ``groups``, a change common to a group's rows does not count.
        """
        if not len(self):
            return np.zeros((1, 0), dtype=bool)
        vectors = self.vectors[positions]
        largest = np.abs(move).max(axis=0, initial=0)
        gap, size = move @ vectors, largest @ np.abs(vectors)
        if loadings is not None:
            assert self.sample.loadings is not None
            (fits, sole), units = self._unit_fits, self.sample.factors[0].codes
            gap = (gap - np.einsum("nl,nlm->nm", loadings, fits[units])) * sole[units, None]
            reach = np.abs(loadings).max(axis=0) / np.abs(self.sample.loadings).max(axis=0)
            size = size + reach.sum() * self._sizes
        if groups is not None:
            gap = _less_first_of_group(gap, groups)
        # Rounding excuses only a small part of a move, or it would hide a whole derivative.
        rounding = np.minimum(self._rounding[positions], 1e-3 * largest) @ np.abs(vectors)
        return np.abs(gap) > _NEGLIGIBLE * size + rounding

    def reason(self, name: str, ties: Array, interacted: bool) -> str:
        """Say why a variable that moves the masked ties has no effect, and what to do."""
        each = [self.variables(np.arange(len(self)) == j) for j in np.flatnonzero(ties)]
        others = [other for other in min(each, key=len) if other != name]
        why = "the fixed effects absorb its own effect"
        if others:
            why = (
                f"given the fixed effects it moves only together with {listed(others, 5)}, so "
                "their effects cannot be told apart"
            )
        if interacted:
            return f"{why}. {_AS_ONE_COLUMN}"
        return f"{why}. Leave one of them out, or move them together" if others else why

    def refusal(self, ties: Array) -> OrthoError:
        """Explain why a counterfactual that moves the masked ties is not identified."""
        return OrthoError(
            f"The effect of this change is not identified: {self._fixed(ties)}, and the change "
            "departs from that. Change only variables that have a partial effect. If a product is "
            "the treatment, put it in the model as a column, D = treat * post, and call "
            "get_att('D')."
        )

    def _fixed(self, ties: Array) -> str:
        names = self.variables(ties)
        what = "a combination of " * (len(names) > 1) + listed(names, 5)
        return f"in the sample the fixed effects determine {what}"

    def left_by(self, rows: NewRows, columns: Array, groups: Array | None = None) -> Array:
        """Flag the new rows whose ties are not what their effects give, and warn of them.

        With ``groups`` the effects cancel, so a tie need only be constant in each group.
        """
        used = self.vectors.any(axis=1)
        values = columns[:, used] @ self.vectors[used]
        if groups is not None:
            gap = _less_first_of_group(values, groups)
        else:
            gap = values - self._fit_in(rows)
        tolerance = _NEGLIGIBLE * self._sizes + self._rounding @ np.abs(self.vectors)
        moved = np.abs(gap) > tolerance
        # A tie found on the informative rows need not hold in the others, which keep their fit.
        if moved.any() and (np.abs(net_of_effects(self.sample, self._values)) > tolerance).any():
            unit = np.where(tolerance > 0, tolerance, 1.0)
            sampled = _keys(SampleRows(self.sample), self._values / unit)
            moved[_keys(rows, values / unit).isin(sampled)] = False
        left = moved.any(axis=1)
        if groups is not None:
            left = np.isin(groups, groups[left])
        if left.any():
            warn(
                f"The predictions of {left.sum():,} rows are not identified, so they are NaN: "
                f"{self._fixed(moved.any(axis=0))}, and these rows depart from that."
            )
        return left

    def _fit_in(self, rows: NewRows) -> Array:
        """Return the effects' fit to the ties in new rows; NaN where it is not known."""
        sample, codes = self.sample, id_codes(rows)
        known, fit = (codes >= 0).all(axis=0), np.full((len(rows), len(self)), np.nan)
        if sample.loading_design is not None:
            loadings, own = rows.matrix(sample.loading_design), self._unit_fits[0][codes[0, known]]
            fit[known] = np.einsum("nl,nlm->nm", loadings[known], own)
        elif sample.controls is None or sample.control_design is not None:
            if (controls := control_matrix(rows)) is not None:
                known &= np.isfinite(controls).all(axis=1)
                controls = controls[known]
            both = extended(sample.effect_design(), codes[:, known], controls).standardized[0]
            solver = LeastSquares(both.subset(np.arange(both.n_rows) < len(sample)))
            fit[known] = both.expand(solver.coefficients(self._values))[len(sample) :]
        return fit


def _null_vectors(found: Collinearity) -> Array:
    """Return, for each dropped column, itself less its fit on the kept ones."""
    vectors = np.eye(len(found.kept))[:, ~found.kept]
    vectors[found.kept] = -found.relation[:, ~found.kept]
    return vectors


def _less_first_of_group(values: Array, groups: Array) -> Array:
    return values - pd.DataFrame(values).groupby(groups).transform("first").to_numpy()


def _keys(rows: NewRows, values: Array) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([*id_codes(rows), *np.round(values).T])


def index_ties(
    sample: Sample, collinearity: Collinearity, with_main_effects: bool = True
) -> tuple[Ties, list[Design]]:
    """Return the ties, and the designs whose columns they combine, the regressors' first."""
    assert sample.design is not None
    fitted = (sample.design, sample.loading_design) if with_main_effects else ()
    lacking = [main_effects(design) for design in fitted if design]
    designs = [sample.design, *(design for design in lacking if design)]
    readers = []
    for design in designs:
        own: dict[str, list[str]] = {name: [] for name in design.names}
        for variable in design.variables:
            for name in design.touched(variable):
                own[name].append(variable)
        readers += list(own.values())
    # A dynamic model's lag comes last, and is not in the design.
    size = len(sample.names)
    kept = collinearity.kept[:size]
    relation = collinearity.relation[: np.count_nonzero(kept), :size]
    known = Collinearity(kept, collinearity.absorbed[:size], relation)
    mains = [design.lean_matrix(design.columns, len(sample)) for design in designs[1:]]
    values = {name: column for design in designs for name, column in design.columns.items()}
    return Ties(sample, sample.exog, readers, values, known, mains), designs
