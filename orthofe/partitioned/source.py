"""A Dask frame as partitions of whole units, with a pilot sample that fits in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from orthofe.errors import OrthoError, listed, muted
from orthofe.partitioned.census import MOST_LEVELS, Census, Keys, conformed, hashed
from orthofe.partitioned.pilot import RANK, Cells, Choice, lengths_of
from orthofe.partitioned.recipe import Recipe, not_summed
from orthofe.partitioned.tasks import (
    check_reachable,
    computed,
    current_client,
    folded,
    persisted,
    task,
)
from orthofe.sample.build import NO_EFFECTS

# The rows of a pilot sample and of a partition. Data with no more than this are fitted whole.
ROWS = 400_000
# The rows of one unit in a pilot sample; the most in any unit or pilot sample, and in an anchor.
_LONGEST, _MOST_ROWS, _MOST_ANCHOR_ROWS = 2_000, 5_000_000, 1_000_000
# The most scores, which are the units times the parameters, in a pilot sample or a piece.
MOST_ENTRIES = 20_000_000
_PLACE = "_place"


def _ranked(
    rows: pd.DataFrame, dtypes: Mapping[str, Any], unit: Keys, partition_info: Any = None
) -> pd.DataFrame:
    """Give a partition the common types, its units' ranks, and its rows' places in the frame."""
    rows = conformed(rows, dtypes)
    rank, unknown = hashed(rows, unit), rows[[*unit]].isna().any(axis=1).to_numpy()
    if unknown.any():
        rank[unknown] = hashed(rows[unknown], dtypes)
    first = (partition_info["number"] if partition_info else 0) << 32
    return rows.assign(**{RANK: rank, _PLACE: first + np.arange(len(rows), dtype=np.int64)})


def _by_unit(rows: pd.DataFrame) -> pd.DataFrame:
    order = np.lexsort((rows[_PLACE].to_numpy(), rows[RANK].to_numpy()))
    return rows.drop(columns=_PLACE).iloc[order]


def _stacked(*frames: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


class _Survey(NamedTuple):
    """The units, the rows that a pilot could take of them, the longest, and the witnesses."""

    n_units: int
    offered: int
    longest: int
    witnesses: list[pd.DataFrame]


def _survey(rows: pd.DataFrame, cells: Cells) -> _Survey:
    lengths = lengths_of(rows)
    offered = lengths if cells.recipe.serial else np.minimum(lengths, _LONGEST)
    return _Survey(len(lengths), offered.sum(), lengths.max(initial=0), cells.witnesses(rows))


def _join_surveys(*parts: _Survey, cells: Cells) -> _Survey:
    n_units, offered, longest, witnesses = zip(*parts)
    return _Survey(sum(n_units), sum(offered), max(longest), cells.join(*witnesses))


class Source:
    """The user's frame, and what has been made of it. ``dtypes`` grows as columns are asked for."""

    def __init__(self, frame: Any, recipe: Recipe) -> None:
        self.frame, self.dtypes, self.sizes = frame, dict[str, Any](), dict[Keys, int]()
        census = self._count(recipe.columns, [*recipe.effects, *zip(recipe.levelled)])
        self.n_rows, self.whole = census.n_rows, census.n_rows <= ROWS
        if not self.n_rows:
            raise OrthoError("data has no rows. Check how it was read or filtered.")
        _check_early(recipe, census.head.reindex(columns=frame.columns))
        sizes = {keys: self.sizes.get(keys, self.n_rows) for keys in recipe.effects}
        self.recipe = recipe.led_by_unit(sizes, self.dtypes)
        if large := [":".join(keys) for keys in self.recipe.effects[1:] if keys not in self.sizes]:
            raise not_summed(
                f"it has two large factors: beside {':'.join(self.recipe.unit)!r}, every partition "
                f"would hold all the effects of {listed(large)}, and the limit is {MOST_LEVELS:,}"
            )
        self._held: dict[str, Any] = {}

    def _count(self, columns: Sequence[str], factors: Sequence[Keys]) -> Census:
        count = partial(Census.of, factors=factors)
        census = folded(Census.join, [task(count, part) for part in self._read(columns)])
        self.dtypes |= census.dtypes
        self.sizes |= census.sizes
        return census

    def _read(self, columns: Sequence[str]) -> list[Any]:
        check_reachable(self.frame)
        return self.frame[[*columns]].to_delayed()

    def include(self, columns: Sequence[str]) -> None:
        """Read further columns from now on."""
        if new := [name for name in dict.fromkeys(columns) if name not in self.dtypes]:
            self._count(new, [*zip(new)])
            self._held = {}

    def gathered(self) -> pd.DataFrame:
        """Return all the rows of data that are fitted whole."""
        if "rows" not in self._held:
            cast = partial(conformed, dtypes=dict(self.dtypes))
            self._held["rows"] = folded(
                _stacked, [task(cast, p) for p in self._read([*self.dtypes])]
            )
        return self._held["rows"]

    def partitions(self) -> list[Any]:
        """Return the tasks of the partitions, in which each unit's rows lie together, in order."""
        client = current_client()
        # What was persisted belongs to one client, and is made again for another.
        if self._held.get("client", ...) != (key := client and client.id):
            check_reachable(self.frame)
            frame = self.frame[[*self.dtypes]]
            rank = partial(_ranked, dtypes=dict(self.dtypes), unit=self.recipe.unit)
            empty = rank(frame._meta)
            frame = frame.map_partitions(rank, meta=empty, enforce_metadata=False)
            frame = frame.shuffle(on=RANK, npartitions=-(-self.n_rows // ROWS))
            frame = frame.map_partitions(_by_unit, meta=_by_unit(empty), enforce_metadata=False)
            self._held = {}
            self._held = {"partitions": persisted(frame)[0].to_delayed(), "client": key}
        return self._held["partitions"]

    def choose(self, progress: str = "", groups: Sequence[str] = ()) -> Choice:
        """Choose a pilot sample with every cell of the model, within any ``groups``."""
        if uncounted := [(name,) for name in groups if (name,) not in self.sizes]:
            count = partial(Census.of, factors=uncounted)
            self.sizes |= folded(Census.join, [task(count, p) for p in self.partitions()]).sizes
        levelled = {*self.recipe.effects, *zip([*self.recipe.levelled, *groups])}
        sizes = {keys: size for keys, size in self.sizes.items() if keys in levelled}
        cells = Cells.of(self.recipe, sizes, groups)
        tasks = [task(partial(_survey, cells=cells), part) for part in self.partitions()]
        found = folded(partial(_join_surveys, cells=cells), tasks, progress)
        self._check_size("The largest unit, which one worker must hold,", found.longest, _MOST_ROWS)
        witnesses = np.unique(np.concatenate([table[RANK] for table in found.witnesses]))
        levels = 1 + sum(sizes[keys] for keys in self.recipe.effects[1:])
        share = min(ROWS / found.offered, MOST_ENTRIES / levels / found.n_units, 1.0)
        return Choice(cells, share, _LONGEST, witnesses, witnesses[:0])

    def within(self, choice: Choice, groups: Sequence[str]) -> Choice:
        """Add to a pilot sample what it needs to have every cell within groups."""
        if not groups:
            return choice
        more = self.choose(groups=groups)
        cells = replace(
            more.cells,
            terms=choice.cells.terms + more.cells.terms,
            counts=choice.cells.counts + more.cells.counts,
        )
        return replace(choice, cells=cells, witnesses=np.union1d(choice.witnesses, more.witnesses))

    def samples(self, choice: Choice) -> tuple[Any, Any]:
        """Return the tasks of the pilot sample and of its anchor."""
        partitions = self.partitions()
        if self._held.get("choice") is not choice:
            parts = persisted(*(task(choice.pilot, part) for part in partitions))
            count = folded(lambda *counts: sum(counts), [task(len, part) for part in parts])
            self._check_size("A pilot sample with some units of every level", count, _MOST_ROWS)
            pilot = task(_stacked, *parts)
            pilot, anchor = persisted(pilot, task(choice.anchor, pilot))
            what = "The units that stand for every level in each partition, taken together,"
            self._check_size(what, computed(task(len, anchor)), _MOST_ANCHOR_ROWS)
            self._held |= {"choice": choice, "samples": (pilot, anchor)}
        return self._held["samples"]

    def _check_size(self, what: str, count: int, most: int) -> None:
        if count > most:
            raise OrthoError(
                f"{what} would have {count:,} rows, and the limit is {most:,}. Check that "
                f"{':'.join(self.recipe.unit)!r} is the panel id, or use terms with fewer levels."
            )


def _check_early(recipe: Recipe, head: pd.DataFrame) -> None:
    """Refuse before the shuffle what the model on a few rows already shows to be wrong."""
    cause = ""
    try:
        with muted(), np.errstate(all="ignore"):
            cause = recipe.on(head)._specification.not_a_sum()
    except OrthoError as error:
        # Only here can a misspelt name be compared with all the frame's columns.
        if str(error).startswith("Unknown") or str(error) == NO_EFFECTS:
            raise
    if cause or not recipe.effects:
        raise not_summed(cause or "this model has no panel id")
