"""The plain route: each sample's whole system is assembled and given to SuperLU. A check on the fast ones."""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import SampleError
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.forms import hybrid_forms
from rtqmc.schemes.route import Moments, State


class UncondensedRoute:
    """The unknowns are q, u and m together, or just u for `conforming`.

    For `rt` and `bdm` q lies in H(div), and m is kept only on the boundary, where it imposes the data.
    """

    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization
        scheme, trace = discretization.scheme, discretization.trace
        self.is_conforming = scheme.name == "conforming"
        if self.is_conforming:
            self.table = discretization.cells.basis(discretization.head.element, "grad")
            self.q = self.u = self.m = trace.dofs
            self.size, unused = trace.count, np.zeros(trace.count, dtype=bool)
            self.constant = sparse.csr_array((self.size, self.size))
        else:
            self.table = discretization.flux.table
            unused = self._assemble_constant_blocks()
        self.rhs = self.load_vector(discretization.load)
        self.rhs[: trace.count] += trace.outflow * (-1 if self.is_conforming else 1)
        self.free = np.setdiff1d(np.arange(self.size), np.flatnonzero(trace.fixed | unused))
        self.known = np.concatenate([trace.values, np.zeros(self.size - trace.count)])

    def _assemble_constant_blocks(self) -> Bools:
        discretization, trace = self.discretization, self.discretization.trace
        fem, forms = discretization.mesh.fem, hybrid_forms(discretization)
        cells, heads, fluxes = forms.B.shape
        self.m, self.u = trace.dofs, trace.count + np.arange(cells * heads).reshape(cells, heads)
        q, unused = np.arange(cells * fluxes).reshape(cells, fluxes), np.zeros(trace.count, dtype=bool)
        if discretization.scheme.is_mixed:
            q = skfem.assembly.Dofs(fem, discretization.flux.element).element_dofs.T
            unused = np.repeat(fem.f2t[1] >= 0, trace.count // fem.facets.shape[1])
        self.q = self.u.max() + 1 + q
        self.size, self.side_maps = int(self.q.max()) + 1, forms.side_flux
        coupling = self._matrix(self.u, self.q, -forms.B) + self._matrix(self.q, self.m, forms.C)
        coupling += self._matrix(self.u, self.m, forms.T)
        stabilization = self._matrix(self.u, self.u, forms.S) + self._matrix(self.m, self.m, forms.G)
        self.constant = coupling + coupling.T - stabilization
        return unused

    def _matrix(self, rows: Ints, columns: Ints, blocks: Floats) -> Sparse:
        return sparse_map(rows[:, :, None], columns[:, None], blocks, (self.size, self.size))

    def load_vector(self, load: Floats) -> Floats:
        """The right-hand side for the moments of f. In a mixed system u's equations are negated, for symmetry."""
        return np.bincount(self.u.ravel(), load.ravel(), self.size) * (1.0 if self.is_conforming else -1.0)

    def factor(self, weight: Floats) -> tuple[Sparse, Any]:
        """The whole matrix for one weight (cells, Q), and the LU factors of its free part."""
        blocks = self.discretization.cells.integral(self.table * weight[:, None, :, None], self.table)
        matrix = self.constant + self._matrix(self.q, self.q, blocks)
        return matrix, splu(matrix[self.free][:, self.free].tocsc())

    def solve(self, weight: Floats, contrast: float) -> State:
        """All unknowns, one sample after another."""
        solutions = np.repeat(self.known[:, None], weight.shape[2], axis=1)
        for sample, solution in enumerate(solutions.T):
            try:
                matrix, factor = self.factor(weight[:, :, sample])
            except RuntimeError:
                raise SampleError("the matrix is singular in double precision", sample) from None
            for _ in range(3):  # the blocks may differ by many orders of magnitude, so the solve is refined
                solution[self.free] += factor.solve((self.rhs - matrix @ solution)[self.free])
        return (solutions,)

    def primary(self, state: State) -> Floats:
        """The coefficients of q, or of ∇u."""
        values = state[0][self.q]
        return values[:, 1:] - values[:, :1] if self.is_conforming else values

    def head(self, state: State, moments: Moments) -> Floats:
        """The coefficients of u."""
        return state[0][self.u] + self.discretization.trace.datum[:, None, None]

    def side_flux(self, state: State) -> Floats | None:
        """q·n + τ (u − m), integrated over each side."""
        if not self.discretization.scheme.tau:
            return None
        parts = zip(self.side_maps, (self.q, self.u, self.m), strict=True)
        return np.sum([cellwise(matrices, state[0][dofs]) for matrices, dofs in parts], axis=0)
