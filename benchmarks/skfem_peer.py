"""The obvious scikit-fem loop: assemble each sample's form, and give it to `splu`."""

import numpy as np
import skfem
from scipy.sparse import block_array
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad


@skfem.BilinearForm
def flux_mass(q, r, w):
    return w.a * dot(q, r)


@skfem.BilinearForm
def divergence(q, v, w):
    return q.div * v


@skfem.BilinearForm
def stiffness(u, v, w):
    return dot(grad(u), grad(v)) / w.a


@skfem.LinearForm
def source(v, w):
    return w.x[0] * v


class Loop:
    def __init__(self, mesh, scheme, quadrature):
        self.is_mixed = scheme == "rt"
        element = skfem.ElementTriRT1() if self.is_mixed else skfem.ElementTriP1()
        self.basis = skfem.Basis(mesh.to_skfem(), element, intorder=quadrature)
        self.points = self.basis.mapping.F(self.basis.X).reshape(2, -1)
        if self.is_mixed:
            heads = self.basis.with_element(skfem.ElementTriP0())
            self.coupling = divergence.assemble(self.basis, heads)
            self.load = [0.0] * self.basis.N + source.assemble(heads).tolist()
        else:
            self.free = self.basis.complement_dofs(self.basis.get_dofs())
            self.load = source.assemble(self.basis)[self.free]
        self.load = np.array(self.load)

    def solve(self, a, y):
        a = a.reshape(self.basis.dx.shape)
        if self.is_mixed:
            self.matrix = flux_mass.assemble(self.basis, a=a)
            system = block_array([[self.matrix, -self.coupling.T], [self.coupling, None]], format="csc")
        else:
            self.matrix = stiffness.assemble(self.basis, a=a)[self.free][:, self.free]
            system = self.matrix.tocsc()
        self.solution = splu(system).solve(self.load)[: self.matrix.shape[0]]

    def energy(self):
        return self.solution @ self.matrix @ self.solution
