"""The five kinds of cell, on scikit-fem's reference cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints


@dataclass(frozen=True)
class CellKind:
    """A kind of cell. Corners are in scikit-fem's order unless VTK is named."""

    name: str
    meshio_name: str
    facet_meshio_name: str
    fem_class: Any
    vtk_order: tuple[int, ...]  # our corners, listed as VTK lists them
    vtk_mirror: tuple[int, ...]  # the permutation of VTK's corners that turns a cell inside out

    @property
    def reference_corners(self) -> Floats:
        """Shape (dim, corners)."""
        return np.asarray(self.fem_class.elem.refdom.p, dtype=float)

    @property
    def facets(self) -> Ints:
        """The corners of each facet, shape (facets, facet corners)."""
        return np.array(self.fem_class.elem.refdom.facets)

    @property
    def dim(self) -> int:
        return len(self.reference_corners)

    @property
    def corner_count(self) -> int:
        return len(self.vtk_order)

    @property
    def is_simplex(self) -> bool:
        return self.corner_count == self.dim + 1

    def shape_functions(self, reference: Floats) -> tuple[Floats, Floats]:
        """Values (corners, ...) and gradients (corners, dim, ...) at reference points (dim, ...)."""
        element = self.fem_class.elem()
        values, gradients = zip(*(element.lbasis(reference, i) for i in range(self.corner_count)), strict=True)
        return np.array(values), np.array(gradients)

    def make_fem(self, points: Floats, cells: Ints) -> skfem.Mesh:
        """The scikit-fem mesh with points (dim, n) and cells (corners, m)."""
        return self.fem_class(np.ascontiguousarray(points), np.ascontiguousarray(cells))


INTERVAL = CellKind("interval", "line", "vertex", skfem.MeshLine1, (0, 1), (1, 0))
TRIANGLE = CellKind("triangle", "triangle", "line", skfem.MeshTri1, (0, 1, 2), (0, 2, 1))
QUADRILATERAL = CellKind("quadrilateral", "quad", "line", skfem.MeshQuad1, (0, 1, 2, 3), (0, 3, 2, 1))
TETRAHEDRON = CellKind("tetrahedron", "tetra", "triangle", skfem.MeshTet1, (0, 1, 2, 3), (0, 2, 1, 3))
HEXAHEDRON = CellKind(
    "hexahedron", "hexahedron", "quad", skfem.MeshHex1, (7, 4, 1, 5, 6, 2, 0, 3), (4, 5, 6, 7, 0, 1, 2, 3)
)
KINDS = (INTERVAL, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON)
MEASURE_WORDS = {1: "length", 2: "area", 3: "volume"}


def kind_of(fem: skfem.Mesh) -> CellKind:
    """The kind of the cells of a first-order mesh."""
    return next(kind for kind in KINDS if type(fem) is kind.fem_class)
