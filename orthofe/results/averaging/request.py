"""Averages on a fit: choosing the order, averaging, and saying what was averaged."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from orthofe.arrays import Array
from orthofe.display.labelled import describe_keys, named
from orthofe.engine.memory import check_room
from orthofe.errors import NoOrthogonalMomentError, OrthoError, listed, warn
from orthofe.estimation.covariance import Sandwich
from orthofe.estimation.equation import Order, read_order
from orthofe.estimation.fitting import Average
from orthofe.estimation.target import Target
from orthofe.inference.fit import Fit, repair_cautions
from orthofe.inference.leverage import FEW_EFFECTIVE, few_clusters_warning
from orthofe.results.averaging.bounds import average_bias
from orthofe.results.averaging.selection import ALL_ROWS, Selection, grid_points
from orthofe.results.record import degrees_note, error_rows
from orthofe.specs.base import BOUNDS_NOTE

# Each observation's influence on each average is held, a few times over.
MOST_INFLUENCES = 100_000_000
NOT_CONVERGED = "The fit did not converge, so these averages should not be used."
_FIXED_SAMPLE = (
    "The errors hold these units and regressors fixed. They include the noise in the parameters, "
    "and that in the effects, for which rows count as independent."
)


@dataclass(frozen=True)
class Averaged:
    """Averages at an order; ``label`` is "full" where that order is fully orthogonal.

    Each is of one of the ``terms``, at the values and in the group that its ``keys`` give.
    ``omitted`` holds the notes on variables that have no partial effect, ``cautions`` any
    warnings, and ``curve`` the variable that runs over a grid. At order "global", ``bias`` holds
    each average's least and greatest. ``weights`` are the chosen rows'.
    """

    terms: list[str]
    keys: list[dict[str, Any]]
    average: Average
    label: Order
    notes: list[str]
    selection: Selection
    weights: Array
    omitted: Sequence[str] = ()
    cautions: Sequence[str] = ()
    curve: str | None = None
    bias: Array | None = None

    @property
    def names(self) -> list[str]:
        """Names such as ``married[black=1]``, which statsmodels' tests can read."""
        return [named(term, keys) for term, keys in zip(self.terms, self.keys)]


def _check_size(fit: Fit, count: int, sampling: bool, limited: bool = True) -> None:
    size = fit.problem.n_observations if sampling else len(fit.spec.sample)
    if limited and count * size > MOST_INFLUENCES:
        raise OrthoError(
            f"{count:,} averages with a joint covariance over {size:,} observations pass the limit "
            f"of {MOST_INFLUENCES:,} for their product. Use fewer groups or values at a time."
        )
    copies = (8 if limited else 5) + 4 * (fit.options.splitting.n_splits - 1)
    check_room(
        count * (copies * size + 4 * count),
        f"{count:,} averages with their joint covariance",
        "Ask for fewer variables, groups or values at a time.",
    )


def average(
    fit: Fit,
    targets: Mapping[str, Target],
    order: Any,
    exact: int | None,
    weights: Array,
    selection: Selection = ALL_ROWS,
) -> Averaged:
    """Average targets at the requested order; from ``exact`` on, every order is the same."""
    spec, notes, groups = fit.spec, [*selection.notes], selection.groups
    label = spec.order if order is None else read_order(order)
    if label == "global":
        fit = fit.at_global()
        if spec.order != "global":
            notes.append('These averages rest on the coefficients of order="global", refitted.')
    if exact is not None and (isinstance(label, str) or label >= exact):
        label = "full"
    limited = groups.size > 1 or not selection.sampling
    _check_size(fit, len(targets) * groups.size, selection.sampling, limited)

    def attempt(label: Order) -> Average:
        if label == "full" and exact is None and not spec.solves_full_targets:
            raise spec.refuse_full_target()
        used = exact if label == "full" and exact is not None else label
        with np.errstate(all="ignore"):
            return fit.estimate.average(
                [*targets.values()], used, selection.masked(weights), groups, selection.sampling
            )

    try:
        result = attempt(label)
    except NoOrthogonalMomentError:
        if order is not None or label != "full":
            raise
        label = spec.default_target_order()
        notes.append(f"These averages have no fully orthogonal moment, so they use order {label}.")
        result = attempt(label)
    if label == "full":
        notes.append("These averages are fully orthogonal.")
    bias = None
    if label == "global":
        bias = average_bias(fit, [*targets.values()], selection.masked(weights), groups, result)
        notes.append(BOUNDS_NOTE)

    filled = ~np.isnan(result.shares[0])
    keys = [own for own, kept in zip(selection.keys, filled) if kept]
    if not keys:
        raise OrthoError(
            f"None of the {selection.scope} has both a weight and an identified effect, so there "
            "is nothing to average."
        )
    if not filled.all():
        empty = [describe_keys(own) for own, kept in zip(selection.keys, filled) if not kept]
        notes.append(f"No row with an identified effect has {listed(empty, 5)}.")
        bias = None if bias is None else bias[:, filled[result.groups]]
        result = result.take(filled[result.groups])
    terms = [term for term in targets for _ in keys]
    about = label, notes, selection, selection.masked(weights)
    averaged = Averaged(terms, keys * len(targets), result, *about, bias=bias)
    if (undefined := ~np.isfinite(result.values)).any():
        raise OrthoError(
            f"{listed(np.array(averaged.names)[undefined])} is not finite in some rows at the "
            "first step's effects, as the log of a negative mean is not. Check the expression or "
            "method."
        )
    return averaged


def average_of_mean(
    fit: Fit, targets: Mapping[str, Target], order: Any, log: bool, selection: Selection = ALL_ROWS
) -> Averaged:
    """Average targets made from the model's mean, or its log."""
    spec, choices = fit.spec, fit.spec.choices()
    # Within-group probabilities are free of the effects.
    exact = 0 if choices.sets else spec.exact_order(log=log)
    targets = spec.completed(targets)
    averaged = average(fit, targets, order, exact, spec.sample.row_weights, selection)
    return replace(averaged, notes=[*averaged.notes, *choices.notes], cautions=choices.cautions)


def over_grid(fit: Fit, changes: Any, at: Callable[[Any], Averaged]) -> Averaged:
    """Average at each point of any grid among the changes, and list the points term by term."""
    points = grid_points(fit.spec.sample, changes)
    if not points[0]:
        return at(changes)
    parts = [at({**changes, **points[0]})]
    _check_size(fit, len(parts[0].terms) * len(points), parts[0].selection.sampling)
    parts += [at({**changes, **point}) for point in points[1:]]
    terms = [term for part in parts for term in part.terms]
    keys = [point | own for point, part in zip(points, parts) for own in part.keys]
    rank = {term: i for i, term in enumerate(dict.fromkeys(terms))}
    order = np.argsort([rank[term] for term in terms], kind="stable")
    biases = [part.bias for part in parts if part.bias is not None]
    return replace(
        parts[0],
        terms=[terms[i] for i in order],
        keys=[keys[i] for i in order],
        average=Average.joined([part.average for part in parts]).take(order),
        bias=None if not biases else np.hstack(biases)[:, order],
        omitted=list(dict.fromkeys(note for part in parts for note in part.omitted)),
        curve=max(points[0], key=lambda name: len({point[name] for point in points})),
    )


class Measured(NamedTuple):
    """Averages with their covariance, and the counts of `count_rows`."""

    averaged: Averaged
    covariance: Sandwich
    counts: Sequence[int]


def count_rows(fit: Fit, averaged: Averaged) -> list[int]:
    """Count the rows averaged over, those chosen, and the first kind outside the equation."""
    rows, masked = averaged.average.rows, averaged.selection.masked
    flags = rows, np.ones_like(rows), rows & ~fit.estimate.usage.rows
    return [int(masked(one).sum()) for one in flags]


def measure(fit: Fit, averaged: Averaged) -> Measured:
    """Work out the covariance of averages, and what they rest on."""
    return Measured(averaged, fit.average_covariance(averaged.average), count_rows(fit, averaged))


def _scope_note(selection: Selection, over: str, count: int, offered: int, idle: int) -> str:
    scope = f"all {count:,}" if count == offered else f"{count:,} of the {offered:,}"
    note = f"Averaged over {scope} {selection.scope}"
    if keys := selection.keys[0]:
        note += f", by {' and '.join(keys)}"
    if over == "units":
        note += ", each unit counting equally"
    if idle:
        note += (
            f", including {idle:,} that add nothing to the coefficients, as a constant outcome does"
        )
    if count < offered:
        note += ". The others serve only the first step, or their effects are not identified"
    return f"{note}."


def _thin_groups(fit: Fit, averaged: Averaged) -> list[str]:
    """Return one warning if some groups' rows lie in few clusters."""
    if (selection := averaged.selection).chosen is None or fit.counted_clusters is None:
        return []
    groups = np.unique(averaged.average.groups)
    counts = fit.effective_clusters(averaged.average)[groups]
    if not (
        names := [describe_keys(selection.keys[g]) for g in groups[counts < FEW_EFFECTIVE - 1e-9]]
    ):
        return []
    where = f"The rows with {listed(names, 5)}" if names[0] else f"The {selection.scope}"
    return [few_clusters_warning(where, counts.min())]


def report(
    results: Any,
    fit: Fit,
    averaged: Averaged,
    over: str = "rows",
    transform: Callable[[Measured], Measured] | None = None,
    **layout: Any,
) -> tuple[Any, ...]:
    """Issue the warnings, and return the arguments of `AverageResults` for averages on results.

    ``transform`` makes what is reported from the averages of the whole data.
    """
    fit = fit.at_global() if averaged.label == "global" else fit
    measured = results._measure(fit, averaged)
    averaged, covariance, counts = measured if transform is None else transform(measured)
    sample, result, estimate = fit.spec.sample, averaged.average, fit.estimate
    cautions = [*averaged.cautions, *_thin_groups(fit, averaged)]
    cautions += repair_cautions(covariance, averaged.names)
    if not estimate.converged:
        cautions.append(NOT_CONVERGED)
    if estimate.usage.selected and not result.rows.all():
        cautions.append(
            'With a split and first_step="mle", units whose first part has a constant outcome '
            'are left out, so the average is over a selected sample. Use first_step="shrink".'
        )
    for caution in filter(None, [" ".join(averaged.omitted), *cautions]):
        warn(caution)
    count = counts[0]
    facts = [
        ("Dep. Variable", sample.endog_name),
        ("Order", str(averaged.label)),
        ("No. Observations", f"{count:,}"),
        ("Covariance", fit.describe(covariance.counts)),
    ]
    degrees = fit.degrees_of_freedom(covariance)
    df = degrees if fit.options.use_t else None
    notes = [_scope_note(averaged.selection, over, *counts), *averaged.notes, *averaged.omitted]
    if not averaged.selection.sampling:
        notes.append(_FIXED_SAMPLE)
    if isinstance(df, np.ndarray):
        notes.append(degrees_note(df))
    about: dict[str, Any] = {"model": fit.spec.title, "facts": facts, "notes": [*notes, *cautions]}
    about |= {} if averaged.bias is None else {"bias": averaged.bias}
    layout |= {"terms": averaged.terms, "keys": averaged.keys, "curve": averaged.curve}
    layout |= {"df": degrees}
    layout |= error_rows(fit, covariance) | {"effects": results._column.effects}
    return (
        averaged.names,
        result.values,
        covariance.matrix,
        averaged.label,
        count,
        df,
        about,
        layout,
    )


def with_finite_effects(fit: Fit) -> tuple[Fit, list[str]]:
    """Swap infinite MLEs of the effects for shrunk ones, where that leaves theta as it is."""
    spec, options = fit.spec, fit.options
    free_of_effects = spec.order != 0 and spec.exact_order(log=True) is not None
    unsplit_mle = isinstance(options.first_step, str) and options.splitting.rule is None
    if not (free_of_effects and unsplit_mle and np.isinf(fit.estimate.effects()[0]).any()):
        return fit, []
    order = 2 if spec.order == 1 else spec.order
    note = 'Some effects have an infinite MLE, so this uses first_step="shrink".'
    return Fit(spec.at_order(order), replace(options, first_step="shrink")), [note]
