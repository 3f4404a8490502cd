"""The level in a well of a given radius, against Thiem's solution on cells over a hundred times as wide."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import fixed

import rtqmc
from rtqmc import InputError, RtqmcWarning
from rtqmc.outputs.well_level import WellLevel

WELL = {"at": [37, -61], "pumping": 800.0, "radius": 0.15}
Level = partial(WellLevel, "W")


def square(cell="triangle", count=20):
    box = rtqmc.box_mesh([[-500, -500], [500, 500]], count, None if cell == "irregular" else cell)
    if cell != "irregular":
        return box
    moves = (np.abs(box.vertices) < 500).all(axis=0) & box.vertices.any(axis=0)
    points = box.vertices + moves * np.random.default_rng(0).uniform(-300, 300, box.vertices.shape) / count
    return rtqmc.Mesh.from_arrays(points, Delaunay(points.T).simplices.T)


def thiem(distance, transmissivity=50.0):
    return WELL["pumping"] / (2 * np.pi * transmissivity) * np.log(distance / 500)


def level(mesh, scheme="rt", coefficient=None, dirichlet=0.0, **well):
    problem = rtqmc.Problem(mesh, coefficient or fixed(50.0), dirichlet=dirichlet, wells={"W": WELL | well})
    return Level()(rtqmc.discretize(problem, scheme).solve())


@pytest.mark.slow
@pytest.mark.parametrize("at", [(0, 0), (25, 0), (37, -61)])
@pytest.mark.parametrize(
    ("cell", "count", "scheme"),
    [
        ("triangle", 10, "rt"),
        ("triangle", 40, "rt"),
        ("quadrilateral", 20, "rt"),
        *(("irregular", 20, scheme) for scheme in ("rt", "rt:1", "bdm", "conforming")),
    ],
)
def test_the_level_is_thiems_on_any_mesh(cell, count, scheme, at):
    def heads(x):
        return thiem(np.hypot(x[0] - at[0], x[1] - at[1])) + (x[0] - at[0]) / 100  # with a regional flow

    assert level(square(cell, count), scheme, dirichlet=heads, at=at) == pytest.approx(thiem(0.15), rel=5e-4)


@pytest.mark.slow
def test_the_level_in_a_leaky_aquifer_is_de_glees():
    from scipy.special import k0

    problem = rtqmc.Problem(square(count=60), fixed(50.0), leakage={"conductance": 5e-3, "head": 0}, wells={"W": WELL})
    exact = -800 / (2 * np.pi * 50) * k0(0.15 / 100)
    assert Level()(rtqmc.discretize(problem).solve()) == pytest.approx(exact, rel=2e-3)


@pytest.mark.slow
def test_in_anisotropic_ground_the_well_acts_as_an_ellipse():
    def heads(x):
        along, across = np.array([[np.sqrt(3), 1], [-1, np.sqrt(3)]]) / 2 @ (x - np.c_[WELL["at"]])
        return thiem(np.hypot(along, 3 * across), 50 / 3)

    ground = rtqmc.Lognormal(quantity="conductivity", base=50.0, anisotropy=rtqmc.Anisotropy([1, 1 / 9], 30))
    found = level(square("irregular", 40), "rt", ground, heads)
    assert found == pytest.approx(thiem(0.15 * (1 + 3) / 2, 50 / 3), rel=1e-3)


@pytest.mark.slow
def test_each_sample_uses_its_own_conductivity_and_pumping():
    ground = rtqmc.Lognormal(["0.5"], quantity="conductivity", base=50.0)
    wells = {"W": WELL | {"pumping": "rate"}, "other": {"at": [200, 200], "pumping": 300.0}}
    random = {"rate": {"distribution": "normal", "mean": 800, "std": 100}}
    model = rtqmc.discretize(rtqmc.Problem(square(), ground, dirichlet=10.0, wells=wells, random=random))
    y = np.array([[1.0, -2.0], [-0.5, 0.7]])
    expected = level(square()) * (1 + y[:, 0] / 8) / np.exp(0.5 * y[:, 1])
    assert Level(due_to="W")(model.solve(y)) == pytest.approx(expected, rel=1e-8)
    head = rtqmc.Point("u", WELL["at"], recover=True, due_to="other")
    assert Level(due_to="other")(model.solve(y)) == pytest.approx(head(model.solve(y)), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rt", "conforming"])
@pytest.mark.filterwarnings("ignore:the 4 modes capture")
@pytest.mark.parametrize("count", [4, None])
def test_the_gradient_is_that_of_finite_differences(scheme, count):
    modes = rtqmc.Matern(variance=0.5, length=300, smoothness=1.5, count=count)
    ground, wells = rtqmc.Lognormal(modes, quantity="conductivity"), {"W": WELL | {"at": [0, 0], "pumping": "rate"}}
    random = {"rate": {"distribution": "lognormal", "median": 8, "sigma": 0.3}}
    problem = rtqmc.Problem(square(count=8), ground, dirichlet=0.0, wells=wells, random=random)
    model, (y, step) = (
        rtqmc.discretize(problem, scheme),
        np.random.default_rng(2).normal(size=(2, problem.full_dimension)),
    )
    ahead, behind = Level()(model.solve([y + 1e-5 * step, y - 1e-5 * step]))
    assert model.gradient(Level(), y) @ step == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


def test_the_radius_is_described_only_if_given_and_survives_refinement():
    wells = {"W": WELL, "plain": {"at": [0, 0], "pumping": 1.0}}
    problem = rtqmc.Problem(square(count=2), fixed(), dirichlet=0.0, wells=wells)
    assert problem.on(problem.mesh.refined()).describe()["problem"]["wells"] == wells


def test_a_well_on_a_jump_draws_a_warning():
    mesh = square(count=4).with_regions({"sand": "x < 0", "silt": "x > 0"})
    with pytest.warns(RtqmcWarning, match="10-fold among the cells at the well 'W'"):
        level(mesh, coefficient=fixed({"sand": 50, "silt": 5}), at=[0, 0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"radius": 0}, "radius is 0"),
        ({"scheme": "hho"}, "depends on tau"),
        ({"at": [500, 10], "dirichlet": {"xmin": 0}}, "wells.W.*mesh's edge"),
        ({"at": [0, 10], "dirichlet": {"river": 0}}, "line of fixed head"),
    ],
)
def test_a_level_that_has_no_meaning_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        level(square(count=4).with_lines({"river": "x == 0"}), **keys)


def test_a_level_needs_a_radius_and_two_dimensions():
    problem = rtqmc.Problem(square(count=2), fixed(), dirichlet=0.0, wells={"W": {"at": [0, 0], "pumping": 1.0}})
    with pytest.raises(InputError, match="depends on its radius"):
        Level()(rtqmc.discretize(problem).solve())
    with pytest.raises(InputError, match="2D mesh"):
        level(rtqmc.builtin_mesh("cube"), at=[0.5, 0.5, 0.5])


def test_a_drawdown_in_the_well_can_be_observed():
    ground, inside = rtqmc.Lognormal([0.5], quantity="conductivity", base=50.0), rtqmc.Drawdown(well="W")
    keys = {"dirichlet": 0.0, "wells": {"W": WELL}}
    seen = rtqmc.Observation(
        inside, inside(rtqmc.discretize(rtqmc.Problem(square(count=6), ground, **keys)).solve([1.0])), 1e-3
    )
    problem = rtqmc.Problem(square(count=6), ground, observations={"test": seen}, **keys)
    assert rtqmc.best_fit(rtqmc.discretize(problem)).y == pytest.approx([1.0], abs=1e-4)


@pytest.mark.slow
def test_a_study_gives_the_drawdown_in_the_well(tmp_path, command, blank_pictures):
    """Thiem's drawdown in a circle, whose transmissivity is lognormal."""
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    (tmp_path / "well.toml").write_text(f"""
        [mesh]
        outline = {(500 * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()}
        size = 100.0
        [coefficient]
        kind = "lognormal"
        quantity = "conductivity"
        base = 50.0
        modes = [0.3]
        [problem]
        dirichlet = 20.0
        wells = {{ W = {{ at = [0, 0], pumping = 800.0, radius = 0.15 }} }}
        [outputs]
        inside = {{ kind = "drawdown", well = "W" }}
    """)
    found = command("run", tmp_path / "well.toml", "--points", 64, "--out", tmp_path / "out", "--json").json
    assert found["outputs"]["inside"]["mean"] == pytest.approx(-thiem(0.15) * np.exp(0.3**2 / 2), rel=2e-3)
    assert found["outputs"]["inside"]["mesh_error"] < 0.05
    with pytest.raises(InputError, match="both at and well"):
        rtqmc.Drawdown([0, 0], well="W")
