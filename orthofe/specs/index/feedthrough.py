"""From a static index's targets to those of a change that lasts, or that feeds through the lags."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.columns.frame import as_numbers
from orthofe.errors import NoOrthogonalMomentError, OrthoError, listed
from orthofe.estimation.target import Target
from orthofe.formula.variables import classify
from orthofe.panel.likelihoods.dynamic_panel import states_of
from orthofe.sample.new_data import changed_columns
from orthofe.specs.index.linear_index import LinearIndex
from orthofe.specs.index.panel import IndexSpecification
from orthofe.specs.index.targets import IndexTargets
from orthofe.targets.carried import CarriedChain, CarriedDifference, Runs
from orthofe.targets.horizon import Accumulated, Ahead, Forecast, Path
from orthofe.targets.index_response import Level
from orthofe.targets.lagged import Held, Signed
from orthofe.targets.limits import AtLimit
from orthofe.targets.partial_effects import PartialEffects, TreatmentEffect


def held_lags(index: LinearIndex, data: Any) -> tuple[Any, Held]:
    """Take any new values for the outcome's lags out of the user's changes."""
    is_dict, held = isinstance(data, Mapping), {}
    given = data if is_dict else getattr(data, "columns", ())
    for digit, (name, observed) in enumerate(index.lags.items()):
        if name in given:
            column = changed_columns(index.sample, {name: data[name]} if is_dict else data, [name])
            values = as_numbers(column[name], name)
            if index.mean.binary and not np.isin(values, (0, 1)).all():
                raise OrthoError(f"{name!r} can be set only to 0 or 1.")
            if is_dict or not np.array_equal(values, observed):
                held[digit] = values
    return {k: v for k, v in data.items() if k not in index.lags} if is_dict else data, held


def _index_of(spec: Any, option: str) -> LinearIndex:
    """Return the index of a model in which the future of a change is known."""
    calendar = spec.sample.calendar
    if names := spec.settings().get("predetermined") or (calendar and calendar.past_outcomes):
        raise NoOrthogonalMomentError(
            f"{option} follows a change through later periods, and the model does not say how the "
            f"outcome moves later values of {listed(names)}. Leave it out, for one period's effect."
        )
    if not isinstance(spec, IndexSpecification):
        raise OrthoError(
            f"{option} needs a model with a lagged outcome: OrthoOLS, OrthoLogit, OrthoProbit or "
            "OrthoCLogLog, with lags=."
        )
    return spec.index


def _means(target: Target) -> list[tuple[float, Target]]:
    """Split a signed sum of the static mean at several values."""
    if isinstance(target, AtLimit):
        return [(sign, replace(target, target=mean)) for sign, mean in _means(target.target)]
    assert isinstance(target, Level)
    return [(sign, Level(target.response, [(1.0, change)])) for sign, change in target.terms]


def _lags_in_theta(index: LinearIndex) -> slice:
    return slice(len(index.regressors) - len(index.lags), len(index.regressors))


def _states(index: LinearIndex) -> Array:
    return states_of(np.column_stack([*index.lags.values()]))


class Carrying:
    """A model's counterfactuals and effects on the treated, fed through its lags."""

    def __init__(self, spec: Any) -> None:
        self.index = index = _index_of(spec, "carry=True")
        if not index.lags:
            raise OrthoError(
                "carry=True feeds a change through the lagged outcome, and the model has none. "
                "Fit it with lags=1, or leave carry out."
            )
        self.runs = Runs(spec.sample.unit.codes, spec.sample.time)
        self.spec = spec

    def carried(self, target: Target) -> Target:
        """Return a difference of static means, or a binary model's mean, as it is carried."""
        if self.index.mean.linear:
            return CarriedDifference([(1.0, target)], self.runs, _lags_in_theta(self.index))
        return CarriedChain(_means(target), self.runs, _states(self.index), len(self.index.lags))

    def counterfactual(self, new_data: Any) -> tuple[Target, Target]:
        """Return the mean at new covariates, and its difference from that at the sample's."""
        new_data, held = held_lags(self.index, new_data)
        if held:
            raise OrthoError(
                "With carry=True the lagged outcomes follow from the change, so they cannot be set."
            )
        level, difference = self.index.counterfactual(new_data)
        difference = self.carried(difference)
        if self.index.mean.linear:
            return Signed([(1.0, self.spec.counterfactual({})[0]), (1.0, difference)]), difference
        return self.carried(level), difference

    def treatment_effect(self, treatment: str | None) -> TreatmentEffect:
        """Return the effect of a unit's whole history of treatment."""
        effect = self.index.treatment_effect(treatment)
        unidentified = self.runs.from_then_on(effect.unidentified)
        return replace(effect, target=self.carried(effect.target), unidentified=unidentified)


@dataclass(frozen=True)
class _Lasting:
    """A change as a path of ``slopes`` of the static mean, or as the signed paths of two means."""

    slopes: Path = ()
    ends: Sequence[tuple[float, Path]] = ()

    @property
    def effects(self) -> Path:
        signs, paths = [sign for sign, _ in self.ends], [path for _, path in self.ends]
        return self.slopes or [Signed([*zip(signs, means)]) for means in zip(*paths)]


def _with_own_lags(builder: IndexTargets) -> list[dict[str, int]]:
    """Return the variables that are lags of each other, by the periods that a change takes."""
    shifts, groups = builder.design.shifts, dict[str, dict[str, int]]()
    for name in builder.variables:
        original, back = shifts.get(name, (name, 0))
        if back >= 0:
            groups.setdefault(original, {})[name] = back
    ordered = (sorted(group.items(), key=lambda pair: pair[1]) for group in groups.values())
    return [{name: back - own[0][1] for name, back in own} for own in ordered if len(own) > 1]


def _through_own_lags(
    index: LinearIndex,
    builder: IndexTargets,
    found: PartialEffects,
    delays: Mapping[str, int],
    dummy: bool,
    log: bool,
) -> dict[str, _Lasting]:
    """Return the changes of a variable whose lags follow it, in place of their own effects."""
    name, steps = next(iter(delays)), range(max(delays.values()) + 1)
    moved = [[member for member, delay in delays.items() if delay <= step] for step in steps]
    variables = [classify(member, builder.designs, dummy) for member in delays]
    labels = [label for variable in variables if variable for label in variable.labels]
    own = {label: found.targets.pop(label) for label in labels if label in found.targets}

    def path(value: Any) -> Path:
        values = ({member: pd.Series(value(member)) for member in members} for members in moved)
        return [index.at_limit(builder.mean_at(one, log)) for one in values]

    def at_level(level: Any) -> Path:
        return path(lambda _: [level] * len(builder.sample))

    if name in found.counts:
        ends = [(sign, path(lambda m, j=j: builder.values(m) + j)) for sign, j in ((1, 1), (-1, 0))]
        return {name: _Lasting(ends=ends)}
    if variables[0] and variables[0].levels:
        base, *others = variables[0].levels
        return {
            label: _Lasting(ends=[(1.0, at_level(level)), (-1.0, at_level(base))])
            for label, level in zip(variables[0].labels, others)
            if label in own
        }
    if all(member in own and member not in found.discrete for member in delays):
        return {name: _Lasting([Signed([(1.0, own[m]) for m in members]) for members in moved])}
    found.omitted.setdefault(name, "a lasting change moves its lags, and one of them has no slope")
    return {}


def lasting_effects(
    spec: Any,
    theta: Array,
    horizons: Sequence[float],
    method: str,
    dummy: bool,
    at: Mapping[str, Any],
    count: bool,
    variables: Collection[str] | None,
) -> tuple[PartialEffects, list[str]]:
    """Return each variable's targets at all the horizons in turn, and the variables' names."""
    index, log = _index_of(spec, "horizon"), method.startswith("ey")
    at, held = held_lags(index, at)
    builder, chain = index.targets(), bool(index.lags) and index.mean.binary
    _check_horizons(index, builder, theta[_lags_in_theta(index)], horizons, log)
    # A chain takes its log last.
    static = builder.partial_effects(f"dy{method[2:]}" if chain else method, dummy, at, count)
    found = index.limited(static, method)
    places, lasting = list(found.targets), dict[str, _Lasting]()
    for delays in _with_own_lags(builder):
        lasting |= _through_own_lags(index, builder, found, delays, dummy, log and not chain)
    for name, target in found.targets.items():
        ends = [(sign, [mean]) for sign, mean in _means(target)] if name in found.discrete else []
        lasting[name] = _Lasting(() if ends else [target], ends)
    names = found.narrow((name for name in places if name in lasting), variables)
    targets: dict[str, Target] = {}
    mean, size = index.at_limit(builder.mean_at({}, False)), len(index.lags)
    logged = index.at_limit(builder.mean_at({}, True)) if log else None
    observed = _states(index) if chain else np.empty(0)
    for name, change in ((name, lasting[name]) for name in names):
        forecasts = [(sign, Forecast(size, path, (), logged)) for sign, path in change.ends]
        forecasts = forecasts or [(1.0, Forecast(size, [mean], change.slopes, logged))]
        for horizon in horizons:
            targets[f"{name} at {horizon}"] = (
                Ahead(forecasts, observed, held, horizon)
                if chain
                else Accumulated(change.effects, _lags_in_theta(index), horizon)
            )
    return replace(found, targets=targets), names


def _check_horizons(
    index: LinearIndex,
    builder: IndexTargets,
    persistence: Array,
    horizons: Sequence[float],
    log: bool,
) -> None:
    if not (index.lags or _with_own_lags(builder)):
        raise OrthoError(
            "The model has no lags, so a change has its whole effect at once. Fit it with lags=1, "
            "or leave horizon out."
        )
    if builder.sets is not None or builder.loading_design is not None:
        raise OrthoError(
            "horizon holds a row's effect and its rivals still, which unit slopes and choices "
            "among rows do not allow. Add up the effects of a variable and its lags with t_test."
        )
    if not (index.lags and index.mean.linear):
        return
    if log:
        raise OrthoError(
            "The log of a linear model's later mean is not linear in the lagged outcome, so it has "
            "no debiased average. Use method='dydx' or 'dyex', or model the log of the outcome."
        )
    if np.inf in horizons and (root := np.abs(np.roots([1, *-persistence])).max()) >= 1:
        raise OrthoError(
            f"The lags' largest root is {root:.3f}, not under 1, so the effect of a lasting change "
            "never settles. Use a finite horizon."
        )
