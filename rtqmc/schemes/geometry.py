"""Integration over cells and over their sides, and scikit-fem's basis functions at those points."""

from typing import Any

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh import Mesh
from rtqmc.schemes.quadrature import rule


def mapping_of(mesh: Mesh) -> Any:
    """The map from the reference cell to every cell."""
    # scikit-fem's isoparametric map keeps every Jacobian it computes, so it is made afresh.
    return mesh.fem.mapping() if mesh.fem.affine else skfem.MappingIsoparametric(mesh.fem, mesh.fem.elem())


def tabulate(mesh: Mesh, element: Any, X: Floats, cells: Ints | None = None, part: str = "value") -> Floats:
    """The "value", "grad" or "div" of a cell's basis functions, shape (cells, components, Q, functions).

    X holds reference points: (dim, Q) for all cells alike, or (dim, cells, Q).
    """
    mapping, columns = mapping_of(mesh), []
    for index in range(int(element._bfun_counts().sum())):
        field = element.gbasis(mapping, X, index, cells)[0]
        if part == "div":
            values = np.einsum("ii...", field.grad) if field.div is None else field.div
        else:
            values = field.grad if part == "grad" else np.asarray(field)
        columns.append(values.reshape(-1, *values.shape[-2:]))
    return np.ascontiguousarray(np.transpose(columns, (2, 1, 3, 0)))


class Integration:
    """Quadrature points `X` on the reference cell, with `weights` (cells, Q) on each of `cells`."""

    mesh: Mesh
    cells: Ints | None
    X: Floats
    weights: Floats

    def points(self) -> Floats:
        """The points in the mesh's own coordinates, shape (dim, cells, Q)."""
        return mapping_of(self.mesh).F(self.X, self.cells) + self.mesh.origin[:, None, None]

    def basis(self, element: Any, part: str = "value") -> Floats:
        """An element's functions at the points, shape (cells, components, Q, functions)."""
        return tabulate(self.mesh, element, self.X, self.cells, part)

    def integral(self, test: Floats, trial: Floats) -> Floats:
        """Each cell's matrix ∫ test_i · trial_j, from two tables shaped as `basis` gives them."""
        weighted = test * self.weights[:, None, :, None]
        return flat(weighted).transpose(0, 2, 1) @ flat(trial)


def flat(table: Floats) -> Floats:
    """A table (cells, components, Q, n) as matrices (cells, components × Q, n)."""
    return table.reshape(len(table), table.shape[1] * table.shape[2], table.shape[3])


class Cells(Integration):
    """Integration over every cell."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.cells = mesh, None
        self.X, self.reference_weights = rule(mesh.fem.refdom, degree)
        self.weights = np.abs(mapping_of(mesh).detDF(self.X)) * self.reference_weights


class Sides(Integration):
    """Integration over the boundary of each of `cells`. The points run side by side, as `t2f` does."""

    def __init__(self, mesh: Mesh, degree: int, cells: Ints | None = None) -> None:
        self.mesh, self.cells = mesh, cells
        reference, mapping = mesh.fem.refdom, mapping_of(mesh)
        points, weights = rule(reference.brefdom, degree)
        corners = reference.p[:, reference.facets].transpose(1, 0, 2)  # (side, dim, corner)
        edges = corners[:, :, [1, -1][: mesh.dim - 1]] - corners[:, :, :1]
        self.X = np.hstack(list(corners[:, :, :1] + edges @ points))
        self.side_of_point = np.repeat(np.arange(len(corners)), len(weights))

        # Nanson's formula: n ds = |det F| F⁻ᵀ N dS.
        areas = np.sqrt(np.linalg.det(edges.transpose(0, 2, 1) @ edges))
        normals = (reference.normals.T * areas / np.linalg.norm(reference.normals, axis=1))[:, self.side_of_point]
        scaled = np.einsum("jicq,jq->ciq", mapping.invDF(self.X, cells), normals)
        lengths = np.linalg.norm(scaled, axis=1)
        self.normals = scaled / lengths[:, None]
        self.weights = lengths * np.abs(mapping.detDF(self.X, cells)) * np.tile(weights, len(corners))

    def normal_part(self, table: Floats) -> Floats:
        """r·n for a table of vector functions r."""
        return np.einsum("ciqn,ciq->cqn", table, self.normals)[:, None]

    def indicators(self) -> Floats:
        """The functions that are 1 on one side, as a table for all cells alike."""
        return np.eye(self.side_of_point[-1] + 1)[self.side_of_point][None, None]
