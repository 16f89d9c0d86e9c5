"""The ordinary fit on one partition, at the coefficients and the prior of the whole.

Each partition is joined by the same few units, the anchor, so that all have the same levels and
columns. Every sum is over units, so the anchor's surplus copies are subtracted again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, one_for_each
from orthofe.engine.threads import one_blas_thread
from orthofe.errors import OrthoError, listed
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.problem import Fold
from orthofe.inference.fit import Fit
from orthofe.inference.options import Options
from orthofe.panel.prior import PriorRule
from orthofe.partitioned import sums
from orthofe.partitioned.allocator import reusing_memory
from orthofe.partitioned.pilot import ranks
from orthofe.partitioned.recipe import Recipe, unsupported
from orthofe.partitioned.source import concat, quietly
from orthofe.sample.sample import Sample


def signature(sample: Sample, rows: Array) -> Array:
    """Return the sum and the root sum of squares of each term over the masked rows."""
    offset = [] if sample.offset is None else [sample.offset[rows]]
    values = np.column_stack([sample.exog[rows], sample.endog[rows], *offset])
    return np.array([values.sum(axis=0), np.sqrt(len(values) * (values**2).sum(axis=0))])


@dataclass(frozen=True)
class Plan:
    """What the pilot fit fixes for every partition.

    ``columns`` are the design's, ``names`` the parameters', and ``anchor`` is their `signature`.
    """

    recipe: Recipe
    options: Options
    clusters: list[str]
    columns: list[str]
    names: list[str]
    prior: PriorRule | None
    anchor: Array | None = None

    def specify(self, rows: pd.DataFrame) -> Fit:
        """Return the fit to some rows, not yet solved."""
        return self.recipe.as_panel(rows, self.options, self.clusters)

    def differences(self, spec: Any) -> list[str]:
        """Name the columns that only one of a model and the pilot's has, or can estimate."""
        if (spec.sample.names, spec.names) == (self.columns, self.names):
            return []
        odd = (set(spec.sample.names) ^ set(self.columns)) | (set(spec.names) ^ set(self.names))
        return sorted(odd) or self.names

    def check(self, spec: Any, anchored: Array) -> None:
        """Raise unless a model has the pilot's columns, with the same values in the anchor."""
        if odd := self.differences(spec):
            raise OrthoError(
                f"The pilot sample and a partition disagree on whether {listed(odd, 5)} can be "
                "estimated. If a term makes rare levels, compute it as a categorical column; if "
                "it nearly predicts the outcome, coarsen it."
            )
        assert self.anchor is not None
        gaps = np.abs(signature(spec.sample, anchored) - self.anchor)
        if (moved := (gaps > 1e-9 * self.anchor[1]).any(axis=0)).any():
            names = np.array([*self.columns, spec.sample.endog_name, "the offset"])[: len(moved)]
            raise unsupported(
                f"A term that depends on other units' rows, as {listed(names[moved], 3)} does,",
                "Compute it as a column first",
            )


class Part:
    """A partition's fit at ``theta``, which need not solve its own equation.

    The first ``n_skipped`` of its ``rows`` are the anchor's, and not its own. Effects and
    predictions do not need its equation ``linearized``.
    """

    def __init__(
        self, plan: Plan, theta: Array, anchor: pd.DataFrame, own: Any, linearized: bool
    ) -> None:
        self.plan, self.rows, self.n_skipped = plan, anchor, 0
        if own is not None:
            unit = plan.recipe.unit
            new = ~np.isin(ranks(own[unit]), ranks(anchor[unit].drop_duplicates()))
            self.rows, self.n_skipped = concat(anchor, own.loc[new, anchor.columns]), len(anchor)
        self.fit = fit = plan.specify(self.rows)
        spec, options = fit.spec, fit.options
        plan.check(spec, spec.sample.positions < len(anchor))
        fold = Fold(fit.problem, options.first_step, theta, None)
        if plan.prior is not None:
            references = fold.step.references
            references.prior = plan.prior.on(references.panel)
        self.result: Any = None
        if linearized:
            self.result = fold.finish(theta, fold.equation.linearize(theta))
        solution = Solution(theta, self.result, True, 0, 0 * theta, [fold])
        fit.estimate = Estimate([solution], fit.problem.observations, bool(options.clusters))

    def spread(self, values: Sequence[Array], rows: Array) -> sums.Sums:
        """Reduce the values of the observations that have any of the masked rows."""
        sample, observations = self.fit.spec.sample, self.fit.estimate.observations
        used = np.flatnonzero(np.bincount(observations[rows]))
        first = one_for_each(observations, np.arange(len(sample)))[used]
        labels = {n: np.asarray(sample.column(n, n).iloc[first]) for n in self.plan.clusters}
        unit = self.plan.recipe.unit
        return sums.spread(np.hstack([v[used] for v in values]), labels, unit)


@one_blas_thread
def visit(
    own: pd.DataFrame | None,
    anchor: pd.DataFrame,
    *,
    read: Callable[[Part], Any],
    plan: Plan,
    theta: Array,
    linearized: bool,
) -> Any:
    """Read something from the fit of the anchor, with a partition's other units if one is given."""
    with quietly(), reusing_memory(), np.errstate(all="ignore"):
        return read(Part(plan, theta, anchor, own, linearized))
