"""What the projections need to know about a row with p indices and m extra parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.series import Series

# Far enough that a probability is at its limit to rounding error, near enough that it has a log.
_INFINITE_INDEX = 300.0


@dataclass(frozen=True)
class Terms:
    """Rows expanded in a shift of their indices, over the non-constant monomials up to an order.

    Attributes
    ----------
    score : (p + m, rows, units) ndarray
        The plain score in the indices, then in the extra parameters.
    drift : (p + m, monomials, rows, units) ndarray
        The series of that score's mean under the shift. Its first p terms are the information.
    sums : (any, rows, units) ndarray
        What a unit adds up over its rows for `Law.unit_series`.
    """

    score: Array
    drift: Array
    sums: Array


class Law(ABC):
    """The law of a row's outcome, log-concave in its (p, ...) ``index``. ``extras`` has length m.

    Attributes
    ----------
    title : str
        The heading of a summary.
    extra_names : list of str
    labels : sequence or None
        The categories, if the outcome holds their codes.
    quantities : tuple of str
        What can be predicted and averaged besides the index; the first is the default.
    sufficient : bool
        Whether a unit's outcomes have a sufficient statistic, or their dichotomies do.
    limits : pair of float or of ndarray
        The indices between which the outcome is most uncertain.
    longest_step : float
        The longest Newton step in an effect that can be trusted, in units of `spread`.
    typical : float
        A typical outcome, where the law's `scale` needs one.
    """

    title: str
    extra_names: list[str]
    labels: Sequence[Any] | None = None
    quantities: tuple[str, ...] = ("mean",)
    n_indices, n_variances, sufficient, unordered = 1, 0, False, False
    typical = 1.0
    limits: tuple[Any, Any] = (0.0, 0.0)
    longest_step = 4.0

    def take(self, rows: Array) -> Law:
        """Return the law of some of the sample's rows, shaped as their numbers are."""
        return self

    @abstractmethod
    def start(self, endog: Array, means: Array) -> Array:
        """Return rough extra parameters, given the mean outcome of each row's unit."""

    @abstractmethod
    def starting_effects(self, endog: Array, linear: Array, extras: Array) -> Array:
        """Return rough (p, units) effects, given the index without them."""

    @abstractmethod
    def loglike(self, endog: Array, index: Array, extras: Array) -> Array:
        """Return each row's log-likelihood, up to terms free of the parameters."""

    @abstractmethod
    def curvature(self, endog: Array, index: Array, extras: Array) -> tuple[Array, Array]:
        """Return the (p, ...) score in the index, and the (p, p, ...) observed information."""

    @abstractmethod
    def terms(self, endog: Array, index: Array, extras: Array, order: int) -> Terms:
        """Expand the rows to an order of at least one."""

    @abstractmethod
    def responses(self, index: Sequence[Any], extras: Array, quantity: str) -> list[Any]:
        """Return a quantity, or each category's probability, at indices that may be series."""

    @abstractmethod
    def draw(self, index: Array, extras: Array, rng: np.random.Generator) -> Array:
        """Draw each row's outcome."""

    @abstractmethod
    def boundary(self, endog: Array) -> Array:
        """Return -1 or 1 where an index of minus or plus infinity fits a row exactly, else 0."""

    def extra_information(self, index: Array, extras: Array, weights: Array) -> Array:
        """Return the (m, m) expected information, summed over rows with the weights."""
        return np.zeros((0, 0))

    def response_slopes(
        self, index: Series, extras: Array, quantity: str
    ) -> list[dict[int, Series]]:
        """Differentiate each response in the extra parameters that move it, by their positions.

        The result is two degrees less exact than ``index``, which is a number plus a variable.
        """
        return [{} for _ in self.labels or [quantity]]

    def unit_series(self, sums: Array, order: int) -> tuple[Array, Array]:
        """Return the log likelihood ratio and the log kernel, which are linear in the sums."""
        return sums[:order], sums[order:].reshape(order, order, *sums.shape[1:]).copy()

    def distinct(self, index: Array, classes: Any, order: int) -> Array | None:
        """Flag, as (monomials, units), the basis functions that the earlier ones do not span.

        ``classes()`` labels the rows of a unit that share their regressors.
        """
        return None

    def free(self, index: Array) -> Array:
        """Flag the (p, units) effects that a unit's rows identify at these indices."""
        return np.ones(index.shape[::2], dtype=bool)

    def exhausting_order(self, lengths: Array) -> Array:
        """Return the order from which a unit's score is conditional on a sufficient statistic."""
        return np.full(len(lengths), np.inf)

    def spanned(self, length: int, classes: Any, order: int) -> Any:
        """Flag the units whose basis leaves no function of their outcomes."""
        return False

    def mean(self, index: Array, extras: Array) -> Array:
        """Return the expected outcome, or the expected code of a category."""
        values = self.responses(list(index), extras, self.quantities[0])
        return values[0] if self.labels is None else np.tensordot(range(len(values)), values, 1)

    def far_index(self, endog: Array, signs: Array) -> Array:
        """Return the (p, ...) direction in which the index makes each outcome certain."""
        return signs[None]

    def finite(self, index: Array, extras: Array) -> Array:
        """Replace an infinite index by one at which every response is at its limit."""
        far = _INFINITE_INDEX * self.spread(extras)
        ends = np.where(index > 0, self.limits[1] + far, self.limits[0] - far)
        return np.where(np.isinf(index), ends, index)

    def kinds(self, endog: Array) -> Array:
        """Label the outcomes, so that one infinite effect can fit only rows with one label."""
        return endog

    def joint_boundary(self, endog: Array, units: Array) -> Array:
        """Return each row's `boundary` for a single index that stands for all of the law's."""
        return self.boundary(endog)

    def absent(self, endog: Array) -> Array:
        """Return (p, units) stand-ins for the infinite MLEs of a unit whose outcome varies."""
        return np.zeros((self.n_indices, endog.shape[-1]))

    def coefficient_names(self, regressors: Sequence[str]) -> list[str]:
        """Name the coefficients of every index."""
        return list(regressors)

    def reported(self, extras: Array) -> tuple[Array, list[str]]:
        """Return the extra parameters of a root as they are to be reported, and any warnings."""
        return extras, []

    def facts(self, endog: Array) -> list[tuple[str, str]]:
        """Describe the outcome for a summary."""
        return [("Categories", str(len(self.labels)))] if self.labels else []

    def admissible(self, extras: Array) -> bool:
        """Say whether the extra parameters lie in their domain."""
        return True

    def spread(self, extras: Array) -> float:
        """Return a change of the index that matters about as much as one does in a logit."""
        return 1.0

    def reach(self, endog: Array) -> float:
        """Return an upper bound on `spread` that needs no parameter."""
        return 1.0

    def extra_spreads(self, extras: Array) -> Array:
        """Return a change of each extra parameter that matters as much as `spread` does."""
        return np.ones(len(extras))

    def scale(self, extras: Array) -> Array:
        """Return the p + m factors that make the scores nearly linear in the extra parameters."""
        return np.ones(self.n_indices + len(extras))


def of_category(name: str, label: Any) -> str:
    """Name an estimate for one category. Table packages would read "x[1]" as a level of x."""
    return f"{name} ({label})"


def logarithms(ratio: Array, kernel: Array) -> Array:
    """Stack, as `Terms.sums`, the logs of one plus a ratio's and one plus a kernel's series."""
    order = len(ratio)
    sums = np.concatenate([ratio, kernel.reshape(order**2, *ratio.shape[1:])])
    log_kernel = sums[order:].reshape(kernel.shape)
    # Differentiate f = exp(log f) in the first shift, and compare coefficients.
    for i in range(1, order):
        for lower in range(i):
            share = (lower + 1) / (i + 1)
            sums[i] -= share * sums[lower] * ratio[i - 1 - lower]
            for j in range(order - 1):
                known = share * log_kernel[lower, j]
                log_kernel[i, j + 1 :] -= known * kernel[i - 1 - lower, : order - 1 - j]
    return sums


def draw_category(probabilities: Sequence[Array], rng: np.random.Generator) -> Array:
    """Draw each row's code from its categories' probabilities."""
    above = np.cumsum(probabilities[:0:-1], axis=0)
    return (rng.random(above.shape[1:]) < above).sum(axis=0).astype(float)
