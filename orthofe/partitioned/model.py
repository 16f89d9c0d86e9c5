"""What `from_formula` returns for a Dask frame, and its fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from orthofe.errors import OrthoError, listed, muted
from orthofe.inference.options import flag
from orthofe.partitioned.pilot import RANK, Choice
from orthofe.partitioned.recipe import Recipe, keys_of, not_summed, unsupported
from orthofe.partitioned.rows import GatheredRows, PartitionedRows
from orthofe.partitioned.source import Source
from orthofe.partitioned.tasks import computed
from orthofe.partitioned.whole import (
    Partitions,
    plan_of,
    solve,
    until_agreed,
)
from orthofe.partitioned.whole_fit import whole_record
from orthofe.results.record import Record
from orthofe.results.results import issue_warnings


class PartitionedModel:
    """A model on a Dask frame. Nothing is read until it is fitted."""

    def __init__(
        self,
        model: Any,
        formula: str,
        frame: Any,
        options: Mapping[str, Any],
        namespace: Mapping[str, Any],
    ) -> None:
        if not hasattr(frame, "columns"):
            raise OrthoError(f"data must be a frame; got Dask's {type(frame).__name__}.")
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        self.formula, self._frame = formula, frame
        self._recipe = Recipe.read(model, formula, frame, options, namespace)

    @cached_property
    def _source(self) -> Source:
        return Source(self._frame, self._recipe)

    def fit(
        self,
        start_params: Any = None,
        *,
        disp: bool = False,
        progress: bool = False,
        **options: Any,
    ) -> Any:
        """Solve the orthogonal equation, summed over partitions.

        Parameters
        ----------
        start_params, first_step, cov_type, cluster, cov_kwds, use_t, maxiter, tol, disp : optional
            As for a pandas frame, with columns given by name. ``first_step`` is "mle" or "shrink",
            and ``cov_type`` is not "jackknife".
        progress : bool
            Show a progress bar for each pass over the data, in later averages too.

        Returns
        -------
        OrthoResults
            The class's own. ``fixed_effects`` and ``predict()`` are Dask frames.
        """
        shown = {"disp": flag("disp", disp), "progress": flag("progress", progress)}
        options = {"start_params": start_params, **options}
        clusters = self._read_options(options)
        source = self._source
        source.include(clusters)
        if source.whole:
            rows = source.gathered()
            found = self._fit_rows(rows, options | shown)
            fit, record = found._fit, found._record
            own: Any = GatheredRows(source, options, rows, found.model, fit)
            found.remove_data()
        else:
            choice = source.choose("Choosing a pilot sample" * progress)
            found, record, own = until_agreed(choice, partial(self._fit_parts, options, shown))
        issue_warnings(record)
        results = type(found)(found.model, found._options, record)
        results._source = own
        return results._wrapped(results)

    def _fit_rows(self, rows: Any, options: Mapping[str, Any]) -> Any:
        """Return the results of a fit in memory, without issuing their warnings."""
        with muted():
            model = self._source.recipe.on(rows)
            if cause := model._specification.not_a_sum():
                raise not_summed(cause)
            return model.fit(**options)._results

    def _fit_parts(
        self, options: Mapping[str, Any], shown: Mapping[str, bool], choice: Choice
    ) -> tuple[Any, Record, PartitionedRows]:
        """Return the pilot's results without their data, and the whole's record and rows."""
        source, recipe = self._source, self._source.recipe
        rows = computed(source.samples(choice)[0]).drop(columns=RANK)
        found = self._fit_rows(rows, options)
        written = panel = found._fit
        with muted():
            if recipe.periods:
                panel = recipe.as_panel(rows, written.options, [*written.options.clusters])[1]
            plan = plan_of(recipe, panel)
            found.remove_data()
        partitions = Partitions(source, choice, plan)
        fit = solve(partitions, panel, shown)
        with np.errstate(all="ignore"):
            record = whole_record(fit, found._record)
        record = _without_periods(record, found._record) if recipe.periods else record
        own = PartitionedRows(source, partitions, fit.whole, shown["progress"])
        return found, record, own.with_periods(panel, fit.totals)

    def _read_options(self, options: Mapping[str, Any]) -> list[str]:
        """Refuse what partitions cannot do, and return the clusters' columns."""
        if options.get("split") is not None:
            raise unsupported("A split", "Partitions add up one equation, on all of a unit's rows")
        if not isinstance(options.get("first_step"), str | None):
            raise unsupported("A first step of your own", 'Use "mle" or "shrink"')
        cov_type = options.get("cov_type")
        if cov_type == "jackknife":
            raise unsupported(
                "The jackknife", "It would refit all the partitions for every cluster"
            )
        if cov_type == "robust" and len(self._recipe.effects) > 1:
            raise unsupported(
                f"cov_type={cov_type!r} in this model", "Use the default, or cluster="
            )
        kwds, groups = options.get("cov_kwds"), options.get("cluster")
        if groups is None and isinstance(kwds, Mapping):
            groups = kwds.get("groups")
        return [key for keys in keys_of("cluster", groups, self._frame.columns) for key in keys]

    def fit_path(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: the tests between orders need every unit's influence at once."""
        raise not_summed("fit_path compares every unit's influence across orders")


def _without_periods(record: Record, written: Record) -> Record:
    """Describe a fit with period effects as coefficients as the model that the user wrote."""
    if absent := [name for name in written.names if name not in record.names]:
        raise unsupported(f"A term that the period effects nearly absorb, {listed(absent, 5)},")
    own, facts = [record.names.index(name) for name in written.names], dict(record.facts)
    return replace(
        record,
        names=written.names,
        params=record.params[own],
        covariance=record.covariance[np.ix_(own, own)],
        n_groups=written.n_groups | record.n_groups,
        facts=[(label, facts.get(label, text)) for label, text in written.facts],
        notes=[*record.notes, "Period effects are coefficients."],
    )
