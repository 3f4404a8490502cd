"""The five kinds of cell, and their maps from scikit-fem's reference cells.

An argument called `corners` always has shape (dim, corners, cells).
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints

ROUNDING = 8 * float(np.finfo(float).eps)
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
_NEWTON_STEPS = 40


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
        """Return values (corners, ...) and gradients (corners, dim, ...) at reference points (dim, ...)."""
        element = self.fem_class.elem()
        values, gradients = zip(*(element.lbasis(reference, i) for i in range(self.corner_count)), strict=True)
        return np.array(values), np.array(gradients)

    def make_fem(self, points: Floats, cells: Ints) -> skfem.Mesh:
        """Return the scikit-fem mesh with points (dim, n) and cells (corners, m)."""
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
    """Return the kind of the cells of a first-order mesh."""
    return next(kind for kind in KINDS if type(fem) is kind.fem_class)


def lattice(ticks: Floats, dim: int) -> Floats:
    """Return the tensor grid on `ticks`, shape (dim, len(ticks)^dim)."""
    return np.array(list(itertools.product(ticks, repeat=dim))).T


def jacobian(kind: CellKind, corners: Floats, reference: Floats) -> Floats:
    """Return J[i, j] = dx_i/dX_j at one reference point (dim,), shape (dim, dim, cells)."""
    gradients = kind.shape_functions(reference[:, None])[1][..., 0]
    return gradients.T @ (corners - corners[:, :1])


def adjugate(matrices: Floats) -> tuple[Floats, Floats]:
    """Return det(J) J⁻¹ and det(J) for matrices J of shape (dim, dim, ...)."""
    if len(matrices) == 1:
        rows = np.ones_like(matrices)
    elif len(matrices) == 2:
        rows = np.array([[matrices[1, 1], -matrices[0, 1]], [-matrices[1, 0], matrices[0, 0]]])
    else:
        rows = np.array([np.cross(matrices[:, i - 2], matrices[:, i - 1], axis=0) for i in range(3)])
    return rows, (rows[0] * matrices[:, 0]).sum(axis=0)


def signed_measures(kind: CellKind, corners: Floats) -> Floats:
    """Return the integral of det(J) over the reference cell, which two Gauss points an axis give exactly."""
    if kind.is_simplex:
        return adjugate(jacobian(kind, corners, np.zeros(kind.dim)))[1] / math.factorial(kind.dim)
    return np.mean([adjugate(jacobian(kind, corners, at))[1] for at in lattice(_GAUSS, kind.dim).T], axis=0)


def facet_normals(corners: Floats) -> Floats:
    """Return a normal of arbitrary length and sign at the middle of each facet, shape (dim, facets)."""
    if len(corners) == 1:
        return np.ones_like(corners[:, 0])
    if len(corners) == 2:
        along = corners[:, 1] - corners[:, 0]
        return np.array([along[1], -along[0]])
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1], axis=0)


def facet_measures(fem: skfem.Mesh) -> Floats:
    """Return the measure of each facet. A point has measure one, and a warped face is integrated by a Gauss rule."""
    corners = fem.p[:, fem.facets]
    if len(fem.facets) < 4:
        return np.linalg.norm(facet_normals(corners), axis=0) / math.factorial(len(corners) - 1)
    a, b, c, d = corners.swapaxes(0, 1)
    normals = (
        np.cross((1 - t) * (b - a) + t * (c - d), (1 - s) * (d - a) + s * (c - b), axis=0)
        for s, t in lattice(_GAUSS, 2).T
    )
    return np.mean([np.linalg.norm(normal, axis=0) for normal in normals], axis=0)


def is_affine(kind: CellKind, corners: Floats, rounding: float) -> bool:
    """Return whether every map is affine, up to an error of `rounding` in the coordinates."""
    if kind.is_simplex:
        return True
    middle = np.full(kind.dim, 0.5)
    matrices = jacobian(kind, corners, middle)
    straight = np.einsum("ijn,jc->icn", matrices, kind.reference_corners - 0.5)
    bend = corners - corners.mean(axis=1, keepdims=True) - straight
    rows, determinants = adjugate(matrices)
    allowed = 1e-9 * np.abs(determinants) + rounding * np.linalg.norm(rows, axis=1)
    return bool((np.abs(np.einsum("jin,icn->jcn", rows, bend)) <= allowed[:, None]).all())


def invert_maps(kind: CellKind, corners: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Return the reference points X (dim, n, Q) of points (dim, n, Q), and dX/dx, which broadcasts with them.

    Newton's method runs in reference coordinates, so units do not matter. Where it finds no
    preimage, which happens only outside the cell, X is NaN.
    """
    points, corners = points - corners[:, 0, :, None], corners - corners[:, :1]
    middle = kind.reference_corners.mean(axis=1)
    rows, determinants = adjugate(jacobian(kind, corners, middle))
    inverse = (rows / determinants)[..., None]
    offsets = points - corners.mean(axis=1)[..., None]
    reference = middle[:, None, None] + (inverse * offsets).sum(axis=1)
    if kind.is_simplex:
        return reference, inverse
    inverse = np.repeat(inverse, points.shape[2], axis=3)
    noise = 1e-10 + ROUNDING * np.einsum("jinq,in->nq", np.abs(inverse), np.abs(corners).max(axis=1))
    active = np.arange(points.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values, gradients = kind.shape_functions(reference[:, active])
            own = corners[:, :, active]
            rows, determinants = adjugate(np.einsum("icn,cjnq->ijnq", own, gradients))
            inverse[:, :, active] = rows / determinants
            misses = points[:, active] - np.einsum("icn,cnq->inq", own, values)
            steps = (rows * misses).sum(axis=1) / determinants
            reference[:, active] += steps
            moving = ~(np.abs(steps) <= noise[active]).all(axis=0)
            unsettled = moving.any(axis=1)
            active, moving = active[unsettled], moving[unsettled]
            if not active.size:
                break
    reference[:, active] = np.where(moving, np.nan, reference[:, active])
    return reference, inverse


def depths(kind: CellKind, corners: Floats, points: Floats) -> Floats:
    """Return how far each of the points (dim, n) lies inside its cell: negative or NaN outside."""
    reference, inverse = (array[..., 0] for array in invert_maps(kind, corners, points[..., None]))
    with np.errstate(all="ignore"):
        if kind.is_simplex:
            to_last = (1 - reference.sum(axis=0)) / np.linalg.norm(inverse.sum(axis=0), axis=0)
            return np.minimum((reference / np.linalg.norm(inverse, axis=1)).min(axis=0), to_last)
        return (np.minimum(reference, 1 - reference) / np.linalg.norm(inverse, axis=1)).min(axis=0)
