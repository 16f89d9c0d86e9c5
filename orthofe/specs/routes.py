"""The one table from a likelihood, a structure of effects and an order to an estimator."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from orthofe.crossed.glm import GLMEquation
from orthofe.crossed.linear import LinearEquation
from orthofe.crossed.nls.score import NLSEquation, nls_totals
from orthofe.crossed.period_noise import NoisyPeriods, PeriodEquation, period_totals
from orthofe.crossed.totals import index_totals
from orthofe.estimation.equation import Equation, Order
from orthofe.estimation.first_step import Structure
from orthofe.estimation.problem import Fold, Problem
from orthofe.exact.categories import CategoryEquation
from orthofe.exact.conditional import conditional_score
from orthofe.exact.crossed_conditional import ConditionalEquation
from orthofe.exact.functional.scores import chain_score, density_score, exact_totals, own_moments
from orthofe.exact.ridge.averages import bias_bounds, global_totals
from orthofe.exact.ridge.cutting import is_conditional, obstacle
from orthofe.exact.ridge.equation import GlobalEquation
from orthofe.panel.density import DensityEquation, MomentEquation
from orthofe.panel.dynamic import DynamicEquation, dynamic_totals
from orthofe.panel.effects import PanelEffects
from orthofe.panel.equation import PanelEquation
from orthofe.panel.sequential.autoregression import AutoregressionEquation
from orthofe.panel.sequential.feedback import FeedbackEquation
from orthofe.panel.sequential.totals import own_row_totals
from orthofe.panel.totals import panel_totals


class Route(NamedTuple):
    """The equation of a moment, and any sums of targets that are orthogonal in the same way."""

    equation: Callable[[Fold], Equation]
    totals: Any = None
    bias: Any = None


_GLOBAL = Route(GlobalEquation, global_totals, bias_bounds)
ROUTES = {
    ("index", "panel", "finite"): Route(PanelEquation, panel_totals),
    ("index", "panel", "full"): Route(partial(PanelEquation, exact=conditional_score)),
    ("index", "periods", "finite"): Route(PeriodEquation, period_totals),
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


def totals_of(likelihood: str, kind: str) -> dict[str, Any]:
    """Return the sums of targets that a model offers, whichever moment it was fitted by."""
    found = {key[2]: one.totals for key, one in ROUTES.items() if key[:2] == (likelihood, kind)}
    return {moment: totals for moment, totals in found.items() if totals}


def global_obstacle(likelihood: str, structure: Structure) -> str:
    """Say what order "global" needs that a model lacks, or nothing if it has that order."""
    if (likelihood, "panel", "global") not in ROUTES:
        return "needs the likelihood of an outcome with a finite set of values"
    if not isinstance(structure, PanelEffects):
        return "needs one panel id, with at most the effects of a few periods beside it"
    return obstacle(structure.panel)


def route(likelihood: str, structure: Any, order: Order, linear_in_effects: bool) -> Problem:
    """Return the problem of a model at an order that it has."""
    kind = "panel" if isinstance(structure, PanelEffects) else "crossed"
    kind = "periods" if isinstance(structure, NoisyPeriods) else kind
    # Where the mean is linear in the effects, order 2 is fully orthogonal.
    if linear_in_effects and (isinstance(order, str) or (kind == "crossed" and order > 2)):
        order = 2
    bias = ROUTES[likelihood, kind, order].bias if order == "global" else None
    if order == "global" and is_conditional(structure.panel):
        order = "full"
    equation = ROUTES[likelihood, kind, "finite" if isinstance(order, int) else order].equation
    additive = equation is not ConditionalEquation
    return Problem(structure, order, equation, totals_of(likelihood, kind), additive, bias)
