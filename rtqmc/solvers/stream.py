"""Lowest-order Raviart-Thomas on triangles through a stream function: `q = q₀ + curl ψ` with ψ in P1.

One fixed q₀ balances the source and carries the Neumann data, so mass is conserved by construction, with a
third of the hybridized system's unknowns. u is then summed up along a spanning tree of the cells.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import add_product, sparse_map
from rtqmc.solvers.linear import LinearSolver, Solve
from rtqmc.solvers.local import Diagonal, MeanWeight
from rtqmc.solvers.strategy import DarcyMoments, State
from rtqmc.solvers.system import GlobalSystem
from rtqmc.solvers.tree import CellTree

MOST_CONTRAST = 1e5  # q₀ crosses tight cells too, and cancelling it there costs the contrast's digits in u


def stream_numbering(discretization: Discretization) -> Ints | None:
    """Each vertex's unknown, or -1 where ψ = 0; None if the curls do not span all divergence-free fluxes."""
    mesh, is_open = discretization.mesh, discretization.fixed
    if not getattr(discretization.scheme, "has_stream_function", False) or mesh.parts.any():
        return None
    # No flow crosses a wall but q₀'s, so each connected piece of wall has one value of ψ.
    walls = (mesh.fem.f2t[1] < 0) & ~is_open
    first, second = mesh.fem.facets[:, walls]
    count, labels = connected_components(sparse_map(first, second, 1.0, (mesh.vertex_count,) * 2), False)
    if count - 1 != (~walls).sum() - mesh.cell_count:  # flow into a hole is not a curl
        return None
    pinned = np.argmax(np.bincount(labels))
    return np.where(labels == pinned, -1, labels - (labels > pinned))


class StreamFunction:
    """Solves `(a curl ψ, curl φ) = −(a q₀, curl φ) − ⟨g, curl φ·n⟩`. The state is ψ, and the loads are fixed."""

    def __init__(self, discretization: Discretization, numbering: Ints) -> None:
        self.discretization = discretization
        mesh, loads = discretization.mesh, discretization.loads
        facets, dofs = mesh.fem.t2f.T, numbering[mesh.fem.t.T]
        self.tree = CellTree(mesh, discretization.fixed)

        # A coefficient of q is the flux through its side, up to a factor that the element chooses.
        self.per_outflow = per_outflow = 1 / np.einsum("cii->ci", discretization.outflows)
        outflows = self.tree.carry(discretization.balance.sources, loads.neumann[facets, 0])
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
        self.boundary_load = -(self.curl.T @ (loads.dirichlet[facets, 0] / per_outflow).reshape(-1, 1))

        roots = np.sqrt(mesh.cell_measures)[:, None, None]
        coupling = roots * (discretization.flux.table[:, :, 0] @ curls)
        # From the weight, one product gives each cell's mean of a and, unless q₀ is zero, the moments of a q₀.
        mean = discretization.cells.averaging
        of_q0 = roots * mean * discretization.flux.values(self.q0)[..., 0]
        self.tests = np.hstack([mean, of_q0]) if self.q0.any() else mean
        self.loading = sparse_map(dofs[:, None], rows[:, 1:], -coupling, (unknowns, facets.size))
        local = MeanWeight(2, mean, inverts=False, numbers=self.tests.shape[1])
        self.system = GlobalSystem(dofs, coupling, local, mesh.centres)
        self.unknowns = self.system.unknowns

    def factor(self, linear: LinearSolver, weight: Floats, contrast: float, keep: bool) -> tuple[Floats, Solve]:
        """The cells' moments of the weight, and the factors."""
        moments = cellwise(self.tests, weight)
        return moments, linear.factor(Diagonal(moments[:, :1]), weight.shape[2], keep)

    def solve(self, factors: tuple[Floats, Solve], loads: Loads) -> State:
        """The values of ψ."""
        moments, solve = factors
        samples = moments.shape[2]
        load = np.repeat(self.boundary_load, samples, axis=1)
        if moments.shape[1] > 1:
            add_product(self.loading, moments.reshape(-1, samples), load)
        return (solve(load, 0.0),)

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients of q."""
        q = np.repeat(self.q0, state[0].shape[1], axis=2)
        add_product(self.curl, state[0], q.reshape(-1, q.shape[2]))
        return q

    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """The cells' values of u."""
        values = moments()
        steps = self.drops @ values.reshape(-1, values.shape[2])
        return self.tree.sum_inwards(steps, loads.dirichlet[:, 0])[:, None]

    def trace(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """Darcy's law, tested with a side's function, gives the drop from the cell to that side."""
        values = moments()
        return self.head(state, loads, lambda: values) - self.per_outflow[:, :, None] * values

    def side_flux(self, state: State, loads: Loads) -> None:
        """The numerical flux is q·n."""
