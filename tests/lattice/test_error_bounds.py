import itertools
import math

import numpy as np
import pytest
from scipy.special import ndtr, zeta

from rtqmc import InputError
from rtqmc.lattices import (
    NormalKernel,
    OrderWeights,
    PODWeights,
    ProductWeights,
    SPODWeights,
    UniformKernel,
    build_lattice,
    error_bound,
    guaranteed_rate,
    log_factorials,
    tailored_space,
    worst_case_error,
)

UNIFORM = UniformKernel()
B = 0.4 * np.arange(1, 21) ** -2.0


def rho(lam, alpha=None):
    if alpha is None:
        return 2 * zeta(2 * lam) / (2 * np.pi**2) ** lam
    eta = (2 * lam - 1) / (4 * lam)
    inner = np.sqrt(2 * np.pi) * np.exp(alpha**2 / eta) / (np.pi ** (2 - 2 * eta) * (1 - eta) * eta)
    return 2 * inner**lam * zeta(lam + 0.5)


@pytest.mark.parametrize("kernel", [UNIFORM, NormalKernel(B + 0.3)], ids=["uniform", "normal"])
@pytest.mark.parametrize(
    "weights",
    [
        ProductWeights(B),
        OrderWeights.order_two(20),
        PODWeights(B, log_factorials(20, 1.5)),
        SPODWeights(np.column_stack([B, B**2]), log_factorials(40)),
    ],
    ids=["product", "order", "pod", "spod"],
)
def test_built_rules_are_below_the_bound(weights, kernel):
    for n in (16, 256, 4096):
        error = worst_case_error(build_lattice(weights, n, kernel=kernel), weights, n, kernel)
        assert 0 < error < min(error_bound(weights, n, lam, kernel) for lam in np.linspace(0.52, 1, 9))


@pytest.mark.parametrize("alpha", [None, np.array([0.5, 0.4, 0.3, 0.2])], ids=["uniform", "normal"])
@pytest.mark.parametrize("power", [0, 2])
def test_bound_is_the_sum_over_sets(alpha, power):
    weights = PODWeights(B[:4], log_factorials(4, power)) if power else ProductWeights(B[:4])
    factors = B[:4] ** 0.7 * rho(0.7, alpha)
    sets = (u for size in range(1, 5) for u in itertools.combinations(factors, size))
    total = sum(math.factorial(len(u)) ** (0.7 * power) * math.prod(u) for u in sets)
    expected = (2 * total) ** (1 / 1.4) / math.sqrt(16 * 64 ** (1 / 0.7))
    kernel = UNIFORM if alpha is None else NormalKernel(alpha)
    assert error_bound(weights, 64, 0.7, kernel, shifts=16) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("distribution", ["uniform", "normal"])
@pytest.mark.parametrize(("p", "lam"), [(0.75, 0.6), (0.4, 0.55)])
def test_tailored_weights_are_the_formula(p, lam, distribution, quadratic):
    space = tailored_space(B, 1.25, p, 2.0, distribution, quadratic)
    squares = rho(lam)
    if distribution == "normal":
        alpha = (B + np.sqrt(B**2 + 1 - 1 / (2 * lam))) / 2
        squares = rho(lam, alpha) * 2 * np.exp(2 * B**2) * ndtr(2 * B) * (alpha - B)
        assert space.kernel.alpha == pytest.approx(alpha)
    u = [0, 3, 7]
    expected = (math.factorial(3 + quadratic) ** 1.25 * (3 * B / np.sqrt(squares))[u].prod()) ** (2 / (1 + lam))
    assert space.lam == pytest.approx(lam)
    assert np.exp(space.weights.log_orders[2]) * space.weights.gamma[u].prod() / expected == pytest.approx(1)


def test_guaranteed_rate():
    assert [guaranteed_rate(p) for p in (1, 1 / 1.3, 2 / 3, 0.1)] == pytest.approx([0.5, 0.8, 1, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: guaranteed_rate(1.2), "at most 1"),
        (lambda: guaranteed_rate(0), "above 0"),
        (lambda: error_bound(ProductWeights(B), 64, 0.5), "lambda"),
        (lambda: tailored_space(B, 0.5, 0.7, 1, "normal"), "Gevrey order"),
        (lambda: tailored_space([15.0], 1, 0.5, 1, "normal"), "underflows"),
        (lambda: tailored_space(B, 1, 0.7, 1, "gauss"), "distribution"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()
