"""Meshes from outlines, against areas, lengths and flows that are known."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from support import ROOT

import rtqmc
from rtqmc import InputError, RtqmcWarning, outline_mesh
from rtqmc.base.errors import quietly
from rtqmc.mesh.gis import triangulation
from rtqmc.mesh.well_table import read_wells
from rtqmc.study import kept_mesh

pytestmark = pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")

BOX = [[0, 0], [1000, 0], [1000, 600], [0, 600]]
UTM, CORNER = "EPSG:25832", np.array([500_000.0, 5_700_000.0])
FREYBERG = ROOT.parent / "shared" / "published" / "freyberg" / "gis"
UNIFORM = rtqmc.Lognormal(quantity="conductivity", base=1.0)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, geometries, crs=UTM, layer=None, **columns):
    """Write geometries that are given from the site's corner, in the system `crs`."""
    onto = pyproj.Transformer.from_crs(UTM, crs or UTM, always_xy=True)
    placed = shapely.transform(
        geometries, lambda p: np.c_[(*onto.transform(*(p[:, :2] + CORNER).T), *p.T[2:])], include_z=geometries[0].has_z
    )
    kind = placed[0].geom_type + " Z" * placed[0].has_z
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = [np.array(each, dtype=object if isinstance(each[0], str) else None) for each in columns.values()]
        pyogrio.raw.write(name, shapely.to_wkb(placed), values, list(columns), layer=layer, crs=crs, geometry_type=kind)
    return name


def sizes(mesh):
    return mesh.summary()["regions"] | mesh.summary()["boundaries"]


def said(mesh, words):
    return any(words in repair for repair in mesh.repairs)


def smallest_angle(mesh):
    sides = np.sort(mesh.facet_measures[mesh.fem.t2f], axis=0)
    return np.degrees(np.arcsin(2 * mesh.cell_measures / sides[1] / sides[2])).min()


def test_the_mesh_follows_its_shapes_and_grades_its_sizes():
    mesh = outline_mesh(
        BOX,
        50,
        holes=[[100, 400], [200, 400], [200, 500], [100, 500]],
        lines={"fault": [[300, 0], [700, 300]]},
        regions={"sand": [[500, -50], [1200, -50], [1200, 700], [500, 700]], "clay": "rest"},
        boundaries={"inlet": [[0, 130], [0, 475]], "east": "x == 1000", "walls": "rest"},
        wells={"W": {"at": [811.3, 402.7]}},
        size_at_wells=2,
        size_at_lines=10,
    )
    exact = {"sand": 300_000, "clay": 290_000, "fault": 500, "inlet": 345, "east": 600, "walls": 3600 - 945}
    assert sizes(mesh) == pytest.approx(exact, rel=1e-12)
    assert mesh.repairs == ()
    assert smallest_angle(mesh) >= 25
    distances = np.linalg.norm(mesh.vertices.T - [811.3, 402.7], axis=1)
    assert distances.min() < 1e-10
    assert mesh.facet_measures[(mesh.fem.facets == distances.argmin()).any(axis=0)].mean() == pytest.approx(2, rel=0.3)
    assert mesh.facet_measures[mesh.boundary("fault")].max() < 10.5
    assert mesh.facet_measures.max() < 1.5 * 50
    neighbours = mesh.cell_measures[mesh.fem.f2t[:, mesh.fem.f2t[1] >= 0]]
    assert (neighbours.max(axis=0) / neighbours.min(axis=0)).max() < 3


def test_two_zones_in_series_pass_their_exact_flow_despite_a_sliver():
    west, east = [[0.4, -0.3], [400, 0], [400, 600], [0, 600.2]], [[400.8, 0], [1000, 0], [1000, 600], [399.3, 600]]
    mesh = outline_mesh(BOX, 100, regions={"west": west, "east": east}, boundaries={"a": "x == 0", "b": "x == 1000"})
    assert said(mesh, "slivers of regions.east within the tolerance")
    field = rtqmc.Lognormal(quantity="conductivity", base={"west": 1.0, "east": 6.0})
    solution = rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"a": 1, "b": 0})).solve()
    assert rtqmc.Outflow("b")(solution) == pytest.approx(600 / (400 / 1 + 600 / 6), rel=1e-10)


def test_lines_that_miss_or_overshoot_are_joined():
    lines = {"main": [[2, 300], [500, 300], [500, 300], [1080, 300]], "short": [[200, 600], [200, 302]]}
    mesh = outline_mesh(BOX, 100, lines=lines | {"long": [[700, 0], [700, 303]]})
    assert sizes(mesh) == pytest.approx({"main": 1000, "short": 300, "long": 300})
    assert said(mesh, "Cut off a length of 80 of lines.main")
    assert said(mesh, "moved it by up to 3, at (700, 303)")
    assert said(mesh, "Dropped 1 repeated")


def test_near_misses_beyond_the_tolerance_are_left_with_a_warning():
    with pytest.warns(RtqmcWarning, match=r"lines.wall ends at \(500, 592\), 8 from"):
        assert sizes(outline_mesh(BOX, 100, lines={"wall": [[500, 0], [500, 592]]}))["wall"] == pytest.approx(592)
    assert sizes(outline_mesh(BOX, 100, lines={"wall": [[500, 0], [500, 592]]}, tolerance=9))["wall"] == 600
    with pytest.warns(RtqmcWarning, match="regions.sand has a gap"):
        outline_mesh(BOX, 100, regions={"sand": [[0, 0], [988, 0], [988, 600], [0, 600]], "clay": "rest"})
    with pytest.warns(RtqmcWarning, match="boundaries.lake leaves out"):
        outline_mesh(BOX, 100, boundaries={"lake": [[0, 0], [0, 300], [-9, 310], [-9, 600]]})


def test_a_finely_digitized_line_costs_no_more_cells_and_stays_in_place():
    def meshed(count):
        x = np.linspace(0, 1000, count)
        return outline_mesh(BOX, 100, lines={"river": np.c_[x, 300 + 100 * np.sin(x / 150)]})

    mesh = meshed(20_000)
    assert mesh.cell_count < 1.3 * meshed(25).cell_count
    x, y = mesh.vertices[:, mesh.fem.facets[:, mesh.boundary("river")].ravel()]
    assert np.abs(y - 300 - 100 * np.sin(x / 150)).max() < 1.25 * np.hypot(1, 100 / 150)


def test_a_thin_zone_and_a_well_beside_a_line_are_kept():
    wall = [[600, 0], [601, 0], [601, 400], [600, 400]]
    wells = {"beside": {"at": [300.5, 222]}, "on": {"at": [300, 444]}, "again": {"at": [300, 444]}}
    mesh = outline_mesh(BOX, 100, regions={"wall": wall}, lines={"river": [[300, 0], [300, 600]]}, wells=wells)
    assert sizes(mesh) == pytest.approx({"wall": 400, "river": 600})
    for well in wells.values():
        assert np.linalg.norm(mesh.vertices.T - well["at"], axis=1).min() < 1e-10
    with pytest.raises(InputError, match=r"regions.wall"):
        outline_mesh(BOX, 100, regions={"wall": wall}, tolerance=5)


@pytest.mark.parametrize("gap", [1e-5, 0.01, 0.3])
def test_wells_very_near_an_edge_or_a_joined_corner_leave_no_flat_cell(gap):
    zones = {"west": [[0, 0], [400, 0], [430, 300], [400, 600], [0, 600]]}
    zones["east"] = [[400, 0], [1000, 0], [1000, 600], [400, 600], [430 + gap, 300]]
    wells = {"corner": {"at": [430 + gap, 300]}, "edge": {"at": [gap, 217.3]}}
    mesh = outline_mesh(BOX, 100, regions=zones, wells=wells)
    assert smallest_angle(mesh) > 20
    assert sizes(mesh) == pytest.approx({"west": 249_000, "east": 351_000})


def test_a_repair_says_how_far_a_line_has_moved_in_all():
    # Each corner draws the line to itself, and so within reach of the next.
    lines = {f"spur{i}": [[x, 0], [x, 300 - 4.5 * (i + 1)]] for i, x in enumerate((500, 520, 540))}
    with quietly():
        mesh = outline_mesh(BOX, 100, lines=lines | {"river": [[0, 300], [1000, 300]]})
    assert mesh.vertices[1, mesh.fem.facets[:, mesh.boundary("river")]].min() == pytest.approx(300 - 13.5)
    assert said(mesh, "lines.river within the tolerance of 5. That moved it by up to 13.5")


def test_a_line_that_the_tolerance_shortens_or_drops_is_reported():
    hairpin = [[100, 300], [900, 300], [900, 303], [100, 303]]
    with pytest.warns(RtqmcWarning, match="lines.river is 1603 long as drawn, but 800 in the mesh"):
        outline_mesh(BOX, 100, lines={"river": hairpin})
    assert sizes(outline_mesh(BOX, 100, lines={"river": hairpin}, tolerance=0.5))["river"] == pytest.approx(1603)
    mesh = outline_mesh(BOX, 100, lines={"river": [hairpin[:2], [[500, 100], [502, 100]]]})
    assert said(mesh, "Left out 1 part(s) of lines.river")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_noisy_zones_under_tangled_lines_still_tile_the_outline(seed):
    random, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 9)[:-1] + seed
    outline = shapely.Polygon(1000 * np.c_[np.cos(angles), np.sin(angles)] + CORNER)
    centres = shapely.multipoints(random.uniform(-600, 600, (6, 2)) + CORNER)
    zones = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(centres, extend_to=outline)), outline)
    rings = [shapely.get_coordinates(zone.segmentize(random.uniform(20, 300)))[:-1] for zone in zones]
    regions = {f"z{i}": ring + random.uniform(-1, 1, ring.shape) / 10 ** (seed % 6) for i, ring in enumerate(rings)}
    lines = {f"l{i}": CORNER + random.normal(0, 120, (40, 2)).cumsum(axis=0) for i in range(3)}
    with quietly():  # random lines have near misses
        mesh = outline_mesh(outline.exterior.coords[:], 150, regions=regions, lines=lines)
    assert mesh.measure == pytest.approx(outline.area, rel=1e-10)
    assert np.array_equal(np.sort(np.concatenate(list(mesh.regions.values()))), np.arange(mesh.cell_count))
    for name, zone in zip(regions, zones, strict=True):
        assert abs(sizes(mesh)[name] - zone.area) < 7.5 * zone.length / 4


def test_files_of_every_format_and_system_meet_in_the_outlines():
    write("site.gpkg", [shapely.Polygon(BOX), shapely.box(1200, 0, 1300, 100)], layer="site")
    streams = [shapely.MultiLineString([[[0, 100], [400, 100]], [[400, 100], [400, 600]]])] * 2
    streams[1] = shapely.MultiLineString([[[700, 0], [700, 600]]])
    write("streams.geojson", streams, "EPSG:4326", NAME=["Aue", "Bach"])
    write("zones.shp", [shapely.box(0, 0, 250, 600), shapely.box(250, 0, 1300, 600)], "EPSG:25833", UNIT=[1, 2])
    write("lake.shp", [shapely.box(900, 500, 1100, 700)], None)
    mesh = outline_mesh(
        "site.gpkg",
        100,
        lines={"river": {"file": "streams.geojson", "where": {"name": "Aue"}}},
        regions={"gravel": {"file": "zones.shp", "where": {"UNIT": 1}}},
        boundaries={"lake": "lake.shp"},
    )
    assert sizes(mesh) == pytest.approx({"river": 900, "gravel": 150_000, "lake": 200}, rel=1e-6)
    assert mesh.measure == pytest.approx(610_000)
    assert all(said(mesh, words) for words in ("2 separate parts", "Took zones.shp", "lake.shp names no coordinate"))
    assert pickle.loads(pickle.dumps(mesh.refined())).crs == UTM


@pytest.mark.parametrize(
    ("name", "crs", "words"), [("a.geojson", "EPSG:4326", "in degrees"), ("a.shp", "EPSG:3857", "1.6.* times those")]
)
def test_degrees_and_stretched_maps_are_never_taken_for_metres(name, crs, words):
    write(name, [shapely.Polygon(BOX)], crs)
    with pytest.raises(InputError, match=f"{words}.*EPSG:32632"):
        outline_mesh(name, 100)
    assert outline_mesh(name, 100, crs=UTM).measure == pytest.approx(600_000, rel=1e-6)


def test_an_outline_without_a_system_takes_only_one_that_suits_it():
    site, river = write("site.shp", [shapely.Polygon(BOX)], None), [shapely.LineString([[0, 100], [1000, 100]])]
    assert outline_mesh(site, 200, lines={"river": write("utm.shp", river)}).crs == UTM
    lines = {"river": write("other.shp", river, "EPSG:31467")}
    with pytest.raises(InputError, match=r"names no coordinate system.*Gauss-Kruger.*Give its own as crs"):
        outline_mesh(site, 200, lines=lines)
    assert sizes(outline_mesh(site, 200, lines=lines, crs=UTM))["river"] == pytest.approx(1000)


@pytest.mark.parametrize("name", ["site.shp", "site.gpkg", "site.geojson"])
def test_a_gis_file_in_place_of_a_mesh_is_sent_to_the_outline(name):
    with pytest.raises(InputError, match=r"as \[mesh\] outline"):
        rtqmc.read_mesh(write(name, [shapely.Polygon(BOX)]))


def test_degrees_without_a_system_are_refused_unless_declared_to_be_lengths():
    write("a.shp", [shapely.Polygon(BOX)], "EPSG:4326")
    Path("a.prj").unlink()
    for outline, crs in (("a.shp", None), ("a.shp", UTM), ([[9, 51], [9.1, 51], [9, 51.1]], None)):
        with pytest.raises(InputError, match="look like degrees"):
            outline_mesh(outline, 100, crs=crs)
    with pytest.raises(InputError, match="looks like degrees"):
        rtqmc.box_mesh([[9, 51], [9.1, 51.1]], [2, 2]).with_crs(UTM)
    Path("w.geojson").write_text(json.dumps({"type": "Point", "coordinates": [9, 51]}))
    wells = {"file": "w.geojson", "pumping": 1}
    with pytest.raises(InputError, match="in degrees"):
        rtqmc.Problem(outline_mesh(BOX, 200), UNIFORM, wells=wells, dirichlet=0)
    mesh = outline_mesh(BOX, 200, wells=wells, crs="local")
    assert (mesh.crs, rtqmc.Problem(mesh, UNIFORM, wells=wells, dirichlet=0).wells["well-1"].at) == (None, (9, 51))


def test_a_crs_changes_no_digest_and_is_held_to_rasters():
    plain = rtqmc.box_mesh([CORNER, CORNER + 100], [2, 2])
    assert plain.with_crs(UTM).digest == plain.digest
    Path("k.asc").write_text("ncols 1\nnrows 1\nxllcorner 500000\nyllcorner 5700000\ncellsize 100\n2.5\n")
    Path("k.prj").write_text(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    rtqmc.Problem(plain.with_crs(UTM), UNIFORM, source=rtqmc.Raster("k.asc"))
    with pytest.raises(InputError, match=r"k.asc is in .* and the mesh is in .*33N"):
        rtqmc.Problem(plain.with_crs("EPSG:25833"), UNIFORM, source=rtqmc.Raster("k.asc"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"outline": [[0, 0], [90, 90], [90, 0], [0, 90]]}, r"self-intersection at \(45 45\)"),
        ({"outline": [[0, 0], [1, 1]]}, "at least 3 different points"),
        ({"outline": "missing.shp"}, "missing.shp"),
        ({"outline": "text.shp"}, "not the kind of file"),
        ({"outline": "text.geojson"}, "not valid GeoJSON"),
        ({"outline": "line.shp"}, r"feature 0 of line.shp \(NAME = Aue\), at \(500000, 5700000\), is a LineString"),
        ({"lines": {"r": {"file": "line.shp", "where": {"NAME": "Au"}}}}, "no feature has NAME = 'Au'.*'Aue'"),
        ({"lines": {"r": [[5000, 0], [6000, 0]]}}, "lines.r.*nothing within the outline"),
        ({"boundaries": {"b": [[100, 100], [200, 200]]}}, "runs along no part of the outline"),
        ({"regions": {"a": "rest", "b": "rest"}}, "both 'a' and 'b'"),
        ({"regions": {"a": BOX, "b": "rest"}}, "leave no rest"),
        ({"wells": {"W": {"at": [1030, 10]}}}, r"'W' at \(1030, 10\) is 30 outside"),
        ({"size": 1e-3}, "Give larger sizes"),
        ({"size_at_lines": 500}, "above size"),
        ({"crs": "EPSG:4326"}, "projected system"),
        ({"crs": "nonsense"}, "no known coordinate system"),
    ],
)
def test_bad_input_is_refused(keys, words):
    write("line.shp", [shapely.LineString([[0, 0], [10, 10]])], NAME=["Aue"])
    for name in ("text.shp", "text.geojson"):
        Path(name).write_text("hello")
    with pytest.raises(InputError, match=words):
        outline_mesh(**{"outline": BOX, "size": 100} | keys)


@pytest.mark.skipif(not FREYBERG.exists(), reason="the published files are not here")
def test_the_freyberg_shapefiles_mesh_as_they_are():
    extent, zones = FREYBERG / "model_extent.shp", FREYBERG / "bedrock_outcrop_hole.shp"
    wells = {"file": FREYBERG / "wells_locations.shp", "name": "Wellname", "pumping": "Q", "scale": -1}
    active = outline_mesh({"file": zones, "where": {"ACTIVE": 1}}, 250, wells=wells)
    assert active.measure == pytest.approx(44013773.955, rel=1e-6)  # the file's own Shape_Area
    assert rtqmc.Problem(active, UNIFORM, wells=wells, dirichlet=0).wells["Well1"].pumping == 0.0082
    holed = outline_mesh(extent, 250, holes=zones, lines={"river": [[3625, 10000], [3625, 0]]}, wells=wells)
    assert holed.measure == pytest.approx(5e7 - 3531487.3, rel=1e-6)


def test_an_active_area_among_the_holes_is_left_out_but_a_sea_is_in_doubt():
    outcrop, sea = shapely.box(200, 200, 300, 400), shapely.box(400, 0, 1000, 600)
    write("extent.shp", [shapely.Polygon(BOX)], None)
    for active in (shapely.Polygon([[0, 100], *BOX[1:]]) - outcrop, shapely.Polygon(BOX)):
        mesh = outline_mesh("extent.shp", 100, holes=write("holes.shp", [active, outcrop], None, ACTIVE=[1, 0]))
        assert mesh.measure == pytest.approx(600_000 - 20_000)
        assert said(mesh, "Took feature 0 of holes.shp (ACTIVE = 1)")
    for polygons in ([sea, outcrop], [active]):
        with pytest.raises(InputError, match=r"feature 0 of holes.shp.* hardly a hole"):
            outline_mesh("extent.shp", 100, holes=write("holes.shp", polygons, None))


def test_wells_come_from_a_table_or_from_points():
    Path("w.csv").write_text("ID;East;North;Rate;Top\nA;500100,5;5700200;12,5;-3\nB;500700;5700300;-4;-5\n")
    table = {"file": "w.csv", "name": "ID", "x": "East", "y": "North", "pumping": "Rate"}
    typed = {"A": {"at": [500100.5, 5700200.0], "pumping": 12.5}, "B": {"at": [500700.0, 5700300.0], "pumping": -4.0}}
    mesh = outline_mesh(BOX + CORNER, 100, wells=table, crs=UTM)
    by_file, by_hand = (rtqmc.Problem(mesh, UNIFORM, wells=wells, dirichlet=0) for wells in (table, typed))
    assert by_file.describe() == by_hand.describe()
    assert read_wells(table | {"radius": 0.1}, None, [])["B"]["radius"] == 0.1
    write("w.gpkg", shapely.points([[100.5, 200], [700, 300]]), "EPSG:4326", ID=["A", "A"], Q=[-1.0, -2.0])
    with pytest.warns(RtqmcWarning, match="scale = -1"):
        wells = rtqmc.Problem(mesh, UNIFORM, wells={"file": "w.gpkg", "pumping": "Q"}, dirichlet=0).wells
    assert wells["well-1"].at == pytest.approx(typed["A"]["at"], abs=1e-5)
    with pytest.raises(InputError, match="have the name 'A'"):
        outline_mesh(BOX + CORNER, 100, wells={"file": "w.gpkg", "name": "ID", "pumping": 1}, crs=UTM)
    Path("w.csv").write_text("ID,East,North,Rate\nA,500100,5700200,\nB,500700,5700300,4\n")
    with pytest.raises(InputError, match="line 2: a value is missing"):
        rtqmc.Problem(mesh, UNIFORM, wells=table, dirichlet=0)


@pytest.mark.parametrize("keys", [{"attribute": "z"}, {"ends": [20, 10]}, {"ends": ["UP", "DOWN"]}])
def test_a_river_whose_stage_is_the_aquifers_head_exchanges_nothing(keys):
    reaches = shapely.linestrings([[[0, 0, 20], [300, 120, 17]], [[300, 120, 17], [1000, 400, 10]]])
    write("river.shp", reaches, "EPSG:4326", UP=[20, 17], DOWN=[17, 10], BED=[1.0, 3.0])
    mesh = outline_mesh(BOX + CORNER, 100, lines={"river": "river.shp"}, boundaries={"edge": "rest"}, crs=UTM)
    river = {"head": rtqmc.LineValues("river.shp", **keys), "conductance": 5.0}
    problem = rtqmc.Problem(mesh, UNIFORM, dirichlet={"edge": "20 - (x - 500000) / 100"}, robin={"river": river})
    assert rtqmc.Outflow("river")(rtqmc.discretize(problem).solve()) == pytest.approx(0, abs=1e-6)


def test_each_reach_takes_water_by_its_own_conductance():
    write("river.shp", shapely.linestrings([[[0, 300], [400, 300]], [[400, 300], [1000, 300]]]), BED=[1e-9, 3e-9])
    lines = {"river": "river.shp", "lower": {"file": "river.shp", "where": {"BED": 3e-9}}}
    mesh = outline_mesh(BOX + CORNER, 100, lines=lines, boundaries={"edge": "rest"})
    river = {"head": 0.0, "conductance": {"kind": "line", "file": "river.shp", "attribute": "BED"}}
    solution = rtqmc.discretize(rtqmc.Problem(mesh, UNIFORM, dirichlet={"edge": 1}, robin={"river": river})).solve()
    flows = [rtqmc.Outflow(name)(solution) for name in lines]
    assert flows == pytest.approx([400e-9 + 1800e-9, 1800e-9], rel=1e-5)  # beds so tight leave the head at 1
    with pytest.raises(InputError, match="has no heights"):
        rtqmc.LineValues("river.shp", attribute="z")
    with pytest.raises(InputError, match="ends are in doubt"):
        rtqmc.LineValues(points=[[[0, 0], [1, 0]], [[2, 0], [1, 0]]], ends=[2, 1])


@pytest.mark.slow
@pytest.mark.parametrize("out", [(), ("--out", "kept")])
def test_a_run_resumes_on_its_mesh_after_the_mesher_has_changed(command, monkeypatch, out):
    Path("site").mkdir()
    write("site/site.shp", [shapely.Polygon(BOX)])
    Path("site/w.csv").write_text("x,y,Q\n500300,5700200,5\n")
    Path("site/s.toml").write_text(
        '[mesh]\noutline = "site.shp"\nsize = 200\nregions = { all = { file = "site.shp" } }\n'
        'lines = { r = [[500600, 5700000], [500700, 5700600]] }\nboundaries = { edge = "rest" }\n'
        '[coefficient]\nquantity = "conductivity"\nkind = "lognormal"\nmodes = [0.5]\n'
        '[problem]\ndirichlet = { edge = 0 }\nwells = { file = "w.csv", pumping = "Q" }\n'
        '[sampling]\npoints = 4\nshifts = 4\nmesh_check = false\n[outputs]\ne = { kind = "energy" }\n'
    )
    run, first = ("run", "site/s.toml", "--workers", "1", "--no-report", *out), rtqmc.read_study("site/s.toml")
    assert command(*run).status == 0
    monkeypatch.setattr(triangulation, "_GROWTH", 0.4)
    assert rtqmc.read_study("site/s.toml").problem.mesh.digest != first.problem.mesh.digest
    assert command(*run, "--points", "8").status == 0
    (written,) = Path().rglob("mesh.msh")
    assert rtqmc.read_mesh(written).cell_count == first.problem.mesh.cell_count
    again = rtqmc.read_study("site/s.toml", {"mesh.file": str(written.absolute())}).problem.mesh
    assert sizes(again) == pytest.approx(sizes(first.problem.mesh))
    next(Path().rglob("outline-*.npz")).write_bytes(b"PK")
    assert "is damaged" in command(*run).err
    assert command(*run, "--overwrite").status == 0


@pytest.mark.slow
def test_a_stored_run_resumes_on_its_kept_mesh_without_the_mesher(command, monkeypatch):
    shutil.copytree(ROOT / "tests" / "data" / "format-1-outline", ".", dirs_exist_ok=True)
    monkeypatch.delattr(kept_mesh, "outline_mesh")
    run = ("run", "site.toml", "--workers", "1", "--no-report", "--points", "8", "--json", "--out")
    resumed = command(*run, "site")
    assert resumed.status == 0, resumed.err
    assert "lines.river ends at" in resumed.err  # as when it was meshed
    assert rtqmc.load_result("site").solves == 32
    # All recharge that is not pumped leaves by the river.
    assert resumed.json["outputs"]["baseflow"]["mean"] == pytest.approx(600_000 * 1e-3 - 100)
    Path("site/checkpoint.npz").unlink()
    assert command(*run, "site").json["outputs"]["head"]["mean"] == pytest.approx(
        resumed.json["outputs"]["head"]["mean"]
    )
