"""The effect on the treated."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import plain_numbers
from orthofe.errors import OrthoError, check_choice, listed
from orthofe.estimation.target import Target
from orthofe.inference.options import flag
from orthofe.results.averages import AverageResults
from orthofe.results.averaging.horizons import CARRIED
from orthofe.results.averaging.ratio import RATIO_NOTE, as_ratios
from orthofe.results.averaging.request import average, average_of_mean, report
from orthofe.results.averaging.selection import select
from orthofe.results.event_study import in_window
from orthofe.sample.adoption import adoption, period_name, sunab_term
from orthofe.sample.lags import lag_name
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification, of_index
from orthofe.specs.index.base import IndexBased
from orthofe.specs.index.feedthrough import Carrying

Timing = dict[str, Callable[[], pd.Series]]
_TITLES = {
    "outcome": "Average Effects on the Treated",
    "index": "Average Effects on the Treated, in the Index",
    "ratio": "Effects on the Treated, as Ratios",
}
_INDEX_NOTE = "Each is the average change in the index, on the scale of the coefficients."
_UNTREATED = "outcome without treatment is"


def get_att(
    self: Any,
    treatment: str | None = None,
    by: Any = None,
    *,
    scale: str = "outcome",
    window: tuple[Any, Any] | None = None,
    subset: Any = None,
    order: int | str | None = None,
    sampling: bool = True,
    carry: bool = False,
) -> AverageResults:
    """Estimate the average effect on the treated.

    This is the orthogonal average, over treated rows, of the mean outcome less the mean outcome
    without treatment.

    Parameters
    ----------
    treatment : str, optional
        A 0/1 column of the model. The default is the formula's ``sunab`` term.
    by : column or {"event", "cohort", "period"}, or a list of them, optional
        Gives one effect for each group, with their joint covariance. After ``sunab(pre=True)``,
        "event" also gives the placebo effects before treatment.
    scale : {"outcome", "index", "ratio"}
        The change in the mean outcome; that in the index, such as log points or log odds; or the
        rows' mean outcome over their mean without treatment, with its interval from the log.
    window : pair of numbers, optional
        The first and the last event time to average over; None leaves an end open.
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
    check_choice("scale", scale, tuple(_TITLES))
    by_event = any(
        isinstance(one, str) and one == "event"
        for one in (by if isinstance(by, list | tuple) else [by])
    )
    if treatment is None:
        rows, timing, scope = _from_sunab(sample, by_event)
    else:
        (rows, timing), scope = _from_column(spec, treatment), "treated rows"
    if window is not None:
        rows, scope = _within(rows, timing["event"]().to_numpy(), window), f"{scope} in the window"
    targets, unidentified = _targets(spec, treatment, scale, flag("carry", carry))
    if not (identified := rows & ~unidentified).any():
        raise OrthoError(
            "No treated row's outcome without treatment is identified: given the fixed effects, "
            "the treatment cannot change alone. If a product is the treatment, make it a column, "
            "D = treat * post, or write sunab(cohort, year)."
        )
    selection = select(sample, subset, by, sampling, identified, scope, timing)
    if scale == "index":
        exact = 1 if spec.linear_in_effects else None
        exact = 0 if all(target.through_index for target in targets.values()) else exact
        averaged = average(fit, targets, order, exact, sample.row_weights, selection)
    else:
        averaged = average_of_mean(fit, targets, order, False, selection)
    averaged.notes.extend({"index": [_INDEX_NOTE], "ratio": [RATIO_NOTE]}.get(scale, []))
    if carry:
        averaged.notes.append(CARRIED)
    elif lag_name(sample.endog_name) in sample.terms:
        averaged.notes.append(
            "The effect is for one period, given the lag: it leaves out what earlier treatment "
            "did to the lagged outcome, which carry=True counts."
        )
    if lost := int((rows & ~identified).sum()):
        what = "change in the index is infinite or" if scale == "index" else _UNTREATED
        caution = (
            f"Left out {lost:,} {scope} whose {what} not identified: the fit dropped a term that "
            "they need, as it does where every unit is treated, or for a cohort whose outcome "
            "never varies."
        )
        averaged = replace(averaged, cautions=[*averaged.cautions, caution])
    references = [] if treatment else sunab_term(sample.design).references
    layout = {"title": _TITLES[scale], "scale": scale, "by_event": by_event}
    transform = as_ratios if scale == "ratio" else None
    return AverageResults(
        *report(self, fit, averaged, "rows", transform, references=references, **layout)
    )


def _targets(
    spec: Specification, treatment: str | None, scale: str, carry: bool
) -> tuple[dict[str, Target], Array]:
    """Return what to average on a scale, and flag the rows where it is not identified."""
    if scale != "index":
        model: Any = Carrying(spec) if carry else spec
        effect = model.treatment_effect(treatment)
        means = {"mean": model.counterfactual({})[0]} if scale == "ratio" else {}
        return {"ATT": effect.target, **means}, effect.unidentified
    if not isinstance(spec, IndexBased):
        raise OrthoError(f"A {spec.title} model has no index. Use scale='outcome' or 'ratio'.")
    if carry:
        raise OrthoError(
            "carry=True follows the outcome through its lags, which scale='index' holds still. "
            "Use scale='outcome' or 'ratio'."
        )
    (change, unidentified), size = spec.index.index_change(treatment), len(spec.regressors)
    labels = enumerate(spec.index_labels)
    return {
        of_index("ATT", one): replace(change, start=j * size) for j, one in labels
    }, unidentified


def _within(rows: Array, events: Array, window: Any) -> Array:
    """Keep the rows whose event time is in a window."""
    times = np.unique(events[rows & ~np.isnan(events)])
    if not len(times) or not (inside := in_window(times.tolist(), window)).any():
        raise OrthoError(f"window={window!r} holds none of the event times {listed(times)}.")
    return rows & np.isin(events, times[inside])


def _from_sunab(sample: Sample, by_event: bool) -> tuple[Array, Timing, str]:
    """Return the rows to average over, their timing, and what to call them."""
    term = sunab_term(sample.design)
    assert term.event is not None and term.in_cell is not None
    columns = {"cohort": term.cohort, "period": term.period, "event": pd.Series(term.event)}
    timing: Timing = {name: column.copy for name, column in columns.items()}  # type: ignore[union-attr]
    if by_event and min(term.times.values()) < 0:
        return term.in_cell, timing, "rows of treated units"
    return term.event >= 0, timing, "treated rows"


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
