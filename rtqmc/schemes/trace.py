"""The unknowns on the facets, and the boundary data that they carry."""

import numpy as np
import skfem
from scipy.sparse.linalg import spsolve

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.fields.data import evaluate
from rtqmc.linalg.sparse import sparse_map
from rtqmc.problem import Problem
from rtqmc.schemes.catalogue import LAGRANGE, Scheme
from rtqmc.schemes.geometry import Sides


class Trace:
    """A nodal space on the facets: broken from facet to facet, or continuous for `edg` and `conforming`.

    `dofs` (cells, n) numbers each cell's functions. `values` holds the Dirichlet data where `fixed`, less the
    cell's `datum`, so that a large mean head costs no digits. `outflow` holds the Neumann data's moments.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.mesh = problem.mesh
        self.is_continuous = not scheme.is_conservative
        self._element = LAGRANGE[scheme.cell_type][scheme.degree]()
        sides = np.array(self.mesh.fem.refdom.facets)
        self._side_nodes = sides if scheme.degree else np.zeros((len(sides), 1), dtype=int)
        self.dofs = self._continuous_dofs() if self.is_continuous else self._broken_dofs()
        self.count = int(self.dofs.max()) + 1
        self._impose(problem, max(scheme.quadrature, 2 * scheme.degree + 2))

    def _continuous_dofs(self) -> Ints:
        dofs = skfem.assembly.Dofs(self.mesh.fem, self._element).element_dofs.T
        # Parts that only touch in a vertex or an edge exchange no mass, so they share no unknown.
        keys = self.mesh.parts[:, None].astype(np.int64) * (int(dofs.max()) + 1) + dofs
        return np.unique(keys, return_inverse=True)[1].reshape(dofs.shape)

    def _broken_dofs(self) -> Ints:
        # A facet's functions are ordered by vertex number, on which both of its cells agree.
        ranks = self.mesh.fem.t.T[:, self._side_nodes].argsort(axis=2).argsort(axis=2)
        return (self.mesh.fem.t2f.T[:, :, None] * ranks.shape[2] + ranks).reshape(len(ranks), -1)

    def basis(self, sides: Sides) -> Floats:
        """The functions on the sides, as a table (1, 1, Q, n) for all cells alike."""
        count = int(self._element._bfun_counts().sum())
        nodal = np.transpose([self._element.lbasis(sides.X, node)[0] for node in range(count)])
        if self.is_continuous:
            return np.where(np.abs(nodal) < 1e-13, 0.0, nodal)[None, None]
        table = nodal[:, self._side_nodes] * sides.indicators()[0, 0, :, :, None]
        return table.reshape(1, 1, len(nodal), -1)

    def _impose(self, problem: Problem, quadrature: int) -> None:
        fem = self.mesh.fem
        cells = np.unique(fem.f2t[0, np.concatenate([c.facets for c in problem.conditions])])
        sides = Sides(self.mesh, quadrature, cells)
        points, facets = sides.points(), fem.t2f.T[cells][:, sides.side_of_point]
        data, is_dirichlet = np.zeros(facets.shape), np.zeros(facets.shape, dtype=bool)
        for condition in problem.conditions:
            on = np.isin(facets, condition.facets)
            data[on] = evaluate(condition.label, condition.data, self.mesh, points[:, on])
            is_dirichlet[on] = condition.is_dirichlet

        table, dofs = self.basis(sides)[0, 0], self.dofs[cells]
        moments = (np.where(is_dirichlet, 0.0, data) * sides.weights) @ table
        self.outflow = np.bincount(dofs.ravel(), moments.ravel(), self.count)

        cell, point = np.nonzero(is_dirichlet)
        heads, parts = data[is_dirichlet], self.mesh.parts[cells[cell]]
        datums = np.full(self.mesh.parts.max() + 1, np.inf)
        np.minimum.at(datums, parts, heads)
        self.datum = datums[self.mesh.parts]
        weights = sides.weights[is_dirichlet]
        self.fixed, self.values = self._project(dofs[cell], table[point], weights, heads - datums[parts])

    def _project(self, dofs: Ints, table: Floats, weights: Floats, heads: Floats) -> tuple[Bools, Floats]:
        """The L² projection of `heads`, given with the functions `dofs` and their values at each point."""
        point, column = np.nonzero(table)
        fixed, values = np.zeros(self.count, dtype=bool), np.zeros(self.count)
        fixed[dofs[point, column]] = True
        # Only the departure from a nearby value is projected. Constant data then stay exactly constant,
        # and rounding drives no flow along a very conductive boundary.
        values[dofs[point, column]] = heads[point]
        departure = np.einsum("pn,pn->p", table, heads[:, None] - values[dofs])
        roots = np.sqrt(weights)
        entries = roots[point] * table[point, column]
        functions = sparse_map(point, dofs[point, column], entries, (len(heads), self.count))[:, fixed]
        values[fixed] += spsolve((functions.T @ functions).tocsc(), functions.T @ (roots * departure))
        return fixed, values
