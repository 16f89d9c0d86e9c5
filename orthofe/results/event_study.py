"""Event studies: estimates by time, their picture, and the joint test of the pre-periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.time import read_time
from orthofe.display import plots
from orthofe.display.labelled import named
from orthofe.display.tables import check_alpha
from orthofe.errors import OrthoError, listed, unknown, warn
from orthofe.sample.events import event_terms
from orthofe.sample.sample import Sample


@dataclass(frozen=True)
class EventStudy:
    """The ``contrasts`` of statsmodels-style ``results`` that are the effects at ``times``.

    ``lost`` names the term's columns that have no estimate.
    """

    results: Any
    axis: str
    times: list[Any]
    contrasts: Array
    references: list[Any]
    lost: list[str]

    @classmethod
    def of(cls, results: Any, studies: Mapping[str, Any], term: str | None) -> "EventStudy":
        """Choose among studies, each with the weights of the named estimates at each time."""
        if term is None and len(studies) > 1:
            raise OrthoError(f"There are several event studies. Pass term=: {listed(studies)}.")
        if term is not None and term not in studies:
            raise unknown("term", term, studies)
        study = studies[term or next(iter(studies))]
        weights = pd.DataFrame(list(study["weights"].values()))
        contrasts = weights.reindex(columns=results.model.data.xnames).fillna(0.0).to_numpy()
        return cls(
            results,
            study["axis"],
            list(study["weights"]),
            contrasts,
            study["references"],
            study["lost"],
        )

    def _clock(self) -> tuple[Array, Array]:
        """Return the times and the references as numbers."""
        levels = [*self.times, *self.references]
        numeric = all(isinstance(level, Real) for level in levels)
        clock = np.array(levels, dtype=float) if numeric else read_time(pd.Series(levels))
        return clock[: len(self.times)], clock[len(self.times) :]

    def _near(self) -> Array:
        """Flag the references among the times; a far one, as -1000, codes the never treated."""
        times, references = self._clock()
        gaps = np.abs(references[:, None] - times).min(axis=1)
        step = np.diff(np.sort(times)).max() if len(times) > 1 else gaps.min(initial=0)
        return gaps <= 2 * step

    def _before(self) -> Array:
        """Flag the times before treatment: before zero, or else before the last reference."""
        times, references = self._clock()
        last = references[self._near()].max(initial=-np.inf)
        return times < (0 if -np.inf < last < 0 else last)

    def test(self) -> Any:
        """Test that the estimates before treatment are all zero."""
        if not (before := self._before()).any():
            raise OrthoError(
                "No period before treatment has an estimate to test. Write sunab(cohort, year, "
                "pre=True), or give i() the last untreated period as ref."
            )
        return self.results.wald_test(self.contrasts[before], scalar=True)

    def plot(self, what: str, label: str, alpha: float, ax: Any) -> Any:
        """Draw the estimates against time, with the test in the legend."""
        check_alpha(alpha)
        tests, near = self.results.t_test(self.contrasts), self._near()
        clock = np.r_[self._clock()[0], self._clock()[1][near]]
        times = [*self.times, *(one for one, kept in zip(self.references, near) if kept)]
        table = pd.DataFrame(np.column_stack([tests.effect, tests.conf_int(alpha)]))
        table = table.reindex(range(len(times))).set_axis(times).iloc[np.argsort(clock)]
        if self._before().any():
            pvalue = float(self.test().pvalue)
            shown = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
            label = f"{label} (pre-periods: {shown})"
        if self.lost:
            warn(
                f"The plot lacks {listed(self.lost, 5)}, dropped from the fit as collinear or "
                "perfectly predicted. get_att(by='event') keeps a perfectly predicted cell."
            )
        labels = self.axis, f"{what}, with {100 * (1 - alpha):g}% intervals"
        return plots.plot_event_study(table, label, labels, ax)


def studies_of_terms(
    sample: Sample, kept: Sequence[str], rows: Array, totals: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """Return the study of each ``i`` or ``sunab`` term, from the coefficients that were kept.

    At one event time, each cohort counts by its weight among the masked rows or, where the sample
    is only part of the data, by the columns' weighted ``totals``.
    """
    studies, position = {}, {name: j for j, name in enumerate(sample.names)}
    for term in event_terms(sample.design):
        sizes: dict[Any, dict[str, float]] = {}
        cohorts, weights = term.event is not None, sample.row_weights * rows
        for name in (name for name in term.times if name in kept):
            size = 1.0
            if cohorts:
                size = totals[name] if totals else weights @ sample.exog[:, position[name]]
            sizes.setdefault(term.times[name], {})[name] = float(size) or 1.0
        shares = {t: {n: s / sum(own.values()) for n, s in own.items()} for t, own in sizes.items()}
        if shares:
            studies[term.name] = {
                "axis": "event time" if cohorts else term.axis,
                "weights": shares,
                "references": list(term.references),
                "lost": [name for name in term.times if name not in kept],
            }
    return studies


def studies_of_averages(
    names: Sequence[str], terms: Sequence[str], keys: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """Return one study for each term, and each group, of averages by event time."""
    studies: dict[str, Any] = {}
    for name, term, own in zip(names, terms, keys):
        series = named(term, {key: value for key, value in own.items() if key != "event"})
        study = studies.setdefault(series, {"axis": "event time", "weights": {}, "lost": []})
        study["weights"][own["event"]] = {name: 1.0}
    for study in studies.values():
        times = np.sort(list(study["weights"]))
        study["references"] = [-np.diff(times).min() if len(times) > 1 else -1]
    return studies
