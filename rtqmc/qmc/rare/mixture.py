"""The distribution that aimed samples are drawn from, and the weights that undo it (importance sampling)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import logsumexp, ndtr

from rtqmc.base.arrays import Floats, Ints
from rtqmc.qmc.rules import parameters

_SAME_DIRECTION = 0.05  # a singular value of the centres, over the largest


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal distributions for the parameters at `places`, taken in these `shares`.

    There is one of unit variance around each of the `centres` (ways, places). The last is centred, but so wide in the
    span of the centres that it reaches as far. It covers what lies between the ways and opposite them.
    """

    places: Ints
    centres: Floats
    shares: Floats

    @cached_property
    def _span(self) -> Floats:
        return linalg.orth(self.centres.T, _SAME_DIRECTION)

    @cached_property
    def _width(self) -> float:
        return float(np.sqrt(max(1.0, np.sum(self.centres**2, axis=1).min() / self._span.shape[1])))

    def draw(self, z: Floats) -> Floats:
        """The samples for standard normal z (n, s).

        The first of the places, where a rule is at its best, picks the part and then runs towards its centre.
        """
        x, ends = z[:, self.places], np.cumsum(self.shares)
        uniform = ndtr(x[:, 0])
        parts = np.searchsorted(ends[:-1], uniform)
        x[:, 0] = parameters(1 - (ends[parts] - uniform) / self.shares[parts], "normal")
        mirrors = np.vstack([self.centres, self.centres[:1]])
        mirrors[:, 0] += np.copysign(np.linalg.norm(mirrors, axis=1), mirrors[:, 0])
        normals = (mirrors / np.linalg.norm(mirrors, axis=1, keepdims=True))[parts]
        x -= 2 * normals * np.sum(normals * x, axis=1, keepdims=True)
        is_wide = parts == len(self.centres)
        x[is_wide] += (self._width - 1) * (x[is_wide] @ self._span) @ self._span.T
        x[~is_wide] += self.centres[parts[~is_wide]]
        moved = z.copy()
        moved[:, self.places] = x
        return moved

    def log_densities(self, z: Floats) -> Floats:
        """The logarithm of each part's share of the density at z, over the standard normal one. Shape (n, parts)."""
        x = z[:, self.places]
        shifted = x @ self.centres.T - np.sum(self.centres**2, axis=1) / 2
        wide = np.sum((x @ self._span) ** 2, axis=1) * (1 - self._width**-2) / 2
        return np.column_stack([shifted, wide - self._span.shape[1] * np.log(self._width)]) + np.log(self.shares)

    def weights(self, z: Floats) -> Floats:
        """Of samples that were drawn from it."""
        return np.exp(-logsumexp(self.log_densities(z), axis=1))

    def to_dict(self) -> dict[str, Any]:
        """The mixture as a checkpoint holds it."""
        return {name: getattr(self, name).tolist() for name in ("places", "centres", "shares")}

    @classmethod
    def from_dict(cls, entry: dict[str, Any]) -> "Mixture":
        """The inverse of `to_dict`."""
        return cls(**{name: np.array(values) for name, values in entry.items()})
