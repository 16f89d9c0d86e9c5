"""A likelihood known only through one row's log-density, and expectations under it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.families.support import RowFunction, Support
from orthofe.series import Series
from orthofe.series.series import exponential

# A row whose mass is this far from one lies outside the model's domain.
_INADMISSIBLE = 1e-3
CERTAIN, _NEARLY_CERTAIN, _DOUBLINGS = 1e-13, 1e-11, 24


def _value(entry: Any) -> Any:
    return entry.value if isinstance(entry, Series) else entry


def _each(entries: Sequence[Any], function: Callable[[Any], Any]) -> list[Any]:
    """Apply a function to every array among numbers, arrays and series."""

    def apply(term: Any) -> Any:
        return function(term) if np.ndim(term) else term

    return [entry.map(apply) if isinstance(entry, Series) else apply(entry) for entry in entries]


class _Rows:
    """Effects and columns of any one broadcast shape, laid out as a list of rows."""

    def __init__(self, function: RowFunction, theta: Any, effects: Any, columns: Any) -> None:
        entries = [*effects, *columns]
        terms = [t for e in entries for t in (e.terms if isinstance(e, Series) else [e])]
        self.shape = np.broadcast_shapes(*(np.shape(term) for term in terms))
        self.function, self.theta, self._n_effects = function, theta, len(effects)
        self._entries = _each(entries, lambda term: np.broadcast_to(term, self.shape).ravel())

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    def take(self, rows: Array) -> tuple[Any, list[Any], list[Any]]:
        entries = _each(self._entries, lambda term: term[rows])
        return self.theta, entries[: self._n_effects], entries[self._n_effects :]

    def evaluate(self, function: RowFunction, rows: Array, *more: Array) -> Any:
        entries = _each([_value(entry) for entry in self._entries], lambda term: term[rows])
        effects, columns = entries[: self._n_effects], entries[self._n_effects :]
        return function([_value(entry) for entry in self.theta], effects, [*columns, *more])

    def density(self, rows: Array, outcomes: Array) -> Array:
        return probability(self.evaluate(self.function, rows, outcomes), (len(outcomes), len(rows)))


def probability(log: Any, shape: tuple[int, ...]) -> Array:
    """Exponentiate a log-density, taking an undefined value as an impossible outcome."""
    return np.broadcast_to(np.exp(np.fmax(log, -np.inf)), shape)


class Nodes:
    """Possible outcomes of some rows, with their (nodes, rows) ``mass`` and log-density."""

    def __init__(self, law: _Rows, rows: Array, outcomes: Array, weights: Any) -> None:
        self.outcomes, self._arguments = outcomes, law.take(rows)
        self.log = self.evaluate(law.function)
        self.mass = probability(_value(self.log), (len(outcomes), len(rows))) * weights
        impossible = self.mass < 1e-250
        self._impossible = impossible if impossible.any() else None

    def evaluate(self, function: RowFunction) -> Any:
        """Return a function whose last column is the outcome."""
        theta, effects, columns = self._arguments
        return function(theta, effects, [*columns, self.outcomes])

    def stack(self, terms: Sequence[Any]) -> Array:
        """Stack coefficients, with zero for None and where the outcome is impossible."""
        stacked = np.empty((len(terms), *self.mass.shape))
        for out, term in zip(stacked, terms):
            out[...] = 0.0 if term is None else term
        if self._impossible is not None:
            np.copyto(stacked, 0.0, where=self._impossible)
        return stacked

    def expect(self, terms: Sequence[Any]) -> Array:
        """Return each row's expectation of each term."""
        return np.einsum("imr,mr->ir", self.stack(terms), self.mass)

    def products(self, left: Array, right: Array) -> Array:
        """Return the expectations of the products of two stacks, flattened to (pairs, rows)."""
        return np.einsum("imr,jmr->ijr", left, right * self.mass).reshape(-1, self.mass.shape[1])


@dataclass(frozen=True)
class Density:
    """A log-density, whose last column is the outcome, and the outcome's support."""

    function: RowFunction
    support: Support

    def log(self, theta: Any, effects: Any, columns: Any, outcomes: Any) -> Any:
        """Return the log-density; any argument but the outcomes may hold series."""
        return self.function(theta, effects, [*columns, outcomes])

    def integrate(
        self,
        theta: Any,
        effects: Any,
        columns: Any,
        integrand: Callable[[Nodes], Array],
        size: int,
        checked: bool = True,
    ) -> Array:
        """Add up the (size, rows) expectations that ``integrand`` takes over batches of nodes.

        If ``checked``, rows whose density does not sum to one get NaN.
        """
        law = _Rows(self.function, theta, effects, columns)
        totals, mass = np.zeros((size, len(law))), np.zeros(len(law))
        for rows, outcomes, weights in self.support.batches(law):
            nodes = Nodes(law, rows, outcomes, weights)
            totals[:, rows] += integrand(nodes)
            mass[rows] += nodes.mass.sum(axis=0)
        if checked:
            totals[:, ~(np.abs(mass - 1) < _INADMISSIBLE)] = np.nan
        return totals.reshape(size, *law.shape)

    def mass(self, theta: Any, effects: Any, columns: Any) -> Array:
        """Return each row's total probability."""
        return self.integrate(theta, effects, columns, lambda n: n.expect([1.0]), 1, False)[0]

    def mean(self, theta: Any, effects: Any, columns: Any) -> Any:
        """Return each row's expected outcome, as a series if any argument holds one."""
        basis = next((e.basis for e in [*effects, *columns] if isinstance(e, Series)), None)
        if basis is None:
            return self.integrate(theta, effects, columns, lambda n: n.expect([n.outcomes]), 1)[0]

        def integrand(nodes: Nodes) -> Array:
            change = nodes.log.increment() if isinstance(nodes.log, Series) else Series(basis, [])
            return nodes.expect((exponential(change) * nodes.outcomes).terms)

        return Series(basis, list(self.integrate(theta, effects, columns, integrand, len(basis))))

    def draw(self, theta: Any, effects: Any, columns: Any, rng: np.random.Generator) -> Array:
        """Draw each row's outcome: the node whose mass most exceeds an exponential draw."""
        support, law = self.support.finest(), _Rows(self.function, theta, effects, columns)
        best, drawn = np.zeros(len(law)), np.full(len(law), np.nan)
        for rows, outcomes, weights in support.batches(law):
            race = law.density(rows, outcomes) * weights
            race = race / rng.exponential(size=race.shape)
            if np.ndim(weights):
                outcomes = outcomes + weights * (rng.random(len(rows)) - 0.5)
            if len(race):
                winner = race.argmax(axis=0), np.arange(len(rows))
                ahead = race[winner] > best[rows]
                best[rows[ahead]] = race[winner][ahead]
                drawn[rows[ahead]] = np.broadcast_to(outcomes, race.shape)[winner][ahead]
        return drawn.reshape(law.shape)

    def certain_effects(self, theta: Any, columns: Any, outcomes: Array, signs: Any) -> Array:
        """Return a single effect, far out in the given direction, that makes each outcome certain.

        Rows that have none get NaN. It stands in for an infinite MLE.
        """
        found, low, high = np.full((3, *outcomes.shape), np.nan)
        before = np.zeros(outcomes.shape, dtype=bool)

        def gap(effect: Array | float) -> Array:
            return np.abs(self.log(theta, [signs * effect], columns, outcomes)) + 0 * outcomes

        for distance in 2.0 ** np.arange(1, _DOUBLINGS if self.support.discrete else 0):
            now = gap(distance)
            found = np.where((now < CERTAIN) & before & np.isnan(found), distance, found)
            low = np.where((now >= _NEARLY_CERTAIN) & np.isnan(high), distance, low)
            high = np.where(np.isnan(now) & np.isnan(high), distance, high)
            before = now < CERTAIN
        # Far out, (1 - y) * log(1 - p) is zero times infinity, so stop just short of there.
        if (undefined := np.isnan(found) & (low < high)).any():
            for _ in range(_DOUBLINGS):
                middle = (low + high) / 2
                short = gap(middle) >= _NEARLY_CERTAIN
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            found = np.where(undefined & (gap(high) < _NEARLY_CERTAIN), high, found)
        return signs * found
