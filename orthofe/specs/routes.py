"""The choice of route: how a model's factors are treated, and the estimator that follows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from orthofe.crossed.algebra import EffectDesign
from orthofe.crossed.algebra.second_order import is_within_limits
from orthofe.crossed.data import has_small_basis
from orthofe.crossed.glm import GLMEquation
from orthofe.crossed.linear import LinearEquation
from orthofe.crossed.nls.score import NLSEquation, nls_totals
from orthofe.crossed.totals import index_totals
from orthofe.errors import OrthoError
from orthofe.estimation.equation import Equation, Order
from orthofe.estimation.first_step import Structure
from orthofe.estimation.fitting import Solution, solve_folds
from orthofe.estimation.problem import BoundBias, Fold, Problem, SumTargets
from orthofe.exact.categories import CategoryEquation
from orthofe.exact.conditional import conditional_score
from orthofe.exact.crossed_conditional import ConditionalEquation, uses_tetrads
from orthofe.exact.functional.scores import chain_score, density_score, exact_totals, own_moments
from orthofe.exact.ridge.averages import bias_bounds, global_totals
from orthofe.exact.ridge.cutting import is_conditional, obstacle
from orthofe.exact.ridge.equation import GlobalEquation
from orthofe.factors.correction import solve_carried, solve_stiffening
from orthofe.factors.effects import FactorEffects
from orthofe.factors.profiled import ProfiledEffects, solve_profiled
from orthofe.factors.sparseness import sparse_warnings
from orthofe.families import Family
from orthofe.panel.density import DensityEquation, MomentEquation
from orthofe.panel.dynamic import DynamicEquation
from orthofe.panel.dynamic_totals import dynamic_totals
from orthofe.panel.effects import PanelEffects
from orthofe.panel.equation import PanelEquation
from orthofe.panel.sequential.autoregression import AutoregressionEquation
from orthofe.panel.sequential.feedback import FeedbackEquation
from orthofe.panel.sequential.totals import own_row_totals
from orthofe.panel.totals import panel_totals


class Route(NamedTuple):
    """The equation of a moment, and any sums of targets that are orthogonal in the same way."""

    equation: Callable[[Fold], Equation]
    totals: SumTargets | None = None
    bias: BoundBias | None = None


_GLOBAL = Route(GlobalEquation, global_totals, bias_bounds)
ROUTES = {
    ("index", "panel", "finite"): Route(PanelEquation, panel_totals),
    ("index", "panel", "full"): Route(partial(PanelEquation, exact=conditional_score)),
    ("index", "panel", "global"): _GLOBAL,
    ("index", "crossed", "finite"): Route(GLMEquation, index_totals),
    ("index", "crossed", "full"): Route(ConditionalEquation),
    ("linear", "panel", "finite"): Route(PanelEquation, panel_totals),
    ("linear", "crossed", "finite"): Route(LinearEquation, index_totals),
    ("autoregression", "panel", "finite"): Route(AutoregressionEquation, panel_totals),
    ("linear feedback", "panel", "finite"): Route(FeedbackEquation, panel_totals),
    ("poisson feedback", "panel", "finite"): Route(FeedbackEquation, own_row_totals),
    ("nls", "panel", "finite"): Route(PanelEquation, panel_totals),
    ("nls", "crossed", "finite"): Route(NLSEquation, nls_totals),
    ("dynamic", "panel", "finite"): Route(DynamicEquation, dynamic_totals),
    ("dynamic", "panel", "full"): Route(partial(DynamicEquation, exact=chain_score), exact_totals),
    ("dynamic", "panel", "global"): _GLOBAL,
    ("density", "panel", "finite"): Route(DensityEquation, panel_totals),
    ("density", "panel", "full"): Route(
        partial(DensityEquation, exact=density_score), exact_totals
    ),
    ("density", "panel", "global"): _GLOBAL,
    ("outcome", "panel", "finite"): Route(PanelEquation, panel_totals),
    ("outcome", "panel", "full"): Route(CategoryEquation),
    ("outcome", "panel", "global"): _GLOBAL,
    ("moments", "panel", "finite"): Route(MomentEquation, panel_totals),
    ("moments", "panel", "full"): Route(partial(MomentEquation, exact=own_moments), exact_totals),
}


def totals_of(likelihood: str, kind: str) -> dict[str, SumTargets]:
    """Return the sums of targets that a model offers, whichever moment it was fitted by."""
    found = {key[2]: one.totals for key, one in ROUTES.items() if key[:2] == (likelihood, kind)}
    return {moment: totals for moment, totals in found.items() if totals}


def global_obstacle(likelihood: str, structure: Structure) -> str:
    """Say what order "global" needs that a model lacks, or nothing if it has that order."""
    if (likelihood, "panel", "global") not in ROUTES:
        return "needs the likelihood of an outcome with a finite set of values"
    if not isinstance(structure, PanelEffects):
        return "needs a unit, with only smaller factors beside it, and not dyads or controls"
    return obstacle(structure.panel)


def route(likelihood: str, structure: Any, order: Order, linear_in_effects: bool) -> Problem:
    """Return the problem of a model at an order that it has."""
    kind = "panel" if isinstance(structure, PanelEffects) else "crossed"
    # Where the mean is linear in the effects, order 2 is fully orthogonal.
    if linear_in_effects and (isinstance(order, str) or (kind == "crossed" and order > 2)):
        order = 2
    bias = ROUTES[likelihood, kind, order].bias if order == "global" else None
    if order == "global" and is_conditional(structure.panel):
        order = "full"
    equation = ROUTES[likelihood, kind, "finite" if isinstance(order, int) else order].equation
    additive = equation is not ConditionalEquation
    return Problem(structure, order, equation, totals_of(likelihood, kind), additive, bias)


def solve(folds: Sequence[Fold], maxiter: int, tol: float, report: Any) -> Solution:
    """Solve the sum of the folds' equations as their structure of effects requires."""
    structure = folds[0].problem.structure
    if not isinstance(structure, FactorEffects):
        return solve_folds(folds, maxiter, tol, report)
    solver = solve_profiled if isinstance(structure, ProfiledEffects) else solve_carried
    return solve_stiffening(solver, folds, maxiter, tol, report)


# Effects carried in theta: their number, and that times the units, or times the rows if those are
# the observations.
MOST_CARRIED, MOST_ENTRIES = 3_000, 100_000_000
# Profiled effects: their number, and the entries of their sparse Jacobian.
MOST_LEVELS, MOST_PAIRS = 500_000, 100_000_000
# Profiling takes a pass for each row of a unit, and pays from this many levels, or entries.
_MANY_LEVELS, _MANY_ENTRIES = 100, 30_000_000
# Periods are few if they are at most so many, with so many rows each. Their noise stays in
# order="full", so tetrads are preferred unless there are so many units for each.
_MOST_PERIODS, _FEWEST_ROWS, _UNITS_PER_PERIOD = 500, 20, 5
# The rows from which a table is long, and its most cells for each row if it is full.
_LONG_TABLE, _FULL_TABLE = 100_000, 1.5
# The exact projection serves a sparse design up to these units times the other levels squared.
_AFFORDABLE = 1e9
# The likelihoods whose equations can take the effects as offsets.
_WITH_OFFSETS = ("index", "outcome", "dynamic")


@dataclass(frozen=True)
class Case:
    """What the treatment of the factors beside the unit depends on.

    Attributes
    ----------
    design : EffectDesign
        The effects after the formula's bar, led by the unit.
    family : Family or None
        That of a static model with one index, which alone has an exact crossed projection.
    first_step : {"shrink", "mle", "supplied"}
    summed : bool
        Whether the fit must be a sum over units, as it is on partitions.
    bulky : bool
        Whether the sample is so long, or has so many dummies, that time or memory decides.
    sparseness : callable
        Forecasts the bias, in standard errors, that the correction leaves.
    lopsided : callable
        Says whether a large level's outcome is nearly constant, which stalls the exact projection.
    """

    likelihood: str
    order: Order
    design: EffectDesign
    family: Family | None
    n_indices: int
    weighted: bool
    by_row: bool
    first_step: str
    split: bool
    summed: bool
    sparseness: Callable[[], float]
    lopsided: Callable[[], bool]
    bulky: bool = False

    @property
    def is_usual(self) -> bool:
        """Whether this is order 2 of a nonlinear model that has an exact projection."""
        return self.order == 2 and self.family is not None and not self.family.linear


class Choice(NamedTuple):
    """The exact ``crossed`` projection, or the panel with effects ``carried`` or ``profiled``."""

    kind: Literal["crossed", "carried", "profiled"]
    corrected: bool = False
    warnings: Sequence[str] = ()


def has_few_periods(design: EffectDesign) -> bool:
    """Say whether the factors beside the unit have few levels, each with many rows."""
    return (
        design.dyads is None
        and design.controls is None
        and design.n_others <= min(_MOST_PERIODS, design.n_leading - 1)
        and design.n_others * design.n_leading <= MOST_ENTRIES
        and design.n_rows >= _FEWEST_ROWS * sorted(design.sizes)[-2]
    )


def is_long_table(design: EffectDesign) -> bool:
    """Say whether least squares and Poisson are quicker as a panel, which costs as if balanced."""
    cells = design.n_others * design.n_leading
    return design.n_rows >= _LONG_TABLE and cells <= _FULL_TABLE * design.n_rows


def choose(case: Case) -> Choice:
    """Say how to treat the factors beside the unit, whether they are spelt as dummies or not."""
    design, order = case.design, case.order
    held = case.first_step == "supplied" or (case.split and case.first_step == "mle")
    corrected = order == "global" or (order not in (0, 1, "full") and not held)
    if case.likelihood == "linear":
        # Its variance is corrected at every order from 2, and nothing else needs it.
        corrected = order not in (0, 1) and not held
    elif case.likelihood not in _WITH_OFFSETS:
        corrected = False
    if design.dyads is not None or design.controls is not None:
        return Choice("crossed")
    if design.n_others and not case.summed and _is_crossed(case):
        return Choice("crossed")
    noisy = corrected and case.likelihood != "linear" and not case.summed
    warnings = sparse_warnings(case.sparseness()) if noisy else []
    if not design.n_others:
        return Choice("carried", corrected, warnings)
    if not warnings:
        return Choice(_form(case, held), corrected)
    if case.is_usual and not case.weighted and not case.family.multiplicative:  # type: ignore[union-attr]
        work = design.layout.heights @ design.layout.widths**2.0
        if work <= _AFFORDABLE and is_within_limits(design.layout) and not case.lopsided():
            return Choice("crossed")
    return Choice(_form(case, held), corrected, warnings)


def _is_crossed(case: Case) -> bool:
    """Say whether the model takes the projection on all its effects, whatever its design."""
    design, order, family = case.design, case.order, case.family
    if family is None:
        return False
    if family.linear or order in (0, 1):
        # The panel gives the same numbers, and holds neither dummies nor scores by row.
        return not (case.bulky and has_few_periods(design))
    if order == "global":
        return not family.binary
    if order == "full":
        many = design.n_leading >= _UNITS_PER_PERIOD * design.n_others
        return not has_few_periods(design) or (not many and uses_tetrads(family, design))
    if case.weighted or (case.first_step == "shrink" and not case.split):
        return False
    return is_within_limits(design.layout) if order == 2 else has_small_basis(design, order)


def _form(case: Case, held: bool) -> Literal["carried", "profiled"]:
    """Choose the quicker way to solve for the smaller factors, or raise if they are too large."""
    design, count = case.design, case.design.n_others * case.n_indices
    entries = count * (design.n_rows if case.by_row else design.n_leading)
    lengths = np.bincount(design.factors[design.leader or 0])
    needs = {
        f'order="{case.order}"': isinstance(case.order, str),
        "a multinomial logit": case.n_indices > 1,
        "a split or a supplied first step": case.split or held,
        "lags or feedback in this class": case.likelihood not in _WITH_OFFSETS,
        "a Dask frame": case.summed,
    }
    reasons = [reason for reason, found in needs.items() if found]
    fits = count <= MOST_CARRIED and entries <= MOST_ENTRIES
    # The MLE's covariance keeps its usual convention where it can.
    many = case.order not in (0, 1) and count > max(_MANY_LEVELS, 3 * int(lengths.max()))
    if fits and (reasons or not (many or entries > _MANY_ENTRIES)):
        return "carried"
    if reasons:
        each = "rows, since clusters cut across the units" if case.by_row else "units"
        raise OrthoError(
            f"With {reasons[0]}, the factors beside the unit may have {MOST_CARRIED:,} effects, "
            f"and {MOST_ENTRIES:,} for their number times the {each}; they have {count:,} and "
            f"{entries:,}. Use coarser factors, or order 2 of a model with one index, in memory "
            "and without a split."
        )
    pairs = min(count**2, (np.minimum(lengths * (len(design.factors) - 1), count) ** 2.0).sum())
    if count > MOST_LEVELS or pairs > MOST_PAIRS:
        raise OrthoError(
            f"The factors beside the unit may have {MOST_LEVELS:,} levels, with {MOST_PAIRS:,} "
            f"pairs of them in the same unit; they have {count:,}, and up to {pairs:,.0f} pairs. "
            "Use coarser factors, or order=0."
        )
    return "profiled"
