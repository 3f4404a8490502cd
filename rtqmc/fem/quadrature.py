"""Quadrature rules with positive weights on scikit-fem's reference cells."""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np
from scipy.special import roots_jacobi
from skfem.quadrature import get_quadrature
from skfem.refdom import RefTet, RefTri

from rtqmc.base.arrays import Floats


@cache
def rule(reference: Any, degree: int) -> tuple[Floats, Floats]:
    """Points (dim, Q) and weights (Q,) that integrate polynomials of this degree exactly.

    Negative weights could make a cell matrix indefinite, and a point on the cell's boundary could read data that jump
    there from the wrong side. Some of scikit-fem's tables on simplices have those faults, or miss their stated degree.
    """
    if reference not in (RefTri, RefTet):
        return get_quadrature(reference, degree)
    for order in (degree, degree + 1, degree + 2):
        try:
            points, weights = get_quadrature(reference, order)
        except NotImplementedError:
            break
        lies_inside = points.min() > 1e-14 and points.sum(axis=0).max() < 1 - 1e-14
        if (weights > 0).all() and lies_inside and _is_exact(points, weights, degree):
            return points, weights
    return _collapsed_gauss(reference.dim(), degree)


def _is_exact(points: Floats, weights: Floats, degree: int) -> bool:
    dim = len(points)
    powers = [p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree]
    exact = [math.prod(map(math.factorial, p)) / math.factorial(sum(p) + dim) for p in powers]
    return np.allclose((points ** np.array(powers)[:, :, None]).prod(axis=1) @ weights, exact, 1e-12, 0)


def _collapsed_gauss(dim: int, degree: int) -> tuple[Floats, Floats]:
    """A Gauss-Jacobi product rule on the cube, collapsed onto the simplex."""
    points, weights = np.zeros((0, 1)), np.ones(1)
    for axis in range(dim):
        nodes, node_weights = roots_jacobi(degree // 2 + 1, axis, 0)
        height = (nodes + 1) / 2
        points = np.vstack([np.kron(points, 1 - height), np.tile(height, len(weights))])
        weights = np.kron(weights, node_weights / 2 ** (axis + 1))
    return points, weights
