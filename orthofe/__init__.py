"""Fixed-effects models without incidental-parameter bias, by orthogonal moments."""

from orthofe.errors import NoOrthogonalMomentError, OrthoError, OrthoWarning
from orthofe.models.index_models import OrthoLogit, OrthoOLS, OrthoPoisson, OrthoProbit
from orthofe.models.nls import OrthoNLS
from orthofe.results.averages import AverageResults, MarginalEffects
from orthofe.results.results import OrthoResults

__version__ = "0.1.0"

__all__ = [
    "AverageResults",
    "MarginalEffects",
    "NoOrthogonalMomentError",
    "OrthoError",
    "OrthoLogit",
    "OrthoNLS",
    "OrthoOLS",
    "OrthoPoisson",
    "OrthoProbit",
    "OrthoResults",
    "OrthoWarning",
]
