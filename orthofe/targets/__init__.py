"""Partial effects, averages and variance components."""
