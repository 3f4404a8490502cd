"""Static condensation of a hybridized scheme: q and u are eliminated cell by cell, which leaves a system in m."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.blocks import Blocks, side_stabilization
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.discrete.stabilization import aspect_ratios
from rtqmc.linalg.dense import cellwise
from rtqmc.solvers.elimination import eliminate
from rtqmc.solvers.local import WeightedMoments
from rtqmc.solvers.local_tensors import flux_solver
from rtqmc.solvers.strategy import DarcyMoments, State
from rtqmc.solvers.trace_system import TraceLoads, TraceStrategy, TraceSystem


@dataclass(frozen=True)
class _Prepared:
    """What the strategy makes of the loads before the coefficient is known. None stands for zero."""

    trace: TraceLoads
    load: Floats | None  # the part of r that does not depend on the coefficient
    load_from_coefficient: Callable[[Floats], Floats] | None  # the rest of it: −Zᵀ A P f


class Condensation(TraceStrategy):
    """The state is the trace m, the cells' unknowns z, and the exchange flows. See `elimination` for the matrices."""

    def __init__(self, discretization: Discretization, blocks: Blocks) -> None:
        roundest = int(np.argmin(aspect_ratios(discretization.mesh)))
        self.maps = maps = eliminate(discretization.scheme.name, blocks, discretization.orthonormal_fluxes(), roundest)
        self.size = maps.Z.shape[2]
        has_load = maps.P is not None and bool(discretization.loads.source.any())
        local = flux_solver(discretization, maps.Z, maps.fixed, has_load)
        dofs, centres, exchanges = discretization.trace.dofs, discretization.mesh.centres, discretization.exchanges
        system = TraceSystem(dofs, discretization.fixed, maps.coupling, local, centres, exchanges.on_trace)
        super().__init__(discretization, system)
        # The part of u in the kernel of S, from the Darcy moments, from m, and from the other part of u.
        self._kernel_head_maps = None
        if maps.P is not None:
            from_moments = maps.P.mT.copy()
            self._kernel_head_maps = from_moments, from_moments @ blocks.C, -from_moments @ blocks.B.mT

    def right_side(self, coefficients: Coefficients, loads: Loads) -> tuple[TraceLoads, Floats | None]:
        prepared, parts = loads.derived("condensation", self._prepare), []
        if prepared.load_from_coefficient is not None:
            parts.append(prepared.load_from_coefficient(coefficients.weights))
        if prepared.load is not None:
            parts.append(prepared.load)
        if loads.force is not None:
            parts.append(-cellwise(self.maps.Z.mT, self.discretization.flux.moments(loads.force)))
        return prepared.trace, sum(parts[1:], parts[0]) if parts else None

    def _prepare(self, loads: Loads) -> _Prepared:
        maps, moments = self.maps, cellwise(self.maps.moments_from_f, loads.source)
        trace = self.system.loads_for(loads.dirichlet, loads.neumann, loads.exchange_heads, moments)
        if not loads.source.any():
            return _Prepared(trace, None, None)
        load = None if maps.load_from_f is None else cellwise(maps.load_from_f, loads.source)
        return _Prepared(trace, load, None if maps.P is None else self._source_moments.of(loads.source))

    @cached_property
    def _source_moments(self) -> WeightedMoments:
        (tests, weights), (functions, _) = (
            self.discretization.weighted_fluxes(part) for part in (-self.maps.Z, np.asarray(self.maps.P))
        )
        return WeightedMoments(tests, functions, weights)

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients of q."""
        q = cellwise(self.maps.Z, state[1][:, : self.size])
        if self.maps.P is not None and loads.source.any():
            q += cellwise(self.maps.P, loads.source)
        return q

    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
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

    def side_flux(self, state: State, loads: Loads) -> Floats | None:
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
            by_side = discretization.trace.element.side_sums()
            return by_side @ maps.coupling.mT, by_side @ maps.moments_from_f, None
        from_q, (from_u, from_trace) = discretization.outflows, side_stabilization(discretization)
        from_z = np.zeros((*from_q.shape[:2], maps.coupling.shape[1]))
        from_z[:, :, : self.size] = from_q @ maps.Z + from_u @ np.asarray(maps.head_from_z)
        from_f = from_u @ np.asarray(maps.head_from_f) + (0.0 if maps.P is None else from_q @ maps.P)
        follows_m = maps.coupling.shape[1] == self.size  # nothing is penalized, as in EDG
        return from_z, from_f, None if follows_m else from_u @ np.asarray(maps.head_from_m) - from_trace
