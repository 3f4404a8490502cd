"""A stationary kernel on a regular grid, where it is a table over the lags between nodes."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss

from rtqmc.base.arrays import Floats, Ints

Kernel = Callable[[Floats], Floats]
"""Lags (dim, n) to values (n,)."""

_STENCIL = np.arange(-2, 3)
_WINDOW_WIDTH = 1.5
_WINDOW_REACH = 12
_BLOCK_ENTRIES = 2**21


def lag_table(kernel: Kernel, spacing: Floats, reach: Sequence[int]) -> Floats:
    """The kernel at the lags i · spacing with |i| ≤ reach along each axis; lag 0 is in the middle."""
    return _on_product(kernel, [h * np.arange(-n, n + 1) for h, n in zip(spacing, reach, strict=True)])


def lag_blocks(table: Floats, rows: Ints, columns: Ints) -> Iterator[Floats]:
    """The matrix table[row − column] for nodes (dim, m) and (dim, n), a block of rows at a time."""
    row_places = np.ravel_multi_index(tuple(rows), table.shape) + table.size // 2
    column_places = np.ravel_multi_index(tuple(columns), table.shape)
    for block in np.array_split(row_places, 1 + row_places.size * column_places.size // _BLOCK_ENTRIES):
        yield table.take(block[:, None] - column_places)


def peak_correction(kernel: Kernel, spacing: Floats) -> Floats:
    """What to add to the 5^dim middle entries of a lag table, so that sums over nodes integrate its peak.

    A rough or narrow kernel has variance on scales below the spacing, which a plain sum spreads over all
    eigenvalues. The corrected sum is exact for the kernel times a Gaussian window times any quartic.
    """
    rules = [_graded_rule(h) for h in spacing]
    nodes = np.arange(-_WINDOW_REACH, _WINDOW_REACH + 1.0)
    integrals = _on_product(kernel, [h * points for h, (points, _) in zip(spacing, rules, strict=True)])
    sums = lag_table(kernel, spacing, [_WINDOW_REACH] * len(spacing))
    floor, height = sums.min(), np.ptp(sums)
    integrals, sums = integrals - floor, sums - floor
    for points, weights in rules:
        integrals = np.tensordot(integrals, weights[:, None] * _cardinal(points), axes=(0, 0))
        sums = np.tensordot(sums, _cardinal(nodes), axes=(0, 0))
    correction = integrals - sums
    # Under this bound it is the graded rule's own error, and would swamp a smooth kernel's small eigenvalues.
    return correction * (np.abs(correction).max() > 1e-6 * height + 1e-13)


def _on_product(kernel: Kernel, axes: Sequence[Floats]) -> Floats:
    lags = np.array(np.meshgrid(*axes, indexing="ij", copy=False))
    return kernel(lags.reshape(len(axes), -1)).reshape(lags.shape[1:])


def _graded_rule(spacing: float) -> tuple[Floats, Floats]:
    """Gauss points and weights across the window, in spacings, on panels that shrink towards lag 0."""
    levels = 3 + max(0, round(np.log2(spacing) / 2))
    edges = np.concatenate([[0], 4.0 ** np.arange(-levels, 1), [2, 3.5, 5, 7, 9, _WINDOW_REACH]])
    abscissae, weights = leggauss(6)
    halves = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + halves * (1 + abscissae)).ravel()
    return np.concatenate([points, -points]), np.tile((halves * weights).ravel(), 2)


def _cardinal(points: Floats) -> Floats:
    """The windowed quartics that are 1 at one node of the stencil and 0 at the others, (points, 5)."""
    lagrange = np.vander(points, len(_STENCIL)) @ np.linalg.inv(np.vander(_STENCIL))
    return lagrange * np.exp((_STENCIL**2 - points[:, None] ** 2) / (2 * _WINDOW_WIDTH**2))
