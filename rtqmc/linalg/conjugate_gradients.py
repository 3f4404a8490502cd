"""Preconditioned conjugate gradients on a batch of systems."""

from collections.abc import Callable

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.linalg.cholesky import NOT_DEFINITE
from rtqmc.linalg.dense import dots

_MOST_ITERATIONS = 2000


def conjugate_gradients(
    product: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], rhs: Floats, reduction: float
) -> Floats:
    """Solve for each column of `rhs` until its preconditioned residual has shrunk by `reduction`."""
    x, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual)
    size = dots(residual, direction)
    goal = reduction**2 * size
    for _ in range(_MOST_ITERATIONS):
        active = ~(size <= goal)
        if not active.any():
            return x
        image = product(direction)
        curvature = np.where(active, dots(direction, image), 1.0)
        if not (curvature > 0).all():
            raise SampleError(NOT_DEFINITE, int(np.argmin(curvature > 0)))
        step = np.where(active, size / curvature, 0.0)
        x += step * direction
        residual -= step * image
        smoothed, last_size = precondition(residual), size
        size = dots(residual, smoothed)
        direction *= np.divide(size, last_size, out=np.zeros_like(size), where=active)
        direction += smoothed
    raise SampleError(
        f'conjugate gradients did not converge in {_MOST_ITERATIONS} steps. Use solver = "cholesky".',
        int(np.argmin(size <= goal)),
    )
