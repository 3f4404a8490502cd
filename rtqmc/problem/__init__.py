"""A Darcy problem: the mesh, the coefficient, the source and the conditions. It knows no scheme."""

from rtqmc.problem.problem import Problem

__all__ = ["Problem"]
