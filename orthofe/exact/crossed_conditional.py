"""Fully orthogonal equations of designs with crossed effects, node effects or controls."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from orthofe.arrays import Array, total_by
from orthofe.crossed.algebra import EffectDesign, components, residualize
from orthofe.crossed.algebra.arrow import Cholesky, dense
from orthofe.crossed.data import IndexData
from orthofe.crossed.effects import CrossedEffects, CrossedStep
from orthofe.crossed.mle import prune
from orthofe.errors import NoOrthogonalMomentError, OrthoError, separation
from orthofe.estimation.equation import Equation, Linearization, UnidentifiedError
from orthofe.estimation.problem import Fold
from orthofe.estimation.usage import Reason, Usage
from orthofe.exact.fibres.conditional_score import FibreEquation, check_counts
from orthofe.exact.fibres.lattice import MOST_STEPS
from orthofe.exact.tetrads import TetradEquation, has_tetrads
from orthofe.families import Family, IndexRows

# Exact conditioning holds each connected set's design as a dense matrix.
MOST_EFFECTS, MOST_ENTRIES = 200, 20_000_000
# A direction has lost its information once this share of that at zero is left.
_COLLAPSED = 1e-9


def uses_tetrads(family: Family, design: EffectDesign) -> bool:
    """Say whether the fully orthogonal moment of these effects is the tetrad logit."""
    return family.conditioning == "bernoulli" and not family.fractional and has_tetrads(design)


class ConditionalEquation(Equation):
    """Tetrads on a network, and otherwise conditioning on the sufficient statistic."""

    def __init__(self, fold: Fold[CrossedEffects, CrossedStep]) -> None:
        crossed, start = fold.problem.structure, fold.guess
        data, design, self._names = crossed.data, crossed.design, crossed.data.names
        rows = crossed.usable & (True if fold.parts is None else fold.parts[1])
        self.usage = usage = Usage(rows)
        prune(design, usage, crossed.boundary)
        usage.check_not_empty()
        weights = data.weights if data.weighted else None
        self._equation: TetradEquation | FibreEquation
        if uses_tetrads(data.family, design):
            self._equation = TetradEquation(
                data.endog, data.exog, data.offset, weights, design, rows
            )
            usage.drop(Reason.NO_TETRAD, ~self._equation.informative)
            usage.notes.append(
                f"Tetrad logit on {self._equation.n_swaps:,} pairs of links that could be rewired. "
                "Standard errors allow for tetrads that share a pair."
            )
        else:
            self._equation = _fibres(data, design, weights, usage.rows)
            usage.drop(Reason.NO_TIE, ~self._equation.informative)
            usage.notes.append(
                "Conditional on the sufficient statistic of all the effects. Standard errors come "
                "from the conditional information, whatever cov_type says."
            )

        self._within = np.zeros(data.exog.shape)
        self._within[usage.rows] = residualize(design.subset(usage.rows), data.exog[usage.rows])
        self.metric = self._within.T @ self._within / usage.rows.sum()
        self.start = np.zeros(len(self.metric)) if start is None else start
        self._at_zero = self._equation.linearize(np.zeros(len(self.metric)))
        self._check_identified(data.exog[usage.rows].var(axis=0))

    def _check_identified(self, variances: Array) -> None:
        curvature, sizes = -self._at_zero.jacobian, self.metric.diagonal()
        alive = (sizes > 1e-18 * variances) & (variances > 0)
        per_size = np.max(curvature.diagonal()[alive] / sizes[alive], initial=1.0)
        kept = Cholesky(curvature, per_size * sizes * alive).kept
        if len(kept) < len(sizes):
            dead = np.setdiff1d(np.arange(len(sizes)), kept).tolist()
            raise UnidentifiedError(dead, "the outcomes that share the sufficient statistic")

    def moment(self, theta: Array) -> Array:
        return self._equation.moment(theta)

    def linearize(self, theta: Array) -> Linearization:
        result = self._equation.linearize(theta) if theta.any() else self._at_zero
        self._check_separation(result)
        return result

    def _check_separation(self, result: Linearization) -> None:
        """Raise if the score and its slope have both vanished in some direction."""
        if not np.isfinite(result.jacobian).all():
            return
        scale = np.sqrt(self.metric.diagonal())
        now, before = (-r.jacobian / np.outer(scale, scale) for r in (result, self._at_zero))
        shares, directions = linalg.eigh(now, before)
        direction = directions[:, 0] / np.linalg.norm(directions[:, 0])
        pull = abs(direction @ (result.moment / scale)) / (direction @ before @ direction)
        if shares[0] < _COLLAPSED and pull < 100 * _COLLAPSED:
            involved = np.abs(directions[:, shares < 100 * _COLLAPSED]).max(axis=1)
            named = np.array(self._names)[involved > 1e-3 * involved.max()]
            raise OrthoError(separation(named, "some rows, given the sufficient statistic,"))

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        """Give the rows scores whose sandwich, with its factor G/(G-1), is the information."""
        scores = result.scores * self.usage.rows[:, None]
        if isinstance(self._equation, FibreEquation):
            scores = self._within * self._equation.residuals(theta)[:, None]
        count = self.usage.rows.sum()
        try:
            have, want = (np.linalg.cholesky(m) for m in (scores.T @ scores, result.information))
        except np.linalg.LinAlgError:
            return replace(result, scores=scores * np.nan)
        return replace(
            result, scores=scores @ np.linalg.solve(have.T, want.T) * (1 - 1 / count) ** 0.5
        )


def _fibres(data: IndexData, design: EffectDesign, weights: Any, rows: Array) -> FibreEquation:
    """Make each connected set a block, with its own effects as the loadings."""
    check_counts(data.family, data.endog[rows])
    own, blocks = design.subset(rows), np.zeros(design.n_rows, int)
    if design.controls is None:
        blocks[rows] = components(own)
    count = blocks.max() + 1
    if weights is not None:
        means = total_by(blocks[rows], weights[rows], count) / np.bincount(blocks[rows])
        if not np.allclose(weights[rows], means[blocks[rows]], rtol=1e-10, atol=0):
            raise OrthoError(
                'order="full" cannot use weights that differ between connected rows: it conditions '
                "on all of them at once. Use a finite order, or drop the weights."
            )

    # Number the levels afresh within each block.
    owners = np.full(design.n_coded, count)
    for slot in own.slots:
        owners[slot] = blocks[rows]
    sizes, order = np.bincount(owners, minlength=count + 1), np.argsort(owners, kind="stable")
    columns = np.argsort(order) - (np.cumsum(sizes) - sizes)[owners]
    coded = sizes[:count].max()
    _check_size(own, coded + design.n_columns - design.n_coded)
    loadings = np.zeros((design.n_rows, coded))
    for slot in own.slots:
        loadings[np.flatnonzero(rows), columns[slot]] = 1.0
    if design.controls is not None:
        loadings = np.hstack([loadings, dense(design.controls)])
    whole = IndexRows(data.family, data.endog, data.exog, data.offset, weights, loadings)
    return FibreEquation(whole, blocks, rows)


def _check_size(design: EffectDesign, width: int) -> None:
    if width <= MOST_EFFECTS and width * design.n_rows <= MOST_ENTRIES:
        return
    controls = design.controls
    if isinstance(controls, np.ndarray) and any(
        len(np.unique(column)) > min(MOST_STEPS, 0.9 * len(column)) for column in controls.T
    ):
        raise NoOrthogonalMomentError(
            'order="full" has no informative moment here: with continuous controls the map from '
            "outcomes to the sufficient statistic is injective. Orders 0, 1 and 2 do not need ties."
        )
    raise OrthoError(
        f'order="full" is too large here: it would condition {design.n_rows:,} rows on {width:,} '
        f"effects at once, and the limits are {MOST_EFFECTS} effects and {MOST_ENTRIES:,} rows "
        "times effects. Tetrads scale further, for a logit with dyads or two factors alone and "
        "one row for each pair. Orders 0, 1 and 2 work."
    )
