"""First steps of a nonlinear regression with crossed effects."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from orthofe.arrays import Array
from orthofe.crossed.algebra.arrow import ArrowInverse, Cholesky, reciprocal
from orthofe.crossed.nls.data import Local, NLSData
from orthofe.crossed.prior import update_variances
from orthofe.engine.pulse import beat
from orthofe.errors import OrthoError

_STEPS, _ROUNDS = 300, 300
# Steps are measured in standard deviations of the outcome.
_SETTLED, _PRIOR_TOLERANCE = 1e-11, 1e-3


@dataclass(frozen=True)
class State:
    """A point, the prior that it was fitted under, and the sets whose averages are held still.

    ``ridge`` is the prior's precision for each effect, and is zero for the MLE.
    """

    beta: Array
    variances: Array
    effects: Array
    centre: Array
    ridge: Array
    normalised: list[int]

    @property
    def theta(self) -> Array:
        """The mean's parameters, then the variances."""
        return np.r_[self.beta, self.variances]


def curvature(data: NLSData, state: State, local: Local, observed: bool = False) -> ArrowInverse:
    """Invert the curvature of the penalised sum of squares in the effects."""
    design, matrices, ridge = data.design, local.gradient * local.gradient[:, None], state.ridge
    if observed:
        matrices = matrices - 2 * local.residual * local.bend
    gram = data.cells.gram(matrices * data.precision(state.variances))
    gram = gram.ridged(ridge[design.shaft], ridge[design.head])
    return ArrowInverse(gram, data.averages(state.normalised))


def _objective(data: NLSData, state: State) -> float:
    with np.errstate(all="ignore"):
        fit = data.precision(state.variances) @ data.residual(state.beta, state.effects) ** 2
        return float(fit + state.ridge @ (state.effects - state.centre) ** 2)


def _advance(data: NLSData, state: State, joint: bool) -> tuple[State, float]:
    """Step in the effects and, if ``joint``, in the parameters and the prior's means."""
    cells, design, k = data.cells, data.design, len(state.beta)
    local, precision = data.expand(state.beta, state.effects), data.precision(state.variances)
    if not all(np.isfinite(part).all() for part in vars(local).values()):
        return state, np.inf
    score = precision * local.residual
    gradient = cells.collect(local.gradient * score) - state.ridge * (state.effects - state.centre)
    inverse = curvature(data, state, local)
    move, change, shift = cells.solve(inverse, gradient), np.zeros(k), np.zeros(len(gradient))
    if joint:
        free = [j for j in range(len(design.sizes)) if j not in state.normalised]
        free = free if state.ridge.any() else []
        columns = np.vstack([local.exog.T, local.gradient[free]])
        mixed = [cells.collect(local.gradient * precision * column) for column in columns]
        response = np.reshape([cells.solve(inverse, m) for m in mixed], (-1, len(move)))
        own = (columns * precision) @ columns.T
        reduced = own - np.reshape(mixed, response.shape) @ response.T
        solved = Cholesky(reduced, own.diagonal()).solve(columns @ score - response @ gradient)
        change = solved[:k]
        for j, amount in zip(free, solved[k:]):
            shift[design.columns(j)] = amount
        move += shift - solved @ response
    image = (local.gradient * cells.gather(move)).sum(axis=0) + local.exog @ change
    size = float(np.sqrt(np.max(image**2 / state.variances[data.levels])))

    current = _objective(data, state)
    allowed = current + 1e-12 * (current + len(score))
    if not joint and _SETTLED < size < 1:
        # Gauss-Newton converges only linearly, so try Newton's own step first.
        newton = cells.solve(curvature(data, state, local, observed=True), gradient)
        trial = replace(state, effects=state.effects + newton)
        expected = gradient @ move
        if newton @ gradient > expected / 4 and _objective(data, trial) <= allowed - expected / 4:
            return trial, size
    for share in 0.5 ** np.arange(40):
        effects, centre = state.effects + share * move, state.centre + share * shift
        trial = replace(state, beta=state.beta + share * change, effects=effects, centre=centre)
        if _objective(data, trial) <= allowed:
            return trial, size
    return state, np.inf


def climb(data: NLSData, state: State, joint: bool, tol: float = _SETTLED) -> State | None:
    """Return the minimum of the penalised sum of squares, or None if it is not reached."""
    previous = np.inf
    for _ in range(_STEPS):
        beat("fitting the effects")
        state, size = _advance(data, state, joint)
        # Rounding error can keep the steps from shrinking further.
        if size < tol or previous <= size < 1e-7:
            return state
        if size == np.inf:
            break
        previous = size
    return None


def _with_variances(data: NLSData, state: State, freedom: float) -> State:
    squares = data.by_level(data.weights * data.residual(state.beta, state.effects) ** 2)
    counts = data.by_level(data.weights) * max(1 - freedom / len(data.endog), 1e-3)
    fitted = np.maximum(squares * reciprocal(counts), 1e-14 * np.var(data.endog))
    return replace(state, variances=np.where((counts > 0) & (fitted > 0), fitted, state.variances))


def _fit_variances(data: NLSData, state: State, rounds: int) -> State:
    """Alternate joint steps with updates of the error variances and the prior's."""
    design = data.design
    for _ in range(rounds):
        state, size = _advance(data, state, joint=True)
        if size == np.inf:
            break
        local, previous = data.expand(state.beta, state.effects), state
        information = data.cells.collect(local.gradient**2 * data.precision(state.variances))
        spreads = 1 / state.ridge[design.starts[:-1]]
        spreads, freedom = update_variances(
            design, state.effects - state.centre, information, spreads
        )
        state = replace(state, ridge=np.repeat(1 / spreads, design.sizes))
        state = _with_variances(data, state, freedom)
        ratios = np.r_[state.ridge / previous.ridge, state.variances / previous.variances]
        if max(size, np.abs(np.log(ratios)).max()) < _PRIOR_TOLERANCE:
            break
    return state


def fit_prior(data: NLSData, beta: Array, starts: Array) -> State:
    """Fit a normal prior for each set of effects by EM, from the user's starting values.

    A set whose average the model does not determine keeps the average at its starting value.
    """
    design = data.design
    effects = np.repeat(starts, design.sizes).astype(float)
    local = data.expand(beta, effects)
    if not all(np.isfinite(part).all() for part in vars(local).values()):
        raise OrthoError(
            "The mean or its derivatives are not finite at the starting values. Change start."
        )
    variance = float(np.mean(local.residual**2)) or 1.0
    sensitivity = (local.gradient**2).mean(axis=1)
    if not sensitivity.any():
        raise OrthoError(
            "The mean does not depend on any effect at the starting values. Give the effects "
            "starting values other than zero."
        )
    ridge = np.repeat(np.where(sensitivity > 0, sensitivity / variance, 1.0), design.sizes)
    others = [j for j in range(len(starts)) if j != design.leader]
    state = State(beta, np.full(data.n_variances, variance), effects, effects, ridge, others)
    # Starting values are too special a point at which to judge what the model determines.
    state = _fit_variances(data, state, 10)
    needed = data.normalised_sets(data.expand(state.beta, state.effects), state.variances)
    return _fit_variances(data, replace(state, normalised=needed), _ROUNDS)


def fit_mle(data: NLSData, pilot: State, where: str) -> State:
    """Fit the joint MLE, starting from the posterior modes."""
    state = replace(pilot, ridge=np.zeros(len(pilot.ridge)))
    for _ in range(_ROUNDS):
        found = climb(data, state, joint=True, tol=1e-9)
        if found is None:
            break
        previous, state = state, _with_variances(data, found, 0.0)
        ratios = np.log(state.variances / previous.variances)
        if np.ptp(ratios) < 1e-9:
            return state
    raise OrthoError(
        f"The MLE did not converge on {where}: some effects may be barely determined. Use "
        'first_step="shrink" with order=2, or other starting values.'
    )


def fit_held(data: NLSData, beta: Array, effects: Array) -> State:
    """Fit the parameters by least squares at fixed effects, to start the solver."""
    root = np.sqrt(data.weights)
    if not np.isfinite(data.residual(beta, effects)).all():
        raise OrthoError("The mean is not finite at start and the supplied effects. Change either.")
    if len(beta):
        beta = optimize.least_squares(
            lambda beta: root * data.residual(beta, effects),
            beta,
            lambda beta: -root[:, None] * data.expand(beta, effects).exog,
            x_scale="jac",
            gtol=None,
        ).x
    state = State(beta, np.ones(data.n_variances), effects, effects, np.zeros(len(effects)), [])
    state = _with_variances(data, state, 0.0)
    return replace(
        state, normalised=data.normalised_sets(data.expand(beta, effects), state.variances)
    )


class NLSModes:
    """The effects at each theta: the minimum under ``pilot``'s prior, or else held at its own."""

    def __init__(self, data: NLSData, pilot: State, held: bool = False) -> None:
        self.data, self.pilot, self.held, self._last = data, pilot, held, pilot
        self._solved = held
        # The prior's means offset what a change in the parameters does to the average row, so
        # that the origin of a regressor does not matter.
        design, local = data.design, data.expand(pilot.beta, pilot.effects)
        free = [j for j in range(len(design.sizes)) if j not in pilot.normalised]
        weighted = local.gradient[free] * data.weights
        gram = weighted @ local.gradient[free].T
        slopes = np.zeros((len(design.sizes), len(pilot.beta)))
        slopes[free] = Cholesky(gram, gram.diagonal()).solve(weighted @ local.exog)
        self._transfer = np.repeat(slopes, design.sizes, axis=0)

    def at(self, theta: Array) -> Array:
        """Return the effects, or NaN if they do not settle."""
        last, (beta, variances) = self._last, np.split(theta, [len(self.pilot.beta)])
        if self.held or (self._solved and np.array_equal(theta, last.theta)):
            return last.effects
        drift = self._transfer @ (beta - last.beta)
        moved = {"effects": last.effects - drift, "centre": last.centre - drift}
        state = replace(last, beta=beta, variances=variances, **moved)
        found = climb(self.data, state, joint=False)
        if found is None:
            return np.full(len(last.effects), np.nan)
        self._last, self._solved = found, True
        return found.effects

    def influence(self, gradient: Array) -> Array:
        """Carry a derivative in the effects back to one in the training rows' scores."""
        data, state = self.data, self._last
        local = data.expand(state.beta, state.effects)
        solved = data.cells.solve(curvature(data, state, local), gradient)
        return (local.gradient * data.cells.gather(solved)).sum(axis=0)
