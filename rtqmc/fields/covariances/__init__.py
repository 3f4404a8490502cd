"""Gaussian fields from a covariance: as a finite series or whole, and conditioned on measurements."""
