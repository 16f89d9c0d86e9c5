"""Event studies: series of estimates by time, their picture, and the test of the pre-periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.stored import is_same
from orthofe.display import plots
from orthofe.display.labelled import named
from orthofe.display.tables import check_alpha
from orthofe.errors import OrthoError, listed, unknown, warn
from orthofe.formula.factor import level_named
from orthofe.inference.leverage import few_clusters_warning
from orthofe.sample.timeline import level_number, timeline

# Each time's estimate, as weights of the named parameters.
Series = dict[Any, dict[str, float]]


@dataclass(frozen=True)
class EventStudy:
    """One or more ``series`` by arm. A saved file holds its fields.

    Attributes
    ----------
    levels : list or None
        The times and the ``references`` from first to last; None if their order is unclear.
    cautions : list of str
        What to tell whoever draws or tests it.
    thin : dict
        The effective number of clusters at the times that have few.
    primary : bool
        Whether it is a study that ``term=None`` may mean.
    """

    axis: str
    series: dict[str, Series]
    levels: list[Any] | None
    references: list[Any]
    cautions: list[str] = field(default_factory=list)
    thin: dict[Any, float] = field(default_factory=dict)
    primary: bool = True

    @classmethod
    def chosen(cls, studies: Mapping[str, EventStudy], term: str | None) -> EventStudy:
        """Return a study by its name, one arm of it, or the only one."""
        if term is None:
            names = [name for name, study in studies.items() if study.primary] or list(studies)
            if len(names) > 1:
                raise OrthoError(f"There are several event studies. Pass term=: {listed(names)}.")
            return studies[names[0]]
        choices = dict(studies) | {
            f"{name}[{arm}]": replace(study, series={arm: series})
            for name, study in studies.items()
            for arm, series in study.series.items()
            if arm
        }
        if term not in choices:
            raise unknown("term", term, choices)
        return choices[term]

    def _timeline(self, window: Any) -> tuple[list[Any], list[Any]]:
        """Return the levels to draw and the times to test, and issue the warnings."""
        times = list(dict.fromkeys(time for series in self.series.values() for time in series))
        if not times:
            raise OrthoError(" ".join(["The event study has no estimate.", *self.cautions]))
        if self.levels is None:
            raise OrthoError(
                f"The levels of {self.axis!r}, such as {listed(times, 3)}, have no clear order. "
                "Make it numbers, dates or an ordered categorical."
            )
        drawn, before = timeline(self.levels, times, self.references)
        inside = [level for level, kept in zip(drawn, in_window(drawn, window)) if kept]
        if not any(level in times for level in inside):
            raise OrthoError(f"window={window!r} holds none of the times {listed(times)}.")
        return inside, [time for time in before if time in inside]

    def _warn(self, times: Sequence[Any]) -> None:
        for caution in self.cautions:
            warn(caution)
        if thin := {f"event={time}": self.thin[time] for time in times if time in self.thin}:
            warn(few_clusters_warning(f"The rows with {listed(thin, 5)}", min(thin.values())))

    def _contrasts(self, results: Any, series: Sequence[Series], times: Sequence[Any]) -> Array:
        points = [own[time] for own in series for time in times if time in own]
        return (
            pd.DataFrame(points).reindex(columns=results.model.data.xnames).fillna(0.0).to_numpy()
        )

    def test(self, results: Any, window: Any) -> Any:
        """Test that statsmodels-style ``results`` are zero before treatment, in all the arms."""
        if not (before := self._timeline(window)[1]):
            raise OrthoError(
                f"No period before treatment{'' if window is None else ' in the window'} has an "
                "estimate to test. Write sunab(cohort, year, pre=True), or give i() the last "
                "untreated period as ref."
            )
        self._warn(before)
        contrasts = self._contrasts(results, [*self.series.values()], before)
        if np.isnan(results.t_test(contrasts).sd).any():
            raise OrthoError("Some estimates before treatment have no standard error to test with.")
        return results.wald_test(contrasts, scalar=True)

    def plot(
        self, results: Any, window: Any, words: tuple[str, str], alpha: float, ax: Any, log: bool
    ) -> Any:
        """Draw the series, given the words for the estimates and for the fit.

        With ``log`` the results are logs, and their exponentials are drawn.
        """
        check_alpha(alpha)
        (levels, before), (what, label), tables = self._timeline(window), words, {}
        self._warn(levels)
        for arm, series in self.series.items():
            if times := [time for time in levels if time in series]:
                tests = results.t_test(self._contrasts(results, [series], times))
                table = np.full((len(levels), 3), np.nan)
                at = [levels.index(time) for time in times]
                table[at] = np.column_stack([tests.effect, tests.conf_int(alpha)])
                name = f"{label}, {arm}" if len(self.series) > 1 else label
                tables[name] = pd.DataFrame(np.exp(table) if log else table, levels)
        contrasts = self._contrasts(results, [*self.series.values()], before)
        if before and not np.isnan(results.t_test(contrasts).sd).any():
            pvalue = float(results.wald_test(contrasts, scalar=True).pvalue)
            shown = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
            test = f"pre-periods{', jointly' * (len(tables) > 1)}: {shown}"
            tables = {f"{name} ({test})": table for name, table in tables.items()}
        hollow = np.array([level in self.references for level in levels])
        axes = self.axis, f"{what}, with {100 * (1 - alpha):g}% intervals"
        return plots.plot_event_study(tables, hollow, float(log), axes, ax)


def in_window(levels: Sequence[Any], window: Any) -> Array:
    """Flag the ordered levels from the first end of a window to the last; None is no end."""
    if window is None:
        return np.ones(len(levels), dtype=bool)
    if not isinstance(window, list | tuple) or len(window) != 2:
        raise OrthoError(f"window must be a first and a last time, as (-5, 5) is; got {window!r}.")
    dated = isinstance(levels[0], pd.Timestamp)

    def read(level: Any) -> float:
        date = pd.to_datetime(str(level), errors="coerce") if dated else pd.NaT
        return level_number(level) if date is pd.NaT else date.toordinal()

    numbers = np.array([read(level) for level in levels], dtype=float)
    places, ends = np.arange(len(levels)), []
    for end, sign in zip(window, (-1, 1)):
        if end is None:
            continue
        if (level := level_named(tuple(levels), end)) is not None:
            ends.append(sign * places <= sign * list(levels).index(level))
        elif (np.diff(numbers) > 0).all() and not np.isnan(numbers + (number := read(end))).any():
            ends.append((sign * numbers <= sign * number) | is_same(numbers, number))
        else:
            raise unknown("end of the window", end, levels)
    return np.all([places >= 0, *ends], axis=0)


def studies_of_averages(
    names: Sequence[str],
    terms: Sequence[str],
    keys: Sequence[Mapping[str, Any]],
    references: Sequence[Any] = (),
) -> dict[str, EventStudy]:
    """Return one study for each term of averages by event time, with an arm for each group."""
    found: dict[str, dict[str, Series]] = {}
    for name, term, own in zip(names, terms, keys):
        arm = named("", {key: value for key, value in own.items() if key != "event"})[1:-1]
        found.setdefault(term, {}).setdefault(arm, {})[own["event"]] = {name: 1.0}
    times = sorted({own["event"] for own in keys})
    references = list(references) or [-np.diff(times).min() if len(times) > 1 else -1]
    levels = sorted({*times, *references})
    return {
        term: EventStudy("event time", arms, levels, references) for term, arms in found.items()
    }
