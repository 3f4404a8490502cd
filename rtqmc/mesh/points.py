"""Where points lie in a mesh."""

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.convert import indices, real_array
from rtqmc.mesh.frame import point_text
from rtqmc.mesh.geometry import invert_maps
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.topology import components

_TOLERANCE = 1e-10  # as a share of the mesh's size
_ON_A_FACET = 1e-6  # as a share of the cell's


def locate(mesh: Mesh, points: ArrayLike) -> Ints:
    """The cell that holds each of the points (dim, n), or -1 for a point outside. Shape (n,).

    The boundary counts as inside, up to rounding. Of cells that share a point, the first is taken.
    """
    local = real_array("points", points)
    if local.ndim != 2 or len(local) != mesh.dim:
        raise InputError(f"the points have shape {local.shape}. Give shape ({mesh.dim}, points).")
    local = local - mesh.origin[:, None]
    tolerance = np.full(local.shape[1], _TOLERANCE * mesh.fem.p.max() + mesh.rounding)
    # A cell that holds the point wins over one that is only near it.
    holding, near = np.full(local.shape[1], mesh.cell_count), np.full(local.shape[1], mesh.cell_count)
    for asked, cells, depths in mesh.search_tree.hits(local, tolerance):
        np.minimum.at(near, asked, cells)
        inside = depths >= -mesh.rounding
        np.minimum.at(holding, asked[inside], cells[inside])
    found = np.where(holding < mesh.cell_count, holding, near)
    return np.where(found < mesh.cell_count, found, -1)


def cells_at(mesh: Mesh, point: Floats, walls: Ints | None = None) -> Ints:
    """The cells that meet at one point (dim,). It must not lie outside, on a crack, or on the facets `walls`."""
    if len(point) != mesh.dim:
        raise InputError(f"at has {len(point)} coordinates, and the mesh is {mesh.dim}D. Give {mesh.dim}.")
    (first,) = locate(mesh, point[:, None])
    if first < 0:
        raise InputError(
            f"the point {point.tolist()} is outside the mesh, or in a hole. "
            f"Move it into a cell; the mesh's bounds are {mesh.bounds.tolist()}."
        )
    # The cells that hold the point are those with all the corners that carry it in the first one.
    X = reference_coordinates(mesh, np.array([first]), point[:, None, None])[:, 0]
    corners = mesh.fem.t[kind_of(mesh.fem).shape_functions(X)[0][:, 0] > _ON_A_FACET, first]
    cells = np.flatnonzero(np.isin(mesh.fem.t, corners).sum(axis=0) == len(corners))
    hits = mesh.search_tree.hits((point - mesh.origin)[:, None], np.array([mesh.rounding]))
    if not all(np.isin(touching, cells).all() for _, touching, _ in hits) or _are_divided(mesh, cells, walls):
        raise InputError(
            f"the point {point.tolist()} lies on a crack or a barrier, whose two sides have different values. "
            "Move it a little to one side."
        )
    return cells


def _are_divided(mesh: Mesh, cells: Ints, walls: Ints | None) -> bool:
    """Whether `walls` keep some of `cells` from others. At the tip of a wall, water gets round."""
    between = np.flatnonzero(np.isin(mesh.fem.f2t, cells).all(axis=0))
    if walls is None or not (is_wall := np.isin(between, walls)).any():
        return False
    return bool(components(len(cells), np.searchsorted(cells, mesh.fem.f2t[:, between[~is_wall]])).any())


def reference_coordinates(mesh: Mesh, cells: ArrayLike, points: ArrayLike) -> Floats:
    """Points (dim, n, Q) of the cells (n,), on scikit-fem's reference cell. Shape (dim, n, Q)."""
    chosen, places = indices("cells", cells, mesh.cell_count), real_array("points", points)
    if places.ndim != 3 or places.shape[:2] != (mesh.dim, *chosen.shape):
        raise InputError(
            f"the points have shape {places.shape} and the cells {chosen.shape}. "
            f"Give shapes ({mesh.dim}, n, Q) and (n,)."
        )
    corners = mesh.fem.p[:, mesh.fem.t[:, chosen]]
    reference = invert_maps(kind_of(mesh.fem), corners, places - mesh.origin[:, None, None])[0]
    lost = ~np.isfinite(reference).all(axis=0)
    if lost.any():
        raise InputError(f"the point {point_text(places[:, lost][:, 0])} is not in its cell. Use locate first.")
    return reference
