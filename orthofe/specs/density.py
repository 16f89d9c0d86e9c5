"""The specification of a model given by one row's log-density."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from orthofe.arrays import Array
from orthofe.columns.stored import snapped
from orthofe.errors import OrthoError, listed
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects, Structure
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.gmm import GMMSolution, solve_gmm
from orthofe.estimation.target import Target
from orthofe.families.density import Density
from orthofe.families.support import Continuous, Counts, Finite, Mixed, Support
from orthofe.formula.expression import Expression
from orthofe.panel.effects import PanelEffects
from orthofe.panel.likelihoods.density_panel import DensityPanel, Moment
from orthofe.sample.binding import Bound
from orthofe.sample.lags import lag_warnings
from orthofe.sample.sample import Sample
from orthofe.series import as_series, monomials, variables
from orthofe.specs.expression import ExpressionSpecification
from orthofe.targets.limits import WithLimit

MAX_COUNT = 100_000
_CHECKED_ROWS, _MASS_ERROR = 500, 1e-6


class DensitySpecification(ExpressionSpecification):
    """Any likelihood of independent rows; ``symbol`` is the outcome's name in the expressions.

    ``moments`` come as ``moment_0``, ``moment_1``, ..., with None for the scores. The sample's
    columns are those that the density reads, then those that only the moments do.
    """

    title = "General Likelihood"

    def __init__(
        self,
        sample: Sample,
        order: Order,
        expression: Expression,
        effects: dict[str, int],
        start: dict[str, float],
        symbol: str,
        outcome: str | Array,
        location: Expression | None,
        scale: Expression | None,
        weight_matrix: Array | None,
        reference: Array | None,
        mass_points: Array | None = None,
        **moments: Expression | None,
    ) -> None:
        if (points := mass_points if isinstance(outcome, str) else outcome) is not None:
            sample = replace(sample, endog=snapped(sample.endog, points))
        super().__init__(sample, order, effects, start)
        self.expression, self.symbol, self.outcome = expression, symbol, outcome
        self.weight_matrix, self.reference, self.mass_points = weight_matrix, reference, mass_points
        self._parts = {"location": location, "scale": scale, **moments}
        self.density = Density(self._bind(expression), self._support(location, scale))
        self.mean = self.density.mean
        self.idle = np.array([name not in expression.names for name in self.names])
        self.moments: list[Moment] = []
        for number in range(len(moments)):
            own = moments[f"moment_{number}"]
            self.moments += (
                np.flatnonzero(~self.idle).tolist() if own is None else [self._bind(own)]
            )
        self.likelihood = "moments" if self.moments else "density"
        self._check_moments()
        self.warnings += lag_warnings(sample)

    def settings(self) -> dict[str, Any]:
        names = "expression", "effects", "start", "symbol", "outcome", "weight_matrix", "reference"
        return {name: getattr(self, name) for name in (*names, "mass_points")} | self._parts

    def not_a_sum(self) -> str:
        if self.moments:
            return "your own moments are weighed by GMM, which reads every unit's at once"
        return super().not_a_sum()

    def _bind(self, expression: Expression) -> Bound:
        columns = [*self.sample.names, self.symbol]
        return Bound(expression, self.parameters, self.effect_symbols, columns)

    def _support(self, location: Expression | None, scale: Expression | None) -> Support:
        endog = self.sample.endog
        support: Support
        if not isinstance(self.outcome, str):
            invalid, valid = ~np.isin(endog, self.outcome), f"one of {listed(self.outcome, 10)}"
            support = Finite(self.outcome)
        elif self.outcome == "counts":
            invalid = (endog < 0) | (endog != np.round(endog)) | (endog > MAX_COUNT)
            valid = f"a whole number from 0 to {MAX_COUNT:,}"
            support = Counts(int(100 * endog.max()) + 5_000)
        else:
            assert location is not None and scale is not None
            positive = self.outcome == "positive"
            invalid, valid = (endog <= 0) & positive, "positive"
            support = Continuous(self._bind(location), self._bind(scale), positive)
            if (points := self.mass_points) is not None:
                invalid, valid = invalid & ~np.isin(endog, points), "positive or a mass point"
                support = Mixed.of(support, points, endog)
        if invalid.any():
            raise OrthoError(
                f"The outcome {self.sample.endog_name!r} must be {valid}, but holds "
                f"{listed(np.unique(endog[invalid]), 8)}. Recode it, or change outcome=."
            )
        return support

    def _check_moments(self) -> None:
        count, size = len(self.moments), len(self.names)
        if not size:
            raise OrthoError("The model has no parameter to estimate. Name at least one in start.")
        if 0 < count < size:
            raise OrthoError(
                f"There are {count} moments for {size} parameters. Add moments; the entry 'score' "
                "stands for the scores of the density's parameters."
            )
        if self.weight_matrix is not None and (count <= size or len(self.weight_matrix) != count):
            raise OrthoError(
                "weight_matrix needs more moments than parameters, and a row and a column for "
                f"each; there are {count} moments, {size} parameters and {len(self.weight_matrix)} "
                "rows."
            )

    def check_start(self) -> None:
        """Raise unless the model is finite at the start, and a density there and nearby."""
        size, params, effects = len(self.effects), self.starting_params, self.starting_effects
        basis, columns = monomials(size, 1, len(params)), [*self.columns, self.sample.endog]
        seeded = variables(basis, params, size), variables(basis, effects)
        functions = [("moment", m) for m in self.moments if not isinstance(m, int)]
        with np.errstate(all="ignore"):
            for label, function in [("log-density", self.density.function), *functions]:
                assert isinstance(function, Bound)
                function.check_row_by_row(params, size, columns)
                self.check_finite_at_start(label, function(*seeded, columns))

            def integrand(nodes: Any) -> Array:
                scores = nodes.stack(as_series(nodes.log, basis).terms[1:])
                return nodes.expect([1.0, *scores, *np.abs(scores)])

            some = [column[:: -(-len(column) // _CHECKED_ROWS)] for column in self.columns]
            sums = self.density.integrate(*seeded, some, integrand, 2 * len(basis) - 1, False)
        sums = sums.reshape(len(sums), -1)
        advice = "Include its constant terms, and check outcome="
        if self._parts["location"] is not None:
            advice += (
                ", location= and scale=; quadrature also needs a density without kinks, and any "
                "value with a probability of its own among mass_points="
            )
        if not (wrong := np.abs(sums[0] - 1)).max() < _MASS_ERROR:
            raise OrthoError(
                f"The density does not sum to one over the outcome: at the start it sums to "
                f"{sums[0, np.argmax(wrong)]:.8g} in some rows. {advice}."
            )
        moves = ~(np.abs(sums[1 : len(basis)]) <= _MASS_ERROR * sums[len(basis) :]).all(axis=1)
        if moves.any():
            raise OrthoError(
                "The density does not sum to one over the outcome, except at the start: its sum "
                f"moves with {listed(np.array([*self.effects, *self.names])[moves])}. {advice}."
            )

    def structure(self, by_row: bool) -> Structure:
        sample = self.sample
        if by_row and self.moments:
            raise OrthoError(
                "Your own moments are made orthogonal unit by unit, so clusters must contain whole "
                "units. Cluster on the id or on something coarser."
            )
        start = self.starting_params, self.starting_effects
        rows = sample.endog, sample.factors[0].codes, sample.weights
        own = self.moments, self.idle, self.reference
        return PanelEffects(DensityPanel(self.density, self.columns, start, *rows, *own), by_row)

    def solve(self, folds: Sequence[Any], options: Any, report: Any) -> Solution:
        if not self.moments:
            return super().solve(folds, options, report)
        units = self.sample.factors[0].codes
        first = np.unique(units, return_index=True)[1]
        clusters = [codes[first] for codes in options.clusters.values()]
        if options.cov_type == "nonrobust":
            folds[0].usage.notes.append(
                "With your own moments, 'nonrobust' is the sandwich over units without the factor "
                "G/(G-1): the likelihood does not give their variance over the population."
            )

        def plain(theta: Array) -> Any:
            return sum(fold.equation.plain_squares(theta) for fold in folds)

        return solve_gmm(
            folds, plain, self.weight_matrix, clusters, options.maxiter, options.tol, report
        )

    def statistics(self, estimate: Estimate) -> tuple[dict[str, Any], list[tuple[str, str]]]:
        data, facts = super().statistics(estimate)
        solution, *others = estimate.solutions
        if isinstance(solution, GMMSolution):
            weights = "two-step" if self.weight_matrix is None else "given weights"
            facts.append(("Moments", f"{len(self.moments)}{f', {weights}' * bool(solution.df)}"))
            if solution.df and not others:
                pvalue = float(stats.chi2.sf(solution.statistic, solution.df))
                data["jtest"] = solution.statistic, pvalue, solution.df
                facts.append((f"Hansen's J ({solution.df})", f"{solution.statistic:.3f}"))
                facts.append(("Prob(J)", f"{pvalue:.3f}"))
        return data, facts

    def completed(self, targets: Mapping[str, Target]) -> Mapping[str, Target]:
        rows = self.density, self.columns, self.sample.endog
        return {name: WithLimit(target, *rows) for name, target in targets.items()}

    def draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        own = effects[0].reshape(len(effects[0]), -1)[self.sample.factors[0].codes].T
        finite, drawn = np.isfinite(own).all(axis=0), np.array(self.sample.endog)
        with np.errstate(all="ignore"):
            columns = [column[finite] for column in self.columns]
            drawn[finite] = self.density.draw(theta, own[:, finite], columns, rng)
        return drawn
