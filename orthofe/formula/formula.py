"""Taking a formula apart, and finding what its names refer to."""

import re
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import patsy

from orthofe.columns.time import TIME_NAMES
from orthofe.errors import OrthoError, listed
from orthofe.formula.habits import check_text
from orthofe.formula.syntax import spelt

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|.""", re.DOTALL)
_SLOPES = re.compile(r"([^\[`'\"]+|`[^`]+`)\[(.+)\]", re.DOTALL)


@dataclass(frozen=True)
class Formula:
    """The parts of 'outcome ~ right | effects | endogenous ~ instruments'.

    ``fe_formula`` is what an effect written as id[t] multiplies.
    """

    outcome: str
    right: str
    effects: list[str] | None = None
    fe_formula: str | None = None
    endogenous: str | None = None
    instruments: str | None = None
    # Whether the effects stand for the user's ``groups``, some of which are now dummies.
    replaces_groups: bool = False

    def arguments(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the user's keywords, with what the formula says in their place."""
        given = None if self.replaces_groups else options.get("groups")
        merged = {**options, "groups": merge_groups(self.effects, given)}
        if self.fe_formula is None:
            return merged
        if "fe_formula" in options:
            raise OrthoError("Give the slopes as id[t] or in fe_formula, not in both.")
        return merged | {"fe_formula": self.fe_formula}

    def beside_slopes(self, options: Mapping[str, Any]) -> Formula:
        """Return the formula as id[t] would give it, if fe_formula comes with several factors."""
        if self.fe_formula is not None or str(options.get("fe_formula", "1")).strip() == "1":
            return self
        names = merge_groups(self.effects, options.get("groups"))
        several = isinstance(names, list | tuple) and len(names) > 1
        if not (several and all(isinstance(name, str) for name in names)):
            return self
        units = [n for n in names if not any(key.lower() in TIME_NAMES for key in _keys(n))]
        if len(units) != 1:
            raise OrthoError(
                f"fe_formula does not say which of {listed(names)} has the slopes. Write them "
                "after the bar, as in 'y ~ x | id[t] + firm'."
            )
        return replace(_with_dummies(self, units[0], names), replaces_groups=True)


def split_top_level(text: str, separator: str) -> list[str]:
    """Split at a character that stands outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if token == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def read_formula(formula: Any) -> Formula:
    """Take a formula apart at its tildes and bars; patsy would evaluate a bar as a bitwise or."""
    sides = split_top_level(formula, "~") if isinstance(formula, str) else []
    if len(sides) > 1:
        check_text(formula)
    if len(sides) not in (2, 3) or not sides[0]:
        raise OrthoError(f"A formula reads 'y ~ x' or 'y ~ x | id'; got {formula!r}.")
    outcome, middle, *instruments = sides
    right, *bars = split_top_level(middle, "|")
    found = Formula(outcome, right or "1" if bars else right)
    if instruments:
        if not (bars and bars[-1] and instruments[0]) or split_top_level(instruments[0], "|")[1:]:
            raise OrthoError(
                f"Instruments come last, after a bar of their own, as in 'y ~ x | id | d ~ z'; got "
                f"{formula!r}."
            )
        found = replace(found, endogenous=bars.pop(), instruments=instruments[0])
    if not bars:
        return found
    effects = split_top_level(bars[0], "+")
    if len(bars) > 1 or not all(effects):
        raise OrthoError(
            f"A formula takes one bar, followed by id columns, as in 'y ~ x | id + year'; got "
            f"{formula!r}. Write slopes that vary by unit as id[t], and instruments as "
            "'| d ~ z' at the end. Pass clusters to fit, as cluster='state'."
        )
    return _with_effects(found, effects)


def _with_effects(formula: Formula, effects: list[str]) -> Formula:
    """Read the effects. Only a panel's can have slopes, so beside id[t] the others are dummies."""
    sloped = [found for effect in effects if (found := _SLOPES.fullmatch(effect))]
    names = [_id_name(effect) for effect in effects if not _SLOPES.fullmatch(effect)]
    if not sloped:
        return replace(formula, effects=names)
    unit, *others = dict.fromkeys(_id_name(found[1].strip()) for found in sloped)
    if others:
        raise OrthoError(
            f"Only one factor can have slopes, but {unit!r} and {others[0]!r} both do. Write the "
            f"smaller one's before the bar, as in i({others[0]}, t)."
        )
    intercept, slopes = unit in names, []
    for inner in (found[2].strip() for found in sloped):
        alone = inner.startswith("[") and inner.endswith("]")
        intercept |= not alone
        slopes += split_top_level(inner[1:-1] if alone else inner, ",")
    return replace(
        _with_dummies(formula, unit, names), fe_formula=f"{intercept:d} + {' + '.join(slopes)}"
    )


def _keys(name: str) -> list[str]:
    return [key.strip() for key in re.split("[:^]", name)]


def _with_dummies(formula: Formula, unit: str, names: Sequence[str]) -> Formula:
    """Keep the unit after the bar, and write the other factors before it."""
    dummies = [":".join(f"C({spelt(key)})" for key in _keys(n)) for n in names if n != unit]
    return replace(formula, right=" + ".join([formula.right, *dummies]), effects=[unit])


def _id_name(effect: str) -> str:
    """Return an effect's columns without C(), factor() or quotes."""
    bare = re.sub(r"\bQ\((['\"])(.*?)\1\)|`(.*?)`", lambda found: found[2] or found[3], effect)
    return re.sub(r"\b(?:C|Q|factor)\(['\"]?(.*?)['\"]?\)", r"\1", bare)


def split_formula(formula: Any) -> tuple[str, str, list[str] | None]:
    """Return the outcome, the right side and the effects, for a model that takes nothing more."""
    found = read_formula(formula)
    if found.fe_formula:
        raise OrthoError(
            "This model takes slopes in its expression, as in 'a + s * t' with effects=['a', 's']; "
            f"got {formula!r}."
        )
    if found.instruments:
        raise OrthoError(
            "An expression has no linear index to which a first stage's residual could be added, "
            "so it takes no instruments. Use a class that has one, such as OrthoPoisson."
        )
    return found.outcome, found.right, found.effects


def merge_groups(after_bar: list[str] | None, groups: Any) -> Any:
    """Return the effects named after a formula's bar or in ``groups``, refusing a conflict."""
    if after_bar is None or groups is None:
        return after_bar or groups
    named = [groups] if isinstance(groups, str) else groups
    if not isinstance(named, list | tuple) or [str(name) for name in named] != after_bar:
        raise OrthoError("Name the effects after the formula's bar or in groups, not in both.")
    return after_bar


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the names visible to whoever called the function that calls this one."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int) or eval_env < 0:
        raise OrthoError(
            f"eval_env must be a dict or a number of frames to go up; got {eval_env!r}."
        )
    frame = sys._getframe(2)
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)
