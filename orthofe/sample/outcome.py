"""Checking and coding the outcome for each kind of model."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import (
    as_numbers,
    check_finite,
    check_not_numbers_as_text,
    is_missing,
    plain_numbers,
)
from orthofe.columns.labels import MISSING_CODE, check_labels
from orthofe.errors import OrthoError, listed
from orthofe.formula.factor import as_column, declared_order, undeclared
from orthofe.sample.shares import ROUNDING, share_notes, share_remedy, success_shares

MOST_ORDERED, MOST_UNORDERED = 100, 20
_ORDERED = "OrthoOrderedLogit or OrthoOrderedProbit"
_COUNTS = "OrthoPoisson or OrthoNegativeBinomial"


@dataclass
class Categories:
    """An outcome that is coded 0, 1, ...; reading it fills in the ``labels``."""

    ordered: bool
    labels: list[Any] = field(default_factory=list)


OutcomeKind = Literal["binary", "nonnegative", "counts", "real"] | Categories


def read_outcome(
    given: Any, name: str, kind: OutcomeKind, trials: Array | None = None
) -> tuple[Array, list[str]]:
    """Return the outcome as floats, and a note on its coding if it was not numeric.

    A "binary" outcome may be a share. With ``trials`` it is a count, and its share is returned.
    """
    column, declared = _read_labels(given, name)
    numeric = kind in ("nonnegative", "counts", "real")
    if declared and (trials is not None or (numeric and column.nunique() > 2)):
        raise OrthoError(
            f"The outcome {name!r} is a number in this model, so it has no base or levels. Write "
            "it without C()."
        )
    if trials is not None:
        counts = as_numbers(column, name)
        check_finite(counts, name)
        shares = success_shares(counts, trials, name)
        return shares, share_notes(shares, trials)
    if isinstance(kind, Categories):
        return _from_categories(column, name, kind)
    if plain_numbers(column) is None:
        words = _words(column)
        if kind == "binary" or declared or len(words) == 2:
            return _from_labels(column, name)
        if len(words):
            raise OrthoError(
                f"The outcome {name!r} must be numeric, but holds {listed(words, 8)}. "
                f"{_better_class(column)}"
            )
    values = as_numbers(column, name)
    check_finite(values, name)
    if kind == "binary":
        if (invalid := np.abs(values - 0.5) > 0.5 + ROUNDING).any():
            # Single precision would show as 5.900000095367432.
            found = [float(f"{value:.7g}") for value in np.unique(values[invalid])]
            raise OrthoError(
                f"The outcome {name!r} must be 0 or 1, or a share between them, but holds "
                f"{listed(found, 8)}. {share_remedy(values, name)} {_better_class(column)}".strip()
            )
        values = np.clip(values, 0.0, 1.0)
        return values, share_notes(values, None)
    if kind in ("nonnegative", "counts") and (values < 0).any():
        raise OrthoError(
            f"The outcome {name!r} cannot be negative, but holds "
            f"{listed(np.unique(values[values < 0]), 8)}. If these mark missing values, set them "
            f"to NaN. {_better_class(column)}".strip()
        )
    if kind == "counts" and (broken := values % 1 > 0).any():
        raise OrthoError(
            f"The outcome {name!r} must be a count, but holds "
            f"{listed(np.unique(values[broken]), 5)}. For a rate, pass the count with exposure=. "
            "OrthoPoisson takes any outcome that is not negative."
        )
    return values, []


def _read_labels(given: Any, name: str) -> tuple[pd.Series, bool]:
    """Return the outcome with any labels checked, and whether C() gave them an order."""
    column = as_column(undeclared(given))
    if plain_numbers(column) is None:
        # Numbers that were read as text have a message of their own.
        if len(labels := column.dropna().unique()) <= MOST_ORDERED:
            check_labels(labels.tolist(), name, "label")
        if isinstance(column.dtype, pd.CategoricalDtype):
            known = column.cat.categories
            void = is_missing(pd.Series(known)) | known.astype(str).str.fullmatch(MISSING_CODE)
            column = column.cat.set_categories(known[~void])
    declared = declared_order(given, name)
    return (column, False) if declared is None else (declared, True)


def _better_class(column: pd.Series) -> str:
    """Name the classes that suit an outcome of more than two values."""
    if (count := column.nunique()) < 3:
        return ""
    if (numbers := plain_numbers(column)) is None:
        if getattr(column.dtype, "ordered", False):
            return f"For ordered categories use {_ORDERED}."
        return f"For categories use OrthoMNLogit or, if they have an order, {_ORDERED}."
    values = numbers.dropna().to_numpy(dtype=float)
    if (values % 1 > 0).any():
        heaped = max((values == values.min()).mean(), (values == values.max()).mean()) > 0.02
        censored = ", or OrthoTobit if it is censored" if heaped else ""
        return f"For a continuous outcome use OrthoOLS{censored}."
    uses = [f"ordered categories use {_ORDERED}"] * (count <= MOST_ORDERED)
    uses += ["unordered ones OrthoMNLogit"] * (count <= MOST_UNORDERED)
    uses += [f"counts use {_COUNTS}"] * bool(values.min() >= 0)
    return f"For {'; for '.join(uses) or 'a continuous outcome use OrthoOLS'}."


def _words(column: pd.Series) -> pd.Series:
    """Return a column's labels if they are words, not numbers in a categorical or as text."""
    labels = pd.Series(column.dropna().unique()).astype(object)
    text = all(isinstance(label, str) for label in labels)
    if not (text and pd.to_numeric(labels, errors="coerce").isna().all()):
        return labels[:0]
    # "1,5" and "1 200" are numbers that were misread, for which `as_numbers` has the remedy.
    return labels if len(labels) == 2 or labels.str.contains(r"[^\W\d]").any() else labels[:0]


def _levels(column: pd.Series) -> pd.Categorical:
    try:
        return pd.Categorical(column)
    except TypeError:
        return pd.Categorical(column.astype(str))


def _from_labels(column: pd.Series, name: str) -> tuple[Array, list[str]]:
    levels = _levels(column).remove_unused_categories()
    if len(levels.categories) != 2:
        raise OrthoError(
            f"The outcome {name!r} must have two levels, but has {listed(levels.categories, 8)}. "
            f"Recode it as 0/1, with NaN for missing values. {_better_class(column)}".strip()
        )
    zero, one = levels.categories.tolist()
    values = np.where(levels.codes < 0, np.nan, levels.codes)
    return values, [f"The outcome is coded 1 for {one!r} and 0 for {zero!r}."]


def _from_categories(column: pd.Series, name: str, kind: Categories) -> tuple[Array, list[str]]:
    if (numbers := plain_numbers(column)) is not None:
        check_finite(numbers.to_numpy(dtype=float), name)
    levels = _levels(column if numbers is None else numbers)
    labels = [_plain_label(label) for label in levels.categories.tolist()]
    if kind.ordered and numbers is None and not levels.ordered and len(labels) > 2:
        if not isinstance(column.dtype, pd.CategoricalDtype):
            check_not_numbers_as_text(column, name)
        raise OrthoError(
            f"The outcome {name!r} has the categories {listed(labels, 8)} in no order. Give them "
            "one, as in pd.Categorical(y, categories=[lowest, ..., highest], ordered=True), or "
            "use OrthoMNLogit."
        )
    if len(labels) > (most := MOST_ORDERED if kind.ordered else MOST_UNORDERED):
        raise OrthoError(
            f"The outcome {name!r} has {len(labels):,} distinct values, and the limit is {most} "
            f"categories. Merge some. {_better_class(column) * (numbers is not None)}".strip()
        )
    kind.labels = labels
    if kind.ordered:
        note = f"The categories rise as {listed(labels, 12)}; the first cut point is zero."
    else:
        note = f"The base category is {labels[0]!r}."
    return np.where(levels.codes < 0, np.nan, levels.codes), [note]


def _plain_label(label: Any) -> Any:
    """Return a label that can be saved and shown: a number without a needless ".0", or text."""
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, int | float | str) else str(label)


def check_categories(endog: Array, labels: list[Any], name: str) -> None:
    """Raise unless there are two or more categories, and some row has each."""
    counts = np.bincount(endog.astype(int), minlength=len(labels))
    if np.count_nonzero(counts) < 2:
        raise OrthoError(f"The outcome {name!r} is {labels[counts.argmax()]!r} in every row.")
    if empty := [label for label, count in zip(labels, counts) if not count]:
        raise OrthoError(
            f"The category {listed(empty, 8)} of {name!r} is empty in the rows used, so its "
            "parameters have no estimate. Remove it with .cat.remove_unused_categories(), or "
            "merge it with another."
            + " With two categories left, OrthoLogit fits too."
            * (len(labels) - len(empty) == 2)
        )
