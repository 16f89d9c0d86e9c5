"""Estimates across orders, tests between them, and a rule for choosing one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from orthofe.arrays import Array, least_share, one_for_each, total_by, whitener
from orthofe.display import plots
from orthofe.display.tables import Summary, Table, estimates_frame, number
from orthofe.errors import NoOrthogonalMomentError, OrthoError, diverted, listed, warn
from orthofe.estimation.equation import Order, read_order
from orthofe.inference.fit import Fit
from orthofe.results.estimates import Estimates, estimates_of
from orthofe.results.saving import Saved

# The rule moves up an order when the test rejects at this level, some estimate moves by this many
# standard errors, and the higher order keeps this share of the current order's information.
_LEVEL, _SHIFT, _KEPT = 0.05, 0.25, 0.5


def _information_share(fit: Fit) -> float:
    """Return the share kept of order 1's information at the same estimates and first step."""
    solution, options = fit.estimate.solutions[0], fit.options
    fold, theta = solution.folds[0], solution.theta
    result = fold.equation.linearize(theta)
    share = fold.equation.information_share(theta, result)
    if share is not None:
        return share
    neyman = fit.spec.at_order(1).problem(False).fold(options.first_step, fold.parts, options.start)
    if len(neyman.equation.start) != len(theta):
        return np.nan
    return least_share(result.information, neyman.equation.linearize(theta).information)


def _compare(low: Estimates, high: Estimates) -> dict[str, float]:
    """Test that two orders estimate the same things, from their joint influence functions.

    Against "global" the test takes in the partial effects, whose bias a logit has alone.
    """
    shift = float(np.max(np.abs(high.values - low.values) / low.errors))
    robust = high.fit.spec.order == "global"
    comparable = robust or low.influence.shape == high.influence.shape
    if not (comparable and low.fit.problem.additive and high.fit.problem.additive):
        return {"shift": shift}
    size, rows = len(low.values if robust else low.fit.spec.names), low.rows | high.rows
    fit = min(low.fit, high.fit, key=lambda one: one.problem.n_observations)
    first, second = (_influence(one, fit)[:, :size] for one in (low, high))
    own, spread = fit.sandwich(first, rows).matrix, fit.sandwich(second - first, rows).matrix
    frame = whitener(own[..., None])[..., 0]
    if not np.isfinite(spread).all():
        return {"shift": shift}
    # Directions in which the two orders are the same estimator have nothing to test.
    variances, directions = np.linalg.eigh(frame.T @ spread @ frame)
    differ = variances > 1e-10
    gaps = directions.T @ frame.T @ (high.values - low.values)[:size]
    statistic, df = float((gaps[differ] ** 2 / variances[differ]).sum()), int(differ.sum())
    return {
        "shift": shift,
        "statistic": statistic,
        "df": df,
        "pvalue": stats.chi2.sf(statistic, df) if df else 1.0,
    }


def _influence(estimates: Estimates, fit: Fit) -> Array:
    """Return the influences summed within the observations of a fit, which are no finer."""
    own, count = estimates.fit.problem.observations, fit.problem.n_observations
    if len(estimates.influence) == count:
        return estimates.influence
    return total_by(one_for_each(own, fit.problem.observations), estimates.influence, count)


def _differ(pvalue: float, shift: float) -> bool:
    return not (pvalue >= _LEVEL or shift < _SHIFT)


def _select(tests: pd.DataFrame) -> Order | None:
    """Climb the other orders, and then check the one reached against "global"."""
    usable = [order for order in tests.index if tests.loc[order, "converged"]]
    reached = _climb(tests, [order for order in usable if order != "global"])
    if "global" not in usable:
        return reached
    if reached in (None, 0, 1) or _differ(*tests.loc[reached, ["global_pvalue", "global_shift"]]):
        return "global"
    return reached


def _climb(tests: pd.DataFrame, usable: Sequence[Order]) -> Order | None:
    # Orders 0 and 1 share the MLE's bias, and with its first step they are the same estimate.
    candidates = [order for order in usable if order not in (0, 1)] or usable[-1:]
    for order, following in zip(candidates, candidates[1:]):
        row, kept = tests.loc[order], tests.loc[following, "information"]
        if not _differ(row["pvalue"], row["shift"]) or kept < _KEPT * row["information"]:
            return order
    return candidates[-1] if candidates else None


def read_orders(orders: Any) -> list[Order]:
    """Check a list of orders, and sort it with "full" and then "global" last."""
    if isinstance(orders, str) or not np.iterable(orders):
        raise OrthoError(f"orders must be a list, such as [0, 1, 2, 3]; got {orders!r}.")
    checked = {read_order(order) for order in orders}
    return sorted(checked, key=lambda order: (isinstance(order, str), order))


def _has_partial_effects(fit: Fit) -> bool:
    try:
        return bool(fit.spec.partial_effects("dydx", True, {}).targets)
    except OrthoError:
        return False


def fit_path(
    fit_at: Callable[[Order], tuple[Any, Fit]], orders: Sequence[Order], margeff: bool | None
) -> OrderPath:
    """Implement `fit_path`, given a function that fits one order, and checked orders."""
    results: dict[Order, Any] = {}
    steps: dict[Order, Estimates] = {}
    rows: dict[Order, dict[str, Any]] = {}
    notes: dict[str, list[Order]] = {}
    for order in orders:
        caught: list[str] = []
        with diverted(caught.append), np.errstate(all="ignore"):
            try:
                result, fit = fit_at(order)
            except NoOrthogonalMomentError as error:
                if order == "full" or not results:
                    raise
                notes.setdefault(str(error), []).append(order)
                continue
            results[order] = result
            if margeff is None:
                margeff = _has_partial_effects(fit)
            rows[order] = {"converged": result.converged, "information": _information_share(fit)}
            if result.converged:
                steps[order] = estimates_of(fit, margeff)
        for caution in caught:
            notes.setdefault(caution, []).append(order)
    if not results:
        raise OrthoError("orders must hold at least one order.")
    for low, high in zip(steps, list(steps)[1:]):
        rows[low] |= {"next": high, **_compare(steps[low], steps[high])}
    columns = ["converged", "information", "next", "shift", "statistic", "df", "pvalue"]
    if "global" in steps:
        columns += ["global_shift", "global_pvalue"]
        for order in list(steps)[:-1]:
            found = _compare(steps[order], steps["global"])
            rows[order] |= {f"global_{name}": value for name, value in found.items()}
    tests = pd.DataFrame(list(rows.values()), pd.Index(rows, object, name="order"), columns)
    tests["next"] = pd.Series([row.get("next") for row in rows.values()], tests.index, object)
    messages = [f"At order {listed(at)}: {text}" for text, at in notes.items()]
    for message in messages:
        warn(message)
    table = {order: step.frame() for order, step in steps.items()}
    return OrderPath(results, table, tests, _select(tests), messages)


@dataclass(frozen=True, repr=False, eq=False)
class OrderPath(Saved):
    """The same model at several orders.

    Attributes
    ----------
    results : dict
        Each order's results.
    estimates : dict
        For each order that converged, a frame of parameters and partial effects (``dy/dx[x]``)
        with the columns ``estimate`` and ``se``.
    tests : DataFrame
        By order: ``converged``; ``information``, the least share of order 1's information that
        any combination of parameters keeps; and, against the ``next`` order, the largest
        ``shift`` of an estimate in standard errors and a Wald test that the parameters agree.
        ``global_shift`` and ``global_pvalue`` compare with "global", partial effects included.
    selected : int, "full" or "global"
        The order that the rule picks: start at 2, and move up while the test rejects at 5%, some
        estimate moves by a quarter of a standard error, and half the information is kept. Then take
        "global" if it differs from the order reached by the first two of those signs.
    notes : list of str
        The warnings of each order.
    """

    results: dict[Order, Any]
    estimates: dict[Order, pd.DataFrame]
    tests: pd.DataFrame
    selected: Order | None
    notes: list[str]

    @property
    def params(self) -> pd.DataFrame:
        """The parameters and partial effects, one order a column."""
        return pd.DataFrame({order: table["estimate"] for order, table in self.estimates.items()})

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return pd.DataFrame({order: table["se"] for order, table in self.estimates.items()})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each order and estimate, with its standard error and interval."""
        parts = []
        for order, table in self.estimates.items():
            result = self.results[order]
            df = table.attrs.get("df", result.df_resid_inference) if result.use_t else None
            values, errors = table.to_numpy().T
            lower, upper = estimates_frame(table.index, values, errors, alpha, df).to_numpy().T[-2:]
            part = table.assign(lower=lower, upper=upper).rename_axis("name").reset_index()
            parts.append(part.assign(order=pd.Series([order] * len(part), dtype=object)))
        columns = ["order", "name", "estimate", "se", "lower", "upper"]
        return (
            pd.concat(parts, ignore_index=True)[columns] if parts else pd.DataFrame(columns=columns)
        )

    def summary(self) -> Summary:
        """Return the estimates side by side, standard errors beneath, and the tests."""
        model = next(iter(self.results.values())).model
        facts = [("Dep. Variable", model.endog_names), ("Selected order", str(self.selected))]
        legend = (
            "information: the share of order 1's that is kept. shift: the largest move to the next "
            "order, in standard errors. P(next): the test that the next order's parameters agree."
        )
        labels = {"information": "information", "shift": "shift", "pvalue": "P(next)"}
        if "global_pvalue" in self.tests:
            labels["global_pvalue"] = "P(global)"
            legend += (
                ' P(global): the test that the parameters and partial effects agree with "global".'
            )
        if not self.estimates:
            raise OrthoError("No order converged, so there is nothing to tabulate. See notes.")
        summary = Summary("Estimates by Order", facts, self.params, [legend, *self.notes])
        body = [["", *(f"order {order}" for order in self.estimates)]]
        for (name, *values), errors in zip(summary.tables[1].rows[1:], self.bse.to_numpy()):
            body += [[name, *values], ["", *(f"({number(error)})" for error in errors)]]
        shown = self.tests.loc[list(self.estimates)]
        for column, label in labels.items():
            body.append(
                [label, *("" if pd.isna(value) else f"{value:.3f}" for value in shown[column])]
            )
        summary.tables[1] = Table(body, "l" + "r" * len(self.estimates), header=True)
        return summary

    def plot(
        self, names: Sequence[str] | str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the named estimates, by default the last twelve, against the order.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_path(self.summary_frame(alpha), self.selected, names, ax)

    def __repr__(self) -> str:
        return str(self.summary() if self.estimates else self.tests)
