"""A scheme's whole linear system, with nothing eliminated, as sparse matrices."""

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.blocks import Blocks, WeightedForm, hybridized_blocks, is_flux_conforming
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.fem.elements import numbering
from rtqmc.linalg.sparse import Sparse, sparse_map, summation


class WholeSystem:
    """The unknowns are m, u and q in this order. `m`, `u` and `q` (cells, n) number each cell's.

    The equation for u is negated, for symmetry:

        ⎡ −G   Tᵀ   Cᵀ ⎤ ⎡m⎤   ⎡  h ⎤
        ⎢  T  −S   −B  ⎥ ⎢u⎥ = ⎢ −f ⎥
        ⎣  C  −Bᵀ   A  ⎦ ⎣q⎦   ⎣  0 ⎦

    In a mixed scheme q lies in H(div), and m is used only on the boundary, where it imposes the data. A primal scheme
    has just `A u = f − h`, and its `m`, `u` and `q` are all the numbers of u. `exchanges` is the matrix L,
    whose terms join G and S, or a primal scheme's A.
    """

    def __init__(self, discretization: Discretization) -> None:
        self.discretization, self.weighted_form = discretization, WeightedForm(discretization)
        # A flux in H(div) cannot jump across a river, nor a stabilized one be continuous.
        scheme = discretization.scheme
        has_lines = discretization.balance.has_sinks_on_facets or discretization.problem.of_kind("barriers")
        self.is_mixed = getattr(scheme, "is_mixed", False) and not scheme.is_stabilized and not has_lines
        self.is_mixed = self.is_mixed and is_flux_conforming(discretization)
        self.sign = 1.0 if discretization.is_primal else -1.0  # of the source, and of the exchanges' terms
        self.blocks = None if discretization.is_primal else hybridized_blocks(discretization)
        trace, fem = discretization.trace, discretization.mesh.fem
        self.m = self.u = self.q = trace.dofs
        if self.blocks is not None:
            cells, heads, fluxes = self.blocks.B.shape
            self.u = trace.count + np.arange(cells * heads).reshape(cells, heads)
            q = np.arange(cells * fluxes).reshape(cells, fluxes)
            if self.is_mixed:
                q = numbering(fem, discretization.flux.element).element_dofs.T
            self.q = self.u.max() + 1 + q
        self.size = int(self.q.max()) + 1

        is_known = discretization.fixed.copy()
        if self.is_mixed:
            is_known |= np.bincount(trace.dofs.ravel()) > 1
        self.free = np.setdiff1d(np.arange(self.size), np.flatnonzero(is_known))
        self.constant = self._constant_part(self.blocks)
        on_trace = discretization.exchanges.on_trace @ summation(np.arange(trace.count), self.size).T
        self.exchanges = (on_trace + discretization.exchanges.on_head @ summation(self.u, self.size).T).tocsr()

    def _constant_part(self, blocks: Blocks | None) -> Sparse:
        if blocks is None:
            return self._sparse(self.u, self.u, np.zeros((1, 1, 1)))
        coupling = self._sparse(self.u, self.q, -blocks.B) + self._sparse(self.q, self.m, blocks.C)
        coupling += self._sparse(self.u, self.m, blocks.T)
        return coupling + coupling.T - self._sparse(self.u, self.u, blocks.S) - self._sparse(self.m, self.m, blocks.G)

    def matrix(self, weighted: Floats, conductances: Floats) -> Sparse:
        """The matrix, for the cells' matrices (cells, n, n) of the weighted form and the conductances (exchanges,)."""
        exchange = self.exchanges.T * (self.sign * conductances) @ self.exchanges
        return self.constant + self._sparse(self.q, self.q, weighted) + exchange

    def vectors(self, loads: Loads) -> tuple[Floats, Floats]:
        """The right-hand side but for the exchanges' heads, and the values of the fixed unknowns: (size, ·)."""
        count = self.discretization.trace.count
        neumann, known = (np.pad(part, ((0, self.size - count), (0, 0))) for part in (loads.neumann, loads.dirichlet))
        source = summation(self.u, self.size) @ loads.source.reshape(self.u.size, -1)
        return self.sign * (source - neumann), known

    def _sparse(self, rows: Ints, columns: Ints, blocks: Floats) -> Sparse:
        return sparse_map(rows[:, :, None], columns[:, None], blocks, (self.size, self.size))
