"""The file of samples, and solving a sample again."""

import csv
from pathlib import Path

import numpy as np
import pytest
from support import column, flow_model, site_problem

import rtqmc

DISCHARGE = {"q": rtqmc.Outflow("outlet")}


def read(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        headings, *rows = csv.reader(file)
    return dict(zip(headings, np.array(rows, dtype=float).T, strict=True))


def test_the_rows_are_the_runs_samples(tmp_path):
    model = rtqmc.discretize(site_problem())
    outputs = {"loss": rtqmc.Outflow("river", quantiles=0.3), "q": rtqmc.Average("flux"), "u": rtqmc.Field("u")}
    result = rtqmc.estimate(model, outputs, points=32, samples=tmp_path / "s.csv")
    table = read(tmp_path / "s.csv")
    assert list(table) == ["sample", "weight", "rain", "stage", "bed", "loss", "q[0]", "q[1]"]
    assert (sorted(table["sample"]), table["weight"].sum()) == (list(range(512)), pytest.approx(1.0))
    assert result["loss"].quantiles[0].value == np.quantile(
        table["loss"], 0.3, weights=table["weight"], method="inverted_cdf"
    )
    solution = model.solve(rtqmc.sample_parameters(result, int(table["sample"][77])))
    assert (table["q[1]"][77], table["stage"][77]) == pytest.approx(
        (outputs["q"](solution)[1], 50.4 + 0.1 * solution.y[1])
    )


def test_weights_undo_the_acceleration(tmp_path):
    rtqmc.estimate(column(1), DISCHARGE, points=256, samples=tmp_path / "s.csv")
    table = read(tmp_path / "s.csv")
    assert table["weight"] @ table["q"] == pytest.approx(np.exp(0.5), rel=1e-4)
    assert table["q"].mean() > 2


def test_names_stay_text_and_apart(tmp_path):
    names = ["=1+1", "-x", "@sum", "1e5", 'a,"b"', "a;=b", "weight", "Förde", "two\nlines"]
    rtqmc.estimate(column(1), dict.fromkeys(names, rtqmc.Energy()), points=2, samples=tmp_path / "s.csv")
    expected = ["'=1+1", "'-x", "'@sum", "'1e5", 'a,"b"', "a;'=b", "weight (2)", "Förde", r"two\nlines"]
    assert list(read(tmp_path / "s.csv"))[2:] == expected


def test_samples_that_were_not_listed_at_first_are_solved_again(tmp_path):
    model, keys = flow_model(), {"checkpoint": tmp_path / "c.npz", "samples": tmp_path / "parts.csv"}
    rtqmc.estimate(model, DISCHARGE, points=32, samples=tmp_path / "whole.csv")
    rtqmc.estimate(model, DISCHARGE, points=64, seed=5, **keys)
    keys["checkpoint"].unlink()  # which leaves the rows of another seed
    rtqmc.estimate(model, DISCHARGE, points=16, checkpoint=keys["checkpoint"])
    rtqmc.estimate(model, DISCHARGE, points=32, **keys)
    assert keys["samples"].read_bytes() == (tmp_path / "whole.csv").read_bytes()


@pytest.mark.parametrize(
    "sampling", [{}, {"rule": "sobol", "accelerate": True}, {"rule": "monte-carlo"}, {"lattice": "cbc", "tent": False}]
)
def test_the_worst_sample_of_a_saved_result(sampling, tmp_path):
    model = flow_model()
    rtqmc.estimate(model, DISCHARGE, points=16, seed=3, **sampling).save(tmp_path / "r.json")
    result = rtqmc.load_result(tmp_path / "r.json")
    for number, value in (result["q"].distribution.lowest, result["q"].distribution.highest):
        assert DISCHARGE["q"](model.solve(rtqmc.sample_parameters(result, number))) == pytest.approx(value, rel=1e-10)
    with pytest.raises(rtqmc.InputError, match="from 0 to 255"):
        rtqmc.sample_parameters(result, 256)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_on_the_command_line(study, command):
    assert "no finished run" in command("solve", study, "--sample", "3").err
    assert (
        command("run", study, "--samples", "all.csv").status
        == command("run", study, "--samples", "all.csv").status
        == 0
    )
    table = read("all.csv")
    for which, value in (
        ("highest:discharge", table["discharge"].max()),
        (int(table["sample"][5]), table["discharge"][5]),
    ):
        assert command("solve", study, "--sample", which, "--json").json["outputs"]["discharge"] == pytest.approx(value)
    for arguments, cause in [
        (("solve", study, "--sample", "worst:discharge"), "'highest', 'lowest'"),
        (("solve", study, "--sample", "lowest:flow"), "unknown output"),
        (("run", study, "--samples", study), "not a file of samples"),
        (("run", study, "--samples", "ml.csv", "--set", "sampling.levels=2"), "multilevel"),
    ]:
        done = command(*arguments)
        assert (done.status, cause in done.err) == (2, True)
