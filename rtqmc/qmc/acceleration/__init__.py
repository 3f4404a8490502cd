"""Variance reduction for normal parameters: importance sampling, a rotation, and a control variate."""
