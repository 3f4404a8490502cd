"""Quasi-Monte Carlo over mass-conserving finite elements."""
