"""Estimating equations for crossed effects, networks and many controls."""

from orthofe.estimation.crossed.mean_problem import CrossedMeanProblem
from orthofe.estimation.crossed.problem import CrossedProblem

__all__ = ["CrossedMeanProblem", "CrossedProblem"]
