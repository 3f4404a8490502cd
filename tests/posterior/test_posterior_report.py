"""How a posterior is shown. Its numbers are made up, so that these tests do not depend on a sampler."""

import csv
import html
import json
from dataclasses import replace

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure

import rtqmc
from rtqmc.report.pictures import OBSERVATIONS, pictures_of
from rtqmc.results.distribution import Interval
from rtqmc.results.posterior import Fit, Posterior, Spread

pytestmark = pytest.mark.usefixtures("blank_pictures")

STUDY = """
[mesh]
box = {box}
cells = {cells}

[random]
rain = {{ distribution = "uniform", low = 1.0, high = 3.0 }}

[coefficient]
quantity = "conductivity"

[problem]
source = "rain"
dirichlet = {{ xmin = 0.0 }}

[observations]
flow = {{ kind = "outflow", boundary = "xmin", value = 2.0, error = 0.5 }}
heads = {{ kind = "point", of = "u", at = {at}, value = {values}, error = 0.1, names = {names} }}

[sampling]
points = 32
shifts = 4
mesh_check = false

[outputs]
discharge = {{ kind = "outflow", boundary = "xmin", unit = "l/s" }}
head = {{ kind = "field", of = "u", variance = true }}
"""
NAMES = ["=Süd", "<b>P2</b>"]
SENTENCE = "conditioned on 3 observed values, by tempering. The samples are worth 96 independent ones, which is 75%"


def study_in(folder, dim=2, names=NAMES):
    at = np.linspace([0.21] * dim, [0.83] * dim, len(names)).tolist()
    keys = {"box": [[0] * dim, [1] * dim], "cells": [3] * dim, "at": at, "values": [0.5] * len(names), "names": names}
    (folder / "site.toml").write_text(STUDY.format(**keys), encoding="utf-8")
    return rtqmc.read_study(folder / "site.toml")


def made_up(study):
    """A run of the prior, with a posterior in which the n-th value's residual is 1.5 n errors."""
    result, observations = study.prior.run(workers=1), study.problem.observations
    rows = [row for name, o in observations.items() for row in zip(o.labels(name), o.values, o.errors, strict=True)]
    fit = [Fit(name, value, error, value + 1.5 * n * error, error / 2) for n, (name, value, error) in enumerate(rows)]
    inputs, prior = (
        {"rain": Spread(2.25, 0.125, Interval(2.0, 2.5))},
        {"discharge": Spread(7.0, 1.5, Interval(4.0, 9.0))},
    )
    shown = {"rain": result["discharge"].distribution}, result["head"]
    posterior = Posterior("tempering", 96.0, 0.75, 500, inputs, tuple(fit), prior, *shown)
    return replace(result, posterior=posterior, study={**result.study, **study.problem.describe()})


def words_of(outcome):
    return " ".join(str(outcome).split())


def test_the_summary_and_the_json_survive_saving(tmp_path):
    result = made_up(study_in(tmp_path))
    text = words_of(result)
    assert SENTENCE in text
    assert "<b>P2</b> 0.5 0.1 0.80 0.050 3.0" in text
    assert f"root mean square is {np.sqrt((1.5**2 + 3**2) / 3):.2f}" in text
    assert "rain uniform, low 1, high 3 2.25 0.125 2.00 to 2.50" in text
    assert "without 7.0 1.50 4.0 to 9.0" in text
    ends = text.split("discharge l/s with ")[1].split()[2:5:2]  # the discharge is the rain
    assert np.allclose([float(end) for end in ends], [1.05, 2.95], atol=0.03)
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))["posterior"]
    assert document["inputs"] == {"rain": {"mean": 2.25, "std": 0.125, "interval": [2.0, 2.5]}}
    assert document["fit"][0] == {"name": "flow", "value": 2.0, "error": 0.5, "mean": 2.0, "std": 0.25}
    assert [document[key] for key in ("effective_samples", "effective_share", "factorizations")] == [96, 0.75, 500]
    result.save(tmp_path / "result.json")
    loaded = rtqmc.load_result(tmp_path)
    assert words_of(loaded) == text
    assert [each.file for each in pictures_of(loaded)][:2] == ["posterior.fit.png", "posterior.inputs.png"]


def test_an_infinite_prior_can_be_saved_and_shown(tmp_path):
    result = made_up(study_in(tmp_path))
    never = {"discharge": Spread(np.inf, np.inf, Interval())}
    replace(result, posterior=replace(result.posterior, prior=never)).save(tmp_path / "result.json")
    assert "without inf - -" in words_of(loaded := rtqmc.load_result(tmp_path))
    assert "posterior.answers.png" in [picture.file for picture in pictures_of(loaded)]


def test_an_observations_unit_is_kept_and_shown(tmp_path):
    result = made_up(study_in(tmp_path))
    fit = (replace(result.posterior.fit[0], unit="l/s"), *result.posterior.fit[1:])
    replace(result, posterior=replace(result.posterior, fit=fit)).save(tmp_path / "result.json")
    assert "flow l/s 2 0.5" in words_of(rtqmc.load_result(tmp_path))


def test_of_many_values_the_table_lists_the_worst(tmp_path):
    text = words_of(made_up(study_in(tmp_path, names=[f"W{n}." for n in range(30)])))
    assert "the 24 largest residuals of 31" in text
    assert [n for n in range(30) if f"W{n}." in text] == list(range(6, 30))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_pictures_show_each_value_in_its_place(tmp_path, monkeypatch, dim):
    result, figures, save = made_up(study_in(tmp_path, dim)), [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (figures.append(self), save(self, *a, **k)))
    files = [picture.file for picture in pictures_of(result) if picture.section == OBSERVATIONS]
    assert files == [f"posterior.{name}.png" for name in ("fit", "residuals", "inputs", "answers", "conductivity")]
    fit, residuals, inputs = (figure.axes for figure in figures[:3])
    assert [axes.get_title() for axes in fit] == ["flow", "heads"]
    assert np.allclose(fit[1].lines[0].get_xydata(), [[0.5, 0.65], [0.5, 0.8]])
    dots = residuals[0].collections[0]
    assert np.allclose(dots.get_array(), [1.5, 3])
    assert np.allclose(dots.get_offsets(), [[0.21, 1.5], [0.83, 3]] if dim == 1 else [[0.21] * 2, [0.83] * 2])
    assert [line.get_xdata().tolist() for line in figures[3].axes[0].lines[:2]] == [[4, 9], [7]]  # the prior's
    assert np.allclose(inputs[0].lines[0].get_ydata(), 0.5)  # the uniform density


def test_a_run_leaves_its_posterior_in_the_report_and_the_folder(tmp_path, monkeypatch, command):
    result, out = made_up(study_in(tmp_path)), tmp_path / "out"
    monkeypatch.setattr("rtqmc.cli.run.run_study", lambda *_, **__: result)
    assert command("run", tmp_path / "site.toml", "--out", out, "--workers", 1).status == 0
    page = (out / "report.html").read_text(encoding="utf-8")
    assert SENTENCE in page
    assert "Without the observations it would be 7.0 l/s on average, and 4.0 to 9.0 l/s in 19 cases out of 20" in page
    section = page.split('<h2 id="observations">')[1].split("<h2")[0]
    assert (section.count("<figure>"), section.count("<table"), page.count("Measured and simulated")) == (5, 3, 1)
    assert NAMES[1] not in page
    assert html.escape(NAMES[1]) in section
    rows = list(csv.DictReader((out / "posterior.fit.csv").read_text(encoding="utf-8-sig").splitlines()))
    places = [(row["observation"], row["name"], row["y"]) for row in rows]
    assert places == [("flow", "flow", ""), ("heads", "'=Süd", "0.21"), ("heads", "'<b>P2</b>", "0.83")]
    assert np.allclose(
        [[float(row[key]) for row in rows] for key in ("residual", "score")], [[0, 0.15, 0.3], [0, 1.5, 3]]
    )
    arrays = meshio.read(out / "posterior.conductivity.vtu").cell_data
    assert np.allclose(arrays["ln_conductivity_std"][0] ** 2, result.posterior.conductivity.variance)
