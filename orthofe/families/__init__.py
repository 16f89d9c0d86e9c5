"""Each likelihood's mean, likelihood ratio and kernel."""

from orthofe.families.base import Family, Rows
from orthofe.families.binary import Binary, Logit, Probit
from orthofe.families.gaussian import Gaussian
from orthofe.families.poisson import Poisson

__all__ = ["Binary", "Family", "Gaussian", "Logit", "Poisson", "Probit", "Rows"]
