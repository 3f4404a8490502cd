"""Maps of quantiles under both of a posterior's samplers."""

import numpy as np
import pytest
from conditioned import normal
from scipy.special import ndtri

import rtqmc


@pytest.mark.slow
def test_they_follow_the_kalman_update(method, tmp_path):
    """The data move the stage by 20 of its new standard deviations, so knots from the prior would not do."""
    problem = rtqmc.Problem(
        rtqmc.builtin_mesh("interval"),
        rtqmc.Lognormal([0.5], quantity="conductivity"),
        dirichlet={"inlet": "stage", "outlet": 0},
        random={"stage": normal(50, 2)},
        observations={"gauge": rtqmc.Observation(rtqmc.Point("u", [0.5], recover=True), 26.0, 0.05)},
    )
    model, outputs = rtqmc.discretize(problem), {"head": rtqmc.Field("u", quantiles=0.9)}
    keys = {"workers": 1, "checkpoint": tmp_path / "sums.npz"}
    _, result = (rtqmc.estimate(model, outputs, points=points, **keys) for points in (64, 256))
    precision, shape, (quantile,) = 1 / 4 + 100, 1 - model.mesh.centres[0], result["head"].quantiles
    expected = ((50 / 4 + 52 * 100) / precision + ndtri(0.9) / precision**0.5) * shape
    assert (result.posterior.method, result.resumed_solves) == (method, 64 * 16)
    assert (np.abs(quantile.map - expected) <= quantile.map_error).all()
    assert (quantile.map_error < 0.025 * shape).all()


@pytest.mark.slow
def test_they_take_the_weights():
    """The head is curved in its parameter, so the samples' weights matter."""
    problem = rtqmc.Problem(
        rtqmc.builtin_mesh("interval"),
        rtqmc.Lognormal(quantity="conductivity", base=1.0),
        dirichlet={"inlet": "exp(a)", "outlet": "exp(a)"},
        random={"a": normal(0, 1)},
        observations={"gauge": rtqmc.Observation(rtqmc.Point("u", [0.5]), 2.0, 1.0)},
    )
    outputs = {"head": rtqmc.Field("u", quantiles=[0.1, 0.5])}
    result = rtqmc.estimate(rtqmc.discretize(problem), outputs, points=256, workers=1)
    assert result.posterior.effective_share < 0.95
    x = np.exp(ndtri((np.arange(100_000) + 0.5) / 100_000))
    sums = np.cumsum(np.exp(-((x - 2) ** 2) / 2))
    for quantile in result["head"].quantiles:
        expected = np.interp(quantile.level, sums / sums[-1], x)
        assert (np.abs(quantile.map - expected) <= quantile.map_error).all()
        assert quantile.map_error.max() < 0.05
