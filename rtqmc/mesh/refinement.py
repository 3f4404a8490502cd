"""Refine a mesh uniformly or by bisection, and find how a given fine mesh lies in a coarse one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import TETRAHEDRON, TRIANGLE, CellKind, invert_maps, kind_of
from rtqmc.mesh.names import read_only, with_aliases
from rtqmc.mesh.points import locate
from rtqmc.mesh.repair import sites_of
from rtqmc.mesh.topology import distinct_sets, edge_keys

if TYPE_CHECKING:  # a Mesh calls this module
    from rtqmc.mesh.mesh import Mesh

# Each word is a corner of a child, at the middle of the two coarse corners that it names.
_TRIANGLE_CHILDREN = ("00 01 02", "01 11 12", "02 12 22", "01 12 02")
_TETRAHEDRON_CHILDREN = (
    *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
    *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
)
# Renumberings that make each diagonal of the inner octahedron the one from 02 to 13.
_TETRAHEDRON_TURNS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2))

_SLACK = 1e-5  # as a share of a coarse cell's size


class Numbering(NamedTuple):
    """For each cell, the number of the one that holds it among the `count` cells or boxes of a coarser mesh."""

    count: int  # type: ignore[assignment]
    numbers: Ints


@dataclass(frozen=True, eq=False)
class Refinement:
    """A fine mesh, each fine cell's coarse cell, and each fine facet's coarse facet or -1."""

    mesh: Mesh
    cell_parents: Ints
    facet_parents: Ints


def refine(mesh: Mesh) -> Refinement:
    """Cut every cell into 2^dim. Coarse vertices keep their numbers, and siblings are consecutive."""
    mesh.require_room_to_refine(1, "Refine fewer times.")
    return _refinement_of(mesh, *_subdivide(mesh.fem))


def _refinement_of(mesh: Mesh, fem: skfem.Mesh, cell_parents: Ints, facet_parents: Ints) -> Refinement:
    """Return the finer cells `fem` with all the names, arrays and numberings that they inherit."""
    regions = {name: np.flatnonzero(np.isin(cell_parents, at)) for name, at in with_aliases(mesh.regions).items()}
    boundaries = {
        name: np.flatnonzero(np.isin(facet_parents, at)) for name, at in with_aliases(mesh.boundaries).items()
    }
    arrays = {name: values[cell_parents] for name, values in mesh.cell_arrays.items()}
    inherited = (Numbering(count, numbers[cell_parents]) for count, numbers in mesh.numberings)
    numberings = (*inherited, Numbering(mesh.cell_count, cell_parents))
    fine = replace(mesh, fem=fem, regions=regions, boundaries=boundaries, cell_arrays=arrays, numberings=numberings)
    return Refinement(fine, read_only(cell_parents), read_only(facet_parents))


def _subdivide(fem: skfem.Mesh) -> tuple[skfem.Mesh, Ints, Ints]:
    """Return the fine mesh, each fine cell's coarse cell, and each fine facet's coarse facet or -1."""
    kind = kind_of(fem)
    patterns = _patterns(kind)
    choice = _shortest_diagonals(fem) if kind is TETRAHEDRON else np.zeros(fem.nelements, dtype=int)
    masks = patterns[choice].reshape(-1, kind.corner_count).T
    cell_parents = np.repeat(np.arange(fem.nelements), 2**kind.dim)

    points = [fem.p]
    known = np.array(sorted(set(patterns.ravel().tolist()), key=lambda mask: (mask.bit_count(), mask)))
    members = (known[:, None] >> np.arange(kind.corner_count)) & 1
    numbers = [fem.t]
    for size in np.unique(members.sum(axis=1))[1:]:
        local = np.nonzero(members[members.sum(axis=1) == size])[1].reshape(-1, size)
        sets = fem.t.T[:, local].reshape(-1, size).T
        firsts, places = distinct_sets(sets)
        numbers.append(sum(part.shape[1] for part in points) + places.reshape(fem.nelements, -1).T)
        points.append(fem.p[:, sets[:, firsts]].mean(axis=1))
    row_of = np.zeros(known.max() + 1, dtype=np.uint8)
    row_of[known] = np.arange(len(known))
    cells = np.vstack(numbers)[row_of[masks], cell_parents]
    if kind is TRIANGLE:  # scikit-fem sorts their corners, and the masks must follow
        order = np.argsort(cells, axis=0)
        cells, masks = np.take_along_axis(cells, order, 0), np.take_along_axis(masks, order, 0)
    fine = kind.make_fem(np.hstack(points), cells)

    facet_parents = np.full(fine.nfacets, -1)
    for fine_facets, corners in zip(fine.t2f, kind.facets, strict=True):
        spanned = np.bitwise_or.reduce(masks[corners], axis=0)
        for coarse_facets, coarse_corners in zip(fem.t2f, kind.facets, strict=True):
            within = spanned == (1 << coarse_corners).sum()
            facet_parents[fine_facets[within]] = coarse_facets[cell_parents[within]]
    return fine, cell_parents, facet_parents


def _patterns(kind: CellKind) -> Ints:
    """Return the patterns for cutting a cell, with shape (patterns, children, corners).

    A fine vertex is the mean of some corners of its coarse cell, which are given as a bit mask.
    """
    if kind is TRIANGLE or kind is TETRAHEDRON:
        children = _TRIANGLE_CHILDREN if kind is TRIANGLE else _TETRAHEDRON_CHILDREN
        ends = np.array([[list(map(int, word)) for word in child.split()] for child in children])
        turns = np.array(_TETRAHEDRON_TURNS[:1] if kind is TRIANGLE else _TETRAHEDRON_TURNS)
        return np.bitwise_or.reduce(1 << turns[:, ends], axis=-1).astype(np.uint8)
    corners = kind.reference_corners
    weights = kind.shape_functions((corners[:, :, None] + corners[:, None, :]) / 2)[0]
    return np.tensordot(1 << np.arange(kind.corner_count), weights > 0, axes=1)[None].astype(np.uint8)


def _shortest_diagonals(fem: skfem.Mesh) -> Ints:
    """Choose the inner diagonal of each tetrahedron.

    Cutting along the shortest diagonal keeps tetrahedra from flattening. Rounding breaks no tie.
    """
    corners = fem.p[:, fem.t]
    diagonals = [corners[:, a] - corners[:, b] + corners[:, c] - corners[:, d] for a, b, c, d in _TETRAHEDRON_TURNS]
    lengths = np.linalg.norm(diagonals, axis=1)
    return (lengths <= (1 + 1e-6) * lengths.min(axis=0)).argmax(axis=0)


class _Midpoints:
    """Points (dim, n), to which the middles of edges are added once each. `edges` are the sorted keys of those."""

    def __init__(self, points: Floats) -> None:
        self.points, self.edges, self._numbers = points, np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)

    def of(self, first: Ints, second: Ints) -> Ints:
        """Return the numbers of the middles of the edges between these points."""
        keys = edge_keys(first, second)
        new = np.setdiff1d(keys, self.edges)
        places = np.searchsorted(self.edges, new)
        self._numbers = np.insert(self._numbers, places, self.points.shape[1] + np.arange(len(new)))
        self.edges = np.insert(self.edges, places, new)
        self.points = np.hstack([self.points, (self.points[:, new >> 32] + self.points[:, new & (2**32 - 1)]) / 2])
        return self._numbers[np.searchsorted(self.edges, keys)]


def bisect(mesh: Mesh, times: Ints) -> Refinement:
    """Halve each simplex so many `times`, and then any that has a new vertex on one of its edges.

    This is Rivara's longest-edge bisection, which keeps the mesh conforming and its angles bounded. Edges are told
    apart by where they lie, so that the two sides of a crack stay alike.
    """
    fem, (ones, others) = mesh.fem, np.triu_indices(mesh.dim + 1, 1)
    cells, parents, times = fem.t.astype(np.int64), np.arange(mesh.cell_count), times.copy()
    sites = sites_of(fem.p, fem.t, mesh.frame)
    vertices, places = _Midpoints(fem.p), _Midpoints(fem.p[:, np.unique(sites, return_index=True)[1]])
    while True:
        keys = edge_keys(sites[cells[ones]], sites[cells[others]])
        due = np.flatnonzero((times > 0) | np.isin(keys, places.edges).any(axis=0))
        if not len(due):
            break
        corners = places.points[:, sites[cells[:, due]]]
        lengths = np.sum((corners[:, ones] - corners[:, others]) ** 2, axis=0)
        # Neighbours must break a tie alike, or they would cut their common face differently.
        longest = np.argmax(np.where(lengths == lengths.max(axis=0), keys[:, due], -1), axis=0)
        first, second = cells[ones[longest], due], cells[others[longest], due]
        middles, their_sites = vertices.of(first, second), places.of(sites[first], sites[second])
        sites = np.append(sites, np.zeros(vertices.points.shape[1] - len(sites), dtype=int))
        sites[middles] = their_sites
        halves = cells[:, due]
        halves[ones[longest], np.arange(len(due))] = cells[others[longest], due] = middles
        times[due] -= 1
        cells, parents, times = (
            np.hstack([cells, halves]),
            np.append(parents, parents[due]),
            np.append(times, times[due]),
        )
    order = np.argsort(parents, kind="stable")
    fine = kind_of(fem).make_fem(vertices.points, cells[:, order])
    return _refinement_of(mesh, fine, parents[order], _facet_parents(mesh, fine, parents[order]))


def _depths(coarse: Mesh, cells: Ints, points: Floats) -> Floats:
    """Return how far points (dim, n, Q) of the local frame are from each side of their cells. Shape (sides, n, Q)."""
    kind = kind_of(coarse.fem)
    weights = kind.shape_functions(invert_maps(kind, coarse.fem.p[:, coarse.fem.t[:, cells]], points)[0])[0]
    return np.array([np.delete(weights, side, axis=0).sum(axis=0) for side in kind.facets])


def _facet_parents(coarse: Mesh, fine: skfem.Mesh, cell_parents: Ints) -> Ints:
    """For each facet of a refinement, return the coarse facet that it lies on, or -1."""
    first, second = fine.f2t
    on_facets = np.flatnonzero((second < 0) | (cell_parents[first] != cell_parents[second]))
    cells, middles = cell_parents[first[on_facets]], fine.p[:, fine.facets[:, on_facets]].mean(axis=1)
    parents = np.full(fine.nfacets, -1)
    parents[on_facets] = coarse.fem.t2f[_depths(coarse, cells, middles[:, :, None])[..., 0].argmin(axis=0), cells]
    return parents


def nested(coarse: Mesh, fine: Mesh) -> Refinement:
    """Return `fine` as a refinement of `coarse`, whose names and cell arrays it takes."""
    is_alike = fine.cell_type == coarse.cell_type and fine.cell_count > coarse.cell_count
    if is_alike and (parents := locate(coarse, fine.centres)).min() >= 0:
        fem = kind_of(fine.fem).make_fem(fine.fem.p + (fine.origin - coarse.origin)[:, None], fine.fem.t)
        filled = np.bincount(parents, fine.cell_measures, coarse.cell_count) / coarse.cell_measures
        if np.abs(filled - 1).max() < _SLACK and _depths(coarse, parents, fem.p[:, fem.t.T]).min() > -_SLACK:
            return _refinement_of(coarse, fem, parents, _facet_parents(coarse, fem, parents))
    raise InputError(
        f"the mesh of {fine.cell_count:,} cells is no refinement of the one of {coarse.cell_count:,}. "
        "Give meshes that adapt made from this one, the coarsest first."
    )
