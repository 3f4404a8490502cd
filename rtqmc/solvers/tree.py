"""A spanning tree of the cells whose roots are the Dirichlet facets."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.linalg.sparse import Sparse, sparse_map, summation
from rtqmc.mesh import Mesh


class CellTree:
    """Every cell has one exit: a side that leads to its parent, or out of the domain through an open facet.

    Cells are ranked by their distance from the open facets, so each generation is one slice.
    """

    def __init__(self, mesh: Mesh, is_open: Bools) -> None:
        neighbours, facets = mesh.fem.f2t, mesh.fem.t2f.T
        exits, reached = np.flatnonzero(is_open), neighbours[0, is_open]
        self.exits, self.generations = np.full(mesh.cell_count, -1), []
        order: list[int] = []
        while len(reached):
            cells, first = np.unique(reached, return_index=True)
            self.exits[cells] = exits[first]
            self.generations.append(slice(len(order), len(order) + len(cells)))
            order += cells.tolist()
            exits = facets[cells].ravel()
            reached = neighbours[:, exits].sum(axis=0) - np.repeat(cells, facets.shape[1])
            is_new = (reached >= 0) & (self.exits[reached] < 0)
            exits, reached = exits[is_new], reached[is_new]

        self.order, self.rank = np.array(order), np.argsort(order)
        self.parents = neighbours[:, self.exits].sum(axis=0) - np.arange(mesh.cell_count)  # -1 for a root
        self.own_side = np.argmax(facets == self.exits[:, None], axis=1)
        self.parent_side = np.argmax(facets[self.parents] == self.exits[:, None], axis=1)
        self._parent_rank, self._sides = self.rank[self.parents[self.order]], facets.shape[1]

    def carry(self, sources: Floats, outflows: Floats) -> Floats:
        """`outflows` (cells, sides, ·), with what is left of each cell's source (cells, ·) sent out along the tree."""
        carried = (sources - outflows.sum(axis=1))[self.order]
        for generation, parents, to_parents in self._steps_outwards:
            carried[parents] += to_parents @ carried[generation]
        carried, inner = carried[self.rank], self.parents >= 0
        outflows = np.array(np.broadcast_to(outflows, (*outflows.shape[:2], carried.shape[1])), order="C")
        outflows[np.arange(len(outflows)), self.own_side] += carried
        outflows[self.parents[inner], self.parent_side[inner]] -= carried[inner]
        return outflows

    @cached_property
    def _steps_outwards(self) -> list[tuple[slice, slice, Sparse]]:
        """From the last generation on: its ranks, its parents', and the matrix that sums each parent's children."""
        steps = []
        for parents, children in pairwise(self.generations):
            rows = self._parent_rank[children] - parents.start
            steps.append((children, parents, summation(rows, parents.stop - parents.start)))
        return steps[::-1]

    def drains(self, cells: Ints) -> Sparse:
        """The outflows (cells × sides, len(cells)) that take a unit source in each of these cells, or -1, to a root."""
        sides, rows, sources = self._sides, [np.full((2, len(cells)), -1)], np.arange(len(cells))
        while (cells >= 0).any():
            parents = np.where(cells < 0, -1, self.parents[cells])
            rows.append(np.array([cells * sides + self.own_side[cells], parents * sides + self.parent_side[cells]]))
            cells = parents
        return sparse_map(np.array(rows), sources, np.array([[1.0], [-1.0]]), (sides * len(self.rank), len(sources)))

    def drops(self, scales: Floats) -> Sparse:
        """The matrix that gives how much each cell's head exceeds its parent's, in the order of the ranks.

        It takes one number for each side of each cell. Times `scales` (cells, sides), that is the drop in head from the
        cell to the side.
        """
        count, sides = scales.shape
        own = np.arange(count) * sides + self.own_side
        other = np.where(self.parents >= 0, self.parents * sides + self.parent_side, -1)
        values = np.array([scales.ravel()[own], -scales.ravel()[other]])
        return sparse_map(self.rank, np.array([own, other]), values, (count, scales.size))

    def sum_inwards(self, rises: Floats, facet_values: Floats) -> Floats:
        """The cells' values (cells, B) from the facets' values (facets, ·) and the `rises`, which are overwritten."""
        roots = self.generations[0]
        rises[roots] += facet_values[self.exits[self.order[roots]]]
        for generation in self.generations[1:]:
            rises[generation] += rises.take(self._parent_rank[generation], axis=0)
        return rises.take(self.rank, axis=0)
