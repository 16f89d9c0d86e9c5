"""Results that hold no rows, and return to the partitions for averages and predictions."""

import copyreg
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from orthofe.columns.frame import is_dask
from orthofe.columns.time import TIME_NAMES
from orthofe.errors import check_choice
from orthofe.estimation.fitting import Solution
from orthofe.inference.fit import Fit
from orthofe.inference.options import Options
from orthofe.partitioned import sums
from orthofe.partitioned.averages import Request, measure_whole
from orthofe.partitioned.part import Part, Plan
from orthofe.partitioned.recipe import Recipe, check_order, column_names, unsupported
from orthofe.partitioned.source import Source, dask_module, quietly
from orthofe.partitioned.whole import Partitions
from orthofe.results.averaging.request import measure
from orthofe.results.record import Record
from orthofe.results.results import NeedsDataError, OrthoResults
from orthofe.sample.new_data import SampleRows

_TIMING = ("event", "cohort", "period")


@dataclass(frozen=True)
class Solved:
    """How to return to a fit. Without a ``plan``, the data were few enough to be fitted whole.

    ``periods`` holds each set of period effects, and ``level`` the mean that was taken from them.
    """

    source: Source
    options: dict[str, Any]
    clusters: list[str]
    progress: bool
    plan: Plan | None = None
    solution: Any = None
    periods: dict[str, pd.Series] = field(default_factory=dict)
    level: float = 0.0

    def over_partitions(
        self, plan: Plan, pilot: Fit, solution: Solution, totals: sums.Sums
    ) -> "Solved":
        """Add the solution, and the period effects with a mean of zero over rows."""
        sample, periods, level = pilot.spec.sample, {}, 0.0
        theta = pd.Series(solution.theta, plan.names).reindex(plan.columns).to_numpy()
        for copy, name in plan.recipe.periods.items():
            own = np.isin(plan.columns, sample.terms[f"C({copy})"])
            labels = sample.column(name, name).drop_duplicates().sort_values()
            dummies = sample.exog[np.ix_(labels.index, own)]
            mean = np.nansum(theta[own] * totals["columns"][own]) / totals["rows"]
            effects = np.where(dummies != 0, theta[own], 0.0).sum(axis=1) - mean
            periods[name], level = pd.Series(effects, pd.Index(labels), name=name), level + mean
        return replace(self, plan=plan, solution=solution, periods=periods, level=level)

    def average(self, request: Request, effects: list[str]) -> Any:
        """Run a method that averages."""
        arguments, source = request.arguments, self.source
        check_order(arguments.get("order"))
        for changes in (arguments.get("atexog"), arguments.get("new_data")):
            values = changes.values() if isinstance(changes, Mapping) else [changes]
            if any(is_dask(v) or isinstance(v, pd.Series | pd.DataFrame) for v in values):
                raise unsupported("Setting values row by row", "Pass a dict of numbers or of lists")
        by = arguments.get("by")
        by = [*by] if isinstance(by, list | tuple) else [] if by is None else [by]
        timed = [one for one in by if "treatment" in arguments and str(one) in _TIMING]
        groups = column_names("by", [one for one in by if str(one) not in timed], source.frame)
        groups += column_names("subset", arguments.get("subset"), source.frame)
        if timed and arguments["treatment"] is not None:
            groups += [n for n in source.frame.columns if str(n).lower() in TIME_NAMES]
        extra = list(dict.fromkeys([*self.clusters, *groups]))
        pilot = source.pilot(extra, groups)
        fit = _refit(pilot.rows.compute(), source.recipe, self.options)._fit
        if self.plan is None:
            return request.run(fit, effects, measure)
        partitions = Partitions.of(source, pilot, self.plan, extra)
        whole = partial(measure_whole, partitions, self.solution, request, self.progress)
        return request.run(fit, effects, whole)

    def lazily(self, read: Callable[[Fit, pd.DataFrame, int], pd.DataFrame]) -> Any:
        """Return a Dask frame of what is read from each fit, its rows and how many to skip."""
        source, dask = self.source, dask_module()
        pilot = source.pilot(self.clusters)
        if self.plan is None:
            whole = partial(_read_whole, read=read, recipe=source.recipe, options=self.options)
            tasks = [dask.delayed(whole)(pilot.rows)]
        else:
            partitions = Partitions.of(source, pilot, self.plan, self.clusters)
            theta = self.solution.theta
            tasks = partitions.tasks(partial(_read_part, read=read), theta, linearized=False)
        return dask_module("dask.dataframe").from_delayed(tasks, verify_meta=False)


def _refit(rows: pd.DataFrame, recipe: Recipe, options: Mapping[str, Any]) -> Any:
    with quietly():
        return recipe.as_written(rows).fit(**options)


def _read_whole(rows: pd.DataFrame, read: Any, recipe: Recipe, options: Any) -> pd.DataFrame:
    return read(_refit(rows, recipe, options)._fit, rows, 0)


def _read_part(part: Part, read: Any) -> pd.DataFrame:
    return read(part.fit, part.rows, part.n_skipped)


def _effects(fit: Fit, rows: pd.DataFrame, skip: int, number: int, level: float) -> pd.DataFrame:
    sample = fit.spec.sample
    ids, effects = sample.factors[number], fit.estimate.effects()[number].ravel()
    own = np.unique(ids.codes[sample.positions >= skip])
    return pd.DataFrame({ids.name: np.asarray(ids.labels[own]), "effect": effects[own] + level})


def _predictions(fit: Fit, rows: pd.DataFrame, skip: int, which: str) -> pd.DataFrame:
    spec, estimate = fit.spec, fit.estimate
    if which == "mean" and not spec.choices().sets:
        values = estimate.fitted()
    else:
        theta = estimate.theta[: len(spec.names)]
        values = spec.predict(theta, estimate.effects(), SampleRows(spec.sample), which)[0]
    own = spec.sample.positions >= skip
    return rows.iloc[spec.sample.positions[own]].assign(predicted=values[own])


def _averaging(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def summed(self: Any, *args: Any, **kwargs: Any) -> Any:
        bound = inspect.signature(method).bind(self, *args, **kwargs)
        bound.apply_defaults()
        arguments = {name: value for name, value in bound.arguments.items() if name != "self"}
        return self._source.average(Request(method, arguments), self._column.effects)

    return summed


def _refused(name: str) -> property:
    def refuse(self: Any) -> NoReturn:
        raise NeedsDataError(str(unsupported(name)))

    return property(refuse, doc="Not supported on a Dask frame.")


class PartitionedResults(OrthoResults):
    """The results of a fit to a Dask frame. They are saved as results without their data."""

    get_margeff = _averaging(OrthoResults.get_margeff)
    get_counterfactual = _averaging(OrthoResults.get_counterfactual)
    get_att = _averaging(OrthoResults.get_att)

    def __init__(self, model: Any, options: Options, record: Record, solved: Solved) -> None:
        super().__init__(model, options, record)
        self._partitioned: Solved | None = solved

    @property
    def _source(self) -> Solved:
        if self._partitioned is None:
            self.model._specification  # noqa: B018
        assert self._partitioned is not None
        return self._partitioned

    @property
    def fixed_effects(self) -> Any:
        """A Dask frame of the id and its ``effect``; with period effects, a dict of such frames."""
        solved, frames = self._source, {}
        for number, name in enumerate(solved.source.recipe.effects):
            if name in solved.periods:
                table = solved.periods[name].rename("effect").rename_axis(name).reset_index()
                frames[name] = dask_module("dask.dataframe").from_pandas(table)
            else:
                frames[name] = solved.lazily(partial(_effects, number=number, level=solved.level))
        return frames if len(frames) > 1 else frames[name]

    def predict(self, exog: Any = None, *, which: str = "mean", **beside: Any) -> Any:
        """Return a Dask frame of the sample's rows, with the model's columns and ``predicted``."""
        check_choice("which", which, self._predictions)
        if exog is not None or beside:
            raise unsupported("Predicting new rows", "Merge them with fixed_effects")
        return self._source.lazily(partial(_predictions, which=which))

    def remove_data(self) -> None:
        """Let go of the partitions, keeping the estimates, tests and summary."""
        self._partitioned = None

    # A saved file names the public class and not this one.
    _wrapped = OrthoResults._wrapped

    def __reduce__(self) -> tuple[Any, ...]:
        return copyreg._reconstructor, (OrthoResults, object, None), self.__getstate__()  # type: ignore[attr-defined]


for _name in [
    "fittedvalues",
    "resid",
    "resid_response",
    "rsquared",
    "rsquared_within",
    "get_average",
    "variance_components",
    "simulate",
    "bootstrap",
    "expected_moment",
    "plot_expected_moment",
    "bounds",
    "test_serial_correlation",
]:
    setattr(PartitionedResults, _name, _refused(_name))
