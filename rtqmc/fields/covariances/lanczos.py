"""The leading eigenpairs of a stationary kernel by Lanczos' method, with its products taken by FFT."""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from rtqmc.base.arrays import Floats

_MOST_RESTARTS = 30
_CHECK_TOLERANCE = 1e-3


def leading_eigenpairs(table: Floats, filled: Floats, count: int) -> tuple[Floats, Floats] | None:
    """At most `count` falling eigenvalues, none missed, and their vectors; None if the iteration is slow to converge.

    The matrix is √w_i table[i − j] √w_j on the nodes where `filled`, which is w up to a factor, is not 0.
    """
    product, size = _product(table, filled), np.count_nonzero(filled)
    starts = np.random.RandomState(0).uniform(-1, 1, (2, size))

    def largest(times: Callable[[Floats], Floats], k: int, start: Floats, tolerance: float) -> tuple[Floats, Floats]:
        operator = LinearOperator((size, size), times, dtype=float)
        return eigsh(operator, k, which="LA", v0=start, tol=tolerance, maxiter=_MOST_RESTARTS)

    try:
        values, vectors = largest(product, count, starts[0], 0)
        # One start can miss a copy of a repeated eigenvalue. Another finds the largest of all that are left.
        (left,), _ = largest(lambda x: product(x) - vectors @ (values * (x @ vectors)), 1, starts[1], _CHECK_TOLERANCE)
    except ArpackError:
        return None
    sure = np.flatnonzero(values > left * (1 + 10 * _CHECK_TOLERANCE))[::-1]
    return values[sure], vectors[:, sure]


def _product(table: Floats, filled: Floats) -> Callable[[Floats], Floats]:
    shape = [fft.next_fast_len(2 * side - 1, real=True) for side in filled.shape]
    lags = tuple(slice(n // 2 - side + 1, n // 2 + side) for n, side in zip(table.shape, filled.shape, strict=True))
    spectrum, nodes = fft.rfftn(table[lags], shape), np.nonzero(filled)
    results = tuple(along + side - 1 for along, side in zip(nodes, filled.shape, strict=True))
    roots, grid = np.sqrt(filled[nodes] / filled.sum()), np.zeros(filled.shape)

    def product(x: Floats) -> Floats:
        grid[nodes] = roots * x
        return roots * fft.irfftn(spectrum * fft.rfftn(grid, shape), shape)[results]

    return product
