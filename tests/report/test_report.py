import base64
import json
import os
import pickle
import re
import shutil
import subprocess
from dataclasses import dataclass, replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from rich.cells import cell_len
from scipy import stats
from support import FLOW, box_mesh, fixed, flow_model, site_problem

import rtqmc
from rtqmc.report.sentences import answers_of
from rtqmc.results.tables import Table, tables_of

HOSTILE = '<script>alert("{{ 7 * 7 }}")</script>$^$'
STUDY = f"""
title = "<script>A site"
# </pre><img src=x onerror=alert(1)>
[mesh]
box = [[0, 0], [4, 2]]
cells = [8, 4]
lines = {{ '{HOSTILE}' = "x == 2" }}

[random]
unused = {{ distribution = "normal", mean = 1, std = 1 }}

[coefficient]
kind = "lognormal"
quantity = "conductivity"
modes = ["0.3 * x"]

[problem]
dirichlet = {{ xmin = 1.0 }}
robin = {{ '{HOSTILE}' = {{ conductance = 1, head = 0 }} }}

[sampling]
points = 8

[outputs]
'{HOSTILE}' = {{ kind = "outflow", boundary = "xmin", unit = "<b>m³</b>", quantiles = [0.5], below = [-0.8] }}
{"a_long_name_" * 12} = {{ kind = "point", of = "flux", at = [[1, 1], [3, 1]] }}
head = {{ kind = "field", of = "u", variance = true }}
"""
FLAGS = {
    "run": [],
    "compare": ["--schemes", "rt,conforming"],
    "sensitivity": [],
    "adapt": ["--relative-tolerance", "0.9", "--most-cells", "200"],
}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def site(study):
    study.write_text(STUDY, encoding="utf-8")
    return study


@pytest.mark.parametrize("name", ["run", *(pytest.param(name, marks=pytest.mark.slow) for name in list(FLAGS)[1:])])
def test_a_report_is_whole_and_names_stay_text(name, site, command):
    done = command(name, site, "--out", "out", *FLAGS[name])
    page = Page("out/report.html")
    assert "script" not in page.tags
    assert STUDY in page.text
    assert page.text.strip().startswith("<script>A site")
    assert HOSTILE in page.text.split("Inputs")[0]
    embedded = {base64.b64decode(address.split(",")[1]) for address in page.addresses if address[0] != "#"}
    assert embedded == {file.read_bytes() for file in Path("out").glob("*.png")} != set()
    warnings = re.findall(r"rtqmc: warning: (.*)", done.err)
    assert any("'unused'" in warning for warning in warnings)
    assert all(warning in page.text for warning in warnings)
    assert f"rtqmc {name} {site} --out out" in page.text
    assert max(map(cell_len, done.out.splitlines())) <= 100


@pytest.mark.slow
def test_it_can_be_turned_off_and_never_replaces_a_users_file(study, command):
    flags = "run", study, "--out", "out", "--set", "sampling.mesh_check=false"
    assert "report.html" in command(*flags).err
    again = command(*flags, "--no-report", "--set", 'outputs.discharge.unit="l/s"', "--json").json
    assert (again["resumed_solves"], again["outputs"]["discharge"]["unit"]) == (again["solves"], "l/s")
    assert rtqmc.load_result("out")["discharge"].unit == "l/s"
    assert not Path("out/report.html").exists()
    assert Path("out/site.png").exists()

    Path("other").mkdir()
    Path("other/report.html").write_text("mine")
    Path("other/site.png").write_text("mine too")
    done = command(*flags, "--out", "other")
    assert (done.status, Path("other/report.html").read_text(), Path("other/site.png").read_text()) == (
        0,
        "mine",
        "mine too",
    )
    assert done.err.count("was left as it is") == 2


def test_the_sentences_give_a_lognormals_own_figures():
    field = rtqmc.Lognormal([0.5], quantity="conductivity", base=100.0)
    model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet=FLOW))
    outputs = {"q": rtqmc.Outflow("outlet", unit="l/s", quantiles=[0.1], above=[200.0, -1.0])}
    (answer,) = answers_of(rtqmc.estimate(model, outputs, points=1024, mesh_check=True))
    exact = stats.lognorm(0.5, scale=100)

    def numbers(pattern, text):
        return [float(part) for part in re.search(pattern, text).groups()]

    assert numbers(r"(\S+) l/s on average", answer.headline) == pytest.approx([exact.mean()], 1e-3)
    assert numbers(r"between (\S+) and (\S+) l/s", answer.findings[0]) == pytest.approx(exact.ppf([0.05, 0.95]), 0.01)
    assert numbers(r"10% chance that it is (\S+) l/s or less", answer.findings[1]) == pytest.approx(
        [exact.ppf(0.1)], 0.01
    )
    assert numbers(r"above 200 l/s is (\S+)%", answer.findings[2]) == pytest.approx([100 * exact.sf(200)], 0.02)
    assert "above -1 l/s is at least about 99.9%" in answer.findings[3]
    assert "No error from the mesh showed" in answer.trust


def test_a_missed_tolerance_and_an_unknown_mesh_error_are_said():
    with pytest.warns(rtqmc.RtqmcWarning, match="not reached"):
        result = rtqmc.estimate(flow_model(), {"q": rtqmc.Outflow("outlet")}, points=16, tolerance=1e-14)
    (answer,) = answers_of(result)
    assert answer.doubtful
    assert "not reached" in answer.trust
    assert "from the mesh is not known" in answer.trust


@pytest.mark.slow
def test_a_notebook_shows_the_pictures_and_a_result_still_pickles(tmp_path):
    model = flow_model(modes=[lambda x: x[0]])
    result = rtqmc.estimate(model, {"<i>": rtqmc.Field("u"), "q": rtqmc.Outflow("outlet")}, points=4)
    shown = pickle.loads(pickle.dumps(result))._repr_html_()
    assert (shown.count("data:image/png"), "<i>" in shown) == (4, False)
    result.save(tmp_path / "result.json")
    rtqmc.write_report(tmp_path / "report.html", rtqmc.load_result(tmp_path), warnings=["Mind the gap"])
    page = Page(tmp_path / "report.html")
    assert sum(address.startswith("data:") for address in page.addresses) == 2
    assert "Mind the gap" in page.text
    with pytest.raises(rtqmc.InputError, match="cannot be made of Model"):
        rtqmc.write_report(tmp_path / "report.html", model)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"unit": 3}, "Give a label in quotes"),
        ({"window": [0, 1]}, "Give finite coordinates"),
        ({"window": [[1, 1], [0, 0]]}, "lower corner and then"),
        ({"window": [[0], [1]]}, "the mesh is 2D"),
        ({"window": [[2, 2], [3, 3]]}, "outside the mesh"),
    ],
)
def test_a_bad_unit_or_window_is_refused(keys, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.estimate(flow_model(), {"head": rtqmc.Field("u", **keys)}, points=4)


def test_a_users_own_field_named_unit_keeps_its_meaning():
    @dataclass(frozen=True)
    class Scaled(rtqmc.Output):
        window: int
        unit: float

        def evaluate(self, solutions):
            return self.unit * solutions.u[:, self.window]

    assert Scaled(3, 2.0) == Scaled(unit=2.0, window=3)
    assert Scaled(3, 2.0).describe() == {"kind": "Scaled", "window": 3, "unit": 2.0}
    assert replace(rtqmc.Average("u", unit="m"), of="flux").shown_as.unit == "m"


@pytest.mark.parametrize(("columns", "name"), [(2, "n" * 300), (30, "short"), (9, "井戸" * 40)])
def test_any_table_fits_100_columns_and_loses_nothing(columns, name):
    numbers = [f"{value:.9e}" for value in np.arange(1.0, columns)]
    text = str(Table("title " * 40, ["output", *"h" * len(numbers)], [[name, *numbers]], ["note " * 50]))
    assert max(map(cell_len, text.splitlines())) <= 100
    assert all(number in text for number in numbers)
    assert text.count(name[0]) >= name.count(name[0])


MEASURE = """<iframe src="out/report.html" style="width: WIDTHpx; border: 0" onload="
const page = this.contentDocument, root = page.documentElement;
document.body.textContent = JSON.stringify({
  spill: root.scrollWidth - root.clientWidth,
  images: [...page.images].map(image => image.naturalWidth),
  first: page.querySelector('.answer').getBoundingClientRect().top,
})"></iframe>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_it_fits_a_phone_a_desktop_and_paper_in_chromium(site, command, tmp_path):
    def chromium(*arguments):
        flags = ["--headless", "--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]
        flags += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags += ["--no-sandbox"] * (os.getuid() == 0)  # its sandbox refuses to start as root
        return subprocess.run(["chromium", *flags, *arguments], capture_output=True, text=True, timeout=120).stdout

    command("run", site, "--out", "out")
    for width in (360, 1280):
        Path("frame.html").write_text(MEASURE.replace("WIDTH", str(width)))
        found = json.loads(re.search(r"\{.*\}", chromium("--dump-dom", (tmp_path / "frame.html").as_uri()))[0])
        assert (found["spill"], len(found["images"])) == (0, 5)
        assert min(found["images"]) > 300 > found["first"]
    chromium(f"--print-to-pdf={tmp_path / 'report.pdf'}", (tmp_path / "out" / "report.html").as_uri())
    assert Path("report.pdf").read_bytes().count(b"/Subtype /Image") >= 3


def test_a_head_above_a_datum_keeps_the_digits_that_vary_and_a_flux_in_1d_its_sign():
    field = rtqmc.Lognormal(["0.2 * x"], quantity="conductivity")
    problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1500, "outlet": 1501})
    outputs = {"head": rtqmc.Average("u"), "flux": rtqmc.Field("flux")}
    head, flux = answers_of(rtqmc.estimate(rtqmc.discretize(problem), outputs, points=16))
    low, high = map(float, re.search(r"between (\S+) and (\S+)\.$", head.findings[0]).groups())
    assert 1500 < low < float(re.fullmatch(r"The .* is (\S+) on average\.", head.headline)[1]) < high
    assert float(flux.headline.split()[-1].rstrip(".")) == pytest.approx(-1, abs=0.01)


def test_a_drawdown_is_explained_and_a_threshold_of_the_wrong_sign_draws_a_warning():
    drawdown = rtqmc.Point("u", [0.3, 0.3], due_to="north", above=[0.01])
    with pytest.warns(rtqmc.RtqmcWarning, match=r"write below = \[-0.01\]"):
        result = rtqmc.estimate(rtqmc.discretize(site_problem()), {"d": drawdown}, points=4, accelerate=False)
    (answer,) = answers_of(result)
    assert answer.headline.startswith("The change that “north” causes in the head at (0.3, 0.3) is -")
    assert answer.meaning == "A negative value is a fall."


def test_a_vectors_mesh_error_has_a_row_of_its_own():
    outputs = {"q": rtqmc.Point("flux", [0.3, 0.4])}
    result = rtqmc.estimate(flow_model(modes=[lambda x: x[0] * x[1]]), outputs, points=4, mesh_check=True)
    table = tables_of(result)[0]
    cells = {row[0]: row[table.headings.index("mesh error")].lstrip(">") for row in table.rows}
    assert cells == {"q[0]": "", "q[1]": "", "q as a whole": f"{result['q'].mesh_error:.1e}"}


def test_a_travel_time_in_3d_has_no_thickness():
    model = rtqmc.discretize(rtqmc.Problem(box_mesh("tetrahedron", 2), fixed(), dirichlet=FLOW))
    result = rtqmc.estimate(model, {"t": rtqmc.TravelTime([0.1, 0.4, 0.3], porosity=0.2)})
    assert result.output_notes == ("t takes a porosity of 0.2.",)
    assert next(answers_of(result)).meaning == "This assumes a porosity of 0.2."


@pytest.mark.parametrize(
    ("backward", "words"),
    [
        (False, "from (0.3) to the boundary “outlet” is 0.175"),
        (True, "to reach (0.3) from the boundary “inlet” is 0.075"),
    ],
)
def test_a_travel_time_names_the_place_that_its_particles_reached(backward, words):
    field = rtqmc.Lognormal(quantity="conductivity")
    problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    result = rtqmc.estimate(rtqmc.discretize(problem), {"t": rtqmc.TravelTime([0.3], porosity=0.25, backward=backward)})
    assert next(answers_of(result)).headline.startswith(f"The time that water takes {words}")
