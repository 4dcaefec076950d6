"""SciPy's many ways to state a problem, turned into one checked standard form."""
