import tracemalloc

import numpy as np
import pytest
from scipy import stats
from support import assert_close

import rtqmc
from rtqmc.lattices import Lattice
from rtqmc.qmc.rules import MonteCarlo, ShiftedLattice, Sobol, parameters

B = np.arange(1.0, 21) ** -2
TRUE = {"uniform": np.prod(np.sinh(B / 2) / (B / 2)), "normal": np.exp(B @ B / 2)}
SQUARES = {"uniform": np.prod(np.sinh(B) / B), "normal": np.exp(2 * B @ B)}


def exponential(y):
    return np.exp(y @ B)


@pytest.mark.parametrize("distribution", TRUE)
@pytest.mark.parametrize(
    ("rule", "rates"),
    [("lattice", (0.65, 2.3)), ("sobol", (0.6, 1.7)), ("monte-carlo", (0.4, 0.6)), ("sparse-grid", (1, 9))],
)
def test_each_rule_finds_a_known_mean_and_variance_at_its_rate(distribution, rule, rates):
    result = rtqmc.integrate(exponential, 20, distribution, rule=rule, points=2048, accelerate=False)
    assert abs(result.mean - TRUE[distribution]) < 4 * result.error
    assert result.variance == pytest.approx(SQUARES[distribution] - TRUE[distribution] ** 2, rel=0.15)
    assert rates[0] < result.rate < rates[1]
    assert (result.interval is None) == (rule == "sparse-grid")


@pytest.mark.parametrize("tent", [False, True])
def test_one_pass_gives_what_each_size_gives_by_the_definition(tent):
    lattice, shifts = Lattice([1, 433, 229], 2048), ShiftedLattice([1, 1, 1], 5, 7, 0, False).shifts
    result = rtqmc.integrate(
        lambda y: np.exp(y[:, :2] * y[:, 2:]), 3, lattice=lattice, points=2048, shifts=5, seed=7, tent=tent
    )
    assert [step.points for step in result.history] == [2**m for m in range(2, 12)]
    for points, error in result.history:
        t = (np.outer(np.arange(points), lattice.vector) / points + shifts[:, None]) % 1
        y = (1 - np.abs(2 * t - 1) if tent else t) - 0.5
        means = np.exp(y[..., :2] * y[..., 2:]).mean(axis=1)
        assert error == pytest.approx(np.sqrt(((means - means.mean(axis=0)) ** 2).sum() / 20), rel=1e-6)
    assert_close(result.replicates, means, 1e-14)
    expected = stats.t.interval(0.95, 4, means.mean(axis=0), stats.sem(means))
    assert_close(result.interval, expected, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("stopping", [{"points": 64}, {"tolerance": 2e-3}])
def test_the_interval_holds_the_truth_at_least_88_times_in_100(stopping):
    def function(y):
        return np.exp(y @ B / 2)

    intervals = [rtqmc.integrate(function, 20, "normal", seed=seed, **stopping).interval for seed in range(100)]
    assert sum(low <= np.exp(B @ B / 8) <= high for low, high in intervals) >= 88


def test_a_tolerance_stops_at_the_first_size_that_meets_it_and_repeats_nothing():
    seen = []

    def counted(y):
        seen.append(len(y))
        return exponential(y)

    result = rtqmc.integrate(counted, 20, relative_tolerance=1e-6, workers=1)
    factor, (before, last) = stats.t.ppf(0.975, 15), result.history[-2:]
    assert result.converged
    assert factor * last.error <= 1e-6 * result.mean < factor * before.error
    assert sum(seen) == 16 * last.points
    assert result.mean == rtqmc.integrate(exponential, 20, points=last.points).mean


def test_a_missed_tolerance_is_reported():
    with pytest.warns(rtqmc.RtqmcWarning, match="not reached"):
        assert rtqmc.integrate(exponential, 20, tolerance=1e-14, points=32).converged is False


def test_the_variance_survives_a_huge_mean():
    assert rtqmc.integrate(lambda y: 1e9 + y[:, 0], 1).variance == pytest.approx(1 / 12, rel=1e-5)


def test_the_variance_is_unbiased_even_for_one_point():
    variances = [rtqmc.integrate(lambda y: y[:, 0], 1, points=1, shifts=2, seed=seed).variance for seed in range(400)]
    assert np.mean(variances) == pytest.approx(1 / 12, rel=0.15)


def test_a_constant_has_no_error_and_no_rate():
    with pytest.warns(rtqmc.RtqmcWarning, match="same value at all 256 samples"):
        result = rtqmc.integrate(lambda y: np.ones(len(y)), 2, points=16)
    assert (result.mean, result.variance, result.error, result.rate) == (1, 0, 0, None)


def test_a_rare_event_does_not_meet_a_tolerance_by_staying_unseen():
    for seed in range(5):
        result = rtqmc.integrate(lambda y: y.sum(axis=1) > 6, 4, "normal", relative_tolerance=0.2, seed=seed)
        assert result.mean == pytest.approx(stats.norm.sf(3), rel=0.4)


def test_the_advice_for_too_many_points_can_be_followed():
    with pytest.raises(rtqmc.InputError, match='Use rule = "sobol"') as refusal:
        rtqmc.integrate(exponential, 20, points=2**21)
    assert "cbc" not in str(refusal.value)
    assert rtqmc.integrate(exponential, 20, points=2**21, rule="sobol", tolerance=1e-3).converged


def test_overflowing_sums_are_refused():
    with pytest.raises(rtqmc.InputError, match="overflow"):
        rtqmc.integrate(lambda y: 1e200 * y[:, 0], 1, points=4)


def test_the_normal_quantile_is_never_taken_at_0_or_1():
    assert np.isfinite(parameters(np.array([0.0, 1.0]), "normal")).all()


@pytest.mark.parametrize("rule", [ShiftedLattice([1, 5, 9], 2, 0, 0, True), Sobol(3, 0, 0), MonteCarlo(3, 0, 0)])
def test_points_are_addressed_by_index(rule):
    later, whole = rule.points(1, 8, 16), rule.points(1, 0, 16)
    np.testing.assert_array_equal(later, whole[8:])
    assert not np.array_equal(whole, rule.points(0, 0, 16))


def test_memory_does_not_grow_with_the_points():
    def peak(points):
        tracemalloc.start()
        rtqmc.integrate(exponential, 20, points=points, shifts=2, workers=1)
        largest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return largest

    assert peak(2**17) < 1.2 * peak(2**12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"points": 1000}, "512 or 1024"),
        ({"shifts": 1}, "at least 2"),
        ({"points": 2**21}, "built for at most 1,048,576"),
        ({"lattice": Lattice([1, 3], 8), "points": 8}, "only 2 dimensions"),
        ({"lattice": "cbc"}, "needs a coefficient"),
        ({"pionts": 4}, "Did you mean 'points'"),
        ({"tolerance": 0}, "above 0"),
        ({"checkpoint": "."}, "path of a file"),
        ({"checkpoint": 3}, "path of a file"),
        ({"workers": 0}, "workers is 0"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.integrate(exponential, 20, **options)


@pytest.mark.slow
def test_sobol_points_go_on_beyond_scipys_dimensions():
    rule = Sobol(21_203, 0, 0)
    first, second = (rule.points(shift, 0, 512)[:, -3:] - 0.5 for shift in (0, 1))
    assert abs(first[:, 0].mean()) < 1e-4  # still Sobol's: Monte Carlo's standard error is 0.013
    padding = np.hstack([first[:, 1:], second[:, 1:]])
    np.testing.assert_allclose(12 * padding.T @ padding / 512, np.eye(4), atol=4 / 512**0.5)
    np.testing.assert_array_equal(rule.points(0, 100, 104)[:, -3:] - 0.5, first[100:104])
