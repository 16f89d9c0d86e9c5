"""The source of rows that results hold after a fit to a Dask frame."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from orthofe.errors import muted
from orthofe.estimation.first_step import Effects
from orthofe.inference.fit import Fit
from orthofe.partitioned.averages import Request, average_whole
from orthofe.partitioned.effects import beside, smaller_effects
from orthofe.partitioned.part import Part
from orthofe.partitioned.process import borrowed_process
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
    # The smaller factors' effects, where no one fit can normalise them.
    smaller: Effects | None = None

    def answer(self, results: Any, call: Call) -> Any:
        request = Request(type(results), results._record, call)
        if call.name == "get_average" and len(self.source.recipe.effects) > 1:
            cause = "Their effects are told apart on all the rows at once. Write C(year) for a year"
            raise unsupported("get_average with several factors", cause)
        if call.name in _AVERAGES:
            return self.average(request, self._groups(call))
        if call.name == "fixed_effects":
            return self.fixed_effects(request)
        if call.name == "predict":
            given = [*call.args, *(value for key, value in call.kwargs.items() if key != "which")]
            if any(value is not None for value in given):
                raise unsupported("Predicting new rows", "Merge them with fixed_effects")
            return self.lazily(partial(_predictions, request))
        name = "This" if call.name.startswith("_") else call.name
        cause = _CAUSES.get(name, f"It reads all the rows at once. {_GATHER}")
        raise NeedsDataError(str(unsupported(name, cause)))

    def _groups(self, call: Call) -> list[str]:
        """Read the further columns that an average names, and return those that may pick rows."""
        known = list(self.source.frame.columns)
        given = [*call.args, *(value for key, value in call.kwargs.items() if key != "variables")]
        if any(isinstance(value, str) and value == "global" for value in given):
            raise not_summed('order="global" bounds the bias on all the units at once')
        named = [columns_in("an argument of an average", value, known) for value in given]
        keys_of("subset", call.kwargs.get("subset"), known)
        by = call.kwargs.get("by")
        timing = ("event", "cohort", "period") * (call.name == "get_att")
        keys_of("by", by, [*known, *timing])
        self.source.include(groups := list(dict.fromkeys(n for own in named for n in own)))
        return groups

    @abstractmethod
    def average(self, request: Request, groups: list[str]) -> Any:
        """Make a call that averages."""

    @abstractmethod
    def lazily(self, read: Reader) -> Any:
        """Return a Dask frame of what is read from each fit."""

    def small_frame(self, read: Reader) -> Any:
        """Return one of what any fit with all the smaller factors' levels gives."""
        return self.lazily(read)

    def fixed_effects(self, request: Request) -> Any:
        """Return a Dask frame for each set of effects."""
        unit, frames = ":".join(self.source.recipe.unit), {}
        for name in request.record.n_groups:
            read = partial(_effects, request, name, self.smaller)
            frames[name] = self.lazily(read) if name == unit else self.small_frame(read)
        return frames if len(frames) > 1 else frames[unit]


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
        return _as_dask(read(self.rows, self.model, self.fit, 0))


@dataclass
class PartitionedRows(DaskRows):
    """Partitions with their solution."""

    source: Source
    partitions: Partitions
    whole: Whole
    progress: bool

    @cached_property
    def smaller(self) -> Effects | None:  # type: ignore[override]
        if len(self.source.recipe.effects) == 1:
            return None
        with muted(), np.errstate(all="ignore"):
            return smaller_effects(self.partitions, self.whole.solution.theta, self.progress)

    def average(self, request: Request, groups: list[str]) -> Any:
        def attempt(choice: Any) -> Any:
            partitions = replace(self.partitions, choice=choice)
            return average_whole(partitions, self.whole, request, self.progress)

        return until_agreed(self.source.within(self.partitions.choice, groups), attempt)

    def lazily(self, read: Reader) -> Any:
        return self.partitions.frame(partial(_read_part, read), self.whole.solution.theta)

    def small_frame(self, read: Reader) -> Any:
        pilot = self.partitions.pilot_part(self.whole.solution.theta, linearized=False)
        with borrowed_process():
            return _as_dask(read(pilot.rows, pilot.model, pilot.fit, 0))


def _as_dask(frame: pd.DataFrame) -> Any:
    return dask_module("dask.dataframe").from_pandas(frame, npartitions=1, sort=False)


def _read_part(read: Reader, part: Part) -> pd.DataFrame:
    return read(part.rows, part.model, part.fit, len(part.borrowed))


def _effects(
    request: Request, name: str, smaller: Effects | None, rows: Any, model: Any, fit: Fit, skip: int
) -> pd.DataFrame:
    """Return a frame of one factor's ids and effects."""
    results, sample = request.results(model, fit), fit.spec.sample
    if smaller is not None:
        results._first_step["effects"] = beside(fit, smaller)
    found = results.fixed_effects
    found = found[name] if isinstance(found, dict) else found
    ids = next(ids for ids in sample.factors if ids.name == name)
    own = found.iloc[np.unique(ids.codes[sample.positions >= skip])]
    return (own.to_frame("effect") if own.ndim == 1 else own).reset_index()


def _predictions(request: Request, rows: Any, model: Any, fit: Fit, skip: int) -> pd.DataFrame:
    """Return the sample's rows, with ``predicted`` or with a column for each category."""
    found, positions = request.on(model, fit), fit.spec.sample.positions
    found = (found.to_frame("predicted") if found.ndim == 1 else found)[positions >= skip]
    rows = rows.iloc[positions[positions >= skip]].drop(columns=found.columns, errors="ignore")
    return pd.concat([rows, found.set_axis(rows.index)], axis=1)
