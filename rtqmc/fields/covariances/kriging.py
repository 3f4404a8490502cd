"""Simple kriging of the random part of ln K, whose mean is zero before the measurements."""

import numpy as np
from scipy import linalg

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.fields.covariances.covariance import Covariance
from rtqmc.fields.measurements import Boreholes

_LEAST_PIVOT = 1e-12  # of the variance
TOO_CLOSE = "Give the measurements an error, such as error = 0.05, or use a rougher covariance."


class Kriging:
    """The `boreholes` hold values of that part, at the scaled `points`. K is their covariance, with their errors."""

    def __init__(self, covariance: Covariance, boreholes: Boreholes) -> None:
        self.covariance, self.boreholes, self.points = covariance, boreholes, covariance.scaled(boreholes.x)
        matrix = covariance.between(self.points, self.points) + np.diag(boreholes.errors**2)
        self._factor, failed = linalg.lapack.dpotrf(matrix, lower=True, clean=True)
        pivots = np.diag(self._factor) ** 2
        if failed or pivots.min() < _LEAST_PIVOT * covariance.variance:
            line = boreholes.names[failed - 1 if failed else int(np.argmin(pivots))]
            raise InputError(
                f"{line}: with so smooth a covariance, the wells around this one already fix its value. {TOO_CLOSE}"
            )
        self.weights = self.solve(boreholes.values)

    def solve(self, values: Floats) -> Floats:
        """K⁻¹ times values (wells, ...)."""
        return linalg.cho_solve((self._factor, True), values, check_finite=False)

    def whitened(self, points: Floats) -> Floats:
        """A (wells, n) for scaled points (dim, n), such that kriging takes AᵀA off their covariance."""
        return linalg.solve_triangular(self._factor, self.covariance.between(self.points, points), lower=True)

    def variance(self, points: Floats) -> Floats:
        """What is left at scaled points (dim, n)."""
        return np.maximum(self.covariance.variance - (self.whitened(points) ** 2).sum(axis=0), 0.0)

    def mean(self, x: Floats) -> Floats:
        """At points (dim, n) in the mesh's coordinates."""
        blocks = self.covariance.blocks(self.covariance.scaled(x), self.points)
        return np.concatenate([np.zeros(0), *(block @ self.weights for _, block in blocks)])
