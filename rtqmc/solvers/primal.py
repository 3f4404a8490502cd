"""A primal scheme as a trace system. Nothing is eliminated: its trace unknowns are those of u."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.fem.elements import SIMPLICES
from rtqmc.fem.integration import flat, tabulate
from rtqmc.fields.tensors import FixedTensor, RandomTensor
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import sparse_map
from rtqmc.solvers.local import LARGEST_TABULATED, CellMeans, LocalSolver, PointCoefficients
from rtqmc.solvers.local_tensors import MeanComponents, PointTensors
from rtqmc.solvers.strategy import DarcyMoments, State
from rtqmc.solvers.trace_system import TraceLoads, TraceStrategy, TraceSystem


class PrimalStrategy(TraceStrategy):
    """E is the gradient at the quadrature points, scaled by the roots of their weights, and so z is the flux there.

    The state is the values of u and their differences on each cell, z if the scheme is conservative, and the
    exchanges' flows.
    """

    def __init__(self, discretization: Discretization) -> None:
        mesh, cells, element = discretization.mesh, discretization.cells, discretization.head.element
        gradients, weights = tabulate(mesh, element, cells.X, gradients=True), cells.weights
        tensor = discretization.tensor
        is_linear = element.maxdeg == 1 and mesh.cell_type in SIMPLICES
        self._has_constant_gradients = is_linear and tensor.is_constant_on_cells
        if self._has_constant_gradients:  # which see only the mean of 1/a
            gradients, weights = gradients[:, :, :1], weights.sum(axis=1, keepdims=True)
        # Large matrices have no table, so their solver applies a random tensor itself.
        is_in_solver = isinstance(tensor, RandomTensor) and gradients.shape[3] > LARGEST_TABULATED
        self._tabulated = (FixedTensor(None, discretization.quantity) if is_in_solver else tensor).tabulated
        gradients, weights = self._tabulated(gradients, weights)
        local: LocalSolver = (PointTensors if is_in_solver else PointCoefficients)(*gradients.shape[1:])
        if self._has_constant_gradients and isinstance(tensor, RandomTensor):
            local = MeanComponents(len(tensor.directions), cells.averaging)
        elif self._has_constant_gradients:
            local = CellMeans(mesh.dim, cells.averaging, inverts=False)
        trace, exchanges = discretization.trace, discretization.exchanges
        to_cells = sparse_map(np.arange(trace.dofs.size), trace.dofs.ravel(), 1.0, (trace.dofs.size, trace.count))
        exchange_matrix = exchanges.on_trace + exchanges.on_head @ to_cells
        coupling = flat(gradients * np.sqrt(weights)[:, None, :, None])
        system = TraceSystem(trace.dofs, discretization.fixed, coupling, local, mesh.centres, exchange_matrix)
        super().__init__(discretization, system)
        self._is_conservative = discretization.scheme.is_conservative

    def right_side(self, coefficients: Coefficients, loads: Loads) -> tuple[TraceLoads, Floats | None]:
        r = None
        if loads.force is not None:
            r = self._force_as_load(coefficients.in_cells, loads.force)
        return loads.derived("primal", self._prepare), r

    def state_of(self, x: Floats, d: Floats, z: Floats, flows: Floats) -> State:
        return (x, d, z, flows) if self._is_conservative else (x, d, flows)

    def _prepare(self, loads: Loads) -> TraceLoads:
        return self.system.loads_for(loads.dirichlet, loads.neumann, loads.exchange_heads, loads.source)

    def _force_as_load(self, coefficient: Floats, force: Floats) -> Floats:
        force, tabulated = self._tabulated(force, self.discretization.cells.weights)
        if not self._has_constant_gradients:
            return -flat(force * np.sqrt(tabulated)[:, None, :, None])
        weights = self.discretization.cells.weights[:, :, None]
        force = force.reshape(len(force), -1, weights.shape[1], force.shape[3])
        shares = coefficient * weights / (coefficient * weights).sum(axis=1, keepdims=True)
        return -np.sqrt(weights.sum(axis=1, keepdims=True)) * np.einsum("ckqb,cqb->ckb", force, shares)

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients of ∇u."""
        return state[1]

    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        return self.trace(state, loads)

    def side_flux(self, state: State, loads: Loads) -> Floats | None:
        """With one unknown a side, the cell's share of that unknown's equation is the flux through the side."""
        if not self._is_conservative:
            return None
        source = self.discretization.exchanges.net_source(loads.source, state[-1])
        return cellwise(self.system.coupling.mT, state[2]) + source
