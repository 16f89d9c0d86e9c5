"""The fully orthogonal scores and averages of panels whose outcomes can be listed.

They use the working law of the effects and never the first step, which depends on a unit's own
outcomes; so they keep the original panel when the first step is held in other coordinates.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array, least_share
from orthofe.errors import NoOrthogonalMomentError, OrthoError
from orthofe.estimation.equation import Linearization, UnidentifiedError
from orthofe.estimation.solver import solve
from orthofe.estimation.target import Averaging, Totals, group_by_group, unit_totals
from orthofe.estimation.usage import Reason
from orthofe.exact.functional.differencing import EXACT, FunctionalEquation, means, plain_moments
from orthofe.exact.functional.outcomes import Enumerated, enumerate_outcomes
from orthofe.exact.functional.span import Span, SpanOfLogitChain, Working, find_spans, in_pieces
from orthofe.panel.density import DensityEquation
from orthofe.panel.equation import NO_INFORMATION, PanelEquation
from orthofe.panel.projected_score import ProjectedScore
from orthofe.panel.reference import Modes, References
from orthofe.series import Series, as_series, monomials

FINITE_ORDERS = "Every finite order works: use order=2, the default, or order=3."
_STARTING_ROWS = 15_000


class _ChainScore(FunctionalEquation):
    """The dynamic logit's, whose spans are known and need no check."""

    def rough_jacobian(self, theta: Array) -> Array:
        # Under the working law, the moments' slope is minus their variance.
        scores = self.scores(theta)
        return -(scores.T / self.spans[0].listed.block.panel.unit_weights) @ scores

    def diagnose(self, theta: Array, result: Linearization) -> list[str]:
        return []


def chain_start(references: References, metric: Array) -> Array:
    """Return a rough order 2, since a dynamic model's equation can have distant false roots."""
    panel: Any = references.panel
    few, prior = panel.units % -(-len(panel.units) // _STARTING_ROWS) == 0, references.prior
    few &= panel.usable
    rough = ProjectedScore(panel, panel.spells(few), Modes(panel.blocks(few), prior), 2, metric)
    root = solve(rough, prior.theta, metric, maxiter=15, tol=1e-2)
    return root.theta if root.converged else prior.theta


def chain_score(equation: PanelEquation) -> FunctionalEquation:
    """Return the score of the dynamic logit."""
    references, rows = equation.step.references, equation.usage.rows
    listed = enumerate_outcomes(references.panel, rows)
    depths = [1 + one.block.panel.n_functions(len(one.block.rows)) for one in listed]
    pieces: list[Any] = [p for one, depth in zip(listed, depths) for p in in_pieces(one, depth)]
    if equation.guess is None and equation.step.pilot is None:
        equation.start = chain_start(references, equation.measure())
    return _ChainScore([SpanOfLogitChain(p) for p in pieces], Working.of(references), False)


def density_score(equation: DensityEquation) -> FunctionalEquation:
    """Return the score of any density, raising if it says nothing about some parameter."""
    references, panel = equation.step.references, equation.panel
    blocks, working = enumerate_outcomes(panel, equation.usage.rows), Working.of(references)
    theta = references.prior.theta
    neyman, absorbed = equation.information(theta, references.prior.modes)[1:]
    if absorbed.any() and not equation.split:
        raise UnidentifiedError(np.flatnonzero(absorbed).tolist(), "the rows used")
    spans: list[Any] = [span for span in find_spans(blocks, theta, working)[0] if span.counts.any()]
    _keep_spanned(equation, spans)
    score = FunctionalEquation(spans, working, False)
    clear = np.concatenate([span.listed.block.units[span.clear] for span in spans])
    scores = (score.scores(theta) / np.sqrt(panel.unit_weights)[:, None])[clear]
    if not least_share(scores.T @ scores, neyman * np.outer(~absorbed, ~absorbed)) > NO_INFORMATION:
        raise NoOrthogonalMomentError(
            "No fully orthogonal moment of this model says anything about some parameter: they "
            "can come from rows that are alike, which is all that a probit offers, or leave a "
            f"parameter out. {FINITE_ORDERS}"
        )
    return score


def own_moments(equation: PanelEquation) -> FunctionalEquation:
    """Return the user's moments, raising unless each has a fully orthogonal version."""
    references = equation.step.references
    blocks = enumerate_outcomes(equation.panel, equation.usage.rows)
    theta, working = references.prior.theta, Working.of(references)
    spans, unclear = find_spans(blocks, theta, working)
    moments = FunctionalEquation(spans, working, True)
    exact = all((one.bias(one.everywhere()) < EXACT).all() for one in moments.at(theta))
    for listed in (piece for whole in unclear for piece in in_pieces(whole, 10)):
        points = working.around(working.centre(theta)[:, listed.block.units])
        mean, size, _ = means(listed, theta, points, plain_moments)
        exact = exact and bool((np.abs(mean) <= EXACT * size).all())
    if not exact:
        raise NoOrthogonalMomentError(
            "Some moment has no fully orthogonal version: no function of a unit's outcomes has "
            f"the same mean at every value of the effects. {FINITE_ORDERS}"
        )
    _keep_spanned(equation, spans)
    return moments


def _keep_spanned(equation: PanelEquation, spans: Sequence[Span]) -> None:
    """Drop the units that are in none of the spans."""
    if not spans:
        raise NoOrthogonalMomentError(
            "The model has no fully orthogonal moment: its likelihoods span every function of a "
            "unit's outcomes, or leave only some whose means are small but not zero, as a "
            f"probit's do. {FINITE_ORDERS}"
        )
    spanned = np.zeros(len(equation.usage.rows), dtype=bool)
    for span in spans:
        spanned[span.listed.block.rows] = True
    equation.drop(Reason.NO_EXACT_MOMENT, ~spanned)


@group_by_group
def exact_totals(step: Any, request: Averaging) -> Totals:
    """Sum functions of the outcomes whose means are the targets, or raise if a unit has none."""
    rows, theta, targets = step.regular | (step.signs != 0), request.theta, request.targets

    def function(listed: Enumerated, theta: Array, effects: Array, by_cell: Array) -> Array:
        basis = monomials(len(effects), 0)
        points = [Series(basis, [effect]) for effect in effects]
        values = (as_series(listed.target(t, theta, points), basis) for t in targets)
        factor = request.weights[listed.block.rows][:, None, None]
        return np.array([np.where(by_cell > 0, v.value * factor, 0.0) for v in values])

    try:
        blocks = enumerate_outcomes(step.references.panel, rows)
    except OrthoError as error:
        # Averages count units that the equation left out, which may be too long to list.
        raise NoOrthogonalMomentError(str(error)) from None
    working = Working.of(step.references)
    # A few units usually settle that there is no solution, which spares searching them all.
    for searched in ([block.select(slice(20)) for block in blocks], blocks):
        spans, unclear = find_spans(searched, theta, working)
        solutions = FunctionalEquation(spans, working, True)
        biases = (one.bias(one.everywhere(function), function) for one in solutions.at(theta))
        if unclear or not all((bias < EXACT).all() for bias in biases):
            raise NoOrthogonalMomentError(
                "No fully orthogonal moment exists for this average: in some units, no function "
                "of the outcomes has a mean equal to it at every value of the effects. Every "
                "finite order works: use order=2 or order=3."
            )

    def by_unit(move: Array) -> Array:
        values = np.zeros((len(targets), step.panel.n_units))
        for local in solutions.at(theta + move):
            values[:, local.listed.block.units] += local.at_observed(local.everywhere(function))
        return values

    return unit_totals(by_unit, request, rows)
