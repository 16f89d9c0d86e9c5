"""The effect on the treated."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import plain_numbers
from orthofe.errors import OrthoError, listed
from orthofe.inference.options import flag
from orthofe.results.averages import AverageResults
from orthofe.results.averaging.horizons import CARRIED
from orthofe.results.averaging.request import average_of_mean, report
from orthofe.results.averaging.selection import select
from orthofe.sample.adoption import adoption, period_name, sunab_term
from orthofe.sample.lags import lag_name
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification
from orthofe.specs.index.feedthrough import Carrying

Timing = dict[str, Callable[[], pd.Series]]


def get_att(
    self: Any,
    treatment: str | None = None,
    by: Any = None,
    *,
    subset: Any = None,
    order: int | str | None = None,
    sampling: bool = True,
    carry: bool = False,
) -> AverageResults:
    """Estimate the average effect on the treated, on the scale of the outcome.

    This is the orthogonal average, over treated rows, of the mean outcome less the mean outcome
    without treatment.

    Parameters
    ----------
    treatment : str, optional
        A 0/1 column of the model. The default is the formula's ``sunab`` term.
    by : column or {"event", "cohort", "period"}, or a list of them, optional
        Gives one effect for each group, with their joint covariance. After ``sunab(pre=True)``,
        "event" also gives the placebo effects before treatment.
    subset, order, sampling : optional
        As in `get_margeff`.
    carry : bool
        With a lagged outcome: whether to count what earlier treatment did to the lags.

    Returns
    -------
    AverageResults
        With the row ``ATT``, or rows such as ``ATT[event=0]``.
    """
    fit = self._fit
    spec, sample = fit.spec, fit.spec.sample
    by_event = any(
        isinstance(one, str) and one == "event"
        for one in (by if isinstance(by, list | tuple) else [by])
    )
    if treatment is None:
        rows, timing, scope = _from_sunab(sample, by_event)
    else:
        (rows, timing), scope = _from_column(spec, treatment), "treated rows"
    model: Any = Carrying(spec) if flag("carry", carry) else spec
    effect, cautions = model.treatment_effect(treatment), []
    if not (identified := rows & ~effect.unidentified).any():
        raise OrthoError(
            "No treated row's outcome without treatment is identified: given the fixed effects, "
            "the treatment cannot change alone. If a product is the treatment, make it a column, "
            "D = treat * post, or write sunab(cohort, year)."
        )
    if lost := int((rows & ~identified).sum()):
        cautions.append(
            f"Left out {lost:,} {scope} whose outcome without treatment is not identified: the "
            "fit dropped a term that they need, as it does where every unit is treated, or for a "
            "cohort whose outcome never varies."
        )
    selection = select(sample, subset, by, sampling, identified, scope, timing)
    averaged = average_of_mean(fit, {"ATT": effect.target}, order, False, selection)
    if carry:
        averaged.notes.append(CARRIED)
    elif lag_name(sample.endog_name) in sample.terms:
        averaged.notes.append(
            "The effect is for one period, given the lag: it leaves out what earlier treatment "
            "did to the lagged outcome, which carry=True counts."
        )
    averaged = replace(averaged, cautions=[*averaged.cautions, *cautions])
    title = "Average Effects on the Treated"
    return AverageResults(*report(self, fit, averaged, title=title, by_event=by_event))


def _from_sunab(sample: Sample, by_event: bool) -> tuple[Array, Timing, str]:
    """Return the rows to average over, their timing, and what to call them."""
    term = sunab_term(sample.design)
    assert term.event is not None
    columns = {"cohort": term.cohort, "period": term.period, "event": pd.Series(term.event)}
    timing: Timing = {name: column.copy for name, column in columns.items()}  # type: ignore[union-attr]
    leads = [time for time in term.times.values() if time < 0 and by_event]
    rows = (term.event >= 0) | np.isin(term.event, leads)
    return rows, timing, "rows of treated units" if leads else "treated rows"


def _from_column(spec: Specification, treatment: Any) -> tuple[Array, Timing]:
    """Return the treated rows and their timing."""
    if not isinstance(treatment, str):
        raise OrthoError("treatment must be the name of a 0/1 column of the model.")
    sample = spec.sample
    column = sample.column(treatment, "treatment")
    numbers = plain_numbers(column.astype(object) if column.dtype == "category" else column)
    if numbers is None or set(numbers.unique()) != {0, 1}:
        raise OrthoError(
            f"The treatment {treatment!r} must be 0 in some rows and 1 in the others, but holds "
            f"{listed(column.drop_duplicates(), 5)}. For a dose, use get_counterfactual with "
            "subset=."
        )
    time = partial(period_name, sample, spec.settings().get("clock"))
    adopted = cache(lambda: adoption(sample, treatment, time()))
    return numbers.to_numpy() == 1, {
        "period": lambda: sample.column(time(), "time"),
        "cohort": lambda: adopted()["cohort"],
        "event": lambda: adopted()["event"],
    }
