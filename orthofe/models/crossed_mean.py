"""The specification of a nonlinear regression with crossed effects."""

from orthofe.models.mean_specification import MeanSpecification


class CrossedMeanSpecification(MeanSpecification):
    """A nonlinear regression whose effects belong to different factors."""
