"""Sets of vertices and how they connect."""

import numpy as np
import skfem
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rtqmc.base.arrays import Ints


def distinct_sets(columns: Ints) -> tuple[Ints, Ints]:
    """Return the first column with each distinct set of entries, in order, and each column's place among those."""
    ordered = np.sort(columns, axis=0)
    order = np.lexsort(ordered)
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = np.diff(ordered[:, order], axis=1).any(axis=0)
    first_twin = np.empty_like(order)
    first_twin[order] = order[starts][np.cumsum(starts) - 1]
    is_first = first_twin == np.arange(len(order))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first_twin]


def equal_pairs(columns: Ints) -> Ints:
    """Return pairs (2, n) of columns with the same set of entries: each repeat, below the first of its kind."""
    firsts, places = distinct_sets(columns)
    repeats = np.delete(np.arange(len(places)), firsts)
    return np.array([firsts[places[repeats]], repeats])


def find_facets(facets: Ints, corners: Ints) -> Ints:
    """For each column of `corners`, return the first column of `facets` with the same vertices, or -1."""
    near = np.flatnonzero(np.isin(facets, corners).all(axis=0))
    near = near[distinct_sets(facets[:, near])[0]]
    places = distinct_sets(np.hstack([facets[:, near], corners]))[1][len(near) :]
    return np.append(near, -1)[np.minimum(places, len(near))]


def components(count: int, edges: Ints) -> Ints:
    """Return the label of each of `count` things, equal for those that the pairs `edges` (2, n) join."""
    graph = coo_array((np.ones(edges.shape[1], dtype=bool), tuple(edges)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def cell_parts(fem: skfem.Mesh, walls: Ints | None = None) -> Ints:
    """Return the label of each cell's facet-connected component. The facets that are `walls` connect nothing."""
    is_open = fem.f2t[1] >= 0
    if walls is not None:
        is_open[walls] = False
    return components(fem.nelements, fem.f2t[:, is_open])


def edge_keys(first: Ints, second: Ints) -> Ints:
    """Return one integer for each edge, whatever its direction: the lower vertex is in the upper 32 bits."""
    return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)


def junction_count(fem: skfem.Mesh, facets: Ints) -> int:
    """Return at how many vertices, or in 3D edges, more than two of these facets meet."""
    corners = fem.facets[:, facets]
    if len(corners) > 2:
        corners = edge_keys(corners, np.roll(corners, 1, axis=0))
    return int((np.unique(corners, return_counts=True)[1] > 2).sum())
