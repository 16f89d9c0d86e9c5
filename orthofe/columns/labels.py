"""Labels that reading a file has evidently mangled, whether ids, levels or an outcome's."""

from collections.abc import Sequence
from typing import Any
from unicodedata import normalize

import pandas as pd

from orthofe.errors import OrthoError, listed

# How Stata and SAS write missing values.
MISSING_CODE = r"\.[a-z]?"
_MOST_COMPARED = 5_000


def check_labels(labels: Sequence[Any] | pd.Index, name: str, noun: str) -> None:
    """Raise if two of a column's distinct labels read alike, or one is a code for missing."""
    labels = pd.Index(labels, dtype=object, tupleize_cols=False)
    spelt = labels.astype(str).str.strip()
    if spelt.has_duplicates:
        raise OrthoError(
            f"{name!r} has {noun}s that differ only in type or surrounding spaces: "
            f"{listed(labels[spelt.duplicated(keep=False)], 4)}. Clean the column."
        )
    dotted = spelt[spelt.str.startswith(".")]
    if len(codes := dotted[dotted.str.fullmatch(MISSING_CODE)]):
        raise OrthoError(
            f"{name!r} has the {noun} {codes[0]!r}. Read it as missing, with "
            f"na_values={codes[0] if len(codes) == 1 else list(codes)!r}."
        )


def lookalike_warnings(labels: Sequence[Any] | pd.Index, name: str) -> list[str]:
    """Return a warning if labels differ only in case, a last full stop or their Unicode form."""
    spellings: dict[str, list[str]] = {}
    # Among many labels, such as hashed ids, some differ in case by chance.
    for label in labels if len(labels) <= _MOST_COMPARED else ():
        if isinstance(label, str):
            plain = " ".join(normalize("NFKC", label).casefold().split()).rstrip(".")
            spellings.setdefault(plain, []).append(label)
    if not (alike := [label for same in spellings.values() if same[1:] for label in same]):
        return []
    return [
        f"{name!r} has labels that differ only in case, punctuation or encoding: "
        f"{listed(alike, 4)}. They count as different; if they are not, clean the column."
    ]
