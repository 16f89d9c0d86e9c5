"""The ordinary fit on a piece of a partition, at the coefficients of the whole.

Each piece borrows the same few units, the anchor, so that it decides what the whole data would:
the same levels, columns and kinds of effect. Every sum is over units, so the anchor's copies are
subtracted again. A piece that still decides otherwise names the units that made it do so.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array, one_for_each
from orthofe.errors import OrthoError, listed
from orthofe.estimation.fitting import Solution
from orthofe.estimation.problem import Fold
from orthofe.factors.correction import set_correction
from orthofe.inference.clusters import default_clusters
from orthofe.inference.fit import Fit
from orthofe.inference.options import Options
from orthofe.partitioned import sums
from orthofe.partitioned.census import hashed
from orthofe.partitioned.pilot import RANK, among, lengths_of
from orthofe.partitioned.process import borrowed_process
from orthofe.partitioned.recipe import Recipe, keys_of, unsupported
from orthofe.sample.sample import Sample

# The anchor's values are compared in this many rows, and may differ by this share of their size.
_PROBES, _TOLERANCE = 500, 1e-3
# A partition is cut into pieces only if it passes their size by this factor.
_SLACK = 1.25
PROBES, OBJECTION = "probes", "objection"


class Disagreement(OrthoError):
    """A piece decides something otherwise than the pilot sample; the message says what."""


def decisions_of(fit: Fit) -> dict[str, list[str]]:
    """Return what a model has decided from its rows, by a phrase for a message."""
    spec, sample, structure = fit.spec, fit.spec.sample, fit.problem.structure
    smaller = [ids for ids in sample.factors if ids is not sample.unit]
    levels = [f"{ids.name}={label}" for ids in smaller for label in ids.labels]
    kept = structure.absorbed.kept if smaller else []
    return {
        "whether the formula makes {}": [*sample.names, *sample.loading_names],
        "whether {} can be estimated": list(spec.names),
        "whether {} is the panel id": [sample.unit.name],
        "whether any row has {}": levels,
        "whether {} has an effect of its own": [levels[j] for j in kept],
        "whether the errors are clustered by {}": [*fit.options.clusters],
        "whether the errors are over {}": ["rows" if structure.by_row else "units"],
    }


def check_agreement(found: Mapping[str, list[str]], expected: Mapping[str, list[str]]) -> None:
    """Raise unless two sets of decisions are the same."""
    for phrase, names in expected.items():
        if found[phrase] != names:
            odd = sorted(set(found[phrase]) ^ set(names))
            raise Disagreement(phrase.format(listed(odd or names, 5)))


@dataclass(frozen=True)
class Plan:
    """What the pilot fit fixes for every piece: its `decisions_of`, and its working values.

    ``clusters`` are those that the user named, or None for the default. Once the whole
    equation is solved, ``root`` is where errors are measured, which is before any correction, and
    ``noise`` holds the arguments of `set_correction` if it needs them.
    """

    recipe: Recipe
    options: Options
    clusters: list[str] | None
    decisions: dict[str, list[str]]
    fold: type[Fold]
    working: dict[str, Any]
    piece_rows: int
    root: Array | None = None
    noise: tuple[Array, bool, Array] | None = None


class Part:
    """The fit of a piece's ``own`` rows, or of none, with the anchor's units that it lacks.

    Those come first among ``rows``, and ``borrowed`` gives their numbers in the anchor.
    """

    def __init__(self, plan: Plan, anchor: pd.DataFrame, own: pd.DataFrame | None) -> None:
        self.plan, self.is_anchor, self._anchor_rows = plan, own is None, len(anchor)
        self.borrowed, rows = np.arange(len(anchor)), anchor
        if own is not None:
            self.borrowed = np.flatnonzero(~among(anchor, own[RANK].unique()))
            rows = pd.concat([anchor.iloc[self.borrowed], own])
        self.rows = rows.drop(columns=RANK)
        self.model, codes = plan.recipe.on_part(self.rows, plan.clusters or [])
        spec = self.model._specification
        codes = default_clusters(spec.sample) if plan.clusters is None else codes
        self.fit = Fit(spec, replace(plan.options, clusters=codes))
        check_agreement(decisions_of(self.fit), plan.decisions)
        self.own = self.fit.spec.sample.positions >= len(self.borrowed)
        self.result: Any = None

    def at(self, theta: Array, linearized: bool) -> Part:
        """Take a theta that need not solve this equation. Predictions need no linearization."""
        fit = self.fit
        fold = self.plan.fold(fit.problem, fit.options.first_step, theta, None)
        fit.spec.hold_working_values(fold, self.plan.working)
        if linearized:
            at = theta if self.plan.root is None else self.plan.root
            self.result = fold.finish(at, fold.equation.linearize(at))
            if self.plan.noise is not None:
                self.result = set_correction([fold], at, self.result, *self.plan.noise)
        solution = Solution(theta, self.result, True, 0, 0 * theta, [fold])
        fit.estimate = fit.spec.estimate([solution], fit.problem.observations, fit.options)
        return self

    def _in_anchor(self, values: Array, names: Any = None, every: int = 1) -> pd.DataFrame:
        """Label the values of the sample's borrowed rows by their numbers in the anchor."""
        numbers = self.borrowed[self.fit.spec.sample.positions[~self.own]]
        taken = numbers % every == 0
        return pd.DataFrame(values[taken], numbers[taken], names).sort_index()

    def terms(self) -> pd.DataFrame:
        """Return a fingerprint of each term in the borrowed rows."""
        found = dict(_fingerprints(self.fit.spec.sample, np.flatnonzero(~self.own)))
        return self._in_anchor(np.column_stack([*found.values()]), [*found])

    def probes(self, values: Array, owners: Array) -> sums.Sums:
        """Keep the values of some borrowed rows' owners, which no other unit should change."""
        every = -(-self._anchor_rows // _PROBES)
        return {PROBES: self._in_anchor(values[owners[~self.own]], every=every)}

    def said(self, texts: Sequence[str]) -> sums.Sums:
        """Count notes, so that those which every piece gives are known to hold for the whole."""
        return {} if self.is_anchor else {("said", text): 1 for text in texts}

    def spread(self, values: Sequence[Array], rows: Array) -> sums.Sums:
        """Reduce the values of the own observations that have any of the masked rows."""
        sample, observations = self.fit.spec.sample, self.fit.estimate.observations
        if not len(used := np.flatnonzero(np.bincount(observations[rows & self.own]))):
            return {}
        first = sample.positions[one_for_each(observations, np.arange(len(sample)))[used]]
        clusters = keys_of("cluster", [*self.fit.options.clusters], self.rows.columns)
        labels = {keys: hashed(self.rows[[*keys]].iloc[first], keys) for keys in clusters}
        return sums.spread(np.hstack([v[used] for v in values]), labels, self.plan.recipe.unit)


def _fingerprints(sample: Sample, rows: Array) -> Iterator[tuple[str, Array]]:
    place = {name: j for j, name in enumerate(sample.names)}
    for term, names in (sample.terms or {name: [name] for name in place}).items():
        if columns := [place[name] for name in names if name in place]:
            yield term, sample.exog[rows[:, None], columns] @ np.sqrt(np.arange(len(columns)) + 1)
    if sample.loadings is not None:
        yield from zip(sample.loading_names, sample.loadings[rows].T)
    if sample.offset is not None:
        yield "the offset", sample.offset[rows]
    yield sample.endog_name, sample.endog[rows]


@dataclass(frozen=True)
class Job:
    """What to ``read`` from every piece, at which theta."""

    plan: Plan
    theta: Array
    read: Callable[[Part], Any]
    linearized: bool

    def alone(self, anchor: pd.DataFrame) -> sums.Sums:
        """Read the anchor by itself, which may turn out too small to stand for the pilot."""
        with borrowed_process():
            try:
                part = Part(self.plan, anchor, None)
                return self._read(part) | {"terms": part.terms()}
            except OrthoError as error:
                return {OBJECTION: error}

    def visit(self, own: pd.DataFrame, anchor: pd.DataFrame, alone: sums.Sums) -> sums.Sums:
        """Return what a partition adds to the anchor's sums, or its objections."""
        found = []
        with borrowed_process():
            for piece in [] if OBJECTION in alone else self._pieces(own):
                try:
                    read = self._checked(anchor, piece, alone)
                    found += [read, sums.negated(summable(alone)), {"pieces": 1}]
                except Disagreement as odd:
                    found.append({(OBJECTION, str(odd)): self._culprits(anchor, piece, alone)})
            return sums.add(*found)

    def frames(self, own: pd.DataFrame, anchor: pd.DataFrame) -> pd.DataFrame:
        """Stack the frames that are read from a partition's pieces."""
        with borrowed_process():
            parts = (Part(self.plan, anchor, piece) for piece in self._pieces(own) or [None])
            return pd.concat([self._read(part) for part in parts])

    def _read(self, part: Part) -> Any:
        return self.read(part.at(self.theta, self.linearized))

    def _pieces(self, own: pd.DataFrame) -> list[pd.DataFrame]:
        return _cut(own, int(np.ceil(len(own) / (_SLACK * self.plan.piece_rows))))

    def _checked(self, anchor: pd.DataFrame, own: pd.DataFrame, alone: sums.Sums) -> sums.Sums:
        """Read a piece, if it leaves the anchor's terms and values as they are alone."""
        part = Part(self.plan, anchor, own)
        found, expected = part.terms(), alone["terms"]
        expected = expected[expected.index.isin(part.borrowed)]
        if not found.index.equals(expected.index):
            raise Disagreement("which rows can be used")
        if moved := _differing(found, expected, 1e-9):
            raise unsupported(
                f"A term that depends on other units' rows, as {listed(moved, 3)} does,",
                "Compute it as a column first",
            )
        read = self._read(part)
        if (probes := read.pop(PROBES, None)) is not None:
            expected = alone[PROBES].loc[probes.index]
            # The correction for long units' noise is spread among them at random.
            drawn = self.plan.noise is not None and not self.plan.noise[1]
            if _differing(probes, expected, _TOLERANCE * (10 if drawn else 1)):
                raise Disagreement("how these averages are defined")
        return read

    def _culprits(self, anchor: pd.DataFrame, own: pd.DataFrame, alone: sums.Sums) -> sums.Units:
        """Halve a piece that disagrees for as long as one half still does."""
        for half in halves if len(halves := _cut(own, 2)) > 1 else ():
            try:
                self._checked(anchor, half, alone)
            except Disagreement:
                return self._culprits(anchor, half, alone)
        return sums.Units(own[RANK].unique().tolist())


def summable(alone: sums.Sums) -> sums.Sums:
    """Return the anchor's sums, without what is kept only to compare pieces with."""
    return {key: value for key, value in alone.items() if key not in (PROBES, "terms")}


def _cut(rows: pd.DataFrame, count: int) -> list[pd.DataFrame]:
    """Cut rows into at most so many runs of whole units, of about one size."""
    if not len(rows):
        return []
    ends = np.cumsum(lengths_of(rows))
    inner = ends[:-1]
    wanted = np.arange(1, count if len(inner) else 1) * len(rows) / count
    cuts = np.unique([0, *(inner[np.abs(inner - at).argmin()] for at in wanted), len(rows)])
    return [rows.iloc[start:stop] for start, stop in zip(cuts, cuts[1:])]


def _differing(found: pd.DataFrame, expected: pd.DataFrame, tolerance: float) -> list[Any]:
    """Name the columns that differ by more than a share of their size."""
    gaps, sizes = (np.linalg.norm(a, axis=0) for a in (found.to_numpy() - expected, expected))
    return list(found.columns[gaps > tolerance * sizes + 1e-12])
