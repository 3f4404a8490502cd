"""A GSTools covariance model as the source of modes."""

import gstools
import numpy as np

import rtqmc

mesh = rtqmc.builtin_mesh("flow-cell")


def mean_discharge(modes):
    field = rtqmc.Lognormal(modes, quantity="conductivity")
    model = rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"inlet": 1, "outlet": 0}))
    return rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet")}, points=128)["discharge"]


# Any stationary model will do, with its anisotropy and rotation.
covariance = gstools.Matern(dim=2, var=0.5, len_scale=[0.4, 0.2], nu=1.5)
theirs = mean_discharge(rtqmc.KarhunenLoeve(covariance.cov_spatial, count=30))

# GSTools scales the distance by √ν, and rtqmc by √(2ν), so our length is √2 times its len_scale.
ours = mean_discharge(rtqmc.Matern(count=30, length=np.sqrt(2) * np.array([0.4, 0.2]), variance=0.5))
print(theirs, ours, sep="\n")
np.testing.assert_allclose(theirs.mean, ours.mean, rtol=0, atol=ours.half_width)
