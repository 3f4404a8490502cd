"""Three angles, which GSTools applies in another order."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_close

import rtqmc

gstools = pytest.importorskip("gstools")
pytestmark = pytest.mark.slow

CUBE, LENGTHS, ANGLES = rtqmc.box_mesh([[0, 0, 0], [1, 1, 1]], [2, 2, 2]), [1.6, 0.8, 0.5], [0.5, 0.7, -0.9]
CONVERTED = Rotation.from_euler("zyx", ANGLES).as_euler("ZYX", degrees=True).tolist()  # as the manual says


@pytest.fixture
def model():
    return gstools.Gaussian(dim=3, len_scale=LENGTHS, angles=ANGLES)


def misfit(family, model):
    """Between the covariance of the modes and that of GSTools."""
    x = np.random.default_rng(0).random((3, 30))
    modes = family.on(CUBE)(x)
    return np.abs(
        modes @ modes.T - model.cov_spatial((x[:, :, None] - x[:, None]).reshape(3, -1)).reshape(30, 30)
    ).max()


def test_a_gstools_model_keeps_its_own_rotation(model):
    assert misfit(rtqmc.KarhunenLoeve(model.cov_spatial, 120), model) < 1e-3
    whole, lags = rtqmc.KarhunenLoeve(model.cov_spatial).covariance_on(CUBE), CUBE.centres - 0.4
    assert_close(whole.correlation(whole.to_lengths @ lags), model.cov_spatial(lags), 1e-12)


def test_converted_angles_give_the_covariance_of_gstools(model):
    lengths = np.sqrt(2 / np.pi) * np.array(LENGTHS)
    assert misfit(rtqmc.Gaussian(length=lengths, angle=CONVERTED, count=120), model) < 1e-3
    assert misfit(rtqmc.Gaussian(length=lengths, angle=np.degrees(ANGLES), count=120), model) > 0.1


def test_converted_angles_give_an_anisotropy_the_axes_of_gstools(model):
    factors, axes = [1.0, 0.3, 0.1], np.array(model.main_axes())
    field = rtqmc.Lognormal(quantity="conductivity", anisotropy=rtqmc.Anisotropy(factors, CONVERTED))
    heads = dict.fromkeys(CUBE.boundaries, "-x")
    flux = rtqmc.discretize(rtqmc.Problem(CUBE, field, dirichlet=heads)).solve().flux
    assert_close(flux.mean(axis=0), (axes.T * factors @ axes)[0], 1e-10)
