"""What a sample identifies: usable regressors, separation, and changes that have an effect."""
