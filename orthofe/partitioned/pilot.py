"""Which rows make a pilot sample and its anchor: a share of the units, and some for every cell.

Units are chosen by ``RANK``, a hash of their ids, so the choice depends on the rows alone and not
on their order or partitions. Each unit's rows lie together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.partitioned.census import Keys, hashed
from orthofe.partitioned.recipe import Recipe

RANK = "_rank"
# So many units stand for each cell of a term; with many cells, fewer do.
_WITNESSES, _FEWEST_WITNESSES, _ALL_WITNESSES = 20, 4, 4_000
_MOST_CELLS, _MOST_OUTCOMES, _MOST_CROSSED_OUTCOMES = 10_000, 101, 20
_ANCHOR_SHARE, _GROWTH, _SHORT, _LOW = 0.02, 4, 50, 0.02


def lengths_of(rows: pd.DataFrame) -> Array:
    """Count each unit's rows."""
    rank = rows[RANK].to_numpy()
    return np.diff(np.flatnonzero(np.r_[True, rank[1:] != rank[:-1], True]))[: len(rank)]


def among(rows: pd.DataFrame, ranks: Array) -> Array:
    """Flag the rows of the units with these ranks."""
    return rows[RANK].isin(ranks).to_numpy()


def _under(rows: pd.DataFrame, share: float) -> Array:
    return rows[RANK].to_numpy() <= share * 2.0**64


@dataclass(frozen=True)
class Cells:
    """The kinds of rows that a pilot sample must have, and the ``counts`` of units for each.

    A term's cell is what its columns and the outcome hold, and whether they vary in the unit. A
    column in ``few`` counts by its levels. Any other is missing, 0, 1, whole or fractional, which
    settles whether it has a slope or a discrete change.
    """

    recipe: Recipe
    terms: list[Keys]
    counts: list[int]
    few: frozenset[str]
    crossed: frozenset[str]

    @classmethod
    def of(cls, recipe: Recipe, sizes: Mapping[Keys, int], groups: Sequence[str] = ()) -> Cells:
        """List the cells of a model, within any ``groups``, given the numbers of levels."""
        few = {keys[0]: size for keys, size in sizes.items() if len(keys) == 1}
        few = {
            n: size for n, size in few.items() if n not in recipe.outcome or size < _MOST_OUTCOMES
        }

        def size(term: Keys) -> int:
            return sizes.get(term) or prod(few.get(name, 2) for name in term)

        terms: list[Keys] = []
        for own in (*recipe.terms, *recipe.effects[1:], recipe.outcome):
            term = tuple(dict.fromkeys([*groups, *own]))
            terms += [term] if size(term) <= _MOST_CELLS else [(name,) for name in term]
        terms = list(dict.fromkeys(terms))
        counts = [min(max(_ALL_WITNESSES // size(t), _FEWEST_WITNESSES), _WITNESSES) for t in terms]
        # The panel id must keep more levels than any other factor.
        most = max((sizes[keys] for keys in recipe.effects[1:]), default=0)
        crossed = frozenset(
            n for n in recipe.outcome if few.get(n, np.inf) <= _MOST_CROSSED_OUTCOMES
        )
        return cls(recipe, [*terms, ()], [*counts, 2 * most + 1], frozenset(few), crossed)

    def codes(self, rows: pd.DataFrame) -> list[Array]:
        """Return each row's cell in each term."""
        recipe, lengths = self.recipe, lengths_of(rows)
        first = np.cumsum(lengths) - lengths

        def code(name: str, by_level: bool) -> Array:
            column = rows[name]
            if column.dtype.kind in "biuf":
                values = column.to_numpy(float, na_value=np.nan)
            else:
                values = np.where(column.isna(), np.nan, hashed(rows, [name]))
            varies = np.fmin.reduceat(values, first) < np.fmax.reduceat(values, first)
            if by_level:
                return hashed(rows, [name]) + np.repeat(varies, lengths)
            kind = np.select([values == 0, values == 1, values == np.rint(values)], [1, 2, 3], 4)
            return (2 * kind * (values == values) + np.repeat(varies, lengths)).astype(np.uint64)

        def joined(base: Array, *codes: Array) -> Array:
            for own in codes:
                base = base * np.uint64(1_000_003) + own
            return base

        missing = sum(rows[name].isna().to_numpy(dtype=np.uint64) for name in recipe.columns)
        left_out = [(rows[name] == 0).to_numpy(bool, na_value=True) for name in recipe.filters]
        usable = joined(np.minimum(np.asarray(missing), np.uint64(2)), *left_out)
        base = joined(usable, *(code(name, name in self.crossed) for name in recipe.outcome))
        own = {name: code(name, name in self.few) for name in set().union(*self.terms)}
        return [
            joined(base, *map(own.__getitem__, term)) if term else usable for term in self.terms
        ]

    def witnesses(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        """Find, for each term, the lowest ranks of the units in each of its cells."""
        found, low = [], _under(rows, _LOW)
        for cell, count in zip(self.codes(rows), self.counts):
            table = pd.DataFrame({"cell": cell, RANK: rows[RANK].to_numpy()})
            # Common cells are filled from a few of the rows, which spares sorting them all.
            sizes = table[low].drop_duplicates()["cell"].value_counts()
            found.append(
                _lowest(table[low | ~table["cell"].isin(sizes.index[sizes >= count])], count)
            )
        return found

    def join(self, *parts: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
        """Combine the results of `witnesses`."""
        return [_lowest(pd.concat(own), count) for *own, count in zip(*parts, self.counts)]

    def thinned(self, rows: pd.DataFrame, longest: float, spared: Array) -> pd.DataFrame:
        """Cut long units to about so many rows, and two more for each of their cells."""
        lengths = lengths_of(rows)
        if self.recipe.serial or lengths.max(initial=0) <= longest:
            return rows
        units = np.repeat(np.arange(len(lengths)), lengths)
        order = np.lexsort((hashed(rows, self.recipe.columns), units))
        place = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[units]
        kept = (place % np.ceil(lengths / longest)[units] == 0) | among(rows, spared)
        for cell in self.codes(rows):
            kept |= pd.Series(place).groupby([units, cell[order]]).cumcount().to_numpy() < 2
        return rows.iloc[np.sort(order[kept])]


def _lowest(table: pd.DataFrame, count: int) -> pd.DataFrame:
    return table.drop_duplicates().sort_values(RANK).groupby("cell").head(count)


@dataclass(frozen=True, eq=False)
class Choice:
    """A pilot sample: a ``share`` of the units and the ``witnesses``, cut to ``longest`` rows.

    The ``odd`` units are those that changed a decision about the model; they are kept whole. The
    anchor is a part of the pilot sample, with ``scale`` times its share and its length.
    """

    cells: Cells
    share: float
    longest: int
    witnesses: Array
    odd: Array
    scale: float = _ANCHOR_SHARE

    def pilot(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return a partition's rows of the pilot sample."""
        return self._take(rows, self.share, self.longest)

    def anchor(self, pilot: pd.DataFrame) -> pd.DataFrame:
        """Return the anchor's rows."""
        if self.scale == 1:
            return pilot
        return self._take(pilot, self.scale * self.share, max(self.scale * self.longest, _SHORT))

    def _take(self, rows: pd.DataFrame, share: float, longest: float) -> pd.DataFrame:
        rows = rows[_under(rows, share) | among(rows, np.r_[self.witnesses, self.odd])]
        return self.cells.thinned(rows, longest, self.odd)

    def with_larger_anchor(self) -> Choice:
        """Return the same pilot sample with more of it in the anchor."""
        return replace(self, scale=min(_GROWTH * self.scale, 1.0))
