"""Which ids are time, and which terms of a formula are the dummies of an id."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from orthofe.arrays import is_nested
from orthofe.columns.ids import Ids
from orthofe.columns.time import TIME_NAMES, holds_dates
from orthofe.formula.design import Design
from orthofe.sample.sample import Sample


def parts_of(ids: Ids) -> list[Ids]:
    """Return the columns of an interaction, or a plain factor's one."""
    if not isinstance(labels := ids.labels, pd.MultiIndex):
        return [ids]
    labels = labels.remove_unused_levels()
    return [
        Ids(str(name), np.asarray(codes, dtype=np.intp)[ids.codes], level)
        for name, codes, level in zip(labels.names, labels.codes, labels.levels)
    ]


def names_time(name: str, labels: pd.Index) -> bool:
    """Say whether a column is time by its name or its values."""
    return name.lower() in TIME_NAMES or holds_dates(labels)


def is_time(sample: Sample, ids: Ids) -> bool:
    """Say whether a factor or a part of it is time: by its name, its values or ``time=``."""
    if isinstance(ids.labels, pd.MultiIndex):
        return any(is_time(sample, part) for part in parts_of(ids))
    if names_time(ids.name, ids.labels):
        return True
    if sample.time is None or not is_nested(ids.codes, sample.time):
        return False
    return len(pd.unique(sample.time)) == len(ids.labels)


def dummy_terms(
    design: Design | None, terms: Mapping[str, list[str]] | None = None, interactions: bool = False
) -> dict[str, Ids]:
    """Return the terms that hold one column's dummies and nothing else, with that column.

    ``interactions`` adds those of declared factors, as in ``C(state):C(year)``. A saved
    sample's ``terms`` spare evaluating the formula, whose functions may be gone.
    """
    if design is None:
        return {}
    found = {}
    for term, names in (terms or design.terms).items():
        if len(names) < 2:
            continue
        read = [v for v in design.columns if re.search(rf"(?<![\w.]){re.escape(v)}(?!\w)", term)]
        if len(read) == 1:
            codes, labels = pd.factorize(design.columns[read[0]], use_na_sentinel=False)
            if len(labels) - len(names) in (0, 1):
                found[term] = Ids(read[0], codes, labels)
        elif interactions and re.fullmatch(r"C\([^:]+\)(:C\([^:]+\))+", term):
            codes, labels = pd.MultiIndex.from_arrays([design.columns[v] for v in read]).factorize()
            found[term] = Ids(":".join(read), codes, labels.set_names(read))
    return found
