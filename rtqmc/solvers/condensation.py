"""Static condensation of a hybridized scheme: q and u are eliminated cell by cell, which leaves a system in m."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.blocks import Blocks, hybridized_blocks, side_stabilization
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.linalg.dense import cellwise
from rtqmc.solvers.elimination import eliminate
from rtqmc.solvers.linear import LinearSolver
from rtqmc.solvers.local import LocalSolver, MassInverse, MeanWeight
from rtqmc.solvers.strategy import DarcyMoments, State
from rtqmc.solvers.trace_system import Factors, TraceLoads, TraceSystem

_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Prepared:
    """What a strategy makes of the loads before the weight is known. None stands for zero."""

    trace: TraceLoads
    particular_flux: Floats | None  # P f
    load: Floats | None  # the part of r that does not depend on the weight
    load_from_weight: Floats | None  # (cells, size, Q): −Zᵀ A P f, as a map from the weight


class Condensation:
    """The state is the trace m and the cells' unknowns z. See `elimination` for the matrices."""

    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization
        blocks = hybridized_blocks(discretization)
        roundest = int(np.argmin(discretization.aspect_ratios))
        self.maps = eliminate(discretization.scheme.name, blocks, discretization.flux.orthonormal, roundest)
        self.size = self.maps.Z.shape[2]
        self.system = TraceSystem(discretization, self._local_solver(), self.maps.coupling)
        self.unknowns = self.system.unknowns
        self._kernel_head_maps = self._maps_to_kernel_head(blocks)

    def _local_solver(self) -> LocalSolver:
        cells, fixed = self.discretization.cells, self.maps.fixed
        functions = self.discretization.flux.table @ self.maps.Z[:, None]
        if self.size <= self.discretization.mesh.dim and _are_constant(functions):
            # Constant fluxes have no divergence, so nothing is added to their mass matrix.
            has_load = self.maps.P is not None and bool(self.discretization.source.any())
            return MeanWeight(self.size, cells.averaging, inverts=True, numbers=1 + self.size * has_load)
        return MassInverse(functions, cells.weights, fixed)

    def _maps_to_kernel_head(self, blocks: Blocks) -> tuple[Floats, Floats, Floats] | None:
        """The part of u in the kernel of S, from the Darcy moments, from m, and from the other part of u."""
        if self.maps.P is None:
            return None
        from_moments = self.maps.P.mT.copy()
        return from_moments, from_moments @ blocks.C, -from_moments @ blocks.B.mT

    def factor(self, linear: LinearSolver, weight: Floats, contrast: float, keep: bool) -> Factors:
        """Invert the cells' matrices, and factor the Schur complement."""
        return self.system.factor(linear, weight, contrast, keep)

    def solve(self, factors: Factors, loads: Loads) -> State:
        """The trace and the cells' unknowns."""
        prepared, parts = self._prepared(loads), []
        if prepared.load_from_weight is not None:
            parts.append(cellwise(prepared.load_from_weight, factors.weight))
        if prepared.load is not None:
            parts.append(prepared.load)
        if loads.force is not None:
            parts.append(-cellwise(self.maps.Z.mT, self.discretization.flux.moments(loads.force)))
        r = sum(parts[1:], parts[0]) if parts else None
        m, _, z = self.system.solve(factors, prepared.trace, r, loads.force is not None)
        return m, z

    def _prepared(self, loads: Loads) -> _Prepared:
        return self._own_loads if loads is self.discretization.loads else self._prepare(loads)

    @cached_property
    def _own_loads(self) -> _Prepared:
        return self._prepare(self.discretization.loads)

    def _prepare(self, loads: Loads) -> _Prepared:
        maps, flux = self.maps, self.discretization.flux
        trace = self.system.loads_for(loads, cellwise(maps.moments_from_f, loads.source))
        if not loads.source.any():
            return _Prepared(trace, None, None, None)
        load = None if maps.load_from_f is None else cellwise(maps.load_from_f, loads.source)
        if maps.P is None:
            return _Prepared(trace, None, load, None)
        particular = cellwise(maps.P, loads.source)
        values = flux.values(particular)[..., 0] * self.discretization.cells.weights[:, None]
        return _Prepared(trace, particular, load, -np.einsum("ckqn,ckq->cnq", flux.table @ maps.Z[:, None], values))

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients of q."""
        q = cellwise(self.maps.Z, state[1][:, : self.size])
        if (particular := self._prepared(loads).particular_flux) is not None:
            q += particular
        return q

    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """The coefficients of u."""
        m = self.trace(state, loads, moments)
        stabilized = self._stabilized_head(m, state[1], loads)
        if self._kernel_head_maps is None:
            return np.asarray(stabilized)
        from_moments, from_m, from_stabilized = self._kernel_head_maps
        u = cellwise(from_m, m)
        u += cellwise(from_moments, moments())
        if stabilized is not None:
            u += stabilized + cellwise(from_stabilized, stabilized)
        return u

    def _stabilized_head(self, m: Floats, z: Floats, loads: Loads) -> Floats | None:
        maps = self.maps
        if maps.head_from_m is None or maps.head_from_z is None or maps.head_from_f is None:
            return None
        u = cellwise(maps.head_from_m, m)
        u += cellwise(maps.head_from_z, z[:, : self.size]) + cellwise(maps.head_from_f, loads.source)
        return u

    def trace(self, state: State, loads: Loads, moments: DarcyMoments | None = None) -> Floats:
        """The coefficients of m."""
        return state[0].take(self.discretization.trace.dofs, axis=0)

    def side_flux(self, state: State, loads: Loads) -> Floats | None:
        """The numerical flux, integrated over each side."""
        if not self.discretization.scheme.is_stabilized:
            return None
        from_z, from_f, from_m = self._side_maps
        flux = cellwise(from_z, state[1]) + cellwise(from_f, loads.source)
        return flux if from_m is None else flux + cellwise(from_m, self.trace(state, loads))

    @cached_property
    def _side_maps(self) -> tuple[Floats, Floats, Floats | None]:
        """To the sides' fluxes: from z, from f, and from m unless that adds nothing."""
        discretization, maps = self.discretization, self.maps
        if discretization.scheme.is_conservative:
            # A side's trace functions sum to 1, so its flux is the sum of its flux moments.
            sides, functions = discretization.trace.element.side_nodes.shape
            by_side = np.kron(np.eye(sides), np.ones(functions))
            return by_side @ maps.coupling.mT, by_side @ maps.moments_from_f, None
        from_q, (from_u, from_trace) = discretization.outflows, side_stabilization(discretization)
        from_z = np.zeros((*from_q.shape[:2], maps.coupling.shape[1]))
        from_z[:, :, : self.size] = from_q @ maps.Z + from_u @ np.asarray(maps.head_from_z)
        from_f = from_u @ np.asarray(maps.head_from_f) + (0.0 if maps.P is None else from_q @ maps.P)
        follows_m = maps.coupling.shape[1] == self.size  # nothing is penalized, as in EDG
        return from_z, from_f, None if follows_m else from_u @ np.asarray(maps.head_from_m) - from_trace


def _are_constant(functions: Floats) -> bool:
    """Whether the functions of a table are constant on each cell."""
    spread = np.abs(functions - functions[:, :, :1]).max(axis=(1, 2))
    return bool((spread <= _ROUNDING * np.abs(functions[:, :, 0]).max(axis=1)).all())
