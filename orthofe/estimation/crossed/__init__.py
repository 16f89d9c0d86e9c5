"""Estimating equations for crossed effects, networks and many controls."""
