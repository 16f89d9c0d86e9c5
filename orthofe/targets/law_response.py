"""An index model's targets, for a response that has extra parameters or several indices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import OrthoError
from orthofe.estimation.subgroups import Debias
from orthofe.estimation.target import Target
from orthofe.panel.likelihoods.law_panel import LawRows, Places
from orthofe.series import Series, as_series, monomials, variables
from orthofe.targets.index_response import Change, Level, Response, Slope
from orthofe.targets.limits import AtLimit


def _no_limit() -> OrthoError:
    return OrthoError(
        "The latent outcome is infinite where the MLE of an effect is, or where a regressor "
        'predicts censoring perfectly. Fit with first_step="shrink", without any such regressor.'
    )


class Responses:
    """A quantity, or every category's probability, at the regressors of an index's `Response`.

    Targets on the same rows share its work. With ``signs`` set the indices are infinite.
    """

    def __init__(
        self, data: LawRows, base: Response, quantity: str, signs: Array | None = None
    ) -> None:
        self.data, self.base, self.quantity, self.signs = data, base, quantity, signs
        self.places = Places(data.law.n_indices, base.exog.shape[1], len(data.law.extra_names), 0)
        self._key: tuple[Any, ...] = (None, None, None)

    def visit(self, theta: Array, effects: Sequence[Any], rows: Array) -> None:
        """Move to these rows, forgetting what was worked out for the last."""
        if all(new is old for new, old in zip((theta, effects, rows), self._key)):
            return
        self._key, self.rows, self.regressors = (theta, effects, rows), rows, self.base.exog[rows]
        self.effects = effects[0] if isinstance(effects[0], tuple) else effects[:1]
        self.beta = theta[self.places.slots]
        self.extras = theta[self.places.extras]
        self._found: dict[int, Any] = {}

    def _indices(self, change: Change | None) -> list[Array]:
        data, rows, known = self.data, self.rows, []
        for beta in self.beta:
            own = self.regressors @ beta
            known.append(own if self.base.offset is None else own + self.base.offset[rows])
        if self.signs is not None:
            far = data.law.far_index(data.endog[rows], self.signs[rows])
            known = list(data.law.take(rows).finite(far * np.inf, self.extras))
        if change is not None:
            moved = change.at(rows) - self.regressors[..., change.columns]
            shift = 0.0 if change.offset is None else change.offset[rows]
            known = [k + moved @ beta[change.columns] + shift for k, beta in zip(known, self.beta)]
        values = [effect.value for effect in self.effects]
        return [own + value for own, value in zip(known, values * (len(known) // len(values)))]

    def series(self, change: Change | None) -> list[Series]:
        """Return the responses' series in the indices, with a degree to spare for a slope."""
        return self._expansion(change)[0]

    def in_extras(self, change: Change | None) -> list[dict[int, Series]]:
        """Return the responses' derivatives in the extra parameters, to one degree less."""
        return self._expansion(change)[1]

    def _expansion(self, change: Change | None) -> tuple[list[Series], list[dict[int, Series]]]:
        if id(change) not in self._found:
            law, indices = self.data.law.take(self.rows), self._indices(change)
            basis = monomials(len(indices), self.effects[0].basis.degree + (change is None))
            values = law.responses(variables(basis, indices), self.extras, self.quantity)
            longer = variables(monomials(1, basis.degree + 1), indices[:1])[0]
            slopes = [
                {j: slope.truncate(basis) for j, slope in own.items()}
                for own in law.response_slopes(longer, self.extras, self.quantity)
            ]
            if self.base.log:
                slopes = [{j: s / v for j, s in own.items()} for own, v in zip(slopes, values)]
                values = [np.log(value) for value in values]
            self._found[id(change)] = values, slopes
        return self._found[id(change)]

    def in_effects(self, series: Series) -> Series:
        """Turn a series in the indices into one in the effects' variables, which share one unit."""
        basis, terms = self.effects[0].basis, series.terms
        unit = self.effects[0].terms[1] if len(basis) > 1 else None
        if unit is None:
            return as_series(series.value, basis)
        if np.all(unit == 1):
            return series.truncate(basis)
        scaled = zip(terms, basis.degrees)
        return Series(basis, [t if t is None or not d else t * unit**d for t, d in scaled])


@dataclass(frozen=True)
class LawTarget(Target):
    """One response's signed sum at several values, or its slope along ``direction``."""

    responses: Responses
    output: int
    terms: Sequence[tuple[float, Change | None]]
    direction: Change | None = None
    through_index = True

    def saturated(self, signs: Array) -> Target:
        own = self.responses
        level = self.direction is None and sum(sign for sign, _ in self.terms) != 0
        if level and own.quantity == "latent":
            raise _no_limit()
        return replace(self, responses=Responses(own.data, own.base, own.quantity, signs))

    def _piece(self, own: Series) -> Series:
        along, rows = self.direction, self.responses.rows
        if along is None:
            return own
        shift = 0.0 if along.offset is None else along.offset[rows]
        rates = (along.at(rows) @ beta[along.columns] + shift for beta in self.responses.beta)
        return reduce(np.add, (own.derivative(j) * rate for j, rate in enumerate(rates)))

    def expand(self, theta: Array, effects: Sequence[Series], rows: Array) -> Series:
        own = self.responses
        own.visit(theta, effects, rows)
        pieces = (
            own.in_effects(self._piece(own.series(c)[self.output])) * sign for sign, c in self.terms
        )
        return reduce(np.add, pieces)

    def gradient(
        self, theta: Array, effects: Sequence[Series], rows: Array, debias: Debias
    ) -> Array:
        own, total = self.responses, np.zeros((debias.groups.size, len(theta)))
        own.visit(theta, effects, rows)
        regressors = own.regressors.reshape(rows.size, own.places.n_regressors)

        def spread(series: Series) -> Any:
            return debias.spread(debias(own.in_effects(series)))

        for sign, change in self.terms:
            series = own.series(change)[self.output]
            piece = self._piece(series)
            for j, slots in enumerate(own.places.slots):
                weights = spread(piece.derivative(j)) * sign
                part = weights @ regressors
                if change is not None:
                    part[:, change.columns] = change.weigh(weights, rows)
                if (along := self.direction) is not None:
                    moved = spread(series.derivative(j))
                    part[:, along.columns] += along.weigh(moved, rows)
                total[:, slots] += part
            for j, slope in own.in_extras(change)[self.output].items():
                total[:, own.places.extras.start + j] += sign * spread(self._piece(slope)).sum(1)
        return total


class Translator:
    """Turns the targets of an index's mean into those of a law's quantity."""

    def __init__(self, data: LawRows, quantity: str) -> None:
        self.data, self.quantity = data, quantity
        self._responses: dict[Response, Responses] = {}

    def __call__(self, target: Any, output: int) -> Target:
        if isinstance(target, AtLimit):
            if self.quantity == "latent" and not isinstance(target.target, Slope):
                raise _no_limit()
            return replace(target, target=self(target.target, output))
        base = target.response
        own = self._responses.setdefault(base, Responses(self.data, base, self.quantity))
        if isinstance(target, Level):
            return LawTarget(own, output, target.terms)
        return LawTarget(own, output, [(1.0, None)], target.change)
