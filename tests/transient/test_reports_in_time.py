"""The report and the files of a study in time."""

import csv
import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import rtqmc
from rtqmc.report.hydrographs import is_logarithmic

# A closed basin: with a storage of 0.5, the head rises by 2 × rain a day for 10 days, and then falls as fast for 5.
STUDY = """
units = { length = "m", time = "d", view = "plan" }
mesh = { box = [[0, 0], [40, 20]], cells = [4, 2] }
coefficient = { quantity = "conductivity" }
random = { rain = { distribution = "uniform", low = 0.5, high = 1.5 } }
time = { start = 2020-01-01, times = [5, 10, 15], initial = 0 }
sampling = { points = 32, mesh_check = false }
[problem]
dirichlet = {}
storage = 0.5
source = { times = [0, 10], values = [1, -1], scale = "rain" }
[outputs]
level = { kind = "average", of = "u", unit = "m", quantiles = [0.25, 0.75], above = [20] }
pair = { kind = "point", of = "u", at = [[3, 4], [31, 12]] }
head = { kind = "field", of = "u", times = [5, 10] }
"""


@pytest.fixture
def study(tmp_path):
    (path := tmp_path / "basin.toml").write_text(STUDY)
    return path


def played(path, name):
    """The mean of an array at each time that a list for ParaView names."""
    root = ElementTree.parse(path).getroot()
    assert (root.tag, root.get("type")) == ("VTKFile", "Collection")
    return {
        float(entry.get("timestep")): meshio.read(path.parent / entry.get("file")).cell_data[name][0].mean()
        for entry in root.find("Collection")
    }


def columns(path):
    with path.open(encoding="utf-8") as file:
        return {heading: values for heading, *values in zip(*csv.reader(file), strict=True)}


def test_a_run_reports_its_series_and_leaves_no_files_of_other_times(study, command):
    out = study.parent / "out"
    assert command("run", study, "--out", out, "--workers", 1).status == 0
    assert played(out / "head.pvd", "head") == pytest.approx({5: 10, 10: 20}, rel=0.01)
    level = columns(out / "level.series.csv")
    assert level["date"] == ["2020-01-06 00:00:00", "2020-01-11 00:00:00", "2020-01-16 00:00:00"]
    for heading, expected in {"mean": [10, 20, 10], "quantile 0.75": [12.5, 25, 12.5]}.items():
        assert np.array(level[heading], float) == pytest.approx(expected, rel=0.02)
    assert np.array(level["chance above 20"], float) == pytest.approx([0, 0.5, 0], abs=0.02)
    assert float(columns(out / "pair.series.csv")["mean (31, 12)"][1]) == pytest.approx(20, rel=0.01)
    page = (out / "report.html").read_text(encoding="utf-8")
    for words in (
        "On 2020-01-16, the",
        "its average is highest on 2020-01-11 (20",
        "above 20 m is greatest on 2020-01-11",
        "A band lies between two quantiles",
        "one standard deviation to either side",
        "The mean of “head” on 2020-01-06",
        "1 from time 0, -1 from time 10; all multiplied by rain",
    ):
        assert words in page

    only_one = 'outputs={head={kind="field", of="u", times=[15]}}'
    assert command("run", study, "--out", out, "--workers", 1, "--overwrite", "--set", only_one).status == 0
    assert {file.name for file in out.glob("head*")} == {"head.pvd", "head.time-1.vtu", "head.time-1.png"}
    assert not list(out.glob("*.series.*"))

    marker = json.loads((out / "rtqmc-study.json").read_text())  # as if fewer points had chosen another time to map
    (out / "rtqmc-study.json").write_text(json.dumps(marker | {"files": [*marker["files"], "head.time-2.png"]}))
    (out / "head.time-2.png").touch()
    assert command("run", study, "--out", out, "--workers", 1, "--set", only_one).status == 0
    assert {file.name for file in out.glob("head*")} == {"head.pvd", "head.time-1.vtu", "head.time-1.png"}


def test_solve_prints_and_writes_its_series(study, command):
    done = command("solve", study, "--out", out := study.parent / "out")
    assert done.status == 0
    rows = [line.split() for line in done.out.splitlines()]
    assert ["10", "2020-01-11", "20.0000", "(20.0000,", "20.0000)"] in rows
    assert ["storage", "storage", "800", "0"] in rows
    assert played(out / "solution.pvd", "u") == pytest.approx({5: 10, 10: 20, 15: 10})
    assert np.array(columns(out / "level.solution.csv")["value"], float) == pytest.approx([10, 20, 10])
    assert json.loads((out / "result.json").read_text())["times"]["head"] == [5, 10]


def test_solve_follows_a_water_table(study, command):
    changes = [
        "aquifer={bottom=-5, water_table=true}",
        "problem.specific_yield=0.5",
        "aquifer.top=100",
        "time.tolerance=0.01",
    ]
    done = command("solve", study, "--seed", 1, "--out", study.parent / "out", *(f"--set={each}" for each in changes))
    assert done.status == 0, done.err
    heads, thicknesses = (played(study.parent / "out" / "solution.pvd", name) for name in ("u", "thickness"))
    assert thicknesses == pytest.approx({time: head + 5 for time, head in heads.items()}, rel=1e-4)


def test_a_series_goes_to_a_gis_time_by_time(study, command):
    rasterio, pyogrio = pytest.importorskip("rasterio"), pytest.importorskip("pyogrio.raw")
    changes = ['mesh.crs="EPSG:32632"', 'time.initial="x / 100"', "sampling.points=4", "outputs.level.quantiles=[]"]
    out = study.parent / "out"
    assert command("run", study, "--out", out, "--workers", 1, *(f"--set={each}" for each in changes)).status == 0
    with rasterio.open(out / "head.time-2.tif") as raster:
        assert (float(raster.tags()["time"]), np.nanmean(raster.read(1))) == pytest.approx((10, 20.2), rel=0.02)
    about, _, _, data = pyogrio.read(out / "site.gpkg", layer="contours_head")
    found = dict(zip(about["fields"], data, strict=True))
    assert set(found["time"]) == {5, 10}
    assert found["value"] == pytest.approx(2 * found["time"], abs=1)


def test_write_vtu_replaces_an_earlier_series(tmp_path):
    mesh, path = rtqmc.builtin_mesh("interval"), tmp_path / "a & b.pvd"
    (tmp_path / "a & b.time-7.vtu").write_text("someone else's")
    for times in (np.arange(10.0), [0.5, 2.0]):
        rtqmc.write_vtu(path, mesh, {"u": np.outer(times, np.ones(mesh.cell_count))}, times=times)
    assert played(path, "u") == {0.5: 0.5, 2.0: 2.0}
    assert len(list(tmp_path.iterdir())) == 4
    with pytest.raises(rtqmc.InputError, match="a first axis of the 2 times"):
        rtqmc.write_vtu(path, mesh, {"u": np.ones(mesh.cell_count)}, times=[1, 2])
    with pytest.raises(rtqmc.InputError, match=r"ends in \.pvd"):
        rtqmc.write_vtu(tmp_path / "a.vtu", mesh, {}, times=[1, 2])


def test_only_times_that_crowd_at_the_start_get_a_logarithmic_axis():
    assert is_logarithmic([0, 0.1, 1, 10, 100])
    assert not is_logarithmic(range(3650))
    assert not is_logarithmic([1, 2, 4, 8])
