"""The tables of inputs and of boreholes."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import box_mesh

import rtqmc
from rtqmc.report.inputs import borehole_table, input_tables
from rtqmc.results.site import Site
from rtqmc.study.units import checked_units

KEYS = {
    "coefficient": {
        "quantity": "conductivity",
        "base": {"sand": 8.0},
        "modes": [{"region": "sand", "modes": {"length": 3.0}}],
    },
    "problem": {
        "source": {"kind": "raster", "digest": "ab" * 32},
        "leakage": {"conductance": 0.01, "head": 3.0},
        "wells": {"A": {"at": [1.0, 2.5], "pumping": 500.0}, "head": {"at": [0, 0], "pumping": "rate", "new": True}},
    },
    "later": {"times": list(range(100))},
}
MAP = rtqmc.box_mesh([[500_000, 6_000_000], [501_000, 6_001_000]], 2)


def tables(mesh, units):
    found = input_tables(KEYS, Site(mesh, units=checked_units(units, mesh)))
    return {table.title.split("[")[1][:-1]: [table.headings, *table.rows] for table in found}


def test_every_key_is_in_a_table_even_one_that_the_report_has_never_seen():
    found = tables(MAP.with_crs("EPSG:25832"), {"time": "d"})
    assert found["problem.wells"] == [
        ["name", "at (m)", "pumping (m³/d)", "new"],
        ["A", "1, 2.5", "500", ""],
        ["head", "0, 0", "rate", "yes"],
    ]
    assert found["problem"][1] == ["source", "raster, digest abababababab…", "m/d"]
    assert found["coefficient.modes"] == [["name", "length (m)"], ["sand", "3"]]
    assert found["later"] == [["key", "value"], ["times", "0, 1, … 100 in all"]]


@pytest.mark.parametrize(
    ("mesh", "units", "expected"),
    [
        (MAP, {"length": "ft", "time": "s", "view": "plan"}, ("ft²/s", "1/s")),
        (MAP, {"length": "m", "view": "section"}, ("m/T", "1/(m T)")),
        (MAP, {}, ("L²/T in a plan, L/T in a section", "1/T in a plan, 1/(L T) in a section")),
        (box_mesh("tetrahedron", 1), {"length": "m", "time": "d"}, ("m/d", "1/(m d)")),
    ],
)
def test_units_follow_from_the_equations_and_none_is_guessed(mesh, units, expected):
    found = tables(mesh, units)
    assert (found["coefficient.base"][1][2], found["problem.leakage"][1][2]) == expected


@pytest.mark.parametrize(
    ("units", "cause"),
    [({"length": "ft"}, "crs has 'm'"), ({"time": 1}, "label in quotes"), ({"view": "map"}, "plan"), ("m", "units")],
)
def test_bad_units_are_refused(units, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        checked_units(units, MAP.with_crs("EPSG:25832"))


def test_boreholes_are_listed_by_name_beside_the_kriged_values_and_names_change_no_fingerprint(tmp_path):
    (file := Path(tmp_path, "wells.csv")).write_text("ID,x,value\nOld mill,0.2,6\nGap,0.4,\n007,0.7,1\n")

    def problem(**keys):
        wells, modes = rtqmc.Measurements(file, error=0.5, **keys), rtqmc.Exponential(length=0.5, count=8)
        field = rtqmc.Lognormal(modes, quantity="conductivity", base=2.0, measurements=wells)
        with pytest.warns(rtqmc.RtqmcWarning, match="no value"):
            return rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, source=1)

    assert problem(name="ID").describe() == problem().describe()
    rtqmc.estimate(rtqmc.discretize(problem(name="ID")), {"u": rtqmc.Average("u")}, points=2).save(tmp_path / "r.json")
    table = borehole_table(rtqmc.load_result(tmp_path / "r.json"), Site(None))
    columns = dict(zip(table.headings, zip(*table.rows, strict=True), strict=True))
    assert (columns["name"], columns["measured"]) == (("Old mill", "007"), ("6", "1"))
    covariance, logs = np.exp(-np.array([[0, 1], [1, 0]])), np.log([3, 0.5])
    kriged = 2 * np.exp(covariance @ np.linalg.solve(covariance + 0.25 * np.eye(2), logs))
    assert np.array(columns["modelled"], float) == pytest.approx(kriged, rel=5e-3)
    assert np.array(columns["from the others"], float) == pytest.approx(2 * np.exp(logs[::-1] / np.e / 1.25), rel=5e-3)


LAYERED = """
units = { length = "m", time = "d" }
[mesh]
box = [0, 1000]
cells = 4
top = 0.0
layers = [{ name = "sand", bottom = -12.0 }, { name = "clay", bottom = "-20 - x / 100" }]
[coefficient]
quantity = "conductivity"
base = { sand = 10.0, clay = 0.002 }
[problem]
source = { kind = "raster", file = "rain.asc" }
dirichlet = { xmin = 0.0 }
[outputs]
head = { kind = "average", of = "u" }
"""


def test_the_report_shows_what_a_result_knows_only_by_a_digest_with_its_overrides(study, command, blank_pictures):
    study.write_text(LAYERED)
    Path("rain.asc").write_text("ncols 2\nnrows 2\nxllcorner -500\nyllcorner -1000\ncellsize 1000\n1 2\n3 4\n")
    command("run", study, "--out", "out", "--set", "mesh.top=2.5")
    page = Path("out/report.html").read_text(encoding="utf-8")
    rows = [re.findall("<t[dh].*?>(.*?)</t[dh]>", row) for row in re.findall("<tr>.*", page)]
    assert ["top", "2.5", "m"] in rows
    assert rows[rows.index(["name", "bottom (m)"]) + 2] == ["clay", "-20 - x / 100"]
    assert ["source", "raster, file rain.asc", "1/d"] in rows
    assert ["sand", "10", "m/d"] in rows


def test_only_a_2d_mesh_has_a_view():
    with pytest.raises(rtqmc.InputError, match="this one is 3D"):
        checked_units({"view": "plan"}, box_mesh("tetrahedron", 1))


def test_with_an_aquifer_a_plans_coefficient_is_a_conductivity(study, command, monkeypatch, blank_pictures):
    study.write_text("""
        units = { length = "m", time = "d", view = "plan" }
        mesh = { box = [[0, 0], [1000, 600]], cells = [5, 3] }
        coefficient = { quantity = "conductivity", base = 10.0 }
        aquifer = { bottom = 0.0, water_table = true }
        problem = { source = 1e-3, dirichlet = { xmin = 20.0 } }
        outputs = { head = { kind = "average", of = "u" } }
    """)
    drawn = []
    monkeypatch.setattr("rtqmc.report.pictures.plot_map", lambda target, site, layers: drawn.extend(layers))
    command("run", study, "--out", "out")
    assert [(layer.title, layer.unit, layer.values.max()) for layer in drawn] == [
        ("conductivity", "m/d", pytest.approx(10))
    ]
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<td>base</td><td>10</td><td>m/d</td>" in page
    assert "<td>bottom</td><td>0</td><td>m</td>" in page
