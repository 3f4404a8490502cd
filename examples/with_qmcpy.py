"""A model as a QMCPy integrand. QMCPy's own points and stopping rule agree with our estimate."""

import numpy as np
import qmcpy

import rtqmc

field = rtqmc.Lognormal(rtqmc.Sine(count=20), quantity="conductivity")
problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), field, dirichlet={"inlet": 1, "outlet": 0})
model, discharge = rtqmc.discretize(problem), rtqmc.Outflow("outlet")


def integrand(y):
    rows = y.reshape(-1, model.dimension)
    batches = np.array_split(rows, -(-len(rows) // model.batch_size))
    return np.concatenate([discharge(model.solve(batch)) for batch in batches]).reshape(y.shape[:-1])


normal = qmcpy.Gaussian(qmcpy.DigitalNetB2(model.dimension, seed=7), decomp_type="Cholesky")
theirs, _ = qmcpy.CubQMCNetG(qmcpy.CustomFun(normal, integrand), abs_tol=2e-4).integrate()
ours = rtqmc.estimate(model, {"discharge": discharge}, tolerance=1e-4)["discharge"]
print(f"QMCPy {theirs:.5f}, rtqmc {ours.mean:.5f} ± {ours.half_width:.0e}")
np.testing.assert_allclose(theirs, ours.mean, rtol=0, atol=3e-4)
