"""What the public classes written as an expression or a function share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import pandas as pd

from orthofe.columns.frame import as_frame, column_names, is_dask
from orthofe.estimation.equation import Order, read_order
from orthofe.formula.design import Design, plain_design
from orthofe.formula.expression import Expression
from orthofe.formula.formula import merge_groups, split_formula
from orthofe.formula.shifts import Shifts, shifted_text
from orthofe.formula.syntax import shown, without_backquotes
from orthofe.models.base import OrthoBase
from orthofe.partitioned.model import PartitionedModel
from orthofe.sample.arrays import array_options, frame_of_arrays, has_labels
from orthofe.sample.build import Arguments, Request, build_sample
from orthofe.sample.sample import Sample
from orthofe.specs.base import Specification
from orthofe.specs.expression import read_effects_argument, read_start

KEYWORDS = ("groups", "effects", "start", "order", "time", "weights", "subset", "missing")


@dataclass(frozen=True)
class Written:
    """A model as the user wrote it; ``options`` holds the arguments that are not yet read."""

    frame: pd.DataFrame
    outcome: Design
    name: str
    expression: Expression
    order: Order
    effects: dict[str, int]
    start: dict[str, float]
    options: dict[str, Any]
    shifts: Shifts = field(default_factory=dict)

    @property
    def available(self) -> list[Any]:
        """The columns that expressions may read."""
        return [*column_names(self.frame), *self.shifts]

    @property
    def symbols(self) -> list[str]:
        """The names of the parameters and the effects."""
        return list(dict.fromkeys([*self.start, *self.effects]))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that every such specification takes."""
        return {"expression": self.expression, "effects": self.effects, "start": self.start}

    def sample(self, columns: list[str]) -> Sample:
        """Build the sample with these columns, from the options that are left."""
        arguments = Arguments(**self.options)
        return build_sample(
            Request(
                self.frame, self.outcome, self.name, "real", columns, arguments, shifts=self.shifts
            )
        )


class ExpressionModel(OrthoBase):
    """A model of named parameters, effects and columns."""

    _keywords: ClassVar[tuple[str, ...]]
    _lacks: ClassVar[Mapping[str, str]] = {
        "fe_formula": "takes slopes in its expression, as in 'a + s * t' with effects=['a', 's'].",
        "dyads": "has no linear index to which a network's node effects could be added.",
        "controls": "has no linear index to which controls could be added. Give each a parameter.",
    }
    _role: ClassVar[str]
    _kind: ClassVar[Any]

    def _from_arrays(
        self, endog: Any, exog: Any, source: Any, options: dict[str, Any], *reserved: str
    ) -> None:
        """Build the model; unnamed columns take the names that nothing else has."""
        self._check_keywords(options, self._keywords)
        expression = Expression(source, self._role)
        effects = read_effects_argument(options.get("effects"), options.get("groups"))[0]
        taken = [*effects, *read_start(options.get("start")), *reserved]
        names = [name for name in expression.names if name not in taken]
        frame, outcome, _ = frame_of_arrays(endog, exog, names, numeric=False)
        labelled = has_labels(endog, exog)
        options = array_options(frame, labelled, options)
        written = self._read(frame, plain_design([outcome]), outcome, expression, options)
        self._adopt(self._specify(written), None, labelled)

    @classmethod
    def _from_text(
        cls, formula: str, data: Any, options: dict[str, Any], namespace: Mapping[str, Any]
    ) -> Any:
        cls._check_keywords(options, cls._keywords)
        left, right, factors = split_formula(formula)
        if is_dask(data):
            return PartitionedModel(cls, formula, data, options, namespace)
        frame = as_frame(data)
        outcome = Design.read_outcome(left, frame, namespace)
        options = options | {"groups": merge_groups(factors, options.get("groups"))}
        text, shifts = shifted_text(without_backquotes(right), column_names(frame))
        written = cls._read(frame, outcome, shown(left), Expression(text), options)
        return cls._from(cls._specify(replace(written, shifts=shifts)), formula)

    @classmethod
    def _read(
        cls,
        frame: pd.DataFrame,
        outcome: Design,
        name: str,
        expression: Expression,
        given: Mapping[str, Any],
    ) -> Written:
        options = dict(given)
        order = options.pop("order", None)
        order = cls._default_order if order is None else read_order(order)
        effects, options["groups"] = read_effects_argument(
            options.pop("effects", None), options.get("groups")
        )
        start = read_start(options.pop("start", None))
        return Written(frame, outcome, name, expression, order, effects, start, options)

    @classmethod
    def _restore_specification(cls, sample: Sample, order: Any, settings: dict[str, Any]) -> Any:
        for part in settings.values():
            if isinstance(part, Expression):
                part.read_types(sample.frame)
        return cls._kind(sample, order, **settings)

    @classmethod
    @abstractmethod
    def _specify(cls, written: Written) -> Specification:
        """Check what the user wrote, and build its specification."""
