"""Choice and matched data, where every group has exactly one success."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from orthofe.columns.frame import column_names, read_column
from orthofe.columns.ids import Ids
from orthofe.columns.time import TIME_NAMES
from orthofe.errors import warn
from orthofe.estimation.equation import Order
from orthofe.families import Family
from orthofe.sample.lags import lag_name
from orthofe.sample.sample import Sample
from orthofe.targets.within_groups import ChoiceSets


@dataclass(frozen=True)
class Choices:
    """The choice sets, if within-group probabilities are the model, and what to tell the user."""

    sets: ChoiceSets | None = None
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def warn(self) -> None:
        """Issue the cautions."""
        for caution in self.cautions:
            warn(caution)


def read_choices(sample: Sample, family: Family | None, order: Order = "full") -> Choices:
    """Say whether each group has one success, or one failure, and what follows for the mean."""
    binary = ((sample.endog == 0) | (sample.endog == 1)).all() and not (
        family and family.fractional
    )
    for ids in sample.factors if binary else ():
        for outcome in (1, 0):
            counts = np.bincount(ids.codes, sample.endog == outcome)
            if counts.max() != 1 or not 1 < len(counts) < len(sample):
                continue
            in_data = _one_each_in_data(sample, ids, outcome)
            # A group whose chosen row was left out is still a choice set.
            if counts.all() or in_data:
                return _described(sample, family, order, ids, outcome, in_data is False)
    return Choices()


def _one_each_in_data(sample: Sample, ids: Ids, outcome: int) -> bool | None:
    """Say whether each group has one such row before any are dropped; None if that is not known."""
    frame = sample.frame
    if len(frame) == len(sample) or not ids.keys or sample.endog_name not in column_names(frame):
        return None
    column, *keys = (read_column(frame, name, name) for name in (sample.endog_name, *ids.keys))
    value = column.iloc[sample.positions[np.argmax(sample.endog == outcome)]]
    flags = pd.DataFrame({"count": column.isin([value]), "unknown": column.isna()})
    groups = flags.groupby(keys, observed=True).sum()
    return bool((groups["count"][groups["unknown"] == 0] == 1).all())


def _described(
    sample: Sample, family: Family | None, order: Order, ids: Ids, outcome: int, selected: bool
) -> Choices:
    fact = f"Every {ids.name!r} has exactly one {'success' if outcome else 'failure'}"
    static = lag_name(sample.endog_name) not in sample.terms
    logit = family is not None and family.conditioning == "bernoulli"
    if not (logit and sample.is_panel and sample.loadings is None and static):
        return Choices(
            cautions=[
                f"{fact}, but this model takes its rows to be independent, so these are "
                f"wrong for choice or matched data. Fit OrthoLogit with {ids.name!r} as the only "
                'effect and order="full", and write other factors as C(name). In a panel, keep the '
                "units with other outcomes in the data."
            ]
        )
    note = (
        f"{fact}, so these are the probabilities within each, as in a conditional logit; they do "
        "not depend on the fixed effects. A partial effect changes one row and holds its rivals."
    )
    cautions = []
    if selected or _has_periods(sample, ids):
        cautions.append(
            f"{fact}, so the probabilities are those within each, given that fact. But this looks "
            "like a panel selected on its outcomes, for which they are not a period's "
            "probabilities. Keep the units with other outcomes in the sample."
        )
    if order != "full":
        cautions.append(
            f'{fact}. That biases the coefficients, and only order="full" allows for it; '
            "refit with it."
        )
    return Choices(ChoiceSets(ids.codes, 2.0 * outcome - 1), [note], cautions)


def _has_periods(sample: Sample, ids: Ids) -> bool:
    """Say whether a group's rows are different periods, as no alternatives are."""
    if sample.time is not None:
        return True
    # "time" is more often an alternative's travel time.
    names = [n for n in column_names(sample.frame) if str(n).lower() in set(TIME_NAMES) - {"time"}]
    rows = (pd.DataFrame({"id": ids.codes, "period": sample.column(n, n)}) for n in names)
    return any(not own.duplicated().any() for own in rows)
