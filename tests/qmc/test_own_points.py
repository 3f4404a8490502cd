"""Points from SciPy, from QMCPy or from a function."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.stats import qmc
from support import assert_same_bits, flow_model

import rtqmc

OUTPUTS = {"discharge": rtqmc.Outflow("outlet")}
MEANS = {"uniform": (4 * np.sinh(0.25)) ** 3, "normal": np.exp(3 / 8)}


def growth(y):
    return np.exp(y.sum(axis=1) / 2)


def kronecker(points, dimension, generator):
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43][:dimension])
    return (np.arange(points)[:, None] * steps + generator.random(dimension)) % 1


def strata(points, dimension, generator):
    """The first coordinate ascends, so the first half of the set is biased."""
    return np.c_[(np.arange(points) + generator.random(points)) / points, generator.random((points, dimension - 1))]


def from_qmcpy(name, **keys):
    return getattr(pytest.importorskip("qmcpy"), name)(1, **keys)


@pytest.mark.parametrize("distribution", MEANS)
@pytest.mark.parametrize("rule", [qmc.Sobol, qmc.Halton, qmc.LatinHypercube, kronecker, "Lattice", "DigitalNetB2"])
def test_own_points_beat_monte_carlo_and_hold_the_mean(rule, distribution):
    rule = from_qmcpy(rule) if isinstance(rule, str) else rule
    own, plain = (
        rtqmc.integrate(growth, 3, distribution, rule=r, points=512, workers=1) for r in (rule, "monte-carlo")
    )
    assert abs(own.mean - MEANS[distribution]) < 4 * own.error < 3 * plain.error


@pytest.mark.slow
@pytest.mark.parametrize("rule", [qmc.LatinHypercube, kronecker, strata])
def test_intervals_from_own_points_cover_as_often_as_they_say(rule):
    runs = [rtqmc.integrate(growth, 3, rule=rule, points=16, seed=seed, workers=1) for seed in range(200)]
    assert 180 <= sum(abs(run.mean - MEANS["uniform"]) <= run.half_width for run in runs) < 200


def test_a_latin_hypercube_is_used_whole_and_shows_no_rate():
    seen = []
    result = rtqmc.integrate(lambda y: seen.append(y) or y[:, 0], 2, rule=qmc.LatinHypercube, points=64, workers=1)
    assert (np.bincount(((np.vstack(seen)[:, 0] + 0.5) * 64).astype(int)) == 16).all()
    assert result.rate is None and len(result.history) == 1


def test_a_sequence_of_ones_own_meets_a_tolerance_and_is_extended(tmp_path):
    assert rtqmc.integrate(growth, 3, rule=qmc.Halton, tolerance=2e-4, workers=1).converged
    keys = {"rule": kronecker, "workers": 1, "shifts": 4}
    rtqmc.estimate(flow_model(), OUTPUTS, points=32, checkpoint=tmp_path / "a.npz", **keys)
    resumed = rtqmc.estimate(flow_model(), OUTPUTS, points=256, checkpoint=tmp_path / "a.npz", **keys)
    assert resumed.resumed_solves == 128
    assert_same_bits(resumed, rtqmc.estimate(flow_model(), OUTPUTS, points=256, **keys))
    resumed.save(tmp_path / "result.json")
    assert rtqmc.load_result(tmp_path).study["sampling"]["rule"] == "own: kronecker"
    with pytest.raises(rtqmc.InputError, match="points of your own"):
        rtqmc.sample_parameters(resumed, 0)


def test_a_checkpoint_tells_apart_own_points_that_start_alike(tmp_path):
    def changed(points, dimension, generator):
        whole = kronecker(points, dimension, generator)
        return np.vstack([whole[:40], 1 - whole[40:]])

    changed.__name__, keys = "kronecker", {"points": 64, "checkpoint": tmp_path / "a.npz", "workers": 1}
    rtqmc.integrate(growth, 3, rule=kronecker, **keys)
    with pytest.raises(rtqmc.InputError, match="the rule's points changed"):
        rtqmc.integrate(growth, 3, rule=changed, **keys)


def test_a_set_that_is_not_extensible_resumes_but_does_not_grow(tmp_path):
    keys = {"rule": qmc.LatinHypercube, "workers": 1}
    first, again = (rtqmc.estimate(flow_model(), OUTPUTS, points=8, checkpoint=tmp_path / "a", **keys) for _ in "12")
    assert again.resumed_solves == first.solves
    for more in ({"points": 16, "checkpoint": tmp_path / "a"}, {"tolerance": 0.1}, {"points": 8, "levels": 2}):
        with pytest.raises(rtqmc.InputError, match="not extensible"):
            rtqmc.estimate(flow_model(), OUTPUTS, **keys, **more)


def _on_a_face(points, dimension, generator):
    whole = kronecker(points, dimension, generator)
    whole[200:201] = 0.0
    return whole


def _grows_only_at_first(points, dimension, generator):
    return kronecker(points, dimension, generator)[:: 1 if points <= 1024 else -1]


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (lambda n, d, g: qmc.Sobol(d, scramble=False).random(n), "not randomized"),
        (lambda n, d, g: qmc.LatinHypercube(d, scramble=False, seed=g).random(n), "not randomized"),
        (lambda n, d, g: np.c_[g.random((n, d - 1)), (np.arange(n) + 0.5) / n], "only in part"),
        (lambda n, d, g: np.random.default_rng().random((n, d)), "for the same generator"),
        (lambda n, d, g: g.beta(2, 2, (n, d)), "not uniform"),
        (lambda n, d, g: g.random((d, n)), "gave the shape"),
        (lambda n, d, g: g.random((n, d)) - 0.5, "in the unit cube"),
        (lambda n, d, g: np.full((n, d), np.nan), "the value nan"),
        (lambda n: 0, r"called with \(points, dimension, generator\)"),
        (_on_a_face, "on a face"),
        (_grows_only_at_first, "seemed extensible"),
        (qmc.PoissonDisk, "not uniform"),
        (qmc.Sobol(3), "engine's class"),
        (qmc.MultivariateNormalQMC, "engine's class"),
    ],
)
def test_own_points_that_would_give_a_false_interval_are_refused(rule, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.integrate(growth, 3, "normal", rule=rule, points=2048, shifts=2, workers=1)


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("Lattice", {"randomize": False}, "not randomized"),
        ("DigitalNetB2", {"randomize": "LMS"}, "only in part"),  # its first point stays at the origin
        ("Lattice", {"replications": 4}, "shifts is the number"),
        ("Lattice", {"order": "linear"}, "not extensible"),
    ],
)
def test_qmcpy_sets_that_cannot_serve_are_refused(name, keys, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.integrate(growth, 3, rule=from_qmcpy(name, **keys), tolerance=0.01, workers=1)


def test_the_seed_of_the_run_decides_qmcpy_points():
    def mean(own_seed, seed):
        return rtqmc.integrate(growth, 3, rule=from_qmcpy("Lattice", seed=own_seed), points=8, seed=seed).mean

    assert mean(1, 0) == mean(2, 0) != mean(1, 1)


@pytest.mark.slow
def test_workers_change_no_bit_with_own_points():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for rule in (qmc.Halton, qmc.LatinHypercube, from_qmcpy("DigitalNetB2")):
            assert_same_bits(
                *(rtqmc.estimate(flow_model(), OUTPUTS, rule=rule, points=64, workers=w) for w in (1, pool))
            )


@pytest.mark.slow
def test_every_estimator_takes_own_points():
    model, keys = flow_model(), {"rule": qmc.Halton, "points": 64, "workers": 1}
    usual = rtqmc.estimate(model, OUTPUTS, workers=1)["discharge"].mean
    for result in (
        rtqmc.compare(model, OUTPUTS, ["rt"], **keys)["rt"].result,
        rtqmc.budget(model, OUTPUTS, **keys).result,
    ):
        assert result.study["sampling"]["rule"] == "own: SciPy's Halton"
        assert abs(result["discharge"].mean - usual) < 4 * result["discharge"].error
    own, usual = (
        rtqmc.estimate(model, OUTPUTS, levels=2, **(keys | more))["discharge"] for more in ({}, {"rule": "sobol"})
    )
    assert abs(own.mean - usual.mean) < 4 * np.hypot(own.error, usual.error)
    assert "discharge" in str(rtqmc.sensitivity(model, OUTPUTS, **keys))
