"""Shapes and data that the cells cannot hold draw a warning, and those that they can hold draw none."""

import numpy as np
import pytest
from support import CELLS, FAULTS, steady

import rtqmc

pytestmark = pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")
COLUMN = [[0, -40], [1, 0]]
ENDS = {"ymin": 0, "ymax": 1}
# A part of each site, with cells of the same size.
SMALLER = {
    "band": ["mesh.box=[[0, 500], [2000, 1500]]", "mesh.cells=[40, 20]"],
    "screen": ["mesh.box=[[-25, -25, -20], [25, 25, 0]]", "mesh.cells=[5, 5, 4]"],
}


def warns(text):
    return pytest.warns(rtqmc.RtqmcWarning, match=text)


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        (
            "thin",
            "Its area is 5 where the condition asks for about 2.6,",
        ),
        ("band", "line 'river' has loops and branches"),
        ("screen", "wells.W draws evenly from all of 'screen', but the conductivity there varies by a factor of 100"),
        ("closed", "the head is 0 on the whole boundary"),
    ],
)
@pytest.mark.filterwarnings("always::rtqmc.RtqmcWarning")
def test_the_command_warns(name, warning, study, command):
    done = command("solve", FAULTS / f"{name}.toml", "--json", *(f"--set={change}" for change in SMALLER.get(name, ())))
    assert (done.status, done.err.count(warning)) == (0, 1)


def test_a_layer_that_the_cells_fit_gives_the_exact_flow():
    study = rtqmc.read_study(FAULTS / "thin.toml", {"mesh.cells": [1, 200]})
    assert study.outputs["leak"](study.discretize().solve()) == pytest.approx(1 / (37.4 / 10 + 2.6 / 0.002))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("condition", ["0.3 < x < 0.45", lambda x: (x[0] > 0.3) & (x[0] < 0.45)])
def test_a_region_is_measured_on_every_kind_of_cell(cell, condition):
    dim = CELLS[cell][1]
    mesh = rtqmc.box_mesh([[0] * dim, [1] * dim], 4, cell)
    mesh.with_regions({"fits": "0.25 < x < 0.75"})
    with warns(r"asks for about 0\.1(5|49|51),"):
        mesh.with_regions({"thin": condition})


def test_a_round_lens_passes_and_a_slanting_layer_with_holes_does_not():
    mesh = rtqmc.box_mesh([[0, 0], [1, 1]], 50, "quadrilateral")
    mesh.with_regions({"lens": "hypot(x - 0.5, y - 0.5) < 0.3"})
    with warns("region 'layer' cuts cells"):  # its area is about right
        mesh.with_regions({"layer": "0 < y - 0.31 * x - 0.3 < 0.012"})


def test_a_function_that_knows_only_the_centres_still_names_a_region():
    mesh = rtqmc.box_mesh([[0], [1]], 4)
    assert list(mesh.with_regions({"some": lambda x: (x[0] > 0.3) & (np.arange(4) < 3)}).region("some")) == [1, 2]
    mesh.with_regions({"nearest": lambda x: abs(x[0] - 0.3) == abs(x[0] - 0.3).min()})
    mesh.with_regions({"first": lambda x: np.arange(x.shape[1]) < 2})


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_boundaries_and_walls_that_end_within_a_facet(cell):
    dim = CELLS[cell][1]
    mesh = rtqmc.box_mesh([[0] * dim, [1] * dim], 4, cell)
    mesh.with_boundaries({"lake": "y == 1 and x < 0.5", "left": "x < 0.01"})
    mesh.with_lines({"pile": "x == 0.5 and y > 0.5", "near": "abs(x - 0.5) < 0.01"})
    with warns(r"boundary 'lake' cuts facets.* about 0\.4(5|49|51),"):
        mesh.with_boundaries({"lake": "y == 1 and x < 0.45"})
    with warns(r"boundary 'gap' cuts facets.* about 0\.70?1?,"):
        mesh.with_boundaries({"gap": "x < 0.01 and abs(y - 0.5) < 0.35"})
    with warns(r"line 'pile' cuts facets.* about 0\.4(5|49|51),"):
        mesh.with_lines({"pile": "x == 0.5 and y > 0.55"})


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_a_network_of_lines_is_no_band(cell):
    dim = CELLS[cell][1]
    mesh = rtqmc.box_mesh([[0] * dim, [8] * dim], 8, cell)
    mesh.with_lines({"drains": "x == 2 or x == 4 or y == 2 or y == 4"})
    mesh.with_lines({"drains": "abs(x - 4) < 0.1 or abs(y - 2) < 0.1 or abs(y - 4) < 0.1"})
    with warns("loops and branches"):
        mesh.with_lines({"river": "abs(x - 4.5) < 0.8"})


def layered(top, bottom, inside):
    """One conductivity in a layer and 10 around it, as an expression, a function and a raster."""
    depths = -0.1 * (np.arange(400) + 0.5)
    pixels = np.where((bottom < depths) & (depths < top), inside, 10.0)[:, None].repeat(10, axis=1)
    return [
        f"where({bottom} < y < {top}, {inside}, 10)",
        lambda x: np.where((bottom < x[1]) & (x[1] < top), inside, 10.0),
        rtqmc.Raster.from_array(pixels, COLUMN[0], 0.1),
    ]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("inside", [0.002, 5000.0], ids=["clay", "gravel"])
def test_a_thin_layer_in_the_base(cell, inside):
    mesh = rtqmc.box_mesh(COLUMN, [1, 8], cell)
    for base in layered(-10, -15, inside):
        rtqmc.discretize(rtqmc.Problem(mesh, steady(base), dirichlet=ENDS))
    for base in layered(-12.2, -12.4, inside):
        with warns(r"does not resolve base.* The worst is at \(0\.\d+, -1[1-3]"):
            rtqmc.discretize(rtqmc.Problem(mesh, steady(base), dirichlet=ENDS))


def test_a_narrow_strip_of_source_or_leakage():
    mesh, strip = rtqmc.box_mesh(COLUMN, [1, 8]), "where(-12.4 < y < -12.2, 0.1, 1e-4)"
    for data in ({"source": strip}, {"leakage": {"conductance": strip, "head": 0}}):
        with warns("does not resolve (the source|leakage.conductance).* about 0.02"):
            rtqmc.discretize(rtqmc.Problem(mesh, steady(1e3), dirichlet=ENDS, **data))


def test_a_screen_in_one_soil_and_a_stated_head_of_zero_draw_no_warning():
    small = {"mesh.box": [[-25, -25, -20], [25, 25, 0]], "mesh.cells": [5, 5, 4]}
    rtqmc.read_study(FAULTS / "screen.toml", small | {"coefficient.base.silt": 20}).discretize()
    rtqmc.read_study(FAULTS / "screen.toml", small | {"problem.wells.W.pumping": 0, "problem.source": 1}).discretize()
    rtqmc.read_study(FAULTS / "closed.toml", {"problem.dirichlet": 0})


def test_the_default_head_is_pointed_out_for_a_box_or_wells_only():
    with warns("no condition is named"):
        rtqmc.read_study(FAULTS / "closed.toml", {"problem.wells": None})
    square = rtqmc.builtin_mesh("square")
    rtqmc.Problem(square, steady(), source=1)
    with warns("no condition is named"):
        rtqmc.Problem(square, steady(), wells={"w": {"at": [0.5, 0.5], "pumping": 1}})
