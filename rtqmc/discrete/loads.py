"""All that drives a flow: the source and the boundary data, on a scheme's spaces."""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.fem.integration import Sides
from rtqmc.fem.trace import TraceSpace
from rtqmc.fields.data import evaluate
from rtqmc.linalg.sparse import sparse_map
from rtqmc.linalg.superlu import SparseLU
from rtqmc.problem import Problem


@dataclass(frozen=True, eq=False)
class Loads:
    """A right-hand side. The last axis of each array has one column for each sample, or one for all.

    Heads are solved for relative to each cell's `datum`, so that a large mean head costs no digits.
    """

    source: Floats  # (cells, n, ·): (f, v) for the functions of the head's space
    dirichlet: Floats  # (trace dofs, ·): the fixed values of the trace less the datum, and 0 elsewhere
    neumann: Floats  # (trace dofs, ·): ⟨h, μ⟩
    datum: Floats  # (cells,)
    force: Floats | None = None  # (cells, dim, Q, ·): F in `a q + ∇u = −F`

    def zero(self) -> "Loads":
        """No loads, on the same spaces."""
        source, dirichlet, neumann = (
            np.zeros_like(part[..., :1]) for part in (self.source, self.dirichlet, self.neumann)
        )
        return Loads(source, dirichlet, neumann, np.zeros_like(self.datum))

    @property
    def has_boundary_data(self) -> bool:
        """Whether any Dirichlet or Neumann value is not zero."""
        return bool(self.dirichlet.any() or self.datum.any() or self.neumann.any())


class BoundaryData:
    """A problem's conditions on a trace space: which unknowns are `fixed`, and the parts of its `Loads`."""

    def __init__(self, problem: Problem, trace: TraceSpace, quadrature: int) -> None:
        mesh = problem.mesh
        cells = np.unique(mesh.fem.f2t[0, np.concatenate([condition.facets for condition in problem.conditions])])
        sides = Sides(mesh, quadrature, cells)
        points, facets = sides.points(), sides.facets
        data, is_dirichlet = np.zeros(facets.shape), np.zeros(facets.shape, dtype=bool)
        for condition in problem.conditions:
            on = np.isin(facets, condition.facets)
            data[on] = evaluate(condition.label, condition.data, mesh, points[:, on])
            is_dirichlet[on] = condition.is_dirichlet

        table, dofs = trace.element.table(sides.X), trace.dofs[cells]
        moments = (np.where(is_dirichlet, 0.0, data) * sides.weights) @ table
        self.neumann = np.bincount(dofs.ravel(), moments.ravel(), trace.count).astype(float)

        cell, point = np.nonzero(is_dirichlet)
        heads, parts = data[is_dirichlet], mesh.parts[cells[cell]]
        datums = np.full(mesh.parts.max() + 1, np.inf)
        np.minimum.at(datums, parts, heads)
        self.datum = datums[mesh.parts]
        weights = sides.weights[is_dirichlet]
        self.fixed, self.dirichlet = _project(dofs[cell], table[point], weights, heads - datums[parts], trace.count)


def _project(dofs: Ints, table: Floats, weights: Floats, heads: Floats, count: int) -> tuple[Bools, Floats]:
    """The L² projection of `heads`, given with the functions `dofs` and their values at each point."""
    point, column = np.nonzero(table)
    fixed, values = np.zeros(count, dtype=bool), np.zeros(count)
    fixed[dofs[point, column]] = True
    # Only the departure from a nearby value is projected. Constant data then stay exactly constant,
    # and rounding drives no flow along a very conductive boundary.
    values[dofs[point, column]] = heads[point]
    departure = np.einsum("pn,pn->p", table, heads[:, None] - values[dofs])
    roots = np.sqrt(weights)
    entries = roots[point] * table[point, column]
    functions = sparse_map(point, dofs[point, column], entries, (len(heads), count))[:, fixed]
    values[fixed] += SparseLU(functions.T @ functions).solve(functions.T @ (roots * departure))
    return fixed, values
