"""Specifications of the models that have a linear index."""
