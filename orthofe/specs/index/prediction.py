"""An index model's index in new rows, where it is identified."""

from collections.abc import Callable

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.collinearity import Collinearity
from orthofe.errors import warn
from orthofe.estimation.first_step import Effects
from orthofe.identify.choices import Choices
from orthofe.identify.crossed_prediction import summed_effects
from orthofe.identify.ties import index_ties
from orthofe.sample.new_data import NewRows, SampleRows
from orthofe.sample.sample import Sample
from orthofe.targets.within_groups import ChoiceSets


def row_effects(sample: Sample, effects: Effects, rows: NewRows, boundary: Array) -> Array:
    """Return the effects' part of the index in new rows, with NaN where it is not known."""
    if not sample.is_panel:
        return summed_effects(sample, sample.effect_design(), effects, rows, boundary)
    codes = rows.codes(sample.factors[0])
    own = np.where(codes[:, None] < 0, np.nan, effects[0].reshape(len(effects[0]), -1)[codes])
    if sample.loading_design is None:
        return own[:, 0]
    loadings = rows.matrix(sample.loading_design)
    return np.where(loadings == 0, 0.0, own * loadings).sum(axis=1)


def predict_index(
    rows: NewRows,
    theta: Array,
    collinearity: Collinearity,
    choices: Choices,
    effects_part: Callable[[], Array],
    among: Array | None = None,
) -> tuple[Array, Array]:
    """Return the rows' index, and flag those whose effects are not known.

    Only the rows ``among`` need to have levels that the fit saw.
    """
    assert rows.sample.design is not None
    exog, offset = rows.matrix(rows.sample.design, among)[:, collinearity.kept], rows.offset()
    index = exog @ theta + (0.0 if offset is None else offset)
    if not isinstance(rows, SampleRows):
        choices.warn()
    if choices.sets is None:
        own = effects_part()
        return np.where(unidentified(rows, collinearity, among), np.nan, index + own), np.isnan(own)
    groups, log_odds = rows.groups(), np.full(len(rows), np.nan)
    # As in the fit, a row with a missing value leaves its choice set.
    if (known := (groups >= 0) & ~np.isnan(index)).any():
        _check_whole_sets(rows, known)
        sets = ChoiceSets(groups[known], choices.sets.sign)
        log_odds[known] = index[known] + sets.effects(index[known])
        log_odds[unidentified(rows, collinearity, known, groups)] = np.nan
    return log_odds, groups < 0


def _check_whole_sets(rows: NewRows, known: Array) -> None:
    """Warn of groups that have lost rows, as the last one in ``data.head()`` has."""
    ids = rows.sample.factors[0]
    codes = rows.codes(ids)[known]
    sizes = np.bincount(codes[codes >= 0], minlength=len(ids.labels))
    if count := int(((sizes > 0) & (sizes < np.bincount(ids.codes))).sum()):
        warn(
            f"{count:,} groups of {ids.name!r} have fewer rows than in the sample. Each group has "
            "one choice, so its probabilities are shared among the rows passed."
        )


def unidentified(
    rows: NewRows,
    collinearity: Collinearity,
    among: Array | None = None,
    groups: Array | None = None,
) -> Array:
    """Flag, with a warning, the rows that move a dropped or absorbed column from the sample's."""
    if not isinstance(rows, SampleRows):
        ties, designs = index_ties(rows.sample, collinearity)
        if len(ties):
            columns = np.hstack([rows.matrix(design, among) for design in designs])
            return ties.left_by(rows, columns, groups)
    return np.zeros(len(rows), dtype=bool)
