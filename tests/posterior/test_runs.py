"""Workers, checkpoints, the change of sampler, and what a run refuses or warns of."""

import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from conditioned import RTO, TEMPERING, flow_through, observed, scattered, with_heads
from support import DATA, assert_same_bits, box_mesh, column

import rtqmc
from rtqmc import Field, Observation, Outflow, Point
from rtqmc.base.errors import InputError
from rtqmc.estimators.posterior.conditioning import Conditioning
from rtqmc.model.model import solution_map_of
from rtqmc.qmc.posterior.weighted import Weighted

pytestmark = pytest.mark.filterwarnings("ignore:.*effective samples")

OUTPUTS = {"discharge": Outflow("outlet", quantiles=[0.9]), "head": Field("u", variance=True)}
AT = scattered(8)


def conditioned(error=0.03):
    return with_heads(flow_through(rtqmc.Sine(6), 4), scattered(3), error)[0]


def with_two_modes():
    """The weights of this one fail by themselves."""
    prior = flow_through(
        ["0.5 * x"], 3, source="2 * a**2", random={"a": {"distribution": "normal", "mean": 0, "std": 1}}
    )
    return observed(prior, {"head": Observation(Point("u", [0.52, 0.5]), 0.9, 0.1)})


def run(model, points=64, workers=1, **keys):
    return rtqmc.estimate(model, OUTPUTS, points=points, workers=workers, **keys)


def assert_same_posterior(first, second):
    assert_same_bits(first, second)
    assert first.to_dict()["posterior"] == second.to_dict()["posterior"]


@pytest.mark.slow
@pytest.mark.parametrize(("make", "name"), [(conditioned, RTO), (with_two_modes, TEMPERING)])
def test_workers_change_no_bit(make, name):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        result = run(make(), 256, pool)
    assert result.posterior.method == name
    assert_same_posterior(result, run(make(), 256))


@pytest.mark.slow
def test_more_points_extend_a_run_to_the_bits_of_an_unbroken_one(method, tmp_path):
    short, longer = (run(conditioned(), points, checkpoint=tmp_path / "c.npz") for points in (32, 256))
    assert (longer.posterior.method, longer.resumed_solves) == (method, short.solves)
    assert_same_posterior(longer, run(conditioned(), 256))


@pytest.mark.parametrize("other", [lambda: conditioned(0.031), lambda: flow_through(rtqmc.Sine(6), 4)])
def test_other_observations_cannot_use_a_checkpoint(other, tmp_path):
    run(conditioned(), 4, checkpoint=tmp_path / "c.npz")
    with pytest.raises(InputError, match=r"different study .*observations"):
        run(other(), 4, checkpoint=tmp_path / "c.npz")


@pytest.mark.slow
def test_weights_that_collapse_in_a_run_leave_no_sample_behind(monkeypatch, tmp_path):
    keys = {"checkpoint": tmp_path / "c.npz", "samples": tmp_path / "samples.csv"}
    assert run(conditioned(), 8, **keys).posterior.method == RTO
    monkeypatch.setattr("rtqmc.qmc.posterior.weighted._LEAST_IN_A_RUN", 2)
    result = run(conditioned(), 128, **keys)
    assert (result.posterior.method, result.resumed_solves) == (TEMPERING, 0)
    rows = np.genfromtxt(keys["samples"], delimiter=",", names=True)
    assert (len(rows), rows["discharge"].mean()) == (16 * 128, pytest.approx(result["discharge"].mean))
    monkeypatch.setattr(Weighted, "pilot", lambda *_: (False, 0))
    assert_same_bits(result, chains := run(conditioned(), 128))
    assert result.posterior.factorizations > chains.posterior.factorizations + 256


def test_a_handful_of_effective_samples_give_no_narrow_interval(monkeypatch):
    def uneven(self, points):
        return points, np.exp(3 * points[:, 1])

    monkeypatch.setattr(Weighted, "pilot", lambda *_: (True, 0))
    monkeypatch.setattr("rtqmc.qmc.posterior.transport.Transport.__call__", uneven)
    with pytest.warns(rtqmc.RtqmcWarning, match=r"only \d+ effective samples"):
        result = run(conditioned(), 8)
    discharge, effective = result["discharge"], result.posterior.effective_samples
    assert effective < 10
    assert discharge.half_width > 1.96 * np.sqrt(discharge.variance / effective)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"rule": "sparse-grid"}, "a sparse grid"), ({"levels": 2}, "a multilevel run"), ({"accelerate": True}, "accel")],
)
def test_what_cannot_serve_a_posterior_is_refused_by_name(keys, words):
    with pytest.raises(InputError, match=f"{words}.*cannot serve a posterior"):
        rtqmc.estimate(conditioned(), {"discharge": Outflow("outlet")}, **keys)


def valley(change, flow=0.3):
    """Heads from 50 to 52 m, measured to 5 cm and then changed."""
    field, heads = rtqmc.Lognormal(rtqmc.Sine(8), quantity="conductivity", base=0.15), Point("u", AT)
    prior = rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", 4), field, dirichlet={"inlet": 52, "outlet": 50}))
    seen = Observation(heads, change(heads(prior.solve(np.full(8, 0.3)))), 0.05, names=list("ABCDEFGH"))
    return observed(prior, {"heads": seen, "spring": Observation(Outflow("outlet"), flow, 0.1 * abs(flow))})


@pytest.mark.parametrize(
    ("change", "flow", "words"),
    [
        (lambda heads: heads / 0.3048, 0.3, r"heads: the prior cannot reach .* in other units \(feet"),
        (lambda heads: heads * 100, 0.3, "centimetres"),
        (lambda heads: heads - 48, 0.3, r"on another datum \(about 48.* too low"),
        (lambda heads: np.where(np.arange(8) == 2, -9999, heads), 0.3, "-9999 at C, .* missing data"),
        (lambda heads: np.where(np.arange(8) == 5, 53, heads), 0.3, "cannot reach 53 at F"),
        (lambda heads: heads, -0.3, "The sign of 'spring' seems to be wrong"),
        (lambda heads: heads, 0.3 * 86400, "'spring' seems to be in other units: a rate a day"),
        (lambda heads: heads, 0.3 / 86400, "'spring' seems to be in other units: a rate a second"),
    ],
)
def test_a_value_that_the_prior_cannot_reach_is_refused_with_its_likely_cause(change, flow, words):
    with pytest.raises(InputError, match=words):
        run(valley(change, flow))


@pytest.mark.parametrize(("factor", "words"), [(-1, "The sign of 'fall'"), (100, "changes of head.*centimetres")])
def test_a_drawdown_out_of_reach_is_not_blamed_on_a_datum(factor, words):
    field, wells = rtqmc.Lognormal([0.05], quantity="conductivity"), {"W": {"at": [0.5, 0.5], "pumping": 1.0}}
    prior = rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", 4), field, dirichlet={"inlet": 0}, wells=wells))
    fall = rtqmc.Drawdown(AT)
    with pytest.raises(InputError, match=words):
        run(observed(prior, {"fall": Observation(fall, factor * fall(prior.solve()), 1e-3)}))


def test_a_poor_fit_gets_a_warning_that_names_the_worst(recwarn):
    run(valley(lambda heads: heads), 8)
    assert not recwarn.list
    with pytest.warns(rtqmc.RtqmcWarning, match=r"do not fit within their errors.* The worst are D \(.* too high\)"):
        run(valley(lambda heads: heads + 0.45 * (np.arange(8) == 3)), 8)


def test_precise_heads_that_need_an_improbable_field_are_not_called_a_poor_fit():
    prior = flow_through(["x"], 2)
    seen = Observation(head := Point("u", AT[0]), head(prior.solve([6.0])), 1e-5)
    with pytest.warns(rtqmc.RtqmcWarning, match=r"the prior makes very improbable.* head \(\d.\d standard"):
        run(observed(prior, {"head": seen}), 4)


def test_the_search_for_the_mode_leaves_a_saddle_at_the_priors_centre():
    assert Conditioning.of(solution_map_of(with_two_modes())).mode.chi_square < 10  # 81 at the saddle


def test_a_flow_of_the_wrong_sign_is_named_even_if_the_prior_is_wide():
    prior = flow_through(
        None, 2, source="rain", random={"rain": {"distribution": "lognormal", "median": 9, "sigma": 1}}
    )
    with pytest.warns(rtqmc.RtqmcWarning, match="The sign of 'spring' seems to be wrong"):
        rtqmc.best_fit(observed(prior, {"spring": Observation(Outflow("outlet"), -9.0, 1.5)}))


@pytest.mark.slow
def test_the_command_warns_once(study, command, blank_pictures):
    readings = '{ kind = "point", of = "u", at = [[0.4, 0.5], [0.4, 0.5]], value = [0.6, 0.75], error = 0.01 }'
    study.write_text(f"{study.read_text()}\n[observations]\nheads = {readings}\n")
    done = command("run", study, "--workers", 1)
    assert (done.status, done.err.count("do not fit within their errors")) == (0, 1)


def test_observations_that_exceed_the_memory_budget_are_refused():
    seen = {"heads": Observation(Point("u", np.linspace(0, 1, 2000)[:, None]), np.zeros(2000), 1.0)}
    with pytest.raises(InputError, match=r"budget is 0.2 GB, and conditioning on 2,000 values needs"):
        run(rtqmc.discretize(observed(column(2), seen).problem, memory_gb=0.2))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), [("weights", RTO), ("chains", TEMPERING)])
def test_files_of_format_4_open_and_extend(name, expected, tmp_path, command, blank_pictures):
    """These files must never be made again."""
    folder, study = shutil.copytree(DATA / "format-4" / name, tmp_path / name), DATA / "format-4" / f"{name}.toml"
    stored = rtqmc.load_result(folder)
    assert stored.posterior.method == expected
    again = command("run", study, "--out", folder, "--json").json
    assert again["resumed_solves"] == again["solves"] == stored.solves
    assert again["posterior"]["inputs"]["rain"]["mean"] == pytest.approx(stored.posterior.inputs["rain"].mean)
    assert command("run", study, "--out", folder, "--points", 256, "--json").json["resumed_solves"] == stored.solves
    old, new = stored["discharge"], rtqmc.load_result(folder)["discharge"]
    assert abs(new.mean - old.mean) < old.half_width + new.half_width < 2 * old.half_width
