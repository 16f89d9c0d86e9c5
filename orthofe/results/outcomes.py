"""The results of models whose outcome has categories, or more to it than a mean."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array
from orthofe.display.statsmodels_wrapper import Wrapper
from orthofe.errors import OrthoError, check_choice
from orthofe.results.averages import AverageResults, MarginalEffects
from orthofe.results.results import OrthoResults
from orthofe.results.source import reads_rows

_ABOUT = {
    "prob": "Each is of the probability of the category in brackets.",
    "latent": "Each is of the latent outcome.",
    "censored": "Each is of the probability of censoring.",
    "mean": "Each is of the observed outcome.",
}


class OutcomeResults(OrthoResults):
    """The results of the ordered, multinomial, negative binomial and Tobit classes.

    They have every member of `OrthoResults`. With categories, predictions have a column for each,
    and averages a row for each, named as in ``"x (3)"``. For a Tobit, ``which`` picks what is
    predicted or averaged: "mean", the observed outcome; "latent"; or "censored", the probability
    of being at a limit.
    """

    @classmethod
    def _wrapped(cls, results: Any) -> Any:
        return (Wrapper if results._categories is None else _CategoryWrapper)(results)

    @property
    def _categories(self) -> list[Any] | None:
        return self._record.statistics.get("categories")

    @property
    def _predictions(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self._record.statistics["quantities"], "linear")

    def _by_row(self, values: Array, index: Any) -> Any:
        if values.ndim == 1 or index is None:
            return super()._by_row(values, index)
        return pd.DataFrame(values, index, (self._categories or [])[-values.shape[1] :])

    @reads_rows
    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> Any:
        """Predict as `OrthoResults.predict` does.

        Parameters
        ----------
        which : {"mean", "prob", "linear", "latent", "censored"}
            With categories, "mean" and "prob" both give a frame of their probabilities.
        lower, upper : float, str or array_like, optional
            The new rows' limits, in a Tobit whose limits differ by row. The default is the
            model's own columns.
        """
        beside = {"groups": groups, "offset": offset, "exposure": exposure}
        return self._predicted(exog, self._quantity(which), **beside, lower=lower, upper=upper)

    def _quantity(self, which: str) -> str:
        return self._predictions[0] if isinstance(which, str) and which == "mean" else which

    def _averaged(self, method: Any, which: str, /, *args: Any, **options: Any) -> Any:
        """Call a method of averages on a copy of the results whose targets are of one quantity."""
        other: Any = object.__new__(type(self))
        quantities = self._predictions[:-1]
        check_choice("which", which := self._quantity(which), quantities)
        vars(other).update(vars(self), _solved=copy.copy(self._fit))
        other._fit.spec = other._fit.spec.showing(which)
        averages = method(other, *args, **options)
        if quantities != ("mean",) and options.get("scale") != "index":
            averages._description["notes"].insert(1, _ABOUT[which])
        return averages

    @reads_rows
    def get_margeff(self, *args: Any, which: str = "mean", **options: Any) -> MarginalEffects:  # type: ignore[override]
        """Estimate `OrthoResults.get_margeff` for each category, or for a Tobit's ``which``."""
        return self._averaged(OrthoResults.get_margeff, which, *args, **options)

    @reads_rows
    def get_counterfactual(self, *args: Any, which: str = "mean", **options: Any) -> AverageResults:  # type: ignore[override]
        """Estimate `OrthoResults.get_counterfactual` in the same way."""
        return self._averaged(OrthoResults.get_counterfactual, which, *args, **options)

    @reads_rows
    def get_att(self, *args: Any, which: str = "mean", **options: Any) -> AverageResults:  # type: ignore[override]
        """Estimate `OrthoResults.get_att` in the same way."""
        if options.get("scale") == "index" and which != "mean":
            raise OrthoError("which picks an outcome, and scale='index' has none. Leave one out.")
        return self._averaged(OrthoResults.get_att, which, *args, **options)

    @reads_rows
    def simulate(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        """Draw as `OrthoResults.simulate` does; categories come as they were given."""
        drawn, labels = OrthoResults.simulate(self, *args, **options), self._categories
        if labels is None:
            return drawn

        def labelled(codes: pd.Series) -> pd.Series:
            ordered = "regressors" not in self._record.statistics
            values = pd.Categorical.from_codes(codes.fillna(-1).astype(int), labels, ordered)
            if all(isinstance(label, int | float) for label in labels) and labels == sorted(labels):
                values = np.asarray(values)
            return pd.Series(values, codes.index, name=codes.name)

        return labelled(drawn) if drawn.ndim == 1 else drawn.apply(labelled)

    @property
    @reads_rows
    def fixed_effects(self) -> Any:
        """As in `OrthoResults`; a multinomial's have a column for each category but the base.

        Its MLE is minus infinity for a category that a unit never chooses. If that is the base,
        the others are infinite or, where never chosen, NaN.
        """
        found, spec, options = super().fixed_effects, self.model._specification, self._options
        is_mle = isinstance(options.first_step, str) and options.first_step == "mle"
        if spec.law.n_indices > 1 and is_mle and options.splitting.rule is None:
            never = pd.crosstab(spec.units, spec.sample.endog).to_numpy() == 0
            own = found if spec.sample.is_panel else max(found.values(), key=len)
            own[:] = own.to_numpy() + np.where(never[:, 1:], -np.inf, 0)
            own[never[:, 0]] = np.where(never[never[:, 0], 1:], np.nan, np.inf)
        return found

    def as_results(self) -> Any:
        """Return the results with a multinomial's ``params`` as one vector, for ``summary_col``."""
        return _VectorWrapper(self)


class _VectorWrapper(Wrapper):
    def __reduce__(self) -> tuple[Any, ...]:
        return OutcomeResults.as_results, (self._results,)


def _shaped(name: str) -> property:
    def shaped(self: Any) -> Any:
        results = self._results
        values, statistics = getattr(results, name), results._record.statistics
        if "regressors" not in statistics:
            return results.model.data.wrap_output(values, "columns")
        rows, columns = statistics["regressors"], results._categories[1:]
        table = values.reshape(len(columns), len(rows)).T.copy()
        return pd.DataFrame(table, rows, columns) if results.model._labelled else table

    return property(shaped)


class _CategoryWrapper(Wrapper):
    """Shows values by category. Within the results they are vectors, as in every other model."""

    params, bse, tvalues, pvalues = map(_shaped, ("params", "bse", "tvalues", "pvalues"))

    @property
    def fittedvalues(self) -> Any:
        return self._results.predict()

    @property
    def resid_response(self) -> Any:
        codes = np.arange(len(self._results._categories))
        return -self.fittedvalues + (self._results.model.endog[:, None] == codes)


def outcome_results(results: OrthoResults) -> Any:
    """Return a fit's results as those of this module, with each term's coefficients by category."""
    fit, record = results._fit, results._record
    spec: Any = fit.spec
    terms = {
        term: spec.law.coefficient_names(kept)
        for term, names in spec.sample.terms.items()
        if (kept := [name for name in names if name in spec.regressors])
    }
    layout = record.layout | {"dummies": spec.law.coefficient_names(record.layout["dummies"])}
    record = replace(record, terms=terms, layout=layout)
    own = OutcomeResults(results.model, results._options, record, fit)
    return OutcomeResults._wrapped(own)
