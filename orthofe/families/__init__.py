"""Each likelihood's mean, likelihood ratio and kernel."""

from orthofe.families.base import Family, IndexRows, Rows
from orthofe.families.binary import Logit, Probit
from orthofe.families.cloglog import CLogLog
from orthofe.families.gaussian import Gaussian
from orthofe.families.poisson import Poisson
from orthofe.families.shares import for_outcomes

# Saved files name a family by its key.
FAMILIES: dict[str, type[Family]] = {
    "logit": Logit,
    "probit": Probit,
    "cloglog": CLogLog,
    "poisson": Poisson,
    "gaussian": Gaussian,
}

__all__ = [
    "FAMILIES",
    "Family",
    "Gaussian",
    "IndexRows",
    "Logit",
    "Poisson",
    "Probit",
    "Rows",
    "for_outcomes",
]
