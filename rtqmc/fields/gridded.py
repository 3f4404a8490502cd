"""Data that come as an array: the pixels of a raster, or one value for each cell."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import finite_number
from rtqmc.base.errors import InputError, located
from rtqmc.expressions import parse
from rtqmc.mesh import Mesh
from rtqmc.mesh.frame import point_text


class Gridded(ABC):
    """An array's values times `scale`, which is a number or an expression and so may be random."""

    kind: str

    def __init__(self, scale: float | str) -> None:
        with located("scale"):
            self.scale = parse(scale, free=True).text if isinstance(scale, str) else finite_number("it", scale)

    @abstractmethod
    def _lookup(self, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        """The values at points (dim, n), which lie in `cells` (n,) if those are given. NaN where there are no data."""

    @abstractmethod
    def _digest(self) -> str:
        """A digest of all that determines the values. Stored checkpoints hold it, so it must never change."""

    def on(self, mesh: Mesh) -> Gridded:
        """The data as they are meant on `mesh`, and from now on on any other mesh of its domain."""
        return self

    def values(self, what: str, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        """The unscaled values at the points x (dim, n, ...) of `cells` (n,)."""
        points = x.reshape(len(x), -1)
        with located(what):
            values = self._lookup(mesh, points, None if cells is None else np.repeat(cells, x[0, :1].size))
            if not (is_known := np.isfinite(values)).all():
                raise InputError(
                    f"there is no data at {point_text(points[:, np.argmin(is_known)])}. "
                    "Fill the gap, or leave that part out of the mesh."
                )
        return values.reshape(x.shape[1:])

    def describe(self) -> dict[str, Any]:
        """The kind, and a digest that stands for the values."""
        return {"kind": self.kind, "digest": self._digest()} | ({} if self.scale == 1 else {"scale": self.scale})


def digest_of(*arrays: tuple[tuple[int, ...], Iterable[Floats]]) -> str:
    """A digest of arrays, each given as its shape and its consecutive blocks of rows."""
    digest = hashlib.sha256()
    for shape, blocks in arrays:
        digest.update(repr(shape).encode())
        for block in blocks:
            digest.update(np.nan_to_num(block + 0.0, copy=False, nan=-np.pi).astype("<f8", copy=False).tobytes())
    return digest.hexdigest()
