"""The fully orthogonal version of a block's moments, and of targets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.differences import differentiate
from orthofe.estimation.equation import Equation, Linearization
from orthofe.exact.functional.outcomes import Enumerated
from orthofe.exact.functional.span import Projector, Span, SpanOfPoints, Working

_FLOOR = 1e-11
# The largest relative error in a moment's mean that rounding can explain.
EXACT = 1e-8

# Takes a block, theta, the effects and the probabilities, and returns values by cell.
CellFunction = Callable[[Enumerated, Array, Array, Array], Array]


def plain_moments(listed: Enumerated, theta: Array, effects: Array, by_cell: Array) -> Array:
    """Return the block's own moments, as a `CellFunction`."""
    return listed.moments(theta, effects, by_cell)


class Local:
    """A span's units at one theta. ``affine`` says that the moments' means need not be zero."""

    def __init__(
        self, span: Span, theta: Array, working: Working, centres: Array, affine: bool
    ) -> None:
        self.span, self.theta, self.working, self.affine = span, theta, working, affine
        self.listed, self.centre = span.listed, centres[:, span.listed.block.units]
        self.effects = working.around(self.centre)
        self.by_cell = self.listed.probabilities(theta, self.effects)
        self.joint = self.listed.outcomes.joint(self.by_cell) * working.masses[:, None]
        mass = self.joint.sum(axis=1)
        # Any law gives valid moments. A floor keeps a mean from being met through rare outcomes.
        basis = span.basis(theta, self.centre)
        self.projector = Projector(basis, mass + _FLOOR * affine, span.faint)
        self._observed = self.listed.observed, np.arange(mass.shape[1])
        self._admissible = np.where(mass[self._observed] > 0, 1.0, np.nan)

    def observed(self) -> Array:
        """Return the (moments, units) orthogonal moments at the observed outcomes."""
        weights = self.projector.weights(self.listed.observed)[:, None] * self.joint
        margins = self.listed.outcomes.margins(weights)
        values = self.listed.weigh(self.theta, self.effects, self.by_cell, margins)
        if self.affine:
            values = values + self.at_observed(self.unbiased(plain_moments))
        return values * self._admissible

    def everywhere(self, function: CellFunction = plain_moments) -> Array:
        """Return the (moments, outcomes, units) orthogonal moments."""
        plain = function(self.listed, self.theta, self.effects, self.by_cell)
        total = self.listed.outcomes.total
        weighted = np.array([np.einsum("ygn,ygn->yn", total(u), self.joint) for u in plain])
        values = self.projector.residual(weighted)
        return values + self.unbiased(function) if self.affine else values

    def at_observed(self, values: Array) -> Array:
        """Pick each unit's outcome out of a (..., outcomes, units) array."""
        return values[..., self._observed[0], self._observed[1]]

    def unbiased(self, function: CellFunction) -> Array:
        """Return the function in the span that has the plain one's mean at the span's points."""
        assert isinstance(self.span, SpanOfPoints)
        points = self.span.points(self.centre)
        return self.projector.with_means(means(self.listed, self.theta, points, function)[0])

    def bias(self, values: Array, function: CellFunction = plain_moments) -> Array:
        """Return, by moment, how far the mean of ``values`` strays from the plain one's.

        It is the worst over the units and the grid, as a share of the plain moment's largest size.
        """
        grid = self.centre[:, None] + self.working.grid[..., None]
        wanted, size, joint = means(self.listed, self.theta, grid, function)
        gap = np.abs(np.einsum("myn,ygn->mgn", values, joint) - wanted * self.affine)
        size = size.max(axis=1, keepdims=True)
        return (gap / np.where(size > 0, size, 1.0)).max(axis=(1, 2))

    def variances(self) -> Array:
        """Return (moments, moments, units) estimates of the variance, unbiased at every effect.

        They are the part in the span of the moments' products: for a static logit, the variance
        given the number of successes.
        """
        values = self.everywhere()
        share = -self.projector.weights(self.listed.observed) * self.projector.root**2
        share[self._observed] += 1
        return np.einsum("iyn,jyn->ijn", values * share, values)


def means(
    listed: Enumerated, theta: Array, effects: Array, function: CellFunction
) -> tuple[Array, Array, Array]:
    """Return the (m, points, units) means of a function and of its size, and the likelihoods."""
    by_cell = listed.probabilities(theta, effects)
    joint = listed.outcomes.joint(by_cell)
    values, margins = function(listed, theta, effects, by_cell), listed.outcomes.margins(joint)
    mean, size = (np.einsum("mtcgn,tcgn->mgn", v, margins) for v in (values, np.abs(values)))
    return mean, size, joint


@dataclass
class FunctionalEquation(Equation):
    """The sum of the units' fully orthogonal moments; there may be more than parameters."""

    spans: Sequence[Span]
    working: Working
    affine: bool

    def at(self, theta: Array) -> Iterator[Local]:
        """Yield each span's projection."""
        centres = self.working.centre(theta)
        return (Local(span, theta, self.working, centres, self.affine) for span in self.spans)

    def moment(self, theta: Array) -> Array:
        return self.scores(theta).sum(axis=0)

    def scores(self, theta: Array) -> Array:
        """Return each unit's weighted moments."""
        scores = np.zeros(0)
        for local in self.at(theta):
            values = local.observed() * local.listed.block.weights
            scores = (
                scores if scores.size else np.zeros((len(values), local.listed.block.panel.n_units))
            )
            scores[:, local.listed.block.units] += values
        return scores.T

    def linearize(self, theta: Array) -> Linearization:
        scores = self.scores(theta)
        jacobian = differentiate(lambda step: self.moment(theta + step), self.metric)
        return Linearization(scores.sum(axis=0), scores, jacobian, scores.T @ scores)

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        """Use the moment's variance if the model holds, whatever the effects are."""
        parts = [one.variances() @ one.listed.block.weights**2 for one in self.at(theta)]
        return replace(result, information=np.sum(parts, axis=0))

    def diagnose(self, theta: Array, result: Linearization) -> list[str]:
        if (bias := max(one.bias(one.everywhere()).max() for one in self.at(theta))) < 100 * EXACT:
            return []
        return [
            "At the estimates the moments are not exactly orthogonal: their mean reaches "
            f"{bias:.1e} of their size. Choose a reference nearer the effects, or none."
        ]

    def counts(self) -> dict[int, int]:
        """Return the commonest number of exact moments among the units of each length."""
        counts: dict[int, list[Array]] = {}
        for span in self.spans:
            counts.setdefault(len(span.listed.block.rows), []).append(span.counts)
        return {n: int(np.bincount(np.concatenate(own)).argmax()) for n, own in counts.items()}
