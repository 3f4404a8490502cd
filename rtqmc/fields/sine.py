"""Products of sines on the bounding box."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import number_above, whole_number
from rtqmc.fields.modes import MOST_MODES, ModeSet
from rtqmc.mesh import Mesh


@dataclass(frozen=True)
class Sine:
    """ψ_k(x) = |k|^(−2 decay) Π_i sin(k_i π t_i), with t = x scaled from the bounding box to the unit box.

    The wave numbers k_i ≥ 1 are sorted by |k|², then by k_1, then by k_2.

    Args:
        count: The number of modes.
        decay: How fast they shrink. The paper takes 1.3.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(Sine(count=100), quantity="resistivity")
    >>> rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source="x").dimension
    100
    """

    count: int
    decay: float = 1.3

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", whole_number("count", self.count, 1, MOST_MODES))
        object.__setattr__(self, "decay", number_above("decay", self.decay))

    def on(self, mesh: Mesh) -> ModeSet:
        """The modes on the bounding box of `mesh`."""
        waves = _wave_numbers(self.count, mesh.dim)
        amplitudes = (waves**2).sum(axis=0) ** -self.decay
        tabulate = partial(_tabulate_sines, mesh.bounds, waves, amplitudes)
        # Mean squares over the bounding box. Past those summed here, they fall as j^−power.
        many = (_wave_numbers(max(1000, 2 * self.count), mesh.dim) ** 2.0).sum(axis=0)
        squares, power = many ** (-2 * self.decay) * mesh.measure / 2**mesh.dim, 4 * self.decay / mesh.dim
        missed = float(squares[self.count :].sum() + squares[-1] * len(many) / (power - 1)) if power > 1 else None
        return ModeSet(self.count, tabulate, 2 / power, eigenvalues=squares[: self.count], missed=missed)

    def describe(self) -> dict[str, Any]:
        """The keys of a study file."""
        return {"kind": "sine", "count": self.count, "decay": self.decay}


def _wave_numbers(count: int, dim: int) -> Ints:
    # The ball through the far corner of a cube of `count` wave numbers holds the first `count`.
    reach = math.ceil(math.sqrt(dim) * math.ceil(count ** (1 / dim)))
    waves = 1 + np.indices((reach,) * dim).reshape(dim, -1)
    return waves[:, np.argsort((waves**2).sum(axis=0), kind="stable")[:count]]


def _tabulate_sines(bounds: Floats, waves: Ints, amplitudes: Floats, x: Floats) -> Floats:
    table = np.tile(amplitudes, (x.shape[1], 1))
    for coordinate, low, high, k in zip(x, *bounds, waves, strict=True):
        sines = np.sin(np.outer((coordinate - low) / (high - low), np.pi * np.arange(1, k.max() + 1)))
        table *= sines.take(k - 1, axis=1)
    return table
