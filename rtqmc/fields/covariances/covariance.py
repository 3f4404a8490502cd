"""Stationary covariances, and the correlation functions that they are made from."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from rtqmc.base.arrays import Floats

# --- A stationary covariance on a domain.

Kernel = Callable[[Floats], Floats]
"""A function from lags (dim, n) to values (n,)."""

NOT_A_COVARIANCE = "Give a covariance: an even, positive definite function of the lag."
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
        """Yield the covariance between scaled points (dim, m) and (dim, n), some whole `group`s of rows at a time."""
        step = group * max(1, _BLOCK_ENTRIES // (group * max(1, second.shape[1])))
        for start in range(0, first.shape[1], step):
            lags = first[:, start : start + step, None] - second[:, None]
            values = self.correlation(lags.reshape(len(lags), -1)).reshape(lags.shape[1:])
            yield slice(start, start + len(values)), self.variance * values

    def between(self, first: Floats, second: Floats) -> Floats:
        """Return the covariance matrix (m, n) between scaled points (dim, m) and (dim, n)."""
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


# --- Correlations as functions of the distance, which is given in units of the length.

_BESSEL_BELOW = 20.0
_TABLE_LOGS, _TABLE_STEPS = (-28.0, 8.0), 2**17


def of_lags(radial: Callable[[Floats], Floats], lags: Floats) -> Floats:
    """Evaluate a function of the distance at the lags (dim, n)."""
    return radial(np.sqrt(np.einsum("in,in->n", lags, lags)))


def spherical_correlation(distance: Floats) -> Floats:
    """The overlap of two balls of diameter 1."""
    within = np.minimum(distance, 1.0)
    return 1 - within * (1.5 - 0.5 * within * within)


def quick_matern_correlation(distance: Floats, smoothness: float) -> Floats:
    """The Matérn correlation at very many distances: by a closed form, or else from a table, to about 1e-8."""
    if smoothness == math.inf:
        return matern_correlation(distance, smoothness)
    if smoothness == 0.5:
        return np.exp(-distance)
    if smoothness in (1.5, 2.5):
        t = math.sqrt(2 * smoothness) * distance
        return (1 + t if smoothness == 1.5 else 1 + t + t * t / 3) * np.exp(-t)
    (low, high), (values, rises) = _TABLE_LOGS, _table(smoothness)
    places = (np.log(np.clip(distance, math.exp(low), math.exp(high))) - low) * (_TABLE_STEPS / (high - low))
    steps = places.astype(int)
    return values.take(steps) + (places - steps) * rises.take(steps)


@lru_cache(maxsize=8)
def _table(smoothness: float) -> tuple[Floats, Floats]:
    values = matern_correlation(np.exp(np.linspace(*_TABLE_LOGS, _TABLE_STEPS + 1)), smoothness)
    values[0] = 1.0
    return values, np.diff(values, append=values[-1])


def matern_correlation(distance: Floats, smoothness: float) -> Floats:
    """The Matérn correlation at distances (n,), to rounding."""
    if smoothness == math.inf:
        return np.exp(-(distance**2) / 2)
    distinct, places = np.unique(distance, return_inverse=True)  # a grid repeats its distances
    formula = _by_bessel if smoothness < _BESSEL_BELOW else _by_mixture
    return formula(distinct, smoothness)[places]


def _by_bessel(distance: Floats, nu: float) -> Floats:
    t = np.minimum(math.sqrt(2 * nu) * distance, 1e3)
    with np.errstate(all="ignore"):
        values = 2 ** (1 - nu) * special.rgamma(nu) * t**nu * special.kv(nu, t)
    return np.where(np.isfinite(values), values, 1.0)  # K_ν overflows only where the value rounds to 1


def _by_mixture(distance: Floats, nu: float) -> Floats:
    """E exp(−r² / (2 G)) for G ~ Gamma(ν, 1/ν), by the trapezoidal rule in log G: nothing overflows."""
    logs = np.arange(-14, 9, 0.5) / math.sqrt(nu)
    weights = special.softmax(nu * (logs - np.expm1(logs)))
    values = np.zeros(distance.shape)
    for weight, rate in zip(weights, np.exp(-logs) / 2, strict=True):
        values += weight * np.exp(-rate * distance**2)
    return values
