"""Both samplers against posteriors that are known by other routes."""

import warnings

import numpy as np
import pytest
from conditioned import (
    RTO,
    TEMPERING,
    by_pcn,
    by_quadrature,
    flow_through,
    misfits,
    normal,
    observed,
    scattered,
    with_heads,
)
from scipy import stats
from support import FLOW, box_mesh, column, covers, samples

import rtqmc
from rtqmc import Field, Observation, Outflow, Point
from rtqmc.qmc.posterior.weighted import Weighted

pytestmark = pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")

OUTPUTS = {"discharge": Outflow("outlet"), "head": Point("u", [0.62, 0.31])}
MODES = ["1.2 * cos(3 * x)", "sin(4 * x * y)", "0.5 + x * y"]


def run(model, outputs=OUTPUTS, points=256, **keys):
    return rtqmc.estimate(model, outputs, points=points, workers=1, **keys)


def assert_agrees(result, exact, of_mean, of_variance):
    """The intervals are at most `of_mean` deviations wide. Half as much again holds the truth 994 times in 1,000."""
    for name, (mean, variance) in exact.items():
        assert result[name].mean == pytest.approx(mean, abs=1.5 * result[name].half_width, rel=1e-12)
        assert result[name].half_width < of_mean * np.sqrt(variance)
        assert result[name].variance == pytest.approx(variance, rel=of_variance)


def linear(error):
    """Heads and flows that are linear in four normal inputs."""
    random = {"west": normal(51, 1), "east": normal(50, 0.5), "rain": normal(1, 2), "seep": normal(0, 1)}
    keys = {"dirichlet": {"xmin": "west", "xmax": "east"}, "neumann": {"ymax": "seep * x"}, "source": "rain"}
    seen = {
        "heads": Observation(Point("u", [[0.2, 0.3], [0.6, 0.9]]), [51.3, 50.6], [error, 2 * error]),
        "spring": Observation(Outflow("xmin"), -0.4, 3 * error),
    }
    mesh, ground = rtqmc.box_mesh([[0, 0], [1, 1]], 3), rtqmc.Lognormal(quantity="conductivity")
    return rtqmc.discretize(rtqmc.Problem(mesh, ground, random=random, observations=seen, **keys))


def by_kalman(model, output):
    solutions, seen = model.solve(np.vstack([np.zeros(4), np.eye(4)])), model.problem.observations.values()
    simulated, values = np.column_stack([each.output(solutions) for each in seen]), output(solutions)
    slopes, noise = simulated[1:] - simulated[0], np.diag(np.hstack([each.errors for each in seen]) ** 2)
    gain = slopes @ np.linalg.inv(slopes.T @ slopes + noise)
    mean, covariance = gain @ (np.hstack([each.values for each in seen]) - simulated[0]), np.eye(4) - gain @ slopes.T
    along = values[1:] - values[0]
    return values[0] + along @ mean, along @ covariance @ along


@pytest.mark.parametrize("error", [pytest.param(3.0, marks=pytest.mark.slow), 0.1, 1e-5])
def test_a_linear_model_has_the_kalman_update(method, error):
    model, outputs = linear(error), {"discharge": Outflow("xmax"), "head": Point("u", [0.9, 0.1])}
    result = run(model, outputs)
    assert result.posterior.method == method
    assert_agrees(result, {name: by_kalman(model, output) for name, output in outputs.items()}, 0.06, 0.1)
    mean, variance = by_kalman(model, lambda solutions: 51 + solutions.y[:, 0])
    west, deviation = result.posterior.inputs["west"], np.sqrt(variance)
    exact = mean, deviation, mean - 1.96 * deviation, mean + 1.96 * deviation
    assert (west.mean, west.std, *west.interval) == pytest.approx(exact, abs=0.15 * deviation)
    mean, variance = by_kalman(model, Outflow("xmin"))
    assert (fit := result.posterior.fit[2]).name == "spring"
    assert (fit.mean, fit.std) == pytest.approx((mean, np.sqrt(variance)), abs=0.06 * np.sqrt(variance))
    assert method == TEMPERING or result.posterior.effective_share > 0.95  # directions of little weight are left out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "count", "nodes"), [(rtqmc.Lognormal, 2, 60), (rtqmc.Lognormal, 3, 30), (rtqmc.Affine, 3, 40)]
)
def test_quadrature_in_two_and_three_parameters(method, kind, count, nodes):
    modes = MODES[:count] if kind is rtqmc.Lognormal else [f"0.5 * ({mode})" for mode in MODES]
    model, _ = with_heads(flow_through(modes, 4, kind, source=1.0), scattered(4), 0.02)
    result = run(model, points=1024)
    assert result.posterior.method == method
    assert_agrees(result, by_quadrature(model, OUTPUTS, nodes), 0.06, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rt-h:1", "ldg-h", "conforming"])
def test_other_schemes(scheme):
    model, _ = with_heads(flow_through(MODES[:2], 3, scheme=scheme), scattered(4), 0.02)
    assert_agrees(run(model), by_quadrature(model, OUTPUTS, 60), 0.03, 0.05)


@pytest.fixture(scope="module")
def rough():
    """An exponential field with more modes than cells and twelve heads, and each of 256 long chains' moments."""
    modes = rtqmc.Exponential(variance=1.5, length=0.25, count=100)
    with warnings.catch_warnings(action="ignore"):  # that the mesh is coarse for it
        model, _ = with_heads(flow_through(modes, 6), scattered(12), 0.05)
    return model, by_pcn(model, OUTPUTS, chains=256, steps=2400, step=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*mesh")
def test_long_pcn_chains_on_a_rough_field(method, rough):
    model, chains = rough
    result = run(model, points=1024)
    assert result.posterior.method == method
    for name, (means, squares) in chains.items():
        variance, error = squares.mean() - means.mean() ** 2, np.hypot(means.std() / 255**0.5, result[name].error)
        assert abs(result[name].mean - means.mean()) < 3 * error < 0.12 * np.sqrt(variance)
        assert result[name].variance == pytest.approx(variance, rel=0.15)


@pytest.mark.slow
def test_an_untruncated_field_against_weighted_samples_of_the_prior(method):
    field = rtqmc.Lognormal(rtqmc.Exponential(variance=1.0, length=0.2), quantity="conductivity")
    prior = rtqmc.discretize(rtqmc.Problem(box_mesh("interval", 16), field, dirichlet=FLOW))
    seen = {"heads": Observation(Point("u", [[0.3], [0.7]]), [0.45, 0.3], 0.04)}
    model = observed(prior, seen)
    outputs = {"ln discharge": lambda solutions: np.log(Outflow("outlet")(solutions)), "head": Point("u", [0.15])}
    solutions = prior.solve(samples(prior, 2**16))
    weights, result = np.exp(-misfits(model, solutions) / 2), run(model, outputs, 1024)
    weights /= weights.sum()
    assert result.posterior.method == method
    for name, output in outputs.items():
        mean, found = weights @ (values := output(solutions)), result[name]
        variance, error = weights @ (values - mean) ** 2, np.linalg.norm(weights * (values - mean))
        assert abs(found.mean - mean) < 3 * np.hypot(error, found.error) < 0.12 * np.sqrt(variance)
        assert found.variance == pytest.approx(variance, rel=0.15)


@pytest.mark.slow
def test_a_second_mode_is_not_missed():
    """Two values of `a` explain the head. The weights around either of them look perfect."""
    prior = flow_through(["0.5 * x"], 3, source="2 * (a - 0.3) ** 2", random={"a": normal(0, 1)})
    model = observed(prior, {"head": Observation(Point("u", [0.52, 0.5]), 0.9, 0.01)})
    outputs = {"a": lambda solutions: solutions.y[:, 0]}
    with pytest.warns(rtqmc.RtqmcWarning, match="hardly moved"):
        result = run(model, outputs, points=512)
    assert result.posterior.method == TEMPERING
    assert_agrees(result, by_quadrature(model, outputs, 250), 0.4, 0.3)


@pytest.mark.slow
def test_chains_reach_a_posterior_that_is_far_from_the_prior(monkeypatch):
    """A small Aristoff-Bangerth problem. Chains that start from its prior get stuck, with 8 effective samples."""
    modes = [f"2 * (floor(5 * x) == {i} and floor(5 * y) == {j})" for i, j in np.ndindex(5, 5)]
    mesh = rtqmc.box_mesh([[0, 0], [1, 1]], 10, "quadrilateral")
    field, heads = (
        rtqmc.Lognormal(modes, quantity="conductivity", base=55.0),
        Point("u", np.mgrid[1:9, 1:9].reshape(2, -1).T / 9),
    )
    truth = rtqmc.discretize(rtqmc.Problem(mesh, field, source=10), "conforming").solve(np.full(25, -2.0))
    problem = rtqmc.Problem(mesh, field, source=10, observations={"heads": Observation(heads, heads(truth), 0.03)})
    model, outputs = rtqmc.discretize(problem, "conforming"), {"block": lambda solutions: solutions.y[:, 1]}
    by_weights = run(model, outputs, 128, shifts=8)
    monkeypatch.setattr(Weighted, "pilot", lambda *_: (False, 0))
    by_chains = run(model, outputs, 128, shifts=8)
    assert (by_weights.posterior.method, by_chains.posterior.method) == (RTO, TEMPERING)
    first, second = by_weights["block"], by_chains["block"]
    assert abs(first.mean - second.mean) < first.half_width + second.half_width < 0.5 * first.variance**0.5


@pytest.mark.slow
def test_every_kind_of_answer(method):
    """The conductivity, and so the discharge, is exp(y) everywhere."""
    y = np.linspace(-8, 4, 200_001)
    density = np.exp(-(y**2) / 2 - ((np.exp(y) - 1.5) / 0.25) ** 2 / 2)
    density /= density.sum()
    outputs = {
        "discharge": Outflow("outlet", quantiles=[0.1, 0.9], above=[1.8]),
        "arrival": rtqmc.TravelTime([0.2], porosity=0.25, quantiles=[0.1]),
        "flux": Field("flux", variance=True),
    }
    result = run(observed(column(1), {"spring": Observation(Outflow("outlet"), 1.5, 0.25)}), outputs, 1024)
    low, high = np.exp(np.interp([0.1, 0.9], np.cumsum(density), y))
    mean, discharge, arrival = density @ np.exp(y), result["discharge"], result["arrival"]
    answers = [discharge, *discharge.quantiles, *discharge.probabilities, arrival, *arrival.quantiles]
    exact = [mean, low, high, density @ (np.exp(y) > 1.8), density @ (0.2 / np.exp(y)), 0.2 / high]
    for answer, value in zip(answers, exact, strict=True):
        assert abs(np.mean(answer.interval) - value) < 1.5 * answer.half_width < 0.02
    np.testing.assert_allclose(result["flux"].mean, discharge.mean)
    np.testing.assert_allclose(result["flux"].variance, density @ (np.exp(y) - mean) ** 2, rtol=0.05)
    conductivity = result.posterior.conductivity
    np.testing.assert_allclose(conductivity.mean, np.exp(density @ y), rtol=0.005)
    np.testing.assert_allclose(conductivity.variance, density @ (y - density @ y) ** 2, rtol=0.1)
    assert result.posterior.prior["discharge"].mean == pytest.approx(np.exp(0.5), rel=0.05)


@pytest.mark.slow
def test_the_mean_flux_conserves_mass_with_a_random_source(method):
    prior = flow_through(MODES, 4, source="rain", random={"rain": normal(1, 0.5)})
    result = run(with_heads(prior, scattered(4), 0.02)[0], {"in": Outflow("inlet"), "out": Outflow("outlet")}, 64)
    assert result.mass_defect < 1e-12
    assert result["in"].mean + result["out"].mean == pytest.approx(result.posterior.inputs["rain"].mean, rel=1e-12)


@pytest.mark.slow
def test_a_tolerance_is_met(method):
    model, _ = with_heads(flow_through(MODES[:2], 4), scattered(4), 0.02)
    mean, variance = by_quadrature(model, OUTPUTS, 60)["discharge"]
    found = run(model, {"q": Outflow("outlet")}, 2**14, tolerance=(goal := 0.02 * np.sqrt(variance)))["q"]
    assert found.converged
    assert abs(found.mean - mean) < 1.5 * found.half_width <= 1.5 * goal
    assert found.history[-1].points < 2**14


@pytest.mark.slow
def test_the_range_of_an_unobserved_head_holds_as_often_as_it_says():
    warnings.filterwarnings("ignore", ".*(effective samples|very improbable)")  # as one of the truths is
    prior, head = flow_through(rtqmc.Sine(12, decay=0.7), 4), Point("u", [0.62, 0.31], quantiles=[0.05, 0.95])
    held, widths = [], []
    for seed in range(200):
        model, truth = with_heads(prior, scattered(6), 0.01, seed)
        low, high = (each.value for each in run(model, {"head": head}, 32, seed=seed)["head"].quantiles)
        held.append(low <= head(truth) <= high)
        widths.append(high - low)
    assert 0.85 <= np.mean(held) <= 0.95
    low, high = (each.value for each in run(prior, {"head": head})["head"].quantiles)
    assert np.mean(widths) < (high - low) / 2


@pytest.mark.slow
def test_intervals_hold():
    model, _ = with_heads(flow_through(MODES, 3, source=1.0), scattered(4), 0.02)
    exact, results = by_quadrature(model, OUTPUTS, 30), [run(model, points=32, seed=seed) for seed in range(200)]
    assert np.mean([covers(result[name], mean) for result in results for name, (mean, _) in exact.items()]) >= 0.93


@pytest.mark.slow
def test_intervals_hold_with_one_bounded_input():
    """The shifts' scatter alone holds about 70 times in 100."""
    gauge, stage = Point("u", [0.5]), {"stage": {"distribution": "uniform", "low": 1, "high": 5}}
    seen, ground = {"gauge": Observation(gauge, 2.5, 0.6)}, rtqmc.Lognormal(quantity="conductivity")
    problem = rtqmc.Problem(rtqmc.box_mesh([0, 1], 3), ground, dirichlet="stage", random=stage, observations=seen)
    model, mean = rtqmc.discretize(problem), stats.truncnorm.mean(-1.5 / 0.6, 2.5 / 0.6, 2.5, 0.6)
    assert np.mean([covers(run(model, {"u": gauge}, 128, seed=seed)["u"], mean) for seed in range(40)]) >= 0.93


def test_with_nothing_random_the_observations_change_nothing():
    prior = flow_through(None, 2)
    result = run(observed(prior, {"spring": Observation(Outflow("outlet"), 1.1, 0.1)}), points=4)
    assert (result["discharge"].mean, result.posterior.fit[0].mean) == pytest.approx((1, 1))
