"""Factors beside the unit: their effects are parameters of the panel, corrected for their noise."""
