"""The divergence-free fluxes that are not curls: those from one closed piece of the boundary to another."""

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.mesh import Mesh
from rtqmc.solvers.tree import CellTree


def joined_vertices(mesh: Mesh, facets: Bools) -> Ints:
    """A label for each vertex of a plane mesh, which those share that these facets connect."""
    first, second = mesh.fem.facets[:, facets]
    return connected_components(sparse_map(first, second, 1.0, (mesh.vertex_count,) * 2), False)[1]


def open_rims(mesh: Mesh, is_open: Bools) -> Ints:
    """For each open facet, the number of the closed piece of the boundary that it lies on. Other facets get 0."""
    rims = np.zeros(len(is_open), dtype=np.int64)
    labels = joined_vertices(mesh, mesh.fem.f2t[1] < 0)[mesh.fem.facets[0, is_open]]
    rims[is_open] = np.unique(labels, return_inverse=True)[1]
    return rims


def flows_between_rims(mesh: Mesh, tree: CellTree, is_open: Bools) -> Sparse:
    """Unit flows along short chains of cells that connect all open rims, as outflows (cells × sides, rims − 1)."""
    rims, facets, (first, second) = open_rims(mesh, is_open), mesh.fem.t2f.T, mesh.fem.f2t
    # The tree leads from each cell to its nearest rim. A chain joins two such ways across a facet.
    rises = np.tile([0.0, 1.0], (mesh.cell_count, 1))
    nearest, distances = tree.sum_inwards(rises, np.column_stack([rims, 0 * rims])).astype(np.int64).T
    ends = np.sort([nearest[first], np.where(second < 0, rims, nearest[second])], axis=0)
    lengths = distances[first] + np.where(second < 0, 0, distances[second])
    crossings = np.flatnonzero(((second >= 0) | is_open) & (ends[0] != ends[1]))
    crossings = crossings[np.argsort(lengths[crossings], kind="stable")]
    shortest = np.sort(np.unique(ends[:, crossings], axis=1, return_index=True)[1])
    lower, higher = ends[:, crossings[shortest]]
    ranks = minimum_spanning_tree(sparse_map(lower, higher, shortest + 1.0, (rims.max() + 1,) * 2)).data
    chosen = crossings[ranks.astype(np.int64) - 1]

    cells = np.array([first[chosen], second[chosen]])
    sides = np.where(cells < 0, -1, cells * facets.shape[1] + np.argmax(facets[cells] == chosen[:, None], axis=2))
    across = sparse_map(sides, np.arange(len(chosen)), np.array([[1.0], [-1.0]]), (facets.size, len(chosen)))
    return across + tree.drains(cells[1]) - tree.drains(cells[0])


def as_cell_functions(flows: Sparse, unknowns: Ints, idle: Ints) -> tuple[Ints, Floats]:
    """The `flows` with these `unknowns` as further functions of each cell: dofs (cells, n), outflows (cells, sides, n).

    The last function is fixed at 0, and makes them sum to zero. Where a cell needs fewer, the dof is its `idle` one.
    """
    entries, sides = flows.tocoo(), flows.shape[0] // len(idle)
    cells, side = np.divmod(entries.row.astype(np.int64), sides)
    pairs, pair = np.unique(cells * len(unknowns) + entries.col, return_inverse=True)
    place = pair - np.searchsorted(pairs, cells * len(unknowns))
    count = int(place.max(initial=-2)) + 2
    dofs, outflows = np.repeat(idle[:, None], count, axis=1), np.zeros((len(idle), sides, count))
    dofs[cells, place], outflows[cells, side, place] = unknowns[entries.col], entries.data
    dofs[cells, -1:], outflows[:, :, -1:] = -1, -outflows.sum(axis=2, keepdims=True)
    return dofs, outflows
