"""A sparse grid gives a variance that is right, or none."""

import numpy as np
import pytest
from support import FAULTS, flow_model

import rtqmc

pytestmark = pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")
B = np.arange(1.0, 21) ** -2
CASES = {  # the function, its dimension and its variance
    "kinks": (lambda y: np.abs(y).sum(axis=1), 6, 6 * (1 - 2 / np.pi)),
    "hidden from the axes": (lambda y: y[:, :3].prod(axis=1) + 0.3 * y[:, 0], 6, 1.09),
    "no decay": (lambda y: np.exp(0.2 * y.sum(axis=1)), 20, np.exp(1.6) - np.exp(0.8)),
    "smooth": (lambda y: np.exp(y @ B), 20, np.exp(2 * B @ B) - np.exp(B @ B)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("points", [4, 16, 64, 256])
def test_a_variance_is_right_or_absent(case, points):
    function, dimension, truth = CASES[case]
    variance = rtqmc.integrate(function, dimension, "normal", rule="sparse-grid", points=points).variance
    assert variance is None or variance == pytest.approx(truth, rel=0.1)
    assert variance is not None or case != "smooth" or points < 64


def test_a_rough_field_gets_no_variance_and_is_told_so():
    result = rtqmc.read_study(FAULTS / "sparse_variance.toml", {"mesh.refine": 2, "sampling.mesh_check": False}).run()
    assert result["head"].variance is None
    assert result.to_dict()["outputs"]["head"]["variance"] is None
    assert "cannot vouch for the variance of discharge, head" in str(result)


def test_a_field_that_asks_for_a_variance_gets_it_or_a_warning():
    outputs = {"head": rtqmc.Field("u", variance=True)}
    mild = flow_model(modes=["0.3 * x"])
    by_grid = rtqmc.estimate(mild, outputs, rule="sparse-grid", points=64)["head"].variance
    np.testing.assert_allclose(by_grid, rtqmc.estimate(mild, outputs)["head"].variance, rtol=0.02)
    with pytest.warns(rtqmc.RtqmcWarning, match="cannot vouch for the variance of 'head'"):
        rough = rtqmc.estimate(flow_model(modes=rtqmc.Sine(40, 0.3)), outputs, rule="sparse-grid", points=16)
    assert rough["head"].variance is None
