"""Which rows count as dependent: the clusters that the user names, or the default ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, is_nested
from orthofe.columns.ids import Ids, read_groups
from orthofe.errors import OrthoError
from orthofe.sample.assignment import FEWEST_UNITS, Cells, are_cohorts, assigning_set, period_codes
from orthofe.sample.build import MISSING
from orthofe.sample.clock import dummy_terms, is_time, parts_of
from orthofe.sample.events import cohort_columns
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification

_MOST_DIMENSIONS = 3
# The scores of two clusters cancel, so that a comparison between them has an error of zero.
_FEWEST_CLUSTERS = 3
# More clusters, or more of their periods, are not searched for a model that fits each exactly.
_MOST_SATURATED, _MOST_CELLS = 30, 1_000


def effect_dummies(sample: Sample, clusters: Array) -> set[str]:
    """Return the names of the regressors that are the effects of periods, or of the clusters."""
    return {
        name
        for term, own in dummy_terms(sample.design).items()
        if is_time(sample, own)
        or (is_nested(own.codes, clusters) and is_nested(clusters, own.codes))
        for name in sample.terms[term]
    }


def default_clusters(sample: Sample) -> dict[str, Array]:
    """Return the `usual_clusters` by name; nothing for the plain sandwich."""
    best = usual_clusters(sample)
    if best is None or give_no_error(sample, best):
        return {}
    return {} if sample.is_panel and best is sample.factors[0] else {best.name: best.codes}


def usual_clusters(sample: Sample) -> Ids | None:
    """Return the ids at which a treatment is assigned, or else the units."""
    units = _units(sample)
    return units and assigning_set(sample, units)


def give_no_error(sample: Sample, ids: Ids) -> bool:
    """Say whether clusters' scores must vanish: they are two, or their periods are fitted."""
    if (count := len(ids.labels)) < _FEWEST_CLUSTERS or are_cohorts(sample, ids):
        return True
    if count > _MOST_SATURATED or (periods := period_codes(sample)) is None:
        return False
    cells = Cells(ids, periods)
    if not count < len(rows := cells.examples) <= min(_MOST_CELLS, len(sample) - 1):
        return False
    columns = [column[rows] for column in sample.exog.T if cells.determine(column)]
    sets = [one.codes[rows] for one in sample.factors if cells.determine(one.codes)]
    if not columns:
        return False
    scaled = [column / (np.abs(column).max() or 1.0) for column in columns]
    design = np.column_stack([*scaled, *(codes[:, None] == np.unique(codes) for codes in sets)])
    return design.shape[1] >= len(rows) and np.linalg.matrix_rank(design) == len(rows)


def row_cautions(sample: Sample) -> list[str]:
    """Return a warning if rows are the observations because the clusters are fitted exactly."""
    ids = usual_clusters(sample)
    if ids is None or len(ids.labels) < _FEWEST_CLUSTERS or not give_no_error(sample, ids):
        return []
    return [
        f"The model fits each {ids.name!r} in each treated period exactly, so those clusters give "
        "no standard error, and rows count as independent. Name smaller units with cluster=."
    ]


def _units(sample: Sample) -> Ids | None:
    """Return the factor with the most levels that is not time."""
    if sample.dyads is not None or not sample.factors:
        return None
    choices: list[Ids] = []
    others: dict[str, Ids] = {}
    for ids in sample.factors:
        parts = parts_of(ids)
        timeless = {part.name: part for part in parts if not is_time(sample, part)}
        others |= timeless
        if len(timeless) == len(parts):
            choices.append(ids)
    if sample.is_panel and choices:
        return choices[0]
    if not others:
        # With time alone among the effects, the units' effects may be spelt as dummies.
        spelt = [
            *dummy_terms(sample.design).values(),
            *dummy_terms(sample.control_design).values(),
        ]
        choices = [c for c in spelt if len(c.labels) >= FEWEST_UNITS and not is_time(sample, c)]
    elif not choices and not sample.is_panel:
        codes = np.zeros(len(sample), dtype=np.int64)
        for name in sorted(others):
            codes, labels = pd.factorize(codes * len(others[name].labels) + others[name].codes)
        choices = [Ids(":".join(sorted(others)), codes, pd.Index(labels))]
    # The name breaks a tie, so that the order of the effects does not matter.
    return min(choices, key=lambda c: (-len(c.labels), c.name), default=None)


def read_clusters(
    spec: Specification, groups: Any, argument: str
) -> tuple[Specification, dict[str, Array]]:
    """Code the user's clusters; rows whose cluster is missing leave the specification."""
    sample = spec.sample
    # Unlabelled values may be given for the sample's rows alone, as statsmodels expects.
    by_value = isinstance(groups, np.ndarray | pd.Series | pd.DataFrame)
    on_sample = by_value and len(groups) == len(sample)
    frame = sample.frame.iloc[sample.positions] if on_sample else sample.frame
    dimensions = read_groups(frame, groups, argument)
    if not 1 <= len(dimensions) <= _MOST_DIMENSIONS:
        raise OrthoError(f"Clustering takes one, two or three dimensions; got {len(dimensions)}.")
    if not on_sample:
        dimensions = [
            replace(ids, columns=[column.iloc[sample.positions] for column in ids.columns])
            for ids in dimensions
        ]
    missing = np.any([ids.missing(cohort_columns(sample.design)) for ids in dimensions], axis=0)
    if missing.all() or (missing.any() and sample.missing != "drop"):
        raise OrthoError(
            f"The cluster is missing in {missing.sum():,} rows. Fill it in, or build the model "
            "with missing='drop'."
        )
    if missing.any():
        spec = spec.on(sample.without(missing, MISSING))
    return spec, {ids.name: ids.encode(~missing).codes for ids in dimensions}
