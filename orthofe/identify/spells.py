"""Single spells, whose rows end at the event, so that they cannot have effects of their own."""

import numpy as np

from orthofe.sample.sample import Sample

# By chance, so many spells of two rows all end in their success once in a million samples.
_FEWEST_SPELLS, _FIRST_ROWS = 20, 5_000


def single_spell_warnings(sample: Sample) -> list[str]:
    """Return a warning if no level of some factor has a row after its first success."""
    for ids in sample.factors:
        counts = np.bincount(ids.codes[:_FIRST_ROWS], sample.endog[:_FIRST_ROWS])
        if counts.max() > 1 or np.bincount(ids.codes, sample.endog).max() > 1:
            continue
        times = np.arange(len(sample)) if sample.time is None else sample.time
        ordered = np.lexsort((times, ids.codes))
        same, events = np.diff(ids.codes[ordered]) == 0, sample.endog[ordered] > 0
        if not (same & events[:-1]).any() and (same & events[1:]).sum() >= _FEWEST_SPELLS:
            return [
                f"The rows of each {ids.name!r} end at its first success, as single spells do. An "
                "effect for each cannot be told from the length of its spell, so these estimates "
                "are wrong at every order. Use the effects of periods, or of strata within "
                "periods, as in '| period^region'."
            ]
    return []
