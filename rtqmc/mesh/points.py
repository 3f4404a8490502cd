"""Find the cells that hold points, and the points' coordinates on the reference cell."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import skfem
from numpy.typing import ArrayLike
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import depths, invert_maps, kind_of
from rtqmc.mesh.convert import indices, real_array
from rtqmc.mesh.frame import point_text
from rtqmc.mesh.topology import components

if TYPE_CHECKING:  # a Mesh calls this module
    from rtqmc.mesh.mesh import Mesh

_MOST_PAIRS = 2**15

_TOLERANCE = 1e-10  # as a share of the mesh's size
_ON_A_FACET = 1e-6  # as a share of the cell's


class BoxTree:
    """A complete binary tree over the cells. It misses no cell, however graded the mesh is."""

    def __init__(self, fem: skfem.Mesh) -> None:
        self._fem = fem
        corners = fem.p[:, fem.t]
        lower, upper = corners.min(axis=1), corners.max(axis=1)
        self._cells = _leaf_order(lower, upper)
        # The upper corner is negated so that one minimum merges boxes and one comparison tests them.
        self._levels = [np.vstack([lower, -upper])[:, self._cells]]
        while self._levels[0].shape[1] > 1:
            self._levels.insert(0, np.minimum(self._levels[0][:, ::2], self._levels[0][:, 1::2]))
        self._levels[-1][:, 1:][:, np.diff(self._cells) == 0] = np.inf

    def hits(self, points: Floats, tolerance: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield chunks of (point, cell, depth) for all cells within `tolerance` (n,) of the points (dim, n)."""
        kind = kind_of(self._fem)
        for asked, cells in self._candidates(np.vstack([points, -points]) + tolerance):
            depth = depths(kind, self._fem.p[:, self._fem.t[:, cells]], points[:, asked])
            inside = depth >= -tolerance[asked]
            yield asked[inside], cells[inside], depth[inside]

    def _candidates(self, reach: Floats) -> Iterator[tuple[Ints, Ints]]:
        count = reach.shape[1]
        pending: list[tuple[int, Ints, Ints]] = [(0, np.arange(count), np.zeros(count, dtype=np.intp))]
        while pending:
            level, asked, nodes = pending.pop()
            if len(asked) > _MOST_PAIRS:
                half = len(asked) // 2
                pending += [(level, asked[:half], nodes[:half]), (level, asked[half:], nodes[half:])]
                continue
            boxes = self._levels[level]
            inside = (boxes.take(nodes, axis=1) <= reach.take(asked, axis=1)).all(axis=0)
            asked, nodes = asked[inside], nodes[inside]
            if level + 1 == len(self._levels):
                yield asked, self._cells[nodes]
            elif asked.size:
                pending.append((level + 1, np.tile(asked, 2), np.concatenate([2 * nodes, 2 * nodes + 1])))


def _leaf_order(lower: Floats, upper: Floats) -> Ints:
    """Return the cells after repeated median splits, with some repeated to fill a power of two."""
    count = lower.shape[1]
    depth = (count - 1).bit_length()
    order: Ints = np.arange(2**depth) * count // 2**depth
    middles, widths = lower + upper, upper - lower
    for level in range(depth - 1):
        groups = order.reshape(2**level, -1)
        sample = groups[:, :: max(1, groups.shape[1] // 16)].T
        # Splitting the axis with the most cells across keeps the boxes of thin layers apart.
        across = np.ptp(middles.take(sample, axis=1), axis=1) / widths.take(sample, axis=1).mean(axis=1)
        keys = middles.take(across.argmax(axis=0)[:, None] * count + groups)
        order = np.take_along_axis(groups, np.argpartition(keys, groups.shape[1] // 2), axis=1).ravel()
    return order


def locate(mesh: Mesh, points: ArrayLike) -> Ints:
    """Return the cell that holds each of the points (dim, n), or -1 for a point outside. Shape (n,).

    The boundary counts as inside, up to rounding. Of cells that share a point, the first is taken.
    """
    local = real_array("points", points)
    if local.ndim != 2 or len(local) != mesh.dim:
        raise InputError(f"the points have shape {local.shape}. Give shape ({mesh.dim}, points).")
    local = local - mesh.origin[:, None]
    tolerance = np.full(local.shape[1], _TOLERANCE * mesh.fem.p.max() + mesh.rounding)
    # A cell that holds the point wins over one that is only near it.
    holding, near = np.full(local.shape[1], mesh.cell_count), np.full(local.shape[1], mesh.cell_count)
    for asked, cells, depth in mesh.search_tree.hits(local, tolerance):
        np.minimum.at(near, asked, cells)
        inside = depth >= -mesh.rounding
        np.minimum.at(holding, asked[inside], cells[inside])
    found = np.where(holding < mesh.cell_count, holding, near)
    return np.where(found < mesh.cell_count, found, -1)


def cells_at(mesh: Mesh, point: Floats, walls: Ints | None = None) -> Ints:
    """Return the cells that meet at one point (dim,). It must not lie outside, on a crack, or on the facets `walls`."""
    return cells_at_each(mesh, point[:, None], walls)[0]


def cells_at_each(mesh: Mesh, points: Floats, walls: Ints | None = None) -> list[Ints]:
    """The same for each of the points (dim, n)."""
    if len(points) != mesh.dim:
        raise InputError(f"at has {len(points)} coordinates, and the mesh is {mesh.dim}D. Give {mesh.dim}.")
    first, t, count = locate(mesh, points), mesh.fem.t, points.shape[1]
    if (first < 0).any():
        raise InputError(
            f"the point {points[:, first.argmin()].tolist()} is outside the mesh, or in a hole. "
            f"Move it into a cell; the mesh's bounds are {mesh.bounds.tolist()}."
        )
    # The cells that hold a point are those with all the corners that carry it in the first one.
    X = reference_coordinates(mesh, first, points[:, :, None])[:, :, 0]
    carries = kind_of(mesh.fem).shape_functions(X)[0] > _ON_A_FACET
    carriers, corners = (
        sparse.csr_array(
            (1.0 * marks.T.ravel(), of.T.ravel(), np.arange(0, of.size + 1, len(t))), (of.shape[1], t.max() + 1)
        )
        for marks, of in ((carries, t[:, first]), (np.ones(t.shape), t))
    )
    shared = (carriers @ corners.T).tocoo()
    pairs = np.sort(
        (shared.row * np.int64(mesh.cell_count) + shared.col)[shared.data == carries.sum(axis=0)[shared.row]]
    )
    owners, cells = np.divmod(pairs, mesh.cell_count)
    by_point, is_split = np.split(cells, np.searchsorted(owners, np.arange(1, count))), np.zeros(count, dtype=bool)
    for asked, touching, _ in mesh.search_tree.hits(points - mesh.origin[:, None], np.full(count, mesh.rounding)):
        is_split[asked[~np.isin(asked * mesh.cell_count + touching, pairs)]] = True
    if walls is not None:
        for point in np.flatnonzero(np.bincount(owners, np.isin(cells, mesh.fem.f2t[:, walls])) > 1):
            is_split[point] |= _are_divided(mesh, by_point[point], walls)
    if is_split.any():
        raise InputError(
            f"the point {points[:, is_split.argmax()].tolist()} lies on a crack or a barrier, whose two sides have "
            "different values. Move it a little to one side."
        )
    return by_point


def _are_divided(mesh: Mesh, cells: Ints, walls: Ints) -> bool:
    """Return whether `walls` keep some of `cells` from others. At the tip of a wall, water gets round."""
    between = np.flatnonzero(np.isin(mesh.fem.f2t, cells).all(axis=0))
    if not (is_wall := np.isin(between, walls)).any():
        return False
    return bool(components(len(cells), np.searchsorted(cells, mesh.fem.f2t[:, between[~is_wall]])).any())


def reference_coordinates(mesh: Mesh, cells: ArrayLike, points: ArrayLike) -> Floats:
    """Map points (dim, n, Q) of the cells (n,) to scikit-fem's reference cell. The result has the same shape."""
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


def with_lookup(fem: skfem.Mesh, mesh: Mesh) -> skfem.Mesh:
    """Let scikit-fem find points in `fem`, a copy of `mesh` in the coordinates x.

    On quadrilaterals and hexahedra its own Newton iteration asks for more digits than map coordinates have, and its
    search takes every face for flat. `fem` keeps its class, by which scikit-fem writes files.
    """
    if not fem.affine:
        vars(fem).update(
            _cached_mapping=_NewtonMapping(fem, fem.elem(), fem.bndelem), element_finder=partial(_element_finder, mesh)
        )
    return fem


class _NewtonMapping(skfem.MappingIsoparametric):
    def invF(self, x: Floats, tind: Ints | None = None, **_: Any) -> Floats:
        """Return the reference points of x (dim, cells, Q), found from each cell's own corner."""
        corners = self.mesh.p[:, self.mesh.t if tind is None else self.mesh.t[:, tind]]
        return invert_maps(kind_of(self.mesh), corners, x)[0]


def _element_finder(mesh: Mesh, mapping: Any = None) -> Any:
    def find(*coordinates: Floats) -> Ints:
        cells = locate(mesh, points := np.array(coordinates))
        if (cells < 0).any():
            raise InputError(f"the point {point_text(points[:, cells.argmin()])} is outside the mesh. Move it inside.")
        return cells

    return find
