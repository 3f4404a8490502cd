"""Meshes of layers: their geometry and names, and flows through them against closed forms."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import fixed

import rtqmc
from rtqmc import InputError, RtqmcWarning, layered_mesh

CELLS = ["interval", "triangle", "quadrilateral", "irregular"]


def plan_of(cell, count=10):
    """1000 long and, unless it is a line, 400 wide."""
    if cell == "interval":
        return rtqmc.box_mesh([0, 1000], count)
    box = rtqmc.box_mesh([[0, 0], [1000, 400]], [count, count * 2 // 5], None if cell == "irregular" else cell)
    if cell != "irregular":
        return box
    random = np.random.default_rng(1)
    points = box.vertices[:, random.permutation(box.vertex_count)]
    is_inside = ((points > 0) & (points < [[1000], [400]])).all(axis=0)
    points = points + is_inside * random.uniform(-300, 300, points.shape) / count
    mesh = rtqmc.Mesh.from_arrays(points, Delaunay(points.T).simplices.T)
    return mesh.with_boundaries({"xmin": "x == 0", "xmax": "x == 1000"})


def stack(**bottoms):
    return [{"name": name, "bottom": bottom} for name, bottom in bottoms.items()]


def width_of(mesh):
    return 400 if mesh.dim == 3 else 1


def outflow(mesh, boundary, base=1.0, **keys):
    """For a unit of width."""
    solution = rtqmc.discretize(rtqmc.Problem(mesh, fixed(base), **keys)).solve()
    return rtqmc.Outflow(boundary)(solution) / width_of(mesh)


def study_of(folder, mesh, rest="", overrides=None):
    path = folder / "layers.toml"
    rest = rest or '[coefficient]\nquantity = "conductivity"\n[problem]\ndirichlet = 0'
    path.write_text(f"[mesh]\n{mesh}\n{rest}")
    return rtqmc.read_study(path, overrides)


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize(
    "plan",
    [
        "box = [0, 1]\ncells = 1",
        "box = [[0, 0], [1, 1]]\ncells = 1",
        'box = [[0, 0], [1, 1]]\ncells = 1\ncell = "quadrilateral"',
    ],
)
def test_a_thin_clay_has_its_exact_flow(tmp_path, plan, refine):
    mesh = f"""{plan}
        top = 0
        layers = [
            {{ name = "upper", bottom = -12.4, cells = 2 }},
            {{ name = "clay", bottom = -15 }},
            {{ name = "lower", bottom = -40, cells = 5 }},
        ]"""
    rest = """[coefficient]
        quantity = "conductivity"
        base = { upper = 10, clay = 0.002, lower = 10 }
        [problem]
        dirichlet = { bottom = 0, top = 1 }"""
    problem = study_of(tmp_path, mesh, rest, {"mesh.refine": refine}).problem
    flow = rtqmc.Outflow("bottom")(rtqmc.discretize(problem).solve())
    assert flow == pytest.approx(1 / (37.4 / 10 + 2.6 / 0.002), rel=1e-10)
    assert len(np.unique(problem.mesh.vertices[-1])) == 8 * 2**refine + 1


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 0.1])
@pytest.mark.parametrize("cell", CELLS)
def test_leakage_through_flat_cells_converges_at_second_order(cell, slope):
    """Cells are 100 times wider than thick, and with the slope each drops by ten times its thickness."""
    reach, top = np.sqrt(10 / 1e-4) / (1 + slope**2), f"-{slope} * x"
    layers = stack(clay=f"{top} - 1", sand=f"{top} - 2")
    keys = {"dirichlet": {"top": 0, "xmin": 0}, "source": {"sand": 1, "clay": 0}}
    coarse, fine = (layered_mesh(plan_of(cell, count), top, layers) for count in (10, 20))
    flows = [outflow(mesh, "xmin", {"sand": 10, "clay": 1e-4}, **keys) for mesh in (coarse, fine, coarse.refined())]
    errors = np.abs(np.array(flows) / (reach * np.tanh(1000 / reach)) - 1)
    assert errors[0] < 0.005
    assert (errors[1:] < errors[0] / 3.3).all()


@pytest.mark.parametrize("cell", CELLS)
def test_flow_along_a_wedge(cell):
    mesh = layered_mesh(plan_of(cell), 0, stack(sand="-0.5 - x / 1000"))
    assert outflow(mesh, "xmax", dirichlet={"xmin": 1, "xmax": 0}) == pytest.approx(1e-3 / np.log(3), rel=0.003)


@pytest.mark.filterwarnings("ignore:the plan's vertices miss")
@pytest.mark.parametrize("cell", CELLS)
def test_pinched_layers_conform_and_carry_a_uniform_flow(cell):
    plan = plan_of(cell)
    bump = "max(0, sin(x / 90 + y / 70))" if plan.dim == 2 else "max(0, sin(x / 90))"
    layers = [{"name": "lens", "bottom": f"-{bump}", "cells": 3}, *stack(silt=f"-max(x / 250 - 1, {bump})", sand=-4)]
    mesh = layered_mesh(plan, 0, layers)
    checked = rtqmc.Mesh.from_arrays(mesh.vertices, mesh.fem.t)  # which refuses flat cells and hanging nodes
    assert (checked.repairs, checked.vertex_count) == ((), mesh.vertex_count)
    assert mesh.measure == pytest.approx(4000 * width_of(mesh))
    assert outflow(mesh, "xmax", dirichlet={"xmin": 1000, "xmax": 0}) == pytest.approx(4, rel=1e-8)
    assert outflow(mesh, "bottom", dirichlet={"top": 4, "bottom": 0}) == pytest.approx(1000, rel=1e-8)


@pytest.mark.parametrize("thickness", [1e-3, 1e-5, 2e-6, 1e-9])
def test_a_layer_may_come_very_near_to_pinching_out(thickness):
    mesh = layered_mesh(plan_of("triangle"), 0, stack(clay=f"-max({thickness}, x / 500 - 1)", sand=-4))
    assert outflow(mesh, "xmax", dirichlet={"xmin": 1000, "xmax": 0}) == pytest.approx(4, rel=1e-8)


@pytest.mark.parametrize(
    ("cell", "bottom", "expected"),
    [
        ("interval", -4, "quadrilateral"),
        ("interval", "-4 - x / 500", "triangle"),
        ("triangle", -4, "tetrahedron"),
        ("quadrilateral", -4, "hexahedron"),
        ("quadrilateral", "-4 - x / 500", "tetrahedron"),
    ],
)
def test_the_plans_names_run_through_all_layers(cell, bottom, expected):
    plan = plan_of(cell).with_regions({"west": "x < 300"}).with_lines({"wall": "x == 500"})
    mesh = layered_mesh(plan, 2, [{"name": "sand", "bottom": -1, "cells": 2}, *stack(clay=bottom)])
    slope = 0 if bottom == -4 else 1 / 500
    regions = {"sand": 3000, "clay": 3000 + slope * 1000**2 / 2, "west": 1800 + slope * 300**2 / 2}
    sides = {"xmin": 6, "xmax": 6 + 1000 * slope, "wall": 6 + 500 * slope, "top": 1000}
    summary = mesh.summary()
    found = summary["regions"] | summary["boundaries"]
    for name, measure in (regions | sides | {"bottom": np.hypot(1000, 1000 * slope)}).items():
        assert found[name] == pytest.approx(measure * width_of(mesh)), name
    assert mesh.cell_type == expected
    assert mesh.coordinate_names["z"] == plan.dim
    assert pickle.loads(pickle.dumps(mesh)).digest == mesh.digest


def test_a_side_where_all_layers_pinch_out_is_dropped():
    plan = rtqmc.box_mesh([[5e5, 6e6], [5e5 + 400, 6e6 + 100]], [4, 1])
    mesh = layered_mesh(plan, 50, stack(fill="50 - max(0, x - 500100) / 30"))
    assert mesh.bounds.tolist() == [[5e5 + 100, 6e6, 40], [5e5 + 400, 6e6 + 100, 50]]
    assert mesh.measure == pytest.approx(300 * 100 * 10 / 2)
    assert mesh.repairs == ("Dropped 'xmin', since all layers pinch out there.",)


def test_a_raster_beside_the_study_gives_a_surface(tmp_path):
    """The plan's middle vertices lie between two pixels, and those on its edge beside a pixel with no data."""
    header = "ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 100\nNODATA_value -9999\n"
    (tmp_path / "base.asc").write_text(header + "-10 -20 -9999\n")
    keys = """box = [[0, 0], [200, 100]]
        cells = [2, 1]
        cell = "quadrilateral"
        top = 0
        layers = [{ name = "sand", bottom = { kind = "raster", file = "base.asc" } }]"""
    mesh = study_of(tmp_path, keys).problem.mesh
    assert {(x, z) for x, _, z in mesh.vertices.T if z} == {(0, -10), (100, -15), (200, -20)}
    with pytest.raises(InputError, match=r"bottom of 'sand'.*no data at \([23]00"):
        study_of(tmp_path, keys.replace("200", "300").replace("[2, 1]", "[3, 1]"))


def test_single_precision_does_not_make_surfaces_cross():
    for elevation in (812.3, 812.4):  # one rounds down, and the other up
        base = rtqmc.Raster.from_array(np.float32([[elevation, 800]]), [0, 0], 500)
        mesh = layered_mesh(plan_of("triangle"), elevation, stack(clay=base, sand=790))
        assert mesh.centres[0, mesh.region("clay")].min() > 400


def test_conditions_on_the_vertical_wait_for_the_layers(tmp_path):
    keys = """box = [[0, 0], [400, 100]]
        cells = [4, 1]
        top = 0
        layers = [{ name = "sand", bottom = -10, cells = 5 }]
        regions = { deep = "z < -6", west = "x < 100" }
        boundaries = { lake = "z == 0 and x < 200", shore = "x < 1" }
        lines = { pile = "x == 200 and z > -4" }"""
    summary = study_of(tmp_path, keys).problem.mesh.summary()
    assert summary["regions"] == pytest.approx({"sand": 4e5, "deep": 1.6e5, "west": 1e5})
    assert [summary["boundaries"][name] for name in ("lake", "shore", "pile")] == pytest.approx([2e4, 1000, 400])
    with pytest.raises(InputError, match="'Top' is used twice"):
        study_of(tmp_path, keys.replace("lake", "Top"))
    with pytest.raises(InputError, match="top and layers go together"):
        study_of(tmp_path, keys, overrides={"mesh.top": None})


def test_a_lens_between_the_vertices_draws_a_warning():
    layers = stack(clay="-0.1 - max(0, 2 - abs(x - 450) / 20)", sand=-100)
    with pytest.warns(RtqmcWarning, match="thickness of 'clay'"):
        layered_mesh(plan_of("triangle"), 0, layers)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        layered_mesh(plan_of("interval", 100), 0, layers)


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        (
            stack(sand=-5, clay="-8 + x / 200"),
            r"'clay' lies above the bottom of 'sand' at 4 .* at \(1000\).* -3 and -5",
        ),
        (stack(sand=12), "lies above top.*elevations, not depths"),
        (stack(sand=-5, clay=-5), "'clay' equals the bottom of 'sand'"),
        (stack(sand=-5, Sand=-6), "'Sand' is used twice"),
        (stack(bottom=-5), "'bottom' is used twice"),
        (stack(xmin=-5), "'xmin' is used twice"),
        (stack(sand="-depth"), "'depth'.*cannot be random"),
        (stack(sand="z - 1"), "bottom of 'sand'.*z"),
        (stack(sand=np.nan), "finite number"),
        ([{"name": "sand"}], "layer 1.*'bottom' is missing"),
        ([{"name": 1, "bottom": -1}], "name in quotes"),
        ([{"name": "sand", "bottom": -1, "cells": 0}], "cells is 0"),
        ([{"name": "sand", "bottom": -1, "cells": 10**9}], "the limit is"),
        ([], "list from the top down"),
        ({"sand": -1}, "list from the top down"),
    ],
)
def test_faulty_layers_are_refused(layers, message):
    with pytest.raises(InputError, match=message):
        layered_mesh(plan_of("interval"), 0, layers)


def test_unfit_plans_are_refused():
    section = layered_mesh(plan_of("interval"), 0, stack(sand=-1))
    for mesh in (section, rtqmc.builtin_mesh("cube")):
        with pytest.raises(InputError, match="has already"):
            layered_mesh(mesh, 0, stack(clay=-1))
    with pytest.raises(InputError, match="'top' is used twice"):
        layered_mesh(plan_of("triangle").with_boundaries({"top": "y == 400"}), 0, stack(clay=-1))


def test_layers_under_an_outline_keep_its_names_and_its_system(tmp_path):
    (tmp_path / "site.toml").write_text("""
        [mesh]
        outline = [[500000, 6e6], [500900, 6e6], [500900, 6000400], [500000, 6000400]]
        crs = "EPSG:25832"
        size = 200.0
        regions = { east = [[500600, 6e6], [500900, 6e6], [500900, 6000400], [500600, 6000400]], deep = "z < -10" }
        top = 0.0
        layers = [{ name = "sand", bottom = -10 }, { name = "clay", bottom = -12 }]
        [coefficient]
        quantity = "conductivity"
    """)
    mesh = rtqmc.read_study(tmp_path / "site.toml").problem.mesh
    volumes = [mesh.cell_measures[mesh.region(name)].sum() for name in ("east", "deep")]
    assert (mesh.crs, volumes) == ("EPSG:25832", pytest.approx([300 * 400 * 12, 900 * 400 * 2]))


def test_ldg_h_of_degree_0_warns_of_flat_cells():
    mesh = rtqmc.layered_mesh(rtqmc.box_mesh([[0, 0], [200, 200]], 2), 0, [{"name": "sand", "bottom": -1}])
    with pytest.warns(rtqmc.RtqmcWarning, match="times as wide as they are thick"):
        rtqmc.discretize(rtqmc.Problem(mesh, rtqmc.Lognormal(quantity="conductivity"), dirichlet=0), "ldg-h", degree=0)
