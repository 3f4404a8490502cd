"""The stabilized schemes are as accurate in any units as on the unit square."""

from functools import cache

import numpy as np
import pytest
import skfem
from support import FAULTS, FLOW, REFERENCE, assert_close, box_mesh, fixed, samples, with_ends

import rtqmc

STABILIZED = ["ldg-h", "ldg-h:1", "edg", "hho", "hho:1"]
pytestmark = pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")


@cache
def layered(length, conductivity, divisions=8):
    """One problem in any units: a head drop of 1 through sand and clay, with recharge."""
    unit = box_mesh("triangle", divisions).with_regions({"sand": lambda x: x[1] < 0.5, "clay": lambda x: x[1] > 0.5})
    mesh = with_ends(rtqmc.Mesh.from_arrays(length * unit.vertices, unit.fem.t, regions=unit.regions))
    base = {"sand": conductivity, "clay": 1e-4 * conductivity}
    source = {name: value / length**2 for name, value in base.items()}
    field = rtqmc.Lognormal(rtqmc.Sine(4), quantity="conductivity", base=base)
    return rtqmc.Problem(mesh, field, dirichlet=FLOW, source=source)


@pytest.mark.parametrize("scheme", STABILIZED)
def test_the_solution_does_not_depend_on_the_units(scheme):
    model = rtqmc.discretize(layered(1, 1, 4), scheme, tau="auto")
    y = samples(model, 3)
    unit = model.solve(y)
    for length, conductivity in [(200, 0.864), (200, 1e-8), (1e-3, 1e5)]:
        scaled = rtqmc.discretize(layered(length, conductivity, 4), scheme).solve(y)
        assert_close(scaled.u, unit.u, 1e-9)
        assert_close(scaled.facet_flux / conductivity, unit.facet_flux, 1e-9)


def test_each_layer_gets_its_own_tau():
    problem, in_clay = layered(1, 1), rtqmc.Average("flux", "clay")
    exact = in_clay(rtqmc.discretize(problem, "rt:1").solve())
    for scheme in STABILIZED:
        fast, plain = (rtqmc.discretize(problem, scheme, solver=solver).solve() for solver in ("cholesky", "superlu"))
        assert_close(in_clay(fast), exact, 0.03)
        assert_close(fast.u, plain.u, 1e-9)


@pytest.mark.parametrize("scheme", ["ldg-h", "ldg-h:1"])
@pytest.mark.parametrize("conductivity", [0.864, 1e-8, 1e4])
def test_seepage_under_a_sheet_pile(scheme, conductivity):
    study = rtqmc.read_study(FAULTS / "sheet_pile.toml", {"scheme.name": scheme, "coefficient.base": conductivity})
    assert study.describe()["scheme"]["tau"] == "auto"
    assert study.outputs["seepage"](study.discretize().solve()) / conductivity == pytest.approx(0.5, rel=0.05)


def test_a_long_strip_between_two_drains_is_as_accurate_as_a_square():
    def error(length):
        mesh = rtqmc.as_mesh(skfem.MeshTri.init_tensor(np.linspace(0, length, 8 * length + 1), np.linspace(0, 1, 9)))
        mesh = mesh.with_boundaries({"drains": lambda x: (x[1] == 0) | (x[1] == 1)})
        problem = rtqmc.Problem(mesh, fixed(), source=1.0, dirichlet={"drains": 0})
        return rtqmc.Average("u")(rtqmc.discretize(problem, "ldg-h", tau="auto").solve()) - 1 / 12

    assert error(32) == pytest.approx(error(1), rel=0.1)


def test_an_unstated_tau_stays_1_where_that_suits():
    studies = [
        rtqmc.read_study(path, {"scheme.tau": None, "scheme.name": "ldg-h"}) for path in REFERENCE.glob("*.toml")
    ]
    assert {study.scheme.tau for study in studies} == {1.0}


def test_a_custom_coefficient_is_scaled_by_its_value_at_zero():
    custom = rtqmc.CustomCoefficient(
        lambda x, y: 1e6 * np.exp(y * np.ones(x.shape[1])), dimension=1, distribution="normal", quantity="resistivity"
    )
    solutions = [
        rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", 4), field, dirichlet=FLOW), "ldg-h").solve([0.3])
        for field in (custom, fixed(1e6, "resistivity"))
    ]
    assert_close(solutions[0].facet_flux, solutions[1].facet_flux, 1e-10)


@pytest.mark.parametrize(("scheme", "conductivity"), [("ldg-h:1", 1e-8), ("edg", 1e-8), ("ldg-h", 1e8)])
def test_a_stated_tau_that_does_not_suit_draws_a_warning(scheme, conductivity):
    with pytest.warns(rtqmc.RtqmcWarning, match='use tau = "auto"'):
        rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", 4), fixed(conductivity), dirichlet=FLOW), scheme, tau=1)
