"""The root finder that every estimating equation shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from orthofe.arrays import Array, solve_scaled
from orthofe.engine.pulse import beat
from orthofe.estimation.equation import Equation, Linearization

_FIRST_RADIUS = 2.0
_HALVINGS = 10
# A secant update is kept while each step is at most this share of the last.
_FAST = 0.3
# Rounding error can stop the steps from shrinking; under this size that is still a root.
_NOISE = 1e-6
# A step goes untried if it is expected to leave under this share of the tolerance.
_SURE = 0.3


@dataclass(frozen=True)
class Root:
    """Where the solver stopped, the equation there, and the step it would take next.

    It is ``lost`` if it stopped short of a root for another reason than the user's own limit.
    """

    theta: Array
    linearization: Linearization
    converged: bool
    iterations: int
    step: Array
    lost: bool = field(default=False, kw_only=True)


def solve(
    equation: Equation,
    start: Array,
    metric: Any,
    maxiter: int = 100,
    tol: float = 1e-9,
    report: Callable[[int, float], None] | None = None,
    guess: Any = None,
    costly: bool = False,
) -> Root:
    """Solve an equation by damped Newton steps, with secant updates between exact Jacobians.

    A trial point is accepted when the Newton step from it is shorter than the one that led to it.
    Steps are measured in ``metric``, so nothing depends on the scale of parameters or moments,
    and a coefficient that runs off to infinity never counts as converged. A ``guess`` at the
    Jacobian spares the first exact one. A Jacobian too large to be an array has a method ``solve``.

    Newton's step squares the error. So where passes are ``costly``, one under the square root of
    the tolerance is taken untried, and the linearization is that of the point before it.
    """

    def size(step: Array) -> float:
        length = float(np.sqrt(np.abs(step @ metric @ step)))
        return length if np.isfinite(length) else np.inf

    with np.errstate(all="ignore"):
        theta, radius, iterations = np.array(start, dtype=float), _FIRST_RADIUS, 0
        exact: Linearization | None = None
        updates: list[tuple[Array, Array]] = []
        rate, near = 1.0, max(tol, _SURE * tol**0.5 * costly)
        if guess is None:
            exact = equation.linearize(theta)
            moment, jacobian = exact.moment, exact.jacobian
        else:
            moment, jacobian = equation.moment(theta), guess
        step = _newton_step(jacobian, [], moment)
        while True:
            length = size(step)
            beat(f"solving the equation, at step {iterations}")
            if report is not None:
                report(iterations, length)
            if exact is not None and tol < length <= near and iterations < maxiter:
                return Root(theta + step, exact, True, iterations + 1, 0 * step)
            stop = length <= tol or iterations >= maxiter or length == np.inf
            if not stop and exact is None and rate * length < _SURE * near:
                # This step should be the last, and the exact Jacobian's pass will tell.
                theta, iterations, stop = theta + step, iterations + 1, True
            if not stop:
                share = min(1.0, radius / length)
                for _ in range(_HALVINGS if exact is not None and length > _NOISE else 1):
                    trial = equation.moment(theta + share * step)
                    remaining = size(following := _newton_step(jacobian, updates, trial))
                    # A step cut by the radius need only do no harm: the equation may be flat.
                    if remaining < length * (1 + 1e-9 * (share * length == radius)):
                        break
                    share /= 2
                else:
                    stop = True
            if stop and exact is not None:
                stalled = iterations < maxiter and length <= _NOISE
                converged = length <= tol or stalled
                # A small maxiter is the user's own limit; running into the default is being lost.
                lost = not converged and (iterations < maxiter or maxiter >= 100)
                return Root(theta, exact, converged, iterations, step, lost=lost)
            if not stop:
                move, iterations = share * step, iterations + 1
                theta, radius = theta + move, max(_FIRST_RADIUS, 2 * share * length)
                if tol < remaining < _FAST * length and not equation.free_jacobian:
                    weight, seen = metric @ move, step - following
                    updates.append((change := (move - seen) / (weight @ seen), weight))
                    step = following + change * (weight @ following)
                    exact, rate = None, remaining / length
                    continue
            exact, updates = equation.linearize(theta), []
            step = _newton_step(jacobian := exact.jacobian, [], exact.moment)


def _newton_step(jacobian: Any, updates: list[tuple[Array, Array]], moment: Array) -> Array:
    """Return the step under a Jacobian and Broyden's updates of its inverse."""
    try:
        whole = isinstance(jacobian, np.ndarray)
        step = -(solve_scaled(jacobian, moment) if whole else jacobian.solve(moment))
    except np.linalg.LinAlgError:
        return np.full(len(moment), np.nan)
    for change, weight in updates:
        step += change * (weight @ step)
    return step
