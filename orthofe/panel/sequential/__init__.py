"""Linear and Poisson panels whose regressors depend on earlier outcomes."""
