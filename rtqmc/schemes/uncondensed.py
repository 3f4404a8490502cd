"""The plain route: each sample's whole system is assembled and given to SuperLU. A check on the fast ones."""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import SampleError
from rtqmc.linalg.cholesky import NOT_DEFINITE, TOO_STIFF
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.forms import hybrid_forms
from rtqmc.schemes.route import Moments, State

_SETTLED, _STALLED = 1e-15, 1e-8  # a step of u, over u: if the steps still shrink, and if they do not
_MOST_SOLVES = 40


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

    def factor(self, weight: Floats) -> tuple[Floats, Any]:
        """The cells' weighted blocks for one weight (cells, Q), and the LU factors of the free part."""
        blocks = self.discretization.cells.integral(self.table * weight[:, None, :, None], self.table)
        matrix = self.constant + self._matrix(self.q, self.q, blocks)
        return blocks, splu(matrix[self.free][:, self.free].tocsc())

    def solve(self, weight: Floats, contrast: float) -> State:
        """All unknowns, and the primary field's coefficients, one sample after another."""
        states = [self._solve_one(weight[:, :, sample], sample) for sample in range(weight.shape[2])]
        return tuple(np.stack(parts, axis=-1) for parts in zip(*states, strict=True))

    def _solve_one(self, weight: Floats, sample: int) -> tuple[Floats, Floats]:
        """The blocks may differ by many orders of magnitude, so the solve is refined until it settles."""
        try:
            blocks, factor = self.factor(weight)
        except RuntimeError:
            raise SampleError(NOT_DEFINITE, sample) from None
        blocks = blocks[:, :, 1:] if self.is_conforming else blocks
        solution, primary, step = self.known.copy(), self._primary_of(self.known), np.zeros(self.size)
        size = np.inf
        for attempt in range(_MOST_SOLVES):
            weighted = np.bincount(self.q.ravel(), np.einsum("cij,cj->ci", blocks, primary).ravel(), self.size)
            step[self.free] = factor.solve((self.rhs - self.constant @ solution - weighted)[self.free])
            solution += step
            primary = self._primary_of(solution) if attempt == 0 else primary + self._primary_of(step)
            size, last_size, largest = np.abs(step[self.u]).max(), size, np.abs(solution[self.u]).max()
            if attempt > 1 and size <= (_STALLED if size > last_size / 2 else _SETTLED) * largest:
                return solution, primary
        raise SampleError(f"the solution does not settle in double precision. {TOO_STIFF}", sample)

    def _primary_of(self, unknowns: Floats) -> Floats:
        values = unknowns[self.q]
        return values[:, 1:] - values[:, :1] if self.is_conforming else values

    def primary(self, state: State) -> Floats:
        """The coefficients of q, or of ∇u."""
        return state[1]

    def head(self, state: State, moments: Moments) -> Floats:
        """The coefficients of u."""
        return state[0][self.u] + self.discretization.trace.datum[:, None, None]

    def side_flux(self, state: State) -> Floats | None:
        """q·n + τ (u − m), integrated over each side."""
        if not self.discretization.scheme.tau:
            return None
        parts = zip(self.side_maps, (self.q, self.u, self.m), strict=True)
        return np.sum([cellwise(matrices, state[0][dofs]) for matrices, dofs in parts], axis=0)
