"""What the projections need to know about a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from orthofe.arrays import Array


@dataclass(frozen=True)
class Rows:
    """Rows at a reference index. Entries are arrays, or numbers common to all rows.

    ``slopes[j - 1]`` is Taylor coefficient j of the mean in the index, over the variance.
    """

    residual: Any
    variance: Any
    slopes: list[Any]
    log_variance_slope: Any

    @property
    def score(self) -> Any:
        """The derivative of the log-likelihood in the index."""
        return self.residual if _is_one(self.slopes[0]) else self.residual * self.slopes[0]

    @property
    def information(self) -> Any:
        """The expected information about the index."""
        return self.variance if _is_one(self.slopes[0]) else self.variance * self.slopes[0] ** 2

    def slope_derivative(self, j: int) -> Any:
        """Differentiate ``slopes[j - 1]`` in the index; this needs one more slope."""
        return (j + 1) * self.slopes[j] - self.slopes[j - 1] * self.log_variance_slope


def _is_one(slope: Any) -> bool:
    return isinstance(slope, float) and slope == 1.0


class Family(ABC):
    """A likelihood for one row whose mean is a function of an index.

    Write g(a) for the change in a row's mean under a shift a of the effects, over its variance.
    The row's log likelihood ratio is the sum over j of ``ratio_weights[j - 1] * g(a)**j``, and the
    log of its kernel is the sum of ``kernel_weights[j - 1] * (g(a) * g(b))**j``.

    Attributes
    ----------
    name, title : str
        For messages, and for the heading of a summary.
    canonical : bool
        Whether the score in the index is the residual.
    linear : bool
        Whether the mean is the index itself, with a variance to be estimated.
    multiplicative : bool
        Whether the mean is the exponential of the index.
    binary : bool
        Whether a row, or each of its trials, has two outcomes, so that a basis ends.
    exponential_tail : bool
        Whether the slope of the log of the mean has a limit as the index falls.
    reach : float
        How far from zero a binary family's index must be for the outcome to be nearly certain.
    gram_ridge : float
        The share of a unit's information under which a basis function's is rounding error. It is
        needed where rows' variances fall so fast that one row often holds all but that share.
    fractional : bool
        Whether a binary family's outcomes are shares.
    has_law : bool
        Whether it gives the outcomes' variance and can draw them, or only their mean.
    trials : ndarray or 1.0
        Each row's number of trials. A family with an array serves only those rows: see `take`.
    conditioning : {"bernoulli", "poisson"} or None
        The law of the rows, if their totals are sufficient for the effects.
    """

    name: str
    title: str
    canonical = has_law = exponential_tail = True
    reach, gram_ridge = 10.0, 0.0
    linear = multiplicative = binary = fractional = False
    conditioning: Literal["bernoulli", "poisson"] | None = None
    trials: Any = 1.0

    def take(self, rows: Any) -> Family:
        """Return the family of the outcomes ``endog[rows]``."""
        return self

    @property
    def single(self) -> Family:
        """The family of one trial, which serves any rows."""
        return self

    @abstractmethod
    def mean(self, index: Any) -> Any:
        """Return the mean at an index, which may be a series."""

    @abstractmethod
    def log_mean(self, index: Any) -> Any:
        """Return the log of the mean at an index, which may be a series."""

    @abstractmethod
    def rows(self, endog: Array, index: Array, degree: int) -> Rows:
        """Evaluate rows at an index, with ``degree`` slopes (at least one)."""

    @abstractmethod
    def ratio_weights(self, endog: Array, residual: Any, variance: Any, order: int) -> list[Any]:
        """Return at most ``order`` weights of the log likelihood ratio."""

    def kernel_weights(self, variance: Any, order: int) -> list[Any]:
        """Return at most ``order`` weights of the log kernel."""
        return [variance]

    @abstractmethod
    def loglike(self, endog: Array, index: Array) -> Array:
        """Return each row's log-likelihood, up to terms free of the index."""

    @abstractmethod
    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        """Draw outcomes with the given means."""

    def curvature(self, endog: Array, index: Array) -> tuple[Any, Any]:
        """Return the log-likelihood's first derivative in the index and minus its second."""
        rows = self.rows(endog, index, 1 if self.canonical else 2)
        if self.canonical:
            return rows.score, rows.information
        return rows.score, rows.information - rows.residual * rows.slope_derivative(1)

    def boundary(self, endog: Array) -> Array:
        """Return -1 or 1 where an index of minus or plus infinity fits a row exactly, else 0."""
        return np.zeros(endog.shape)

    def cautions(self, endog: Array, order: int) -> list[str]:
        """Return warnings that the outcomes contradict what a projection of this order assumes."""
        return []


@dataclass(frozen=True)
class IndexRows:
    """The rows of a model whose index is offset + exog theta + loadings'effects.

    ``separated`` holds the sign of the index in the rows that regressors predict perfectly, which
    stay out of every estimate but count in averages; it is zero elsewhere.
    """

    family: Family
    endog: Array
    exog: Array
    offset: Array | None = None
    weights: Array | None = None
    loadings: Array | None = None
    names: Sequence[str] = ()
    separated: Array | None = None
