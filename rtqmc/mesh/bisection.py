"""Local refinement of simplices by their longest edges (Rivara). The mesh stays conforming, and its angles open."""

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.coincident import sites_of
from rtqmc.mesh.mesh import Mesh, Refinement, refinement_of
from rtqmc.mesh.nesting import facet_parents


class _Midpoints:
    """Points (dim, n), to which the middles of edges are added once each. `edges` are the sorted keys of those."""

    def __init__(self, points: Floats) -> None:
        self.points, self.edges, self._numbers = points, np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)

    def of(self, first: Ints, second: Ints) -> Ints:
        """The numbers of the middles of the edges between these points."""
        keys = _keys(first, second)
        new = np.setdiff1d(keys, self.edges)
        places = np.searchsorted(self.edges, new)
        self._numbers = np.insert(self._numbers, places, self.points.shape[1] + np.arange(len(new)))
        self.edges = np.insert(self.edges, places, new)
        self.points = np.hstack([self.points, (self.points[:, new >> 32] + self.points[:, new & (2**32 - 1)]) / 2])
        return self._numbers[np.searchsorted(self.edges, keys)]


def _keys(first: Ints, second: Ints) -> Ints:
    return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)


def bisect(mesh: Mesh, times: Ints) -> Refinement:
    """Halve each cell so many `times`, and then any cell that has a new vertex on one of its edges.

    Edges are told apart by where they lie, so that the two sides of a crack stay alike.
    """
    fem, (ones, others) = mesh.fem, np.triu_indices(mesh.dim + 1, 1)
    cells, parents, times = fem.t.astype(np.int64), np.arange(mesh.cell_count), times.copy()
    sites = sites_of(fem.p, fem.t, mesh.frame)
    vertices, places = _Midpoints(fem.p), _Midpoints(fem.p[:, np.unique(sites, return_index=True)[1]])
    while True:
        keys = _keys(sites[cells[ones]], sites[cells[others]])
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
    return refinement_of(mesh, fine, parents[order], facet_parents(mesh, fine, parents[order]))
