"""Find the part of a mesh that is inside a box."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import HEXAHEDRON, kind_of
from rtqmc.mesh.convert import real_array
from rtqmc.mesh.mesh import Mesh

_TOLERANCE = 1e-8  # as a share of a cell's width


def clip_to_box(mesh: Mesh, box: ArrayLike) -> tuple[Ints, Ints, Floats]:
    """Return the cells wholly inside a box (2, dim), and simplices that tile the inside of those that it cuts.

    Returns the whole cells, the cell of each simplex (k,), and the simplices (dim, k, dim + 1).
    A warped face of a cut hexahedron is replaced by four triangles, which keeps the cell's volume.
    """
    limits = real_array("box", box)
    if limits.shape != (2, mesh.dim) or not (limits[0] < limits[1]).all():
        raise InputError(
            f"the box is {limits.tolist()}. Give its lower corner and then its upper corner, "
            f"each with {mesh.dim} coordinate(s)."
        )
    lower, upper = (limits - mesh.origin)[:, :, None]
    corners = mesh.fem.p[:, mesh.fem.t]
    least, most = corners.min(axis=1), corners.max(axis=1)
    slack = _TOLERANCE * (most - least) + mesh.rounding
    whole = ((least >= lower - slack) & (most <= upper + slack)).all(axis=0)
    cut = np.flatnonzero(~whole & ((most > lower + slack) & (least < upper - slack)).all(axis=0))

    weights = _simplex_weights(mesh)
    simplices = np.einsum("icn,csv->insv", corners[:, :, cut], weights).reshape(mesh.dim, -1, mesh.dim + 1)
    cells: Ints = np.repeat(cut, weights.shape[1])
    for axis in range(mesh.dim):
        for sign, face in ((1, lower[axis, 0]), (-1, upper[axis, 0])):
            cells, simplices = _clip_to_side(cells, simplices, axis, sign, face, slack[axis])
    order = np.argsort(cells, kind="stable")
    return np.flatnonzero(whole), cells[order], simplices[:, order] + mesh.origin[:, None, None]


def _simplex_weights(mesh: Mesh) -> Floats:
    """Return simplices that tile a cell, as weights of its corners: shape (corners, simplices, dim + 1)."""
    kind = kind_of(mesh.fem)
    corners = kind.reference_corners
    if kind.is_simplex:
        reference = corners[:, None]
    elif kind is HEXAHEDRON and not mesh.is_affine:
        faces = corners[:, kind.facets]
        apexes = faces.mean(axis=2, keepdims=True), np.full((3, 1, 1), 0.5)
        reference = np.stack(np.broadcast_arrays(faces, np.roll(faces, 1, axis=2), *apexes), -1).reshape(3, -1, 4)
    else:  # one simplex for each order in which to walk along the axes
        steps = np.array(list(itertools.permutations(range(kind.dim)))).T
        reference = (steps[:, :, None] < np.arange(kind.dim + 1)).astype(float)
    return kind.shape_functions(reference)[0]


def _clip_to_side(
    cells: Ints, simplices: Floats, axis: int, sign: int, face: float, slack: Floats
) -> tuple[Ints, Floats]:
    """Split every edge that crosses the face, and keep the simplices on its inner side."""

    def sides() -> Floats:
        heights = sign * (simplices[axis] - face)
        return np.sign(heights) * (np.abs(heights) > slack[cells, None])

    for one, other in itertools.combinations(range(simplices.shape[2]), 2):
        crossing = np.flatnonzero(sides()[:, [one, other]].prod(axis=1) < 0)
        twins = simplices[:, crossing]
        start, end = twins[:, :, one], twins[:, :, other]
        middle = start + (face - start[axis]) / (end[axis] - start[axis]) * (end - start)
        middle[axis] = face
        simplices[:, crossing, one] = twins[:, :, other] = middle
        simplices, cells = np.hstack([simplices, twins]), np.concatenate([cells, cells[crossing]])
    inside = (sides() > 0).any(axis=1)
    return cells[inside], simplices[:, inside]
