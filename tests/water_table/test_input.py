"""One site, typed in other ways and with the slips of a newcomer."""

import numpy as np
import pytest

import rtqmc
from rtqmc import InputError, RtqmcWarning

pytestmark = pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")

STUDY = """
[mesh]
box = [[{east}, {north}], [{east_end}, {north_end}]]
cells = [20, 12]
regions = {{ field = "{x} < 400 and {y} > 400", other = "rest" }}

[aquifer]
top = "(30 + {datum}) * {m}"
bottom = "(0.004 * {x} + {datum}) * {m}"
water_table = true

[coefficient]
quantity = "conductivity"
base = "5 * {m} / {d}"

[problem]
source = "8e-4 * {m} / {d}"
dirichlet = {{ xmin = "(10 + {datum}) * {m}" }}
drains = {{ field = {{ conductance = "5e-3 / {d}", level = "(10.8 + {datum}) * {m}" }} }}
evaporation = {{ rate = "1e-3 * {m} / {d}", surface = "(11.5 + 0.006 * {x} + {datum}) * {m}", depth = "2 * {m}" }}

[problem.robin.ymin]
conductance = "0.2 * {m} / {d}"
head = "(10 + 0.008 * {x} + {datum}) * {m}"
bottom = "(9.5 + 0.008 * {x} + {datum}) * {m}"
"""
RIVER, DRAIN, EVAPORATION = "problem.robin.ymin.", "problem.drains.field.", "problem.evaporation."


@pytest.fixture
def read(tmp_path):
    def read(overrides=None, east=0, north=0, datum=100, m=1.0, d=1.0):
        """`m` and `d` are a metre and a day in the study's units."""
        place = {"east": east, "north": north, "east_end": east + 1000 * m, "north_end": north + 600 * m}
        text = STUDY.format(**place, x=f"(x - {east}) / {m}", y=f"(y - {north}) / {m}", datum=datum, m=m, d=d)
        (tmp_path / "site.toml").write_text(text)
        return rtqmc.read_study(tmp_path / "site.toml", overrides)

    return read


def heads(study):
    return study.discretize().solve().u


def test_the_place_the_datum_and_the_units_change_nothing(read):
    far = read(east=500_000, north=5_600_000, datum=1500, m=1 / 0.3048, d=86400)
    assert heads(far) * 0.3048 - 1500 == pytest.approx(heads(read()) - 100, abs=1e-7)


def test_a_bottom_as_a_raster_as_cell_values_and_by_region(read, tmp_path):
    values = np.tile(100.0 + np.arange(20) // 5, (12, 1))
    np.savetxt(tmp_path / "cells.txt", values.ravel())
    header = "ncols 22\nnrows 14\nxllcorner -50\nyllcorner -50\ncellsize 50\nnodata_value -9999"
    np.savetxt(tmp_path / "bottom.asc", np.pad(values, 1, constant_values=-9999), header=header, comments="")
    raster, cells = {"kind": "raster", "file": "bottom.asc"}, {"kind": "cells", "file": "cells.txt"}
    expected = heads(read({"aquifer.bottom": "100 + floor(x / 250)"}))
    for bottom in (raster, cells, {"field": raster, "other": cells}):
        assert heads(read({"aquifer.bottom": bottom})) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("y", [0.0, -1e-9, -10.0])
def test_a_stage_and_a_bed_from_a_line_on_or_just_beyond_the_edge(read, y):
    pytest.importorskip("shapely")
    line = {"kind": "line", "points": [[0, y], [1000, y]]}
    study = read({RIVER + "head": line | {"ends": [110, 118]}, RIVER + "bottom": line | {"ends": [109.5, 117.5]}})
    assert heads(study) == pytest.approx(heads(read()), abs=1e-7)


def test_a_line_far_from_the_mesh_is_refused(read):
    pytest.importorskip("shapely")
    with pytest.raises(InputError, match="not on the mesh"):
        read({RIVER + "head": {"kind": "line", "points": [[0, -200], [1000, -200]], "ends": [110, 118]}})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"aquifer.botm": 0}, "mean 'bottom'"),
        ({"aquifer.unconfined": True}, "mean 'water_table'"),
        ({RIVER + "stage": 110}, "mean 'head'"),
        ({RIVER + "rbot": 109}, "mean 'bottom'"),
        ({DRAIN + "head": 110}, "mean 'level'"),
        ({EVAPORATION + "extinction_depth": 2}, "mean 'depth'"),
        ({"problem.evaporation": {"evtr": 1e-3, "surf": 112, "exdp": 2}}, "mean 'rate'"),
        ({"problem.rivers": {}}, "mean 'robin'"),
        ({"problem.water_table": True}, r"Write \[aquifer\]"),
        ({"aquifer.bottom": "bottom.asc"}, 'kind = "raster"'),
        ({"aquifer.top": 100, "aquifer.bottom": 100}, "the bottom is at the top"),
        ({"coefficient.quantity": "transmissivity"}, r"where no \[aquifer\] gives the thickness"),
    ],
)
def test_other_words_get_the_right_one(read, overrides, message):
    with pytest.raises(InputError, match=message):
        read(overrides)


@pytest.mark.parametrize("key", [RIVER + "head", RIVER + "bottom", DRAIN + "level", EVAPORATION + "surface"])
def test_a_depth_in_place_of_an_elevation_draws_a_warning(read, key):
    with pytest.warns(RtqmcWarning, match=f"{key.removeprefix('problem.')} is mostly below the aquifer's bottom"):
        read({RIVER + "bottom": None} | {key: 1.5})


def test_a_drain_may_lie_at_the_bottom_and_in_places_below_it(read):
    for level in ("100 + 0.004 * x", 101.0):
        assert rtqmc.Outflow("drains")(read({DRAIN + "level": level}).discretize().solve()) > 0


def test_a_forgotten_water_table_draws_a_warning(read):
    with pytest.warns(RtqmcWarning, match="Say water_table = true"):
        read({"aquifer.water_table": None})
    assert not read({"aquifer.water_table": False}).problem.has_water_table
    assert not read({"aquifer.water_table": None, "aquifer.top": 108}).problem.has_water_table
