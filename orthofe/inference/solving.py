"""From a problem to the solution of one split."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.errors import OrthoError, listed
from orthofe.estimation.equation import UnidentifiedError
from orthofe.estimation.fitting import Solution
from orthofe.estimation.problem import Fold, Problem
from orthofe.estimation.splits import Parts
from orthofe.estimation.usage import NoRowsError
from orthofe.specs.base import Specification


def solve_split(
    spec: Specification, problem: Problem, options: Any, disp: bool, repeat: int
) -> Solution:
    """Solve the equation of one split, given the options of the fit."""
    groups = np.empty(0) if options.splitting.rule is None else spec.split_groups()
    try:
        with np.errstate(all="ignore"):
            folds = _folds(
                problem, options, options.splitting.parts(groups, spec.sample.time, repeat)
            )
            return spec.solve(folds, options, show_step if disp else None)
    except UnidentifiedError as error:
        named = listed(spec.names[i] for i in error.positions if i < len(spec.names))
        remedy = (
            "Remove it"
            if options.splitting.rule is None
            else "Remove it, or use split='random' or no split"
        )
        raise OrthoError(
            f"{named or 'A period effect'} cannot be estimated: within "
            f"units, in {error.where}, it does not vary apart from the effects and the other "
            f"terms. {remedy}, or try other starting values if the model is nonlinear."
        ) from None


def _folds(problem: Problem, options: Any, splits: Sequence[Parts | None]) -> list[Fold]:
    """Build each fold; cross-fitting goes on with one if the other has no row to use."""
    folds, empty = [], []
    for parts in splits:
        try:
            folds.append(problem.fold(options.first_step, parts, options.start, options.ridge))
        except NoRowsError as error:
            empty.append(error)
    if not folds:
        raise empty[0]
    if empty:
        folds[0].usage.warnings.append(
            "One way round, the split leaves no informative row, so there is no cross-fitting."
        )
    return folds


def show_step(iteration: int, step: float) -> None:
    """Print one of the solver's steps."""
    print(f"Iteration {iteration}: step {step:.3e}")
