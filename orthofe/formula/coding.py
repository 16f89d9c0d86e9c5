"""From the contrasts that patsy chose for a term to the numbers in its columns."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from orthofe.arrays import Array
from orthofe.engine import mixed
from orthofe.engine.memory import check_room
from orthofe.engine.mixed import MixedMatrix
from orthofe.formula.cohorts import Adoption, Cohorts
from orthofe.formula.dummies import Dummies, Labels
from orthofe.formula.factor import Columns, Computation, Factor


class Part(NamedTuple):
    """One column of a factor; a categorical factor's takes its values from ``contrast``."""

    factor: Factor
    number: int
    contrast: Array | None


# A column of the design is a product of parts.
Column = tuple[Part, ...]


def factor_of(compute: Computation, columns: Columns, length: int | None) -> Factor:
    """Fit the kind of factor that a computation's values call for."""
    values = compute(columns)
    if isinstance(values, Adoption | Labels):
        return (Dummies if isinstance(values, Labels) else Cohorts)(compute, values, length)
    return Factor(compute, values, columns, length)


def columns_of(subterms: Sequence[Any]) -> Iterator[Column]:
    """Yield a term's columns in patsy's order, in which the first factor changes fastest."""
    for subterm in subterms:
        choices = []
        for factor in reversed(subterm.factors):
            coding = subterm.contrast_matrices.get(factor)
            matrix = factor.own_contrast if coding is None else coding.matrix
            contrasts = [None] * factor.width if matrix is None else matrix.T
            choices.append([Part(factor, j, contrast) for j, contrast in enumerate(contrasts)])
        yield from product(*choices)


def name_of_column(name: str, column: Column) -> str:
    """Return patsy's name for a column, in the words of the factors that name their own parts."""
    for factor, number, _ in reversed(column):
        name = factor.renamed(name, number)
    return name


def fill(output: Array, column: Column, values: Mapping[Factor, Array]) -> Array:
    """Write a column from its factors' values, with NaN where a row has no level."""
    parts = (
        values[factor][:, number]
        if contrast is None
        else np.append(contrast, np.nan)[values[factor]]
        for factor, number, contrast in reversed(column)
    )
    output[:] = next(parts, 1.0)
    with np.errstate(all="ignore"):
        for part in parts:
            output *= part
    return output


def is_thin(column: Column) -> bool:
    """Say whether a column is zero at four in five of its factors' levels, or more."""
    shares = (np.mean(contrast != 0) for _, _, contrast in column if contrast is not None)
    return bool(prod(shares) <= 0.2)


def filled(columns: Sequence[Column], values: Mapping[Factor, Array], length: int) -> Any:
    """Return the columns as a matrix; a large one holds those that are mostly zero sparse."""
    large = len(columns) * length >= mixed.LEAST_CELLS
    thin = np.array([large and is_thin(column) for column in columns], dtype=bool)
    if not thin.any() or thin.sum() * length < mixed.LEAST_CELLS:
        return dense_matrix(columns, values, length)
    _check_room(len(thin) - int(thin.sum()), length)
    output = np.empty(length)
    return MixedMatrix.of_columns((fill(output, one, values) for one in columns), length, thin)


def dense_matrix(columns: Sequence[Column], values: Mapping[Factor, Array], length: int) -> Array:
    """Return the columns as an array."""
    _check_room(len(columns), length)
    matrix = np.empty((length, len(columns)), order="F")
    for output, column in zip(matrix.T, columns):
        fill(output, column, values)
    return matrix


def _check_room(width: int, length: int) -> None:
    check_room(width * length, f"{width:,} columns on {length:,} rows", "Use fewer of either.")


def fewest_columns(terms: Sequence[Any]) -> int:
    """Bound the columns from below, before patsy allocates contrasts and names.

    A term adds at least its highest interaction, and with the others spans all its cells.
    """
    crossed = [term.factors for term in terms if term.factors]
    added = sum(prod(_width(factor, 1) for factor in own) for own in crossed)
    cells = (prod(_width(factor, 0) for factor in own) for own in crossed)
    return max(added, max(cells, default=0) - 1)


def _width(factor: Factor, omitted: int) -> int:
    if factor.levels is None or isinstance(factor, Dummies):
        return factor.width
    return len(factor.levels) - omitted
