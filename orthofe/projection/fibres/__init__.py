"""Exact conditioning on the sufficient statistic Z'y of a logit or a Poisson."""

from orthofe.projection.fibres.equation import FibreEquation

__all__ = ["FibreEquation"]
