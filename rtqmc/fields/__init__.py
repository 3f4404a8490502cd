"""Random coefficients, their modes, and data given as functions of x."""
