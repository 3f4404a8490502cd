"""The facets that an output names, and which of their sides is the positive one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.fem.integration import Sides
from rtqmc.mesh import Mesh
from rtqmc.outputs.output import names, require_dimension

Boundary = str | Sequence[str]


def check_boundary(boundary: object) -> Boundary:
    """A name as it is, or a list of them as a tuple."""
    return boundary if isinstance(boundary, str) else names("boundary", boundary, "boundaries")


def facets_of(mesh: Mesh, boundary: Boundary) -> Ints:
    """The sorted facets of one or more boundaries. One that lies in several counts once."""
    return np.unique(np.concatenate([mesh.boundary(name) for name in names("boundary", boundary, "boundaries")]))


def signs_leaving(mesh: Mesh, boundary: Boundary, region: str) -> Floats:
    """For each of the facets, 1 if its first cell lies in the region, and −1 if its second does."""
    first, second = np.isin(mesh.fem.f2t[:, facets_of(mesh, boundary)], mesh.region(region))
    if (first == second).any():
        raise InputError(
            f"{boundary!r} does not run wholly along the edge of the region {region!r}. "
            "Name a region on one side of it, or give a direction."
        )
    return np.where(first, 1.0, -1.0)


def signs_along(mesh: Mesh, boundary: Boundary, direction: tuple[float, ...]) -> Floats:
    """For each of the facets, 1 if the direction leads out of its first cell, and else −1."""
    require_dimension("direction", direction, mesh)
    fem, facets = mesh.fem, facets_of(mesh, boundary)
    cells = fem.f2t[0, facets]
    sides = Sides(mesh, 1, cells)
    first_point = np.argmax(sides.facets == facets[:, None], axis=1)
    normals = sides.normals[:, np.arange(len(cells)), first_point].T
    cosines = normals @ direction
    if not (np.abs(cosines) > 1e-6 * np.linalg.norm(direction)).all():
        raise InputError(
            f"the direction {list(direction)} does not cross all of {boundary!r}. "
            'Give one that does, or name the region on one side, as in leaving = "name".'
        )
    signs = np.sign(cosines)
    if _turns_back(fem, facets, signs[:, None] * normals):
        raise InputError(
            f"{boundary!r} turns back on itself as seen along {list(direction)}, so that names no one "
            'side of it. Name the region on one side, as in leaving = "name".'
        )
    return signs


def _turns_back(fem: Any, facets: Ints, normals: Floats) -> bool:
    """Whether two neighbouring facets have their normals on opposite sides of the line or surface."""
    corners, points = fem.facets[:, facets].T, fem.p.T
    if points.shape[1] == 1:
        return False
    # Consistently oriented neighbours run through their common end, or edge, in opposite senses.
    following = np.roll(corners, -1, axis=1)
    tangents = points[following] - points[corners]
    if points.shape[1] == 2:
        ridges = corners.reshape(-1, 1)
        senses = tangents[:, :, 0] * normals[:, None, 1] - tangents[:, :, 1] * normals[:, None, 0]
    else:
        ridges = np.sort(np.stack([corners, following], axis=2)).reshape(-1, 2)
        outward = points[corners] - points[corners].mean(axis=1, keepdims=True)
        senses = np.einsum("fki,fi->fk", np.cross(outward, tangents), normals) * np.sign(following - corners)
    ridge = np.unique(ridges, axis=0, return_inverse=True)[1].ravel()
    return bool((np.abs(np.bincount(ridge, np.sign(senses).ravel())) > 1).any())
