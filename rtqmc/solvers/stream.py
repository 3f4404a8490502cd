"""Lowest-order Raviart-Thomas on triangles through a stream function: `q = q₀ + curl ψ` with ψ in P1.

A q₀ that does not depend on the coefficient balances the source and carries the Neumann data. So mass is conserved by
construction, with a third of the hybridized system's unknowns. u is then summed up along a spanning tree of the cells.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.linalg.sparse import add_product, sparse_map
from rtqmc.solvers.linear import LinearSolver, Solve
from rtqmc.solvers.local import MeanWeight, WeightedMoments
from rtqmc.solvers.strategy import DarcyMoments, State
from rtqmc.solvers.system import GlobalSystem, Matrices
from rtqmc.solvers.tree import CellTree

MOST_CONTRAST = 1e5  # q₀ crosses tight cells too, and cancelling it there costs the contrast's digits in u


def stream_numbering(discretization: Discretization) -> Ints | None:
    """Each vertex's unknown, or -1 where ψ = 0; None if the curls do not span all divergence-free fluxes."""
    mesh, is_open = discretization.mesh, discretization.fixed
    if not getattr(discretization.scheme, "has_stream_function", False) or mesh.parts.any():
        return None
    has_inner_conditions = len(discretization.balance.lines) or len(discretization.problem.facets_of("barriers"))
    if has_inner_conditions or discretization.links.count or not discretization.tensor.is_constant_on_cells:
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
    """Solves `(a curl ψ, curl φ) = −(a q₀, curl φ) − ⟨g, curl φ·n⟩`. The state is ψ, and there are no links."""

    def __init__(self, discretization: Discretization, numbering: Ints) -> None:
        self.discretization, mesh = discretization, discretization.mesh
        self.facets, dofs = mesh.fem.t2f.T, numbering[mesh.fem.t.T]
        self.tree = CellTree(mesh, discretization.fixed)
        # A coefficient of q is the flux through its side, up to a factor that the element chooses.
        self.per_outflow = 1 / np.einsum("cii->ci", discretization.outflows)[:, :, None]
        self.drops = self.tree.drops(self.per_outflow[:, :, 0])

        # The flux of curl φ out of a side is the rise of φ along it, counterclockwise.
        edges = np.diff(mesh.fem.p[:, mesh.fem.t], axis=1)
        turn = np.sign(edges[0, 0] * edges[1, 1] - edges[1, 0] * edges[0, 1])
        rises = turn[:, None, None] * np.array([[-1.0, 1.0, 0.0], [0.0, -1.0, 1.0], [1.0, 0.0, -1.0]])
        curls, self.unknowns = self.per_outflow * rises, int(numbering.max()) + 1
        rows = np.arange(self.facets.size).reshape(-1, 3, 1)
        self.curl = sparse_map(rows, dofs[:, None], curls, (self.facets.size, self.unknowns))
        self.curl.eliminate_zeros()

        # The curls are constant, so E holds their two components, and a q₀ is needed only in the mean.
        self._roots = np.sqrt(mesh.cell_measures)[:, None, None]
        coupling = self._roots * discretization.weighted_fluxes(curls)[:, :, 0]
        components = np.arange(2 * mesh.cell_count).reshape(-1, 2, 1)
        self.loading = sparse_map(dofs[:, None], components, -coupling, (self.unknowns, components.size))
        has_load = discretization.loads.source.any() or discretization.loads.neumann.any()
        local = MeanWeight(2, discretization.cells.averaging, inverts=False, numbers=3 if has_load else 1)
        self.system = GlobalSystem(dofs, coupling, local, mesh.centres)

    def factor(self, linear: LinearSolver, coefficients: Coefficients, keep: bool) -> tuple[Floats, Solve]:
        """The weight, and the factors."""
        weight = coefficients.weight
        return weight, linear.factor(
            Matrices(self.system.local.at(weight), coefficients.conductances, weight.shape[2]), keep
        )

    def solve(self, factors: tuple[Floats, Solve], loads: Loads) -> State:
        """The values of ψ."""
        weight, solve = factors
        boundary_load, moments_of_q0 = loads.derived("stream function", self._prepare)
        samples = weight.shape[2]
        load = np.array(np.broadcast_to(boundary_load, (self.unknowns, samples)), order="C")
        if moments_of_q0 is not None:
            add_product(self.loading, moments_of_q0(weight).reshape(-1, samples), load)
        return solve(load, 0.0), np.zeros((0, samples))

    def _prepare(self, loads: Loads) -> tuple[Floats, Callable[[Floats], Floats] | None]:
        """The load from the Dirichlet data, and the map from the weight to the cells' means of a q₀, if any."""
        heads, q0 = loads.dirichlet[self.facets] / self.per_outflow, self._q0(loads)
        boundary_load = -(self.curl.T @ heads.reshape(self.facets.size, -1))
        return boundary_load, self._means.of(q0) if q0.any() else None

    def _q0(self, loads: Loads) -> Floats:
        def carried(loads: Loads) -> Floats:
            return self.per_outflow * self.tree.carry(loads.source[:, 0], loads.neumann[self.facets])

        return loads.derived("particular flux", carried)

    @cached_property
    def _means(self) -> WeightedMoments:
        table = self.discretization.tensor.rooted(self.discretization.flux.table)
        axes = np.broadcast_to(np.eye(2)[:, None], (*table.shape[:3], 2))
        return WeightedMoments(axes, table, self._roots[:, 0] * self.discretization.cells.averaging[:, 0])

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients of q."""
        q = np.array(np.broadcast_to(self._q0(loads), (*self.facets.shape, state[0].shape[1])), order="C")
        add_product(self.curl, state[0], q.reshape(-1, q.shape[2]))
        return q

    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """The cells' values of u."""
        values = moments()
        steps = self.drops @ values.reshape(-1, values.shape[2])
        return self.tree.sum_inwards(steps, loads.dirichlet)[:, None]

    def trace(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """Darcy's law, tested with a side's function, gives the drop from the cell to that side."""
        values = moments()
        return self.head(state, loads, lambda: values) - self.per_outflow * values

    def side_flux(self, state: State, loads: Loads) -> None:
        """The numerical flux is q·n."""
