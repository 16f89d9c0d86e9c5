"""How the expected moment moves when the effects are wrong, by simulation on the user's design."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.display import plots
from orthofe.errors import OrthoError, check_count, unknown
from orthofe.estimation.equation import Equation, read_order
from orthofe.estimation.first_step import Effects
from orthofe.estimation.problem import Problem
from orthofe.inference.options import effects_on
from orthofe.results.resampling import Truth, stack_groups, truth_of
from orthofe.specs.base import Specification

_ROWS_IN_A_DRAW = 30_000


def expected_moment(
    self: Any,
    orders: Sequence[int | str] = (0, 1, 2),
    errors: Any = None,
    *,
    effect: str | None = None,
    nsim: int = 6,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate each order's expected moment when every unit's effect is off by the same amount.

    The fitted model is taken as the truth. The moment is divided by its slope, so it reads as
    the bias that such an error would cause.

    Parameters
    ----------
    orders : list of int or "full"
    errors : list of float, optional
        In the effect's own units. The default spans one standard deviation each way.
    effect : str, optional
        Which effect is wrong, named as in ``fixed_effects``. The default is the first.
    nsim, seed : int
        The number of simulated samples, each of 30,000 rows for a panel, and their seed.

    Returns
    -------
    DataFrame
        With the columns ``order``, ``error``, ``parameter``, ``moment`` and its simulation
        error ``se``.
    """
    fit, truth = self._fit, truth_of(self, seed)
    spec, checked, nsim = fit.spec, [read_order(q) for q in orders], check_count("nsim", nsim, 2)
    places = {
        name: (i, j) for i, one in enumerate(spec.effect_sets) for j, name in enumerate(one.columns)
    }
    effect = next(iter(places)) if effect is None else effect
    if effect not in places:
        raise unknown("effect", effect, places)
    which, column = places[effect]
    # A set by id has one column for each effect; the controls are one row of coefficients.
    values = truth.effects[which].reshape(-1, len(spec.effect_sets[which].columns))
    known = values[np.isfinite(values[:, column]), column]
    usual = np.linspace(-1, 1, 9) * (np.std(known) or 1.0)
    errors = usual if errors is None else np.array(errors, dtype=float)
    if errors.ndim != 1 or not np.isfinite(errors).all() or not len(errors) or not checked:
        raise OrthoError("orders and errors must each be a list of at least one finite value.")
    direction = np.eye(values.shape[1])[column]

    def curves(number: int) -> Iterator[Array]:
        """Yield each order's moment at each error in units of theta, less its noise at no error."""
        drawn, effects = _draw(truth, number)

        def equation(problem: Problem, error: float) -> Equation:
            moved = list(effects)
            moved[which] = effects[which] + error * direction.squeeze()
            return problem.fold(moved, None, truth.theta[: len(spec.names)]).equation

        for problem in (drawn.at_order(order).problem(False) for order in checked):
            # The problem's theta may end with period effects.
            theta = problem.structure.translate(effects, truth.theta[: len(spec.names)])[1]
            centre = equation(problem, 0.0).linearize(theta)
            moments = np.array([equation(problem, e).moment(theta) - centre.moment for e in errors])
            yield -np.linalg.lstsq(centre.jacobian, moments.T, rcond=None)[0].T[
                :, : len(spec.names)
            ]

    with np.errstate(all="ignore"):
        shifts = np.array([list(curves(number)) for number in range(nsim)])
    index = pd.MultiIndex.from_product(
        [checked, errors, spec.names], names=["order", "error", "parameter"]
    )
    columns = {"moment": shifts.mean(axis=0), "se": shifts.std(axis=0, ddof=1) / np.sqrt(nsim)}
    return pd.DataFrame(
        {name: value.ravel() for name, value in columns.items()}, index
    ).reset_index()


def plot_expected_moment(
    self: Any,
    orders: Sequence[int | str] = (0, 1, 2),
    errors: Sequence[float] | None = None,
    *,
    names: Sequence[str] | str | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw `expected_moment`, which takes ``options``, with one panel for each named parameter.

    Returns
    -------
    matplotlib.figure.Figure
    """
    plots.choose(names, self._fit.spec.names)
    return plots.plot_moments(self.expected_moment(orders, errors, **options), names, ax)


def _draw(truth: Truth, number: int) -> tuple[Specification, Effects]:
    """Draw outcomes from the fitted model; a panel is resized to a fixed number of rows."""
    spec, effects, fitted = truth.spec, truth.effects, truth.fitted
    if spec.sample.is_panel:
        units = spec.sample.factors[0].codes
        usable = np.flatnonzero(np.isfinite(effects[0].reshape(len(effects[0]), -1)).all(axis=1))
        count = int(np.ceil(_ROWS_IN_A_DRAW * len(effects[0]) / len(units)))
        picks = np.resize(np.random.default_rng([truth.seed, number]).permutation(usable), count)
        stacked, rows, _ = stack_groups(spec, units, picks)
        spec, effects, fitted = stacked, effects_on(spec, stacked, effects, rows), fitted[rows]
    elif not all(np.isfinite(values).all() for values in effects):
        raise OrthoError('This needs a finite effect at every level. Fit with first_step="shrink".')
    drawn = spec.with_outcome(Truth(spec, truth.theta, effects, fitted, truth.seed)(number))
    if drawn.names != truth.spec.names:
        raise OrthoError(
            "A simulated sample does not identify every coefficient. Drop rare regressors."
        )
    return drawn, effects
