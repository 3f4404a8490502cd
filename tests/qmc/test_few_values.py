"""Outputs that take few values, such as indicators, on which all shifts can agree by chance."""

import json

import numpy as np
import pytest
from scipy.stats import norm
from support import FLOW, flow_model

import rtqmc

DISCHARGE = rtqmc.Outflow("outlet")


def assert_honest(estimates, truth, tolerance):
    assert all(estimate.converged for estimate in estimates)
    assert np.mean([abs(estimate.mean - truth) <= tolerance for estimate in estimates]) >= 0.92
    assert np.mean([estimate.interval[0] <= truth <= estimate.interval[1] for estimate in estimates]) >= 0.92


def uniform_column():
    """Its discharge is exp(y / 2)."""
    return flow_model(mesh=rtqmc.builtin_mesh("interval"), modes=[0.5])


@pytest.mark.slow
@pytest.mark.parametrize("level", [2.5, 1.3])
def test_the_chance_of_a_high_discharge(level):
    model, outputs = uniform_column(), {"risk": lambda solutions: DISCHARGE(solutions) > level}
    runs = [rtqmc.estimate(model, outputs, tolerance=2e-3, seed=seed, workers=1) for seed in range(200)]
    assert_honest([run["risk"] for run in runs], norm.sf(2 * np.log(level)), 2e-3)


@pytest.mark.slow
def test_shifts_that_count_the_same_hits_prove_nothing():
    outputs = {"risk": lambda solutions: DISCHARGE(solutions) > 2.5}
    early = rtqmc.estimate(uniform_column(), outputs, points=32)["risk"]
    assert set(early.replicates) == {0.03125}
    assert early.interval[0] < 0.033432 < early.interval[1]
    assert rtqmc.estimate(uniform_column(), outputs, tolerance=1e-4)["risk"].mean == pytest.approx(0.033432, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "dimension", "truth", "tolerance"),
    [
        (lambda y: np.abs(y[:, 0]) > 1.87, 1, 2 * norm.sf(1.87), 4e-3),
        (lambda y: np.where(y[:, 0] > 1.83, 0.7, 0.1), 1, 0.1 + 0.6 * norm.sf(1.83), 4e-3),
        (lambda y: 7 * np.floor(y[:, 0] + 0.3), 1, -1.4, 0.1),
        (lambda y: y @ [1, 0.01] > 1.8, 2, norm.sf(1.8 / np.hypot(1, 0.01)), 4e-3),
        (lambda y: y.sum(axis=1) > 2.5, 5, norm.sf(2.5 / 5**0.5), 1e-2),
    ],
    ids=["even", "two levels", "staircase", "one dominant parameter", "five parameters"],
)
def test_other_functions_with_few_values(function, dimension, truth, tolerance):
    runs = [rtqmc.integrate(function, dimension, "normal", tolerance=tolerance, seed=seed) for seed in range(200)]
    assert_honest(runs, truth, tolerance)


@pytest.mark.slow
def test_a_coefficient_with_two_facies_gives_a_discharge_with_two_values():
    def facies(x, y):
        return np.where(y > 0.467, 10.0, 1.0) * np.ones(x.shape[1])

    field = rtqmc.CustomCoefficient(facies, dimension=1, distribution="uniform", quantity="conductivity")
    model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet=FLOW))
    runs = [rtqmc.estimate(model, {"q": DISCHARGE}, tolerance=0.03, seed=seed, workers=1) for seed in range(25)]
    assert_honest([run["q"] for run in runs], 1 + 9 * 0.033, 0.03)


@pytest.mark.parametrize("cast", [bool, float])
@pytest.mark.parametrize("happens", [False, True])
def test_an_unseen_event_keeps_an_interval_and_meets_no_tighter_tolerance(cast, happens):
    with pytest.warns(rtqmc.RtqmcWarning) as caught:
        unseen = rtqmc.integrate(
            lambda y: ((y[:, 0] > 5) != happens).astype(cast), 1, "normal", tolerance=1e-7, points=2**13
        )
    assert "never seen" in str(caught[0].message)
    assert unseen.converged is False
    assert unseen.interval[0] < abs(happens - norm.sf(5)) < unseen.interval[1]


def test_a_threshold_not_yet_crossed_has_the_floor_of_its_neighbours():
    low, high = rtqmc.integrate(lambda y: y > [1, 5], 1, "normal", points=64).interval
    assert low[1] < norm.sf(5) < high[1]


def test_a_smooth_component_keeps_its_own_small_error():
    mixed = rtqmc.integrate(lambda y: np.column_stack([y[:, 0] > 0.3, np.exp(y[:, 0])]), 1, points=256)
    alone = rtqmc.integrate(lambda y: np.exp(y[:, 0]), 1, points=256)
    assert np.diff(mixed.interval, axis=0)[0, 1] == pytest.approx(2 * alone.half_width, rel=1e-6)


def test_levels_whose_differences_are_all_zero_are_not_taken_as_exact():
    outputs = {"risk": lambda solutions: DISCHARGE(solutions) > 2.5}
    result = rtqmc.estimate(uniform_column(), outputs, levels=2, tolerance=2e-3)
    assert result.levels[1].outputs["risk"]["error"] > 0
    assert result["risk"].mean == pytest.approx(0.033432, abs=2e-3)


@pytest.mark.parametrize("is_from_first_release", [False, True])
def test_a_checkpoint_remembers_that_the_values_are_few(tmp_path, is_from_first_release):
    def risk(y):
        return y[:, 0] > 1.8326

    path = tmp_path / "sums.npz"
    rtqmc.integrate(risk, 1, "normal", points=32, checkpoint=path)
    if is_from_first_release:
        with np.load(path) as stored:
            arrays = {name: stored[name] for name in stored if not name.startswith("distinct")}
        header = json.loads(arrays["header"].tobytes())
        del header["levels"][0]["watches_values"]
        np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    resumed = rtqmc.integrate(risk, 1, "normal", tolerance=1e-3, checkpoint=path)
    assert resumed.to_dict() == rtqmc.integrate(risk, 1, "normal", tolerance=1e-3).to_dict()


def test_a_sparse_grid_meets_no_tolerance_on_an_indicator():
    with pytest.warns(rtqmc.RtqmcWarning) as caught:
        result = rtqmc.integrate(lambda y: y.sum(axis=1) > 1, 3, "normal", rule="sparse-grid", tolerance=0.5)
    assert "takes few values" in str(caught[0].message)
    assert result.converged is False
