"""Fixed-effects models without incidental-parameter bias, by orthogonal moments."""

from orthofe.errors import NoOrthogonalMomentError, OrthoError, OrthoWarning
from orthofe.models.general import OrthoModel
from orthofe.models.index_models import (
    OrthoCLogLog,
    OrthoLogit,
    OrthoOLS,
    OrthoPoisson,
    OrthoProbit,
)
from orthofe.models.nls import OrthoNLS
from orthofe.models.outcome_models import (
    OrthoMNLogit,
    OrthoNegativeBinomial,
    OrthoOrderedLogit,
    OrthoOrderedProbit,
    OrthoTobit,
)
from orthofe.results.averages import AverageResults, MarginalEffects
from orthofe.results.outcomes import OutcomeResults
from orthofe.results.path import OrderPath
from orthofe.results.resampling import BootstrapResults
from orthofe.results.results import OrthoResults

__version__ = "0.3.0"

__all__ = [
    "AverageResults",
    "BootstrapResults",
    "MarginalEffects",
    "NoOrthogonalMomentError",
    "OrderPath",
    "OrthoError",
    "OrthoLogit",
    "OrthoModel",
    "OrthoNLS",
    "OrthoOLS",
    "OrthoPoisson",
    "OrthoProbit",
    "OrthoCLogLog",
    "OrthoResults",
    "OrthoWarning",
    "OrthoMNLogit",
    "OrthoNegativeBinomial",
    "OrthoOrderedLogit",
    "OrthoOrderedProbit",
    "OrthoTobit",
    "OutcomeResults",
]
