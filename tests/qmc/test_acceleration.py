"""The pilot's choices, on functions whose means are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rtqmc
from rtqmc.qmc.acceleration.transform import Transform

J = np.arange(1.0, 21)


def exponential(b):
    b = np.atleast_1d(b)
    return lambda y: np.exp(y @ b), len(b), np.exp(b @ b / 2)


def quadratic_exponential():
    """exp(g·y + ½ yᵀ H y), with a full H."""
    g, H = 0.3 / J, 0.05 * np.cos(np.outer(J, J)) / np.outer(J, J)
    inverse = np.linalg.inv(np.eye(20) - H)
    mean = np.exp(g @ inverse @ g / 2) * np.linalg.det(inverse) ** 0.5
    return lambda y: np.exp(y @ g + np.sum(y @ H * y, axis=1) / 2), 20, mean


KNOWN = {
    "one mode": exponential(1.0),
    "a strong mode": exponential(2.0),
    "a ridge": exponential(0.3 / J**0.5),
    "a curved ridge": quadratic_exponential(),
    "a sum": (lambda y: np.exp(y / J).sum(axis=1), 20, np.exp(0.5 / J**2).sum()),
    "a vector": (lambda y: np.exp(y @ np.array([[1.0, -0.3], [0.5, 0.8]])), 2, np.exp([0.625, 0.365])),
}
LEFT_ALONE = {
    "bounded": (lambda y: np.prod(1 + (ndtr(y) ** 2 - 1 / 3) / J**2, axis=1), 20, 1.0),
    "kinked": (lambda y: np.abs(y) @ (1 / J), 20, (1 / J).sum() * (2 / np.pi) ** 0.5),
    "a corner": (lambda y: (y > 0).all(axis=1), 2, 0.25),
    "a wave": (lambda y: np.sin(y[:, 0] + 1) * np.sin(2 * y[:, 1] + 0.3), 2, np.sin(1) * np.sin(0.3) * np.exp(-2.5)),
}


def runs(case, seeds, **sampling):
    function, dimension, _ = case
    return [rtqmc.integrate(function, dimension, "normal", seed=seed, workers=1, **sampling) for seed in range(seeds)]


def true_error(case, seeds, **sampling):
    return np.sqrt(np.mean([(run.mean - case[2]) ** 2 for run in runs(case, seeds, **sampling)], axis=0))


@pytest.mark.parametrize("name", KNOWN)
def test_the_true_error_is_far_smaller(name):
    assert (5 * true_error(KNOWN[name], 6, points=64) < true_error(KNOWN[name], 6, points=64, accelerate=False)).all()


@pytest.mark.parametrize("name", LEFT_ALONE)
def test_a_function_without_tails_is_not_transformed_and_loses_nothing(name):
    case = LEFT_ALONE[name]
    chosen = runs(case, 1, points=16)[0].acceleration
    assert (chosen.rotated, chosen.widths) == (False, ())
    assert true_error(case, 12, points=64) <= 1.2 * true_error(case, 12, points=64, accelerate=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_intervals_cover_and_the_bias_is_far_below_them(name):
    truth, found = KNOWN[name][2], runs(KNOWN[name], 1000, points=64)
    errors = np.array([run.mean - truth for run in found])
    held = np.mean([(run.interval[0] <= truth) & (truth <= run.interval[1]) for run in found], axis=0)
    assert ((held >= 0.93) & (held <= 0.98)).all()
    assert (np.abs(errors.mean(axis=0)) < 0.15 * errors.std(axis=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tolerance"), [("a strong mode", 1e-3), ("a sum", 2e-3)])
def test_runs_that_stop_at_a_tolerance_lie_within_it(name, tolerance):
    found = runs(KNOWN[name], 400, tolerance=tolerance)
    assert np.mean([abs(run.mean - KNOWN[name][2]) <= tolerance for run in found]) >= 0.93


def test_weights_add_no_bias_to_single_points_under_many_shifts():
    (run,) = runs(KNOWN["one mode"], 1, points=1, shifts=4096)
    assert run.acceleration.widths
    assert abs(run.mean - np.exp(0.5)) < 3 * run.error < 0.1


def test_the_variance_is_served_too():
    b = 0.3 / J**0.5
    truth = np.exp(2 * b @ b) - np.exp(b @ b)
    assert runs(exponential(b), 1, points=64)[0].variance == pytest.approx(truth, rel=1e-5)

    pair = (lambda y: np.column_stack([y @ b, y @ b[::-1]]), 20, 0.0)
    on, off = (runs(pair, 4, points=128, accelerate=flag) for flag in (True, False))
    misses = [np.linalg.norm([run.variance - b @ b for run in found]) for found in (on, off)]
    assert 10 * misses[0] < misses[1]


@pytest.mark.parametrize("points", [16, 64, 4096])
@pytest.mark.parametrize(
    "case",
    [
        (lambda y: y[:, 0] ** 2, 1, 1.0),
        (lambda y: 1e6 + y[:, 0] * y[:, 1] + y[:, 2] * y[:, 3], 4, 1e6),
        (lambda y: y**2 @ (1 / J) + y[:, 0] * y[:, 1], 20, (1 / J).sum()),
    ],
)
def test_an_exact_control_variate_hides_no_rounding(case, points):
    for run in runs(case, 1 if points == 4096 else 3, points=points):
        assert abs(run.mean - case[2]) < 4 * run.error
        assert run.error > np.spacing(case[2])


def test_a_constant_stays_exact_beside_a_weighted_output():
    (run,) = runs((lambda y: np.column_stack([np.exp(y[:, 0]), np.full(len(y), 0.1)]), 1, None), 1, points=64)
    assert run.acceleration.widths
    assert (run.replicates[:, 1] == 0.1).all()
    assert run.variance[1] < np.spacing(0.1) ** 2


def test_the_result_says_what_was_chosen():
    ridge = runs(KNOWN["a ridge"], 1, points=64)[0].acceleration
    assert (ridge.rotated, ridge.widths) == (True, ((0, 2.0),))
    assert ridge.offset == pytest.approx(np.linalg.norm(0.3 / J**0.5), rel=1e-3)
    assert "a rotation, importance sampling in 1 direction and a control variate of" in str(ridge)

    third = rtqmc.integrate(lambda y: np.exp(y[:, 2]), 5, "normal", points=4).acceleration
    assert (third.rotated, third.widths, third.control_terms) == (False, ((2, 2.0),), 0)


@pytest.mark.parametrize("points", [4, 64, 1024])
def test_every_evaluation_is_counted(points):
    sizes, (function, dimension, _) = [], KNOWN["a curved ridge"]
    run = rtqmc.integrate(lambda y: sizes.append(len(y)) or function(y), dimension, "normal", points=points, workers=1)
    assert sum(sizes) == 16 * points + run.acceleration.pilot_solves


def test_the_pilot_is_a_small_part_of_a_run_in_many_dimensions():
    b = np.arange(1.0, 501) ** -1
    run = rtqmc.integrate(lambda y: np.exp(y @ b), 500, "normal", workers=1)
    assert run.acceleration.pilot_solves <= 16 * 1024 / 8
    assert abs(run.mean - np.exp(b @ b / 2)) < 4 * run.error


@pytest.mark.parametrize("options", [{"tent": False}, {"rule": "sobol"}, {"rule": "monte-carlo"}])
def test_other_rules_are_accelerated_only_on_request(options):
    case = KNOWN["a curved ridge"]
    assert runs(case, 1, points=4, **options)[0].acceleration is None
    (plain,), (asked,) = (runs(case, 1, points=256, accelerate=flag, **options) for flag in (False, True))
    assert abs(asked.mean - case[2]) < 4 * asked.error < 2 * plain.error


def test_uniform_parameters_have_no_pilot():
    on, off = (rtqmc.integrate(np.exp, 1, points=16, accelerate=flag) for flag in (True, False))
    assert (on.acceleration, on.mean) == (None, off.mean)


def test_a_function_with_no_value_at_the_centre_is_sampled_plainly():
    on, off = (runs((lambda y: np.sin(y[:, 0]) / y[:, 0], 2, None), 1, accelerate=flag)[0] for flag in (True, False))
    assert (on.mean, on.error) == (off.mean, off.error)
    assert str(on.acceleration).startswith("Nothing was accelerated")


def test_accelerate_is_a_flag():
    with pytest.raises(rtqmc.InputError, match="accelerate"):
        rtqmc.integrate(np.exp, 1, accelerate="fast")


def test_a_transform_with_its_weights_keeps_the_normal_law():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    z = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    gauss = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / weights.sum() ** 3
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    y, ratios, products = Transform(np.array([2, 0]), np.array([1.3, 1.1]), turn, 0.7)(z, len(z))
    b = np.array([0.4, -0.2, 0.5])
    assert gauss @ (ratios * np.exp(y @ b)) == pytest.approx(np.exp(b @ b / 2), rel=1e-12)
    np.testing.assert_allclose(np.tensordot(gauss, products, 1), 0, atol=1e-12)


RIDGE = np.array([0.5, 0.4, 0.3, 0.2])


@pytest.mark.parametrize(
    ("function", "dimension"),
    [
        (lambda y: y[:, 0] ** 2 + (y[:, 0] > 1), 1),
        (lambda y: y[:, 0] * y[:, 1] + y[:, 2] * (y[:, 2] > 1), 3),
        (lambda y: np.exp(2 * y[:, 0]) + 0.1 * (y[:, 0] > 0.3), 1),
        (lambda y: np.exp(y @ RIDGE) + 20 * (y @ RIDGE < -3.1 * np.linalg.norm(RIDGE)), 4),
        (lambda y: np.exp(y @ RIDGE) * (y @ RIDGE > -0.7), 4),
        (lambda y: y[:, 0] ** 2 + np.floor(3 * y[:, 0]) ** 2 / 100, 1),
    ],
)
def test_a_smooth_function_with_a_jump_is_sampled_plainly(function, dimension):
    """Without the smooth part's scatter, an interval would miss a jump that all shifts count alike."""
    on, off = (runs((function, dimension, None), 1, points=64, accelerate=flag)[0] for flag in (True, False))
    assert (on.mean, on.error) == (off.mean, off.error)


@pytest.mark.parametrize(
    "function", [lambda y: np.maximum(np.exp(y @ RIDGE) - 0.8, 0), lambda y: np.exp(y @ RIDGE, dtype=np.float32)]
)
def test_a_kink_or_single_precision_is_no_jump(function):
    assert runs((function, 4, None), 1, points=4)[0].acceleration.rotated


@pytest.mark.slow
def test_a_count_beside_a_smooth_output_leaves_both_intervals_sound():
    truth = np.array([np.exp(1 / 8), ndtr(-0.4)])
    found = runs((lambda y: np.column_stack([np.exp(y[:, 0] / 2), y[:, 0] > 0.4]), 1, truth), 60, points=32)
    assert found[0].acceleration.widths
    assert (np.mean([(run.interval[0] <= truth) & (truth <= run.interval[1]) for run in found], axis=0) >= 0.9).all()


def refuses_zero(y):
    assert (y != 0).all()
    return np.exp(y[:, 0])


@pytest.mark.parametrize(
    "function", [refuses_zero, lambda y: np.log(5.5 + y[:, 0]), lambda y: stats.gamma.ppf(ndtr(y[:, 0]), 2)]
)
def test_a_function_that_plain_samples_suit_still_runs(function):
    for on, off in zip(*(runs((function, 1, None), 3, accelerate=flag) for flag in (True, False)), strict=True):
        assert abs(on.mean - off.mean) <= 3 * off.half_width
