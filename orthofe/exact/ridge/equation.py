"""The coefficients' global moment, and the worst bias that it can have."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.problem import Fold
from orthofe.estimation.usage import Reason
from orthofe.exact.functional.scores import chain_start
from orthofe.exact.ridge.cutting import pieces_of, ridge_of
from orthofe.exact.ridge.piece import Local, Piece
from orthofe.panel.effects import PanelEffects, PanelStep
from orthofe.panel.likelihoods.dynamic_panel import DynamicPanel
from orthofe.panel.projected_score import ProjectedScore

# A rough Jacobian takes one piece in this many.
_SKETCH = 8


class GlobalEquation(Equation):
    """The sum of the units' moments. The working prior gives a start, and no effect is estimated.

    A unit with a constant outcome stays, since its moment is small but not zero.
    """

    def __init__(self, fold: Fold[PanelEffects, PanelStep]) -> None:
        self.references, self.usage = fold.step.references, fold.step.usage
        self.panel = panel = self.references.panel
        if not panel.takes_row_weights:
            panel.refuse_row_weights("this model", "a logit, a probit, Poisson or least squares")
        self.ridge = ridge_of(fold.ridge, panel)
        self._drop_lone_rows()
        rows = self.usage.rows
        size = len(panel.starting_theta)
        self.pieces = pieces_of(self.references, rows, size) if size else []
        self.start = self.references.prior.theta
        metric = panel.metric(panel.blocks(rows), self.start)
        if metric is None:
            information = self._neyman(np.empty(0)).identified_information(self.start)
            metric = information / (panel.count(rows) @ panel.unit_weights)
        self.metric = metric
        if fold.guess is not None and panel.concave:
            self.start = fold.guess
        elif isinstance(panel, DynamicPanel):
            self.start = chain_start(self.references, metric)

    def _drop_lone_rows(self) -> None:
        panel, usage = self.panel, self.usage
        usage.drop(Reason.ONE_ROW, (panel.count(usage.rows) == 1)[panel.units])
        if isinstance(panel, DynamicPanel):
            lone = np.zeros(len(usage.rows), dtype=bool)
            for rows in panel.spell_rows(usage.rows):
                lone[rows] = len(rows) == 1
            usage.drop(Reason.LONE_SPELL, lone)
        usage.check_not_empty()

    def _neyman(self, metric: Array) -> ProjectedScore:
        rows = self.usage.rows
        return ProjectedScore(
            self.panel, self.panel.blocks(rows), self.references.shrunk(rows), 1, metric
        )

    def moment(self, theta: Array) -> Array:
        if not self.panel.admissible(theta):
            return np.full(len(theta), np.nan)
        scores = (piece.score(Local(piece, theta, self.ridge)) for piece in self.pieces)
        return sum((own.sum(axis=1) for own in scores), np.zeros(len(theta)))

    def moved(self, shift: Array) -> Equation:
        other = copy.copy(self)
        other.pieces = pieces_of(self.references.moved(shift), self.usage.rows, len(self.start))
        return other

    def _linearize(self, theta: Array, pieces: Sequence[Piece]) -> Linearization:
        scores, jacobian = np.zeros((self.panel.n_units, len(theta))), np.zeros((len(theta),) * 2)
        for piece in pieces:
            local = Local(piece, theta, self.ridge)
            scores[piece.block.units] += piece.score(local).T
            jacobian += piece.jacobian(local, self.metric)
        # The solver reads from this information whether the equation slopes down.
        return Linearization(scores.sum(axis=0), scores, jacobian, -(jacobian + jacobian.T) / 2)

    def linearize(self, theta: Array) -> Linearization:
        return self._linearize(theta, self.pieces)

    def rough_jacobian(self, theta: Array) -> Array | None:
        if len(self.pieces) < 2 * _SKETCH:
            return None
        sizes = [len(p.block.rows) * p.block.weights.sum() for p in self.pieces]
        few = slice(_SKETCH // 2, None, _SKETCH)
        return self._linearize(theta, self.pieces[few]).jacobian * (sum(sizes) / sum(sizes[few]))

    def other_starts(self) -> list[Array]:
        return [self.start / 2, 0 * self.start] if self.panel.concave else []

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        """Take the moment's variance from the sample, since no information equality holds."""
        return replace(result, information=result.scores.T @ result.scores)

    def information_share(self, theta: Array, result: Linearization) -> float:
        return self._neyman(self.metric).precision_share(theta, result)
