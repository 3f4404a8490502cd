"""The plain strategy: each sample's whole system is assembled from the weak forms and given to SuperLU.

It is the check on the fast strategies, and serves any scheme whose weighted form they have no closed form of.
"""

from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.discrete.blocks import SideFlux
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.discrete.whole_system import WholeSystem
from rtqmc.fields.tensors import Tensor
from rtqmc.linalg.cholesky import NOT_DEFINITE, TOO_STIFF
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.superlu import SparseLU
from rtqmc.solvers.strategy import DarcyMoments, State, Strategy

_SETTLED, _STALLED = 1e-15, 1e-8  # a step of u, over u: if the steps still shrink, and if they do not
_MOST_SOLVES = 40


class PlainStrategy(Strategy):
    """The state is all unknowns, the primary field, its weighted form, and the exchange flows."""

    system, takes_any_loads = None, False

    def __init__(self, discretization: Discretization) -> None:
        self.discretization, self.whole = discretization, WholeSystem(discretization)
        self.unknowns = len(self.whole.free)

    def factor(self, linear: None, coefficients: Coefficients) -> Coefficients:
        """Nothing is done in advance, so that only one sample's factors are held at a time."""
        return coefficients

    def solve(self, factors: Coefficients, loads: Loads) -> State:
        """One sample after another."""
        samples = factors.in_cells.shape[2]
        parts = factors.in_cells, factors.conductances, loads.exchange_heads, *self.whole.vectors(loads)
        columns = [np.broadcast_to(part, (*part.shape[:-1], samples)) for part in parts]
        tensors = (factors.tensor.of_samples(np.arange(samples) == sample) for sample in range(samples))
        states = [
            self._solve_one(sample, tensor, *(part[..., sample] for part in columns))
            for sample, tensor in enumerate(tensors)
        ]
        return tuple(np.stack(parts, axis=-1) for parts in zip(*states, strict=True))

    def _solve_one(
        self,
        sample: int,
        tensor: Tensor,
        coefficient: Floats,
        conductances: Floats,
        exchange_heads: Floats,
        rhs: Floats,
        known: Floats,
    ) -> State:
        """The blocks may differ by many orders of magnitude, so the solve is refined until it settles."""
        whole = self.whole
        blocks = whole.weighted_form(coefficient, tensor)
        try:
            factors = SparseLU(whole.matrix(blocks, conductances)[whole.free][:, whole.free])
        except np.linalg.LinAlgError:
            raise SampleError(NOT_DEFINITE, sample) from None
        blocks = blocks[:, :, 1:] if self.discretization.is_primal else blocks
        solution, primary, step = known.copy(), self._primary_of(known), np.zeros(whole.size)
        size, flows = np.inf, conductances * (whole.exchanges @ known - exchange_heads)
        for attempt in range(_MOST_SOLVES):
            weighted = np.bincount(whole.q.ravel(), np.einsum("cij,cj->ci", blocks, primary).ravel(), whole.size)
            residual = rhs - whole.constant @ solution - weighted - whole.sign * (whole.exchanges.T @ flows)
            step[whole.free] = factors.solve(residual[whole.free])
            solution += step
            primary = self._primary_of(solution) if attempt == 0 else primary + self._primary_of(step)
            flows = flows + conductances * (whole.exchanges @ step)
            last_size, size = size, np.abs(step[whole.u]).max()
            enough = _STALLED if size > last_size / 2 else _SETTLED
            if attempt > 1 and size <= enough * np.abs(solution[whole.u]).max():
                return solution, primary, np.einsum("cij,cj->ci", blocks, primary), flows
        raise SampleError(f"the solution does not settle in double precision. {TOO_STIFF}", sample)

    def _primary_of(self, unknowns: Floats) -> Floats:
        values = unknowns[self.whole.q]
        return values[:, 1:] - values[:, :1] if self.discretization.is_primal else values

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients of q, or of ∇u."""
        return state[1]

    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        return state[0][self.whole.u]

    def trace(self, state: State, loads: Loads, moments: DarcyMoments | None = None) -> Floats:
        """The coefficients of m. A mixed scheme has none inside the domain, but its first equation gives them."""
        whole = self.whole
        if whole.blocks is None or not whole.is_mixed:
            return state[0][whole.m]
        return cellwise(np.linalg.pinv(whole.blocks.C), cellwise(whole.blocks.B.mT, state[0][whole.u]) - state[2])

    def trace_unknowns(self, state: State, loads: Loads) -> Floats:
        return self.discretization.trace.unknowns_of(self.trace(state, loads))

    def side_flux(self, state: State, loads: Loads) -> Floats | None:
        discretization, whole = self.discretization, self.whole
        if not discretization.is_primal:
            parts = (state[0][dofs] for dofs in (whole.q, whole.u, whole.m))
            return self._side_flux(*parts) if discretization.scheme.is_stabilized else None
        if discretization.scheme.is_conservative:
            return discretization.exchanges.net_source(loads.source, state[-1]) - state[2]
        return None

    @cached_property
    def _side_flux(self) -> SideFlux:
        return SideFlux(self.discretization)
