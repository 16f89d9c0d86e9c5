"""The series type and its arithmetic."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from orthofe.errors import OrthoError, listed
from orthofe.series.basis import Basis

RULES: dict[Any, Callable[..., Any]] = {}


def dot(pairs: Iterable[tuple[Any, Any]]) -> Any:
    """Sum the products of pairs of coefficients, where None stands for zero."""
    total = None
    for left, right in pairs:
        if left is not None and right is not None:
            term = _times(left, right)
            total = term if total is None else total + term
    return total


def _times(left: Any, right: Any) -> Any:
    # Seeds and degrees are often exactly 1, and skipping them saves a pass over the rows.
    if isinstance(right, (int, float)) and right == 1:
        return left
    if isinstance(left, (int, float)) and left == 1:
        return right
    return left * right


class Series(NDArrayOperatorsMixin):
    """A power series cut to a basis, with one array (or None, for zero) for each monomial.

    Coefficients broadcast against each other and are never written to, so series may share them.
    """

    __slots__ = ("basis", "terms")

    def __init__(self, basis: Basis, terms: Sequence[Any]) -> None:
        self.basis = basis
        self.terms = list(terms) + [None] * (len(basis) - len(terms))

    @property
    def value(self) -> Any:
        """The constant term."""
        return self.coefficient(0)

    def coefficient(self, position: int) -> Any:
        """Return one coefficient, with 0.0 for a structural zero."""
        term = self.terms[position]
        return 0.0 if term is None else term

    def map(self, function: Callable[[Any], Any]) -> Series:
        """Apply a linear function to every coefficient."""
        return Series(self.basis, [None if t is None else function(t) for t in self.terms])

    def increment(self) -> Series:
        """Return the series less its constant."""
        return Series(self.basis, [None, *self.terms[1:]])

    def truncate(self, basis: Basis) -> Series:
        """Keep the leading monomials, which ``basis`` lists."""
        return Series(basis, self.terms[: len(basis)])

    def derivative(self, variable: int) -> Series:
        """Differentiate; the top degree of the result is unknown and left at zero."""
        terms: list[Any] = [None] * len(self.basis)
        for exponent, term in zip(self.basis.exponents, self.terms):
            if term is not None and exponent[variable]:
                lower = tuple(e - (i == variable) for i, e in enumerate(exponent))
                terms[self.basis.position[lower]] = _times(term, exponent[variable])
        return Series(self.basis, terms)

    def euler(self) -> Series:
        """Multiply each term by its degree: a derivation, so the chain rule holds for it."""
        pairs = zip(self.terms[1:], self.basis.degrees[1:])
        return Series(self.basis, [None, *(dot([pair]) for pair in pairs)])

    def integral(self, value: Any) -> Series:
        """Undo `euler`, given the constant."""
        pairs = zip(self.terms[1:], self.basis.degrees[1:])
        return Series(self.basis, [value, *(dot([(t, 1 / degree)]) for t, degree in pairs)])

    def compose(self, taylor: Sequence[Any]) -> Series:
        """Return f(self), given the Taylor coefficients of f at the constant term."""
        step = self.increment()
        result, power = Series(self.basis, [taylor[0]]), step
        for degree, coefficient in enumerate(taylor[1 : self.basis.degree + 1], 1):
            if degree > 1:
                power = multiply(power, step)
            result = add(result, multiply(power, coefficient))
        return result

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        # An in-place operator passes ``out``; returning a new series rebinds the name instead.
        out = kwargs.pop("out", (self,))
        if method != "__call__" or kwargs or not isinstance(out[0], Series):
            raise _unsupported(f"{ufunc.__name__} in place, reduced or with keywords")
        return self.__array_function__(ufunc, (), inputs, {})

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in RULES or kwargs:
            raise _unsupported(function.__name__)
        return RULES[function](*args)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise _unsupported("that converts an effect or a parameter to a plain array")

    def __float__(self) -> float:
        raise _unsupported("that needs a plain number, as the math module's do")

    def __bool__(self) -> bool:
        raise _unsupported("that branches on an effect or a parameter (use np.where)")


def _unsupported(name: str) -> OrthoError:
    known = listed(sorted(rule.__name__ for rule in RULES), 100)
    return OrthoError(
        f"Cannot differentiate through the function {name}. Write the model row by row with these "
        f"functions of numpy and scipy.special: {known}."
    )


def as_series(value: Any, basis: Basis) -> Series:
    """Return ``value`` as a series, taking anything else as a constant."""
    return value if isinstance(value, Series) else Series(basis, [value])


def variables(basis: Basis, values: Iterable[Any], first: int = 0) -> list[Series]:
    """Return each value plus its own variable of the basis, numbering them from ``first``."""
    seeded = []
    for variable, value in enumerate(values, first):
        series = Series(basis, [value])
        if any(exponent[variable] for exponent in basis.exponents):
            series.terms[basis.of(variable)] = 1.0
        seeded.append(series)
    return seeded


def common(left: Any, right: Any) -> tuple[Series, Series]:
    """Return two operands, at least one a series, as series."""
    basis = left.basis if isinstance(left, Series) else right.basis
    return as_series(left, basis), as_series(right, basis)


def add(left: Any, right: Any) -> Series:
    """Add two operands."""
    a, b = common(left, right)
    pairs = zip(a.terms, b.terms)
    return Series(a.basis, [y if x is None else x if y is None else x + y for x, y in pairs])


def subtract(left: Any, right: Any) -> Series:
    """Subtract two operands."""
    a, b = common(left, right)
    pairs = zip(a.terms, b.terms)
    return Series(a.basis, [x if y is None else -y if x is None else x - y for x, y in pairs])


def multiply(left: Any, right: Any) -> Series:
    """Multiply two operands."""
    if not isinstance(right, Series):
        return left.map(lambda term: _times(term, right))
    if not isinstance(left, Series):
        return multiply(right, left)
    a, b = left.terms, right.terms
    return Series(left.basis, [dot((a[i], b[j]) for i, j in f) for f in left.basis.factors])


def divide(left: Any, right: Any) -> Series:
    """Divide two operands."""
    a, b = common(left, right)
    inverse = np.divide(1.0, b.value)
    terms: list[Any] = []
    for top, factors in zip(a.terms, a.basis.factors):
        known = dot((b.terms[i], terms[j]) for i, j in factors if i)
        rest = top if known is None else -known if top is None else top - known
        terms.append(dot([(rest, inverse)]))
    return Series(a.basis, terms)


def exponential(exponent: Series, value: Any = None) -> Series:
    """Return exp(exponent); ``value`` replaces the constant term and scales the rest."""
    rate, basis = exponent.euler().terms, exponent.basis
    terms = [np.exp(exponent.value) if value is None else value]
    for factors, degree in zip(basis.factors[1:], basis.degrees[1:]):
        terms.append(dot([(dot((rate[i], terms[j]) for i, j in factors if i), 1 / degree)]))
    return Series(basis, terms)
