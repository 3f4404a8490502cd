"""Simple kriging of the random part of ln K, whose mean is zero before the measurements."""

import numpy as np
from scipy import linalg

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.base.memory import require_memory
from rtqmc.fields.covariances.covariance import Covariance
from rtqmc.fields.measurements import Boreholes

_LEAST_PIVOT = 1e-12  # of the variance
_MOST_OVERSHOOT = 4.0  # standard deviations of the field or of the measurements, beyond the largest of them
_CHECKED_WELLS, _CHECKED_RADII = 8, 2.0 ** np.arange(-4, 2)
_BLOCK = 512
TOO_CLOSE = "Keep one of them, give the measurements an error such as error = 0.05, or use a rougher covariance."


class Kriging:
    """The `boreholes` hold values of that part, at the scaled `points`. K is their covariance, with their errors."""

    def __init__(self, covariance: Covariance, boreholes: Boreholes) -> None:
        self.covariance, self.boreholes, self.points = covariance, boreholes, covariance.scaled(boreholes.x)
        count = len(boreholes.values)
        require_memory(f"kriging {count:,} measurements", 4.0 * count**2, "Average those that are close together.")
        # K = L Lᵀ. L is kept as blocks of rows that end at the diagonal, which takes half the memory of a square array.
        self._blocks: list[tuple[slice, Floats, Floats]] = []  # the rows, their part left of the diagonal, and on it
        for start in range(0, count, _BLOCK):
            rows = slice(start, start + _BLOCK)
            points = self.points[:, rows]
            left = self._forward(covariance.between(self.points[:, :start], points)).T
            rest = covariance.between(points, points) + np.diag(boreholes.errors[rows] ** 2) - left @ left.T
            diagonal, failed = linalg.lapack.dpotrf(rest, lower=True, clean=True)
            pivots = np.diag(diagonal) ** 2
            if failed or pivots.min() < _LEAST_PIVOT * covariance.variance:
                raise self.too_close(start + (failed - 1 if failed else int(np.argmin(pivots))))
            self._blocks.append((rows, left, diagonal))
        self.weights = self.solve(boreholes.values)
        self._refuse_overshoot()

    def _refuse_overshoot(self) -> None:
        """A smooth field carries the slope between two close wells far beyond them. Their weights are the largest."""
        values = self.boreholes.values
        bound = np.abs(values).max() + _MOST_OVERSHOOT * np.sqrt(max(self.covariance.variance, values.var()))
        axes = np.eye(len(self.points))
        steps = np.kron(np.hstack([axes, -axes]), _CHECKED_RADII)
        for well in np.argsort(-np.abs(self.weights))[:_CHECKED_WELLS]:
            means = self.covariance.between(self.points[:, [well]] + steps, self.points) @ self.weights
            if np.abs(means).max() > bound:
                raise self.too_close(int(well))

    def neighbour(self, well: int) -> tuple[int, str]:
        """The well that is nearest to this one, in correlation lengths, and words that name the two."""
        distances = np.linalg.norm(self.points - self.points[:, [well]], axis=0)
        distances[well] = np.inf
        other, x, names = int(np.argmin(distances)), self.boreholes.x, self.boreholes.names
        first, second = sorted((well, other))
        return other, f"{names[first]} and {names[second]} are {np.linalg.norm(x[:, well] - x[:, other]):.3g} apart"

    def too_close(self, well: int) -> InputError:
        """The error for a well at which kriging is unstable."""
        return InputError(f"{self.neighbour(well)[1]}, which is too close for so smooth a covariance. {TOO_CLOSE}")

    def _forward(self, values: Floats, first: int = 0) -> Floats:
        """L⁻¹ times values (wells, ...), in place. They must be 0 before the row `first`, at which a block starts."""
        for rows, left, diagonal in self._blocks[first // _BLOCK :]:
            rest = values[rows] - left[:, first:] @ values[first : rows.start]
            values[rows] = linalg.solve_triangular(diagonal, rest, lower=True, check_finite=False)
        return values

    def solve(self, values: Floats) -> Floats:
        """K⁻¹ times values (wells, ...)."""
        values = self._forward(np.array(values, order="C"))
        for rows, left, diagonal in reversed(self._blocks):
            values[rows] = linalg.solve_triangular(diagonal, values[rows], trans="T", lower=True, check_finite=False)
            values[: rows.start] -= left.T @ values[rows]
        return values

    def precisions(self) -> Floats:
        """The diagonal of K⁻¹."""
        units = ((np.eye(len(self.weights), len(part), -rows.start), rows.start) for rows, _, part in self._blocks)
        return np.concatenate([(self._forward(unit, first) ** 2).sum(axis=0) for unit, first in units])

    def whitened(self, points: Floats) -> Floats:
        """A (wells, n) for scaled points (dim, n), such that kriging takes AᵀA off their covariance."""
        return self._forward(self.covariance.between(self.points, points))

    def variance(self, points: Floats) -> Floats:
        """What is left at scaled points (dim, n)."""
        return np.maximum(self.covariance.variance - (self.whitened(points) ** 2).sum(axis=0), 0.0)

    def mean(self, x: Floats) -> Floats:
        """At points (dim, n) in the mesh's coordinates."""
        blocks = self.covariance.blocks(self.covariance.scaled(x), self.points)
        return np.concatenate([np.zeros(0), *(block @ self.weights for _, block in blocks)])
