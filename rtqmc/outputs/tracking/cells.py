"""The cells as particles see them.

A place in a cell has one coordinate λ for each side: 0 on that side, and 1 as far from it as the cell allows. On a
simplex these are the barycentric coordinates. On a box, opposite sides have λ and 1 − λ, and come one after the other.
Sides are numbered `cell × sides a cell + side` throughout the mesh.
"""

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.mesh import Mesh, reference_coordinates
from rtqmc.mesh.cells import adjugate, kind_of

_INSIDE = 1e-12  # a particle starts this far inside, since at a corner it has no one direction


class TrackedCells:
    """`facets` and `signs` (sides a cell, cells) give each side's outflow from the facets' fluxes.

    A particle that crosses a side enters by the side `opposite` it, or leaves the mesh if that is -1. Its new
    coordinates are its old ones in the `order` (sides a cell, all sides) of the side that it crossed.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.kind, fem = mesh, kind_of(mesh.fem), mesh.fem
        corners = np.arange(self.kind.corner_count)
        at_corners = np.array([~np.isin(corners, side) for side in self.kind.facets])  # the values of each λ
        sides = np.arange(len(at_corners))
        if not self.kind.is_simplex:
            across = np.argmax((at_corners[:, None] != at_corners).all(axis=2), axis=1)
            sides = np.argsort(np.minimum(sides, across), kind="stable")
        self.count, self._at_corners = len(sides), at_corners[sides]
        self.facets = np.ascontiguousarray(fem.t2f[sides], dtype=np.intp)
        self.signs = np.where(fem.f2t[0, self.facets] == np.arange(mesh.cell_count), 1.0, -1.0)
        self.facet_of = self.facets.T.ravel()

        # Each facet's two sides, of which the second may be missing.
        self.sides_of = np.full((2, fem.nfacets), -1)
        is_second = (self.signs.T.ravel() < 0).astype(int)
        self.sides_of[is_second, self.facet_of] = np.arange(len(is_second))
        self.opposite = self.sides_of[1 - is_second, self.facet_of]
        self.order, self._beyond = self._orders(), self.opposite // self.count

    def _orders(self) -> Ints:
        """Two coordinates agree on a facet if they are 1 at the same ones of its vertices."""
        fem, patterns = self.mesh.fem, np.zeros((self.mesh.cell_count, self.count, self.count), dtype=np.int8)
        for bit, vertices in enumerate(fem.facets):
            corners = np.argmax(fem.t.T[:, None] == vertices[self.facets.T][:, :, None], axis=2)
            patterns += self._at_corners.T[corners].astype(np.int8) << bit
        own = patterns.reshape(-1, self.count)
        return np.ascontiguousarray(np.argmax(own[self.opposite][:, :, None] == own[:, None], axis=2).T)

    def entered(self, sides: Ints, coordinates: Floats) -> tuple[Ints, Floats]:
        """The cells and coordinates of particles that have crossed these sides."""
        places = self.order.take(sides, axis=1)
        places *= len(sides)
        places += np.arange(len(sides))
        return self._beyond.take(sides), coordinates.take(places)

    def coordinates_of(self, cell: int, point: Floats, may_be_on: Bools) -> Floats:
        """λ of a point (dim,) in a cell. It is moved off any side, but for those that it `may_be_on`."""
        reference = reference_coordinates(self.mesh, np.array([cell]), point[:, None, None])[:, 0]
        coordinates = self._at_corners @ self.kind.shape_functions(reference)[0]
        return self._inside(coordinates, ~(may_be_on & (coordinates[:, 0] < _INSIDE)))[:, 0]

    @property
    def centre(self) -> Floats:
        """λ (sides a cell, 1) of a cell's centre, but just off its diagonals."""
        return self._inside(1 + _INSIDE * np.arange(self.count)[:, None] ** 2)

    def coordinates_in(self, places: Floats) -> Floats:
        """λ (sides a cell, n) inside a cell. Even `places` (dim, n) in the unit cube fill the reference cell evenly."""
        if self.kind.is_simplex:
            return self._inside(np.diff(np.sort(places, axis=0), axis=0, prepend=0.0, append=1.0))
        return self._inside(np.stack([places, 1 - places], axis=1).reshape(self.count, -1))

    def coordinates_on(self, side: int, places: Floats) -> Floats:
        """λ (sides a cell, n) on one side of a cell. Even `places` (2, n) in the unit square fill it evenly."""
        first, second = places
        if not self.kind.is_simplex:
            others = np.array([first, 1 - first, second, 1 - second])[: self.count - 2]
            return self._inside(np.insert(others, side - side % 2, [[side % 2], [1 - side % 2]], axis=0))
        root = np.sqrt(first)
        by_dim = {1: [np.ones_like(first)], 2: [first, 1 - first], 3: [1 - root, root * second, root * (1 - second)]}
        return self._inside(np.insert(by_dim[self.kind.dim], side, 0.0, axis=0))

    def _inside(self, coordinates: Floats, is_moved: Bools | bool = True) -> Floats:
        # Unequal shares keep a particle off the cell's diagonals too.
        least = _INSIDE * np.linspace(1, 1.7, self.count)[:, None]
        groups = np.maximum(coordinates, least) * np.reshape(is_moved, (-1, 1))
        groups = groups.reshape(-1, self.count if self.kind.is_simplex else 2, coordinates.shape[1])
        return (groups / groups.sum(axis=1, keepdims=True)).reshape(coordinates.shape)

    def _corner_weights(self, coordinates: Floats) -> Floats:
        return np.where(self._at_corners[:, :, None], coordinates[:, None], 1.0).prod(axis=0)

    def positions(self, cells: Ints, coordinates: Floats) -> Floats:
        """The points x (dim, n)."""
        corners = self.mesh.fem.p[:, self.mesh.fem.t[:, cells]]
        return np.einsum("kcn,cn->kn", corners, self._corner_weights(coordinates)) + self.mesh.origin[:, None]

    def stretches(self, cells: Ints, coordinates: Floats) -> Floats:
        """A box's Jacobian determinant at these places, over its mean. It is 1 in a parallelepiped."""
        gradients = self.kind.shape_functions(self.kind.reference_corners @ self._corner_weights(coordinates))[1]
        corners = self.mesh.fem.p[:, self.mesh.fem.t[:, cells]]
        jacobians = np.einsum("icn,cjn->ijn", corners - corners[:, :1], gradients)
        return np.abs(adjugate(jacobians)[1]) / self.mesh.cell_measures[cells]
