"""The targets behind a table of partial effects, or an effect on the treated."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import unknown
from orthofe.estimation.target import Target

STEP = (
    "it enters through a threshold or grouping, which has no slope. Give that term a column of its "
    "own, or set the variable to two values with get_counterfactual"
)
NO_SLOPE = (
    "its slope is not finite in some rows, as a root's is not at zero. Use method='dyex', or give "
    "a finite change to get_counterfactual"
)


@dataclass
class PartialEffects:
    """The targets of `get_margeff` by name, which of them are discrete changes, and remarks.

    ``counts`` are the discrete changes that add one, and ``logged`` the slopes of variables that
    enter in logs. ``variables`` gives that of a factor's level, and ``passed`` those not asked for.
    """

    targets: dict[str, Target] = field(default_factory=dict)
    discrete: list[str] = field(default_factory=list)
    omitted: dict[str, str] = field(default_factory=dict)
    counts: list[str] = field(default_factory=list)
    logged: list[str] = field(default_factory=list)
    variables: dict[str, str] = field(default_factory=dict)
    passed: list[str] = field(default_factory=list)

    def narrow(self, labels: Iterable[str], asked: Collection[str] | None) -> list[str]:
        """Forget the remarks on all but the asked variables, and return those among the labels."""
        owners = {label: self.variables.get(label, label) for label in labels}
        known = dict.fromkeys([*owners.values(), *self.omitted, *self.passed])
        for name in asked or ():
            if name not in known:
                raise unknown("variable", name, known)
        kept = [label for label, name in owners.items() if asked is None or name in asked]
        self.omitted = {n: why for n, why in self.omitted.items() if asked is None or n in asked}
        for names in (self.discrete, self.counts, self.logged):
            names[:] = [name for name in names if name in kept]
        return kept

    def add_count(self, name: str, target: Target) -> None:
        """Add the effect of adding one to a variable."""
        self.targets[name] = target
        self.discrete.append(name)
        self.counts.append(name)


def is_count(values: Array) -> bool:
    """Say whether a variable holds whole numbers other than just 0 and 1."""
    return bool((values % 1 == 0).all() and not np.isin(values, (0, 1)).all())


@dataclass(frozen=True)
class TreatmentEffect:
    """The mean less the mean without treatment, and the rows where that is not identified."""

    target: Target
    unidentified: Array
