"""Observations in Python, in study files and on the command line."""

import json
import pickle

import numpy as np
import pytest

import rtqmc
from rtqmc import Average, InputError, Integral, Observation, Outflow, Point

MESH = rtqmc.builtin_mesh("flow-cell")
FIELD = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="conductivity")
TWO = [[0.3, 0.5], [0.7, 0.4]]


def problem_with(**observations):
    wells = {"W": {"at": [0.52, 0.31], "pumping": 0.1}}
    return rtqmc.Problem(MESH, FIELD, dirichlet={"inlet": 1, "outlet": 0}, wells=wells, observations=observations)


@pytest.mark.parametrize(
    "output",
    [
        Point("u", TWO[0]),
        Point("u", TWO, due_to="W"),
        Point("flux", TWO),
        Point("flux", TWO, direction=[1, 0]),
        Average("gradient"),
        Integral("u", "walls"),
        Outflow("outlet"),
    ],
    ids=repr,
)
def test_an_observation_takes_as_many_values_as_its_output_gives(output):
    value = output(rtqmc.discretize(problem_with()).solve())
    observation = problem_with(it=Observation(output, value, 0.1)).observations["it"]
    assert np.array_equal(observation.values, np.ravel(value))
    assert np.array_equal(observation.errors, np.full(np.size(value), 0.1))
    with pytest.raises(InputError, match=rf"observations.it: .* needs {np.size(value)} value"):
        problem_with(it=Observation(output, np.zeros(np.size(value) + 1), 0.1))


def test_labels_tell_the_values_apart():
    assert Observation(Outflow("outlet"), 1, 1).labels("flow") == ("flow",)
    assert Observation(Point("u", TWO), [1, 2], 1).labels("heads") == ("heads[0]", "heads[1]")
    named = Observation(Point("u", TWO * 2), [1, 2, 3, 4], 1, names=["A", "B", "A", ""])
    assert named.labels("heads") == ("A[0]", "B", "A[2]", "heads[3]")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((rtqmc.Energy(), 1, 1), "'energy' cannot be observed"),
        ((rtqmc.Square("u"), 1, 1), "'square' cannot be observed"),
        ((rtqmc.Field("u"), 1, 1), "'field' cannot be observed"),
        ((len, 1, 1), "cannot be observed"),
        ((Outflow("outlet", quantiles=[0.5]), 1, 1), "takes no quantiles"),
        ((Outflow("outlet"), 1, 0), "^error is 0"),
        ((Outflow("outlet"), 1, np.inf), "error is inf"),
        ((Outflow("outlet"), True, 1), "value is True"),
        ((Point("u", TWO), [1, np.nan], 1, ["A", "B"]), r"entry 2 of 2 \(B\): value is nan"),
        ((Point("u", TWO), [1, 2], [1, -1]), "entry 2 of 2: error is -1"),
        ((Point("u", TWO), [1, 2], [1, 1, 1]), "2 values and 3 errors"),
        ((Point("u", TWO), [1, 2], 1, ["A"]), "2 values and 1 name"),
        ((Point("u", [[0.5, 0.5], [3, 0.5]]), [1, 2], 1), "observations.it: entry 2 of 2: the point .* is outside"),
        ((Outflow("river"), 1, 1), "observations.it: .*'river'"),
        ((Point("u", TWO * 1001), np.zeros(2002), 1), "2,002 observed values. Give at most 2,000"),
    ],
)
def test_bad_observations_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        problem_with(it=Observation(*arguments))


def test_a_problem_keeps_its_observations_and_its_prior_has_none():
    problem = problem_with(heads=Observation(Point("u", TWO), [0.7, 0.3], 0.1))
    assert problem.prior.describe() == problem_with().describe()
    assert "observations" not in problem.prior.describe()
    assert problem.prior.pieces is problem.pieces
    assert list(problem.on(MESH.refined(1)).observations) == ["heads"]
    assert pickle.loads(pickle.dumps(problem)).describe() == problem.describe()
    for values, error in (([0.7, 0.31], 0.1), ([0.7, 0.3], 0.2)):
        assert problem_with(heads=Observation(Point("u", TWO), values, error)).describe() != problem.describe()


# --- Study files, and the files that they name.

SITE = """
[mesh]
box = [[512000, 6203000], [516000, 6205400]]
cells = [5, 3]

[coefficient]
kind = "lognormal"
quantity = "conductivity"
modes = { kind = "sine", count = 2 }

[problem]
dirichlet = { xmin = 2.0, xmax = -2.0 }

[sampling]
points = 16
shifts = 4
mesh_check = false

[outputs]
flow = { kind = "outflow", boundary = "xmax" }

[observations]
"""
IN_FILE = 'kind = "point", of = "u", file = "heads.csv", x = "East", y = "North", value = "Head"'
HEADINGS = "Well,East,North,Head,Sigma\n"
HEADS = HEADINGS + "P1,512620,6204890,1.25,0.1\nP2,514010,6203560,0,0.2\nP3,515580,6204390,-1.5,0.05\n"


def read(folder, entry=IN_FILE + ', error = "Sigma", name = "Well"', heads=HEADS, site=SITE):
    (folder / "heads.csv").write_text(heads)
    (folder / "site.toml").write_text(f"{site}heads = {{ {entry} }}\n")
    return rtqmc.read_study(folder / "site.toml")


def test_a_file_its_python_twin_and_values_in_the_study_agree(tmp_path):
    problem = read(tmp_path).problem
    heads = problem.observations["heads"]
    assert (heads.values.tolist(), heads.errors.tolist()) == ([1.25, 0, -1.5], [0.1, 0.2, 0.05])
    assert heads.labels("heads") == ("P1", "P2", "P3")
    twin = Observation.from_file(tmp_path / "heads.csv", problem.mesh, x="east", y="north", value="head", error="sigma")
    at = "[[512620, 6204890], [514010, 6203560], [515580, 6204390]]"
    listed = read(tmp_path, f'kind = "point", of = "u", at = {at}, value = [1.25, 0, -1.5], error = [0.1, 0.2, 0.05]')
    assert heads.describe() == twin.describe() == listed.problem.observations["heads"].describe()


@pytest.mark.parametrize(
    ("row", "message", "count"),
    [
        ("P2,514010,6203560,0,0.2", "line 5 repeats line 3. They count once", 3),
        ("P2b,514010,6203560,0,0.2", "line 5 repeats line 3. They count as separate", 4),
        ("P4,514500,6203560,,0.2", "no value are left out: 1, the first on line 5", 3),
    ],
)
def test_doubtful_rows_get_a_warning(tmp_path, row, message, count):
    with pytest.warns(rtqmc.RtqmcWarning, match=message):
        heads = read(tmp_path, heads=f"{HEADS}{row}\n").problem.observations["heads"]
    assert (len(heads.values), len(heads.errors), len(heads.output.at), len(heads.names)) == (count,) * 4


@pytest.mark.parametrize(
    ("heads", "message"),
    [
        (HEADS + "P4,519000,6203560,1,0.2", r"heads.csv, line 5 \(P4\): the point .* is outside the mesh"),
        (HEADS + "P4,514500,6203560,1,0", r"heads.csv, line 5 \(P4\): error is 0"),
        (HEADS + "P4,514500,6203560,1,", "line 5: a value is missing"),
        (HEADS + "P4,inf,6203560,1,1", "line 5: a coordinate is not finite"),
        (HEADS.replace("East,North", "North,East"), "x and y swapped"),
        (HEADINGS + "A,512.62,6204.89,1,1\nB,514.01,6203.56,1,1", "from kilometres to metres"),
        (HEADINGS + "A,9.21,55.98,1,1\nB,9.23,55.97,1,1", "such as degrees"),
        (HEADINGS, "no rows with a value"),
        (HEADS.replace("Well", "ID"), "unknown column 'Well'"),
    ],
)
def test_a_bad_file_is_refused_by_its_line(tmp_path, heads, message):
    with pytest.raises(InputError, match=f"observations.heads: .*{message}"):
        read(tmp_path, heads=heads)


def test_kilometres_that_fall_inside_the_mesh_get_a_warning(tmp_path):
    site = SITE.replace("[[512000, 6203000], [516000, 6205400]]", "[[0, 0], [4000, 2400]]")
    with pytest.warns(rtqmc.RtqmcWarning, match="in kilometres"):
        read(tmp_path, heads=HEADINGS + "A,0.62,1.89,1,1\nB,3.01,0.56,1,1", site=site)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (IN_FILE, "'error' is missing"),
        (IN_FILE + ", error = 0.1, at = [513000, 6204000]", "both at and file"),
        (IN_FILE + ", eror = 0.1", "Did you mean 'error'"),
        (IN_FILE.replace('"u"', '"flux"') + ", error = 0.1", "needs 6 values, .* unless it has a direction"),
        ('kind = "outflow", boundary = "xmax", file = "heads.csv", error = 1', "a file holds values at points"),
        ('kind = "outflow", boundary = "xmax", error = 1', "'value' is missing"),
        ('kind = "outflow", boundary = "xmax", values = 1, error = 1', "Did you mean 'value'"),
        ('kind = "outflow", boundary = "xmax", value = "Q", error = 1', "heading needs a file"),
        ('kind = "point", of = "u", x = 513000, y = 6204000, value = 1, error = 1', "x is for the columns of a file"),
        ('kind = "energy", value = 1, error = 1', "'energy' cannot be observed"),
        ('kind = "travel-time", start = [513000, 6204000], porosity = 0.2, value = 1, error = 1', "cannot be observed"),
    ],
)
def test_a_bad_entry_is_refused_by_name(tmp_path, entry, message):
    with pytest.raises(InputError, match=f"site.toml: observations.heads: .*{message}"):
        read(tmp_path, entry)


# --- The prior.


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.parametrize(
    "words",
    [
        ("run", "--prior"),
        ("compare", "--prior", "--schemes", "rt"),
        ("budget", "--prior", "--refinements", 1),
        ("adapt", "--prior", "--relative-tolerance", 0.5),
        ("sensitivity", "--prior"),
        ("verify", "--order", 1, "--samples", 2),
        ("solve",),
    ],
    ids=lambda words: words[0],
)
def test_a_command_on_the_prior_runs_the_study_without_its_observations(tmp_path, monkeypatch, command, words):
    monkeypatch.chdir(tmp_path)
    read(tmp_path)
    (tmp_path / "plain.toml").write_text(SITE)
    words += ("--workers", 1) * (words[0] != "solve")
    observed, plain = (command(*words, f"{name}.toml", "--out", name) for name in ("site", "plain"))
    assert (observed.status, plain.status) == (0, 0)
    held = [json.loads((tmp_path / name / "rtqmc-study.json").read_text())["study"] for name in ("site", "plain")]
    assert held[0] == held[1]
    sentence = "for the prior: the study's observations are not used."
    assert sentence not in plain.out
    for text in (observed.out, (tmp_path / "site" / "result.json").read_text()):
        assert (sentence in text) == ("--prior" not in words)


def test_a_study_has_a_prior_too(tmp_path):
    study = read(tmp_path)
    assert "observations" in study.describe()
    assert "observations" not in study.prior.run(workers=1).study
