"""Correlations as functions of the distance, which is given in units of the length."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from rtqmc.base.arrays import Floats

_BESSEL_BELOW = 20.0
_TABLE_LOGS, _TABLE_STEPS = (-28.0, 8.0), 2**17


def of_lags(radial: Callable[[Floats], Floats], lags: Floats) -> Floats:
    """A function of the distance at lags (dim, n)."""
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
