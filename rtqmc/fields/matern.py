"""The Matérn covariance and its modes."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import number_above, whole_number
from rtqmc.base.errors import InputError
from rtqmc.fields.karhunen_loeve import MOST_EIGENMODES, expand
from rtqmc.fields.modes import ModeSet
from rtqmc.mesh import Mesh

_BESSEL_BELOW = 20.0


@dataclass(frozen=True)
class Matern:
    """The Karhunen-Loève modes of variance · 2^(1−ν)/Γ(ν) · t^ν K_ν(t), with t = √(2ν) |lag / length|.

    `length` is one number or one per axis. The smoothness ν = 0.5 gives exp(−r / length), and
    ν = inf gives exp(−r² / (2 length²)).
    """

    count: int
    length: float | Sequence[float]
    variance: float = 1.0
    smoothness: float = 1.5

    def __post_init__(self) -> None:
        gaussian = isinstance(self.smoothness, float | np.floating) and self.smoothness == math.inf
        checked = {
            "count": whole_number("count", self.count, 1, MOST_EIGENMODES),
            "length": _checked_length(self.length),
            "variance": number_above("variance", self.variance),
            "smoothness": math.inf if gaussian else number_above("smoothness (unless inf)", self.smoothness),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def on(self, mesh: Mesh) -> ModeSet:
        """The modes on the domain that `mesh` covers."""
        if np.shape(self.length) not in ((), (mesh.dim,)):
            raise InputError(
                f"length is {self.length}, but the mesh has {mesh.dim} dimension(s). "
                "Give one length, or one for each axis."
            )
        modes = expand(self._correlation, self.variance, np.full(mesh.dim, self.length), self.count, mesh)
        # λ_j falls as j^−(1 + 2ν/dim). The φ_j are bounded on an interval; elsewhere Sobolev's embedding only
        # gives sup|φ_j| ≲ j^(1/2 + ε), and a guaranteed rate may rest on no more.
        summability = 2 / (2 * self.smoothness + 1) if mesh.dim == 1 else mesh.dim / self.smoothness
        return dataclasses.replace(modes, summability=summability)

    def describe(self) -> dict[str, Any]:
        """The keys of a study file. JSON has no infinity, so that smoothness is the text "inf"."""
        return {
            "kind": "matern",
            "count": self.count,
            "length": np.asarray(self.length).tolist(),
            "variance": self.variance,
            "smoothness": "inf" if self.smoothness == math.inf else self.smoothness,
        }

    def _correlation(self, lags: Floats) -> Floats:
        return matern_correlation(np.sqrt(np.einsum("in,in->n", lags, lags)), self.smoothness)


def matern_correlation(distance: Floats, smoothness: float) -> Floats:
    """The Matérn correlation at distances (n,) that are given in units of the length."""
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


def _checked_length(length: object) -> float | tuple[float, ...]:
    if isinstance(length, np.ndarray):
        length = length.tolist()
    if not isinstance(length, list | tuple):
        return number_above("length", length)
    whole_number("the number of lengths", len(length), 1, 3)
    return tuple(number_above("length", entry) for entry in length)
