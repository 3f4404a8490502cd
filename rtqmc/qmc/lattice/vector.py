"""A generating vector, and the sizes it serves."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import power_of_two
from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath

MOST_POINTS = 2**31  # so that a point's index times a component fits in 64 bits


@dataclass(frozen=True, eq=False)
class Lattice:
    """The rank-1 lattice rules {k z / n}, k = 0 … n−1, for n a power of two.

    `vector` is z, of shape (s,), with odd components. `points` is the largest n it was built for, or
    None if that is not known. `origin` says how it was built, and takes no part in comparisons.

    >>> Lattice([1, 27], points=64).dimension
    2
    """

    vector: Ints
    points: int | None = None
    origin: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        if self.points is not None:
            points = power_of_two("the number of points", self.points, most=MOST_POINTS)
            object.__setattr__(self, "points", points)
        given = np.asarray(self.vector)
        if given.ndim != 1 or given.size == 0 or given.dtype.kind not in "iu":
            raise InputError("a generating vector is a flat list of whole numbers. Give at least one.")
        for position, component in enumerate(given.tolist(), 1):
            check_component(position, component, self.points)
        vector = given.astype(np.int64)
        vector.setflags(write=False)
        object.__setattr__(self, "vector", vector)

    @property
    def dimension(self) -> int:
        """The number of components."""
        return len(self.vector)

    @property
    def usable_points(self) -> int:
        """`points` if known, else the first power of two above every component.

        A search for n points gives components below n, so the vector was built for at least that many.
        """
        if self.points is not None:
            return self.points
        return MOST_POINTS if self.dimension == 1 else 1 << int(self.vector.max()).bit_length()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Lattice):
            return NotImplemented
        return self.points == other.points and np.array_equal(self.vector, other.vector)

    def __hash__(self) -> int:
        return hash((self.points, self.vector.tobytes()))

    def __reduce__(self) -> tuple[type[Lattice], tuple[Ints, int | None, str]]:
        return Lattice, (self.vector, self.points, self.origin)  # keeps a copy's vector read-only

    def save(self, path: StrPath) -> None:
        """Write the LDData format. The file appears whole or not at all."""
        lines = [
            "# lattice",
            *(f"# {line}" for line in self.origin.splitlines()),
            f"{self.dimension} # dimensions",
            f"{self.usable_points} # points",
            *map(str, self.vector.tolist()),
        ]
        with replacing(path) as temporary:
            temporary.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


def check_component(position: int, component: int, points: int | None) -> None:
    """Refuse a component that cannot belong to a base-2 rule of that many points."""
    limit = max(points or MOST_POINTS, 2)
    if not 0 < component < limit:
        raise InputError(f"component {position} is {component}. Give an odd number from 1 to {limit - 1}.")
    if component % 2 == 0:
        raise InputError(
            f"component {position} is {component}, which is even, so its coordinate would repeat values. "
            "Use a vector built for a power of two."
        )
