"""A primal scheme as a trace system. Nothing is eliminated: its trace unknowns are those of u."""

from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.fem.elements import SIMPLICES
from rtqmc.fem.integration import flat, tabulate
from rtqmc.linalg.dense import cellwise
from rtqmc.solvers.linear import LinearSolver
from rtqmc.solvers.local import LocalSolver, MeanWeight, PointWeights
from rtqmc.solvers.strategy import DarcyMoments, State
from rtqmc.solvers.trace_system import Factors, TraceLoads, TraceSystem


class PrimalStrategy:
    """E is the gradient at the quadrature points, scaled by the roots of their weights, and so z is the flux there.

    The state is the values of u and their differences on each cell, and for a conservative scheme z too.
    """

    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization
        mesh, cells, element = discretization.mesh, discretization.cells, discretization.head.element
        gradients, weights = tabulate(mesh, element, cells.X, gradients=True), cells.weights
        local: LocalSolver = PointWeights(mesh.dim, *gradients.shape[2:])
        self._has_constant_gradients = element.maxdeg == 1 and mesh.cell_type in SIMPLICES
        if self._has_constant_gradients:  # which see only the mean of 1/a
            gradients, weights = gradients[:, :, :1], weights.sum(axis=1, keepdims=True)
            local = MeanWeight(mesh.dim, cells.averaging, inverts=False)
        self.system = TraceSystem(discretization, local, flat(gradients * np.sqrt(weights)[:, None, :, None]))
        self.unknowns, self._is_conservative = self.system.unknowns, discretization.scheme.is_conservative

    def factor(self, linear: LinearSolver, weight: Floats, contrast: float, keep: bool) -> Factors:
        """Assemble and factor the stiffness matrices."""
        return self.system.factor(linear, weight, contrast, keep)

    def solve(self, factors: Factors, loads: Loads) -> State:
        """The state for these loads."""
        is_own = loads is self.discretization.loads
        trace_loads = self._own_loads if is_own else self.system.loads_for(loads, loads.source)
        r = None if loads.force is None else self._force_as_load(factors.weight, loads.force)
        m, d, z = self.system.solve(factors, trace_loads, r, r is not None)
        return (m, d, z) if self._is_conservative else (m, d)

    @cached_property
    def _own_loads(self) -> TraceLoads:
        loads = self.discretization.loads
        return self.system.loads_for(loads, loads.source)

    def _force_as_load(self, weight: Floats, force: Floats) -> Floats:
        weights = self.discretization.cells.weights[:, :, None]
        if not self._has_constant_gradients:
            return -flat(force * np.sqrt(weights)[:, None])
        shares = weight * weights / (weight * weights).sum(axis=1, keepdims=True)
        return -np.sqrt(weights.sum(axis=1, keepdims=True)) * np.einsum("ckqb,cqb->ckb", force, shares)

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients of ∇u."""
        return state[1]

    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """The coefficients of u."""
        return state[0].take(self.discretization.trace.dofs, axis=0)

    trace = head

    def side_flux(self, state: State, loads: Loads) -> Floats | None:
        """With one unknown a side, the cell's share of that unknown's equation is the flux through the side."""
        return cellwise(self.system.coupling.mT, state[2]) + loads.source if self._is_conservative else None
