"""In 1D with a given inflow, u(0) = ∫ a, and a lognormal a has the mean exp(Σ ψ_j² / 2)."""

import numpy as np
import pytest
from scipy.special import zeta
from support import box_mesh, flow_model

import rtqmc


def exact_mean(modes, decay):
    x, j = (np.arange(4000) + 0.5) / 4000, np.arange(1.0, modes + 1)[:, None]
    return np.mean(np.exp(((j ** (-2 * decay) * np.sin(j * np.pi * x)) ** 2).sum(axis=0) / 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modes", "cells", "points", "largest"),
    [(4, 256, 4096, "truncation"), (16, 4, 4096, "discretization"), (16, 64, 16, "cubature")],
)
def test_each_estimate_is_within_a_factor_of_3(modes, cells, points, largest):
    field = rtqmc.Lognormal(rtqmc.Sine(modes, decay=0.75), quantity="resistivity")
    problem = rtqmc.Problem(box_mesh("interval", cells), field, dirichlet={"outlet": 0}, neumann={"inlet": -1})
    model, outputs = rtqmc.discretize(problem, "conforming", quadrature=16), {"u": rtqmc.Point("u", [0.0])}
    errors = rtqmc.budget(model, outputs, points=points, workers=1).outputs["u"]

    # P1 puts each cell's harmonic mean of a in place of its mean, whose expectation is known.
    def shortfall(solutions):
        return outputs["u"](solutions) - (solutions.resistivity * solutions.quadrature_weights).sum(axis=(1, 2))

    truncated, whole = (exact_mean(count, 0.75) for count in (modes, 1000))
    discretization = rtqmc.estimate(model, {"gap": shortfall}, points=512, seed=9, workers=1)["gap"].mean
    others = rtqmc.estimate(
        model, {"a": lambda s: outputs["u"](s) - shortfall(s)}, points=points, shifts=32, seed=5, workers=1
    )
    cubature = np.sqrt(np.mean((others["a"].replicates - truncated) ** 2) / 16)
    for name, true in (("truncation", whole - truncated), ("discretization", -discretization), ("cubature", cubature)):
        assert 1 / 3 < getattr(errors, name) / true < 3, name
    assert errors.largest == largest


def test_listed_modes_are_not_truncated_and_fields_have_a_budget():
    model = flow_model(modes=[0.1], mesh=box_mesh("quadrilateral", 4))
    budget = rtqmc.budget(model, {"head": rtqmc.Field("u")}, points=16)
    assert budget.outputs["head"].truncation == 0
    assert 1 / 3 < budget.outputs["head"].discretization / (0.25 / 12**0.5) < 3  # u = 1 − x, by steps
    assert "finer mesh" in str(budget)


@pytest.mark.slow
@pytest.mark.parametrize(
    "modes",
    [rtqmc.Sine(3), rtqmc.Sine(10, 0.3), rtqmc.Matern(6, 0.3, smoothness=np.inf), rtqmc.Matern(16, 0.05)],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:the 16 modes capture")
def test_truncation_of_modes_that_do_not_fall_geometrically(modes):
    field = rtqmc.Lognormal(modes, quantity="resistivity")
    problem = rtqmc.Problem(box_mesh("interval", 64), field, dirichlet={"outlet": 0}, neumann={"inlet": -1})
    budget = rtqmc.budget(rtqmc.discretize(problem), {"energy": rtqmc.Energy()}, refinements=1, points=64, workers=1)
    x = (np.arange(500) + 0.5) / 500
    kept, whole = (problem.modes(x[None]) ** 2).sum(axis=1), 1.0
    if isinstance(modes, rtqmc.Sine):
        j = np.arange(1.0, 300)
        whole = np.sin(np.pi * np.outer(x, j)) ** 2 @ j ** (-4 * modes.decay) + zeta(4 * modes.decay, 300) / 2
    assert 1 / 3 < budget.outputs["energy"].truncation / np.mean(np.exp(whole / 2) - np.exp(kept / 2)) < 3


def test_a_box_that_cuts_cells_adds_no_error_of_its_own():
    outputs = {"box": rtqmc.Field("u", [[0.21, 0.21], [0.63, 0.63]]), "all": rtqmc.Field("u")}
    errors = rtqmc.budget(flow_model(modes=[0.1]), outputs, points=4).outputs
    assert errors["box"].discretization < errors["all"].discretization


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the 100 modes capture")
@pytest.mark.parametrize("scheme", ["rt", "p1"])
def test_mesh_error_is_not_called_truncation(scheme):
    """By Matheron's duality, the mean of ln discharge is 0 whichever modes are kept."""
    modes = rtqmc.Matern(100, length=0.1, variance=3.0, smoothness=0.5)
    model = flow_model(scheme, rtqmc.builtin_mesh("flow-cell"), modes)
    outputs = {"ln": lambda solutions: np.log(rtqmc.Energy()(solutions))}
    budget = rtqmc.budget(model, outputs, refinements=1, points=64, workers=1)
    errors = budget.outputs["ln"]
    assert errors.truncation < 0.02 < abs(budget.result["ln"].mean) < 2 * errors.discretization
    assert errors.largest == "discretization"


def test_rounding_is_no_error():
    """With a conductivity that is constant in space, every scheme's discharge and mean head are exact."""
    outputs = {"discharge": rtqmc.Outflow("outlet"), "leak": rtqmc.Outflow("walls"), "head": rtqmc.Average("u")}
    budget = rtqmc.budget(flow_model("rt-h", modes=[0.5]), outputs, points=16)
    assert [errors.discretization for errors in budget.outputs.values()] == [0, 0, 0]
    assert [errors.largest for errors in budget.outputs.values()] == ["cubature", "none", "none"]
    assert "finer mesh" not in str(budget)


def test_modes_of_known_variance_take_one_step_of_truncation():
    seen = []

    def spy(solutions):
        seen.extend(np.count_nonzero(solutions.y, axis=1))
        return solutions.u[:, 0]

    rtqmc.budget(flow_model(modes=rtqmc.Sine(8)), {"spy": spy}, refinements=1, points=4, workers=1, accelerate=False)
    assert set(seen) == {4, 8}


@pytest.mark.filterwarnings("ignore:.*stagnate or end elsewhere", "ignore:.*takes only some of the water")
def test_a_time_that_is_sometimes_infinite_has_a_budget():
    field = rtqmc.Lognormal(rtqmc.Sine(4, decay=0.5), quantity="conductivity")
    wells = {"w": {"at": [0.7, 0.5], "pumping": 0.3}}
    problem = rtqmc.Problem(box_mesh("triangle", 6), field, dirichlet={"inlet": 1, "outlet": 0}, wells=wells)
    outputs = {"t": rtqmc.TravelTime([0.1, 0.64], 0.2, to="w")}
    budget = rtqmc.budget(rtqmc.discretize(problem), outputs, refinements=1, points=4, workers=1)
    assert 0.1 < budget.result["t"].distribution.levels[-1] < 0.9
    assert all(0 < size < budget.result["t"].mean for size in vars(budget.outputs["t"]).values())


def test_what_cannot_be_compared_between_meshes_is_refused_before_the_run():
    seen = []
    with pytest.raises(rtqmc.InputError, match="its shape depends on the mesh"):
        rtqmc.budget(flow_model(), {"u": lambda s: (seen.append(len(s.y)), s.u)[1]}, workers=1)
    assert sum(seen) <= 4
