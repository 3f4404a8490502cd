import dataclasses
import json
import pickle

import numpy as np
import pytest
from support import assert_same_bits, column, flow_model

import rtqmc

OUTPUTS = {
    "[bold]<b>": rtqmc.Outflow("outlet", relative_tolerance=0.1),
    "velocity": rtqmc.Average("flux"),
    "head": rtqmc.Field("u", variance=True),
    "flux": rtqmc.Field("flux", [[0, 0], [0.5, 0.5]]),
}


@pytest.fixture(scope="module")
def result():
    return rtqmc.estimate(flow_model(), OUTPUTS, points=16)


@pytest.mark.parametrize("options", [{}, {"levels": 2}, {"rule": "sparse-grid"}])
def test_a_result_saves_and_loads_whole(tmp_path, options):
    result = rtqmc.estimate(flow_model(), OUTPUTS, points=16, **options)
    result.save(tmp_path / "mine.json")
    for copy in (rtqmc.load_result(tmp_path / "mine.json"), pickle.loads(pickle.dumps(result))):
        assert copy.to_dict() == result.to_dict()
        assert_same_bits(copy, result)
        assert repr(copy) == repr(result)


def test_broken_result_files_are_refused(tmp_path, result):
    path = tmp_path / "result.json"
    result.save(path)
    rtqmc.estimate(flow_model(), OUTPUTS, points=32, seed=1).save(tmp_path / "other.json")
    (tmp_path / "other.fields.npz").replace(tmp_path / "result.fields.npz")
    with pytest.raises(rtqmc.InputError, match="another result"):
        rtqmc.load_result(path)
    with pytest.raises(rtqmc.InputError, match="missing"):
        rtqmc.load_result(tmp_path / "other.json")
    for text, cause in ((path.read_text()[:200], "not the whole result"), (json.dumps({"format": 2}), "Upgrade")):
        path.write_text(text)
        with pytest.raises(rtqmc.InputError, match=cause):
            rtqmc.load_result(path)


def test_a_result_is_immutable(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.solves = 0
    with pytest.raises(TypeError):
        result.study["scheme"]["name"] = "edg"
    with pytest.raises(ValueError, match="read-only"):
        result["head"].mean[0] = 0


@pytest.mark.slow
def test_names_stay_text_in_a_terminal_and_a_notebook(result):
    assert "[bold]<b>" in str(result)
    assert "[bold]&lt;b&gt;" in result._repr_html_()
    assert f"{result['[bold]<b>'].half_width:.1e}" in repr(result["[bold]<b>"])


def test_the_json_has_the_fixed_keys(result):
    document = result.to_dict()
    assert {"format", "points", "shifts", "solves", "seconds", "mass_defect", "study", "versions"} <= set(document)
    velocity, head = document["outputs"]["velocity"], document["outputs"]["head"]
    assert np.shape(velocity["mean"]) == np.shape(velocity["variance"]) == (2,)
    assert [step["points"] for step in velocity["history"]] == [4, 8, 16]
    assert ("norm" in head, "mean" in head) == (True, False)


def test_an_outputs_own_tolerance_replaces_the_runs():
    outputs = {"loose": rtqmc.Energy(tolerance=0.5), "rest": rtqmc.Average("u")}
    result = rtqmc.estimate(flow_model(), outputs, tolerance=5e-5)
    assert result.converged
    assert result["rest"].half_width <= 5e-5 < result["loose"].half_width


@pytest.mark.slow
def test_a_mesh_too_coarse_for_the_length_draws_a_warning():
    model = flow_model(mesh=rtqmc.builtin_mesh("interval"), modes=rtqmc.Matern(200, length=0.01))
    with pytest.warns(rtqmc.RtqmcWarning, match="too coarse"):
        assert 0.8 < rtqmc.estimate(model, {"energy": rtqmc.Energy()}, points=4).variance_share < 1


@pytest.mark.parametrize("key", ["versions", "levels", "converged", "replicates"])
def test_a_result_that_lacks_a_key_is_refused(key, tmp_path):
    document = rtqmc.estimate(column(1), {"q": rtqmc.Outflow("outlet")}, points=2).to_dict()
    del (document["outputs"]["q"] if key in document["outputs"]["q"] else document)[key]
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(rtqmc.InputError, match="not the whole result"):
        rtqmc.load_result(tmp_path)
