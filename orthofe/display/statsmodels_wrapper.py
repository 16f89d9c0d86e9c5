"""Our changes to statsmodels' results: how they print, and each estimate's degrees of freedom.

marginaleffects recognises results by "statsmodels" in their type's name, hence this module's.
"""

from typing import Any

import numpy as np
import patsy
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from orthofe.display.table_packages import introduce


class Wrapper(LikelihoodResultsWrapper):
    """Results that print as their summary, and that table packages can read."""

    def __getattribute__(self, name: str) -> Any:
        # A table package may be imported after the fit; looking at a result is its first contact.
        introduce(Wrapper)
        return super().__getattribute__(name)

    def conf_int(self, *args: Any, **kwargs: Any) -> Any:
        """Return the lower and upper ends of each interval, with statsmodels' arguments."""
        # Without parameters, statsmodels loses the two columns.
        ends = np.reshape(self._results.conf_int(*args, **kwargs), (-1, 2))
        return self.model.data.wrap_output(ends, "columns")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __reduce__(self) -> tuple[Any, ...]:
        # A saved file names the public class and not this one.
        return type(self._results)._wrapped, (self._results,)


class StudentResults(LikelihoodModelResults):
    """Results whose ``df_resid_inference`` may hold one number for each estimate.

    statsmodels' p-values and intervals take that as it is. A test of several estimates takes the
    least of their degrees of freedom.
    """

    df_resid_inference: Any = None

    @classmethod
    def _wrapped(cls, results: Any) -> Any:
        """Return results as users get them. Saved files call this by name."""
        return Wrapper(results)

    def _for_constraints(self, r_matrix: Any, joint: bool) -> Any:
        """Return a copy with the degrees of freedom of each constraint, or of them all.

        Estimates without an error spoil only the tests that involve them.
        """
        df, unknown = self.df_resid_inference, np.isnan(self.bse)
        if not (np.ndim(df) or unknown.any()):
            return self
        names = patsy.DesignInfo(list(self.model.data.cov_names))
        involved = names.linear_constraint(r_matrix).coefs != 0
        other: Any = object.__new__(type(self))
        vars(other).update(vars(self))
        if unknown.any() and not involved[:, unknown].any():
            other.cov_params_default = np.nan_to_num(self.cov_params())
        if np.ndim(df):
            df = np.where(involved, df, df.max()).min(axis=1)
            other.df_resid_inference = float(df.min()) if joint or len(df) == 1 else df
        return other

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test each linear constraint, with statsmodels' arguments."""
        own = self._for_constraints(r_matrix, joint=False)
        return LikelihoodModelResults.t_test(own, r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear constraints jointly, with statsmodels' arguments."""
        own = self._for_constraints(r_matrix, joint=True)
        return LikelihoodModelResults.wald_test(own, r_matrix, *args, **kwargs)
