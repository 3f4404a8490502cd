"""Uniform subdivision. A fine vertex is the mean of some corners of its coarse cell, kept as a bit mask."""

import numpy as np
import skfem

from rtqmc.base.arrays import Ints
from rtqmc.mesh.cells import TETRAHEDRON, TRIANGLE, CellKind, kind_of
from rtqmc.mesh.topology import distinct_sets

# Each word is a corner of a child, at the middle of the two coarse corners that it names.
_TRIANGLE_CHILDREN = ("00 01 02", "01 11 12", "02 12 22", "01 12 02")
_TETRAHEDRON_CHILDREN = (
    *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
    *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
)
# Renumberings that make each diagonal of the inner octahedron the one from 02 to 13.
_TETRAHEDRON_TURNS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2))


def subdivide(fem: skfem.Mesh) -> tuple[skfem.Mesh, Ints, Ints]:
    """The fine mesh, each fine cell's coarse cell, and each fine facet's coarse facet or -1."""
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
    """The masks of each way to cut a cell, shape (ways, children, corners)."""
    if kind is TRIANGLE or kind is TETRAHEDRON:
        children = _TRIANGLE_CHILDREN if kind is TRIANGLE else _TETRAHEDRON_CHILDREN
        ends = np.array([[list(map(int, word)) for word in child.split()] for child in children])
        turns = np.array(_TETRAHEDRON_TURNS[:1] if kind is TRIANGLE else _TETRAHEDRON_TURNS)
        return np.bitwise_or.reduce(1 << turns[:, ends], axis=-1).astype(np.uint8)
    corners = kind.reference_corners
    weights = kind.shape_functions((corners[:, :, None] + corners[:, None, :]) / 2)[0]
    return np.tensordot(1 << np.arange(kind.corner_count), weights > 0, axes=1)[None].astype(np.uint8)


def _shortest_diagonals(fem: skfem.Mesh) -> Ints:
    """Cutting along the shortest diagonal keeps tetrahedra from flattening. Rounding breaks no tie."""
    corners = fem.p[:, fem.t]
    diagonals = [corners[:, a] - corners[:, b] + corners[:, c] - corners[:, d] for a, b, c, d in _TETRAHEDRON_TURNS]
    lengths = np.linalg.norm(diagonals, axis=1)
    return (lengths <= (1 + 1e-6) * lengths.min(axis=0)).argmax(axis=0)
