"""The regressors that a model cannot use: collinear ones, and those that separate the outcome."""

from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array, net_within, one_for_each, some_codes, whitener
from orthofe.columns.stored import is_same
from orthofe.crossed.algebra import EffectDesign, residualize
from orthofe.crossed.effects import CrossedEffects
from orthofe.crossed.mle import prune
from orthofe.engine.collinearity import Collinearity, find_collinear, is_single
from orthofe.engine.mixed import MixedMatrix, rows_of
from orthofe.errors import OrthoError, listed
from orthofe.estimation.usage import Usage
from orthofe.families import IndexRows
from orthofe.identify.net import NetColumns
from orthofe.identify.separation import Rows, Separation, find_separation
from orthofe.panel.likelihoods.index_panel import IndexPanel, within_gram
from orthofe.panel.likelihoods.linear_panel import LinearPanel
from orthofe.panel.regressors import flatten
from orthofe.sample.lags import spells_of
from orthofe.sample.sample import Sample

# A column is clear of the others if they leave this share of its greatest possible square.
_CLEAR = 1e-10
_SOME_ROWS, _ROWS_FOR_EACH, _FEW_COLUMNS = 2_000, 100, 30


def net_of_effects(sample: Sample, columns: Array, weights: Array | None = None) -> Array:
    """Return (rows, m) columns less their weighted least-squares fit on the effects."""
    if not sample.is_panel:
        return residualize(sample.effect_design().standardized[0], columns, weights)
    return net_within(sample.factors[0].codes, columns, sample.loadings, weights)


def net_columns(sample: Sample, columns: Any, weights: Array | None = None) -> NetColumns:
    """Return `net_of_effects` as an operator, for columns that may be a `MixedMatrix`."""
    return NetColumns(sample.effect_design(), columns, weights, sample.loadings)


def _stand_in(sample: Sample, rows: Array) -> list[Array]:
    """Return the masked rows' regressors net of intercept effects, or what stands in for them."""
    return [NetColumns(sample.effect_design().subset(rows), rows_of(sample.exog, rows)).stand_in()]


def check_loadings(sample: Sample) -> None:
    """Raise if some term of fe_formula is redundant."""
    if sample.loadings is not None:
        kept = find_collinear([sample.loadings], sample.loadings).kept
        if redundant := listed(np.array(sample.loading_names)[~kept]):
            raise OrthoError(
                f"In fe_formula, {redundant} is collinear with the other terms. Remove it."
            )


def effects_of(sample: Sample, rows: IndexRows) -> IndexPanel | CrossedEffects:
    """Return the rows as a panel, or with the sample's crossed effects."""
    if not sample.is_panel:
        return CrossedEffects(rows, sample.effect_design())
    check_loadings(sample)
    return (LinearPanel if rows.family.linear else IndexPanel)(rows, sample.factors[0].codes)


def informative(panel: IndexPanel) -> Array:
    """Mask the rows that the effects alone do not fit exactly."""
    rows = panel.usable & (panel.saturated(panel.usable) == 0)
    return rows & (panel.count(rows) > panel.ranks(rows))[panel.units]


def clear_factor(panel: IndexPanel, rows: Array, sizes: Array) -> Array | None:
    """Return a root of the cross-product of the first regressors, if they are far from collinear.

    They have these largest sizes, and are net of the effects, in the masked rows or a part of them.
    """
    layout, columns = panel.layout, np.arange(len(sizes))
    floor = _CLEAR * len(rows) * np.average(panel.unit_weights) * sizes**2
    share = (_SOME_ROWS + _ROWS_FOR_EACH * len(columns)) / len(rows)
    # Least squares needs the whole cross-product anyway, and keeps a small one.
    reused = panel.family.linear and layout.size <= _FEW_COLUMNS and not panel.huge
    parts = [] if share >= 0.5 or reused else [rows & some_codes(panel.n_units, share)[panel.units]]
    for part in (part for part in (*parts, rows) if part.any()):
        gram = within_gram(panel.blocks(part))[np.ix_(columns, columns)]
        if (root := _clear_root(gram, floor)) is not None:
            return root
    return None


def _clear_in_part(sample: Sample, boundary: Array, rows: Array) -> Array | None:
    """Return the same for several factors, if a part of the units shows it."""
    if sample.dyads is not None or sample.controls is not None:
        return None
    unit = sample.unit
    others = sum(len(ids.labels) for ids in sample.factors) - len(unit.labels)
    share = (_SOME_ROWS + _ROWS_FOR_EACH * len(sample.names) + 10 * others) / len(rows)
    if share > 0.5:
        return None
    part = np.flatnonzero(rows & some_codes(len(unit.labels), share).take(unit.codes))
    design = EffectDesign(
        [np.unique(ids.codes[part], return_inverse=True)[1] for ids in sample.factors]
    )
    prune(design, usage := Usage(np.ones(len(part), dtype=bool)), boundary[part])
    if not usage.rows.any():
        return None
    within = NetColumns(design.subset(usage.rows), rows_of(sample.exog, part[usage.rows]))
    return _clear_root(within.gram(), _CLEAR * len(rows) * _magnitudes(sample) ** 2)


def _magnitudes(sample: Sample) -> Array:
    return np.abs(sample.extremes).max(axis=0)


def _clear_root(gram: Array, floor: Array) -> Array | None:
    frame = whitener(gram[..., None])[..., 0]
    clear = frame.diagonal().all() and ((frame**2).sum(axis=1) * floor < 1).all()
    return np.linalg.cholesky(gram).T if clear else None


def within_regressors(sample: Sample, effects: Any) -> list[Array]:
    """Return the regressors net of the effects, in runs of the informative rows.

    Where they are far from collinear, a small matrix stands in for them.
    """
    if not sample.is_panel:
        root = _clear_in_part(sample, effects.boundary, effects.usable)
        if root is None and isinstance(sample.exog, MixedMatrix):
            return _stand_in(sample, finite_rows(sample, effects.boundary, effects.usable))
        return [effects.within_regressors() if root is None else root]
    if not (rows := informative(effects)).any():
        raise _no_units(sample)
    if (factor := clear_factor(effects, rows, _magnitudes(sample))) is not None:
        return [factor]
    if isinstance(sample.exog, MixedMatrix) and sample.loadings is None:
        return _stand_in(sample, rows)
    blocks = effects.blocks(rows)
    parts = (block.exog if block.loadings is None else block.within(block.exog) for block in blocks)
    return [flatten(part)[: len(sample.names)].T for part in parts]


def within_by_boundary(boundary: Array, sample: Sample, separated: Array | None) -> list[Array]:
    """Return the regressors net of intercept effects, in the rows where those have a finite MLE.

    ``boundary`` is the sign of the infinite index that would fit each row, or zero.
    """
    usable = np.ones(len(sample), dtype=bool) if separated is None else separated == 0
    if (root := _clear_in_part(sample, boundary, usable)) is not None:
        return [root]
    return _stand_in(sample, finite_rows(sample, boundary, usable))


def within_spells(sample: Sample, rows: Array) -> Array:
    """Return the masked rows' regressors net of each run of consecutive rows and other factors."""
    others = [ids.codes[rows] for ids in sample.factors if ids is not sample.unit]
    return residualize(EffectDesign([spells_of(sample, rows), *others]), sample.exog[rows])


def finite_rows(sample: Sample, boundary: Array, usable: Array) -> Array:
    """Mask the usable rows that intercept effects do not fit exactly, raising if there are none."""
    prune(sample.effect_design(), usage := Usage(usable), boundary)
    if sample.is_panel and not usage.rows.any():
        raise _no_units(sample)
    usage.check_not_empty()
    return usage.rows


def _no_units(sample: Sample) -> OrthoError:
    return OrthoError(
        f"No unit of {sample.factors[0].name!r} is left that says anything about the "
        "coefficients: each has a constant outcome, or only one row for each effect. Check "
        "the outcome and the id column."
    )


def collinear(sample: Sample, within: list[Array]) -> Collinearity:
    """Find the regressors of which the effects and the others leave only rounding error."""
    columns = {} if sample.design is None else sample.design.columns
    rounded = [name for name, column in columns.items() if is_single(column.to_numpy())]
    names = [name for one in rounded for name in sample.design.touched(one)]  # type: ignore[union-attr]
    return find_collinear(within, sample.exog, np.isin(sample.names, names))


def _how_absorbed(sample: Sample, column: Array) -> str:
    """Say why the effects leave nothing of a regressor."""
    if sample.is_panel and sample.loadings is None:
        return "constant within the units that are informative"
    for ids in sample.factors:
        if is_same(one_for_each(ids.codes, column)[ids.codes], column).all():
            return f"constant within each level of {ids.name!r}"
    if sample.is_panel:
        return "in each unit that is informative, a sum of the terms of fe_formula"
    parts = [f"each {ids.name!r}" for ids in sample.id_sets]
    parts += ["the controls"] * (sample.controls is not None)
    return f"in the rows that are informative, a sum of parts for {' and '.join(parts)}"


def describe_dropped(sample: Sample, found: Collinearity) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings that name the dropped regressors."""
    names = np.array(sample.names, dtype=object)
    notes: list[str] = []
    warnings: list[str] = []
    # An intercept that the effects absorb, or a slope that they vary, is no surprise.
    expected = np.array([n in sample.loading_names or n == "const" for n in names], dtype=bool)
    reasons = np.full(len(names), "", dtype=object)
    reasons[~found.kept] = "collinear with the fixed effects and the other regressors"
    for j in np.flatnonzero(found.absorbed):
        reasons[j] = f"absorbed by the fixed effects ({_how_absorbed(sample, sample.exog[:, j])})"
    for kind, which in ((warnings, ~expected), (notes, expected)):
        lost = {why: names[(reasons == why) & which] for why in sorted(set(reasons) - {""})}
        if sentences := [f"Dropped {listed(own)}: {why}." for why, own in lost.items() if len(own)]:
            kind.append(" ".join(sentences))
    return notes, warnings


def separated(sample: Sample, boundary: Array, columns: Array) -> Separation | None:
    """Find the rows that the flagged columns predict perfectly; controls are not looked at."""
    if not (columns.any() and boundary.any()):
        return None
    design = sample.effect_design().with_controls(
        None if sample.id_sets else np.zeros((len(sample), 0))
    )
    rows = Rows(np.arange(len(sample)), boundary.astype(float), design, sample.loadings)
    with np.errstate(all="ignore"):
        found = find_separation(rows, sample.exog if columns.all() else sample.exog[:, columns])
    if found is None:
        return None
    gamma = np.zeros(len(columns))
    gamma[columns] = found.gamma
    return replace(found, gamma=gamma)
