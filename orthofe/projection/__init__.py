"""The projections that make a moment orthogonal to the effects."""
