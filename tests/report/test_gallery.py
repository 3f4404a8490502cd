"""Each example runs as its page says, and agrees with something that rtqmc did not compute."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from support import ROOT

import rtqmc
from rtqmc.cli.init import GALLERY
from rtqmc.qmc.rules import fixed_samples

EXAMPLES = sorted(entry.name for entry in GALLERY.iterdir())


def page_of(name):
    return (ROOT / "docs" / "guides" / f"{name}.md").read_text(encoding="utf-8")


def study_of(name, overrides=None):
    return rtqmc.read_study(GALLERY / name / f"{name}.toml", overrides)


@pytest.fixture
def follow(command, tmp_path, monkeypatch):
    """Runs the commands of an example's page, and gives their results."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        first, *lines = re.search(r"```sh\n(.*?)```", page_of(name), re.DOTALL)[1].splitlines()
        assert " && ".join(lines) in command(*shlex.split(first)[1:]).out
        done = [command(*shlex.split(line)[1:], "--json") for line in lines]
        assert [each.status for each in done] == [0] * len(lines), done[-1].err
        assert [each.err for each in done if "warning" in each.err] == []
        assert len(list(tmp_path.rglob("report.html"))) == len(lines)
        return [each.json for each in done]

    return run


def assert_on_page(name, *texts):
    assert [text for text in texts if text not in page_of(name).split("## The answer")[1]] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_init_writes_the_study_that_the_page_shows(name, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("init", "--example", name.upper()).status == 0
    assert f"```toml\n{Path(f'{name}.toml').read_text(encoding='utf-8')}```" in page_of(name)
    assert rtqmc.read_study(f"{name}.toml").outputs
    assert name in command("init", "--example", "lake").err


def test_init_takes_a_name_and_replaces_no_file(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "rtqmc run 'my site.toml'" in command("init", "my site", "--example", "well-field").out
    assert command("init", "second", "--example", "well-field").status == 0
    Path("boreholes.csv").write_text("mine")
    assert "boreholes.csv already exists" in command("init", "third", "--example", "well-field").err
    assert (Path("boreholes.csv").read_text(), Path("third.toml").exists()) == ("mine", False)


def test_the_well_field_in_uniform_ground():
    study = study_of("well-field", {"coefficient.modes": None, "coefficient.measurements": None, "mesh.refine": 1})
    solution = study.discretize().solve()
    T, bed, river, length, width, corner = 600.0, 1.5, 1500.0, 4000.0, 2400.0, [512000, 6203000]
    x, y = np.subtract(study.outputs["drawdown"].at, corner)
    k = np.maximum(np.pi * np.arange(60) / width, 1e-9)
    # East of the river each cosine's amplitude is a sum of exponentials. The bed, and the ground beyond it, draw on it.
    pull = bed / T / k + np.tanh(k * river)
    depletion = drawdown = 0.0
    for well in study.problem.wells.values():
        a, b = np.subtract(well.at, corner)
        depletion -= well.pumping * (length - a) / (length - river + T / bed)
        west = np.cosh(k * (a - river)) + pull * np.sinh(k * (a - river))
        whole = np.sinh(k * (length - river)) * pull + np.cosh(k * (length - river))
        green = west * np.sinh(k * (length - x)) / (T * k * whole)
        drawdown -= well.pumping / width * np.sum(np.where(k > 1e-9, 2, 1) * np.cos(k * b) * np.cos(k * y) * green)
    assert study.outputs["depletion"](solution) == pytest.approx(depletion, rel=5e-3)
    assert study.outputs["drawdown"](solution) == pytest.approx(drawdown, rel=5e-3)


def true_well_field():
    """The study, and the solution and inputs of the sample that gave its heads."""
    model = (study := study_of("well-field")).prior.discretize()
    y = fixed_samples(1, model.dimension, model.distribution, 27)
    return study, model.solve(y[0]), {"recharge": 4e-4 * np.exp(0.3 * y[0, 0]), "riverbed": 1.5 * np.exp(0.5 * y[0, 1])}


def test_the_heads_of_the_well_field_are_a_sample_with_noise(command, tmp_path):
    study, solution, inputs = true_well_field()
    heads = study.problem.observations["heads"]
    noisy = heads.output(solution) + 0.1 * np.random.default_rng(27).standard_normal(20)
    np.testing.assert_allclose(heads.values, noisy, rtol=0, atol=0.005)
    line = "solve well-field.toml --prior --seed 27"
    true = command("solve", study.path, *line.split()[2:], "--out", tmp_path, "--json").json["outputs"]
    assert true["drawdown"] == pytest.approx(study.outputs["drawdown"](solution))
    assert_on_page(
        "well-field",
        line,
        f"| {-true['drawdown']:.2f} |",
        f"| {round(-true['depletion'], -1):,.0f} |",
        f"| {true['arrival'] / 365.25:.1f} |",
        f"| {inputs['recharge'] * 1000:.2f} |",
        f"| {inputs['riverbed']:.2f} |",
    )


@pytest.mark.slow
def test_the_well_field(follow):
    result, shares = follow("well-field")
    drawdown, depletion, arrival = (result["outputs"][name] for name in ("drawdown", "depletion", "arrival"))
    study, solution, inputs = true_well_field()
    for name, true in inputs.items():
        low, high = result["posterior"]["inputs"][name]["interval"]
        assert low < true < high
    saved = rtqmc.load_result(next(Path().glob("results/*/posterior.fit.csv")).parent)
    for name in ("drawdown", "depletion", "arrival"):
        low, high = np.interp([0.05, 0.95], saved[name].distribution.levels, saved[name].distribution.values)
        assert low < study.outputs[name](solution) < high
    assert_on_page(
        "well-field",
        f"| {-drawdown['mean']:.2f} (",
        f"is {drawdown['probabilities'][0]['value']:.0%}",
        f"{round(-depletion['mean'], -1):,.0f} m³",
        f"under {arrival['quantiles'][0]['value'] / 365.25:.0f} years",
    )
    assert (
        shares["outputs"]["drawdown"]["recharge"]["total"] < 1e-12 < shares["outputs"]["arrival"]["recharge"]["total"]
    )


@pytest.mark.slow
def test_the_well_field_without_its_heads(command, tmp_path):
    study, line = study_of("well-field"), "run well-field.toml --prior --points 256"
    done = command("run", study.path, *line.split()[2:], "--out", tmp_path, "--json")
    assert (done.status, "warning" in done.err) == (0, False)
    drawdown, depletion, arrival = (done.json["outputs"][name] for name in ("drawdown", "depletion", "arrival"))
    risen = {"problem.source": 0, "problem.wells": None, "problem.dirichlet.xmax": 0, "problem.robin.river.head": 1}
    with pytest.warns(rtqmc.RtqmcWarning, match="recharge"):
        model = study_of("well-field", risen | {"outputs": None, "observations": None}).discretize()
    wells = study.problem.wells.values()
    heads, rates = rtqmc.Point("u", [well.at for well in wells]), [well.pumping for well in wells]
    other = rtqmc.estimate(model, {"q": lambda s: -heads(s) @ rates}, points=64, seed=1, accelerate=False)["q"]
    assert abs(depletion["mean"] - other.mean) < 4 * np.hypot(depletion["error"], other.error)
    assert_on_page(
        "well-field",
        line,
        f"| {-drawdown['mean']:.2f} (",
        f"| {drawdown['probabilities'][0]['value']:.0%} |",
        f"| {round(-depletion['mean'], -1):,.0f} (",
        f"| {arrival['mean'] / 365.25:.1f} (",
    )


@pytest.mark.slow
def test_the_dam_without_its_pile_in_uniform_soil():
    study = study_of(
        "dam", {"coefficient.modes": None, "coefficient.base": 5.0, "problem.barriers": None, "scheme": None}
    )
    # Thirty depths long, so that its ends do not count.
    mesh = rtqmc.box_mesh([[-270, -18], [270, 0]], [108, 3]).with_boundaries(
        {"reservoir": "y == 0 and x < -10", "dam": "y == 0 and abs(x) < 10", "tailwater": "y == 0 and x > 10"}
    )
    outputs = {name: study.outputs[name] for name in ("seepage", "uplift")}
    adapted = rtqmc.adapt(study.discretize().on(mesh), outputs, relative_tolerance=0.005)
    m = np.tanh(np.pi * 20 * np.sqrt(0.3) / (4 * 18)) ** 2
    low, high = adapted.bounds["seepage"]
    assert low < 5 * np.sqrt(0.3) * 10 * special.ellipk(1 - m) / (2 * special.ellipk(m)) < high < 1.006 * low
    assert outputs["uplift"](adapted.model.solve()) == pytest.approx(100, rel=5e-3)


@pytest.mark.slow
def test_the_dam(follow):
    result, adapted = follow("dam")
    ours, (low, high) = result["outputs"], adapted["bounds"]["seepage"]
    study = study_of("dam", {"mesh.file": str(Path("adapted/mesh.msh").absolute()), "scheme.degree": 0})
    outputs = {name: study.outputs[name] for name in ("seepage", "uplift", "exit_gradient")}
    plain = rtqmc.estimate(study.discretize(), outputs, rule="monte-carlo", points=64, shifts=16)
    for name in outputs:
        assert abs(ours[name]["mean"] - plain[name].mean) < 4 * plain[name].error
    chance, other = ours["exit_gradient"]["probabilities"][0]["value"], plain["exit_gradient"].probabilities[0]
    assert abs(chance - other.value) < 2 * other.half_width
    assert low < np.mean(ours["seepage"]["overall_interval"]) < high
    assert_on_page("dam", f"{ours['seepage']['mean']:.0f} m³", f"{ours['uplift']['mean']:.0f} m²")


@pytest.mark.slow
def test_the_four_schemes(follow):
    (comparison,) = follow("four-schemes")
    y, weights = np.polynomial.hermite_e.hermegauss(40)
    exact = np.average(special.i0(0.8 * y), weights=weights) * np.average(1 / special.i0(0.8 * y), weights=weights)
    errors = {name: run["outputs"]["energy"]["mean"] / exact - 1 for name, run in comparison["schemes"].items()}
    assert -0.03 < errors["rt"] < 0 < errors["conforming"] < 0.03
    assert abs(errors["ldg-h:1"]) < 2e-3
    assert abs(errors["edg"]) < 0.03
    assert_on_page("four-schemes", f"{exact:.4f}")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q"], capture_output=True, text=True)
    assert "4 passed" in done.stdout


@pytest.mark.slow
def test_the_block(follow):
    (result,) = follow("block")
    conductivity = result["outputs"]["discharge"]["mean"] / 40
    assert conductivity == pytest.approx(10 * np.exp(1 / 6), rel=0.05)
    assert_on_page("block", f"{conductivity:.1f} m/d")
