"""The best fit on the command line, a run's own samples, and the samples of pictures."""

import csv
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from conditioned import RTO, TEMPERING, flow_through, observed, scattered, with_heads

import rtqmc
from rtqmc.qmc.posterior.transport import Transport

pytestmark = pytest.mark.usefixtures("blank_pictures")

# The head is `stage` times (1 − x), and the water moves at that speed.
COLUMN = """
[mesh]
builtin = "interval"

[random]
stage = { distribution = "normal", mean = 10.0, std = 1.0 }

[coefficient]
quantity = "conductivity"

[problem]
dirichlet = { inlet = "stage", outlet = 0.0 }

[sampling]
points = 16
shifts = 4
mesh_check = false

[outputs]
discharge = { kind = "outflow", boundary = "outlet" }
"""
OBSERVED = """
[observations]
spring = { kind = "outflow", boundary = "outlet", value = 12.0, error = 0.1 }
level = { kind = "average", of = "u", value = 5.9, error = 0.1 }
"""
PRECISION = 1 + 100 + 25
STAGE = (10 + 100 * 12 + 50 * 5.9) / PRECISION
OF_THE_PRIOR = "for the prior"
OUTPUTS = {"q": rtqmc.Outflow("outlet"), "own": lambda solutions: solutions.u[:, 3]}


@pytest.fixture
def column(study):
    study.write_text(COLUMN + OBSERVED)
    return study


@pytest.fixture
def tempering(monkeypatch):
    monkeypatch.setattr("rtqmc.qmc.posterior.weighted._LEAST_IN_A_PILOT", 2)


def rows_of(path):
    with Path(path).open() as file:
        return {int(row["sample"]): row for row in csv.DictReader(file)}


def test_the_best_fit_of_a_linear_model(column, command):
    found, scores = command("solve", column, "--best-fit", "--json").json, [(STAGE - 12) / 0.1, (STAGE / 2 - 5.9) / 0.1]
    assert found["inputs"] == {"stage": pytest.approx(STAGE, rel=1e-8)}
    assert found["misfit"] == pytest.approx(np.sqrt(np.mean(np.square(scores))), rel=1e-6)
    assert found["outputs"]["discharge"] == pytest.approx(STAGE, rel=1e-8)
    assert "notes" not in found
    text = command("solve", column, "--best-fit").out
    lines = [line.split() for line in text.splitlines() if line.startswith(("stage", "spring", "level"))]
    assert [line[0] for line in lines] == ["stage", "level", "spring"]
    assert [float(line[-1]) for line in lines] == pytest.approx([STAGE, 0.7, -0.6])
    assert f"Misfit: {found['misfit']:.2f}" in text
    plain = command("solve", column, "--json").json
    assert plain["outputs"]["discharge"] == pytest.approx(10)
    assert ("misfit" in plain, OF_THE_PRIOR in plain["notes"][0]) == (False, True)


def test_a_best_fit_needs_observations_and_no_other_choice(column, command):
    for words, cause in [
        (("--prior",), "--prior ignores"),
        (("--seed", 0), "--seed draws"),
        (("--run", "results"), "Add --sample"),
    ]:
        done = command("solve", column, "--best-fit", *words)
        assert (done.status, cause in done.err) == (2, True)
    for words in (("--y", "y.txt"), ("--sample", 1)):
        with pytest.raises(SystemExit, match="2"):
            command("solve", column, "--best-fit", *words)
    column.write_text(COLUMN)
    done = command("solve", column, "--best-fit")
    assert (done.status, "no observations" in done.err) == (2, True)


@pytest.mark.slow
def test_the_long_y_of_a_best_fit_can_be_solved_again(study, command):
    modes = '{ kind = "exponential", variance = 1.0, length = 0.3 }'
    study.write_text(COLUMN.replace("[problem]", f'kind = "lognormal"\nmodes = {modes}\n[problem]') + OBSERVED)
    fit, model = command("solve", study, "--best-fit", "--json").json, rtqmc.read_study(study).discretize()
    assert len(fit["y"]) == model.full_dimension > model.dimension
    np.savetxt("y.txt", fit["y"])
    assert command("solve", study, "--y", "y.txt", "--json").json["outputs"] == fit["outputs"]
    np.savetxt("y.txt", fit["y"][: model.dimension])
    assert command("solve", study, "--y", "y.txt").status == 0
    np.savetxt("y.txt", fit["y"][:-1])
    assert f"or {model.full_dimension} for a long y" in command("solve", study, "--y", "y.txt").err


def conditioned(kind="series"):
    if kind == "untruncated":
        model = flow_through(rtqmc.Exponential(variance=0.5, length=0.4), 4)
    else:
        model = flow_through(rtqmc.Sine(4), 4, rtqmc.Affine if kind == "uniform" else rtqmc.Lognormal)
    return with_heads(model, scattered(3), 0.03)[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")  # of so few samples
@pytest.mark.parametrize("kind", ["series", "uniform", "untruncated"])
@pytest.mark.parametrize("method", [RTO, TEMPERING])
def test_a_sample_of_a_saved_result_gives_its_row(kind, method, request, tmp_path):
    if method == TEMPERING:
        request.getfixturevalue("tempering")
    keys = {"shifts": 4, "seed": 3, "workers": 1, "checkpoint": tmp_path / "c.npz", "samples": tmp_path / "all.csv"}
    for points in (2, 8 if kind == "untruncated" else 128):
        rtqmc.estimate(conditioned(kind), OUTPUTS, points=points, **keys).save(tmp_path / "r.json")
        result, model, rows = rtqmc.load_result(tmp_path / "r.json"), conditioned(kind), rows_of(tmp_path / "all.csv")
        assert result.posterior.method == method
        for number in (1, result["q"].distribution.highest.sample, 4 * points - 1):
            y = rtqmc.sample_parameters(result, number, model=model)
            assert y.shape == (model.full_dimension,)
            found = OUTPUTS["q"](model.solve(y))
            assert found == pytest.approx(float(rows[number]["q"]), rel=1e-9)


def test_a_sample_needs_the_very_model():
    def model_with(base):
        field = rtqmc.Lognormal(rtqmc.Sine(4), quantity="conductivity", base=lambda x: 1 + base * x[0])
        prior = rtqmc.discretize(rtqmc.Problem(usual.mesh, field, dirichlet=usual.problem.dirichlet))
        return observed(prior, usual.problem.observations)

    usual = conditioned()
    result = rtqmc.estimate(model := model_with(0.1), OUTPUTS, points=16, shifts=4, workers=1)
    rtqmc.sample_parameters(result, 0, model=model_with(0.1))
    for other, cause in [
        (None, "model=model"),
        (model.problem, "discretize"),
        (rtqmc.discretize(model.problem.prior), "observations differs"),
        (model.with_scheme("conforming"), "scheme.name differs"),
        (model_with(0.11), "its best fit differs"),
    ]:
        with pytest.raises(rtqmc.InputError, match=cause):
            rtqmc.sample_parameters(result, 0, model=other)


def test_a_sample_of_no_weight_is_refused(monkeypatch):
    result = rtqmc.estimate(model := conditioned(), OUTPUTS, points=16, shifts=4, workers=1)
    monkeypatch.setattr(Transport, "_solve", lambda _, rest, start, *a: (start, np.zeros(start.shape[1], bool)))
    with pytest.raises(rtqmc.InputError, match="weight 0"):
        rtqmc.sample_parameters(result, 5, model=model)


@pytest.mark.slow
@pytest.mark.usefixtures("tempering")
@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
def test_chains_that_take_another_course_are_refused():
    result = rtqmc.estimate(model := conditioned(), OUTPUTS, points=16, shifts=4, workers=1)
    for change in ({"cost": 1.0}, {"seed": 1}):
        with pytest.raises(rtqmc.InputError, match="another course"):
            rtqmc.sample_parameters(replace(result, sampler={**result.sampler, **change}), 5, model=model)


@pytest.mark.slow
def test_a_runs_sample_on_the_command_line(column, command):
    for folder, flags in (("posterior", ()), ("prior", ("--prior",))):
        assert command("run", column, "--out", folder, "--samples", f"{folder}.csv", "--workers", 1, *flags).status == 0
        found = command("solve", column, "--run", folder, "--sample", 9, "--json").json
        assert found["outputs"]["discharge"] == pytest.approx(float(rows_of(f"{folder}.csv")[9]["discharge"]), rel=1e-8)
        assert ("notes" in found) == (folder == "prior")
    for flags in (("--prior",), ("--refine", 1)):
        done = command("solve", column, "--run", "posterior", "--sample", 9, *flags)
        assert (done.status, "this is not the run's" in done.err) == (2, True)


@pytest.mark.slow
def test_the_fan_of_paths_is_the_posteriors(column, command):
    column.write_text(COLUMN + 'age = { kind = "travel-time", start = [0.5], porosity = 1.0 }' + OBSERVED)
    assert command("run", column, "--out", "out", "--workers", 1).status == 0
    lines = meshio.read("out/age-paths.vtu")
    stages = 0.5 / lines.point_data["time"][np.isclose(lines.points[:, 0], 1)]
    assert (stages.mean(), stages.std()) == (pytest.approx(STAGE), pytest.approx(PRECISION**-0.5, rel=0.3))
    assert "prior's paths" not in Path("out/report.html").read_text()
