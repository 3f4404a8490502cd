"""A scikit-fem mesh goes in, and a solution comes out as scikit-fem bases and vectors."""

import numpy as np
import skfem

import rtqmc

mesh = skfem.MeshTri.init_lshaped().refined(4)
mesh = mesh.with_boundaries({"left": lambda x: x[0] == -1, "right": lambda x: x[0] == 1})
field = rtqmc.Lognormal(rtqmc.Sine(count=10), quantity="conductivity")
problem = rtqmc.Problem(mesh, field, source=1.0, dirichlet={"left": 1.0, "right": 0.0})
solution = rtqmc.discretize(problem, "rt", degree=1).solve(np.ones(10))

basis, flux = solution.to_skfem("flux")
outlet = basis.boundary("right")


@skfem.Functional
def outflow(w):
    return (w.flux * w.n).sum(axis=0)


theirs, ours = outflow.assemble(outlet, flux=outlet.interpolate(flux)), rtqmc.Outflow("right")(solution)
print(f"outflow by scikit-fem {theirs:.12f}, by rtqmc {ours:.12f}")
np.testing.assert_allclose(theirs, ours, rtol=1e-12)
