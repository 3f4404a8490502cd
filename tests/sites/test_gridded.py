"""Rasters and cell values, wherever data may stand."""

import meshio
import numpy as np
import pytest
from support import assert_close

import rtqmc

PIXELS = np.array([[1.0, 2.0, 4.0], [8.0, 16.0, 32.0]])  # the top row first
BY_BOX = PIXELS[::-1].ravel()
HEADER = "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 6000000\ncellsize 10\nNODATA_value -9999\n"
ROWS = "1 2 4\n8 16 32\n"


def grid(cell="quadrilateral"):
    return rtqmc.box_mesh([[500000, 6000000], [500030, 6000020]], [3, 2], cell)


def conductivities(base, mesh=None):
    model = rtqmc.discretize(
        rtqmc.Problem(mesh or grid(), rtqmc.Lognormal(quantity="conductivity", base=base), source=1)
    )
    return 1 / model.solve().resistivity.mean(axis=1)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + ROWS,
        HEADER.upper().replace("\n", "\r\n") + ROWS.replace("\n", " "),
        "ncols 3\nnrows 2\nxllcenter 500005\nyllcenter 6000005\ndx 10\ndy 10\n" + ROWS,
    ],
)
def test_an_ascii_raster(tmp_path, text):
    (tmp_path / "k.asc").write_text(text, newline="")
    assert_close(conductivities(rtqmc.Raster(tmp_path / "k.asc")), BY_BOX, 1e-14)


@pytest.mark.parametrize("is_upside_down", [False, True])
def test_a_geotiff(tmp_path, is_upside_down):
    rasterio = pytest.importorskip("rasterio")
    place = rasterio.Affine(10, 0, 500000, 0, *((10, 6000000) if is_upside_down else (-10, 6000020)))
    pixels = PIXELS[::-1] if is_upside_down else PIXELS
    with rasterio.open(tmp_path / "k.tif", "w", "GTiff", 3, 2, 2, None, place, "int16", nodata=-1) as file:
        file.write(np.array([np.where(pixels == 4, -1, pixels), 2 * pixels], dtype="int16"))
        file.scales = 1.0, 0.5
    assert_close(conductivities(rtqmc.Raster(tmp_path / "k.tif", band=2)), BY_BOX, 1e-14)
    with pytest.raises(rtqmc.InputError, match=r"no data at \(50002\d"):
        conductivities(rtqmc.Raster(tmp_path / "k.tif", band=1))
    with pytest.raises(rtqmc.InputError, match="2 bands"):
        rtqmc.Raster(tmp_path / "k.tif")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + ROWS.replace("16", "-9999"), r"base.*no data at \(50001\d.*, 600000\d"),
        (HEADER.replace("500000", "500002") + ROWS, r"base.*\(500000.* is outside the raster"),
        (HEADER.replace("-9999", "-3.40282e38") + ROWS.replace("16", "-3.4028235e38"), "no data at"),
        (HEADER + ROWS[:-4], "announces 2 × 3 pixels, and has 5"),
        (HEADER + ROWS.replace("16", "sixteen"), "not a number"),
        (ROWS, "neither a GeoTIFF nor an ESRI ASCII grid"),
    ],
)
def test_a_raster_that_does_not_serve_is_refused(tmp_path, text, cause):
    (tmp_path / "k.asc").write_text(text)
    with pytest.raises(rtqmc.InputError, match=cause):
        conductivities(rtqmc.Raster(tmp_path / "k.asc"))


def test_no_data_beside_the_mesh_do_no_harm():
    padded = np.pad(PIXELS, 1, constant_values=np.nan)
    assert_close(conductivities(rtqmc.Raster.from_array(padded, [499990, 5999990], 10)), BY_BOX, 1e-14)


@pytest.mark.parametrize(
    "text",
    ["8\n16\n32\n1\n2\n4\n", "# K\n8 16 32\n1 2 4", "k\n8.0, 16.0, 32.0, 1.0\n2.0, 4.0\n", "8,0;16;32;1;2;0,4D+1"],
)
def test_cell_values_from_text(tmp_path, text):
    (tmp_path / "k.txt").write_text(text)
    assert_close(conductivities({"kind": "cells", "file": tmp_path / "k.txt"}), BY_BOX, 1e-14)


@pytest.mark.parametrize(
    ("heading", "row", "column", "value"),
    [
        ("", "1,,10.0,0.3", 3, 10),
        ("", '1,"1,200.50"', 2, 1200.5),
        ("", '"1,200.50"', None, 1200.5),
        ("", "1;1 200,5", 2, 1200.5),
        ("", "1;1.200,5", 2, 1200.5),
        ("", "1;1,250", 2, 1.25),
        ("", "1\t2,5", 2, 2.5),
        ("id,K\n", "1,1E-05", 2, 1e-5),
        ("K,id\n", "7,1", 1, 7),
        ("soil,K layer 1\n", "clay,10", 2, 10),
        ("", '"two\nlines",3.5', 2, 3.5),
        ("Layer one\n\n,0\n", "0,2.5", 2, 2.5),
    ],
)
def test_a_column_of_a_spreadsheet(tmp_path, heading, row, column, value):
    (tmp_path / "k.csv").write_text(heading + f"{row}\n" * 6)
    assert_close(conductivities(rtqmc.CellValues(file=tmp_path / "k.csv", column=column)), np.full(6, value), 1e-14)


@pytest.mark.parametrize("refinements", range(4))
@pytest.mark.parametrize("data", [rtqmc.Raster.from_array([[1.0, 0.0]], [0, 0], 1), np.array([1.0, 0.0])])
def test_a_river_between_two_pixels_has_their_mean_on_every_mesh(data, refinements):
    mesh = rtqmc.box_mesh([[0, 0], [2, 1]], [2, 1]).refined(refinements).with_lines({"river": "x == 1"})
    robin = {"river": {"conductance": data, "head": 0.0}}
    problem = rtqmc.Problem(mesh, rtqmc.Affine(quantity="conductivity"), dirichlet={"xmin": 3.0}, robin=robin)
    assert rtqmc.Outflow("river")(rtqmc.discretize(problem).solve()) == pytest.approx(3 / (1 + 1 / 0.5))


def test_cell_values_from_arrays(tmp_path):
    np.save(tmp_path / "grid.npy", PIXELS.T)
    with pytest.raises(rtqmc.InputError, match="which way it runs is not known"):
        rtqmc.CellValues(file=tmp_path / "grid.npy")
    np.save(tmp_path / "k.npy", BY_BOX)
    for base in (BY_BOX, rtqmc.CellValues(file=tmp_path / "k.npy"), rtqmc.CellValues(BY_BOX / 2, scale=2)):
        assert_close(conductivities(base), BY_BOX, 1e-14)
    assert_close(conductivities(BY_BOX, grid("triangle")), np.repeat(BY_BOX, 2), 1e-14)


@pytest.mark.parametrize(
    ("name", "form"), [("m.vtu", "vtu"), ("m.vtk", "vtk"), ("m.msh", "gmsh22"), ("m.msh", "gmsh"), ("m.xdmf", "xdmf")]
)
def test_cell_values_from_the_mesh_file(tmp_path, name, form):
    mesh = grid("triangle")
    values = mesh.centres[0] - 499999
    points = np.pad(mesh.vertices.T, ((0, 0), (0, 1)))
    meshio.write(tmp_path / name, meshio.Mesh(points, [("triangle", mesh.fem.t.T)], cell_data={"PERM": [values]}), form)
    read = rtqmc.read_mesh(tmp_path / name)
    assert_close(conductivities({"kind": "cells", "name": "PERM"}, read), read.centres[0] - 499999, 1e-9)
    assert_close(
        np.sort(conductivities(rtqmc.CellValues(name="PERM"), read.refined())), np.sort(values).repeat(4), 1e-9
    )
    with pytest.raises(rtqmc.InputError, match="Did you mean 'PERM'"):
        conductivities(rtqmc.CellValues(name="PERMX"), read)


def test_cell_values_survive_refinement():
    values = np.array([1.0, 2.0, 4.0])
    field = rtqmc.Lognormal([0.3], quantity="conductivity", base=values)
    mesh = rtqmc.box_mesh([[0, 0], [3, 1]], [3, 1], "quadrilateral")
    outputs, keys = {"flow": rtqmc.Outflow("xmax")}, {"dirichlet": {"xmin": 1.75, "xmax": 0}}
    model = rtqmc.discretize(rtqmc.Problem(mesh, field, **keys))
    for finer in (model.on(mesh.refined(2)), rtqmc.discretize(rtqmc.Problem(mesh.refined(2), field, **keys))):
        assert outputs["flow"](finer.solve()) == pytest.approx(1.0, rel=1e-12)
    levels = rtqmc.estimate(model, outputs, levels=3, points=16).levels
    assert [level.outputs["flow"]["correction"] for level in levels[1:]] == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize("make", [lambda v: rtqmc.Raster.from_array(v, [0, 0], 1), lambda v: v[::-1].ravel()])
@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_gridded_data_stand_wherever_data_may(make, scheme):
    mesh = rtqmc.box_mesh([[0, 0], [3, 2]], [3, 2]).with_lines({"river": "y == 1 and x < 2", "wall": "x == 2"})
    steps = "(1 + (x > 1) + 2 * (x > 2))"

    def solution(data, level):
        field = rtqmc.Lognormal(
            [data], quantity="resistivity", base=data, anisotropy={"factors": [data, 1], "angle": data}
        )
        exchange = {"conductance": data, "head": data}
        keys = {"source": data, "dirichlet": {"ymin": data}, "neumann": {"ymax": data}, "leakage": exchange}
        problem = rtqmc.Problem(mesh, field, robin={"river": exchange}, barriers={"wall": level}, **keys)
        return rtqmc.discretize(problem, scheme).solve([0.2]).u

    assert_close(
        solution(make(np.array([[1.0, 2.0, 4.0]] * 2)), make(np.full((2, 3), 0.5))), solution(steps, 0.5), 1e-12
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3 4 5", "5 values. Give one for each cell: 6"),
        ("1 2\n" * 6, "2 columns"),
        ("1\n2\nthree\n4\n5\n6", "line 3"),
        ("1,5\n2,5\n3,5", "may be a decimal one or a separator"),
        ('"1,200"\n' * 6, "decimal mark or set off thousands"),
        ("1,2,,4,5,6,7", "line 1: a value is missing"),
        ("1\n2\n#N/A\n4\n5\n6\n7", "line 3: '#N/A' is not a number"),
        ("1 2 3 nan 5 6", "no data at"),
        ("1 2 3 0 5 6", "base is 0 at the point"),
    ],
)
def test_cell_values_that_do_not_serve_are_refused(tmp_path, text, cause):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(rtqmc.InputError, match=cause):
        conductivities(rtqmc.CellValues(file=tmp_path / "k.txt"))


def test_an_array_file_never_runs_code(tmp_path):
    np.save(tmp_path / "k.npy", np.array([print] * 6, dtype=object))
    with pytest.raises(rtqmc.InputError, match="not a whole array of numbers"):
        rtqmc.CellValues(file=tmp_path / "k.npy")
