"""Static condensation of the hybridized schemes. The matrices are named as in `forms`."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.linalg.dense import cellwise
from rtqmc.schemes.condensed import CondensedSystem, Factored
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.forms import Forms, hybrid_forms
from rtqmc.schemes.laws import Law, MatrixLaw, MeanLaw
from rtqmc.schemes.route import Moments, State


def divergence_free_split(discretization: Discretization, B: Floats) -> tuple[Floats, Floats]:
    """On each cell, an L²-orthonormal basis of the fluxes with `B q = 0`, and a right inverse of B."""
    orthonormal = discretization.flux.orthonormal
    basis, triangle = np.linalg.qr((B @ orthonormal).mT, mode="complete")
    rank = B.shape[1]
    return orthonormal @ basis[:, :, rank:], orthonormal @ basis[:, :, :rank] @ np.linalg.inv(triangle[:, :rank]).mT


class HybridRoute:
    """u is eliminated once and for all, which leaves `q = q₀ + Z z` and one definite matrix a cell.

    With τ = 0, q₀ balances the source and Z spans the divergence-free fluxes. With τ > 0, S is invertible.
    """

    Z: Floats
    q0: Floats | None
    head_maps: tuple[Floats, Floats]  # to u: from the flux's moments, or with τ > 0 from z; and from m
    side_maps: tuple[Floats, Floats] | None  # to the sides' fluxes: from z, and the constant part

    def __init__(self, discretization: Discretization) -> None:
        self.discretization, forms = discretization, hybrid_forms(discretization)
        eliminate = self._eliminate_stabilized if discretization.scheme.tau else self._eliminate_constrained
        self.system = CondensedSystem(discretization, *eliminate(forms))
        self.solver = self.system.solver

    def _eliminate_constrained(self, forms: Forms) -> tuple[Law, Floats, Floats]:
        self.Z, right_inverse = divergence_free_split(self.discretization, forms.B)
        q0 = right_inverse @ self.discretization.load
        self.q0 = q0 if q0.any() else None
        # u = B⁻ᵀ (A q + C m)
        self.head_maps = right_inverse.mT.copy(), right_inverse.mT @ forms.C
        self.side_maps = None
        return self._law(None, None), self.Z.mT @ forms.C, (forms.C.mT @ q0)[:, :, 0]

    def _eliminate_stabilized(self, forms: Forms) -> tuple[Law, Floats, Floats]:
        discretization = self.discretization
        self.Z, self.q0 = discretization.flux.orthonormal, None
        B = forms.B @ self.Z
        # u = S⁻¹ (f + T m − B q)
        self.u0, from_m, from_z = (np.linalg.solve(forms.S, block) for block in (discretization.load, forms.T, -B))
        self.head_maps = from_z, from_m
        coupling = self.Z.mT @ forms.C - B.mT @ from_m

        # What u cannot follow of m is penalized: G − Tᵀ S⁻¹ T = Nᵀ N, and −N m joins the unknowns z.
        rank = forms.G.shape[1] - forms.S.shape[1]
        values, vectors = np.linalg.eigh(forms.G - forms.T.mT @ from_m)
        N = (np.sqrt(values[:, None, ::-1][:, :, :rank]) * vectors[:, :, ::-1][:, :, :rank]).mT
        coupling, moments = np.concatenate([coupling, N], axis=1), forms.T.mT @ self.u0

        if discretization.trace.is_continuous:  # then u follows m wholly, and m drops out of the flux
            from_q, from_u, _ = forms.side_flux
            self.side_maps = from_q @ self.Z + from_u @ from_z, from_u @ self.u0
        else:
            sides = forms.side_flux[0].shape[1]
            by_side = np.kron(np.eye(sides), np.ones(moments.shape[1] // sides))
            self.side_maps = by_side @ coupling.mT, by_side @ moments
        return self._law(-B.mT @ from_z, B.mT @ self.u0), coupling, moments[:, :, 0]

    def _law(self, fixed: Floats | None, drive: Floats | None) -> Law:
        cells, flux = self.discretization.cells, self.discretization.flux
        functions = flux.table @ self.Z[:, None]
        tests = None
        if self.q0 is not None:
            tests = -np.einsum("ckqn,ckq,cq->cnq", functions, flux.values(self.q0)[..., 0], cells.weights)
        if self.Z.shape[2] > self.discretization.mesh.dim:
            return MatrixLaw(functions, cells.weights, fixed, tests, drive)
        # Z holds just the constant vectors, whose divergence is zero, so `fixed` and `drive` vanish.
        mean = (cells.weights / cells.weights.sum(axis=1, keepdims=True))[:, None]
        return MeanLaw(self.Z.shape[2], mean if tests is None else np.hstack([mean, tests]), inverts=True)

    def solve(self, weight: Floats, contrast: float) -> State:
        """Factor and solve."""
        return self.state(*self.system.solve(*self.system.factor(weight, contrast)))

    def state(self, m: Floats, d: Floats, z: Floats) -> State:
        """The trace and the cells' unknowns."""
        return m, z

    def primary(self, state: State) -> Floats:
        """The coefficients of q."""
        q = cellwise(self.Z, state[1][:, : self.Z.shape[2]])
        if self.q0 is not None:
            q += self.q0
        return q

    def head(self, state: State, moments: Moments) -> Floats:
        """The coefficients of u."""
        (m, z), trace = state, self.discretization.trace
        from_flux, from_m = self.head_maps
        u = cellwise(from_m, m.take(trace.dofs, axis=0))
        if self.discretization.scheme.tau:
            u += cellwise(from_flux, z[:, : self.Z.shape[2]]) + self.u0
        else:
            u += cellwise(from_flux, moments())
        u += trace.datum[:, None, None]
        return u

    def side_flux(self, state: State) -> Floats | None:
        """q·n + τ (u − m), integrated over each side."""
        return None if self.side_maps is None else cellwise(self.side_maps[0], state[1]) + self.side_maps[1]

    def forced(self, factored: Factored, weight: Floats, force: Floats) -> tuple[Floats, State]:
        """Solve `a q + ∇u = −force` and `∇·q = 0` with zero boundary data: q at the points, and the state."""
        flux = self.discretization.flux
        m, _, z = self.system.solve(factored, -cellwise(self.Z.mT, flux.moments(force)), data=False)
        return flux.values(cellwise(self.Z, z[:, : self.Z.shape[2]])), (m, z)
