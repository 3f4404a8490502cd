"""The distribution that aimed samples are drawn from, and the weights that undo it (importance sampling)."""

from dataclasses import dataclass, fields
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

    There is one around each of the `centres` (ways, places). It has unit variance, but for its `widths` (ways, k) along
    its orthonormal `axes` (ways, k, places). The last is centred, but so wide in the span of the centres that it
    reaches as far. It covers what lies between the ways and opposite them.
    """

    places: Ints
    centres: Floats
    axes: Floats
    widths: Floats
    shares: Floats

    @cached_property
    def _parts(self) -> list[tuple[Floats, Floats, Floats]]:
        span = linalg.orth(self.centres.T, _SAME_DIRECTION).T
        width = np.sqrt(max(1.0, np.sum(self.centres**2, axis=1).min() / len(span)))
        wide = np.zeros(len(self.places)), span, np.full(len(span), width)
        return [*zip(self.centres, self.axes, self.widths, strict=True), wide]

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
        for part, (centre, axes, widths) in enumerate(self._parts):
            x[parts == part] += centre + ((widths - 1) * (x[parts == part] @ axes.T)) @ axes
        moved = z.copy()
        moved[:, self.places] = x
        return moved

    def log_densities(self, z: Floats) -> Floats:
        """The logarithm of each part's share of the density at z, over the standard normal one. Shape (n, parts)."""
        x = z[:, self.places]
        logarithms = [
            (x - centre / 2) @ centre + ((x - centre) @ axes.T) ** 2 @ (1 - widths**-2) / 2 - np.log(widths).sum()
            for centre, axes, widths in self._parts
        ]
        return np.column_stack(logarithms) + np.log(self.shares)

    def weights(self, z: Floats) -> Floats:
        """Of samples that were drawn from it."""
        return np.exp(-logsumexp(self.log_densities(z), axis=1))

    def to_dict(self) -> dict[str, Any]:
        """The mixture as a checkpoint holds it."""
        return {part.name: getattr(self, part.name).tolist() for part in fields(self)}

    @classmethod
    def from_dict(cls, entry: dict[str, Any]) -> "Mixture":
        """The inverse of `to_dict`."""
        return cls(**{name: np.array(values) for name, values in entry.items()})
