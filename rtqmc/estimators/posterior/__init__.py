"""Conditions a model on its observations."""
