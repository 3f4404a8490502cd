"""The Schur complement system for the trace m, which is left when each cell's own unknowns z are eliminated.

On a cell, let d be the differences of its trace values from the first of them. Then

    z = W (r − E d),        and its flux moments are  Eᵀ z + g.

Summed over the cells, these must equal the Neumann data. W comes from the local solver, and r and g from the loads.
A constant head drives no flow, so working with differences loses nothing. They keep their digits where m is nearly
constant, and make each cell's fluxes balance by construction.
"""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.linalg.cholesky import TOO_STIFF
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import sparse_map
from rtqmc.solvers.linear import LinearSolver, Solve
from rtqmc.solvers.local import LocalInverse, LocalSolver
from rtqmc.solvers.system import GlobalSystem

_IMBALANCE = 1e-11  # of a facet, over the largest flux moment
_HIGH_CONTRAST = 1e5  # beyond it, heads can be wrong where too little flows to show as an imbalance
_STALLED = 1e-8  # corrections of the heads that have stopped shrinking are rounding, and may be this large
_MOST_CORRECTIONS = 25


@dataclass(frozen=True)
class Factors:
    """A batch's weight, its W, and a function that solves its global systems."""

    weight: Floats
    contrast: float
    inverse: LocalInverse
    solve: Solve


@dataclass(frozen=True)
class TraceLoads:
    """What the loads give before the weight is known. Each array has one column for each sample, or one for all."""

    dirichlet: Floats  # (trace dofs, ·)
    coupled_dirichlet: Floats  # (cells, rows, ·): E d, with the free values at zero
    excess: Floats  # (free dofs, ·): Σ g less the Neumann data
    largest_moment: Floats  # (·,): of g


class TraceSystem(GlobalSystem):
    """`coupling` (cells, rows, n) is E on all of a cell's trace functions. Its rows beyond W's size have r = 0."""

    def __init__(self, discretization: Discretization, local: LocalSolver, coupling: Floats) -> None:
        trace, fixed = discretization.trace, discretization.fixed
        numbering = np.where(fixed, -1, np.cumsum(~fixed) - 1)
        super().__init__(numbering[trace.dofs], coupling, local, discretization.mesh.centres)
        self.free = np.flatnonzero(~fixed)
        self.on_differences = np.ascontiguousarray(coupling[:, :, 1:])
        self.transposed = np.ascontiguousarray(self.on_differences.mT)

        rows = np.arange(trace.dofs[:, 1:].size).reshape(len(trace.dofs), -1)
        shape = rows.size, trace.count
        self.differences = sparse_map(rows, trace.dofs[:, 1:], 1.0, shape) - sparse_map(
            rows, trace.dofs[:, :1], 1.0, shape
        )
        self.free_differences = self.differences[:, self.free].tocsr()
        self.summation = self.free_differences.T.tocsr()
        every_function = np.arange(trace.dofs.size).reshape(trace.dofs.shape)
        self.gathering = sparse_map(self.dofs, every_function, 1.0, (self.unknowns, trace.dofs.size))

    def loads_for(self, loads: Loads, moments: Floats) -> TraceLoads:
        """From the boundary data of `loads`, and the flux `moments` g (cells, n, ·) that their source causes."""
        coupled = cellwise(self.on_differences, self._by_cell(self.differences @ loads.dirichlet))
        excess = self.gathering @ moments.reshape(-1, moments.shape[2]) - loads.neumann[self.free]
        return TraceLoads(loads.dirichlet, coupled, excess, _largest(moments))

    def factor(self, linear: LinearSolver, weight: Floats, contrast: float, keep: bool) -> Factors:
        """Ready the batch of `weight` (cells, Q, B) for solves."""
        inverse = self.local.at(weight)
        return Factors(weight, contrast, inverse, linear.factor(inverse, weight.shape[2], keep))

    def solve(self, factors: Factors, loads: TraceLoads, r: Floats | None, is_forced: bool) -> tuple[Floats, ...]:
        """m (dofs, B), d (cells, n − 1, B) and z (cells, rows, B). `is_forced` says that r holds a force."""
        samples = factors.weight.shape[2]
        m = np.array(np.broadcast_to(loads.dirichlet, (len(loads.dirichlet), samples)), order="C")
        z = self._unknowns(factors.inverse, loads.coupled_dirichlet, r, np.empty((*self.coupling.shape[:2], samples)))
        moments = cellwise(self.transposed, z)
        # Imbalances are measured against the flux, or against this if it is larger. A force that is a gradient
        # moves the head and causes no flux at all, so there the measure is the flux before the head has moved.
        least_flux = _largest(moments) if is_forced else loads.largest_moment
        m[self.free] = factors.solve(self._sum(moments) + loads.excess, 1e-13)
        d = self._by_cell(self.differences @ m)
        z = self._unknowns(factors.inverse, cellwise(self.on_differences, d), r)
        self._refine(factors, loads.excess, least_flux, m, d, z)
        return m, d, z

    def _refine(self, factors: Factors, excess: Floats, least_flux: Floats, m: Floats, d: Floats, z: Floats) -> None:
        """Iterative refinement, in place, until the facets balance and at high contrast the heads have settled."""
        settled = np.full(m.shape[1], factors.contrast < _HIGH_CONTRAST)
        size: Floats = np.full(m.shape[1], np.inf)
        for _ in range(_MOST_CORRECTIONS):
            moments = cellwise(self.transposed, z)
            imbalance = self._sum(moments) + excess
            flux_needed = _largest(imbalance) / _IMBALANCE
            # Any cell with that much flux settles it, so a sixteenth of them are tried first.
            sound = settled & (flux_needed <= np.maximum(_largest(moments[::16]), least_flux))
            if not sound.all():
                sound = settled & (flux_needed <= np.maximum(_largest(moments), least_flux))
            if sound.all():
                return
            # The flux is corrected itself: recomputing it from m would lose the digits just won.
            step = factors.solve(imbalance, 1e-5)
            step_differences = self._by_cell(self.free_differences @ step)
            m[self.free] += step
            d += step_differences
            z += self._unknowns(factors.inverse, cellwise(self.on_differences, step_differences), None)
            last_size, size, heads = size, _largest(step), _largest(m)
            settled |= (size <= _IMBALANCE * heads) | ((size > last_size / 2) & (size <= _STALLED * heads))
        raise SampleError(f"the fluxes cannot be balanced in double precision. {TOO_STIFF}", int(np.argmin(sound)))

    def product(self, inverse: LocalInverse, x: Floats) -> Floats:
        """Each sample's matrix times its column of x (unknowns, B)."""
        coupled = cellwise(self.on_differences, self._by_cell(self.free_differences @ x))
        inverse.apply(coupled[:, : self.local.size])
        return self._sum(cellwise(self.transposed, coupled))

    def _unknowns(self, inverse: LocalInverse, coupled: Floats, r: Floats | None, out: Floats | None = None) -> Floats:
        """`z = W (r − E d)` from `coupled` = E d, which is overwritten unless `out` is given."""
        size, z = self.local.size, coupled if out is None else out
        np.subtract(0.0 if r is None else r, coupled[:, :size], out=z[:, :size])
        np.negative(coupled[:, size:], out=z[:, size:])
        inverse.apply(z[:, :size])
        return z

    def _sum(self, moments: Floats) -> Floats:
        return self.summation @ moments.reshape(-1, moments.shape[2])

    def _by_cell(self, values: Floats) -> Floats:
        return values.reshape(len(self.coupling), -1, values.shape[1])


def _largest(values: Floats) -> Floats:
    """The largest magnitude for each sample."""
    samples = values.shape[-1]
    # Long rows let NumPy reduce with vector instructions.
    rows = values.reshape(-1, samples * np.gcd(values.size // samples, 8))
    both = np.maximum(rows.max(axis=0, initial=0.0), -rows.min(axis=0, initial=0.0))
    return both.reshape(-1, samples).max(axis=0)
