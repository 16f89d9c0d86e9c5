"""A panel's equation on one first step: which rows count, where to start, and how it fared."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.engine.debiasing import check_size
from orthofe.errors import no_information
from orthofe.estimation.equation import Equation, Linearization
from orthofe.estimation.problem import Fold
from orthofe.estimation.solver import solve
from orthofe.estimation.usage import Reason
from orthofe.panel.ascent import climbed
from orthofe.panel.likelihoods.linear_panel import LinearPanel
from orthofe.panel.modes import pooled_fit
from orthofe.panel.projected_score import Conditional, ConditionalPoisson, ProjectedScore

_LITTLE_INFORMATION, NO_INFORMATION = 0.1, 1e-9


class PanelEquation(Equation):
    """The projected score of a finite order, or else the ``exact`` score that a route supplies.

    ``blocks`` hold the rows in the equation. An exact score may drop rows and move the start.
    """

    def __init__(self, fold: Fold, exact: Callable[[Any], Equation] | None = None) -> None:
        panel, order = fold.problem.structure.panel, fold.problem.order
        if isinstance(order, int):
            check_size(panel.n_effects, order, int(panel.lengths.max()))
        if not panel.takes_row_weights:
            panel.refuse_row_weights("this model", "a logit, a probit, Poisson or least squares")
        self.order, self.step, self.split = order, fold.step, fold.parts is not None
        self.panel: Any = self.step.panel
        self.usage, self.guess = self.step.usage, fold.guess
        given = self.guess if self.step.pilot is None else self.step.pilot
        self.start = panel.starting_theta if given is None else given
        self._drop_uninformative()
        self.blocks = self.panel.blocks(self.usage.rows)
        closed = None if exact is None else exact(self)
        if closed is not None and not getattr(closed, "takes_row_weights", False):
            panel.refuse_row_weights(f'order="{order}" in this model', "order=2")
        if closed is None and panel.profiled and (order or self.step.is_mle):
            closed = ConditionalPoisson(self.blocks, panel.n_units)
        if closed is None or not panel.concave:
            self._choose_start()
        self.metric = self.measure()
        self.score = closed or self.at_order(int(order))
        if closed is not None:
            closed.metric = self.metric
        if self.guess is None and isinstance(closed, Conditional) and (few := closed.thinned()):
            rough = solve(few, self.start, self.metric, maxiter=15, tol=1e-2)
            self.start = rough.theta if rough.converged else self.start

    def drop(self, reason: Reason, rows: Array) -> None:
        """Take rows out of the equation once its blocks exist."""
        if (self.usage.rows & rows).any():
            self.usage.drop(reason, rows)
            self.blocks = self.panel.blocks(self.usage.rows)

    def _drop_uninformative(self) -> None:
        panel, usage, order, step = self.panel, self.usage, self.order, self.step
        in_sample = step.held is None and not self.split
        if in_sample or order == "full" or order >= panel.exhausting_order:
            lengths = panel.count(usage.rows)
            short = (lengths <= panel.ranks(usage.rows)) & (lengths > 0)
            if short.any():
                usage.drop(Reason.ONE_ROW, (short & (lengths == 1))[panel.units])
                usage.drop(Reason.SHORT, short[panel.units])
        usage.drop(Reason.CONSTANT, step.signs != 0)
        # With a split, every order keeps the same rows.
        ended = np.full(panel.n_units, True) if order == "full" else panel.exhausted(order)
        if not self.split and not step.is_mle and ended.any():
            usage.drop(Reason.CONSTANT, (panel.saturated(usage.rows) != 0) & ended[panel.units])
        usage.check_not_empty()
        if order != "full" and (spanned := panel.spanned(order, usage.rows)).any():
            usage.drop(Reason.SPANNED, spanned[panel.units])
            if not usage.rows.any():
                raise no_information(order)
        if in_sample and not step.is_mle and (count := panel.n_constant(usage.rows)):
            which = f"{count:,} units have a constant outcome. They stay"
            if Reason.CONSTANT in usage.reasons:
                which = (
                    "The units left out for a constant outcome have too few rows to say anything "
                    f"at order {order}. {count:,} longer ones with a constant outcome stay"
                )
            usage.notes.insert(
                0, f"{which} in the equation, since their shrunk effects are finite."
            )

    def _choose_start(self) -> None:
        panel, step = self.panel, self.step
        if step.held is None:
            pilot = step.reference.prior.theta
            self.start = self.start if self.guess is not None and panel.concave else pilot
        elif not panel.concave or panel.n_variances:
            effects = step.reference.at(self.start)
            self.start = pooled_fit(panel, self.blocks, self.start, effects, move_effects=False)[0]
        if step.is_mle and not panel.concave:
            self.drop(Reason.NO_EFFECT, step.drop_unsettled(self.start))
            self.usage.check_not_empty()

    def measure(self) -> Array:
        """Return the solver's metric."""
        metric = self.panel.metric(self.blocks, self.start)
        if metric is not None:
            return metric
        neyman = ProjectedScore(self.panel, self.blocks, self.step.reference, 1, np.empty(0))
        rows = self.panel.count(self.usage.rows) @ self.panel.unit_weights
        return neyman.identified_information(self.start) / rows

    def at_order(self, order: int) -> ProjectedScore:
        return ProjectedScore(self.panel, self.blocks, self.step.reference, order, self.metric)

    def moment(self, theta: Array) -> Array:
        return self.score.moment(theta)

    def moved(self, shift: Array) -> Equation:
        return self.score.moved(shift)

    def linearize(self, theta: Array) -> Linearization:
        return self.score.linearize(theta)

    def other_starts(self) -> list[Array]:
        # A first part's MLE overshoots, often onto a stretch where the equation is flat.
        index_model = self.panel.concave and not self.panel.n_variances
        starts = [self.start / 2, 0 * self.start] if index_model and self.start.any() else []
        if index_model and self.step.is_mle and isinstance(self.score, ProjectedScore):
            self.step.reference.restart()
            starts.insert(0, climbed(self.blocks, self.step.reference, self.start))
        return starts

    def rough_jacobian(self, theta: Array) -> Array | None:
        solved = self.step.is_mle and isinstance(self.panel, LinearPanel)
        return None if solved else self.score.rough_jacobian(theta)

    def finish(self, theta: Array, result: Linearization) -> Linearization:
        panel, equation = self.panel, self.score
        if not isinstance(equation, ProjectedScore):
            return equation.finish(theta, result)
        if self.step.is_mle and equation.order == 0:
            # The usual MLE's covariances use the expected information, as fixest's and nls's do.
            scale = panel.moment_scale(theta)
            bread = -scale[:, None] * equation.expected_information(theta)
            variance = equation.expected_information(theta, power=2) * np.outer(scale, scale)
            result = replace(result, information=variance, bread=bread)
        if panel.n_variances and (self.step.is_mle or equation.order >= 2):
            # Least-squares convention: the residual variance loses a degree for every parameter.
            rows, effects = np.count_nonzero(self.usage.rows), panel.ranks(self.usage.rows).sum()
            n_mean = len(theta) - panel.n_variances
            factor = (rows - effects * (equation.order >= 2)) / max(rows - effects - n_mean, 1)
            scale = np.full(len(theta), np.sqrt(factor))
            scale[panel.variances_in(theta)] = 1.0
            result = replace(result, information=result.information * np.outer(scale, scale))
        return result

    def diagnose(self, theta: Array, result: Linearization) -> list[str]:
        equation = self.score
        if not isinstance(equation, ProjectedScore):
            return equation.diagnose(theta, result)
        found = self.panel.cautions(equation.order)
        if self.panel.reads_effects(equation.order):
            self.step.reference.at(theta)
        if lost := int(
            (self.step.reference.unsettled & (self.panel.count(self.usage.rows) > 0)).sum()
        ):
            found.append(
                f"The first step did not settle for {lost:,} units, so the estimates may be "
                'unreliable. Try first_step="shrink" or other starting values.'
            )
        if equation.order < 2 or (equation.order == 2 and self.panel.keeps_information):
            return found
        share = self.information_share(theta, result)
        if abs(share) < NO_INFORMATION:
            raise no_information(self.order)
        if share < _LITTLE_INFORMATION:
            found.append(
                f"Order {self.order} leaves almost no information: {max(share, 0):.1%} of that at "
                "order 1, for the worst-hit combination of coefficients. Estimates are noisy and "
                "the equation may have no root. Use a lower order."
            )
        return found

    def information_share(self, theta: Array, result: Linearization) -> float:
        neyman = replace(self.at_order(1), blocks=self.panel.blocks(self.step.regular))
        share = neyman.share_kept(theta, self.score.finish(theta, result).information)
        enough_units = np.count_nonzero(self.panel.count(self.usage.rows)) >= 20 * len(theta)
        if self.order not in (0, 1, 2, "full") and enough_units:
            # At high orders a few units can dominate the moment, which only the sandwich shows.
            return float(np.fmin(share, neyman.precision_share(theta, result)))
        return share
