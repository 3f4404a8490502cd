"""Lowest-order Raviart-Thomas on triangles through a stream function: `q = q₀ + curl ψ` with ψ in P1.

A q₀ that does not depend on the coefficient balances the source and carries the Neumann data. So mass is conserved by
construction, with a third of the hybridized system's unknowns. Each hole with a given head adds one more unknown,
the flow into it. u is then summed up along a spanning tree of the cells.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.fields.tensors import RandomTensor, SampledTensor
from rtqmc.linalg.dense import cellwise, largest
from rtqmc.linalg.sparse import Sparse, add_product, sparse_map
from rtqmc.mesh import Mesh
from rtqmc.solvers.linear import LinearSolver, Solve
from rtqmc.solvers.local import CellMeans, LocalSolver, WeightedMoments
from rtqmc.solvers.local_tensors import MeanComponents
from rtqmc.solvers.strategy import DarcyMoments, State, Strategy
from rtqmc.solvers.system import GlobalSystem
from rtqmc.solvers.tree import CellTree

MOST_CONDITION = 1e5  # of `condition_estimates`, whose digits the heads lose
_WORST_CASE = 300  # the plain contrast may be this much larger
_HARMLESS_CONTRAST = 1e3


def stream_numbering(discretization: Discretization) -> Ints | None:
    """Each vertex's unknown, or -1 where ψ = 0; None if the stream function does not serve this problem."""
    mesh, is_open = discretization.mesh, discretization.fixed
    if not getattr(discretization.scheme, "has_stream_function", False) or mesh.parts.any():
        return None
    has_inner_conditions = len(discretization.balance.lines) or len(discretization.problem.facets_of("barriers"))
    if has_inner_conditions or discretization.exchanges.count or not discretization.tensor.is_constant_on_cells:
        return None
    # No flow crosses a wall but q₀'s, so each connected piece of wall has one value of ψ.
    walls = (mesh.fem.f2t[1] < 0) & ~is_open
    labels = joined_vertices(mesh, walls)
    if labels.max() + open_rims(mesh, is_open).max() != (~walls).sum() - mesh.cell_count:
        return None  # some flux is left out, as where a hole touches the boundary in a point
    pinned = np.argmax(np.bincount(labels))
    return np.where(labels == pinned, -1, labels - (labels > pinned))


def condition_estimates(discretization: Discretization, coefficients: Coefficients) -> Floats:
    """For each sample, the factor by which the rounding of ψ grows in the heads.

    A tight cell's flux is a small difference of large values of ψ and q₀. Its error, times the cell's resistivity, is
    one of head. The heads themselves go with the typical resistivity, which is no less than the harmonic mean.
    """
    if coefficients.contrast < _HARMLESS_CONTRAST:
        return np.full(coefficients.in_cells.shape[2], coefficients.contrast)
    with np.errstate(over="ignore"):
        means = cellwise(discretization.cells.averaging, coefficients.in_cells)[:, 0]
        most = largest(means) * discretization.distortion(coefficients.tensor)
        np.reciprocal(means, out=means)
        return most * np.maximum(means.mean(axis=0), largest(means) / _WORST_CASE)


class StreamFunction(Strategy):
    """Solves `(a curl ψ, curl φ) = −(a q₀, curl φ) − ⟨g, curl φ·n⟩`. The state is q, and there are no exchanges."""

    takes_any_loads, has_exact_balance = False, True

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
        flows = flows_between_rims(mesh, self.tree, discretization.fixed)
        self.unknowns = int(numbering.max()) + 1 + flows.shape[1]
        more_dofs, outflows = as_cell_functions(flows, np.arange(numbering.max() + 1, self.unknowns), dofs[:, 0])
        dofs, curls = np.hstack([dofs, more_dofs]), self.per_outflow * np.concatenate([rises, outflows], axis=2)
        rows = np.arange(self.facets.size).reshape(-1, 3, 1)
        self.curl = sparse_map(rows, dofs[:, None], curls, (self.facets.size, self.unknowns))
        self.curl.eliminate_zeros()

        # The curls are constant, so E holds their components, and a q₀ is needed only in the mean.
        self._roots = np.sqrt(mesh.cell_measures)[:, None, None]
        coupling = self._roots * self._by_component(discretization.flux.table @ curls[:, None])[:, :, 0]
        components = np.arange(coupling[:, :, 0].size).reshape(mesh.cell_count, -1, 1)
        self.loading = sparse_map(dofs[:, None], components, -coupling, (self.unknowns, components.size))
        self.loading.eliminate_zeros()
        has_load = discretization.loads.source.any() or discretization.loads.neumann.any()
        local: LocalSolver = CellMeans(2, discretization.cells.averaging, inverts=False, numbers=3 if has_load else 1)
        if isinstance(discretization.tensor, RandomTensor):
            local = MeanComponents(coupling.shape[1], discretization.cells.averaging)
        self.system = GlobalSystem(dofs, coupling, local, mesh.centres)

    def factor(self, linear: LinearSolver, coefficients: Coefficients) -> tuple[Coefficients, Solve]:
        """The coefficients, and the factors."""
        return coefficients, linear.factor(self.system.matrices(coefficients))

    def solve(self, factors: tuple[Coefficients, Solve], loads: Loads) -> State:
        """The coefficients of q."""
        coefficients, solve = factors
        boundary_load, moments_of_q0 = loads.derived("stream function", self._prepare)
        samples = coefficients.in_cells.shape[2]
        load = np.array(np.broadcast_to(boundary_load, (self.unknowns, samples)), order="C")
        if moments_of_q0 is not None:
            moments = moments_of_q0(coefficients.in_cells)
            if isinstance(coefficients.tensor, SampledTensor):
                moments *= coefficients.tensor.components[:, :, 0]
            add_product(self.loading, moments.reshape(-1, samples), load)
        accuracy = coefficients.accuracy / max(1, coefficients.contrast / _HARMLESS_CONTRAST)
        psi = solve(load, accuracy or np.finfo(float).eps)
        q = np.array(np.broadcast_to(self._q0(loads), (*self.facets.shape, samples)), order="C")
        add_product(self.curl, psi, q.reshape(-1, samples))
        return q, np.zeros((0, samples))

    def _prepare(self, loads: Loads) -> tuple[Floats, Callable[[Floats], Floats] | None]:
        """The load from the Dirichlet data, and the map from the coefficient to the cells' means of a q₀, if any."""
        heads, q0 = loads.dirichlet[self.facets] / self.per_outflow, self._q0(loads)
        boundary_load = -(self.curl.T @ heads.reshape(self.facets.size, -1))
        return boundary_load, self._means.of(q0) if q0.any() else None

    def _q0(self, loads: Loads) -> Floats:
        def carried(loads: Loads) -> Floats:
            return self.per_outflow * self.tree.carry(loads.source[:, 0], loads.neumann[self.facets])

        return loads.derived("particular flux", carried)

    def _by_component(self, table: Floats) -> Floats:
        """Fluxes (cells, 2, Q, n) as the tensor tabulates them, with the points on an axis of their own."""
        tabulated, _ = self.discretization.tensor.tabulated(table, self.discretization.cells.weights)
        return tabulated.reshape(len(table), -1, *table.shape[2:])

    @cached_property
    def _means(self) -> WeightedMoments:
        table = self._by_component(self.discretization.flux.table)
        axes = np.broadcast_to(np.eye(table.shape[1])[:, None], (*table.shape[:3], table.shape[1]))
        return WeightedMoments(axes, table, self._roots[:, 0] * self.discretization.cells.averaging[:, 0])

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients of q."""
        return state[0]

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


def joined_vertices(mesh: Mesh, facets: Bools) -> Ints:
    """A label for each vertex of a plane mesh, which those share that these facets connect."""
    first, second = mesh.fem.facets[:, facets]
    return connected_components(sparse_map(first, second, 1.0, (mesh.vertex_count,) * 2), False)[1]


def open_rims(mesh: Mesh, is_open: Bools) -> Ints:
    """For each open facet, the number of the closed piece of the boundary that it lies on. Other facets get 0."""
    rims = np.zeros(len(is_open), dtype=np.int64)
    labels = joined_vertices(mesh, mesh.fem.f2t[1] < 0)[mesh.fem.facets[0, is_open]]
    rims[is_open] = np.unique(labels, return_inverse=True)[1]
    return rims


def flows_between_rims(mesh: Mesh, tree: CellTree, is_open: Bools) -> Sparse:
    """Unit flows along short chains of cells that connect all open rims, as outflows (cells × sides, rims − 1)."""
    rims, facets, (first, second) = open_rims(mesh, is_open), mesh.fem.t2f.T, mesh.fem.f2t
    # The tree leads from each cell to its nearest rim. A chain joins two such ways across a facet.
    rises = np.tile([0.0, 1.0], (mesh.cell_count, 1))
    nearest, distances = tree.sum_inwards(rises, np.column_stack([rims, 0 * rims])).astype(np.int64).T
    ends = np.sort([nearest[first], np.where(second < 0, rims, nearest[second])], axis=0)
    lengths = distances[first] + np.where(second < 0, 0, distances[second])
    crossings = np.flatnonzero(((second >= 0) | is_open) & (ends[0] != ends[1]))
    crossings = crossings[np.argsort(lengths[crossings], kind="stable")]
    shortest = np.sort(np.unique(ends[:, crossings], axis=1, return_index=True)[1])
    lower, higher = ends[:, crossings[shortest]]
    ranks = minimum_spanning_tree(sparse_map(lower, higher, shortest + 1.0, (rims.max() + 1,) * 2)).data
    chosen = crossings[ranks.astype(np.int64) - 1]

    cells = np.array([first[chosen], second[chosen]])
    sides = np.where(cells < 0, -1, cells * facets.shape[1] + np.argmax(facets[cells] == chosen[:, None], axis=2))
    across = sparse_map(sides, np.arange(len(chosen)), np.array([[1.0], [-1.0]]), (facets.size, len(chosen)))
    return across + tree.drains(cells[1]) - tree.drains(cells[0])


def as_cell_functions(flows: Sparse, unknowns: Ints, idle: Ints) -> tuple[Ints, Floats]:
    """The `flows` with these `unknowns` as further functions of each cell: dofs (cells, n), outflows (cells, sides, n).

    The last function is fixed at 0, and makes them sum to zero. Where a cell needs fewer, the dof is its `idle` one.
    """
    entries, sides = flows.tocoo(), flows.shape[0] // len(idle)
    cells, side = np.divmod(entries.row.astype(np.int64), sides)
    pairs, pair = np.unique(cells * len(unknowns) + entries.col, return_inverse=True)
    place = pair - np.searchsorted(pairs, cells * len(unknowns))
    count = int(place.max(initial=-2)) + 2
    dofs, outflows = np.repeat(idle[:, None], count, axis=1), np.zeros((len(idle), sides, count))
    dofs[cells, place], outflows[cells, side, place] = unknowns[entries.col], entries.data
    dofs[cells, -1:], outflows[:, :, -1:] = -1, -outflows.sum(axis=2, keepdims=True)
    return dofs, outflows
