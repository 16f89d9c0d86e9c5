"""The source of rows that results hold after a fit to a Dask frame."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from orthofe.errors import muted
from orthofe.inference.fit import Fit
from orthofe.partitioned import sums
from orthofe.partitioned.averages import Request, average_whole
from orthofe.partitioned.part import Part
from orthofe.partitioned.recipe import columns_in, keys_of, not_summed, unsupported
from orthofe.partitioned.source import Source
from orthofe.partitioned.tasks import dask_module
from orthofe.partitioned.whole import Partitions, until_agreed
from orthofe.partitioned.whole_fit import Whole
from orthofe.results.source import Call, NeedsDataError, RowSource

_AVERAGES = ("get_margeff", "get_counterfactual", "get_att", "get_average")
_BY_ROW = "It has a value for every row. Use predict(), which is a Dask frame"
_GATHER = "Fit a pandas frame, or a sample of the units, for that"
_CAUSES = {
    **dict.fromkeys(("fittedvalues", "resid", "resid_response", "simulate"), _BY_ROW),
    "bootstrap": f"It would refit all the partitions for every draw. {_GATHER}",
}
# A fit's rows, its model, the fit itself, and how many of the rows are not its own.
Reader = Callable[[pd.DataFrame, Any, Fit, int], pd.DataFrame]


class DaskRows(RowSource):
    """Answers the results' members from a Dask frame, with the class's own methods."""

    source: Source

    def answer(self, results: Any, call: Call) -> Any:
        request = Request(type(results), results._record, call)
        if call.name in _AVERAGES:
            return self.average(request, self._groups(call))
        if call.name == "fixed_effects":
            return self.fixed_effects(request)
        if call.name == "predict":
            if any(
                v is not None
                for k, v in [*enumerate(call.args), *call.kwargs.items()]
                if k != "which"
            ):
                raise unsupported("Predicting new rows", "Merge them with fixed_effects")
            return self.lazily(partial(_predictions, request))
        name = "This" if call.name.startswith("_") else call.name
        cause = _CAUSES.get(name, f"It reads all the rows at once. {_GATHER}")
        raise NeedsDataError(str(unsupported(name, cause)))

    def _groups(self, call: Call) -> list[str]:
        """Read the further columns that an average names, and return those that may pick rows."""
        known, given = list(self.source.frame.columns), [*call.args, *call.kwargs.values()]
        if any(isinstance(value, str) and value == "global" for value in given):
            raise not_summed('order="global" bounds the bias on all the units at once')
        named = [columns_in("an argument of an average", value, known) for value in given]
        keys_of("subset", call.kwargs.get("subset"), known)
        by = call.kwargs.get("by")
        timing = ("event", "cohort", "period") * (call.name == "get_att")
        keys_of("by", by, [*known, *timing])
        self.source.include(groups := list(dict.fromkeys(n for own in named for n in own)))
        return groups

    def average(self, request: Request, groups: list[str]) -> Any:
        """Make a call that averages."""
        raise NotImplementedError

    def lazily(self, read: Reader) -> Any:
        """Return a Dask frame of what is read from each fit."""
        raise NotImplementedError

    def fixed_effects(self, request: Request) -> Any:
        """Return a Dask frame for each set of effects."""
        names = list(request.record.n_groups)
        frames = {name: self.lazily(partial(_effects, request, name, 0.0)) for name in names}
        return frames if len(frames) > 1 else frames[names[0]]


@dataclass
class GatheredRows(DaskRows):
    """Data that were few enough to be fitted whole, and are kept in memory."""

    source: Source
    options: dict[str, Any]
    rows: pd.DataFrame
    model: Any
    fit: Fit

    def average(self, request: Request, groups: list[str]) -> Any:
        if (rows := self.source.gathered()) is not self.rows:
            with muted():
                results = self.source.recipe.on(rows).fit(**self.options)
            self.rows, self.model, self.fit = rows, results.model, results._fit
        return request.on(self.model, self.fit)

    def lazily(self, read: Reader) -> Any:
        frame = read(self.rows, self.model, self.fit, 0)
        return dask_module("dask.dataframe").from_pandas(frame, npartitions=1, sort=False)


@dataclass
class PartitionedRows(DaskRows):
    """Partitions with their solution.

    ``periods`` holds each set of period effects, and ``level`` the mean that was taken from them.
    """

    source: Source
    partitions: Partitions
    whole: Whole
    progress: bool
    periods: dict[str, pd.DataFrame] = field(default_factory=dict)
    level: float = 0.0

    def with_periods(self, pilot: Fit, totals: sums.Sums) -> "PartitionedRows":
        """Add the period effects, with a mean of zero over rows."""
        sample, periods, level = pilot.spec.sample, {}, 0.0
        theta = (
            pd.Series(self.whole.solution.theta, pilot.spec.names).reindex(sample.names).to_numpy()
        )
        for copy, keys in self.source.recipe.periods.items():
            own = np.isin(sample.names, sample.terms[f"C({copy})"])
            labels = pd.DataFrame({key: sample.column(key, key) for key in keys})
            labels = labels.drop_duplicates().sort_values([*keys])
            dummies = sample.exog[np.ix_(labels.index, own)]
            mean = np.nansum(theta[own] * totals["columns"][own]) / totals["rows"]
            effects = np.where(dummies != 0, theta[own], 0.0).sum(axis=1) - mean
            periods[":".join(keys)], level = labels.assign(effect=effects), level + mean
        return replace(self, periods=periods, level=level)

    def average(self, request: Request, groups: list[str]) -> Any:
        def attempt(choice: Any) -> Any:
            partitions = replace(self.partitions, choice=choice)
            return average_whole(partitions, self.whole, request, self.progress)

        return until_agreed(self.source.within(self.partitions.choice, groups), attempt)

    def lazily(self, read: Reader) -> Any:
        return self.partitions.frame(partial(_read_part, read), self.whole.solution.theta)

    def fixed_effects(self, request: Request) -> Any:
        frames = {}
        for name in request.record.n_groups:
            if name in self.periods:
                frames[name] = dask_module("dask.dataframe").from_pandas(self.periods[name])
            else:
                frames[name] = self.lazily(partial(_effects, request, name, self.level))
        return frames if len(frames) > 1 else frames[name]


def _read_part(read: Reader, part: Part) -> pd.DataFrame:
    return read(part.rows, part.model, part.fit, len(part.borrowed))


def _effects(
    request: Request, name: str, level: float, rows: Any, model: Any, fit: Fit, skip: int
) -> pd.DataFrame:
    """Return a frame of one factor's ids and effects."""
    found, sample = request.on(model, fit), fit.spec.sample
    found = found[name] if isinstance(found, dict) else found
    ids = next(ids for ids in sample.factors if ids.name == name)
    own = found.iloc[np.unique(ids.codes[sample.positions >= skip])] + level
    return (own.to_frame("effect") if own.ndim == 1 else own).reset_index()


def _predictions(request: Request, rows: Any, model: Any, fit: Fit, skip: int) -> pd.DataFrame:
    """Return the sample's rows, with ``predicted`` or with a column for each category."""
    found, positions = request.on(model, fit), fit.spec.sample.positions
    found = (found.to_frame("predicted") if found.ndim == 1 else found)[positions >= skip]
    rows = rows.iloc[positions[positions >= skip]].drop(columns=found.columns, errors="ignore")
    return pd.concat([rows, found.set_axis(rows.index)], axis=1)
