"""Families of modes ψ_j(x), and what they become on a domain."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import number_above, whole_number
from rtqmc.base.errors import InputError, warn
from rtqmc.fields.data import Data, check_data, describe, evaluate, tied_to
from rtqmc.mesh import Mesh

MOST_MODES = 20_000


@dataclass(frozen=True, eq=False)
class ModeSet:
    """The modes of a family on one domain, as functions of x. They serve every mesh of that domain."""

    count: int
    tabulate: Callable[[Floats], Floats] = field(repr=False)
    summability: float | None = None
    """The infimum of the p with Σ_j sup|ψ_j|^p finite over the whole family; None if unknown."""
    variance_share: float | None = None
    """Σ_j λ_j over the integral of the variance, for modes of a covariance."""
    eigenvalues: Floats | None = field(default=None, repr=False)
    """λ_j = ∫ ψ_j², of shape (count,), if they are known."""
    missed: float | None = None
    """Σ λ_j over the rest of the family, if that is known and finite."""
    length: tuple[float, ...] | None = None
    """The correlation length along each axis."""
    mean: Callable[[Floats], Floats] | None = field(default=None, repr=False)
    """What measurements add to the sum of the modes, at points (dim, P)."""

    def __call__(self, x: Floats) -> Floats:
        """ψ_j at the points x (dim, P), as a C-contiguous array (P, count)."""
        return np.ascontiguousarray(self.tabulate(np.asarray(x, dtype=float)), dtype=float)


@runtime_checkable
class Modes(Protocol):
    """A family of modes, before the domain is known."""

    @property
    def count(self) -> int | None:
        """The number of modes, or None for an untruncated field."""

    def on(self, mesh: Mesh) -> Any:
        """The `ModeSet`, or the untruncated field, on the domain that `mesh` covers."""

    def describe(self) -> Any:
        """The family as a study file gives it."""


@dataclass(frozen=True)
class ListedModes:
    """A user's own modes, each a number, an expression or a function of x."""

    modes: tuple[Data, ...]

    def __post_init__(self) -> None:
        if not self.modes:
            raise InputError("the list of modes is empty. For a coefficient that is not random, leave modes out.")
        whole_number("the number of modes listed", len(self.modes), 1, MOST_MODES)
        checked = tuple(check_data(f"mode {j}", mode) for j, mode in enumerate(self.modes, 1))
        object.__setattr__(self, "modes", checked)

    @property
    def count(self) -> int:
        """The number of modes."""
        return len(self.modes)

    def on(self, mesh: Mesh) -> ModeSet:
        """The modes in the coordinates of `mesh`."""
        tied = [tied_to(mesh, f"mode {j}", mode) for j, mode in enumerate(self.modes, 1)]
        modes = ModeSet(self.count, partial(_tabulate, tied, mesh), summability=0.0)
        modes(mesh.centres[:, :0])  # refuses a coordinate that the mesh lacks
        return modes

    def describe(self) -> list[Any]:
        """The modes as a study file lists them."""
        return [describe(mode) for mode in self.modes]


def _tabulate(modes: list[Data], mesh: Mesh, x: Floats) -> Floats:
    return np.stack([evaluate(f"mode {j}", mode, mesh, x) for j, mode in enumerate(modes, 1)], axis=1)


def as_modes(value: object) -> Modes:
    """`value` if it is a family of modes, or the family that a list of `Data` makes."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return ListedModes(tuple(value))
    if isinstance(value, Modes) and not isinstance(value, type):
        return value
    raise InputError(
        f"modes is {reprlib.repr(value)}. Give Sine(...), a covariance such as Matern(...), "
        "or a list of numbers, expressions and functions of x; or a table of these by region."
    )


def warn_if_unresolved(modes: Any, mesh: Mesh, region: str | None = None) -> None:
    """Warn if over a tenth of a field's domain lies in cells that are wider than its correlation length."""
    if modes.length is None:
        return
    cells = np.arange(mesh.cell_count) if region is None else mesh.region(region)
    widths = np.ptp(mesh.fem.p[:, mesh.fem.t[:, cells]], axis=1) / np.array(modes.length)[:, None]
    widest, measures = widths.max(axis=0), mesh.cell_measures[cells]
    share = measures[widest > 1 + 1e-6].sum() / measures.sum()
    if share > 0.1:
        warn(
            f"the mesh is too coarse for the correlation length: {share:.0%} of {region or 'the domain'} lies in cells "
            f"wider than it, by a factor of up to {widest.max():.3g}. Refine the mesh, or check that "
            "the length is in the mesh's units."
        )


# --- Products of sines on the bounding box.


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
