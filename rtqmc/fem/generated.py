"""The elements that scikit-fem lacks, generated from their degree on any of its reference cells."""

from __future__ import annotations

import itertools
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg
from skfem.element import ElementH1, ElementHdiv

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fem.quadrature import rule


def _is_simplex(cell: Any) -> bool:
    return bool(cell.nnodes == cell.dim() + 1)


@cache
def _side_coordinates(cell: Any) -> Floats:
    """For each side, the affine function that is 0 on it and at most 1 in the cell: its slopes, and then a constant.

    On a simplex those are the barycentric coordinates.
    """
    offsets = np.einsum("si,is->s", cell.normals, cell.p[:, np.array(cell.facets)[:, 0]])
    functions = np.column_stack([-cell.normals, offsets])
    return functions / (functions[:, :-1] @ cell.p + offsets[:, None]).max(axis=1, keepdims=True)


@cache
def _nodes(cell: Any, degree: int) -> tuple[Floats, Ints]:
    """Evenly spaced nodes (n, dim) in scikit-fem's order, and how many lie on a vertex, an edge, a facet and inside."""
    functions, dim = _side_coordinates(cell), cell.dim()
    points = np.array(list(itertools.product(range(degree + 1), repeat=dim))) / degree
    coordinates = points @ functions[:, :-1].T + functions[:, -1]
    on_sides, is_inside = np.abs(coordinates) < 1e-12, (coordinates > -1e-12).all(axis=1)
    groups = [[[vertex] for vertex in range(cell.nnodes)], cell.edges if dim == 3 else [], cell.facets * (dim > 1)]
    chosen, counts = [], np.zeros(4, dtype=int)
    for kind, entities in enumerate([*groups, [range(cell.nnodes)]]):
        for corners in entities:
            sides = [set(corners) <= set(facet) for facet in cell.facets]
            chosen.append(points[is_inside & (on_sides == sides).all(axis=1)])
            counts[kind] = len(chosen[-1])
    return np.concatenate(chosen), counts


class ElementLagrange(ElementH1):
    """P_k on a simplex, and else Q_k. Each function is a product over the sides, by Silvester's formula."""

    def __init__(self, cell: Any, degree: int) -> None:
        self.refdom, self.degree, self.maxdeg = cell, degree, degree * (1 if _is_simplex(cell) else cell.dim())
        self.doflocs, counts = _nodes(cell, degree)
        self.nodal_dofs, self.edge_dofs, self.facet_dofs, self.interior_dofs = counts.tolist()
        self.dofnames = ["u"] * int(counts.sum())

    def lbasis(self, X: Floats, i: int) -> tuple[Floats, Floats]:
        """Function i and its gradient."""
        value, gradient = np.ones(X.shape[1:]), np.zeros(X.shape)
        for *slopes, constant in self.degree * _side_coordinates(self.refdom):
            coordinate = np.einsum("i,i...->...", slopes, X) + constant
            for step in range(round(np.dot(slopes, self.doflocs[i]) + constant)):
                factor = (coordinate - step) / (step + 1)
                gradient = gradient * factor + np.multiply.outer(slopes, value / (step + 1))
                value = value * factor
        return value, gradient


class ElementFlux(ElementHdiv):
    """The Raviart-Thomas element RT_k, or with `is_full` the Brezzi-Douglas-Marini element BDM_k on a simplex.

    Its unknowns on a facet are the normal flux at the Lagrange nodes of degree k there, times the facet's measure.
    The functions inside are orthonormal, and orthogonal to the others.
    """

    def __init__(self, cell: Any, degree: int, is_full: bool = False) -> None:
        self.refdom, self._key = cell, (cell, degree, is_full)
        self.maxdeg = degree + (not is_full) + (0 if _is_simplex(cell) else degree * (cell.dim() - 1))
        nodes, total = _facet_nodes(cell, degree), len(_flux_functions(*self._key))
        self._on_facet, self.interior_dofs = nodes.shape[1], total - nodes.shape[0] * nodes.shape[1]
        self.nodal_dofs = int(cell.dim() == 1)  # where scikit-fem counts a facet as a vertex
        self.facet_dofs: int = self._on_facet - self.nodal_dofs
        self.doflocs = np.vstack([*nodes, np.tile(cell.p.mean(axis=1), (self.interior_dofs, 1))])
        self.dofnames = ["u^n"] * self._on_facet + ["NA"] * self.interior_dofs

    def orient(self, mapping: Any, i: int, tind: Any = None) -> Any:
        """−1 for a facet's functions in its second cell, and else 1."""
        mesh, side = mapping.mesh, i // self._on_facet
        cells = np.arange(mesh.nelements)[slice(None) if tind is None else tind]
        if side >= self.refdom.nfacets:
            return np.ones(len(cells))
        return np.where(mesh.f2t[0, mesh.t2f[side, cells]] == cells, 1.0, -1.0)

    def lbasis(self, X: Floats, i: int) -> tuple[Floats, Floats]:
        """Function i and its divergence."""
        components = _flux_functions(*self._key)[i]
        slopes = (_evaluated(legendre.legder(each, scl=2, axis=axis), X) for axis, each in enumerate(components))
        return np.array([_evaluated(each, X) for each in components]), sum(slopes, np.zeros(X.shape[1:]))


def _evaluated(coefficients: Floats, X: Floats) -> Floats:
    """A sum of products of Legendre polynomials on the unit box. Any further axes of the coefficients come first."""
    evaluate: Any = (legendre.legval, legendre.legval2d, legendre.legval3d)[len(X) - 1]
    return np.asarray(evaluate(*(2 * X - 1), coefficients))


def _facet_nodes(cell: Any, degree: int) -> Floats:
    """Shape (sides, n, dim)."""
    if degree == 0:
        return cell.p[:, cell.facets].mean(axis=2).T[:, None]
    nodes, functions = _nodes(cell, degree)[0], _side_coordinates(cell)
    return np.array([nodes[np.abs(nodes @ side[:-1] + side[-1]) < 1e-12] for side in functions])


def _flux_space(cell: Any, degree: int, is_full: bool) -> Floats:
    """The Legendre coefficients (n, dim, k + 2, ...) of functions that span the space."""
    dim, size = cell.dim(), degree + 2
    units = {index: _unit(index, size) for index in np.ndindex(*[size] * dim)}
    times_x = np.array([np.pad(legendre.legmulx(_unit((j,), j + 1)), (0, size - j - 1))[:size] for j in range(size)])
    fields = []
    for index, unit in units.items():
        for axis in np.eye(dim):
            if (sum(index) if _is_simplex(cell) else max(index - axis)) <= degree:
                fields.append(np.multiply.outer(axis, unit))
        if _is_simplex(cell) and not is_full and sum(index) == degree:
            fields.append(np.array([np.moveaxis(np.tensordot(unit, times_x, (i, 0)), -1, i) for i in range(dim)]))
    return np.array(fields)


def _unit(index: tuple[int, ...], size: int) -> Floats:
    unit = np.zeros([size] * len(index))
    unit[index] = 1.0
    return unit


@cache
def _flux_functions(cell: Any, degree: int, is_full: bool) -> Floats:
    """The same for the element's own functions."""
    space, (points, weights) = _flux_space(cell, degree, is_full), rule(cell, 2 * degree + 2)

    def table(X: Floats) -> Floats:
        return _evaluated(np.moveaxis(space, (0, 1), (-2, -1)), X)  # (n, dim, points)

    root = np.linalg.qr((table(points) * np.sqrt(weights)).reshape(len(space), -1).T, mode="r")
    space = np.tensordot(np.linalg.inv(root).T, space, 1)
    # The slopes of a side's coordinate are its inward normal over the cell's height, which gives its measure.
    normals = -_side_coordinates(cell)[:, :-1] * weights.sum() * (cell.dim() if _is_simplex(cell) else 1)
    unknowns = np.hstack(
        [normal @ table(nodes.T) for normal, nodes in zip(normals, _facet_nodes(cell, degree), strict=True)]
    ).T
    return np.tensordot(np.hstack([np.linalg.pinv(unknowns), linalg.null_space(unknowns)]).T, space, 1)
