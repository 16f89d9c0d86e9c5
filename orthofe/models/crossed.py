"""The specification of an index model with crossed effects, a network or many controls."""

from orthofe.models.index_specification import IndexSpecification


class CrossedSpecification(IndexSpecification):
    """An index model whose effects do not split into one block for each unit."""
