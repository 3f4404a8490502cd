"""Quantities of interest: what is taken from a batch of solutions."""
