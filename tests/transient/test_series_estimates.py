"""Estimates of series, against a tank that drains through its floor.

Its head starts at 1, and is exp(−c t) everywhere, for a conductance c that is uniform between 0.5 and 1.5.
"""

import csv
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rtqmc
from rtqmc import Average, Drawdown, Field, InputError, Point, RtqmcWarning

SHORT, LONG = np.array([0, 0.5, 1, 2]), np.linspace(0, 2, 101)
QUESTIONS = {"quantiles": [0.1, 0.5], "above": [0.4], "below": [0.0]}
KEPT = Path(__file__).parents[1] / "data" / "format-3-time"


def tank(times=SHORT, initial=1.0, storage=1.0, tolerance=1e-7, **keys):
    problem = rtqmc.Problem(
        rtqmc.box_mesh([[0], [1]], [2]),
        rtqmc.Lognormal(quantity="conductivity"),
        dirichlet={},
        random={"c": {"distribution": "uniform", "low": 0.5, "high": 1.5}},
        leakage={"conductance": "c", "head": 0.0},
        storage=storage,
        time={"times": times, "initial": initial, "tolerance": tolerance},
        **keys,
    )
    return rtqmc.discretize(problem)


def exact(times):
    """The mean, the variance, the two quantiles and the chance above 0.4."""
    t = np.maximum(times, 1e-9)
    mean, square = (np.exp(-k * t / 2) * -np.expm1(-k * t) / (k * t) for k in (1, 2))
    return mean, square - mean**2, np.exp(-1.4 * t), np.exp(-t), np.clip(-np.log(0.4) / t - 0.5, 0, 1)


def holds(answer, truth):
    """Whether it is within twice its 95% interval at every time. The margin is that of the error from time."""
    low, high = answer.interval
    return np.all(np.abs(answer.value - truth) <= 2 * np.maximum(answer.value - low, high - answer.value) + 2e-6)


@pytest.mark.parametrize("times", [SHORT, LONG, SHORT[2:3]], ids=["sketches", "knots", "one time"])
@pytest.mark.parametrize("kind", [lambda **keys: Average("u", **keys), lambda **keys: Point("u", [0.3], **keys)])
def test_a_series_has_its_answers_at_each_time(times, kind):
    result = rtqmc.estimate(tank(times), {"head": kind(**QUESTIONS)}, points=256)
    head, (mean, variance, low, median, chance) = result["head"], exact(times)
    assert head.times == tuple(times)
    assert head.mean == pytest.approx(mean, abs=1e-5)
    assert head.variance == pytest.approx(variance, abs=1e-5)
    for answer, truth in zip((*head.quantiles, *head.probabilities), (low, median, chance, 0 * chance), strict=True):
        assert answer.value.shape == answer.interval[0].shape == answer.interval[1].shape == times.shape
        assert holds(answer, truth)
        assert np.diff(answer.interval, axis=0).max() < 0.02
    assert result.solves == 256 * 16  # no rare event was sampled
    assert 0 < result.time_error <= 1e-7
    assert result.iterations is None


def test_a_field_has_its_maps_at_each_time():
    head = rtqmc.estimate(tank(), {"head": Field("u", variance=True, **QUESTIONS)}, points=256)["head"]
    found = head.mean, head.variance, *(each.map for each in (*head.quantiles, head.probabilities[0]))
    for values, truth, accuracy in zip(found, exact(SHORT), [1e-5, 1e-5, 3e-3, 3e-3, 3e-3], strict=True):
        assert values == pytest.approx(np.column_stack([truth, truth]), abs=accuracy)
    assert head.norm == pytest.approx(exact(SHORT)[0], abs=1e-5)
    assert head.sizes.shape == head.deviations.shape == (4, 2)
    assert not head.is_vector


@pytest.mark.parametrize("kind", [Average, Field])
def test_one_time_of_a_series_is_as_an_output_of_that_time_alone(kind):
    """The head falls, so its least value until a time is that at the time."""
    outputs = {"series": kind("u", **QUESTIONS), "alone": kind("u", times=[1], over_time="min", **QUESTIONS)}
    result = rtqmc.estimate(tank(), outputs, points=64, accelerate=False)
    one, alone = result["series"].at(1), result["alone"]
    assert (type(one), one.times, one.to_dict().keys()) == (type(alone), None, alone.to_dict().keys())
    for key in ("mean", "headline", "interval", "replicates", "error", "half_width"):
        assert type(getattr(one, key)) is type(getattr(alone, key))
        assert getattr(one, key) == pytest.approx(getattr(alone, key), rel=1e-3), key
    for own, other in zip(one.quantiles + one.probabilities, alone.quantiles + alone.probabilities, strict=True):
        assert type(own.value) is float
        assert (own.value, *own.interval) == pytest.approx((other.value, *other.interval), rel=1e-4)
    with pytest.raises(InputError, match=r"0\.9 is not among this estimate's times\. The nearest is 1\."):
        result["series"].at(0.9)
    with pytest.raises(InputError, match="no series"):
        alone.at(1)


def test_on_several_levels_each_time_has_its_own_error():
    outputs = {"series": Field("u", variance=True), "alone": Field("u", times=[1], over_time="min", variance=True)}
    result = rtqmc.estimate(tank(), outputs, points=16, levels=2, accelerate=False)
    assert result["series"].at(0).error < 1e-3 * result["alone"].error
    for key in ("mean", "variance", "error", "half_width"):
        assert getattr(result["series"].at(1), key) == pytest.approx(getattr(result["alone"], key), rel=1e-3)


def test_a_sparse_grid_gives_series_too():
    result = rtqmc.estimate(tank(), {"head": Average("u"), "map": Field("u")}, rule="sparse-grid", tolerance=1e-6)
    assert result["head"].mean == pytest.approx(exact(SHORT)[0], abs=1e-5)
    assert result["map"].at(1).mean == pytest.approx([exact(1.0)[0]] * 2, abs=1e-5)
    assert "indicator" in repr(result)


def test_what_is_taken_over_time_has_a_distribution_and_rare_events():
    lowest = Average("u", over_time="min", below=[np.exp(-2 * 1.499)])
    result = rtqmc.estimate(tank(), {"lowest": lowest}, points=128)
    (chance,) = result["lowest"].probabilities
    assert chance.ways == 1
    assert chance.value == pytest.approx(1e-3, rel=0.05)
    assert result["lowest"].distribution.highest.value == pytest.approx(np.exp(-1), rel=0.01)


@pytest.mark.parametrize("keys", [{"quantiles": [0.1]}, {"above": [0.4]}])
@pytest.mark.parametrize("times", [SHORT, LONG])
def test_a_tolerance_binds_the_answers_of_a_series(times, keys):
    tolerance = 1e-3 if times is SHORT else 4e-3
    plain = rtqmc.estimate(tank(times), {"head": Average("u")}, relative_tolerance=tolerance)
    result = rtqmc.estimate(tank(times), {"head": Average("u", **keys)}, relative_tolerance=tolerance)
    (answer,) = result["head"].quantiles + result["head"].probabilities
    assert result["head"].converged
    assert answer.half_width <= tolerance * np.linalg.norm(answer.value)
    assert result.points > plain.points


def test_a_long_series_says_when_interpolation_bars_its_tolerance():
    with pytest.warns(RtqmcWarning) as caught:
        result = rtqmc.estimate(tank(LONG), {"head": Average("u", quantiles=[0.1])}, relative_tolerance=1e-6)
    assert any("is interpolated" in str(each.message) for each in caught)
    assert not result.converged


@pytest.mark.slow
def test_the_sums_of_ten_years_of_days_are_small(tmp_path):
    head = Average("u", quantiles=[0.05, 0.5, 0.95], above=[0.4])
    result = rtqmc.estimate(
        tank(np.arange(1, 3651) / 1825), {"head": head}, points=16, checkpoint=tmp_path / "sums.npz"
    )
    assert (tmp_path / "sums.npz").stat().st_size < 25e6
    assert len(repr(result).splitlines()) < 100
    assert "head has 3,650 times" in repr(result)


def test_a_result_is_saved_and_loaded_whole(tmp_path):
    outputs = {
        "short": Average("u", quantiles=[0.001, 0.5, 0.999], above=[0.4], unit="m"),
        "long": Average("u", times=LONG, quantiles=[0.5]),
        "one time": Average("u", times=[1], quantiles=[0.5]),
        "vector": Point("u", [[0.2], [0.7]]),
        "field": Field("u", variance=True, **QUESTIONS),
        "flux": Field("flux", variance=True),
        "lowest": Field("u", over_time="min", **QUESTIONS),
    }
    with pytest.warns(RtqmcWarning, match="too few samples lie beyond"):
        result = rtqmc.estimate(tank(), outputs, points=16)
    result.save(tmp_path / "result.json")
    loaded = rtqmc.load_result(tmp_path)
    assert (loaded.to_dict(), repr(loaded)) == (result.to_dict(), repr(result))
    assert np.isneginf(loaded["short"].quantiles[0].interval[0]).all()
    assert "times" not in loaded["lowest"].to_dict()
    for name, estimate in result.outputs.items():
        for key in ("times", "mean", "variance", "interval", "replicates", "maps"):
            np.testing.assert_array_equal(getattr(loaded[name], key, None), getattr(estimate, key, None), strict=True)


def test_the_tables_and_the_samples_go_by_time(tmp_path):
    outputs = {"head": Average("u", above=[0.4], unit="m"), "two": Point("u", [[0.2], [0.7]], times=[1])}
    text = repr(rtqmc.estimate(tank(), outputs, points=64, samples=tmp_path / "samples.csv"))
    for part in ("head (m), at each time", "chance above 0.4", "mean flow at time 2", "Relative error from time"):
        assert part in text
    assert any(line.split()[:1] == ["0.5"] and f"{exact(0.5)[0]:.4f}"[:5] in line for line in text.splitlines())
    with (tmp_path / "samples.csv").open() as file:
        headings, *rows = csv.reader(file)
    assert headings[2:] == ["c", *(f"head(t={t:g})" for t in SHORT), "two(t=1)[0]", "two(t=1)[1]"]
    table = np.array(rows, dtype=float)
    assert table[:, 3:] == pytest.approx(np.exp(-table[:, 2:3] * [*SHORT, 1, 1]), abs=1e-5)


def test_the_tables_give_dates():
    time = {"times": ["2024-03-01"], "initial": 0.0, "start": "2024-02-28", "unit": "day"}
    sand = rtqmc.Lognormal(quantity="conductivity")
    problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), sand, dirichlet={"inlet": 1}, storage=1, time=time)
    text = repr(rtqmc.estimate(rtqmc.discretize(problem), {"head": Average("u")}))
    assert "\n2 (2024-03-01) " in text
    assert "Water balance at time 2 (2024-03-01)" in text


@pytest.mark.parametrize("times", [SHORT, LONG])
def test_a_series_under_a_posterior(times):
    """The conductance is observed by way of the head, and the posterior of one input can be summed on a grid."""
    seen = rtqmc.Observation(Average("u", times=[1.0]), [0.4], 0.05)
    model = tank(times, observations={"seen": seen})
    head = rtqmc.estimate(model, {"head": Average("u", **QUESTIONS)}, points=128)["head"]
    c = np.linspace(0.5, 1.5, 20_001)
    weights = np.exp(-(((np.exp(-c) - 0.4) / 0.05) ** 2) / 2)
    weights, heads = weights / weights.sum(), np.exp(-np.outer(times, c))
    assert head.mean == pytest.approx(heads @ weights, abs=1e-3)
    assert holds(head.quantiles[0], np.exp(-times * np.interp(0.9, np.cumsum(weights), c)))
    assert holds(head.probabilities[0], (heads > 0.4) @ weights)


@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")  # of so few samples
def test_chains_with_no_scalar_output_resume(tmp_path, monkeypatch):
    monkeypatch.setattr("rtqmc.qmc.posterior.weighted.Weighted.pilot", lambda *_: (False, 0))
    problem = rtqmc.Problem(
        rtqmc.box_mesh([[0], [1]], [2]),
        rtqmc.Lognormal([0.5], quantity="conductivity"),
        dirichlet={"xmin": 1},
        storage=1,
        time={"times": [0.3], "initial": 0.0, "tolerance": 0.1},
        observations={"seen": rtqmc.Observation(Average("u", times=[0.3]), [0.6], 0.2)},
    )
    model, keys = rtqmc.discretize(problem), {"points": 4, "shifts": 4, "checkpoint": tmp_path / "sums.npz"}
    first, again = (rtqmc.estimate(model, {"head": Average("u", above=[0.6])}, **keys) for _ in range(2))
    assert (again.posterior.method, again.resumed_solves) == ("tempering", first.solves)
    assert again["head"].to_dict() == first["head"].to_dict()


def valley(rate, times=(200.0,)):
    problem = rtqmc.Problem(
        rtqmc.box_mesh([[0, 0], [300, 300]], [3, 3]),
        rtqmc.Lognormal(quantity="conductivity", base=5.0),
        dirichlet={"xmin": 5.0},
        aquifer={"bottom": 0.0, "water_table": True},
        specific_yield=0.01,
        wells={"W": {"at": [160, 130], "radius": 0.2, "pumping": {"times": [0, 20, 40], "values": [1, rate, 1]}}},
        time={"times": times, "initial": "steady", "tolerance": 0.01},
    )
    return rtqmc.discretize(problem)


def test_a_well_that_is_dry_only_in_summer_is_told():
    outputs = {name: rtqmc.Outflow(name, over_time="integral") for name in ("xmin", "storage")}
    with pytest.warns(RtqmcWarning, match="well 'W' runs dry"):
        result = rtqmc.estimate(valley(500.0), outputs)
    asked, pumped = 180 + 20 * 500, -sum(each.mean for each in result.outputs.values())
    assert result.dry_wells[0].shortfall == pytest.approx((asked - pumped) / 200, rel=1e-4)
    assert 0 < result.time_error <= 0.01
    assert 10 < result.iterations.mean <= result.iterations.most < 1.1 * result.iterations.mean
    assert not rtqmc.estimate(valley(10.0), outputs).dry_wells


def test_a_threshold_of_the_wrong_sign_is_pointed_out():
    model = tank(wells={"W": {"at": [0.3], "pumping": "c"}})
    with pytest.warns(RtqmcWarning, match=r"was positive where its mean is largest.*above = \[0.1\]"):
        rtqmc.estimate(model, {"fall": Drawdown([0.7], below=[-0.1])}, points=4)


OUTPUTS = {
    "short": Average("u", **QUESTIONS),
    "long": Average("u", times=LONG, **QUESTIONS),
    "field": Field("u", variance=True, **QUESTIONS),
    "lowest": Field("u", over_time="min"),
    "own": lambda solutions: solutions.u.max(axis=1),
}


def test_a_resumed_run_and_any_workers_give_the_same_bits(tmp_path):
    unbroken = rtqmc.estimate(tank(), OUTPUTS, points=64, workers=1)
    rtqmc.estimate(tank(), OUTPUTS, points=16, checkpoint=tmp_path / "sums.npz")
    with ThreadPoolExecutor(2) as workers:
        resumed = rtqmc.estimate(tank(), OUTPUTS, points=64, checkpoint=tmp_path / "sums.npz", workers=workers)
    assert resumed.resumed_solves == 16 * 16
    assert resumed.to_dict()["outputs"] == unbroken.to_dict()["outputs"]
    np.testing.assert_array_equal(resumed["field"].maps, unbroken["field"].maps)


CHANGES = {
    "time.times": lambda v: {"times": [1, 2 * v]},
    "problem.storage": lambda v: {"storage": v},
    "the storage": lambda v: {"storage": lambda x: v + 0 * x[0]},
    "the initial head": lambda v: {"initial": lambda x: 1 + (v - 1) * (x[0] > 0.5)},
    "problem.source.times": lambda v: {"source": {"times": [0, v], "values": [1, 2]}},
    "the schedules' source": lambda v: {"source": {"times": [0, 1], "values": [0, lambda x: v + 0 * x[0]]}},
    "the schedules' exchanges": lambda v: {
        "evaporation": {"rate": {"times": [0, 1.5], "values": [0.1, lambda x: v + 0 * x[0]]}, "surface": 2, "depth": 3}
    },
}


@pytest.mark.parametrize("changed", CHANGES)
def test_a_checkpoint_knows_all_that_is_given_in_time(tmp_path, changed):
    def run(value):
        model = tank(tolerance=0.1, **CHANGES[changed](value))
        return rtqmc.estimate(model, {"u": Average("u")}, points=1, checkpoint=tmp_path / "c", accelerate=False)

    run(1.0)
    assert run(1.0).resumed_solves == 16
    with pytest.raises(InputError, match=f"different study .*{changed}"):
        run(1.001)


@pytest.mark.usefixtures("blank_pictures")
def test_a_stored_run_in_time_opens_and_extends(tmp_path, command):
    """These files must never be made again."""
    folder, study = shutil.copytree(KEPT / "test", tmp_path / "test"), KEPT / "test.toml"
    stored = rtqmc.load_result(folder)
    assert stored["cone"].at(3).quantiles[0].map.shape == stored["worst"].mean.shape
    assert (len(stored["daily"].quantiles[0].value), stored["farm"].times) == (65, (1, 3))
    assert command("run", study, "--out", folder, "--points", 16, "--json").json["resumed_solves"] == stored.solves
    extended, unbroken = rtqmc.load_result(folder), rtqmc.read_study(study, {"sampling.points": 16}).run()
    for name, found in extended.outputs.items():
        assert found.mean == pytest.approx(unbroken[name].mean, rel=1e-4, abs=1e-9)
        for own, other in zip(found.quantiles, unbroken[name].quantiles, strict=True):
            assert own.value == pytest.approx(other.value, rel=1e-4)
