"""The public model classes: arguments in, results out."""
