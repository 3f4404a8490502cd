"""Estimators of a model's outputs: on one level or many, across schemes, and of their errors."""
