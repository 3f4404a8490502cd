"""The map of where one more head would help most."""

import json

import meshio
import numpy as np
import pytest
from conditioned import flow_through, normal, observed, scattered, with_heads

import rtqmc
from rtqmc import Observation, Outflow, Point
from rtqmc.base.errors import InputError
from rtqmc.qmc.posterior.weighted import Weighted

CORNER = np.array([512000.0, 6203000.0])
AT = (np.add(CORNER, [[130, 70], [520, 310], [840, 90]])).tolist()
OUTPUTS = {"spring": Outflow("xmin"), "pair": Point("u", (np.add(CORNER, [[310, 330], [930, 20]])).tolist())}
PRIOR = "for the prior: the study's observations are not used."


def linear(observations=None, datum=0.0, scale=1.0, **more):
    """Heads that are linear in four normal inputs, and vary by about `scale`."""
    random = {"west": normal(datum, scale), "east": normal(datum, 2 * scale)}
    random |= {"rain": normal(0, 1e-5 * scale), "seep": normal(0, 4e-3 * scale)} | more
    mesh, ground = (
        rtqmc.box_mesh([CORNER, np.add(CORNER, [1000, 400])], [8, 4]),
        rtqmc.Lognormal(quantity="conductivity"),
    )
    keys = {"dirichlet": {"xmin": "west", "xmax": "east"}, "neumann": {"ymax": "seep * (x - 512500) / 200"}}
    problem = rtqmc.Problem(mesh, ground, source="rain", random=random, observations=observations or {}, **keys)
    return rtqmc.discretize(problem)


def heads(datum=0.0, scale=1.0):
    return {"heads": Observation(Point("u", AT), datum + scale * np.array([1, 0.5, -1]), scale * np.array([1, 0.5, 3]))}


def by_kalman(model, output, error):
    """The share of the variance that goes, from the covariance of y before and after the further head."""
    solutions = model.solve(np.vstack([np.zeros(model.dimension), np.eye(model.dimension)]))

    def slopes(values):
        return (values[1:] - values[0]).reshape(model.dimension, -1)

    rows = [slopes(o.output(solutions)) / o.errors for o in model.problem.observations.values()]
    precision, of_output = np.eye(model.dimension) + sum(row @ row.T for row in rows), slopes(output(solutions))
    precisions = [precision, *(precision + np.outer(row, row) / error**2 for row in slopes(solutions.u).T)]
    before, *after = (np.sum(of_output * np.linalg.solve(each, of_output)) for each in precisions)
    return 1 - np.array(after) / before


def next_head(model, outputs=OUTPUTS, points=256, **keys):
    return rtqmc.sensitivity(model, outputs, points=points, workers=1, **keys).next_head


def assert_kalman(model, found, within):
    for name, output in OUTPUTS.items():
        exact, peak = by_kalman(model, output, found.error), found.peaks[name]
        assert np.abs(found.maps[name] - exact).max() < within
        assert peak.interval[0] < exact.max() < peak.interval[1]
        assert exact[rtqmc.mesh.locate(model.mesh, np.array(peak.at)[:, None])[0]] > exact.max() - within


@pytest.mark.parametrize(("datum", "scale"), [pytest.param(0.0, 1.0, marks=pytest.mark.slow), (1000.0, 1e-4)])
def test_a_linear_problem_has_the_shares_of_the_kalman_update(datum, scale):
    model = linear(heads(datum, scale), datum, scale)
    found = next_head(model)
    assert found.error == scale  # the median
    assert_kalman(model, found, 0.01)


@pytest.mark.slow
def test_so_it_has_by_markov_chains(monkeypatch):
    monkeypatch.setattr(Weighted, "pilot", lambda *_: (False, 0))
    assert_kalman(model := linear(heads()), next_head(model, points=1024), 0.03)


def test_the_error_may_be_given_and_then_needs_no_observations():
    assert next_head(linear(), points=4) is None
    assert "next_head" not in rtqmc.sensitivity(linear(), OUTPUTS, points=4, workers=1).to_dict()
    assert_kalman(model := linear(), found := next_head(model, head_error=0.3), 0.01)
    assert found.error == 0.3
    with pytest.raises(InputError, match="head_error"):
        next_head(model, head_error=0)


@pytest.mark.slow
def test_with_no_head_observed_the_error_is_a_tenth_of_the_heads_deviation():
    model = linear({"spring": Observation(Outflow("xmin"), 0.5, 1.0)})
    found, field = next_head(model), rtqmc.estimate(model, {"u": rtqmc.Field("u", variance=True)}, workers=1)["u"]
    assert found.error == pytest.approx(0.1 * np.sqrt(field.variance.mean()), rel=0.01)
    assert "since none is observed" in found.notes[0]
    assert_kalman(model, found, 0.01)


@pytest.mark.slow
def test_a_tolerance_bounds_the_best_shares():
    found = next_head(linear(heads()), points=None, tolerance=0.01)
    assert found.converged
    assert all(np.abs(np.subtract(peak.interval, peak.share)).max() <= 0.01 for peak in found.peaks.values())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no expression uses")
@pytest.mark.parametrize("rule", ["lattice", "monte-carlo"])
def test_noise_is_no_advice(rule):
    model, apart = linear(heads(), idle=normal(0, 1)), {"apart": lambda solutions: np.exp(solutions.y[:, -1])}
    for seed in range(10):
        found = next_head(model, apart, points=16, seed=seed, rule=rule)
        assert not found.maps
        assert not found.peaks
        assert "No head stands out from the sampling noise for 'apart'" in found.notes[1]


def test_outputs_that_cannot_have_a_map():
    outputs = {
        "trip": rtqmc.TravelTime((np.add(CORNER, [510, 210])).tolist(), 0.2, thickness=1.0, to="xmin"),
        "sealed": Outflow("ymin"),
        "field": rtqmc.Field("u"),
        "long": Point("u", AT * 3),
    }
    with pytest.warns(UserWarning, match="no indices"):
        found = next_head(linear(heads()), outputs, points=8)
    assert not found.maps
    assert [note.split(" so it")[0][:25] for note in found.notes[1:]] == [
        "In some samples of 'trip'",
        "The output 'sealed' does ",
    ]
    assert next_head(linear(heads()), {"field": outputs["field"]}, points=4) is None


def test_the_indices_and_the_checks_are_the_priors_and_say_so():
    prior, outputs = flow_through(rtqmc.Sine(count=2), 3), {"spring": Outflow("outlet")}
    model, _ = with_heads(prior, scattered(2), 0.05)
    for function, keys in ((rtqmc.sensitivity, {"points": 8, "workers": 1}), (rtqmc.verify, {"samples": 2})):
        plain, given = (function(each, outputs, **keys).to_dict() for each in (prior, model))
        assert not plain.pop("notes", None)
        assert given.pop("notes")[0].endswith(PRIOR)
        assert plain == {key: value for key, value in given.items() if key != "next_head"}


@pytest.mark.slow
def test_a_run_extends_to_the_same_bits(tmp_path):
    model = linear(heads())
    next_head(model, points=16, checkpoint=tmp_path / "sums.npz")
    assert (tmp_path / "sums-heads.npz").exists()
    extended, whole = (next_head(model, points=32, checkpoint=file) for file in (tmp_path / "sums.npz", None))
    assert np.array_equal(extended.maps["spring"], whole.maps["spring"])


@pytest.mark.slow
def test_a_head_at_the_best_place_keeps_its_promise():
    """Each possible reading weighs the same samples anew. That uses only `solve`, and assumes nothing linear."""
    field, output = rtqmc.Matern(count=6, variance=1.0, length=0.4), Point("u", [0.7, 0.72], recover=True)
    model, _ = with_heads(flow_through(field), [[0.3, 0.3], [0.55, 0.62]], 0.04, recover=True)
    outputs, generator = {"head": output}, np.random.default_rng(0)
    found, seen = next_head(model, outputs), model.problem.observations["heads"]
    solutions = model.solve(generator.standard_normal((40_000, model.dimension)))
    weights = np.exp(-np.sum(((seen.output(solutions) - seen.values) / seen.errors) ** 2, axis=1) / 2)

    def variance(values, weights):
        return weights @ values**2 / weights.sum(axis=-1) - (weights @ values / weights.sum(axis=-1)) ** 2

    def removed(values, cell):
        u = solutions.u[:, cell]
        readings = np.arange(u.min() - 0.2, u.max() + 0.2, 0.01)[:, None]
        after = weights * np.exp(-(((u - readings) / found.error) ** 2) / 2) + 1e-300
        return 1 - np.average(variance(values, after), weights=after.sum(axis=1)) / variance(values, weights)

    shares, values = found.maps["head"], output(solutions)
    best, poor = int(np.argmax(shares)), int(np.argsort(shares)[len(shares) // 4])
    assert removed(values, best) == pytest.approx(shares[best], abs=0.04)
    assert removed(values, poor) == pytest.approx(shares[poor], abs=0.04)
    assert removed(values, best) > 5 * removed(values, poor)

    # And so it is when the product itself is given that head, at five quantiles of the reading.
    at, u = Point("u", found.peaks["head"].at), solutions.u[:, best]
    readings = generator.choice(u, 10**5, p=weights / weights.sum()) + found.error * generator.standard_normal(10**5)
    further = [{"new": Observation(at, value, found.error)} for value in np.quantile(readings, np.arange(0.1, 1, 0.2))]
    before, *after = (
        rtqmc.estimate(observed(model, {"heads": seen} | new), {"head": output}, points=128, workers=1)["head"].variance
        for new in [{}, *further]
    )
    assert 1 - np.mean(after) / before == pytest.approx(shares[best], abs=0.04)


STUDY = """
[mesh]
box = [[512000, 6203000], [513000, 6203400]]
cells = [5, 2]
[random]
west = { distribution = "normal", mean = 50, std = 1 }
east = { distribution = "normal", mean = 50, std = 2 }
[coefficient]
quantity = "conductivity"
[problem]
dirichlet = { xmin = "west", xmax = "east" }
[observations]
heads = { kind = "point", of = "u", at = [512130, 6203070], value = 50.0, error = 0.2 }
[outputs]
spring = { kind = "outflow", boundary = "xmin" }
"""


@pytest.mark.usefixtures("blank_pictures")
def test_the_command_prints_stores_and_shows_the_best_place(tmp_path, command):
    (study := tmp_path / "site.toml").write_text(STUDY)
    ran = command("sensitivity", study, "--points", 16, "--workers", 1, "--head-error", 0.5, "--out", tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())["next_head"]
    peak, arrays = stored["peaks"]["spring"], meshio.read(tmp_path / "spring.next-head.vtu").cell_data
    assert (ran.status, stored["error"], arrays["spring_next_head"][0].max()) == (0, 0.5, peak["share"])
    assert peak["at"][0] == pytest.approx(512933.333)  # the furthest from the head that is known
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "One more head would help most at (512933.3, " in page
    assert "Where one more head, with an error of 0.5, would tell most about spring." in page
    assert "(512933.3, " in ran.out
    assert PRIOR in " ".join(ran.out.split())
