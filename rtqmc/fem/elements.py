"""The elements by kind of cell and degree: scikit-fem's own where it has them, and else generated ones."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import numpy as np
import skfem
from skfem.element import ElementHdiv

from rtqmc.base.checks import one_of, whole_number
from rtqmc.fem.generated import ElementFlux, ElementLagrange
from rtqmc.mesh.cells import KINDS

# Those that scikit-fem has, by degree. It counts Raviart-Thomas degrees from 1.
_LAGRANGE = {
    "interval": (skfem.ElementLineP0, skfem.ElementLineP1, skfem.ElementLineP2),
    "triangle": (skfem.ElementTriP0, skfem.ElementTriP1, skfem.ElementTriP2, skfem.ElementTriP3, skfem.ElementTriP4),
    "quadrilateral": (skfem.ElementQuad0, skfem.ElementQuad1, skfem.ElementQuad2),
    "tetrahedron": (skfem.ElementTetP0, skfem.ElementTetP1, skfem.ElementTetP2),
    "hexahedron": (skfem.ElementHex0, skfem.ElementHex1, skfem.ElementHex2),
}
_RAVIART_THOMAS = {
    ("triangle", 0): skfem.ElementTriRT1,
    ("triangle", 1): skfem.ElementTriRT2,
    ("quadrilateral", 0): skfem.ElementQuadRT1,
    ("tetrahedron", 0): skfem.ElementTetRT1,
    ("hexahedron", 0): skfem.ElementHexRT1,
}
_MESHES = {kind.name: kind.fem_class for kind in KINDS}
CELLS = tuple(_LAGRANGE)
SIMPLICES = ("interval", "triangle", "tetrahedron")
_HIGHEST = 6  # beyond it, evenly spaced nodes cost too many digits
_MOST_DEGREE = 15


def lagrange(cell_type: str, degree: int) -> Any:
    """The continuous element P_k on a simplex, and Q_k on a quadrilateral or hexahedron.

    Args:
        cell_type: A kind of cell, such as "triangle".
        degree: k, from 0 to 6.

    >>> type(lagrange("triangle", 2)).__name__
    'ElementTriP2'
    """
    known, degree = _LAGRANGE[one_of("cell", cell_type, CELLS)], whole_number("degree", degree, 0, _HIGHEST)
    return known[degree]() if degree < len(known) else ElementLagrange(known[0].refdom, degree)


def raviart_thomas(cell_type: str, degree: int) -> Any:
    """The element RT_k in H(div), whose normal components and whose divergence have the degree k.

    Args:
        cell_type: A kind of cell, such as "triangle".
        degree: k, from 0 to 6.

    >>> raviart_thomas("tetrahedron", 1).facet_dofs
    3
    """
    cell, known = lagrange(cell_type, degree).refdom, _RAVIART_THOMAS.get((one_of("cell", cell_type, CELLS), degree))
    return ElementFlux(cell, degree) if known is None else known()


def brezzi_douglas_marini(cell_type: str, degree: int) -> Any:
    """The element BDM_k in H(div): all vector fields in P_k.

    Args:
        cell_type: "interval", "triangle" or "tetrahedron".
        degree: k, from 1 to 6.

    >>> brezzi_douglas_marini("tetrahedron", 2).interior_dofs
    6
    """
    key = one_of("cell", cell_type, SIMPLICES), whole_number("degree", degree, 1, _HIGHEST)
    return skfem.ElementTriBDM1() if key == ("triangle", 1) else ElementFlux(lagrange(*key).refdom, degree, True)


def broken(cell_type: str, degree: int) -> Any:
    """The same functions as `lagrange`, with no continuity between cells.

    Args:
        cell_type: A kind of cell, such as "triangle".
        degree: That of the polynomials.

    >>> broken("triangle", 1).interior_dofs
    3
    """
    element = lagrange(cell_type, degree)
    return skfem.ElementDG(element) if degree else element


def broken_vector(cell_type: str, degree: int) -> Any:
    """Vector fields whose components are each in `broken`.

    Args:
        cell_type: A kind of cell, such as "triangle".
        degree: That of the polynomials.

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


def numbering(fem: Any, element: Any) -> Any:
    """scikit-fem's `Dofs`, in which the cells agree on the order of the nodes along an edge and within a face.

    scikit-fem itself takes them in each cell's own order. Here they are sorted by how near they are to each vertex,
    in the order of the vertices' numbers.
    """
    dofs, cell = skfem.assembly.Dofs(fem, element), element.refdom
    is_nodal = not isinstance(element, ElementHdiv) or isinstance(element, ElementFlux)
    if max(element.edge_dofs, element.facet_dofs) < 2 or not is_nodal or not hasattr(element, "doflocs"):
        return dofs
    sizes = [element.nodal_dofs] * cell.nnodes + [element.edge_dofs] * cell.nedges + [element.facet_dofs] * cell.nfacets
    entities = np.repeat(np.arange(len(sizes)), sizes)
    nearness = np.array([fem.elem().lbasis(element.doflocs[: len(entities)].T, i)[0] for i in range(cell.nnodes)])
    keys = np.round(1e6 * nearness).astype(np.int32)[fem.t.argsort(axis=0)]
    order = np.lexsort([*keys, np.broadcast_to(entities, keys.shape[1:])]).T
    np.put_along_axis(dofs.element_dofs, order, dofs.element_dofs[: len(entities)].copy(), axis=0)
    return dofs
