"""What results ask of a model: its problem, its effects, and its targets."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import NoOrthogonalMomentError, OrthoError
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Effects, Structure
from orthofe.estimation.fitting import Estimate, Solution
from orthofe.estimation.problem import Fold, Problem
from orthofe.estimation.target import Target
from orthofe.exact.functional.differencing import FunctionalEquation
from orthofe.exact.ridge.cutting import ridge_of
from orthofe.families.laws import of_category
from orthofe.identify.choices import Choices, read_choices
from orthofe.panel.prior import PriorRule
from orthofe.sample.effects import EffectSet
from orthofe.sample.new_data import NewRows
from orthofe.sample.sample import Sample
from orthofe.specs.routes import global_obstacle, route, solve, totals_of
from orthofe.targets.partial_effects import PartialEffects, TreatmentEffect

_MOST_COUNTS_SHOWN = 3
# Up to this many rows a unit, clustered effects can bias a probit's finite orders by over 3%.
_SHORT = 20
BOUNDS_NOTE = (
    "The bounds allow for the worst bias under any law of the effects, to first order in the "
    "coefficients; their interval adds sampling error."
)


def of_index(name: str, label: Any) -> str:
    """Name a regressor's coefficient, or an effect, in the index with one of `index_labels`."""
    return name if label is None else of_category(name, label)


class Specification(ABC):
    """A model on a sample at an order, free of statsmodels' interface.

    Subclasses take the sample, the order and their own ``settings``, which are plain data.
    ``notes`` go in the summary; ``warnings`` do too, and are issued when the model is fitted.
    """

    title: str
    likelihood: str
    names: list[str]
    exog: Array
    n_variances = 0
    # Whether the rows are a part of a larger sample, whose fit adds up those of its parts.
    on_partitions = False
    linear_in_effects = False
    # Why order="full" does not exist, if the likelihood alone rules it out.
    no_full_moment = ""

    def __init__(self, sample: Sample, order: Order) -> None:
        self.sample, self.order = sample, order
        self.notes, self.warnings = list(sample.notes), list(sample.warnings)

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return the constructor's other arguments."""

    def on(self, sample: Sample) -> Specification:
        """Return the same model on another sample."""
        return type(self)(sample, self.order, **self.settings())

    def at_order(self, order: Order) -> Specification:
        """Return the same model at another order."""
        other = copy.copy(self)
        other.order = order
        return other

    def screened(self) -> Specification:
        """Return the model without what is perfectly separated, where that can be found."""
        return self

    def not_a_sum(self) -> str:
        """Say why a fit is more than a sum over units, given `working_values`; else nothing."""
        if self.order == "global":
            return 'order="global" sets its ridge and bounds its bias on all the units at once'
        if self.sample.dyads is not None:
            return "each row of a network belongs to two nodes"
        if self.sample.controls is not None:
            return "controls are projected out of all the rows at once"
        return ""

    def working_values(self, fold: Fold) -> dict[str, Any]:
        """Return what a panel's fit took from all its rows, though any values would be valid."""
        references = fold.step.references
        # The first step takes its prior only when effects are first asked for.
        if fold.choice == "shrink" or self.n_variances or "prior" in vars(references):
            return {"prior": PriorRule.of(references.prior, references.panel)}
        return {}

    def hold_working_values(self, fold: Fold, values: Mapping[str, Any]) -> None:
        """Give a fold that has no equation yet the `working_values` of a fit to other units."""
        if "prior" in values:
            references = fold.step.references
            references.prior = values["prior"].on(references.panel)

    @abstractmethod
    def structure(self, by_row: bool) -> Structure:
        """Reduce the model to arrays; ``by_row`` makes rows the observations even in a panel."""

    def structure_for(self, by_row: bool, options: Any) -> Structure:
        """Return `structure`, or another where a fit's options choose among several."""
        return self.structure(by_row)

    def problem(self, by_row: bool, options: Any = None) -> Problem:
        """Return the model's estimator at its order; without options, for supplied effects."""
        works = "Every finite order works" if self.sample.is_panel else "Orders 0, 1 and 2 work"
        if self.order == "full" and self.no_full_moment:
            other = ', or order="global"' if self.is_binary_panel else ""
            raise NoOrthogonalMomentError(
                f"{self.no_full_moment}, so no informative fully orthogonal moment exists and "
                f'order="full" is not available. {works}: use the default{other}.'
            )
        structure = self.structure_for(by_row, options)
        if self.order == "global" and (needs := global_obstacle(self.likelihood, structure)):
            full = "" if self.no_full_moment else ', and so does "full" where it exists'
            raise NoOrthogonalMomentError(f'order="global" {needs}. {works}{full}: use order=2.')
        return route(self.likelihood, structure, self.order, self.linear_in_effects)

    @property
    def index_labels(self) -> list[Any]:
        """The category of each index that has its own coefficients; None for the only one."""
        law = getattr(self, "law", None)
        return list(law.labels[1:]) if law is not None and law.unordered else [None]

    @property
    def has_panel_form(self) -> bool:
        """Whether there is one panel id, or one beside periods that can be coefficients."""
        return self.sample.is_panel

    @property
    def is_binary_panel(self) -> bool:
        """Whether this is a logit or a probit that has order "global"."""
        binary = getattr(getattr(self, "family", None), "binary", False)
        return binary and self.sample.loadings is None and self.has_panel_form

    def advice(self) -> list[str]:
        """Return notes on what this order guarantees, or on how to check it."""
        sample, family = self.sample, getattr(self, "family", None)
        if self.order == "global":
            if self.likelihood == "index" and not self.no_full_moment:
                return ["The coefficients are the conditional logit's, which have no bias."]
            return [BOUNDS_NOTE, "The first step serves only fixed_effects and predictions."]
        if family is None or family.canonical or not isinstance(self.order, int):
            return []
        units = max((len(ids.labels) for ids in sample.factors), default=0)
        size = len(sample) if sample.trials is None else sample.trials.sum()
        if size > _SHORT * units or not self.is_binary_panel:
            return []
        return [
            f'In a short {family.name}, check these against order="global", as fit_path() does.'
        ]

    @property
    def solves_full_targets(self) -> bool:
        """Whether averages take order "full", raising where a target has no such moment."""
        return "full" in totals_of(self.likelihood, "panel" if self.sample.is_panel else "crossed")

    def solve(self, folds: Sequence[Fold], options: Any, report: Any) -> Solution:
        """Solve one split's equation."""
        return solve(folds, options.maxiter, options.tol, report)

    def estimate(
        self, solutions: Sequence[Solution], observations: Array, options: Any
    ) -> Estimate:
        """Combine the splits' solutions; a model with an earlier stage adds that stage's noise."""
        return Estimate(solutions, observations, bool(options.clusters))

    def statistics(self, estimate: Estimate) -> tuple[dict[str, Any], list[tuple[str, str]]]:
        """Return plain data for the results' further members, and facts for the summary."""
        if self.order == "global":
            (solution,) = estimate.solutions
            (fold,), size = solution.folds, len(self.names)
            bias = fold.bias(
                solution.theta, solution.solve_bread(np.eye(len(solution.theta)))[:size]
            )
            return {"bias": bias}, [
                ("Ridge", f"{ridge_of(fold.ridge, fold.problem.structure.panel):.3g}")
            ]
        scores = [getattr(fold.equation, "score", None) for fold, _ in estimate.folds]
        found = [score.counts() for score in scores if isinstance(score, FunctionalEquation)]
        if not (counts := dict(sorted({n: c for one in found for n, c in one.items()}.items()))):
            return {}, []
        text = ", ".join(f"{count:,} (T={length})" for length, count in counts.items())
        if len(counts) > _MOST_COUNTS_SHOWN:
            text = f"{min(counts.values()):,} to {max(counts.values()):,}"
        return {"n_exact_moments": counts}, [("Exact moments", text)]

    def remarks(self, estimate: Estimate, covariance: Array) -> tuple[list[str], list[str]]:
        """Return any notes and warnings on the estimates, given their covariance."""
        return [], []

    def default_first_step(self, split: bool) -> str:
        """Return the first step to use when the user names none."""
        return "mle" if self.order in (0, 1) else "shrink"

    def check_estimable(self) -> None:  # noqa: B027
        """Raise if the data give some parameter no finite estimate, where that is cheap to know."""

    def choices(self) -> Choices:
        """Say whether each group has exactly one success, and what follows for the mean."""
        # A logit's global coefficients are the conditional logit's.
        order = "full" if self.order == "global" else self.order
        return read_choices(self.sample, getattr(self, "family", None), order)

    def split_groups(self) -> Array:
        """Return the groups within which rows are split."""
        sets = self.sample.id_sets
        if not sets:
            return np.zeros(len(self.sample), dtype=int)
        codes = max(sets, key=lambda ids: len(ids.labels)).codes
        return codes if codes.ndim == 1 else codes.min(axis=1)

    @property
    @abstractmethod
    def effect_sets(self) -> list[EffectSet]:
        """The arrays of effects, in the order of the problem's."""

    @property
    @abstractmethod
    def effect_symbols(self) -> dict[str, int]:
        """The position, among the effects that a target is passed, of each name for one."""

    def exact_order(self, log: bool) -> int | None:
        """Return any order at which averages of the mean, or its log, are fully orthogonal."""
        return None

    def default_target_order(self) -> int:
        """Return the order for averages after a "full" fit that has no fully orthogonal ones."""
        return 3 if self.sample.is_panel else 2

    def refuse_full_target(self) -> NoOrthogonalMomentError:
        """Explain why an average cannot be fully orthogonal."""
        return NoOrthogonalMomentError(
            f"No fully orthogonal moment is available for this average in a {self.title} model: "
            "that needs a function of a unit's outcomes whose mean equals the target at every "
            "value of the effects, and in a short panel there is none. Every finite order works: "
            f"use order={self.default_target_order()}."
            + (' With order="global" the bias is bounded.' if self.is_binary_panel else "")
        )

    @abstractmethod
    def predict(
        self, theta: Array, effects: Effects, rows: NewRows, which: str
    ) -> tuple[Array, Array]:
        """Return predictions for new rows, and flag those whose effects are not known."""

    @abstractmethod
    def partial_effects(
        self, method: str, dummy: bool, at: Mapping[str, Any], count: bool = False
    ) -> PartialEffects:
        """Return one target for each original variable, with some variables set as in ``at``."""

    def completed(self, targets: Mapping[str, Target]) -> Mapping[str, Target]:
        """Give targets of the mean their last form, such as one for each of several categories."""
        return targets

    @abstractmethod
    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        """Return the mean at new covariates, and its difference from the mean at the sample's."""

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        """Return the effect of a 0/1 column or, with None, of the formula's ``sunab`` term."""
        raise OrthoError(f"A {self.title} model has no effect on the treated.")

    @abstractmethod
    def draw(
        self, theta: Array, effects: Effects, fitted: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the sample's outcomes from the fitted model."""

    def with_outcome(self, endog: Array) -> Specification:
        """Return the same model with other outcomes."""
        return self.on(replace(self.sample, endog=endog))
