"""Times as numbers, dates and ranges, and schedules from tables."""

import json
import re
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pytest

import rtqmc
from rtqmc import InputError, RtqmcWarning

SAND = rtqmc.Lognormal(quantity="conductivity")
DATED = {"start": date(2020, 1, 1), "unit": "day"}


def tank(times=(100,), time=DATED, mesh=None, **keys):
    """A closed basin with a storage of 1, whose mean head is the integral of what it has gained."""
    time = {"times": times, "initial": 0.0} | time
    return rtqmc.Problem(mesh or rtqmc.builtin_mesh("interval"), SAND, dirichlet={}, storage=1.0, time=time, **keys)


def level(problem, **keys):
    return rtqmc.Average("u", **keys)(rtqmc.discretize(problem).solve())


@pytest.fixture
def table(tmp_path):
    def write(text, name="rain.csv", **keys):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return {"file": tmp_path / name, "time": "Day", "value": "Rain"} | keys

    return write


@pytest.mark.parametrize(
    ("given", "days"),
    [
        (date(2020, 3, 1), 60),
        (datetime(2020, 1, 2, 6), 1.25),
        ("2020-01-02T18:00:00", 1.75),
        ("31 Jan 2020", 30),
        (np.datetime64("2020-02"), 31),
        (np.array(["2020-01-03T12"], dtype="datetime64[ns]"), 2.5),
        (np.array([4]), 4),
    ],
)
def test_a_time_is_a_number_or_a_date(given, days):
    assert tank(given).time.times == (days,)


@pytest.mark.parametrize(("unit", "number"), [("s", 129_600), ("min", 2_160), ("Hours", 36), ("a", 1.5 / 365.25)])
def test_dates_count_in_the_given_unit(unit, number):
    assert tank("2020-01-02 12:00", DATED | {"unit": unit}).time.times == pytest.approx([number])


def test_time_zones_count():
    start = datetime(2020, 1, 1, tzinfo=timezone(timedelta(hours=1)))
    assert tank(["2020-01-01T00:00Z", "2020-01-01 00:00-05:00"], {"start": start, "unit": "h"}).time.times == (1, 6)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ({"to": 0.4, "step": 0.1}, [0.1, 0.2, 0.3, 0.4]),
        ({"from": 0, "to": 25, "step": 10}, [0, 10, 20, 25]),
        ({"to": 9, "count": 3}, [3, 6, 9]),
        ({"from": 0.01, "to": 10, "count": 4, "spacing": "log"}, [0.01, 0.1, 1, 10]),
        ({"to": date(2020, 4, 1), "step": "month"}, [31, 60, 91]),
        ({"from": "2020-01-31", "to": "2020-03-31", "step": "1 month"}, [30, 59, 90]),
        ({"to": 731, "step": "year"}, [366, 731]),
        ({"to": 1, "step": "12 hours"}, [0.5, 1]),
    ],
)
def test_the_short_form_of_many_times(times, expected):
    assert list(tank(times).time.times) == expected


@pytest.mark.parametrize(
    ("times", "time", "words"),
    [
        ([2, 1], {}, "1 follows 2"),
        (["2020-02-01", "2020-02-01"], DATED, "2020-02-01 is given twice"),
        ([40, "2020-02-01"], DATED, "31 follows 40"),
        (["2020-02-01"], {}, "give the date of time 0"),
        (["2019-12-31"], DATED, "the run starts on 2020-01-01"),
        (["1/2/2020"], DATED, "may be 1 February or 2 January"),
        (["2020-02-30"], DATED, "no date of the calendar"),
        (["2020-02-01T00:00Z"], DATED, "time zone"),
        ([np.datetime64("NaT")], DATED, "Give a finite number, or a date"),
        ([np.timedelta64(3, "h")], DATED, "Give a finite number, or a date"),
        ([1e9], DATED, "off the calendar"),
        ([1], {"start": "2020-01-01"}, "needs the unit of time"),
        ([1], {"start": 2020, "unit": "d"}, "Give the date of time 0"),
        ([1], DATED | {"unit": "month"}, "unknown unit"),
        ({"to": 9}, {}, "one of step and count"),
        ({"end": 9, "step": 1}, {}, "Did you mean 'to'"),
        ({"to": 9, "step": 1e-9}, {}, "a longer step"),
        ({"to": 90, "step": "month"}, {"unit": "d"}, "need the date of the start"),
        ({"to": 9, "step": "6 h"}, {}, "unit of time"),
        ({"from": 0, "to": 9, "count": 3, "spacing": "log"}, {}, "cannot begin at the start"),
    ],
)
def test_bad_times_are_named(times, time, words):
    with pytest.raises(InputError, match=words):
        tank(times, time)


def test_schedules_and_outputs_take_dates():
    problem = tank(source={"times": [date(2020, 1, 1), "2020-01-11"], "values": [2, 0]})
    assert level(problem, times=["2020-01-04", "2020-02-01"]) == pytest.approx([6, 20])
    output = {"times": {"to": date(2020, 1, 3), "step": 1}}
    assert level(problem, **output) == pytest.approx([2, 4])
    assert json.dumps([problem.describe(), rtqmc.Average("u", **output).describe()])
    assert problem.describe()["time"]["start"] == "2020-01-01"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Day,Rain\n0,1.5\n30.5,2\n", {}),
        ("Rain at the farm by Day\n\nDay;Rain\n01.01.2020;1,5\n31.01.2020 12:00;2\n", {}),
        ("Day,Rain,Note\n1/1/2020,1.5,wet\n1/31/2020 12:00:00 PM,2,\n", {}),
        ("Day\tRain\n1 Jan 2020\t1.5\n31st January 2020, 12:00\t2\n", {}),
        ('Day,Rain\nJan 2020,1.5\n"Jan 31, 2020 12:00",2\n', {}),
        ("Day,Rain\n2020-01,1.5\n2020/1/31T12:00:00.000,2\n", {}),
        ("Day,Rain\n01-Jan-20,1.5\n31-Jan-20 12:00,2\n", {"date_order": "dmy"}),
        ("Day Clock Rain\n2019-12-31 24:00 1.5\n2020-01-31 12:00 2\n", {"time": ["Day", "Clock"]}),
        ("Day,Rain\n0,1500\n30.5,2000\n", {"scale": 1e-3}),
    ],
)
def test_a_table_is_read_as_people_write_it(table, text, keys):
    assert level(tank(source=table(text, **keys))) == pytest.approx([1.5 * 30.5 + 2 * 69.5])


def test_day_and_month_are_told_apart_by_the_user(table):
    text = "Day,Rain\n01/01/2020,1\n01/02/2020,0\n"
    with pytest.raises(InputError, match=r"line 3: '01/02/2020' may be 1 February or 2 January.*date_order"):
        tank(source=table(text))
    assert tank(source=table(text, date_order="dmy")).source.times == (0, 31)
    assert tank(source=table(text, date_order="mdy")).source.times == (0, 1)


DAILY = "Day,Rain\n" + "".join(f"{day},{day % 3}\n" for day in range(100))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Day,Rain\n0,1\n2,1\n1,1\n", "line 4: 1 follows 2"),
        ("Day,Rain\n2020-01-01,1\n2020-01-01,2\n", "line 3: 2020-01-01 is given twice"),
        ("Day,Rain\n2020-01-01,\n2020-01-02,1\n", "line 2: a value is missing"),
        ("Day,Rain\n2020-01-01,1\n2020-01-02,\n", "line 3: a value is missing"),
        ("Day,Rain\n2020-01-01,1\n,2\n", "line 3: a date is missing"),
        ("Day,Rain\n0,1\n1,NaN\n", "line 3: nan marks a missing value"),
        ("Day,Rain\n0,1\n1,-9999\n", "line 3: -9999 marks a missing value"),
        ("Day,Rain\n2020-01-01,1\n5,2\n", "line 3: '5' is not a date"),
        ("Day,Rain\n0:00,1\n0:30,2\n", "line 2: '0:00' is not a date"),
        ("Day,Rain\n13/1/2020,1\n1/14/2020,2\n", "line 3: .* that the rows above have"),
        ("Day,Rain\n1/13/20,1\n", "which part of '1/13/20' is the year"),
        ("Day,Rain\n", "no rows of data"),
        ("Date,Rain\n0,1\n", "unknown column 'Day'"),
        (DAILY.replace("\n50,2\n", "\n"), "line 52: .* a gap between 49 and 51"),
        (re.sub(r"\d+,0\n", "", DAILY), "line 4: .* a gap between 2 and 4"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(table, text, words):
    with pytest.raises(InputError, match=f"source: rain.csv: .*{words}"):
        tank(source=table(text))


def test_a_value_may_hold_through_a_gap_and_a_total_is_left_out(table):
    with pytest.warns(RtqmcWarning, match="101 were left out"):
        problem = tank(source=table(DAILY.replace("\n50,2\n", "\n") + "Total,97\n", gaps="hold"))
    assert level(problem) == pytest.approx([98])


def test_a_long_schedule_is_described_by_a_digest_and_moves_to_another_mesh(table):
    def well(text):
        return tank(wells={"W": {"at": [0.4], "pumping": table(text)}})

    problem = well(DAILY)
    described = problem.describe()["problem"]["wells"]["W"]["pumping"]
    assert described["count"] == 100
    assert len(json.dumps(described)) < 120
    assert well(DAILY.replace("50,2", "50,3")).describe() != problem.describe()
    finer = problem.on(problem.mesh.refined(1))
    assert finer.describe()["time"] == problem.describe()["time"]
    assert level(finer) == pytest.approx([-99])


@pytest.mark.parametrize(
    ("text", "keys", "own"),
    [
        ("Day,B,A\n0,4,2\n10,0,0\n", {}, {}),
        ("Well,Day,Q\nA,0,2\nB,0,4\nB,10,0\nA,10,0\n", {"name": "Well", "value": "Q"}, {}),
        ("Day,B,A\n0,-4,-2\n10,0,0\n", {}, {"scale": -1}),
        ("", {}, {"pumping": "Rate", "scale": {"times": [0, 10], "values": [1, 0]}}),
    ],
)
def test_the_wells_of_a_file_have_schedules(table, text, keys, own):
    rates = {"file": table(text)["file"], "time": "Day"} | keys
    file = table("Well,x,y,Rate\nA,0.3,0.3,2\nB,0.6,0.7,4\n", "wells.csv")["file"]
    problem = tank(mesh=rtqmc.builtin_mesh("square"), wells={"file": file, "name": "Well", "pumping": rates} | own)
    assert level(problem, due_to="A") == pytest.approx([-20])
    assert level(problem) == pytest.approx([-60])


def test_a_study_finds_its_tables_and_its_unit(table, tmp_path):
    table("Day,Rain\n2020-01-01,1\n2020-01-03,0\n", "rain.dat")
    table("Day,A\n2020-01-02,0.5\n", "rates.csv")
    table("Well,x,y\nA,0.3,0.3\n", "wells.csv")
    (path := tmp_path / "study.toml").write_text("""
        units = { time = "h" }
        mesh = { builtin = "square" }
        coefficient = { quantity = "conductivity" }
        time = { start = 2020-01-01, times = [2020-01-04T00:00:00], initial = 0 }
        [problem]
        dirichlet = {}
        storage = 1
        source = { file = "rain.dat", time = "Day", value = "Rain" }
        wells = { file = "wells.csv", name = "Well", pumping = { file = "rates.csv", time = "Day" } }
    """)
    assert level(rtqmc.read_study(path).problem) == pytest.approx([48 - 24])
    with pytest.raises(InputError, match="Keep the right one"):
        rtqmc.read_study(path, {"time.unit": "day"})
    with pytest.raises(InputError, match="needs the unit of time"):
        rtqmc.read_study(path, {"units.time": "m"})
