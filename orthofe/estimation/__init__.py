"""First steps, splitting, root finding and covariances."""
