"""Bisection, adapted meshes, their files, and their use as levels."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CELLS, FLOW, box_mesh, dam, sheet_pile, site_problem, steady

import rtqmc
from rtqmc.mesh import locate
from rtqmc.mesh.mesh import submesh
from rtqmc.mesh.refinement import bisect

SEEPAGE = {"q": rtqmc.Outflow("tail")}


def roundness(mesh):
    return (mesh.cell_measures ** (mesh.dim - 1) / mesh.facet_measures[mesh.fem.t2f].max(axis=0) ** mesh.dim).min()


@settings(max_examples=12)
@given(st.sampled_from(["interval", "triangle", "tetrahedron"]), st.integers(0, 99), st.sampled_from([0.0, 0.2]))
def test_bisection_keeps_the_mesh_conforming_and_its_names(cell, seed, jitter):
    first = mesh = box_mesh(cell, 2, jitter).with_regions({"west": "x < 0.5"})
    corner = np.random.default_rng(seed).random((mesh.dim, 1))
    for _ in range(5):
        times = 2 * (np.arange(mesh.cell_count) == locate(mesh, corner))
        refinement = bisect(mesh, times)
        assert np.bincount(refinement.cell_parents)[times > 0] >= 4
        mesh = refinement.mesh
    # A hanging node would leave facets with one cell inside the box.
    assert mesh.facet_measures[mesh.fem.boundary_facets()].sum() == pytest.approx(2 * mesh.dim)
    for key in ("regions", "boundaries"):
        assert mesh.summary()[key] == pytest.approx(first.summary()[key])
    assert roundness(mesh) > roundness(first) / 30


@pytest.mark.slow
@pytest.mark.parametrize("case", [dam, sheet_pile])
def test_the_gap_closes_on_the_closed_form(case):
    problem, exact = case(2)
    adapted = rtqmc.adapt(rtqmc.discretize(problem), SEEPAGE, relative_tolerance=0.005)
    low, high = adapted.bounds["q"]
    assert (adapted.converged, low < exact < high) == (True, True)
    assert (high - low) / exact == pytest.approx(adapted.steps[-1].gap, rel=0.01)
    assert adapted.steps[-1].gap <= 0.005 < adapted.steps[-3].gap


@pytest.mark.slow
def test_under_a_dam_on_a_random_layer_it_takes_twenty_times_fewer_cells():
    field = rtqmc.Lognormal(rtqmc.Matern(variance=1.0, length=2.0, smoothness=1.5, count=40), quantity="conductivity")
    model = rtqmc.discretize(dam(2, field)[0])
    adapted = rtqmc.adapt(model, SEEPAGE, relative_tolerance=0.01, points=16)
    uniform = model.mesh
    while uniform.cell_count < 20 * adapted.mesh.cell_count:
        uniform = uniform.refined()
    y, gaps = np.random.default_rng(0).standard_normal((24, 40)), []
    for mesh in (adapted.mesh, uniform):
        low, high = (
            rtqmc.Outflow("tail", recover=True)(model.on(mesh).with_scheme(s).solve(y)).mean() for s in ("rt", "p1")
        )
        gaps.append(high / low - 1)
    print(adapted.mesh.cell_count, uniform.cell_count, gaps)
    # The uniform gap falls as h, so this is what it would be on just twenty times the cells.
    assert gaps[0] < 0.01 < gaps[1] * (uniform.cell_count / (20 * adapted.mesh.cell_count)) ** 0.5


@pytest.mark.slow
def test_it_refines_for_the_output_and_not_for_what_is_far_from_it():
    mesh = rtqmc.box_mesh([[0, 0], [8, 1]], [16, 2])
    wells = {"near": {"at": [1.1, 0.4], "pumping": 1}, "far": {"at": [6.9, 0.4], "pumping": 1}}
    model, head = (
        rtqmc.discretize(rtqmc.Problem(mesh, steady(), wells=wells)),
        rtqmc.Point("u", [1.2, 0.45], recover=True),
    )
    adapted = rtqmc.adapt(model, {"head": head}, relative_tolerance=0.01)
    assert np.mean(adapted.mesh.centres[0] < 4) > 0.9
    image = np.cosh(np.pi * 0.1) - np.cos(np.pi * np.array([0.85, 0.05]))  # a well in an endless strip
    assert head(adapted.model.solve()) == pytest.approx(-np.log(image[0] / image[1]) / (4 * np.pi), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_site_with_every_kind_of_output_stops_at_the_limit_on_cells(cell):
    problem = site_problem(cell)
    outputs = {"t": rtqmc.TravelTime("xmin", 0.2), "loss": rtqmc.Outflow("river"), "own": lambda s: s.u.max(axis=1)}
    with pytest.warns(rtqmc.RtqmcWarning, match="the gap is still"):
        adapted = rtqmc.adapt(rtqmc.discretize(problem, "ldg-h"), outputs, relative_tolerance=1e-6, most_cells=1500)
    assert (adapted.converged, adapted.model.scheme.name, 1200 < adapted.mesh.cell_count <= 1500) == (
        False,
        "ldg-h",
        True,
    )
    assert adapted.steps[-1].gap < adapted.steps[0].gap / 1.5
    assert "t has no adjoint" in repr(adapted)


@pytest.mark.parametrize("cell", CELLS)
def test_a_written_mesh_is_read_as_it_was(cell, tmp_path):
    dim = CELLS[cell][1]
    mesh = rtqmc.box_mesh(np.array([[0] * dim, [4] * dim]) + 512345.678, 4, cell)
    mesh = mesh.with_regions({"a b": "x < 512348", "Förde": "x > 512347"}).with_lines({"river": "x == 512347.678"})
    mesh = mesh.with_boundaries({"all": "x > 0"})
    rtqmc.write_mesh(tmp_path / "m.msh", mesh)
    read = rtqmc.read_mesh(tmp_path / "m.msh")
    assert (read.repairs, len(meshio.read(tmp_path / "m.msh").points)) == ((), mesh.vertex_count)
    for key in ("regions", "boundaries"):
        assert read.summary()[key] == pytest.approx(mesh.summary()[key])
    for old, new in zip(mesh.numberings, read.numberings, strict=True):
        np.testing.assert_array_equal(new.numbers, old.numbers[locate(mesh, read.centres)])


@pytest.mark.slow
def test_a_crack_stays_open_and_its_sides_alike(tmp_path):
    whole = sheet_pile(2)[0].mesh
    cells, points = whole.fem.t.copy(), whole.vertices
    (top,) = np.flatnonzero((points[0] == 0) & (points[1] == 1))
    cells[(cells == top) & (whole.centres[0] > 0)] = points.shape[1]
    mesh = rtqmc.Mesh.from_arrays(np.column_stack([points, points[:, top]]), cells)
    mesh = mesh.with_boundaries({"lake": "y == 1 and x < 0", "tail": "y == 1 and x > 0"})
    problem = rtqmc.Problem(mesh, steady("1 + 20 * (x > 0)"), dirichlet={"lake": 1, "tail": 0})
    adapted = rtqmc.adapt(rtqmc.discretize(problem), SEEPAGE)
    rtqmc.write_mesh(tmp_path / "m.msh", adapted.mesh)
    again = rtqmc.discretize(problem.on(rtqmc.read_mesh(tmp_path / "m.msh"))).solve()
    assert SEEPAGE["q"](again) == pytest.approx(SEEPAGE["q"](adapted.model.solve()), rel=1e-9)


STUDY = """
[mesh]
file = "ell.msh"
[coefficient]
kind = "lognormal"
quantity = "conductivity"
base = { kind = "cells", file = "k.txt" }
modes = { sand = { kind = "matern", count = 8, length = 2.0 }, clay = { kind = "gaussian", length = 2.0 } }
[problem]
source = { kind = "cells", name = "rain" }
dirichlet = { river = 0.0 }
wells = { w = { at = [0.3, 0.2], pumping = 1.0 } }
[sampling]
points = 16
[outputs]
head = { kind = "point", of = "u", at = [0.5, 0.3], recover = true }
map = { kind = "field", of = "u" }
"""


@pytest.mark.slow
def test_the_commands_mesh_keeps_the_study_and_its_random_fields(study, command):
    box = rtqmc.box_mesh([[0, 0], [2, 2]], 4)
    mesh = submesh(box, np.flatnonzero(box.centres.min(axis=0) < 1))
    mesh = mesh.with_regions({"sand": "y < 0.5 or x < 0.5", "clay": "y > 0.5 and x > 0.5"}).with_lines(
        {"river": "x == 1.5"}
    )
    rtqmc.write_mesh("ell.msh", replace(mesh, cell_arrays={"rain": mesh.centres[0]}))
    np.savetxt("k.txt", 1 + np.arange(24) % 5)
    study.write_text(STUDY)
    done = command("adapt", study, "--out", "out", "--relative-tolerance", 0.1, "--json")
    assert (done.status, done.json["cells"], done.json["steps"][0]["cells"]) == (0, done.json["steps"][-1]["cells"], 24)
    assert {"mesh.png", "gap.png"} <= {path.name for path in (study.parent / "out").iterdir()}

    first, written = rtqmc.read_study(study), rtqmc.read_study(study, {"mesh.file": "out/mesh.msh"})
    y = np.random.default_rng(0).standard_normal(first.problem.dimension)
    carried, read = first.discretize().on(written.problem.mesh).solve(y), written.discretize().solve(y)
    np.testing.assert_allclose(read.resistivity, carried.resistivity, rtol=1e-5)
    np.testing.assert_allclose(read.cell_sources, carried.cell_sources, atol=1e-12)

    files = [f"out/level-{cells}.msh" for cells in done.json["levels"][:-1]] + ["out/mesh.msh"]
    assert command("run", study, "--out", "ml", "--set", f"sampling.levels={files}").status == 0
    assert len(meshio.read("ml/map.vtu").cells[0]) == done.json["cells"]
    moved = command("solve", study, "--mesh", "out/mesh.msh", "--set", 'mesh.lines={river="x == 1"}')
    assert "another shape" in moved.err


@pytest.mark.slow
def test_adapted_levels_give_the_mean_on_the_last_mesh():
    field = rtqmc.Lognormal(["0.5 * sin(x)", "0.4 * y"], quantity="conductivity")
    model = rtqmc.discretize(dam(2, field)[0])
    adapted = rtqmc.adapt(model, SEEPAGE, points=16)
    levels = rtqmc.estimate(model, SEEPAGE, levels=adapted.levels, points=128)
    single = rtqmc.estimate(adapted.model, SEEPAGE, points=64)["q"]
    assert (len(levels.levels), levels.levels[-1].cells) == (3, adapted.mesh.cell_count)
    assert abs(levels["q"].mean - single.mean) < levels["q"].half_width + single.half_width < 1e-3
    assert levels.mass_defect < 1e-11


def test_what_cannot_be_refined_or_nested_is_refused():
    def model(cell, divisions):
        return rtqmc.discretize(rtqmc.Problem(box_mesh(cell, divisions), steady(), dirichlet=FLOW))

    with pytest.raises(rtqmc.InputError, match="cannot refine a quadrilateral"):
        rtqmc.adapt(model("quadrilateral", 2), {"e": rtqmc.Energy()})
    with pytest.raises(rtqmc.InputError, match="levels: the mesh of 18 cells is no refinement"):
        rtqmc.estimate(model("triangle", 2), {"e": rtqmc.Energy()}, levels=[box_mesh("triangle", 3)])
