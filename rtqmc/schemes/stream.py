"""Lowest-order Raviart-Thomas on triangles through a stream function: `q = q₀ + curl ψ` with ψ in P1.

One fixed q₀ balances the source and carries the Neumann data, so mass is conserved by construction, with a
third of the hybridized system's unknowns. u is then summed up along a spanning tree of the cells.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import add_product, sparse_map
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.laws import MeanLaw, Scalars
from rtqmc.schemes.route import Moments, State
from rtqmc.schemes.solvers import DirectSolver
from rtqmc.schemes.tree import CellTree

MOST_CONTRAST = 1e5  # q₀ crosses tight cells too, and cancelling it there costs the contrast's digits in u


def stream_numbering(discretization: Discretization) -> Ints | None:
    """Each vertex's unknown, or -1 where ψ = 0; None if the curls do not span all divergence-free fluxes."""
    mesh, scheme, is_open = discretization.mesh, discretization.scheme, discretization.trace.fixed
    if (scheme.name, scheme.degree, scheme.cell_type) != ("rt", 0, "triangle") or mesh.parts.any():
        return None
    # No flow crosses a wall but q₀'s, so each connected piece of wall has one value of ψ.
    walls = (mesh.fem.f2t[1] < 0) & ~is_open
    first, second = mesh.fem.facets[:, walls]
    count, labels = connected_components(sparse_map(first, second, 1.0, (mesh.vertex_count,) * 2), False)
    if count - 1 != (~walls).sum() - mesh.cell_count:  # flow into a hole is not a curl
        return None
    pinned = np.argmax(np.bincount(labels))
    return np.where(labels == pinned, -1, labels - (labels > pinned))


class StreamRoute:
    """Solves `(a curl ψ, curl φ) = −(a q₀, curl φ) − ⟨g, curl φ·n⟩`."""

    def __init__(self, discretization: Discretization, numbering: Ints) -> None:
        self.discretization = discretization
        mesh, cells, trace = discretization.mesh, discretization.cells, discretization.trace
        facets, dofs = mesh.fem.t2f.T, numbering[mesh.fem.t.T]
        self.tree = CellTree(mesh, trace.fixed)

        # A coefficient of q is the flux through its side, up to a factor that the element chooses.
        per_outflow = 1 / np.einsum("cii->ci", discretization.outflows)
        outflows = self.tree.carry(discretization.balance.sources, trace.outflow[facets])
        self.q0 = (per_outflow * outflows)[:, :, None]
        self.drops = self.tree.drops(per_outflow)

        # The flux of curl φ out of a side is the rise of φ along it, counterclockwise.
        edges = np.diff(mesh.fem.p[:, mesh.fem.t], axis=1)
        turn = np.sign(edges[0, 0] * edges[1, 1] - edges[1, 0] * edges[0, 1])
        rises = turn[:, None, None] * np.array([[-1.0, 1.0, 0.0], [0.0, -1.0, 1.0], [1.0, 0.0, -1.0]])
        curls, unknowns = per_outflow[:, :, None] * rises, int(numbering.max()) + 1
        rows = np.arange(facets.size).reshape(-1, 3, 1)
        self.curl = sparse_map(rows, dofs[:, None], curls, (facets.size, unknowns))
        self.curl.eliminate_zeros()
        self.boundary_load = -(self.curl.T @ (trace.values[facets] / per_outflow).reshape(-1, 1))

        roots = np.sqrt(mesh.cell_measures)[:, None, None]
        coupling = roots * (discretization.flux.table[:, :, 0] @ curls)
        mean = (cells.weights / cells.weights.sum(axis=1, keepdims=True))[:, None]
        tests = roots * mean * discretization.flux.values(self.q0)[..., 0]
        self.law = MeanLaw(2, np.hstack([mean, tests]) if self.q0.any() else mean, inverts=False)
        self.loading = sparse_map(dofs[:, None], rows[:, 1:], -coupling, (unknowns, facets.size))
        self.solver = DirectSolver(dofs, coupling, self.law, mesh.centres)

    def solve(self, weight: Floats, contrast: float) -> State:
        """The values of ψ."""
        samples = weight.shape[2]
        moments = cellwise(self.law.tests, weight)
        load = np.repeat(self.boundary_load, samples, axis=1)
        if moments.shape[1] > 1:
            add_product(self.loading, moments.reshape(-1, samples), load)
        return (self.solver.factor(Scalars(moments[:, :1]), samples).solve(load),)

    def primary(self, state: State) -> Floats:
        """The coefficients of q."""
        q = np.repeat(self.q0, state[0].shape[1], axis=2)
        add_product(self.curl, state[0], q.reshape(-1, q.shape[2]))
        return q

    def head(self, state: State, moments: Moments) -> Floats:
        """The cells' values of u."""
        trace, values = self.discretization.trace, moments()
        steps = self.drops @ values.reshape(-1, values.shape[2])
        return self.tree.sum_inwards(steps, trace.values + trace.datum[0])[:, None]

    def side_flux(self, state: State) -> None:
        """The numerical flux is q·n."""
