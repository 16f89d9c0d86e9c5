"""The span of a unit's likelihoods over all values of its effects, and projections off it.

It is built on a wide grid of effects by pivoted Gram-Schmidt. A probit's likelihoods span
everything, but some directions only to within rounding error, and those must not pass as exact
moments. So in most units of a length the pivots must fall from above 1e-8 to below 1e-12 in one
step, where a probit's decay gradually; and their moments must keep 1e-9 of order 1's information
about every combination of parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from orthofe.arrays import Array
from orthofe.exact.functional.outcomes import Enumerated, EnumeratedSpells
from orthofe.panel.reference import References

# An exact null space shows as pivots that fall from above _CLEAR to below _NULL in one step. Those
# of a probit decay through the band between, and it is taken to have no exact moment.
_CLEAR, _NULL = 1e-8, 1e-12
_PIECE_ENTRIES, _FEWEST_UNITS, _PATIENCE = 120_000, 48, 100
# At a lag coefficient of zero the dynamic span collapses to the static one; its limit does not.
_SMALLEST_LAG = 1e-6
# With several lags it also shrinks where coefficients or regressors coincide. A direction under
# this share of the basis fades out of the projection, which keeps rounding error from choosing one.
_FAINT = 1e-7


def row_scale(references: References) -> Array:
    """Return a root of the variance of the effects' estimate from one typical row."""
    panel, prior = references.panel, references.prior
    information = sum(
        np.nan_to_num(b.curvature(prior.theta, prior.modes[:, b.units]).information) @ b.weights
        for b in panel.blocks(np.ones(len(panel.units), dtype=bool))
    )
    return np.linalg.cholesky(np.linalg.inv(information / (panel.lengths @ panel.unit_weights)))


@dataclass(frozen=True)
class Working:
    """A working law for the effects, and a wide grid of them, as offsets from each unit's centre.

    None of it depends on a unit's own outcomes, or the moments would lose their zero mean.
    """

    centre: Callable[[Array], Array]
    nodes: Array
    masses: Array
    grid: Array
    fixed: Array | None = None

    @classmethod
    def of(cls, references: References) -> Working:
        """Discretise a panel's prior, with a grid in steps of one row's uncertainty."""
        panel, prior, unit = references.panel, references.prior, row_scale(references)
        variance, fixed = np.linalg.inv(prior.precision), getattr(panel, "reference", None)
        size = len(variance)
        if size == 1:
            nodes, grid = np.linspace(-2.7, 2.7, 9)[None], np.linspace(-1, 1, 64)[None]
        else:
            nodes = np.hstack([np.zeros((size, 1)), 1.5 * np.eye(size), -1.5 * np.eye(size)])
            grid = 2 * qmc.Halton(size, scramble=False).random(257)[1:].T - 1
        masses = np.exp(-0.5 * (nodes**2).sum(axis=0)) if fixed is None else np.ones(1)
        offsets = np.linalg.cholesky(variance) @ nodes, unit @ (0.6 * np.sinh(4 * grid))
        return cls(prior.centre, offsets[0], masses / masses.sum(), offsets[1], fixed)

    def around(self, centre: Array) -> Array:
        """Return the law's (p, nodes, units) points, given the units' centres."""
        if self.fixed is not None:
            return self.fixed[:, None, None] + 0 * centre[:, None]
        return centre[:, None] + self.nodes[..., None]


class Span(ABC):
    """Units whose spans have the same dimension, each with a basis that is smooth in theta."""

    faint = 0.0

    def __init__(self, listed: Enumerated, counts: Array) -> None:
        self.listed, self.counts = listed, counts

    @abstractmethod
    def basis(self, theta: Array, centre: Array) -> Array:
        """Return a fresh (dimension, outcomes, units) array."""


class SpanOfPoints(Span):
    """The likelihoods at a few values of the effects, which were found to span the others.

    ``clear`` flags the units whose span ended with a gap.
    """

    def __init__(self, listed: Enumerated, counts: Array, offsets: Array, clear: Array) -> None:
        super().__init__(listed, counts)
        self.offsets, self.clear = offsets, clear

    def points(self, centre: Array) -> Array:
        """Return the (p, dimension, units) values."""
        return centre[:, None] + self.offsets

    def basis(self, theta: Array, centre: Array) -> Array:
        by_cell = self.listed.probabilities(theta, self.points(centre))
        return self.listed.outcomes.joint(by_cell).swapaxes(0, 1).copy()


class SpanOfLogitChain(Span):
    """The dynamic logit's span, of dimension (T + 1 - p) 2^p for T rows and p lags.

    Times a denominator common to all outcomes, with a factor for each state that a row can be in,
    the likelihood is a polynomial in the exponential of the effect. Its coefficients are the basis.
    """

    listed: EnumeratedSpells

    def __init__(self, listed: EnumeratedSpells) -> None:
        count = len(listed.outcomes) - 1 - listed.block.panel.n_functions(len(listed.block.rows))
        super().__init__(listed, np.full(len(listed.observed), count))
        self.faint = _FAINT * (listed.n_lags > 1)

    def basis(self, theta: Array, centre: Array) -> Array:
        theta, lags = theta.copy(), self.listed.block.panel.lag_slots
        theta[lags] = np.where(np.abs(theta[lags]) < _SMALLEST_LAG, _SMALLEST_LAG, theta[lags])
        index = self.listed.index(theta)
        # The effect's origin is free, and this one keeps the coefficients from overflowing.
        odds, width = np.exp(np.clip(index - index.mean(axis=(0, 1)), -25, 25)), index.shape[-1]
        terms = np.ones((1, 1, width))
        for t, row in enumerate(odds):
            # A path takes the denominators of the states that it is not in, and its own odds if 1.
            row = row[: 2**t]
            known = terms.reshape(len(terms), -1, len(row), width)
            terms = np.zeros((len(known) + len(row), *known.shape[1:3], 2, width))
            zero = terms[:-1, :, :, 0]
            zero[: len(known)] = known
            for other in range(1, len(row)):
                end = len(known) + other
                zero[1:end] += zero[: end - 1] * np.roll(row, other, axis=0)
            np.multiply(zero, row, out=terms[1:, :, :, 1])
        return terms.reshape(len(terms), -1, width)


def in_pieces(listed: Enumerated, depth: int) -> Iterator[Enumerated]:
    """Cut a block so that ``depth`` arrays over the outcomes of one piece fit in the cache."""
    count, size = len(listed.observed), len(listed.outcomes)
    # Units are the inner axis, so very narrow pieces are slow too.
    width = max(_PIECE_ENTRIES // (depth * size), min(_FEWEST_UNITS, _PIECE_ENTRIES // (2 * size)))
    for part in np.array_split(np.arange(count), max(1, count // width)):
        yield listed.select(part)


def find_spans(
    blocks: Sequence[Enumerated], theta: Array, working: Working
) -> tuple[list[SpanOfPoints], list[Enumerated]]:
    """Return the spans that end on the grid, and the units whose spans do not."""
    spans, unclear, centres = [], [], working.centre(theta)
    for whole in blocks:
        ranks, counts, pivots, clear = _survey(whole, theta, centres, working.grid)
        for rank in np.unique(ranks):
            alike, done = np.flatnonzero(ranks == rank), 0
            if not rank:
                unclear.append(whole.select(alike))
                continue
            for piece in in_pieces(whole.select(alike), rank):
                own = alike[done : (done := done + len(piece.observed))]
                offsets = working.grid[:, pivots[:rank, own]]
                spans.append(SpanOfPoints(piece, counts[own], offsets, clear[own]))
    return spans, unclear


def _survey(
    whole: Enumerated, theta: Array, centres: Array, grid: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each unit's rank or 0, its number of exact moments, its pivots, and if it is clear."""
    ranks, counts = np.zeros((2, len(whole.observed)), dtype=int)
    pivots, clear = np.zeros((grid.shape[1], len(ranks)), dtype=int), np.zeros(len(ranks), bool)
    done = 0
    for piece in in_pieces(whole, len(pivots)):
        points = centres[:, None, piece.block.units] + grid[..., None]
        joint = piece.outcomes.joint(piece.probabilities(theta, points))
        own = slice(done, done := done + len(piece.observed))
        ranks[own], pivots[:, own], clear[own] = _reveal_rank(joint.T.copy())
        counts[own] = joint.any(axis=1).sum(axis=0) - ranks[own]
        if done >= _PATIENCE and not clear.any():
            break
    if clear.mean() < 0.5:
        return ranks * clear, counts, pivots, clear
    # Very rare outcomes can hide the gap in a few units, but they cannot raise the rank.
    counts = np.where(clear, counts, np.minimum(counts, counts[clear].min()))
    return ranks * (ranks <= ranks[clear].max()), counts, pivots, clear


def _reveal_rank(vectors: Array) -> tuple[Array, Array, Array]:
    """Run pivoted Gram-Schmidt on (units, points, outcomes), and say if it ends with a gap."""
    units, count = np.arange(len(vectors)), vectors.shape[1]
    norms = np.linalg.norm(vectors, axis=2, keepdims=True)
    vectors /= np.where(norms > 0, norms, 1.0)
    ranks, pivots = np.zeros(len(units), dtype=int), np.zeros((count, len(units)), dtype=int)
    (active, clear), most = np.ones((2, len(units)), bool), 0.75 * (norms > 0).sum(axis=(1, 2))
    for step in range(count):
        sizes = np.sqrt(np.einsum("ngy,ngy->ng", vectors, vectors))
        # At first every size is 1, and rounding must not choose among them.
        pivots[step] = (sizes * (1 - 1e-9 * np.arange(count))).argmax(axis=1)
        largest = sizes[units, pivots[step]]
        ranks[active & (largest < _NULL)] = step
        # Unless points are left over, the grid is too coarse to show the span's end.
        active &= (largest >= _NULL) & (step < most)
        clear &= ~active | (largest > _CLEAR)
        if not active.any():
            break
        direction = vectors[units, pivots[step]] * (active / np.maximum(largest, _NULL))[:, None]
        vectors -= (vectors @ direction[..., None]) * direction[:, None]
    return ranks, pivots, clear & (ranks > 0)


class Projector:
    """Least squares on a basis of likelihoods, in the inner product of a working law ``mass``.

    ``faint`` is a ridge, as a share of each likelihood's length, for a basis that may lose rank.
    """

    def __init__(self, basis: Array, mass: Array, faint: float = 0.0) -> None:
        self.root = np.sqrt(np.maximum(mass, 1e-280))
        basis /= self.root
        if faint:
            basis /= basis.max(axis=1, keepdims=True)
            ridge = np.repeat(faint * np.eye(len(basis))[..., None], mass.shape[1], axis=2)
            basis = np.concatenate([basis, ridge], axis=1)
        self.frame, self.factor = basis, np.zeros((len(basis), len(basis), mass.shape[1]))
        for j, direction in enumerate(basis):
            self.factor[j, j] = np.sqrt(np.einsum("yn,yn->n", direction, direction))
            direction /= self.factor[j, j]
            self.factor[j, j + 1 :] = np.einsum("jyn,yn->jn", basis[j + 1 :], direction)
            basis[j + 1 :] -= self.factor[j, j + 1 :, None] * direction

    def _remove(self, values: Array) -> Array:
        if extra := self.frame.shape[1] - len(self.root):
            values = np.pad(values, [*[(0, 0)] * (values.ndim - 2), (0, extra), (0, 0)])
        # One direction at a time, which keeps the residual accurate however poor the basis is.
        for direction in self.frame:
            values -= np.einsum("...yn,yn->...n", values, direction)[..., None, :] * direction
        return values[..., : len(self.root), :]

    def residual(self, weighted: Array) -> Array:
        """Return the residuals of (..., outcomes, units) functions, given times the law."""
        return self._remove(weighted / self.root) / self.root

    def weights(self, observed: Array) -> Array:
        """Return the weights that take any function, times the law, to its observed residual."""
        impulse, where = np.zeros(self.root.shape), (observed, np.arange(len(observed)))
        impulse[where] = 1 / self.root[where]
        return self._remove(impulse) / self.root

    def with_means(self, means: Array) -> Array:
        """Return the functions in the span with (m, dimension, units) means under the basis."""
        solved = np.empty(means.shape)
        for j in range(len(self.frame)):
            known = np.einsum("min,in->mn", solved[:, :j], self.factor[:j, j])
            solved[:, j] = (means[:, j] - known) / self.factor[j, j]
        # Summed backwards with corrections, since a poor basis leaves the frame a little oblique.
        values = np.zeros((len(means), *self.root.shape))
        for direction, wanted in zip(self.frame[::-1], solved.swapaxes(0, 1)[::-1]):
            values += (wanted - np.einsum("myn,yn->mn", values, direction))[:, None] * direction
        return values / self.root
