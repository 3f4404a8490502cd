"""Cubature rules and the estimator. Knows nothing of finite elements."""
