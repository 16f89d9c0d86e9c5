"""From a specification and options to estimates and their covariances."""
