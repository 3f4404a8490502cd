"""scikit-fem's elements by kind of cell, and the one that it lacks."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import numpy as np
import skfem
from skfem.element import ElementHdiv
from skfem.refdom import RefLine

from rtqmc.base.checks import one_of, whole_number
from rtqmc.mesh.cells import KINDS

_LAGRANGE = {
    "interval": (skfem.ElementLineP0, skfem.ElementLineP1, skfem.ElementLineP2),
    "triangle": (skfem.ElementTriP0, skfem.ElementTriP1, skfem.ElementTriP2),
    "quadrilateral": (skfem.ElementQuad0, skfem.ElementQuad1, skfem.ElementQuad2),
    "tetrahedron": (skfem.ElementTetP0, skfem.ElementTetP1, skfem.ElementTetP2),
    "hexahedron": (skfem.ElementHex0, skfem.ElementHex1, skfem.ElementHex2),
}
_MESHES = {kind.name: kind.fem_class for kind in KINDS}
CELLS = tuple(_LAGRANGE)
SIMPLICES = ("interval", "triangle", "tetrahedron")
_MOST_DEGREE = 15


def lagrange(cell_type: str, degree: int) -> Any:
    """The continuous element of degree 0, 1 or 2: P_k on a simplex, and Q_k on a quadrilateral or hexahedron.

    Args:
        cell_type: A kind of cell, such as "triangle".
        degree: k.

    >>> type(lagrange("triangle", 2)).__name__
    'ElementTriP2'
    """
    return _LAGRANGE[one_of("cell", cell_type, CELLS)][whole_number("degree", degree, 0, 2)]()


def broken(cell_type: str, degree: int) -> Any:
    """The same functions as `lagrange`, with no continuity between cells.

    Args:
        cell_type: A kind of cell, such as "triangle".
        degree: That of the polynomials: 0, 1 or 2.

    >>> broken("triangle", 1).interior_dofs
    3
    """
    element = lagrange(cell_type, degree)
    return skfem.ElementDG(element) if degree else element


def broken_vector(cell_type: str, degree: int) -> Any:
    """Vector fields whose components are each in `broken`.

    Args:
        cell_type: A kind of cell, such as "triangle".
        degree: That of the polynomials: 0, 1 or 2.

    >>> broken_vector("triangle", 1).interior_dofs
    6
    """
    return skfem.ElementVector(broken(cell_type, degree))


def function_count(element: Any) -> int:
    """The number of an element's basis functions on one cell."""
    cell = element.refdom
    on_boundary = cell.nnodes * element.nodal_dofs + cell.nedges * element.edge_dofs + cell.nfacets * element.facet_dofs
    return int(on_boundary + element.interior_dofs)


def polynomial_degree(element: Any, cell_type: str) -> int:
    """The highest degree of an element's functions; on a quadrilateral or hexahedron, in any one variable.

    It is measured along lines in the reference cell, since scikit-fem's `maxdeg` is a total degree, and may be unset.
    """
    element = deepcopy(element)  # some keep tables for the first mesh that they see
    while isinstance(element, skfem.ElementDG | skfem.ElementVector):
        element = element.elem
    dim, ticks = element.refdom.dim(), np.polynomial.chebyshev.chebpts1(_MOST_DEGREE + 1)
    point = np.sqrt([[0.5], [0.1], [0.7]])[:dim]  # on no line of symmetry
    slanting = point * (ticks + 1) / 2
    along_axes = [np.where(axis[:, None], (ticks + 1) / 2, point) for axis in np.eye(dim)]
    lines = np.hstack([slanting] if cell_type in SIMPLICES else along_axes)
    mapping = _MESHES[cell_type].init_refdom().mapping()
    values = np.array([element.gbasis(mapping, lines, index)[0] for index in range(function_count(element))])
    sizes = np.abs(np.polynomial.chebyshev.chebfit(ticks, values.reshape(-1, len(ticks)).T, _MOST_DEGREE)).max(axis=1)
    return int(np.flatnonzero(sizes > 1e-10 * sizes.max())[-1])


class ElementLineRT1(ElementHdiv):
    """The lowest-order Raviart-Thomas element on an interval."""

    nodal_dofs = 1
    maxdeg = 1
    dofnames = ("u^n",)
    doflocs = np.array([[0.0], [1.0]])
    refdom = RefLine

    def orient(self, mapping: Any, i: int, tind: Any = None) -> Any:
        """+1 in the first cell of the end point i, else -1."""
        mesh = mapping.mesh
        signs = np.where(mesh.f2t[0, mesh.t2f[i]] == np.arange(mesh.t.shape[1]), 1, -1)
        return signs if tind is None else signs[tind]

    def lbasis(self, X: Any, i: int) -> tuple[Any, Any]:
        """Unit outflow through the end point i."""
        return X - (1 - i), np.ones_like(X[0])
