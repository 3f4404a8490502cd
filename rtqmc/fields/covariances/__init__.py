"""Gaussian fields from a covariance, as a Karhunen-Loève series or untruncated, and conditioned on measurements."""
