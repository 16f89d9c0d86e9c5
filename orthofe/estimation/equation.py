"""The form in which every projection hands its estimating equation to the solver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from orthofe.arrays import Array
from orthofe.engine.debiasing import MAX_ORDER
from orthofe.errors import OrthoError, check_choice, check_count
from orthofe.estimation.usage import Usage

type Order = int | Literal["full", "global"]


def read_order(order: Any) -> Order:
    """Check an order: a whole number from zero, "full" or "global"."""
    if isinstance(order, str):
        check_choice("order", order, (0, 1, 2, 3, "full", "global"))
        return "full" if order == "full" else "global"
    if (whole := check_count("order", order, 0)) > MAX_ORDER:
        raise OrthoError(
            f"Order {whole:,} is above the limit of {MAX_ORDER}, where double precision runs out. "
            'Use a lower order, or "full" or "global" where they exist.'
        )
    return whole


@dataclass(frozen=True)
class Linearization:
    """An estimating equation and its derivative at one value of the k parameters.

    An observation is what the default sandwich takes as independent: a unit, or a row where
    effects are crossed. Sampling weights are already applied to every field.

    Attributes
    ----------
    moment : (k,) ndarray
        The equation's value.
    scores : (observations, k) ndarray
        Each observation's contribution, zero for those not used. Its cross-product, within
        clusters if there are any, estimates the variance of ``moment``.
    jacobian : (k, k) ndarray
        The total derivative of ``moment``, through the first step; one parameter a column.
    information : (k, k) ndarray
        The variance of ``moment`` if the model holds.
    bread : (k, k) ndarray, optional
        Replaces ``jacobian`` in the covariance, where convention uses the expected information.
    inflation : (observations,) ndarray, optional
        Multiplies each score in the unclustered sandwich alone. Projected residuals are too
        small one by one, though their sums within clusters are not.
    """

    moment: Array
    scores: Array
    jacobian: Array
    information: Array
    bread: Array | None = None
    inflation: Array | None = None


class UnidentifiedError(OrthoError):
    """Some parameters, by position, do not move the equation; the model layer names them."""

    def __init__(self, positions: Sequence[int], where: str) -> None:
        super().__init__(positions, where)
        self.positions, self.where = positions, where


class Equation(ABC):
    """As many moments as parameters, with any first step already profiled out.

    Attributes
    ----------
    usage : Usage
    start : (k,) ndarray
        Where the solver should begin.
    metric : (k, k) ndarray
        A step d is of size sqrt(d' metric d): about 1 when it moves a typical row's index by 1,
        or its mean by a standard deviation. It must not depend on units of measurement.
    free_jacobian : bool
        Whether `linearize` costs nothing after `moment`, so that secants would only add steps.
    spent : int
        The steps that went into ``start``, if finding it amounted to solving the equation.

    An equation that is part of another need not have these.
    """

    usage: Usage
    start: Array
    metric: Array
    spent, free_jacobian = 0, False

    @abstractmethod
    def moment(self, theta: Array) -> Array:
        """Return the equation's value, or NaN where ``theta`` is not admissible."""

    @abstractmethod
    def linearize(self, theta: Array) -> Linearization:
        """Return the value with its contributions and derivative."""

    def moved(self, shift: Array) -> Equation:
        """Return a panel's equation with (indices, rows) offsets added, for its `moment`."""
        raise NotImplementedError

    def at_order(self, order: int) -> Equation | None:
        """Return the equation of a lower order on the same first step, if it can aid the solver."""
        return None

    def other_starts(self) -> list[Array]:
        """Return further starting points, for when the first leads to no root."""
        return []

    def rough_jacobian(self, theta: Array) -> Array | None:
        """Return a cheap guess at the Jacobian, where the exact one is costly."""
        return None

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        """Adjust the linearization at the solution by any convention for the covariance."""
        return result

    def information_share(self, theta: Array, result: Linearization) -> float | None:
        """Return the share of order 1's information that ``result`` keeps, if it is at hand."""
        return None

    def diagnose(self, theta: Array, result: Linearization) -> list[str]:
        """Return warnings about a solution, given this equation's linearization there."""
        return []
