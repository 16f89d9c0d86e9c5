"""The pilot's fit with the sums of all the partitions in place of its own, and their record."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.crossed.connection import connection_notes
from orthofe.estimation.covariance import Sandwich
from orthofe.estimation.fitting import Average, Estimate, Solution
from orthofe.factors.effects import FactorEffects
from orthofe.inference.fit import Fit, repair_cautions
from orthofe.partitioned import sums
from orthofe.partitioned.part import Part
from orthofe.results.event_points import event_sums, studies_of_terms
from orthofe.results.record import Record, error_rows, record_of, tally_of

IN_PILOT = "In the pilot sample: "


def marked(texts: Iterable[str], totals: sums.Sums) -> list[str]:
    """Say which of the pilot's notes are its own, since not every piece gives them."""
    return [IN_PILOT * (totals.get(("said", text)) != totals["pieces"]) + text for text in texts]


@dataclass(frozen=True)
class Whole:
    """The root of all the partitions' equation, and their residual degrees of freedom."""

    solution: Solution
    df_resid: int

    @property
    def bread(self) -> Array:
        """Minus the inverse Jacobian."""
        return self.solution.solve_bread(np.eye(len(self.solution.theta)))


class WholeFit(Fit):
    """A fit whose rows are the pilot's, and whose covariances come from ``totals``.

    The values behind those are the scores and then, after a pass for averages, each average's
    terms and its weights.
    """

    def __init__(self, pilot: Fit, whole: Whole, solution: Solution, totals: sums.Sums) -> None:
        super().__init__(pilot.spec, pilot.options)
        self.problem, self.df_resid = pilot.problem, whole.df_resid
        self.estimate = replace(pilot.estimate, solutions=[solution])
        self.pilot, self.whole, self.totals = pilot, whole, totals

    def covariance(self) -> Sandwich:
        if self.options.cov_type == "nonrobust":
            return super().covariance()
        found = sums.covariance(self.totals, self.whole.bread, self.options)
        # The sums stop a step short of the root, where scores that vanish have not quite done so.
        vanished = self.pilot.covariance().vanished
        return found.without(np.isin(np.arange(len(found.matrix)), vanished))

    def has_all_clusters(self, covariance: Sandwich) -> bool:
        """Say whether the pilot sample holds some rows of every cluster."""
        return self.pilot.covariance().counts == covariance.counts

    def cautions(self, covariance: Sandwich) -> list[str]:
        own, names = self.pilot.covariance(), self.spec.names
        few = [text for text in self.pilot.cautions(own) if text not in repair_cautions(own, names)]
        where = "" if self.has_all_clusters(covariance) else IN_PILOT
        return [*(where + text for text in few), *repair_cautions(covariance, names)]

    def _sandwich(self, average: Average, through: bool, own: bool) -> Sandwich:
        totals, size = self.totals, len(average.values)
        terms = np.hstack([np.eye(size), -np.diag(average.values)]) * (
            own and "noise" not in totals
        )
        influence = np.hstack([totals["jacobian"] @ self.whole.bread * through, terms])
        return sums.covariance(totals, influence / totals["weight"][:, None], self.options)

    def through_theta(self, average: Average) -> Sandwich:
        return self._sandwich(average, through=True, own=False)

    def from_influences(self, average: Average) -> Sandwich:
        weight, modelled = self.totals["weight"], self.options.cov_type == "nonrobust"
        found = self._sandwich(average, through=not modelled, own=True)
        matrix = found.matrix + self.totals.get("noise", 0.0) / np.outer(weight, weight)
        if not modelled:
            return replace(found, matrix=matrix)
        slopes = self.totals["jacobian"] / weight[:, None]
        model = Estimate([self.whole.solution], self.estimate.observations).model_covariance()
        return Sandwich(matrix + slopes @ model @ slopes.T, ())

    def effective_clusters(self, average: Average) -> Array:
        weight, counts = self.totals["weight"], np.full(average.shares.shape[1], np.nan)
        dimensions: list[Any] = [(i,) for i in range(len(self.options.clusters))] or [()]
        squares = [np.diag(sums.cross_product(self.totals, one)[0]) for one in dimensions]
        counts[self.totals["groups"]] = weight**2 / np.max(squares, axis=0)[-len(weight) :]
        return counts


def _row_counts(fit: Fit) -> dict[str, tuple[int, str]]:
    """Split each fact about a law's outcome, such as "1,200 at 0", after its count.

    Added up as all else is, a count of rows becomes the whole's, and a constant stays as it is.
    """
    law: Any = getattr(fit.spec, "law", None)
    facts = (
        {label: text.partition(" ") for label, text in law.facts(fit.spec.sample.endog)}
        if law
        else {}
    )
    return {label: (int(n.replace(",", "")), gap + rest) for label, (n, gap, rest) in facts.items()}


def record_sums(part: Part) -> sums.Sums:
    """Return a piece's share of all that `whole_record` counts."""
    fit, spec = part.fit, part.fit.spec
    return {
        "effects": fit.estimate.n_effects,
        **{("tally", key): count for key, count in tally_of(fit).items()},
        **{("fact", label): count for label, (count, _) in _row_counts(fit).items()},
        **{("event", term): values for term, values in event_sums(spec).items()},
        **part.said([*spec.notes, *spec.warnings]),
    }


def freedom_of(totals: sums.Sums) -> int:
    """Count the rows in the equation, less the units' effects."""
    return totals["tally", ("used", "")] - totals["effects"]


def whole_of(pilot: Fit, solution: Solution, totals: sums.Sums) -> Whole:
    """Keep what averages need of a solution, without the pilot's rows."""
    coefficients = len(solution.theta) - pilot.spec.n_variances
    return Whole(replace(solution, folds=()), freedom_of(totals) - coefficients)


def whole_record(fit: WholeFit, pilot: Record) -> Record:
    """Describe the whole fit; ``pilot`` is the record of the class's results on the pilot."""
    spec, totals, covariance = fit.spec, fit.totals, fit.covariance()

    def named(kind: str) -> dict[Any, Any]:
        return {key[1]: value for key, value in totals.items() if key[0] == kind}

    record = record_of(fit, {key: count for key, count in named("tally").items() if count})
    counts, further = _row_counts(fit), dict(spec.statistics(fit.estimate)[1])
    facts = [
        (label, f"{totals['fact', label]:,}{counts[label][1]}")
        if label in counts
        else (label + " in the pilot" * (label in further), text)
        for label, text in record.facts
    ]
    # A warning that the whole's numbers did not change rests on the pilot's rows.
    kept = {*pilot.warnings[not pilot.retvals["converged"] :]}
    kept -= {*fit.whole.solution.warnings, *fit.cautions(covariance)}
    of_rows = {*spec.notes, *fit.estimate.usage.notes}
    if not (sample := spec.sample).is_panel:
        of_rows |= {*connection_notes(sample.effect_design(), [ids.name for ids in sample.factors])}
    clusters = fit.counted_clusters if fit.has_all_clusters(covariance) else None
    studies = studies_of_terms(spec, clusters, named("event"))
    if isinstance(structure := fit.problem.structure, FactorEffects):
        of_rows.discard(structure.note())
    notes = [marked([text], totals)[0] if text in of_rows else text for text in record.notes]
    notes.append(
        f"Summed over partitions, from a pilot sample of {len(spec.sample):,} rows, which also "
        "gave any working prior."
    )
    warnings = [marked([text], totals)[0] if text in kept else text for text in record.warnings]
    if not fit.estimate.converged:
        # Other orders were tried on the pilot's rows alone.
        warnings[0] = warnings[0].replace("on these data", "in the pilot sample")
    return replace(
        record,
        facts=facts,
        notes=notes,
        warnings=warnings,
        terms=pilot.terms,
        statistics=record.statistics | {"serial": marked(pilot.statistics["serial"], totals)},
        layout=pilot.layout | error_rows(fit, covariance) | {"studies": studies},
    )
