"""Projections on effects that do not split into small blocks."""

from orthofe.projection.crossed.design import EffectDesign
from orthofe.projection.crossed.least_squares import LeastSquares
from orthofe.projection.crossed.structure import components, estimable, rank, residualize

__all__ = ["EffectDesign", "LeastSquares", "components", "estimable", "rank", "residualize"]
