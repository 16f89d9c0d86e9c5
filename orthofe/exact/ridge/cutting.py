"""Which panels have the global moment, and how their units are cut into pieces."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import NoOrthogonalMomentError
from orthofe.exact.functional.outcomes import (
    EnumeratedBinary,
    EnumeratedSpells,
    enumerate_outcomes,
    n_outcomes,
)
from orthofe.exact.functional.span import row_scale
from orthofe.exact.ridge.counts import Counted, CountedLogit
from orthofe.exact.ridge.listed import ListedBinary, ListedChain, ListedRows
from orthofe.exact.ridge.penalised import grid_of
from orthofe.exact.ridge.piece import Piece
from orthofe.exact.ridge.trials import trial_blocks, trials_obstacle
from orthofe.panel.likelihoods.dynamic_panel import DynamicPanel, SpellBlock
from orthofe.panel.likelihoods.index_panel import IndexPanel
from orthofe.panel.reference import References

LONGEST_LISTED, LONGEST_SPELL, LONGEST_UNIT = 8, 10, 20_000
# For any likelihood, the nodes reach this many standard errors of one row's estimate of the effect,
# as a logit's and a probit's do, and at least this many of the working prior's deviations.
_ROW_ERRORS, _PRIOR_DEVIATIONS, _WIDER = 4.2, 3.0, 2.3
_PIECE_ENTRIES, _FEWEST_UNITS, _MOST_ENTRIES = 4_000, 40, 200_000


def ridge_of(given: float | None, panel: Any) -> float:
    """Return the user's ridge, or the one that balances the squared bias against the variance."""
    if given is not None:
        return given
    if is_conditional(panel):
        return 1e-6
    return float(np.clip(1 / panel.n_units, 1e-6, 1e-3))


def is_conditional(panel: Any) -> bool:
    """Say whether this is a static logit, whose coefficients have an exact moment."""
    static = isinstance(panel, IndexPanel) and not isinstance(panel, DynamicPanel)
    return static and panel.family.conditioning is not None


def obstacle(panel: Any) -> str:
    """Say why a panel has no global moment, or nothing if it has."""
    if getattr(panel, "loadings", None) is not None:
        return "needs one effect for each unit, with no slopes"
    if panel.n_effects > 1:
        return f"needs one effect for each unit, to lay a grid over, and not {panel.n_effects}"
    if not (panel.family.binary if isinstance(panel, IndexPanel) else n_outcomes(panel)):
        return "needs an outcome with a finite set of values"
    return trials_obstacle(panel)


def pieces_of(references: References, rows: Array, depth: int, panel: Any = None) -> list[Piece]:
    """Cut the masked rows into pieces that leave room for ``depth`` functions at once.

    ``panel`` replaces that of the references.
    """
    panel = panel or references.panel
    if isinstance(panel, DynamicPanel):
        spells = (SpellBlock(panel, panel.units[own[0]], own) for own in _spells(panel, rows))
        return [
            ListedChain(EnumeratedSpells(b))
            for s in spells
            for b in _cut(s, 2 ** len(s.rows), depth)
        ]
    if not isinstance(panel, IndexPanel):
        listed, prior = enumerate_outcomes(panel, rows, "global"), references.prior
        reach = max(
            _ROW_ERRORS * row_scale(references).item(),
            _PRIOR_DEVIATIONS * prior.precision.item() ** -0.5,
        )
        return [
            ListedRows(type(one)(block), prior, grid_of(reach, _WIDER * reach, len(block.rows)))  # type: ignore[call-arg]
            for one in listed
            for block in _cut(one.block, len(one.outcomes), depth)
        ]
    if (longest := panel.count(rows).max()) > LONGEST_UNIT:
        raise NoOrthogonalMomentError(
            f'order="global" takes units of up to {LONGEST_UNIT:,} rows, and one has {longest:,}. '
            "Use order=2, the default, which has no bias to speak of in long units."
        )
    pieces: list[Piece] = []
    for block in trial_blocks(panel, rows):
        if (length := len(block.rows)) > LONGEST_LISTED or is_conditional(panel):
            pieces += map(
                CountedLogit if is_conditional(panel) else Counted, _cut(block, length + 1, depth)
            )
        else:
            pieces += (ListedBinary(EnumeratedBinary(b)) for b in _cut(block, 2**length, depth))
    return pieces


def _spells(panel: DynamicPanel, rows: Array) -> Iterator[Array]:
    """Yield runs of consecutive rows, cutting long ones into parts that can be listed."""
    for spells in panel.spell_rows(rows):
        yield from np.array_split(spells, -(-len(spells) // LONGEST_SPELL))


def _cut(block: Any, outcomes: int, depth: int) -> Iterator[Any]:
    # Units are the inner axis, so narrow pieces are slow; wide ones leave the cache.
    width = min(max(_PIECE_ENTRIES // outcomes, _FEWEST_UNITS), _MOST_ENTRIES // (outcomes * depth))
    count = len(block.units)
    return block.cut(-(-count // -(-count // max(width, 1))))
