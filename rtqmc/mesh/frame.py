"""Where a mesh lies in its file's three-dimensional space."""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import ROUNDING
from rtqmc.mesh.limits import LARGEST_COORDINATE, SMALLEST_EXTENT

_FLAT = 1e-6
NO_SURFACE = (
    "Gmsh saves only the elements of physical groups: "
    "add a Physical Surface (in 3D a Physical Volume), and mesh in that dimension."
)
NO_VOLUME = "Gmsh saves only the elements of physical groups: add a Physical Volume, and mesh in 3D."


@dataclass(frozen=True)
class Frame:
    """The file's axes that the mesh spans, and the lower corner of its bounding box in the file."""

    axes: tuple[int, ...]
    corner: tuple[float, ...]

    @classmethod
    def around(cls, points: Floats, dim: int) -> "Frame":
        """Return the frame of points (3, n), which must span `dim` of the axes."""
        wild = ~(np.abs(points) <= LARGEST_COORDINATE).all(axis=0)
        if wild.any():
            raise InputError(
                f"a node is at {point_text(points[:, wild.argmax()])}. "
                f"Give finite coordinates, below {LARGEST_COORDINATE:g} in size."
            )
        extents = np.ptp(points, axis=1)
        if 0 < extents.max() < SMALLEST_EXTENT:
            raise InputError(f"the mesh is only {extents.max():g} across. Use a smaller unit of length.")
        by_extent = np.argsort(-extents, kind="stable")
        spanned, flat = by_extent[:dim], by_extent[dim:]
        if (extents[flat] > _FLAT * extents[spanned].min() + ROUNDING * np.abs(points).max()).any():
            raise _not_flat(points, dim)
        return cls(tuple(sorted(spanned.tolist())), tuple(points.min(axis=1).tolist()))

    @property
    def origin(self) -> Floats:
        return np.array(self.corner)[list(self.axes)]

    @property
    def coordinate_names(self) -> dict[str, int]:
        """The file's names for the axes, and x, y for the first and second where that is unambiguous."""
        names = {"xyz"[axis]: index for index, axis in enumerate(self.axes)}
        if self.axes != (1, 2):
            for index, name in enumerate("xyz"[: len(self.axes)]):
                names.setdefault(name, index)
        return names

    def embed(self, points: Floats) -> Floats:
        """Return points (dim, n) in the file's coordinates, shape (n, 3)."""
        embedded = np.tile(self.corner, (np.shape(points)[1], 1))
        embedded[:, self.axes] = np.transpose(points)
        return embedded

    def embed_vectors(self, vectors: Floats) -> Floats:
        """Return vectors (n, dim) along the file's axes, shape (n, 3)."""
        embedded = np.zeros((len(vectors), 3))
        embedded[:, self.axes] = vectors
        return embedded

    def place(self, local: Floats) -> str:
        """Return a point (dim,), given relative to the origin, as a message shows it."""
        embedded = self.embed((local + self.origin)[:, None])[0]
        return point_text(embedded[: max(self.axes) + 1])


def point_text(point: Floats) -> str:
    """Return a point as a message shows it."""
    return "(" + ", ".join(f"{value:.10g}" for value in point) + ")"


def _not_flat(points: Floats, dim: int) -> InputError:
    spreads = np.linalg.svd(points - points.mean(axis=1, keepdims=True), compute_uv=False)
    if len(spreads) <= dim or spreads[dim] <= _FLAT * spreads[dim - 1]:
        shape, target = ("line", "the x axis") if dim == 1 else ("plane", "a plane z = constant")
        hint = NO_SURFACE if dim == 1 else NO_VOLUME
        return InputError(
            f"the cells lie in a tilted {shape}. Rotate the mesh into {target}. "
            f"If they are only part of a boundary: {hint}"
        )
    if dim == 1:
        return InputError(f"there are lines but no 2D or 3D cells, and the nodes are not on one line. {NO_SURFACE}")
    return InputError(
        "there are no 3D cells, and the 2D cells form a curved surface. "
        f"For a plan view, set z to a constant. For a solid: {NO_VOLUME}"
    )
