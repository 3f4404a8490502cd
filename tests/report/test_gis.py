"""The files for GIS, as GDAL reads them."""

from pathlib import Path

import meshio
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely

WEST, SOUTH = 500_000, 6_000_000
STUDY = """
[mesh]
box = [[500000, 6000000], [501000, 6000600]]
cells = [50, 30]
cell = "{cell}"
crs = "EPSG:25832"
regions = {{ north = "y > 6000300" }}
[coefficient]
quantity = "conductivity"
base = 100.0
[problem]
dirichlet = "(x - 500000) / 100 + (y - 6000000) / 50"
wells = {{ "Süd" = {{ at = [500300, 6000200], pumping = {pumping} }} }}
[outputs]
head = {{ kind = "field", of = "u" }}
flux = {{ kind = "field", of = "flux", region = "north" }}
zone = {{ kind = "capture-zone", wells = "Süd", within = [0.001, 200], porosity = 0.2, thickness = 10.0 }}
spill = {{ kind = "travel-time", start = [500905, 6000303], porosity = 0.2, thickness = 10.0 }}
"""


def layer(folder, name):
    about, _, shapes, columns = pyogrio.raw.read(folder / "site.gpkg", layer=name)
    assert about["crs"] == "EPSG:25832"
    return shapely.from_wkb(shapes), dict(zip(about["fields"], columns, strict=True))


@pytest.fixture(params=["triangle", "quadrilateral"])
def run(request, tmp_path, command, blank_pictures):
    def run(pumping):
        (tmp_path / "site.toml").write_text(STUDY.format(cell=request.param, pumping=pumping), encoding="utf-8")
        command("run", tmp_path / "site.toml", "--points", 1, "--out", tmp_path / "out", "--json")
        return tmp_path / "out"

    return run


@pytest.mark.slow
def test_a_uniform_flow_lies_in_the_right_place(run):
    folder = run(1e-6)
    with rasterio.open(folder / "head.tif") as file:
        assert file.crs.to_epsg() == 25832
        assert next(file.sample([(WEST + 130, SOUTH + 510)]))[0] == pytest.approx(1.3 + 10.2, abs=0.11)
    with rasterio.open(folder / "flux.tif") as file:
        inside, outside = file.sample([(WEST + 700, SOUTH + 500), (WEST + 700, SOUTH + 100)])
        assert (file.descriptions[:2], inside[:2]) == (("flux_x", "flux_y"), pytest.approx([-1, -2]))
        assert np.isnan(outside).all()
    lines, columns = layer(folder, "contours_head")
    x, y = shapely.get_coordinates(shapely.centroid(lines)).T - [[WEST], [SOUTH]]
    assert columns["value"] == pytest.approx(x / 100 + y / 50, abs=0.3)
    (path,), columns = layer(folder, "paths_spill")
    assert path.coords[-1] == pytest.approx((WEST + 905 - 303 / 2, SOUTH), abs=0.01)
    assert (columns["time"][0], columns["end"][0]) == (pytest.approx(303, rel=1e-5), "ymin")


@pytest.mark.slow
def test_a_zone_has_its_area_and_holds_its_well(run):
    run(600.0)
    folder = run(600.0)  # which must replace the layers
    (well,), columns = layer(folder, "wells")
    assert (well.coords[0], columns["name"][0]) == ((WEST + 300, SOUTH + 200), "Süd")
    areas, columns = layer(folder, "zones_zone")
    (small,), (large,) = (areas[(columns["within"] == time) & (columns["chance"] == 0.5)] for time in (0.001, 200))
    assert (small.area, large.area) == (0, pytest.approx(600 * 200 / 2, rel=0.05))
    assert large.contains(well)


WALLED = """
[mesh]
box = [[500000, 6000000], [501000, 6000600]]
cells = [10, 6]
crs = "EPSG:25832"
lines = { wall = "x == 500500" }
[coefficient]
kind = "lognormal"
quantity = "conductivity"
modes = { kind = "matern", count = 4, length = 500, variance = 1e-6 }
[problem]
dirichlet = { xmin = 0.0, xmax = 10.0 }
barriers = { wall = 0.001 }
[outputs]
"""


@pytest.mark.slow
def test_contours_end_at_a_wall_and_a_field_may_be_named_site(study, command, blank_pictures):
    study.write_text(WALLED + 'site = { kind = "field", of = "u" }')
    command("run", study, "--points", 1, "--out", "out", "--set", "sampling.mesh_check=false")
    lines, columns = layer(Path("out"), "contours_site")
    x = shapely.get_coordinates(shapely.centroid(lines))[:, 0] - WEST
    assert len(x) > 3  # the wall resists as much as all the ground, so the head jumps from 2.5 to 7.5 there
    assert columns["value"] == pytest.approx(x / 200 + 5 * (x > 500), abs=0.2)
    assert len(list(Path("out").glob("*site*.png"))) == 3


@pytest.mark.slow
def test_a_map_of_sensitivity_is_written_for_gis(study, command, blank_pictures):
    study.write_text(WALLED + 'head = { kind = "point", of = "u", at = [500270, 6000310] }')
    command("sensitivity", study, "--points", 16, "--out", "out")
    cells = meshio.read("out/head-map.vtu")
    with rasterio.open("out/head-map.tif") as file:
        values = [value for (value,) in file.sample(cells.points[cells.cells[0].data].mean(axis=1)[:, :2])]
    assert values == pytest.approx(cells.cell_data["head_sensitivity"][0])
