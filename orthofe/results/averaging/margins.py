"""Partial effects and counterfactuals, over all rows or subgroups, at given values or a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pandas.api.types import is_list_like

from orthofe.errors import OrthoError, check_choice, listed
from orthofe.inference.fit import Fit
from orthofe.inference.options import flag
from orthofe.results.averages import METHODS, AverageResults, MarginalEffects
from orthofe.results.averaging.horizons import CARRIED, Horizons, by_horizon, read_horizons
from orthofe.results.averaging.request import Averaged, average_of_mean, over_grid, report
from orthofe.results.averaging.selection import ALL_ROWS, Selection, select
from orthofe.specs.index.base import IndexBased
from orthofe.specs.index.feedthrough import Carrying, lasting_effects


def partial_effects(
    fit: Fit,
    order: Any,
    method: str,
    dummy: bool,
    atexog: Any,
    count: bool = False,
    selection: Selection = ALL_ROWS,
    horizons: Horizons | None = None,
    variables: list[str] | None = None,
) -> Averaged:
    """Average each variable's partial effect."""
    spec, asked = fit.spec, (method, dummy, atexog or {}, count)
    if horizons is None:
        lean = spec.reporting(variables) if variables and isinstance(spec, IndexBased) else spec
        found = lean.partial_effects(*asked)
        found.targets = {n: found.targets[n] for n in found.narrow(found.targets, variables)}
    else:
        theta = fit.estimate.theta
        found, lasting = lasting_effects(spec, theta, horizons.values, *asked, variables)
    by_reason: dict[str, list[str]] = {}
    for name, why in found.omitted.items():
        by_reason.setdefault(why, []).append(name)
    omitted = [
        f"{'Each of ' * (len(names) > 1)}{listed(names)} has no partial effect here: {why}."
        for why, names in by_reason.items()
    ]
    if not found.targets:
        raise OrthoError(" ".join(["The model has no variable with a partial effect.", *omitted]))
    averaged = average_of_mean(fit, found.targets, order, method.startswith("ey"), selection)
    change = f"Discrete changes in the {'log of the ' * method.startswith('ey')}mean"
    if levels := [name for name in found.discrete if name not in found.counts]:
        averaged.notes.append(f"{change}, from the base level: {listed(levels, 6)}.")
    if found.counts:
        averaged.notes.append(f"{change}, on adding one: {listed(found.counts, 6)}.")
    if found.logged:
        averaged.notes.append(
            f"{'Each of ' * (len(found.logged) > 1)}{listed(found.logged, 6)} enters in logs, but "
            f"its effect here is per unit. For that per log point, pass method='{method[:2]}ex'."
        )
    if atexog:
        averaged.notes.append(f"With {listed(atexog)} set to the given values.")
    averaged = averaged if horizons is None else by_horizon(averaged, lasting, horizons)
    return replace(averaged, omitted=omitted)


def _read_variables(variables: Any) -> list[str] | None:
    if variables is None:
        return None
    names = list(variables) if is_list_like(variables) else [variables]
    if not names or not all(isinstance(name, str) for name in names):
        raise OrthoError(f"variables must be one or more names of columns; got {variables!r}.")
    return names


def get_margeff(
    self: Any,
    order: int | str | None = None,
    at: str = "overall",
    method: str = "dydx",
    atexog: dict[str, Any] | None = None,
    dummy: bool = True,
    count: bool = False,
    *,
    variables: Sequence[str] | str | None = None,
    subset: Any = None,
    by: Any = None,
    sampling: bool = True,
    horizon: Any = 0,
) -> MarginalEffects:
    """Estimate orthogonal average partial effects, one for each original variable.

    A variable moves through all its terms; factors change from their base level. Units with
    a constant outcome count in the average. The covariance is of the fit's kind and includes
    the noise in the effects.

    Parameters
    ----------
    order : int, "full" or "global", optional
        The default is the fit's order, or 3 after a "full" logit (2 with crossed effects).
        "global" gives `bounds`; after another fit it also refits the coefficients at that order.
    at : "overall"
        The only choice: effects are averaged over rows.
    method : {"dydx", "eydx", "dyex", "eyex"}
        Derivatives, the two semi-elasticities, or elasticities.
    atexog : dict, optional
        Values at which to hold some variables, by name. A list of values gives one row for each,
        such as ``x[age=30]``, and a Series gives each of the data's rows its own.
    dummy : bool
        Whether a 0/1 variable changes from 0 to 1, or is differentiated.
    count : bool
        Whether any other variable that holds whole numbers rises by one, or is differentiated.
    variables : str or list of str, optional
        The only variables to report, by their columns' names. The others then cost nothing.
    subset : array_like or str, optional
        The rows to average over: booleans, a column of them, or index labels.
    by : column or list of columns, optional
        Gives one average for each group, such as ``x[black=1]``, in sorted order and with their
        joint covariance.
    sampling : bool
        Whether the error includes the sampling of units and regressors, as an effect in their
        population needs. False holds them fixed, as fixest and Stata's ``margins`` do.
    horizon : int, np.inf or list, optional
        In a model with lags: the effect this many periods on of a change that lasts, with the row's
        other regressors held still. The variable's own lags follow it, and have no rows of their
        own. ``np.inf`` is the long run. A list gives rows such as ``x[horizon=2]``, which ``plot``
        draws as a curve.

    Returns
    -------
    MarginalEffects

    Raises
    ------
    NoOrthogonalMomentError
        For ``order="full"`` where no such moment exists, as in a logit.
    """
    fit = self._fit
    if at != "overall":
        raise OrthoError(
            f"at={at!r} is not supported, since no one value of the fixed effects is typical. "
            "Valid: 'overall'. To set variables to chosen values, pass atexog={'name': value}."
        )
    check_choice("method", method, METHODS)
    dummy, count = flag("dummy", dummy), flag("count", count)
    if count and method.endswith("ex"):
        raise OrthoError(
            f"count=True adds one, which method={method!r} has no place for. Use 'dydx' or 'eydx'."
        )
    if atexog is not None and not isinstance(atexog, Mapping):
        raise OrthoError("atexog must be a dict from variable to value, such as {'age': 40}.")
    selection = select(fit.spec.sample, subset, by, sampling)
    horizons, names = read_horizons(horizon), _read_variables(variables)

    def at_values(at: Any) -> Averaged:
        return partial_effects(fit, order, method, dummy, at, count, selection, horizons, names)

    averaged = over_grid(fit, atexog, at_values)
    if horizons is not None and horizons.listed:
        averaged = replace(averaged, curve="horizon")
    options = {"at": at, "method": method, "atexog": atexog, "dummy": dummy, "count": count}
    return MarginalEffects(
        *report(self, fit, averaged), options={**options, "order": averaged.label}
    )


def get_counterfactual(
    self: Any,
    new_data: Any,
    order: int | str | None = None,
    *,
    subset: Any = None,
    by: Any = None,
    sampling: bool = True,
    carry: bool = False,
) -> AverageResults:
    """Estimate the average outcome at changed covariates, and its change from the actual.

    Parameters
    ----------
    new_data : DataFrame or dict
        The model's data with some covariates changed, or a dict of the changes alone. In a dict,
        a list of values gives averages at each.
    order, subset, by, sampling : optional
        As in `get_margeff`. They read the model's data, not the changed data.
    carry : bool
        With a lagged outcome: whether the change feeds through later lags, along each run of rows
        from its initial outcomes. Otherwise each row keeps the lags that it had.

    Returns
    -------
    AverageResults
        With the rows ``counterfactual`` and ``difference``.
    """
    fit = self._fit
    spec, selection = fit.spec, select(fit.spec.sample, subset, by, sampling)
    model: Any = Carrying(spec) if flag("carry", carry) else spec

    def at(changes: Any) -> Averaged:
        targets = dict(zip(("counterfactual", "difference"), model.counterfactual(changes)))
        return average_of_mean(fit, targets, order, False, selection)

    averaged = over_grid(fit, new_data, at)
    averaged.notes.append("The difference is from the mean outcome at the actual covariates.")
    averaged.notes.extend([CARRIED] * bool(carry))
    if selection.chosen is None and spec.choices().sets:
        caution = (
            "Each group's probabilities add up to a fixed total, so no change moves their average "
            "over all rows. Pass by= or subset= to see which rows gain."
        )
        averaged = replace(averaged, cautions=[*averaged.cautions, caution])
    return AverageResults(*report(self, fit, averaged))
