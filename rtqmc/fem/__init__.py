"""Finite element machinery on scikit-fem: quadrature, bases, spaces and traces. It knows no scheme."""
