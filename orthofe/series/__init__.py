"""Truncated power series that answer NumPy's ufuncs, and so differentiate any expression."""

from orthofe.series import functions as _functions  # noqa: F401  (registers the ufuncs)
from orthofe.series.basis import Basis, monomials
from orthofe.series.series import Series, as_series, variables

__all__ = ["Basis", "Series", "as_series", "monomials", "variables"]
