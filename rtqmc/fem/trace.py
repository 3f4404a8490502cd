"""The space of the trace m, the head on the facets."""

from typing import Any

import numpy as np
import skfem
from skfem.element import DiscreteField

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.fem.elements import function_count, lagrange
from rtqmc.fem.integration import Sides
from rtqmc.mesh import Mesh


class TraceElement(skfem.Element):
    """The traces of a nodal element on a cell's sides, as a scikit-fem element that lives on the sides alone.

    If `is_continuous`, each node has one function. Otherwise it has one for each side that it lies on.
    """

    def __init__(self, nodal: Any, is_continuous: bool) -> None:
        self.nodal, self.is_continuous, self.refdom, self.maxdeg = nodal, is_continuous, nodal.refdom, nodal.maxdeg
        count = function_count(nodal)
        # A constant has its one node inside the cell, and is a trace on every side.
        holds = self._sides_holding(nodal.doflocs.T) if count > 1 else np.ones((self.refdom.nfacets, 1), dtype=bool)
        self.side_nodes = np.nonzero(holds)[1].reshape(len(holds), -1)
        if is_continuous:
            self._nodes, self._supports = np.arange(count), holds.T
        else:
            self._nodes = self.side_nodes.ravel()
            self._supports = np.repeat(np.eye(len(holds), dtype=bool), self.side_nodes.shape[1], axis=0)
        self.interior_dofs = len(self._nodes)

    def table(self, X: Floats) -> Floats:
        """The functions at reference points (dim, Q) within the sides, shape (Q, functions)."""
        values = np.transpose([self.nodal.lbasis(X, node)[0] for node in self._nodes])
        return values * (self._supports @ self._sides_holding(X)).T

    def gbasis(self, mapping: Any, X: Floats, i: int, tind: Ints | None = None) -> tuple[Any]:
        """Function i on every cell, as scikit-fem asks for it."""
        cells = mapping.mesh.nelements if tind is None else len(tind)
        return (DiscreteField(np.broadcast_to(self.table(X)[:, i], (cells, X.shape[1]))),)

    def _sides_holding(self, X: Floats) -> Bools:
        """Whether each reference point lies on each side, shape (sides, Q)."""
        normals, corners = self.refdom.normals, self.refdom.p[:, np.array(self.refdom.facets)[:, 0]]
        return np.abs(normals @ X - np.einsum("si,is->s", normals, corners)[:, None]) < 1e-12


def broken_trace(cell_type: str, degree: int) -> TraceElement:
    """P_k on each facet, or Q_k on a quadrilateral one, with no continuity between facets."""
    return TraceElement(lagrange(cell_type, degree), is_continuous=False)


def continuous_trace(cell_type: str, degree: int) -> TraceElement:
    """The traces of continuous P_k or Q_k."""
    return TraceElement(lagrange(cell_type, degree), is_continuous=True)


class TraceSpace:
    """A trace element on a mesh. `dofs` (cells, n) numbers each cell's functions among all `count` of them."""

    def __init__(self, mesh: Mesh, element: TraceElement) -> None:
        self.mesh, self.element = mesh, element
        node_numbers = skfem.assembly.Dofs(mesh.fem, element.nodal).element_dofs.T
        self.dofs = self._continuous_dofs(node_numbers) if element.is_continuous else self._broken_dofs(node_numbers)
        self.count = int(self.dofs.max()) + 1

    def projection(self, sides: Sides) -> Floats:
        """The matrix (Q, Q) that takes values on a cell's flat sides to their L² projection onto its traces."""
        table = self.element.table(sides.X)
        roots = np.sqrt(sides.reference_weights)
        return table @ (np.linalg.pinv(roots[:, None] * table) * roots)

    def _continuous_dofs(self, node_numbers: Ints) -> Ints:
        # Parts that only touch in a vertex or an edge exchange no mass, so they share no unknown.
        keys = self.mesh.parts[:, None].astype(np.int64) * (int(node_numbers.max()) + 1) + node_numbers
        return np.unique(keys, return_inverse=True)[1].reshape(node_numbers.shape)

    def _broken_dofs(self, node_numbers: Ints) -> Ints:
        # A facet's functions are ordered by the numbers of their nodes, on which both of its cells agree.
        ranks = node_numbers[:, self.element.side_nodes].argsort(axis=2).argsort(axis=2)
        return (self.mesh.fem.t2f.T[:, :, None] * ranks.shape[2] + ranks).reshape(len(ranks), -1)
