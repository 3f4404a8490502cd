"""Continuous elements: `(∇u / a, ∇v) = (f, v) − ⟨h, v⟩`."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.schemes.condensed import CondensedSystem, Factored
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.geometry import flat
from rtqmc.schemes.laws import Law, MeanLaw, PointLaw
from rtqmc.schemes.route import Moments, State


class ConformingRoute:
    """Nothing is eliminated: the trace unknowns are u's own, and z is the flux at the quadrature points."""

    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization
        cells, scheme, dim = discretization.cells, discretization.scheme, discretization.mesh.dim
        gradients, weights = cells.basis(discretization.head.element, "grad"), cells.weights
        law: Law = PointLaw(dim, *gradients.shape[2:])
        if scheme.degree == 1 and scheme.is_simplicial:  # constant gradients see only the mean of 1/a
            gradients, weights = gradients[:, :, :1], weights.sum(axis=1, keepdims=True)
            law = MeanLaw(dim, (cells.weights / weights)[:, None], inverts=False)
        coupling = flat(gradients * np.sqrt(weights)[:, None, :, None])
        self.system = CondensedSystem(discretization, law, coupling, discretization.load[:, :, 0])
        self.solver = self.system.solver

    def solve(self, weight: Floats, contrast: float) -> State:
        """Factor and solve."""
        return self.state(*self.system.solve(*self.system.factor(weight, contrast)))

    def state(self, m: Floats, d: Floats, z: Floats) -> State:
        """The values of u, and their differences on each cell."""
        return m, d

    def primary(self, state: State) -> Floats:
        """The coefficients of ∇u."""
        return state[1]

    def head(self, state: State, moments: Moments) -> Floats:
        """The coefficients of u."""
        trace = self.discretization.trace
        return state[0].take(trace.dofs, axis=0) + trace.datum[:, None, None]

    def side_flux(self, state: State) -> None:
        """There is no numerical flux."""

    def forced(self, factored: Factored, weight: Floats, force: Floats) -> tuple[Floats, State]:
        """Solve `a q + ∇u = −force` and `∇·q = 0` with zero boundary data: q at the points, and the state."""
        weights = self.discretization.cells.weights[:, :, None]
        if isinstance(self.system.law, MeanLaw):
            shares = weight * weights / (weight * weights).sum(axis=1, keepdims=True)
            drive = -np.sqrt(weights.sum(axis=1, keepdims=True)) * np.einsum("ckqb,cqb->ckb", force, shares)
        else:
            drive = -flat(force * np.sqrt(weights)[:, None])
        m, d, _ = self.system.solve(factored, drive, data=False)
        return -weight[:, None] * (self.discretization.primary_space.values(d) + force), (m, d)
