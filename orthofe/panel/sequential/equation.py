"""What the equations of sequential panels share: their rows, their variance, and their fold."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.first_step import first_step
from orthofe.estimation.problem import Fold, Problem
from orthofe.estimation.usage import Reason
from orthofe.panel.blocks import total_weight
from orthofe.panel.sequential.panel import SequentialBlock, SequentialPanel, demeaned


class SequentialEquation(Equation):
    """A sum over blocks that reads no first step.

    ``working`` holds what was taken from all the rows. Any values leave the moments' mean at zero.
    """

    blocks: list[SequentialBlock]
    working: Any

    def __init__(self, fold: SequentialFold) -> None:
        self.panel: SequentialPanel = fold.step.panel
        self.usage, self.guess = fold.step.usage, fold.guess
        self.panel.refuse_row_weights("a model with lags or feedback", "order=0")
        self.usage.drop(Reason.ONE_ROW, (self.panel.count(self.usage.rows) == 1)[self.panel.units])

    @abstractmethod
    def unit_scores(self, theta: Array) -> Array:
        """Return the (k, units) terms of the moment."""

    @abstractmethod
    def row_scores(self, theta: Array) -> Iterator[tuple[SequentialBlock, Array]]:
        """Yield each block with its (k, rows, units) shares of those, before weighting."""

    def moment(self, theta: Array) -> Array:
        return self.unit_scores(theta).sum(axis=1)

    def _measure(self, gram: Array, start: Array) -> None:
        """Set the solver's start and metric, given the regressors' cross-product within units."""
        self.start = start if self.guess is None else self.guess
        self.metric = gram / total_weight(self.blocks)
        if self.panel.linear:
            at = self.panel.variance_at
            self.metric /= start[at]
            self.metric[at, at] = 1 / (2 * start[at] ** 2)

    def _with_variance(self, theta: Array) -> Array:
        """Return theta with the variance of its residuals, if the model has one."""
        if self.panel.linear:
            squares = freedom = 0.0
            for block in self.blocks:
                squares += (demeaned(block.endog - block.linear(theta)) ** 2).sum(0) @ block.weights
                freedom += (len(block.rows) - 1) * block.weights.sum()
            theta[self.panel.variance_at] = squares / freedom or 1.0
        return theta


def variance_scores(block: SequentialBlock, theta: Array, within: Array) -> Array:
    """Return each unit's squared residuals within it, less their mean under the model."""
    return (
        np.einsum("tn,tn->n", within, within) - (len(within) - 1) * theta[block.panel.variance_at]
    )


def variance_slope(block: SequentialBlock, within: Array) -> Array:
    """Differentiate their weighted sum."""
    slope = -2 * block.regressors.total(within * block.weights)
    slope[block.panel.variance_at] = -(len(within) - 1) * block.weights.sum()
    return slope


class SequentialFold(Fold):
    """A fold whose first step serves only effects, predictions and averages."""

    # Working values from a fit to other units.
    given: Any = None

    @cached_property
    def step(self) -> Any:
        structure = self.problem.structure
        # A linear model's effects are least squares, whatever prior weighs its moments.
        choice = "mle" if structure.panel.linear else self.choice
        return self._counting_left_out(first_step(structure, 1, choice, None, self.guess))

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        if not self.problem.structure.by_row:
            return result
        equation: Any = self.equation
        scores = np.zeros((len(self.usage.rows), len(theta)))
        for block, own in equation.row_scores(theta):
            scores[block.rows] = np.moveaxis(own * block.weights, 0, -1)
        return replace(result, scores=scores)


class SequentialProblem(Problem):
    """A problem whose folds are those."""

    @property
    def fold_type(self) -> type[Fold]:
        return SequentialFold
