"""What `from_formula` returns for a Dask frame, and its fit."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from orthofe.engine.pulse import watched
from orthofe.errors import OrthoError, muted
from orthofe.inference.options import flag
from orthofe.partitioned.census import Keys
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
        source.include([key for keys in clusters for key in keys])
        if source.whole:
            rows = source.gathered()
            with muted():
                found = _fitted(source.recipe.on(rows), options | shown)
            own: Any = GatheredRows(source, options, rows, found.model, found._fit)
            record = found._record
            found.remove_data()
        else:
            attempt = partial(self._fit_parts, options, [*map(":".join, clusters)], shown)
            with watched("More workers would be faster.", shown["progress"]):
                choice = source.choose("Choosing a pilot sample" * progress)
                found, record, own = until_agreed(choice, attempt)
        issue_warnings(record)
        results = type(found)(found.model, found._options, record)
        results._source = own
        return results._wrapped(results)

    def _fit_parts(
        self,
        options: Mapping[str, Any],
        clusters: list[str],
        shown: Mapping[str, bool],
        choice: Choice,
    ) -> tuple[Any, Record, PartitionedRows]:
        """Return the pilot's results without their data, and the whole's record and rows."""
        source, recipe = self._source, self._source.recipe
        rows = computed(source.samples(choice)[0]).drop(columns=RANK)
        with muted():
            found = _fitted(recipe.on_part(rows, clusters)[0], options)
            pilot, by_default = found._fit, not clusters and options.get("cov_type") is None
            plan = plan_of(recipe, pilot, None if by_default else clusters)
            found.remove_data()
        if (unit := pilot.spec.sample.unit).keys != recipe.unit:
            raise OrthoError(
                f"The rows were partitioned by {':'.join(recipe.unit)!r}, but among those that can "
                f"be used {unit.name!r} is the panel id. Drop the others from the frame first."
            )
        partitions = Partitions(source, choice, plan)
        fit = solve(partitions, pilot, shown)
        with np.errstate(all="ignore"):
            record = whole_record(fit, found._record)
        return found, record, PartitionedRows(source, partitions, fit.whole, shown["progress"])

    def _read_options(self, options: Mapping[str, Any]) -> list[Keys]:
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
            cause = "Its rows are net of all the effects at once. Use the default, or cluster="
            raise unsupported("cov_type='robust' with several factors", cause)
        kwds, groups = options.get("cov_kwds"), options.get("cluster")
        if groups is None and isinstance(kwds, Mapping):
            groups = kwds.get("groups")
        return keys_of("cluster", groups, self._frame.columns)

    def fit_path(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: the tests between orders need every unit's influence at once."""
        raise not_summed("fit_path compares every unit's influence across orders")


def _fitted(model: Any, options: Mapping[str, Any]) -> Any:
    """Fit a model in memory, if partitions could; small data are refused as large data are."""
    if cause := model._specification.not_a_sum():
        raise not_summed(cause)
    return model.fit(**options)._results
