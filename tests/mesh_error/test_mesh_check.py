"""The mesh error that a run reports, against problems with known answers."""

import warnings

import numpy as np
import pytest
import skfem
from scipy import stats
from support import FLOW, box_mesh, column, dam, flow_model, sheet_pile, steady

import rtqmc

SEEPAGE, DISCHARGE = rtqmc.Outflow("tail"), rtqmc.Outflow("outlet")
SCALE = rtqmc.Lognormal([1.0], quantity="conductivity")  # the same factor everywhere, whose mean is √e
POISSON = {1: 1 / 12, 2: 0.03514425, 3: 0.02016850}  # ∫ u, which is the energy too, for f = 1 in the unit box


def poisson(cell, divisions, coefficient=None):
    mesh = box_mesh(cell, divisions, 0.15 if cell == "triangle" else 0.0)
    return rtqmc.Problem(mesh, coefficient or steady(), source=1), POISSON[mesh.dim]


def wave(divisions):
    return rtqmc.Problem(box_mesh("triangle", divisions, 0.2), steady(), dirichlet="exp(2 * x) * cos(2 * y)")


def checkerboard(contrast):
    base = f"1 + {contrast - 1} * ((x - 0.5) * (y - 0.5) > 0)"
    return rtqmc.Problem(box_mesh("triangle", 8), steady(base), dirichlet=FLOW), contrast**0.5


def matheron(divisions, variance, length):
    """The mean of ln discharge is 0."""
    field = rtqmc.Lognormal(rtqmc.Exponential(variance=variance, length=length), quantity="conductivity")
    return rtqmc.Problem(box_mesh("triangle", divisions, 0.15), field, dirichlet=FLOW), 0.0


def ln_discharge(solutions):
    return np.log(rtqmc.Outflow("outlet", recover=True)(solutions))


def well(rings):
    mesh = rtqmc.as_mesh(skfem.MeshTri.init_circle(rings))
    return rtqmc.Problem(
        mesh, steady(), dirichlet="log(x**2 + y**2) / (4 * pi)", wells={"w": {"at": [0, 0], "pumping": 1}}
    )


def leaky(divisions):
    keys = {"dirichlet": {"inlet": 1}, "leakage": {"conductance": 25.0, "head": 0.0}}
    return rtqmc.Problem(box_mesh("interval", divisions), steady(), **keys), -5 * np.tanh(5)


def rough_column():
    field = rtqmc.Lognormal(rtqmc.Exponential(variance=1.0, length=0.05), quantity="resistivity")
    return rtqmc.Problem(box_mesh("interval", 16), field, dirichlet={"outlet": 0}, neumann={"inlet": -1}), np.exp(0.5)


def scaled(case):
    return case[0], case[1] * np.exp(0.5)


def cases():
    """Each is a problem and its exact mean, the output, and the keywords of `discretize`."""
    energy, recovered = rtqmc.Energy(), rtqmc.Outflow("tail", recover=True)
    for scheme in ("rt", "conforming", "ldg-h", "rt:1"):
        yield f"dam, {scheme}", dam(4), recovered, {"scheme": scheme}
        yield f"square, {scheme}", poisson("triangle", 6), energy, {"scheme": scheme}
    yield "dam, fine", dam(12), SEEPAGE, {}
    yield "dam, conforming as it is", dam(4), SEEPAGE, {"scheme": "conforming"}
    yield "dam, random", scaled(dam(4, SCALE)), SEEPAGE, {}
    yield "pile", sheet_pile(4), SEEPAGE, {}
    yield "pile, quadrilaterals", scaled(sheet_pile(6, SCALE, "quadrilateral")), SEEPAGE, {}
    yield "square, fine and random", scaled(poisson("triangle", 32, SCALE)), rtqmc.Average("u"), {}
    yield "cube", poisson("tetrahedron", 4), energy, {}
    yield "cube, hexahedra", poisson("hexahedron", 5), energy, {"scheme": "conforming"}
    yield (
        "L shape",
        (rtqmc.Problem(skfem.MeshTri.init_lshaped().refined(3), steady(), source=1), 0.2140758),
        energy,
        {"scheme": "conforming"},
    )
    for contrast in (4, 30):
        yield f"checkerboard, {contrast}", checkerboard(contrast), DISCHARGE, {}
    for x, y in ((0.31, 0.62), (0.77, 0.18), (0.52, 0.45)):
        yield f"head at {x}", (wave(8), np.exp(2 * x) * np.cos(2 * y)), rtqmc.Point("u", [x, y]), {}
        gradient = 2 * np.exp(2 * x) * np.array([np.cos(2 * y), -np.sin(2 * y)])
        yield f"gradient at {x}", (wave(8), gradient), rtqmc.Point("gradient", [x, y]), {}
    yield "head near a well", (well(3), np.log(0.21**2 + 0.1**2) / (4 * np.pi)), rtqmc.Point("u", [0.21, 0.1]), {}
    yield "time to a well", (well(3), np.pi * 0.3 * (0.5**2 + 0.2**2)), rtqmc.TravelTime([0.5, 0.2], 0.3), {}
    yield "leakage", leaky(6), rtqmc.Outflow("inlet"), {}
    yield "rough column", rough_column(), rtqmc.Integral("u", "inlet"), {"scheme": "conforming", "averaging": "none"}
    for scheme, averaging, divisions in (
        ("rt", "none", 12),
        ("conforming", "none", 12),
        ("rt", "power", 12),
        ("rt", "none", 24),
    ):
        yield (
            f"rough, {scheme}, {averaging}, {divisions}",
            matheron(divisions, 3.0, 0.1),
            ln_discharge,
            {"scheme": scheme, "averaging": averaging},
        )


def checked(model, output, **sampling):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
        return rtqmc.estimate(model, {"f": output}, mesh_check=True, workers=1, **sampling)


@pytest.mark.slow
def test_it_is_within_a_factor_of_two_on_nine_problems_in_ten():
    ratios = {}
    for label, (problem, exact), output, keys in cases():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
            found = checked(rtqmc.discretize(problem, **keys), output, points=256)["f"]
        assert np.linalg.norm(found.mean - exact) > 4 * found.half_width, label
        ratios[label] = (found.mesh_error or np.nan) / np.linalg.norm(found.mean - exact)
    print(*(f"{label}: {ratio:.2f}" for label, ratio in ratios.items()), sep="\n")
    assert np.mean([0.5 <= ratio <= 2 for ratio in ratios.values()]) >= 0.9


def test_quantiles_move_with_the_mesh_and_a_large_error_draws_one_sentence():
    problem, exact = dam(2, SCALE)
    outputs = {"q": rtqmc.Outflow("tail", quantiles=[0.05, 0.95]), "e": rtqmc.Energy(relative_tolerance=0.01)}
    with pytest.warns(
        rtqmc.RtqmcWarning, match=r"exceeds the tolerance for 'e' .*dwarfs the interval of 'q' .*adapt"
    ) as said:
        found = rtqmc.estimate(rtqmc.discretize(problem), outputs, mesh_check=True)["q"]
    assert len(said) == 1
    shortfall = exact - found.mean / np.exp(0.5)
    for quantile in found.quantiles:
        assert quantile.mesh_error == pytest.approx(shortfall * stats.lognorm(1).ppf(quantile.level), rel=0.25)


@pytest.mark.parametrize("of", ["u", "gradient"])
def test_a_fields_error_is_in_its_norm(of):
    model = rtqmc.discretize(wave(6), quadrature=5)
    solution = model.solve()
    x, y = 2 * solution.quadrature_points
    exact = np.exp(x) * (np.cos(y) if of == "u" else 2 * np.array([np.cos(y), -np.sin(y)]))
    error = np.sqrt(np.sum(solution.quadrature_weights * (solution.values(of) - exact) ** 2))
    assert checked(model, rtqmc.Field(of))["f"].mesh_error == pytest.approx(error, rel=0.25)


def test_an_exact_mesh_has_none_and_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rtqmc.estimate(column(3), {"q": DISCHARGE}, points=16, mesh_check=True)["q"].mesh_error == 0


@pytest.mark.parametrize(
    ("make", "output", "reason"),
    [
        (lambda: rtqmc.discretize(well(2)), rtqmc.Point("u", [0, 0]), "cell of a well"),
        (lambda: rtqmc.discretize(well(2)), rtqmc.Energy(), "without limit"),
        (lambda: rtqmc.discretize(dam(2)[0]), lambda s: np.abs(s.gradient).max(axis=(1, 2)), "does not settle"),
        (flow_model, lambda s: s.u, "shape depends on the mesh"),
        (flow_model, lambda s: s.u @ np.ones(32), "a finer mesh failed"),
        (lambda: column(1), lambda s: DISCHARGE(s) > 1, "takes few values"),
        (lambda: rtqmc.discretize(poisson("tetrahedron", 7)[0]), rtqmc.Energy(), "would slow this run down"),
    ],
)
def test_where_it_cannot_be_told_it_says_why(make, output, reason):
    result = checked(make(), output, points=4)
    assert result["f"].mesh_error is None
    assert reason in repr(result)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_the_command_checks_by_default_and_no_other_bit_changes(study, command):
    on = command("run", study, "--out", "out", "--json").json["outputs"]["discharge"]
    assert rtqmc.load_result("out")["discharge"].mesh_error == on["mesh_error"] > 0
    off = command("run", study, "--out", "out", "--json", "--set", "sampling.mesh_check=false").json
    assert off["outputs"]["discharge"] == on | {"mesh_error": None}
    assert rtqmc.read_study(study).run()["discharge"].to_dict() == on
    levels = command("run", study, "--json", "--set", "sampling.levels=2").json["outputs"]["discharge"]
    assert levels["mesh_error"] == levels["bias"]
