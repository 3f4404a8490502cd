import numpy as np
import pytest
from scipy.integrate import quad

from rtqmc import InputError
from rtqmc.qmc.sparse_grid import adaptive_sparse_grid

VARIANCE = {"uniform": 1 / 12, "normal": 1.0}
each_distribution = pytest.mark.parametrize("distribution", VARIANCE)


def exponential(dimension, distribution):
    """exp(b·y) with b_j = j^-2, and its mean."""
    b = np.arange(1, dimension + 1) ** -2.0
    mean = np.exp(b @ b / 2) if distribution == "normal" else np.prod(np.sinh(b / 2) / (b / 2))
    return (lambda y: np.exp(y @ b)), mean


def flat(t):
    return np.sign(t) * np.exp(-(np.maximum(np.abs(t), 1e-3) ** -4.0))


def integrate(f, dimension, distribution, budget, exact):
    """The final error, the result, and the most that the indicator ever understated the error."""
    optimism = [0.0]

    def watch(estimate, indicators):
        error = abs(estimate[0] - exact)
        if error > 1e-13 * abs(exact):
            optimism.append(error / indicators[0])
        return False

    result = adaptive_sparse_grid(lambda y: f(y)[:, None], dimension, distribution, most_evaluations=budget, done=watch)
    return abs(result.estimate[0] / exact - 1), result, max(optimism)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "distribution", "bound"),
    [
        (3, "uniform", 1e-13),
        (3, "normal", 1e-13),
        (100, "uniform", 1e-8),
        (100, "normal", 2e-6),
        (1000, "uniform", 1e-8),
        (1000, "normal", 2e-6),
    ],
)
def test_smooth_integrand(dimension, distribution, bound):
    f, exact = exponential(dimension, distribution)
    error, result, optimism = integrate(f, dimension, distribution, 20_000, exact)
    assert error < bound
    assert optimism < 1
    assert result.indicators[0] < 100 * bound


def test_order_of_the_coordinates_does_not_matter():
    f, exact = exponential(50, "normal")
    order = np.random.default_rng(1).permutation(50)
    shuffled = integrate(lambda y: f(y[:, order]), 50, "normal", 5000, exact)[0]
    assert shuffled < 1.5 * integrate(f, 50, "normal", 5000, exact)[0]


@each_distribution
@pytest.mark.parametrize("coordinates", [(0, 1), (7, 18), (0, 1, 2)])
def test_product_that_vanishes_on_the_axes(distribution, coordinates):
    def f(y):
        return y[:, 3] * y[:, 4] + 1000 * y[:, coordinates].prod(axis=1) ** 2

    exact = 1000 * VARIANCE[distribution] ** len(coordinates)
    error, result, optimism = integrate(f, 20, distribution, 12_000, exact)
    assert error < 1e-13
    assert result.indicators[0] < 1e-12 * exact
    assert optimism < 5


def test_product_out_of_reach_shows_in_the_indicator():
    error, result, _ = integrate(lambda y: (y[:, 60] * y[:, 90]) ** 2, 100, "normal", 3000, 1.0)
    assert error == pytest.approx(1)
    assert result.indicators[0] > 0.5


@each_distribution
def test_integrand_flat_at_the_centre(distribution):
    if distribution == "normal":
        exact = quad(lambda t: flat(t) ** 2 * np.exp(-t * t / 2), 0, 12)[0] * np.sqrt(2 / np.pi)
    else:
        exact = 2 * quad(lambda t: flat(t) ** 2, 0, 0.5, epsabs=0)[0]
    error, _, optimism = integrate(lambda y: flat(y[:, 2]) ** 2, 10, distribution, 4000, exact)
    assert error < 1e-4
    assert optimism < 10


def test_each_output_is_refined_on_its_own_scale():
    f, exact = exponential(3, "normal")

    def outputs(y):
        return np.column_stack([1e12 * f(y[:, :3]), 3e-12 * f(y[:, 3:]), 4e-12 * f(y[:, 3:]), 0 * y[:, 0]])

    def sizes(v):
        return np.array([abs(v[0]), np.hypot(v[1], v[2]), abs(v[3])])

    def done(estimate, indicators):
        return (indicators <= 1e-9 * sizes(estimate)).all()

    result = adaptive_sparse_grid(outputs, 6, "normal", most_evaluations=10**4, sizes=sizes, done=done)
    assert result.stopped == "tolerance"
    assert result.estimate == pytest.approx(exact * np.array([1e12, 3e-12, 4e-12, 0]), rel=1e-9, abs=0)


@each_distribution
@pytest.mark.parametrize("budget", [41, 42, 60, 333, 5000])
def test_points_are_new_counted_batched_and_repeatable(distribution, budget):
    f, _ = exponential(20, distribution)
    calls = []

    def recorded(y):
        calls.append(y.copy())
        return f(y)[:, None]

    result = adaptive_sparse_grid(recorded, 20, distribution, most_evaluations=budget)
    points = np.concatenate(calls)
    assert 0.85 * budget < len(np.unique(points, axis=0)) == len(points) == result.evaluations <= budget
    assert len(calls) < 25
    assert result.stopped == "budget"
    counts = [count for count, _ in result.history]
    assert counts == sorted(set(counts))
    assert counts[-1] == result.evaluations
    again = adaptive_sparse_grid(recorded, 20, distribution, most_evaluations=budget)
    assert np.array_equal(again.estimate, result.estimate)


def test_a_kink_exhausts_the_rules_and_keeps_its_indicator():
    error, result, _ = integrate(lambda y: np.abs(y[:, 0] - 0.1), 1, "uniform", 10**5, 0.26)
    assert result.stopped == "exhausted"
    assert 0 < 0.26 * error < 10 * result.indicators[0] < 1e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"most_evaluations": 6}, "needs 7 evaluations"),
        ({"distribution": "gauss"}, "unknown distribution"),
        ({"dimension": 0}, "dimension"),
        ({"f": lambda y: y[:, 0]}, "shape"),
        ({"f": lambda y: np.where(y > 0, np.nan, y)}, "not finite at y_1 = 1.73"),
        ({"sizes": np.linalg.norm}, "flat array"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"f": np.exp, "dimension": 3, "distribution": "normal", "most_evaluations": 100}
    with pytest.raises(InputError, match=message):
        adaptive_sparse_grid(**arguments | changes)
