"""Outputs that users write by subclassing `Output`."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import flow_model

import rtqmc


@dataclass(frozen=True)
class Quantiles(rtqmc.Output):
    region: str
    levels: np.ndarray

    def check(self, mesh):
        mesh.region(self.region)

    def evaluate(self, solutions):
        return np.quantile(solutions.u[:, solutions.mesh.region(self.region)], self.levels, axis=1).T


class Scaled(rtqmc.Output):
    def __init__(self, factor):
        self.factor = factor

    def evaluate(self, solutions):
        return self.factor * solutions.u[:, 0]


class LogOutflow(rtqmc.Outflow):
    def evaluate(self, solutions):
        return np.log(super().evaluate(solutions))


@pytest.fixture(scope="module")
def model():
    return flow_model(mesh=rtqmc.builtin_mesh("flow-cell"))


def test_a_subclass_is_estimated_as_its_function_is(model, tmp_path):
    own = Quantiles("domain", np.array([0.1, 0.9]), tolerance=1e-3)
    result = rtqmc.estimate(model, {"own": own, "bare": lambda s: np.quantile(s.u, [0.1, 0.9], axis=1).T})
    assert result["own"].converged
    np.testing.assert_array_equal(result["own"].mean, result["bare"].mean)
    assert own(model.solve()).shape == (2,)
    result.save(tmp_path / "result.json")
    described = rtqmc.load_result(tmp_path / "result.json").to_dict()["study"]["outputs"]["own"]
    assert described == {"kind": "Quantiles", "region": "domain", "levels": [0.1, 0.9]}
    with pytest.raises(rtqmc.InputError, match=r"outputs\.own: unknown region 'clay'"):
        rtqmc.estimate(model, {"own": Quantiles("clay", 0.5)})


def test_a_built_in_output_can_be_extended(model):
    solution = model.solve(np.ones(6))
    assert LogOutflow("outlet")(solution) == pytest.approx(np.log(rtqmc.Outflow("outlet")(solution)))
    assert (
        abs(rtqmc.compare(model, {"ln": LogOutflow("outlet")}, ["rt", "p1"], points=16)["rt"].result["ln"].mean) < 0.01
    )


def test_a_plain_class_is_recognised_by_its_values(model, tmp_path):
    rtqmc.estimate(model, {"own": Scaled(2.0)}, points=2, checkpoint=tmp_path / "sums.npz")
    with pytest.raises(rtqmc.InputError, match=r"outputs\.own changed"):
        rtqmc.estimate(model, {"own": Scaled(3.0)}, points=2, checkpoint=tmp_path / "sums.npz")


def test_an_output_that_computes_nothing_is_told_so(model):
    with pytest.raises(rtqmc.InputError, match="Give its class an evaluate method"):
        rtqmc.estimate(model, {"own": type("Empty", (rtqmc.Output,), {})()})
