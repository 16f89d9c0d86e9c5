"""Fixed-effects models without incidental-parameter bias, by orthogonal moments."""

__version__ = "0.1.0"
