"""A stationary covariance on a domain."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.fields.covariances.lags import Kernel

_BLOCK_ENTRIES = 2**16
_DIRECTIONS = {1: 2, 2: 360, 3: 1000}
_RADII = 2.0 ** np.arange(-12, 14, 1 / 8)


@dataclass(frozen=True, eq=False)
class Covariance:
    """`variance × correlation(u − u′)`, in the *scaled* coordinates `u = to_lengths @ (x − origin)`.

    In those the correlation length is 1 along every axis.
    """

    variance: float
    correlation: Kernel
    to_lengths: Floats
    origin: Floats

    @property
    def length(self) -> Floats:
        """The correlation length along each of the mesh's axes."""
        return 1 / np.linalg.norm(self.to_lengths, axis=0)

    def scaled(self, x: Floats) -> Floats:
        """Points (dim, n) in the scaled coordinates."""
        return self.to_lengths @ (x - self.origin[:, None])

    def box_around(self, bounds: Floats) -> Floats:
        """The lower and upper corner (2, dim), in scaled coordinates, of a box that holds the one with these bounds."""
        corners = self.scaled(np.transpose(list(itertools.product(*bounds.T))))
        return np.array([corners.min(axis=1), corners.max(axis=1)])

    def blocks(self, first: Floats, second: Floats, group: int = 1) -> Iterator[tuple[slice, Floats]]:
        """The covariance between scaled points (dim, m) and (dim, n), some whole `group`s of rows at a time."""
        step = group * max(1, _BLOCK_ENTRIES // (group * max(1, second.shape[1])))
        for start in range(0, first.shape[1], step):
            lags = first[:, start : start + step, None] - second[:, None]
            values = self.correlation(lags.reshape(len(lags), -1)).reshape(lags.shape[1:])
            yield slice(start, start + len(values)), self.variance * values

    def between(self, first: Floats, second: Floats) -> Floats:
        """The same as one matrix (m, n)."""
        matrix = np.empty((first.shape[1], second.shape[1]))
        for rows, block in self.blocks(first, second):
            matrix[rows] = block
        return matrix

    def reach(self, level: float) -> Floats:
        """Along each scaled axis, the lag beyond which the correlation is below `level`; infinite if there is none."""
        dim = len(self.origin)
        directions = np.hstack([np.eye(dim), 2 * kronecker_points(dim, _DIRECTIONS[dim]) - 1])
        lags = (directions / np.linalg.norm(directions, axis=0))[:, :, None] * _RADII
        is_correlated = np.abs(self.correlation(lags.reshape(dim, -1)).reshape(lags.shape[1:])) > level
        if is_correlated[:, -1].any():
            return np.full(dim, np.inf)
        return np.abs(lags[:, is_correlated]).max(axis=1, initial=_RADII[0]) * _RADII[1] / _RADII[0]


def kronecker_points(dim: int, count: int) -> Floats:
    """Fixed points (dim, count) that fill the unit cube evenly, and have no symmetry."""
    return np.outer(np.sqrt([2.0, 7.0, 19.0])[:dim], np.arange(1.0, count + 1)) % 1.0
