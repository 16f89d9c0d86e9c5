"""The monomials that a truncated series keeps, and how they multiply."""

from collections.abc import Iterable
from functools import cache, cached_property
from itertools import combinations_with_replacement, product

Exponent = tuple[int, ...]


class Basis:
    """A set of monomials closed under division, in order of degree; entry 0 is the constant."""

    def __init__(self, exponents: Iterable[Exponent]) -> None:
        self.exponents = list(exponents)
        self.position = {exponent: i for i, exponent in enumerate(self.exponents)}
        self.degrees = [sum(exponent) for exponent in self.exponents]
        self.degree = max(self.degrees)

    def __len__(self) -> int:
        return len(self.exponents)

    def of(self, *variables: int) -> int:
        """Return the position of the product of the given variables."""
        return self.position[_exponent(variables, len(self.exponents[0]))]

    @cached_property
    def factors(self) -> list[list[tuple[int, int]]]:
        """For each monomial, every ordered pair of monomials whose product it is."""
        return [
            [
                (self.position[left], self.position[tuple(e - f for e, f in zip(whole, left))])
                for left in product(*(range(power + 1) for power in whole))
            ]
            for whole in self.exponents
        ]


def _exponent(variables: tuple[int, ...], size: int) -> Exponent:
    return tuple(variables.count(variable) for variable in range(size))


@cache
def monomials(n_effects: int, degree: int, n_params: int = 0, mixed: int = 0) -> Basis:
    """Return the monomials up to ``degree`` in the effects, followed by those in the parameters.

    Parameters are the variables after the effects. They enter to the first power only, alone or
    times effects up to degree ``mixed``. The effects' own monomials come first, in the same
    positions whatever the other arguments, so cutting a list of coefficients short lowers the
    degree and drops the parameters.
    """

    def up_to(top: int) -> list[tuple[int, ...]]:
        effects = range(n_effects)
        return [c for d in range(top + 1) for c in combinations_with_replacement(effects, d)]

    size = n_effects + n_params
    with_params = [(*c, param) for c in up_to(mixed) for param in range(n_effects, size)]
    return Basis(_exponent(combination, size) for combination in up_to(degree) + with_params)
