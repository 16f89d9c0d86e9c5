"""After a fit has found no root: another order that does."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from orthofe.errors import OrthoError, OrthoWarning, diverted
from orthofe.estimation.equation import Order
from orthofe.inference.fit import Fit


def _give_up(message: str) -> None:
    # A fit that says it will be slow is not worth the wait.
    raise OrthoWarning(message)


def working_order(fit: Fit) -> Order | None:
    """Return the first order, from the least biased, at which the same model solves soundly."""
    spec, options = fit.spec, replace(fit.options, start=None, ridge=None)
    split = options.splitting.rule is not None
    by_default = str(options.first_step) == spec.default_first_step(split)
    orders: list[Order] = [2, 3, 1] if spec.no_full_moment else ["full", 2, 3, 1]
    for order in (order for order in orders if order != spec.order):
        other = spec.at_order(order)
        if by_default:
            step: Any = other.default_first_step(split)
            options = replace(options, first_step=step)
        with suppress(OrthoWarning, OrthoError), diverted(_give_up):
            estimate = Fit(other, options).solve()
            if estimate.converged and not any(one.warnings for one in estimate.solutions):
                return order
    return None
