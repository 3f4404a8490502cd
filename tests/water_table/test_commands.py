"""What `solve`, `run` and the report say of a water table."""

import html
import json
import re
from pathlib import Path

import meshio
import numpy as np
import pytest

from rtqmc.cli.main import main

STUDY = """
units = { length = "m", time = "d", view = "plan" }
[mesh]
box = [[0, 0], [1000, 1000]]
cells = [12, 12]
lines = { ditch = "y == 500 and x < 250" }
regions = { field = "x > 750" }
[coefficient]
kind = "lognormal"
quantity = "conductivity"
base = 5.0
modes = { kind = "matern", variance = 0.1, length = 300.0, count = 4 }
[aquifer]
bottom = "25 * exp(-((x - 500) / 150)**2)"
water_table = true
[problem]
dirichlet = { xmin = 12.0, xmax = 10.0 }
wells = { W = { at = [140, 230], pumping = 2000.0, radius = 0.2 } }
drains = { ditch = { conductance = 1.0, level = 11.0 }, field = { conductance = 0.01, level = 9.9 } }
evaporation = { rate = 1e-5, surface = 30.0, depth = 1.0 }
[sampling]
points = 2
[outputs]
head = { kind = "field", of = "u", variance = true }
wet = { kind = "field", of = "thickness", below = [0.5] }
time = { kind = "travel-time", start = [100, 200], porosity = 0.2 }
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.toml").write_text(STUDY, encoding="utf-8")


def test_solve_tells_of_the_thickness_the_iterations_and_dry_wells(capsys):
    assert main(["solve", "site.toml", "--out", "one"]) == 0
    (text, warnings), document = capsys.readouterr(), json.loads(Path("one/result.json").read_text(encoding="utf-8"))
    arrays = {name: parts[0] for name, parts in meshio.read("one/solution.vtu").cell_data.items()}
    assert arrays["conductivity"] == pytest.approx(5.0)
    assert document["thickness"]["mean"] == pytest.approx(np.mean(arrays["thickness"]))
    pumped = next(entry["out"] for entry in document["water_balance"] if entry["name"] == "W")
    assert document["dry_wells"] == [{"name": "W", "share": 1, "shortfall": pytest.approx(2000 - pumped)}]
    assert f"took {document['iterations']['most']} linear solves." in text
    assert "the well 'W' runs dry, and pumps" in warnings


def test_a_run_and_its_report_tell_of_them_too(capsys):
    assert main(["run", "site.toml", "--out", "all"]) == 0
    page = html.unescape(re.sub(r"\s*(<[^>]*>\s*)+", " ", Path("all/report.html").read_text(encoding="utf-8")))
    assert "linear solves on average" in capsys.readouterr().out
    for words in (
        "linear solves on average",
        "The well 'W' runs dry in 100% of the samples.",
        "Ground is left blank where it is dry",
        "conductance 1 m/d",
        "conductance 0.01 1/d",
        "rate 1e-05 m/d",
    ):
        assert words in page
    assert "thickness (m)" not in page
    assert {"wet", "wet_probability_below_0.5"} <= meshio.read("all/wet.vtu").cell_data.keys()
