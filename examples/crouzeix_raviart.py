"""A scheme of your own: the nonconforming Crouzeix-Raviart element, checked against `rt-h`."""

import numpy as np
import skfem

import rtqmc


class CrouzeixRaviart(rtqmc.PrimalScheme):
    """(∇u / a, ∇v) = (f, v), with u linear on each triangle and continuous at the midpoints of its edges."""

    name = "cr"
    degrees = {"triangle": (1,)}

    def head_element(self):
        return skfem.ElementTriCR()


# If a and f are constant on each cell, its facet fluxes are exactly those of Raviart-Thomas (Marini, 1985).
quadrants = ["x < 0.5", "y < 0.5"]
field = rtqmc.Lognormal(quadrants, quantity="conductivity")
problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), field, source=1.0, dirichlet={"inlet": 1, "outlet": 0})
model = rtqmc.discretize(problem, CrouzeixRaviart)
rtqmc.testing.assert_conservative(model)

y = [0.7, -1.2]
np.testing.assert_allclose(model.solve(y).facet_flux, model.with_scheme("rt-h").solve(y).facet_flux, atol=1e-12)

outputs = {"discharge": rtqmc.Outflow("outlet"), "head": rtqmc.Field("u")}
print(rtqmc.estimate(model, outputs, points=64))
print(rtqmc.compare(model, outputs, [CrouzeixRaviart, "rt-h", "rt:1"], points=16))
