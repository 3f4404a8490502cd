"""The bounds of a budget against closed forms, and their refusal where an assumption fails."""

import warnings

import numpy as np
import pytest
from support import FLOW, box_mesh, dam, sheet_pile, site_problem, steady, with_ends

import rtqmc
from rtqmc.estimators.mesh_error.primal_dual import SchemePair
from rtqmc.model.model import solution_map_of

SCALE = rtqmc.Lognormal([0.8], quantity="conductivity")
ENERGY, DISCHARGE = {"f": rtqmc.Energy()}, {"f": rtqmc.Outflow("outlet")}


def found(problem, outputs, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
        return rtqmc.budget(rtqmc.discretize(problem, **keys), outputs, refinements=1, points=64, workers=1)


@pytest.mark.slow
@pytest.mark.parametrize("case", [dam, sheet_pile])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_they_enclose_the_dam_and_the_sheet_pile_and_close_in(case, cell):
    outputs, widths = ENERGY | {"out": rtqmc.Outflow("tail"), "in": rtqmc.Outflow("lake")}, []
    for rows, coefficient, factor in ((2, SCALE, np.exp(0.32)), (8, None, 1.0)):
        problem, exact = case(rows, coefficient, cell)
        bounds = found(problem, outputs, scheme="ldg-h").bounds
        for name, sign in (("f", 1), ("out", 1), ("in", -1)):
            assert bounds[name][0] < sign * factor * exact < bounds[name][1]
        widths.append(np.ptp(bounds["out"]) / factor)
    assert widths[1] < widths[0] / 3


DRIVES = {  # the data, and the exact energy
    "source": ({"source": 3, "dirichlet": {"inlet": 0, "outlet": 0}}, 9 / 12),
    "source and heads": ({"source": 3, "dirichlet": {"inlet": 52, "outlet": 50}}, 4 + 9 / 12),
    "uneven source": ({"source": "sin(3 * pi * x)", "dirichlet": {"inlet": 0, "outlet": 0}}, 1 / (18 * np.pi**2)),
    "flux": ({"source": 1, "neumann": {"inlet": -2}, "dirichlet": {"outlet": 5}}, 19 / 3),
}


@pytest.mark.parametrize(
    ("cell", "drive"),
    [(cell, drive) for cell in ("interval", "triangle") for drive in DRIVES]
    + [("tetrahedron", "source and heads"), ("tetrahedron", "flux"), ("hexahedron", "uneven source")],
)
def test_the_energy_is_enclosed_whatever_drives_the_flow(cell, drive):
    data, exact = DRIVES[drive]
    low, high = found(rtqmc.Problem(box_mesh(cell, 4), steady(), **data), ENERGY).bounds["f"]
    assert low <= exact <= high


def test_a_discharge_through_a_river_bed_a_wall_and_heads_that_change_places():
    mesh = box_mesh("triangle", 4).with_lines({"wall": "x == 0.5"})
    keys = {"robin": {"outlet": {"conductance": 2.0, "head": 0.0}}, "barriers": {"wall": 0.5}}
    stage = {"stage": {"distribution": "normal", "mean": 0.5, "std": 1.0}}
    problem = rtqmc.Problem(mesh, steady("1 + 3 * x"), dirichlet={"inlet": "stage"}, random=stage, **keys)
    low, high = found(problem, DISCHARGE).bounds["f"]
    assert low < 0.5 / (np.log(4) / 3 + 0.5 + 2) < high < 1.05 * low


@pytest.mark.parametrize(
    ("base", "data", "outputs", "reason"),
    [
        (1, {"dirichlet": FLOW, "source": 1}, DISCHARGE, "sources"),
        (1, {"dirichlet": {"inlet": "y", "outlet": 0}}, DISCHARGE, "just two fixed heads"),
        (1, {"dirichlet": FLOW}, {"f": rtqmc.Outflow(["inlet", "outlet"])}, "just two fixed heads"),
        (1, {"dirichlet": {"walls": 1, "outlet": 0}}, DISCHARGE, "heads jump"),
        (1, {"dirichlet": "x * x"}, ENERGY, "not linear"),
        (1, {"wells": {"w": {"at": [0.4, 0.4], "pumping": 1}}}, ENERGY, "energy is infinite"),
        (1, {"source": 1, "leakage": {"conductance": 1, "head": 0}}, ENERGY, "take a part"),
        (1, {"dirichlet": {"outlet": 0}, "neumann": {"inlet": "y"}}, ENERGY, "varies along a facet"),
        (1, {"source": 1}, {"f": rtqmc.Energy([[0, 0], [0.5, 0.5]])}, "of a region"),
        ("1 - 0.9999 * (abs(x - 0.37) < 0.006)", {"dirichlet": FLOW}, DISCHARGE, "quadrature"),
    ],
)
def test_there_are_none_where_an_assumption_fails(base, data, outputs, reason):
    brackets = found(rtqmc.Problem(box_mesh("triangle", 4), steady(base), **data), outputs)
    assert not brackets.bounds
    assert any(note.startswith("There are no bounds") and reason in note for note in brackets.notes)


LINEAR = {
    "outflow": rtqmc.Outflow("xmin"),
    "river": rtqmc.Outflow("river"),
    "uplift": rtqmc.Integral("u", "ymin"),
    "head": rtqmc.Average("u", "east"),
    "flux": rtqmc.Integral("flux", region="west"),
    "gradient": rtqmc.Average("gradient"),
    "depletion": rtqmc.Outflow("xmax", due_to="field"),
    "through the wall": rtqmc.Outflow("wall", direction=[1, 0]),
}


def test_the_cells_parts_of_a_gap_sum_to_the_difference_of_the_two_schemes():
    """With data that the mesh resolves, that is an identity. It fails unless the adjoint is right."""
    wells = {"field": {"region": "west", "pumping": 0.3}}
    problem = site_problem(leaky=False, source="rain", neumann={"ymax": -0.2}, wells=wells)
    y = np.array([[0.3, -1.0, 0.5, 1.0, -0.7]])
    gaps = SchemePair(problem, solution_map_of(rtqmc.discretize(problem))).gaps(LINEAR, y, problem)
    sums = {name: gap.parts.sum(axis=1) for name, gap in gaps.items()}
    for name, output in LINEAR.items():
        mixed, primal = (output.with_recovery()(rtqmc.discretize(problem, s).solve(y[0])) for s in ("rt", "conforming"))
        np.testing.assert_allclose(np.abs(sums[name]), np.abs(np.ravel(mixed - primal)), rtol=1e-6, err_msg=name)


@pytest.mark.slow
def test_the_adjoint_intervals_hold_a_fine_meshs_values():
    mesh = site_problem(divisions=8).mesh
    rivers = {"river": {"conductance": 2, "head": 50.4}, "xmax": {"conductance": 0.7, "head": 49}}
    keys = {"robin": rivers, "wells": {"field": {"at": [0.6, 0.8], "pumping": 1}}, "barriers": {"wall": 0.4}}
    problem = rtqmc.Problem(mesh, steady("exp(sin(5 * x) * y)"), source="x", dirichlet={"xmin": 51}, **keys)
    outputs = LINEAR | {
        "points": rtqmc.Point("u", [[0.3, 0.3], [0.7, 0.72]], recover=True),
    }
    intervals, fine = (
        found(problem, outputs).adjoint_intervals,
        rtqmc.discretize(problem.on(mesh.refined(3)), "rt:1").solve(),
    )
    for name, output in outputs.items():
        assert np.all((intervals[name][0] <= output(fine)) & (output(fine) <= intervals[name][1])), name


@pytest.mark.slow
def test_the_command(study, command):
    arguments = (
        "--shifts",
        16,
        "--refinements",
        1,
        "--set",
        "problem.source=0",
        "--set",
        'outputs.head={kind="average", of="u"}',
    )
    document = command("budget", study, *arguments, "--json").json
    low, high = document["outputs"]["discharge"]["bounds"]
    assert (
        low
        < document["result"]["outputs"]["discharge"]["mean"] + document["outputs"]["discharge"]["discretization"]
        < high
    )
    assert ("bounds" in document["outputs"]["head"], len(document["outputs"]["head"]["adjoint_interval"])) == (False, 2)


def test_the_adjoint_of_a_section_that_is_partly_a_wall_gives_its_flow():
    """By reciprocity, the flow that a head on the inlet drives through it equals the adjoint's flow at the inlet."""
    box, order = box_mesh("triangle", 8), np.random.default_rng(0).permutation(128)  # so that facets face both ways
    mesh = with_ends(rtqmc.Mesh.from_arrays(box.vertices, box.fem.t[:, order]))
    mesh = mesh.with_lines({"wall": "x == 0.5 and y < 0.5", "section": "x == 0.5"})
    problem = rtqmc.Problem(mesh, steady("1 + y"), dirichlet=FLOW, barriers={"wall": 2.0})
    section, model = rtqmc.Outflow("section", direction=[1, 0]), solution_map_of(rtqmc.discretize(problem))
    (adjoint,), forward = section.adjoint_loads(model.discretization), model.solve(np.zeros((1, problem.dimension)))
    at_inlet = rtqmc.Outflow("inlet").bind(model.discretization)(
        forward.factor.solve(adjoint(forward.coefficient, forward.tensor))
    )
    assert np.abs(at_inlet) == pytest.approx(section.bind(model.discretization)(forward), rel=0.02)
